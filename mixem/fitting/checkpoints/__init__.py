"""Checkpoints, from which an interrupted fit can be resumed."""

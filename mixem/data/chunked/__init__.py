"""Data that are not in memory at once."""

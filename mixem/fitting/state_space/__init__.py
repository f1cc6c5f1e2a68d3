"""Fitting a state space: an EM map for the solvers, its start, and what is known of its fit."""

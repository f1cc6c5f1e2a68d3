"""Fitting linear Gaussian state-space models: constraints, starts, optimization and results."""

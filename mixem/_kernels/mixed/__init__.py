"""Compiled E-steps and EM maps for linear and generalised linear mixed models and growth
mixtures."""

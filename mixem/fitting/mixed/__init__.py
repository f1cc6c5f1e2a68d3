"""Fitting mixed models: by an EM map under the solvers, or by Monte Carlo EM."""

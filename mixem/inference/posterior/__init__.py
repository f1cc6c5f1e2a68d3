"""Bayesian inference: MCMC draws from the posterior, by data augmentation (NKM 5.1, 5.2)."""

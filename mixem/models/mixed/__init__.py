"""Generalised linear mixed models (NKM 4.1.1), and the posterior of their random effects."""

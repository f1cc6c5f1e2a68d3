"""Fitting generalized linear mixed models (GLMMs), by accelerated EM or by Monte Carlo EM."""

"""Kernels that estimate the mixing weights of components whose densities are known."""

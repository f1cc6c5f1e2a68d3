"""The normal family, and those that build on its kernels."""

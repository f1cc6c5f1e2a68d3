"""Observed data: samples, their validation, and their arrangement in batches for the kernels."""

__all__: list[str] = []

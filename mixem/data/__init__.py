"""What was observed: samples, their validation, and batches of them for the kernels."""

__all__: list[str] = []

"""The compiled kernels. They know nothing of the layers above."""

"""`Plan`, which prepares a model and its options for fits from C.

The compiled side is in _kernels/plans.
"""

"""The optimization methods, one to a module."""

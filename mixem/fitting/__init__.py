"""The fitting functions: validation of options, starting values, the search, and the results."""

__all__: list[str] = []

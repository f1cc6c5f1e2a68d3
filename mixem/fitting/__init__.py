"""From data and options to fits: starts, their race, and the results."""

__all__: list[str] = []

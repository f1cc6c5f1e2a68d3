"""Mixing weights of known components, and the nonparametric estimates that reduce to them."""

__all__: list[str] = []

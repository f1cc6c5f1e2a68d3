"""Mixtures of known components, and the estimates that come down to them."""

__all__: list[str] = []

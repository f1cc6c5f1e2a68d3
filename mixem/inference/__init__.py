"""What a fit says beyond its estimates."""

__all__: list[str] = []

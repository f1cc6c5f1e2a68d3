"""Small utilities that every layer of the package may import."""

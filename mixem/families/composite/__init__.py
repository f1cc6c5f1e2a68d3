"""Densities that are put together from parts: by component, by column, or by censoring."""

"""Families and densities that are made of parts: by component, by column, or by censoring."""

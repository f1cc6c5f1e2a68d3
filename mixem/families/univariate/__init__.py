"""Families of one variable. Several columns are independent within a component."""

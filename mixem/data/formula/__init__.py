"""Samples from a formula and a table. The optional package formulaic parses and evaluates it."""

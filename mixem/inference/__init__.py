"""Inference from fits: standard errors, the bootstrap, tests, selection and posterior draws."""

__all__: list[str] = []

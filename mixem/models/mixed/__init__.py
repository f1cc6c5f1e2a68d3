"""Generalised linear mixed models (NKM 4.1.1), and the means of their effects given the rows."""

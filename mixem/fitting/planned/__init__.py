"""Fits through a compiled plan, in which one thread takes a data set from its rows to its result.

A plan holds everything about a model that no data set changes. `layout.py` builds one, the C API
uses it through `mixem.Plan`, and `outcomes.py` uses it for `fit` and `fit_many` where that pays.
"""

"""The contracts that a Family fulfils, one for each of its roles. families/base.py combines them.

A default either suits most families, or calls the methods of a user's family (custom.py).
"""

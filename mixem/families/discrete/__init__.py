"""Families for categorical codes and for counts over categories."""

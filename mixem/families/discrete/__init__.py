"""Families of codes and of counts over categories."""

"""Conversion of users' arrays and tables to numeric matrices."""

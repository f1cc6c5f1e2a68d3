"""From users' arrays and tables to matrices of numbers."""

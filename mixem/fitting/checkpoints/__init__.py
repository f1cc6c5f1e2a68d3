"""Taking a fit up again where it ended."""

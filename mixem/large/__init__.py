"""Ways to spend less on each row of large data."""

"""Special functions and tail probabilities, to full precision."""

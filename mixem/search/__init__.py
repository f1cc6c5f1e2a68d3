"""The search for the best local optimum: starting values, a multistart, and rounds of moves."""

"""The solver loop, its stopping rule, the EM map of a mixture, and the multistart search."""

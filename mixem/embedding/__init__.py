"""Plans: models and options for fits from C. _kernels/plans has the compiled side."""

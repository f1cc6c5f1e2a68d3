"""The compiled component families: their log-densities, sufficient statistics and M-steps."""

"""Components that are regressions on covariates (RW 2.2)."""

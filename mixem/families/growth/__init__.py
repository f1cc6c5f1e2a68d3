"""Growth mixtures, whose components are linear mixed models."""

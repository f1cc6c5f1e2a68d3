"""Growth mixture models, whose components are linear mixed models."""

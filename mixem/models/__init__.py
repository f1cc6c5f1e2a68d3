"""A model is a latent structure times a family: the distribution, its file, and its EM map."""

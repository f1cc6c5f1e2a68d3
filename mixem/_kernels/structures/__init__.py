"""The compiled latent structures: independent rows, groups, gates, Markov chains and fields."""

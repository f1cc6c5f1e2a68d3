"""Models: each one's distribution, its file format, and the set-up of its EM map.

A mixture model combines a latent structure with a family of components. State spaces and mixed
models, whose latent variables are continuous, are here too.
"""

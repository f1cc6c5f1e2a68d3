"""The contracts that a latent structure fulfils, one for each role. latent/base.py combines them.

The defaults describe the plain mixture, in which each row draws its component independently, with
constant weights (RW 4.5).
"""

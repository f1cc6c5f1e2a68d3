# The single-precision E-step for AVX-512. setup.py supplies the compiler flags.
include "single.pxi"

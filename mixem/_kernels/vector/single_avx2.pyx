# The single-precision E-step for AVX2. setup.py supplies the compiler flags.
include "single.pxi"

# The double-precision vector kernels for AVX-512. setup.py supplies the compiler flags.
include "kernels.pxi"

# The double-precision vector kernels for AVX2. setup.py supplies the compiler flags.
include "kernels.pxi"

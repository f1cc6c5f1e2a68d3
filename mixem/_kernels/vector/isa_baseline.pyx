# The double-precision vector kernels for the baseline instruction set (see setup.py).
include "kernels.pxi"

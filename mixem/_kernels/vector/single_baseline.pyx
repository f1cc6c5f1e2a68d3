# The single-precision E-step for the baseline instruction set (see setup.py).
include "single.pxi"

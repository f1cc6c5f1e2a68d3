"""SIMD kernels for the E-step and other loops over rows, compiled for each instruction set."""

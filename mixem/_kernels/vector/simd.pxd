# Declarations of the SIMD primitives in simd.h.
#
# Cython treats `vec` as a double, so + - * / pass through to the C compiler's vector operators.
cdef extern from "simd.h" nogil:
    ctypedef double scalar  # float in the single-precision builds
    ctypedef double vec
    enum:
        SCALAR_BYTES
        EXPONENT_BIAS
        LANES
        BLOCK
        EXP_STEPS
        HAS_MASKED_LOADS
    const scalar EXP_ROUNDER
    const scalar LARGEST

    vec splat(scalar x)
    vec load(const scalar* source)
    void store(scalar* target, vec x)
    vec load_some(const scalar* source, Py_ssize_t count)
    void store_some(scalar* target, Py_ssize_t count, vec x)
    int store_where_greater(scalar* target, vec a, vec b, vec x)
    vec lane_numbers()
    void transpose_lanes(vec* vectors)
    vec if_greater(vec a, vec b, vec yes, vec no)
    bint any_greater(vec a, vec b)
    vec vmax(vec a, vec b)
    vec vmin(vec a, vec b)
    vec vsqrt(vec x)
    double vsum(vec x)
    double vproduct(vec x)
    vec exp2_rounded(vec total, vec n)
    vec split_exponent(vec x, vec* exponent)
    void prefetch(const void* address)

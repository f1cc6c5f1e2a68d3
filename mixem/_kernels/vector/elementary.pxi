# exp, log and the two BLAS-1 operations, for the vector type.
from libc.math cimport INFINITY

from mixem._kernels.simd cimport (
    EXP_ROUNDER, EXP_STEPS, LANES, exp2_rounded, if_greater, load, splat, split_exponent, store,
    vec, vsum,
)


cdef enum:
    # exp is zero below this. A posterior of 1e-200 times two small deviations is still a normal
    # number; subnormal ones would cost a hundred cycles each.
    EXP_CUTOFF = -460


cdef inline vec minus_ln2_times(vec x, vec n) noexcept nogil:
    """x - n log 2. The constant's first part has 32 bits, so its product with n is exact."""
    return (x - n * 0.6931471803691238) - n * 1.9082149292705877e-10


cdef inline vec vexp(vec x) noexcept nogil:
    """exp(x) for x <= 0, as 2^n exp(r) with small r; zero for NaN."""
    cdef vec rounded = x * 1.4426950408889634 + EXP_ROUNDER
    cdef vec n = rounded - EXP_ROUNDER
    cdef vec r = minus_ln2_times(x, n)
    cdef vec power = exp2_rounded(rounded, n)
    cdef vec p
    # Chebyshev interpolants of (exp(r) - 1 - r) / r^2 on |r| <= log(2) / (2 EXP_STEPS).
    if EXP_STEPS == 16:
        p = r * 0.0013889034639665864 + 0.008333449934107185
        p = r * p + 0.04166666666495362
        p = r * p + 0.16666666665296223
        p = r * p + 0.5
    else:
        p = r * 2.5100472505694996e-08 + 2.7620201591031547e-07
        p = r * p + 2.7557268276905696e-06
        p = r * p + 2.4801521057868204e-05
        p = r * p + 0.00019841269863171557
        p = r * p + 0.0013888888917367081
        p = r * p + 0.008333333333330039
        p = r * p + 0.041666666666623824
        p = r * p + 0.16666666666666669
        p = r * p + 0.5000000000000001
    p = (r * p + 1.0) * r
    return if_greater(x, splat(EXP_CUTOFF), power * p + power, splat(0))


cdef inline vec vlog(vec x) noexcept nogil:
    """log(x) for a finite x that is zero or normal, from log m = 2 artanh((m - 1) / (m + 1))."""
    cdef vec exponent = splat(0)
    cdef vec m = split_exponent(x, &exponent)
    cdef vec f = (m - 1.0) / (m + 1.0)
    cdef vec square = f * f
    cdef vec series = splat(2.0 / 21)
    cdef int term
    for term in range(9):
        series = series * square + 2.0 / (19 - 2 * term)
    series = (f + f) + f * square * series
    return if_greater(x, splat(0), minus_ln2_times(series, -exponent), splat(-INFINITY))


cdef double dot(const double* a, const double* b, Py_ssize_t n) noexcept nogil:
    """Its order of summation depends on n alone, not on alignment as a BLAS's may."""
    cdef vec even = splat(0)
    cdef vec odd = splat(0)
    cdef double rest = 0
    cdef Py_ssize_t i = 0
    while i + 2 * LANES <= n:
        even = even + load(a + i) * load(b + i)
        odd = odd + load(a + i + LANES) * load(b + i + LANES)
        i += 2 * LANES
    while i < n:
        rest += a[i] * b[i]
        i += 1
    return vsum(even + odd) + rest


cdef void add_scaled(double* target, double scale, const double* x, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i = 0
    while i + LANES <= n:
        store(target + i, load(target + i) + scale * load(x + i))
        i += LANES
    while i < n:
        target[i] += scale * x[i]
        i += 1

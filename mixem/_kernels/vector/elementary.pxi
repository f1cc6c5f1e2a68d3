# Vectorized exp and log. Constants go through `splat`, which rounds them in single precision.
from libc.math cimport INFINITY

from mixem._kernels.vector.simd cimport (
    EXP_ROUNDER, EXP_STEPS, SCALAR_BYTES, exp2_rounded, if_greater, splat, split_exponent, vec,
)


cdef inline vec minus_ln2_times(vec x, vec n) noexcept nogil:
    """Return x - n log 2, with log 2 split so that its leading part times n is exact."""
    if SCALAR_BYTES == 4:
        return (x - n * splat(0.693359375)) + n * splat(2.1219444005469057e-4)
    return (x - n * splat(0.6931471803691238)) - n * splat(1.9082149292705877e-10)


cdef inline vec exp_remainder(vec r, vec square) noexcept nogil:
    """Approximate (exp(r) - 1 - r) / r^2 for |r| <= log(2) / (2 EXP_STEPS), given square = r^2.

    The polynomials are Chebyshev interpolants. Odd and even powers are summed separately, which
    halves the latency.
    """
    cdef vec odd, even
    if SCALAR_BYTES == 4:
        odd = square * splat(0.00836317307) + splat(0.16666577)
        even = square * splat(0.00139261761) + splat(0.0416665547)
        even = square * even + splat(0.5)
    elif EXP_STEPS == 16:
        odd = square * splat(0.008333449934107185) + splat(0.16666666665296223)
        even = square * splat(0.0013889034639665864) + splat(0.04166666666495362)
        even = square * even + splat(0.5)
    else:
        odd = square * splat(2.5100472505694996e-08) + splat(2.7557268276905696e-06)
        odd = square * odd + splat(0.00019841269863171557)
        odd = square * odd + splat(0.008333333333330039)
        odd = square * odd + splat(0.16666666666666669)
        even = square * splat(2.7620201591031547e-07) + splat(2.4801521057868204e-05)
        even = square * even + splat(0.0013888888917367081)
        even = square * even + splat(0.041666666666623824)
        even = square * even + splat(0.5000000000000001)
    return r * odd + even


cdef inline void vexp_each(Py_ssize_t count, vec* x) noexcept nogil:
    """Replace up to four vectors x <= 0 by exp(x), computed as 2^n exp(r) with a small r.

    The result is zero for NaN, and where it would be below 1e-200 (1e-13 for floats). A posterior
    of that size times two small deviations is still a normal number, whereas subnormal numbers
    would cost a hundred cycles each. The vectors go through each step together to hide its latency.
    """
    cdef vec cutoff = splat(-30 if SCALAR_BYTES == 4 else -460)
    cdef vec rounded[4]
    cdef vec n[4]
    cdef vec r[4]
    cdef vec power[4]
    cdef vec square[4]
    cdef Py_ssize_t v
    for v in range(count):
        rounded[v] = x[v] * splat(1.4426950408889634) + EXP_ROUNDER
    for v in range(count):
        n[v] = rounded[v] - EXP_ROUNDER
    for v in range(count):
        r[v] = minus_ln2_times(x[v], n[v])
    for v in range(count):
        square[v], power[v] = r[v] * r[v], exp2_rounded(rounded[v], n[v])
    for v in range(count):
        r[v] = exp_remainder(r[v], square[v]) * square[v] + r[v]
    for v in range(count):
        x[v] = if_greater(x[v], cutoff, power[v] * r[v] + power[v], splat(0))


cdef inline vec vexp(vec x) noexcept nogil:
    vexp_each(1, &x)
    return x


cdef inline vec vlog(vec x) noexcept nogil:
    """Return log(x) for a finite x that is zero or a normal floating-point number.

    With x = m 2^e, it sums the series of log m = 2 artanh((m - 1) / (m + 1)).
    """
    cdef vec exponent = splat(0)
    cdef vec m = split_exponent(x, &exponent)
    cdef vec f = (m - splat(1)) / (m + splat(1))
    cdef vec square = f * f
    cdef int terms = 4 if SCALAR_BYTES == 4 else 10
    cdef vec series = splat(2.0 / (2 * terms + 1))
    cdef int term
    for term in range(terms - 1, 0, -1):
        series = series * square + splat(2.0 / (2 * term + 1))
    series = (f + f) + f * square * series
    return if_greater(x, splat(0), minus_ln2_times(series, -exponent), splat(-INFINITY))


cdef inline vec vexpm1(vec x) noexcept nogil:
    """Return exp(x) - 1 for x <= 0, accurately near zero."""
    cdef vec square = x * x
    cdef vec small = exp_remainder(x, square) * square + x
    return if_greater(x, splat(-0.34 / EXP_STEPS), small, vexp(x) - splat(1))


cdef inline vec vlog1p(vec x) noexcept nogil:
    """Return log(1 + x), with a first-order correction for the rounding of 1 + x."""
    cdef vec rounded = splat(1) + x
    return vlog(rounded) + (x - (rounded - splat(1))) / rounded

# Ratios of gamma functions, in forms that keep their digits for large arguments.
from libc.math cimport log, log1p

from mixem._kernels.support.polygamma cimport (
    STIRLING_FROM, bernoulli, log_gamma_at, log_minus_digamma,
)


cdef inline double stirling_remainder(double a) noexcept nogil:
    """Return log gamma(a) - (a - 1/2) log a + a - log(2 pi) / 2, for a large a (DLMF 5.11.1)."""
    cdef double series = 0
    cdef int order
    for order in range(14, 0, -2):
        series = series * (1 / (a * a)) + bernoulli(order) / (order * (order - 1))
    return series / a


cdef inline double log_gamma_ratio(double a, double h) noexcept nogil:
    """Return log gamma(a + h) - log gamma(a) for h >= 0, without cancellation for a large a."""
    if not a >= STIRLING_FROM:
        return log_gamma_at(a + h) - log_gamma_at(a)
    return h * log(a) + (
        (a + h - 0.5) * log1p(h / a) - h + (stirling_remainder(a + h) - stirling_remainder(a))
    )


cdef inline double log_beta(double a, double b) noexcept nogil:
    """Return log B(a, b) = log gamma(a) + log gamma(b) - log gamma(a + b)."""
    if a < b:
        a, b = b, a
    return log_gamma_at(b) - log_gamma_ratio(a, b)


cdef inline double digamma_at(double a) noexcept nogil:
    return log(a) - log_minus_digamma(a)


cdef inline double digamma_difference(double a, double h) noexcept nogil:
    """Return digamma(a + h) - digamma(a), without cancellation for a large a."""
    return log1p(h / a) + (log_minus_digamma(a) - log_minus_digamma(a + h))

# Log-gamma, digamma and trigamma functions, by upward recurrence and Stirling's asymptotic series.
from libc.math cimport NAN, log


cdef enum:
    STIRLING_FROM = 10  # from here on, seven terms of Stirling's series reach double precision


cdef inline double bernoulli(int order) noexcept nogil:
    """Return the Bernoulli number of an even order from 2 to 14."""
    cdef double[7] numbers = [
        1.0 / 6, -1.0 / 30, 1.0 / 42, -1.0 / 30, 5.0 / 66, -691.0 / 2730, 7.0 / 6
    ]
    return numbers[order // 2 - 1]


cdef inline double log_gamma_at(double a) noexcept nogil:
    """Return log gamma(a) for a > 0, and NaN otherwise.

    The C library's lgamma is avoided because it writes to a global variable.
    """
    cdef double product = 1
    cdef double series = 0
    cdef int order
    if not a > 0:
        return NAN
    while a < STIRLING_FROM:
        product, a = product * a, a + 1
    for order in range(14, 0, -2):
        series = series * (1 / (a * a)) + bernoulli(order) / (order * (order - 1))
    return (a - 0.5) * log(a) - a + 0.9189385332046728 + series / a - log(product)


cdef inline double trigamma_at(double a) noexcept nogil:
    """Return the trigamma function, the second derivative of log gamma, for a > 0."""
    cdef double total = 0
    cdef double series = 0
    cdef int order
    if not a > 0:
        return NAN
    while a < STIRLING_FROM:
        total, a = total + 1 / (a * a), a + 1
    for order in range(14, 0, -2):
        series = (series + bernoulli(order)) * (1 / (a * a))
    return total + (1 + 0.5 / a + series) / a


cdef inline double log_minus_digamma(double a) noexcept nogil:
    """Return log a - digamma(a) for a > 0, without cancellation for a large a."""
    cdef double total = 0
    cdef double series = 0
    cdef double raised = a
    cdef int order
    if not a > 0:
        return NAN
    while raised < STIRLING_FROM:
        total, raised = total + 1 / raised, raised + 1
    for order in range(14, 0, -2):
        series = (series + bernoulli(order) / order) * (1 / (raised * raised))
    return total + log(a / raised) + 0.5 / raised + series


cdef inline double gamma_shape_at(double gap, double largest) noexcept nogil:
    """Solve log a - digamma(a) = gap for the gamma shape a, which is capped at `largest`.

    This is the likelihood equation when gap = log(mean of x) - mean of log(x). The method is
    Newton's, on 1 / a.
    """
    gap = 0.25 / largest if gap < 0.25 / largest else gap
    cdef double a = (3 - gap + ((gap - 3) ** 2 + 24 * gap) ** 0.5) / (12 * gap)  # within 1.5%
    cdef int _step
    for _step in range(4):
        a = 1 / (1 / a - (log_minus_digamma(a) - gap) / max(a * (a * trigamma_at(a) - 1), 0.5))
    return largest if a > largest else a

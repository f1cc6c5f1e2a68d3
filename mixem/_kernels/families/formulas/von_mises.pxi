# The von Mises family for angles, with the mean m and the concentration kappa:
#     log p(x) = kappa cos(x - m) - log(2 pi I0(kappa)).
# The sufficient statistics are cos x and sin x.
from libc.math cimport atan2, cos, hypot, remainder, sin

# From this argument on, the smallest term of the Bessel functions' asymptotic series is below
# 1e-17.
cdef double ASYMPTOTIC_FROM = 20


cdef double scaled_bessel(int order, double x) noexcept nogil:
    """Return e^-x I(x), the scaled modified Bessel function of order 0 or 1, for x >= 0.

    It sums the power series DLMF 10.25.2, or for large x the asymptotic series 10.40.1.
    """
    cdef double term = 1, total = 1, n = 0
    while fabs(term) > 1e-17 * total:
        n += 1
        if x < ASYMPTOTIC_FROM:
            term *= x * x / (4 * n * (n + order))
        else:
            term *= ((2 * n - 1) * (2 * n - 1) - 4 * order) / (8 * n * x)
        total += term
    if x < ASYMPTOTIC_FROM:
        return total * exp(-x) * (x / 2 if order else 1)
    return total / sqrt(2 * M_PI * x)


cdef double resultant_length(double kappa) noexcept nogil:
    """Return the mean resultant length A = I1(kappa) / I0(kappa), the length of E(cos x, sin x)."""
    cdef double length = scaled_bessel(1, fabs(kappa)) / scaled_bessel(0, fabs(kappa))
    return -length if kappa < 0 else length


cdef double resultant_slope(double kappa, double length) noexcept nogil:
    """Return the derivative A' = 1 - A / kappa - A^2 of the mean resultant length A = `length`.

    From kappa = 1e4 on, those terms cancel, and the asymptotic expansion is more accurate.
    """
    if kappa < 1e4:
        return 1 - length / kappa - length * length
    return (0.5 + 0.25 / kappa) / (kappa * kappa)


cdef bint is_angle(double _x, double _size) noexcept nogil:
    return True


cdef double von_mises_encode(double x, double _size, double* statistics) noexcept nogil:
    statistics[0], statistics[1] = cos(x), sin(x)
    return 0


cdef double von_mises_natural(const double* values, double* natural) noexcept nogil:
    cdef double mean = values[0], kappa = values[1]
    natural[0], natural[1] = kappa * cos(mean), kappa * sin(mean)
    return log(2 * M_PI * scaled_bessel(0, fabs(kappa))) + fabs(kappa)


cdef void von_mises_estimate(const double* means, double* values) noexcept nogil:
    """Write the maximum-likelihood mean and kappa, given the means of cos x and sin x.

    The mean turns the short way round from its old value, so it may leave [-pi, pi]. Newton's
    method solves I1(kappa) / I0(kappa) = the mean resultant length.
    """
    cdef double highest = 1 - 0.25 / von_mises.parameters[1].allowed.ceiling
    cdef double length = min(max(hypot(means[0], means[1]), 1e-12), highest), reached
    cdef double kappa = length * (2 - length * length) / (1 - length * length)  # within 7%
    cdef int _step
    for _step in range(5):
        reached = resultant_length(kappa)
        kappa -= (reached - length) / resultant_slope(kappa, reached)
    values[0] += remainder(atan2(means[1], means[0]) - values[0], 2 * M_PI)
    values[1] = kappa


cdef void von_mises_gradient(const double* means, const double* values, double* out) noexcept nogil:
    cdef double cosine = cos(values[0]), sine = sin(values[0]), kappa = values[1]
    out[0] = kappa * (means[1] * cosine - means[0] * sine)
    out[1] = means[0] * cosine + means[1] * sine - resultant_length(kappa)


cdef void von_mises_information(
    const double* _means, const double* values, double* out
) noexcept nogil:
    cdef double kappa = max(values[1], von_mises.parameters[1].allowed.floor)
    cdef double length = resultant_length(kappa)
    out[0], out[2] = kappa * length, resultant_slope(kappa, length)


cdef double von_mises_variance(const double* values) noexcept nogil:
    """Return 1 / kappa, the variance of the normal distribution that a large kappa approaches."""
    return 1 / values[1]


cdef void von_mises_widen(double variance, double* values) noexcept nogil:
    values[1] = 1 / variance


cdef void wrap_mean(double* values) noexcept nogil:
    """Wrap the mean to [-pi, pi] for users. During a fit it is left free, so that it never jumps.
    """
    values[0] = remainder(values[0], 2 * M_PI)


# At kappa's floor of 1e-10, the distribution is uniform to ten digits, but its mean can still move.
cdef Formulas* von_mises = new_family(
    "von-mises", 2, [REAL, Parameter(Range(0, INFINITY, 1e-10, 1e8), True, 1e8)]
)
von_mises.in_support, von_mises.encode = is_angle, von_mises_encode
von_mises.coordinate, von_mises.second_coordinate = cos, sin
von_mises.coefficients, von_mises.estimate = von_mises_natural, von_mises_estimate
von_mises.gradient, von_mises.information = von_mises_gradient, von_mises_information
von_mises.to_public = wrap_mean
von_mises.variance, von_mises.widen = von_mises_variance, von_mises_widen

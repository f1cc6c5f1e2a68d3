# The Weibull family, with the shape a and the scale s. With y = a log(x / s),
#     log p(x) = y - e^y + log(a / x).
# vector/pointwise.pxi has the density. The statistics are y, e^y and y e^y.

cdef double EULER = 0.5772156649015329
# The Fisher information on log a in one observation.
cdef double SHAPE_INFORMATION = M_PI * M_PI / 6 + (1 - EULER) * (1 - EULER)
# Riemann's zeta function at 2, 3, ..., 12.
cdef double[11] ZETA = [
    1.6449340668482264, 1.2020569031595942, 1.0823232337111381, 1.03692775514337,
    1.0173430619844492, 1.008349277381923, 1.0040773561979444, 1.0020083928260821,
    1.000994575127818, 1.0004941886041194, 1.000246086553308,
]


cdef double weibull_encode(double x, double _size, double* encoded) noexcept nogil:
    encoded[0] = log(x)
    return -encoded[0]


cdef void weibull_standardize(const double* values, double* standard) noexcept nogil:
    """Write log s, a and log a, which define the standardised variable y = a (log x - log s)."""
    standard[0], standard[1], standard[2] = log(values[1]), values[0], log(values[0])


cdef double weibull_numbers(const double* values, double* numbers) noexcept nogil:
    weibull_standardize(values, numbers)
    return 0


cdef void weibull_guess(double mean, double variance, double* values) noexcept nogil:
    """Write a starting shape a and scale s, by matching the mean and variance of log x.

    log x has a Gumbel distribution, with mean log s - EULER / a and variance pi^2 / (6 a^2).
    """
    values[0] = M_PI / sqrt(6 * variance)
    values[1] = exp(mean + EULER / values[0])


cdef void weibull_improve(const double* means, const bint* is_free, double* values) noexcept nogil:
    """Take one generalised EM step in the shape and the scale, from the means of y, e^y and y e^y.

    If the shape is multiplied by r, the best scale follows from log mean(e^(r (y - mean y))). That
    function of r is approximated by a power of r, with the true value (`height`) and derivative
    (`slope`) at r = 1.
    """
    cdef double y = means[0], shape = values[0], ratio = 1
    cdef double height = log(means[1]) - y, slope = means[2] / means[1] - y
    cdef double gradient = 1 + y - means[2]
    if is_free[0] and is_free[1]:
        # At the best shape the slope is 1, and near it the slope grows as r^1.64. The limits keep r
        # between about 0.1 and 10.
        ratio = max(max(slope, 0.02) ** -0.6, 0.1)
    elif is_free[0]:  # a damped scoring step
        ratio = exp(gradient / (SHAPE_INFORMATION + fabs(gradient)))
    ratio = min(ratio, 2 * CONCENTRATION.allowed.ceiling / shape)
    cdef double exponent = fmin(fmax(slope / height - 1, 0), 1.5)
    values[0], values[1] = shape * ratio, values[1] * exp((y + height * ratio**exponent) / shape)


cdef void weibull_gradient(const double* means, const double* values, double* out) noexcept nogil:
    cdef double shape = values[0], scale = values[1]
    out[0], out[1] = (1 + means[0] - means[2]) / shape, (means[1] - 1) * shape / scale


cdef void weibull_information(
    const double* _means, const double* values, double* out
) noexcept nogil:
    cdef double shape = values[0], scale = values[1]
    out[0], out[1] = SHAPE_INFORMATION / (shape * shape), (EULER - 1) / scale
    out[2] = (shape / scale) * (shape / scale)


cdef double weibull_median(const double* values) noexcept nogil:
    return values[1] * log(2) ** (1 / values[0])


cdef double weibull_unit_variance(double t) noexcept nogil:
    """Return gamma(1 + 2 t) - gamma(1 + t)^2, the Weibull variance at scale 1 and shape 1 / t.

    For small t the two terms cancel, so the log of their ratio is summed as a series (DLMF 5.7.3).
    Its eleven terms give full precision for t < 0.02.
    """
    cdef double once = log_gamma_at(1 + t), log_ratio = 0
    cdef int n
    if t < 0.02:
        for n in range(12, 1, -1):
            log_ratio = ZETA[n - 2] * ((1 << n) - 2) / n - t * log_ratio
        log_ratio *= t * t
    else:
        log_ratio = log_gamma_at(1 + 2 * t) - 2 * once
    return exp(2 * once) * expm1(log_ratio)


cdef double weibull_variance(const double* values) noexcept nogil:
    return values[1] * values[1] * weibull_unit_variance(1 / values[0])


cdef void weibull_widen(double variance, double* values) noexcept nogil:
    """Set the shape so that the distribution has this variance, with the scale unchanged.

    Newton's method works on log(1 / shape), and starts from above, since the log variance is convex
    in that variable.
    """
    cdef double target = log(variance / (values[1] * values[1])), here, slope
    cdef double t = min(1.5 * exp(target / 2), 2 + max(target, 0) / 2)
    cdef int _step
    for _step in range(8):
        here = log(weibull_unit_variance(t))
        slope = (log(weibull_unit_variance(1.0001 * t)) - here) / 1e-4
        t *= exp((target - here) / slope)
    values[0] = 1 / t


cdef Formulas* weibull = new_family("weibull", 3, [CONCENTRATION, POSITIVE])
weibull.density, weibull.formula = POINTWISE, WEIBULL
weibull.in_support, weibull.encode = is_positive, weibull_encode
weibull.coordinate, weibull.location, weibull.coefficients = log, weibull_median, weibull_numbers
weibull.guess, weibull.improve = weibull_guess, weibull_improve
weibull.gradient, weibull.information = weibull_gradient, weibull_information
weibull.variance, weibull.widen = weibull_variance, weibull_widen
weibull.interval_formula, weibull.standardize = WEIBULL_INTERVAL, weibull_standardize

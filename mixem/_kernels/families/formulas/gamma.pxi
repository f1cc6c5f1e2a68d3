# The gamma family, with the shape a and the scale s:
#     log p(x) = (a - 1) log x - x / s - log gamma(a) - a log s.
# The sufficient statistics are log x and x.


cdef double gamma_encode(double x, double _size, double* statistics) noexcept nogil:
    statistics[0], statistics[1] = log(x), x
    return 0


cdef double gamma_natural(const double* values, double* natural) noexcept nogil:
    cdef double shape = values[0], scale = values[1]
    natural[0], natural[1] = shape - 1, -1 / scale
    return log_gamma_at(shape) + shape * log(scale)


cdef void gamma_estimate(const double* means, double* values) noexcept nogil:
    """Write the maximum-likelihood shape a and scale s, given the means of log x and x.

    The shape solves log a - digamma(a) = log mean(x) - mean(log x), and s = mean(x) / a.
    """
    values[0] = gamma_shape_at(log(means[1]) - means[0], CONCENTRATION.allowed.ceiling)
    values[1] = means[1] / values[0]


cdef void gamma_gradient(const double* means, const double* values, double* out) noexcept nogil:
    cdef double shape = values[0], scale = values[1]
    out[0], out[1] = means[0] - log(scale) - digamma_at(shape), (means[1] / scale - shape) / scale


cdef void gamma_information(const double* _means, const double* values, double* out) noexcept nogil:
    cdef double shape = values[0], scale = values[1]
    out[0], out[1], out[2] = trigamma_at(shape), 1 / scale, shape / (scale * scale)


cdef double gamma_mean(const double* values) noexcept nogil:
    return values[0] * values[1]


cdef double gamma_variance(const double* values) noexcept nogil:
    return values[0] * (values[1] * values[1])


cdef void gamma_widen(double variance, double* values) noexcept nogil:
    """Set the shape and the scale so that the distribution has this variance and the same mean."""
    cdef double mean = gamma_mean(values)
    values[0], values[1] = mean * mean / variance, variance / mean


cdef void gamma_standardize(const double* values, double* standard) noexcept nogil:
    """Write the constants for censored values, whose standardised variable is y = log(x / s).

    The kernel then sums y and e^y.
    """
    cdef double shape = values[0]
    standard[0], standard[1] = log(values[1]), 1
    standard[3], standard[4], standard[5] = shape, log_gamma_at(shape), digamma_at(shape)


cdef void gamma_from_standard(const double* standard, double* sums) noexcept nogil:
    """Convert the sums of y = log(x / s) and e^y to the sums of log x and x, in place."""
    sums[0], sums[1] = sums[0] + sums[2] * standard[0], sums[1] * exp(standard[0])


cdef Formulas* gamma_family = new_family("gamma", 2, [CONCENTRATION, POSITIVE])
gamma_family.in_support, gamma_family.encode = is_positive, gamma_encode
gamma_family.coordinate, gamma_family.location = log, gamma_mean
gamma_family.coefficients, gamma_family.estimate = gamma_natural, gamma_estimate
gamma_family.gradient, gamma_family.information = gamma_gradient, gamma_information
gamma_family.variance, gamma_family.widen = gamma_variance, gamma_widen
gamma_family.interval_formula, gamma_family.standardize = GAMMA_INTERVAL, gamma_standardize
gamma_family.from_standard = gamma_from_standard

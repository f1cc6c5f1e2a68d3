# The exponential distribution, with the scale s: log p(x) = -x / s - log s.
# The sufficient statistic is x.


cdef bint is_not_negative(double x, double _size) noexcept nogil:
    return x >= 0


cdef double exponential_encode(double x, double _size, double* statistics) noexcept nogil:
    statistics[0] = x
    return 0


cdef double fourth_root(double x) noexcept nogil:
    """Return x^(1/4), the coordinate for starts.

    It is nearly normally distributed and, unlike log x, finite at 0.
    """
    return sqrt(sqrt(x))


cdef double exponential_natural(const double* scale, double* natural) noexcept nogil:
    natural[0] = -1 / scale[0]
    return log(scale[0])


cdef void exponential_estimate(const double* mean, double* scale) noexcept nogil:
    scale[0] = mean[0]


cdef void exponential_gradient(const double* mean, const double* scale, double* out) noexcept nogil:
    out[0] = (mean[0] / scale[0] - 1) / scale[0]


cdef void exponential_information(
    const double* _mean, const double* scale, double* out
) noexcept nogil:
    out[0] = 1 / (scale[0] * scale[0])


cdef double exponential_variance(const double* scale) noexcept nogil:
    return scale[0] * scale[0]


cdef void exponential_widen(double variance, double* scale) noexcept nogil:
    scale[0] = sqrt(variance)


cdef void exponential_standardize(const double* scale, double* standard) noexcept nogil:
    """Write the rate 1 / s and its log, for censored values. The standardised variable is x / s."""
    standard[1], standard[2] = 1 / scale[0], -log(scale[0])


cdef void exponential_from_standard(const double* standard, double* sums) noexcept nogil:
    """Convert the sum of the standardised variable x / s to the sum of x, in place."""
    sums[0] /= standard[1]


cdef Formulas* exponential = new_family("exponential", 1, [POSITIVE])
exponential.parameters[0].collapse = POSITIVE.allowed.floor  # it can collapse onto values of zero
exponential.in_support, exponential.encode = is_not_negative, exponential_encode
exponential.coordinate = fourth_root
exponential.coefficients, exponential.estimate = exponential_natural, exponential_estimate
exponential.gradient, exponential.information = exponential_gradient, exponential_information
exponential.variance, exponential.widen = exponential_variance, exponential_widen
exponential.interval_formula = EXPONENTIAL_INTERVAL
exponential.standardize = exponential_standardize
exponential.from_standard = exponential_from_standard

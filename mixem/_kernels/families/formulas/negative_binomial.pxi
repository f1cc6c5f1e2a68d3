# The negative binomial family, with the mean m and the dispersion a = 1 / size, so that the
# variance is m + a m^2. In the dispersion, the likelihood is regular up to the Poisson limit a = 0.
#
# vector/pointwise.pxi has the density. The four statistics are the score and the information of log
# m, and then those of a. The two parameters are orthogonal.


cdef double negative_binomial_encode(double x, double _size, double* encoded) noexcept nogil:
    encoded[0] = x
    return -log_factorial(x)


cdef double negative_binomial_numbers(const double* values, double* numbers) noexcept nogil:
    """Write the constants of the vector formula: the mean and the dispersion."""
    numbers[0], numbers[1] = values[0], values[1]
    return 0


cdef void negative_binomial_guess(double mean, double variance, double* values) noexcept nogil:
    """Write starting values from the mean and variance of sqrt(x), with a moderate dispersion."""
    values[0], values[1] = mean * mean + variance, 0.5


cdef void negative_binomial_improve(
    const double* means, const bint* _is_free, double* values
) noexcept nogil:
    """Take one Fisher scoring step in the mean, and one in the dispersion."""
    values[0] *= fmax(1 + means[0] / means[1], 0)
    values[1] = next_dispersion(values[1], means[1], means[2], means[3])


cdef void negative_binomial_gradient(
    const double* means, const double* values, double* out
) noexcept nogil:
    out[0], out[1] = means[0] / values[0], means[2]


cdef void negative_binomial_information(
    const double* means, const double* values, double* out
) noexcept nogil:
    out[0], out[2] = means[1] / (values[0] * values[0]), means[3]


cdef Recurrence negative_binomial_recurrence(const double* values, double exposure) noexcept nogil:
    cdef double mean = exposure * values[0], index = 1 + mean * values[1]
    return Recurrence(mean / index, 1, values[1], mean, index)


cdef double negative_binomial_log_probability(
    double x, double exposure, const double* values
) noexcept nogil:
    """Return the negative binomial log-probability of the count x.

    With the mean m = exposure * values[0], the dispersion a and r = 1 / a, that is

        log gamma(r + x) - log gamma(r) - log x! + x log(m a) - (x + r) log(1 + m a).
    """
    cdef double mean = exposure * values[0], dispersion = values[1], size = 1 / dispersion
    cdef double ways = log_gamma_ratio(size, x) - log_factorial(x) if x else 0
    return ways + x * log(mean * dispersion) - (x + size) * log1p(mean * dispersion)


cdef void negative_binomial_expected_terms(
    const CountRange* counts, double log_probability, double mean_within, double* terms
) noexcept nogil:
    """Write the four statistics (scores and informations) that a censored count contributes.

    The score of the dispersion has no closed form. It is a second-order finite difference, which is
    one-sided because the dispersion may be near zero. The dispersion's information is the same
    approximation as in the vector code.
    """
    cdef Recurrence ratio = negative_binomial_recurrence(counts.values, counts.size)
    cdef double dispersion = counts.values[1], index = ratio.dispersion_index
    cdef double step = 1e-5 * (dispersion + 1 / (1 + ratio.mean))
    cdef double[2] values = [counts.values[0], dispersion + step]
    cdef CountRange moved = counts[0]
    moved.values = values
    cdef double near = log_range_probability(&moved)
    values[1] += step
    terms[0], terms[1] = (mean_within - ratio.mean) / index, ratio.mean / index
    terms[2] = (4 * near - 3 * log_probability - log_range_probability(&moved)) / (2 * step)
    terms[3] = terms[1] * terms[1] / (2 + 2 * dispersion)
    terms[3] *= (1 + 1.6 * dispersion) / (1 + 1.6 * dispersion / index)


cdef void between_size_and_dispersion(double* values) noexcept nogil:
    values[1] = 1 / values[1]


cdef Formulas* negative_binomial = new_family(
    "negative-binomial", 4, [RATE, Parameter(dispersion_range(), False, NAN)]
)
negative_binomial.density, negative_binomial.formula = POINTWISE, NEGATIVE_BINOMIAL
negative_binomial.in_support, negative_binomial.encode = is_event_count, negative_binomial_encode
negative_binomial.coordinate, negative_binomial.coefficients = sqrt, negative_binomial_numbers
negative_binomial.to_working = negative_binomial.to_public = between_size_and_dispersion
negative_binomial.guess = negative_binomial_guess
negative_binomial.improve = negative_binomial_improve
negative_binomial.gradient = negative_binomial_gradient
negative_binomial.information = negative_binomial_information
negative_binomial.recurrence = negative_binomial_recurrence
negative_binomial.log_probability = negative_binomial_log_probability
negative_binomial.expected_terms = negative_binomial_expected_terms

# The beta family: log p(x) = (a - 1) log x + (b - 1) log(1 - x) - log B(a, b).
# The sufficient statistics are log x and log(1 - x).


cdef bint is_proportion(double x, double _size) noexcept nogil:
    return 0 < x < 1


cdef double beta_encode(double x, double _size, double* statistics) noexcept nogil:
    statistics[0], statistics[1] = log(x), log1p(-x)
    return 0


cdef double logit(double x) noexcept nogil:
    return log(x / (1 - x))


cdef double beta_natural(const double* values, double* natural) noexcept nogil:
    natural[0], natural[1] = values[0] - 1, values[1] - 1
    return log_beta(values[0], values[1])


cdef void beta_gradient(const double* means, const double* values, double* out) noexcept nogil:
    """Write mean(log x) - digamma(a) + digamma(a + b), and its counterpart for b."""
    cdef double a = values[0], b = values[1]
    out[0], out[1] = means[0] + digamma_difference(a, b), means[1] + digamma_difference(b, a)


cdef void beta_information(const double* _means, const double* values, double* out) noexcept nogil:
    """Write the information, diag(trigamma(a), trigamma(b)) - trigamma(a + b), as a lower triangle.
    """
    cdef double a = values[0], b = values[1], shared = trigamma_at(a + b)
    out[0], out[1], out[2] = trigamma_at(a) - shared, -shared, trigamma_at(b) - shared


cdef void beta_estimate(const double* means, double* values) noexcept nogil:
    """Write the maximum-likelihood a and b, given the means of log x and log(1 - x).

    It uses Newton's method on 1 / a and 1 / b, starting from the solution under the approximation
    digamma(a) = log(a - 1/2). If either exceeds the ceiling, both are scaled down.
    """
    cdef double ceiling = CONCENTRATION.allowed.ceiling
    cdef double one = exp(means[0]), other = exp(means[1])  # the two geometric means
    cdef double slack = max(-expm1(means[1]) - one, 0.25 / ceiling * max(one, other))
    cdef double a = 0.5 + one / (2 * slack), b = 0.5 + other / (2 * slack), for_a, for_b
    cdef Information information
    cdef Values step
    cdef int _step
    for _step in range(SCORING_STEPS if max(a, b) < ceiling else 0):
        values[0], values[1] = a, b
        beta_gradient(means, values, step.of)
        beta_information(means, values, information.lower)
        step = solved(2, &information, step, NULL)
        for_a, for_b = step.of[0] / a, step.of[1] / b
        a, b = a / (1 - min(for_a, 0.9)), b / (1 - min(for_b, 0.9))  # grow at most tenfold
        # The next step would be about the square of this one. Rounding errors grow with a + b.
        if not fabs(for_a) + fabs(for_b) > 1e-7 + 1e-13 * (a + b):
            break
    cdef double largest = max(a, b, ceiling)
    values[0], values[1] = a / largest * ceiling, b / largest * ceiling


cdef double beta_mean(const double* values) noexcept nogil:
    return values[0] / (values[0] + values[1])


cdef double beta_variance(const double* values) noexcept nogil:
    cdef double total = values[0] + values[1]
    return values[0] * values[1] / (total * total * (total + 1))


cdef void beta_widen(double variance, double* values) noexcept nogil:
    """Set a and b so that the distribution has this variance and, if possible, the same mean.

    The variance must be below mean (1 - mean). So a mean too near 0 or 1 moves inward, until that
    bound exceeds the variance by 2.5%.
    """
    cdef double nearest = (1 - sqrt(1 - 4.1 * variance)) / 2
    cdef double mean = min(max(beta_mean(values), nearest), 1 - nearest)
    cdef double total = mean * (1 - mean) / variance - 1
    values[0], values[1] = mean * total, (1 - mean) * total


cdef Formulas* beta = new_family("beta", 2, [CONCENTRATION, CONCENTRATION])
beta.in_support, beta.encode = is_proportion, beta_encode
beta.coordinate, beta.location = logit, beta_mean
beta.coefficients, beta.estimate = beta_natural, beta_estimate
beta.gradient, beta.information = beta_gradient, beta_information
beta.variance, beta.widen = beta_variance, beta_widen

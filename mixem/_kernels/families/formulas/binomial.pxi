# The binomial, Bernoulli and geometric families. With s successes and f failures in trials of
# success probability p,
#
#     log p(x) = s log p + f log(1 - p) + log_base(x).
#
# Both s and f are statistics, so p may be 0 or 1.


cdef double trials_natural(const double* p, double* natural) noexcept nogil:
    natural[0], natural[1] = log(p[0]), log1p(-p[0])
    return 0


cdef void trials_estimate(const double* means, double* p) noexcept nogil:
    p[0] = means[0] / (means[0] + means[1])


cdef void trials_gradient(const double* means, const double* p, double* out) noexcept nogil:
    out[0] = means[0] / p[0] - means[1] / (1 - p[0])


cdef void trials_information(const double* means, const double* p, double* out) noexcept nogil:
    out[0] = (means[0] + means[1]) / (p[0] * (1 - p[0]))


cdef Formulas* new_family_of_trials(const char* name) except NULL:
    """Register a family whose statistics are successes and failures, with their shared formulas."""
    cdef Formulas* formulas = new_family(name, 2, [PROBABILITY])
    formulas.coefficients, formulas.estimate = trials_natural, trials_estimate
    formulas.gradient, formulas.information = trials_gradient, trials_information
    return formulas


cdef bint is_success_count(double x, double trials) noexcept nogil:
    return is_count(x) and x <= trials and is_count(trials)


cdef double binomial_encode(double x, double trials, double* statistics) noexcept nogil:
    statistics[0], statistics[1] = x, trials - x
    return log_choose(trials, x)


cdef Recurrence binomial_recurrence(const double* p, double trials) noexcept nogil:
    return Recurrence(p[0] / (1 - p[0]), trials, -1, trials * p[0], 1 - p[0])


cdef Formulas* binomial = new_family_of_trials("binomial")
binomial.in_support, binomial.encode = is_success_count, binomial_encode
binomial.recurrence = binomial_recurrence


cdef bint is_binary(double x, double _size) noexcept nogil:
    return x * (1 - x) == 0


cdef Formulas* bernoulli = new_family_of_trials("bernoulli")
bernoulli.in_support, bernoulli.encode, bernoulli.density = is_binary, binomial_encode, BITS


cdef bint is_positive_count(double x, double _size) noexcept nogil:
    return is_count(x) and x > 0


cdef double geometric_encode(double x, double _size, double* statistics) noexcept nogil:
    """Write the statistics of x trials up to the first success: one success and x - 1 failures."""
    statistics[0], statistics[1] = 1, x - 1
    return 0


cdef double geometric_location(const double* p) noexcept nogil:
    """Return -p, which sorts geometric components by increasing mean."""
    return -p[0]


cdef Recurrence geometric_recurrence(const double* p, double _size) noexcept nogil:
    return Recurrence(1 - p[0], 1, 1, (1 - p[0]) / p[0], 1 / p[0])


cdef Formulas* geometric = new_family_of_trials("geometric")
geometric.parameters[0].allowed.low = 1e-300  # p may be 1, but not 0
geometric.in_support, geometric.encode = is_positive_count, geometric_encode
geometric.coordinate, geometric.location = log, geometric_location
geometric.least_count, geometric.recurrence = 1, geometric_recurrence

# The probability of a range of counts, and the conditional mean within it.
#
# In these families (Katz's class), p(y + 1) / p(y) is a linear function of y divided by y + 1. So
# every tail probability is a hypergeometric series, and
#
#     sum over a <= y < b of (y - mean) p(y) = (variance / mean) (a p(a) - b p(b)).

cdef enum:
    # A continued fraction takes about sqrt(count) steps, and a count is below 1e16. This limit
    # serves every count up to 1e13, beyond which the density itself has no correct digits left.
    MOST_STEPS = 4_000_000
    SHORT_SUM = 64  # a direct sum of this many terms costs no more than a continued fraction


cdef double log_count_probability(const CountRange* counts, double y) noexcept nogil:
    """Return the log-probability of the count y, measured from the family's smallest count."""
    cdef const Formulas* formulas = counts.formulas
    cdef double statistics[MOST_STATISTICS]
    cdef double natural[MOST_STATISTICS]
    cdef double x = y + formulas.least_count, log_base, log_partition
    if not formulas.in_support(x, counts.size):
        return -INFINITY
    if formulas.log_probability != NULL:
        return formulas.log_probability(x, counts.size, counts.values)
    log_base = formulas.encode(x, counts.size, statistics)
    log_partition = counts.size * formulas.coefficients(counts.values, natural)
    return inner(formulas.n_statistics, natural, statistics) - log_partition + log_base


cdef double tail_series(double a, double factor, double base, double slope) noexcept nogil:
    """Return 1 + r(a) + r(a) r(a + 1) + ..., for r(y) = factor (base + slope y) / (y + 1).

    This is P(Y >= a) / P(Y = a) for a count with that recurrence. It is evaluated as the continued
    fraction of the incomplete beta function (DLMF 8.17.22), by Lentz's method.
    """
    cdef double first = -factor * (base + slope * a) / (a + 1)
    cdef double upper = 1, lower = 1 / (1 + first), total = lower, term, change, largest
    cdef int m, half
    for m in range(1, MOST_STEPS):
        largest = 0
        for half in range(2):
            if half == 0:
                term = m * factor * (base - slope * m) / ((a + 2 * m - 1) * (a + 2 * m))
            else:
                term = -(a + m) * factor * (base + slope * (a + m))
                term /= (a + 2 * m) * (a + 2 * m + 1)
            upper, lower = 1 + term / upper, 1 / (1 + term * lower)
            change = upper * lower
            total, largest = total * change, max(fabs(change - 1), largest)
        if not largest > 4e-16:  # two rounding errors
            break
    return total


cdef double log_lower_tail(const CountRange* counts, Recurrence ratio, double a) noexcept nogil:
    """Return log P(Y < a), by summing the probabilities downward from a - 1.

    If a negative binomial's terms decrease too slowly for that, its incomplete beta function is
    used instead.
    """
    cdef double term = 1, total = 1, y = a - 1, size
    if a > SHORT_SUM and ratio.dispersion_index > 2:
        size = ratio.base / ratio.slope
        total = a / size * tail_series(size, 1 / ratio.dispersion_index, a, 1)
        return log_count_probability(counts, a) + log(total)
    while y > 0 and term > 1e-17 * total:
        term *= y / (ratio.factor * (ratio.base + ratio.slope * (y - 1)))
        total, y = total + term, y - 1
    return log_count_probability(counts, a - 1) + log(total)


cdef double log_outer_tail(
    const CountRange* counts, Recurrence ratio, double a, bint is_upper
) noexcept nogil:
    """Return log P(Y >= a) if `is_upper`, and otherwise log P(Y < a).

    The tail must be the one away from the mean. It is then empty if a is 0 or infinite.
    """
    if a == 0 or a == INFINITY:
        return -INFINITY
    if not is_upper:
        return log_lower_tail(counts, ratio, a)
    cdef double first = log_count_probability(counts, a)
    if first == -INFINITY:
        return first
    return first + log(tail_series(a, ratio.factor, ratio.base, ratio.slope))


cdef inline double log_difference(double larger, double smaller) noexcept nogil:
    """Return log(e^larger - e^smaller), or -inf unless larger > smaller."""
    return larger + log(-expm1(smaller - larger)) if larger > smaller else -INFINITY


cdef double log_range_probability(const CountRange* counts) noexcept nogil:
    """Return log P(first <= Y < stop) for a range of counts.

    At each end it uses the tail away from the mean, which is the smaller one and converges fast.
    For a very skewed negative binomial, the upper tail's continued fraction converges fast only
    well beyond the mean (DLMF 8.17(v)), so the switch is moved up.
    """
    cdef Recurrence ratio = counts.formulas.recurrence(counts.values, counts.size)
    cdef double middle = ratio.mean + max(ratio.dispersion_index - 2, 0.5)
    cdef double first = counts.first, stop = counts.stop
    if ratio.mean * ratio.dispersion_index == 0:  # only one count is possible
        return 0 if first <= ratio.mean < stop else -INFINITY
    cdef double at_first = log_outer_tail(counts, ratio, first, first > middle)
    cdef double at_stop = log_outer_tail(counts, ratio, stop, stop > middle)
    if first > middle:
        return log_difference(at_first, at_stop)
    if stop <= middle:
        return log_difference(at_stop, at_first)
    return log_difference(log_difference(0, at_first), at_stop)


cdef double mean_in_range(const CountRange* counts, double log_probability) noexcept nogil:
    """Return the conditional mean E[Y | first <= Y < stop], given the range's log-probability."""
    cdef Recurrence ratio = counts.formulas.recurrence(counts.values, counts.size)
    cdef double first = counts.first, stop = counts.stop, excess = 0
    if ratio.mean * ratio.dispersion_index == 0:
        return ratio.mean
    if first > 0:
        excess += first * exp(log_count_probability(counts, first) - log_probability)
    if stop < INFINITY:
        excess -= stop * exp(log_count_probability(counts, stop) - log_probability)
    return min(max(ratio.mean + ratio.dispersion_index * excess, first), stop - 1)


cdef void expect_in_range(const CountRange* counts, double* sums) noexcept nogil:
    """Write the conditional expectation of the statistics within a range of counts, then the size.

    All of `sums` is zero if the range is impossible.
    """
    cdef const Formulas* formulas = counts.formulas
    cdef double log_probability = log_range_probability(counts), mean
    cdef int s
    memset(sums, 0, (formulas.n_statistics + 1) * sizeof(double))
    if not log_probability > -INFINITY:
        return
    mean = mean_in_range(counts, log_probability) + formulas.least_count
    if formulas.expected_terms != NULL:
        formulas.expected_terms(counts, log_probability, mean, sums)
        sums[formulas.n_statistics] = counts.size > 0
        return
    formulas.encode(mean, counts.size, sums)  # the statistics are linear in the count
    for s in range(formulas.n_statistics):
        sums[s] = max(sums[s], 0)
    sums[formulas.n_statistics] = counts.size

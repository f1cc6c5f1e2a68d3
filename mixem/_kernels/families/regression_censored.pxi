# Location-scale responses, which may be censored: accelerated failure time models (Kalbfleisch and
# Prentice 2002, chapter 3), and the Tobit model.
#
# The response, or for a lifetime its logarithm, is the linear predictor plus sigma times a standard
# normal or extreme value variable. The response's parameter is a power of sigma. A row consists of
# the covariates, the two ends of the response's interval, and its width, which is zero for an exact
# value. vector/regression.pxi computes the score and information terms, and the coefficients take
# the same step as in a generalised linear model.
from libc.math cimport pow


cdef inline bint is_location_scale(Formula response) noexcept nogil:
    return response == NORMAL_LOCATION or response == EXTREME_LOCATION


cdef inline double inverse_scale(
    const Regression* family, const double* theta, Py_ssize_t c
) noexcept nogil:
    """Return 1 / sigma for component c, or 1 if the response has no scale parameter sigma."""
    cdef const Operations* table = &family.operations
    if not (is_location_scale(family.response) and family.has_parameter):
        return 1
    return pow(theta[table.size - table.k + c], 1 / family.power)


cdef inline double least_sigma(const Regression* family, Py_ssize_t index) noexcept nogil:
    """Return the sigma at or below which a component has collapsed, for data set `index`."""
    cdef const double* summary = family.summary + index * SUMMARY_SIZE
    return sqrt(max(RELATIVE_FLOOR * summary[VARIANCE], summary[LIMIT]))


cdef void update_sigma(
    const Regression* family, Point* point, const Cache* cache, const double* terms, Py_ssize_t c
) noexcept nogil:
    """Update component c's sigma by a modified scoring step in log sigma, and fill in the cache.

    `terms` holds the score g and the information I of log sigma. The step multiplies sigma^2 by
    max(1 + 2 g / I, 0.1), which is about exact for uncensored normal rows.
    """
    cdef Py_ssize_t place = family.operations.size - family.operations.k + c
    cdef double slope = -1 / (family.power * point.theta[place])  # d log sigma / d parameter
    cdef double sigma = 1 / inverse_scale(family, point.theta, c)
    cdef double least = least_sigma(family, point.set)
    if not terms[1] > no_count():
        return
    sigma *= sqrt(1 + max(2 * terms[0] / terms[1], -0.9))
    point.collapsed[c] = sigma <= least
    point.update[place] = pow(max(sigma, least), -family.power)
    cache.information[c] = terms[1] * slope * slope
    cache.score[place] = 0 if point.collapsed[c] else terms[0] * slope


cdef void squared_sigmas(const Operations* table, Context* _context, Point* point) noexcept nogil:
    """VARIANCES: write sigma^2 for each component of a location-scale response."""
    cdef Py_ssize_t c
    for c in range(table.k):
        point.variances[c] = inverse_scale(<const Regression*>table, point.theta, c) ** -2


cdef bint encode_intervals(
    const Encoder* encoder, const Encoding* request, Py_ssize_t first, Py_ssize_t stop
) noexcept nogil:
    """Encode each row as its covariates, and the ends and width of its response's interval.

    `request.sizes` holds the upper ends, if there are any. Lifetimes are converted to logs. A
    missing response becomes the whole real line. A point for starts has only the covariates and the
    lower end.
    """
    cdef const Response* response = <const Response*>encoder.details
    cdef double* out = request.points if request.columns == NULL else request.columns
    cdef Py_ssize_t n = request.rows.n, p = encoder.table_width, i
    cdef double low, high, width, log_base
    copy_covariates(encoder, request, first, stop, out)
    out += p * n
    for i in range(first, stop):
        low = cell(&request.rows, i, 0)
        high = low if request.sizes.x == NULL else cell(&request.sizes, i, 0)
        width, log_base = 0 if low == high else high - low, 0
        if response.takes_zero and high == 0 and width == 0:
            low = high = 1e-300  # it has a log, and the same exponential density as zero
        if response.on_logs:
            width = log1p(width / low) if low > 0 else INFINITY
            low = log(low) if low > 0 else -INFINITY if high > 0 else NAN
            log_base = -low if width == 0 else 0
            high = low if width == 0 else log(high)
        if request.columns == NULL:
            out[i] = low if isfinite(low) else NAN
            continue
        if not (low < INFINITY and high > -INFINITY):
            log_base = 0 if isnan(cell(&request.rows, i, 0)) else -INFINITY
            low, high, width = -INFINITY, INFINITY, INFINITY
        out[i], out[n + i], out[2 * n + i], request.log_base[i] = low, high, width, log_base
    return True

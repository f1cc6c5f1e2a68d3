# Location-scale responses, which may be known only to lie in an interval: the accelerated failure
# time models (Kalbfleisch and Prentice 2002, chapter 3), and Tobin's.
#
# The response, or for a lifetime its logarithm, is the predictor plus sigma times a standard normal
# or extreme value variable. The response's parameter is a power of sigma. A row is its covariates,
# the two ends, and their distance, which is zero for an exact value. vector/regression.pxi has the
# terms, and the coefficients take the step of a generalised linear model.
from libc.math cimport pow


cdef inline bint is_location_scale(Formula response) noexcept nogil:
    return response == NORMAL_LOCATION or response == EXTREME_LOCATION


cdef inline double inverse_scale(
    const Regression* family, const double* theta, Py_ssize_t c
) noexcept nogil:
    """1 / sigma, and 1 for a response of another kind."""
    cdef const Operations* table = &family.operations
    if not (is_location_scale(family.response) and family.has_parameter):
        return 1
    return pow(theta[table.size - table.k + c], 1 / family.power)


cdef inline double least_sigma(const Regression* family, Py_ssize_t index) noexcept nogil:
    """A component whose sigma has come down to this has collapsed."""
    cdef const double* summary = family.summary + index * SUMMARY_SIZE
    return sqrt(max(RELATIVE_FLOOR * summary[VARIANCE], summary[LIMIT]))


cdef void update_sigma(
    const Regression* family, Point* point, const Cache* cache, const double* terms, Py_ssize_t c
) noexcept nogil:
    """A scoring step in log sigma, whose score and information are the `terms`. It is bent so that
    it is about exact for normal rows without censoring."""
    cdef Py_ssize_t place = family.operations.size - family.operations.k + c
    cdef double slope = -1 / (family.power * point.theta[place])  # of log sigma in the parameter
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
    cdef Py_ssize_t c
    for c in range(table.k):
        point.variances[c] = inverse_scale(<const Regression*>table, point.theta, c) ** -2


cdef bint encode_intervals(
    const Encoder* encoder, const Encoding* request, Py_ssize_t first, Py_ssize_t stop
) noexcept nogil:
    """The sizes are the upper ends, if there are any. A missing value is the whole line."""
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
            low = high = 1e-300  # whose exponential density is that of zero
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

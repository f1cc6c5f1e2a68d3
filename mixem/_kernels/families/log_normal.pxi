# Log-normal components: diagonal normal components on log x, with mean m and variance s.
#
# As in every family, a variance floor applies to the variance of x itself, V = (exp(s) - 1)
# exp(2 m + s). The normal family computes its score from the update, so the cache holds a
# correction to that score for an update that the floor has moved.
from libc.math cimport NAN, copysign, exp, expm1, log1p, sqrt

from mixem._kernels.families.encoded cimport Encoder, Encoding, RowEncoder
from mixem._kernels.families.normal cimport EACH_DIAGONAL
from mixem._kernels.vector.structs cimport cell


cdef inline double variance_of_values(double m, double s) noexcept nogil:
    """Return the variance of x, where log x is normal with mean m and variance s."""
    return expm1(s) * exp(2 * m + s)


cdef inline double variance_of_logs(double m, double variance) noexcept nogil:
    """Return the variance s of log x for which x has this variance, given the mean m of log x."""
    cdef double relative = variance * exp(-2 * m)
    return log1p(2 * relative / (1 + sqrt(1 + 4 * relative)))


cdef void log_normal_maximize(
    const Operations* table, Context* context, Point* point
) noexcept nogil:
    maximize(table, context, point)
    memset(point.cache, 0, 2 * table.k * table.d * sizeof(double))


cdef void log_normal_score(const Operations* table, Context* context, Point* point) noexcept nogil:
    """SCORE: the normal family's score, plus the cached correction for the variance floor."""
    score(table, context, point)
    add_scaled(point.vector + table.k, 1, point.cache, 2 * table.k * table.d)


cdef void log_normal_variances(
    const Operations* table, Context* _context, Point* point
) noexcept nogil:
    cdef Py_ssize_t n = table.k * table.d, i
    cdef const double* m = point.theta + table.k
    for i in range(n):
        point.variances[i] = variance_of_values(m[i], m[n + i])


cdef void log_normal_raise_to(
    const Operations* table, Context* _context, Point* point
) noexcept nogil:
    """RAISE_TO: increase s, with m fixed, wherever the variance of x is below its floor."""
    cdef Py_ssize_t n = table.k * table.d, i
    cdef double* m = point.vector + table.k
    memset(point.at_floor, 0, table.k)
    for i in range(n):
        if variance_of_values(m[i], m[n + i]) < point.least[i]:
            m[n + i], point.at_floor[i // table.d] = variance_of_logs(m[i], point.least[i]), True


cdef void log_normal_floor_update(
    const Operations* table, Context* context, Point* point
) noexcept nogil:
    """FLOOR_UPDATE: raise the update to the variance floor, or step along the floor.

    If theta is already at the floor, the update is the constrained scoring step I^-1
    (g + lambda a). Here g is the score, I the information, and a the gradient of log V, the log
    variance of x. The Lagrange multiplier lambda makes the step orthogonal to a.
    """
    cdef const Normal* family = <const Normal*>table
    cdef Py_ssize_t k = table.k, n = k * table.d, c, i
    cdef const double* now = point.theta + k
    cdef double* update = point.update + k
    cdef double s, a, for_m, for_s, multiplier
    cdef Point scored = point[0]
    scored.vector = allocate(context, table.size)
    if scored.vector == NULL:
        return
    cdef double* g = point.cache
    score(table, context, &scored)
    memcpy(g, scored.vector + k, 2 * n * sizeof(double))
    memset(point.at_floor, 0, k)
    for i in range(n):
        if not variance_of_values(update[i], update[n + i]) < point.least[i]:
            continue
        c, s = i // table.d, now[n + i]
        a = 1 - 1 / expm1(-s)  # d log V / d s, whereas d log V / d m = 2
        for_m = s / (point.counts[c] + family.prior.shrinkage)
        for_s = 2 * s * s / (point.counts[c] + family.prior.divisor)
        multiplier = -(2 * for_m * g[i] + a * for_s * g[n + i]) / (4 * for_m + a * a * for_s)
        if isfinite(multiplier) and variance_of_values(now[i], s) <= point.least[i] * (1 + 1e-6):
            g[i] += 2 * multiplier
            g[n + i] += a * multiplier
            update[i] = now[i] + for_m * g[i]
        update[n + i], point.at_floor[c] = variance_of_logs(update[i], point.least[i]), True
    score(table, context, &scored)
    add_scaled(g, -1, scored.vector + k, 2 * n)
    release(context, scored.vector)


cdef void to_variances(const Operations* table, Context* _context, Point* point) noexcept nogil:
    """TO_WORKING: square each sigma. The sign is kept, so that a negative sigma stays invalid."""
    cdef Py_ssize_t i
    for i in range(table.size - table.k * table.d, table.size):
        point.theta[i] = copysign(point.theta[i] * point.theta[i], point.theta[i])


cdef void to_deviations(const Operations* table, Context* _context, Point* point) noexcept nogil:
    """TO_PUBLIC: convert the variances of log x to standard deviations."""
    cdef Py_ssize_t i
    for i in range(table.size - table.k * table.d, table.size):
        point.theta[i] = sqrt(point.theta[i])


cdef bint encode_logs(
    const Encoder* encoder, const Encoding* request, Py_ssize_t first, Py_ssize_t stop
) noexcept nogil:
    """Encode rows as log x, which serves both the sweep and the points for starts.

    The log base measure is the log Jacobian, -sum(log x), or -inf for a row outside the support.
    """
    cdef double* logs = request.points if request.columns == NULL else request.columns
    cdef double x, total
    cdef Py_ssize_t i, j
    for i in range(first, stop):
        total = 0
        for j in range(encoder.d):
            x = cell(&request.rows, i, j)
            logs[j * request.rows.n + i] = log(x) if 0 < x < INFINITY else NAN
            if not isnan(x):
                total -= logs[j * request.rows.n + i] if 0 < x < INFINITY else INFINITY
        if request.log_base != NULL:
            request.log_base[i] = total
    return True


cdef class LogEncoder(RowEncoder):
    """The row encoder of log-normal components, which takes the log of each of d columns."""

    def __cinit__(self, Py_ssize_t d):
        self.encoder = Encoder(encode_logs, NULL, d, d, d, d, False, False, True, 0)


cdef class LogNormalFamily(NormalFamily):
    """The table of operations for log-normal components with independent columns."""

    def __cinit__(self, Covariances structure not None):
        cdef Operations* table = self.operations
        require(structure.shape.structure == EACH_DIAGONAL, "structure")
        table.cache_size = 2 * table.k * table.d
        table.functions[<int>contract.MAXIMIZE] = log_normal_maximize
        table.functions[<int>contract.SCORE] = log_normal_score
        table.functions[<int>contract.VARIANCES] = log_normal_variances
        table.functions[<int>contract.RAISE_TO] = log_normal_raise_to
        table.functions[<int>contract.FLOOR_UPDATE] = log_normal_floor_update
        table.functions[<int>contract.TO_WORKING] = to_variances
        table.functions[<int>contract.TO_PUBLIC] = to_deviations

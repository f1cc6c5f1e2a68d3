# Linear regression with a normal response (RW 2.2):
#
#     log p(y | x) = -(log(2 pi v) + (y - b' x)^2 / v) / 2.
#
# A row consists of the covariates and then the response, and is swept by the multivariate normal
# kernel. That kernel gives the residual's density if its factor is zero except for the last row,
# (-slopes, 1) / sqrt(v). Moments are taken about the covariates' center and the component's
# prediction there. The M-step is weighted least squares. With shared coefficients it holds the
# variances fixed during that step, which makes it ECM (NKM 4.2).
from mixem._kernels.families.cached cimport (
    floor_last_variances, last_variances, raise_last_variances,
)


# A fraction of the response's mean square, below which rounding begins to show in a residual
# variance.
cdef double RELATIVE_FLOOR = 1e-12


cdef inline const double* moments_of(
    const Regression* family, const double* results, Py_ssize_t c
) noexcept nogil:
    """Return a pointer to component c's count, sums and products within a sweep's results."""
    return results + 1 + c * (1 + (family.p + 1) * (family.p + 2))


cdef void normal_prepare(const Operations* table, Context* _context, Point* point) noexcept nogil:
    """PREPARE: express each regression as a center and a factor for the multivariate normal kernel.
    """
    cdef const Regression* family = <const Regression*>table
    cdef Py_ssize_t k = table.k, p = family.p, c, j
    cdef const double* slopes
    cdef double* center
    cdef double* row
    cdef double variance, deviation
    cdef bint is_valid
    memset(point.coefficients, 0, table.coefficient_size * sizeof(double))
    for c in range(k):
        slopes = point.theta + k + c * family.terms + family.intercept
        center = point.coefficients + k + c * (p + 1)
        row = point.coefficients + k * (p + 2) + (c * (p + 1) + p) * (p + 1)
        if family.center != NULL:
            memcpy(center, family.center + point.set * p, p * sizeof(double))
        if family.intercept:
            center[p] = (slopes - 1)[0] + dot(slopes, center, p)
        variance = point.theta[table.size - k + c]
        deviation, is_valid = sqrt(variance), 0 < variance < INFINITY and isfinite(center[p])
        for j in range(p):
            row[j] = -slopes[j] / deviation
            is_valid &= isfinite(row[j]) != 0
        row[p] = 1 / deviation
        point.coefficients[c] = (
            log(point.theta[c]) - log(2 * M_PI * variance) / 2 if is_valid else NAN
        )


cdef void normal_sweep(const Operations* table, Context* context, Point* point) noexcept nogil:
    cdef Plan plan = (<const Regression*>table).plan
    cdef const double* centers = point.coefficients + table.k
    cdef Components model = plain_components(
        point.coefficients, centers, centers + table.k * plan.d, centers
    )
    sweep_with(context, <const Sweep*>point.request, plan, &model, point.statistics)


cdef inline double with_residual(
    const Regression* family, const double* moments, const double* slopes, Py_ssize_t i
) noexcept nogil:
    """Return the weighted sum of the residual times column i of (1, covariates, response)."""
    cdef double total = 0
    cdef Py_ssize_t j
    for j in range(family.p):
        total -= moment(moments, family.p + 1, i, 1 + j) * slopes[j]
    return total + moment(moments, family.p + 1, i, family.p + 1)


cdef void normal_maximize(const Operations* table, Context* context, Point* point) noexcept nogil:
    """MAXIMIZE: fit the coefficients by weighted least squares, and then the residual variances."""
    cdef const Regression* family = <const Regression*>table
    cdef Work work = work_of(family, context.scratch)
    cdef Py_ssize_t k = table.k, p = family.p, terms = family.terms, c, j, place
    cdef const double* moments
    cdef const double* slopes
    cdef const double* step
    cdef double variance, count, squares, explained, residual, lowest, product
    for c in range(k):  # for now, the update's variances hold the sums of squared residuals
        moments, place = moments_of(family, point.statistics, c), table.size - k + c
        slopes, variance = point.theta + k + c * terms + family.intercept, point.theta[place]
        products_of_terms(
            family, moments, p + 1, 1 / variance, work.information + c * terms * terms
        )
        point.counts[c] = moments[0]
        point.update[place] = with_residual(family, moments, slopes, p + 1)
        for j in range(not family.intercept, p + 1):
            product = with_residual(family, moments, slopes, j)
            work.gradient[c * terms + j - (not family.intercept)] = product / variance
            if j > 0:
                point.update[place] -= product * slopes[j - 1]
    cdef Cache cache = find_step(family, context, point, &work)
    for c in range(k):
        place, count, step = table.size - k + c, point.counts[c], work.step + c * terms
        variance, squares, explained = point.theta[place], point.update[place], 0
        point.update[place], point.collapsed[c] = variance, 0
        cache.uncertainty[c] = INFINITY if cache.uncertainty[c] > 0 and count > no_count() else 0
        if not count > no_count():
            continue
        for j in range(terms):
            explained += step[j] * (
                2 * work.gradient[c * terms + j]
                - dot(work.information + (c * terms + j) * terms, step, terms)
            )
        residual = (squares - explained * variance) / count
        lowest = max(
            RELATIVE_FLOOR * moment(moments_of(family, point.statistics, c), p + 1, p + 1, p + 1)
            / count,
            family.summary[point.set * SUMMARY_SIZE + LIMIT],
        )
        point.update[place] = lowest if residual <= lowest else residual
        point.collapsed[c] = residual <= lowest and family.free_parameter[c]
        cache.information[c] = count / (2 * variance * variance)
        if not point.collapsed[c]:
            cache.score[place] = (squares / variance - count) / (2 * variance)
    take_step(family, point, cache.center, work.step)


cdef void set_up_normal_response(Regression* family, Py_ssize_t k) noexcept nogil:
    """Set the sweep's plan and the operations that are specific to a normal response."""
    cdef Operations* table = &family.operations
    family.plan = plain_plan(k, family.p + 1, FULL, PRODUCTS, False, False)
    table.functions[<int>contract.PREPARE] = normal_prepare
    table.functions[<int>contract.SWEEP] = normal_sweep
    table.functions[<int>contract.MAXIMIZE] = normal_maximize
    table.functions[<int>contract.VARIANCES] = last_variances
    table.functions[<int>contract.RAISE_TO] = raise_last_variances
    table.functions[<int>contract.FLOOR_UPDATE] = floor_last_variances

# The E-step of factor analysers. vector/factors.pxi describes the coefficients and the statistics.
from mixem._kernels.support.alarm cimport is_raised
from mixem._kernels.support.matrices cimport whitener
from mixem._kernels.vector.structs cimport DENSITIES, FIRST_DENSITIES, FULL, PRODUCTS, RowOutputs


# A fraction of the variance that the factors explain in a column. Smaller noise leaves hardly a
# digit in the full covariance matrix.
cdef double LOST_NOISE = 1e-13


cdef double regress_factors(
    Py_ssize_t d, Py_ssize_t q, const double* loadings, const double* noise, double* slopes,
    double* left, double* scratch,
) noexcept nogil:
    """Compute the regression of the factors f on a row x, and return log det(L L' + diag(noise)).

    It writes `slopes` (q, d), for which E[f | x] = slopes (x - mean). If `slopes` is NULL, it
    writes Cov(f | x) to `left` (q, q) instead, and the result omits the sum of log(noise).

    The matrix I + L' L / noise is ill-conditioned if some noise is small, so it is not formed.
    Gram-Schmidt, with a second orthogonalisation, gives [L / sqrt(noise); I] = [U; V] R. The slopes
    are then V U' / sqrt(noise), and the covariance is V V'.
    """
    cdef Py_ssize_t n = d + q, a, b, j
    cdef double* scale = scratch + q * n
    cdef double* column
    cdef double log_determinant = 0, norm
    for j in range(d):
        scale[j] = 1 / sqrt(noise[j])
        log_determinant += log(noise[j]) if slopes != NULL else 0
    for a in range(q):
        column = scratch + a * n
        for j in range(n):
            column[j] = loadings[j * q + a] * scale[j] if j < d else <double>(j - d == a)
        for b in range(2 * a):
            add_scaled(column, -dot(column, scratch + b % a * n, n), scratch + b % a * n, n)
        norm = sqrt(dot(column, column, n))
        log_determinant += 2 * log(norm)
        for j in range(n):
            column[j] /= norm
    if slopes != NULL:
        memset(slopes, 0, q * d * sizeof(double))
    else:
        memset(left, 0, q * q * sizeof(double))
    for a in range(q):
        for b in range(a, q):
            column = scratch + b * n
            if slopes != NULL:
                add_scaled(slopes + a * d, column[d + a], column, d)
            else:
                add_scaled(left + a * q, column[d + a], column + d, q)
        for j in range(0 if slopes == NULL else d):
            slopes[a * d + j] *= scale[j]
    return log_determinant


cdef void factor_prepare(const Operations* table, Context* context, Point* point) noexcept nogil:
    """PREPARE: write the offsets, the means, and each component's 1 / sqrt(noise), slopes and L."""
    cdef const Factors* family = <const Factors*>table
    cdef Py_ssize_t k = table.k, d = table.d, q = family.q, c, j
    cdef double* factor = point.coefficients + k * (1 + d)
    cdef double constant
    cdef Analyzer now
    memcpy(point.coefficients + k, point.theta + k, k * d * sizeof(double))
    for c in range(k):
        now = analyzer_in(family, point.theta, c)
        constant = d * log(2 * M_PI) + regress_factors(
            d, q, now.loadings, now.noise, factor + d, NULL, context.scratch
        )
        for j in range(d):
            factor[j] = 1 / sqrt(now.noise[j])
            constant += 0 * now.mean[j]  # makes the constant NaN unless the mean is finite
        memcpy(factor + (1 + q) * d, now.loadings, d * q * sizeof(double))
        point.coefficients[c] = log(point.theta[c]) - constant / 2 if isfinite(constant) else NAN
        factor += (1 + 2 * q) * d


cdef bint whiten_analyzer(
    Py_ssize_t d, Py_ssize_t q, const double* factor, double* lower, double* precision
) noexcept nogil:
    """Express a factor analyser as a full normal component, and return whether it is valid.

    From the analyser's coefficients `factor`, it writes the inverse Cholesky factor of L
    L' + diag(noise) to `lower`, and the inverse of that matrix to `precision`.
    """
    cdef const double* loadings = factor + (1 + q) * d
    cdef Py_ssize_t i, j
    for i in range(d):
        for j in range(i + 1):
            precision[i * d + j] = dot(loadings + i * q, loadings + j * q, q)
        if precision[i * d + i] * factor[i] * factor[i] * LOST_NOISE > 1:
            return False
        precision[i * d + i] += 1 / (factor[i] * factor[i])
    if not isfinite(whitener(d, precision, NULL, lower)):
        return False
    gram(d, lower, precision)
    return True


cdef void from_normal_moments(
    Py_ssize_t d, Py_ssize_t q, const double* factor, const double* moments, double* squares,
    double* extras, double* scratch,
) noexcept nogil:
    """Convert a full normal component's expected moments to a factor analyser's statistics.

    The factors f = B z and the residuals r = (I - L B) z are linear in the centered row z. So their
    sums and products follow from the sums and the products S of z in `moments`.
    """
    cdef const double* slopes = factor + d
    cdef const double* loadings = slopes + q * d
    cdef const double* products = moments + 1 + d
    cdef double* crossed = scratch  # B S
    cdef double* residual = crossed + q * d  # a row of I - L B
    cdef Py_ssize_t a, j
    squares[0] = moments[0]
    for a in range(q):
        extras[a] = dot(slopes + a * d, moments + 1, d)
        for j in range(d):
            crossed[a * d + j] = dot(slopes + a * d, products + j * d, d)
        for j in range(q):
            extras[(1 + d + a) * q + j] = dot(crossed + a * d, slopes + j * d, d)
    for j in range(d):
        memset(residual, 0, d * sizeof(double))
        residual[j] = 1
        for a in range(q):
            add_scaled(residual, -loadings[j * q + a], slopes + a * d, d)
        squares[1 + j] = dot(residual, moments + 1, d)
        squares[1 + d + j] = dot(residual, products + j * d, d)
        for a in range(q):
            extras[(1 + j) * q + a] = dot(residual, crossed + a * d, d)
            squares[1 + d + j] -= loadings[j * q + a] * extras[(1 + j) * q + a]


cdef void sweep_as_normal(
    const Factors* family, Context* context, Point* point, Components model
) noexcept nogil:
    """Run the E-step on rows with missing values, by treating each analyser as a full normal."""
    cdef const Sweep* request = <const Sweep*>point.request
    cdef const RowOutputs* outputs = &request.outputs
    cdef Py_ssize_t k = family.plan.k, d = family.plan.d, q = family.q, c, i
    cdef Plan plan = plain_plan(k, d, FULL, PRODUCTS, False, False)
    cdef const double* factors = model.factor
    cdef double* lower = allocate(context, 2 * k * d * d + result_size(&plan))
    if lower == NULL:
        return
    cdef double* precision = lower + k * d * d
    cdef double* results = precision + k * d * d
    cdef bint is_valid = True
    for c in range(k):
        is_valid = is_valid and not (
            is_raised(&context.control.alarm, context.thread, 2.0 * d * d * d)
        ) and whiten_analyzer(
            d, q, factors + c * (1 + 2 * q) * d, lower + c * d * d, precision + c * d * d
        )
    plan.has_missing, model.factor, model.precision = True, lower, precision
    memset(point.statistics, 0, family.operations.statistics_size * sizeof(double))
    point.statistics[0] = -INFINITY
    if is_valid and sweep_with(context, request, plan, &model, results):
        point.statistics[0] = results[0]
        for c in range(k * request.wants_statistics):
            from_normal_moments(
                d, q, factors + c * (1 + 2 * q) * d, results + 1 + c * (1 + d + d * d),
                point.statistics + 1 + c * (1 + 2 * d),
                point.statistics + 1 + k * (1 + 2 * d) + c * (1 + d + q) * q, context.scratch,
            )
    elif outputs.stage in (DENSITIES, FIRST_DENSITIES):  # the caller assumed a valid model
        for c in range(k):
            for i in range(request.rows.n):
                outputs.by_component[c * outputs.stride + i] = NAN
    release(context, lower)


cdef void factor_sweep(const Operations* table, Context* context, Point* point) noexcept nogil:
    cdef const Factors* family = <const Factors*>table
    cdef const Sweep* request = <const Sweep*>point.request
    cdef const double* means = point.coefficients + table.k
    cdef Components model = plain_components(
        point.coefficients, means, means + table.k * table.d, means
    )
    if request.has_missing:
        sweep_as_normal(family, context, point, model)
    else:
        sweep_with(context, request, family.plan, &model, point.statistics)

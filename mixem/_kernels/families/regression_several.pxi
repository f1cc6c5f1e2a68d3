# Multivariate regression: several normal responses with a full covariance S, y = B (1, x) + noise.
# With lagged responses as covariates and a Markov chain, it is a switching vector autoregression
# (Krolzig 1997).
#
# The parameter vector has the weights, the coefficients (k, d, terms) and the covariances
# (k, d, d). A row consists of the covariates and then the responses, and is swept by the normal
# kernel as in regression_normal.pxi. All responses have the same terms, so the M-step is least
# squares for each response. With A the weighted cross-products of the terms, the information on B
# is the Kronecker product of S^-1 and A.
from mixem._kernels.engine.operations cimport allocate, release
from mixem._kernels.families.floors cimport raise_matrix, raise_workspace
from mixem._kernels.support.decompositions cimport invert_spanned
from mixem._kernels.support.matrices cimport cholesky_row, gram, sandwich, whitener


cdef struct Several:
    Operations operations
    Plan plan
    Regression lines  # treats each response as a component, to reuse the steps on coefficients

# One component's part of the cache. The center follows the parts of all components.
cdef struct Fitted:
    double* covariance  # (d, d): the updated covariance
    # (d, d): how much the coefficients' step reduces the residuals' cross-products.
    double* explained
    double* products  # (d, terms): the cross-products of the residuals with the terms
    double* inverse  # (terms, terms): the pseudo-inverse of A
    double* unspanned  # the number of directions in which A is singular


cdef inline Py_ssize_t fitted_size(Py_ssize_t d, Py_ssize_t terms) noexcept nogil:
    return d * (2 * d + terms) + terms * terms + 1


cdef inline Fitted fitted_in(const Operations* table, double* cache, Py_ssize_t c) noexcept nogil:
    """Return pointers to the arrays in component c's part of the cache."""
    cdef Py_ssize_t d = table.d, terms = (<const Several*>table).lines.terms
    cache += c * fitted_size(d, terms)
    cdef double* inverse = cache + d * (2 * d + terms)
    return Fitted(cache, cache + d * d, cache + 2 * d * d, inverse, inverse + terms * terms)


cdef inline double* center_in(const Operations* table, double* cache) noexcept nogil:
    """Return a pointer to the covariates' center, at the end of the cache."""
    return fitted_in(table, cache, table.k).covariance


cdef inline double* lines_in(const Operations* table, double* theta, Py_ssize_t c) noexcept nogil:
    """Return a pointer to component c's regression coefficients (d, terms) in a parameter vector.
    """
    return theta + table.k + c * table.d * (<const Several*>table).lines.terms


cdef inline double* matrix_in(const Operations* table, double* theta, Py_ssize_t c) noexcept nogil:
    """Return a pointer to component c's residual covariance (d, d) in a parameter vector."""
    return lines_in(table, theta, table.k) + c * table.d * table.d


cdef void several_prepare(const Operations* table, Context* context, Point* point) noexcept nogil:
    """PREPARE: express each regression as a center and a factor for the multivariate normal kernel.

    The factor's last d rows are F (-slopes, I), where F is the inverse Cholesky factor of S.
    """
    cdef const Regression* lines = &(<const Several*>table).lines
    cdef Py_ssize_t k = table.k, d = table.d, p = lines.p, width = p + d, a, b, c
    cdef double* root = context.scratch
    cdef const double* slopes
    cdef double* center
    cdef double* row
    cdef double level, total
    memset(point.coefficients, 0, table.coefficient_size * sizeof(double))
    for c in range(k):
        center = point.coefficients + k + c * width
        if lines.center != NULL:
            memcpy(center, lines.center + point.set * p, p * sizeof(double))
        total = level = whitener(d, matrix_in(table, point.theta, c), NULL, root)
        for a in range(d if isfinite(level) else 0):
            slopes = lines_in(table, point.theta, c) + a * lines.terms + lines.intercept
            center[p + a] = (slopes - 1)[0] + dot(slopes, center, p) if lines.intercept else 0
            total += center[p + a] + dot(slopes, slopes, p)
            for b in range(a, d):
                row = point.coefficients + k * (1 + width) + (c * width + p + b) * width
                row[p + a] = root[b * d + a]
                add_scaled(row, -root[b * d + a], slopes, p)
        level += log(point.theta[c]) - d * log(2 * M_PI) / 2
        point.coefficients[c] = level if isfinite(total) else NAN


cdef void several_sweep(const Operations* table, Context* context, Point* point) noexcept nogil:
    cdef Plan plan = (<const Several*>table).plan
    cdef const double* centers = point.coefficients + table.k
    cdef Components model = plain_components(
        point.coefficients, centers, centers + table.k * plan.d, centers
    )
    sweep_with(context, <const Sweep*>point.request, plan, &model, point.statistics)


cdef inline double residual_product(
    const Regression* lines, const double* moments, const double* coef, Py_ssize_t a, Py_ssize_t i
) noexcept nogil:
    """Return the weighted sum of residual a times column i of (1, covariates, responses)."""
    cdef Py_ssize_t width = lines.p + lines.operations.k, j
    cdef double total = moment(moments, width, i, 1 + lines.p + a)
    for j in range(lines.p):
        total -= moment(moments, width, i, 1 + j) * coef[a * lines.terms + lines.intercept + j]
    return total


cdef int keep_definite(
    const Regression* lines, const double* moments, const double* summary, double* covariance,
    double* lower,
) noexcept nogil:
    """Keep a residual covariance positive definite, and return how many variances had to be raised.

    Each response's variance, given the earlier responses, is raised to its numerical limit.
    """
    cdef Py_ssize_t d = lines.operations.k, width = lines.p + d, a
    cdef double known, lowest
    cdef int raised = 0
    for a in range(d):
        known = cholesky_row(d, a, covariance, lower)
        lowest = moment(moments, width, 1 + lines.p + a, 1 + lines.p + a) / moments[0]
        lowest = max(RELATIVE_FLOOR * max(lowest, known), summary[2 * d + a])
        if not covariance[a * (d + 1)] - known > lowest:
            covariance[a * (d + 1)], raised = known + lowest, raised + 1
        lower[a * (d + 1)] = 1 / (covariance[a * (d + 1)] - known)
    return raised


cdef void several_maximize(const Operations* table, Context* context, Point* point) noexcept nogil:
    """MAXIMIZE: fit each response by weighted least squares, and then the residual covariance."""
    cdef const Regression* lines = &(<const Several*>table).lines
    cdef Py_ssize_t d = table.d, p = lines.p, terms = lines.terms, width = p + d, a, b, c, j
    cdef double* center = center_in(table, point.cache)
    cdef double* step = allocate(context, d * (terms + d))
    cdef const double* moments
    cdef const double* coef
    cdef double total
    cdef Fitted fitted
    memset(point.cache, 0, table.cache_size * sizeof(double))
    memcpy(center, lines.center + point.set * p, p * sizeof(double))
    memcpy(point.update + table.k, point.theta + table.k, (table.size - table.k) * sizeof(double))
    for c in range(0 if step == NULL else table.k):
        moments = point.statistics + 1 + c * (1 + width * (width + 1))
        fitted, coef = fitted_in(table, point.cache, c), lines_in(table, point.theta, c)
        point.counts[c], point.collapsed[c] = moments[0], 0
        memcpy(fitted.covariance, matrix_in(table, point.theta, c), d * d * sizeof(double))
        if not moments[0] > no_count():
            continue
        if lines.free_coef[c]:
            products_of_terms(lines, moments, width, 1, fitted.inverse)
            fitted.unspanned[0] = invert_spanned(context, terms, fitted.inverse)
        for a in range(d):
            for j in range(terms):
                fitted.products[a * terms + j] = residual_product(
                    lines, moments, coef, a, j + 1 - lines.intercept
                )
            for j in range(terms):
                step[a * terms + j] = dot(
                    fitted.inverse + j * terms, fitted.products + a * terms, terms
                )
        for a in range(d):
            for b in range(a + 1):
                total = dot(step + a * terms, fitted.products + b * terms, terms)
                fitted.explained[a * d + b] = fitted.explained[b * d + a] = total
                total = residual_product(lines, moments, coef, a, 1 + p + b) - total
                j = lines.intercept
                total -= dot(fitted.products + a * terms + j, coef + b * terms + j, p)
                fitted.covariance[a * d + b] = fitted.covariance[b * d + a] = total / moments[0]
        point.collapsed[c] = lines.free_parameter[c] * keep_definite(
            lines, moments, lines.summary + point.set * 3 * d, fitted.covariance, step + d * terms
        )
        memcpy(matrix_in(table, point.update, c), fitted.covariance, d * d * sizeof(double))
        to_origin(lines, center, step)
        add_scaled(lines_in(table, point.update, c), 1, step, d * terms)
    release(context, step)


cdef void several_score(const Operations* table, Context* context, Point* point) noexcept nogil:
    """SCORE: write the gradient in each component's coefficients and residual covariance.

    The covariance's gradient is computed from its update, so it vanishes where a floor is active.
    """
    cdef const Regression* lines = &(<const Several*>table).lines
    cdef Py_ssize_t d = table.d, terms = lines.terms, a, b, c
    cdef double* precision = context.scratch + d * d
    cdef double* coef
    cdef double* out
    cdef Fitted fitted
    for c in range(table.k):
        fitted, coef = fitted_in(table, point.cache, c), lines_in(table, point.vector, c)
        whitener(d, matrix_in(table, point.theta, c), NULL, context.scratch)
        gram(d, context.scratch, precision)
        memset(coef, 0, d * terms * sizeof(double))
        out = matrix_in(table, point.vector, c)
        for a in range(d):
            for b in range(d):
                add_scaled(
                    coef + a * terms, precision[a * d + b], fitted.products + b * terms, terms
                )
                out[a * d + b] = fitted.explained[a * d + b] + point.counts[c] * (
                    fitted.covariance[a * d + b] - matrix_in(table, point.theta, c)[a * d + b]
                )
        move_gradient(lines, center_in(table, point.cache), 1, coef)
        sandwich(d, 0.5, precision, out, context.scratch)


cdef void several_step(const Operations* table, Context* context, Point* point) noexcept nogil:
    """PRECONDITION: multiply a gradient by the inverse complete-data information.

    Its part G for the centered coefficients becomes S G A^-1, and its part H for the covariance
    becomes 2 S H S / count.
    """
    cdef const Regression* lines = &(<const Several*>table).lines
    cdef Py_ssize_t d = table.d, terms = lines.terms, a, b, c, j
    cdef double* solved = context.scratch
    cdef const double* covariance
    cdef const double* inverse
    cdef double* coef
    for c in range(table.k):
        coef, covariance = lines_in(table, point.vector, c), matrix_in(table, point.theta, c)
        inverse = fitted_in(table, point.cache, c).inverse
        move_gradient(lines, center_in(table, point.cache), -1, coef)
        for j in range(d * terms):
            solved[j] = dot(inverse + j % terms * terms, coef + j - j % terms, terms)
        memset(coef, 0, d * terms * sizeof(double))
        for a in range(d):
            for b in range(d):
                add_scaled(coef + a * terms, covariance[a * d + b], solved + b * terms, terms)
        to_origin(lines, center_in(table, point.cache), coef)
        sandwich(
            d, 2 / point.counts[c] if point.counts[c] > no_count() else 0, covariance,
            matrix_in(table, point.vector, c), solved,
        )


cdef void several_scales(const Operations* table, Context* _context, Point* point) noexcept nogil:
    """SCALES: a coefficient's standard error from one row, and sd_i sd_j for a covariance."""
    cdef const Regression* lines = &(<const Several*>table).lines
    cdef Py_ssize_t d = table.d, terms = lines.terms, a, c, j
    cdef const double* covariance
    cdef const double* inverse
    cdef double* out
    for c in range(table.k):
        covariance = matrix_in(table, point.theta, c)
        inverse = fitted_in(table, point.cache, c).inverse
        for a in range(d):
            out = lines_in(table, point.vector, c) + a * terms
            for j in range(terms):
                out[j] = max(inverse[j * (terms + 1)], 0) * point.counts[c]
                out[j] = sqrt(out[j] * covariance[a * (d + 1)])
            cap_slopes(lines, center_in(table, point.cache), out)
            out = matrix_in(table, point.vector, c) + a * d
            for j in range(d):
                out[j] = sqrt(covariance[a * (d + 1)]) * sqrt(covariance[j * (d + 1)])


cdef void symmetrize(const Operations* table, Context* _context, Point* point) noexcept nogil:
    """CONSTRAIN: make each covariance matrix in `point.vector` symmetric."""
    cdef Py_ssize_t d = table.d, a, b, c
    cdef double* covariance
    for c in range(table.k):
        covariance = matrix_in(table, point.vector, c)
        for a in range(d):
            for b in range(a):
                covariance[a * d + b] = covariance[b * d + a] = (
                    covariance[a * d + b] + covariance[b * d + a]
                ) / 2


cdef void several_guess(const Operations* table, Context* _context, Point* point) noexcept nogil:
    """GUESS: use zero slopes, with the responses' means and variances in the whole data set."""
    cdef const Regression* lines = &(<const Several*>table).lines
    cdef Py_ssize_t d = table.d, a, c
    cdef const double* summary = lines.summary + point.set * 3 * d
    memset(point.theta + table.k, 0, (table.size - table.k) * sizeof(double))
    for c in range(table.k):
        for a in range(d):
            lines_in(table, point.theta, c)[a * lines.terms] = summary[a] * lines.intercept
            matrix_in(table, point.theta, c)[a * (d + 1)] = max(summary[d + a], summary[2 * d + a])


cdef void several_variances(const Operations* table, Context* context, Point* point) noexcept nogil:
    """VARIANCES: write each response's residual variance given the other responses."""
    cdef Py_ssize_t d = table.d, a, c
    cdef double* precision = context.scratch + d * d
    for c in range(table.k):
        whitener(d, matrix_in(table, point.theta, c), NULL, context.scratch)
        gram(d, context.scratch, precision)
        for a in range(d):
            point.variances[c * d + a] = 1 / precision[a * (d + 1)]


cdef void raise_several(const Operations* table, Context* context, Point* point) noexcept nogil:
    """RAISE_TO: raise each residual covariance in `point.vector` to its variance floor."""
    cdef Py_ssize_t c
    for c in range(table.k):
        point.at_floor[c] = raise_matrix(
            table.d, matrix_in(table, point.vector, c), point.least + c * table.d, context.scratch
        )


cdef void floor_several(const Operations* table, Context* context, Point* point) noexcept nogil:
    """FLOOR_UPDATE: raise the updated covariances to their floors, and cache them for the score."""
    cdef Point at = point[0]
    cdef Py_ssize_t c
    at.vector = point.update
    raise_several(table, context, &at)
    for c in range(table.k):
        memcpy(
            fitted_in(table, point.cache, c).covariance, matrix_in(table, point.update, c),
            table.d * table.d * sizeof(double),
        )


cdef void several_unspanned(
    const Operations* table, Context* _context, Point* point
) noexcept nogil:
    """UNDETERMINED: mark the components whose rows do not span the regression's terms."""
    cdef Py_ssize_t c
    for c in range(table.k):
        point.at_floor[c] = fitted_in(table, point.cache, c).unspanned[0] > 0


cdef class SeveralResponses(CompiledFamily):
    """The table of operations for k regression components, each with d correlated normal responses.
    """
    cdef Several family

    def __cinit__(self, Py_ssize_t k, Py_ssize_t d, bint intercept, Py_ssize_t terms):
        cdef Operations* table = &self.family.operations
        cdef Regression* lines = &self.family.lines
        cdef Py_ssize_t p = terms - intercept
        require(k > 0 and d > 0 and p > 0, "k, responses or covariates")
        lines.operations.k, lines.intercept, lines.p, lines.terms = d, intercept, p, terms
        self.operations = table
        self.family.plan = plain_plan(k, p + d, FULL, PRODUCTS, False, False)
        table.k, table.d, table.size = k, d, k * (1 + d * (terms + d))
        table.statistics_size = result_size(&self.family.plan)
        table.coefficient_size = k * (1 + (p + d) * (1 + p + d))
        table.cache_size = k * fitted_size(d, terms) + p
        table.scratch_size = max(d * (2 * d + terms), raise_workspace(d))
        table.model_work = k * (1000.0 + (100.0 + 10.0 * (p + d)) * (p + d) * (p + d))
        table.functions[<int>contract.PREPARE] = several_prepare
        table.functions[<int>contract.SWEEP] = several_sweep
        table.functions[<int>contract.SCORE] = several_score
        table.functions[<int>contract.PRECONDITION] = several_step
        table.functions[<int>contract.SCALES] = several_scales
        table.functions[<int>contract.CONSTRAIN] = symmetrize
        table.functions[<int>contract.VARIANCES] = several_variances
        table.functions[<int>contract.RAISE_TO] = raise_several
        table.functions[<int>contract.FLOOR_UPDATE] = floor_several
        table.functions[<int>contract.UNDETERMINED] = several_unspanned
        self.row_work = row_work(&self.family.plan)

    cdef int check_columns(self, Py_ssize_t columns, bint is_packed) except -1:
        return require(columns == self.family.plan.d and not is_packed, "rows")

    def bind(self, center, summary, free_coef, free_covariance):
        """Give the M-step each data set's center and summary, and the masks of free parameters.

        A row of `summary` holds the responses' means, variances and numerical limits.
        """
        cdef Operations* table = self.operations
        cdef Regression* lines = &self.family.lines
        self.kept_arrays += [free_coef := free_coef.copy(), free := free_covariance.copy()]
        lines.center = self.by_set(center, lines.p)
        lines.summary = self.by_set(summary, 3 * table.d)
        lines.free_coef = flags(free_coef, table.k, 1)
        lines.free_parameter = flags(free, table.k, 1)
        table.functions[<int>contract.MAXIMIZE] = several_maximize
        table.functions[<int>contract.GUESS] = several_guess

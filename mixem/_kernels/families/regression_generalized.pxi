# Generalised linear models (McCullagh and Nelder 1989). The M-step is one safeguarded step of
# Fisher scoring. A negative binomial response is fitted in its dispersion 1 / size.
#
# A row consists of the covariates, the response, and the trials or exposure. vector/regression.pxi
# has the densities. The statistics are the k counts, and then for each component the sums that give
# the gradient, the products that give the information, and the terms for the response's parameter.
from mixem._kernels.engine.stopping cimport flat_factor
from mixem._kernels.families.encoded cimport dispersion_range
from mixem._kernels.families.family cimport Range, inward, kept
from mixem._kernels.families.univariate cimport next_dispersion
from mixem._kernels.support.polygamma cimport (
    gamma_shape_at, log_gamma_at, log_minus_digamma, trigamma_at,
)
from mixem._kernels.vector.structs cimport extra_size


cdef inline Range range_of(Formula response) noexcept nogil:
    """Return the range of the response's parameter: a power of sigma, a shape or a dispersion.

    A gamma response whose shape has reached the ceiling has collapsed.
    """
    if is_location_scale(response):
        return Range(0, INFINITY, 1e-200, 1e200)
    return Range(0, INFINITY, 1e-100, 1e8) if response == GAMMA else dispersion_range()


cdef inline const double* sums_of(
    const Regression* family, const double* results, Py_ssize_t c
) noexcept nogil:
    """Return a pointer to component c's statistics, which begin with the sums for the gradient."""
    return results + 1 + family.operations.k + c * extra_size(&family.plan)


cdef void generalized_prepare(
    const Operations* table, Context* _context, Point* point
) noexcept nogil:
    """PREPARE: write the offsets, the centers, and each component's `factor` for the vector code.

    A factor holds the linear predictor at the center, the slopes, and the response's parameter,
    which for a location-scale response is given as 1 / sigma.
    """
    cdef const Regression* family = <const Regression*>table
    cdef Py_ssize_t k = table.k, p = family.p, c, j
    cdef double* center
    cdef double* factor
    cdef double value
    memset(point.coefficients, 0, table.coefficient_size * sizeof(double))
    for c in range(k):
        center = point.coefficients + k + c * p
        factor = point.coefficients + k * (1 + p) + c * (p + 2)
        if family.center != NULL:
            memcpy(center, family.center + point.set * p, p * sizeof(double))
        memcpy(
            factor + (not family.intercept), point.theta + k + c * family.terms,
            family.terms * sizeof(double),
        )
        factor[0] += dot(factor + 1, center, p)
        point.coefficients[c] = log(point.theta[c])
        if family.has_parameter:
            value = point.theta[table.size - k + c]
            factor[p + 1] = value if value > 0 else NAN
            if family.response == GAMMA:
                point.coefficients[c] += value * log(value) - value - log_gamma_at(value)
        if is_location_scale(family.response) and factor[p + 1] >= 0:
            factor[p + 1] = inverse_scale(family, point.theta, c)
        for j in range(p + 2):
            if not isfinite(factor[j]):
                point.coefficients[c] = NAN


cdef void generalized_sweep(const Operations* table, Context* context, Point* point) noexcept nogil:
    """SWEEP: run the E-step, and set the log-likelihood to -inf if any statistic is not finite."""
    cdef const Regression* family = <const Regression*>table
    cdef const Sweep* request = <const Sweep*>point.request
    cdef const double* centers = point.coefficients + table.k
    cdef Components model = plain_components(
        point.coefficients, centers, centers + table.k * family.p, NULL
    )
    cdef Py_ssize_t i
    sweep_with(context, request, family.plan, &model, point.statistics)
    for i in range(table.statistics_size * request.wants_statistics):
        if not isfinite(point.statistics[i]):
            point.statistics[0] = -INFINITY


cdef inline double precision_of(
    const Regression* family, const double* theta, Py_ssize_t c
) noexcept nogil:
    """Return the factor that the sweep omits from the predictor's score and information.

    It is component c's shape for a gamma response, and otherwise 1.
    """
    cdef const Operations* table = &family.operations
    return theta[table.size - table.k + c] if family.response == GAMMA else 1


cdef inline void generalized_information(
    const Regression* family, const double* theta, const double* results, Py_ssize_t c,
    double* information,
) noexcept nogil:
    """Write the information (terms, terms) on component c's centered coefficients, from a sweep."""
    cdef const double* products = sums_of(family, results, c) + family.p + 1
    products_of_terms(family, products, family.p, precision_of(family, theta, c), information)


cdef inline double unit_of(
    const Regression* family, const double* theta, Py_ssize_t c
) noexcept nogil:
    """Return the change in component c's predictor that multiplies the information by about e.

    This is the unit in which `safeguard` measures a step.
    """
    cdef double sigma = 1 / inverse_scale(family, theta, c)
    if family.response == NORMAL_LOCATION:
        return 10 * sigma
    return -sigma if family.response == EXTREME_LOCATION else 1


cdef void safeguard(const Regression* family, Point* point, const Work* work) noexcept nogil:
    """Damp the scoring step, so that a change of r in the predictors becomes log(1 + r).

    Far from the optimum, an exponential grows much faster than its quadratic approximation. r is
    measured in the units of `unit_of`.

    Under the log link, the damped step is exact for the intercept. The rest of the step is inflated
    by the intercept's growth, and is divided by it. The same holds for a Weibull response, in the
    log of the cumulative hazard. A normal response needs no damping unless most rows are censored,
    so its unit is 10 sigma.
    """
    cdef Py_ssize_t k = family.operations.k, terms = family.terms, c, j
    cdef const double* products = family.products + point.set * terms * terms
    cdef const double* sums
    cdef double* step
    cdef double* length = work.information
    cdef double* growth = work.gradient
    cdef double squares, inflation, reach, unit, shortest = INFINITY
    cdef bint is_log = family.response not in (BINOMIAL, BETA_BINOMIAL, NORMAL_LOCATION)
    for c in range(k):
        step, sums, squares = work.step + c * terms, sums_of(family, point.statistics, c), 0
        growth[c], unit = 0, unit_of(family, point.theta, c)
        if is_log and family.intercept and family.free_coef[c]:
            growth[c] = sums[0] / sums[family.p + 1] if sums[family.p + 1] > no_count() else 0
        step[0] -= growth[c]
        growth[c] /= unit
        for j in range(terms):
            squares += step[j] * dot(products + j * terms, step, terms)
        inflation = 1 + max(growth[c], 0)
        reach = sqrt(1e-200 if squares < 1e-200 else squares) / (inflation * fabs(unit))
        length[c] = log1p(reach) / reach / inflation
        shortest = min(shortest, length[c]) if isfinite(length[c]) else 0
    for c in range(k):
        step = work.step + c * terms
        for j in range(terms):
            step[j] *= shortest if family.n_shared else length[c]
        step[0] += unit_of(family, point.theta, c) * log1p(max(growth[c], -0.9))
        for j in range(terms):
            step[j] = step[j] if isfinite(step[j]) else 0


cdef void update_parameter(
    const Regression* family, Point* point, const Cache* cache, Py_ssize_t c
) noexcept nogil:
    """Update component c's response parameter, and cache its score and information.

    A gamma's shape a solves log a - digamma(a) = the mean half deviance. A dispersion or a sigma
    takes one scoring step.
    """
    cdef Py_ssize_t place = family.operations.size - family.operations.k + c, p = family.p
    cdef const double* products = sums_of(family, point.statistics, c) + p + 1
    cdef const double* terms = products + 1 + p + p * p
    cdef double value = point.theta[place], count = point.counts[c]
    cdef Range allowed = range_of(family.response)
    cdef double improved, gradient, information
    point.update[place] = value
    if not (count > no_count() and family.free_parameter[c]):
        return
    if is_location_scale(family.response):
        update_sigma(family, point, cache, terms, c)
        return
    if family.response == GAMMA:
        improved = gamma_shape_at(terms[0] / count, allowed.ceiling)
        gradient = count * log_minus_digamma(value) - terms[0]
        information = count * (trigamma_at(value) - 1 / value)
        point.collapsed[c] = improved == allowed.ceiling
    else:
        gradient, information = terms[0], terms[1]
        improved = next_dispersion(value, products[0] / count, gradient, information)
    if isfinite(improved):
        point.update[place], cache.information[c] = improved, information
        cache.score[place] = 0 if point.collapsed[c] else inward(allowed, value, gradient)


cdef void generalized_maximize(
    const Operations* table, Context* context, Point* point
) noexcept nogil:
    """MAXIMIZE: take one damped Fisher scoring step, and update the response's parameter."""
    cdef const Regression* family = <const Regression*>table
    cdef Work work = work_of(family, context.scratch)
    cdef Py_ssize_t k = table.k, terms = family.terms, size = terms * terms, c, j
    cdef const double* products = family.products + point.set * size
    cdef const double* sums
    cdef double* information
    for c in range(k):
        point.counts[c], point.collapsed[c] = point.statistics[1 + c], 0
        sums = sums_of(family, point.statistics, c) + (not family.intercept)
        information = work.information + c * size
        generalized_information(family, point.theta, point.statistics, c, information)
        if family.ridge:
            add_scaled(
                information, family.ridge * inverse_scale(family, point.theta, c) ** 2, products,
                size,
            )
        for j in range(terms):
            work.gradient[c * terms + j] = sums[j] * precision_of(family, point.theta, c)
    cdef Cache cache = find_step(family, context, point, &work)
    safeguard(family, point, &work)
    take_step(family, point, cache.center, work.step)
    for c in range(k):
        if family.has_parameter:
            update_parameter(family, point, &cache, c)
        covariance_of(family, cache.inverse, c, work.covariance, work.rest)
        cache.uncertainty[c] = INFINITY if cache.uncertainty[c] > 0 else (
            dot(work.covariance, products, size) * inverse_scale(family, point.theta, c) ** 2
            * family.summary[point.set * SUMMARY_SIZE + ROW_WEIGHT]
        )


cdef void vague_factor(const Operations* table, Context* _context, Point* point) noexcept nogil:
    """TOL_FACTOR: tighten the tolerance if a component's linear predictor has a variance above 1.

    Such a component may be heading for separation, which becomes evident only late.
    """
    cdef const double* uncertainty = cache_of(<const Regression*>table, point.cache).uncertainty
    cdef Py_ssize_t c
    for c in range(table.k):
        if uncertainty[c] > 1:
            point.value = min(point.value, flat_factor())


cdef void relative_variances(
    const Operations* table, Context* _context, Point* point
) noexcept nogil:
    """VARIANCES: write 1 / shape, a gamma response's variance divided by its squared mean."""
    cdef Py_ssize_t c
    for c in range(table.k):
        point.variances[c] = 1 / point.theta[table.size - table.k + c]


cdef void set_up_generalized(Regression* family, Py_ssize_t k) noexcept nogil:
    """Set the sweep's plan and the operations that are specific to a generalised linear model."""
    cdef Operations* table = &family.operations
    cdef Py_ssize_t width = family.p + 2 + is_location_scale(family.response)
    family.plan = plain_plan(k, width, REGRESSION, TERMS, False, False)
    family.plan.formula, family.plan.variables = family.response, family.p
    table.functions[<int>contract.PREPARE] = generalized_prepare
    table.functions[<int>contract.SWEEP] = generalized_sweep
    table.functions[<int>contract.MAXIMIZE] = generalized_maximize
    table.functions[<int>contract.TOL_FACTOR] = vague_factor
    if family.response == GAMMA:
        table.functions[<int>contract.VARIANCES] = relative_variances
    elif family.power:
        table.functions[<int>contract.VARIANCES] = squared_sigmas

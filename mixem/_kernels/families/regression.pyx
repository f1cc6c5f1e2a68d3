"""The tables of operations for mixtures of linear and generalised linear regressions.

The parameter vector has the weights, the regression coefficients (k, terms) with any intercept
first, and the k values of the response's parameter (such as a variance, shape or dispersion) if it
has one. The "terms" are the covariates and any intercept.

Sums are taken about a center: the covariates' mean, or the origin if there is no intercept. So the
steps treat the linear predictor at the center as the intercept. The struct Cache describes what the
M-step saves.
"""
import numpy as np

from libc.math cimport INFINITY, M_PI, NAN, fabs, isfinite, log, log1p, sqrt
from libc.string cimport memcpy, memset

from mixem._kernels.engine.arena cimport take_doubles
from mixem._kernels.engine.operations cimport Caller, Context, Operations, Point
from mixem._kernels.families cimport family as contract, normal
from mixem._kernels.families.cached cimport cached_score
from mixem._kernels.families.encoded cimport fewest_events
from mixem._kernels.families.family cimport (
    Binding, CompiledFamily, Sweep, invert_last, moments_about, no_count, sweep_with,
)
from mixem._kernels.support.arrays cimport flags, indices, matrix, require
from mixem._kernels.support.decompositions cimport separated
from mixem._kernels.support.runtime cimport add_scaled, dot
from mixem._kernels.vector.structs cimport (
    BETA_BINOMIAL, BINOMIAL, EXTREME_LOCATION, FULL, GAMMA, NEGATIVE_BINOMIAL, NORMAL,
    NORMAL_LOCATION, POISSON, PRODUCTS, REGRESSION, TERMS, Components, Formula, Plan, factor_size,
    plain_components, plain_plan,
)
from mixem._kernels.vector.sweep cimport result_size, row_work


cdef struct Regression:
    Operations operations
    Plan plan
    Formula response
    bint intercept
    bint has_parameter  # whether the response has a parameter besides its linear predictor
    double power  # for a location-scale response: its parameter is (1 / sigma)^power
    Py_ssize_t p  # the number of covariates
    Py_ssize_t terms  # p, plus 1 for an intercept
    Py_ssize_t n_shared
    const unsigned char* is_shared  # (terms,): whether all components share the coefficient
    const unsigned char* free_coef  # (k,): whether the coefficients are estimated
    const unsigned char* free_parameter  # (k,): whether the response's parameter is estimated
    double ridge  # the number of average rows that are added to the information
    # Per data set, and NULL until the family is bound:
    const double* center  # (p,)
    const double* products  # (terms, terms): the mean over the rows of the terms' outer product
    const double* summary  # the response's mean, variance and numerical limit, and a row's weight

cdef enum:  # the indices within `summary`
    MEAN, VARIANCE, LIMIT, ROW_WEIGHT, SUMMARY_SIZE

# The arrays in the cache, in order.
cdef struct Cache:
    double* score  # laid out like the parameter vector
    double* information  # (k,): the information on the response's parameter
    # (k,): the variance of the linear predictor at an average row. It is infinite if the
    # component's rows do not span the terms.
    double* uncertainty
    double* center  # (p,)
    double* inverse  # the inverse information on the coefficients: see regression_coefficients.pxi

# The arrays in the scratch memory.
cdef struct Work:
    double* information  # (k, terms, terms)
    double* gradient  # (k, terms)
    double* step  # (k, terms)
    double* covariance  # (terms, terms)
    double* rest

cdef dict RESPONSES = {
    "normal": NORMAL, "poisson": POISSON, "binomial": BINOMIAL, "gamma": GAMMA,
    "negative binomial": NEGATIVE_BINOMIAL, "weibull": EXTREME_LOCATION,
    "exponential": EXTREME_LOCATION, "log-normal": NORMAL_LOCATION,
    "censored normal": NORMAL_LOCATION, "beta-binomial": BETA_BINOMIAL,
}
cdef dict POWERS = {"weibull": 1, "log-normal": -1, "censored normal": -2}


cdef inline Cache cache_of(const Regression* family, double* cache) noexcept nogil:
    cdef Py_ssize_t k = family.operations.k
    cdef double* rest = cache + family.operations.size
    return Cache(cache, rest, rest + k, rest + 2 * k, rest + 2 * k + family.p)


cdef inline Work work_of(const Regression* family, double* scratch) noexcept nogil:
    cdef Py_ssize_t terms = family.terms, n = family.operations.k * terms
    cdef double* rest = scratch + n * terms
    return Work(scratch, rest, rest + n, rest + 2 * n, rest + 2 * n + terms * terms)


cdef inline double moment(
    const double* moments, Py_ssize_t columns, Py_ssize_t i, Py_ssize_t j
) noexcept nogil:
    """Return the weighted sum of z_i z_j for z = (1, centered row), from one component's moments.

    `moments` holds a sweep's count, sums and products for rows with `columns` numbers.
    """
    if i < j:
        i, j = j, i
    return moments[i] if j == 0 else moments[i * columns + j]


cdef inline void products_of_terms(
    const Regression* family, const double* moments, Py_ssize_t columns, double factor,
    double* products,
) noexcept nogil:
    """Write factor * X' W X, the (terms, terms) weighted cross-products, from a sweep's moments."""
    cdef Py_ssize_t terms = family.terms, skip = not family.intercept, i, j
    for i in range(terms):
        for j in range(terms):
            products[i * terms + j] = factor * moment(moments, columns, i + skip, j + skip)


include "regression_rows.pxi"
include "regression_coefficients.pxi"
include "regression_normal.pxi"
include "regression_censored.pxi"
include "regression_generalized.pxi"


cdef void guess(const Operations* table, Context* _context, Point* point) noexcept nogil:
    """GUESS: use zero slopes, with the intercept and response parameter from the data summary."""
    cdef const Regression* family = <const Regression*>table
    cdef const double* summary = family.summary + point.set * SUMMARY_SIZE
    cdef Py_ssize_t k = table.k, c
    memset(point.theta + k, 0, k * family.terms * sizeof(double))
    for c in range(k * family.intercept):
        point.theta[k + c * family.terms] = summary[MEAN]
    for c in range(table.size - k * family.has_parameter, table.size):
        point.theta[c] = max(summary[VARIANCE], summary[LIMIT])
        if family.response != NORMAL:
            point.theta[c] = pow(point.theta[c], -family.power / 2)


cdef void precondition(const Operations* table, Context* context, Point* point) noexcept nogil:
    """PRECONDITION: multiply `point.vector` by the inverse information that the M-step has cached.
    """
    cdef const Regression* family = <const Regression*>table
    cdef Cache cache = cache_of(family, point.cache)
    cdef Work work = work_of(family, context.scratch)
    cdef Py_ssize_t k = table.k, c
    memcpy(work.gradient, point.vector + k, k * family.terms * sizeof(double))
    move_gradient(family, cache.center, -1, work.gradient)
    newton_step(family, cache.inverse, work.gradient, point.vector + k, work.rest)
    to_origin(family, cache.center, point.vector + k)
    for c in range(k * family.has_parameter):
        point.vector[table.size - k + c] /= (
            cache.information[c] if cache.information[c] > 0 else INFINITY
        )


cdef inline void cap_slopes(
    const Regression* family, const double* center, double* scales
) noexcept nogil:
    """Cap the scale of each slope at 10 * (the intercept's scale) / abs(center).

    The reason is that a change in a slope also moves the linear predictor at the center.
    """
    cdef Py_ssize_t j
    for j in range(family.p * family.intercept):
        scales[1 + j] = min(scales[1 + j], 10 * scales[0] / max(fabs(center[j]), 1e-200))


cdef void scales(const Operations* table, Context* context, Point* point) noexcept nogil:
    """SCALES: write each parameter's standard error from one row.

    A normal response's variance gets its value instead.
    """
    cdef const Regression* family = <const Regression*>table
    cdef Cache cache = cache_of(family, point.cache)
    cdef Work work = work_of(family, context.scratch)
    cdef Py_ssize_t k = table.k, terms = family.terms, c, j, place
    cdef double* out
    for c in range(k):
        out, place = point.vector + k + c * terms, table.size - k + c
        covariance_of(family, cache.inverse, c, work.covariance, work.rest)
        for j in range(terms):
            out[j] = sqrt(max(work.covariance[j * (terms + 1)], 0) * point.counts[c])
        cap_slopes(family, cache.center, out)
        if family.response == NORMAL:
            point.vector[place] = point.theta[place]
        elif family.has_parameter:
            point.vector[place] = (
                sqrt(point.counts[c] / cache.information[c]) if cache.information[c] > 0 else 0
            )


cdef void constrain(const Operations* table, Context* _context, Point* point) noexcept nogil:
    """CONSTRAIN: equalise shared coefficients, and keep a GLM response's parameter in range."""
    cdef const Regression* family = <const Regression*>table
    cdef Py_ssize_t i
    join_shared(family, point.vector + table.k)
    if family.has_parameter and family.response != NORMAL:
        for i in range(table.size - table.k, table.size):
            point.vector[i] = kept(range_of(family.response), point.vector[i], point.update[i])


cdef void between_size_and_dispersion(
    const Operations* table, Context* _context, Point* point
) noexcept nogil:
    invert_last(point.theta, table.size, table.k)


cdef void size_boundary(const Operations* table, Context* _context, Point* point) noexcept nogil:
    """ON_BOUNDARY: mark each `size` at which the response shows no overdispersion. A negative
    binomial is then practically Poisson, and a beta-binomial is binomial."""
    cdef const double* information = cache_of(<const Regression*>table, point.cache).information
    cdef Py_ssize_t first = table.size - table.k, c
    cdef double events
    for c in range(table.k):
        events = information[c] * point.theta[first + c] * point.theta[first + c]
        point.vector[first + c] = information[c] > 0 and events < fewest_events() * point.value


cdef void undetermined(const Operations* table, Context* _context, Point* point) noexcept nogil:
    """UNDETERMINED: mark the components whose linear predictor has a huge or infinite variance.

    That indicates separation, or rows that do not span the terms.
    """
    cdef const double* uncertainty = cache_of(<const Regression*>table, point.cache).uncertainty
    cdef Py_ssize_t c
    for c in range(table.k):
        point.at_floor[c] = uncertainty[c] > separated()


cdef void bind_regression(const Operations* table, Context* context, Point* point) noexcept nogil:
    """BIND: compute one data set's center, mean cross-products of the terms, and response summary.

    Each of the binding's points consists of the covariates and then a rough linear predictor.
    """
    cdef Regression* family = <Regression*>table
    cdef Binding* binding = <Binding*>point.request
    cdef Py_ssize_t p = family.p, j
    cdef normal.Shape shape = normal.shape_of(1, 1, normal.EACH_DIAGONAL)
    cdef double[4] limits
    cdef double* center = take_doubles(binding.arena, p + 1 + SUMMARY_SIZE + family.terms**2)
    if center == NULL:
        return
    cdef double* summary = center + p + 1
    for j in range(p + 1):
        center[j] = binding.mean[j] * (family.intercept or j == p)
    cdef const double* sums = moments_about(binding.arena, binding.points, p + 1, PRODUCTS, center)
    if sums == NULL:
        return
    products_of_terms(family, sums, p + 1, 1 / sums[0], summary + <int>SUMMARY_SIZE)
    normal.set_floors(&shape, binding.mean + p, binding.variance + p, NULL, limits, &limits[2])
    summary[<int>MEAN], summary[<int>VARIANCE] = binding.mean[p], binding.variance[p]
    summary[<int>LIMIT], summary[<int>ROW_WEIGHT] = limits[0], binding.row_weight
    family.center, family.summary, family.products = center, summary, summary + <int>SUMMARY_SIZE
    binding.may_be_unidentified = count_dependent(family, context, family.products) > 0


include "regression_several.pxi"


cdef class RegressionFamily(CompiledFamily):
    """The table of operations for k regression components with one response of the named kind.

    `is_shared` marks the terms whose coefficient is common to all components.
    """
    cdef Regression family

    def __cinit__(self, Py_ssize_t k, bint intercept, str response, is_shared):
        cdef Regression* family = &self.family
        cdef Operations* table = &family.operations
        cdef Py_ssize_t terms = len(is_shared), p = terms - intercept
        require(k > 0 and p > 0, "k or covariates")
        self.operations, family.response = table, RESPONSES[response]
        family.intercept, family.p, family.terms = intercept, p, terms
        family.has_parameter = response not in ("poisson", "binomial", "exponential")
        family.power = POWERS.get(response, 0)
        family.is_shared, family.n_shared = self.mask(is_shared, terms), is_shared.sum()
        if family.response == NORMAL:
            set_up_normal_response(family, k)
        else:
            set_up_generalized(family, k)
        table.k, table.d, table.size = k, 1, k * (1 + terms + family.has_parameter)
        table.statistics_size = result_size(&family.plan)
        table.coefficient_size = k * (1 + family.plan.variables + factor_size(&family.plan))
        table.cache_size = table.size + 2 * k + p + inverse_size(family, k)
        table.scratch_size = k * terms * (terms + 2) + terms * terms + inversion_workspace(terms)
        table.model_work = k * (1000.0 + (100.0 + 10.0 * terms) * terms * terms)
        table.functions[<int>contract.SCORE] = cached_score
        table.functions[<int>contract.PRECONDITION] = precondition
        table.functions[<int>contract.SCALES] = scales
        table.functions[<int>contract.CONSTRAIN] = constrain
        table.functions[<int>contract.UNDETERMINED] = undetermined
        table.functions[<int>contract.BIND], table.bytes = bind_regression, sizeof(Regression)
        if family.response == NEGATIVE_BINOMIAL or family.response == BETA_BINOMIAL:
            table.functions[<int>contract.TO_WORKING] = between_size_and_dispersion
            table.functions[<int>contract.TO_PUBLIC] = between_size_and_dispersion
            table.functions[<int>contract.ON_BOUNDARY] = size_boundary
        if response == "censored normal":
            table.functions[<int>contract.RAISE_TO] = raise_last_variances
            table.functions[<int>contract.FLOOR_UPDATE] = floor_last_variances
        self.row_work = row_work(&family.plan)

    cdef const unsigned char* mask(self, values, Py_ssize_t size) except? NULL:
        """Return a pointer to a retained copy of a boolean mask with `size` entries."""
        self.kept_arrays.append(values := values.copy())
        return flags(values, size, 1)

    cdef int check_columns(self, Py_ssize_t columns, bint is_packed) except -1:
        return require(columns == self.family.plan.d and not is_packed, "rows")

    def bind(self, center, moments, summary, free_coef, free_parameter, double ridge):
        """Give the M-step each data set's center, moments and summary, and the free parameters.

        `moments` are a sweep's moments of the covariates and the response about `center`. Returns
        two arrays with a row per data set: the mean cross-products of the terms, and the number of
        free coefficients that linear dependence among the terms leaves unidentified.
        """
        cdef Regression* family = &self.family
        cdef Py_ssize_t count = len(center), k = self.operations.k, terms = family.terms, i
        cdef Py_ssize_t size = 2 + (family.p + 1) * (family.p + 2)
        cdef const double* sums = matrix(moments, count, size) + 1
        cdef Caller caller = Caller(self.operations.scratch_size, 1)
        products, n_dependent = np.empty((count, terms, terms)), np.zeros(count, np.intp)
        cdef Py_ssize_t* excess = <Py_ssize_t*>indices(n_dependent, count, 1)
        cdef double* average = <double*>self.by_set(products, terms * terms)
        family.products, family.center = average, self.by_set(center, family.p)
        family.summary, family.ridge = self.by_set(summary, SUMMARY_SIZE), ridge
        family.free_coef = self.mask(free_coef, k)
        family.free_parameter = self.mask(free_parameter, k)
        self.operations.functions[<int>contract.GUESS] = guess
        with nogil:
            for i in range(count):
                products_of_terms(family, sums, family.p + 1, 1 / sums[0], average)
                excess[i] = count_dependent(family, &caller.context, average)
                sums, average = sums + size, average + terms * terms
        caller.check()
        return products, n_dependent

    def information(self, theta, results):
        """Return the information (k, terms, terms) on each component's centered coefficients.

        `results` are the statistics of a sweep at `theta`. For a location-scale response, the
        information is that for a unit variance.
        """
        cdef const Regression* family = &self.family
        cdef Py_ssize_t k = self.operations.k, size = family.terms * family.terms, c, i
        cdef const double* model = matrix(theta, self.operations.size, 1)
        cdef const double* sums = matrix(results, 1, self.operations.statistics_size)
        information = np.empty((k, family.terms, family.terms))
        cdef double* out = matrix(information, k, size)
        for c in range(k):
            if family.response == NORMAL:
                products_of_terms(family, moments_of(family, sums, c), family.p + 1, 1, out)
            else:
                generalized_information(family, model, sums, c, out)
                for i in range(size):
                    out[i] /= inverse_scale(family, model, c) ** 2
            out += size
        return information

    def covariances(self, information):
        """Return the covariance matrices (k, terms, terms) of each component's coefficients.

        `information` has each component's information matrix. The inversion allows for shared and
        fixed coefficients.
        """
        cdef const Regression* family = &self.family
        cdef Py_ssize_t k = self.operations.k, size = family.terms * family.terms, c
        cdef Py_ssize_t n = inverse_size(family, k)
        cdef Caller caller = Caller(n + k + inversion_workspace(family.terms), 1)
        cdef double* inverse = caller.context.scratch
        cdef double* scratch = inverse + n + k
        require(family.free_coef != NULL, "a family without data")
        covariances = np.empty(information.shape)
        cdef double* out = matrix(covariances, k, size)
        cdef const double* given = matrix(information, k, size)
        with nogil:
            invert(family, &caller.context, given, inverse, inverse + n, scratch)
            for c in range(k):
                covariance_of(family, inverse, c, out + c * size, scratch)
        caller.check()
        return covariances

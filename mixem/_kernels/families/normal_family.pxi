# Normal components: log p(x) = -(log det(2 pi C) + (x - m)' C^-1 (x - m)) / 2.
#
# The coefficients are the offsets, the means and the inverse Cholesky factors. The statistics are
# each component's count, and its first and second moments about a center. The cache holds the
# scatters (the unconstrained covariance estimates) if a variance floor would need them. normal.pyx
# has the arithmetic on each covariance, and family.pxd specifies the operations.
import numpy as np

from libc.math cimport INFINITY, isnan, log, sqrt
from libc.string cimport memcpy, memset

from mixem._kernels.engine.em_map cimport FOUND, NO_MORE
from mixem._kernels.engine.operations cimport Context, Point, allocate, release
from mixem._kernels.engine.stopping cimport coincident_within
from mixem._kernels.families cimport family as contract, normal
from mixem._kernels.families.covariances cimport (
    Covariances, covariances_workspace, impose_on_update, widen_squares,
)
from mixem._kernels.families.family cimport (
    Assignment, CompiledFamily, Sweep, invert_last, sweep_with,
)
from mixem._kernels.families.normal cimport (
    SPHERICAL, Models, normal_workspace, plan_of, variance_in,
)
from mixem._kernels.families.saddles cimport covariance_of, earlier_twin, separate_pair, tol_factor
from mixem._kernels.support.arrays cimport flags, require
from mixem._kernels.support.matrices cimport gram
from mixem._kernels.support.runtime cimport MAX_THREADS
from mixem._kernels.vector.structs cimport (
    DIAGONAL, LINE, SQUARES, Components, factor_size, plain_components, plain_plan, round_up,
)
from mixem._kernels.vector.sweep cimport result_size, row_work


cdef enum:
    FROM_NOTHING = -1  # a flag for MAXIMIZE, at a start: theta has no covariances to start from

from_nothing = FROM_NOTHING


cdef inline double* workspace_of(const Normal* family, Context* context) noexcept nogil:
    """Return the workspace for normal.pyx, which follows k flags and k counts in the scratch."""
    return context.scratch + 2 * round_up(family.shape.k, LINE)


cdef inline double* counts_plus(
    const Normal* family, Context* context, double* counts, double rows
) noexcept nogil:
    """Return the k counts with `rows` added to each, in scratch memory unless `rows` is zero."""
    cdef double* more = context.scratch + round_up(family.shape.k, LINE)
    cdef Py_ssize_t c
    if rows == 0:
        return counts
    for c in range(family.shape.k):
        more[c] = counts[c] + rows
    return more


cdef inline void point_models_at(
    const Normal* family, Context* context, Point* point, Models* models
) noexcept nogil:
    """Fill `models` with the arguments for running an operation of normal.pyx on one Point.

    It is not returned by value, because copying a struct whose fields were just stored stalls the
    processor. Such copies took a twentieth of the time of a small fit.
    """
    memset(models, 0, sizeof(Models))
    models.shape, models.count, models.threads = family.shape, 1, context.threads
    models.moved_far = <unsigned char*>context.scratch
    models.workspace = workspace_of(family, context)
    models.sets, models.floors, models.fixed_mean = &point.set, family.limits, family.fixed_mean
    models.theta, models.update, models.vector = point.theta, point.update, point.vector
    models.counts, models.floored, models.results = point.counts, point.collapsed, point.statistics
    models.extra_count = family.prior.divisor - family.prior.shrinkage


cdef inline double* covariances_in(const Normal* family, double* theta) noexcept nogil:
    """Return a pointer to the covariances within a parameter vector."""
    return theta + family.shape.k * (1 + family.shape.d)


cdef void prepare(const Operations* table, Context* context, Point* point) noexcept nogil:
    """PREPARE: write the offsets, the means and the inverse Cholesky factors."""
    cdef const Normal* family = <const Normal*>table
    cdef Models models
    cdef Py_ssize_t k = table.k, d = table.d, i
    point_models_at(family, context, point, &models)
    if point.flag or family.pattern.imposed or family.fixed_covariance != NULL:
        models.floors = NULL
    models.offset, models.factor = point.coefficients, covariances_in(family, point.coefficients)
    memcpy(point.coefficients + k, point.theta + k, k * d * sizeof(double))
    normal.factorize(&models)
    for i in range(k * d * family.pattern.thinned):
        models.factor[i] = models.factor[i * d + i % d]


cdef void take_moments(
    const Normal* family, Context* context, Point* point, const Sweep* request, Plan plan,
    const Components* model,
) noexcept nogil:
    """Sweep the rows under `plan`, and write the moments to `point.statistics`.

    Diagonal covariances that are stored as matrices are swept as diagonals, and their moments are
    then expanded to full matrices.
    """
    if not family.pattern.thinned:
        sweep_with(context, request, plan, model, point.statistics)
        return
    sweep_with(context, request, plan, model, context.scratch)
    point.statistics[0] = context.scratch[0]
    if request.wants_statistics:
        widen_squares(plan.k, plan.d, context.scratch + 1, point.statistics + 1)


cdef void sweep_about(
    const Normal* family, Context* context, Point* point, Components* model
) noexcept nogil:
    """Run the E-step for `model`, with the moments taken about `model.center`.

    For rows with missing values, it first computes the precision matrices, or for diagonal
    covariances the logs of the standard deviations.
    """
    cdef const Sweep* request = <const Sweep*>point.request
    cdef Plan plan = family.plan
    cdef Py_ssize_t size = factor_size(&plan), i
    cdef double* precision = NULL
    if request.has_missing:
        model.precision = precision = allocate(context, family.shape.blocks * size)
        if precision == NULL:
            return
        plan.has_missing, plan.imputes = True, request.imputes
        if plan.density == DIAGONAL:
            for i in range(plan.k * size):
                precision[i] = -log(model.factor[i])
        else:
            for i in range(family.shape.blocks):
                gram(plan.d, model.factor + i * size, precision + i * size)
    if request.single:
        plan.single = True
    take_moments(family, context, point, request, plan, model)
    release(context, precision)


cdef inline void point_components_at(
    const Normal* family, Point* point, Components* model
) noexcept nogil:
    """Fill `model` with the sweep's view of the coefficients.

    The moments are taken about the means of `point.vector`, or if that is NULL about the
    components' current means.
    """
    cdef double* coefficients = point.coefficients
    model.offset, model.location = coefficients, coefficients + family.shape.k
    model.factor, model.precision, model.tails = covariances_in(family, coefficients), NULL, NULL
    model.center = (coefficients if point.vector == NULL else point.vector) + family.shape.k


cdef void sweep(const Operations* table, Context* context, Point* point) noexcept nogil:
    cdef const Normal* family = <const Normal*>table
    cdef Components model
    point_components_at(family, point, &model)
    sweep_about(family, context, point, &model)


cdef void maximize(const Operations* table, Context* context, Point* point) noexcept nogil:
    """MAXIMIZE: estimate means and covariances under any prior, structure and `max_ratio`.

    Sets `point.flag` if a mean has moved so far that the sweep must be repeated about it.
    """
    cdef const Normal* family = <const Normal*>table
    cdef const Shape* shape = &family.shape
    cdef Models models
    cdef const double* near = point.update if point.flag == FROM_NOTHING else point.theta
    cdef Py_ssize_t size = 1 + shape.k * (1 + shape.d + shape.factor_size), c
    cdef double* with_prior = NULL
    point_models_at(family, context, point, &models)
    models.center = point.theta if point.vector == NULL else point.vector
    if family.prior.mean != NULL:
        models.results = with_prior = allocate(context, size)
        if with_prior == NULL:
            return
        memcpy(with_prior, point.statistics, size * sizeof(double))
        add_prior_rows(shape, &family.prior, point.set, models.center + shape.k, with_prior + 1)
    if family.max_ratio and not family.imposes:  # the bound may prevent a collapse
        models.floors = NULL
    normal.maximize(&models)
    release(context, with_prior)
    point.flag, models.floors = False, family.limits
    for c in range(shape.k):
        point.flag |= models.moved_far[c]
        point.counts[c] -= family.prior.shrinkage
    if family.scatters_size:
        memcpy(
            point.cache, covariances_in(family, point.update),
            family.scatters_size * sizeof(double),
        )
    models.counts = counts_plus(family, context, point.counts, family.prior.divisor)
    if family.max_ratio:
        keep_structure(family, context, point.update, near, models.counts, 0)
    if family.imposes:
        near = NULL if family.max_ratio else near
        impose_on_update(&family.pattern, &models, near, models.workspace)
    elif family.max_ratio:
        normal.apply_floors(&models)
    for c in range(0 if family.fixed_covariance == NULL else shape.k):
        point.collapsed[c] *= not family.fixed_covariance[c]
    if family.kept_update >= 0:
        memcpy(point.cache + family.kept_update, point.update, shape.size * sizeof(double))


cdef void guess(const Operations* table, Context* _context, Point* point) noexcept nogil:
    """GUESS: give every component the data set's mean and variances, without correlations."""
    cdef const Normal* family = <const Normal*>table
    cdef const Shape* shape = &family.shape
    cdef Py_ssize_t d = shape.d, first = point.set * d, c, j
    cdef double* covariances = covariances_in(family, point.theta)
    cdef double variance
    memset(covariances, 0, shape.blocks * shape.block_size * sizeof(double))
    for c in range(shape.k):
        memcpy(point.theta + shape.k + c * d, family.mean + first, d * sizeof(double))
    for j in range(d):
        variance = max(family.variance[first + j], family.limits[2 * first + d + j])
        for c in range(shape.blocks):
            if shape.structure == SPHERICAL:
                covariances[c] += variance / d
            else:
                covariances[c * shape.block_size + j * (1 + d * shape.matrices)] = variance


cdef void start(const Operations* table, Context* context, Point* point) noexcept nogil:
    """START: estimate each component from the rows that are nearest to its center.

    `point.vector` must be allocated, and is used as scratch.
    """
    cdef const Normal* family = <const Normal*>table
    cdef const Assignment* assignment = <const Assignment*>point.request
    cdef Py_ssize_t k = table.k, i
    cdef Plan plan = plain_plan(k, table.d, DIAGONAL, family.plan.moments, True, False)
    cdef Components model = plain_components(
        point.coefficients, assignment.centers, assignment.metric, point.vector + k
    )
    cdef int _attempt
    memset(point.coefficients, 0, k * sizeof(double))
    memset(point.theta, 0, table.size * sizeof(double))
    memcpy(point.theta + k, assignment.centers, k * table.d * sizeof(double))
    for i in range(0 if assignment.given == NULL else table.size):
        if not isnan(assignment.given[i]):
            point.theta[i] = assignment.given[i]
    memcpy(point.vector, point.theta, table.size * sizeof(double))
    for _attempt in range(2):
        take_moments(family, context, point, &assignment.sweep, plan, &model)
        point.flag = FROM_NOTHING
        table.functions[<int>contract.MAXIMIZE](table, context, point)
        if not point.flag:
            return
        memcpy(point.vector, point.update, table.size * sizeof(double))


cdef void soften(const Operations* table, Context* context, Point* point) noexcept nogil:
    """SOFTEN: shrink each covariance of a start toward the pooled covariance, by one pseudo-row.

    This comes before any structure is imposed, because under a shared volume or shape one singular
    matrix would distort all the others.
    """
    cdef const Normal* family = <const Normal*>table
    cdef double unit = family.row_weight[point.set]
    if family.imposes and family.scatters_size:
        memcpy(
            covariances_in(family, point.update), point.cache,
            family.scatters_size * sizeof(double),
        )
    normal.pool(&family.shape, point.counts, unit, point.update, context.scratch)
    cdef double* before = allocate(context, family.shape.size) if family.imposes else NULL
    if before != NULL:
        memcpy(before, point.update, family.shape.size * sizeof(double))
        keep_structure(
            family, context, point.update, before,
            counts_plus(family, context, point.counts, unit + family.prior.divisor), 0,
        )
        release(context, before)


cdef void score(const Operations* table, Context* context, Point* point) noexcept nogil:
    cdef const Normal* family = <const Normal*>table
    cdef Models models
    point_models_at(family, context, point, &models)
    models.counts = counts_plus(family, context, point.counts, family.prior.shrinkage)
    if family.kept_update >= 0:
        models.update = point.cache + family.kept_update
    normal.score(&models)


cdef void precondition(const Operations* table, Context* context, Point* point) noexcept nogil:
    cdef const Normal* family = <const Normal*>table
    cdef Models models
    point_models_at(family, context, point, &models)
    models.counts = counts_plus(family, context, point.counts, family.prior.shrinkage)
    normal.precondition(&models)


cdef void scales(const Operations* table, Context* _context, Point* point) noexcept nogil:
    """SCALES: sd_i for a mean, and sd_i sd_j for a covariance, where sd is a standard deviation.

    A parameter that several components or columns share gets the sum of their scales.
    """
    cdef const Normal* family = <const Normal*>table
    cdef const Shape* shape = &family.shape
    cdef Py_ssize_t d = shape.d, c, i, j
    cdef double* deviation
    cdef double* block
    memset(point.vector + shape.k, 0, (shape.size - shape.k) * sizeof(double))
    for c in range(shape.k):
        deviation = point.vector + shape.k + c * d
        block = <double*>covariance_of(shape, point.vector, c)
        for i in range(d):
            deviation[i] = sqrt(variance_in(shape, covariance_of(shape, point.theta, c), i))
        for i in range(d):
            if not shape.matrices:
                block[i % shape.block_size] += deviation[i] * deviation[i]
            for j in range(d * shape.matrices):
                block[i * d + j] += deviation[i] * deviation[j]


cdef void plateau_factor(const Operations* table, Context* _context, Point* point) noexcept nogil:
    """TOL_FACTOR: tighten the tolerance if two components overlap or one is nearly empty."""
    cdef const Normal* family = <const Normal*>table
    point.value = min(point.value, tol_factor(&family.shape, point.theta, family.rows[point.set]))


cdef void escape(const Operations* table, Context* context, Point* point) noexcept nogil:
    """ESCAPE: move all coincident pairs apart, one way for flag 0 and the other for flag 1."""
    cdef const Shape* shape = &(<const Normal*>table).shape
    cdef const unsigned char* fixed = (<const Normal*>table).fixed_mean
    cdef Py_ssize_t attempt = point.flag, c
    cdef Py_ssize_t pair[2]
    memcpy(point.vector, point.theta, table.size * sizeof(double))
    point.flag = NO_MORE
    for c in range(shape.k if attempt < 2 else 0):
        pair[0], pair[1] = c, earlier_twin(shape, point.theta, c, coincident_within())
        if pair[1] >= 0 and (fixed == NULL or not (fixed[c] or fixed[pair[1]])):
            separate_pair(shape, point.vector, pair, 1 - 2 * attempt, context.scratch)
            point.flag = FOUND


cdef void set_up_normal(Normal* family, Shape shape, Pattern pattern, int threads) noexcept nogil:
    """Fill in the sizes and operations of a normal family, except those that need a data set."""
    cdef Operations* table = &family.operations
    cdef Py_ssize_t k = shape.k, d = shape.d
    memset(family, 0, sizeof(Normal))
    family.shape, family.pattern, family.plan = shape, pattern, plan_of(&shape)
    family.imposes, family.kept_update = pattern.imposed, -1
    table.k, table.d, table.size, table.bytes = k, d, shape.size, sizeof(Normal)
    table.statistics_size = result_size(&family.plan)
    table.cache_size = family.scatters_size = k * d * d if pattern.is_coupled else 0
    table.coefficient_size = k * (1 + d) + shape.blocks * shape.factor_size
    table.model_work = k * (1000.0 + (100.0 + 20.0 * d * shape.matrices) * shape.factor_size)
    if pattern.is_rotated:  # for eigendecompositions, or rotations of the common axes
        table.model_work += 100.0 * k * d * d * d
    if pattern.thinned:
        family.plan = plain_plan(k, d, DIAGONAL, SQUARES, False, False)
    table.scratch_size = 2 * round_up(k, LINE) + max(
        covariances_workspace(&shape), normal_workspace(&shape, 1, threads), k * (1 + 2 * d) + 1
    )
    table.functions[<int>contract.PREPARE] = prepare
    table.functions[<int>contract.SWEEP] = sweep
    table.functions[<int>contract.MAXIMIZE] = maximize
    table.functions[<int>contract.SCORE] = score
    table.functions[<int>contract.PRECONDITION] = precondition
    table.functions[<int>contract.SCALES] = scales
    table.functions[<int>contract.CONSTRAIN] = constrain
    table.functions[<int>contract.VARIANCES] = variances
    table.functions[<int>contract.RAISE_TO] = raise_to
    table.functions[<int>contract.FLOOR_UPDATE] = floor_update
    table.functions[<int>contract.SHARE_FLOOR] = share_floor
    table.functions[<int>contract.TOL_FACTOR] = plateau_factor
    table.functions[<int>contract.ESCAPE] = escape
    table.functions[<int>contract.START] = start
    table.functions[<int>contract.SOFTEN] = soften
    table.functions[<int>contract.BIND] = bind_normal


cdef class NormalFamily(CompiledFamily):
    """The table of operations for multivariate normal components with a given covariance structure.
    """
    cdef Normal storage
    cdef Normal* family  # a subclass may point it into a larger struct

    def __cinit__(self, Covariances structure not None):
        self.family, self.operations = &self.storage, &self.storage.operations
        set_up_normal(self.family, structure.shape, structure.pattern, MAX_THREADS)
        self.row_work = row_work(&self.family.plan)

    cdef const unsigned char* by_component(self, mask) except? NULL:
        """Return a pointer to a retained copy of a (k,) boolean mask, or NULL for None."""
        if mask is None:
            return NULL
        self.kept_arrays.append(mask := mask.copy())
        return flags(mask, self.operations.k, 1)

    def bind(
        self, data_summary, limits, fixed_mean=None, fixed_covariance=None, double max_ratio=0,
        bint finds_dependence=False, bint has_equal_limits=False,
    ):
        """Give the M-step each data set's summary and numerical limits, and the constraints.

        The fields of Normal in gaussian.pxd explain the arguments.
        """
        cdef Normal* family = self.family
        cdef Py_ssize_t d = family.shape.d
        family.finds_dependence, family.has_equal_limits = finds_dependence, has_equal_limits
        family.limits, family.mean = self.by_set(limits, 2 * d), self.by_set(data_summary.mean, d)
        family.variance = self.by_set(data_summary.variance, d)
        with np.errstate(invalid="ignore"):  # for an empty data set
            family.rows = self.by_set(data_summary.total / data_summary.row_weight, 1)
        family.row_weight = self.by_set(data_summary.row_weight, 1)
        family.fixed_mean = self.by_component(fixed_mean)
        family.fixed_covariance = self.by_component(fixed_covariance)
        if fixed_covariance is not None and fixed_covariance.all():
            family.imposes = False
        if max_ratio:
            family.max_ratio = max_ratio
            self.operations.cache_size -= family.scatters_size
            family.scatters_size = family.shape.blocks * family.shape.block_size
            self.operations.cache_size += family.scatters_size
        if self.operations.functions[<int>contract.GUESS] == NULL:
            self.operations.functions[<int>contract.GUESS] = guess

    def keep_update(self):
        """Make the M-step cache its update, so that SCORE still has it if the engine replaces it.
        """
        self.family.kept_update = self.operations.cache_size
        self.operations.cache_size += self.family.shape.size

    def set_prior(
        self, double shrinkage, double divisor, mean, scale, bint has_mean_of_data,
        double variance_divisor,
    ):
        """Set the normal-inverse-Wishart prior. Conjugate in gaussian.pxd explains the arguments.
        """
        self.family.prior = Conjugate(
            shrinkage, divisor, self.by_set(mean, self.family.shape.d),
            self.by_set(scale, self.family.shape.factor_size), has_mean_of_data, variance_divisor,
        )
        self.operations.functions[<int>contract.LOG_PRIOR] = log_prior

# The M-step and solver operations of normal components on rows with known measurement noise.
# noisy_sweep.pxi has the E-step, and defines T as a component's covariance plus a row's noise.
#
# The textbook update is EM's. It is very slow where the noise is most of the variance, and it never
# reaches a variance of zero. So REFINE gives the fast solvers a Fisher scoring step, based on the
# information in the noisy rows, and the score is projected so that it leads only to valid
# covariances. A prior keeps the variances away from zero, so with a prior EM is left as it is.
#
# Covariances are handled as blocks (n, n): one block with n = d, or d blocks with n = 1 if they are
# diagonal. Blocks that share their parameters, as under "tied" and "spherical", are pooled.
from libc.math cimport fmin

from mixem._kernels.support.matrices cimport sandwich


cdef double NEAREST = 1e-9  # how near to zero a step may take a variance, in its standard errors
# The least fraction of a column's variance that a step must leave. It exceeds the fraction that
# defines the numerical limit.
cdef double LEAST_SHARE = 1e-10
# The fraction of a noisy variance below which the true variance counts as zero. EM's information
# gets no nearer to zero than this.
cdef double NO_SHARE = 1e-5
no_share = NO_SHARE

cdef struct Noisy:
    Normal normal
    Py_ssize_t n  # the order of a block: d or 1
    Py_ssize_t pooled  # the number of distinct blocks, after pooling

# The arrays that follow the normal family's cache. The information on a covariance block is taken
# to be the Kronecker product of a matrix A with itself, divided by 2.
cdef struct NoisyCache:
    double* gradient  # (k, d): the gradient in the means
    double* em_means  # (k, d): the means of EM's update
    double* least  # (k, d): the variance floors
    double* mean_covariance  # (k, d, n): the inverse information on the means
    double* doubled  # (pooled, n, n): twice the gradient in the covariances
    double* inverse_root  # W, with W' W = A^-1
    double* root  # R, with R' R = A


include "noisy_sweep.pxi"


cdef inline NoisyCache noisy_cache(const Noisy* family, double* cache) noexcept nogil:
    """Return pointers to the arrays within a noisy family's cache."""
    cdef Py_ssize_t means = family.normal.shape.k * family.normal.shape.d
    cdef Py_ssize_t size = family.pooled * family.n * family.n
    cache += family.normal.scatters_size
    cdef double* rest = cache + means * (3 + family.n)
    return NoisyCache(
        cache, cache + means, cache + 2 * means, cache + 3 * means, rest, rest + size,
        rest + 2 * size,
    )


cdef inline bint has_scoring(const Noisy* family) noexcept nogil:
    """Return whether Fisher scoring replaces EM's step, which it does unless there is a prior."""
    return family.normal.prior.mean == NULL


cdef inline bint scores_covariances(const Noisy* family) noexcept nogil:
    """Return whether the covariances take the scoring step too.

    They do not if they have constraints, which only EM's step preserves.
    """
    return has_scoring(family) and not (family.normal.pattern.imposed or family.normal.max_ratio)


cdef inline Py_ssize_t pool_of(const Noisy* family, Py_ssize_t block) noexcept nogil:
    """Return the index of the pooled block for `block`, which counts through all components."""
    cdef const Shape* shape = &family.normal.shape
    return block // shape.d if shape.structure == SPHERICAL else block % family.pooled


cdef void take_roots(
    Py_ssize_t n, double* values, double* root, double* inverse_root, double* scratch
) noexcept nogil:
    """Factor the symmetric matrix A in `values` as R' R = A and W' W = A^-1.

    `root` receives R and `inverse_root` receives W. `values` is overwritten. A variable whose row
    of A is zero gets zeros in both.
    """
    cdef double* scale = scratch
    cdef double* roots = scale + n
    cdef Py_ssize_t i, j
    for i in range(n):
        scale[i] = sqrt(values[i * (n + 1)]) if values[i * (n + 1)] > 1e-280 else 0
    for i in range(n):
        for j in range(n):
            values[i * n + j] = values[i * n + j] / (scale[i] * scale[j]) if i != j else 1
    scaled_eigen(n, values, roots, root, roots + n)
    for i in range(n):
        roots[i] = sqrt(max(roots[i], 1e-15))  # smaller eigenvalues are rounding error
        for j in range(n):
            inverse_root[i * n + j] = root[i * n + j] / (scale[j] * roots[i]) if scale[j] else 0
            root[i * n + j] *= scale[j] * roots[i]


cdef void transform(
    Py_ssize_t n, const double* outer, bint transposed, double* inner, double* scratch
) noexcept nogil:
    """Replace the symmetric matrix S in `inner` by A S A', or if `transposed` by A' S A.

    A is `outer`.
    """
    cdef double* rows = scratch + n * n
    cdef Py_ssize_t i, j
    for i in range(n):
        for j in range(n):
            rows[i * n + j] = outer[j * n + i] if transposed else outer[i * n + j]
    for i in range(n):
        for j in range(n):
            scratch[i * n + j] = dot(rows + i * n, inner + j * n, n)
    for i in range(n):
        for j in range(i + 1):
            inner[i * n + j] = inner[j * n + i] = dot(scratch + i * n, rows + j * n, n)


cdef void to_scoring_step(
    const Noisy* family, const NoisyCache* cache, double* doubled, double* scratch
) noexcept nogil:
    """Replace `doubled`, twice the covariances' gradient G, by the scoring step A^-1 (2 G) A^-1."""
    cdef Py_ssize_t size = family.n * family.n, b
    for b in range(family.pooled):
        transform(family.n, cache.inverse_root + b * size, False, doubled + b * size, scratch)
        transform(family.n, cache.inverse_root + b * size, True, doubled + b * size, scratch)


cdef void add_shortfall(
    const Noisy* family, Point* point, const double* covariances, const double* outer,
    double* target, double* scratch,
) noexcept nogil:
    """Add to `target` the correction that projects `covariances` onto those above the floor.

    The correction is outer' D outer, where D raises the eigenvalues of R (covariance - floor) R' to
    NEAREST, and R' R = A as in NoisyCache. With the cache's `inverse_root` as `outer` it corrects a
    covariance, and with its `root` it corrects twice a gradient.
    """
    cdef const Shape* shape = &family.normal.shape
    cdef NoisyCache cache = noisy_cache(family, point.cache)
    cdef const double* updated = covariances_in(&family.normal, point.update)
    cdef const unsigned char* fixed = family.normal.fixed_covariance
    cdef Py_ssize_t n = family.n, size = n * n, a, b, i
    cdef double* above = scratch
    cdef double* axes = above + size
    cdef double* values = axes + size
    cdef bint is_short
    scratch = values + n
    for b in range(family.pooled):
        if fixed != NULL and fixed[b * shape.blocks // family.pooled]:
            continue
        memcpy(above, covariances + b * size, size * sizeof(double))
        for i in range(n):  # pooled entries have the same floor
            above[i * (n + 1)] -= max(
                cache.least[b * shape.d if shape.structure == SPHERICAL else b * n + i],
                LEAST_SHARE * updated[b * size + i * (n + 1)],
            )
        transform(n, cache.root + b * size, False, above, scratch)
        scaled_eigen(n, above, values, axes, scratch)
        memset(above, 0, size * sizeof(double))
        is_short = False
        for a in range(n):
            for i in range(n if values[a] < NEAREST else 0):
                is_short = True
                add_scaled(above + i * n, (NEAREST - values[a]) * axes[a * n + i], axes + a * n, n)
        if is_short:
            transform(n, outer + b * size, True, above, scratch)
            add_scaled(target + b * size, 1, above, size)


cdef void gather_information(const Noisy* family, Point* point, double* scratch) noexcept nogil:
    """Fill the NoisyCache with the gradients and the information, from the sweep's sums.

    The matrix A that approximates the information on a covariance has the correlations of
    sum(T^-1). It is scaled so that the information on each single variance is exact.
    """
    cdef const Operations* table = &family.normal.operations
    cdef NoisyCache cache = noisy_cache(family, point.cache)
    cdef Py_ssize_t d = table.d, n = family.n, size = n * n, b, c, i, j, pool
    cdef Py_ssize_t each = (table.statistics_size - 1) // table.k
    cdef double* values = scratch
    cdef double* inverse_root = values + size
    cdef double* squares = cache.least  # this array is unused until FLOOR_UPDATE
    cdef double* covariance = cache.mean_covariance
    cdef const double* terms
    scratch = inverse_root + size
    memcpy(cache.em_means, point.update + table.k, table.k * d * sizeof(double))
    for c in range(table.k):
        terms = point.statistics + 1 + (c + 1) * each - 2 * d * (1 + n)
        memcpy(cache.gradient + c * d, terms, d * sizeof(double))
        for b in range(d // n):
            pool = pool_of(family, c * (d // n) + b)
            memcpy(values, terms + d * (1 + n) + b * size, size * sizeof(double))
            add_scaled(cache.doubled + pool * size, 1, terms + d + b * size, size)
            add_scaled(cache.root + pool * size, 1, values, size)
            add_scaled(squares + pool * n, 1, terms + d * (1 + 2 * n) + b * n, n)
            take_roots(n, values, scratch, inverse_root, scratch + size)
            for i in range(n):
                covariance[i * (n + 1)] = 1
            transform(n, inverse_root, True, covariance, scratch)
            covariance += size
    for b in range(family.pooled):
        for i in range(n):
            scratch[i] = sqrt(sqrt(squares[b * n + i]) / cache.root[b * size + i * (n + 1)])
            scratch[i], squares[b * n + i] = scratch[i] if isfinite(scratch[i]) else 0, 0
        for i in range(n):
            for j in range(n):
                values[i * n + j] = cache.root[b * size + i * n + j] * (scratch[i] * scratch[j])
        take_roots(n, values, cache.root + b * size, cache.inverse_root + b * size, scratch)


cdef void noisy_maximize(const Operations* table, Context* context, Point* point) noexcept nogil:
    """MAXIMIZE: take the normal M-step on the noise-free moments, and cache the information."""
    cdef const Noisy* family = <const Noisy*>table
    cdef Py_ssize_t k = table.k, size = 1 + table.d + family.normal.shape.factor_size, c
    cdef Point exact = point[0]
    memset(point.cache, 0, table.cache_size * sizeof(double))
    if point.flag == FROM_NOTHING:  # a start ignores the noise
        maximize(table, context, point)
        return
    exact.vector, exact.statistics = NULL, allocate(context, 1 + k * size)
    if exact.statistics == NULL:
        return
    for c in range(k):
        memcpy(
            exact.statistics + 1 + c * size,
            point.statistics + 1 + c * ((table.statistics_size - 1) // k), size * sizeof(double),
        )
    maximize(table, context, &exact)
    release(context, exact.statistics)
    gather_information(family, point, context.scratch)


cdef void add_mean_step(
    const Noisy* family, const NoisyCache* cache, const double* gradient, double* means
) noexcept nogil:
    """Add the scoring step to `means`: the cached inverse information times `gradient`."""
    cdef Py_ssize_t n = family.n, i
    for i in range(family.normal.shape.k * family.normal.shape.d):
        means[i] += dot(cache.mean_covariance + i * n, gradient + i // n * n, n)


cdef void noisy_refine(const Operations* table, Context* context, Point* point) noexcept nogil:
    """REFINE: replace EM's update by a Fisher scoring step, with covariances about the new means.

    EM's update stays if the textbook algorithm is asked for, a component has collapsed, there is a
    prior, or the step is not finite.
    """
    cdef const Noisy* family = <const Noisy*>table
    cdef const unsigned char* fixed = family.normal.fixed_mean
    cdef NoisyCache cache = noisy_cache(family, point.cache)
    cdef Py_ssize_t k = table.k, d = table.d, n = family.n, size = family.pooled * n * n, i
    cdef Py_ssize_t stop = table.size if scores_covariances(family) else k * (1 + d)
    if point.flag or not point.value or not has_scoring(family):
        return
    cdef double* theta = allocate(context, table.size + k * d + size)
    if theta == NULL:
        return
    cdef double* covariances = covariances_in(&family.normal, theta)
    cdef double* gradient = theta + table.size
    cdef double* step = gradient + k * d
    memcpy(theta, point.theta, table.size * sizeof(double))
    for i in range(k * d):
        gradient[i] = 0 if fixed != NULL and fixed[i // d] else cache.gradient[i]
    add_mean_step(family, &cache, gradient, theta + k)
    if scores_covariances(family):
        memcpy(step, cache.doubled, size * sizeof(double))
        for i in range(k * d):
            add_scaled(
                step + (pool_of(family, i // n) * n + i % n) * n,
                -gradient[i] / max(point.counts[i // d], no_count()), gradient + i // n * n, n,
            )
        to_scoring_step(family, &cache, step, context.scratch)
        add_scaled(covariances, 1, step, size)
        add_shortfall(family, point, covariances, cache.inverse_root, covariances, context.scratch)
    for i in range(k, stop):
        if not isfinite(theta[i]):
            break
    else:
        memcpy(point.update + k, theta + k, (stop - k) * sizeof(double))
    release(context, theta)


cdef void noisy_score(const Operations* table, Context* context, Point* point) noexcept nogil:
    """SCORE: write the gradient, projected so that its scoring step ends at valid covariances."""
    cdef const Noisy* family = <const Noisy*>table
    cdef NoisyCache cache = noisy_cache(family, point.cache)
    cdef Py_ssize_t k = table.k, size = family.pooled * family.n * family.n, i
    cdef double* gradient = covariances_in(&family.normal, point.vector)
    cdef Point em = point[0]
    if not has_scoring(family):
        score(table, context, point)
        return
    em.update = allocate(context, table.size)
    if em.update == NULL:
        return
    cdef double* target = em.update
    if scores_covariances(family):
        memcpy(target, cache.doubled, size * sizeof(double))
        to_scoring_step(family, &cache, target, context.scratch)
        add_scaled(target, 1, covariances_in(&family.normal, point.theta), size)
        memcpy(gradient, cache.doubled, size * sizeof(double))
        add_shortfall(family, point, target, cache.root, gradient, context.scratch)
        for i in range(size):
            gradient[i] /= 2
    else:  # the normal family's score is computed from the update, with EM's means restored
        memcpy(em.update, point.update, table.size * sizeof(double))
        memcpy(em.update + k, cache.em_means, k * table.d * sizeof(double))
        score(table, context, &em)
    memcpy(point.vector + k, cache.gradient, k * table.d * sizeof(double))
    release(context, em.update)


cdef void noisy_precondition(
    const Operations* table, Context* context, Point* point
) noexcept nogil:
    """PRECONDITION: use the noisy rows' information where scoring applies, and elsewhere EM's."""
    cdef const Noisy* family = <const Noisy*>table
    cdef NoisyCache cache = noisy_cache(family, point.cache)
    cdef Py_ssize_t k = table.k, n = family.n, i, j
    cdef double* block = covariances_in(&family.normal, point.vector)
    cdef double* given = allocate(context, k * table.d)
    if given == NULL:
        return
    memcpy(given, point.vector + k, k * table.d * sizeof(double))
    if scores_covariances(family):
        for i in range(family.pooled * n):
            for j in range(i - i % n, i + 1):
                block[i * n + j % n] += block[j * n + i % n]
                block[j * n + i % n] = block[i * n + j % n]
        to_scoring_step(family, &cache, block, context.scratch)
    else:
        precondition(table, context, point)
    if has_scoring(family):
        memset(point.vector + k, 0, k * table.d * sizeof(double))
        add_mean_step(family, &cache, given, point.vector + k)
    release(context, given)


cdef void noisy_constrain(const Operations* table, Context* context, Point* point) noexcept nogil:
    """CONSTRAIN: apply the normal constraints and, after a step, project onto valid covariances."""
    cdef const Noisy* family = <const Noisy*>table
    cdef double* covariances = covariances_in(&family.normal, point.vector)
    constrain(table, context, point)
    if point.flag and scores_covariances(family):
        add_shortfall(
            family, point, covariances, noisy_cache(family, point.cache).inverse_root, covariances,
            context.scratch,
        )


cdef inline double variance_with_noise(
    const Noisy* family, Point* point, Py_ssize_t i
) noexcept nogil:
    """Return the effective variance of one noisy observation of entry i of the (k, d) means.

    That is the count times the variance of the estimated mean.
    """
    cdef const double* covariances = noisy_cache(family, point.cache).mean_covariance
    return covariances[i * family.n + i % family.n] * point.counts[i // family.normal.shape.d]


cdef void noisy_scales(const Operations* table, Context* context, Point* point) noexcept nogil:
    """SCALES: for a mean, the standard deviation of one noisy observation.

    The covariances keep their noise-free scales, since a variance cannot fall by more than itself.
    """
    cdef Py_ssize_t i
    scales(table, context, point)
    for i in range(table.k * table.d):
        point.vector[table.k + i] = sqrt(variance_with_noise(<const Noisy*>table, point, i))


cdef void noisy_tol_factor(const Operations* table, Context* context, Point* point) noexcept nogil:
    """TOL_FACTOR: tighten the tolerance if the covariances are updated by EM's step.

    EM's information underestimates the remaining gain, by the fraction of the variance that is not
    noise. The factor is the smallest such fraction, or 1 if that is below NO_SHARE.
    """
    cdef const Noisy* family = <const Noisy*>table
    cdef Py_ssize_t n = table.k * table.d, i
    cdef double share = 1
    if not scores_covariances(family):
        conditional_variances(
            &family.normal.shape, point.theta, context.scratch, context.scratch + n
        )
        for i in range(n):
            share = fmin(share, context.scratch[i] / variance_with_noise(family, point, i))
    point.value *= 1 if share < NO_SHARE else share


cdef void noisy_floor_update(
    const Operations* table, Context* context, Point* point
) noexcept nogil:
    """FLOOR_UPDATE: apply the normal family's floors, and cache them for the scoring step."""
    cdef double* least = noisy_cache(<const Noisy*>table, point.cache).least
    memcpy(least, point.least, table.k * table.d * sizeof(double))
    floor_update(table, context, point)


cdef class NoisyFamily(NormalFamily):
    """The table of operations for normal components on rows with known measurement noise."""
    cdef Noisy noisy

    def __cinit__(self, Covariances structure not None):
        cdef Operations* table = &self.noisy.normal.operations
        cdef const Shape* shape = &structure.shape
        cdef Py_ssize_t k = shape.k, d = shape.d, n = 1 if structure.pattern.code[2] == b"I" else d
        cdef Plan plan = noisy_plan(k, d, 2 * d, n > 1)
        self.noisy.normal, self.noisy.n = self.family[0], n
        self.noisy.pooled = shape.blocks * (1 if shape.structure == SPHERICAL else d // n)
        self.family, self.operations, self.row_work = &self.noisy.normal, table, row_work(&plan)
        table.bytes, table.coefficient_size = sizeof(Noisy), k * (1 + d + shape.factor_size)
        table.statistics_size += 2 * k * d * (1 + n)
        table.cache_size += k * d * (3 + n) + 3 * self.noisy.pooled * n * n
        table.scratch_size += 4 * n * (n + 1) + k * d
        table.model_work += k * d * (100.0 + 150.0 * n * n)
        table.functions[<int>contract.PREPARE] = noisy_prepare
        table.functions[<int>contract.SWEEP] = noisy_sweep
        table.functions[<int>contract.MAXIMIZE] = noisy_maximize
        table.functions[<int>contract.REFINE] = noisy_refine
        table.functions[<int>contract.SCORE] = noisy_score
        table.functions[<int>contract.PRECONDITION] = noisy_precondition
        table.functions[<int>contract.CONSTRAIN] = noisy_constrain
        table.functions[<int>contract.SCALES] = noisy_scales
        table.functions[<int>contract.TOL_FACTOR] = noisy_tol_factor
        table.functions[<int>contract.FLOOR_UPDATE] = noisy_floor_update
        table.functions[<int>contract.ESCAPE] = NULL

    cdef int check_columns(self, Py_ssize_t columns, bint is_packed) except -1:
        cdef Py_ssize_t d = self.operations.d
        return require(columns in (2 * d, d * (d + 3) // 2) and not is_packed, "rows")

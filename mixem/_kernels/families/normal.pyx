"""The normal family's arithmetic outside the sweep, done for one covariance block at a time.

normal.pxd describes the layout. The operations leave the mixing weights in their outputs alone,
since the latent structure updates those. The "floors" in this module are numerical limits, below
which a variance counts as collapsed.
"""
from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, M_PI, NAN, isfinite, log
from libc.string cimport memcpy, memset

from mixem._kernels.support.matrices cimport (
    cholesky_row, gram, sandwich, weighted_whitener, whitener,
)
from mixem._kernels.support.runtime cimport add_scaled, dot, parallel_for, team_size
from mixem._kernels.vector.structs cimport LINE, round_up


# A Cholesky pivot is the variance of a column given the earlier columns. Below this fraction of the
# column's marginal variance, rounding has left the pivot with hardly a correct digit.
cdef double RELATIVE_FLOOR = 1e-11
# The smallest pivot, over the column's variance in the whole data set.
cdef double DATA_FLOOR = 1e-20
# The pivot given to a linearly dependent column, over the same variance. It is large enough to keep
# rounding errors out of the likelihood.
cdef double DEPENDENT_FILL = 1e-6
# The squared shift of a mean, in variances, beyond which the moments are too far off center. The
# covariance loses as many digits to cancellation as this number has.
cdef double FAR_SHIFT = 1e4
cdef double NO_COUNT = 1e-150  # a smaller count is treated as zero

cdef enum Operation:
    FACTORIZE
    APPLY_FLOORS
    MAXIMIZE
    SCORE
    PRECONDITION

include "normal_blocks.pxi"


cdef inline Py_ssize_t thread_size(const Shape* shape) noexcept nogil:
    """Return the number of doubles of scratch that one thread needs."""
    return round_up(2 * shape.factor_size + 2 * shape.d, LINE)


cdef inline int team_of(const Shape* shape, Py_ssize_t count, int threads) noexcept nogil:
    """Return how many threads are worth using for an operation on `count` models."""
    cdef Py_ssize_t tasks = count * shape.blocks
    cdef double each = 1000.0 + (100.0 + 4.0 * shape.d * shape.matrices) * shape.factor_size
    return 1 if threads == 1 else team_size(threads, tasks, tasks * each)


cdef Py_ssize_t normal_workspace(const Shape* shape, Py_ssize_t count, int threads) noexcept nogil:
    return team_of(shape, count, threads) * thread_size(shape)


# The indices of one covariance block and of its components, which are consecutive.
cdef struct Block:
    Py_ssize_t model
    Py_ssize_t first  # the block's first component, within the model
    Py_ssize_t component  # that component's index in an array of shape (count, k)
    Py_ssize_t mean  # its mean's index in an array of parameter vectors
    Py_ssize_t covariance  # the block's index in that array
    const double* lowest  # the data set's numerical limits, or NULL
    double* scratch


cdef inline Block locate(const Models* models, Py_ssize_t index, double* scratch) noexcept nogil:
    """Return the indices of covariance block `index`, counting blocks through all models."""
    cdef const Shape* shape = &models.shape
    cdef Block at
    at.model = 0 if index < shape.blocks else index // shape.blocks
    at.first = index - at.model * shape.blocks
    at.component = at.model * shape.k + at.first
    at.mean = at.model * shape.size + shape.k + at.first * shape.d
    at.covariance = at.model * shape.size + shape.k * (1 + shape.d) + at.first * shape.block_size
    at.lowest = NULL
    if models.floors != NULL:
        at.lowest = models.floors + models.sets[at.model] * 2 * shape.d
    at.scratch = scratch
    return at


cdef inline double whiten_block(
    const Shape* shape, const double* covariance, const double* lowest, double* factor,
    double weight,
) noexcept nogil:
    """Write the inverse Cholesky factor F of one covariance block, and return log(weight det F).

    The result is infinite unless every pivot is above half of `lowest`, or above zero if that is
    NULL.
    """
    cdef double log_determinant = 0
    cdef Py_ssize_t j
    if shape.matrices:
        return weighted_whitener(shape.d, covariance, lowest, factor, weight)
    for j in range(shape.block_size):
        log_determinant += whitener(1, covariance + j, lowest + j * (lowest != NULL), factor + j)
    for j in range(shape.block_size, shape.d):
        factor[j] = factor[0]
    return log_determinant * (shape.d // shape.block_size) + log(weight)


cdef inline void factorize_block(
    const Models* models, const Block* at, Py_ssize_t index
) noexcept nogil:
    cdef const Shape* shape = &models.shape
    cdef const double* weights = models.theta + at.model * shape.size + at.first
    cdef bint is_shared = shape.members > 1  # otherwise one logarithm also serves the weight
    cdef double constant = whiten_block(
        shape, models.theta + at.covariance, at.lowest, models.factor + index * shape.factor_size,
        1 if is_shared else weights[0],
    ) - 0.5 * shape.d * log(2 * M_PI)
    cdef Py_ssize_t i
    for i in range(shape.members * shape.d):
        if not isfinite(models.theta[at.mean + i]):
            constant = INFINITY
    constant = constant if constant < INFINITY else NAN
    for i in range(shape.members):
        models.offset[at.component + i] = log(weights[i]) + constant if is_shared else constant


cdef void factorize(const Models* models) noexcept nogil:
    """Compute the sweep's `offset` and `factor` from `theta`. An invalid model gets a NaN offset.

    `factor` is the inverse Cholesky factor F of a covariance, and

        offset = log weight + log det F - d log(2 pi) / 2.

    If `floors` and `sets` are given, a covariance well below the floor is invalid too.
    """
    for_each_block(models, FACTORIZE)


cdef inline int raise_to_floor(
    Py_ssize_t d, double* covariance, const double* lowest, const double* fill, double* lower
) noexcept nogil:
    """Raise the diagonal of a covariance matrix wherever a Cholesky pivot has collapsed.

    Pivot i has collapsed at `lowest[i]`, and is replaced by `fill[i]`. Both are at least
    RELATIVE_FLOOR times the variance that the earlier columns explain. Returns the number of pivots
    replaced. All other entries are unchanged, bit for bit.
    """
    cdef int floored = 0
    cdef double explained
    cdef double* variance
    cdef Py_ssize_t i
    for i in range(d):
        explained = cholesky_row(d, i, covariance, lower)
        variance = covariance + i * d + i
        if not variance[0] - explained > max(RELATIVE_FLOOR * explained, lowest[i]):
            variance[0] = explained + max(RELATIVE_FLOOR * explained, fill[i])
            floored += 1
        if i + 1 < d:
            lower[i * d + i] = 1 / (variance[0] - explained)
    return floored


cdef inline int floor_block(
    const Shape* shape, double* covariance, const double* lowest, double* scratch
) noexcept nogil:
    """Apply `raise_to_floor` to a covariance block of any storage, and return the number raised."""
    cdef const double* fill = lowest + shape.d
    cdef int floored = 0
    cdef Py_ssize_t j
    if shape.matrices:
        return raise_to_floor(shape.d, covariance, lowest, fill, scratch)
    for j in range(shape.block_size):
        floored += raise_to_floor(1, covariance + j, lowest + j, fill + j, scratch)
    return floored


cdef inline void floor_one_block(const Models* models, const Block* at) noexcept nogil:
    """Raise a block of `update` to its numerical limits, and record the result in `floored`."""
    cdef int floored = 0
    cdef Py_ssize_t c
    if at.lowest != NULL:
        floored = floor_block(&models.shape, models.update + at.covariance, at.lowest, at.scratch)
    for c in range(models.shape.members):
        models.floored[at.component + c] = floored


cdef void apply_floors(const Models* models) noexcept nogil:
    """Raise the covariances of `update` to `floors`, and count the raised directions in `floored`.
    """
    for_each_block(models, APPLY_FLOORS)


cdef inline void add_scatter(
    const Shape* shape, const double* products, double scale, const double* shift, double* total
) noexcept nogil:
    """Add products + scale * shift shift' to the covariance block `total`. NULL products are zero.

    A diagonal block takes only the diagonal, and a spherical block takes the diagonal's mean.
    """
    cdef Py_ssize_t d = shape.d
    cdef Py_ssize_t i, j
    if shape.structure == SPHERICAL:
        for j in range(d):
            total[0] += ((0 if products == NULL else products[j]) + scale * shift[j] * shift[j]) / d
        return
    if products != NULL:
        add_scaled(total, 1, products, shape.block_size)
    for i in range(d):
        if shape.matrices:
            for j in range(d):
                total[i * d + j] += scale * (shift[i] * shift[j])
        else:
            total[i] += scale * (shift[i] * shift[i])


cdef inline void maximize_block(const Models* models, const Block* at) noexcept nogil:
    """Run the M-step for one covariance block and the means of its components: see `maximize`."""
    cdef const Shape* shape = &models.shape
    cdef Py_ssize_t d = shape.d
    cdef Py_ssize_t size = 1 + d + shape.factor_size
    cdef const double* statistics = models.results + at.model + 1 + at.component * size
    cdef const double* center = models.center + at.mean
    cdef double* mean = models.update + at.mean
    cdef double* covariance = models.update + at.covariance
    cdef double* shift = at.scratch
    cdef double divisor = 0
    cdef double count, moved
    cdef bint stays
    cdef Py_ssize_t c, j

    memset(covariance, 0, shape.block_size * sizeof(double))
    for c in range(shape.members):
        count = models.counts[at.component + c] = statistics[0]
        stays = count < NO_COUNT or (models.fixed_mean != NULL and models.fixed_mean[at.first + c])
        for j in range(d):
            shift[j] = 0 if stays else statistics[1 + j] / count
            mean[c * d + j] = center[c * d + j] + shift[j]
        add_scatter(shape, statistics + 1 + d, -count, shift, covariance)
        divisor += count + models.extra_count
        statistics += size
    if divisor >= NO_COUNT:
        divisor = 1 / divisor
        for j in range(shape.block_size):
            covariance[j] *= divisor
    else:
        memcpy(covariance, models.theta + at.covariance, shape.block_size * sizeof(double))
    floor_one_block(models, at)

    for c in range(shape.members):
        models.moved_far[at.component + c] = False
        for j in range(d):
            moved = mean[c * d + j] - center[c * d + j]
            if moved * moved > FAR_SHIFT * variance_in(shape, covariance, j):
                models.moved_far[at.component + c] = True


cdef void maximize(const Models* models) noexcept nogil:
    """Run the M-step for the means and covariances (RW 4.8, 4.9).

    With the count n, and the posterior-weighted sums of z = x - center and of z z',

        shift = sum(z) / n,    mean = center + shift,
        covariance = (sum(z z') - n shift shift') / (n + extra_count).

    A tied covariance sums both the numerator and the denominator over the components. A component
    without rows keeps its covariance from `theta`.

    Reads:  theta, results, center, fixed_mean, extra_count, and floors (or NULL) with sets.
    Writes: update, counts, floored, moved_far.
    """
    for_each_block(models, MAXIMIZE)


cdef inline void apply_metric(
    const Models* models, const Block* at, const double* metric, bint inverse, double* scratch
) noexcept nogil:
    """Multiply one block's part of `vector` by the complete-data information, or by its inverse.

    `metric` is the precision matrix P for the information, and the covariance C for the `inverse`.
    With the count n, a mean's part g becomes n P g or C g / n, and the covariance's part G becomes
    n P G P / 2 or 2 C G C / n.
    """
    cdef const Shape* shape = &models.shape
    cdef Py_ssize_t d = shape.d
    cdef double* part = models.vector + at.covariance
    cdef double* mean
    cdef double information = 0
    cdef double scale
    cdef Py_ssize_t c, j
    for c in range(shape.members):
        scale = models.counts[at.component + c]
        information += 0.5 * (scale + models.extra_count)
        if inverse:
            scale = 0 if scale < NO_COUNT else 1 / scale
        mean = models.vector + at.mean + c * d
        memcpy(scratch, mean, d * sizeof(double))
        for j in range(d):
            if shape.matrices:
                mean[j] = scale * dot(metric + j * d, scratch, d)
            else:
                mean[j] *= scale * variance_in(shape, metric, j)
    scale = information * (d if shape.structure == SPHERICAL else 1)
    if inverse:
        scale = 0 if scale < NO_COUNT else 1 / scale
    if shape.matrices:
        sandwich(d, scale, metric, part, scratch)
    else:
        for j in range(shape.block_size):
            part[j] = scale * (metric[j] * part[j]) * metric[j]


cdef inline void score_block(const Models* models, const Block* at) noexcept nogil:
    cdef const Shape* shape = &models.shape
    cdef Py_ssize_t d = shape.d
    cdef const double* covariance = models.theta + at.covariance
    cdef double* precision = at.scratch
    cdef double* scratch = precision + shape.factor_size
    cdef double divisor = NO_COUNT
    cdef Py_ssize_t c, j
    for j in range(at.mean, at.mean + shape.members * d):
        models.vector[j] = models.update[j] - models.theta[j]
    for j in range(at.covariance, at.covariance + shape.block_size):
        models.vector[j] = models.update[j] - models.theta[j]
    for c in range(shape.members):
        divisor += models.counts[at.component + c] + models.extra_count
    for c in range(shape.members):  # back to the scatter about the current mean
        add_scatter(
            shape, NULL, models.counts[at.component + c] / divisor,
            models.vector + at.mean + c * d, models.vector + at.covariance,
        )
    if shape.matrices:
        whitener(d, covariance, NULL, scratch)
        gram(d, scratch, precision)
    else:
        for j in range(shape.block_size):
            precision[j] = 1 / covariance[j]
    apply_metric(models, at, precision, False, scratch)


cdef void score(const Models* models) noexcept nogil:
    """Write the gradient at `theta` to `vector`, from `update` and `counts`, by Fisher's identity.

    The gradient is the complete-data information times the EM step, with the new covariance taken
    about the current mean. So it also vanishes at an optimum where a floor or a bound is active.
    """
    for_each_block(models, SCORE)


cdef void precondition(const Models* models) noexcept nogil:
    """Multiply `vector` by the inverse complete-data information at `theta` and `counts`."""
    for_each_block(models, PRECONDITION)


cdef void pool(
    const Shape* shape, const double* counts, double strength, double* theta, double* scratch
) noexcept nogil:
    """Shrink each covariance in `theta` toward the pooled covariance, by `strength` pseudo-rows.

    The weights get the same pseudo-rows. A start then survives a cluster that is too small to
    estimate its covariance.
    """
    cdef Py_ssize_t size = shape.block_size
    cdef double* covariances = theta + shape.k * (1 + shape.d)
    cdef double total = 0
    cdef double share
    cdef Py_ssize_t c, j
    for c in range(shape.k):
        total += counts[c]
    memset(scratch, 0, size * sizeof(double))
    for c in range(shape.k):
        theta[c] = (counts[c] + strength) / (total + shape.k * strength)
        if shape.blocks > 1:
            add_scaled(scratch, counts[c] / total, covariances + c * size, size)
    for c in range(shape.blocks if shape.blocks > 1 else 0):
        share = strength / (counts[c] + strength)
        for j in range(size):
            covariances[c * size + j] *= 1 - share
            covariances[c * size + j] += share * scratch[j]


cdef void set_floors(
    const Shape* shape, const double* mean, const double* variance, double* moments,
    double* floors, double* scratch,
) noexcept nogil:
    """Compute the numerical limits of the variances for one data set, and write them to `floors`.

    `floors` is (2, d): for each column, the Cholesky pivot at which it counts as collapsed, and
    then the pivot that replaces a collapsed one. The second is higher only for a column that
    depends linearly on the earlier columns.

    mean, variance: those of the whole data set.
    moments:        its statistics in the layout PRODUCTS, which are overwritten; or NULL.
    scratch:        factor_size + d doubles.
    """
    cdef Py_ssize_t d = shape.d
    cdef double* lowest = floors
    cdef double* fill = floors + d
    cdef double* before = scratch + shape.factor_size
    cdef double* covariance = NULL if moments == NULL else moments + 1 + d
    cdef double average = 0
    cdef Py_ssize_t j
    for j in range(d):
        if variance[j] > 0:
            lowest[j] = max(DATA_FLOOR * variance[j], (4 * DBL_EPSILON * mean[j]) ** 2)
            fill[j] = max(DEPENDENT_FILL * variance[j], lowest[j])
            average += lowest[j] / d
        else:  # a constant column has no scale except its value
            lowest[j] = fill[j] = 1e-12 * (mean[j] ** 2 if 1e-100 < abs(mean[j]) < 1e100 else 1)
    if shape.structure == SPHERICAL and average > 0:
        lowest[0] = average
    if covariance != NULL:
        add_scatter(shape, NULL, -1 / moments[0], moments + 1, covariance)
        for j in range(d * d):
            covariance[j] /= moments[0]
        for j in range(d):
            before[j] = covariance[j * d + j]
        raise_to_floor(d, covariance, lowest, fill, scratch)
    for j in range(d):
        if covariance == NULL or covariance[j * d + j] == before[j]:
            fill[j] = lowest[j]

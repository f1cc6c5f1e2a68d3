"""Constrained covariance structures: their statistics, collapse detection and variance floors.

A component's "scatter" is its posterior-weighted sample covariance, which is the unconstrained
M-step's estimate. covariances.pxd defines the properties of a structure, such as "coupled".
"""
import numpy as np

from libc.math cimport NAN, isfinite, sqrt
from libc.string cimport memcpy, memset

from mixem._kernels.families cimport normal
from mixem._kernels.families.eigendecomposed cimport impose_on, structure_workspace
from mixem._kernels.families.floors cimport raise_matrix
from mixem._kernels.families.normal cimport SPHERICAL, Structure, shape_of, variance_in
from mixem._kernels.support.arrays cimport matrix, require
from mixem._kernels.support.matrices cimport whitener
from mixem._kernels.support.runtime cimport Workspace, dot, parallel_for, team_size
from mixem._kernels.vector.structs cimport LINE, round_up


# If some scatter is singular, the likelihood of a coupled structure may be unbounded, and its
# M-step would run on to matrices that float64 cannot represent. So its variances are kept above
# this fraction of a typical component's variances, which leaves half of the digits.
cdef double LEAST_SHARE = 1e-8
# A variance within this factor of that limit counts as collapsed. The margin is needed because the
# M-step approaches the limit only slowly when one component gains about what the others lose.
cdef double NEAR_LIMIT = 1e3


cdef Pattern pattern_of(const char* code, bint imposed) noexcept nogil:
    """Return the properties of the covariance structure with this three-letter mclust code."""
    cdef Pattern pattern
    cdef char volume = code[0], shape = code[1], axes = code[2]
    memcpy(pattern.code, code, 3)
    pattern.imposed, pattern.thinned = imposed, imposed and axes == b"I"
    pattern.is_even = shape == b"I"
    pattern.is_shared = volume == b"E" or shape == b"E" or axes == b"E"
    pattern.is_rotated = axes != b"I" and axes != shape
    # If not coupled, there is one shared matrix or one free matrix per component, and raising each
    # matrix to the floor preserves the structure.
    pattern.is_coupled = shape != b"I" and (volume != shape or pattern.is_rotated)
    return pattern


cdef inline Py_ssize_t copy_size(const Shape* shape) noexcept nogil:
    """Return the doubles needed for a parameter vector, k counts and (2, d) numerical limits."""
    return round_up(shape.size + shape.k + 2 * shape.d, LINE)


cdef Py_ssize_t covariances_workspace(const Shape* shape) noexcept nogil:
    cdef Py_ssize_t size = copy_size(shape) + round_up(2 * shape.d, LINE)
    size += structure_workspace(shape.k, shape.d) if shape.matrices else 0
    return size + normal.normal_workspace(shape, 1, 1)


cdef void widen_squares(
    Py_ssize_t k, Py_ssize_t d, const double* thin, double* full
) noexcept nogil:
    """Expand k components' statistics from the diagonal layout SQUARES to the full layout PRODUCTS.

    The off-diagonal products are set to sum_i sum_j / count, so that the columns are uncorrelated.
    """
    cdef double root
    cdef Py_ssize_t _c, i, j
    for _c in range(k):
        memcpy(full, thin, (1 + d) * sizeof(double))
        root = sqrt(max(thin[0], 1e-300))
        for i in range(d):
            for j in range(i):
                full[1 + d + i * d + j] = (thin[1 + i] / root) * (thin[1 + j] / root)
                full[1 + d + j * d + i] = full[1 + d + i * d + j]
            full[1 + d + i * d + i] = thin[1 + d + i]
        thin, full = thin + 1 + 2 * d, full + 1 + d + d * d


cdef bint raise_each(
    const Shape* shape, double* covariances, const double* least, unsigned char* at_floor,
    double* scratch,
) noexcept nogil:
    """Raise each covariance separately to its variance floor. Return whether any was below it."""
    cdef Py_ssize_t d = shape.d
    cdef double* block
    cdef const double* floor
    cdef bint is_below
    cdef bint any_below = False
    cdef Py_ssize_t c, j
    for c in range(shape.blocks):
        block, floor, is_below = covariances + c * shape.block_size, least + c * d, False
        if shape.matrices:
            is_below = dot(floor, floor, d) > 0 and raise_matrix(d, block, floor, scratch)
        for j in range(0 if shape.matrices else shape.block_size):
            if floor[j] > 0 and block[j] < floor[j]:
                block[j], is_below = floor[j], True
        memset(at_floor + c, is_below, shape.members)
        any_below |= is_below
    return any_below


cdef void impose_above(
    const Shape* shape, const Pattern* pattern, double* scatters, const double* near,
    const double* counts, const double* least, double* scratch,
) noexcept nogil:
    """Replace the scatters by a structure's maximum-likelihood covariances above a floor.

    `near` holds the covariances to start from. `impose_on` needs an equal floor in all columns for
    EVV. That structure is invariant to rescaling the columns, so it is fitted in units in which the
    floor is 1.
    """
    cdef Py_ssize_t k = shape.k, d = shape.d
    cdef double* roots = scratch
    cdef double* ones = scratch + d
    cdef double narrowest
    cdef Py_ssize_t c, i, j
    scratch += 2 * d
    if pattern.is_rotated or pattern.code[2] != b"V":
        impose_on(pattern.code, k, d, scatters, near, counts, least, scratch)
        return
    for j in range(d):
        narrowest = scatters[j * (d + 1)]
        for c in range(k):
            narrowest = min(narrowest, scatters[c * d * d + j * (d + 1)])
        roots[j], ones[j] = sqrt(max(least[j], 1e-12 * narrowest)), 1
    for i in range(k * d):
        for j in range(d):
            scatters[i * d + j] /= roots[i % d] * roots[j]
    impose_on(pattern.code, k, d, scatters, near, counts, ones, scratch)
    for i in range(k * d):
        for j in range(d):
            scatters[i * d + j] *= roots[i % d] * roots[j]


cdef double typical_variance(const Models* models, Py_ssize_t column) noexcept nogil:
    """Return the median over components of the scatters' variance in a column, weighted by counts.

    Collapsed variances are left out. The result is zero if all have collapsed.
    """
    cdef Py_ssize_t k = models.shape.k, d = models.shape.d
    cdef const double* variances = models.update + k * (1 + d) + column * (d + 1)
    cdef double collapsed = 2 * models.floors[(2 * models.sets[0] + 1) * d + column]
    cdef double median = 0
    cdef double balance, variance
    cdef bint is_above
    cdef Py_ssize_t c, other
    for c in range(k):
        variance, balance = variances[c * d * d], 0
        for other in range(k):
            if variances[other * d * d] > collapsed:
                is_above = variances[other * d * d] >= variance
                balance += models.counts[other] if is_above else -models.counts[other]
        if variance > collapsed and balance > 0:
            median = max(median, variance)
    return median


cdef void impose_on_update(
    const Pattern* pattern, const Models* models, const double* near, double* scratch
) noexcept nogil:
    """Replace the scatters in a model's `update` by a structure's maximum-likelihood covariances.

    On entry, `models.floored` holds the number of singular directions of each scatter. On exit it
    holds the number of directions in which each component has collapsed, which may be smaller
    because shared parameters can make up for a singular scatter.

    `near` is a parameter vector to start from. It is NULL if the caller has already imposed the
    structure, together with `max_ratio`.
    """
    cdef Py_ssize_t k = models.shape.k, d = models.shape.d
    cdef Py_ssize_t first = k * (1 + d)
    cdef Py_ssize_t only_set = 0
    cdef int* singular = models.floored
    cdef double* limits = scratch + models.shape.size + k
    cdef Models copy = models[0]
    cdef int fewest = singular[0], most = singular[0]
    cdef bint is_gone
    cdef Py_ssize_t c, j
    copy.update, copy.floored = scratch, <int*>(scratch + models.shape.size)
    copy.workspace, copy.threads = scratch + copy_size(&models.shape), 1
    for c in range(k):
        fewest, most = min(fewest, singular[c]), max(most, singular[c])
    if near != NULL and most and pattern.is_coupled:
        for j in range(d):
            limits[j] = max(
                LEAST_SHARE * typical_variance(models, j), models.floors[2 * d * models.sets[0] + j]
            )
        impose_above(
            &models.shape, pattern, models.update + first, near + first, models.counts, limits,
            copy.workspace,
        )
        for j in range(d):
            limits[j] = limits[d + j] = NEAR_LIMIT * limits[j]
        copy.floors, copy.sets = limits, &only_set
    elif near != NULL:
        impose_on(
            pattern.code, k, d, models.update + first, near + first, models.counts, NULL,
            copy.workspace,
        )
    memcpy(copy.update, models.update, models.shape.size * sizeof(double))
    normal.apply_floors(&copy)
    for c in range(k):
        if pattern.code[1] != b"I" and near != NULL:
            copy.floored[c] = max(
                copy.floored[c], singular[c] if pattern.code[1] == b"V" else fewest
            )
        is_gone = (fewest if pattern.code[0] == b"E" or near == NULL else singular[c]) == d
        if not is_gone:
            singular[c] = copy.floored[c]


cdef void raise_covariances(
    const Shape* shape, const Pattern* pattern, double* theta, const double* scatters,
    const double* counts, const double* near, const double* least, unsigned char* at_floor,
    double* scratch,
) noexcept nogil:
    """Replace the covariances of `theta` by the maximum-likelihood ones that respect the floor.

    On entry, `theta` holds the estimates from `scatters` without the floor. `at_floor` marks the
    components whose estimates were below it. A coupled structure is refitted from the scatters,
    starting at the parameter vector `near`.
    """
    cdef Py_ssize_t first = shape.k * (1 + shape.d)
    cdef size_t size = (shape.size - first) * sizeof(double)
    cdef double* copy = scratch
    scratch += copy_size(shape)
    if not pattern.is_coupled:
        raise_each(shape, theta + first, least, at_floor, scratch)
        return
    memcpy(copy, theta + first, size)
    if raise_each(shape, copy, least, at_floor, scratch):
        memcpy(copy, scatters, size)
        impose_above(shape, pattern, copy, near + first, counts, least, scratch)
        memcpy(theta + first, copy, size)


cdef void conditional_variances(
    const Shape* shape, const double* theta, double* variances, double* scratch
) noexcept nogil:
    """Write each component's variance of each column given the other columns, 1 / (C^-1)[j, j].

    `variances` is (k, d). It is NaN for a covariance matrix C that is not positive definite.
    """
    cdef Py_ssize_t d = shape.d
    cdef const double* block
    cdef double precision
    cdef bint is_definite = True
    cdef Py_ssize_t c, i, j
    for c in range(shape.k):
        block = theta + shape.k * (1 + d) + c % shape.blocks * shape.block_size
        if shape.matrices and c < shape.blocks:
            is_definite = isfinite(whitener(d, block, NULL, scratch))
        for j in range(d):
            precision = 0
            for i in range(j, d if shape.matrices else 0):
                precision += scratch[i * d + j] * scratch[i * d + j]
            variances[c * d + j] = (
                variance_in(shape, block, j) if not shape.matrices
                else 1 / precision if is_definite else NAN
            )


# The arguments of `limit_one`.
cdef struct Limits:
    const Shape* shape
    const double* mean
    const double* variance
    double* products
    double* limits
    double* workspace


cdef inline Py_ssize_t limits_workspace(const Shape* shape) noexcept nogil:
    return round_up(shape.factor_size + shape.d, LINE)


cdef void limit_one(void* context, Py_ssize_t i, int thread) noexcept nogil:
    """Compute the numerical limits of the variances for data set i, as one task of `parallel_for`.
    """
    cdef const Limits* job = <const Limits*>context
    cdef Py_ssize_t d = job.shape.d
    normal.set_floors(
        job.shape, job.mean + i * d, job.variance + i * d,
        NULL if job.products == NULL else job.products + i * (2 + d + d * d) + 1,
        job.limits + i * 2 * d, job.workspace + thread * limits_workspace(job.shape),
    )


cdef class Covariances:
    """A covariance structure for k normal components on d columns, as Python code sees it.

    Its methods take arrays with one row per model or data set.
    """

    def __cinit__(
        self, Py_ssize_t k, Py_ssize_t d, int storage, str code, bint imposed, int threads
    ):
        require(k > 0 and d > 0 and 0 <= storage <= SPHERICAL and len(code) == 3, "structure")
        self.shape, self.threads = shape_of(k, d, <Structure>storage), threads
        self.pattern = pattern_of(code.encode(), imposed)
        self.arguments = k, d, storage, code, imposed, threads

    def __reduce__(self):
        return Covariances, self.arguments

    @property
    def traits(self):
        """The structure's flags (is_coupled, is_even, is_shared, is_rotated): see covariances.pxd.
        """
        cdef const Pattern* pattern = &self.pattern
        return pattern.is_coupled, pattern.is_even, pattern.is_shared, pattern.is_rotated

    def widened(self, results):
        """Return sweep results with diagonal second moments expanded to full matrices.

        The sweep may have had any number of components. See `widen_squares`.
        """
        cdef Py_ssize_t count = len(results), d = self.shape.d
        cdef Py_ssize_t k = results.shape[1] // (1 + 2 * d)
        cdef Py_ssize_t narrow = 1 + k * (1 + 2 * d), wide = 1 + k * (1 + d + d * d)
        cdef const double* thin = matrix(results, count, narrow)
        widened = np.empty((count, wide))
        cdef double* full = matrix(widened, count, wide)
        cdef Py_ssize_t i
        for i in range(count):
            full[i * wide] = thin[i * narrow]
            widen_squares(k, d, thin + i * narrow + 1, full + i * wide + 1)
        return widened

    def limits(self, mean, variance, products=None):
        """Return the numerical limits of the variances, (data sets, 2, d): see `normal.set_floors`.

        `products`, if given, are the results of a one-component sweep, and are overwritten.
        """
        cdef Py_ssize_t count = len(mean), d = self.shape.d
        cdef double work = 100.0 * d + (0 if products is None else 1.0 * d * d * d)
        cdef int team = team_size(self.threads, count, count * work)
        cdef Workspace workspace = Workspace(team * limits_workspace(&self.shape))
        limits = np.empty((count, 2, d))
        cdef Limits job = Limits(
            &self.shape, matrix(mean, count, d), matrix(variance, count, d), NULL,
            matrix(limits, count, 2 * d), workspace.start,
        )
        if products is not None and self.shape.matrices:
            job.products = matrix(products, count, 2 + d + d * d)
        with nogil:
            parallel_for(count, limit_one, &job, team)
        return limits

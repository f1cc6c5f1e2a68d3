"""What a structure of the covariances means for their statistics, collapse and floor."""
import numpy as np

from libc.math cimport NAN, isfinite, sqrt
from libc.string cimport memcpy, memset

from mixem._kernels cimport normal
from mixem._kernels.arrays cimport flags, indices, integers, matrix, require, strided
from mixem._kernels.floors cimport raise_matrix
from mixem._kernels.matrices cimport whitener
from mixem._kernels.normal cimport SPHERICAL, Structure, shape_of, variance_in
from mixem._kernels.runtime cimport Workspace, dot, parallel_for, team_size
from mixem._kernels.structs cimport LINE, round_up
from mixem._kernels.structures cimport impose_on, structure_workspace


cdef Pattern pattern_of(const char* code, bint imposed) noexcept nogil:
    cdef Pattern pattern
    cdef char volume = code[0], shape = code[1], axes = code[2]
    memcpy(pattern.code, code, 3)
    pattern.imposed, pattern.thinned = imposed, imposed and axes == b"I"
    # Clipping the eigenvalues keeps what is equal or variable in both volume and shape, unless
    # unequal shapes have common axes.
    pattern.is_coupled = shape != b"I" and (volume != shape or (shape == b"V" and axes == b"E"))
    pattern.is_even = shape == b"I" or (axes != b"I" and axes != shape)
    pattern.is_shared = volume == b"E" or shape == b"E" or axes == b"E"
    return pattern


cdef Py_ssize_t covariances_workspace(const Shape* shape) noexcept nogil:
    cdef Py_ssize_t own = round_up(
        shape.size + shape.k + shape.d * (2 + shape.factor_size // shape.d), LINE
    )
    return own + (structure_workspace(shape.k, shape.d) if shape.matrices else 0)


cdef void widen_squares(
    Py_ssize_t k, Py_ssize_t d, const double* thin, double* full
) noexcept nogil:
    """From statistics of SQUARES to those of PRODUCTS, for uncorrelated columns."""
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


cdef void collapse_within(
    const Pattern* pattern, const Models* models, bint bounded, double* scratch
) noexcept nogil:
    """Of one model, whose `floored` has the scatters' singular directions: what its components
    share may make up for those. It is `bounded` under a max_ratio."""
    cdef Py_ssize_t k = models.shape.k, d = models.shape.d
    cdef int* singular = models.floored
    cdef Models own = models[0]
    cdef int fewest = singular[0]
    cdef bint is_gone
    cdef Py_ssize_t c
    own.update, own.floored = scratch, <int*>(scratch + models.shape.size)
    memcpy(own.update, models.update, models.shape.size * sizeof(double))
    normal.apply_floors(&own)
    for c in range(k):
        fewest = min(fewest, singular[c])
    for c in range(k):
        if pattern.code[1] != b"I" and not bounded:
            own.floored[c] = max(own.floored[c], singular[c] if pattern.code[1] == b"V" else fewest)
        is_gone = (fewest if pattern.code[0] == b"E" or bounded else singular[c]) == d
        if not is_gone:
            singular[c] = own.floored[c]


cdef bint raise_each(
    const Shape* shape, double* covariances, const double* least, double factor,
    unsigned char* resting, double* scratch,
) noexcept nogil:
    """To so many times their floors. Returns whether any was below."""
    cdef Py_ssize_t d = shape.d
    cdef double* block
    cdef bint is_below
    cdef bint any_below = False
    cdef Py_ssize_t c, j
    for c in range(shape.blocks):
        block, is_below = covariances + c * shape.block_size, False
        for j in range(d):
            scratch[j] = least[c * d + j] * factor
        if shape.matrices:
            is_below = dot(scratch, scratch, d) > 0 and raise_matrix(d, block, scratch, scratch + d)
        for j in range(0 if shape.matrices else shape.block_size):
            if scratch[j] > 0 and block[j] < scratch[j]:
                block[j], is_below = scratch[j], True
        memset(resting + c, is_below, shape.members)
        any_below |= is_below
    return any_below


cdef void impose_above(
    const Shape* shape, const Pattern* pattern, double* scatters, const double* near,
    const double* counts, const double* least, double* scratch,
) noexcept nogil:
    """EVV is kept when columns are rescaled, so it is fitted where the floor is even."""
    cdef Py_ssize_t k = shape.k, d = shape.d
    cdef double* roots = scratch
    cdef double* ones = scratch + d
    cdef double narrowest
    cdef Py_ssize_t c, i, j
    scratch += 2 * d
    if pattern.is_even or pattern.code[2] != b"V":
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


cdef void raise_covariances(
    const Shape* shape, const Pattern* pattern, double* theta, const double* scatters,
    const double* counts, const double* near, const double* least, unsigned char* resting,
    double* scratch,
) noexcept nogil:
    """Theta has the likeliest covariances for the scatters, but for the floor."""
    cdef Py_ssize_t first = shape.k * (1 + shape.d)
    cdef size_t size = (shape.size - first) * sizeof(double)
    cdef double* copy = scratch
    scratch += shape.size
    if not pattern.is_coupled:
        raise_each(shape, theta + first, least, 1, resting, scratch)
        return
    memcpy(copy, theta + first, size)
    if raise_each(shape, copy, least, 1, resting, scratch):
        memcpy(copy, scatters, size)
        impose_above(shape, pattern, copy, near + first, counts, least, scratch)
        memcpy(theta + first, copy, size)
    raise_each(shape, copy, least, 1 + 1e-6, resting, scratch)


cdef void conditional_variances(
    const Shape* shape, const double* theta, double* variances, double* scratch
) noexcept nogil:
    """(k, d): of each column, given the others."""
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


cdef struct Job:
    const Shape* shape
    const Pattern* pattern
    double* theta
    const double* scatters
    Py_ssize_t scatters_stride
    const double* counts
    const double* near
    const double* least
    unsigned char* resting
    double* workspace


cdef void raise_one(void* context, Py_ssize_t i, int thread) noexcept nogil:
    cdef const Job* job = <const Job*>context
    cdef const Shape* shape = job.shape
    raise_covariances(
        shape, job.pattern, job.theta + i * shape.size, job.scatters + i * job.scatters_stride,
        job.counts + i * shape.k, job.near + i * shape.size, job.least + i * shape.k * shape.d,
        job.resting + i * shape.k, job.workspace + thread * covariances_workspace(shape),
    )


cdef class Covariances:
    """Python's way to these: arrays with a row for each model."""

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
        """Whether it is coupled, even and shared."""
        return self.pattern.is_coupled, self.pattern.is_even, self.pattern.is_shared

    def widened(self, results):
        """Of a sweep with any number of components."""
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

    def collapse_within(self, update, singular, floors, sets, bint bounded):
        """`singular` is changed in place."""
        cdef Py_ssize_t count = len(update)
        cdef Py_ssize_t own = covariances_workspace(&self.shape)
        cdef Workspace workspace = Workspace(own + normal.normal_workspace(&self.shape, 1, 1))
        cdef Models models
        cdef Py_ssize_t _model
        memset(&models, 0, sizeof(Models))
        models.shape, models.count, models.threads = self.shape, 1, 1
        models.workspace = workspace.start + own
        models.update = matrix(update, count, self.shape.size)
        models.floored = integers(singular, count, self.shape.k)
        models.floors = matrix(floors, len(floors), 2 * self.shape.d)
        models.sets = indices(sets, count, len(floors))
        for _model in range(count):
            collapse_within(&self.pattern, &models, bounded, workspace.start)
            models.update += self.shape.size
            models.floored += self.shape.k
            models.sets += 1

    def raise_to(self, theta, scatters, counts, near, least):
        """In place. Returns the components that the floor holds."""
        cdef Py_ssize_t count = len(theta), k = self.shape.k, d = self.shape.d
        cdef Py_ssize_t size = self.shape.size
        cdef int team = team_size(
            self.threads, count, count * k * (1000.0 + 30.0 * d * self.shape.factor_size)
        )
        cdef Workspace workspace = Workspace(team * covariances_workspace(&self.shape))
        resting = np.empty((count, k), bool)
        cdef Job job = Job(
            &self.shape, &self.pattern, matrix(theta, count, size), NULL, 0,
            matrix(counts, count, k), matrix(near, count, size), matrix(least, count, k * d),
            flags(resting, count, k), workspace.start,
        )
        if self.pattern.is_coupled:
            job.scatters = strided(scatters, count, size - k * (1 + d), &job.scatters_stride)
        with nogil:
            parallel_for(count, raise_one, &job, team)
        return resting

    def variances(self, theta):
        cdef Py_ssize_t count = len(theta), k = self.shape.k, d = self.shape.d
        cdef const double* models = matrix(theta, count, self.shape.size)
        cdef Workspace scratch = Workspace(self.shape.factor_size)
        variances = np.empty((count, k, d))
        cdef double* out = matrix(variances, count, k * d)
        cdef Py_ssize_t i
        for i in range(count):
            conditional_variances(
                &self.shape, models + i * self.shape.size, out + i * k * d, scratch.start
            )
        return variances

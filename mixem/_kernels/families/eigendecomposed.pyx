"""The M-step for normal covariances that share their volume, shape or orientation.

A covariance is volume * D diag(shape) D'. The three letters of a structure say whether the volume,
the shape and the orientation D are Equal in all components, Variable, or the Identity. The input is
the scatters, which are the components' posterior-weighted sample covariances. Given the axes D, the
scatters' variances along them determine volume and shape. Where volume and shape, or common axes,
must be found by alternating maximisation, the iteration starts at the current covariances and each
step raises the likelihood.

A variance floor is a diagonal matrix F of minimum variances. Along an axis u, a covariance must
have a variance of at least u' F u, so the bound follows each column's units however the axes
rotate. Under a common shape, the floor becomes a lower bound on the shape and a lower bound of 1 on
the volumes, so the alternating steps only need to clip.
"""
from libc.math cimport NAN, exp, fabs, isfinite, log, sqrt
from libc.string cimport memcpy, memset

from mixem._kernels.families.floors cimport raise_matrix, raise_workspace
from mixem._kernels.support.arrays cimport matrix, require
from mixem._kernels.support.matrices cimport gram, whitener
from mixem._kernels.support.runtime cimport Workspace, add_scaled, dot, parallel_for, team_size
from mixem._kernels.vector.structs cimport carve

include "axes.pxi"


cdef enum:
    MAX_ITERATIONS = 40  # of an alternating maximisation, within one M-step

cdef double TOLERANCE = 1e-10  # the relative change at which that iteration has converged
# Common axes converge slowly. Their iteration ends once a step adds less than this fraction of the
# M-step's total gain, which gives a generalised EM step with the same fixed points.
cdef double LEAST_GAIN = 0.3


# The sizes of a model, and the three letters of its structure.
cdef struct Job:
    Py_ssize_t k
    Py_ssize_t d
    char volume
    char shape
    char orientation

# The arguments of `impose_one`.
cdef struct Batch:
    const char* code
    Py_ssize_t k
    Py_ssize_t d
    Py_ssize_t stride  # between models
    double* scatters
    const double* present
    const double* counts
    double* workspace

# The workspace for one model.
cdef struct Space:
    double* share  # (k,): each component's fraction of the total count
    double* volume  # (k,)
    double* along  # (k, d): the scatters' variances along the axes
    double* fitted  # (k, d): the fitted covariances' variances along the axes
    double* axes  # (k, d, d): each row is an axis
    double* scratch  # for raise_matrix; it holds more than 2 d^2 doubles
    double* spectral  # for diagonalize
    double* widened  # (d, d): a scatter that is raised to the floor
    const double* floor  # (d,): the variance floor along the columns, or NULL
    double* least  # (d,): the variance floor along the axes, or NULL


cdef Py_ssize_t lay_out(Py_ssize_t k, Py_ssize_t d, double* base, Space* space) noexcept nogil:
    """Divide the memory at `base` among the arrays of `space`, and return its size in doubles.

    With a NULL `base`, only the size is computed.
    """
    cdef Py_ssize_t used = 0
    space.share, space.volume = carve(base, &used, k), carve(base, &used, k)
    space.along, space.fitted = carve(base, &used, k * d), carve(base, &used, k * d)
    space.axes = carve(base, &used, k * d * d)
    space.scratch = carve(base, &used, raise_workspace(d))
    space.widened, space.least = carve(base, &used, d * d), carve(base, &used, d)
    space.spectral = carve(base, &used, d * (d + 3))
    return used


include "volumes.pxi"


cdef bint take_diagonals(const Job* job, const double* scatters, Space* space) noexcept nogil:
    """Copy the scatters' diagonals to `space.along`, and return whether all are positive.

    If there is a floor, variances that were lost to rounding are first made positive.
    """
    cdef Py_ssize_t d = job.d
    cdef Py_ssize_t c, j
    for c in range(job.k):
        for j in range(d):
            space.along[c * d + j] = scatters[c * d * d + j * (d + 1)]
            if space.least != NULL and space.along[c * d + j] < 1e-30 * space.least[j]:
                space.along[c * d + j] = 1e-30 * space.least[j]
            if not space.along[c * d + j] > 0:
                return False
    return True


cdef bint fit_proportional(const Job* job, double* scatters, Space* space) noexcept nogil:
    """Fit EEE or VEE, in which covariance c is volume_c * C, and overwrite the scatters S_c.

    VEE alternates between C = sum(share_c S_c / volume_c) and volume_c = trace(S_c C^-1) / d.
    Returns False if C is not positive definite or a volume is not positive.
    """
    cdef Py_ssize_t size = job.d * job.d
    cdef double* pooled = space.axes
    cdef double change, volume
    cdef Py_ssize_t _iteration, c, i
    for _iteration in range(MAX_ITERATIONS):
        memset(pooled, 0, size * sizeof(double))
        for c in range(job.k):
            add_scaled(pooled, space.share[c] / space.volume[c], scatters + c * size, size)
        if job.volume == b"E":
            break
        if space.least != NULL:
            raise_matrix(job.d, pooled, space.least, space.scratch)
        if not isfinite(whitener(job.d, pooled, NULL, space.scratch)):
            return False
        gram(job.d, space.scratch, space.scratch + size)
        change = 0
        for c in range(job.k):
            volume = dot(scatters + c * size, space.scratch + size, size) / job.d
            if not volume > 0:
                return False
            if space.least != NULL:
                volume = max(volume, 1)
            change = max(change, fabs(volume / space.volume[c] - 1))
            space.volume[c] = volume
        if not change > TOLERANCE:
            break
    for c in range(job.k):
        for i in range(size):
            scatters[c * size + i] = space.volume[c] * pooled[i]
    return True


cdef double rotate_common_axes(const Job* job, double* scatters, Space* space) noexcept nogil:
    """Rotate each pair of common axes to best fit the variances, and return the fall in loss.

    The loss is the sum over components and axes of share * scatter[j, j] / fitted[j]. Under a
    rotation by the angle t it varies as level * cos(2 t) + skew * sin(2 t). The scatters are
    rotated with the axes.
    """
    cdef Py_ssize_t d = job.d
    cdef double gain = 0
    cdef double* precision = space.fitted  # overwritten by share / fitted
    cdef double level, skew, contrast, size
    cdef double* scatter
    cdef Rotation rotation
    cdef Py_ssize_t c, i, j
    for i in range(job.k * d):
        precision[i] = space.share[i // d] / space.fitted[i]
    for i in range(d):
        for j in range(i):
            level = skew = size = 0
            for c in range(job.k):
                scatter = scatters + c * d * d
                contrast = precision[c * d + i] - precision[c * d + j]
                level += contrast * (scatter[i * d + i] - scatter[j * d + j]) / 2
                skew += contrast * scatter[i * d + j]
            size = length(level, skew)
            if not size > 1e-20:
                continue
            rotation = half_rotation(i, j, -level / size, -skew / size)
            gain += 2 * size * rotation.sine * rotation.sine
            rotate_rows(d, &rotation, space.axes)
            for c in range(job.k):
                rotate_symmetric(d, &rotation, scatters + c * d * d)
    return gain


cdef bint fit_common_axes(
    const Job* job, double* scatters, const double* present, Space* space
) noexcept nogil:
    """Fit EVE or VVE, whose components share their axes, and overwrite the scatters.

    It alternates between fitting the variances and rotating the axes, starting from the axes of the
    covariances `present`. Returns False if a scatter's variance along an axis is not positive.
    """
    cdef Py_ssize_t d = job.d
    cdef Py_ssize_t size = d * d
    cdef double gain = 1, total = 0
    cdef Py_ssize_t iteration, c
    # The current covariances have the same axes as any weighted sum of them. Unequal weights keep
    # the sum's eigenvalues distinct.
    memset(space.scratch, 0, size * sizeof(double))
    for c in range(job.k):
        add_scaled(space.scratch, sqrt(2.0 + c) / present[c * size], present + c * size, size)
    diagonalize(d, space.scratch, space.axes, space.spectral)
    for c in range(job.k):
        express_along(d, space.axes, scatters + c * size, space.scratch)
    for iteration in range(MAX_ITERATIONS + 1):
        if space.floor != NULL:
            bound_along_axes(1, d, space)
        if not take_diagonals(job, scatters, space):
            return False
        fit_variances(job, space)
        if iteration == MAX_ITERATIONS or not gain > max(LEAST_GAIN * total, TOLERANCE * TOLERANCE):
            break
        gain = rotate_common_axes(job, scatters, space)
        total += gain
    for c in range(job.k):
        compose(d, space.axes, space.fitted + c * d, scatters + c * size)
    return True


cdef void find_principal_axes(const Job* job, double* scatters, Space* space) noexcept nogil:
    """Express each scatter along its principal axes, in decreasing order of variance.

    A singular scatter has no unique axes within its null space, so there it takes the floor's axes.
    """
    cdef Py_ssize_t d = job.d
    cdef Py_ssize_t size = d * d
    cdef Py_ssize_t c
    for c in range(job.k):
        if space.floor != NULL:
            memcpy(space.widened, scatters + c * size, size * sizeof(double))
        if space.floor == NULL or not raise_matrix(d, space.widened, space.floor, space.scratch):
            diagonalize(d, scatters + c * size, space.axes + c * size, space.spectral)
            continue
        add_scaled(space.widened, 1, scatters + c * size, size)  # to order the raised variances
        diagonalize(d, space.widened, space.axes + c * size, space.spectral)
        express_along(d, space.axes + c * size, scatters + c * size, space.scratch)
    if space.floor != NULL:
        bound_along_axes(job.k, d, space)


cdef bint fit_model(
    const Job* job, double* scatters, const double* present, Space* space
) noexcept nogil:
    """Replace one model's scatters by the structure's covariances. Return False on failure."""
    cdef Py_ssize_t d = job.d
    cdef Py_ssize_t size = d * d
    cdef double least_volume
    cdef Py_ssize_t c, j
    for c in range(job.k):
        space.volume[c] = 0 if job.volume == b"V" else 1
        for j in range(d if job.volume == b"V" else 0):
            space.volume[c] += present[c * size + j * (d + 1)]
    if space.least != NULL and job.volume == b"V":  # scale the volumes so that the smallest is 1
        least_volume = space.volume[0]
        for c in range(job.k):
            least_volume = min(least_volume, space.volume[c])
        for c in range(job.k):
            space.volume[c] /= least_volume
    if job.orientation == b"E" and job.shape == b"E":
        return fit_proportional(job, scatters, space)
    if job.orientation == b"E":
        return fit_common_axes(job, scatters, present, space)
    if job.shape == b"V" and job.orientation == b"V" and space.least == NULL:
        # EVV needs no axes: each scatter is only rescaled, using its determinant to the power
        # 1 / d.
        for c in range(job.k):
            space.along[c * d] = exp(-2 * whitener(d, scatters + c * size, NULL, space.scratch) / d)
            for j in range(d):
                space.along[c * d + j] = space.along[c * d]
        fit_variances(job, space)
        for c in range(job.k):
            for j in range(size):
                scatters[c * size + j] *= space.fitted[c * d] / space.along[c * d]
        return True
    if job.orientation == b"V":
        find_principal_axes(job, scatters, space)
    if not take_diagonals(job, scatters, space):
        return False
    fit_variances(job, space)
    memset(scatters, 0, job.k * size * sizeof(double))
    for c in range(job.k):
        if job.orientation == b"V":
            compose(d, space.axes + c * size, space.fitted + c * d, scatters + c * size)
        for j in range(d if job.orientation == b"I" else 0):
            scatters[c * size + j * (d + 1)] = space.fitted[c * d + j]
    return True


cdef Py_ssize_t structure_workspace(Py_ssize_t k, Py_ssize_t d) noexcept nogil:
    cdef Space space
    return lay_out(k, d, NULL, &space)


cdef void impose_on(
    const char* code, Py_ssize_t k, Py_ssize_t d, double* scatters, const double* present,
    const double* counts, const double* least, double* scratch,
) noexcept nogil:
    """Replace k scatters by the maximum-likelihood covariances of the structure `code`, in place.

    `counts` are the components' summed posteriors. `present` holds the covariances to start from,
    and may be the same array as `scatters`. `least` is NULL, or a variance floor (d,) for a
    structure that is not spherical. For EVV the floor must be equal in all columns.

    If the covariances are not positive definite, their first entry becomes NaN.
    """
    cdef Job job = Job(k, d, code[0], code[1], code[2])
    cdef double total = 0
    cdef Space space
    cdef Py_ssize_t c
    lay_out(k, d, scratch, &space)
    space.floor = least
    space.least = NULL if least == NULL else <double*>memcpy(space.least, least, d * sizeof(double))
    for c in range(k):
        space.share[c] = max(counts[c], 1e-100)
        total += space.share[c]
    for c in range(k):
        space.share[c] /= total
    if not fit_model(&job, scatters, present, &space):
        scatters[0] = NAN


cdef void impose_one(void* context, Py_ssize_t i, int thread) noexcept nogil:
    """Apply `impose_on` to model i of a batch, as one task of `parallel_for`."""
    cdef const Batch* batch = <const Batch*>context
    impose_on(
        batch.code, batch.k, batch.d, batch.scatters + i * batch.stride,
        batch.present + i * batch.stride, batch.counts + i * batch.k, NULL,
        batch.workspace + thread * structure_workspace(batch.k, batch.d),
    )


def impose(str code, Py_ssize_t d, theta, present, counts, int threads):
    """Impose the structure `code` on the covariances in each row of `theta`, in place.

    Each row is the parameter vector of a normal mixture. The rows of `present` give the covariances
    to start from. See `impose_on`.
    """
    cdef Py_ssize_t count = len(theta)
    cdef Py_ssize_t k = counts.shape[1]
    cdef Py_ssize_t first = k * (1 + d)
    cdef Py_ssize_t size = first + k * d * d
    cdef bytes letters = code.encode()
    require(len(code) == 3 and code != "VVV" and d > 0, "code or d")
    cdef int team = team_size(threads, count, 300.0 * count * k * d * d * d)
    cdef Workspace workspace = Workspace(team * structure_workspace(k, d))
    cdef Batch batch = Batch(
        letters, k, d, size, matrix(theta, count, size) + first,
        matrix(present, count, size) + first, matrix(counts, count, k), workspace.start,
    )
    with nogil:
        parallel_for(count, impose_one, &batch, team)

# The caller's workspace, cut into the arrays that the C API's functions use.
from libc.string cimport memcpy, memset

from mixem._kernels.bfgs cimport memory_size
from mixem._kernels.centers cimport centers_workspace
from mixem._kernels.normal cimport Models, Shape, normal_workspace, plan_of
from mixem._kernels.structs cimport Plan, Rows, carve
from mixem._kernels.sweep cimport result_size, sweep_workspace_bound
from mixem.capi cimport mixem_normal


# Parameters, with what one sweep tells of them.
cdef struct Point:
    double objective
    Py_ssize_t collapsed  # directions that a floor holds, and empty components
    double* theta
    double* update
    double* counts

cdef enum:
    POINTS = 4  # the present one, a trial, one kept during an escape, and the best start's

cdef struct Space:
    Shape shape
    Rows rows
    int threads
    Py_ssize_t passes
    Py_ssize_t first_set  # zero
    Py_ssize_t live  # rows with weight
    double total  # weight
    double unit  # the weight of one observation
    Point points[POINTS]
    double* offset
    double* factor
    double* results
    double* mean  # (d,) each, of the whole data set
    double* variance
    double* scale
    double* metric
    double* floors
    double* floored
    double* drifted
    double* vector  # a theta
    double* memory  # of BFGS
    double* scratch  # of whichever kernel runs


cdef Py_ssize_t lay_out(
    Space* space, Shape shape, Py_ssize_t n, int threads, bint fits, double* base
) noexcept nogil:
    """Returns the doubles used. With a NULL base it only counts."""
    cdef Py_ssize_t k = shape.k, d = shape.d
    cdef Plan plan = plan_of(&shape)
    cdef Py_ssize_t used = 0
    cdef Py_ssize_t i
    memset(space, 0, sizeof(Space))
    space.shape, space.threads = shape, threads
    for i in range(POINTS if fits else 1):
        space.points[i].theta = carve(base, &used, shape.size)
        space.points[i].update = carve(base, &used, shape.size)
        space.points[i].counts = carve(base, &used, k)
    space.offset = carve(base, &used, k)
    space.factor = carve(base, &used, shape.blocks * shape.factor_size)
    space.results = carve(base, &used, result_size(&plan))
    space.mean = carve(base, &used, d)
    space.variance = carve(base, &used, d)
    space.scale = carve(base, &used, d)
    space.metric = carve(base, &used, d)
    space.floors = carve(base, &used, 2 * d)
    space.floored = carve(base, &used, k)
    space.drifted = carve(base, &used, k)
    cdef Py_ssize_t scratch = max(
        normal_workspace(&shape, 1, threads), sweep_workspace_bound(&plan, n, threads)
    )
    if fits:
        space.vector = carve(base, &used, shape.size)
        space.memory = carve(base, &used, memory_size(shape.size))
        scratch = max(scratch, centers_workspace(n, d, k))
    space.scratch = carve(base, &used, scratch)
    return used


cdef Models models_at(Space* space, const Point* point) noexcept nogil:
    """Without floors."""
    cdef Models models
    memset(&models, 0, sizeof(Models))
    models.shape, models.count, models.threads = space.shape, 1, space.threads
    models.workspace, models.sets, models.vector = space.scratch, &space.first_set, space.vector
    models.theta, models.center = point.theta, point.theta
    models.update, models.counts = point.update, point.counts
    models.offset, models.factor, models.results = space.offset, space.factor, space.results
    models.floored, models.drifted = <int*>space.floored, <unsigned char*>space.drifted
    return models


cdef void read_model(const Shape* shape, const mixem_normal* model, double* theta) noexcept nogil:
    cdef Py_ssize_t k = shape.k, d = shape.d
    memcpy(theta, model.weights, k * sizeof(double))
    memcpy(theta + k, model.mean, k * d * sizeof(double))
    memcpy(theta + k + k * d, model.covariance, shape.blocks * shape.block_size * sizeof(double))


cdef inline bint comes_before(const double* one, const double* other, Py_ssize_t d) noexcept nogil:
    cdef Py_ssize_t j
    for j in range(d):
        if one[j] != other[j]:
            return one[j] < other[j]
    return one < other


cdef void write_model(
    const Shape* shape, const double* theta, bint by_location, mixem_normal* model
) noexcept nogil:
    cdef Py_ssize_t k = shape.k, d = shape.d, size = shape.block_size
    cdef const double* means = theta + k
    cdef Py_ssize_t c, other, place
    for c in range(k):
        place = 0 if by_location else c
        for other in range(k if by_location else 0):
            place += comes_before(means + other * d, means + c * d, d)
        model.weights[place] = theta[c]
        memcpy(model.mean + place * d, means + c * d, d * sizeof(double))
        if c < shape.blocks:
            memcpy(
                model.covariance + (place if shape.blocks > 1 else 0) * size,
                means + k * d + c * size, size * sizeof(double),
            )

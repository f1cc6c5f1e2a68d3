# The state that all clustering methods share.
#
# A "cloud" is a standardized, weighted subsample of a data set, together with the current centers
# and the assignment of its rows to them.
from libc.stdint cimport int64_t, uint64_t

from mixem._kernels.support.random cimport uniform
from mixem._kernels.support.runtime cimport add_scaled, is_raised, vector_kernels
from mixem._kernels.vector.structs cimport (
    COUNTS, DIAGONAL, SQUARES, TILE, Components, MomentKind, Plan, RowOutputs, Rows, carve,
    plain_components, plain_plan, round_up, row_outputs, statistic_size,
)


cdef enum:
    # Rows times centers times columns that are assigned between two checks for Ctrl-C: about 0.1 s.
    BLOCK_WORK = 500_000_000

cdef struct Cloud:
    Py_ssize_t n
    Py_ssize_t d
    Py_ssize_t k
    Alarm* alarm  # or NULL
    int thread
    bint is_weighted  # otherwise every weight is one
    uint64_t seed
    uint64_t draws  # random numbers drawn so far
    double* x  # (d, n)
    double* weight  # (n,)
    double* centers  # (k, d)
    double* metric  # (d,): each column's scale factor in the distance
    double* tails  # (d,): max(kurtosis / HEAVY_KURTOSIS, 1)
    double* best  # the centers and metric of the best k-means run so far
    double* closeness  # (n,): minus half the squared distance to the nearest center
    int64_t* label  # (n,)
    double* result  # of the last assignment: minus its cost, then each cluster's statistics
    double* block_result  # like `result`, for one block of rows
    double* zeros  # (k,)
    double* by_row  # 2 n + 1 + d doubles of scratch
    double* by_cluster  # (1 + d, n) scratch: the weights and the columns, sorted by cluster
    Py_ssize_t* ends  # (k + 1,) scratch: where the clusters end in `by_cluster`
    double* by_center  # (k, 4 d + 4) scratch
    double* workspace


cdef Py_ssize_t lay_out(
    Cloud* cloud, Py_ssize_t n, Py_ssize_t d, Py_ssize_t k, double* base
) noexcept nogil:
    """Point a cloud's arrays into the workspace `base`, and return the doubles used.

    With a NULL base, it only counts them.
    """
    cdef Plan plan = plain_plan(k, d, DIAGONAL, SQUARES, True, True)
    cdef Py_ssize_t used = 0
    cloud.d, cloud.k, cloud.draws = d, k, 0
    cloud.x = carve(base, &used, n * d)
    cloud.weight = carve(base, &used, n)
    cloud.closeness = carve(base, &used, n)
    cloud.label = <int64_t*>carve(base, &used, n)
    cloud.result = carve(base, &used, 1 + k * (1 + 2 * d))
    cloud.block_result = carve(base, &used, 1 + k * (1 + 2 * d))
    cloud.best = carve(base, &used, (k + 1) * d)
    cloud.tails = carve(base, &used, d)
    cloud.zeros = carve(base, &used, k)
    cloud.by_row = carve(base, &used, 2 * n + 1 + d)
    cloud.by_cluster = carve(base, &used, (1 + d) * n * (k > 1))
    cloud.ends = <Py_ssize_t*>carve(base, &used, k + 1)
    cloud.by_center = carve(base, &used, k * (4 * d + 4))
    cloud.workspace = carve(base, &used, vector_kernels().chunk.workspace(&plan))
    return used


cdef inline bint gives_up(const Cloud* cloud) noexcept nogil:
    """Return whether the clustering should stop because of Ctrl-C."""
    cdef double work = 100.0 * cloud.n * cloud.k * cloud.d
    return cloud.alarm != NULL and is_raised(cloud.alarm, cloud.thread, work)


cdef inline double next_uniform(Cloud* cloud) noexcept nogil:
    cloud.draws += 1
    return uniform(cloud.seed, cloud.draws)


cdef double assign(
    Cloud* cloud, Py_ssize_t first, Py_ssize_t count, MomentKind moments, bint by_row
) noexcept nogil:
    """Assign each row to the nearest of the `count` centers that start at index `first`.

    Returns half the sum of squared distances, and leaves the clusters' moments in cloud.result. Row
    weights are ignored if `moments` is COUNTS. With `by_row`, cloud.label and cloud.closeness are
    filled too.
    """
    cdef Plan plan = plain_plan(count, cloud.d, DIAGONAL, moments, True, True)
    cdef Rows rows = Rows(
        <const char*>cloud.x, cloud.n, sizeof(double), cloud.n * sizeof(double), False, NULL, NULL
    )
    if moments != COUNTS and cloud.is_weighted:
        rows.weight = cloud.weight
    cdef const double* centers = cloud.centers + first * cloud.d
    cdef Components model = plain_components(cloud.zeros, centers, cloud.metric, centers)
    cdef RowOutputs outputs = row_outputs(cloud.closeness, NULL, cloud.label)
    cdef Py_ssize_t step = round_up(1 + BLOCK_WORK // (count * cloud.d), TILE)
    cdef Py_ssize_t size = 1 + count * statistic_size(moments, cloud.d)
    cdef Py_ssize_t start = 0
    while start == 0 or (start < cloud.n and not gives_up(cloud)):
        vector_kernels().chunk.run(
            &plan, &rows, &model, &outputs if by_row else NULL, start, min(start + step, cloud.n),
            cloud.workspace, cloud.block_result if start else cloud.result,
        )
        if start:
            add_scaled(cloud.result, 1, cloud.block_result, size)
        start += step
    return -cloud.result[0]


cdef inline void center_on_row(Cloud* cloud, Py_ssize_t c, Py_ssize_t row) noexcept nogil:
    """Set center c to the given row of the subsample."""
    cdef Py_ssize_t j
    for j in range(cloud.d):
        cloud.centers[c * cloud.d + j] = cloud.x[j * cloud.n + row]


cdef inline double merge_cost(
    Py_ssize_t d, double count, const double* mean, double other_count, const double* other_mean
) noexcept nogil:
    """Return the increase in the sum of squares from merging two clusters (Ward's criterion).

    That is |mean - other_mean|^2 count other_count / (count + other_count).
    """
    cdef double distance = 0
    cdef Py_ssize_t j
    for j in range(d):
        distance += (mean[j] - other_mean[j]) ** 2
    return 0 if count == 0 else distance * count * (other_count / (count + other_count))


cdef inline void merge_into(
    Py_ssize_t d, double count, double* mean, double other_count, const double* other_mean
) noexcept nogil:
    """Replace `mean` by the mean of the union of the two clusters."""
    cdef Py_ssize_t j
    for j in range(d if other_count > 0 else 0):
        mean[j] += other_count / (count + other_count) * (other_mean[j] - mean[j])

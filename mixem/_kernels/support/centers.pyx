"""Cluster centers for EM's starting partitions, found on a standardized subsample of the data."""
import numpy as np

from libc.string cimport memset

from mixem._kernels.support.alarm cimport new_alarm
from mixem._kernels.support.arrays cimport address, indices, matrix, require, vector
from mixem._kernels.support.random cimport substream
from mixem._kernels.support.runtime cimport (
    Workspace, interruptible_for, raise_pending, signalled, team_size,
)
from mixem._kernels.support.subsample cimport draw_rows
from mixem._kernels.support.table cimport Sets, Table, rows_of
from mixem._kernels.vector.structs cimport cell, row_weight

include "clustering/cloud.pxi"
include "clustering/seeds.pxi"
include "clustering/kmeans.pxi"
include "clustering/ward.pxi"
include "clustering/components.pxi"

METHODS = {
    "k-means": KMEANS, "spread-rows": SPREAD_ROWS, "random-rows": RANDOM_ROWS,
    "random-means": RANDOM_MEANS, "ward": WARD, "farthest": FARTHEST, "raw k-means": RAW_KMEANS,
    "without smallest": WITHOUT_SMALLEST,
}

# The method of each automatic start, indexed by whether the model depends on the columns' units and
# by the start's number. Later starts repeat the last four methods.
VARIED = np.array(
    [[<int>varied_method(number, units) for number in range(8)] for units in (0, 1)], np.intp
)


def seed_root(uint64_t seed):
    """Return the root seed for a user's seed. Start j uses root + j."""
    return root_of(seed)


cdef inline Py_ssize_t cloud_size(Py_ssize_t n, Py_ssize_t k) noexcept nogil:
    """Return the size of the subsample on which k centers are found, for a data set of n rows."""
    return min(n, max(2048, min(128 * k, 16384), 4 * k))


cdef Py_ssize_t centers_workspace(Py_ssize_t n, Py_ssize_t d, Py_ssize_t k) noexcept nogil:
    """Return the doubles of workspace that `find_centers` needs for up to n rows."""
    cdef Cloud cloud
    return lay_out(&cloud, cloud_size(n, k), d, k, NULL)


cdef void standardize(
    Rows rows, Py_ssize_t d, const DataSummary* data_summary, const Py_ssize_t* index, Py_ssize_t n,
    Py_ssize_t row_step, Py_ssize_t column_step, double* target,
) noexcept nogil:
    """Copy the n rows listed in `index` to `target`, scaled to zero mean and unit variance."""
    cdef double mean, scale
    cdef Py_ssize_t i, j
    for j in range(d):
        mean, scale = data_summary.mean[j], data_summary.scale[j]
        for i in range(n):
            target[i * row_step + j * column_step] = (cell(&rows, index[i], j) - mean) * scale


cdef void find_centers(
    const Rows* rows, Py_ssize_t d, Py_ssize_t k, const DataSummary* data_summary, Method method,
    uint64_t seed, double* workspace, double* centers, double* metric, Alarm* alarm, int thread,
) noexcept nogil:
    """Choose k cluster centers for one data set by the given method, working on a subsample.

    centers: out (k, d), in the data's original units.
    metric:  out (d,): column scale factors. A row belongs to the center that minimizes
             |metric * (row - center)|.
    """
    cdef Cloud cloud
    cdef Py_ssize_t size = cloud_size(rows.n, k)
    cdef Py_ssize_t c, j
    lay_out(&cloud, size, d, k, workspace)
    cdef Py_ssize_t* index = <Py_ssize_t*>cloud.by_row
    cloud.seed, cloud.centers, cloud.metric = seed, centers, metric
    cloud.alarm, cloud.thread = alarm, thread
    cloud.n = draw_rows(rows, d, data_summary, size, substream(seed, 0), index, cloud.weight)
    cloud.is_weighted = rows.weight != NULL or cloud.n < rows.n
    cdef Py_ssize_t row_step = d if method == WARD else 1
    cdef Py_ssize_t column_step = 1 if method == WARD else cloud.n
    standardize(rows[0], d, data_summary, index, cloud.n, row_step, column_step, cloud.x)
    for j in range(d):
        metric[j] = 1
    memset(cloud.zeros, 0, k * sizeof(double))
    memset(centers, 0, k * d * sizeof(double))

    if k > 1 and cloud.n > 0 and not gives_up(&cloud):
        if method == KMEANS:
            kmeans(&cloud, data_summary.total)
        elif method == FARTHEST:
            with_farthest_row(&cloud, data_summary.total)
        elif method == WITHOUT_SMALLEST:
            without_smallest_cluster(&cloud)
        elif method == RAW_KMEANS:
            kmeans_in_raw_units(&cloud, data_summary.scale)
        elif method == WARD:
            ward(&cloud)
        elif method == RANDOM_MEANS:
            seed_random_means(&cloud, data_summary.total)
        else:
            seed_on_rows(&cloud, method == SPREAD_ROWS)

    for j in range(d):
        metric[j] *= data_summary.scale[j]
        for c in range(k):
            centers[c * d + j] = data_summary.mean[j] + (
                centers[c * d + j] / data_summary.scale[j] if data_summary.scale[j] > 0 else 0
            )


cdef struct Job:
    const Sets* data
    Py_ssize_t k
    const Py_ssize_t* sets
    const Py_ssize_t* methods
    const uint64_t* seeds
    const double* total
    const double* mean
    const double* scale
    double* workspace
    Py_ssize_t thread_size
    double* centers
    double* metric
    Alarm alarm


cdef void find_one(void* context, Py_ssize_t i, int thread) noexcept nogil:
    """Find the centers for start i of a Job, as a task of the parallel loop."""
    cdef Job* job = <Job*>context
    cdef Py_ssize_t chosen = job.sets[i]
    cdef Py_ssize_t d = job.data.d
    cdef Rows rows = rows_of(job.data, chosen)
    cdef DataSummary data_summary = DataSummary(
        job.total[chosen], job.mean + chosen * d, job.scale + chosen * d
    )
    find_centers(
        &rows, d, job.k, &data_summary, <Method>job.methods[i], job.seeds[i],
        job.workspace + thread * job.thread_size, job.centers + i * job.k * d, job.metric + i * d,
        &job.alarm, thread,
    )


def centers(
    Table table not None, sets, total, mean, scale, Py_ssize_t k, methods, seeds, int threads
):
    """Choose k cluster centers for each data set in `sets`, in parallel.

    Data set sets[i] uses methods[i], a value of METHODS, and seeds[i]. `total`, `mean` and `scale`
    are the data summaries. Returns the centers (count, k * d), and the column scale factors
    (count, d) under which rows are assigned to the nearest center.
    """
    cdef Py_ssize_t count = len(sets)
    cdef const Sets* data = &table.sets
    cdef const Py_ssize_t* chosen = indices(sets, count, data.count)
    cdef Py_ssize_t d = data.d
    cdef Py_ssize_t longest = 1
    cdef Py_ssize_t i
    require(k > 0, "k")
    for i in range(count):
        longest = max(longest, rows_of(data, chosen[i]).n)
    found, metric = np.empty((count, k * d)), np.empty((count, d))
    cdef double work = <double>cloud_size(longest, k) * k * d
    cdef int team = team_size(threads, count, 100 * count * work)
    cdef Py_ssize_t thread_size = centers_workspace(longest, d, k)
    cdef Workspace workspace = Workspace(team * thread_size)
    cdef Job job = Job(
        data, k, chosen, indices(methods, count, len(METHODS)),
        <const uint64_t*>address(seeds, "LQ", 8, count, 1, NULL), vector(total, data.count),
        matrix(mean, data.count, d), matrix(scale, data.count, d), workspace.start, thread_size,
        matrix(found, count, k * d), matrix(metric, count, d), new_alarm(signalled),
    )
    with nogil:
        interruptible_for(count, find_one, &job, team, &job.alarm)
    raise_pending()
    return found, metric

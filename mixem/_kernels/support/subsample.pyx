"""Column summaries of data sets, and weighted subsamples that stand in for large data sets."""
import numpy as np

from libc.math cimport NAN, fmax, isnan

from mixem._kernels.support.arrays cimport address, indices, matrix, require, vector
from mixem._kernels.support.random cimport uniform
from mixem._kernels.support.runtime cimport parallel_for, team_size
from mixem._kernels.support.table cimport Sets, Table, rows_of
from mixem._kernels.vector.structs cimport cell, row_weight


cdef Py_ssize_t draw_rows(
    const Rows* rows, Py_ssize_t d, const DataSummary* data_summary, Py_ssize_t size, uint64_t seed,
    Py_ssize_t* index, double* weight,
) noexcept nogil:
    """Draw a subsample of at most `size` rows, weighted so that sums over it are unbiased.

    Fills `index` and `weight`, and returns the number of rows. A small data set is taken whole.
    Otherwise half the sampling probability is proportional to the row weight, and half to the
    weight times the squared distance from the mean, so that a small, distant cluster is not missed.
    The sampling is stratified: one draw falls in each unit interval of the cumulative sum.
    """
    cdef const double* given = rows.weight
    cdef Py_ssize_t n = rows.n, count = 0, i
    if n > size:
        return draw_from(rows, d, data_summary, size, seed, 0, index, weight)
    if given == NULL:
        for i in range(n):
            index[i], weight[i] = i, 1
        return n
    for i in range(n):
        index[count], weight[count] = i, given[i]
        count += weight[count] > 0
    return count


cdef Py_ssize_t draw_from(
    const Rows* rows, Py_ssize_t d, const DataSummary* data_summary, Py_ssize_t size, uint64_t seed,
    double running, Py_ssize_t* index, double* weight,
) noexcept nogil:
    """Draw the part of a stratified importance subsample that falls among these rows.

    `running` is the cumulative expected number of draws in the data set's earlier rows. A row's
    expected number is its weight times

        importance = size / (2 total) * (1 + mean squared standardized value),

    and it gets the weight draws / importance. Returns the number of rows stored in `index`.
    """
    cdef Py_ssize_t count = 0
    cdef Py_ssize_t stratum = <Py_ssize_t>running
    cdef Py_ssize_t i, j
    cdef double varying = 0
    cdef double rate = size / (2 * data_summary.total)
    cdef double distance, importance, draws
    stratum += running > stratum + uniform(seed, stratum)
    cdef double threshold = stratum + uniform(seed, stratum)
    for j in range(d):
        varying += data_summary.scale[j] > 0
    cdef double per_column = 1 / max(varying, 1.0)
    for i in range(rows.n):
        if row_weight(rows, i) == 0:
            continue
        distance = 0 if varying else 1
        for j in range(d):
            distance += ((cell(rows, i, j) - data_summary.mean[j]) * data_summary.scale[j]) ** 2
        importance = rate * (1 + distance * per_column)
        running += row_weight(rows, i) * importance
        draws = 0
        while running > threshold and stratum < size:
            draws += 1
            stratum += 1
            threshold = stratum + uniform(seed, stratum)
        if draws:
            index[count], weight[count] = i, draws / importance
            count += 1
    return count


cdef struct Job:
    const Sets* data
    const Py_ssize_t* sets
    const double* total
    const double* mean
    const double* scale
    Py_ssize_t size
    uint64_t seed
    Py_ssize_t* index
    double* weight
    Py_ssize_t* count


cdef void draw_one(void* context, Py_ssize_t i, int _thread) noexcept nogil:
    """Draw the subsample of one data set of a Job, as a task of `parallel_for`."""
    cdef const Job* job = <const Job*>context
    cdef Py_ssize_t chosen = job.sets[i]
    cdef Py_ssize_t d = job.data.d
    cdef Rows rows = rows_of(job.data, chosen)
    cdef DataSummary data_summary = DataSummary(
        job.total[chosen], job.mean + chosen * d, job.scale + chosen * d
    )
    job.count[i] = draw_rows(
        &rows, d, &data_summary, job.size, job.seed, job.index + i * job.size,
        job.weight + i * job.size,
    )


def subsample(
    Table table not None, sets, total, mean, scale, Py_ssize_t size, uint64_t seed, int threads
):
    """Draw a weighted subsample of at most `size` rows from each data set in `sets`.

    Returns the row numbers within each data set (count, size), their weights (count, size), and how
    many entries of each subsample are in use (count,).
    """
    cdef Py_ssize_t count = len(sets)
    cdef const Sets* data = &table.sets
    require(size > 0, "size")
    index, weight = np.zeros((count, size), np.intp), np.zeros((count, size))
    used = np.zeros(count, np.intp)
    cdef Job job = Job(
        data, indices(sets, count, data.count), vector(total, data.count),
        matrix(mean, data.count, data.d), matrix(scale, data.count, data.d), size, seed,
        <Py_ssize_t*>address(index, "ilqn", sizeof(Py_ssize_t), count, size, NULL),
        matrix(weight, count, size), <Py_ssize_t*>indices(used, count, 1),
    )
    with nogil:
        parallel_for(count, draw_one, &job, team_size(threads, count, 100.0 * count * size))
    return index, weight, used


def subsample_part(
    Table table not None, double total, mean, scale, Py_ssize_t size, uint64_t seed, double before
):
    """Return the indices and weights of one chunk's rows in the subsample of its whole data set.

    `total`, `mean` and `scale` describe the whole data set. `before` is the expected number of
    draws in the earlier chunks.
    """
    cdef Py_ssize_t d = table.sets.d
    cdef Py_ssize_t most = max(1, min(size, table.sets.rows.n))
    cdef DataSummary data_summary = DataSummary(total, vector(mean, d), vector(scale, d))
    require(0 <= before <= 2 * size, "before")
    index, weight = np.zeros(most, np.intp), np.zeros(most)
    cdef Py_ssize_t* rows = <Py_ssize_t*>indices(index, most, 1)
    cdef double* weights = vector(weight, most)
    with nogil:
        most = draw_from(&table.sets.rows, d, &data_summary, size, seed, before, rows, weights)
    return index[:most], weight[:most].copy()


def summaries(results, mean):
    """Compute each data set's column means and variances from a sweep's moments about `mean`.

    `mean` is updated in place. Returns the variances, the inverse standard deviations, and whether
    each data set is in the numerically safe range: see `summarize`.
    """
    cdef Py_ssize_t count = len(mean)
    cdef Py_ssize_t d = mean.shape[1]
    variance, scale, in_range = np.empty((count, d)), np.empty((count, d)), np.empty(count, bool)
    cdef const double* moments = matrix(results, count, 2 + 2 * d) + 1
    cdef double* means = matrix(mean, count, d)
    cdef double* variances = matrix(variance, count, d)
    cdef double* scales = matrix(scale, count, d)
    cdef unsigned char* good = <unsigned char*>address(in_range, "?", 1, count, 1, NULL)
    cdef Py_ssize_t i
    for i in range(count):
        good[i] = summarize(
            d, moments + i * (2 + 2 * d), means + i * d, variances + i * d, scales + i * d
        )
    return variance, scale, in_range


cdef double weighted_total(const double* values, const double* weight, Py_ssize_t n) noexcept nogil:
    """Return the weighted sum of n values, or their plain sum if `weight` is NULL.

    A value of weight zero adds nothing, even if it is NaN. Pairwise summation keeps the rounding
    error from growing with n.
    """
    cdef Py_ssize_t half = n // 2, i
    cdef double total = 0
    if n > 64:
        total = weighted_total(values + half, weight if weight == NULL else weight + half, n - half)
        return weighted_total(values, weight, half) + total
    for i in range(n):
        total += values[i] if weight == NULL else weight[i] * values[i] if weight[i] > 0 else 0
    return total


def weighted_totals(Table table not None, values):
    """Return each data set's weighted sum of `values`, which has one entry per row of the table."""
    cdef const Sets* data = &table.sets
    cdef const double* by_row = vector(values, data.rows.n)
    cdef double* totals = vector(found := np.empty(data.count), data.count)
    cdef Rows rows
    cdef Py_ssize_t i
    with nogil:
        for i in range(data.count):
            rows = rows_of(data, i)
            totals[i] = weighted_total(by_row + data.bounds[i], rows.weight, rows.n)
    return found


cdef double observed_mean(const Rows* rows, Py_ssize_t column) noexcept nogil:
    """Return the weighted mean of a column's non-missing values, or NaN if there are none.

    The values are centered on their maximum, so that the mean of a constant column is exact.
    """
    cdef double largest = NAN, total = 0, weight = 0
    cdef Py_ssize_t i
    for i in range(rows.n):
        if row_weight(rows, i) > 0 and not cell(rows, i, column) <= largest:
            largest = fmax(largest, cell(rows, i, column))
    for i in range(rows.n):
        if row_weight(rows, i) > 0 and not isnan(cell(rows, i, column)):
            total += row_weight(rows, i) * (cell(rows, i, column) - largest)
            weight += row_weight(rows, i)
    return largest + total / weight


cdef struct Averaging:
    const Sets* data
    double* means


cdef void average_one(void* context, Py_ssize_t index, int _thread) noexcept nogil:
    """Compute the observed mean of one column of one data set, as a task of `parallel_for`."""
    cdef const Averaging* job = <const Averaging*>context
    cdef Rows rows = rows_of(job.data, index // job.data.d)
    job.means[index] = observed_mean(&rows, index % job.data.d)


def observed_means(Table table not None, int threads):
    """Return the weighted column means of the non-missing values, with shape (data sets, d)."""
    cdef const Sets* data = &table.sets
    cdef Py_ssize_t count = data.count * data.d
    means = np.empty((data.count, data.d))
    cdef Averaging job = Averaging(data, matrix(means, data.count, data.d))
    cdef int team = team_size(threads, count, 20.0 * data.rows.n * data.d)
    with nogil:
        parallel_for(count, average_one, &job, team)
    return means

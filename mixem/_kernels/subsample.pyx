"""Weighted subsamples that stand in for large data sets while a start is sought."""
import numpy as np

from mixem._kernels.random cimport uniform
from mixem._kernels.runtime cimport parallel_for, team_size
from mixem._kernels.structs cimport cell, row_weight
from mixem._kernels.table cimport Sets, Table, require, rows_of


cdef Py_ssize_t draw_rows(
    const Rows* rows, Py_ssize_t d, const Survey* survey, Py_ssize_t size, uint64_t seed,
    Py_ssize_t* index, double* weight,
) noexcept nogil:
    """Choose at most `size` rows, with weights that keep sums unbiased. Returns their number.

    Half the draws go by weight, and half by weight times squared distance from the mean, so that
    a small far cluster is not missed. One draw falls in each stratum of the running sum.
    """
    cdef Py_ssize_t count = 0
    cdef Py_ssize_t stratum = 0
    cdef Py_ssize_t i, j
    cdef double varying = 0
    cdef double running = 0
    cdef double threshold = uniform(seed, 0)
    cdef double rate = size / (2 * survey.total)
    cdef double distance, importance, draws
    if rows.n <= size:
        for i in range(rows.n):
            index[count], weight[count] = i, row_weight(rows, i)
            count += weight[count] > 0
        return count

    for j in range(d):
        varying += survey.scale[j] > 0
    cdef double per_column = 1 / max(varying, 1.0)
    for i in range(rows.n):
        if row_weight(rows, i) == 0:
            continue
        distance = 0 if varying else 1
        for j in range(d):
            distance += ((cell(rows, i, j) - survey.mean[j]) * survey.scale[j]) ** 2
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
    cdef const Job* job = <const Job*>context
    cdef Py_ssize_t chosen = job.sets[i]
    cdef Py_ssize_t d = job.data.d
    cdef Rows rows = rows_of(job.data, chosen)
    cdef Survey survey = Survey(job.total[chosen], job.mean + chosen * d, job.scale + chosen * d)
    job.count[i] = draw_rows(
        &rows, d, &survey, job.size, job.seed, job.index + i * job.size, job.weight + i * job.size
    )


def subsample(
    Table table not None, const Py_ssize_t[::1] sets not None, const double[::1] total not None,
    const double[:, ::1] mean not None, const double[:, ::1] scale not None, Py_ssize_t size,
    uint64_t seed, int threads,
):
    """Returns, for each of `sets`, row numbers within it, their weights, and how many are used."""
    cdef Py_ssize_t count = sets.shape[0]
    table.check(sets)
    require(total.shape[0] == mean.shape[0] == scale.shape[0] == table.sets.count, "survey")
    require(mean.shape[1] == scale.shape[1] == table.sets.d and size > 0, "survey")
    indices = np.zeros((count, size), np.intp)
    weights = np.zeros((count, size))
    used = np.zeros(count, np.intp)
    cdef Py_ssize_t[:, ::1] index = indices
    cdef double[:, ::1] weight = weights
    cdef Py_ssize_t[::1] used_view = used
    cdef Job job = Job(
        &table.sets, &sets[0], &total[0], &mean[0, 0], &scale[0, 0], size, seed, &index[0, 0],
        &weight[0, 0], &used_view[0],
    )
    with nogil:
        parallel_for(count, draw_one, &job, team_size(threads, count, 100.0 * count * size))
    return indices, weights, used

"""Finds the duplicate rows within each data set, using a hash table."""
import numpy as np

from cpython.buffer cimport PyBUF_RECORDS_RO, PyBuffer_Release, PyObject_GetBuffer
from libc.stdint cimport uint64_t
from libc.string cimport memcmp, memcpy, memset

from mixem._kernels.support.arrays cimport indices, require, vector
from mixem._kernels.support.runtime cimport Workspace, parallel_for, team_size


cdef enum:
    TRIAL_ROWS = 1 << 16  # if 90% of this many first rows are distinct, searching on does not pay

cdef struct Job:
    const Key* keys
    Py_ssize_t n_keys
    const Py_ssize_t* bounds
    Py_ssize_t* first  # out, or NULL: each row's first equal row
    const double* weight  # the row weights, or NULL
    double* summed  # out, or NULL: each row's weight after merging
    Py_ssize_t* slots  # a table for each thread
    Py_ssize_t most_slots
    double most_distinct  # if a larger fraction of a data set's rows is distinct, none are merged


cdef inline uint64_t digest(const Job* job, Py_ssize_t row) noexcept nogil:
    """Return a 64-bit hash of a row's bytes in all keys. Its high bits are the best mixed."""
    cdef uint64_t state = 0, word
    cdef const char* values
    cdef Py_ssize_t at, index
    for index in range(job.n_keys):
        values, at = job.keys[index].first + row * job.keys[index].stride, 0
        while at < job.keys[index].size:
            word = 0
            if at + 8 <= job.keys[index].size:
                memcpy(&word, values + at, 8)
            else:
                memcpy(&word, values + at, job.keys[index].size - at)
            state ^= word
            state, at = (state ^ (state >> 32)) * 0x9E3779B97F4A7C15ULL, at + 8
    return state


cdef inline bint are_equal(const Job* job, Py_ssize_t one, Py_ssize_t other) noexcept nogil:
    cdef const Key* key
    cdef Py_ssize_t index
    for index in range(job.n_keys):
        key = job.keys + index
        if memcmp(key.first + one * key.stride, key.first + other * key.stride, key.size):
            return False
    return True


cdef inline Py_ssize_t* slot_of(
    const Job* job, Py_ssize_t row, Py_ssize_t* slots, int bits
) noexcept nogil:
    """Return the hash slot that holds an equal row, or the empty slot where the row belongs."""
    cdef size_t slot = digest(job, row) >> (64 - bits)
    while slots[slot] >= 0 and not are_equal(job, row, slots[slot]):
        slot = (slot + 1) & ((<size_t>1 << bits) - 1)
    return slots + slot


cdef inline int bits_for(Py_ssize_t rows) noexcept nogil:
    """Return log2 of the size of a hash table that `rows` entries fill at most halfway."""
    cdef int bits = 4
    while <Py_ssize_t>1 << bits < 2 * rows:
        bits += 1
    return bits


cdef Py_ssize_t enter_rows(
    const Job* job, Py_ssize_t begin, Py_ssize_t stop, Py_ssize_t* slots
) noexcept nogil:
    """Hash rows [begin, stop), record each one's first equal row, and return the distinct count."""
    cdef int bits = bits_for(stop - begin)
    cdef Py_ssize_t distinct = 0, row
    cdef Py_ssize_t* slot
    memset(slots, -1, sizeof(Py_ssize_t) << bits)
    for row in range(begin, stop):
        slot = slot_of(job, row, slots, bits)
        if slot[0] < 0:
            slot[0], distinct = row, distinct + 1
        record(job, row, slot[0])
    return distinct


cdef inline void record(const Job* job, Py_ssize_t row, Py_ssize_t first) noexcept nogil:
    """Record that `row` equals the row `first`: store that index, or add the row's weight to it."""
    if job.first != NULL:
        job.first[row] = first
    else:
        job.summed[row] = 0
        job.summed[first] += 1 if job.weight == NULL else job.weight[row]


cdef void match_set(void* context, Py_ssize_t index, int thread) noexcept nogil:
    """Find the duplicate rows of data set `index`, as a task of `parallel_for`.

    If too few rows repeat, they are recorded as distinct: see TRIAL_ROWS and Job.most_distinct.
    """
    cdef const Job* job = <const Job*>context
    cdef Py_ssize_t begin = job.bounds[index], stop = job.bounds[index + 1], row
    cdef Py_ssize_t* slots = job.slots + thread * job.most_slots
    if stop - begin > TRIAL_ROWS:
        if enter_rows(job, begin, begin + TRIAL_ROWS, slots) > 0.9 * TRIAL_ROWS:
            for row in range(begin + TRIAL_ROWS, stop):
                record(job, row, row)
            return
    if enter_rows(job, begin, stop, slots) > job.most_distinct * (stop - begin):
        for row in range(begin, stop):
            record(job, row, row)


cdef Py_ssize_t slots_for(Py_ssize_t n) noexcept nogil:
    """Return the number of hash table slots for a data set of n rows."""
    return <Py_ssize_t>1 << bits_for(n)


cdef void find_first_equals(
    Key key, Py_ssize_t n, Py_ssize_t* slots, Py_ssize_t* first
) noexcept nogil:
    """For each of n rows, store in `first` the index of the first row with the same key."""
    cdef Job job = Job(&key, 1, NULL, first, NULL, NULL, slots, 0, 1)
    enter_rows(&job, 0, n, slots)


cdef void sum_weights_of_equals(
    const Key* keys, Py_ssize_t n_keys, Py_ssize_t n, const double* weight, double most_distinct,
    Py_ssize_t* slots, double* summed,
) noexcept nogil:
    """Move the weights of one data set's duplicate rows to their first occurrence, in `summed`.

    This is `summed_weights` for callers without the GIL.
    """
    cdef Py_ssize_t[2] bounds = [0, n]
    cdef Job job = Job(keys, n_keys, &bounds[0], NULL, weight, summed, slots, 0, most_distinct)
    match_set(&job, 0, 0)


cdef int match(Job* job, list keys, bounds, int threads) except -1:
    """Find the duplicate rows of all data sets in parallel, and fill the job's output array."""
    cdef Py_ssize_t n = len(keys[0]), count = len(bounds) - 1, longest = 0, i
    cdef Workspace described = Workspace(3 * len(keys))
    cdef Py_buffer view
    job.keys, job.n_keys = <Key*>described.start, len(keys)
    job.bounds = indices(bounds, count + 1, n + 1)
    keys = [np.ascontiguousarray(key).reshape(n, -1 if n else 1).view(np.uint8) for key in keys]
    for i in range(job.n_keys):
        PyObject_GetBuffer(keys[i], &view, PyBUF_RECORDS_RO)
        (<Key*>job.keys)[i] = Key(<const char*>view.buf, view.shape[1], view.shape[1])
        PyBuffer_Release(&view)
    require(job.bounds[0] == 0 and job.bounds[count] == n, "bounds")
    for i in range(count):
        require(job.bounds[i] <= job.bounds[i + 1], "bounds")
        longest = max(longest, job.bounds[i + 1] - job.bounds[i])
    cdef int team = team_size(threads, count, 100.0 * n)
    job.most_slots = slots_for(longest)
    cdef Workspace tables = Workspace(team * job.most_slots)
    job.slots = <Py_ssize_t*>tables.start
    with nogil:
        parallel_for(count, match_set, job, team)
    return 0


def first_equals(list keys, bounds, int threads):
    """Return, for each row, the first row of its data set with the same bytes in all `keys`.

    If hardly any of a large data set's early rows repeat, its later rows are assumed distinct.
    """
    cdef Job job
    first = np.zeros(len(keys[0]), np.intp)
    job.most_distinct = 1
    job.first = <Py_ssize_t*>indices(first, len(first), 1)
    match(&job, keys, bounds, threads)
    return first


def summed_weights(list keys, bounds, weight, int threads, double most_distinct):
    """Return row weights in which duplicate rows are merged into their first occurrence.

    That row gets their total weight, and the later copies get zero. A data set keeps its original
    weights if the fraction of distinct rows in it exceeds `most_distinct`.
    """
    cdef Job job
    job.most_distinct = most_distinct
    summed = np.empty(len(keys[0]))
    job.first, job.summed = NULL, vector(summed, len(summed))
    job.weight = NULL if weight is None else vector(weight, len(summed))
    match(&job, keys, bounds, threads)
    return summed

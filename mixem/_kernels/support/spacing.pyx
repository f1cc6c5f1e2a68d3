"""Variance floors: a minimum variance for each column, derived from the spacing of its values."""
from libc.math cimport NAN, isnan, sqrt

from mixem._kernels.support.arrays cimport indices, matrix
from mixem._kernels.support.runtime cimport Workspace, parallel_for, team_size
from mixem._kernels.support.table cimport Sets, Table, rows_of
from mixem._kernels.vector.structs cimport cell, row_weight

floor_rows = FLOOR_ROWS

# The floor's standard deviation, as a fraction of the span that `measure_floor` defines. A normal
# column spans about three standard deviations, so its floor is a hundredth of its variance. Unlike
# the variance, the span is affected neither by outliers nor by the distances between clusters.
cdef double SHARE_OF_SPAN = 1.0 / 30


cdef Py_ssize_t partition(double* values, Py_ssize_t n) noexcept nogil:
    """Partition the values in place about a median-of-three pivot, by Hoare's scheme.

    Returns the size of the lower part, which is between 1 and n - 1.
    """
    cdef double first = values[0], last = values[n - 1]
    cdef double pivot = max(min(first, last), min(max(first, last), values[n // 2]))
    cdef Py_ssize_t low = 0, high = n - 1
    while True:
        while values[low] < pivot:
            low += 1
        while values[high] > pivot:
            high -= 1
        if low >= high:
            return min(high + 1, n - 1)
        values[low], values[high] = values[high], values[low]
        low, high = low + 1, high - 1


cdef void sort(double* values, Py_ssize_t n) noexcept nogil:
    """Sort the values in place by quicksort.

    The C library's qsort may allocate memory, which the C API promises not to do.
    """
    cdef Py_ssize_t lower
    while n > 1:
        lower = partition(values, n)
        if 2 * lower < n:
            sort(values, lower)
            values, n = values + lower, n - lower
        else:
            sort(values + lower, n - lower)
            n = lower


cdef double ranked(double* values, Py_ssize_t n, Py_ssize_t place) noexcept nogil:
    """Return the value at index `place` in sorted order, by quickselect, reordering the input."""
    cdef Py_ssize_t lower
    while n > 1:
        lower = partition(values, n)
        if place < lower:
            n = lower
        else:
            values, n, place = values + lower, n - lower, place - lower
    return values[0]


cdef inline double lower_median(double* values, Py_ssize_t n) noexcept nogil:
    """Return the lower median, which unlike the upper one cannot be a single large outlier."""
    return ranked(values, n, (n - 1) // 2)


cdef double usual_length(
    const double* values, Py_ssize_t n, Py_ssize_t window, double* scratch
) noexcept nogil:
    """Return the median of values[i + window] - values[i], for n sorted values."""
    cdef Py_ssize_t i
    for i in range(n - window):
        scratch[i] = values[i + window] - values[i]
    return lower_median(scratch, n - window)


cdef void measure_floor(
    const Rows* rows, Py_ssize_t d, const Py_ssize_t* chosen, Py_ssize_t count, double* least,
    double* resolution, double* scratch,
) noexcept nogil:
    """Compute each column's variance floor (`least`) and rounding step (`resolution`).

    It uses the `count` rows listed in `chosen`, or the first `count` rows if that is NULL. For a
    column with m distinct values, the resolution h is the median distance between neighbours, and

        span = (m / window) * median distance between values that are `window` ranks apart,
        floor = max(h^2 / 12, (SHARE_OF_SPAN * span)^2).

    `scratch` has 2 count + d doubles.
    """
    cdef double* values = scratch + d
    cdef double span
    cdef Py_ssize_t varying = 0
    cdef Py_ssize_t distinct, i, j, n, row, window
    for j in range(d):
        n = distinct = 0
        for i in range(count):
            row = i if chosen == NULL else chosen[i]
            values[n] = cell(rows, row, j)
            n += row_weight(rows, row) > 0 and not isnan(values[n])
        sort(values, n)
        for i in range(n):
            if i == 0 or values[i] != values[distinct - 1]:
                values[distinct], distinct = values[i], distinct + 1
        least[j], resolution[j] = NAN, 0
        if distinct < 2:
            continue
        # Wide enough to average out noise, and narrow enough that few windows span two clusters.
        window = max(<Py_ssize_t>(sqrt(distinct) / 2), 1)
        resolution[j] = usual_length(values, distinct, 1, values + count)
        # The range that the values would cover if they had their typical density everywhere.
        span = usual_length(values, distinct, window, values + count) * (<double>distinct / window)
        # Rounding to a step h adds a variance of h^2 / 12 (Sheppard).
        least[j] = max(resolution[j] * resolution[j] / 12, (SHARE_OF_SPAN * span) ** 2)
        scratch[varying], varying = least[j], varying + 1
    # A constant column has no scale, so it gets the median floor of the other columns. Whatever it
    # gets shifts every log-likelihood equally.
    cdef double usual = lower_median(scratch, varying) if varying else 0
    for j in range(d):
        if isnan(least[j]):
            least[j] = usual


cdef struct Job:
    const Sets* data
    const Py_ssize_t* sets
    double* least
    double* resolution
    double* workspace
    Py_ssize_t thread_size


cdef void measure_one(void* context, Py_ssize_t i, int thread) noexcept nogil:
    """Compute the variance floors of one data set of a Job, as a task of `parallel_for`."""
    cdef const Job* job = <const Job*>context
    cdef Rows rows = rows_of(job.data, job.sets[i])
    cdef Py_ssize_t d = job.data.d
    measure_floor(
        &rows, d, NULL, rows.n, job.least + job.sets[i] * d, job.resolution + job.sets[i] * d,
        job.workspace + thread * job.thread_size,
    )


def measure_floors(Table table not None, sets, least, resolution, int threads):
    """Compute the variance floors and rounding steps of the data sets in `sets`, in parallel.

    They are written to those data sets' rows of `least` and `resolution`, so `sets` must have no
    duplicates.
    """
    cdef const Sets* data = &table.sets
    cdef Py_ssize_t count = len(sets)
    cdef const Py_ssize_t* chosen = indices(sets, count, data.count)
    cdef Py_ssize_t longest = 0
    cdef Py_ssize_t i
    for i in range(count):
        longest = max(longest, rows_of(data, chosen[i]).n)
    cdef int team = team_size(threads, count, 500.0 * count * longest * data.d)
    cdef Workspace workspace = Workspace(team * (2 * longest + data.d))
    cdef Job job = Job(
        data, chosen, matrix(least, data.count, data.d), matrix(resolution, data.count, data.d),
        workspace.start, 2 * longest + data.d,
    )
    with nogil:
        parallel_for(count, measure_one, &job, team)

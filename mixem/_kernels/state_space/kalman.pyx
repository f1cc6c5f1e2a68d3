"""The Kalman filter and smoother, for models of m states on series of d columns (C 3.2.3).

kalman.pxd gives the model. The filter's covariances do not depend on the observed values. While the
rows have the same pattern of missing values, the covariances soon reach a steady state, and from
there only the means are updated. A parallel task is a range of whole series. The tasks' results are
added in order, so the result does not depend on the number of threads.
"""
import numpy as np

from libc.math cimport INFINITY, NAN, sqrt
from libc.string cimport memset

from mixem._kernels.engine.operations cimport Caller, allocate, for_each, is_aborted, release
from mixem._kernels.support.alarm cimport is_raised
from mixem._kernels.support.arrays cimport indices, matrix, require, vector
from mixem._kernels.support.products cimport add_times, copy, product
from mixem._kernels.support.huge_pages cimport ask_for_huge_pages
from mixem._kernels.support.runtime cimport dot
from mixem._kernels.support.widths cimport Four, One, Three, Two, Width

include "covariances.pxi"


cdef enum:
    TASK_ROWS = 2048  # a task takes the series that begin within a block of this many rows
    FEW = 4  # states or columns, up to which the loops are compiled for their number
    SMALL_MODEL = 16  # states and columns together, up to which a row takes microseconds

# The workspace of one task, which holds one series at a time.
cdef struct Work:
    # (longest, m + d + 1): for each row the predicted mean, inv(S) times the innovation, and the
    # number of its Stage
    double* rows
    double* stages
    double* following  # (m, m): the next row's P in the filter, and N in the smoother
    double* update  # (m, d): P H' inv(S)
    double* vectors
    double* scratch
    double* last  # the latest SmootherStep
    # Sums over one series, each laid out as a SmootherStep: the terms that come from the smoothed
    # means, and those from the smoothed covariances. Without statistics, both are scratch.
    double* from_means
    double* from_covariances
    double* totals  # the results of the current series
    double* last_vector  # (m,): the filter's final mean, or the smoother's final r
    double* first_mean  # (m,)
    double* drift  # (m,): B u. This and the next three are for inputs.pxi.
    double* shifted  # (d,): y - D u
    double* noise  # (d, d): R plus the row's known noise
    double* columns  # the derivatives of the state's mean, and their scratch


cdef Py_ssize_t lay_out(
    const Job* job, Py_ssize_t longest, double* base, Work* work
) noexcept nogil:
    """Return the doubles of workspace for series of up to `longest` rows, and point the arrays of
    `work` into `base` unless that is NULL.

    The stages come last, since the memory of those that are not needed is never touched.
    """
    cdef Py_ssize_t m = job.m, d = job.d
    cdef Py_ssize_t kept = 1 if job.goal == FILTER else longest
    cdef Py_ssize_t[17] ends
    cdef Py_ssize_t i
    ends[:] = [
        0, m * m, m * d, 4 * (m + d), 3 * (m + 1) * (m + d), step_size(m, d), step_size(m, d),
        step_size(m, d), whole_result_size(job), m, m, m, d, d * d,
        job.n_linear * (2 * (m + d) + 1), kept * (m + d + 1), kept * stage_size(m, d),
    ]
    for i in range(1, 17):
        ends[i] += ends[i - 1]
    if base != NULL:
        work[0] = Work(
            base + ends[14], base + ends[15], base, base + ends[1], base + ends[2], base + ends[3],
            base + ends[4], base + ends[5], base + ends[6], base + ends[7], base + ends[8],
            base + ends[9], base + ends[10], base + ends[11], base + ends[12], base + ends[13],
        )
    return ends[16]


include "passes.pxi"
include "diffuse.pxi"


cdef inline void run_sized(
    Py_ssize_t m, Py_ssize_t d, const Job* job, Work* work, Context* context
) noexcept nogil:
    """Filter each of the job's series, smooth it if the goal asks for that, and add its weighted
    results to the job's. m and d are arguments so that constant sizes get specialised code."""
    cdef Py_ssize_t size = whole_result_size(job)
    cdef const double* theta = job.theta
    cdef const double* noise = theta + 2 * m * m + d * m
    cdef const double* first_covariance = noise + d * d + m
    cdef Model model = Model(theta, theta + m * m, theta + m * m + d * m, noise, NULL, NULL)
    cdef Py_ssize_t series, first, stop, i
    cdef Head head
    head.q = 0
    for i in range(m):
        head.q += first_covariance[i * (m + 1)] == INFINITY
    for series in range(job.first, job.stop):
        if is_aborted(context):
            return
        first, stop = job.bounds[series], job.bounds[series + 1]
        memset(work.totals, 0, size * sizeof(double))
        copy(work.first_mean, noise + d * d, m)
        if job.is_continued:
            add_drift(job, first, work.first_mean)
        if job.n_linear:
            start_columns(job, first, work.columns)
            memset(work.columns + job.n_linear * m, 0, job.n_linear * sizeof(double))
        model.initial_mean, model.initial_covariance = work.first_mean, first_covariance
        head.stop = first
        if head.q:
            work.totals[0] = start_diffuse(job, &model, first, stop, &head, work, context)
        if work.totals[0] > -INFINITY:
            work.totals[0] += forward(m, d, job, &model, head.stop, stop, work, context)
        if job.ending != NULL:
            copy(job.ending, work.last_vector, m)
            copy(job.ending + m, work.following, m * m)
        if job.goal != FILTER and work.totals[0] > -INFINITY:
            if job.n_linear:
                add_linear_sums(job, &model, head.stop, stop, work, context)
            backward(m, d, job, &model, head.stop, stop, work, context)
            if head.q:
                smooth_head(job, &model, first, stop, &head, work, context)
            if job.goal == STATISTICS:
                add_sums(m, d, work, work.last_vector, work.following)
        if head.q:
            release(context, head.rows)
            release(context, head.first_covariance)
        add_times(job.results, job.weights[series], work.totals, size)


# Each size has a separate function, since the compiler takes three times as long over a single one.
cdef void run_one_column(Width* m, const Job* job, Work* work, Context* context) noexcept nogil:
    run_sized(sizeof(m[0]), 1, job, work, context)


cdef void run_two_columns(Width* m, const Job* job, Work* work, Context* context) noexcept nogil:
    run_sized(sizeof(m[0]), 2, job, work, context)


cdef void run_any_columns(Width* m, const Job* job, Work* work, Context* context) noexcept nogil:
    run_sized(sizeof(m[0]), job.d, job, work, context)


cdef inline void run_with_states(
    Width* m, const Job* job, Work* work, Context* context
) noexcept nogil:
    """Call `run_sized` with m as a compile-time constant, and also d if it is 1 or 2."""
    if job.d == 1:
        run_one_column(m, job, work, context)
    elif job.d == 2:
        run_two_columns(m, job, work, context)
    else:
        run_any_columns(m, job, work, context)


cdef Py_ssize_t first_series(const Job* job, Py_ssize_t task) noexcept nogil:
    """Return the number of a task's first series, found by bisection."""
    cdef Py_ssize_t low = job.first, high = job.stop, middle
    if job.by_series:
        return low + task
    while low < high:
        middle = (low + high) // 2
        if job.bounds[middle] < job.bounds[job.first] + task * TASK_ROWS:
            low = middle + 1
        else:
            high = middle
    return low


cdef void run_task(void* whole, Context* context, Py_ssize_t task) noexcept nogil:
    """Allocate a workspace and process one task's series, as a job of `for_each`."""
    cdef Job job = (<const Job*>whole)[0]
    cdef Py_ssize_t longest = 0, series
    cdef Work work
    job.first, job.stop = first_series(<Job*>whole, task), first_series(<Job*>whole, task + 1)
    job.results += task * whole_result_size(&job)
    for series in range(job.first, job.stop):
        longest = max(longest, job.bounds[series + 1] - job.bounds[series])
    cdef double* memory = allocate(context, lay_out(&job, longest, NULL, &work))
    if memory == NULL:
        return
    ask_for_huge_pages(memory, lay_out(&job, longest, memory, &work))
    if job.m == 1:
        run_with_states(<One*>NULL, &job, &work, context)
    elif job.m == 2:
        run_with_states(<Two*>NULL, &job, &work, context)
    elif job.m == 3:
        run_with_states(<Three*>NULL, &job, &work, context)
    elif job.m == FEW:
        run_with_states(<Four*>NULL, &job, &work, context)
    else:
        run_sized(job.m, job.d, &job, &work, context)
    release(context, memory)


cdef void sweep(Job job, Context* context) noexcept nogil:
    """Run the Kalman filter, and the smoother if the goal needs it, over all the job's series.

    The results are sums with the series' weights: the log-likelihood, and for STATISTICS the sums
    of each Regression. The log-likelihood is -inf if an innovation covariance is singular, and NaN
    if the data do not determine the diffuse states.
    """
    if job.goal != STATISTICS:
        job.n_linear = 0
    cdef Py_ssize_t size = whole_result_size(&job), tasks = job.stop - job.first, task
    cdef double work = row_work(job.m, job.d) * (job.bounds[job.stop] - job.bounds[job.first])
    cdef double* totals = job.results
    memset(totals, 0, size * (tasks if job.by_series else 1) * sizeof(double))
    if tasks > 1 and not job.by_series:
        tasks = (job.bounds[job.stop - 1] - job.bounds[job.first]) // TASK_ROWS + 1
    if tasks <= 1 or job.by_series:
        for_each(context, tasks, run_task, &job, work / max(tasks, 1))
        return
    job.results = allocate(context, tasks * size)
    if job.results != NULL:
        memset(job.results, 0, tasks * size * sizeof(double))
        for_each(context, tasks, run_task, &job, work / tasks)
        for task in range(tasks):
            add_times(totals, 1, job.results + task * size, size)
        release(context, job.results)


include "jobs.pxi"

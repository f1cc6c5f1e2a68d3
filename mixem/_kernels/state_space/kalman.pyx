"""The Kalman filter and smoother, for models of m states on series of d columns (C 3.2.3).

Covariances do not depend on the values. While the rows have the same gaps they soon stop changing,
and from there only the means are updated. A task is a run of whole series, and the tasks' results
are added in order, so the bits do not depend on the thread count.
"""
import numpy as np

from libc.math cimport INFINITY
from libc.string cimport memset

from mixem._kernels.engine.operations cimport Caller, allocate, for_each, is_aborted, release
from mixem._kernels.support.alarm cimport is_raised
from mixem._kernels.support.arrays cimport indices, matrix, require, vector
from mixem._kernels.support.products cimport add_times, copy, product

include "covariances.pxi"
include "huge_pages.pxi"


cdef enum:
    TASK_ROWS = 2048  # a task has the series that begin within so many rows
    FEW = 4  # states or columns, up to which the loops are compiled for their number
    SMALL_MODEL = 16  # states and columns together, up to which a row takes microseconds

cdef list GOALS = ["filter", "smooth", "statistics"]

cdef struct Work:
    double* rows  # (longest, m + d + 1): the predicted mean, inv(S) times the error, and the stage
    double* stages
    double* following  # (m, m)
    double* update  # (m, d)
    double* vectors
    double* scratch
    double* last  # a SmootherStep
    double* seen  # a SmootherStep's worth of sums over one series, from the smoothed means
    double* unseen  # and from their covariances. Without statistics, both are scratch.
    double* totals  # its results


cdef Py_ssize_t lay_out(
    const Job* job, Py_ssize_t longest, double* base, Work* work
) noexcept nogil:
    """Stages come last, since the memory of those that are not needed is never touched."""
    cdef Py_ssize_t m = job.m, d = job.d
    cdef Py_ssize_t kept = 1 if job.goal == FILTER else longest
    cdef Py_ssize_t[11] ends
    cdef Py_ssize_t i
    ends[:] = [
        0, m * m, m * d, 4 * (m + d), 3 * (m + 1) * (m + d), step_size(m, d), step_size(m, d),
        step_size(m, d), result_size(m, d), kept * (m + d + 1), kept * stage_size(m, d),
    ]
    for i in range(1, 11):
        ends[i] += ends[i - 1]
    if base != NULL:
        work[0] = Work(
            base + ends[8], base + ends[9], base, base + ends[1], base + ends[2], base + ends[3],
            base + ends[4], base + ends[5], base + ends[6], base + ends[7],
        )
    return ends[10]


cdef inline bint is_like_last(Py_ssize_t d, const Job* job, Py_ssize_t row) noexcept nogil:
    cdef const double* y = job.x + row * d
    cdef Py_ssize_t j
    for j in range(d):
        if (y[j] != y[j]) != (y[j - d] != y[j - d]):
            return False
    return job.extra == NULL or job.extra[row] == job.extra[row - 1]


cdef inline bint is_interrupted(
    Py_ssize_t m, Py_ssize_t d, Context* context, Py_ssize_t row
) noexcept nogil:
    """Before each row. A small model checks only every 1024th, since a check would slow it down."""
    cdef Py_ssize_t rows = 1024 if m + d <= SMALL_MODEL else 1
    return row & (rows - 1) == 0 and is_raised(
        &context.control.alarm, context.thread, 10.0 * rows * (m + d) ** 3
    )


cdef inline double forward(
    Py_ssize_t m, Py_ssize_t d, const Job* job, const Model* model, Py_ssize_t first,
    Py_ssize_t stop, Work* work, Context* context,
) noexcept nogil:
    """Returns the log-likelihood."""
    cdef double[3 * FEW] registers
    cdef double* mean = <double*>registers if m <= FEW and d <= FEW else work.vectors
    cdef double* error = mean + m
    cdef double* later = error + d
    cdef bint keeps = job.goal != FILTER
    cdef bint has_settled = False
    cdef double total = 0
    cdef Py_ssize_t number = -1
    cdef Stage stage = stage_at(work.stages, m, d)
    cdef const double* y
    cdef double* kept
    cdef double extra, density
    cdef Py_ssize_t row, j
    copy(mean, model.initial_mean, m)
    copy(work.following, model.initial_covariance, m * m)
    for row in range(first, stop):
        if is_interrupted(m, d, context, row):
            return -INFINITY
        y, kept = job.x + row * d, work.rows + (row - first) * (m + d + 1) * keeps
        if not (has_settled and is_like_last(d, job, row)):
            number, extra = number + 1, 0 if job.extra == NULL else job.extra[row]
            stage = stage_at(work.stages + number * stage_size(m, d) * keeps, m, d)
            copy(stage.predicted, work.following, m * m)
            if not advance(m, d, model, y, extra, stage, work.update, work.following, work.scratch):
                return -INFINITY
            has_settled = is_steady(work.following, stage.predicted, m)
            if not keeps and job.covariances != NULL:
                filtered_covariance(
                    m, d, model, extra, stage.predicted, work.update, work.last, work.scratch
                )
        product(error, -1, False, model.observation, False, mean, False, d, m, 1)
        for j in range(d):
            error[j] = error[j] + y[j] if y[j] == y[j] else 0
        copy(kept, mean, m)
        product(kept + m, 1, False, stage.precision, False, error, False, d, d, 1)
        kept[m + d], density = number, stage.constant[0]
        product(&density, -0.5, True, kept + m, False, error, False, 1, d, 1)
        total += density
        if job.log_density != NULL:
            job.log_density[row] = density
        if not keeps and job.covariances != NULL:
            copy(job.covariances + row * m * m, work.last, m * m)
            copy(job.means + row * m, mean, m)
            product(job.means + row * m, 1, True, work.update, False, error, False, m, d, 1)
        product(later, 1, False, model.transition, False, mean, False, m, m, 1)
        product(later, 1, True, stage.gain, False, error, False, m, d, 1)
        copy(mean, later, m)
    return total if total > -INFINITY else -INFINITY


cdef void smooth_vague_row(
    const Job* job, const Model* model, Py_ssize_t row, Stage stage, Stage following, Work* work
) noexcept nogil:
    """Its covariance anew, from the next row's."""
    cdef Py_ssize_t m = job.m, d = job.d
    cdef double extra = 0 if job.extra == NULL else job.extra[row]
    product(work.scratch, 1, False, stage.predicted, False, model.observation, True, m, m, d)
    product(work.update, 1, False, work.scratch, False, stage.precision, False, m, d, d)
    filtered_covariance(m, d, model, extra, stage.predicted, work.update, work.last, work.scratch)
    copy(work.seen, job.covariances + (row + 1) * m * m, m * m)
    covariance_from_next(
        m, model[0], work.last, following.predicted, work.seen,
        step_at(work.last, m, d).covariance, work.scratch,
    )


cdef void add_sums(
    Py_ssize_t m, Py_ssize_t d, Work* work, const double* r, const double* information
) noexcept nogil:
    """To the totals. r and its information are at the first state."""
    cdef SmootherStep seen = step_at(work.seen, m, d), unseen = step_at(work.unseen, m, d)
    cdef double* totals = work.totals
    cdef Regression part
    cdef Py_ssize_t square
    cdef int index
    add_times(work.seen, -1, work.unseen, seen.covariance - work.seen)
    add_times(seen.covariance, 1, unseen.covariance, m * m)
    for index in range(FIRST):
        part = regression(m, d, index)
        square = part.rows * part.rows
        copy(totals + part.gradient, seen.observation if index else seen.transition, part.rows * m)
        copy(totals + part.excess, seen.noise if index else seen.state, square)
        copy(totals + part.information, unseen.noise if index else unseen.state, square)
        add_times(totals + part.products, 1, seen.covariance, m * m)
    part = regression(m, d, FIRST)
    copy(totals + part.gradient, r, m)
    copy(totals + part.information, information, m * m)
    product(totals + part.excess, 1, False, r, False, r, False, m, 1, m)
    add_times(totals + part.excess, -1, information, m * m)
    totals[part.products] = 1


cdef inline void backward(
    Py_ssize_t m, Py_ssize_t d, const Job* job, const Model* model, Py_ssize_t first,
    Py_ssize_t stop, Work* work, Context* context,
) noexcept nogil:
    """r is what the later rows say of the next state, and u of the row's noise."""
    cdef double[4 * FEW] registers
    cdef double* r = <double*>registers if m <= FEW and d <= FEW else work.vectors
    cdef double* earlier = r + m
    cdef double* state = earlier + m
    cdef double* u = state + m
    cdef Py_ssize_t size = step_size(m, d)
    cdef SmootherStep last = step_at(work.last, m, d)
    cdef SmootherStep products = step_at(work.seen, m, d)
    cdef double* regressors = work.totals + regression(m, d, MOVES).products
    cdef double* information = work.following
    cdef bint has_statistics = job.goal == STATISTICS
    cdef bint has_settled = False
    cdef double number = -1
    cdef double repeats = 0
    cdef Stage stage = stage_at(work.stages, m, d)
    cdef Stage following
    cdef const double* kept
    cdef Py_ssize_t row
    memset(r, 0, m * sizeof(double))
    memset(information, 0, m * m * sizeof(double))
    memset(work.last, 0, size * sizeof(double))
    memset(work.seen, 0, size * sizeof(double))
    memset(work.unseen, 0, size * sizeof(double))
    for row in range(stop - 1, first - 1, -1):
        if is_interrupted(m, d, context, row):
            return
        kept = work.rows + (row - first) * (m + d + 1)
        if not (has_settled and kept[m + d] == number):
            if has_statistics:
                add_times(work.unseen, repeats, work.last, size)
            number, repeats, following = kept[m + d], 0, stage
            stage = stage_at(work.stages + <Py_ssize_t>number * stage_size(m, d), m, d)
            step_back(m, d, model, stage, has_statistics, information, last, work.scratch)
            has_settled = is_steady(information, last.state, m)
            if job.covariances != NULL and is_vague(m, stage.predicted, last.state, work.unseen):
                smooth_vague_row(job, model, row, stage, following, work)
        repeats += 1
        copy(u, kept + m, d)
        product(u, -1, True, stage.gain, True, r, False, d, m, 1)
        product(earlier, 1, False, model.transition, True, r, False, m, m, 1)
        product(earlier, 1, True, model.observation, True, u, False, m, d, 1)
        copy(state, kept, m)
        product(state, 1, True, stage.predicted, True, earlier, False, m, m, 1)
        if has_statistics:
            product(products.transition, 1, True, r, False, state, False, m, 1, m)
            product(products.observation, 1, True, u, False, state, False, d, 1, m)
            product(products.state, 1, True, r, False, r, False, m, 1, m)
            product(products.noise, 1, True, u, False, u, False, d, 1, d)
            product(products.covariance, 1, True, state, False, state, False, m, 1, m)
            if row == stop - 1:  # from which there is no move
                add_times(regressors, -1, last.covariance, m * m)
                product(regressors, -1, True, state, False, state, False, m, 1, m)
        else:
            copy(job.means + row * m, state, m)
            if job.covariances != NULL:
                copy(job.covariances + row * m * m, last.covariance, m * m)
            if job.disturbances != NULL:
                copy(job.disturbances + row * d, u, d)
        copy(r, earlier, m)
    if has_statistics:
        add_times(work.unseen, repeats, work.last, size)
        copy(work.scratch, r, m)
        add_sums(m, d, work, work.scratch, information)


cdef inline void run_sized(
    Py_ssize_t m, Py_ssize_t d, const Job* job, Work* work, Context* context
) noexcept nogil:
    cdef Py_ssize_t size = result_size(m, d)
    cdef const double* theta = job.theta
    cdef const double* noise = theta + 2 * m * m + d * m
    cdef Model model = Model(
        theta, theta + m * m, theta + m * m + d * m, noise, noise + d * d, noise + d * d + m
    )
    cdef Py_ssize_t series, first, stop
    for series in range(job.first, job.stop):
        if is_aborted(context):
            return
        first, stop = job.bounds[series], job.bounds[series + 1]
        memset(work.totals, 0, size * sizeof(double))
        work.totals[0] = forward(m, d, job, &model, first, stop, work, context)
        if job.goal != FILTER and work.totals[0] > -INFINITY:
            backward(m, d, job, &model, first, stop, work, context)
        add_times(job.results, job.weights[series], work.totals, size)


cdef inline void run_with_states(
    Py_ssize_t m, const Job* job, Work* work, Context* context
) noexcept nogil:
    if job.d == 1:
        run_sized(m, 1, job, work, context)
    elif job.d == 2:
        run_sized(m, 2, job, work, context)
    else:
        run_sized(m, job.d, job, work, context)


cdef Py_ssize_t first_series(const Job* job, Py_ssize_t task) noexcept nogil:
    """Of a task, by bisection."""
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
    cdef Job job = (<const Job*>whole)[0]
    cdef Py_ssize_t longest = 0, series
    cdef Work work
    job.first, job.stop = first_series(<Job*>whole, task), first_series(<Job*>whole, task + 1)
    job.results += task * result_size(job.m, job.d)
    for series in range(job.first, job.stop):
        longest = max(longest, job.bounds[series + 1] - job.bounds[series])
    cdef double* memory = allocate(context, lay_out(&job, longest, NULL, &work))
    if memory == NULL:
        return
    ask_for_huge_pages(memory, lay_out(&job, longest, memory, &work))
    if job.m == 1:
        run_with_states(1, &job, &work, context)
    elif job.m == 2:
        run_with_states(2, &job, &work, context)
    elif job.m == 3:
        run_with_states(3, &job, &work, context)
    elif job.m == FEW:
        run_with_states(FEW, &job, &work, context)
    else:
        run_sized(job.m, job.d, &job, &work, context)
    release(context, memory)


cdef void sweep(Job job, Context* context) noexcept nogil:
    """Set the results, weighted by series: the log-likelihood, which is -inf where a row's
    covariance is singular, and for STATISTICS each Regression's sums."""
    cdef Py_ssize_t size = result_size(job.m, job.d), tasks = job.stop - job.first, task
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


cdef Job job_on(series, Py_ssize_t m) except *:
    """For all of a `Series` of data/series.py, which the caller keeps alive."""
    cdef Py_ssize_t n = len(series.x), count = len(series.weights), i
    cdef Job job
    memset(&job, 0, sizeof(Job))
    job.m, job.d, job.stop = m, series.x.shape[1], count
    job.x, job.weights = matrix(series.x, n, job.d), vector(series.weights, count)
    job.bounds = indices(series.bounds, count + 1, n + 1)
    require(m > 0 and job.d > 0, "m or d")
    for i in range(count):
        require(job.bounds[i] < job.bounds[i + 1], "bounds")
    if series.extra is not None:
        job.extra = vector(series.extra, n)
    return job


def kalman(
    series, theta, Py_ssize_t m, str goal, *, bint by_series=False, log_density=None, means=None,
    covariances=None, disturbances=None,
):
    """Run one model over a `Series`, in which NaN is a missing value, and fill the arrays by row.

    Returns the results of `sweep`: one row, or one for each series.
    """
    cdef Job job = job_on(series, m)
    cdef Py_ssize_t n = len(series.x), d = job.d
    job.goal, job.theta = <Goal><int>GOALS.index(goal), vector(theta, theta_size(m, d))
    require(covariances is None or job.goal != STATISTICS, "covariances")
    require((means is None) == (job.goal != SMOOTH and covariances is None), "means")
    if log_density is not None:
        job.log_density = vector(log_density, n)
    if means is not None:
        job.means = matrix(means, n, m)
    if covariances is not None:
        job.covariances = matrix(covariances, n, m * m)
    if disturbances is not None:
        job.disturbances = matrix(disturbances, n, d)
    results = np.empty((job.stop if by_series else 1, result_size(m, d)))
    job.by_series, job.results = by_series, matrix(results, len(results), result_size(m, d))
    cdef Caller caller = Caller(0, series.threads)
    with nogil:
        sweep(job, &caller.context)
    caller.check()
    return results

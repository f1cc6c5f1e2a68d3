"""The EM map of a state space (C 3.2.3), on each of a batch of data sets.

Its thetas have roots in the place of the covariances, and its cache is the smoother's results.

With no more series than states, a free first state could take rows' values exactly, where the
likelihood has no bound. Such a set has a lead-in: the first state's covariance is its root's, plus
what m steps before the first row would add to it.
"""
import numpy as np

from libc.math cimport INFINITY, NAN, fabs, isfinite, log, sqrt
from libc.string cimport memset

from mixem._kernels.engine.em_map cimport (
    CONSTRAIN, ESCAPE, EVALUATE, FOUND, NO_MORE, PRECONDITION, SCORE, CompiledMap, EMMap,
)
from mixem._kernels.engine.operations cimport (
    LARGE_SWEEP, MOST_OPERATIONS, Caller, Context, Operations, Point, allocate, doubles_for,
    for_each, is_aborted, release,
)
from mixem._kernels.engine.ties cimport Ties, equalize, multiply_within, ties_of
from mixem._kernels.state_space.kalman cimport (
    FILTER, FIRST, MOVES, REGRESSIONS, ROWS, STATISTICS, Goal, Job, Regression, job_on, regression,
    result_size, row_work, sweep, theta_size, whole_result_size, whole_theta_size,
)
from mixem._kernels.support.alarm cimport is_raised
from mixem._kernels.support.arrays cimport flags, indices, matrix, require, vector
from mixem._kernels.support.decompositions cimport eigh, invert_spanned, take_root
from mixem._kernels.support.products cimport add_times, congruence, copy, mirror, product
from mixem._kernels.support.runtime cimport Workspace, dot


# Operations beyond those of every EM map.
cdef enum:
    TO_WORKING = MOST_OPERATIONS - 1
    DIAGNOSE = MOST_OPERATIONS - 2

cdef double RIDGE_WORK = 1e9  # about half a second
cdef double NEAR_ZERO = 0.1  # the log-likelihood between a variance and zero at which zero is tried

cdef struct SeriesSet:
    double counts[REGRESSIONS]  # the weight of each regression's rows
    double constant  # of the log-likelihood
    bint has_lead_in

cdef struct StateMap:
    EMMap base
    Job job
    Py_ssize_t size
    Regression parts[REGRESSIONS]
    bint is_textbook
    bint may_lead_in
    # Over a theta:
    const double* values  # of the start
    const unsigned char* held  # at those values
    unsigned char* free  # the coefficients and the entries of the roots that move
    unsigned char* blocks  # the entries of the roots that need not be zero
    Py_ssize_t n_tied[REGRESSIONS]
    Ties equal  # coefficients, and the roots of variances that have no covariances
    # By data set:
    const Py_ssize_t* firsts  # its first series
    SeriesSet* sets
    double* least  # (d,): a variance of prediction that is only rounding
    double* sizes  # (d,): each column's largest absolute value, or -1 if it has none
    double* variances  # (d,): of each column
    double* summary
    const double* log_steps  # by row, or NULL


cdef inline bint any_of(const unsigned char* mask, Py_ssize_t size) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(size):
        if mask[i]:
            return True
    return False


cdef double* accumulate(
    Context* context, Py_ssize_t m, const double* transition, const double* moves
) noexcept nogil:
    """Allocate the covariances of what 0, 1, ... m steps add to a state, and then three more
    matrices as scratch. NULL if there is no memory."""
    cdef double* found = allocate(context, (m + 4) * m * m)
    cdef double* last
    cdef Py_ssize_t steps
    if found != NULL:
        memset(found, 0, m * m * sizeof(double))
    for steps in range(m):
        if is_raised(&context.control.alarm, context.thread, 4.0 * m * m * m):
            break
        last = found + steps * m * m
        copy(last + m * m, moves, m * m)
        congruence(m, transition, False, last, True, last + m * m, found + (m + 1) * m * m)
    return found


cdef void add_lead_in(
    const StateMap* map, Context* context, double sign, double* public
) noexcept nogil:
    cdef Py_ssize_t m = map.job.m
    cdef double* added = accumulate(context, m, public, public + map.parts[<int>MOVES].covariance)
    if added != NULL:
        add_times(public + map.parts[<int>FIRST].covariance, sign, added + m * m * m, m * m)
        release(context, added)


cdef void to_public(
    const StateMap* map, Context* context, Py_ssize_t set, const double* theta, double* public
) noexcept nogil:
    """The theta of the StateSpace, which has covariances."""
    cdef Py_ssize_t n, place, i
    cdef int index
    copy(public, theta, map.size)
    for index in range(REGRESSIONS):
        n, place = map.parts[index].rows, map.parts[index].covariance
        product(public + place, 1, False, theta + place, False, theta + place, True, n, n, n)
        for i in range(place, place + n * n):
            public[i] = map.values[i] if map.held[i] else public[i]
    if map.sets[set].has_lead_in:
        add_lead_in(map, context, 1, public)


cdef double sweep_set(
    const StateMap* map, Context* context, Py_ssize_t set, const double* public, Goal goal,
    double* results,
) noexcept nogil:
    """Returns the log-likelihood."""
    cdef Job job = map.job
    job.goal, job.theta, job.results = goal, public, results
    job.first, job.stop = map.firsts[set], map.firsts[set + 1]
    sweep(job, context)
    return results[0] + map.sets[set].constant


include "../continuous.pxi"
include "steps.pxi"
include "diagnoses.pxi"


cdef void to_working(const Operations* table, Context* context, Point* point) noexcept nogil:
    """vector: the theta of a StateSpace, which is overwritten -> theta."""
    cdef const StateMap* map = <const StateMap*>table
    cdef Py_ssize_t i
    cdef int index
    for i in range(map.size):  # a model has NaN in the place of a matrix that varies by row
        point.vector[i] = map.values[i] if point.vector[i] != point.vector[i] else point.vector[i]
    if map.sets[point.set].has_lead_in:
        add_lead_in(map, context, -1, point.vector)
    copy(point.theta, point.vector, map.size)
    for index in range(REGRESSIONS):
        set_root(map, context, index, point.vector + map.parts[index].covariance, point.theta, NULL)


cdef void add_lead_in_sums(
    const StateMap* map, Context* context, const double* public, double weight, double* sums
) noexcept nogil:
    """Add the steps before the first row, as if they were rows without values."""
    cdef Py_ssize_t m = map.job.m, square = m * m, steps
    cdef Regression moves = map.parts[<int>MOVES], first = map.parts[<int>FIRST]
    cdef double* added = accumulate(context, m, public, public + moves.covariance)
    if added == NULL:
        return
    cdef double* scratch = added + (m + 1) * square
    cdef double* excess = scratch + square
    cdef double* information = excess + square
    cdef const double* last
    copy(excess, sums + first.excess, square)
    copy(information, sums + first.information, square)
    for steps in range(m - 1, -1, -1):
        if is_raised(&context.control.alarm, context.thread, 16.0 * m * square):
            break
        last = added + steps * square
        product(scratch, 1, False, excess, False, public, False, m, m, m)
        product(sums + moves.gradient, 1, True, scratch, False, last, False, m, m, m)
        add_times(sums + moves.excess, 1, excess, square)
        add_times(sums + moves.information, 1, information, square)
        congruence(m, public, True, excess, False, excess, scratch)
        congruence(m, public, True, information, False, information, scratch)
        add_times(sums + moves.products, weight, last, square)
        congruence(m, last, False, excess, True, sums + moves.products, scratch)
    release(context, added)


cdef void evaluate(const Operations* table, Context* context, Point* point) noexcept nogil:
    cdef const StateMap* map = <const StateMap*>table
    cdef const SeriesSet* data = &map.sets[point.set]
    cdef double* public = point.update
    cdef Py_ssize_t i
    equalize(&map.equal, point.theta, True)
    to_public(map, context, point.set, point.theta, public)
    point.objective = sweep_set(map, context, point.set, public, STATISTICS, point.cache)
    point.passes[0] += 1
    if data.has_lead_in:
        add_lead_in_sums(map, context, public, data.counts[<int>FIRST], point.cache)
    for i in range(table.cache_size):
        if not isfinite(point.cache[i]):
            point.objective = -INFINITY
            memset(point.cache, 0, table.cache_size * sizeof(double))
            break
    cdef const Regression* moves = &map.parts[<int>MOVES]
    cdef double effective = effective_number(
        map.job.m, point.theta + moves.covariance, point.cache + moves.information
    )
    set_counts(point, effective, data.counts[<int>ROWS], predicts_exactly(map, point))
    if point.objective == -INFINITY:
        copy(point.update, point.theta, map.size)
        return
    cdef Point stepping
    if map.equal.n_groups:
        stepping = point[0]
        stepping.vector = point.update
        score(table, context, &stepping)
        precondition(table, context, &stepping)
        add_times(point.update, 1, point.theta, map.size)
    elif map.is_textbook:
        textbook_update(map, context, point)
    else:
        find_score(map, context, point, point.update)
        turn_into_step(map, context, point, point.update, MEMORY, True)
        add_times(point.update, 1, point.theta, map.size)
    restore_ties(map, context, point.cache, point.update)


cdef void score(const Operations* table, Context* context, Point* point) noexcept nogil:
    find_score(<const StateMap*>table, context, point, point.vector)
    equalize(&(<const StateMap*>table).equal, point.vector, False)


cdef void multiply(
    const void* owner, Context* context, Point** points, Py_ssize_t count
) noexcept nogil:
    """Turn each point's vector from a gradient into a step, as if no entries were equal."""
    cdef Py_ssize_t i
    for i in range(count):
        project_on_ties(<const StateMap*>owner, context, points[i], points[i].vector)
        turn_into_step(<const StateMap*>owner, context, points[i], points[i].vector, MEMORY, True)


cdef void precondition(const Operations* table, Context* context, Point* point) noexcept nogil:
    cdef const StateMap* map = <const StateMap*>table
    if map.equal.n_groups:
        multiply_within(&map.equal, map.size, multiply, map, context, point)
    else:
        multiply(map, context, &point, 1)


cdef void constrain(const Operations* table, Context* context, Point* point) noexcept nogil:
    equalize(&(<const StateMap*>table).equal, point.vector, True)
    restore_ties(<const StateMap*>table, context, point.cache, point.vector)


cdef inline double row_weight(const Operations* table, Py_ssize_t set) noexcept nogil:
    return (<const StateMap*>table).summary[6 * set]


cdef void find_blocks(StateMap* map, int index, Py_ssize_t* labels) noexcept nogil:
    """The blocks of a root are the connected components of the covariance's entries that need not
    be zero. A block is free if any of its entries is. A variance fixed at zero is in no block."""
    cdef Py_ssize_t n = map.parts[index].rows, place = map.parts[index].covariance, old, i, j
    cdef const unsigned char* held = map.held + place
    cdef const double* values = map.values + place
    cdef Py_ssize_t* is_free = labels + n
    for i in range(n):
        labels[i], is_free[i] = i if values[i * (n + 1)] != 0 or not held[i * (n + 1)] else -1, 0
    for i in range(n * n):
        old = labels[i % n]
        if old != labels[i // n] and min(old, labels[i // n]) >= 0 and (values[i] or not held[i]):
            for j in range(n):
                labels[j] = labels[i // n] if labels[j] == old else labels[j]
    for i in range(n * n):
        map.blocks[place + i] = labels[i // n] == labels[i % n] >= 0
        if map.blocks[place + i] and not held[i]:
            is_free[labels[i % n]] = True
    for i in range(n * n):
        map.free[place + i] = map.blocks[place + i] and is_free[labels[i % n]]
        map.n_tied[index] += is_tied(map, &map.parts[index], i)


cdef void summarize(void* argument, Context* _context, Py_ssize_t set) noexcept nogil:
    cdef const StateMap* map = <const StateMap*>argument
    cdef const Job* job = &map.job
    cdef SeriesSet* data = &map.sets[set]
    cdef Py_ssize_t first = map.firsts[set], stop = map.firsts[set + 1], d = job.d, longest = 0
    cdef Py_ssize_t top = job.bounds[first], end = job.bounds[stop], series, length, seen, row, j
    cdef double total = 0, rows = 0, observed = 0, constant = 0
    cdef double squares, changes, size, value, last, mean, count
    cdef bint has_value, is_quantised = False
    for series in range(first, stop):
        length, seen = job.bounds[series + 1] - job.bounds[series], 0
        for row in range(job.bounds[series], job.bounds[series + 1]):
            has_value = False
            for j in range(d):
                has_value |= job.x[row * d + j] == job.x[row * d + j]
            seen += has_value
            if map.log_steps != NULL:
                constant += job.weights[series] * map.log_steps[row]
                is_quantised |= job.extra[row] != 0 or map.log_steps[row] != 0
        total, rows = total + job.weights[series], rows + job.weights[series] * length
        observed, longest = observed + job.weights[series] * seen, max(longest, length)
    for j in range(d):
        squares, changes, size, last, mean, count = 0, 0, -1, 0, 0, 1e-300
        for row in range(top, end):
            value = job.x[row * d + j]
            size = fabs(value) if fabs(value) > size else size
            value, count = value if value == value else 0, count + (value == value)
            squares, changes = squares + value * value, changes + (row > top) * (value - last) ** 2
            last, mean = value, mean + value
        # Ten digits of the values, or six of their changes.
        map.least[set * d + j] = max(max(1e-20 * squares, 1e-12 * changes) / (end - top), 1e-100)
        map.sizes[set * d + j] = size
        map.variances[set * d + j] = squares / count - (mean / count) ** 2
    data.has_lead_in, data.constant = map.may_lead_in and stop - first <= job.m, constant
    data.counts[:] = [max(rows + total * (job.m * data.has_lead_in - 1), 1e-300), rows, total]
    cdef double[6] summary = [
        rows / (end - top), observed, longest, stop - first <= job.m, data.has_lead_in, is_quantised
    ]
    copy(map.summary + 6 * set, summary, 6)
    # One series is one task, so there the threads must share the runs and not the rows.
    (<double*>map.base.sweep_work)[set] = min(
        row_work(job.m, d) * (end - top), LARGE_SWEEP if stop - first == 1 else INFINITY
    )


cdef class StateSpaceMap(CompiledMap):
    """On a `StateSeries`. The entries of a theta that are `held` keep the `values`. `equal` has
    the `arrays` of a Constraints.

    `summary` has, for each data set: the mean weight of a row, the weight of the rows with values,
    the longest series, and whether it has few series, a lead-in, and quantised values. `sizes` has
    the largest absolute value in each column, or -1 if there is none.
    """

    cdef StateMap map
    cdef object kept
    cdef readonly object summary, sizes

    def __cinit__(
        self, series, Py_ssize_t m, values, held, bint is_textbook, bint may_lead_in, equal=None
    ):
        cdef StateMap* map = &self.map
        cdef Operations* table = &map.base.operations
        map.job = job_on(series, m)
        cdef Py_ssize_t d = map.job.d, size = whole_theta_size(&map.job), i
        cdef Py_ssize_t count = len(series.firsts) - 1
        cdef Workspace memory = Workspace(
            count * (2 * d + 1) + doubles_for(count, sizeof(SeriesSet)) + doubles_for(size, 2)
        )
        self.operations, self.n_sets, self.threads = table, count, series.threads
        self.numbers = self.numbers | {"to_working": TO_WORKING, "diagnose": DIAGNOSE}
        self.kept = series, values, held, memory, equal
        if equal is not None:
            map.equal = ties_of(equal, size)
        self.summary, self.sizes = np.empty((count, 6)), np.empty((count, d))
        map.size, map.is_textbook, map.may_lead_in = size, is_textbook, may_lead_in
        map.values, map.held = vector(values, size), flags(held, size, 1)
        map.firsts = indices(series.firsts, count + 1, map.job.stop + 1)
        for i in range(count):
            require(map.firsts[i] < map.firsts[i + 1], "a data set without rows")
        map.summary, map.sizes = matrix(self.summary, count, 6), matrix(self.sizes, count, d)
        map.base.sweep_work, map.least = memory.start, memory.start + count
        map.variances = map.least + count * d
        map.sets = <SeriesSet*>(map.variances + count * d)
        map.free = <unsigned char*>(map.sets + count)
        map.blocks = map.free + size
        if series.log_steps is not None:
            map.log_steps = vector(series.log_steps, len(series.x))
        table.size, table.cache_size = size, whole_result_size(&map.job)
        table.model_work = 2000 + 200 * (m + d) ** 3
        table.functions[<int>EVALUATE], table.functions[<int>SCORE] = evaluate, score
        table.functions[<int>PRECONDITION], table.functions[<int>ESCAPE] = precondition, escape
        table.functions[<int>CONSTRAIN] = constrain
        set_shared_operations(self, table)
        table.functions[<int>TO_WORKING], table.functions[<int>DIAGNOSE] = to_working, diagnose
        cdef Caller caller = Caller(2 * max(m, d), self.threads)
        cdef double work = 10.0 * len(series.x) * d / max(count, 1)
        with nogil:
            for i in range(size):
                map.free[i] = not map.held[i]
            for i in range(REGRESSIONS):
                map.parts[i] = regression(m, d, <int>i)
                find_blocks(map, <int>i, <Py_ssize_t*>caller.context.scratch)
            for_each(&caller.context, count, summarize, map, work)
        caller.check()

    cdef double sweep_work(self, int operation, const Point* point) noexcept:
        cdef bint sweeps = operation == EVALUATE or (operation == DIAGNOSE and point.flag)
        return self.map.base.sweep_work[point.set] * sweeps


def lead_in(transition, moves):
    """The covariance of what m steps add to a state. By then each state has reached the rows."""
    cdef Py_ssize_t m = len(moves)
    cdef Caller caller = Caller(0, 1)
    transition, moves = np.ascontiguousarray(transition), np.ascontiguousarray(moves)
    found = np.empty((m, m))
    cdef double* target = matrix(found, m, m)
    cdef double* added = accumulate(
        &caller.context, m, matrix(transition, m, m), matrix(moves, m, m)
    )
    if added != NULL:
        copy(target, added + m * m * m, m * m)
        release(&caller.context, added)
    caller.check()
    return found


def rescaled(theta, Py_ssize_t m, factors):
    """The theta of the same model, for m states and then the columns so many times as large. It
    has no inputs."""
    cdef Py_ssize_t d = len(factors) - m, size = theta_size(m, d)
    found = np.empty(size)
    rescale(m, d, vector(factors, m + d), vector(theta, size), vector(found, size))
    return found

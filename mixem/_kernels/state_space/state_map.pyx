"""The EM map of a linear Gaussian state-space model (C 3.2.3), for a batch of data sets.

The working parameter vector has square roots in place of the covariances, and a point's cache holds
the smoother's results. kalman.pxd gives the layout of both.

With no more series than states, a free first state could fit some rows exactly, and the likelihood
would be unbounded. Such a data set gets a lead-in: the first state's covariance is L L' for its
root L, plus the covariance that m transitions before the first row would add.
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
    FILTER, FIRST, TRANSITIONS, REGRESSIONS, ROWS, STATISTICS, Goal, Job, Regression, job_on,
    regression, result_size, row_work, sweep, theta_size, whole_result_size, whole_theta_size,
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

# Operations before a run on a ridge counts as costly: about half a second.
cdef double RIDGE_WORK = 1e9
# A variance is tried at zero if that should change the log-likelihood by less than this.
cdef double NEAR_ZERO = 0.1

# What the map keeps for one data set.
cdef struct SeriesSet:
    double counts[REGRESSIONS]  # the weighted number of observations in each regression
    double constant  # added to the log-likelihood: the weighted sum of `log_steps`
    bint has_lead_in

cdef struct StateMap:
    EMMap base
    Job job
    Py_ssize_t size
    Regression parts[REGRESSIONS]
    bint is_textbook  # the update is `textbook_update`
    bint may_lead_in
    # For each entry of theta:
    const double* values  # the public parameters of the start
    const unsigned char* held  # the entries that are fixed at those values
    unsigned char* free  # the coefficients and the entries of the roots that move
    unsigned char* blocks  # the entries of the roots that need not be zero
    Py_ssize_t n_tied[REGRESSIONS]  # each covariance's number of tied entries: see steps.pxi
    Ties equal  # equality constraints on coefficients, and on the roots of uncorrelated variances
    # For each data set:
    const Py_ssize_t* firsts  # its first series
    SeriesSet* sets
    double* least  # (d,): a prediction variance below this is only rounding error
    double* sizes  # (d,): each column's largest absolute value, or -1 if it has none
    double* variances  # (d,): of each column
    double* summary
    const double* log_steps  # the log of each row's quantisation step, or NULL


cdef inline bint any_of(const unsigned char* mask, Py_ssize_t size) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(size):
        if mask[i]:
            return True
    return False


cdef double* accumulated_covariances(
    Context* context, Py_ssize_t m, const double* transition, const double* state_covariance
) noexcept nogil:
    """Allocate and return the covariances C[0], ..., C[m] that 0 to m transitions add to a state:
    C[0] = 0 and C[j + 1] = F C[j] F' + Q.

    Three more m by m matrices follow as scratch. Returns NULL if there is no memory.
    """
    cdef double* found = allocate(context, (m + 4) * m * m)
    cdef double* last
    cdef Py_ssize_t steps
    if found != NULL:
        memset(found, 0, m * m * sizeof(double))
    for steps in range(m):
        if is_raised(&context.control.alarm, context.thread, 4.0 * m * m * m):
            break
        last = found + steps * m * m
        copy(last + m * m, state_covariance, m * m)
        congruence(m, transition, False, last, True, last + m * m, found + (m + 1) * m * m)
    return found


cdef void add_lead_in(
    const StateMap* map, Context* context, double sign, double* public
) noexcept nogil:
    """Add `sign` times the lead-in, the covariance that m transitions accumulate, to the first
    state's covariance in the parameter vector `public`."""
    cdef Py_ssize_t m = map.job.m
    cdef double* added = accumulated_covariances(
        context, m, public, public + map.parts[<int>TRANSITIONS].covariance
    )
    if added != NULL:
        add_times(public + map.parts[<int>FIRST].covariance, sign, added + m * m * m, m * m)
        release(context, added)


cdef void to_public(
    const StateMap* map, Context* context, Py_ssize_t set, const double* theta, double* public
) noexcept nogil:
    """Convert a working `theta` to the parameter vector of a StateSpace, in `public`: each root L
    becomes L L', and the first covariance gets the data set's lead-in, if it has one."""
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
    """Run the Kalman filter or smoother on one data set, fill `results`, and return the
    log-likelihood."""
    cdef Job job = map.job
    job.goal, job.theta, job.results = goal, public, results
    job.first, job.stop = map.firsts[set], map.firsts[set + 1]
    sweep(job, context)
    return results[0] + map.sets[set].constant


include "../continuous.pxi"
include "steps.pxi"
include "diagnoses.pxi"


cdef void to_working(const Operations* table, Context* context, Point* point) noexcept nogil:
    """The TO_WORKING operation: set the working theta from the parameter vector of a StateSpace in
    `point.vector`, which is overwritten."""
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
    """Add the m transitions of the lead-in to the smoother's `sums`, as if they were rows before
    the first whose values are all missing. `weight` is the total weight of the series."""
    cdef Py_ssize_t m = map.job.m, square = m * m, steps
    cdef Regression transitions = map.parts[<int>TRANSITIONS], first = map.parts[<int>FIRST]
    cdef double* added = accumulated_covariances(
        context, m, public, public + transitions.covariance
    )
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
        product(sums + transitions.gradient, 1, True, scratch, False, last, False, m, m, m)
        add_times(sums + transitions.excess, 1, excess, square)
        add_times(sums + transitions.information, 1, information, square)
        congruence(m, public, True, excess, False, excess, scratch)
        congruence(m, public, True, information, False, information, scratch)
        add_times(sums + transitions.products, weight, last, square)
        congruence(m, last, False, excess, True, sums + transitions.products, scratch)
    release(context, added)


cdef void evaluate(const Operations* table, Context* context, Point* point) noexcept nogil:
    """The EVALUATE operation: run the smoother at theta, and set the log-likelihood, the cache and
    the update. The update is a scoring step, or textbook EM's if the map asks for that and has no
    equality constraints."""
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
    cdef const Regression* transitions = &map.parts[<int>TRANSITIONS]
    cdef double effective = effective_number(
        map.job.m, point.theta + transitions.covariance, point.cache + transitions.information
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
        turn_into_step(map, context, point, point.update, INFORMATION_CAP, True)
        add_times(point.update, 1, point.theta, map.size)
    restore_ties(map, context, point.cache, point.update)


cdef void score(const Operations* table, Context* context, Point* point) noexcept nogil:
    find_score(<const StateMap*>table, context, point, point.vector)
    equalize(&(<const StateMap*>table).equal, point.vector, False)


cdef void multiply(
    const void* owner, Context* context, Point** points, Py_ssize_t count
) noexcept nogil:
    """Replace the gradient in each point's vector by a step, ignoring equality constraints. This is
    the `Multiply` of engine/ties.pxd, and `owner` is the StateMap."""
    cdef Py_ssize_t i
    for i in range(count):
        project_on_ties(<const StateMap*>owner, context, points[i], points[i].vector)
        turn_into_step(
            <const StateMap*>owner, context, points[i], points[i].vector, INFORMATION_CAP, True
        )


cdef void precondition(const Operations* table, Context* context, Point* point) noexcept nogil:
    cdef const StateMap* map = <const StateMap*>table
    if map.equal.n_groups:
        multiply_within(&map.equal, map.size, multiply, map, context, point)
    else:
        multiply(map, context, &point, 1)


cdef void constrain(const Operations* table, Context* context, Point* point) noexcept nogil:
    """The CONSTRAIN operation: restore the equal entries and the fixed entries of the covariances
    in the extrapolated parameters `point.vector`."""
    equalize(&(<const StateMap*>table).equal, point.vector, True)
    restore_ties(<const StateMap*>table, context, point.cache, point.vector)


cdef inline double row_weight(const Operations* table, Py_ssize_t set) noexcept nogil:
    """Return the mean weight of a row in a data set."""
    return (<const StateMap*>table).summary[6 * set]


cdef void find_blocks(StateMap* map, int index, Py_ssize_t* labels) noexcept nogil:
    """Find the block structure of one regression's covariance root, and set the map's `blocks`,
    `free` and `n_tied` for it. `labels` is scratch for twice the covariance's order.

    The blocks are the connected components of the covariance's entries that are not fixed at zero.
    A block is free if any of its entries is. A variance that is fixed at zero is in no block.
    """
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
    """Compute what the map keeps for one data set: its summary, its regressions' counts, its
    columns' scales and the cost of a sweep. This is a job of `for_each`, on the StateMap."""
    cdef const StateMap* map = <const StateMap*>argument
    cdef const Job* job = &map.job
    cdef SeriesSet* data = &map.sets[set]
    cdef Py_ssize_t first = map.firsts[set], stop = map.firsts[set + 1], d = job.d, longest = 0
    cdef Py_ssize_t top = job.bounds[first], end = job.bounds[stop], series, length, n_seen, row, j
    cdef double total = 0, rows = 0, observed = 0, constant = 0
    cdef double squares, changes, size, value, last, mean, count
    cdef bint has_value, is_quantised = False
    for series in range(first, stop):
        length, n_seen = job.bounds[series + 1] - job.bounds[series], 0
        for row in range(job.bounds[series], job.bounds[series + 1]):
            has_value = False
            for j in range(d):
                has_value |= job.x[row * d + j] == job.x[row * d + j]
            n_seen += has_value
            if map.log_steps != NULL:
                constant += job.weights[series] * map.log_steps[row]
                is_quantised |= job.extra[row] != 0 or map.log_steps[row] != 0
        total, rows = total + job.weights[series], rows + job.weights[series] * length
        observed, longest = observed + job.weights[series] * n_seen, max(longest, length)
    for j in range(d):
        squares, changes, size, last, mean, count = 0, 0, -1, 0, 0, 1e-300
        for row in range(top, end):
            value = job.x[row * d + j]
            size = fabs(value) if fabs(value) > size else size
            value, count = value if value == value else 0, count + (value == value)
            squares, changes = squares + value * value, changes + (row > top) * (value - last) ** 2
            last, mean = value, mean + value
        # A prediction counts as exact to ten digits of the values, or six of their changes.
        map.least[set * d + j] = max(max(1e-20 * squares, 1e-12 * changes) / (end - top), 1e-100)
        map.sizes[set * d + j] = size
        map.variances[set * d + j] = squares / count - (mean / count) ** 2
    data.has_lead_in, data.constant = map.may_lead_in and stop - first <= job.m, constant
    data.counts[:] = [max(rows + total * (job.m * data.has_lead_in - 1), 1e-300), rows, total]
    cdef double[6] summary = [
        rows / (end - top), observed, longest, stop - first <= job.m, data.has_lead_in, is_quantised
    ]
    copy(map.summary + 6 * set, summary, 6)
    # A single series cannot be split, so the threads must then share the runs and not the rows.
    (<double*>map.base.sweep_work)[set] = min(
        row_work(job.m, d) * (end - top), LARGE_SWEEP if stop - first == 1 else INFINITY
    )


cdef class StateSpaceMap(CompiledMap):
    """The compiled EM map of a state-space model with m states, on a `StateSeries`.

    The entries of the parameter vector that are `held` stay at their `values`. `equal` has the
    `arrays` of a Constraints.

    `summary` has, for each data set: the mean weight of a row, the total weight of the rows with an
    observed value, the length of the longest series, and whether the data set has at most m series,
    a lead-in, and quantised values. `sizes` has the largest absolute value in each column, or -1 if
    all are missing.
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
    """Return the covariance that m transitions add to a known state, the sum of F^j Q F'^j for
    j < m.

    F is `transition`, and Q is the m by m state covariance `moves`. After m steps, each state has
    had its effect on the observations.
    """
    cdef Py_ssize_t m = len(moves)
    cdef Caller caller = Caller(0, 1)
    transition, moves = np.ascontiguousarray(transition), np.ascontiguousarray(moves)
    found = np.empty((m, m))
    cdef double* target = matrix(found, m, m)
    cdef double* added = accumulated_covariances(
        &caller.context, m, matrix(transition, m, m), matrix(moves, m, m)
    )
    if added != NULL:
        copy(target, added + m * m * m, m * m)
        release(&caller.context, added)
    caller.check()
    return found


def rescaled(theta, Py_ssize_t m, factors):
    """Return the parameter vector of the same model in other units, in which the m states and then
    the observed columns are multiplied by `factors`. The model must have no inputs."""
    cdef Py_ssize_t d = len(factors) - m, size = theta_size(m, d)
    found = np.empty(size)
    rescale(m, d, vector(factors, m + d), vector(theta, size), vector(found, size))
    return found

"""Filtering, forward-backward smoothing and Viterbi decoding of hidden Markov chains.

The input is the rows' log-densities. A series is divided into segments by its length alone. Each
segment takes one SIMD lane, whose arithmetic does not depend on the other lanes, unless its data
set has so few segments that they go one at a time. The segments' results are added in order. So the
bits of the results depend neither on the thread count nor on the other data sets.
"""
import numpy as np

from libc.math cimport INFINITY, log
from libc.stdint cimport int64_t, uint64_t
from libc.string cimport memset

from mixem._kernels.support.alarm cimport new_alarm
from mixem._kernels.support.arrays cimport address, indices, matrix, require, vector
from mixem._kernels.support.runtime cimport (
    Alarm, Workspace, add_scaled, interruptible_for, is_raised, raise_pending, signalled, team_size,
    vector_kernels,
)
from mixem._kernels.vector.structs cimport FILTER, LINE, PATH, SMOOTH, Segment, carve, round_up

include "joins.pxi"
include "by_rows.pxi"
include "varying.pxi"


cdef enum:
    # A segment has at most SEGMENT_ROWS rows, so that all lanes stay in the L2 cache. With many
    # states it may have ROWS_PER_STATE rows for each state, since one row of a join (joins.pxi)
    # costs as much as k rows of a pass.
    SEGMENT_ROWS = 2000
    ROWS_PER_STATE = 64
    # The records of one Round hold at most ROUND_NUMBERS doubles, unless one series needs more.
    ROUND_NUMBERS = 1 << 18
    MOST_LANES = 8  # the most SIMD lanes of any instruction set


cdef inline double row_work(Py_ssize_t k) noexcept nogil:
    """Return a rough count of the operations that a pass spends on one row, with k states."""
    return k * (40.0 + 6 * k)


cdef inline Py_ssize_t segment_rows(Py_ssize_t k) noexcept nogil:
    """Return the most rows of a segment, for a chain with k states."""
    return max(<Py_ssize_t>SEGMENT_ROWS, ROWS_PER_STATE * k)


cdef inline Py_ssize_t record_size(Py_ssize_t k) noexcept nogil:
    """Return the number of doubles that are stored for each segment.

    They hold its `result`, `last`, `before` and `after`, and a k x k product for each direction.
    """
    return 1 + 4 * k + 3 * k * k


cdef inline double* product_of(
    const Segment* segment, Py_ssize_t k, bint is_forward
) noexcept nogil:
    """Return the k x k matrix in a segment's record that carries messages in one direction."""
    return segment.after + k + is_forward * k * k


# The segments of the series that are processed at one time, and their workspace.
cdef struct Round:
    const Chains* chains
    Alarm alarm
    Py_ssize_t owner  # the model of the last series taken, which the next three fields describe
    bint is_segmented
    bint takes_lanes
    double* log_initial
    Py_ssize_t capacity  # the most segments
    Py_ssize_t count
    Py_ssize_t scaled  # the number of segments that take lanes, which come first in `order`
    Py_ssize_t groups  # the number of tasks for those, each with one segment in every lane
    Py_ssize_t bundle  # how many of the other segments make one task
    Segment* segments
    Segment** order
    double* records
    double* workspace
    Py_ssize_t thread_size
    int team  # the number of threads


cdef Py_ssize_t lay_out(
    Round* job, Py_ssize_t k, Py_ssize_t rows, Py_ssize_t longest, int threads, double* base
) noexcept nogil:
    """Place the arrays of a Round at `base`, and return the doubles used.

    If `base` is NULL, only the size is computed.
    """
    cdef Py_ssize_t used = 0, lanes = vector_kernels().lanes
    job.capacity = min(rows, max(ROUND_NUMBERS // record_size(k), longest // segment_rows(k) + 1))
    job.team = team_size(threads, rows, rows * row_work(k))
    longest = min(longest, segment_rows(k))
    job.thread_size = round_up(
        max(
            (longest * (2 * k + 1) + 2 * k * (k + 1)) * lanes + 4 * k,
            3 * k * (longest + 2 * LINE) + (2 * k + 4) * (k + 2 * lanes),
        ), LINE,
    )
    job.segments = <Segment*>carve(base, &used, job.capacity * sizeof(Segment) // 8 + 1)
    job.order = <Segment**>carve(base, &used, job.capacity)
    job.log_initial = carve(base, &used, k)
    job.records = carve(base, &used, job.capacity * record_size(k))
    job.workspace = carve(base, &used, job.team * job.thread_size)
    return used


cdef Py_ssize_t chains_workspace(
    Py_ssize_t k, Py_ssize_t rows, Py_ssize_t longest, int threads
) noexcept nogil:
    """Return the number of doubles that `run_chains` needs as its workspace.

    That is enough for up to `rows` rows in all, in series of up to `longest` rows.
    """
    cdef Round job
    return lay_out(&job, k, rows, longest, threads, NULL)


cdef inline Py_ssize_t owner_of(const Chains* chains, Py_ssize_t series) noexcept nogil:
    return 0 if chains.owners == NULL else chains.owners[series]


cdef bint can_be_segmented(const Chains* chains, const double* transition) noexcept nogil:
    """Return whether series with this transition matrix may be smoothed in scaled segments.

    The matrix must be the same for all rows and have no tiny entry, and no paths may be drawn.
    """
    cdef Py_ssize_t i
    for i in range(chains.k * chains.k if chains.log_ratios == NULL else 0):
        if not transition[i] >= least_scaled():
            return False
    return chains.draws == 0 and chains.log_ratios == NULL


cdef bint can_be_scaled(const Chains* chains, const Segment* segment) noexcept nogil:
    """Return whether `smooth_varying` can take a series whose transition matrix varies by row.

    The goal must be smoothing without log-densities by row, and no transition may be tiny.
    """
    cdef bint is_scaled = chains.goal == SMOOTH and chains.log_density == NULL
    cdef Py_ssize_t entry, t
    for entry in range(chains.k * chains.k if is_scaled else 0):
        for t in range(entry * chains.stride + 1, entry * chains.stride + segment.rows):
            is_scaled &= segment.transition[t] >= least_scaled()
    return is_scaled


cdef bint fills_lanes(const Chains* chains, Py_ssize_t first) noexcept nogil:
    """Return whether a data set has enough segments to fill more than half of the SIMD lanes.

    The data set is the one that begins with the series `first`.
    """
    cdef Py_ssize_t segments = 0, series, rows
    for series in range(first, chains.count):
        if owner_of(chains, series) != owner_of(chains, first):
            break
        rows = chains.bounds[series + 1] - chains.bounds[series]
        segments += (rows - 1) // segment_rows(chains.k) + 1
        if 2 * segments > vector_kernels().lanes:
            return True
    return False


cdef bint take_series(Round* job, Py_ssize_t series) noexcept nogil:
    """Divide a series into segments and add them to the round. Return False if there is no room.

    The log initial probabilities are added to the log-densities of the series' first row.
    """
    cdef const Chains* chains = job.chains
    cdef Py_ssize_t k = chains.k, first = chains.bounds[series], owner = owner_of(chains, series)
    cdef Py_ssize_t rows = chains.bounds[series + 1] - first
    cdef const double* transition = chains.transition + owner * k * k
    cdef Py_ssize_t c, length, part
    cdef double* record
    cdef Segment* segment
    if chains.log_ratios != NULL:
        transition += first
    if owner != job.owner:
        job.owner, job.is_segmented = owner, can_be_segmented(chains, transition)
        job.takes_lanes = job.is_segmented and chains.goal != PATH and (
            chains.goal == FILTER or chains.log_density != NULL or fills_lanes(chains, series)
        )
        for c in range(k):
            job.log_initial[c] = log(chains.initial[owner * k + c])
    cdef Py_ssize_t parts = (rows - 1) // segment_rows(k) + 1 if job.is_segmented else 1
    if job.count + parts > job.capacity:
        return False
    for c in range(k):
        chains.joint[c * chains.stride + first] += job.log_initial[c]
    for part in range(parts):
        record, length = job.records + job.count * record_size(k), (rows + part) // parts
        segment = job.segments + job.count
        segment.joint, segment.rows, segment.series = chains.joint + first, length, series
        segment.log_density = NULL if chains.log_density == NULL else chains.log_density + first
        segment.weight = 1 if chains.weight == NULL else chains.weight[series]
        segment.transition, segment.result, segment.last = (
            transition, record, record + 1 + k + k * k
        )
        segment.before, segment.after = segment.last + k, segment.last + 2 * k
        for c in range(k):
            segment.before[c] = segment.after[c] = chains.goal != PATH
        job.order[job.count] = segment
        if job.takes_lanes:
            job.order[job.count], job.order[job.scaled] = job.order[job.scaled], segment
            job.scaled += 1
        job.count, first = job.count + 1, first + length
    return True


cdef inline bint are_joined(const Round* job, Py_ssize_t index) noexcept nogil:
    """Return whether segment `index` continues the same series as the segment before it."""
    return 0 < index < job.count and job.segments[index - 1].series == job.segments[index].series


cdef void multiply_one(void* context, Py_ssize_t task, int thread) noexcept nogil:
    """Compute the product of segment task // 2 if a join needs it: forward for an odd `task`."""
    cdef Round* job = <Round*>context
    cdef Py_ssize_t k = job.chains.k, stride = job.chains.stride
    cdef Segment* segment = job.segments + task // 2
    cdef bint is_forward = task % 2
    cdef double* scratch = job.workspace + thread * job.thread_size
    cdef double* product = product_of(segment, k, is_forward)
    cdef bint is_needed = is_forward or job.chains.goal != FILTER
    if not (is_needed and are_joined(job, task // 2 + is_forward)):
        return
    if job.chains.goal == PATH:
        multiply_through(True, segment, k, stride, is_forward, product, scratch, &job.alarm, thread)
    elif k == 2:  # a constant k unrolls the loops, which would cost more than their arithmetic
        multiply_through(
            False, segment, 2, stride, is_forward, product, scratch, &job.alarm, thread
        )
    elif k == 3:
        multiply_through(
            False, segment, 3, stride, is_forward, product, scratch, &job.alarm, thread
        )
    elif k == 4:
        multiply_through(
            False, segment, 4, stride, is_forward, product, scratch, &job.alarm, thread
        )
    else:
        multiply_through(
            False, segment, k, stride, is_forward, product, scratch, &job.alarm, thread
        )


cdef void join_segments(Round* job) noexcept nogil:
    """Compute each segment's incoming messages, `before` and `after`, from its neighbours.

    After that, the segments of a series can be processed independently.
    """
    cdef Py_ssize_t k = job.chains.k
    cdef bint in_logs = job.chains.goal == PATH
    cdef Segment* segment
    cdef Py_ssize_t index
    interruptible_for(2 * job.count, multiply_one, job, job.team, &job.alarm)
    if job.alarm.raised:
        return
    for index in range(0 if job.chains.goal == FILTER else job.count - 1, 0, -1):
        segment = job.segments + index - 1
        if are_joined(job, index):
            pass_on(in_logs, product_of(segment + 1, k, False), segment[1].after, k, segment.after)
    for index in range(1, job.count):
        segment = job.segments + index - 1
        if are_joined(job, index):
            pass_on(in_logs, product_of(segment, k, True), segment.before, k, segment[1].before)
            if in_logs:
                pin_last_state(segment, segment + 1, k, job.chains.stride)


cdef void sort_by_falling_length(Segment** order, Py_ssize_t count) noexcept nogil:
    """Sort segments by decreasing length. This is a Shell sort, since qsort may allocate memory."""
    cdef Py_ssize_t gap = count
    cdef Py_ssize_t i, j
    while gap > 1:
        gap = gap // 3 | 1
        for i in range(gap, count):
            j = i
            while j >= gap and order[j - gap].rows < order[j].rows:
                order[j - gap], order[j] = order[j], order[j - gap]
                j -= gap


cdef void run_singly(Round* job, Py_ssize_t first, Py_ssize_t stop, int thread) noexcept nogil:
    """Process the segments order[first] to order[stop - 1] one at a time, without sharing lanes."""
    cdef Py_ssize_t k = job.chains.k
    cdef double* logs = job.workspace + thread * job.thread_size
    cdef Walk walk = Walk(job.chains, NULL, logs, logs + k * k, &job.alarm, thread)
    cdef Segment* alone[2]
    cdef Py_ssize_t index
    cdef bint has_logs
    for index in range(first, stop):
        if job.alarm.raised:
            return
        if job.chains.goal == SMOOTH and can_be_segmented(job.chains, job.order[index].transition):
            alone[0], alone[1], walk.segment = job.order[index], NULL, NULL
            if not is_raised(&job.alarm, thread, alone[0].rows * row_work(k)):
                vector_kernels().forward_backward(
                    alone, k, job.chains.stride, SMOOTH, logs, &job.alarm, thread
                )
            continue
        has_logs = walk.segment != NULL and job.order[index].transition == walk.segment.transition
        walk.segment = job.order[index]
        memset(walk.segment.result, 0, (1 + k + k * k) * sizeof(double))
        if job.chains.goal == PATH:
            if not has_logs:
                take_logs(&walk, 0)
            find_path(&walk)
        elif job.chains.log_ratios != NULL and can_be_scaled(job.chains, walk.segment):
            smooth_varying(&walk)
        else:
            forward_in_logs(&walk)
            backward_in_logs(&walk)


cdef void run_one(void* context, Py_ssize_t task, int thread) noexcept nogil:
    """Run one task of a round: either segments side by side in the lanes, or a bundle of others."""
    cdef Round* job = <Round*>context
    cdef const Chains* chains = job.chains
    cdef Segment* each[MOST_LANES]
    cdef Py_ssize_t lanes = vector_kernels().lanes
    cdef Py_ssize_t lane
    if task >= job.groups:
        task = job.scaled + (task - job.groups) * job.bundle
        run_singly(job, task, min(task + job.bundle, job.count), thread)
        return
    for lane in range(lanes):
        each[lane] = job.order[min(task * lanes + lane, job.scaled - 1)]
    if not is_raised(&job.alarm, thread, each[0].rows * row_work(chains.k)):
        vector_kernels().forward_backward(
            each, chains.k, chains.stride, chains.goal, job.workspace + thread * job.thread_size,
            &job.alarm, thread,
        )


cdef void add_up(Round* job) noexcept nogil:
    """Add each segment's weighted log-likelihood and counts to its model's results, in order."""
    cdef Py_ssize_t k = job.chains.k
    cdef Segment* segment
    cdef double* total
    cdef Py_ssize_t index
    for index in range(job.count):
        segment = job.segments + index
        total = job.chains.results + owner_of(job.chains, segment.series) * (1 + k + k * k)
        if are_joined(job, index) and job.chains.goal == SMOOTH:
            count_crossing(segment - 1, segment, k)
            memset(segment.result + 1, 0, k * sizeof(double))
        if segment.weight > 0:
            total[0] += (
                segment.weight * (segment.result[0] if segment.result[0] < INFINITY else -INFINITY)
            )
            add_scaled(total + 1, segment.weight, segment.result + 1, k + k * k)


cdef inline Py_ssize_t longest_of(const Chains* chains) noexcept nogil:
    cdef Py_ssize_t longest = 0
    cdef Py_ssize_t series
    for series in range(chains.count):
        longest = max(longest, chains.bounds[series + 1] - chains.bounds[series])
    return longest


cdef bint run_chains(
    const Chains* chains, int threads, double* workspace, Interrupted interrupted
) noexcept nogil:
    """Filter, smooth or decode all the series of `chains`. Return False if interrupted.

    `workspace` must start on a cache line. The callback `interrupted` may be NULL.
    """
    cdef Round job
    cdef Py_ssize_t series = 0
    cdef Py_ssize_t bundles, first
    job.chains, job.alarm, job.owner = chains, new_alarm(interrupted), -1
    lay_out(&job, chains.k, chains.bounds[chains.count], longest_of(chains), threads, workspace)
    while series < chains.count and not job.alarm.raised:
        job.count, job.scaled, first = 0, 0, series
        while series < chains.count and take_series(&job, series):
            series += 1
        if job.count > series - first:
            join_segments(&job)
        sort_by_falling_length(job.order, job.scaled)
        job.groups = (job.scaled + vector_kernels().lanes - 1) // vector_kernels().lanes
        job.bundle = 1 + job.count // (32 * job.team)
        bundles = (job.count - job.scaled + job.bundle - 1) // job.bundle
        interruptible_for(job.groups + bundles, run_one, &job, job.team, &job.alarm)
        add_up(&job)
    return not job.alarm.raised


def chain_pass(
    str goal, joint, bounds, owners, weight, initial, transition, int threads, *,
    Py_ssize_t draws=0, seeds=None, log_density=None, label=None,
):
    """Filter, smooth or decode hidden Markov chains, in place on the log-densities `joint`.

    `goal` is "filter", "smooth" or "path" (Viterbi). Returns each model's log-likelihood and its
    expected initial and transition counts, as (models, 1 + k + k k). The struct Chains in chain.pxd
    explains the other arguments.
    """
    cdef Py_ssize_t k = len(joint), rows = joint.shape[1], count = len(owners)
    cdef Py_ssize_t models = len(initial)
    cdef Py_ssize_t series
    cdef Chains chains
    results = np.zeros((models, 1 + k + k * k))
    memset(&chains, 0, sizeof(Chains))
    chains.goal = {"filter": FILTER, "smooth": SMOOTH, "path": PATH}[goal]
    chains.k, chains.count, chains.stride, chains.draws = k, count, rows, draws
    chains.bounds = indices(bounds, count + 1, rows + 1)
    chains.owners = indices(owners, count, models)
    chains.initial = matrix(initial, models, k)
    chains.transition = matrix(transition, models, k * k)
    chains.joint, chains.results = matrix(joint, k, rows), matrix(results, models, 1 + k + k * k)
    require(k > 0 and (draws == 0 or seeds is not None), "k or seeds")
    for series in range(count):
        require(chains.bounds[series] < chains.bounds[series + 1], "bounds")
    if weight is not None:
        chains.weight = vector(weight, count)
    if seeds is not None:
        chains.seeds = <const uint64_t*>address(seeds, "LQ", 8, count, 1, NULL)
    if log_density is not None:
        chains.log_density = vector(log_density, rows)
    if label is not None:
        chains.path = <int64_t*>address(label, "lq", 8, rows, 1, NULL)
    cdef Workspace workspace = Workspace(chains_workspace(k, rows, longest_of(&chains), threads))
    with nogil:
        run_chains(&chains, threads, workspace.start, signalled)
    raise_pending()
    return results


def draw_paths(bounds, initial, transition, levels):
    """Simulate a Markov chain for each series, and return the state of every row.

    `levels` has a uniform random number for each row. `initial` and `transition` hold cumulative
    probabilities. `transition` is (k, k), or (rows, k, k) with the transitions into each row.
    """
    cdef Py_ssize_t k = len(initial), count = len(bounds) - 1, rows = len(levels)
    cdef const Py_ssize_t* limits = indices(bounds, count + 1, rows + 1)
    cdef const double* first = vector(initial, k)
    cdef Py_ssize_t step = k * k * (transition.ndim == 3)
    cdef const double* steps = matrix(transition, rows if step else k, step or k)
    cdef const double* level = vector(levels, rows)
    path = np.zeros(rows, np.int64)
    cdef int64_t* states = <int64_t*>address(path, "lq", 8, rows, 1, NULL)
    cdef const double* cumulative
    cdef Py_ssize_t series, t
    for series in range(count):
        cumulative = first
        for t in range(limits[series], limits[series + 1]):
            while states[t] < k - 1 and level[t] >= cumulative[states[t]]:
                states[t] += 1
            cumulative = steps + min(t + 1, rows - 1) * step + states[t] * k
    return path

"""Passes over hidden Markov chains, from their rows' log-densities.

A series is cut into segments by its length alone. Each takes a vector lane, whose arithmetic does
not depend on the other lanes, unless its data set has so few that they go one at a time. Their
results are added in order. So the bits depend neither on the thread count nor on the other sets.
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
    # The longest segment has so many rows, whose lanes then stay in the second cache. With many
    # states it has so many for each, since a row of a join costs k rows of a pass.
    SEGMENT_ROWS = 2000
    ROWS_PER_STATE = 64
    ROUND_NUMBERS = 1 << 18  # in the results of the segments in hand, unless one series needs more
    MOST_LANES = 8


cdef inline double row_work(Py_ssize_t k) noexcept nogil:
    return k * (40.0 + 6 * k)


cdef inline Py_ssize_t segment_rows(Py_ssize_t k) noexcept nogil:
    return max(<Py_ssize_t>SEGMENT_ROWS, ROWS_PER_STATE * k)


cdef inline Py_ssize_t record_size(Py_ssize_t k) noexcept nogil:
    """A segment's results, `last`, `before`, `after`, and a product for each direction."""
    return 1 + 4 * k + 3 * k * k


cdef inline double* product_of(const Segment* own, Py_ssize_t k, bint is_forward) noexcept nogil:
    return own.after + k + is_forward * k * k


# The series that are in hand at one time.
cdef struct Round:
    const Chains* chains
    Alarm alarm
    Py_ssize_t owner  # of the last series, with what follows from that model
    bint is_cut
    bint takes_lanes
    double* log_initial
    Py_ssize_t capacity
    Py_ssize_t count
    Py_ssize_t scaled  # so many come first in `order`, and take lanes
    Py_ssize_t groups  # of lanes
    Py_ssize_t bundle  # of the others, in one task
    Segment* segments
    Segment** order
    double* records
    double* workspace
    Py_ssize_t thread_size
    int team


cdef Py_ssize_t lay_out(
    Round* job, Py_ssize_t k, Py_ssize_t rows, Py_ssize_t longest, int threads, double* base
) noexcept nogil:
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
    """Doubles that run_chains needs for so many rows or fewer, in series no longer than that."""
    cdef Round job
    return lay_out(&job, k, rows, longest, threads, NULL)


cdef inline Py_ssize_t owner_of(const Chains* chains, Py_ssize_t series) noexcept nogil:
    return 0 if chains.owners == NULL else chains.owners[series]


cdef bint can_be_cut(const Chains* chains, const double* transition) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(chains.k * chains.k if chains.log_ratios == NULL else 0):
        if not transition[i] >= least_scaled():
            return False
    return chains.draws == 0 and chains.log_ratios == NULL


cdef bint can_be_scaled(const Chains* chains, const Segment* own) noexcept nogil:
    """Of a series whose rows have their own transitions."""
    cdef bint is_scaled = chains.goal == SMOOTH and chains.log_density == NULL
    cdef Py_ssize_t entry, t
    for entry in range(chains.k * chains.k if is_scaled else 0):
        for t in range(entry * chains.stride + 1, entry * chains.stride + own.rows):
            is_scaled &= own.transition[t] >= least_scaled()
    return is_scaled


cdef bint fills_lanes(const Chains* chains, Py_ssize_t first) noexcept nogil:
    """Whether the data set that begins with that series has segments for more than half of them."""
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
    """Cut it into segments, unless the round has no room. Its first row takes in `initial`."""
    cdef const Chains* chains = job.chains
    cdef Py_ssize_t k = chains.k, first = chains.bounds[series], owner = owner_of(chains, series)
    cdef Py_ssize_t rows = chains.bounds[series + 1] - first
    cdef const double* transition = chains.transition + owner * k * k
    cdef Py_ssize_t c, length, part
    cdef double* record
    cdef Segment* own
    if chains.log_ratios != NULL:
        transition += first
    if owner != job.owner:
        job.owner, job.is_cut = owner, can_be_cut(chains, transition)
        job.takes_lanes = job.is_cut and chains.goal != PATH and (
            chains.goal == FILTER or chains.log_density != NULL or fills_lanes(chains, series)
        )
        for c in range(k):
            job.log_initial[c] = log(chains.initial[owner * k + c])
    cdef Py_ssize_t parts = (rows - 1) // segment_rows(k) + 1 if job.is_cut else 1
    if job.count + parts > job.capacity:
        return False
    for c in range(k):
        chains.joint[c * chains.stride + first] += job.log_initial[c]
    for part in range(parts):
        record, length = job.records + job.count * record_size(k), (rows + part) // parts
        own = job.segments + job.count
        own.joint, own.rows, own.series = chains.joint + first, length, series
        own.log_density = NULL if chains.log_density == NULL else chains.log_density + first
        own.weight = 1 if chains.weight == NULL else chains.weight[series]
        own.transition, own.result, own.last = transition, record, record + 1 + k + k * k
        own.before, own.after = own.last + k, own.last + 2 * k
        for c in range(k):
            own.before[c] = own.after[c] = chains.goal != PATH
        job.order[job.count] = own
        if job.takes_lanes:
            job.order[job.count], job.order[job.scaled] = job.order[job.scaled], own
            job.scaled += 1
        job.count, first = job.count + 1, first + length
    return True


cdef inline bint are_joined(const Round* job, Py_ssize_t index) noexcept nogil:
    """Whether that segment goes on from the one before."""
    return 0 < index < job.count and job.segments[index - 1].series == job.segments[index].series


cdef void multiply_one(void* context, Py_ssize_t task, int thread) noexcept nogil:
    cdef Round* job = <Round*>context
    cdef Py_ssize_t k = job.chains.k, stride = job.chains.stride
    cdef Segment* own = job.segments + task // 2
    cdef bint is_forward = task % 2
    cdef double* scratch = job.workspace + thread * job.thread_size
    cdef double* product = product_of(own, k, is_forward)
    cdef bint is_needed = is_forward or job.chains.goal != FILTER
    if not (is_needed and are_joined(job, task // 2 + is_forward)):
        return
    if job.chains.goal == PATH:
        multiply_through(True, own, k, stride, is_forward, product, scratch, &job.alarm, thread)
    elif k == 2:  # with so few, the loops would cost more than their arithmetic
        multiply_through(False, own, 2, stride, is_forward, product, scratch, &job.alarm, thread)
    elif k == 3:
        multiply_through(False, own, 3, stride, is_forward, product, scratch, &job.alarm, thread)
    elif k == 4:
        multiply_through(False, own, 4, stride, is_forward, product, scratch, &job.alarm, thread)
    else:
        multiply_through(False, own, k, stride, is_forward, product, scratch, &job.alarm, thread)


cdef void join_segments(Round* job) noexcept nogil:
    cdef Py_ssize_t k = job.chains.k
    cdef bint in_logs = job.chains.goal == PATH
    cdef Segment* own
    cdef Py_ssize_t index
    interruptible_for(2 * job.count, multiply_one, job, job.team, &job.alarm)
    if job.alarm.raised:
        return
    for index in range(0 if job.chains.goal == FILTER else job.count - 1, 0, -1):
        own = job.segments + index - 1
        if are_joined(job, index):
            pass_on(in_logs, product_of(own + 1, k, False), own[1].after, k, own.after)
    for index in range(1, job.count):
        own = job.segments + index - 1
        if are_joined(job, index):
            pass_on(in_logs, product_of(own, k, True), own.before, k, own[1].before)
            if in_logs:
                pin_last_state(own, own + 1, k, job.chains.stride)


cdef void sort_by_falling_length(Segment** order, Py_ssize_t count) noexcept nogil:
    """Shell's method, since qsort may allocate."""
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
    cdef Py_ssize_t k = job.chains.k
    cdef double* logs = job.workspace + thread * job.thread_size
    cdef Walk walk = Walk(job.chains, NULL, logs, logs + k * k, &job.alarm, thread)
    cdef Segment* alone[2]
    cdef Py_ssize_t index
    cdef bint has_logs
    for index in range(first, stop):
        if job.alarm.raised:
            return
        if job.chains.goal == SMOOTH and can_be_cut(job.chains, job.order[index].transition):
            alone[0], alone[1], walk.own = job.order[index], NULL, NULL
            if not is_raised(&job.alarm, thread, alone[0].rows * row_work(k)):
                vector_kernels().forward_backward(
                    alone, k, job.chains.stride, SMOOTH, logs, &job.alarm, thread
                )
            continue
        has_logs = walk.own != NULL and job.order[index].transition == walk.own.transition
        walk.own = job.order[index]
        memset(walk.own.result, 0, (1 + k + k * k) * sizeof(double))
        if job.chains.goal == PATH:
            if not has_logs:
                take_logs(&walk, 0)
            find_path(&walk)
        elif job.chains.log_ratios != NULL and can_be_scaled(job.chains, walk.own):
            smooth_varying(&walk)
        else:
            forward_in_logs(&walk)
            backward_in_logs(&walk)


cdef void run_one(void* context, Py_ssize_t task, int thread) noexcept nogil:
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
    cdef Py_ssize_t k = job.chains.k
    cdef Segment* own
    cdef double* total
    cdef Py_ssize_t index
    for index in range(job.count):
        own = job.segments + index
        total = job.chains.results + owner_of(job.chains, own.series) * (1 + k + k * k)
        if are_joined(job, index) and job.chains.goal == SMOOTH:
            count_crossing(own - 1, own, k)
            memset(own.result + 1, 0, k * sizeof(double))
        if own.weight > 0:
            total[0] += own.weight * (own.result[0] if own.result[0] < INFINITY else -INFINITY)
            add_scaled(total + 1, own.weight, own.result + 1, k + k * k)


cdef inline Py_ssize_t longest_of(const Chains* chains) noexcept nogil:
    cdef Py_ssize_t longest = 0
    cdef Py_ssize_t series
    for series in range(chains.count):
        longest = max(longest, chains.bounds[series + 1] - chains.bounds[series])
    return longest


cdef bint run_chains(
    const Chains* chains, int threads, double* workspace, Interrupted interrupted
) noexcept nogil:
    """False if interrupted. The workspace starts on a cache line, and `interrupted` may be NULL."""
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
    """chain.pxd explains the arguments. The goal is "filter", "smooth" or "path"."""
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
    """A state for each row, from uniform `levels`. The probabilities are cumulative, and
    `transition` is (k, k), or (rows, k, k) for the moves into each row."""
    cdef Py_ssize_t k = len(initial), count = len(bounds) - 1, rows = len(levels)
    cdef const Py_ssize_t* edges = indices(bounds, count + 1, rows + 1)
    cdef const double* first = vector(initial, k)
    cdef Py_ssize_t step = k * k * (transition.ndim == 3)
    cdef const double* steps = matrix(transition, rows if step else k, step or k)
    cdef const double* level = vector(levels, rows)
    path = np.zeros(rows, np.int64)
    cdef int64_t* states = <int64_t*>address(path, "lq", 8, rows, 1, NULL)
    cdef const double* chances
    cdef Py_ssize_t series, t
    for series in range(count):
        chances = first
        for t in range(edges[series], edges[series + 1]):
            while states[t] < k - 1 and level[t] >= chances[states[t]]:
                states[t] += 1
            chances = steps + min(t + 1, rows - 1) * step + states[t] * k
    return path

# The passes over a hidden Markov chain that go one row at a time: the Viterbi algorithm, and
# forward-backward in logarithms, which takes a series whole.
#
# Logarithms are needed where a transition is forbidden, since a state whose probability has
# underflowed may then be the only way to go on.
from libc.math cimport INFINITY, ceil, exp, log
from libc.stdint cimport int64_t, uint64_t
from libc.string cimport memcpy, memset

from mixem._kernels.support.random cimport multinomial, substream
from mixem._kernels.support.runtime cimport vector_kernels


cdef enum:
    # Every ROWS_AT_ONCE rows, a pass checks for an interrupt, and Viterbi's scores are rescaled.
    ROWS_AT_ONCE = 256


# One segment or whole series, with the scratch of the thread that processes it.
cdef struct Walk:
    const Chains* chains
    Segment* segment
    double* log_transition
    double* scratch  # (4, k)
    Alarm* alarm
    int thread


cdef inline bint gives_up(const Walk* walk, Py_ssize_t t) noexcept nogil:
    """Return whether the pass is interrupted, checking only at every ROWS_AT_ONCE-th row."""
    cdef Py_ssize_t k = walk.chains.k
    return t % ROWS_AT_ONCE == 0 and is_raised(walk.alarm, walk.thread, ROWS_AT_ONCE * row_work(k))


cdef inline double transition_into(
    const Walk* walk, Py_ssize_t t, Py_ssize_t i, Py_ssize_t j
) noexcept nogil:
    """Return the probability of a transition from state i in row t - 1 to state j in row t."""
    cdef Py_ssize_t entry = i * walk.chains.k + j
    if walk.chains.log_ratios == NULL:
        return walk.segment.transition[entry]
    return walk.segment.transition[entry * walk.chains.stride + t]


cdef inline void take_logs(const Walk* walk, Py_ssize_t t) noexcept nogil:
    """Set `walk.log_transition` to the log probabilities of the transitions into row t."""
    cdef Py_ssize_t k = walk.chains.k, i, j
    for i in range(k):
        for j in range(k):
            walk.log_transition[i * k + j] = log(transition_into(walk, t, i, j))


cdef inline double small_exp(double x) noexcept nogil:
    """Return exp(x), or zero where the result would come near the slow subnormal numbers."""
    return exp(x) if x > -600 else 0


cdef double ways_into(
    const Walk* walk, Py_ssize_t j, const double* logs, const double* states, double* ways,
    double* log_unit,
) noexcept nogil:
    """Write the joint probability of each state i in one row and state j in the next to `ways`.

    That is states[i] * P_ij / exp(log_unit), and the sum over i is returned. `states` has the row's
    filtered probabilities, and `logs` points at their logs within `joint`. `log_unit` receives
    zero, unless the terms had to be rescaled to avoid underflow.
    """
    cdef Py_ssize_t k = walk.chains.k
    cdef double total = 0
    cdef Py_ssize_t t = logs - walk.segment.joint + 1, i
    log_unit[0] = 0
    for i in range(k):
        ways[i] = states[i] * transition_into(walk, t, i, j)
        total += ways[i]
    if total > 1e-200:  # whatever underflowed in `states` is then below rounding
        return total
    log_unit[0], total = -INFINITY, 0
    for i in range(k):
        ways[i] = logs[i * walk.chains.stride] + log(transition_into(walk, t, i, j))
        log_unit[0] = max(log_unit[0], ways[i])
    for i in range(k):
        ways[i] = small_exp(ways[i] - log_unit[0])
        total += ways[i]
    return total


cdef void forward_in_logs(const Walk* walk) noexcept nogil:
    """Run the forward pass: replace the log-densities by the logs of the filtered probabilities.

    The log-likelihood is added to the segment's result. A row that no state can produce makes it
    -inf, and leaves the predicted probabilities as they are.
    """
    cdef Py_ssize_t k = walk.chains.k, stride = walk.chains.stride
    cdef Segment* segment = walk.segment
    cdef double* ahead = walk.scratch
    cdef double* states = ahead + k
    cdef double* logs
    cdef double top, total, level, unit
    cdef double recent = 0  # a partial sum, which keeps the precision of a long series
    cdef Py_ssize_t j, t
    memset(ahead, 0, k * sizeof(double))
    for t in range(segment.rows):
        if gives_up(walk, t):
            return
        logs, top, total = segment.joint + t, -INFINITY, 0
        for j in range(k):
            logs[j * stride] = ahead[j] + max(-INFINITY, logs[j * stride])
            top = max(top, logs[j * stride])
        for j in range(k):
            logs[j * stride] = logs[j * stride] - top if top > -INFINITY else ahead[j]
            states[j] = small_exp(logs[j * stride])
            total += states[j]
        level = log(total)
        for j in range(k):
            logs[j * stride] -= level
            states[j] /= total
        for j in range(k):
            ahead[j] = log(ways_into(walk, j, logs, states, states + k, &unit))
            ahead[j] += unit
        if segment.log_density != NULL:
            segment.log_density[t] = top + level
        recent += top + level
        if t % ROWS_AT_ONCE == 0 or t == segment.rows - 1:
            segment.result[0], recent = segment.result[0] + recent, 0


cdef void backward_in_logs(const Walk* walk) noexcept nogil:
    """Run the backward pass after `forward_in_logs`, and count initial states and transitions.

    Each state's smoothed probability is passed back to the states of the row before, in proportion
    to `ways_into`. If paths are drawn, it is passed back by a multinomial draw instead. For the
    goal FILTER, this only turns the logs into probabilities.
    """
    cdef const Chains* chains = walk.chains
    cdef Py_ssize_t k = chains.k, stride = chains.stride
    cdef Segment* segment = walk.segment
    cdef double* smoothed = segment.result + 1
    cdef double* states = walk.scratch
    cdef double* later = states + k
    cdef double* ways = states + 2 * k
    cdef bint draws = chains.goal == SMOOTH and chains.draws > 0
    cdef double paths = max(ceil(segment.weight), 1) * chains.draws if draws else 1
    cdef uint64_t seed = 0
    cdef double* logs
    cdef double total, unit
    cdef Py_ssize_t i, j, t
    cdef double* ratios = chains.log_ratios
    for t in range(segment.rows - 1, -1, -1):
        if gives_up(walk, t):
            return
        logs = segment.joint + t
        for j in range(0 if ratios == NULL else k):
            ratios[logs - chains.joint + j * stride] = no_ratio()
        for i in range(k):
            states[i], later[i] = small_exp(logs[i * stride]), smoothed[i]
            smoothed[i] = states[i] if t == segment.rows - 1 or chains.goal == FILTER else 0
        if draws:
            seed = substream(chains.seeds[segment.series], t)
            multinomial(k if t == segment.rows - 1 else 0, smoothed, 1, 1, paths, seed)
        for j in range(k if chains.goal == SMOOTH else 0):
            if not later[j] > 1e-100:
                continue
            total = ways_into(walk, j, logs, states, ways, &unit)
            if ratios != NULL and total > 0:
                ratios[logs - chains.joint + j * stride + 1] = log(later[j] / total) - unit
            if draws:
                multinomial(k, ways, 1, total, later[j], substream(seed, j))
            total = 1 if draws else later[j] / total
            for i in range(k):
                smoothed[i] += total * ways[i]
                segment.result[1 + k + i * k + j] += total * ways[i]
        for i in range(k):
            logs[i * stride] = (
                smoothed[i] * (segment.weight / paths if chains.goal == SMOOTH else 1)
            )
    for i in range(1, 1 + k + k * k):
        segment.result[i] /= paths


cdef inline void trace_back(const Walk* walk, Py_ssize_t k) noexcept nogil:
    """Write the Viterbi path of a segment, by backtracking through the scores left in `joint`."""
    cdef Py_ssize_t stride = walk.chains.stride
    cdef int64_t* path = walk.chains.path + (walk.segment.joint - walk.chains.joint)
    cdef const double* logs = walk.segment.joint
    cdef const double* into = walk.segment.after
    cdef Py_ssize_t step = 1
    cdef Py_ssize_t state = 0
    cdef double best
    cdef Py_ssize_t i, t
    for t in range(walk.segment.rows - 1, -1, -1):
        best = logs[t] + into[0]
        for i in range(1, k):
            best = max(best, logs[i * stride + t] + into[i * step])
        # The state seldom changes, so the processor predicts this branch and runs ahead.
        if logs[state * stride + t] + into[state * step] < best or step == 1:
            for i in range(k - 1, -1, -1):
                state = state if logs[i * stride + t] + into[i * step] < best else i
            into, step = walk.log_transition + state, k
        path[t] = state
        if walk.chains.log_ratios != NULL:
            take_logs(walk, t)


cdef void find_path(const Walk* walk) noexcept nogil:
    """Run the Viterbi algorithm on one segment, and add the best path's log-density to its result.

    The path itself is written only if the caller asked for it.
    """
    cdef Py_ssize_t k = walk.chains.k
    cdef Segment* segment = walk.segment
    cdef Py_ssize_t t = 0, rows = ROWS_AT_ONCE if walk.chains.log_ratios == NULL else 1
    memcpy(walk.scratch, segment.before, k * sizeof(double))
    while t < segment.rows:
        if gives_up(walk, t):
            return
        if rows == 1:
            take_logs(walk, t + 1)
        segment.result[0] += vector_kernels().viterbi(
            segment.joint + t, walk.chains.stride, min(rows, segment.rows - t), k,
            walk.log_transition,
            walk.scratch,
        )
        t += rows
    for t in range(k):
        segment.last[t] = segment.joint[t * walk.chains.stride + segment.rows - 1]
    segment.result[0] += inner(True, segment.last, segment.after, k)
    if walk.chains.path == NULL:
        return
    if k == 2:
        trace_back(walk, 2)
    elif k == 3:
        trace_back(walk, 3)
    else:
        trace_back(walk, k)

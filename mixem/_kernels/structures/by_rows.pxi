# The passes that go a row at a time: Viterbi's, and forward-backward in logarithms, which takes a
# series whole. Where a move is forbidden, a state that has underflowed may be the only way on.
from libc.math cimport INFINITY, ceil, exp, log
from libc.stdint cimport int64_t, uint64_t
from libc.string cimport memcpy, memset

from mixem._kernels.support.random cimport multinomial, substream
from mixem._kernels.support.runtime cimport vector_kernels


cdef enum:
    ROWS_AT_ONCE = 256  # between two looks at the alarm, and two rescalings of the likeliest paths


# One series on one thread.
cdef struct Walk:
    const Chains* chains
    Segment* own
    double* log_transition
    double* scratch  # (4, k)
    Alarm* alarm
    int thread


cdef inline bint gives_up(const Walk* walk, Py_ssize_t t) noexcept nogil:
    cdef Py_ssize_t k = walk.chains.k
    return t % ROWS_AT_ONCE == 0 and is_raised(walk.alarm, walk.thread, ROWS_AT_ONCE * row_work(k))


cdef inline double move_into(
    const Walk* walk, Py_ssize_t t, Py_ssize_t i, Py_ssize_t j
) noexcept nogil:
    """The probability of state j in row t after state i."""
    cdef Py_ssize_t entry = i * walk.chains.k + j
    if walk.chains.log_ratios == NULL:
        return walk.own.transition[entry]
    return walk.own.transition[entry * walk.chains.stride + t]


cdef inline void take_logs(const Walk* walk, Py_ssize_t t) noexcept nogil:
    """Of the moves into row t."""
    cdef Py_ssize_t k = walk.chains.k, i, j
    for i in range(k):
        for j in range(k):
            walk.log_transition[i * k + j] = log(move_into(walk, t, i, j))


cdef inline double small_exp(double x) noexcept nogil:
    """Zero where it would come near the slow subnormal numbers."""
    return exp(x) if x > -600 else 0


cdef double ways_into(
    const Walk* walk, Py_ssize_t j, const double* logs, const double* states, double* ways,
    double* log_unit,
) noexcept nogil:
    """The probabilities of coming to state j from each state of the row that has those `logs`, in
    some unit. Returns their sum."""
    cdef Py_ssize_t k = walk.chains.k
    cdef double total = 0
    cdef Py_ssize_t t = logs - walk.own.joint + 1, i
    log_unit[0] = 0
    for i in range(k):
        ways[i] = states[i] * move_into(walk, t, i, j)
        total += ways[i]
    if total > 1e-200:  # so what `states` has lost is below rounding
        return total
    log_unit[0], total = -INFINITY, 0
    for i in range(k):
        ways[i] = logs[i * walk.chains.stride] + log(move_into(walk, t, i, j))
        log_unit[0] = max(log_unit[0], ways[i])
    for i in range(k):
        ways[i] = small_exp(ways[i] - log_unit[0])
        total += ways[i]
    return total


cdef void forward_in_logs(const Walk* walk) noexcept nogil:
    """Leaves the logs of the filtered states. An impossible row is passed over."""
    cdef Py_ssize_t k = walk.chains.k, stride = walk.chains.stride
    cdef Segment* own = walk.own
    cdef double* ahead = walk.scratch
    cdef double* states = ahead + k
    cdef double* logs
    cdef double top, total, level, unit
    cdef double recent = 0  # summed apart, which keeps the digits of a long series
    cdef Py_ssize_t j, t
    memset(ahead, 0, k * sizeof(double))
    for t in range(own.rows):
        if gives_up(walk, t):
            return
        logs, top, total = own.joint + t, -INFINITY, 0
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
        if own.log_density != NULL:
            own.log_density[t] = top + level
        recent += top + level
        if t % ROWS_AT_ONCE == 0 or t == own.rows - 1:
            own.result[0], recent = own.result[0] + recent, 0


cdef void backward_in_logs(const Walk* walk) noexcept nogil:
    """Each state's share goes back along the ways into it: in proportion, or by a draw."""
    cdef const Chains* chains = walk.chains
    cdef Py_ssize_t k = chains.k, stride = chains.stride
    cdef Segment* own = walk.own
    cdef double* smoothed = own.result + 1
    cdef double* states = walk.scratch
    cdef double* later = states + k
    cdef double* ways = states + 2 * k
    cdef bint draws = chains.goal == SMOOTH and chains.draws > 0
    cdef double paths = max(ceil(own.weight), 1) * chains.draws if draws else 1
    cdef uint64_t seed = 0
    cdef double* logs
    cdef double total, unit
    cdef Py_ssize_t i, j, t
    cdef double* ratios = chains.log_ratios
    for t in range(own.rows - 1, -1, -1):
        if gives_up(walk, t):
            return
        logs = own.joint + t
        for j in range(0 if ratios == NULL else k):
            ratios[logs - chains.joint + j * stride] = no_ratio()
        for i in range(k):
            states[i], later[i] = small_exp(logs[i * stride]), smoothed[i]
            smoothed[i] = states[i] if t == own.rows - 1 or chains.goal == FILTER else 0
        if draws:
            seed = substream(chains.seeds[own.series], t)
            multinomial(k if t == own.rows - 1 else 0, smoothed, 1, 1, paths, seed)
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
                own.result[1 + k + i * k + j] += total * ways[i]
        for i in range(k):
            logs[i * stride] = smoothed[i] * (own.weight / paths if chains.goal == SMOOTH else 1)
    for i in range(1, 1 + k + k * k):
        own.result[i] /= paths


cdef inline void trace_back(const Walk* walk, Py_ssize_t k) noexcept nogil:
    cdef Py_ssize_t stride = walk.chains.stride
    cdef int64_t* path = walk.chains.path + (walk.own.joint - walk.chains.joint)
    cdef const double* logs = walk.own.joint
    cdef const double* into = walk.own.after
    cdef Py_ssize_t step = 1
    cdef Py_ssize_t state = 0
    cdef double best
    cdef Py_ssize_t i, t
    for t in range(walk.own.rows - 1, -1, -1):
        best = logs[t] + into[0]
        for i in range(1, k):
            best = max(best, logs[i * stride + t] + into[i * step])
        # The state seldom changes, and the processor runs ahead on that guess.
        if logs[state * stride + t] + into[state * step] < best or step == 1:
            for i in range(k - 1, -1, -1):
                state = state if logs[i * stride + t] + into[i * step] < best else i
            into, step = walk.log_transition + state, k
        path[t] = state
        if walk.chains.log_ratios != NULL:
            take_logs(walk, t)


cdef void find_path(const Walk* walk) noexcept nogil:
    cdef Py_ssize_t k = walk.chains.k
    cdef Segment* own = walk.own
    cdef Py_ssize_t t = 0, rows = ROWS_AT_ONCE if walk.chains.log_ratios == NULL else 1
    memcpy(walk.scratch, own.before, k * sizeof(double))
    while t < own.rows:
        if gives_up(walk, t):
            return
        if rows == 1:
            take_logs(walk, t + 1)
        own.result[0] += vector_kernels().viterbi(
            own.joint + t, walk.chains.stride, min(rows, own.rows - t), k, walk.log_transition,
            walk.scratch,
        )
        t += rows
    for t in range(k):
        own.last[t] = own.joint[t * walk.chains.stride + own.rows - 1]
    own.result[0] += inner(True, own.last, own.after, k)
    if walk.chains.path == NULL:
        return
    if k == 2:
        trace_back(walk, 2)
    elif k == 3:
        trace_back(walk, 3)
    else:
        trace_back(walk, k)

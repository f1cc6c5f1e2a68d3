# The forward-backward and Viterbi recursions of a hidden Markov model (C 3.2.1).
#
# Forward-backward is normalized at every row, and runs one segment of a series in each vector lane.
# A density below 1e-100 of its row's largest is treated as zero. While every transition probability
# is at least 1e-40, that changes no later state's probability by more than 1e-20 of itself, and
# nothing underflows. chain.pyx handles other chains differently. If there are too few segments to
# fill the lanes, chain_alone.pxi handles them.
from libc.math cimport INFINITY

from mixem._kernels.support.alarm cimport Alarm, is_raised
from mixem._kernels.vector.simd cimport (
    LANES, LARGEST, if_greater, load, load_some, prefetch, splat, split_exponent, store, store_some,
    transpose_lanes, vec, vmax,
)
from mixem._kernels.vector.structs cimport SMOOTH, Goal, Segment


cdef enum:
    FEW_STATES = 4  # up to this k, the recursions are compiled for a constant k and use registers
    SCALES_AT_ONCE = 4  # normalizing constants that can be multiplied without underflow


# The state of forward-backward on LANES segments. Per-row arrays are (longest, k) unless noted.
cdef struct Lanes:
    Segment** each
    Py_ssize_t stride
    Py_ssize_t longest
    vec rows  # the length of each segment
    vec* ratio  # log-densities, and later densities divided by p(row | earlier rows)
    vec* state  # filtered state probabilities, and later smoothed ones
    vec* log_density  # (longest,): each row's largest, and later log p(row | earlier rows)
    vec* transition  # (k, k)
    vec* counts  # (k, k): expected transition counts, divided by the transition probabilities
    vec* spare  # (2, k)
    Alarm* alarm
    int thread


cdef inline bint is_interrupted(const Lanes* lanes, Py_ssize_t k) noexcept nogil:
    """Return whether Ctrl-C has been pressed. The recursions call it before each row.

    With few states a whole segment is quick, so the check compiles to nothing.
    """
    return k > FEW_STATES and is_raised(lanes.alarm, lanes.thread, 4.0 * k * k)


cdef inline double* lane_of(vec* values, Py_ssize_t lane) noexcept nogil:
    """Return a pointer to one lane of an array of vectors. Its values lie LANES doubles apart."""
    return <double*>values + lane


cdef inline vec below_top(vec log_density, vec top) noexcept nogil:
    """Return log_density - top, or zero for an impossible row (top = -inf), to skip that row."""
    return if_greater(top, splat(-LARGEST), log_density - top, splat(0))


cdef inline vec density_ratio(vec log_ratio) noexcept nogil:
    """Return exp(log_ratio), or zero where that is below about 1e-100."""
    return if_greater(log_ratio, splat(-230), vexp(log_ratio), splat(0))


cdef inline void read_rows(const Lanes* lanes, Py_ssize_t k, Py_ssize_t first) noexcept nogil:
    """Load the log-densities of LANES rows of every segment, from row `first`, into lanes.ratio.

    Beyond a segment's end they are zero, as for a row whose values are all missing.
    """
    cdef vec block[LANES]
    cdef vec* target = lanes.ratio + first * k
    cdef const Segment* segment
    cdef const double* source
    cdef Py_ssize_t count = lanes.longest - first, j, lane, t
    for j in range(k):
        for lane in range(LANES):
            segment = lanes.each[lane]
            source = segment.joint + j * lanes.stride + first
            prefetch(source + 32)  # the hardware prefetcher cannot follow this many streams
            block[lane] = load_some(source, max(segment.rows - first, 0))
        transpose_lanes(block)
        for t in range(LANES):
            if t < count:
                target[t * k + j] = block[t]


cdef inline vec to_ratios(const Lanes* lanes, Py_ssize_t k) noexcept nogil:
    """Fill lanes.ratio with each row's densities, divided by the row's largest density.

    Returns the sum of the rows' largest log-densities, for each segment.
    """
    cdef vec* ratio = lanes.ratio
    cdef vec* log_density = lanes.log_density
    cdef Py_ssize_t j, t
    cdef vec tops = splat(0)
    cdef vec top
    for t in range(lanes.longest):
        if t % LANES == 0:
            read_rows(lanes, k, t)
        top = splat(-INFINITY)
        for j in range(k):
            top = vmax(ratio[j], top)
        for j in range(k):
            ratio[j] = density_ratio(below_top(ratio[j], top))
        tops, log_density[t], ratio = tops + top, top, ratio + k
    return tops


cdef inline void store_rows(
    const Lanes* lanes, const vec* source, Py_ssize_t step, vec factor, double** target
) noexcept nogil:
    """Write factor * source[t * step] for each row t to one output array per segment (lane)."""
    cdef vec block[LANES]
    cdef Py_ssize_t rows[LANES]
    cdef Py_ssize_t last = lanes.longest - 1, first, part, lane, t
    for lane in range(LANES):
        rows[lane] = lanes.each[lane].rows
    for part in range(last // LANES + 1):
        first = part * LANES
        for t in range(LANES):
            block[t] = factor * source[min(first + t, last) * step]
        transpose_lanes(block)
        for lane in range(LANES):
            prefetch(target[lane] + first + 32)
            store_some(target[lane] + first, max(rows[lane] - first, 0), block[lane])


cdef inline void store_results(const Lanes* lanes, Py_ssize_t k, Goal goal) noexcept nogil:
    """Write each segment's state probabilities, and its rows' log-densities if they are wanted."""
    cdef double* target[LANES]
    cdef double weight[LANES]
    cdef Py_ssize_t c, lane
    for lane in range(LANES):
        weight[lane] = lanes.each[lane].weight if goal == SMOOTH else 1
        target[lane] = lanes.each[lane].log_density
    if target[0] != NULL:
        store_rows(lanes, lanes.log_density, 1, splat(1), target)
    for c in range(k):
        for lane in range(LANES):
            target[lane] = lanes.each[lane].joint + c * lanes.stride
        store_rows(lanes, lanes.state + c, k, load(weight), target)


cdef inline vec forward(const Lanes* lanes, Py_ssize_t k, vec* ahead, vec* joint) noexcept nogil:
    """Run the normalized forward recursion, and return each segment's log-likelihood.

    `ahead` starts as the distribution of the first row's state given all earlier rows, and `joint`
    is scratch. With densities b_t and the transition matrix P, each row computes

        c_t = ahead . b_t,  filtered_t = ahead * b_t / c_t,  ahead = P' filtered_t,

    and the log-likelihood is the sum of log c_t.
    """
    cdef const vec* transition = lanes.transition
    cdef vec* ratio = lanes.ratio
    cdef vec* state = lanes.state
    cdef vec one = splat(1)
    cdef bint by_row = lanes.each[0].log_density != NULL
    cdef vec tops = to_ratios(lanes, k)
    cdef vec exponents = splat(0)
    cdef vec product = one
    cdef vec total, scale, term, exponent
    cdef Py_ssize_t i, j, t
    for t in range(lanes.longest):
        if is_interrupted(lanes, k):
            break
        total = splat(0)
        for j in range(k):
            joint[j] = ahead[j] * ratio[j]
            total = total + joint[j] if j else joint[0]
        scale = one / total
        for j in range(k):
            term = joint[0] * transition[j]
            for i in range(1, k):
                term = term + joint[i] * transition[i * k + j]
            ahead[j], state[j], ratio[j] = term * scale, joint[j] * scale, ratio[j] * scale
        if by_row:
            lanes.log_density[t] = lanes.log_density[t] + vlog(total)
        product = product * if_greater(lanes.rows, splat(t), total, one)
        if t % SCALES_AT_ONCE == 0 or t == lanes.longest - 1:
            product = split_exponent(product, &exponent)
            exponents = exponents + exponent
        ratio += k
        state += k
    return tops + minus_ln2_times(vlog(product), -exponents)


cdef inline void backward(const Lanes* lanes, Py_ssize_t k, vec* after, vec* later) noexcept nogil:
    """Run the backward recursion, which smooths the state probabilities and counts transitions.

    With r_t = lanes.ratio as `forward` leaves it, and the transition matrix P,

        beta_t = P (r_{t+1} * beta_{t+1}),  smoothed_t = filtered_t * beta_t.

    `after` is beta for each segment's last row, scaled so that its smoothed probabilities sum to
    one. `later` is scratch.
    """
    cdef const vec* transition = lanes.transition
    cdef vec* counts = lanes.counts
    cdef const vec* ratio = lanes.ratio + lanes.longest * k
    cdef vec* state = lanes.state + lanes.longest * k
    cdef vec total, filtered
    cdef Py_ssize_t i, j, t
    for j in range(k):
        later[j] = splat(0)
    for t in range(lanes.longest - 1, -1, -1):
        if is_interrupted(lanes, k):
            break
        ratio -= k
        state -= k
        for i in range(k):
            filtered, total = state[i], splat(0)
            for j in range(k):
                total = total + transition[i * k + j] * later[j]
                counts[i * k + j] = counts[i * k + j] + filtered * later[j]
            after[i] = if_greater(lanes.rows, splat(t + 1), total, after[i])
            state[i] = filtered * after[i]
        for j in range(k):
            later[j] = if_greater(lanes.rows, splat(t), ratio[j] * after[j], splat(0))


cdef inline void both_ways(const Lanes* lanes, Py_ssize_t k, Goal goal) noexcept nogil:
    """Run the forward recursion, and the backward one for SMOOTH, and store the results."""
    cdef vec few[2 * FEW_STATES]
    cdef double totals[LANES]
    cdef vec* message = &few[0] if k <= FEW_STATES else lanes.spare
    cdef Segment* segment
    cdef double total
    cdef Py_ssize_t c, lane
    for c in range(k):
        for lane in range(LANES):
            totals[lane] = lanes.each[lane].before[c]
        message[c] = load(totals)
    store(totals, forward(lanes, k, message, message + k))
    for lane in range(LANES):
        segment, total = lanes.each[lane], 0
        segment.result[0] = totals[lane]
        for c in range(k):
            segment.last[c] = lane_of(lanes.state + (segment.rows - 1) * k + c, lane)[0]
            total += segment.last[c] * segment.after[c]
        for c in range(k):
            lane_of(lanes.spare + c, lane)[0] = segment.after[c] / total
    if goal == SMOOTH:
        for c in range(k):
            message[c] = lanes.spare[c]
        backward(lanes, k, message, message + k)
    store_results(lanes, k, goal)


cdef void forward_backward(
    Segment** each, Py_ssize_t k, Py_ssize_t stride, Goal goal, double* workspace, Alarm* alarm,
    int thread,
) noexcept nogil:
    """Filter or smooth LANES segments of hidden Markov chains at once, one in each lane.

    The segments must be in order of decreasing length, and the last may be repeated to fill the
    lanes. If the second is NULL, the first is passed to `smooth_alone`.

    workspace: (longest (2 k + 1) + 2 k (k + 1)) LANES doubles, starting on a cache line.
    """
    if LANES > 1 and each[1] == NULL:
        smooth_alone(each[0], k, stride, workspace, alarm, thread)
        return
    cdef Py_ssize_t longest = each[0].rows
    cdef vec* base = <vec*>workspace
    cdef vec* by_row = base + 2 * k * (k + 1)
    cdef Lanes lanes = Lanes(
        each, stride, longest, splat(0), by_row, by_row + longest * k,
        by_row + 2 * longest * k, base, base + k * k, base + 2 * k * k, alarm, thread,
    )
    cdef Py_ssize_t i, lane
    for lane in range(LANES):
        lane_of(&lanes.rows, lane)[0] = each[lane].rows
        for i in range(k * k):
            lane_of(lanes.transition + i, lane)[0] = each[lane].transition[i]
            lane_of(lanes.counts + i, lane)[0] = 0
    if k == 2:
        both_ways(&lanes, 2, goal)
    elif k == 3:
        both_ways(&lanes, 3, goal)
    elif k == 4:
        both_ways(&lanes, 4, goal)
    else:
        both_ways(&lanes, k, goal)
    for lane in range(LANES):
        for i in range(k):
            each[lane].result[1 + i] = lane_of(lanes.state + i, lane)[0]
        for i in range(k * k):
            each[lane].result[1 + k + i] = (
                each[lane].transition[i] * lane_of(lanes.counts + i, lane)[0]
            )


cdef inline double best_paths(
    double* joint, Py_ssize_t stride, Py_ssize_t rows, Py_ssize_t k, const double* log_transition,
    double* ahead,
) noexcept nogil:
    """Run the Viterbi recursion; `viterbi` inlines this with a constant k for few states."""
    cdef double few[FEW_STATES * (FEW_STATES + 2)]
    cdef double* best = &few[0] if k <= FEW_STATES else ahead
    cdef double* here = best + k
    cdef const double* step = <const double*>here + k if k <= FEW_STATES else log_transition
    cdef double top = -INFINITY
    cdef vec even, odd
    cdef Py_ssize_t i, j, part, t
    for j in range(k):
        top = max(top, ahead[j])
    for j in range(k):
        best[j] = ahead[j] - top
    for j in range(k * k if k <= FEW_STATES else 0):
        few[2 * k + j] = log_transition[j]
    for t in range(rows):
        for j in range(k):
            here[j] = best[j] + max(-INFINITY, joint[j * stride + t])
            joint[j * stride + t] = here[j]
        if k <= FEW_STATES or k < LANES:
            for j in range(k):
                best[j] = here[0] + step[j]
                for i in range(1, k):
                    best[j] = max(best[j], here[i] + step[i * k + j])
            continue
        for part in range((k + LANES - 1) // LANES):
            j = min(part * LANES, k - LANES)  # the last vector may overlap the one before
            even, odd = here[k - 1] + load(step + (k - 1) * k + j), splat(-INFINITY)
            for i in range(k // 2):
                even = vmax(even, here[2 * i] + load(step + 2 * i * k + j))
                odd = vmax(odd, here[2 * i + 1] + load(step + (2 * i + 1) * k + j))
            store(best + j, vmax(even, odd))
    for j in range(k):
        ahead[j] = best[j]
    return top


cdef double viterbi(
    double* joint, Py_ssize_t stride, Py_ssize_t rows, Py_ssize_t k, const double* log_transition,
    double* ahead,
) noexcept nogil:
    """Run the forward pass of the Viterbi algorithm in place, with the states in the lanes.

    Each log-density l_t(j) becomes that of the most probable path to state j at row t:

        delta_t(j) = l_t(j) + max_i (delta_{t-1}(i) + log_transition[i, j]).

    Returns the constant that has been subtracted from all of them to preserve their digits. `ahead`
    is (2, k). On entry and on exit, its first half is the max term above for the next row.
    """
    if k == 2:
        return best_paths(joint, stride, rows, 2, log_transition, ahead)
    if k == 3:
        return best_paths(joint, stride, rows, 3, log_transition, ahead)
    if k == 4:
        return best_paths(joint, stride, rows, 4, log_transition, ahead)
    return best_paths(joint, stride, rows, k, log_transition, ahead)

# The bookkeeping of the quasi-Newton solver for one problem: limited-memory BFGS
# with backtracking, after some EM steps. quasi_newton.pxi repeats:
#
#   if engage():  reduce() the score, precondition the result, and expand() it to a direction
#   propose() a trial, sweep it, and keep it unless rejects()
#
# Far from an optimum a third of the trials lose. The curvature of the older steps is then
# forgotten, and the next trial lies between the EM step and the quasi-Newton step, as in Powell's
# dogleg. On the starts and moves of bench/optima.py this takes 14% fewer passes than backtracking
# toward the point itself, and leaves half as many runs unfinished after 120 iterations.
from libc.math cimport INFINITY
from libc.string cimport memcpy

from mixem._kernels.engine.stopping cimport MARGIN, PAUSE
from mixem._kernels.support.runtime cimport add_scaled, dot


cdef struct State:
    Py_ssize_t size  # of theta
    Py_ssize_t depth  # pairs kept
    Py_ssize_t count  # of the pairs made so far; -1 before the first point
    Py_ssize_t em_steps
    int rejections  # of trials from the present point
    bint engaged  # BFGS has taken over from EM
    bint may_pause
    bint aimed  # the trial lies along the direction, and is not the EM step
    bint slow  # EM is
    double gain  # of the last EM step
    double slope  # along the direction: twice the gain that it promises
    double remaining  # a cautious estimate of the distance to the optimum
    double length  # of the way from the EM step to the quasi-Newton step, for the trial
    double promised  # the trial's gain, were the objective linear
    double* theta  # the present point
    double* score
    double* direction
    double* steps  # (depth, size)
    double* changes  # (depth, size): by how much the score fell over each step
    double* inverse_curvature  # (depth,): 1 / (step . change)
    double* coefficient  # (depth,): carried from reduce to expand


cdef inline Py_ssize_t memory_depth(Py_ssize_t size) noexcept nogil:
    """Pairs are cheap beside a sweep, until they fill the caches."""
    return max(4, min(size + 2, 30, 2_000_000 // size))


cdef inline Py_ssize_t memory_size(Py_ssize_t size) noexcept nogil:
    return 3 * size + 2 * memory_depth(size) * (size + 1)


cdef inline State new_state(Py_ssize_t size, bint engaged, double* memory) noexcept nogil:
    cdef Py_ssize_t depth = memory_depth(size)
    cdef double* pairs = memory + 3 * size + 2 * depth
    return State(
        size, depth, -1, 0, 0, engaged, not engaged, False, False, INFINITY, 0, INFINITY, 1, 0,
        memory, memory + size, memory + 2 * size, pairs, pairs + depth * size, memory + 3 * size,
        pairs - depth,
    )


cdef inline void forget(State* state) noexcept nogil:
    state.count, state.rejections = -1, 0


cdef inline void pause_if_held(
    State* state, Py_ssize_t k, const double* counts, const int* collapsed
) noexcept nogil:
    """Once, where bounds hold most rows: go back to EM for a while, or until it is near its end."""
    cdef double lead = 0
    cdef Py_ssize_t c
    for c in range(k if state.may_pause else 0):
        lead += counts[c] if collapsed[c] < 0 else -counts[c]
    if lead > 0:
        forget(state)
        state.engaged, state.may_pause, state.em_steps = False, False, -PAUSE


cdef inline bint engage(State* state, bint near_end) noexcept nogil:
    """EM goes on while the start is far off, and for as long as it is fast."""
    state.engaged |= near_end or (state.slow and state.em_steps >= 3)
    return state.engaged


cdef inline void remember(State* state, const double* theta, const double* score) noexcept nogil:
    cdef Py_ssize_t size = state.size
    cdef Py_ssize_t slot = max(state.count, 0) % state.depth
    cdef double* step = state.steps + slot * size
    cdef double* change = state.changes + slot * size
    cdef double length = state.promised / state.slope if state.aimed else 1
    cdef double curvature, expected, blend
    cdef Py_ssize_t j
    if state.count >= 0:
        for j in range(size):
            step[j] = theta[j] - state.theta[j]
            change[j] = state.score[j] - score[j]
        curvature = dot(step, change, size)
        expected = length * dot(step, state.score, size)
        if expected > 0 and curvature <= 1e-4 * expected:
            # Not concave along the step. Claim a quarter of the curvature that was expected, so
            # that the next step is four times as long (Powell's damping).
            blend = 0.75 * expected / (expected - curvature)
            for j in range(size):
                change[j] = blend * change[j] + (1 - blend) * length * state.score[j]
            curvature = 0.25 * expected
        state.inverse_curvature[slot] = 1 / curvature
        if not curvature > 1e-300:
            state.count = -1
    state.count += 1
    state.length = 1
    memcpy(state.theta, theta, size * sizeof(double))
    memcpy(state.score, score, size * sizeof(double))


cdef inline void reduce(State* state, const double* theta, double* vector) noexcept nogil:
    """The first loop of the recursion. `vector` comes in as the score at theta."""
    cdef Py_ssize_t size = state.size
    cdef Py_ssize_t _age, slot
    if not state.rejections:
        remember(state, theta, vector)
    slot = state.count % state.depth
    for _age in range(min(state.count, state.depth)):
        slot = (slot if slot else state.depth) - 1
        state.coefficient[slot] = dot(state.steps + slot * size, vector, size)
        state.coefficient[slot] *= state.inverse_curvature[slot]
        add_scaled(vector, -state.coefficient[slot], state.changes + slot * size, size)


cdef inline void expand(State* state, const double* vector) noexcept nogil:
    """The second loop, from the preconditioned result of the first."""
    cdef Py_ssize_t size = state.size
    cdef Py_ssize_t slot = 0 if state.count <= state.depth else state.count % state.depth
    cdef Py_ssize_t _pair
    cdef double back
    memcpy(state.direction, vector, size * sizeof(double))
    for _pair in range(min(state.count, state.depth)):
        back = dot(state.changes + slot * size, state.direction, size)
        back *= state.inverse_curvature[slot]
        add_scaled(state.direction, state.coefficient[slot] - back, state.steps + slot * size, size)
        slot = slot + 1 if slot + 1 < state.depth else 0
    state.slope = dot(state.score, state.direction, size)
    if not state.rejections:  # what has been forgotten since then still counts
        state.remaining = MARGIN * abs(state.slope) / 2


cdef inline void propose(State* state, const double* update, double* trial) noexcept nogil:
    cdef double length = state.length, promised = 0, value
    cdef Py_ssize_t j
    state.aimed = state.count > 0 and state.slope > 0 and state.length > 0
    if not state.aimed:  # the EM step starts a new memory
        state.count, state.length = min(state.count, 0), 1
        memcpy(trial, update, state.size * sizeof(double))
        return
    for j in range(state.size):
        value = state.theta[j] + state.direction[j]
        trial[j] = value = update[j] + length * (value - update[j]) if length < 1 else value
        promised += state.score[j] * (value - state.theta[j])
    state.promised = promised


cdef inline void keep_last_pair(State* state) noexcept nogil:
    cdef Py_ssize_t size = state.size, slot = (state.count - 1) % state.depth
    if slot > 0:
        memcpy(state.steps, state.steps + slot * size, size * sizeof(double))
        memcpy(state.changes, state.changes + slot * size, size * sizeof(double))
    state.inverse_curvature[0], state.count = state.inverse_curvature[slot], 1


cdef inline double shortening(double promised, double gain) noexcept nogil:
    """The factor on a step that lost, where its slope had promised a gain.

    It is the top of the parabola through the trial. An invalid trial says little, but cost no
    sweep.
    """
    return max(0.1, promised / (2 * (promised - gain))) if gain > -INFINITY else 0.2


cdef inline bint rejects(State* state, double before, double after) noexcept nogil:
    if not state.aimed:
        state.slow = after - before > 0.1 * state.gain
        state.gain = after - before
        state.em_steps += 1
    if after > before or not state.aimed:
        state.rejections = 0
        return False
    state.rejections += 1
    state.length *= shortening(state.promised, after - before)
    keep_last_pair(state)
    if state.rejections > 2 or not state.promised > 1e-14 * abs(before):  # lost in rounding
        state.length = 0
    return True

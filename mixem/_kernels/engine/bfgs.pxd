# Limited-memory BFGS with backtracking for one run, optionally after some EM steps.
# quasi_newton.pxi repeats:
#
#   if engage():  reduce() the score, precondition the result, and expand() it to a direction
#   propose() a trial, evaluate it, and keep it unless rejects()
#
# The objective is maximized. Each correction pair is a step s = theta_new - theta_old, and the fall
# of the score over it, y = score_old - score_new.
#
# Far from an optimum, a third of the trials lower the objective. All pairs but the last are then
# forgotten, and the next trial lies between the EM step and the quasi-Newton step, as in Powell's
# dogleg. On the starts and moves of bench/optima.py this takes 14% fewer passes than backtracking
# toward the point itself, and leaves half as many runs unfinished after 120 iterations.
from libc.math cimport INFINITY
from libc.string cimport memcpy

from mixem._kernels.engine.stopping cimport MARGIN, PAUSE
from mixem._kernels.support.runtime cimport add_scaled, dot
from mixem._kernels.vector.structs cimport LINE, round_up


cdef struct State:
    Py_ssize_t size  # the length of theta
    Py_ssize_t stride  # that length in whole cache lines, since aligned vectors load faster
    Py_ssize_t depth  # the most correction pairs that are kept
    Py_ssize_t count  # the number of pairs made so far; -1 before the first point
    Py_ssize_t em_steps
    int rejections  # the number of rejected trials from the present point
    bint engaged  # BFGS has taken over from EM
    bint may_pause  # `pause_if_held` has yet to act
    bint aimed  # the trial lies along the direction, and is not the EM step
    bint slow  # the last EM step gained more than a tenth as much as the one before
    double gain  # the gain of the last EM step
    double slope  # score . direction, which is twice the gain that the quadratic model predicts
    double remaining  # a cautious estimate of how far the objective is below the optimum
    double length  # the trial's position, from 0 at the EM step to 1 at the quasi-Newton step
    double promised  # the trial's gain if the objective were linear
    double* theta  # the present point
    double* score
    double* direction
    double* steps  # (depth, stride)
    double* changes  # (depth, stride): by how much the score fell over each step
    double* inverse_curvature  # (depth,): 1 / (step . change)
    double* coefficient  # (depth,): carried from reduce to expand


cdef inline Py_ssize_t memory_depth(Py_ssize_t size) noexcept nogil:
    """Return how many correction pairs to keep for a parameter vector of length `size`.

    Pairs are cheap beside a sweep, until they fill the processor's caches.
    """
    return max(4, min(size + 2, 30, 2_000_000 // size))


cdef inline Py_ssize_t memory_size(Py_ssize_t size) noexcept nogil:
    """Return the number of doubles that `new_state` needs as its memory."""
    return (3 + 2 * memory_depth(size)) * round_up(size, LINE) + 2 * memory_depth(size)


cdef inline State new_state(Py_ssize_t size, bint engaged, double* memory) noexcept nogil:
    cdef Py_ssize_t depth = memory_depth(size), stride = round_up(size, LINE)
    cdef double* pairs = memory + 3 * stride
    cdef double* by_pair = pairs + 2 * depth * stride
    return State(
        size, stride, depth, -1, 0, 0, engaged, not engaged, False, False, INFINITY, 0, INFINITY, 1,
        0, memory, memory + stride, memory + 2 * stride, pairs, pairs + depth * stride, by_pair,
        by_pair + depth,
    )


cdef inline void forget(State* state) noexcept nogil:
    """Discard all correction pairs."""
    state.count, state.rejections = -1, 0


cdef inline void pause_if_held(
    State* state, Py_ssize_t k, const double* counts, const int* collapsed
) noexcept nogil:
    """Switch from BFGS back to EM if most rows are in components that are held at a bound.

    This happens at most once in a run. EM then goes on for PAUSE steps, or until it is near
    convergence.
    """
    cdef double lead = 0
    cdef Py_ssize_t c
    for c in range(k if state.may_pause else 0):
        lead += counts[c] if collapsed[c] < 0 else -counts[c]
    if lead > 0:
        forget(state)
        state.engaged, state.may_pause, state.em_steps = False, False, -PAUSE


cdef inline bint engage(State* state, bint near_end) noexcept nogil:
    """Decide whether BFGS takes over from EM, and return whether it is in charge.

    It takes over near convergence, or once EM has become slow after at least three steps. EM is
    kept until then, while the start is far from the optimum and EM is fast.
    """
    state.engaged |= near_end or (state.slow and state.em_steps >= 3)
    return state.engaged


cdef inline void remember(State* state, const double* theta, const double* score) noexcept nogil:
    """Store the correction pair from the previous point to `theta`, and make `theta` current.

    If the pair has no positive curvature even after damping, all pairs are discarded.
    """
    cdef Py_ssize_t size = state.size
    cdef Py_ssize_t slot = max(state.count, 0) % state.depth
    cdef double* step = state.steps + slot * state.stride
    cdef double* change = state.changes + slot * state.stride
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
            # The objective is not concave along the step. Claim a quarter of the expected
            # curvature, so that the next step is four times as long (Powell's damping).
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
    """Apply the first loop of the L-BFGS two-loop recursion to `vector`, the score at `theta`.

    From the newest pair to the oldest: a_i = (s_i . vector) / (s_i . y_i), vector -= a_i y_i. At a
    new point, its pair is stored first. After a rejection, `vector` is filled with the kept score.
    """
    cdef Py_ssize_t size = state.size
    cdef Py_ssize_t _age, slot
    cdef double coefficient
    if state.rejections:
        memcpy(vector, state.score, size * sizeof(double))
    else:
        remember(state, theta, vector)
    slot = state.count % state.depth
    for _age in range(min(state.count, state.depth)):
        slot = (slot if slot else state.depth) - 1
        coefficient = dot(state.steps + slot * state.stride, vector, size)
        state.coefficient[slot] = coefficient = coefficient * state.inverse_curvature[slot]
        add_scaled(vector, -coefficient, state.changes + slot * state.stride, size)


cdef inline void expand(State* state, const double* vector) noexcept nogil:
    """Compute the search direction by the second loop of the L-BFGS two-loop recursion.

    The direction d begins as `vector`, the preconditioned result of `reduce`. From the oldest pair
    to the newest: d += (a_i - (y_i . d) / (s_i . y_i)) s_i. Also sets `slope` and `remaining`.
    """
    cdef Py_ssize_t size = state.size
    cdef Py_ssize_t slot = 0 if state.count <= state.depth else state.count % state.depth
    cdef Py_ssize_t _pair
    cdef double back
    memcpy(state.direction, vector, size * sizeof(double))
    for _pair in range(min(state.count, state.depth)):
        back = dot(state.changes + slot * state.stride, state.direction, size)
        back *= state.inverse_curvature[slot]
        back = state.coefficient[slot] - back
        add_scaled(state.direction, back, state.steps + slot * state.stride, size)
        slot = slot + 1 if slot + 1 < state.depth else 0
    state.slope = dot(state.score, state.direction, size)
    if not state.rejections:  # after a rejection, keep the estimate that used all the pairs
        state.remaining = MARGIN * abs(state.slope) / 2


cdef inline void propose(State* state, const double* update, double* trial) noexcept nogil:
    """Write the next trial parameters: update + length * (theta + direction - update).

    Without an ascent direction, or without any pair, the trial is the EM step `update`.
    """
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
        memcpy(state.steps, state.steps + slot * state.stride, size * sizeof(double))
        memcpy(state.changes, state.changes + slot * state.stride, size * sizeof(double))
    state.inverse_curvature[0], state.count = state.inverse_curvature[slot], 1


cdef inline double shortening(double promised, double gain) noexcept nogil:
    """Return the backtracking factor on the length of a rejected step.

    `promised` is the gain that the slope predicted, and `gain` is the actual gain. The parabola
    through the trial has its maximum at promised / (2 (promised - gain)), and the factor is that or
    at least 0.1. An invalid trial says little, but has cost no sweep, and gets 0.2.
    """
    return max(0.1, promised / (2 * (promised - gain))) if gain > -INFINITY else 0.2


cdef inline bint rejects(State* state, double before, double after) noexcept nogil:
    """Return whether to reject a trial that took the objective from `before` to `after`.

    An EM step is always accepted, and its gain is recorded. A quasi-Newton step that gains nothing
    is rejected, and the next trial is shortened. After three rejections that is the EM step.
    """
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

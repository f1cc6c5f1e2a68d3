"""Newton's method for mixing weights, on a working set of columns (after Wang 2007).

It maximizes log-likelihood - n sum(weights), where n is the total row weight. At that maximum the
weights sum to one without being constrained to. So each step is a quadratic program whose only
constraints are that the weights are non-negative. The columns outside the working set enter as one
variable, the "pool", in their current proportions.
"""
import numpy as np

from mixem._kernels.nonparametric.known cimport KnownTable, evaluate_weights, evaluation_workspace
from mixem._kernels.support.alarm cimport new_alarm
from mixem._kernels.support.arrays cimport indices, vector
from mixem._kernels.support.runtime cimport Alarm, Workspace, raise_pending, signalled
from mixem._kernels.vector.structs cimport Request, carve, row_weight

include "quadratic.pxi"
include "working_set.pxi"


cdef enum:
    FIRST_EM_STEPS = 2  # before the first Newton step, if EM steps are interleaved
    # stop after this many steps that fail to lower a gap at the level of rounding error
    PATIENCE = 8

# A step must leave each row at least this fraction of its density. The quadratic approximation of
# the logarithm would let a density almost vanish, after which each Newton step only doubles it.
cdef double LEAST_RATIO = 0.03
# a gap below this fraction of the total row weight may be rounding error
cdef double GAP_ROUNDING = 1e-10

gap_rounding, patience = GAP_ROUNDING, PATIENCE


cdef Py_ssize_t lay_out_newton(Newton* newton, double* base) noexcept nogil:
    """Initialize the solver and point its arrays into the workspace `base`.

    Returns the doubles used. With a NULL base, it only counts them.
    """
    cdef Py_ssize_t m = newton.known.m, n = newton.known.rows.n
    cdef Py_ssize_t used = 0
    cdef Evaluation* point
    cdef int trial
    for trial in range(2):
        point = &newton.trial if trial else &newton.look
        point.weights, point.gradient = carve(base, &used, m), carve(base, &used, m)
        point.density = carve(base, &used, n)
    newton.chosen, newton.values = <Py_ssize_t*>carve(base, &used, m), carve(base, &used, 2 * m)
    newton.is_chosen = <unsigned char*>carve(base, &used, m // 8 + 1)
    newton.em_steps, newton.em_taken, newton.passes = FIRST_EM_STEPS * newton.mixed, 0, 0
    newton.is_first, newton.least_gap, newton.idle = True, INFINITY, 0
    if base != NULL:
        memset(newton.is_chosen, False, m)
    return used


cdef inline Py_ssize_t results_size(const Newton* newton, Py_ssize_t size) noexcept nogil:
    """Return the doubles, in whole cache lines, of a sweep's results for `size` chosen columns."""
    cdef Py_ssize_t used = 0
    carve(NULL, &used, 1 + newton.known.m + size * size)
    return used


cdef Py_ssize_t cycle_workspace(const Newton* newton, Py_ssize_t size) noexcept nogil:
    """Return the doubles of workspace that `run_cycle` needs for up to `size` chosen columns."""
    return results_size(newton, size) + max(
        evaluation_workspace(newton.known, newton.cells, size, newton.threads),
        (size + 1) * (2 * size + 16),
    )


cdef void evaluate(
    Newton* newton, Evaluation* point, Py_ssize_t size, double* workspace
) noexcept nogil:
    """Sweep the rows at point.weights, and fill in its log-likelihood, gradient, gap and density.

    The workspace then begins with the sweep's results, which include the information of the first
    `size` chosen columns.
    """
    cdef Request request = Request(point.weights, point.density, size, newton.chosen, &newton.alarm)
    cdef Py_ssize_t j
    evaluate_weights(
        newton.known, newton.cells, &request, newton.threads,
        workspace + results_size(newton, size), workspace,
    )
    point.log_likelihood, point.gap, newton.passes = workspace[0], -INFINITY, newton.passes + 1
    for j in range(newton.known.m):
        point.gradient[j] = workspace[1 + j] - newton.total
        point.gap = max(point.gradient[j], point.gap)


cdef void evaluate_at_weights(Newton* newton, Evaluation* point, double* workspace) noexcept nogil:
    """Evaluate the log-likelihood, gradient, gap and row densities at the weights in `point`."""
    evaluate(newton, point, 0, workspace)


cdef void normalize(double* weights, Py_ssize_t m) noexcept nogil:
    cdef double total = 0
    cdef Py_ssize_t j
    for j in range(m):
        total += weights[j]
    for j in range(m):
        weights[j] /= total


cdef void update(
    double* weights, const double* gradient, Py_ssize_t m, double total
) noexcept nogil:
    """Apply one EM update to the mixing weights, in place.

    With the total row weight `total`, the new weight_j is weight_j (gradient_j + total) / total.
    """
    cdef Py_ssize_t j
    for j in range(m):
        weights[j] *= max(gradient[j] + total, 0)
    normalize(weights, m)
    for j in range(m):
        weights[j] *= weights[j] >= 1e-150  # subnormal products are slow


cdef double length_towards(
    const Known* known, const double* density, const double* far, double longest
) noexcept nogil:
    """Return the step length in [0, longest] that roughly maximizes the log-likelihood on a line.

    The objective is sum_i weight_i log(density_i + length (far_i - density_i)). The line search
    uses safeguarded Newton steps, and returns the lower end of its final bracket.
    """
    cdef double low = 0, high = longest, length = longest
    cdef double curvature, ratio, slope
    cdef Py_ssize_t _step, i
    for _step in range(60):
        slope = curvature = 0
        for i in range(known.rows.n):
            ratio = (far[i] - density[i]) / (density[i] + length * (far[i] - density[i]))
            slope += row_weight(&known.rows, i) * ratio
            curvature += row_weight(&known.rows, i) * ratio * ratio
        low, high = (length, high) if slope >= 0 else (low, length)
        if low > 0.9 * high:
            break
        # Overshoot a little, so that the bracket closes from both sides.
        length = (length + slope / curvature) * (1.03 if slope >= 0 else 0.97)
        if not low < length < high:
            length = max(sqrt(low * high), high / 30)
    return low


cdef inline double entry(
    const double* lower, const double* last, Py_ssize_t size, Py_ssize_t i, Py_ssize_t j
) noexcept nogil:
    """Return entry (i, j) of a symmetric matrix stored as a lower triangle plus a last row."""
    i, j = max(i, j), min(i, j)
    return last[j] if i == size else lower[i * size + j]


cdef void propose(Newton* newton, const double* information, double* scratch) noexcept nogil:
    """Solve the quadratic program of a Newton step, and store its weights in newton.trial.

    The variables are the chosen columns' weights, followed by one factor that scales the pool of
    all other columns. The program is scaled to a unit diagonal.
    """
    cdef const Evaluation* current = &newton.look
    cdef Py_ssize_t m = newton.known.m, size = newton.size, room = size + 1
    cdef double* weights = newton.trial.weights
    cdef double* start = scratch
    cdef double* slope = scratch + room
    cdef double* crossed = scratch + 2 * room
    cdef double* scale = scratch + 3 * room
    cdef double* scaled = scratch + 4 * room
    cdef double* enough = scratch + 5 * room
    cdef Py_ssize_t* used = <Py_ssize_t*>(scratch + 6 * room)
    cdef double* curvature = scratch + 14 * room
    cdef Problem problem = Problem(
        0, curvature, scaled, scratch + 7 * room, scratch + 8 * room, 0,
        <Py_ssize_t*>(scratch + 9 * room), <Py_ssize_t*>(scratch + 10 * room),
        curvature + room * room, scratch + 11 * room, scratch + 12 * room,
    )
    cdef double mass = 0
    cdef double found
    cdef Py_ssize_t count, i, j
    memcpy(weights, current.weights, m * sizeof(double))
    for i in range(size):
        j = newton.chosen[i]
        start[i], slope[i], weights[j] = current.weights[j], current.gradient[j], 0
    for j in range(m):
        mass += weights[j]
    # In each row, the pool's share of the density is one minus the chosen columns' shares.
    start[size], slope[size] = 1, dot(weights, current.gradient, m)
    for i in range(size):
        crossed[i] = slope[i] + newton.total
        for j in range(size):
            crossed[i] -= entry(information, crossed, size, i, j) * start[j]
    crossed[size] = slope[size] + newton.total * mass - dot(crossed, start, size)
    # Add a small margin for the digits that the subtractions lose.
    crossed[size] = (crossed[size] + 1e-13 * newton.total) * (
        mass > 0 and crossed[size] > 1e-9 * newton.total
    )

    count = 0
    for i in range(room):
        used[count], scale[count] = i, sqrt(entry(information, crossed, size, i, i))
        count += scale[count] > 1e-100  # any other column is numerically zero
    for i in range(count):
        scaled[i], enough[i] = start[used[i]] * scale[i], 0.01 * newton.tol / scale[i]
        # Searching from zero is faster where few of the start's variables will stay positive.
        problem.step[i] = -scaled[i] if newton.is_first else 0
        for j in range(count):
            curvature[i * count + j] = (
                entry(information, crossed, size, used[i], used[j]) / scale[j] / scale[i]
            )
    for i in range(count):
        problem.slope[i] = slope[used[i]] / scale[i] - RIDGE * problem.step[i]
        problem.slope[i] -= dot(curvature + i * count, problem.step, count)
    problem.size = count
    minimize(&problem, enough, &newton.alarm)

    memset(newton.is_chosen, False, m)
    for i in range(count - 1, -1, -1):
        found = (
            max(start[used[i]] + problem.step[i] / scale[i], 0) * (scaled[i] + problem.step[i] > 0)
        )
        if used[i] < size:
            j = newton.chosen[used[i]]
            weights[j], newton.is_chosen[j] = found, found > 0
        for j in range(m if used[i] == size else 0):
            weights[j] *= found
    normalize(weights, m)


cdef void newton_step(Newton* newton, double* workspace) noexcept nogil:
    """Take one Newton step on the working set, with a line search if the full step is unsafe.

    It begins with an EM update, which needs no extra sweep and corrects weights that are far too
    small.
    """
    cdef Py_ssize_t m = newton.known.m
    cdef Evaluation* current = &newton.look
    cdef Evaluation* trial = &newton.trial
    cdef double least = INFINITY
    cdef double length
    cdef Py_ssize_t i, j
    update(current.weights, current.gradient, m, newton.total)
    evaluate(newton, current, newton.size, workspace)
    if newton.alarm.raised:
        return
    propose(newton, workspace + 1 + m, workspace + results_size(newton, newton.size))
    evaluate(newton, trial, 0, workspace)
    for i in range(newton.known.rows.n):
        least = min(trial.density[i] / current.density[i], least)
    if least < LEAST_RATIO or trial.log_likelihood < current.log_likelihood - 1e-14 * (
        newton.total + fabs(current.log_likelihood)
    ):
        length = (1 - LEAST_RATIO) / max(1 - least, 1 - LEAST_RATIO)
        length = length_towards(newton.known, current.density, trial.density, length)
        for j in range(m):
            trial.weights[j] = current.weights[j] + length * (trial.weights[j] - current.weights[j])
        evaluate(newton, trial, 0, workspace)
    newton.look, newton.trial = newton.trial, newton.look
    # While EM converges fast, it gets as many steps as cost a fraction of one Newton step. With
    # thousands of positive weights, those steps may well finish the fit.
    length = count_chosen(newton)
    newton.em_steps = <Py_ssize_t>(length**3 / (5 * newton.cells + 1e6)) * newton.mixed
    newton.em_taken, newton.is_first = 0, length == 0


cdef void plan_cycle(Newton* newton) noexcept nogil:
    """Choose the next cycle's working set, which is empty for an EM step, and set newton.size."""
    newton.size = 0
    if not newton.em_steps:
        choose(newton)


cdef bint run_cycle(Newton* newton, double* workspace) noexcept nogil:
    """Take one EM step or one Newton step, and return whether to stop.

    It stops when the gap is at most `tol`, or when rounding error keeps the gap from falling.
    """
    cdef Evaluation* current = &newton.look
    if newton.em_steps:
        update(current.weights, current.gradient, newton.known.m, newton.total)
        evaluate(newton, current, 0, workspace)
        newton.gaps[newton.em_taken % 11] = current.gap
        newton.em_steps, newton.em_taken = newton.em_steps - 1, newton.em_taken + 1
        if newton.em_taken > 10 and current.gap > 0.7 * newton.gaps[newton.em_taken % 11]:
            newton.em_steps = 0
    else:
        newton_step(newton, workspace)
    newton.idle = (
        newton.idle + 1 if newton.least_gap <= current.gap < GAP_ROUNDING * newton.total else 0
    )
    newton.least_gap = min(newton.least_gap, current.gap)
    return newton.tol > 0 and (current.gap <= newton.tol or newton.idle == PATIENCE)


def newton_cycles(
    KnownTable table not None, weights, gradient, order, double total, double tol, bint mixed,
    Py_ssize_t max_iter, Py_ssize_t most_chosen,
):
    """Optimize the mixing weights in place, and return the log-likelihood after each cycle.

    `gradient` must be the gradient at the starting weights. With `mixed`, plain EM steps are
    interleaved with the Newton steps.
    """
    cdef Py_ssize_t m = table.known.m
    cdef Newton newton
    newton.known, newton.cells, newton.threads = &table.known, table.entries, table.threads
    newton.total, newton.tol, newton.mixed, newton.most_chosen = total, tol, mixed, most_chosen
    newton.order, newton.alarm = indices(order, m, m), new_alarm(signalled)
    cdef Workspace memory = Workspace(lay_out_newton(&newton, NULL))
    cdef Workspace workspace
    cdef bint is_done = False
    lay_out_newton(&newton, memory.start)
    memcpy(newton.look.weights, vector(weights, m), m * sizeof(double))
    memcpy(newton.look.gradient, vector(gradient, m), m * sizeof(double))
    values = []
    while len(values) < max_iter and not is_done:
        plan_cycle(&newton)
        workspace = Workspace(cycle_workspace(&newton, newton.size))
        with nogil:
            is_done = run_cycle(&newton, workspace.start)
        raise_pending()
        if signalled():
            raise_pending()
        values.append(newton.look.log_likelihood)
    memcpy(vector(weights, m), newton.look.weights, m * sizeof(double))
    return np.array(values)


def em_update(weights, gradient, double total):
    """Return the mixing weights after one EM step: weights * (gradient + total), normalized."""
    moved = weights.copy()
    update(vector(moved, len(moved)), vector(gradient, len(moved)), len(moved), total)
    return moved


def best_length(KnownTable table not None, density, far, double longest):
    """Return the best step length, up to `longest`, from the row densities `density` to `far`."""
    cdef Py_ssize_t n = table.known.rows.n
    return length_towards(&table.known, vector(density, n), vector(far, n), longest)

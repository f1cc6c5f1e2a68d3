"""The search for the best local optimum of each data set.

A multistart from the given starts yields the first best fit. Rounds of moves (moves.pxi) then make
new starts from the best fit, for as long as they promise a gain. At the end, variance floors that
the best fit no longer needs are removed.

Every function takes a list of data sets. If no Python is involved in the fit, each thread takes one
data set at a time from its starts to its result. Otherwise all data sets go through each stage
together, and Python runs each multistart. A data set's result is the same either way.
search/policy.py has the constants.
"""
import numpy as np

from cpython.pyport cimport PY_SSIZE_T_MAX
from libc.math cimport INFINITY, floor, fmod, isfinite, log
from libc.stdlib cimport free
from libc.string cimport memcpy, memset

from mixem._kernels.engine.em_map cimport EVALUATE
from mixem._kernels.engine.assessment cimport (
    SAME_OPTIMUM, Rank, Assessment, ranks_higher, tied_share,
)
from mixem._kernels.engine.loop cimport (
    CONVERGED, FAILED, STOPPED, Run, Status, copy_point, lay_out_point,
    quasi_newton,
)
from mixem._kernels.engine.mixture cimport (
    FAMILY_STEP, LAY_FLOORS, LOG_LIKELIHOOD, Mixture, MixtureMap, Move, copies_of, final_assessment,
    hold_given, is_from_data, make_moves, plain_losses, regroup, share_floor,
)
from mixem._kernels.engine.operations cimport (
    AT_FLOOR, LARGE_SWEEP, Caller, Context, Operations, Point, Points, allocate, call, doubles_for,
    fail, for_each, for_each_group, is_aborted, new_points, release, view_of,
)
from mixem._kernels.engine.multistart cimport (
    History, Multistart, SolverMethod, close_multistart, open_multistart, run_multistart,
)
from mixem._kernels.engine.stopping cimport sum_rounding
from mixem._kernels.structures.structure cimport LEAVE_OUT, OTHER_START
from mixem._kernels.support.arrays cimport address, flags, indices, matrix, require, vector
from mixem._kernels.support.runtime cimport Workspace
from mixem._kernels.vector.structs cimport carve


cdef enum Stage:
    FIRST_STARTS
    ROUND
    FINAL_RUNS

# A fit or start from which runs can begin.
cdef struct Fit:
    double* theta
    unsigned char* floored  # (k, d): the variances that have the data's floor
    uint64_t seed
    double value  # the penalized objective that a run from this fit must beat
    double* counts  # (k,), or NULL for a start

# The search state of one data set.
cdef struct SetState:
    Py_ssize_t row  # its index in the results
    Py_ssize_t set  # its index in the map's data sets
    double tol
    double row_weight
    double rows  # the number of observations
    double work  # a rough count of the operations of one iteration
    bint is_small  # its sweep is less work than SMALL_WORK
    double noise_level  # p^2 / rows: about how much optima differ by fitting the rows' noise
    double penalty  # the BIC penalty of one component, in units of log-likelihood
    bint is_easy  # there are two components, and enough rows that two starts will do
    # The best fit so far:
    Fit best_fit
    Py_ssize_t degeneracy
    bint has_converged
    bint is_tied  # more than `tied_share` of the rows are in components at the data's floor
    bint is_unconfirmed  # no second start has reached the same optimum
    bint has_won  # it was replaced in the last multistart
    # The rounds of moves:
    bint is_going  # the data set may get further moves
    double relative_gain  # the log-likelihood that the least needed component adds, over `penalty`
    Py_ssize_t tried  # the moves made since the best fit last changed
    Py_ssize_t spent  # the moves made in all
    Py_ssize_t returns  # how many of the moves in `tried` led back to the best fit
    double due  # the moves that the best fit gets in any case
    Py_ssize_t size  # the moves from the best fit in this round
    Py_ssize_t* order  # (k,): the components, with the least needed first
    Py_ssize_t n_runners_up
    Fit* runners_up  # other good optima, from which moves are also made
    # The range of its runs in the current multistart:
    Py_ssize_t first
    Py_ssize_t stop

include "candidates.pxi"
include "rounds.pxi"
include "final_runs.pxi"


cdef Py_ssize_t lay_out_state(
    const Search* search, double* base, SetState* state
) noexcept nogil:
    """Place the arrays of a search state at `base`, and return the doubles used.

    If `base` is NULL, only the size is computed.
    """
    cdef const Operations* map = search.solver.map
    cdef Py_ssize_t most = <Py_ssize_t>search.policy.RUNNERS_UP, used = 0, i
    cdef Py_ssize_t each = map.size + map.k + doubles_for(map.k * map.d, 1)
    state.order = <Py_ssize_t*>carve(base, &used, map.k)
    state.runners_up = <Fit*>carve(base, &used, doubles_for(most, sizeof(Fit)))
    cdef double* fits = carve(base, &used, (1 + most) * each)
    cdef Fit* fit
    for i in range(0 if base == NULL else 1 + most):
        fit = &state.best_fit if i == most else state.runners_up + i
        fit.theta, fit.counts = fits + i * each, fits + i * each + map.size
        fit.floored = <unsigned char*>(fit.counts + map.k)
    return used


cdef void set_up_state(const Search* search, SetState* state, Py_ssize_t row) noexcept nogil:
    cdef double dimension = search.mixture.criteria.dimension
    state.row, state.set = row, search.winners[row].set
    state.spent = search.moves_done
    state.is_small = search.work[state.set] < search.policy.SMALL_WORK
    state.work = search.work[state.set] + search.solver.map.model_work + search.policy.PASS_WORK
    state.is_easy = search.solver.map.k == 2 and search.bounds[row + 1] - search.bounds[row] <= 2
    state.tol, state.row_weight = search.tol[state.set], search.row_weight[state.set]
    state.rows = search.mixture.total[state.set] / state.row_weight
    state.noise_level = dimension * dimension / state.rows
    state.penalty = min((dimension + 1) / search.solver.map.k, search.policy.PENALIZED_PARAMETERS)
    state.penalty = state.penalty * log(state.rows) / 2


cdef inline Fit start_at(const Search* search, Py_ssize_t start) noexcept nogil:
    """Return the given start with the index `start`, as a Fit that shares its arrays."""
    cdef const Operations* map = search.solver.map
    return Fit(
        <double*>search.theta + start * map.size,
        <unsigned char*>search.floored + start * map.k * map.d, search.seeds[start],
        -INFINITY if search.known == NULL else search.known[start], NULL,
    )


cdef void rerun_dropped(
    Search* search, Context* context, SetState** states, Py_ssize_t count, const Candidates* first
) noexcept nogil:
    """Run again, without pruning, the starts that the multistart `first` dropped too early.

    A start may have been dropped in favour of a run that then collapsed. It runs again if its
    forecast exceeds the best fit. If the best fit is itself a dropped run, it may collapse too, so
    all the starts of that data set run again.
    """
    cdef Py_ssize_t* chosen = <Py_ssize_t*>allocate(context, first.multistart.count + count)
    cdef SetState** again = <SetState**>(chosen + first.multistart.count)
    cdef Py_ssize_t n_chosen = 0, n_again = 0, before, i, j
    cdef SetState* state
    cdef Candidates candidates
    if chosen == NULL:
        return
    for i in range(count):
        state, before = states[i], n_chosen
        for j in range(state.first, state.stop):
            if search.status[state.row] == STOPPED or (
                first.multistart.run_states[j].dropped and not state.is_tied
                and first.results[j].prospect > state.best_fit.value + SAME_OPTIMUM * state.tol
            ):
                chosen[n_chosen] = search.bounds[state.row] + j - state.first
                n_chosen += 1
        state.size, again[n_again] = n_chosen - before, state
        n_again += state.size > 0
    if n_again and open_candidates(search, context, &candidates, n_chosen):
        for i in range(n_again):
            begin_group(&candidates, again[i], True)
            for _ in range(again[i].size):
                enter(search, &candidates, again[i], start_at(search, chosen[candidates.n_runs]))
        run_candidates(search, context, &candidates, False, False)
        update_best_fits(search, context, &candidates, again, n_again, ROUND)
        close_candidates(context, &candidates)
    release(context, chosen)


cdef void run_first_starts(
    Search* search, Context* context, SetState** states, Py_ssize_t count
) noexcept nogil:
    """Run the first multistart, from the given starts, which yields each data set's first best fit.

    This also records which data sets may get moves, and whether a second start confirmed the fit.
    """
    cdef Py_ssize_t k = search.solver.map.k, confirming, i, j
    cdef const Py_ssize_t* bounds = search.bounds
    cdef Py_ssize_t total = bounds[states[count - 1].row + 1] - bounds[states[0].row]
    cdef Py_ssize_t* spans = <Py_ssize_t*>allocate(context, 2 * count)
    cdef SetState* state
    cdef Candidates candidates
    if spans == NULL or not open_candidates(search, context, &candidates, total):
        release(context, spans)
        return
    for i in range(count):
        begin_group(&candidates, states[i], True)
        for j in range(search.bounds[states[i].row], search.bounds[states[i].row + 1]):
            enter(search, &candidates, states[i], start_at(search, j))
        spans[2 * i], spans[2 * i + 1] = states[i].first, states[i].stop
    run_candidates(search, context, &candidates, search.known != NULL or total > count, True)
    update_best_fits(search, context, &candidates, states, count, FIRST_STARTS)
    for i in range(0 if is_over(search, context) else count):
        for j in range(k):
            states[i].is_going |= (
                search.winners[states[i].row].counts[j] < search.rare_count[states[i].set]
            )
    if search.reruns and not (search.moves_done or is_over(search, context)):
        rerun_dropped(search, context, states, count, &candidates)
    for i in range(0 if is_over(search, context) else count):
        state, confirming = states[i], 0
        for j in range(spans[2 * i], spans[2 * i + 1]):
            confirming += reaches_best_fit(state, candidates.results + j)
        state.is_unconfirmed |= confirming < 2 or search.move_table.swaps or search.moves_done > 0
    close_candidates(context, &candidates)
    release(context, spans)


cdef void search_sets(
    Search* search, Context* context, Py_ssize_t first, Py_ssize_t count
) noexcept nogil:
    """Run every stage of the search for `count` data sets, from index `first` on."""
    cdef SetState sample
    cdef Py_ssize_t each = lay_out_state(search, NULL, &sample), i
    cdef Py_ssize_t front = count + doubles_for(count, sizeof(SetState))
    cdef double* memory = allocate(context, front + count * each)
    if memory == NULL:
        return
    cdef SetState** states = <SetState**>memory
    memset(memory, 0, front * sizeof(double))
    for i in range(count):
        states[i] = <SetState*>(memory + count) + i
        lay_out_state(search, memory + front + i * each, states[i])
        set_up_state(search, states[i], first + i)
    run_first_starts(search, context, states, count)
    if search.searches and search.reruns and not is_over(search, context):
        run_rounds(search, context, states, count)
        if search.mixture.inner.count and search.mixture.points != NULL:
            try_regrouping(search, context, states, count)
        if search.mixture.structure.functions[<int>OTHER_START] != NULL:
            if not (search.on_subsample or is_over(search, context)):
                try_other_starts(search, context, states, count)
    if search.releases and search.mixture.floor != NULL and not is_over(search, context):
        release_floors(search, context, states, count)
    release(context, memory)


include "search_call.pxi"

"""The search for the best optimum of each data set.

All starts race, and the best fit leads. Rounds of moves from the leader challenge it for as long as
they promise a gain, and floors that it no longer needs are taken away.

Every function takes a list of data sets. Without Python in the fit, each thread takes one set at a
time from its starts to its result. Otherwise all sets go through each stage together, and Python
runs each race. A set's result is the same either way. search/policy.py has the constants.
"""
import numpy as np

from cpython.pyport cimport PY_SSIZE_T_MAX
from libc.math cimport INFINITY, floor, fmod, isfinite, log
from libc.stdlib cimport free
from libc.string cimport memcpy, memset

from mixem._kernels.engine.em_map cimport EVALUATE
from mixem._kernels.engine.judge cimport SAME_OPTIMUM, Rank, Verdict, ranks_higher, tied_share
from mixem._kernels.engine.loop cimport (
    CONVERGED, FAILED, STOPPED, Run, Status, copy_point, lay_out_point,
    quasi_newton,
)
from mixem._kernels.engine.mixture cimport (
    FAMILY_STEP, LAY_FLOORS, LOG_LIKELIHOOD, Mixture, MixtureMap, Move, copies_of, final_verdict,
    hold_given, is_from_data, make_moves, plain_losses, regroup, share_floor,
)
from mixem._kernels.engine.operations cimport (
    AT_FLOOR, LARGE_SWEEP, Caller, Context, Operations, Point, Points, allocate, call, doubles_for,
    fail, for_each, is_aborted, new_points, release, view_of,
)
from mixem._kernels.engine.race cimport History, Race, SolverMethod, close_race, open_race, run_race
from mixem._kernels.engine.stopping cimport sum_rounding
from mixem._kernels.structures.structure cimport LEAVE_OUT, OTHER_START
from mixem._kernels.support.arrays cimport address, flags, indices, matrix, require, vector
from mixem._kernels.support.runtime cimport Workspace, team_size
from mixem._kernels.vector.structs cimport carve


cdef enum Stage:
    FIRST_RACE
    ROUND
    LAST_RACES

# A fit that runs can start from: its theta, and where the data's floor lies under it.
cdef struct Fit:
    double* theta
    unsigned char* floored  # (k, d)
    uint64_t seed
    double value  # that a run from it must beat
    double* counts  # (k,), or NULL for a start

# The search of one data set.
cdef struct Contest:
    Py_ssize_t row  # of the results
    Py_ssize_t set
    double tol
    double row_weight
    double rows
    double work  # of one iteration
    bint is_small  # by the work of its sweep
    double noise_level  # about by how much optima differ for having been fitted to the rows' noise
    double penalty  # BIC's, for one component
    bint is_easy  # it has two components, and so many rows that two starts will do
    # The best fit so far:
    Fit leader
    Py_ssize_t degeneracy
    bint is_settled  # it has converged
    bint is_tied  # most rows lie in components at the data's floor
    bint in_doubt  # other starts have not confirmed it
    bint has_won  # in the last race
    # The rounds of moves:
    bint is_going
    double worth  # what its least needed component adds, over the penalty
    Py_ssize_t tried  # moves from this leader
    Py_ssize_t spent  # moves from all leaders
    Py_ssize_t returns  # those that have led back to it
    double due  # the moves that it gets in any case
    Py_ssize_t size  # moves from the leader in this round
    Py_ssize_t* order  # (k,): the components, from the least needed
    Py_ssize_t n_runners_up
    Fit* runners_up  # other good optima, which get moves of their own
    # Its runs in the race in hand:
    Py_ssize_t first
    Py_ssize_t stop

include "heats.pxi"
include "rounds.pxi"
include "last_races.pxi"


cdef Py_ssize_t lay_out_contest(
    const Search* search, double* base, Contest* contest
) noexcept nogil:
    """Returns the doubles used. With a NULL base it only counts."""
    cdef const Operations* map = search.solver.map
    cdef Py_ssize_t most = <Py_ssize_t>search.policy.RUNNERS_UP, used = 0, i
    cdef Py_ssize_t each = map.size + map.k + doubles_for(map.k * map.d, 1)
    contest.order = <Py_ssize_t*>carve(base, &used, map.k)
    contest.runners_up = <Fit*>carve(base, &used, doubles_for(most, sizeof(Fit)))
    cdef double* fits = carve(base, &used, (1 + most) * each)
    cdef Fit* fit
    for i in range(0 if base == NULL else 1 + most):
        fit = &contest.leader if i == most else contest.runners_up + i
        fit.theta, fit.counts = fits + i * each, fits + i * each + map.size
        fit.floored = <unsigned char*>(fit.counts + map.k)
    return used


cdef void set_up_contest(const Search* search, Contest* contest, Py_ssize_t row) noexcept nogil:
    cdef double dimension = search.mixture.criteria.dimension
    contest.row, contest.set = row, search.winners[row].set
    contest.spent = search.moves_done
    contest.is_small = search.work[contest.set] < search.policy.SMALL_WORK
    contest.work = search.work[contest.set] + search.solver.map.model_work + search.policy.PASS_WORK
    contest.is_easy = search.solver.map.k == 2 and search.bounds[row + 1] - search.bounds[row] <= 2
    contest.tol, contest.row_weight = search.tol[contest.set], search.row_weight[contest.set]
    contest.rows = search.mixture.total[contest.set] / contest.row_weight
    contest.noise_level = dimension * dimension / contest.rows
    contest.penalty = min((dimension + 1) / search.solver.map.k, search.policy.CHARGED_PARAMETERS)
    contest.penalty = contest.penalty * log(contest.rows) / 2


cdef inline Fit start_at(const Search* search, Py_ssize_t start) noexcept nogil:
    cdef const Operations* map = search.solver.map
    return Fit(
        <double*>search.theta + start * map.size,
        <unsigned char*>search.floored + start * map.k * map.d, search.seeds[start],
        -INFINITY if search.known == NULL else search.known[start], NULL,
    )


cdef void rerun_dropped(
    Search* search, Context* context, Contest** contests, Py_ssize_t count, const Heat* first
) noexcept nogil:
    """A start may have been dropped for a leader that then collapsed. If such a start now leads, it
    may collapse too, so all run again."""
    cdef Py_ssize_t* chosen = <Py_ssize_t*>allocate(context, first.race.count + count)
    cdef Contest** again = <Contest**>(chosen + first.race.count)
    cdef Py_ssize_t n_chosen = 0, n_again = 0, before, i, j
    cdef Contest* contest
    cdef Heat heat
    if chosen == NULL:
        return
    for i in range(count):
        contest, before = contests[i], n_chosen
        for j in range(contest.first, contest.stop):
            if search.status[contest.row] == STOPPED or (
                first.race.standings[j].dropped and not contest.is_tied
                and first.results[j].prospect > contest.leader.value + SAME_OPTIMUM * contest.tol
            ):
                chosen[n_chosen] = search.bounds[contest.row] + j - contest.first
                n_chosen += 1
        contest.size, again[n_again] = n_chosen - before, contest
        n_again += contest.size > 0
    if n_again and open_heat(search, context, &heat, n_chosen):
        for i in range(n_again):
            enter_team(&heat, again[i], True)
            for _ in range(again[i].size):
                enter(search, &heat, again[i], start_at(search, chosen[heat.n_runs]))
        run_heat(search, context, &heat, False, False)
        challenge(search, context, &heat, again, n_again, ROUND)
        close_heat(context, &heat)
    release(context, chosen)


cdef void race_starts(
    Search* search, Context* context, Contest** contests, Py_ssize_t count
) noexcept nogil:
    """The first race, whose winners are the first leaders."""
    cdef Py_ssize_t k = search.solver.map.k, confirming, i, j
    cdef const Py_ssize_t* bounds = search.bounds
    cdef Py_ssize_t total = bounds[contests[count - 1].row + 1] - bounds[contests[0].row]
    cdef Py_ssize_t* spans = <Py_ssize_t*>allocate(context, 2 * count)
    cdef Contest* contest
    cdef Heat heat
    if spans == NULL or not open_heat(search, context, &heat, total):
        release(context, spans)
        return
    for i in range(count):
        enter_team(&heat, contests[i], True)
        for j in range(search.bounds[contests[i].row], search.bounds[contests[i].row + 1]):
            enter(search, &heat, contests[i], start_at(search, j))
        spans[2 * i], spans[2 * i + 1] = contests[i].first, contests[i].stop
    run_heat(search, context, &heat, search.known != NULL or total > count, True)
    challenge(search, context, &heat, contests, count, FIRST_RACE)
    for i in range(0 if is_over(search, context) else count):
        for j in range(k):
            contests[i].is_going |= (
                search.winners[contests[i].row].counts[j] < search.rare_count[contests[i].set]
            )
    if search.reruns and not (search.moves_done or is_over(search, context)):
        rerun_dropped(search, context, contests, count, &heat)
    for i in range(0 if is_over(search, context) else count):
        contest, confirming = contests[i], 0
        for j in range(spans[2 * i], spans[2 * i + 1]):
            confirming += reaches_leader(contest, heat.results + j)
        contest.in_doubt |= confirming < 2 or search.repertoire.swaps or search.moves_done > 0
    close_heat(context, &heat)
    release(context, spans)


cdef void search_sets(
    Search* search, Context* context, Py_ssize_t first, Py_ssize_t count
) noexcept nogil:
    cdef Contest sample
    cdef Py_ssize_t each = lay_out_contest(search, NULL, &sample), i
    cdef Py_ssize_t front = count + doubles_for(count, sizeof(Contest))
    cdef double* memory = allocate(context, front + count * each)
    if memory == NULL:
        return
    cdef Contest** contests = <Contest**>memory
    memset(memory, 0, front * sizeof(double))
    for i in range(count):
        contests[i] = <Contest*>(memory + count) + i
        lay_out_contest(search, memory + front + i * each, contests[i])
        set_up_contest(search, contests[i], first + i)
    race_starts(search, context, contests, count)
    if search.searches and search.reruns and not is_over(search, context):
        play_rounds(search, context, contests, count)
        if search.mixture.inner.count and search.mixture.points != NULL:
            try_regrouping(search, context, contests, count)
        if search.mixture.structure.functions[<int>OTHER_START] != NULL:
            if not (search.on_subsample or is_over(search, context)):
                try_other_starts(search, context, contests, count)
    if search.releases and search.mixture.floor != NULL and not is_over(search, context):
        release_floors(search, context, contests, count)
    release(context, memory)


include "search_call.pxi"

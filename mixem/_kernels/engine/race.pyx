"""Runs from several starts side by side, of which the hopeless ones are dropped early.

Without Python in it, a team of runs goes to its end on one thread, and so stays in that thread's
cache. Where teams are few, the threads share each one's runs instead, or else the rows of a large
data set. If the map, the method or a monitor is Python's, all runs advance in step, so that it is
called once for all of them. None of this changes a bit of any result.
"""
import numpy as np

from cpython.pyport cimport PY_SSIZE_T_MAX
from libc.math cimport INFINITY, fabs
from libc.stdlib cimport calloc, free
from libc.string cimport memcpy, memset

from mixem._kernels.engine.em_map cimport ASSESS, EVALUATE, TOL_FACTOR, CompiledMap, EMMap
from mixem._kernels.engine.judge cimport Verdict, begin_standing, is_check, prune, value_of
from mixem._kernels.engine.loop cimport (
    CONVERGED, RUNNING, STOPPED, begin, copy_point, extend, iterate, keep_running, lay_out_run,
    quasi_newton,
)
from mixem._kernels.engine.operations cimport (
    LARGE_SWEEP, Caller, Operations, Point, Points, allocate, call, doubles_for, fail, for_each,
    is_aborted, new_points, release, view_of,
)
from mixem._kernels.engine.stopping cimport flat_factor
from mixem._kernels.support.alarm cimport is_raised
from mixem._kernels.support.arrays cimport address, flags, indices, matrix, require, vector
from mixem._kernels.support.runtime cimport Workspace, team_size
from mixem._kernels.vector.structs cimport carve

include "duplicates.pxi"
include "methods.pxi"
include "optimize.pxi"


cdef enum:
    # Iterations of a run between two looks at the other runs, where none can be dropped.
    LONGEST_LEG = 8


cdef Py_ssize_t lay_out_race(Race* race, Py_ssize_t count, double* base) noexcept nogil:
    cdef Run sample
    cdef Py_ssize_t each = lay_out_run(&race.solver, NULL, &sample), used = 0, i
    race.count, race.runs = count, <Run*>carve(base, &used, doubles_for(count, sizeof(Run)))
    race.standings = <Standing*>carve(base, &used, doubles_for(count, sizeof(Standing)))
    race.going = <Run**>carve(base, &used, 2 * count)
    for i in range(count if base != NULL else 0):
        lay_out_run(&race.solver, base + used + i * each, race.runs + i)
        race.standings[i].known = race.standings[i].best_known = -INFINITY
        race.standings[i].known_counts = NULL
    return used + count * each


cdef Py_ssize_t race_size(const Solver* solver, Py_ssize_t count) noexcept nogil:
    """The doubles that `open_race` allocates."""
    cdef Race race
    race.solver = solver[0]
    return lay_out_race(&race, count, NULL)


cdef bint open_race(Race* race, Context* context, Py_ssize_t count) noexcept nogil:
    """Make room for so many runs. False if there is no memory.

    The caller then fills in each run's point and tol, and any value that its standing must beat.
    """
    cdef double* memory = allocate(context, race_size(&race.solver, count))
    if memory != NULL:
        lay_out_race(race, count, memory)
    return memory != NULL


cdef void close_race(Race* race, Context* context) noexcept nogil:
    release(context, race.runs)


cdef inline bint involves_python(const Race* race) noexcept nogil:
    cdef const Solver* solver = &race.solver
    return (
        solver.map.calls_python or race.observer != NULL or solver.method.adapter != NULL
        or solver.prober.adapter != NULL
    )


cdef inline double sweep_work(const Operations* map, Py_ssize_t index) noexcept nogil:
    cdef const double* work = (<const EMMap*>map).sweep_work
    return 0 if work == NULL else work[index]


# The iterations up to the next look at the whole race.
cdef struct Leg:
    Race* race
    Py_ssize_t until  # zero for the evaluation of the starts


cdef void advance_runs(
    const Leg* leg, Context* context, Run** runs, Py_ssize_t count
) noexcept nogil:
    cdef const Solver* solver = &leg.race.solver
    cdef Run* run = runs[0]
    cdef double work = sweep_work(solver.map, run.point.set) + solver.map.model_work
    cdef Py_ssize_t i
    if leg.until == 0:
        for i in range(count):
            runs[i].point.flag = True
        call(solver.map, EVALUATE, context, <Point**>runs, count)
    elif involves_python(leg.race):
        iterate(solver, context, runs, count)
    while not involves_python(leg.race) and run.status == RUNNING and run.iterations < leg.until:
        if is_raised(&context.control.alarm, context.thread, work):
            return
        iterate(solver, context, runs, 1)


cdef void advance_one(void* argument, Context* context, Py_ssize_t index) noexcept nogil:
    cdef const Leg* leg = <const Leg*>argument
    advance_runs(leg, context, leg.race.going + index, 1)


cdef void run_leg(
    Race* race, Context* context, Py_ssize_t count, Py_ssize_t since, Py_ssize_t until
) noexcept nogil:
    """Of the first `count` runs in the list `going`."""
    cdef Leg leg = Leg(race, until)
    cdef double sweep = sweep_work(race.solver.map, race.going[0].point.set)
    cdef Py_ssize_t i
    if involves_python(race):
        advance_runs(&leg, context, race.going, count)
        is_raised(&context.control.alarm, context.thread, count * sweep)
    elif sweep > LARGE_SWEEP:
        for i in range(count):
            advance_one(&leg, context, i)
    else:
        sweep = max(until - since, 1) * (sweep + race.solver.map.model_work)
        for_each(context, count, advance_one, &leg, sweep)


cdef void assess(Race* race, Context* context) noexcept nogil:
    """Bring up to date the standings of the runs that were running at the last check."""
    cdef Run** changed = race.going + race.count
    cdef Py_ssize_t count = 0, i
    cdef Standing* standing
    for i in range(race.count):
        if race.standings[i].running:
            changed[count], count = race.runs + i, count + 1
            race.runs[i].point.vector = race.runs[i].vector
            (<Verdict*>race.runs[i].vector)[0] = Verdict(0, 0, 0, 1)
    call(race.solver.map, ASSESS, context, <Point**>changed, count)
    for i in range(count):
        standing = race.standings + (changed[i] - race.runs)
        standing.verdict = (<Verdict*>changed[i].vector)[0]
        standing.objective = changed[i].point.objective
        standing.running = changed[i].status == RUNNING


cdef void prune_teams(Race* race, Context* context, Py_ssize_t iteration) noexcept nogil:
    cdef Py_ssize_t first, stop, team, i
    cdef bint is_open
    assess(race, context)
    drop_duplicates(race, context)
    for team in range(race.n_teams):
        first, stop = race.bounds[team] - race.bounds[0], race.bounds[team + 1] - race.bounds[0]
        is_open = False
        for i in range(first, stop):
            is_open |= race.standings[i].running
        if is_open:
            prune(race.standings + first, stop - first, iteration, race.keeps_first)
        for i in range(first, stop):
            if race.standings[i].dropped and race.runs[i].status == RUNNING:
                race.runs[i].status = STOPPED


cdef inline Py_ssize_t end_of_leg(const Race* race, Py_ssize_t iteration) noexcept nogil:
    if not (race.prunes or involves_python(race)):
        return iteration + LONGEST_LEG
    iteration += 1
    while not (involves_python(race) or is_check(iteration)):
        iteration += 1
    return iteration


cdef void run_race(Race* race, Context* context, bint evaluates) noexcept nogil:
    """Take every run to its end. With `evaluates`, their points have only theta so far."""
    cdef Py_ssize_t count = race.count, iteration = 0, since, i
    for i in range(count):
        race.going[i] = race.runs + i
    if evaluates and count:
        run_leg(race, context, count, 0, 0)
    if is_aborted(context):
        return
    begin(&race.solver, context, race.going, count)
    for i in range(count):
        begin_standing(
            race.standings + i, race.runs[i].point.objective, race.runs[i].tol,
            sweep_work(race.solver.map, race.runs[i].point.set) or INFINITY,
        )
    count = keep_running(race.going, count)
    while count and not is_aborted(context):
        since, iteration = iteration, end_of_leg(race, iteration)
        run_leg(race, context, count, since, iteration)
        count = keep_running(race.going, count)
        if count and race.observer != NULL and not is_aborted(context):
            race.observer(race, context, iteration, race.going, count)
            count = keep_running(race.going, count)
        if count and race.prunes and is_check(iteration):
            prune_teams(race, context, iteration)
            count = keep_running(race.going, count)
    if race.prunes and not is_aborted(context):
        share_results(race, context)

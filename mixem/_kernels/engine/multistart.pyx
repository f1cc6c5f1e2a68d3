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
from mixem._kernels.engine.assessment cimport Assessment, begin_run_state, is_check, prune, value_of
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


cdef Py_ssize_t lay_out_multistart(Multistart* multistart, Py_ssize_t count, double* base) noexcept nogil:
    cdef Run sample
    cdef Py_ssize_t each = lay_out_run(&multistart.solver, NULL, &sample), used = 0, i
    multistart.count, multistart.runs = count, <Run*>carve(base, &used, doubles_for(count, sizeof(Run)))
    multistart.run_states = <RunState*>carve(base, &used, doubles_for(count, sizeof(RunState)))
    multistart.going = <Run**>carve(base, &used, 2 * count)
    for i in range(count if base != NULL else 0):
        lay_out_run(&multistart.solver, base + used + i * each, multistart.runs + i)
        multistart.run_states[i].known = multistart.run_states[i].best_known = -INFINITY
        multistart.run_states[i].known_counts = NULL
    return used + count * each


cdef Py_ssize_t multistart_size(const Solver* solver, Py_ssize_t count) noexcept nogil:
    """The doubles that `open_multistart` allocates."""
    cdef Multistart multistart
    multistart.solver = solver[0]
    return lay_out_multistart(&multistart, count, NULL)


cdef bint open_multistart(Multistart* multistart, Context* context, Py_ssize_t count) noexcept nogil:
    """Make room for so many runs. False if there is no memory.

    The caller then fills in each run's point and tol, and any value that its standing must beat.
    """
    cdef double* memory = allocate(context, multistart_size(&multistart.solver, count))
    if memory != NULL:
        lay_out_multistart(multistart, count, memory)
    return memory != NULL


cdef void close_multistart(Multistart* multistart, Context* context) noexcept nogil:
    release(context, multistart.runs)


cdef inline bint involves_python(const Multistart* multistart) noexcept nogil:
    cdef const Solver* solver = &multistart.solver
    return (
        solver.map.calls_python or multistart.observer != NULL or solver.method.adapter != NULL
        or solver.prober.adapter != NULL
    )


cdef inline double sweep_work(const Operations* map, Py_ssize_t index) noexcept nogil:
    cdef const double* work = (<const EMMap*>map).sweep_work
    return 0 if work == NULL else work[index]


# The iterations up to the next look at the whole race.
cdef struct Leg:
    Multistart* multistart
    Py_ssize_t until  # zero for the evaluation of the starts


cdef void advance_runs(
    const Leg* leg, Context* context, Run** runs, Py_ssize_t count
) noexcept nogil:
    cdef const Solver* solver = &leg.multistart.solver
    cdef Run* run = runs[0]
    cdef double work = sweep_work(solver.map, run.point.set) + solver.map.model_work
    cdef Py_ssize_t i
    if leg.until == 0:
        for i in range(count):
            runs[i].point.flag = True
        call(solver.map, EVALUATE, context, <Point**>runs, count)
    elif involves_python(leg.multistart):
        iterate(solver, context, runs, count)
    while not involves_python(leg.multistart) and run.status == RUNNING and run.iterations < leg.until:
        if is_raised(&context.control.alarm, context.thread, work):
            return
        iterate(solver, context, runs, 1)


cdef void advance_one(void* argument, Context* context, Py_ssize_t index) noexcept nogil:
    cdef const Leg* leg = <const Leg*>argument
    advance_runs(leg, context, leg.multistart.going + index, 1)


cdef void run_leg(
    Multistart* multistart, Context* context, Py_ssize_t count, Py_ssize_t since, Py_ssize_t until
) noexcept nogil:
    """Of the first `count` runs in the list `going`."""
    cdef Leg leg = Leg(multistart, until)
    cdef double sweep = sweep_work(multistart.solver.map, multistart.going[0].point.set)
    cdef Py_ssize_t i
    if involves_python(multistart):
        advance_runs(&leg, context, multistart.going, count)
        is_raised(&context.control.alarm, context.thread, count * sweep)
    elif sweep > LARGE_SWEEP:
        for i in range(count):
            advance_one(&leg, context, i)
    else:
        sweep = max(until - since, 1) * (sweep + multistart.solver.map.model_work)
        for_each(context, count, advance_one, &leg, sweep)


cdef void assess(Multistart* multistart, Context* context) noexcept nogil:
    """Bring up to date the standings of the runs that were running at the last check."""
    cdef Run** changed = multistart.going + multistart.count
    cdef Py_ssize_t count = 0, i
    cdef RunState* run_state
    for i in range(multistart.count):
        if multistart.run_states[i].running:
            changed[count], count = multistart.runs + i, count + 1
            multistart.runs[i].point.vector = multistart.runs[i].vector
            (<Assessment*>multistart.runs[i].vector)[0] = Assessment(0, 0, 0, 1)
    call(multistart.solver.map, ASSESS, context, <Point**>changed, count)
    for i in range(count):
        run_state = multistart.run_states + (changed[i] - multistart.runs)
        run_state.assessment = (<Assessment*>changed[i].vector)[0]
        run_state.objective = changed[i].point.objective
        run_state.running = changed[i].status == RUNNING


cdef void prune_teams(Multistart* multistart, Context* context, Py_ssize_t iteration) noexcept nogil:
    cdef Py_ssize_t first, stop, team, i
    cdef bint is_open
    assess(multistart, context)
    drop_duplicates(multistart, context)
    for team in range(multistart.n_groups):
        first, stop = multistart.bounds[team] - multistart.bounds[0], multistart.bounds[team + 1] - multistart.bounds[0]
        is_open = False
        for i in range(first, stop):
            is_open |= multistart.run_states[i].running
        if is_open:
            prune(multistart.run_states + first, stop - first, iteration, multistart.keeps_first)
        for i in range(first, stop):
            if multistart.run_states[i].dropped and multistart.runs[i].status == RUNNING:
                multistart.runs[i].status = STOPPED


cdef inline Py_ssize_t end_of_leg(const Multistart* multistart, Py_ssize_t iteration) noexcept nogil:
    if not (multistart.prunes or involves_python(multistart)):
        return iteration + LONGEST_LEG
    iteration += 1
    while not (involves_python(multistart) or is_check(iteration)):
        iteration += 1
    return iteration


cdef void run_multistart(Multistart* multistart, Context* context, bint evaluates) noexcept nogil:
    """Take every run to its end. With `evaluates`, their points have only theta so far."""
    cdef Py_ssize_t count = multistart.count, iteration = 0, since, i
    for i in range(count):
        multistart.going[i] = multistart.runs + i
    if evaluates and count:
        run_leg(multistart, context, count, 0, 0)
    if is_aborted(context):
        return
    begin(&multistart.solver, context, multistart.going, count)
    for i in range(count):
        begin_run_state(
            multistart.run_states + i, multistart.runs[i].point.objective, multistart.runs[i].tol,
            sweep_work(multistart.solver.map, multistart.runs[i].point.set) or INFINITY,
        )
    count = keep_running(multistart.going, count)
    while count and not is_aborted(context):
        since, iteration = iteration, end_of_leg(multistart, iteration)
        run_leg(multistart, context, count, since, iteration)
        count = keep_running(multistart.going, count)
        if count and multistart.observer != NULL and not is_aborted(context):
            multistart.observer(multistart, context, iteration, multistart.going, count)
            count = keep_running(multistart.going, count)
        if count and multistart.prunes and is_check(iteration):
            prune_teams(multistart, context, iteration)
            count = keep_running(multistart.going, count)
    if multistart.prunes and not is_aborted(context):
        share_results(multistart, context)

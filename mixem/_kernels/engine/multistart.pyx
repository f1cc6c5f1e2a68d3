"""A multistart: runs from several starts side by side, of which hopeless ones are dropped early.

If no Python is involved, a group of runs is finished on one thread, and so stays in that thread's
cache. Where groups are few, the threads share each group's runs instead, or else the rows of a
large data set. Small runs on one thread advance in step. So do all runs if the map, the method or a
monitor is written in Python, which is then called once for all of them. None of this changes a bit
of any result.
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
    for_each_group, is_aborted, new_points, release, view_of,
)
from mixem._kernels.engine.stopping cimport flat_factor
from mixem._kernels.support.alarm cimport is_raised
from mixem._kernels.support.arrays cimport address, flags, indices, matrix, require, vector
from mixem._kernels.support.runtime cimport THREAD_WORK, Workspace, team_size
from mixem._kernels.vector.structs cimport carve

include "duplicates.pxi"
include "methods.pxi"
include "optimize.pxi"


cdef enum:
    # Without pruning, runs advance LONGEST_SPAN iterations at a time between synchronizations.
    LONGEST_SPAN = 8


cdef Py_ssize_t lay_out_multistart(
    Multistart* multistart, Py_ssize_t count, double* base
) noexcept nogil:
    """Place `count` runs and their arrays at `base`, and return the doubles used.

    If `base` is NULL, only the size is computed.
    """
    cdef Run sample
    cdef Py_ssize_t each = lay_out_run(&multistart.solver, NULL, &sample), used = 0, i
    multistart.count, multistart.runs = (
        count, <Run*>carve(base, &used, doubles_for(count, sizeof(Run)))
    )
    multistart.run_states = <RunState*>carve(base, &used, doubles_for(count, sizeof(RunState)))
    multistart.going = <Run**>carve(base, &used, 2 * count)
    for i in range(count if base != NULL else 0):
        lay_out_run(&multistart.solver, base + used + i * each, multistart.runs + i)
        multistart.run_states[i].known = multistart.run_states[i].best_known = -INFINITY
        multistart.run_states[i].known_counts = NULL
    return used + count * each


cdef Py_ssize_t multistart_size(const Solver* solver, Py_ssize_t count) noexcept nogil:
    """Return the number of doubles that `open_multistart` allocates for `count` runs."""
    cdef Multistart multistart
    multistart.solver = solver[0]
    return lay_out_multistart(&multistart, count, NULL)


cdef bint open_multistart(
    Multistart* multistart, Context* context, Py_ssize_t count
) noexcept nogil:
    """Allocate `count` runs, and return False if there is no memory.

    The caller then fills in each run's point and tol, and in its run state any value to beat.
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
    """Return the rough cost of an E-step on data set `index`, or 0 if it is unknown."""
    cdef const double* work = (<const EMMap*>map).sweep_work
    return 0 if work == NULL else work[index]


# The iterations that the runs take independently before they are next compared.
cdef struct Span:
    Multistart* multistart
    Py_ssize_t until  # the last iteration of the span, or zero to evaluate the starts


cdef Py_ssize_t advance_runs(
    const Span* span, Context* context, Run** runs, Py_ssize_t count
) noexcept nogil:
    """Take runs in step to the end of a span, or evaluate their starts if `until` is zero.

    Returns how many runs are left at the front of `runs`. They include all that are still running.
    """
    cdef const Solver* solver = &span.multistart.solver
    cdef double work = sweep_work(solver.map, runs[0].point.set) + solver.map.model_work
    cdef Py_ssize_t i
    if span.until == 0:
        for i in range(count):
            runs[i].point.flag = True
        call(solver.map, EVALUATE, context, <Point**>runs, count)
    while count and runs[0].iterations < span.until:
        if is_raised(&context.control.alarm, context.thread, count * work):
            break
        iterate(solver, context, runs, count)
        count = keep_running(runs, count)
    return count


cdef void advance_one(void* argument, Context* context, Py_ssize_t index) noexcept nogil:
    cdef const Span* span = <const Span*>argument
    advance_runs(span, context, span.multistart.going + index, 1)


cdef Py_ssize_t run_span(
    Multistart* multistart, Context* context, Py_ssize_t count, Py_ssize_t since, Py_ssize_t until
) noexcept nogil:
    """Advance the first `count` runs of `going` from iteration `since` to `until`.

    Returns how many are left in that list, as `advance_runs` does. Runs that are too small for
    threads advance in step, which takes a tenth less time than one after the other. A small run's
    iteration is a chain of dependent operations, and in step the processor overlaps those chains.
    """
    cdef Span span = Span(multistart, until)
    cdef double sweep = sweep_work(multistart.solver.map, multistart.going[0].point.set)
    cdef double work = max(until - since, 1) * (sweep + multistart.solver.map.model_work)
    cdef Py_ssize_t i
    if involves_python(multistart):
        return advance_runs(&span, context, multistart.going, count)
    if sweep > LARGE_SWEEP:  # the threads share the rows
        for i in range(count):
            advance_one(&span, context, i)
    elif work < THREAD_WORK and team_size(context.threads, count, count * work) == 1:
        return advance_runs(&span, context, multistart.going, count)
    else:
        for_each(context, count, advance_one, &span, work)
    return count


cdef void assess(Multistart* multistart, Context* context) noexcept nogil:
    """Update the assessment and objective of each run that was still running at the last check."""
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


cdef void prune_groups(
    Multistart* multistart, Context* context, Py_ssize_t iteration
) noexcept nogil:
    """Stop the runs that duplicate another run, or that cannot win their group."""
    cdef Py_ssize_t first, stop, group, i
    cdef bint is_open
    assess(multistart, context)
    drop_duplicates(multistart, context)
    for group in range(multistart.n_groups):
        first, stop = (
            multistart.bounds[group] - multistart.bounds[0],
            multistart.bounds[group + 1] - multistart.bounds[0],
        )
        is_open = False
        for i in range(first, stop):
            is_open |= multistart.run_states[i].running
        if is_open:
            prune(multistart.run_states + first, stop - first, iteration, multistart.keeps_first)
        for i in range(first, stop):
            if multistart.run_states[i].dropped and multistart.runs[i].status == RUNNING:
                multistart.runs[i].status = STOPPED


cdef inline Py_ssize_t end_of_span(
    const Multistart* multistart, Py_ssize_t iteration
) noexcept nogil:
    """Return the next iteration after `iteration` at which all the runs must be synchronized."""
    if not (multistart.prunes or involves_python(multistart)):
        return iteration + LONGEST_SPAN
    iteration += 1
    while not (involves_python(multistart) or is_check(iteration)):
        iteration += 1
    return iteration


cdef void run_multistart(Multistart* multistart, Context* context, bint evaluates) noexcept nogil:
    """Iterate every run until it converges, fails, reaches max_iter or is dropped.

    With `evaluates`, the runs' points have only theta so far, and are evaluated first.
    """
    cdef Py_ssize_t count = multistart.count, iteration = 0, since, i
    for i in range(count):
        multistart.going[i] = multistart.runs + i
    if evaluates and count:
        run_span(multistart, context, count, 0, 0)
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
        since, iteration = iteration, end_of_span(multistart, iteration)
        count = run_span(multistart, context, count, since, iteration)
        count = keep_running(multistart.going, count)
        if count and multistart.observer != NULL and not is_aborted(context):
            multistart.observer(multistart, context, iteration, multistart.going, count)
            count = keep_running(multistart.going, count)
        if count and multistart.prunes and is_check(iteration):
            prune_groups(multistart, context, iteration)
            count = keep_running(multistart.going, count)
    if multistart.prunes and not is_aborted(context):
        share_results(multistart, context)

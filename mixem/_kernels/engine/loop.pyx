"""The loop that drives every solver on every model, and its stopping rule.

A small gain says little about the distance to the optimum (PL 5.2), because a slow direction can
hide behind faster ones. So small gains only prompt a check of convergence. The check is made by a
quasi-Newton run: either the solver itself, or a *probe*, which is a temporary run whose steps are
thrown away. Where the model suspects a saddle point, another probe starts beside it.

Every function takes a list of runs, so that Python is called once for all of them. No run's
arithmetic depends on another's.
"""
from libc.math cimport INFINITY, isfinite
from libc.stdlib cimport realloc
from libc.string cimport memcpy, memset

from mixem._kernels.engine cimport bfgs
from mixem._kernels.engine.em_map cimport (
    CONSTRAIN, ESCAPE, EVALUATE, FOUND, MAY_OVERSHOOT, NO_MORE, NO_OPTIMUM, PRECONDITION, REVISE,
    SCORE, TOL_FACTOR,
)
from mixem._kernels.engine.operations cimport allocate, call, doubles_for, is_aborted, release
from mixem._kernels.engine.stopping cimport (
    ESCAPES, PROBE_ITERATIONS, SHORTER_STEPS, ask_again, gains_to_come, is_near, is_rounding,
    shorter_step, sum_rounding, to_beat,
)
from mixem._kernels.vector.structs cimport LINE, carve, round_up

include "quasi_newton.pxi"


cdef enum:
    # The gains on a ridge are summed over RIDGE_ITERATIONS iterations, since BFGS gains in bursts.
    RIDGE_ITERATIONS = 50


cdef Py_ssize_t lay_out_point(const Operations* map, double* base, Point* point) noexcept nogil:
    """Place the arrays that EVALUATE needs for a point at `base`, and return the doubles used.

    If `base` is NULL, only the size is computed.
    """
    if base != NULL:
        point.theta, point.update, point.counts = base, base + map.size, base + 2 * map.size
        point.collapsed, point.cache = <int*>(point.counts + map.k), point.counts + 2 * map.k
    return round_up(2 * map.size + 2 * map.k + map.cache_size, LINE)


cdef Py_ssize_t lay_out_run(const Solver* solver, double* base, Run* run) noexcept nogil:
    """Clear a run, place its arrays at `base`, and return the doubles used.

    If `base` is NULL, the run gets no arrays and only the size is of use.
    """
    cdef const Operations* map = solver.map
    cdef Py_ssize_t each = lay_out_point(map, NULL, NULL)
    cdef Py_ssize_t used = 0
    memset(run, 0, sizeof(Run))
    lay_out_point(map, carve(base, &used, each), &run.point)
    lay_out_point(map, carve(base, &used, each), &run.trial)
    lay_out_point(map, carve(base, &used, each), &run.escape)
    run.vector = carve(base, &used, max(map.size, 4))  # large enough for an Assessment too
    if solver.method.adapter == NULL:
        run.bfgs.theta = carve(base, &used, bfgs.memory_size(map.size))
    return used


cdef void copy_point(const Operations* map, Point* target, const Point* source) noexcept nogil:
    """Copy theta and the results of EVALUATE from `source` into the arrays of `target`."""
    target.objective = source.objective
    memcpy(target.theta, source.theta, map.size * sizeof(double))
    memcpy(target.update, source.update, map.size * sizeof(double))
    memcpy(target.counts, source.counts, map.k * sizeof(double))
    memcpy(target.collapsed, source.collapsed, map.k * sizeof(int))
    memcpy(target.cache, source.cache, map.cache_size * sizeof(double))


cdef inline void identify(Point* point, const Point* like) noexcept nogil:
    """Give `point` the run index, data set, seed, variance floors and pass counter of `like`."""
    point.run, point.set, point.seed = like.run, like.set, like.seed
    point.least, point.passes = like.least, like.passes


cdef void extend(Context* context, Trace* trace, double value) noexcept nogil:
    """Append an objective value to a trace, or only count it if the trace is not kept."""
    cdef double* larger
    if trace.is_kept and trace.size == trace.capacity:
        larger = <double*>realloc(trace.values, (2 * trace.size + 32) * sizeof(double))
        if larger == NULL:
            context.control.out_of_memory = context.control.alarm.raised = True
            return
        trace.values, trace.capacity = larger, 2 * trace.size + 32
    if trace.is_kept:
        trace.values[trace.size] = value
    trace.size += 1


cdef inline void restart(Context* context, Run* run) noexcept nogil:
    """Reset a run's trace and its record of gains, so that they begin at its current point."""
    run.gain, run.hint, run.probed, run.trace.size = INFINITY, INFINITY, -INFINITY, 0
    extend(context, &run.trace, run.point.objective)


cdef void begin(
    const Solver* solver, Context* context, Run** runs, Py_ssize_t count
) noexcept nogil:
    """Initialize runs for `iterate`. Each must already have an evaluated point and a tol."""
    cdef Run* run
    cdef Py_ssize_t i
    for i in range(count):
        run = runs[i]
        identify(&run.trial, &run.point)
        run.status = RUNNING if isfinite(run.point.objective) else FAILED
        run.iterations, run.escapes_left = 0, ESCAPES if solver.seeks_saddles else 0
        restart(context, run)
    solver.method.begin(solver.method, solver.map, context, runs, count)


cdef inline void call_on(
    const Operations* map, int operation, Context* context, Run** runs, Py_ssize_t count, int flag
) noexcept nogil:
    """Run an operation of the map on each run's current point.

    The point gets the run's `vector`, the given `flag`, and a `value` of 1.
    """
    cdef Py_ssize_t i
    for i in range(count):
        runs[i].point.vector, runs[i].point.flag, runs[i].point.value = runs[i].vector, flag, 1
    call(map, operation, context, <Point**>runs, count)


cdef void try_trials(
    const Operations* map, Context* context, Run** runs, Py_ssize_t count
) noexcept nogil:
    """Constrain and evaluate each run's trial parameters, and set its `rise` in the objective."""
    cdef Point** trials = <Point**>allocate(context, count)
    cdef Py_ssize_t i
    if trials == NULL:
        return
    for i in range(count):
        runs[i].point.vector, runs[i].trial.flag = runs[i].trial.theta, False
        trials[i] = &runs[i].trial
    call(map, CONSTRAIN, context, <Point**>runs, count)
    call(map, EVALUATE, context, trials, count)
    for i in range(count):
        runs[i].rise = runs[i].trial.objective - runs[i].point.objective
    release(context, trials)


cdef void probe(
    const Solver* solver, Context* context, Run** runs, Py_ssize_t count, bint from_vector
) noexcept nogil:
    """Run a temporary quasi-Newton optimization for each run, and store its end in `escape`.

    It starts from the run's point, or with `from_vector` from the parameters in the run's `vector`,
    and takes at most PROBE_ITERATIONS iterations. The run itself does not move.
    """
    cdef Solver settings = Solver(solver.map, solver.prober, NULL, PROBE_ITERATIONS, False, False)
    cdef Run sample
    cdef Py_ssize_t each = lay_out_run(&settings, NULL, &sample)
    cdef Py_ssize_t front = round_up(count + doubles_for(count, sizeof(Run)), LINE)
    cdef double* memory = NULL if count == 0 else allocate(context, front + count * each)
    if memory == NULL:
        return
    cdef Run** going = <Run**>memory
    cdef Run* probes = <Run*>(memory + count)
    cdef Py_ssize_t left, i
    for i in range(count):
        going[i] = probes + i
        lay_out_run(&settings, memory + front + i * each, probes + i)
        identify(&probes[i].point, &runs[i].point)
        copy_point(solver.map, &probes[i].point, &runs[i].point)
        probes[i].tol = runs[i].tol
        if from_vector:
            memcpy(probes[i].point.theta, runs[i].vector, solver.map.size * sizeof(double))
    call_on(solver.map, EVALUATE, context, going, count * from_vector, False)
    begin(&settings, context, going, count)
    left = keep_running(going, count)
    while left and not is_aborted(context):
        iterate(&settings, context, going, left)
        left = keep_running(going, left)
    for i in range(count):
        copy_point(solver.map, &runs[i].escape, &probes[i].point)
    release(context, memory)


cdef inline bint is_beaten(const Run* run) noexcept nogil:
    """Return whether the last probe improved on the run's point by at least its tol."""
    return run.escape.objective >= to_beat(run.point.objective, run.tol)


cdef void seek_escapes(
    const Solver* solver, Context* context, Run** runs, Py_ssize_t count
) noexcept nogil:
    """Try to escape from saddle points, by probing from the nearby starts that the map suggests.

    Sets `has_escape` in each run whose probe ends at a better point with no more collapse.
    """
    cdef Run** open_runs = <Run**>allocate(context, 2 * count)
    cdef Run** tried = open_runs + count
    cdef Py_ssize_t k = solver.map.k, left = 0, n_tried, i
    cdef int number = 0
    cdef Run* run
    if open_runs == NULL:
        return
    for i in range(count if solver.map.functions[<int>ESCAPE] != NULL else 0):
        open_runs[left] = runs[i]
        left += runs[i].escapes_left > 0
    while left and not is_aborted(context):
        call_on(solver.map, ESCAPE, context, open_runs, left, number)
        number, n_tried = number + 1, 0
        for i in range(left):
            tried[n_tried] = open_runs[i]
            n_tried += open_runs[i].point.flag == FOUND
        probe(solver, context, tried, n_tried, True)
        for i in range(n_tried):
            run = tried[i]
            if is_beaten(run) and collapses(k, &run.escape) <= collapses(k, &run.point):
                run.has_escape, run.escapes_left = True, run.escapes_left - 1
        count, left = left, 0
        for i in range(count):
            open_runs[left] = open_runs[i]
            left += open_runs[i].point.flag != NO_MORE and not open_runs[i].has_escape
    release(context, open_runs)


cdef void confirm(
    const Solver* solver, Context* context, Run** runs, Py_ssize_t count
) noexcept nogil:
    """Mark as converged the runs that no probe can improve by their tol. Overwrites `runs`."""
    cdef Py_ssize_t left = 0, i
    if count and not solver.method.certifies:
        probe(solver, context, runs, count, False)
        for i in range(count):
            runs[i].probed, runs[left] = runs[i].escape.objective, runs[i]
            left += not is_beaten(runs[i])
        count = left
    if count:
        seek_escapes(solver, context, runs, count)
    for i in range(count):
        if not runs[i].has_escape:
            runs[i].status = CONVERGED


cdef void apply_stopping_rule(
    const Solver* solver, Context* context, Run** runs, Py_ssize_t count, Run** near
) noexcept nogil:
    """Mark as converged the runs that are within their tol of an optimum.

    `near` is scratch for a list of `count` runs.
    """
    cdef Py_ssize_t n_near = 0, i
    cdef Run* run
    solver.method.estimate(solver.method, solver.map, context, runs, count)
    for i in range(count):
        near[n_near] = runs[i]
        n_near += runs[i].remaining < runs[i].tol and runs[i].tol > 0
    call_on(solver.map, TOL_FACTOR, context, near, n_near * solver.method.certifies, 0)
    count, n_near = n_near, 0
    for i in range(count):
        run = near[n_near] = near[i]
        if solver.method.certifies:
            n_near += is_near(run.remaining, run.tol, run.point.value, run.point.objective)
        # Probe again when the last probe's optimum is near, or when EM seems to end elsewhere.
        elif run.point.objective + run.tol > run.probed or run.hint < ask_again() * run.probed_hint:
            run.probed_hint, n_near = run.hint, n_near + 1
    confirm(solver, context, near, n_near)


cdef void leave_ridges(
    const Solver* solver, Context* context, Run** runs, Py_ssize_t count
) noexcept nogil:
    """End, with MAX_ITER, the runs that gain too little on a ridge that is too costly to follow.

    A run ends if its gain over RIDGE_ITERATIONS is below tol times the map's TOL_FACTOR, and that
    factor is above 1.
    """
    cdef const Trace* trace
    cdef Py_ssize_t i
    for i in range(count):
        trace = &runs[i].trace
        if trace.is_kept and trace.size > RIDGE_ITERATIONS and trace.size % 10 == 0:
            call_on(solver.map, TOL_FACTOR, context, runs + i, 1, True)
            if runs[i].point.value > 1 and runs[i].point.value * runs[i].tol > (
                runs[i].point.objective - trace.values[trace.size - 1 - RIDGE_ITERATIONS]
            ):
                runs[i].status = MAX_ITER


cdef inline bint has_fallen(const Run* run) noexcept nogil:
    """Return whether the trial lowered the objective by more than rounding, and is no retry."""
    cdef double objective = run.point.objective
    return not (run.retries or run.trial.objective >= objective - sum_rounding() * abs(objective))


cdef void shorten_falls(
    const Solver* solver, Context* context, Run** runs, Py_ssize_t count, Run** fallen
) noexcept nogil:
    """Backtrack where an update that may overshoot has lowered the objective beyond rounding.

    The trial becomes theta + s * (update - theta), for ever smaller s from `shorter_step`.
    CONSTRAIN keeps a trial near the update, which would undo the shortening, so during that call
    theta stands in for the update. `fallen` is scratch for a list of runs.
    """
    cdef Py_ssize_t left = 0, i, j
    cdef const Point* point
    cdef int number
    for i in range(count):
        fallen[left] = runs[i]
        left += has_fallen(runs[i])
    call_on(solver.map, MAY_OVERSHOOT, context, fallen, left, False)
    for number in range(SHORTER_STEPS):
        count, left = left, 0
        for i in range(count):
            fallen[left] = fallen[i]
            left += has_fallen(fallen[i]) if number else fallen[i].point.flag != 0
        if left == 0:
            return
        if solver.method.adapter != NULL:
            solver.method.forget(solver.method, solver.map, context, fallen, left)
        for i in range(left):
            # BFGS takes over and learns from the shorter step. Otherwise an update that always
            # overshoots would be halved for thousands of iterations.
            fallen[i].bfgs.slow = True
            point = &fallen[i].point
            for j in range(solver.map.size):
                fallen[i].trial.theta[j] = shorter_step(number) * (point.update[j] - point.theta[j])
                fallen[i].trial.theta[j] += point.theta[j]
            memcpy(fallen[i].vector, point.theta, solver.map.size * sizeof(double))
            fallen[i].vector, fallen[i].point.update = fallen[i].point.update, fallen[i].vector
        try_trials(solver.map, context, fallen, left)
        for i in range(left):
            fallen[i].vector, fallen[i].point.update = fallen[i].point.update, fallen[i].vector


cdef void take_escapes(
    const Solver* solver, Context* context, Run** runs, Py_ssize_t count, Run** moved
) noexcept nogil:
    """Make the escape from a saddle point the next iterate of each run that has found one."""
    cdef Py_ssize_t n_moved = 0, i
    cdef Run* run
    for i in range(count):
        run = runs[i]
        if run.has_escape:
            copy_point(solver.map, &run.trial, &run.escape)
            run.rise, run.has_escape = run.trial.objective - run.point.objective, False
            moved[n_moved], n_moved = run, n_moved + 1
    if n_moved:
        solver.method.forget(solver.method, solver.map, context, moved, n_moved)


cdef void end_without_gain(
    const Solver* solver, Context* context, Run** runs, Py_ssize_t count, Run** stalled
) noexcept nogil:
    """End the runs whose step did not raise the objective, as converged or as failed.

    A step to an invalid point is a failure. For a monotone method, so is a loss beyond rounding,
    unless a component has collapsed or is at a floor. Its other stalled runs are checked for
    convergence.
    """
    cdef Py_ssize_t n_stalled = 0, i
    cdef Run* run
    for i in range(count):
        run = runs[i]
        if run.rise > 0 or run.retries:
            continue
        if not isfinite(run.rise):
            run.status = FAILED
        elif run.tol > 0 and solver.method.is_monotone:
            # A variance floor can lower the objective. Otherwise EM loses only by rounding.
            if is_rounding(run.rise, run.point.objective, run.tol) or is_constrained(
                solver.map.k, &run.point
            ):
                stalled[n_stalled], n_stalled = run, n_stalled + 1
            else:
                run.status = FAILED
    confirm(solver, context, stalled, n_stalled)


cdef void revise(
    const Solver* solver, Context* context, Run** runs, Py_ssize_t count, Run** revised
) noexcept nogil:
    """Let the map impose new variance floors, and restart the trace of each run that gets one."""
    cdef Py_ssize_t n_revised = 0, i
    call_on(solver.map, REVISE, context, runs, count, False)
    for i in range(count):
        if runs[i].point.flag:
            restart(context, runs[i])
            revised[n_revised], n_revised = runs[i], n_revised + 1
    if n_revised:
        solver.method.forget(solver.method, solver.map, context, revised, n_revised)


cdef void iterate(
    const Solver* solver, Context* context, Run** runs, Py_ssize_t count
) noexcept nogil:
    """Advance each run by one iteration, or end it by setting its status.

    All the runs must be RUNNING.
    """
    cdef Run** going = <Run**>allocate(context, 2 * count)
    cdef Run** chosen = going + count
    cdef Run* run
    cdef Py_ssize_t i
    if going == NULL:
        return
    memcpy(going, runs, count * sizeof(Run*))
    if solver.revises and solver.max_iter:
        revise(solver, context, going, count, chosen)
    for i in range(count):
        if going[i].point.collapsed[0] == NO_OPTIMUM:
            going[i].status = DEGENERATE
    if solver.method.starts_with_em:  # only the default solver gives up on ridges
        leave_ridges(solver, context, going, count)
    count = keep_running(going, count)
    if count:
        apply_stopping_rule(solver, context, going, count, chosen)
    for i in range(count):
        if going[i].status == RUNNING and going[i].iterations >= solver.max_iter:
            going[i].status = MAX_ITER
    count = keep_running(going, count)
    if count:
        solver.method.advance(solver.method, solver.map, context, going, count)
    if solver.method.is_monotone:
        shorten_falls(solver, context, going, count, chosen)
    take_escapes(solver, context, going, count, chosen)
    end_without_gain(solver, context, going, count, chosen)
    take_escapes(solver, context, going, count, chosen)
    for i in range(0 if is_aborted(context) else keep_running(going, count)):
        run = going[i]
        run.point, run.trial = run.trial, run.point
        run.hint, run.gain = gains_to_come(run.rise, run.gain), run.rise
        run.iterations += 1
        extend(context, &run.trace, run.point.objective)
    release(context, going)

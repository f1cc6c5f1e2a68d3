# One multistart within the search: entering its runs, running them, and updating each data set's
# best fit from the results.

# The outcome of a finished run.
cdef struct Result:
    Assessment assessment
    double value  # the objective minus the assessment's penalty
    # Equal to `value`, except that it is the forecast of a dropped run, and -inf if degenerate.
    double prospect

# A multistart, with all that the search keeps for each of its runs.
cdef struct Candidates:
    Multistart multistart
    Py_ssize_t n_runs  # the number of runs entered so far
    Py_ssize_t* bounds  # the first run of each group, and then `n_runs`
    Result* results
    double* least  # (runs, k, d): the variance floors
    unsigned char* floored  # (runs, k, d): the variances that start with the data's floor
    Py_ssize_t* passes


cdef inline bint is_over(const Search* search, const Context* context) noexcept nogil:
    """Return whether the search was stopped by its hooks, or aborted by an error or interrupt."""
    return search.is_stopped or is_aborted(context)


cdef bint open_candidates(
    const Search* search, Context* context, Candidates* candidates, Py_ssize_t count
) noexcept nogil:
    """Allocate a multistart with room for `count` runs. Return False if there is no memory."""
    cdef Py_ssize_t entries = search.solver.map.k * search.solver.map.d
    cdef Py_ssize_t front = 2 * count + 1 + doubles_for(count, sizeof(Result))
    memset(candidates, 0, sizeof(Candidates))
    candidates.multistart.solver = search.solver
    candidates.bounds = <Py_ssize_t*>allocate(
        context, front + count * entries + doubles_for(count * entries, 1)
    )
    if candidates.bounds == NULL or not open_multistart(&candidates.multistart, context, count):
        release(context, candidates.bounds)
        return False
    candidates.multistart.bounds, candidates.passes = (
        candidates.bounds, candidates.bounds + count + 1
    )
    candidates.results, candidates.least = (
        <Result*>(candidates.passes + count), <double*>candidates.bounds + front
    )
    candidates.floored, candidates.bounds[0] = (
        <unsigned char*>(candidates.least + count * entries), 0
    )
    return True


cdef void close_candidates(Context* context, Candidates* candidates) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(candidates.multistart.count):
        free(candidates.multistart.runs[i].trace.values)
    close_multistart(&candidates.multistart, context)
    release(context, candidates.bounds)


cdef inline void begin_group(Candidates* candidates, SetState* state, bint is_first) noexcept nogil:
    """Begin a new group of runs, which pruning compares with each other.

    `is_first` says that it is the data set's first group in this multistart.
    """
    candidates.multistart.n_groups += 1
    if is_first:
        state.first = candidates.n_runs


cdef void enter(
    const Search* search, Candidates* candidates, SetState* state, Fit start
) noexcept nogil:
    """Add a run from `start` to the current group of the multistart."""
    cdef const Operations* map = search.solver.map
    cdef Py_ssize_t i = candidates.n_runs, entries = map.k * map.d
    cdef Run* run = candidates.multistart.runs + i
    memcpy(run.point.theta, start.theta, map.size * sizeof(double))
    memcpy(candidates.floored + i * entries, start.floored, entries)
    run.point.run, run.point.set, run.point.seed = i, state.set, start.seed
    run.point.least, run.point.passes = candidates.least + i * entries, candidates.passes + i
    run.tol, run.trace.is_kept, candidates.passes[i] = state.tol, True, 0
    candidates.multistart.run_states[i].known, candidates.multistart.going[i] = start.value, run
    candidates.multistart.run_states[i].known_counts = start.counts
    candidates.n_runs = candidates.bounds[candidates.multistart.n_groups] = state.stop = i + 1


cdef void lay_floors_at(
    const Search* search, Context* context, Point* point, const unsigned char* floored
) noexcept nogil:
    """Reset a point's variance floors to the base, plus the data's floor where `floored` is set."""
    cdef const Operations* map = search.solver.map
    cdef Py_ssize_t j
    point.variances = allocate(context, map.k * map.d)
    for j in range(0 if point.variances == NULL else map.k * map.d):
        point.variances[j] = floored[j]
    call(map, LAY_FLOORS, context, &point, 1)
    release(context, point.variances)


cdef void ask_for_multistart(
    Search* search, Context* context, Candidates* candidates
) noexcept with gil:
    try:
        multistart_in_python(search, candidates)
    except BaseException as error:
        fail(context, error)


cdef void run_candidates(
    Search* search, Context* context, Candidates* candidates, bint prunes, bint is_first
) noexcept nogil:
    """Run all the entered runs to their end, and fill in their Results.

    With `prunes`, hopeless runs are dropped. `is_first` marks the search's first multistart.
    """
    cdef const Operations* map = search.solver.map
    cdef Multistart* multistart = &candidates.multistart
    cdef Result* result
    cdef Py_ssize_t i
    multistart.prunes = prunes
    multistart.keeps_first = is_first and search.searches and search.known == NULL
    if is_first:
        multistart.solver.max_iter = search.first_max_iter
    for i in range(multistart.count):
        lay_floors_at(
            search, context, &multistart.runs[i].point, candidates.floored + i * map.k * map.d
        )
    hold_given(search.mixture, context, <Point**>multistart.going, multistart.count)
    if search.hooks == NULL:
        run_multistart(multistart, context, True)
    elif not is_aborted(context):
        ask_for_multistart(search, context, candidates)
    for i in range(0 if is_aborted(context) else multistart.count):
        result = candidates.results + i
        result.assessment = final_assessment(search.mixture, context, &multistart.runs[i].point)
        result.value = multistart.runs[i].point.objective - result.assessment.spurious
        result.prospect = (
            multistart.run_states[i].forecast if multistart.run_states[i].dropped else result.value
        )
        if result.assessment.degeneracy:
            result.prospect = -INFINITY


cdef inline double regular_value(const Result* result) noexcept nogil:
    """Return a run's penalized objective, or -inf if the run is degenerate."""
    return -INFINITY if result.assessment.degeneracy else result.value


cdef inline bint reaches_best_fit(const SetState* state, const Result* result) noexcept nogil:
    """Return whether a run reached, or was heading for, the best fit's optimum or a higher one."""
    return result.prospect > state.best_fit.value - SAME_OPTIMUM * state.tol


cdef Py_ssize_t winner_of(const Candidates* candidates, const SetState* state) noexcept nogil:
    """Return the index of the data set's highest-ranking run in the multistart."""
    cdef Py_ssize_t best = state.first, i
    for i in range(state.first + 1, state.stop):
        if ranks_higher(rank_of(candidates, i), rank_of(candidates, best)):
            best = i
    return best


cdef inline Rank rank_of(const Candidates* candidates, Py_ssize_t i) noexcept nogil:
    return Rank(
        candidates.multistart.runs[i].status == FAILED, candidates.results[i].assessment.degeneracy,
        candidates.multistart.run_states[i].dropped, candidates.results[i].value,
    )


cdef void keep_fit(const Search* search, Fit* fit, const Run* run, double value) noexcept nogil:
    """Copy a run's end point into `fit`, so that later runs can start from it."""
    cdef const Operations* map = search.solver.map
    cdef Py_ssize_t j
    memcpy(fit.theta, run.point.theta, map.size * sizeof(double))
    # With dependent rows, a solver need not keep the weights in theta up to date.
    if not search.mixture.is_fused:
        memcpy(fit.theta, run.point.update, map.k * sizeof(double))
    memcpy(fit.counts, run.point.counts, map.k * sizeof(double))
    fit.seed, fit.value = run.point.seed, value
    for j in range(map.k * map.d):
        fit.floored[j] = is_from_data(search.mixture, &run.point, j)


cdef void accept_best_fit(
    Search* search, SetState* state, Run* run, const Result* result
) noexcept nogil:
    """Make a finished run the data set's best fit, and copy it to the search's results.

    The best fit's `value` includes the margin by which another run must beat it. If the run was
    dropped, any run that reaches its end will beat it.
    """
    cdef const Operations* map = search.solver.map
    cdef Point* winner = search.winners[state.row]
    cdef double margin = max(
        search.policy.NEW_OPTIMUM * state.tol, sum_rounding() * min(abs(result.value), 1e300)
    )
    keep_fit(search, &state.best_fit, run, result.value + margin)
    state.degeneracy, state.tried, state.returns = result.assessment.degeneracy, 0, 0
    if run.status == STOPPED:
        state.degeneracy, state.best_fit.value = PY_SSIZE_T_MAX, -INFINITY
    state.has_converged = run.status == CONVERGED
    state.is_tied = result.assessment.at_floor > tied_share()
    copy_point(map, winner, &run.point)
    memcpy(winner.least, run.point.least, map.k * map.d * sizeof(double))
    winner.passes[0], winner.seed = run.point.passes[0], run.point.seed
    search.status[state.row] = run.status
    search.traces[state.row], run.trace = run.trace, search.traces[state.row]


cdef bint beats_best_fit(
    const Search* search, const SetState* state, const Run* run, const Result* result
) noexcept nogil:
    """Return whether a finished run should replace the data set's best fit.

    Less degeneracy wins, and at equal degeneracy the higher value. Except on a subsample, a run
    that has not converged never replaces one that has.
    """
    if state.has_converged and run.status != CONVERGED and not search.on_subsample:
        return False
    if result.assessment.degeneracy == state.degeneracy:
        return result.value > state.best_fit.value
    return result.assessment.degeneracy < state.degeneracy and isfinite(result.value)


cdef void record_winners(
    Search* search, Context* context, const Candidates* candidates, const Py_ssize_t* won,
    Py_ssize_t count,
    Py_ssize_t spent,
) noexcept with gil:
    """Report the runs `won` to the Python hooks as new best fits. The hooks may stop the search.

    `spent` is the number of moves so far, or negative outside the rounds of moves.
    """
    try:
        search.is_stopped = not (<object>search.hooks).record(
            np.array([won[i] for i in range(count)], np.intp),
            np.array([candidates.results[won[i]].value for i in range(count)]),
            np.array([candidates.results[won[i]].assessment.degeneracy for i in range(count)]),
            None if spent < 0 else spent,
        )
    except BaseException as error:
        fail(context, error)


cdef void update_best_fits(
    Search* search, Context* context, Candidates* candidates, SetState** states, Py_ssize_t count,
    Stage stage,
) noexcept nogil:
    """Replace each data set's best fit by its best run of the multistart, if that is better."""
    cdef Py_ssize_t* won = <Py_ssize_t*>allocate(context, count)
    cdef Py_ssize_t n_won = 0, best, i
    cdef SetState* state
    for i in range(0 if is_aborted(context) else count):
        state, best = states[i], winner_of(candidates, states[i])
        state.has_won = stage == FIRST_STARTS or beats_best_fit(
            search, state, candidates.multistart.runs + best, candidates.results + best
        )
        if state.has_won:
            accept_best_fit(
                search, state, candidates.multistart.runs + best, candidates.results + best
            )
            state.is_unconfirmed, won[n_won], n_won = stage != FIRST_STARTS, best, n_won + 1
    if n_won and search.hooks != NULL:
        record_winners(
            search, context, candidates, won, n_won, states[0].spent if stage == ROUND else -1
        )
    release(context, won)


cdef int multistart_in_python(const Search* search, Candidates* candidates) except -1:
    """Run the multistart through the Python hooks, and copy back each run's status and forecast."""
    cdef Multistart* multistart = &candidates.multistart
    cdef Py_ssize_t count = multistart.count, k = multistart.solver.map.k, i
    cdef double* known
    points = view_of(multistart.solver.map, <Point**>multistart.going, count)
    seeds = np.array([multistart.runs[i].point.seed for i in range(count)], np.uint64)
    pruning = None
    if multistart.prunes:
        bounds = np.array([multistart.bounds[i] for i in range(multistart.n_groups + 1)], np.intp)
        pruning = bounds, np.full((count, 2 + k), np.nan), multistart.keeps_first
        known = matrix(pruning[1], count, 2 + k)
        for i in range(count):
            known[i * (2 + k)] = multistart.run_states[i].known
            known[i * (2 + k) + 1] = multistart.run_states[i].best_known
            if multistart.run_states[i].known_counts != NULL:
                memcpy(
                    known + i * (2 + k) + 2, multistart.run_states[i].known_counts,
                    k * sizeof(double),
                )
    progress = (<object>search.hooks).multistart(points, seeds, pruning, multistart.solver.max_iter)
    cdef const signed char* status = <signed char*>address(progress.status, "b", 1, count, 1, NULL)
    cdef const unsigned char* dropped = flags(progress.dropped, count, 1)
    cdef const double* forecast = vector(progress.forecast, count)
    for i in range(count):
        multistart.runs[i].status = <Status>status[i]
        multistart.run_states[i].dropped, multistart.run_states[i].forecast = (
            dropped[i], forecast[i]
        )
    return 0


cdef Point** at_best_fits(
    const Search* search, Context* context, SetState** states, Py_ssize_t count, Py_ssize_t copies
) noexcept nogil:
    """Return `copies` new Points for each data set, each with a copy of its best fit's theta.

    The caller releases the list. It is NULL if there is no memory.
    """
    cdef const Operations* map = search.solver.map
    cdef Py_ssize_t front = doubles_for(1, sizeof(Point)) + 1
    cdef Py_ssize_t arrays = lay_out_point(map, NULL, NULL)
    cdef Py_ssize_t each = front + arrays + map.k * map.d, total = count * copies, i
    cdef Point** points = <Point**>allocate(context, total * (1 + each))
    cdef double* memory
    for i in range(0 if points == NULL else total):
        memory = <double*>points + total + i * each
        memset(memory, 0, front * sizeof(double))
        points[i] = <Point*>memory
        lay_out_point(map, memory + front, points[i])
        points[i].passes = <Py_ssize_t*>(memory + front - 1)
        points[i].least = memory + front + arrays
        points[i].run, points[i].set, points[i].flag = i, states[i // copies].set, True
        memcpy(points[i].theta, states[i // copies].best_fit.theta, map.size * sizeof(double))
    return points

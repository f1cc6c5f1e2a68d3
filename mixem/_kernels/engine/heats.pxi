# One race of the search, and the judgement of its results.

# What is known of a run that has ended. A value is an objective less the penalties of its Verdict.
cdef struct Result:
    Verdict verdict
    double value
    # The same, or the most that it was heading for if it was dropped; -inf if it is degenerate.
    double prospect

# A race, with all that the search keeps for each of its runs.
cdef struct Heat:
    Race race
    Py_ssize_t n_runs  # entered so far
    Py_ssize_t* bounds  # of the teams
    Result* results
    double* least  # (runs, k, d)
    unsigned char* floored  # (runs, k, d): where the data's floor lies at the start
    Py_ssize_t* passes


cdef inline bint is_over(const Search* search, const Context* context) noexcept nogil:
    return search.is_stopped or is_aborted(context)


cdef bint open_heat(
    const Search* search, Context* context, Heat* heat, Py_ssize_t count
) noexcept nogil:
    cdef Py_ssize_t entries = search.solver.map.k * search.solver.map.d
    cdef Py_ssize_t front = 2 * count + 1 + doubles_for(count, sizeof(Result))
    memset(heat, 0, sizeof(Heat))
    heat.race.solver = search.solver
    heat.bounds = <Py_ssize_t*>allocate(
        context, front + count * entries + doubles_for(count * entries, 1)
    )
    if heat.bounds == NULL or not open_race(&heat.race, context, count):
        release(context, heat.bounds)
        return False
    heat.race.bounds, heat.passes = heat.bounds, heat.bounds + count + 1
    heat.results, heat.least = <Result*>(heat.passes + count), <double*>heat.bounds + front
    heat.floored, heat.bounds[0] = <unsigned char*>(heat.least + count * entries), 0
    return True


cdef void close_heat(Context* context, Heat* heat) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(heat.race.count):
        free(heat.race.runs[i].trace.values)
    close_race(&heat.race, context)
    release(context, heat.bounds)


cdef inline void enter_team(Heat* heat, Contest* contest, bint is_first) noexcept nogil:
    """The runs that are entered next can drop each other."""
    heat.race.n_teams += 1
    if is_first:
        contest.first = heat.n_runs


cdef void enter(const Search* search, Heat* heat, Contest* contest, Fit start) noexcept nogil:
    cdef const Operations* map = search.solver.map
    cdef Py_ssize_t i = heat.n_runs, entries = map.k * map.d
    cdef Run* run = heat.race.runs + i
    memcpy(run.point.theta, start.theta, map.size * sizeof(double))
    memcpy(heat.floored + i * entries, start.floored, entries)
    run.point.run, run.point.set, run.point.seed = i, contest.set, start.seed
    run.point.least, run.point.passes = heat.least + i * entries, heat.passes + i
    run.tol, run.trace.is_kept, heat.passes[i] = contest.tol, True, 0
    heat.race.standings[i].known, heat.race.going[i] = start.value, run
    heat.race.standings[i].known_counts = start.counts
    heat.n_runs = heat.bounds[heat.race.n_teams] = contest.stop = i + 1


cdef void lay_floors_at(
    const Search* search, Context* context, Point* point, const unsigned char* floored
) noexcept nogil:
    cdef const Operations* map = search.solver.map
    cdef Py_ssize_t j
    point.variances = allocate(context, map.k * map.d)
    for j in range(0 if point.variances == NULL else map.k * map.d):
        point.variances[j] = floored[j]
    call(map, LAY_FLOORS, context, &point, 1)
    release(context, point.variances)


cdef void ask_for_race(Search* search, Context* context, Heat* heat) noexcept with gil:
    try:
        race_in_python(search, heat)
    except BaseException as error:
        fail(context, error)


cdef void run_heat(
    Search* search, Context* context, Heat* heat, bint prunes, bint is_first
) noexcept nogil:
    cdef const Operations* map = search.solver.map
    cdef Race* race = &heat.race
    cdef Result* result
    cdef Py_ssize_t i
    race.prunes = prunes
    race.keeps_first = is_first and search.searches and search.known == NULL
    if is_first:
        race.solver.max_iter = search.first_max_iter
    for i in range(race.count):
        lay_floors_at(search, context, &race.runs[i].point, heat.floored + i * map.k * map.d)
    hold_given(search.mixture, context, <Point**>race.going, race.count)
    if search.hooks == NULL:
        run_race(race, context, True)
    elif not is_aborted(context):
        ask_for_race(search, context, heat)
    for i in range(0 if is_aborted(context) else race.count):
        result = heat.results + i
        result.verdict = final_verdict(search.mixture, context, &race.runs[i].point)
        result.value = race.runs[i].point.objective - result.verdict.spurious
        result.prospect = race.standings[i].forecast if race.standings[i].dropped else result.value
        if result.verdict.degeneracy:
            result.prospect = -INFINITY


cdef inline double regular_value(const Result* result) noexcept nogil:
    return -INFINITY if result.verdict.degeneracy else result.value


cdef inline bint reaches_leader(const Contest* contest, const Result* result) noexcept nogil:
    """Whether a run was heading for the leader's optimum, or for a higher one."""
    return result.prospect > contest.leader.value - SAME_OPTIMUM * contest.tol


cdef Py_ssize_t winner_of(const Heat* heat, const Contest* contest) noexcept nogil:
    cdef Py_ssize_t best = contest.first, i
    for i in range(contest.first + 1, contest.stop):
        if ranks_higher(rank_of(heat, i), rank_of(heat, best)):
            best = i
    return best


cdef inline Rank rank_of(const Heat* heat, Py_ssize_t i) noexcept nogil:
    return Rank(
        heat.race.runs[i].status == FAILED, heat.results[i].verdict.degeneracy,
        heat.race.standings[i].dropped, heat.results[i].value,
    )


cdef void keep_fit(const Search* search, Fit* fit, const Run* run, double value) noexcept nogil:
    cdef const Operations* map = search.solver.map
    cdef Py_ssize_t j
    memcpy(fit.theta, run.point.theta, map.size * sizeof(double))
    if not search.mixture.is_fused:  # a solver need not keep such weights up to date
        memcpy(fit.theta, run.point.update, map.k * sizeof(double))
    memcpy(fit.counts, run.point.counts, map.k * sizeof(double))
    fit.seed, fit.value = run.point.seed, value
    for j in range(map.k * map.d):
        fit.floored[j] = is_from_data(search.mixture, &run.point, j)


cdef void take_lead(
    Search* search, Contest* contest, Run* run, const Result* result
) noexcept nogil:
    """The leader's `value` is what would beat it. Any run that reaches its end beats one that was
    dropped."""
    cdef const Operations* map = search.solver.map
    cdef Point* winner = search.winners[contest.row]
    cdef double margin = max(
        search.policy.NEW_OPTIMUM * contest.tol, sum_rounding() * min(abs(result.value), 1e300)
    )
    keep_fit(search, &contest.leader, run, result.value + margin)
    contest.degeneracy, contest.tried, contest.returns = result.verdict.degeneracy, 0, 0
    if run.status == STOPPED:
        contest.degeneracy, contest.leader.value = PY_SSIZE_T_MAX, -INFINITY
    contest.is_settled = run.status == CONVERGED
    contest.is_tied = result.verdict.at_floor > tied_share()
    copy_point(map, winner, &run.point)
    memcpy(winner.least, run.point.least, map.k * map.d * sizeof(double))
    winner.passes[0], winner.seed = run.point.passes[0], run.point.seed
    search.status[contest.row] = run.status
    search.traces[contest.row], run.trace = run.trace, search.traces[contest.row]


cdef bint beats_leader(
    const Search* search, const Contest* contest, const Run* run, const Result* result
) noexcept nogil:
    if contest.is_settled and run.status != CONVERGED and not search.on_subsample:
        return False
    if result.verdict.degeneracy == contest.degeneracy:
        return result.value > contest.leader.value
    return result.verdict.degeneracy < contest.degeneracy and isfinite(result.value)


cdef void record_winners(
    Search* search, Context* context, const Heat* heat, const Py_ssize_t* won, Py_ssize_t count,
    Py_ssize_t spent,
) noexcept with gil:
    try:
        search.is_stopped = not (<object>search.hooks).record(
            np.array([won[i] for i in range(count)], np.intp),
            np.array([heat.results[won[i]].value for i in range(count)]),
            np.array([heat.results[won[i]].verdict.degeneracy for i in range(count)]),
            None if spent < 0 else spent,
        )
    except BaseException as error:
        fail(context, error)


cdef void challenge(
    Search* search, Context* context, Heat* heat, Contest** contests, Py_ssize_t count,
    Stage stage,
) noexcept nogil:
    """Let each set's winner lead, if it is better."""
    cdef Py_ssize_t* won = <Py_ssize_t*>allocate(context, count)
    cdef Py_ssize_t n_won = 0, best, i
    cdef Contest* contest
    for i in range(0 if is_aborted(context) else count):
        contest, best = contests[i], winner_of(heat, contests[i])
        contest.has_won = stage == FIRST_RACE or beats_leader(
            search, contest, heat.race.runs + best, heat.results + best
        )
        if contest.has_won:
            take_lead(search, contest, heat.race.runs + best, heat.results + best)
            contest.in_doubt, won[n_won], n_won = stage != FIRST_RACE, best, n_won + 1
    if n_won and search.hooks != NULL:
        record_winners(
            search, context, heat, won, n_won, contests[0].spent if stage == ROUND else -1
        )
    release(context, won)


cdef int race_in_python(const Search* search, Heat* heat) except -1:
    cdef Race* race = &heat.race
    cdef Py_ssize_t count = race.count, k = race.solver.map.k, i
    cdef double* known
    points = view_of(race.solver.map, <Point**>race.going, count)
    seeds = np.array([race.runs[i].point.seed for i in range(count)], np.uint64)
    pruning = None
    if race.prunes:
        bounds = np.array([race.bounds[i] for i in range(race.n_teams + 1)], np.intp)
        pruning = bounds, np.full((count, 2 + k), np.nan), race.keeps_first
        known = matrix(pruning[1], count, 2 + k)
        for i in range(count):
            known[i * (2 + k)] = race.standings[i].known
            known[i * (2 + k) + 1] = race.standings[i].best_known
            if race.standings[i].known_counts != NULL:
                memcpy(known + i * (2 + k) + 2, race.standings[i].known_counts, k * sizeof(double))
    progress = (<object>search.hooks).race(points, seeds, pruning, race.solver.max_iter)
    cdef const signed char* status = <signed char*>address(progress.status, "b", 1, count, 1, NULL)
    cdef const unsigned char* dropped = flags(progress.dropped, count, 1)
    cdef const double* forecast = vector(progress.forecast, count)
    for i in range(count):
        race.runs[i].status = <Status>status[i]
        race.standings[i].dropped, race.standings[i].forecast = dropped[i], forecast[i]
    return 0


cdef Point** at_leaders(
    const Search* search, Context* context, Contest** contests, Py_ssize_t count, Py_ssize_t copies
) noexcept nogil:
    """So many new Points for each set, with its leader's theta. The caller releases them."""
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
        points[i].run, points[i].set, points[i].flag = i, contests[i // copies].set, True
        memcpy(points[i].theta, contests[i // copies].leader.theta, map.size * sizeof(double))
    return points

# Python's way to a race: arrays with a row for each run.

cdef enum:
    USUAL_PASSES = 15  # of a run, for the choice of threads


cdef class History:
    """The objectives that each run has gone through."""

    def __cinit__(self, Py_ssize_t count):
        self.by_run, self.count = <Trace*>calloc(count + 1, sizeof(Trace)), count
        if self.by_run == NULL:
            raise MemoryError("there is not enough memory for this fit")

    def __dealloc__(self):
        cdef Py_ssize_t i
        for i in range(self.count if self.by_run != NULL else 0):
            free(self.by_run[i].values)
        free(self.by_run)

    def add(self, ids, objective):
        cdef const Py_ssize_t* runs = indices(ids, len(ids), self.count)
        cdef Caller caller = Caller(0, 1)
        cdef Py_ssize_t i
        for i in range(len(ids)):
            self.by_run[runs[i]].is_kept = True
            extend(&caller.context, self.by_run + runs[i], objective[i])
        caller.check()

    def traces(self, ids):
        """Those runs' objectives, one run after another, and how many each has."""
        cdef Py_ssize_t count = len(ids), total = 0, i
        cdef const Py_ssize_t* runs = indices(ids, count, self.count)
        sizes = np.zeros(count, np.intp)
        cdef Py_ssize_t* lengths = <Py_ssize_t*>indices(sizes, count, 1)
        for i in range(count):
            lengths[i] = self.by_run[runs[i]].size
            total += lengths[i]
        values = np.empty(total)
        cdef double* target = vector(values, total)
        for i in range(count):
            if lengths[i]:
                memcpy(target, self.by_run[runs[i]].values, lengths[i] * sizeof(double))
            target += lengths[i]
        return values, sizes


# A race of some teams, and the rows of the arrays that it reads and writes.
cdef struct Teams:
    Multistart settings
    bint evaluates
    Point** points  # the starts, and then the ends
    double* objective
    const double* tol
    const double* known  # (2 + k,): a Standing's known, best_known and known_counts; or NULL
    signed char* status
    unsigned char* running
    unsigned char* dropped
    double* forecast
    Trace* traces  # by id
    void* monitor


cdef void write_back(const Teams* teams, const Multistart* multistart) noexcept nogil:
    cdef const Run* run
    cdef Py_ssize_t i, row
    for i in range(multistart.count):
        run, row = multistart.runs + i, multistart.bounds[0] + i
        copy_point(multistart.solver.map, teams.points[row], &run.point)
        teams.objective[row], teams.traces[run.point.run] = run.point.objective, run.trace
        teams.status[row] = STOPPED if run.status == RUNNING else run.status
        teams.running[row] = run.status == RUNNING
        teams.dropped[row] = multistart.run_states[i].dropped
        teams.forecast[row] = multistart.run_states[i].forecast


cdef void show_to_monitor(
    Multistart* multistart, Context* context, Py_ssize_t iteration, Run** runs, Py_ssize_t count
) noexcept nogil:
    cdef const Teams* teams = <const Teams*>multistart.argument
    cdef Py_ssize_t i
    write_back(teams, multistart)
    with gil:
        try:
            rows = np.array([runs[i] - multistart.runs for i in range(count)], np.intp)
            gain = np.array([runs[i].gain for i in range(count)])
            stops = (<object>teams.monitor)(iteration, rows, gain)
            for i in () if stops is None else np.flatnonzero(stops[:count]).tolist():
                runs[i].status = STOPPED
        except BaseException as error:
            fail(context, error)


cdef void run_teams(
    Teams* teams, Context* context, Py_ssize_t first, Py_ssize_t count
) noexcept nogil:
    cdef Multistart multistart = teams.settings
    cdef const double* known
    cdef Py_ssize_t i, row
    multistart.bounds, multistart.n_groups, multistart.argument = multistart.bounds + first, count, teams
    if not open_multistart(&multistart, context, multistart.bounds[count] - multistart.bounds[0]):
        return
    for i in range(multistart.count):
        row = multistart.bounds[0] + i
        take_point(multistart.solver.map, &multistart.runs[i].point, teams.points[row])
        multistart.runs[i].tol, multistart.runs[i].trace.is_kept = teams.tol[row], True
        if teams.known != NULL:
            known = teams.known + row * (2 + multistart.solver.map.k)
            multistart.run_states[i].known, multistart.run_states[i].best_known = known[0], known[1]
            multistart.run_states[i].known_counts = known + 2
    run_multistart(&multistart, context, teams.evaluates)
    write_back(teams, &multistart)
    close_multistart(&multistart, context)


cdef void run_team(void* teams, Context* context, Py_ssize_t index) noexcept nogil:
    run_teams(<Teams*>teams, context, index, 1)


cdef void run_all_teams(Teams* teams, Context* context) noexcept nogil:
    cdef const Multistart* multistart = &teams.settings
    cdef const Operations* map = multistart.solver.map
    cdef double work = 0, largest = 0, sweep
    cdef Py_ssize_t count = multistart.n_groups, team
    if involves_python(multistart):
        run_teams(teams, context, 0, count)
        return
    for team in range(count):
        sweep = sweep_work(map, teams.points[multistart.bounds[team]].set)
        largest = max(largest, sweep)
        work += (multistart.bounds[team + 1] - multistart.bounds[team]) * (sweep + map.model_work)
    cdef int threads = team_size(context.threads, 1 << 30, USUAL_PASSES * work)
    if largest <= LARGE_SWEEP and (count >= 4 * threads or count == multistart.bounds[count]):
        for_each(context, count, run_team, teams, USUAL_PASSES * work / count)
    else:
        for team in range(count):
            run_team(teams, context, team)


def optimize(
    CompiledMap map not None, problem, progress, SolverMethod method not None,
    SolverMethod prober not None, tol, bounds, known, monitor, *, Py_ssize_t max_iter,
    bint evaluates, bint seeks_saddles, bint revises, bint keeps_first,
):
    """Run from `progress.point`, and fill `progress`. Arrays have a row for each of its runs.

    Hopeless runs are dropped unless `known` is None. `monitor` is None, or is called after each
    iteration with its number, the rows that are still running, and their gains.
    """
    cdef Points points = bound_points(map, problem, progress.point)
    cdef Caller caller = Caller(map.operations.scratch_size, map.threads)
    cdef History history = progress.history
    cdef Py_ssize_t count = points.count, n_groups = len(bounds) - 1, team
    cdef Teams teams
    memset(&teams, 0, sizeof(Teams))
    cdef Multistart* multistart = &teams.settings
    multistart.solver = Solver(
        map.operations, &method.method, &prober.method, max_iter, seeks_saddles, revises
    )
    multistart.bounds, multistart.n_groups = indices(bounds, n_groups + 1, count + 1), n_groups
    for team in range(n_groups):
        require(multistart.bounds[team] < multistart.bounds[team + 1], "bounds")
    require(multistart.bounds[0] == 0 and multistart.bounds[n_groups] == count, "bounds")
    require(history.count == problem.count, "history")
    multistart.prunes, multistart.keeps_first = known is not None, keeps_first
    if monitor is not None:
        multistart.observer, teams.monitor = show_to_monitor, <void*>monitor
    teams.evaluates, teams.points, teams.traces = evaluates, points.points, history.by_run
    teams.objective, teams.tol = vector(progress.point.objective, count), vector(tol, count)
    teams.known = NULL if known is None else matrix(known, count, 2 + map.operations.k)
    teams.status = <signed char*>address(progress.status, "b", 1, count, 1, NULL)
    teams.running = flags(progress.running, count, 1)
    teams.dropped = flags(progress.dropped, count, 1)
    teams.forecast = vector(progress.forecast, count)
    if count:
        with nogil:
            run_all_teams(&teams, &caller.context)
    caller.check()

# The Python entry point to a multistart, which takes arrays with a row for each run.


cdef class History:
    """The owner of `count` traces, which hold each run's objective values by iteration."""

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
        """Append `objective[i]` to the trace of run `ids[i]`."""
        cdef const Py_ssize_t* runs = indices(ids, len(ids), self.count)
        cdef Caller caller = Caller(0, 1)
        cdef Py_ssize_t i
        for i in range(len(ids)):
            self.by_run[runs[i]].is_kept = True
            extend(&caller.context, self.by_run + runs[i], objective[i])
        caller.check()

    def traces(self, ids):
        """Return the concatenated traces of the runs `ids`, and the length of each trace."""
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


# The groups of runs of one call of `optimize`, with the arrays that they read and write by run.
cdef struct RunGroups:
    Multistart settings
    bint evaluates
    Point** points  # the starts, and then the ends
    double* objective
    const double* tol
    const double* known  # (2 + k,) by run: a RunState's known, best_known, known_counts; or NULL
    signed char* status
    unsigned char* running
    unsigned char* dropped
    double* forecast
    Trace* traces  # indexed by the run's id, and not by its row
    void* monitor


cdef void write_back(const RunGroups* groups, const Multistart* multistart) noexcept nogil:
    """Copy each run's current point, trace and status to the caller's arrays."""
    cdef const Run* run
    cdef Py_ssize_t i, row
    for i in range(multistart.count):
        run, row = multistart.runs + i, multistart.bounds[0] + i
        copy_point(multistart.solver.map, groups.points[row], &run.point)
        groups.objective[row], groups.traces[run.point.run] = run.point.objective, run.trace
        groups.status[row] = STOPPED if run.status == RUNNING else run.status
        groups.running[row] = run.status == RUNNING
        groups.dropped[row] = multistart.run_states[i].dropped
        groups.forecast[row] = multistart.run_states[i].forecast


cdef void show_to_monitor(
    Multistart* multistart, Context* context, Py_ssize_t iteration, Run** runs, Py_ssize_t count
) noexcept nogil:
    """Call the Python monitor after an iteration, and stop the runs that it asks to stop."""
    cdef const RunGroups* groups = <const RunGroups*>multistart.argument
    cdef Py_ssize_t i
    write_back(groups, multistart)
    with gil:
        try:
            rows = np.array([runs[i] - multistart.runs for i in range(count)], np.intp)
            gain = np.array([runs[i].gain for i in range(count)])
            stops = (<object>groups.monitor)(iteration, rows, gain)
            for i in () if stops is None else np.flatnonzero(stops[:count]).tolist():
                runs[i].status = STOPPED
        except BaseException as error:
            fail(context, error)


cdef void run_groups(
    RunGroups* groups, Context* context, Py_ssize_t first, Py_ssize_t count
) noexcept nogil:
    """Run `count` groups of runs, from group `first` on, as one multistart to their end."""
    cdef Multistart multistart = groups.settings
    cdef const double* known
    cdef Py_ssize_t i, row
    multistart.bounds, multistart.n_groups, multistart.argument = (
        multistart.bounds + first, count, groups
    )
    if not open_multistart(&multistart, context, multistart.bounds[count] - multistart.bounds[0]):
        return
    for i in range(multistart.count):
        row = multistart.bounds[0] + i
        take_point(multistart.solver.map, &multistart.runs[i].point, groups.points[row])
        multistart.runs[i].tol, multistart.runs[i].trace.is_kept = groups.tol[row], True
        if groups.known != NULL:
            known = groups.known + row * (2 + multistart.solver.map.k)
            multistart.run_states[i].known, multistart.run_states[i].best_known = known[0], known[1]
            multistart.run_states[i].known_counts = known + 2
    run_multistart(&multistart, context, groups.evaluates)
    write_back(groups, &multistart)
    close_multistart(&multistart, context)


cdef void run_group(void* groups, Context* context, Py_ssize_t index) noexcept nogil:
    run_groups(<RunGroups*>groups, context, index, 1)


cdef void run_all_groups(RunGroups* groups, Context* context) noexcept nogil:
    """Run every group, with whole groups on separate threads if they are many and small.

    Otherwise the groups run in turn and use the threads within, or all together if Python is
    involved.
    """
    cdef const Multistart* multistart = &groups.settings
    cdef const Operations* map = multistart.solver.map
    cdef double work = 0, largest = 0, sweep
    cdef Py_ssize_t count = multistart.n_groups, group
    if involves_python(multistart):
        run_groups(groups, context, 0, count)
        return
    for group in range(count):
        sweep = sweep_work(map, groups.points[multistart.bounds[group]].set)
        largest = max(largest, sweep)
        work += (multistart.bounds[group + 1] - multistart.bounds[group]) * (sweep + map.model_work)
    for_each_group(context, count, multistart.bounds[count], run_group, groups, work, largest)


def optimize(
    CompiledMap map not None, problem, progress, SolverMethod method not None,
    SolverMethod prober not None, tol, bounds, known, monitor, *, Py_ssize_t max_iter,
    bint evaluates, bint seeks_saddles, bint revises, bint keeps_first,
):
    """Optimize each run from its row of `progress.point`, and write the results to `progress`.

    Group g has the rows from bounds[g] up to bounds[g + 1]. Hopeless runs are dropped unless
    `known`, the values to beat, is None. `monitor` is None, or is called after each iteration with
    its number, the rows that are still running, and their gains. It may return a mask of runs to
    stop.
    """
    cdef Points points = bound_points(map, problem, progress.point)
    cdef Caller caller = Caller(map.operations.scratch_size, map.threads)
    cdef History history = progress.history
    cdef Py_ssize_t count = points.count, n_groups = len(bounds) - 1, group
    cdef RunGroups groups
    memset(&groups, 0, sizeof(RunGroups))
    cdef Multistart* multistart = &groups.settings
    multistart.solver = Solver(
        map.operations, &method.method, &prober.method, max_iter, seeks_saddles, revises
    )
    multistart.bounds, multistart.n_groups = indices(bounds, n_groups + 1, count + 1), n_groups
    for group in range(n_groups):
        require(multistart.bounds[group] < multistart.bounds[group + 1], "bounds")
    require(multistart.bounds[0] == 0 and multistart.bounds[n_groups] == count, "bounds")
    require(history.count == problem.count, "history")
    multistart.prunes, multistart.keeps_first = known is not None, keeps_first
    if monitor is not None:
        multistart.observer, groups.monitor = show_to_monitor, <void*>monitor
    groups.evaluates, groups.points, groups.traces = evaluates, points.points, history.by_run
    groups.objective, groups.tol = vector(progress.point.objective, count), vector(tol, count)
    groups.known = NULL if known is None else matrix(known, count, 2 + map.operations.k)
    groups.status = <signed char*>address(progress.status, "b", 1, count, 1, NULL)
    groups.running = flags(progress.running, count, 1)
    groups.dropped = flags(progress.dropped, count, 1)
    groups.forecast = vector(progress.forecast, count)
    if count:
        with nogil:
            run_all_groups(&groups, &caller.context)
    caller.check()

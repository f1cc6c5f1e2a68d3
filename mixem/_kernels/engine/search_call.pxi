# The entry points of the search. Those for Python take arrays with a row for each start, or for
# each data set.


cdef void search_one(void* search, Context* context, Py_ssize_t index) noexcept nogil:
    search_sets(<Search*>search, context, index, 1)


cdef void search_all(Search* search, Context* context, Py_ssize_t count) noexcept nogil:
    """Search `count` data sets, with whole data sets on separate threads if they are many.

    Where the data sets are few or large, the threads share each one's runs or rows instead.
    """
    cdef const Mixture* mixture = search.mixture
    cdef double work = 0, largest = 0, sweep
    cdef Py_ssize_t i
    if search.hooks != NULL:
        search_sets(search, context, 0, count)
        return
    for i in range(count):
        sweep = mixture.map.sweep_work[search.winners[i].set]
        largest = max(largest, sweep)
        work += (search.bounds[i + 1] - search.bounds[i]) * (sweep + search.solver.map.model_work)
    for_each_group(context, count, search.bounds[count], search_one, search, work, largest)


cdef MoveTable move_table_of(table, double fewest_rows, bint swaps, bint in_time) except *:
    return MoveTable(matrix(table, len(table), 5), len(table), fewest_rows, swaps, in_time)


cdef class Settings:
    """The settings of a search: the fields of a Search (search.pxd) that depend on no data set."""

    def __cinit__(
        self, SolverMethod method not None, policy, hooks, *, double fewest_rows, bint swaps,
        bint in_time, uint64_t seed, Py_ssize_t max_iter, Py_ssize_t first_max_iter,
        Py_ssize_t moves_done, bint searches, bint reruns, bint releases, bint on_subsample,
    ):
        cdef Search* job = &self.search
        self.prober, self.owners = quasi_newton(False), (method, policy["MOVES"], hooks)
        job.solver = Solver(NULL, &method.method, &self.prober, max_iter, not on_subsample, True)
        job.policy, job.hooks = policy, NULL if hooks is None else <void*>hooks
        job.move_table = move_table_of(policy["MOVES"], fewest_rows, swaps, in_time)
        job.seed, job.first_max_iter, job.moves_done = seed, first_max_iter, moves_done
        job.searches, job.reruns, job.releases = searches, reruns, releases
        job.on_subsample = on_subsample


def start_counts(StartRule rule, rows, total, row_weight):
    """Return the number of starts that `rule` gives each data set: see `start_count`."""
    cdef Py_ssize_t count = len(rows), i
    cdef const Py_ssize_t* swept = indices(rows, count, PY_SSIZE_T_MAX)
    cdef const double* totals = vector(total, count)
    cdef const double* weights = vector(row_weight, count)
    cdef Py_ssize_t* counts = <Py_ssize_t*>indices(found := np.zeros(count, np.intp), count, 1)
    for i in range(count):
        counts[i] = start_count(&rule, swept[i], totals[i], weights[i])
    return found


def search(
    MixtureMap map not None, Settings settings not None, starts, bounds, known, problem, progress,
    *, tol, row_weight, work, rare_count,
):
    """Search for the best optimum of each data set from `starts`, and write it to `progress`.

    `problem` and `progress` have one run for each data set, which receives its best fit. The struct
    Search in search.pxd explains the other arguments.
    """
    cdef const Operations* table = map.operations
    cdef Py_ssize_t count = problem.count, total = len(starts.sets), i
    cdef Points winners = new_points(map, problem.sets)
    cdef Caller caller = Caller(table.scratch_size, map.threads)
    cdef History history = progress.history
    cdef Search job = settings.search
    require(job.hooks != NULL or not table.calls_python, "hooks")
    require(history.count == count > 0 and len(bounds) == count + 1, "history")
    job.mixture, job.solver.map = &map.mixture, table
    job.bounds = indices(bounds, count + 1, total + 1)
    for i in range(count):
        require(job.bounds[i] < job.bounds[i + 1], "bounds")
    job.seeds = <const uint64_t*>address(starts.seeds, "LQ", 8, total, 1, NULL)
    job.theta = matrix(starts.theta, total, table.size)
    job.floored = flags(starts.floored, total, table.k * table.d)
    job.known = NULL if known is None else vector(known, total)
    job.tol, job.row_weight = vector(tol, map.n_sets), vector(row_weight, map.n_sets)
    job.work, job.rare_count = vector(work, map.n_sets), vector(rare_count, map.n_sets)
    for i in range(map.n_sets if map.mixture.points == NULL else 0):
        require(not job.rare_count[i] > 0, "moves, which need the rows in memory")
    point = progress.point
    winners.attach({
        "theta": point.theta, "update": point.update, "counts": point.counts, "cache": point.cache,
        "collapsed": point.collapsed, "least": problem.least,
    })
    cdef Py_ssize_t* passes = <Py_ssize_t*>indices(problem.passes, count, 1)
    for i in range(count):
        winners.points[i].passes = passes + i
    job.winners, job.traces = winners.points, history.by_run
    job.status = <signed char*>address(progress.status, "b", 1, count, 1, NULL)
    with nogil:
        search_all(&job, &caller.context, count)
    caller.check()
    point.objective[:] = winners.objective


def moved(MixtureMap map not None, fits, numbers, freed, table, double fewest_rows):
    """Return the starting parameter vectors that moves make from `fits`.

    Fit i gets the move in row numbers[i] of `table`, which merges the component `freed` into the
    others and splits it off anew with at least `fewest_rows` rows.
    """
    cdef const Operations* operations = map.operations
    cdef Points points = new_points(map, fits.sets)
    cdef Py_ssize_t count = points.count, k = operations.k, i
    cdef Py_ssize_t each = lay_out_point(operations, NULL, NULL)
    cdef Workspace memory = Workspace(count * each + doubles_for(count, sizeof(Move)))
    cdef Move* moves = <Move*>(memory.start + count * each)
    cdef MoveTable move_table = move_table_of(table, fewest_rows, False, False)
    cdef Caller caller = Caller(operations.scratch_size, map.threads)
    cdef const uint64_t* seeds = <const uint64_t*>address(fits.seeds, "LQ", 8, count, 1, NULL)
    cdef const Py_ssize_t* chosen = indices(numbers, count, PY_SSIZE_T_MAX)
    order = np.full(k, freed, np.intp)
    cdef const Py_ssize_t* components = indices(order, k, k)
    require(map.mixture.points != NULL and count > 0, "points")
    for i in range(count):
        lay_out_point(operations, memory.start + i * each, points.points[i])
        moves[i] = move_numbered(&map.mixture, &move_table, chosen[i], components, seeds[i], 0)
        points.points[i].request, points.points[i].seed = moves + i, seeds[i]
    points.theta = fits.theta
    with nogil:
        move_all(&map.mixture, &caller.context, points.points, count)
    caller.check()
    return points.theta

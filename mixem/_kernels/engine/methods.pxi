# Adapters between the compiled solver loop and methods that are written in Python.
#
# SolverMethod lets the loop call a Python method, and Bfgs lets a Python method call the compiled
# quasi-Newton method.

cdef enum MethodStage:
    BEGIN
    ESTIMATE
    ADVANCE
    FORGET


cdef int exchange(
    Method* method, MethodStage stage, const Operations* map, Run** runs, Py_ssize_t count
) except -1:
    """Call one stage of a Python method on the runs, and copy its results back into them."""
    adapter, points = <object>method.adapter, view_of(map, <Point**>runs, count)
    cdef Workspace trials
    cdef double[:] first, second
    cdef Py_ssize_t i
    if stage == BEGIN:
        adapter.begin()
    elif stage == FORGET:
        adapter.forget(points)
    elif stage == ESTIMATE:
        first, second = hint, tol = np.empty((2, count))
        for i in range(count):
            first[i], second[i] = runs[i].hint, runs[i].tol
        first = adapter.estimate(points, hint, tol)
        require(len(first) == count, "remaining")
        for i in range(count):
            runs[i].remaining = first[i]
    else:
        trials = Workspace(count)
        for i in range(count):
            (<Point**>trials.start)[i] = &runs[i].trial
        first, second = adapter.advance(points, view_of(map, <Point**>trials.start, count))
        require(len(first) == len(second) == count, "rise")
        for i in range(count):
            runs[i].rise, runs[i].retries = first[i], second[i] != 0
    method.is_monotone, method.certifies = adapter.run.monotone, adapter.run.certifies
    return 0


cdef void in_python(
    Method* method, MethodStage stage, const Operations* map, Context* context, Run** runs,
    Py_ssize_t count,
) noexcept nogil:
    """Take the GIL and call one stage of a Python method. An exception aborts the call."""
    if is_aborted(context):
        return
    with gil:
        try:
            exchange(method, stage, map, runs, count)
        except BaseException as error:
            fail(context, error)


cdef void python_begin(
    Method* method, const Operations* map, Context* context, Run** runs, Py_ssize_t count
) noexcept nogil:
    in_python(method, BEGIN, map, context, runs, count)


cdef void python_estimate(
    Method* method, const Operations* map, Context* context, Run** runs, Py_ssize_t count
) noexcept nogil:
    in_python(method, ESTIMATE, map, context, runs, count)


cdef void python_advance(
    Method* method, const Operations* map, Context* context, Run** runs, Py_ssize_t count
) noexcept nogil:
    in_python(method, ADVANCE, map, context, runs, count)


cdef void python_forget(
    Method* method, const Operations* map, Context* context, Run** runs, Py_ssize_t count
) noexcept nogil:
    in_python(method, FORGET, map, context, runs, count)


cdef class SolverMethod:
    """The owner of a Method for the solver loop: a Python `adapter`, or by default quasi-Newton.

    solvers/adapters.py has the adapters.
    """

    def __cinit__(self, adapter=None, bint starts_with_em=False):
        self.method, self.adapter = quasi_newton(starts_with_em), adapter
        if adapter is not None:
            self.method = Method(
                python_begin, python_estimate, python_advance, python_forget, True, False, False,
                <void*>adapter,
            )


cdef Points bound_points(CompiledMap map, problem, point):
    """Return compiled Points that share the arrays of the Python `point`, one for each row.

    Each is also linked to its run's variance floors and pass counter in `problem`.
    """
    cdef Points made = new_points(map, problem.sets[point.ids])
    cdef Py_ssize_t total = problem.count, floor_size = map.operations.k * map.operations.d, i
    cdef const Py_ssize_t* ids = indices(point.ids, made.count, total)
    cdef Py_ssize_t* passes = <Py_ssize_t*>indices(problem.passes, total, PY_SSIZE_T_MAX)
    cdef double* least = NULL
    if floor_size:
        least = <double*>address(problem.least, "d", sizeof(double), total, floor_size, NULL)
    made.attach({
        "theta": point.theta, "update": point.update, "counts": point.counts, "cache": point.cache,
        "collapsed": point.collapsed,
    })
    made.objective = point.objective
    for i in range(made.count):
        made.points[i].run, made.points[i].passes = ids[i], passes + ids[i]
        made.points[i].least = least + ids[i] * floor_size
    return made


cdef inline void take_point(
    const Operations* map, Point* target, const Point* given
) noexcept nogil:
    """Copy an evaluated point into `target`, with its run index, data set, floors and counter."""
    copy_point(map, target, given)
    target.run, target.set = given.run, given.set
    target.least, target.passes = given.least, given.passes


cdef class Bfgs:
    """The compiled quasi-Newton method as a building block for methods written in Python.

    It keeps a BFGS state for each run of the problem.
    """
    cdef CompiledMap map
    cdef object problem
    cdef Method method
    cdef Multistart multistart
    cdef Workspace memory

    def __cinit__(self, CompiledMap map not None, problem, bint starts_with_em):
        cdef Py_ssize_t i
        self.map, self.problem, self.method = map, problem, quasi_newton(starts_with_em)
        self.multistart.solver = Solver(map.operations, &self.method, NULL, 0, False, False)
        self.memory = Workspace(multistart_size(&self.multistart.solver, problem.count))
        lay_out_multistart(&self.multistart, problem.count, self.memory.start)
        for i in range(self.multistart.count):
            self.multistart.going[i] = self.multistart.runs + i
        self.method.begin(
            &self.method, map.operations, NULL, self.multistart.going, self.multistart.count
        )

    cdef Run** runs_of(self, ids) except NULL:
        """Return a list of the runs `ids`, which is valid until the next call."""
        cdef const Py_ssize_t* chosen = indices(ids, len(ids), self.multistart.count)
        cdef Py_ssize_t i
        require(len(ids) <= self.multistart.count, "ids")
        for i in range(len(ids)):
            self.multistart.going[i] = self.multistart.runs + chosen[i]
        return self.multistart.going

    cdef int run(self, MethodStage stage, point) except -1:
        """Load the Python `point` into its runs, and carry out the stage ESTIMATE or ADVANCE."""
        cdef Points given = bound_points(self.map, self.problem, point)
        cdef Caller caller = Caller(self.map.operations.scratch_size, self.map.threads)
        cdef const Operations* map = self.map.operations
        cdef Run** runs = self.runs_of(point.ids)
        cdef Py_ssize_t i
        with nogil:
            for i in range(given.count):
                take_point(map, &runs[i].point, given.points[i])
                take_point(map, &runs[i].trial, given.points[i])
            (self.method.estimate if stage == ESTIMATE else self.method.advance)(
                &self.method, map, &caller.context, runs, given.count
            )
        return caller.check()

    def estimate(self, point, const double[:] hint, const double[:] tol):
        """Find each run's search direction, and return its estimated gap to the optimum."""
        cdef Run** runs = self.runs_of(point.ids)
        cdef Py_ssize_t count = len(point.ids), i
        require(len(hint) == len(tol) == count, "hint")
        for i in range(count):
            runs[i].hint, runs[i].tol = hint[i], tol[i]
        self.run(ESTIMATE, point)
        return np.array([runs[i].remaining for i in range(count)])

    def advance(self, point):
        """Evaluate one trial for each run. Return the trials' Points, and a mask of rejections.

        A rejected trial is replaced by the point from which it started.
        """
        cdef Py_ssize_t count = len(point.ids), i
        cdef Point** trials = <Point**>(self.multistart.going + self.multistart.count)
        self.run(ADVANCE, point)
        for i in range(count):
            trials[i] = &self.multistart.going[i].trial
        retries = np.array([self.multistart.going[i].retries for i in range(count)], bool)
        return view_of(self.map.operations, trials, count), retries

    def forget(self, ids):
        """Discard the BFGS correction pairs of the runs `ids`."""
        self.method.forget(&self.method, self.map.operations, NULL, self.runs_of(ids), len(ids))

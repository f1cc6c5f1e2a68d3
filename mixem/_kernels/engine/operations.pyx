"""Calls from Python into a table of operations, and from a table back into Python.

`Compiled.apply` runs an operation on arrays that have a row for each model. In the other direction,
`Compiled.adapt` fills a table with the methods of a Python object, which get all models at once,
and `Overridden` does so for only some operations of a compiled table.
"""
import numpy as np

from cpython.ref cimport Py_DECREF, Py_INCREF
from libc.string cimport memcpy, memset

from mixem._kernels.support.alarm cimport is_raised, new_alarm
from mixem._kernels.support.arrays cimport address, indices, require, vector
from mixem._kernels.support.runtime cimport interruptible_for, raise_pending, signalled, team_size


# The array fields of a Point, numbered in the order of the struct.
cdef dict FIELDS = {
    name: number for number, name in enumerate([
        "theta", "update", "counts", "cache", "least", "vector", "statistics", "coefficients",
        "variances", "collapsed", "at_floor",
    ])
}
cdef enum:
    LEAST = 4
    VARIANCES = 8
    COLLAPSED = 9
    FLOOR_FLAGS = 10


cdef inline Py_ssize_t width_of(const Operations* table, int field) noexcept:
    """Return the number of items in one Point's array with the index `field` in FIELDS."""
    cdef Py_ssize_t[11] widths = [
        table.size, table.size, table.k, table.cache_size, table.k * table.d, table.size,
        table.statistics_size, table.coefficient_size, table.k * table.d, table.k, table.k,
    ]
    return widths[field]


cdef inline Py_ssize_t item_size(int field) noexcept:
    return 1 if field == FLOOR_FLAGS else sizeof(int) if field == COLLAPSED else sizeof(double)


cdef inline object type_of(int field):
    return bool if field == FLOOR_FLAGS else np.intc if field == COLLAPSED else float


cdef inline char* rows_in(array, int field, Py_ssize_t count, Py_ssize_t width) except? NULL:
    """Return the address of `array`, which must be (count, width) and of the field's type."""
    cdef const char* formats = "d"
    if field == FLOOR_FLAGS:
        formats = "?"
    elif field == COLLAPSED:
        formats = "il"
    return <char*>address(array, formats, item_size(field), count, width, NULL)


# The threads of one `for_each`. Each thread's Context lies in front of its memory, so no two
# threads write to one cache line.
cdef struct Team:
    Job job
    void* argument
    double work
    double* contexts
    Py_ssize_t stride


cdef void run_job(void* shared, Py_ssize_t index, int thread) noexcept nogil:
    cdef const Team* team = <const Team*>shared
    cdef Context* context = <Context*>(team.contexts + thread * team.stride)
    if not is_raised(&context.control.alarm, context.thread, team.work):
        team.job(team.argument, context, index)


cdef void for_each(
    Context* context, Py_ssize_t count, Job job, void* argument, double work
) noexcept nogil:
    """Run `count` independent jobs of about `work` operations each, spread over the threads.

    Each job runs on one thread. If the total work is too little for several threads, the jobs run
    in turn with the caller's context.
    """
    cdef int threads = team_size(context.threads, count, count * work)
    cdef Py_ssize_t header = round_up(doubles_for(1, sizeof(Context)), LINE)
    cdef Team team = Team(job, argument, work, <double*>context, 0)
    cdef double* start
    cdef Py_ssize_t index
    if threads == 1:
        for index in range(count):
            run_job(&team, index, 0)
        return
    team.stride = header + context.scratch_size + POOL
    team.contexts = allocate(context, threads * team.stride)
    if team.contexts == NULL:
        return
    for index in range(threads):
        start = team.contexts + index * team.stride + header
        (<Context*>(start - header))[0] = Context(
            context.control, <int>index, 1, start, context.scratch_size,
            start + context.scratch_size, 0, POOL,
        )
    interruptible_for(count, run_job, &team, threads, &context.control.alarm)
    release(context, team.contexts)


cdef class Caller:
    """The owner of the Context for one call from Python into the compiled code."""

    def __cinit__(self, Py_ssize_t scratch_size, int threads):
        scratch_size = round_up(scratch_size, LINE)
        self.memory = Workspace(scratch_size + POOL)
        self.control = Control(new_alarm(signalled), False, True, NULL)
        self.context = Context(
            &self.control, 0, threads, self.memory.start, scratch_size,
            self.memory.start + scratch_size, 0, POOL,
        )

    cdef int check(self) except -1:
        """Raise the exception, interrupt or lack of memory that ended the call early, if any."""
        if self.control.error != NULL:
            error, self.control.error = <object>self.control.error, NULL
            Py_DECREF(error)
            raise_pending()
            raise error
        raise_pending()
        if self.control.out_of_memory:
            raise MemoryError("there is not enough memory for this fit")
        return 0


cdef void fail(Context* context, error) noexcept:
    """Abort the call, and store `error` for its Caller to raise unless an earlier one is stored."""
    context.control.alarm.raised = True
    if context.control.error == NULL:
        Py_INCREF(error)
        context.control.error = <void*>error


# One operation that is applied to a list of points, as the argument of `for_each`.
cdef struct Application:
    const Operations* table
    int operation
    Point** points


cdef void apply_to_one(void* argument, Context* context, Py_ssize_t index) noexcept nogil:
    cdef const Application* job = <const Application*>argument
    call(job.table, job.operation, context, job.points + index, 1)


cdef class Points:
    """A Python view of a list of Points, whose fields appear as arrays with a row for each model.

    Reading an attribute gives a copy of that field, and setting it writes the field back.
    """

    cdef int attach(self, dict arrays) except -1:
        """Point the named fields of each Point at its row of `arrays`, which must stay alive."""
        cdef Py_ssize_t i, width
        cdef int field
        cdef char* first
        for name, array in arrays.items():
            field = FIELDS[name]
            width = width_of(self.operations, field)
            first = rows_in(array, field, self.count, width)
            for i in range(self.count):
                (<char**>self.points[i])[field] = first + i * width * item_size(field)
        return 0

    cdef int run(self, Compiled table, int operation, int threads) except -1:
        """Run an operation on all the points without the GIL, on several threads if that pays."""
        cdef Caller caller = Caller(self.operations.scratch_size, threads)
        cdef Application job = Application(self.operations, operation, self.points)
        cdef double largest = 0, work = 0, sweep
        cdef Py_ssize_t i
        for i in range(self.count):
            sweep = table.sweep_work(operation, self.points[i])
            largest, work = max(largest, sweep), work + (sweep + job.table.model_work) / self.count
        with nogil:
            if job.table.calls_python:
                call(job.table, operation, &caller.context, self.points, self.count)
            elif largest > LARGE_SWEEP:
                for i in range(self.count):
                    if not is_raised(&caller.control.alarm, 0, work):
                        apply_to_one(&job, &caller.context, i)
            else:
                for_each(&caller.context, self.count, apply_to_one, &job, work)
        return caller.check()

    def __len__(self):
        return self.count

    def __getattr__(self, str name):
        cdef Py_ssize_t count = self.count, i, width
        cdef int field = FIELDS.get(name, -1)
        cdef Py_ssize_t* numbers
        cdef double* values
        cdef char* first
        if field >= 0:
            width = width_of(self.operations, field)
            array = np.empty((count, width), type_of(field))
            if field == LEAST or field == VARIANCES:
                array = array.reshape(count, self.operations.k, self.operations.d)
            first, width = rows_in(array, field, count, width), width * item_size(field)
            for i in range(count):
                require((<char**>self.points[i])[field] != NULL, "a field that is absent")
                memcpy(first + i * width, (<char**>self.points[i])[field], width)
        elif name == "objective" or name == "value":
            array, field = np.empty(count), name == "value"
            values = vector(array, count)
            for i in range(count):
                values[i] = self.points[i].value if field else self.points[i].objective
        elif name == "ids" or name == "sets" or name == "flag":
            array, field = np.zeros(count, np.intp), ("ids", "sets", "flag").index(name)
            numbers = <Py_ssize_t*>indices(array, count, 1)
            for i in range(count):
                numbers[i] = self.points[i].run if field == 0 else self.points[i].set
                if field == 2:
                    numbers[i] = self.points[i].flag
        else:
            raise AttributeError(name)
        return array

    def __setattr__(self, str name, given):
        cdef Py_ssize_t count = self.count, i, width
        cdef int field = FIELDS.get(name, -1)
        cdef const double* values
        cdef const char* first
        if field >= 0:
            array = np.ascontiguousarray(given, type_of(field))
            width = width_of(self.operations, field)
            first, width = rows_in(array, field, count, width), width * item_size(field)
            for i in range(count):
                memcpy((<char**>self.points[i])[field], first + i * width, width)
            return
        field = ("objective", "value", "flag", "passes").index(name)
        array = np.empty(count)
        array[:] = given
        values = vector(array, count)
        for i in range(count):
            if field == 0:
                self.points[i].objective = values[i]
            elif field == 1:
                self.points[i].value = values[i]
            elif field == 2:
                self.points[i].flag = <int>values[i]
            else:  # assigning to `passes` adds to the counters
                self.points[i].passes[0] += <Py_ssize_t>values[i]


cdef Points view_of(const Operations* operations, Point** points, Py_ssize_t count):
    """Wrap existing Points for Python, without copying or owning them."""
    cdef Points view = Points.__new__(Points)
    view.operations, view.points, view.count = operations, points, count
    return view


cdef Points new_points(Compiled table, sets):
    """Return a new Point for each of the data sets `sets`, with no arrays attached yet."""
    cdef Py_ssize_t count = len(sets), i
    cdef const Py_ssize_t* chosen = indices(sets, count, table.n_sets)
    cdef Workspace memory = Workspace(count + doubles_for(count, sizeof(Point)))
    cdef Points made = view_of(table.operations, <Point**>memory.start, count)
    cdef Point* first = <Point*>(memory.start + count)
    memset(first, 0, count * sizeof(Point))
    for i in range(count):
        made.points[i] = first + i
        first[i].run, first[i].set, first[i].passes = i, chosen[i], &made.unused_passes
    made.memory = memory
    return made


cdef void call_python(
    const Operations* table, int operation, Context* context, Point** points, Py_ssize_t count
) noexcept nogil:
    """Carry out an operation by calling the table's Python function for it with all the points."""
    with gil:
        try:
            (<dict>table.adapter)[operation](view_of(table, points, count))
        except BaseException as error:
            fail(context, error)


# The table of an `Overridden`: some operations call Python, and the others go to `base`.
cdef struct Overlay:
    Operations operations
    const Operations* base
    bint is_overridden[MOST_OPERATIONS]


cdef void call_overlay(
    const Operations* table, int operation, Context* context, Point** points, Py_ssize_t count
) noexcept nogil:
    if (<const Overlay*>table).is_overridden[operation]:
        call_python(table, operation, context, points, count)
    else:
        call((<const Overlay*>table).base, operation, context, points, count)


cdef class Compiled:
    """The base class of the Python objects that own a table of operations.

    A subclass sets `operations`, and the dict `numbers` from the operations' names to their
    numbers.
    """

    def __cinit__(self, *_arguments, **_options):
        self.n_sets = 1 << 62  # no limit, until a subclass has arrays by data set

    cdef int adapt(self, adapter) except -1:
        """Fill the table with the methods of `adapter` that are named after operations.

        Each such method is called with one argument, a Points.
        """
        self.adapter = {}
        for name, number in self.numbers.items():
            if (method := getattr(adapter, name, None)) is not None:
                self.adapter[number] = method
                self.operations.functions[<int>number] = in_batches
        self.operations.batched, self.operations.calls_python = call_python, True
        self.operations.adapter = <void*>self.adapter
        return 0

    cdef double sweep_work(self, int operation, const Point* point) noexcept:
        """Return a rough count of the arithmetic that an operation does on the point's rows."""
        return 0

    @property
    def calls_python(self):
        return self.operations.calls_python

    @property
    def k(self):
        return self.operations.k

    @property
    def size(self):
        return self.operations.size

    @property
    def cache_size(self):
        return self.operations.cache_size

    @property
    def statistics_size(self):
        return self.operations.statistics_size

    @property
    def coefficient_size(self):
        return self.operations.coefficient_size

    def has(self, str operation):
        """Return whether the table has the operation with this name."""
        return self.operations.functions[<int>self.numbers[operation]] != NULL

    def apply(
        self, str operation, sets, *, int flag=0, ids=None, passes=None, objective=None,
        value=None, **arrays,
    ):
        """Run the named operation on one model for each of `sets`, in place on the given arrays.

        `arrays` are fields of a Point, with a row for each model. `passes` is indexed by `ids`, and
        is added to. Returns the Points, from which the objective, value and flag can be read.
        """
        cdef Points made = new_points(self, sets)
        cdef Py_ssize_t count = made.count, i
        cdef Py_ssize_t* counters = NULL
        cdef const Py_ssize_t* runs = NULL
        made.attach(arrays)
        if ids is not None:
            runs = indices(ids, count, 1 << 62 if passes is None else len(passes))
        if passes is not None:
            counters = <Py_ssize_t*>address(passes, "lqn", sizeof(Py_ssize_t), len(passes), 1, NULL)
        for i in range(count):
            made.points[i].flag, made.points[i].run = flag, i if runs == NULL else runs[i]
            if counters != NULL:
                made.points[i].passes = counters + made.points[i].run
        if objective is not None:
            made.objective = objective
        if value is not None:
            made.value = value
        made.run(self, self.numbers[operation], self.threads)
        return made


cdef class Overridden(Compiled):
    """A copy of the table `base` in which Python functions replace some operations.

    `functions` maps the names of those operations to callables that take a Points.
    """
    cdef Overlay overlay
    cdef Compiled base

    def __cinit__(self, Compiled base not None, dict functions):
        cdef Operations* table = &self.overlay.operations
        cdef int number
        self.base, self.operations, self.numbers = base, table, base.numbers
        self.n_sets, self.threads, self.adapter = base.n_sets, base.threads, {}
        table[0], self.overlay.base = base.operations[0], base.operations
        table.batched, table.calls_python, table.adapter = call_overlay, True, <void*>self.adapter
        for name, function in functions.items():
            number = self.numbers[name]
            self.adapter[number], table.functions[number] = function, in_batches
            self.overlay.is_overridden[number] = True

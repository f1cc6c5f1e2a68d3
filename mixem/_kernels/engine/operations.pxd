# Tables of operations, which the engine's three interfaces share: an EM map (em_map.pxd), a
# component family (families/family.pxd) and a latent structure (structures/structure.pxd).
#
# All operations have one signature. Each reads and writes some fields of a Point, which the header
# of its interface names. Built-in tables have a function for each operation, which handles one
# model. A table that is made of others, or that calls Python, takes all models of a batch in one
# call.
#
# Every call of Python must stand in a separate function. Cython takes the GIL at every exit of a
# function that has a Python variable, which would make the threads wait, and deadlock the C API.
from libc.stdint cimport uint64_t
from libc.stdlib cimport free, malloc

from mixem._kernels.support.alarm cimport Alarm
from mixem._kernels.support.huge_pages cimport ask_for_huge_pages
from mixem._kernels.support.runtime cimport Workspace, align_to_line, team_size
from mixem._kernels.vector.structs cimport LINE, round_up


cdef enum:
    AT_FLOOR = -1  # in `collapsed`: a variance floor holds the component
    USUAL_PASSES = 15  # the typical number of passes in a run, for choosing the threads
    MOST_OPERATIONS = 26  # in one table
    # A sweep with more arithmetic operations than LARGE_SWEEP is itself spread over the threads.
    LARGE_SWEEP = 8_000_000
    # POOL is the size of each thread's memory pool, in doubles. It is enough for the search of a
    # small data set, and fits in an L2 cache.
    POOL = 1 << 15

# One model's parameters, the results of an E-step at them, and room for an operation's other
# arguments. The pointers must be in the order of FIELDS in operations.pyx.
cdef struct Point:
    double* theta  # (size,): the parameters, with any mixing weights first
    double* update  # (size,): the result of the M-step
    double* counts  # (k,): the summed posterior probabilities
    double* cache  # (cache_size,): statistics that the score and the information need
    double* least  # (k, d): the variance floors of the run, zero where there is none
    double* vector  # (size,): a gradient, a direction, or other parameters
    double* statistics  # (statistics_size,): the log-likelihood, then the E-step's weighted sums
    double* coefficients  # (coefficient_size,): the parameters in the form that a sweep takes
    double* variances  # (k, d)
    int* collapsed  # (k,): in how many directions the update has no variance, or AT_FLOOR
    unsigned char* at_floor  # (k,): whether each component is at a variance floor
    Py_ssize_t run  # the index of the run, by which Python looks up the run's state
    Py_ssize_t set  # the index of the data set
    uint64_t seed
    Py_ssize_t* passes  # the run's counter of passes over the data
    const void* request  # further arguments
    double objective  # -inf where theta is invalid
    double value  # a scalar argument or result, whose meaning depends on the operation
    int flag  # likewise, an integer argument or result

# The error and interruption state that the threads of one call share. Once the alarm is raised,
# operations are skipped, their results are meaningless, and every loop must end.
cdef struct Control:
    Alarm alarm
    bint out_of_memory
    bint may_allocate  # by malloc, beyond the pools. In the C API, only a Plan's functions may.
    void* error  # an exception from Python, or NULL

# The working memory of one thread, and its link to the shared Control.
cdef struct Context:
    Control* control
    int thread  # this thread's index; only thread 0 polls for Ctrl-C
    int threads  # the number of threads that this one may start
    double* scratch  # for a single operation on a single model; nothing in it outlives that
    Py_ssize_t scratch_size
    double* pool  # see `allocate`
    Py_ssize_t used
    Py_ssize_t capacity

cdef struct Operations

ctypedef void (*Function)(const Operations*, Context*, Point*) noexcept nogil
ctypedef void (*Batched)(const Operations*, int, Context*, Point**, Py_ssize_t) noexcept nogil
ctypedef void (*Job)(void* argument, Context* context, Py_ssize_t index) noexcept nogil

# A table of operations. The struct of each concrete table begins with this one, so that its
# functions can cast the pointer back.
cdef struct Operations:
    Function functions[MOST_OPERATIONS]  # by operation; NULL where there is nothing to do
    Batched batched  # if not NULL, it is called in place of any function that is not NULL
    void* adapter  # the Python object that `batched` calls, or NULL
    # The table calls Python, directly or through a part, so it takes many models at once, on one
    # thread.
    bint calls_python
    size_t bytes  # the size of the whole struct if a family's BIND may copy it; otherwise zero
    Py_ssize_t k
    Py_ssize_t d
    Py_ssize_t size
    Py_ssize_t cache_size
    Py_ssize_t statistics_size
    Py_ssize_t coefficient_size
    Py_ssize_t scratch_size
    double model_work  # a rough count of the operations of an iteration, without its sweep


cdef inline bint is_aborted(const Context* context) noexcept nogil:
    return context.control.alarm.raised


cdef inline void call(
    const Operations* table, int operation, Context* context, Point** points, Py_ssize_t count
) noexcept nogil:
    """Run a table's operation on `count` points, unless it is absent or the call is aborted."""
    cdef Py_ssize_t i
    if count == 0 or table.functions[operation] == NULL or is_aborted(context):
        return
    if table.batched != NULL:
        table.batched(table, operation, context, points, count)
    else:
        for i in range(count):
            table.functions[operation](table, context, points[i])


cdef inline void in_batches(
    const Operations* _table, Context* _context, Point* _point
) noexcept nogil:
    """Do nothing. This placeholder marks an operation in `functions` that `batched` carries out."""


cdef inline double* allocate(Context* context, Py_ssize_t size) noexcept nogil:
    """Allocate `size` doubles, aligned to a cache line. Release blocks in the reverse order.

    The memory comes from the thread's pool while that lasts, and then from malloc. If there is
    none, this raises the alarm and returns NULL.
    """
    cdef double* start
    size = round_up(max(size, 1), LINE)
    if context.used + size <= context.capacity:
        context.used += size
        return context.pool + context.used - size
    cdef char* block = NULL
    if context.control.may_allocate:
        block = <char*>malloc((size + LINE + 1) * sizeof(double))
    if block == NULL:
        context.control.out_of_memory = context.control.alarm.raised = True
        return NULL
    start = align_to_line(block + sizeof(void*))
    ask_for_huge_pages(start, size)
    (<void**>start - 1)[0] = block
    return start


cdef inline void release(Context* context, void* memory) noexcept nogil:
    """Release a block from `allocate`, or do nothing for NULL.

    Releasing a block of the pool also releases all later blocks of the pool.
    """
    cdef double* start = <double*>memory
    if context.pool <= start < context.pool + context.capacity:
        context.used = start - context.pool
    elif start != NULL:
        free((<void**>start - 1)[0])


cdef inline Py_ssize_t doubles_for(Py_ssize_t count, size_t item_size) noexcept nogil:
    """Return the number of doubles that hold `count` items of `item_size` bytes."""
    return (count * <Py_ssize_t>item_size + 7) // 8


cdef void for_each(
    Context* context, Py_ssize_t count, Job job, void* argument, double work
) noexcept nogil


cdef inline void for_each_group(
    Context* context, Py_ssize_t count, Py_ssize_t n_runs, Job job, void* argument, double work,
    double largest,
) noexcept nogil:
    """Run a job for each of `count` groups of optimisation runs, which have `n_runs` runs in all.

    Many small groups go to separate threads. Otherwise they run in turn, and each spreads its runs
    or its rows over the threads. `work` is that of one iteration of all runs, and `largest` that of
    the largest sweep.
    """
    cdef Py_ssize_t index
    work *= USUAL_PASSES
    cdef int threads = team_size(context.threads, 1 << 30, work)
    if largest <= LARGE_SWEEP and (count >= 4 * threads or count == n_runs):
        for_each(context, count, job, argument, work / count)
    else:
        for index in range(count):
            job(argument, context, index)


cdef class Caller:
    cdef Control control
    cdef Context context
    cdef Workspace memory
    cdef int check(self) except -1

cdef class Compiled:
    cdef Operations* operations
    cdef dict numbers
    cdef Py_ssize_t n_sets  # that a Point may name
    cdef public int threads
    cdef object adapter
    cdef int adapt(self, adapter) except -1
    cdef double sweep_work(self, int operation, const Point* point) noexcept

cdef class Points:
    cdef const Operations* operations
    cdef Workspace memory
    cdef Point** points
    cdef Py_ssize_t count
    cdef Py_ssize_t unused_passes
    cdef int attach(self, dict arrays) except -1
    cdef int run(self, Compiled table, int operation, int threads) except -1

cdef Points new_points(Compiled table, sets)
cdef Points view_of(const Operations* operations, Point** points, Py_ssize_t count)
cdef void fail(Context* context, error) noexcept

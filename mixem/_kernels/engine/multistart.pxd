from mixem._kernels.engine.assessment cimport RunState
from mixem._kernels.engine.loop cimport Method, Run, Solver, Trace
from mixem._kernels.engine.operations cimport Context


cdef struct Multistart

# Sees the runs that have completed an iteration, and may set their status to STOPPED.
ctypedef void (*Observer)(Multistart*, Context*, Py_ssize_t, Run**, Py_ssize_t) noexcept nogil

# Runs from several starts. Team t is the runs from bounds[t] to bounds[t + 1], of one data set.
cdef struct Multistart:
    Solver solver
    bint prunes  # a team's hopeless runs are stopped
    bint keeps_first  # see `prune` in assessment.pxd
    const Py_ssize_t* bounds
    Py_ssize_t n_groups
    Observer observer  # or NULL
    void* argument  # for the observer
    # From `open_multistart` to `close_multistart`:
    Py_ssize_t count
    Run* runs
    RunState* run_states
    Run** going

cdef bint open_multistart(Multistart* multistart, Context* context, Py_ssize_t count) noexcept nogil
cdef void run_multistart(Multistart* multistart, Context* context, bint evaluates) noexcept nogil
cdef void close_multistart(Multistart* multistart, Context* context) noexcept nogil
cdef Py_ssize_t multistart_size(const Solver* solver, Py_ssize_t count) noexcept nogil


cdef class History:
    cdef Trace* by_run
    cdef Py_ssize_t count

cdef class SolverMethod:
    cdef Method method
    cdef object adapter

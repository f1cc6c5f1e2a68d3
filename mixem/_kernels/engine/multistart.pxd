# The interface of multistart.pyx, which runs several starts side by side.
from mixem._kernels.engine.assessment cimport RunState
from mixem._kernels.engine.loop cimport Method, Run, Solver, Trace
from mixem._kernels.engine.operations cimport Context


cdef struct Multistart

# A callback that gets the number of an iteration and the runs that have completed it. It may set
# their status to STOPPED.
ctypedef void (*Observer)(Multistart*, Context*, Py_ssize_t, Run**, Py_ssize_t) noexcept nogil

# Runs from several starts. Group g has the runs from bounds[g] up to bounds[g + 1]. They belong to
# one data set, and are compared with each other for pruning.
cdef struct Multistart:
    Solver solver
    bint prunes  # stop the runs that cannot win their group
    bint keeps_first  # see `prune` in assessment.pxd
    const Py_ssize_t* bounds
    Py_ssize_t n_groups
    Observer observer  # or NULL
    void* argument  # for the observer
    # These are valid from `open_multistart` to `close_multistart`:
    Py_ssize_t count
    Run* runs
    RunState* run_states
    Run** going  # (2 count,): the unfinished runs, and then scratch for a second list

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

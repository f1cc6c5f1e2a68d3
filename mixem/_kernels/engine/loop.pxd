# The state of an optimization run, and the interface of the solver loop in loop.pyx.
from mixem._kernels.engine.bfgs cimport State
from mixem._kernels.engine.operations cimport Context, Operations, Point


# The status of a run. solvers/iterate.py has the same numbers for the first five.
cdef enum Status:
    CONVERGED
    MAX_ITER
    DEGENERATE
    STOPPED
    FAILED
    RUNNING

# The values of a run's objective, by iteration, since the objective was last revised. Whoever sets
# `is_kept` must free the values. Without it they are only counted.
cdef struct Trace:
    double* values
    Py_ssize_t size
    Py_ssize_t capacity
    bint is_kept

# One optimization from one start. `point` comes first, so a Run* can be cast to a Point*.
cdef struct Run:
    Point point
    Point trial  # the next iterate
    Point escape  # the end of the last probe, which may be better than a saddle point
    double* vector  # (size,)
    Status status
    Py_ssize_t iterations
    double tol  # if zero, the run goes on to max_iter
    double gain  # the increase of the objective in the last iteration
    double hint  # all further gains, as extrapolated from the last two
    double remaining  # the method's estimate of how far the objective is below the optimum
    double rise  # the trial's objective minus the point's
    bint retries  # the method has made no progress on purpose, and wants another iteration
    bint has_escape
    int escapes_left
    double probed  # the objective that the last probe reached
    double probed_hint  # `hint` at the time of that probe
    State bfgs
    Trace trace

cdef struct Method

ctypedef void (*Stage)(Method*, const Operations*, Context*, Run**, Py_ssize_t) noexcept nogil

# An iterative method, as four stages that the loop calls. It is either the compiled quasi-Newton
# method, or an accelerator that is written in Python.
cdef struct Method:
    Stage begin  # initializes new runs
    Stage estimate  # point, hint -> remaining. It is called on each point before `advance`.
    Stage advance  # point -> trial, rise, retries
    Stage forget  # clears the method's history, after the loop has moved the runs itself
    bint is_monotone  # it never lowers the objective on purpose
    bint certifies  # `remaining` is reliable; otherwise a probe must confirm convergence
    bint starts_with_em  # the quasi-Newton method takes EM steps for as long as they are fast
    void* adapter  # a Python object, or NULL

# An EM map, a method, and the options of the loop.
cdef struct Solver:
    const Operations* map
    Method* method
    Method* prober  # the method of the probes, which must have `certifies`
    Py_ssize_t max_iter
    bint seeks_saddles  # probe beside possible saddle points before accepting convergence
    bint revises  # let the map impose variance floors during a run

cdef Method quasi_newton(bint starts_with_em) noexcept nogil
cdef Py_ssize_t lay_out_point(const Operations* map, double* base, Point* point) noexcept nogil
cdef Py_ssize_t lay_out_run(const Solver* solver, double* base, Run* run) noexcept nogil
cdef void copy_point(const Operations* map, Point* target, const Point* source) noexcept nogil
cdef void extend(Context* context, Trace* trace, double value) noexcept nogil
cdef void begin(
    const Solver* solver, Context* context, Run** runs, Py_ssize_t count
) noexcept nogil
cdef void iterate(
    const Solver* solver, Context* context, Run** runs, Py_ssize_t count
) noexcept nogil


cdef inline Py_ssize_t keep_running(Run** runs, Py_ssize_t count) noexcept nogil:
    """Remove the runs that have ended from the list, in place, and return how many are left."""
    cdef Py_ssize_t left = 0
    cdef Py_ssize_t i
    for i in range(count):
        runs[left] = runs[i]
        left += runs[i].status == RUNNING
    return left


cdef inline Py_ssize_t collapses(Py_ssize_t k, const Point* point) noexcept nogil:
    """Return the number of directions without variance, summed over the update's components."""
    cdef Py_ssize_t total = 0
    cdef Py_ssize_t c
    for c in range(k):
        total += max(point.collapsed[c], 0)
    return total


cdef inline bint is_constrained(Py_ssize_t k, const Point* point) noexcept nogil:
    """Return whether some component has collapsed or is at a variance floor."""
    cdef Py_ssize_t c
    for c in range(k):
        if point.collapsed[c]:
            return True
    return False

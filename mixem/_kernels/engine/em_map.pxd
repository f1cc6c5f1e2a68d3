# The interface of an EM map, which is all that the solver loop knows of a model. These are its
# operations, with the fields of a Point (operations.pxd) that each reads -> writes. An "evaluated
# point" is one that holds the results of EVALUATE.
#
#   EVALUATE       theta -> objective, update, counts, collapsed, cache. One E-step and M-step,
#                  which adds one to `passes`. With `flag`, theta comes from outside the solver,
#                  and any variance that lies below its floor is first raised to it.
#   SCORE          the evaluated point -> vector: the gradient of the objective.
#   PRECONDITION   the evaluated point, vector -> vector: multiplied by the matrix that takes the
#                  score to the EM step, which is the inverse of the complete-data information.
#   CONSTRAIN      the evaluated point, vector -> vector: parameters that were extrapolated from the
#                  point, moved back within the constraints.
#   TOL_FACTOR     the evaluated point -> value: a factor on tol, below 1 where the objective may be
#                  very flat. With `flag` it may be above 1, on a ridge that is too costly to
#                  follow: the default solver then ends a run that lately gained under value * tol.
#   ESCAPE         the evaluated point, flag -> vector, flag: parameters to try beside a possible
#                  saddle point. `flag` comes in as the number of the attempt, and goes out as an
#                  Outcome.
#   REVISE         the evaluated point -> least, flag: whether the map has changed the objective by
#                  imposing a variance floor. If so, it has also evaluated the point anew.
#   MAY_OVERSHOOT  least -> flag: whether the update can lower the objective, so that a shorter
#                  step must be tried.
#   ASSESS         the evaluated point -> vector: an Assessment, by which a search ranks optima.
#
# Only EVALUATE is required. The quasi-Newton solvers also need SCORE and PRECONDITION. A model
# without components has k = 1, with its number of rows as the count. A model without variance
# floors has d = 0.
from mixem._kernels.engine.operations cimport Compiled, Operations, Point


cdef enum MapOperation:
    EVALUATE
    SCORE
    PRECONDITION
    CONSTRAIN
    TOL_FACTOR
    ESCAPE
    REVISE
    MAY_OVERSHOOT
    ASSESS

# The result of an ESCAPE attempt.
cdef enum Outcome:
    NO_MORE = -1  # neither this attempt nor any later one has parameters to try
    NOT_THIS = 0  # this attempt has none, but a later one may
    FOUND = 1

cdef enum:
    NO_OPTIMUM = 1 << 20  # in collapsed[0], this value ends the run with the status DEGENERATE

cdef struct EMMap:
    Operations operations
    const double* sweep_work  # by data set: a rough count of the operations of an E-step


cdef class CompiledMap(Compiled):
    cdef double sweep_work(self, int operation, const Point* point) noexcept

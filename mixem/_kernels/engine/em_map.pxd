# An EM map: all that the solver loop knows of a model. Its operations, with the fields of a Point
# that each reads -> writes:
#
#   EVALUATE       theta -> objective, update, counts, collapsed, cache, and one more of `passes`.
#                  With `flag`, theta comes from outside: it may lie below a floor, and is raised.
#   SCORE          the evaluated point -> vector: the gradient of the objective.
#   PRECONDITION   the evaluated point, vector -> vector: multiplied by the matrix that takes the
#                  score to the EM step, which is the inverse of the complete-data information.
#   CONSTRAIN      the evaluated point, vector -> vector: parameters that were extrapolated from the
#                  point, moved back within the constraints.
#   TOL_FACTOR     the evaluated point -> value: below 1 where the objective may be very flat.
#                  With `flag` it may be above 1, on a ridge that is too costly to follow: the
#                  default solver then ends a run that lately gained less than that times its tol.
#   ESCAPE         the evaluated point, flag -> vector, flag: the parameters with that number to try
#                  beside a possible saddle, and an Outcome.
#   REVISE         the evaluated point -> least, flag: whether it has changed the objective, by
#                  laying a floor. The point is then evaluated anew.
#   MAY_OVERSHOOT  least -> flag: whether the update can lower the objective, so that a shorter
#                  step must be tried.
#   ASSESS         the evaluated point -> vector: a Verdict, by which a search ranks optima.
#
# Only EVALUATE is required, and SCORE with PRECONDITION for the quasi-Newton solvers. A model
# without components has k = 1, with its number of rows as the count. Without floors, d = 0.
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

cdef enum Outcome:
    NO_MORE = -1  # neither with this number nor with a higher one
    NOT_THIS = 0
    FOUND = 1

cdef enum:
    NO_OPTIMUM = 1 << 20  # as the first of `collapsed`: the run ends, with the status DEGENERATE

cdef struct EMMap:
    Operations operations
    const double* sweep_work  # by data set: a rough count of the operations of an E-step


cdef class CompiledMap(Compiled):
    cdef double sweep_work(self, int operation, const Point* point) noexcept

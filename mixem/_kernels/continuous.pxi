# The operations that the EM maps of state spaces and of mixed models share. Each map defines
# `row_weight`, `is_on_costly_ridge` and `has_one_optimum`.
#
# These models have no components, but a race recognises runs that have met by their counts. So a
# point has two: the effective number of random effects or state disturbances, which is the trace of
# L' N L for a covariance's root L and the information N, and the rest of the rows' weight.
from mixem._kernels.engine.em_map cimport ASSESS, MAY_OVERSHOOT, NO_OPTIMUM, TOL_FACTOR
from mixem._kernels.engine.assessment cimport Assessment


cdef enum:
    HAS_ONE_OPTIMUM = MOST_OPERATIONS - 4  # a converged point -> flag: no other is plausible


cdef double effective_number(
    Py_ssize_t n, const double* root, const double* information
) noexcept nogil:
    cdef double trace = 0
    cdef Py_ssize_t i, j
    for i in range(n):
        for j in range(n):
            trace += information[i * n + j] * dot(root + i * n, root + j * n, n)
    return trace


cdef void set_counts(
    Point* point, double effective, double total, bint is_unbounded
) noexcept nogil:
    """A run whose likelihood grows without bound is ended. A start is not: it may only be poor."""
    point.counts[0], point.counts[1] = effective, total - effective
    point.collapsed[0], point.collapsed[1] = NO_OPTIMUM if is_unbounded and not point.flag else 0, 0


cdef void assess(const Operations* table, Context* _context, Point* point) noexcept nogil:
    cdef Assessment* assessment = <Assessment*>point.vector
    assessment.degeneracy, assessment.unit = point.collapsed[0], row_weight(table, point.set)
    assessment.spurious = assessment.at_floor = 0


cdef void tol_factor(const Operations* table, Context* context, Point* point) noexcept nogil:
    """The likelihood is very flat where a variance nears zero. A costly ridge is left once it gains
    less than 0.5 at the default tol, which is what a change of one standard error is worth."""
    point.value = 5000 if point.flag and is_on_costly_ridge(table, context, point) else 1e-2


cdef void may_overshoot(const Operations* _table, Context* _context, Point* point) noexcept nogil:
    point.flag = True


cdef void flag_one_optimum(const Operations* table, Context* _context, Point* point) noexcept nogil:
    point.flag = has_one_optimum(table, point)


cdef set_shared_operations(CompiledMap map, Operations* table):
    map.numbers = map.numbers | {"has_one_optimum": HAS_ONE_OPTIMUM}
    table.functions[<int>HAS_ONE_OPTIMUM] = flag_one_optimum
    table.k, table.functions[<int>TOL_FACTOR] = 2, tol_factor
    table.functions[<int>ASSESS], table.functions[<int>MAY_OVERSHOOT] = assess, may_overshoot

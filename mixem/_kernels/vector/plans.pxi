# The names by which Python requests a sweep's Plan, its estimated cost, and its validation.
from mixem._kernels.support.arrays cimport require
from mixem._kernels.vector.structs cimport (
    BITS, COUNTS, DIAGONAL, FULL, GATE, GIVEN, LINEAR, NOISY, POINTWISE, PRODUCTS, REGRESSION,
    SQUARES, STUDENT, SUMS, TERMS, univariate_columns,
)

# The other density kinds are reached only through a family's table of operations.
cdef dict KINDS = {
    "full": FULL, "diagonal": DIAGONAL, "linear": LINEAR, "given": GIVEN, "gate": GATE,
}
cdef dict MOMENTS = {
    "counts": COUNTS, "sums": SUMS, "squares": SQUARES, "products": PRODUCTS, "terms": TERMS,
}


cdef double row_work(const Plan* plan) noexcept nogil:
    """Estimate the floating-point operations that a sweep spends on one row."""
    cdef double d = 1 if plan.density == GIVEN else plan.d
    cdef double triangles = (
        (plan.density == FULL or plan.density == STUDENT) + (plan.moments == PRODUCTS)
    )
    if plan.density == BITS:
        d /= 16
    if plan.density == POINTWISE:
        d = 40 * univariate_columns(plan)
    if plan.density >= REGRESSION:
        d = plan.variables
        triangles = plan.k / 2.0 if plan.density == GATE else 4 + d if plan.density == NOISY else 1
    return plan.k * (triangles * d * d + (7 + 8 * plan.rank) * d + 30 + 1000 * (plan.draws > 1))


cdef int check_plan(
    const Plan* plan, bint has_location, bint has_factor, bint has_center, bint shared
) except -1:
    """Raise ValueError unless the kernels can run the plan with the arrays that were supplied."""
    cdef bint is_gate = plan.density == GATE
    require(plan.k > 0 and plan.d > 0 and (plan.density != GIVEN or plan.d == plan.k), "k or d")
    require(has_location or plan.density in (LINEAR, GIVEN), "location")
    require(plan.moments == COUNTS or (plan.moments == TERMS) == is_gate, "moments")
    require(not is_gate or (plan.k == 1 or not shared) and not has_center, "factor or center")
    require(plan.density == GIVEN or has_factor, "factor")
    return require(has_center or plan.moments != PRODUCTS, "center")

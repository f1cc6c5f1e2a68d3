# Equal entries and single fixed entries in a mixture. ties.pxd has the formulas.
from mixem._kernels.engine.ties cimport equalize, multiply_within

cdef enum:
    # Of averaging and normalising probabilities in turn. A step of a solver needs two or three, and
    # a start that is far from the constraints some tens.
    MOST_PROJECTIONS = 500

# A variance that the constraints raise by so much no longer belongs to a collapse.
cdef double RESCUED = 1e3


cdef void precondition_freely(
    const void* owner, Context* context, Point** points, Py_ssize_t count
) noexcept nogil:
    cdef const Mixture* mixture = <const Mixture*>owner
    call(mixture.family, families.PRECONDITION, context, points, count)
    call_structure(mixture, structures.PRECONDITION, context, points, count)


cdef void keep_ties(
    const Mixture* mixture, Context* context, Point* point, double* theta
) noexcept nogil:
    """Make the entries of a theta equal that must be. Those of a latent structure must also sum to
    one. A family's probabilities keep their sums under any ties that are allowed."""
    cdef Point moved = point[0]
    cdef Point* only = &moved
    cdef int _round
    moved.theta = moved.vector = theta
    for _round in range(MOST_PROJECTIONS):
        if not (equalize(&mixture.ties, theta, True) > 1e-15 and mixture.ties_structure):
            return
        call(mixture.structure, structures.CONSTRAIN, context, &only, 1)
    equalize(&mixture.ties, theta, True)


cdef void forgive_collapse(
    const Mixture* mixture, Context* context, Point* point, double* tied
) noexcept nogil:
    """A component may be on too few rows for a variance of its own, and yet have one through the
    ties. In several columns that needs the common one: otherwise it may still be flat somewhere."""
    cdef Py_ssize_t d = mixture.family.d, entries = mixture.family.k * d, c, i
    cdef double* variances = allocate(context, 2 * entries)
    cdef double* raised = variances + entries
    cdef Point other = point[0]
    cdef bint is_common
    for i in range(0 if variances == NULL else 2):
        other.theta, other.variances = tied if i else point.update, variances + i * entries
        find_variances(mixture, context, &other)
    for i in range(0 if is_aborted(context) else entries):
        is_common = d == 1
        for c in range(mixture.family.k):
            is_common |= c != i // d and raised[c * d + i % d] == raised[i]
        if is_common and raised[i] > RESCUED * variances[i] and point.collapsed[i // d] > 0:
            point.collapsed[i // d] -= 1
    release(context, variances)


cdef void tie_update(const Mixture* mixture, Context* context, Point* point) noexcept nogil:
    """Replace the M-step of the family, of the structure or of both by the constrained step."""
    cdef Py_ssize_t k = mixture.family.k, size = mixture.family.size, i
    cdef Point step = point[0]
    cdef Point* only = &step
    cdef bint is_of_family
    step.vector, step.update = allocate(context, size), point.theta  # which has not collapsed
    if step.vector == NULL:
        return
    score(mixture, context, &only, 1)
    precondition(mixture, context, &only, 1)
    for i in range(size):
        is_of_family = k <= i < mixture.family_end
        if mixture.ties_family if is_of_family else mixture.ties_structure:
            step.vector[i] += point.theta[i]
        else:
            step.vector[i] = point.update[i]
    if mixture.ties_structure:
        call_structure(mixture, structures.CONSTRAIN, context, &only, 1)
    if mixture.ties_family:
        step.flag = False
        call(mixture.family, families.CONSTRAIN, context, &only, 1)
    keep_ties(mixture, context, point, step.vector)
    if mixture.ties_family and collapses(k, point):
        forgive_collapse(mixture, context, point, step.vector)
    copy_theta(mixture, point.update, step.vector)
    release(context, step.vector)

# Tied (equal) parameters and single fixed entries in a mixture. ties.pxd has the formulas.
from mixem._kernels.engine.ties cimport equalize, multiply_within

cdef enum:
    # MOST_PROJECTIONS limits the alternating projections that average tied probabilities and
    # normalize them. A solver's step needs two or three, and a start that is far from the
    # constraints needs some tens.
    MOST_PROJECTIONS = 500

# A variance that the ties raise by more than the factor RESCUED no longer counts as collapsed.
cdef double RESCUED = 1e3


cdef void precondition_freely(
    const void* owner, Context* context, Point** points, Py_ssize_t count
) noexcept nogil:
    """Multiply each `vector` by the inverse complete-data information, ignoring the ties."""
    cdef const Mixture* mixture = <const Mixture*>owner
    call(mixture.family, families.PRECONDITION, context, points, count)
    call_structure(mixture, structures.PRECONDITION, context, points, count)


cdef void keep_ties(
    const Mixture* mixture, Context* context, Point* point, double* theta
) noexcept nogil:
    """Make the tied entries of `theta` equal, in place.

    The probabilities of a latent structure must also sum to one, so they are averaged and
    normalized in turn. A family's probabilities keep their sums under any ties that are allowed.
    """
    cdef Point moved = point[0]
    cdef Point* only = &moved
    cdef int _round
    moved.theta = moved.vector = theta
    for _round in range(MOST_PROJECTIONS):
        if not (equalize(&mixture.ties, theta, True) > 1e-15 and mixture.ties_structure):
            return
        call(mixture.structure, structures.CONSTRAIN, context, &only, 1)
    equalize(&mixture.ties, theta, True)


cdef void clear_rescued_collapse(
    const Mixture* mixture, Context* context, Point* point, double* tied
) noexcept nogil:
    """Lower `point.collapsed` for each variance that the ties have rescued from collapse.

    A component may have too few rows to estimate a variance, and yet get one through the ties.
    `tied` is the update with the ties applied. With several columns the variance must be shared
    with another component, since the covariance matrix may otherwise still be singular.
    """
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
    """Replace the M-step of the family, of the structure or of both by a constrained scoring step.

    Only a part that has ties is replaced. ties.pxd gives the step.
    """
    cdef Py_ssize_t k = mixture.family.k, size = mixture.family.size, i
    cdef Point step = point[0]
    cdef Point* only = &step
    cdef bint is_of_family
    # theta stands in for the update, because theta has not collapsed.
    step.vector, step.update = allocate(context, size), point.theta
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
        clear_rescued_collapse(mixture, context, point, step.vector)
    copy_theta(mixture, point.update, step.vector)
    release(context, step.vector)

# The result of a fit through a plan: the conditions of its components, its status, and its sorted
# public parameters. This is the counterpart of fitting/results/report.py.
from mixem._kernels.engine.assessment cimport EMPTY, ON_FLOOR, REGULAR
from mixem._kernels.engine.loop cimport CONVERGED, DEGENERATE, STOPPED
from mixem._kernels.families.encoded cimport fewest_events

# The codes of _support/conditions.py that the search has no use for.
cdef enum:
    UNDETERMINED = 4
    WEIGHTS_UNDETERMINED = 5
    SPURIOUS = 6


cdef inline double* statistics_of_structure(const Mixture* mixture, Point* point) noexcept nogil:
    """Return the latent structure's statistics at an evaluated point. For independent rows they are
    the components' counts, and otherwise they end the cache."""
    if mixture.is_fused:
        return point.counts
    return point.cache + mixture.family.cache_size - mixture.structure.statistics_size


cdef bint find_conditions(
    const Problem* problem, Point point, bint is_converged, signed char* conditions
) noexcept nogil:
    """Write each component's condition, and return whether these make the fit degenerate.

    A variance floor that the user gave does not. Nearly empty, spurious and undetermined components
    are marked only if the fit has converged.
    """
    cdef const Mixture* mixture = &problem.mixture
    cdef const unsigned char* may_be_empty = mixture.criteria.held
    cdef Context* context = problem.arena.context
    cdef Py_ssize_t k = mixture.family.k, c
    cdef const double* assessed = point.statistics + 3
    cdef const double* is_spurious = assessed + k
    cdef double fewest = fewest_events() * problem.binding.row_weight
    cdef bint is_degenerate = False
    point.flag, point.value = True, problem.program.rules.thin_rows
    run(&mixture.map.operations, DIAGNOSE, context, &point)
    memset(point.at_floor, False, k)
    run(mixture.family, families.UNDETERMINED, context, &point)
    point.flag, point.value = False, problem.binding.row_weight
    point.statistics = statistics_of_structure(mixture, &point)
    run(mixture.structure, structures.UNDETERMINED, context, &point)
    for c in range(k):  # an empty component has infinite log odds, but they are not the cause
        point.flag &= not point.counts[c] < fewest
    for c in range(k):
        conditions[c] = <signed char>assessed[c]
        if is_converged and conditions[c] == REGULAR:
            if point.counts[c] < fewest and not (may_be_empty != NULL and may_be_empty[c]):
                conditions[c] = EMPTY
            elif is_spurious[c]:
                conditions[c] = SPURIOUS
            elif point.at_floor[c]:
                conditions[c] = UNDETERMINED
            elif point.flag:
                conditions[c] = WEIGHTS_UNDETERMINED
        if not (conditions[c] == ON_FLOOR and mixture.criteria.floor_is_given):
            is_degenerate |= conditions[c] != REGULAR
    return is_degenerate


cdef void make_public(const Problem* problem, Point point, bint settles) noexcept nogil:
    """Convert `point.theta` in place from working to public parameters, with the fixed values
    exactly as they were given. With `settles`, the latent structure also sets those of its
    parameters that depend on the rows."""
    cdef const Mixture* mixture = &problem.mixture
    cdef const double* constants = problem.program.constants
    cdef Context* context = problem.arena.context
    cdef Py_ssize_t i
    run(mixture.family, families.TO_PUBLIC, context, &point)
    run(mixture.structure, structures.TO_PUBLIC, context, &point)
    run(mixture.structure, structures.DERIVE, context, &point)
    if settles:
        point.statistics = statistics_of_structure(mixture, &point)
        run(mixture.structure, structures.SETTLE, context, &point)
    for i in range(mixture.family.size):
        point.theta[i] = point.theta[i] if isnan(constants[i]) else constants[i]


cdef Py_ssize_t* sorting_order(const Problem* problem, double* theta) noexcept nogil:
    """Return the order (k,) that sorts the components of the public parameters by location. Only
    components of the same kind are exchanged."""
    cdef const Program* program = problem.program
    cdef Py_ssize_t* order = order_of(problem.arena, program.family, theta)
    cdef Py_ssize_t c, j
    for c in range(0 if order == NULL else problem.mixture.family.k):
        j = c  # each position takes the first remaining component of its kind
        while program.kinds[order[j]] != program.kinds[c]:
            j += 1
        while j > c:
            order[j], order[j - 1], j = order[j - 1], order[j], j - 1
    return order


cdef void reorder(
    const Problem* problem, const Py_ssize_t* order, double* theta, double* scratch
) noexcept nogil:
    """Permute the components of `theta`, or of any array with its layout, in place."""
    cdef const Program* program = problem.program
    cdef Py_ssize_t k = problem.mixture.family.k, width = program.n_places, c, j
    cdef double* matrix = theta + program.rules.matrix
    memcpy(scratch, theta, problem.mixture.family.size * sizeof(double))
    for c in range(k):
        for j in range(width):
            theta[program.places[c * width + j]] = scratch[program.places[order[c] * width + j]]
    for c in range(k if program.rules.matrix >= 0 else 0):
        memcpy(scratch, matrix + c * k, k * sizeof(double))
        for j in range(k):
            matrix[c * k + j] = scratch[order[j]]


cdef bint conclude(
    const Problem* problem, Point* best, signed char* status, signed char* conditions, double* marks
) noexcept nogil:
    """Turn the search's best point into the result, and return False if memory runs out.

    Its `theta` becomes the sorted public parameters, and its objective the log-likelihood. `status`
    becomes DEGENERATE where it should. Unless they are NULL, `conditions` (k,) receives those of
    the sorted components, and `marks` (size,) is reordered along with the parameters.
    """
    cdef const Mixture* mixture = &problem.mixture
    cdef Context* context = problem.arena.context
    cdef Py_ssize_t k = mixture.family.k, c
    cdef signed char* found = <signed char*>take(problem.arena, k, 1)
    cdef const Py_ssize_t* order = NULL
    if found == NULL:
        return False
    if find_conditions(problem, best[0], status[0] == CONVERGED, found) and status[0] != STOPPED:
        status[0] = DEGENERATE
    if mixture.has_prior:
        best.flag = False
        run(&mixture.map.operations, LOG_LIKELIHOOD, context, best)
    make_public(problem, best[0], True)
    if problem.program.rules.is_sorted and not problem.is_labelled:
        order = sorting_order(problem, best.theta)
    if order != NULL:
        reorder(problem, order, best.theta, best.update)
        if marks != NULL:
            reorder(problem, order, marks, best.update)
    run(mixture.structure, structures.DERIVE, context, best)
    for c in range(0 if conditions == NULL else k):
        conditions[c] = found[c if order == NULL else order[c]]
    return not is_aborted(context)

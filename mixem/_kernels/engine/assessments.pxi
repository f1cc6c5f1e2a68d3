# The assessment of a mixture's optima, and the diagnosis of irregular components. assessment.pxd
# has the rules that these functions apply.
from mixem._kernels.engine.assessment cimport (
    ON_FLOOR, REGULAR, condition_of, is_too_narrow, assessment_of,
)


cdef void find_variances(const Mixture* mixture, Context* context, Point* point) noexcept nogil:
    """Write the variances (k, d) of theta to `point.variances`, with infinity for absent ones."""
    cdef Py_ssize_t i
    for i in range(mixture.family.k * mixture.family.d):
        point.variances[i] = INFINITY
    call_family(mixture, families.VARIANCES, context, point)


cdef double* fewest_counts(const Mixture* mixture, Context* context, Point* point) noexcept nogil:
    """Return the count of each component's smallest inner component, for nested mixtures.

    A component that is no mixture keeps its count. The caller releases the result (k,). It is NULL
    if no component is a mixture.
    """
    cdef Py_ssize_t k = mixture.family.k, d = mixture.family.d, i
    if mixture.family.functions[<int>families.INNER_COUNTS] == NULL:
        return NULL
    cdef double* fewest = allocate(context, k + k * d)
    cdef Point inner = point[0]
    if fewest != NULL:
        memcpy(fewest, point.counts, k * sizeof(double))
        inner.variances = fewest + k
        call_family(mixture, families.INNER_COUNTS, context, &inner)
    for i in range(0 if is_aborted(context) else k * d):
        fewest[i // d] = min(fewest[i // d], inner.variances[i])
    return fewest


cdef Assessment assess(
    const Mixture* mixture, Context* context, Point* point, const Criteria* criteria,
    double* conditions,
) noexcept nogil:
    """Return the Assessment of an evaluated point: its degeneracy and its penalty.

    `conditions` (k,) receives each component's Condition, unless it is NULL.
    """
    cdef Py_ssize_t k = mixture.family.k, d = mixture.family.d, index = point.set, c, j
    cdef double unit = mixture.row_weight[index]
    cdef const int* collapsed = point.collapsed
    cdef const double* variances = NULL
    cdef Point** copy = NULL
    cdef int* counted
    if is_constrained(k, point) and has_floor(mixture, point):
        copy = copies_of(mixture, context, &point, 1)
        if copy == NULL:
            return Assessment(0, 0, 0, unit)
        if mixture.floor != NULL:
            find_variances(mixture, context, copy[0])
            variances = copy[0].variances
        # The floor of a continuous component that is mixed with discrete ones is no sign of tied
        # data, so it earns no penalty.
        collapsed = counted = <int*>copy[0].at_floor
        for c in range(k):
            counted[c] = point.collapsed[c]
            if mixture.has_count_floor and counted[c] == AT_FLOOR:
                counted[c] = 0
                for j in range(c * d, c * d + d):
                    counted[c] = AT_FLOOR if is_from_data(mixture, point, j) else counted[c]
    cdef double* fewest = fewest_counts(mixture, context, point)
    cdef Assessment assessment = assessment_of(
        criteria, point.counts, point.counts if fewest == NULL else fewest, collapsed,
        mixture.total[index], unit, mixture.forced[index], variances,
        NULL if variances == NULL else mixture.resolution + index * d,
    )
    release(context, fewest)
    for c in range(0 if conditions == NULL else k):
        conditions[c] = <int>condition_of(criteria, point.counts, collapsed, unit, c)
        if conditions[c] == <int>REGULAR and point.collapsed[c] == AT_FLOOR:
            conditions[c] = <int>ON_FLOOR
    release(context, copy)
    return assessment


cdef Py_ssize_t count_spurious(
    const Mixture* mixture, Context* context, Point* point, double* is_spurious
) noexcept nogil:
    """Count the components that have only a few rows, and far less variance than the others.

    `is_spurious` (k,) is NULL, or comes in as zeros and gets a 1 for each such component.
    """
    cdef Py_ssize_t k = mixture.family.k, d = mixture.family.d, found = 0, c, i
    cdef double most = mixture.few_rows * mixture.row_weight[point.set]
    cdef const double* floor = NULL
    cdef Point** copy = NULL
    cdef double* fewest = fewest_counts(mixture, context, point)
    for c in range(k if most > 0 else 0):
        if not ((point.counts if fewest == NULL else fewest)[c] <= most
                and point.collapsed[c] == 0):
            continue
        if copy == NULL:
            copy = copies_of(mixture, context, &point, 1)
            if copy == NULL:
                break
            find_variances(mixture, context, copy[0])
            for i in range(k * d if mixture.floor != NULL else 0):
                copy[0].variances[i] = copy[0].variances[i] if mixture.floored[i] else INFINITY
        if not is_too_narrow(k, d, point.counts, copy[0].variances, NULL, c):
            continue
        if mixture.floor != NULL:  # measured only now, since that costs as much as many sweeps
            floor = data_floor(mixture, context, point.set)
        if is_too_narrow(k, d, point.counts, copy[0].variances, floor, c):
            found += 1
            if is_spurious != NULL:
                is_spurious[c] = 1
    release(context, copy)
    release(context, fewest)
    return found


cdef Assessment final_assessment(
    const Mixture* mixture, Context* context, Point* point
) noexcept nogil:
    """Return the Assessment of a finished run's point.

    If the search chose the starts, each spurious component also counts as a degeneracy.
    """
    cdef Assessment assessment = assess(mixture, context, point, &mixture.criteria, NULL)
    if mixture.criteria.thin_rows:
        assessment.degeneracy += count_spurious(mixture, context, point, NULL)
    return assessment


cdef void diagnose(const Mixture* mixture, Context* context, Point* point) noexcept nogil:
    """Write the assessment of a point and of each of its components to `point.statistics`.

    The output is the Assessment's degeneracy, spurious and at_floor, then each component's
    Condition, and then whether each is spurious. `point.value` gives the criteria's `thin_rows`,
    and `point.flag` their `is_for_selection`.
    """
    cdef Criteria criteria = mixture.criteria
    cdef double* record = point.statistics
    cdef Py_ssize_t k = mixture.family.k
    criteria.thin_rows, criteria.is_for_selection = point.value, point.flag
    cdef Assessment assessment = assess(mixture, context, point, &criteria, record + 3)
    record[0], record[1], record[2] = (
        assessment.degeneracy, assessment.spurious, assessment.at_floor
    )
    memset(record + 3 + k, 0, k * sizeof(double))
    count_spurious(mixture, context, point, record + 3 + k)

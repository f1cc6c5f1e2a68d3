# How a mixture's optima are ranked, and what is irregular about each component. assessment.pxd has the
# rules.
from mixem._kernels.engine.assessment cimport ON_FLOOR, REGULAR, condition_of, is_too_narrow, assessment_of


cdef void find_variances(const Mixture* mixture, Context* context, Point* point) noexcept nogil:
    """They are infinite where a component has none."""
    cdef Py_ssize_t i
    for i in range(mixture.family.k * mixture.family.d):
        point.variances[i] = INFINITY
    call_family(mixture, families.VARIANCES, context, point)


cdef double* fewest_counts(const Mixture* mixture, Context* context, Point* point) noexcept nogil:
    """(k,), to be released: the count of each component's smallest inner component, or else its
    own. NULL if no component is a mixture."""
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
    """`conditions` (k,) is an output, or NULL."""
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
        # The floor of a density beside counts is no sign of ties, so it earns no penalty.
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
    """The components that have only a few rows, and far less variance than the others.

    `is_spurious` (k,) is an output that must be zero, or NULL.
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
        if mixture.floor != NULL:  # only now, since measuring it costs as much as many sweeps
            floor = data_floor(mixture, context, point.set)
        if is_too_narrow(k, d, point.counts, copy[0].variances, floor, c):
            found += 1
            if is_spurious != NULL:
                is_spurious[c] = 1
    release(context, copy)
    release(context, fewest)
    return found


cdef Assessment final_assessment(const Mixture* mixture, Context* context, Point* point) noexcept nogil:
    """Of a run that has ended. Where the search chose the starts, a spurious component counts as a
    degeneracy."""
    cdef Assessment assessment = assess(mixture, context, point, &mixture.criteria, NULL)
    if mixture.criteria.thin_rows:
        assessment.degeneracy += count_spurious(mixture, context, point, NULL)
    return assessment


cdef void diagnose(const Mixture* mixture, Context* context, Point* point) noexcept nogil:
    """With the criteria's `thin_rows` from `value` and `is_for_selection` from `flag`, the statistics get
    the three numbers of a Verdict, each component's Condition, and whether each is spurious."""
    cdef Criteria criteria = mixture.criteria
    cdef double* record = point.statistics
    cdef Py_ssize_t k = mixture.family.k
    criteria.thin_rows, criteria.is_for_selection = point.value, point.flag
    cdef Assessment assessment = assess(mixture, context, point, &criteria, record + 3)
    record[0], record[1], record[2] = assessment.degeneracy, assessment.spurious, assessment.at_floor
    memset(record + 3 + k, 0, k * sizeof(double))
    count_spurious(mixture, context, point, record + 3 + k)

# Variance floors. Each run has a `least` for each component and column, which is zero without one.
#
# A floor that users give is under all components from the start, and so is that of a density beside
# counts: those are the base. Otherwise a run is exact until a component collapses, and only then
# does that component get the data's floor. So a fit that is not degenerate never meets one.
from mixem._kernels.support.spacing cimport FLOOR_ROWS, measure_floor


cdef inline bint has_floor(const Mixture* mixture, const Point* point) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(mixture.family.k * mixture.family.d):
        if point.least[i] > 0:
            return True
    return False


cdef Point** with_floors(
    const Mixture* mixture, Context* context, Point** points, Py_ssize_t* count
) noexcept nogil:
    """Copies of the Points that have a floor, to be released, and their count. NULL for none."""
    cdef Py_ssize_t total = count[0], i
    cdef Point** copies = NULL
    count[0] = 0
    for i in range(total):
        if has_floor(mixture, points[i]):
            copies = copies_of(mixture, context, points, total)
            break
    for i in range(total if copies != NULL else 0):
        copies[count[0]] = copies[i]
        memset(copies[i].at_floor, False, mixture.family.k)
        count[0] += has_floor(mixture, points[i])
    return copies


cdef void raise_to_floors(
    const Mixture* mixture, Context* context, Point** points, Py_ssize_t count
) noexcept nogil:
    """vector, counts, update -> vector."""
    cdef Point** copies = with_floors(mixture, context, points, &count)
    call(mixture.family, families.RAISE_TO, context, copies, count)
    release(context, copies)


cdef void raise_given_to_floors(
    const Mixture* mixture, Context* context, Point** points, Py_ssize_t count
) noexcept nogil:
    """theta -> theta, for parameters that come from outside."""
    cdef Point** copies = with_floors(mixture, context, points, &count)
    cdef Point* point
    cdef Py_ssize_t c, i
    for i in range(count):
        point = copies[i]
        copy_theta(mixture, point.update, point.theta)
        point.vector = point.theta
        for c in range(mixture.family.k):
            point.counts[c] = point.theta[c] * mixture.total[point.set]
    call(mixture.family, families.RAISE_TO, context, copies, count)
    release(context, copies)


cdef void keep_update_above_floors(
    const Mixture* mixture, Context* context, Point** points, Py_ssize_t count
) noexcept nogil:
    """A collapse that the floor has stopped in every direction becomes AT_FLOOR."""
    cdef Point** copies = with_floors(mixture, context, points, &count)
    cdef Py_ssize_t d = mixture.family.d, c, i, j, laid, possible
    cdef Point* point
    for i in range(count if mixture.ties_family else 0):  # whose update is no longer the family's
        copies[i].vector = copies[i].update
    call(
        mixture.family, families.RAISE_TO if mixture.ties_family else families.FLOOR_UPDATE,
        context, copies, count,
    )
    for i in range(count):
        point = copies[i]
        for c in range(mixture.family.k):
            laid = possible = 0
            for j in range(c * d, c * d + d):
                laid, possible = laid + (point.least[j] > 0), possible + mixture.floored[j]
            if point.at_floor[c] and (point.collapsed[c] <= laid or laid == possible):
                point.collapsed[c] = AT_FLOOR
    release(context, copies)


cdef void ask_for_floor(
    const Mixture* mixture, Context* context, Py_ssize_t index, double* found
) noexcept with gil:
    cdef Py_ssize_t d = mixture.family.d
    try:
        floor = (<object>mixture.hooks).data_floor(index)
        memcpy(found, matrix(floor, 2, d), 2 * d * sizeof(double))
    except BaseException as error:
        fail(context, error)


cdef void measure_data_floor(
    const Mixture* mixture, Context* context, Py_ssize_t index
) noexcept nogil:
    """The FloorMeasure of a fit from Python, which takes large data sets and chunks itself.

    Two threads may measure the same data set at once, so the result is written under the lock.
    """
    cdef Py_ssize_t d = mixture.family.d
    cdef Rows rows
    cdef double* found
    rows.n = FLOOR_ROWS + 1
    if mixture.exact != NULL:
        rows = rows_of(mixture.exact, index)
    found = allocate(context, 3 * d + 2 * min(rows.n, <Py_ssize_t>FLOOR_ROWS))
    if found == NULL:
        return
    if rows.n <= FLOOR_ROWS:
        measure_floor(&rows, d, NULL, rows.n, found, found + d, found + 2 * d)
    else:
        ask_for_floor(mixture, context, index, found)
    PyThread_acquire_lock(mixture.lock, WAIT_LOCK)
    if isnan(mixture.floor[index * d]) and not is_aborted(context):
        memcpy(mixture.floor + index * d, found, d * sizeof(double))
        memcpy(mixture.resolution + index * d, found + d, d * sizeof(double))
    PyThread_release_lock(mixture.lock)
    release(context, found)


cdef const double* data_floor(
    const Mixture* mixture, Context* context, Py_ssize_t index
) noexcept nogil:
    """(d,). It is measured when it is first needed, so most fits do not pay for it."""
    cdef const double* floor = mixture.floor + index * mixture.family.d
    if mixture.lock != NULL:
        PyThread_acquire_lock(mixture.lock, WAIT_LOCK)
    cdef bint is_known = not isnan(floor[0])
    if mixture.lock != NULL:
        PyThread_release_lock(mixture.lock)
    if not is_known:
        mixture.measure(mixture, context, index)
    return floor


cdef void share_floor(const Mixture* mixture, Context* context, Point* point) noexcept nogil:
    """variances -> variances: the lowest floors at or above those that the family can keep."""
    cdef Point floors = point[0]
    cdef Py_ssize_t i
    floors.least, floors.cache = point.variances, NULL
    call_family(mixture, families.SHARE_FLOOR, context, &floors)
    for i in range(mixture.family.k * mixture.family.d):
        point.variances[i] *= mixture.floored[i]


cdef bint add_data_floor(const Mixture* mixture, Context* context, Point* point) noexcept nogil:
    """Under the entries where `variances` is 1 and not 0. Returns whether that raises any floor."""
    cdef Py_ssize_t d = mixture.family.d, entries = mixture.family.k * d, i
    cdef bint is_wanted = False, is_new = False
    for i in range(entries if mixture.floor != NULL else 0):
        is_wanted |= point.variances[i] > 0
    if not is_wanted:
        return False
    cdef const double* floor = data_floor(mixture, context, point.set)
    for i in range(entries):
        point.variances[i] *= floor[i % d]
    share_floor(mixture, context, point)
    for i in range(entries):
        if point.variances[i] > point.least[i]:
            point.least[i], is_new = point.variances[i], True
    return is_new


cdef void lay_floors(const Mixture* mixture, Context* context, Point* point) noexcept nogil:
    cdef Py_ssize_t size = mixture.family.k * mixture.family.d * sizeof(double)
    if mixture.base == NULL:
        memset(point.least, 0, size)
    else:
        memcpy(point.least, mixture.base + point.set * mixture.base_stride, size)
    add_data_floor(mixture, context, point)


cdef bint catch_collapse(const Mixture* mixture, Context* context, Point* point) noexcept nogil:
    """Lay the data's floor under what the update lets collapse. Returns whether that is new.

    Constant and dependent columns collapse in every component. A floor under those alone leaves the
    rest of the fit as it is.
    """
    cdef Py_ssize_t k = mixture.family.k, d = mixture.family.d, n_redundant = 0, c, j
    cdef const unsigned char* is_redundant = mixture.redundant_columns + point.set * d
    if mixture.floor == NULL or collapses(k, point) == 0 or not isfinite(point.objective):
        return False
    cdef Point** copy = copies_of(mixture, context, &point, 1)
    if copy == NULL:
        return False
    for j in range(d):
        n_redundant += is_redundant[j]
    for c in range(k):
        for j in range(d):
            copy[0].variances[c * d + j] = point.collapsed[c] > n_redundant * (not is_redundant[j])
    cdef bint is_new = add_data_floor(mixture, context, copy[0])
    release(context, copy)
    return is_new


cdef void revise(
    const Mixture* mixture, Context* context, Point** points, Py_ssize_t count
) noexcept nogil:
    """A component that collapses gets a floor, and its run goes on from above that."""
    cdef Point** revised = <Point**>allocate(context, count)
    cdef Py_ssize_t n_revised = 0, i
    for i in range(count if revised != NULL else 0):
        revised[n_revised] = points[i]
        points[i].flag = catch_collapse(mixture, context, points[i])
        n_revised += points[i].flag
    if n_revised:
        evaluate(mixture, context, revised, n_revised)
    for i in range(n_revised):
        revised[i].flag = True
    release(context, revised)

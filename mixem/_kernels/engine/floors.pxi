# Variance floors. Each run has a floor `least` for each component and column, or zero for none.
#
# The *base* floors apply from the start: a floor that the user gives, and that of continuous
# components that are mixed with discrete ones. Otherwise a run is unconstrained until a component
# collapses. Only then does that component get the *data's floor*, which is measured from the rows.
# So a fit that is not degenerate never meets the data's floor.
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
    """Return copies of those Points that have a variance floor, and set `count[0]` to their number.

    The caller releases the list. It is NULL if no point has a floor.
    """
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
    """Raise the variances of the parameters in each point's `vector` to their floors.

    The family also reads the point's `counts` and `update`.
    """
    cdef Point** copies = with_floors(mixture, context, points, &count)
    call(mixture.family, families.RAISE_TO, context, copies, count)
    release(context, copies)


cdef void raise_given_to_floors(
    const Mixture* mixture, Context* context, Point** points, Py_ssize_t count
) noexcept nogil:
    """Raise the variances in each theta to their floors, for parameters that come from outside."""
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
    """Apply the variance floors to each point's update.

    A component whose collapse the floor has stopped in every direction is marked AT_FLOOR.
    """
    cdef Point** copies = with_floors(mixture, context, points, &count)
    cdef Py_ssize_t d = mixture.family.d, c, i, j, laid, possible
    cdef Point* point
    # The ties have replaced the family's M-step.
    for i in range(count if mixture.ties_family else 0):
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
    """Have Python measure a data set's floor and resolution, and copy both to `found` (2, d)."""
    cdef Py_ssize_t d = mixture.family.d
    try:
        floor = (<object>mixture.hooks).data_floor(index)
        memcpy(found, matrix(floor, 2, d), 2 * d * sizeof(double))
    except BaseException as error:
        fail(context, error)


cdef void measure_data_floor(
    const Mixture* mixture, Context* context, Py_ssize_t index
) noexcept nogil:
    """Measure and store the variance floor and the resolution of data set `index`.

    This is the FloorMeasure of a fit from Python, and it leaves large or chunked data sets to
    Python. Two threads may measure the same data set at once, so the result is written under the
    lock.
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
    """Return the variance floor (d,) of data set `index`.

    It is measured when it is first needed, so most fits do not pay for it.
    """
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
    """Raise the floors in `point.variances` to the lowest that the family's constraints allow.

    Variances that cannot have a floor get zero.
    """
    cdef Point floors = point[0]
    cdef Py_ssize_t i
    floors.least, floors.cache = point.variances, NULL
    call_family(mixture, families.SHARE_FLOOR, context, &floors)
    for i in range(mixture.family.k * mixture.family.d):
        point.variances[i] *= mixture.floored[i]


cdef bint add_data_floor(const Mixture* mixture, Context* context, Point* point) noexcept nogil:
    """Impose the data's floor on the entries where `point.variances` is 1 rather than 0.

    Returns whether that raises any floor in `point.least`.
    """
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
    """Reset a run's floors to the base, plus the data's floor where `point.variances` is 1."""
    cdef Py_ssize_t size = mixture.family.k * mixture.family.d * sizeof(double)
    if mixture.base == NULL:
        memset(point.least, 0, size)
    else:
        memcpy(point.least, mixture.base + point.set * mixture.base_stride, size)
    add_data_floor(mixture, context, point)


cdef bint catch_collapse(const Mixture* mixture, Context* context, Point* point) noexcept nogil:
    """Impose the data's floor on the components that collapse in the update.

    Returns whether any floor was raised. Constant and linearly dependent columns collapse in every
    component. If nothing else does, only they get a floor, which leaves the rest of the fit as it
    is.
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
    """Carry out REVISE: give collapsing components a floor, and evaluate those points anew."""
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

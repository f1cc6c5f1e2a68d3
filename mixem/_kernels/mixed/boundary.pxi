# Variances near zero: away from it at the start of a fit, and onto it at the end.


cdef void find_axes(
    const MixedMap* map, Context* context, const Point* point, double* nearness, double* axes
) noexcept nogil:
    """The eigenvalues and axes of L' N L, for each root L and the information N on its effects. An
    eigenvalue is about the log-likelihood between that variance and zero, or infinite if the
    variance is fixed. Both arrays have a factor's at the place of its root, and `axes` has scratch
    for two of the widest roots after the size of a theta."""
    cdef double* matrix = axes + map.size
    cdef Py_ssize_t factor, n, place, i
    for factor in range(map.n_factors):
        n, place = width_of(map, factor), place_of(map, factor)
        congruence(
            n, point.theta + place, True, point.cache + map.size + place, False, matrix,
            matrix + n * n,
        )
        if count_free(map, factor) == n * n:
            eigh(context, n, matrix, nearness + place, axes + place)
            continue
        for i in range(n * n):
            axes[place + i] = i % (n + 1) == 0
        for i in range(n):
            nearness[place + i] = INFINITY if map.held[place + i * (n + 1)] else matrix[i * (n + 1)]


cdef inline Py_ssize_t least_of(const double* values, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t least = 0, i
    for i in range(n):
        least = i if values[i] < values[least] else least
    return least


cdef bint widen(const MixedMap* map, Context* context, Point* point) noexcept nogil:
    """A root of zero has no gradient, even where its variance would gain by growing. So add to such
    a covariance the inverse of the information. Returns whether theta has changed."""
    cdef double* nearness = allocate(context, 2 * map.size + 2 * map.widest * map.widest)
    cdef double* added = nearness + 2 * map.size
    cdef bint has_changed = False
    cdef double* root
    cdef Py_ssize_t factor, n, place, i
    if nearness == NULL:
        return False
    find_axes(map, context, point, nearness, nearness + map.size)
    for factor in range(map.n_factors):
        n, place = width_of(map, factor), place_of(map, factor)
        if not nearness[place + least_of(nearness + place, n)] < NEAR_ZERO * NEAR_ZERO:
            continue
        root, has_changed = point.theta + place, True
        for i in range(n * n):
            added[i] = 0 if map.held[place + i] else point.cache[map.size + place + i]
        invert_spanned(context, n, added)
        product(added, 1, True, root, False, root, True, n, n, n)
        take_root(context, n, added)
        for i in range(n * n):
            root[i] = root[i] if map.held[place + i] else added[i]
    if has_free_dispersion(map) and is_root(map) and point.theta[map.size - 1] < 1e-2:
        point.theta[map.size - 1], has_changed = 1e-2, True  # a size of 10,000
    release(context, nearness)
    return has_changed


cdef double score_without(
    const MixedMap* map, Context* context, const Point* point, Py_ssize_t factor,
    const double* axis, double times, Point* trial,
) noexcept nogil:
    """Evaluate a trial whose root has lost so many times its part along an axis."""
    cdef Py_ssize_t n = width_of(map, factor), i
    cdef double* root = trial.theta + place_of(map, factor)
    copy(trial.theta, point.theta, map.size)
    for i in range(n):
        add_scaled(root + i * n, -times * dot(root + i * n, axis, n), axis, n)
    return find_score(map, context, trial, NULL)


cdef void snap(const Operations* table, Context* context, Point* point) noexcept nogil:
    """The evaluated point -> theta, objective, cache: with each small variance at zero, if that is
    no worse; vector: how many of each factor's those are.

    A simulation's error is odd in the root, so there zero must beat the mean of both its signs.
    """
    cdef const MixedMap* map = <const MixedMap*>table
    cdef Py_ssize_t size = map.size, factor, n, place, least, _each
    cdef Py_ssize_t room = 2 * size + 2 * map.widest * map.widest
    cdef double* nearness = allocate(context, room + size + table.cache_size)
    cdef Point trial = point[0]
    cdef const double* axis
    cdef double to_beat, objective
    if nearness == NULL:
        return
    trial.theta = nearness + room
    trial.cache = trial.theta + size
    memset(point.vector, 0, size * sizeof(double))
    find_axes(map, context, point, nearness, nearness + size)
    for factor in range(map.n_factors):
        n, place = width_of(map, factor), place_of(map, factor)
        for _each in range(n):
            least = least_of(nearness + place, n)
            if not nearness[place + least] < NEAR_ZERO:
                break
            nearness[place + least], axis = INFINITY, nearness + size + place + least * n
            to_beat = point.objective
            if map.job.replicates > 1:
                objective = score_without(map, context, point, factor, axis, 2, &trial)
                to_beat = (to_beat + objective) / 2
            objective = score_without(map, context, point, factor, axis, 1, &trial)
            # Within what the ridge on the roots and rounding account for.
            if isfinite(objective) and objective >= to_beat - 1e-7 - sum_rounding() * fabs(to_beat):
                point.objective, point.vector[factor] = objective, point.vector[factor] + 1
                copy(point.theta, trial.theta, size)
                copy(point.cache, trial.cache, table.cache_size)
        if point.vector[factor] == n:
            memset(point.theta + place, 0, n * n * sizeof(double))
    release(context, nearness)

# Random-effect variances near zero: moving them off that boundary at the start of a fit, and
# exactly onto it at the end.


cdef void find_axes(
    const MixedMap* map, Context* context, const Point* point, double* distances, double* axes
) noexcept nogil:
    """Measure how far each covariance is from singular, by the eigenvalues and eigenvectors of L' N
    L, for its root L and the information N on its effects.

    An eigenvalue, in `distances`, is about the difference in log-likelihood between that variance
    and zero. It is infinite if the variance is fixed. In both `distances` and `axes`, a factor's
    results lie at the offset of its root in theta. After `map.size` entries, `axes` must have
    scratch for two of the largest roots.
    """
    cdef double* matrix = axes + map.size
    cdef Py_ssize_t factor, n, place, i
    for factor in range(map.n_factors):
        n, place = width_of(map, factor), place_of(map, factor)
        congruence(
            n, point.theta + place, True, point.cache + map.size + place, False, matrix,
            matrix + n * n,
        )
        if count_free(map, factor) == n * n:
            eigh(context, n, matrix, distances + place, axes + place)
            continue
        for i in range(n * n):
            axes[place + i] = i % (n + 1) == 0
        for i in range(n):
            distances[place + i] = (
                INFINITY if map.held[place + i * (n + 1)] else matrix[i * (n + 1)]
            )


cdef inline Py_ssize_t index_of_least(const double* values, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t least = 0, i
    for i in range(n):
        least = i if values[i] < values[least] else least
    return least


cdef bint leave_boundary(const MixedMap* map, Context* context, Point* point) noexcept nogil:
    """Move each nearly singular covariance off the boundary, and return whether theta changed.

    A root of zero has no gradient, even where a larger variance would raise the likelihood. So the
    inverse of the information on the effects is added to such a covariance. A negative binomial's
    dispersion is also a root, and is moved off zero too.
    """
    cdef double* distances = allocate(context, 2 * map.size + 2 * map.widest * map.widest)
    cdef double* added = distances + 2 * map.size
    cdef bint has_changed = False
    cdef double* root
    cdef Py_ssize_t factor, n, place, i
    if distances == NULL:
        return False
    find_axes(map, context, point, distances, distances + map.size)
    for factor in range(map.n_factors):
        n, place = width_of(map, factor), place_of(map, factor)
        if not distances[place + index_of_least(distances + place, n)] < NEAR_ZERO * NEAR_ZERO:
            continue
        root, has_changed = point.theta + place, True
        for i in range(n * n):
            added[i] = 0 if map.held[place + i] else point.cache[map.size + place + i]
        invert_spanned(context, n, added)
        product(added, 1, True, root, False, root, True, n, n, n)
        take_root(context, n, added)
        for i in range(n * n):
            root[i] = root[i] if map.held[place + i] else added[i]
    if has_free_dispersion(map) and has_root_dispersion(map) and point.theta[map.size - 1] < 1e-2:
        point.theta[map.size - 1], has_changed = 1e-2, True  # a size of 10,000
    release(context, distances)
    return has_changed


cdef double score_without(
    const MixedMap* map, Context* context, const Point* point, Py_ssize_t factor,
    const double* axis, double times, Point* trial,
) noexcept nogil:
    """Evaluate `trial` at the point's theta, with one factor's root L replaced by L (I - times a
    a') for the unit vector a in `axis`, and return the log-likelihood. A `times` of 1 removes the
    variance along that axis, and 2 reflects the root."""
    cdef Py_ssize_t n = width_of(map, factor), i
    cdef double* root = trial.theta + place_of(map, factor)
    copy(trial.theta, point.theta, map.size)
    for i in range(n):
        add_scaled(root + i * n, -times * dot(root + i * n, axis, n), axis, n)
    return find_score(map, context, trial, NULL)


cdef void snap(const Operations* table, Context* context, Point* point) noexcept nogil:
    """The SNAP operation: set each small variance of an evaluated point to exactly zero, if the
    log-likelihood is then no worse.

    This updates theta, the objective and the cache. `point.vector` receives the number of zero
    variances of each factor. A simulation's error is an odd function of the root, so with Monte
    Carlo replicates zero must beat the mean of the log-likelihoods at both signs of the root.
    """
    cdef const MixedMap* map = <const MixedMap*>table
    cdef Py_ssize_t size = map.size, factor, n, place, least, _each
    cdef Py_ssize_t room = 2 * size + 2 * map.widest * map.widest
    cdef double* distances = allocate(context, room + size + table.cache_size)
    cdef Point trial = point[0]
    cdef const double* axis
    cdef double to_beat, objective
    if distances == NULL:
        return
    trial.theta = distances + room
    trial.cache = trial.theta + size
    memset(point.vector, 0, size * sizeof(double))
    find_axes(map, context, point, distances, distances + size)
    for factor in range(map.n_factors):
        n, place = width_of(map, factor), place_of(map, factor)
        for _each in range(n):
            least = index_of_least(distances + place, n)
            if not distances[place + least] < NEAR_ZERO:
                break
            distances[place + least], axis = INFINITY, distances + size + place + least * n
            to_beat = point.objective
            if map.job.replicates > 1:
                objective = score_without(map, context, point, factor, axis, 2, &trial)
                to_beat = (to_beat + objective) / 2
            objective = score_without(map, context, point, factor, axis, 1, &trial)
            # The tolerance allows for the ridge on the roots, and for rounding.
            if isfinite(objective) and objective >= to_beat - 1e-7 - sum_rounding() * fabs(to_beat):
                point.objective, point.vector[factor] = objective, point.vector[factor] + 1
                copy(point.theta, trial.theta, size)
                copy(point.cache, trial.cache, table.cache_size)
        if point.vector[factor] == n:
            memset(point.theta + place, 0, n * n * sizeof(double))
    release(context, distances)

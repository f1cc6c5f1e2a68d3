# The M-step of a growth mixture: one scoring step, with the effects integrated out.
#
# In the notation of Sums (growth.pyx), the score and the information that replaces the Hessian are:
#
#     coefficients   X' V^-1 r                           X' V^-1 X
#     root           (a a' - A) L                        2 A, on each of its columns
#     variance       (r' V^-2 r - trace(V^-1)) / 2       trace(V^-1) / (2 v)
#
# So the coefficients are updated by generalised least squares. Unlike textbook EM, the step does
# not slow down where a group's rows determine its effects very well or very poorly: see scores.pxi.

# The arrays in a point's cache, which `maximize` fills.
cdef struct Cache:
    double* score
    # (k p, k p): the inverse information on the coefficients of all components. A shared
    # coefficient appears only at the first component's index.
    double* inverse
    double* is_undetermined  # (k, p): the rows do not determine that coefficient
    double* effect_information  # (k, q, q): A
    double* products  # (k, q, q): a a'
    double* root_inverses  # (k, q, q, q): the inverse information on each column of a root
    double* variance_inverse  # (k,): the inverse information on the residual variance
    double* groups  # (k,): the expected number of groups

# A root of zero has no gradient. So a root's diagonal is kept at least this many standard errors
# from zero, where the standard error is that of one group's effect. This applies in a start, and
# where a larger variance would raise the likelihood.
cdef double NEAR_ZERO = 0.1
cdef Py_ssize_t POWER_STEPS = 20  # iterations of the power method in `move_column_off_zero`


cdef inline Cache cache_of(const Growth* family, double* cache) noexcept nogil:
    cdef Py_ssize_t k = family.operations.k, m = k * family.p, q = family.q
    cdef double* flagged = cache + family.operations.size + m * m
    cdef double* products = flagged + m + k * q * q
    cdef double* rest = products + k * q * q * (1 + q)
    return Cache(
        cache, flagged - m * m, flagged, flagged + m, products, products + k * q * q, rest, rest + k
    )


cdef inline Py_ssize_t slot_of(const Growth* family, Py_ssize_t c, Py_ssize_t j) noexcept nogil:
    """Return the index of component c's coefficient j in the cache's inverse information."""
    return j if family.is_shared[j] else c * family.p + j


cdef void invert_coefficients(const Growth* family, Context* context, Point* point) noexcept nogil:
    """Assemble the information on the free coefficients of all components, cache its generalised
    inverse, and mark the coefficients that the data do not determine."""
    cdef Py_ssize_t k = family.operations.k, p = family.p, m = k * p, row, c, i, j
    cdef Cache cache = cache_of(family, point.cache)
    cdef double* information = context.scratch
    cdef const double* part
    memset(information, 0, m * m * sizeof(double))
    for c in range(k):
        part = sums_of(family, point.statistics, c).information
        for i in range(p if family.free_coef[c] and point.counts[c] > no_count() else 0):
            row = slot_of(family, c, family.order[i]) * m
            for j in range(p):
                information[row + slot_of(family, c, family.order[j])] += part[
                    max(i, j) * p + min(i, j)
                ]
    copy(cache.inverse, information, m * m)
    invert_spanned(context, m, cache.inverse)
    for c in range(k):  # inverse times information is the projection on the identified directions
        for j in range(p if family.free_coef[c] and point.counts[c] > no_count() else 0):
            row = slot_of(family, c, j) * m
            cache.is_undetermined[c * p + j] = (
                short_dot(cache.inverse + row, information + row, m) < 0.999
            )


cdef void score_root(
    const Growth* family, Context* context, Point* point, Py_ssize_t c, Sums sums
) noexcept nogil:
    """Cache the score (a a' - A) L of component c's covariance root, and the inverse information on
    each of the root's columns.

    With t = a' A^-1 a, a scalar root should grow by the factor sqrt(t), but a full scoring step
    would give (1 + t) / 2. So where t is above 1, the inverse information is shrunk to match: it is
    A^-1 / (1 + sqrt(t)) instead of A^-1 / 2.
    """
    cdef Py_ssize_t p = family.p, q = family.q, column, i, j
    cdef Cache cache = cache_of(family, point.cache)
    cdef double* inverses = cache.root_inverses + c * q * q * q
    cdef double* score = root_of(family, cache.score, c)
    cdef double* excess = context.scratch
    cdef double* inverse
    for column in range(q):
        inverse = inverses + column * q * q
        for i in range(column, q):
            copy(inverse + i * q + column, sums.information + i * p + column, i + 1 - column)
        mirror(q, inverse)
        if column == 0:
            for i in range(q * q):
                excess[i] = sums.products[i] - inverse[i]
            copy(cache.effect_information + c * q * q, inverse, q * q)
            copy(cache.products + c * q * q, sums.products, q * q)
        invert_spanned(context, q, inverse)
    cdef double shrinkage = 1 + sqrt(max(1.0, 1 + short_dot(inverses, excess, q * q)))
    for i in range(q * q * q):
        inverses[i] /= shrinkage
    read_root(family, point.theta, c, 1, excess + q * q)
    product(score, 1, False, excess, False, excess + q * q, False, q, q, q)
    for i in range(q):
        for j in range(i):
            score[i * q + j] = score[j * q + i] = score[i * q + j] / 2


cdef void precondition(const Operations* table, Context* context, Point* point) noexcept nogil:
    """The PRECONDITION operation: multiply `point.vector` by the cached inverse information."""
    cdef const Growth* family = <const Growth*>table
    cdef Py_ssize_t k = table.k, p = family.p, q = family.q, m = k * p, c, i, j
    cdef Cache cache = cache_of(family, point.cache)
    cdef double* gradient = context.scratch
    cdef double* root
    memset(gradient, 0, m * sizeof(double))
    for i in range(m):
        gradient[slot_of(family, i // p, i % p)] += point.vector[k + i]
    for i in range(m):
        point.vector[k + i] = short_dot(
            cache.inverse + slot_of(family, i // p, i % p) * m, gradient, m
        )
    for c in range(k):
        root = root_of(family, point.vector, c)
        for j in range(q):
            for i in range(j, q):
                gradient[i] = root[i * q + j] + root[j * q + i] * (i > j)
            for i in range(j, q):
                root[i * q + j] = root[j * q + i] = short_dot(
                    cache.root_inverses + ((c * q + j) * q + i) * q + j, gradient + j, q - j
                )
        point.vector[table.size - k + c] *= cache.variance_inverse[c]


cdef void maximize(const Operations* table, Context* context, Point* point) noexcept nogil:
    """The MAXIMIZE operation: take one scoring step from the E-step's statistics, and fill the
    cache. A residual variance that would reach its numerical limit is held there and marked as
    collapsed."""
    cdef const Growth* family = <const Growth*>table
    cdef Py_ssize_t k = table.k, p = family.p, place, c, j
    cdef Cache cache = cache_of(family, point.cache)
    cdef double limit = family.summary[point.set * (SQUARES + family.q) + LIMIT], variance
    cdef Point step = point[0]
    cdef Sums sums
    memset(point.cache, 0, table.cache_size * sizeof(double))
    for c in range(k):
        sums, place = sums_of(family, point.statistics, c), table.size - k + c
        point.counts[c], cache.groups[c] = sums.totals[<int>ROWS], sums.totals[<int>GROUPS]
        if not point.counts[c] > no_count():
            continue
        for j in range(p):
            cache.score[k + c * p + family.order[j]] = sums.gradient[j]
        score_root(family, context, point, c, sums)
        variance = point.theta[place]
        cache.score[place] = (
            (sums.totals[<int>RESIDUAL_SQUARES] - sums.totals[<int>TRACE]) / (2 * variance)
        )
        if sums.totals[<int>TRACE] > 0:
            cache.variance_inverse[c] = 2 * variance * variance / sums.totals[<int>TRACE]
    invert_coefficients(family, context, point)
    step.vector = point.update
    copy(point.update + k, cache.score + k, table.size - k)
    precondition(table, context, &step)
    add_times(point.update + k, 1, point.theta + k, table.size - k)
    for c in range(k):
        place = table.size - k + c
        point.collapsed[c] = point.update[place] <= limit and family.free_variance[c]
        if point.collapsed[c]:
            point.update[place], cache.score[place] = limit, 0


cdef void scales(const Operations* table, Context* _context, Point* point) noexcept nogil:
    """The SCALES operation: set `point.vector` to each parameter's standard error from one group.
    The scale of a residual variance is that variance."""
    cdef const Growth* family = <const Growth*>table
    cdef Py_ssize_t k = table.k, p = family.p, q = family.q, c, i, j
    cdef Cache cache = cache_of(family, point.cache)
    cdef double variance
    for c in range(k):
        for j in range(p):
            variance = cache.inverse[slot_of(family, c, j) * (k * p + 1)]
            point.vector[k + c * p + j] = sqrt(max(variance, 0) * cache.groups[c])
        for i in range(q):
            for j in range(i + 1):
                variance = cache.root_inverses[((c * q + j) * q + i) * q + i]
                root_of(family, point.vector, c)[i * q + j] = sqrt(
                    max(variance, 0) * cache.groups[c]
                )
        mirror(q, root_of(family, point.vector, c))
        point.vector[table.size - k + c] = point.theta[table.size - k + c]


cdef void constrain(const Operations* table, Context* _context, Point* point) noexcept nogil:
    """The CONSTRAIN operation: replace each shared coefficient by its mean over the components, and
    make the stored roots symmetric. Rounding, or an escape from a saddle point, may have made the
    shared coefficients differ."""
    cdef const Growth* family = <const Growth*>table
    cdef Py_ssize_t k = table.k, p = family.p, q = family.q, c, j
    cdef double* coef = point.vector + k
    cdef double mean
    for j in range(p):
        if family.is_shared[j]:
            mean = coef[j]
            for c in range(k):
                mean += (coef[c * p + j] - coef[j]) / k
            for c in range(k):
                coef[c * p + j] = mean
    for c in range(k):
        mirror(q, root_of(family, point.vector, c))


cdef inline double quadratic_form(Py_ssize_t q, const double* form, const double* v) noexcept nogil:
    cdef double total = 0
    cdef Py_ssize_t i
    for i in range(q):
        total += v[i] * short_dot(form + i * q, v, q)
    return total


cdef void move_column_off_zero(
    const Growth* family, Context* context, Point* point, Py_ssize_t c, Py_ssize_t j
) noexcept nogil:
    """Move column j of component c's covariance root, in `point.vector`, away from zero if it is
    near zero and a larger variance would raise the likelihood.

    A variance along the direction v gains by leaving zero if t = (v' a)^2 / (v' A v) is above 1.
    The power method finds the best v. A scoring step would make that variance (t - 1) / (v' A v),
    with A taken per group. The step here is at most that which NEAR_ZERO allows.
    """
    cdef Py_ssize_t q = family.q, _step, i
    cdef Cache cache = cache_of(family, point.cache)
    cdef const double* information = cache.effect_information + c * q * q
    cdef const double* products = cache.products + c * q * q
    cdef const double* inverse = cache.root_inverses + (c * q + j) * q * q
    cdef double* root = root_of(family, point.vector, c)
    cdef double* v = context.scratch
    cdef double* other = v + q
    cdef double size
    for i in range(q):
        v[i] = inverse[i * q + j]
    for _step in range(POWER_STEPS):
        product(other, 1, False, products, False, v, False, q, q, 1)
        product(v, 1, False, inverse, False, other, False, q, q, 1)
        size = sqrt(quadratic_form(q, information, v))
        if not size > 0:
            return
        for i in range(q):
            v[i] /= size
    size = min(quadratic_form(q, products, v) - 1, NEAR_ZERO * NEAR_ZERO) * cache.groups[c]
    for i in range(q):
        other[i] = root[i * q + j] if i >= j else 0
    if quadratic_form(q, information, other) < size / 4:
        for i in range(j, q):
            root[i * q + j] = root[j * q + i] = sqrt(size) * v[i]


cdef void leave_boundary(const Operations* table, Context* context, Point* point) noexcept nogil:
    """The LEAVE_BOUNDARY operation: apply `move_column_off_zero` to every column of every root."""
    cdef const Growth* family = <const Growth*>table
    cdef Py_ssize_t c, j
    for c in range(table.k):
        for j in range(family.q):
            move_column_off_zero(family, context, point, c, j)


cdef void soften(const Operations* table, Context* _context, Point* point) noexcept nogil:
    """The SOFTEN operation, for starts: raise each diagonal entry of the update's roots to at least
    NEAR_ZERO standard errors of one group's effect."""
    cdef const Growth* family = <const Growth*>table
    cdef Py_ssize_t q = family.q, c, j
    cdef Cache cache = cache_of(family, point.cache)
    cdef double* entry
    cdef double information, least
    for c in range(table.k):
        for j in range(q):
            entry = root_of(family, point.update, c) + j * (q + 1)
            information = cache.effect_information[c * q * q + j * (q + 1)]
            least = NEAR_ZERO * sqrt(cache.groups[c] / information) if information > 0 else 0
            if fabs(entry[0]) < least:
                entry[0] = least


cdef void guess(const Operations* table, Context* _context, Point* point) noexcept nogil:
    """The GUESS operation: give every component the response's mean as its intercept, and half the
    response's variance as its residual variance. The random effects share the other half
    equally."""
    cdef const Growth* family = <const Growth*>table
    cdef Py_ssize_t k = table.k, q = family.q, c, j
    cdef const double* summary = family.summary + point.set * (SQUARES + q)
    cdef double half = max(summary[<int>VARIANCE] / 2, summary[<int>LIMIT])
    memset(point.theta + k, 0, (table.size - k) * sizeof(double))
    for c in range(k):
        point.theta[k + c * family.p], point.theta[table.size - k + c] = summary[<int>MEAN], half
        for j in range(q):
            if summary[SQUARES + j] > 0:
                root_of(family, point.theta, c)[j * (q + 1)] = sqrt(
                    half / (q * summary[SQUARES + j])
                )


cdef void undetermined(const Operations* table, Context* _context, Point* point) noexcept nogil:
    """The UNDETERMINED operation: mark in `point.at_floor` the components that have a coefficient
    which the data do not determine."""
    cdef const Growth* family = <const Growth*>table
    cdef const double* is_undetermined = cache_of(family, point.cache).is_undetermined
    cdef Py_ssize_t c
    for c in range(table.k):
        point.at_floor[c] = short_dot(is_undetermined, is_undetermined, family.p) > 0
        is_undetermined += family.p

# Constraints on normal covariances: a structure, a bound on the ratio of variances, and a floor. A
# "scatter" is a component's posterior-weighted sample covariance, before any constraint.
from libc.math cimport fabs, isfinite
from libc.stdlib cimport qsort
from libc.string cimport memmove

from mixem._kernels.families.covariances cimport (
    conditional_variances, raise_covariances, raise_each,
)
from mixem._kernels.families.eigendecomposed cimport impose_on
from mixem._kernels.families.floors cimport eigen
from mixem._kernels.support.decompositions cimport eigh, from_spectrum


cdef void scaled_eigen(
    Py_ssize_t d, double* entries, double* values, double* axes, double* scratch
) noexcept nogil:
    """Compute the eigenvalues and eigenvectors of a symmetric matrix of any magnitude, by `eigen`.

    The matrix `entries` is scaled in place, and entries that are not finite count as zero. The
    eigenvectors are the rows of `axes`.
    """
    cdef double norm = 1e-300
    cdef Py_ssize_t i
    for i in range(d * d):
        entries[i] = entries[i] if isfinite(entries[i]) else 0
        norm = max(norm, fabs(entries[i]))
    for i in range(d * d):
        entries[i] /= norm
    eigen(d, entries, values, axes, scratch)
    for i in range(d):
        values[i] *= norm


cdef int ascending(const void* one, const void* other) noexcept nogil:
    cdef double a = (<const double*>one)[0], b = (<const double*>other)[0]
    return (a > b) - (a < b)


cdef double lowest_variance(
    const Shape* shape, const double* values, Py_ssize_t each, const double* counts, double ratio,
    double* knots,
) noexcept nogil:
    """Return the m that maximises the likelihood if the eigenvalues are clipped to [m, ratio * m].

    `values` holds `each` eigenvalues v for every scatter. With the counts w, the derivative of -log
    L in m has the sign of

        sum(w max(m - v, 0) - w max(v / ratio - m, 0)),

    which increases with m, and is linear between the knots v and v / ratio (Fritz, Garcia-Escudero
    and Mayo-Iscar 2013).
    """
    cdef Py_ssize_t n = shape.blocks * each, low = 0, high = 2 * n - 1, middle, i
    cdef double weight, total, weighted, root = 0
    for i in range(n):
        knots[i], knots[n + i] = values[i], values[i] / ratio
    qsort(knots, 2 * n, sizeof(double), ascending)
    while True:  # bisect for the first linear piece whose root does not lie beyond it
        middle, total, weighted = (low + high - 1) // 2, 0, 0
        for i in range(n):
            weight = 1 if shape.blocks == 1 else counts[i // each]
            if values[i] <= knots[middle]:
                total, weighted = total + weight, weighted + weight * values[i]
            elif values[i] / ratio > knots[middle]:
                total, weighted = total + weight, weighted + weight * values[i] / ratio
        root = weighted / total if total > 0 else 0
        if high - low == 1:
            return max(root, knots[low])
        if root <= knots[middle + 1] * (1 + 1e-14):
            high = middle + 1
        else:
            low = middle + 1


cdef void bound_ratio(
    const Normal* family, Context* context, double* covariances, const double* counts, double least
) noexcept nogil:
    """Replace scatters by the maximum-likelihood covariances that respect `max_ratio`.

    That bounds the ratio of the largest eigenvalue to the smallest, over all components. If the
    bound is active, the eigenvalues are also kept at or above `least`.
    """
    cdef const Shape* shape = &family.shape
    cdef Py_ssize_t d = shape.d, size = shape.block_size, each = d if shape.matrices else size
    cdef Py_ssize_t n = shape.blocks * each, c, i
    cdef double smallest = INFINITY, largest = 0, total = 0, lowest
    for i in range(shape.blocks * size):
        total += covariances[i]
    if not isfinite(total):
        return
    cdef double* values = allocate(context, 3 * n + (shape.blocks + 1) * size)
    if values == NULL:
        return
    cdef double* axes = values + 3 * n
    cdef double* work = axes + shape.blocks * size
    if not shape.matrices:
        memcpy(values, covariances, n * sizeof(double))
    for c in range(shape.blocks * shape.matrices):
        memcpy(work, covariances + c * size, size * sizeof(double))
        eigh(context, d, work, values + c * d, axes + c * size)
    for i in range(n):
        values[i] = max(values[i], 0)
        smallest, largest = min(smallest, values[i]), max(largest, values[i])
    if largest > family.max_ratio * smallest:
        lowest = lowest_variance(shape, values, each, counts, family.max_ratio, values + n)
        lowest = max(lowest, least)
        for i in range(n):
            values[i] = min(max(values[i], lowest), family.max_ratio * lowest)
        if not shape.matrices:
            memcpy(covariances, values, n * sizeof(double))
        for c in range(shape.blocks * shape.matrices):
            from_spectrum(context, d, values + c * d, axes + c * size, covariances + c * size)
    release(context, values)


cdef void keep_structure(
    const Normal* family, Context* context, double* theta, const double* near,
    const double* counts, double least,
) noexcept nogil:
    """Impose the covariance structure, and then `max_ratio`, on the covariances of `theta`.

    A structure that is fitted iteratively starts from the covariances of the parameter vector
    `near`.
    """
    cdef const Shape* shape = &family.shape
    cdef double* covariances = covariances_in(family, theta)
    if family.imposes:
        impose_on(
            family.pattern.code, shape.k, shape.d, covariances,
            covariances_in(family, <double*>near), counts, NULL, workspace_of(family, context),
        )
    if family.max_ratio:
        bound_ratio(family, context, covariances, counts, least)


cdef void constrain(const Operations* table, Context* context, Point* point) noexcept nogil:
    """CONSTRAIN: impose the covariance structure and `max_ratio` on `point.vector`."""
    cdef const Normal* family = <const Normal*>table
    cdef double* counts = counts_plus(family, context, point.counts, family.prior.divisor)
    keep_structure(family, context, point.vector, point.update, counts, 0)


cdef inline void even_out(double* values, Py_ssize_t count, Py_ssize_t step) noexcept nogil:
    """Set `count` values, which lie `step` apart, to their maximum."""
    cdef double highest = 0
    cdef Py_ssize_t i
    for i in range(count):
        highest = max(highest, values[i * step])
    for i in range(count):
        values[i * step] = highest


cdef void share_floor(const Operations* table, Context* _context, Point* point) noexcept nogil:
    """SHARE_FLOOR: equalise the floors over the components or columns that share a variance.

    `max_ratio` ties all variances to each other, so it makes all floors equal.
    """
    cdef const Normal* family = <const Normal*>table
    cdef Py_ssize_t c, j
    for j in range(table.d if family.pattern.is_shared or family.max_ratio else 0):
        even_out(point.least + j, table.k, table.d)
    for c in range(table.k if family.pattern.is_even or family.max_ratio else 0):
        even_out(point.least + c * table.d, table.d, 1)


cdef void variances(const Operations* table, Context* context, Point* point) noexcept nogil:
    """VARIANCES: write each component's variance of each column, given the other columns."""
    cdef const Shape* shape = &(<const Normal*>table).shape
    conditional_variances(shape, point.theta, point.variances, context.scratch)


cdef void raise_above_floor(
    const Normal* family, Context* context, Point* point, double* theta, const double* scatters,
    const double* near,
) noexcept nogil:
    """Replace the covariances of `theta` by the maximum-likelihood ones that respect the floor.

    On entry, `theta` holds the estimates from `scatters` under every constraint except the floor.
    `near` is a parameter vector to start from. Sets `point.at_floor`.
    """
    cdef const Shape* shape = &family.shape
    cdef double* counts = counts_plus(family, context, point.counts, family.prior.divisor)
    cdef double* covariances = covariances_in(family, theta)
    cdef double* scratch = workspace_of(family, context)
    cdef Py_ssize_t size = shape.blocks * shape.block_size, i
    if not family.max_ratio:
        raise_covariances(
            shape, &family.pattern, theta, scatters, counts, near, point.least, point.at_floor,
            scratch,
        )
        return
    cdef double* copy = allocate(context, size + shape.k * shape.d)
    if copy == NULL:
        return
    memcpy(copy, covariances, size * sizeof(double))
    if raise_each(shape, copy, point.least, point.at_floor, scratch):
        memmove(covariances, scatters, size * sizeof(double))
        keep_structure(family, context, theta, near, counts, point.least[0])
        raise_each(shape, covariances, point.least, point.at_floor, scratch)
    memcpy(copy, covariances, size * sizeof(double))
    # A variance within rounding of the floor counts as at the floor.
    for i in range(shape.k * shape.d):
        copy[size + i] = point.least[i] * (1 + 1e-6)
    raise_each(shape, copy, copy + size, point.at_floor, scratch)
    release(context, copy)


cdef void raise_to(const Operations* table, Context* context, Point* point) noexcept nogil:
    """RAISE_TO: raise the covariances of `point.vector` to the variance floors."""
    cdef const Normal* family = <const Normal*>table
    raise_above_floor(
        family, context, point, point.vector, covariances_in(family, point.vector), point.update
    )


cdef void floor_update(const Operations* table, Context* context, Point* point) noexcept nogil:
    """FLOOR_UPDATE: raise the update's covariances to the floors, refitting from cached scatters.
    """
    raise_above_floor(<const Normal*>table, context, point, point.update, point.cache, point.theta)

# The loops over rows of the search's split-and-merge moves (engine/moves.pxi).
from libc.math cimport INFINITY

from mixem._kernels.support.random cimport uniform
from mixem._kernels.vector.simd cimport (
    LANES, if_greater, load, load_some, splat, store_some, store_where_greater, vec, vmax, vmin,
    vsum,
)


cdef inline void temper_vector(
    const Tempering* job, Py_ssize_t first, Py_ssize_t count
) noexcept nogil:
    """Compute tempered posteriors for `count` <= LANES rows, starting at row `first`."""
    cdef double* joint = job.joint + first
    cdef vec zero = splat(0), top = splat(-INFINITY), total = splat(0)
    cdef vec term, share
    cdef Py_ssize_t c
    for c in range(job.k):
        if c != job.without:
            top = vmax(load_some(joint + c * job.stride, count), top)
    term = top if job.without < 0 else load_some(joint + job.without * job.stride, count)
    store_some(
        job.greatest + first, count,
        if_greater(term, top, splat(-INFINITY) if job.skips_its_rows else term, top),
    )
    for c in range(job.k):
        term = zero
        if c != job.without:
            term = vexp(job.power * (load_some(joint + c * job.stride, count) - top))
            term = if_greater(term, splat(1e-13), term, zero)
        store_some(joint + c * job.stride, count, term)
        total = total + term
    share = splat(1) if job.weight == NULL else load_some(job.weight + first, count)
    share = share / if_greater(total, zero, total, splat(1))
    for c in range(job.k):
        term = load_some(joint + c * job.stride, count)
        if c == max(job.without, 0):
            term = if_greater(total, zero, term, splat(1))
        store_some(joint + c * job.stride, count, term * share)


cdef void tempered_posteriors(const Tempering* request) noexcept nogil:
    """Replace log joint densities l by weighted posteriors proportional to exp(power l).

    `Tempering` in structs.pxd describes the options.
    """
    cdef Tempering job = request[0]
    cdef Py_ssize_t v
    for v in range(job.n // LANES):
        temper_vector(&job, v * LANES, LANES)
    if job.n % LANES:
        temper_vector(&job, job.n - job.n % LANES, job.n % LANES)


cdef double weight_below(
    const double* values, const double* weights, Py_ssize_t n, double pivot, double* equal
) noexcept nogil:
    """Return the total weight of the values below `pivot`; `equal` gets the weight equal to it."""
    cdef vec zero = splat(0), level = splat(pivot), below = splat(0), on = splat(0)
    cdef vec value, weight
    cdef Py_ssize_t v, i
    for v in range(n // LANES):
        value, weight = load(values + v * LANES), load(weights + v * LANES)
        below = below + if_greater(level, value, weight, zero)
        on = on + if_greater(vmax(value, level), vmin(value, level), zero, weight)
    cdef double total = vsum(below), total_on = vsum(on)
    for i in range(n - n % LANES, n):
        total += weights[i] * (values[i] < pivot)
        total_on += weights[i] * (values[i] == pivot)
    equal[0] = total_on
    return total


cdef Py_ssize_t keep_beyond(
    double* values, double* weights, Py_ssize_t n, double pivot, double side
) noexcept nogil:
    """Keep, in place, the values below `pivot` (for side = -1) or above it (1), with their weights.

    Values of weight zero are dropped too. Returns how many are left.
    """
    cdef vec zero = splat(0)
    cdef vec value, weight, beyond
    cdef Py_ssize_t kept = 0, v, i
    for v in range(n // LANES):
        value, weight = load(values + v * LANES), load(weights + v * LANES)
        beyond = if_greater(side * value, splat(side * pivot), weight, zero)
        store_where_greater(values + kept, beyond, zero, value)
        kept += store_where_greater(weights + kept, beyond, zero, weight)
    for i in range(n - n % LANES, n):
        values[kept], weights[kept] = values[i], weights[i]
        kept += (side * values[i] > side * pivot) & (weights[i] > 0)
    return kept


cdef double weighted_quantile(
    double* values, double* weights, Py_ssize_t n, double mass, double* rim
) noexcept nogil:
    """Return the value up to which the weights sum to `mass`, by quickselect.

    `rim` receives the share that is needed of the weight at exactly that value. The values must not
    be negative, and both arrays are overwritten.
    """
    cdef double pivot = 0, within, on
    cdef Py_ssize_t _round
    n, rim[0] = keep_beyond(values, weights, n, -1, 1), 1
    for _round in range(n):
        if n == 0:
            break
        pivot = values[<Py_ssize_t>(uniform(0, _round) * n)]
        within = weight_below(values, weights, n, pivot, &on)
        if within <= mass <= within + on:
            rim[0] = (mass - within) / on
            break
        n = keep_beyond(values, weights, n, pivot, -1 if mass < within else 1)
        mass = mass if mass < within else mass - within - on
    return pivot


cdef void add_distances(
    const double* values, double origin, const double* weights, double mass, Py_ssize_t n,
    double* distances,
) noexcept nogil:
    """Add one column's standardized squared distances from `origin` to `distances`.

    Each (value - origin)^2 is divided by the values' weighted sum of squares about their mean.
    `mass` is the sum of the weights. A value of weight zero adds nothing.
    """
    cdef vec zero = splat(0), sums = splat(0), squares = splat(0)
    cdef vec weight, z
    cdef Py_ssize_t v, i
    for v in range((n + LANES - 1) // LANES):
        i = v * LANES
        weight = load_some(weights + i, n - i)
        z = if_greater(weight, zero, load_some(values + i, n - i) - origin, zero)
        sums, squares = sums + weight * z, squares + weight * z * z
    cdef double first = vsum(sums), second = vsum(squares)
    cdef double scale = 1 / (second - (1 - 1e-9) * first * first / mass) if second > 0 else 0
    for v in range((n + LANES - 1) // LANES):
        i = v * LANES
        weight = load_some(weights + i, n - i)
        z = if_greater(weight, zero, load_some(values + i, n - i) - origin, zero)
        store_some(distances + i, n - i, load_some(distances + i, n - i) + scale * z * z)

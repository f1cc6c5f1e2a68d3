# Bayes' rule on a tile: from log joint densities to weighted posteriors and the log-likelihood.
#
# For a row with weight w and log joint densities l_c, the log-sum-exp is taken as
#
#     top = max_c l_c,  total = sum_c exp(l_c - top),  log-density = top + log(total),
#
# and the weighted posterior (responsibility) of component c is w exp(l_c - top) / total.
from libc.math cimport INFINITY, log
from libc.stdint cimport int64_t

from mixem._kernels.vector.simd cimport (
    BLOCK, EXPONENT_BIAS, LANES, LARGEST, if_greater, scalar, splat, split_exponent, vec, vmax,
    vmin, vproduct,
)


cdef void rule_out_other_labels(Tile* tile, Py_ssize_t k, const int64_t* label) noexcept nogil:
    """Set each labelled row's log joint density to -inf under all components except its label."""
    cdef scalar* joint = <scalar*>tile.joint
    cdef Py_ssize_t c, i
    for c in range(k):
        for i in range(tile.rows):
            if label[i] >= 0 and label[i] != c:
                joint[c * PITCH + i] = -INFINITY


cdef void temper(Tile* tile, Py_ssize_t k, scalar power) noexcept nogil:
    """Raise a tile's joint densities to `power`, for annealing, by scaling their logarithms."""
    cdef Py_ssize_t c, v
    for c in range(k):
        for v in range(tile.vectors):
            tile.joint[c * STRIDE + v] = power * tile.joint[c * STRIDE + v]


cdef inline vec share_of(vec weight, vec total) noexcept nogil:
    """Return weight / total, or zero where the weight is zero."""
    return if_greater(weight, splat(0), weight / total, splat(0))


cdef void exponentiate(const Tile* tile, Py_ssize_t k, vec* top, vec* total) noexcept nogil:
    """Replace a tile's log joint densities by weighted posteriors, for any number of components.

    For each row, `top` receives the largest log joint density, and `total` the sum of exp(log joint
    density - top).
    """
    cdef Py_ssize_t groups = tile.vectors // GROUP
    cdef vec* joint = tile.joint
    cdef vec running[GROUP]
    cdef vec summed[GROUP]
    cdef vec term[GROUP]
    cdef Py_ssize_t group, c, v
    for group in range(groups):
        for v in range(GROUP):
            running[v] = splat(-LARGEST)
        for c in range(k):
            for v in range(GROUP):
                running[v] = vmax(joint[c * STRIDE + v], running[v])
        for v in range(GROUP):
            top[v], summed[v] = running[v], splat(0)
        for c in range(k):
            for v in range(GROUP):
                term[v] = joint[c * STRIDE + v] - running[v]
            vexp_each(GROUP, term)
            for v in range(GROUP):
                joint[c * STRIDE + v], summed[v] = term[v], summed[v] + term[v]
        for v in range(GROUP):
            total[v] = summed[v]
        joint += GROUP
        top += GROUP
        total += GROUP
    joint, total = tile.joint, total - tile.vectors
    for group in range(groups):
        for v in range(GROUP):
            running[v] = share_of(tile.weight[group * GROUP + v], total[group * GROUP + v])
        for c in range(k):
            for v in range(GROUP):
                joint[c * STRIDE + v] = joint[c * STRIDE + v] * running[v]
        joint += GROUP


# With k <= 4 components, one exponential fewer is needed, since the largest term is one. Each
# component is compared with the largest before it, and only the smaller of the two is
# exponentiated. Going through those comparisons backwards then returns every term to its component.
# Comparisons holds them for a tile, in lines 1 to k - 1.
cdef struct Comparisons:
    vec smaller[4][STRIDE]  # the smaller term, relative to the row's largest: first as a logarithm
    vec lead[4][STRIDE]  # the component's log joint density minus the largest before it


cdef inline vec compare_few(
    Py_ssize_t k, const vec* joint, Py_ssize_t step, Comparisons* found, Py_ssize_t v
) noexcept nogil:
    """Record the comparisons for vector v of a tile, and return its largest log joint density.

    The components' log joint densities lie `step` vectors apart in `joint`.
    """
    cdef vec smaller[4]
    cdef vec best = vmax(joint[0], splat(-LARGEST))
    cdef Py_ssize_t c
    for c in range(1, k):
        smaller[c], found.lead[c][v] = vmin(best, joint[c * step]), joint[c * step] - best
        best = vmax(joint[c * step], best)
    for c in range(1, k):
        found.smaller[c][v] = smaller[c] - best
    return best


cdef inline void exponentiate_smaller(
    Py_ssize_t k, Comparisons* found, Py_ssize_t first
) noexcept nogil:
    """Exponentiate the smaller terms of the BLOCK vectors from `first` on."""
    cdef Py_ssize_t c
    for c in range(1, k):
        vexp_each(BLOCK, &found.smaller[c][first])


cdef inline vec share_among_few(
    Py_ssize_t k, const Comparisons* found, Py_ssize_t v, vec top, vec weight, vec* joint,
    Py_ssize_t step,
) noexcept nogil:
    """Write the weighted posteriors of vector v to `joint`, and return the total of its terms."""
    cdef vec zero = splat(0)
    cdef vec best = if_greater(top, splat(-LARGEST), splat(1), zero)
    cdef vec total = best
    cdef vec term
    cdef Py_ssize_t c
    for c in range(k - 1, 0, -1):
        total = total + found.smaller[c][v]
    cdef vec share = share_of(weight, total)
    best = best * share
    for c in range(k - 1, 0, -1):
        term = found.smaller[c][v] * share
        joint[c * step] = if_greater(found.lead[c][v], zero, best, term)
        best = if_greater(found.lead[c][v], zero, term, best)
    joint[0] = best
    return total


cdef void exponentiate_few(Width* width, const Tile* tile, vec* top, vec* total) noexcept nogil:
    """Do the work of `exponentiate` for two to four components.

    The processor overlaps the iterations of two short loops better than those of one long loop.
    """
    cdef Py_ssize_t k = sizeof(width[0]), vectors = tile.vectors, block, i, v
    cdef vec* joint = tile.joint
    cdef const vec* weight = tile.weight
    cdef Comparisons found
    for block in range(vectors // BLOCK):
        for i in range(BLOCK):
            v = block * BLOCK + i
            top[v] = compare_few(k, joint + v, STRIDE, &found, v)
        exponentiate_smaller(k, &found, block * BLOCK)
    for v in range(vectors):
        total[v] = share_among_few(k, &found, v, top[v], weight[v], joint + v, STRIDE)


cdef inline vec with_shared_logs(
    Tile* tile, Py_ssize_t k, const vec* top, const vec* total
) noexcept nogil:
    """Return the sum of top + log(total) over a tile's rows, by lane, without taking a logarithm.

    Each total lies in [1, k], so many can be multiplied without overflow. The product's binary
    exponent is cheap to extract, and goes into the result. Its mantissa stays in `tile.mantissa`,
    whose logarithm the caller adds at the end. So a whole chunk needs only one logarithm.
    """
    cdef Py_ssize_t vectors = tile.vectors
    cdef Py_ssize_t most = EXPONENT_BIAS // (4 if k <= 16 else 16 if k <= 65536 else 63)
    cdef Py_ssize_t first = 0
    cdef vec summed = splat(0)
    cdef vec exponent = splat(0)
    cdef vec even, odd, tops
    cdef Py_ssize_t _pair
    while first < vectors:
        even, odd, tops = tile.mantissa, splat(1), splat(0)
        for _pair in range(min(most, vectors - first) // 2):
            even, odd = even * total[first], odd * total[first + 1]
            tops = tops + (top[first] + top[first + 1])
            first += 2
        tile.mantissa = split_exponent(even * odd, &exponent)
        tops = minus_ln2_times(tops, -exponent)
        summed = summed + if_greater(even * odd, splat(0), tops, splat(-INFINITY))
    return summed


cdef inline double log_of_mantissa(const Tile* tile) noexcept nogil:
    """Return the term of the log-likelihood that `with_shared_logs` has left in the tile."""
    return log(vproduct(tile.mantissa))


cdef vec soft_posteriors(Tile* tile, Py_ssize_t k, vec* log_density) noexcept nogil:
    """Replace a tile's log joint densities by weighted posteriors, by Bayes' rule (RW 4.5).

    Returns the weighted log-likelihood by lane, to which the caller must add the logarithm of
    `tile.mantissa` after the last tile. `log_density`, unless NULL, receives each row's mixture
    log-density. A row that is impossible under every component has log-density -inf and NaN
    posteriors.
    """
    cdef vec top[STRIDE]
    cdef vec total[STRIDE]
    if k == 2:
        exponentiate_few(<Two*>NULL, tile, top, total)
    elif k == 3:
        exponentiate_few(<Three*>NULL, tile, top, total)
    elif k == 4:
        exponentiate_few(<Four*>NULL, tile, top, total)
    else:
        exponentiate(tile, k, top, total)
    return tile_log_likelihood(tile, k, top, total, log_density)


cdef inline vec tile_log_likelihood(
    Tile* tile, Py_ssize_t k, vec* top, vec* total, vec* log_density
) noexcept nogil:
    """Return a tile's log-likelihood by lane: the weighted sum of top + log(total) over its rows.

    Each row's term is stored in `log_density`, unless that is NULL. A factor of the likelihood may
    be left in `tile.mantissa`: see `with_shared_logs`.
    """
    cdef Py_ssize_t vectors = tile.vectors, v
    cdef const vec* weight = tile.weight
    cdef vec zero = splat(0)
    cdef vec log_likelihood = zero
    cdef vec term
    if tile.unit_weights and log_density == NULL:
        for v in range(tile.rows // LANES, vectors):  # the padding
            top[v] = if_greater(weight[v], zero, top[v], zero)
            total[v] = if_greater(weight[v], zero, total[v], splat(1))
        log_likelihood = with_shared_logs(tile, k, top, total)
    else:
        for v in range(vectors):
            term = top[v] + vlog(total[v])
            if log_density != NULL:
                log_density[v] = term
            log_likelihood = log_likelihood + weight[v] * if_greater(weight[v], zero, term, zero)
    return log_likelihood


cdef vec hard_posteriors(Tile* tile, Py_ssize_t k, vec* log_density, vec* winner) noexcept nogil:
    """Give each row's whole weight to its most probable component, or to the first on a tie.

    `winner` receives that component, or -1 for a row that is impossible under all of them. Returns
    the classification log-likelihood, by lane.
    """
    cdef vec zero = splat(0)
    cdef vec log_likelihood = zero
    cdef vec top[BLOCK]
    cdef vec best[BLOCK]
    cdef vec weight[BLOCK]
    cdef vec distance
    cdef vec* joint
    cdef Py_ssize_t block, c, v
    for block in range(tile.vectors // BLOCK):
        joint = tile.joint + block * BLOCK
        for v in range(BLOCK):
            top[v], best[v], weight[v] = splat(-INFINITY), splat(-1), tile.weight[block * BLOCK + v]
        for c in range(k):
            for v in range(BLOCK):
                best[v] = if_greater(joint[c * STRIDE + v], top[v], splat(c), best[v])
                top[v] = vmax(joint[c * STRIDE + v], top[v])
        for c in range(k):
            for v in range(BLOCK):
                distance = best[v] - splat(c)
                joint[c * STRIDE + v] = if_greater(distance * distance, zero, zero, weight[v])
        for v in range(BLOCK):
            winner[block * BLOCK + v] = best[v]
            log_likelihood = log_likelihood + weight[v] * if_greater(weight[v], zero, top[v], zero)
            if log_density != NULL:
                log_density[block * BLOCK + v] = top[v]
    return log_likelihood

# From a tile's log joint densities to its weighted posteriors and its log-likelihood.
from libc.float cimport DBL_MAX
from libc.math cimport INFINITY
from libc.stdint cimport int64_t

from mixem._kernels.simd cimport BLOCK, LANES, if_greater, splat, vec, vmax
from mixem._kernels.structs cimport RowOutputs


cdef enum:
    # A row's normaliser lies in [1, k], so a product of 16 cannot overflow, and shares one log.
    VECTORS_PER_LOG = 16


cdef void rule_out_other_labels(Tile* tile, Py_ssize_t k, const int64_t* label) noexcept nogil:
    cdef double* joint = <double*>tile.joint
    cdef Py_ssize_t c, i
    for c in range(k):
        for i in range(tile.rows):
            if label[i] >= 0 and label[i] != c:
                joint[c * PITCH + i] = -INFINITY


cdef void temper(Tile* tile, Py_ssize_t k, double power) noexcept nogil:
    cdef Py_ssize_t c, v
    for c in range(k):
        for v in range(tile.vectors):
            tile.joint[c * STRIDE + v] = power * tile.joint[c * STRIDE + v]


cdef vec soft_posteriors(Tile* tile, Py_ssize_t k, vec* log_density) noexcept nogil:
    """Bayes' rule (RW 4.5). Returns the weighted log-likelihood, by lane.

    A row that is impossible under every component has log-density -inf and NaN posteriors.
    """
    cdef bint share_logs = tile.unit_weights and log_density == NULL
    cdef vec zero = splat(0)
    cdef vec one = splat(1)
    cdef vec log_likelihood = zero
    cdef vec product = one
    cdef vec top[BLOCK]
    cdef vec total[BLOCK]
    cdef vec term
    cdef vec* joint
    cdef const vec* weight
    cdef Py_ssize_t first = 0
    cdef Py_ssize_t c, v
    while first < tile.vectors:
        joint = tile.joint + first
        weight = tile.weight + first
        for v in range(BLOCK):
            top[v] = splat(-DBL_MAX)
            total[v] = zero
        for c in range(k):
            for v in range(BLOCK):
                top[v] = vmax(joint[c * STRIDE + v], top[v])
        for c in range(k):
            for v in range(BLOCK):
                term = vexp(joint[c * STRIDE + v] - top[v])
                joint[c * STRIDE + v] = term
                total[v] = total[v] + term

        if share_logs:
            for v in range(BLOCK):
                log_likelihood = log_likelihood + weight[v] * top[v]
                product = product * if_greater(weight[v], zero, total[v], one)
        else:
            for v in range(BLOCK):
                term = top[v] + vlog(total[v])
                if log_density != NULL:
                    log_density[first + v] = term
                log_likelihood = log_likelihood + weight[v] * if_greater(
                    weight[v], zero, term, zero
                )
        first += BLOCK
        if share_logs and (first % VECTORS_PER_LOG == 0 or first == tile.vectors):
            log_likelihood = log_likelihood + vlog(product)
            product = one

        for v in range(BLOCK):
            total[v] = if_greater(weight[v], zero, weight[v] / total[v], zero)
        for c in range(k):
            for v in range(BLOCK):
                joint[c * STRIDE + v] = joint[c * STRIDE + v] * total[v]
    return log_likelihood


cdef vec hard_posteriors(Tile* tile, Py_ssize_t k, vec* log_density, vec* winner) noexcept nogil:
    """Give each row to its likeliest component, the first on a tie, or to none (-1).

    Returns the classification log-likelihood, by lane.
    """
    cdef vec zero = splat(0)
    cdef vec log_likelihood = zero
    cdef vec top[BLOCK]
    cdef vec best[BLOCK]
    cdef vec distance
    cdef vec* joint
    cdef const vec* weight
    cdef Py_ssize_t block, c, v
    for block in range(tile.vectors // BLOCK):
        joint = tile.joint + block * BLOCK
        weight = tile.weight + block * BLOCK
        for v in range(BLOCK):
            top[v] = splat(-INFINITY)
            best[v] = splat(-1)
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


cdef void write_rows(
    const Tile* tile, Py_ssize_t k, const double* log_density, const double* winner,
    const RowOutputs* outputs,
) noexcept nogil:
    cdef const double* posterior = <const double*>tile.joint
    cdef Py_ssize_t first = tile.first_row
    cdef Py_ssize_t c, i
    if outputs.log_density != NULL:
        for i in range(tile.rows):
            outputs.log_density[first + i] = log_density[i]
    if outputs.label != NULL:
        for i in range(tile.rows):
            outputs.label[first + i] = <int64_t>winner[i]
    if outputs.posterior != NULL:
        for i in range(tile.rows):
            for c in range(k):
                outputs.posterior[(first + i) * k + c] = posterior[c * PITCH + i]
    if outputs.by_component != NULL:
        for c in range(k):
            for i in range(tile.rows):
                outputs.by_component[c * outputs.stride + first + i] = posterior[c * PITCH + i]


cdef void hand_out_densities(
    const Tile* tile, Py_ssize_t k, const RowOutputs* outputs
) noexcept nogil:
    cdef double* target = outputs.by_component + tile.first_row
    cdef Py_ssize_t c, i
    for c in range(k):
        for i in range(tile.rows):
            target[c * outputs.stride + i] += (<const double*>tile.joint)[c * PITCH + i]


cdef void take_in_posteriors(Tile* tile, Py_ssize_t k, const RowOutputs* outputs) noexcept nogil:
    cdef const double* source = outputs.by_component + tile.first_row
    cdef double* posterior = <double*>tile.joint
    cdef Py_ssize_t c, i
    for c in range(k):
        for i in range(tile.rows):
            posterior[c * PITCH + i] = source[c * outputs.stride + i]
        for i in range(tile.rows, tile.vectors * LANES):
            posterior[c * PITCH + i] = 0

# The M-step, score and preconditioner of the mixing weights, the first k entries of theta.
#
# `free` marks the weights that may change, or is NULL for all. The free weights share the mass that
# the fixed ones leave. `counts` are the summed posterior probabilities, plus whatever a Dirichlet
# prior adds.
from mixem._kernels.families.encoded cimport fewest_events


cdef inline double free_sum(
    Py_ssize_t k, const unsigned char* free, const double* values
) noexcept nogil:
    """Return the sum of `values` over the components whose weights are free."""
    cdef double total = 0
    cdef Py_ssize_t c
    for c in range(k):
        if free == NULL or free[c]:
            total += values[c]
    return total


cdef inline void share_out(
    Py_ssize_t k, const unsigned char* free, const double* weights, const double* counts,
    double* update,
) noexcept nogil:
    """Write the M-step of the mixing weights (RW 4.5) to `update`.

    A free weight becomes (1 - sum of the fixed weights) * counts[c] / (sum of the free counts). If
    the weights themselves are passed as `counts`, this renormalizes them.
    """
    cdef double total = free_sum(k, free, counts)
    cdef double mass = 1
    cdef Py_ssize_t c
    for c in range(k if free != NULL else 0):
        if not free[c]:
            mass -= weights[c]
    for c in range(k):
        if (free == NULL or free[c]) and total > 0:
            update[c] = max(mass, 0.0) * counts[c] / total
        else:
            update[c] = weights[c]


cdef inline void score_weights(
    Py_ssize_t k, const unsigned char* free, const double* weights, const double* counts,
    double* score,
) noexcept nogil:
    """Write the gradient of the log-likelihood in the mixing weights, within the simplex.

    For a free weight it is counts[c] / weights[c] - sum(counts) / sum(weights), with both sums over
    the free components. For a fixed or zero weight it is zero.
    """
    cdef double level = free_sum(k, free, counts) / free_sum(k, free, weights)
    cdef Py_ssize_t c
    for c in range(k):
        if (free == NULL or free[c]) and weights[c] > 0:
            score[c] = counts[c] / weights[c] - level
        else:
            score[c] = 0


cdef inline void precondition_weights(
    Py_ssize_t k, const unsigned char* free, const double* weights, const double* counts,
    double* vector,
) noexcept nogil:
    """Multiply `vector` by the multinomial covariance, which takes the score to the EM step.

    Over the free components, with m = sum(w) and n = sum(counts), that is v_c = (m / n) * w_c *
    (v_c - sum(w * v) / m). The entries of fixed weights become zero.
    """
    cdef double mass = free_sum(k, free, weights)
    cdef double total = free_sum(k, free, counts)
    cdef double average = 0
    cdef Py_ssize_t c
    for c in range(k):
        if free == NULL or free[c]:
            average += weights[c] * vector[c] / mass
    for c in range(k):
        if (free == NULL or free[c]) and total > 0:
            vector[c] = mass / total * weights[c] * (vector[c] - average)
        else:
            vector[c] = 0


cdef inline void mark_shares(
    Py_ssize_t k, const double* shares, double trials, double* marks
) noexcept nogil:
    """Mark which of k probabilities, estimated from `trials` observations, are on the boundary.

    `marks` comes in with a 1 for each free probability, and keeps it for those on the boundary: the
    ones whose expected count is below `fewest_events()`, and the last free one if all the others
    are. With no trials, none is.
    """
    cdef Py_ssize_t n_at_zero = 0, n_inside = 0, last_inside = 0, c
    for c in range(k):
        if marks[c] and shares[c] * trials < fewest_events() and trials > 0.5:
            n_at_zero += 1
        elif marks[c]:
            marks[c], n_inside, last_inside = 0, n_inside + 1, c
    if n_at_zero and n_inside == 1:
        marks[last_inside] = 1

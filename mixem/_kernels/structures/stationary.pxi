# The stationary distribution of an irreducible Markov chain, and its derivative.
#
# States are eliminated one by one, without any subtraction (Grassmann, Taksar and Heyman 1985). So
# a chain that is nearly reducible loses no precision.


cdef void eliminate(Py_ssize_t k, double* steps, double* exits, double* stationary) noexcept nogil:
    """Write the stationary distribution of a transition matrix, by GTH state elimination.

    `steps` (k, k) comes in as the transition matrix. It and `exits` (k,) go out as the factors that
    `relative_values` needs.
    """
    cdef double total
    cdef Py_ssize_t i, j, n
    for n in range(k - 1, 0, -1):
        exits[n] = 0
        for j in range(n):
            exits[n] += steps[n * k + j]
        for i in range(n):
            steps[i * k + n] /= exits[n]
            for j in range(n):
                steps[i * k + j] += steps[i * k + n] * steps[n * k + j]
    stationary[0] = 1
    for n in range(1, k):
        stationary[n] = total = 0
        for i in range(n):
            stationary[n] += stationary[i] * steps[i * k + n]
        for i in range(n + 1):
            total += stationary[i]
        for i in range(n + 1):
            stationary[i] /= total


cdef void relative_values(
    Py_ssize_t k, const double* steps, const double* exits, const double* stationary, double* values
) noexcept nogil:
    """Replace the reward r of each state in `values` by its relative value h.

    h solves Poisson's equation (I - P) h = r - stationary' r, with h_0 = 0. A small change D of the
    transition matrix P changes the mean reward by stationary' D h. `steps` and `exits` are the
    factors from `eliminate`.
    """
    cdef double mean = 0
    cdef Py_ssize_t i, n
    for i in range(k):
        mean += stationary[i] * values[i]
    for i in range(k):
        values[i] -= mean
    for n in range(k - 1, 0, -1):
        for i in range(n):
            values[i] += steps[i * k + n] * values[n]
    values[0] = 0
    for n in range(1, k):
        for i in range(n):
            values[n] += steps[n * k + i] * values[i]
        values[n] /= exits[n]


def stationary_distributions(transition):
    """Return the stationary distributions (models, k) of irreducible transition matrices.

    `transition` has the shape (models, k, k).
    """
    cdef Py_ssize_t count = len(transition), k = transition.shape[1], i
    work, exits, found = np.array(transition, float, order="C"), np.empty(k), np.empty((count, k))
    cdef double* steps = matrix(work, count, k * k)
    cdef double* scratch = vector(exits, k)
    cdef double* stationary = matrix(found, count, k)
    with nogil:
        for i in range(count):
            eliminate(k, steps + i * k * k, scratch, stationary + i * k)
    return found

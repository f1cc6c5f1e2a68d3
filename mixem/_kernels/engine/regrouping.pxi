# A start for nested mixtures that reassigns inner components to other outer components.
#
# Where components are themselves mixtures, a fit may have found all the clusters but have put the
# wrong ones together, and no move of rows repairs that. Neighbouring rows of a series or a group
# tell which clusters belong together. Each row is assigned to its likeliest inner component. Inner
# components of the same family are then exchanged, for as long as that raises the mutual
# information between the outer components of neighbouring rows.
#
# Throughout, there are k outer components with m inner components each.

cdef enum:
    # MOST_REGROUPED limits k m, since the work grows with the fifth power of that number.
    MOST_REGROUPED = 64


cdef double dependence(
    Py_ssize_t k, Py_ssize_t m, const double* pairs, const Py_ssize_t* sources, double* sums
) noexcept nogil:
    """Return the mutual information between the outer components of neighbouring rows.

    The result is multiplied by the number of rows, and lacks a constant. With n_ab pairs of rows in
    the outer components a and b, and the margins n_a. and n_.b, it is

        sum n_ab log n_ab - sum n_a. log n_a. - sum n_.b log n_.b.

    `pairs` comes from `count_neighbours`, and position i holds the inner component sources[i].
    `sums` is scratch for k (k + 2) numbers.
    """
    cdef Py_ssize_t n = k * m, a, b
    cdef double total = 0, count
    memset(sums, 0, k * (k + 2) * sizeof(double))
    for a in range(n):
        for b in range(n):
            count = pairs[sources[a] * n + sources[b]]
            sums[2 * k + a // m * k + b // m] += count
            sums[a // m] += count
            sums[k + b // m] += count
    for a in range(k * (k + 2)):
        total += (-1 if a < 2 * k else 1) * sums[a] * log(max(sums[a], 1e-300))
    return total


cdef bint exchange_best_pair(
    const Mixture* mixture, const double* pairs, Py_ssize_t* sources, double* sums
) noexcept nogil:
    """Swap the two inner components in `sources` whose exchange raises `dependence` most.

    Returns whether any exchange gained more than 1.
    """
    cdef Py_ssize_t k = mixture.family.k, m = mixture.inner.count, one = -1, other = -1, a, b
    cdef const Py_ssize_t* kinds = mixture.inner.kinds
    # A smaller gain is not worth a fit.
    cdef double best = dependence(k, m, pairs, sources, sums) + 1
    cdef double value
    for a in range(k * m):
        for b in range(a - a % m if kinds[a % m] >= 0 else 0):
            if kinds[a % m] == kinds[b % m]:
                sources[a], sources[b] = sources[b], sources[a]
                value = dependence(k, m, pairs, sources, sums)
                sources[a], sources[b] = sources[b], sources[a]
                if value > best:
                    best, one, other = value, a, b
    if one >= 0:
        sources[one], sources[other] = sources[other], sources[one]
    return one >= 0


cdef void count_neighbours(
    const Mixture* mixture, Context* context, Point* point, double* pairs
) noexcept nogil:
    """Count in `pairs` (k m, k m) how often each inner component follows each other one.

    Every row is assigned to its likeliest inner component. Only the first block of rows is used.
    """
    cdef Py_ssize_t k = mixture.family.k, m = mixture.inner.count, c, i, j
    cdef Point** copy = copies_of(mixture, context, &point, 1)
    cdef Block block
    if copy == NULL or not open_block(mixture, context, copy, 1, True, &block):
        release(context, copy)
        return
    cdef Py_ssize_t n = block.stride
    cdef double* best = allocate(context, 2 * n)
    cdef Py_ssize_t* owners = <Py_ssize_t*>(best + n)
    cdef double log_weight
    copy[0].theta = point.update
    for j in range(0 if best == NULL else m):
        copy_theta(mixture, point.update, point.theta)
        for i in range(k * m):
            point.update[mixture.inner.weights + i] = i % m == j
        memset(block.values, 0, k * n * sizeof(double))
        take_half(mixture, context, &block, FIRST_DENSITIES)
        for c in range(k):
            log_weight = log(point.theta[mixture.inner.weights + c * m + j])
            for i in range(n):
                if c + j == 0 or block.values[c * n + i] + log_weight > best[i]:
                    best[i], owners[i] = block.values[c * n + i] + log_weight, c * m + j
    for i in range(1, 0 if is_aborted(context) else n):
        pairs[owners[i - 1] * k * m + owners[i]] += 1
    release(context, best)
    release(context, block.values)
    release(context, copy)


cdef bint regroup(const Mixture* mixture, Context* context, Point* point) noexcept nogil:
    """Write to `point.update` a copy of theta with the inner components regrouped.

    Returns whether any were exchanged, so that there is a new start.
    """
    cdef const InnerComponents* inner = &mixture.inner
    cdef Py_ssize_t k = mixture.family.k, m = inner.count, n = k * m, exchanges = 0, a, p
    cdef double* pairs = allocate(context, n * n + n + k * (k + 2)) if n <= MOST_REGROUPED else NULL
    if pairs == NULL:
        return False
    cdef Py_ssize_t* sources = <Py_ssize_t*>(pairs + n * n)
    cdef double* weights = point.update + inner.weights
    memset(pairs, 0, n * n * sizeof(double))
    count_neighbours(mixture, context, point, pairs)
    for a in range(n):
        sources[a] = a
    while exchanges < n and exchange_best_pair(mixture, pairs, sources, pairs + n * n + n):
        exchanges += 1
    copy_theta(mixture, point.update, point.theta)
    memset(point.update, 0, k * sizeof(double))
    for a in range(n):
        for p in range(inner.n_places if inner.kinds[a % m] >= 0 else 0):
            point.update[inner.places[a * inner.n_places + p]] = point.theta[
                inner.places[sources[a] * inner.n_places + p]
            ]
        weights[a] = point.theta[sources[a] // m] * point.theta[inner.weights + sources[a]]
        point.update[a // m] += weights[a]
    for a in range(n):
        weights[a] /= point.update[a // m]
    release(context, pairs)
    restart_structure(mixture, context, &point, 1, False)
    return exchanges > 0 and not is_aborted(context)

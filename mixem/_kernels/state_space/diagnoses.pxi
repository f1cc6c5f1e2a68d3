# Checks of a state-space model at an optimum: whether it is a saddle point, lies on the boundary,
# has an unbounded likelihood, or has lost digits to rounding.


cdef void escape(const Operations* table, Context* context, Point* point) noexcept nogil:
    """The ESCAPE operation: propose, in `point.vector`, parameters that leave a saddle point at a
    singular covariance. There is at most one proposal.

    A root of zero has no gradient, even where a larger variance would raise the likelihood. So each
    covariance is increased along the leading eigenvector of its scaled gradient, if the eigenvalue
    is positive.
    """
    cdef const StateMap* map = <const StateMap*>table
    cdef Py_ssize_t most = max(map.job.m, map.job.d), n, best, i, j
    cdef double* matrix = NULL if point.flag else allocate(context, 2 * most * (most + 1))
    point.flag = NO_MORE
    if matrix == NULL:
        return
    cdef double* axes = matrix + most * most
    cdef double* values = axes + most * most
    cdef double* scale = values + most
    cdef const Regression* part
    cdef const double* root
    cdef double information
    cdef int index
    copy(point.vector, point.theta, map.size)
    for index in range(REGRESSIONS):
        if not has_plain_root(map, index):
            continue
        part, n, best = &map.parts[index], map.parts[index].rows, 0
        for i in range(n):
            information = point.cache[part.information + i * (n + 1)]
            scale[i] = 1 / sqrt(information) if information > 0 else 0
            for j in range(i * n, i * n + i + 1):
                matrix[j] = point.cache[part.excess + j] * map.free[part.covariance + j]
                matrix[j] *= scale[i] * scale[j - i * n]
        eigh(context, n, matrix, values, axes)
        for i in range(n):
            best = i if values[i] > values[best] else best
        if values[best] > 1e-3:  # more than the gradient that a usual tol leaves
            for i in range(n):
                scale[i] *= axes[best * n + i]
            # Add a hundredth of the variance with which one row estimates its disturbance.
            root, information = point.theta + part.covariance, map.sets[point.set].counts[index]
            product(matrix, 0.01 * information, False, scale, False, scale, False, n, 1, n)
            product(matrix, 1, True, root, False, root, True, n, n, n)
            set_root(map, context, index, matrix, point.vector, map.free)
            point.flag = FOUND
    release(context, matrix)


cdef double log_likelihood_at(
    const StateMap* map, Context* context, Py_ssize_t set, const double* public
) noexcept nogil:
    """Return one data set's log-likelihood at the public parameters, by the filter alone."""
    cdef double* results = allocate(context, map.base.operations.cache_size)
    cdef double found = -INFINITY
    if results != NULL:
        found = sweep_set(map, context, set, public, FILTER, results)
        release(context, results)
    return found


cdef bint has_zero_variance(
    const StateMap* map, Context* context, const Point* point, int index
) noexcept nogil:
    """Return whether the covariance of regression `index` is on the boundary: it has a free
    variance, in some direction, that fits as well at zero.

    For the root L and the information N, the least eigenvalue of L' N L is about the difference in
    log-likelihood between that variance and zero. If it is small but not negligible, the likelihood
    is evaluated with that variance removed.
    """
    cdef const Regression* part = &map.parts[index]
    cdef const double* information = point.cache + part.information
    cdef const unsigned char* free = map.free + part.covariance
    cdef Py_ssize_t n = part.rows, count = 0, least = 0, i, j
    cdef double* root = allocate(context, 3 * n * (n + 1) + 2 * map.size)
    if root == NULL:
        return False
    cdef double* matrix = root + n * n
    cdef double* axes = matrix + n * n
    cdef double* values = axes + n * n
    cdef double* lost = values + n
    cdef Py_ssize_t* used = <Py_ssize_t*>(lost + n)
    cdef double* trial = lost + 2 * n
    for i in range(n):
        used[count] = i
        count += free[i * (n + 1)] != 0 and information[i * (n + 1)] > 0
    for i in range(count):
        for j in range(count):
            root[i * count + j] = point.theta[part.covariance + used[i] * n + used[j]]
            matrix[i * count + j] = information[used[i] * n + used[j]] * free[used[i] * n + used[j]]
    congruence(count, root, True, matrix, False, matrix, axes)
    eigh(context, count, matrix, values, axes)
    for i in range(count):
        least = i if values[i] < values[least] else least
    cdef bint is_zero = count > 0 and values[least] <= 1e-4  # the default tol
    if count and not is_zero and not map.n_tied[index] and values[least] < NEAR_ZERO:
        copy(trial, point.theta, map.size)
        product(lost, 1, False, root, False, axes + least * count, False, count, count, 1)
        for i in range(count):
            for j in range(count):
                trial[part.covariance + used[i] * n + used[j]] -= lost[i] * axes[least * count + j]
        to_public(map, context, point.set, trial, trial + map.size)
        is_zero = log_likelihood_at(map, context, point.set, trial + map.size) >= point.objective
    release(context, root)
    return is_zero


cdef bint has_one_optimum(const Operations* table, const Point* point) noexcept nogil:
    """Return whether a converged fit is so well determined that no other optimum is plausible.

    That needs fixed transition and observation matrices, free variances that are all well
    determined, and states that explain most of each column. The thresholds come from the local
    level models of bench/continuous_optima.py. Each fit there that misses a better optimum has a
    variance with fewer than 40 effective disturbances, or else a cycle, which leaves the column's
    variance below three times the variance of a row given the previous state.
    """
    cdef const StateMap* map = <const StateMap*>table
    cdef Py_ssize_t m = map.job.m, d = map.job.d, n, i, j, k
    cdef const double* state_root = point.theta + map.parts[<int>TRANSITIONS].covariance
    cdef const double* root
    cdef double variance, entry
    cdef int index
    if any_of(map.free, (m + d) * m):
        return False
    for index in range(FIRST):
        n = map.parts[index].rows
        for i in range(n):
            root = point.theta + map.parts[index].covariance + i * n
            entry = dot(root, root, n) * point.cache[map.parts[index].information + i * (n + 1)]
            if not map.held[map.parts[index].covariance + i * (n + 1)]:
                if entry < 40 * row_weight(table, point.set):
                    return False
    for i in range(d):
        root = point.theta + map.parts[<int>ROWS].covariance + i * d
        variance = dot(root, root, d)
        for j in range(m):
            entry = 0
            for k in range(m):
                entry += point.theta[(m + i) * m + k] * state_root[k * m + j]
            variance += entry * entry
        if map.variances[point.set * d + i] < 3 * variance:
            return False
    return True


cdef bint is_on_costly_ridge(
    const Operations* table, Context* context, const Point* point
) noexcept nogil:
    """Return whether a run has spent over RIDGE_WORK operations and has a singular state or noise
    covariance, so that it is probably following a ridge that is not worth its cost.

    Surplus states let the covariances become singular in one direction after another, for gains of
    a thousandth in each of thousands of iterations.
    """
    cdef const StateMap* map = <const StateMap*>table
    cdef const Py_ssize_t* bounds = map.job.bounds
    cdef double rows = bounds[map.firsts[point.set + 1]] - bounds[map.firsts[point.set]]
    return point.passes[0] * rows * row_work(map.job.m, map.job.d) > RIDGE_WORK and (
        has_zero_variance(map, context, point, ROWS)
        or has_zero_variance(map, context, point, TRANSITIONS)
    )


cdef void rescale(
    Py_ssize_t m, Py_ssize_t d, const double* factors, const double* public, double* out
) noexcept nogil:
    """Set `out` to the parameters `public` in other units, in which the m states and then the d
    observed columns are multiplied by `factors`. The inputs' coefficients are not written."""
    cdef Regression part
    cdef const double* rows
    cdef Py_ssize_t place, i, j
    cdef int index
    for index in range(REGRESSIONS):
        part, rows = regression(m, d, index), factors + m * (index == ROWS)
        for i in range(part.rows):
            for j in range(part.columns):
                place = part.coefficients + i * part.columns + j
                out[place] = public[place] * (rows[i] / (1 if index == FIRST else factors[j]))
            for j in range(part.rows):
                place = part.covariance + i * part.rows + j
                out[place] = public[place] * (rows[i] * rows[j])


cdef double find_rounding(
    const StateMap* map, Context* context, const Point* point, const double* public
) noexcept nogil:
    """Estimate the rounding error of the log-likelihood, as its largest change when the states are
    rescaled, which in exact arithmetic would change nothing."""
    cdef Py_ssize_t m = map.job.m, d = map.job.d, i
    cdef double* factors = allocate(context, m + d + map.size)
    cdef Py_ssize_t coef = theta_size(m, d), p = map.job.state_inputs
    cdef double most = 0, change
    cdef int inverts
    # Known matrices that vary by row are not in a theta, and so cannot be rescaled.
    for inverts in range(2 if factors != NULL and map.job.places == NULL else 0):
        # Modest factors that differ between states and are no powers of two, so entries round anew.
        for i in range(m + d):
            factors[i] = 1 if i >= m else 1 / factors[i] if inverts else sqrt(2.3 + i % 7)
        copy(factors + m + d, public, map.size)
        rescale(m, d, factors, public, factors + m + d)
        for i in range(m * p):
            factors[m + d + coef + i] *= factors[i // p]
        change = log_likelihood_at(map, context, point.set, factors + m + d) - point.objective
        for i in range(m):  # a flat prior has the units of its state
            if public[map.parts[<int>FIRST].covariance + i * (m + 1)] == INFINITY:
                change -= log(factors[i]) * map.sets[point.set].counts[<int>FIRST]
        most = max(most, fabs(change))
    release(context, factors)
    return most


cdef bint predicts_exactly(const StateMap* map, const Point* point) noexcept nogil:
    """Return whether some observed column is predicted exactly up to rounding, possibly given the
    other columns. The likelihood is then unbounded."""
    cdef const double* information = point.cache + map.parts[<int>ROWS].information
    cdef double rows = map.sets[point.set].counts[<int>ROWS]
    cdef Py_ssize_t d = map.job.d, j
    for j in range(d):
        if information[j * (d + 1)] / rows * map.least[point.set * d + j] > 1:
            return True
    return False


cdef void diagnose(const Operations* table, Context* context, Point* point) noexcept nogil:
    """The DIAGNOSE operation: set `point.vector` to the public parameters of an evaluated point,
    and bit 0 of `point.flag` if its likelihood is unbounded.

    If `point.flag` is set on entry, the checks are thorough. `point.value` then receives the
    log-likelihood's rounding error, and bit 1 + j of the flag is set if the covariance of
    regression j has a variance of zero.
    """
    cdef const StateMap* map = <const StateMap*>table
    cdef bint is_thorough = point.flag and isfinite(point.objective)
    cdef int index
    to_public(map, context, point.set, point.theta, point.vector)
    point.flag, point.value = predicts_exactly(map, point), 0
    if is_thorough:
        point.value = find_rounding(map, context, point, point.vector)
        for index in range(REGRESSIONS):
            point.flag |= has_zero_variance(map, context, point, index) << (1 + index)

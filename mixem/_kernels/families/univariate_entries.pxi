# The arithmetic on one entry, which is one column of one component.
#
# An entry's part of the cache holds its size (the number of observations behind its sums), the
# means of its statistics and, in a family with a variance floor, the floor's term in the gradient.

cdef enum:
    TRIANGLE = MOST_PARAMETERS * (MOST_PARAMETERS + 1) // 2
    SCORING_STEPS = 60  # an upper limit; from a poor start, each step may be shortened a few times

# One number for each parameter of an entry.
cdef struct Values:
    double of[MOST_PARAMETERS]

# An entry's information matrix, as its lower triangle by rows.
cdef struct Information:
    double lower[TRIANGLE]


cdef inline Py_ssize_t n_entries(const Univariate* family) noexcept nogil:
    return family.encoded.operations.k * family.encoded.operations.d


cdef inline Values values_at(
    const Univariate* family, const double* theta, Py_ssize_t entry
) noexcept nogil:
    """Return one entry's parameters, gathered from a parameter vector."""
    cdef Values values
    cdef int p
    for p in range(family.formulas.n_parameters):
        values.of[p] = theta[family.encoded.operations.k + p * n_entries(family) + entry]
    return values


cdef inline void put_values(
    const Univariate* family, double* theta, Py_ssize_t entry, const Values* values
) noexcept nogil:
    """Store one entry's parameters in a parameter vector."""
    cdef int p
    for p in range(family.formulas.n_parameters):
        theta[family.encoded.operations.k + p * n_entries(family) + entry] = values.of[p]


cdef inline double size_at(
    const Univariate* family, const Point* point, Py_ssize_t entry
) noexcept nogil:
    """Return an entry's cached size: the posterior-weighted number of its observations."""
    return point.cache[entry * family.entry_size]


cdef inline double* means_at(
    const Univariate* family, const Point* point, Py_ssize_t entry
) noexcept nogil:
    """Return a pointer to an entry's cached means of the statistics."""
    return point.cache + entry * family.entry_size + 1


cdef inline double* floor_force_at(
    const Univariate* family, const Point* point, Py_ssize_t entry
) noexcept nogil:
    """Return a pointer to the Lagrange term that a variance floor adds to an entry's gradient."""
    return means_at(family, point, entry) + family.formulas.n_statistics


cdef inline int free_parameters(
    const Univariate* family, Py_ssize_t entry, bint* is_free
) noexcept nogil:
    """Mark in `is_free` which of an entry's parameters are estimated, and return their number."""
    cdef int count = 0, p
    for p in range(family.formulas.n_parameters):
        is_free[p] = family.encoded.is_free == NULL or is_estimated(
            &family.encoded, p, entry // family.encoded.operations.d
        )
        count += is_free[p]
    return count


cdef inline Information information_at(
    const Formulas* formulas, const double* means, const Values* values
) noexcept nogil:
    """Return the Fisher information in one observation, at the parameters `values`."""
    cdef Information information
    memset(&information, 0, sizeof(Information))
    formulas.information(means, values.of, information.lower)
    return information


cdef inline double element(const Information* information, int i, int j) noexcept nogil:
    """Return element (i, j) of a symmetric information matrix."""
    return information.lower[max(i, j) * (max(i, j) + 1) // 2 + min(i, j)]


cdef Values solved(
    int size, const Information* information, Values vector, const bint* is_free
) noexcept nogil:
    """Return the inverse information times `vector`, restricted to the free parameters.

    All parameters are free if `is_free` is NULL. It uses Gauss-Jordan elimination. The result is
    zero for fixed parameters, and where the information is singular.
    """
    cdef double rows[MOST_PARAMETERS][MOST_PARAMETERS + 1]
    cdef double factor
    cdef int i, j, p
    if size == 1:
        factor = vector.of[0] / information.lower[0]
        vector.of[0] = finite_or_zero(factor) if is_free == NULL or is_free[0] else 0
        return vector
    for i in range(size):
        rows[i][size] = vector.of[i] if is_free == NULL or is_free[i] else 0
        for j in range(size):
            if is_free == NULL or (is_free[i] and is_free[j]):
                rows[i][j] = element(information, i, j)
            else:
                rows[i][j] = i == j
    for p in range(size):
        for j in range(p + 1, size + 1):
            rows[p][j] /= rows[p][p]
        for i in range(size):
            for j in range(p + 1, size + 1 if i != p else 0):
                rows[i][j] -= rows[i][p] * rows[p][j]
    for i in range(size):
        vector.of[i] = finite_or_zero(rows[i][size])
    return vector


cdef inline double inner(int size, const double* a, const double* b) noexcept nogil:
    cdef double total = 0
    cdef int i
    for i in range(size):
        total += a[i] * b[i]
    return total


cdef inline double natural_at(
    const Formulas* formulas, const Values* values, double* natural
) noexcept nogil:
    """Write the natural parameters, with `impossible()` for -inf, and return the log partition."""
    cdef double log_partition = formulas.coefficients(values.of, natural)
    cdef int s
    for s in range(formulas.n_statistics):
        natural[s] = impossible() if natural[s] < impossible() else natural[s]
    return log_partition


cdef double objective_at(
    const Formulas* formulas, const double* means, const Values* values
) noexcept nogil:
    """Return an exponential family's expected complete-data log-likelihood per observation.

    That is natural . means - log_partition, without the log base measure.
    """
    cdef double natural[MOST_STATISTICS]
    cdef double log_partition = natural_at(formulas, values, natural)
    return inner(formulas.n_statistics, natural, means) - log_partition


cdef Values maximum_given_some(
    const Formulas* formulas, const double* means, const bint* is_free, Values values
) noexcept nogil:
    """Return an exponential family's M-step estimate when only the `is_free` parameters may change.

    It runs Fisher scoring from `values`, and shortens any step that lowers the objective.
    """
    cdef double best = objective_at(formulas, means, &values), length = 1, reached
    cdef int size = formulas.n_parameters, p, _step
    cdef Information information
    cdef Values gradient, change, trial
    for _step in range(SCORING_STEPS if isfinite(best) else 0):
        formulas.gradient(means, values.of, gradient.of)
        information = information_at(formulas, means, &values)
        change = solved(size, &information, gradient, is_free)
        # A step of 1e-12 standard deviations.
        if not length * inner(size, gradient.of, change.of) > 1e-24:
            break
        for p in range(size):
            trial.of[p] = kept(
                formulas.parameters[p].allowed, values.of[p] + length * change.of[p], values.of[p]
            )
        reached = objective_at(formulas, means, &trial)
        if reached >= best - 1e-14 * fabs(best):  # a smaller loss is rounding error
            values, best, length = trial, reached, 1
        else:
            length /= 4
    return values


cdef inline bint clip_values(const Formulas* formulas, Values* values) noexcept nogil:
    """Clip each parameter to its floor and ceiling, in place, and return whether all are finite."""
    cdef double total = 0
    cdef int p
    for p in range(formulas.n_parameters):
        values.of[p] = clipped(formulas.parameters[p].allowed, values.of[p])
        total += values.of[p]
    return isfinite(total)


cdef inline bint has_collapsed(
    const Formulas* formulas, const Values* values, const bint* is_free
) noexcept nogil:
    """Return whether a free parameter has reached the limit at which the likelihood is unbounded.
    """
    cdef int p
    for p in range(formulas.n_parameters):
        if is_free[p] and values.of[p] == formulas.parameters[p].collapse:
            return True
    return False

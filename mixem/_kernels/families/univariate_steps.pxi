# The M-step and the solvers' operations for a family of one variable. Each works on one entry (a
# column of a component) at a time. family.pxd specifies the operations.


cdef inline const double* average_of(const Univariate* family, const Point* point) noexcept nogil:
    """Return the stored average of the Point's data set: see `Encoded.average`."""
    return family.encoded.average + point.set * family.encoded.average_size


cdef inline double take_means(
    const Univariate* family, const double* sums, double* means
) noexcept nogil:
    """Divide one column's summed statistics by its summed size, and write the results to `means`.

    The sums lie d apart. Returns the size. If that is negligible, the size and the means are zero.
    """
    cdef Py_ssize_t d = family.encoded.operations.d, m = family.formulas.n_statistics, s
    cdef double size = sums[m * d] if sums[m * d] > no_count() else 0
    for s in range(m):
        means[s] = sums[s * d] / size if size else 0
    return size


cdef inline bint improve_entry(
    const Univariate* family, const Point* point, Py_ssize_t entry, Values* values
) noexcept nogil:
    """Run the M-step of one entry, updating `values` in place from the cached means.

    Returns whether the entry has collapsed, or has no finite estimate and so keeps its values.
    """
    cdef const Formulas* formulas = family.formulas
    cdef const double* means = means_at(family, point, entry)
    cdef bint is_free[MOST_PARAMETERS]
    cdef int n_free = free_parameters(family, entry, is_free)
    cdef Values found = values[0]
    if formulas.improve != NULL:
        formulas.improve(means, is_free, found.of)
    elif n_free == formulas.n_parameters:
        formulas.estimate(means, found.of)
    elif n_free:
        found = maximum_given_some(formulas, means, is_free, found)
    if not clip_values(formulas, &found):
        return True
    values[0] = found
    return has_collapsed(formulas, values, is_free)


cdef void maximize(const Operations* table, Context* context, Point* point) noexcept nogil:
    """MAXIMIZE: cache each entry's size and mean statistics, with any prior, and update the entry.
    """
    cdef const Univariate* family = <const Univariate*>table
    cdef Py_ssize_t d = table.d, c, j, entry
    cdef double shrinkage = family.encoded.shrinkage
    cdef const double* sums
    cdef double* cached
    cdef Values values
    memset(point.cache, 0, table.cache_size * sizeof(double))
    for c in range(table.k):
        sums = statistics_of(table, point, c) + 1
        point.counts[c], point.collapsed[c] = (sums - 1)[0], 0
        if shrinkage:
            for j in range(family.encoded.average_size):
                context.scratch[j] = sums[j] + shrinkage * average_of(family, point)[j]
            sums = context.scratch
        for j in range(d):
            entry = c * d + j
            cached = point.cache + entry * family.entry_size
            cached[0] = take_means(family, sums + j, cached + 1)
            values = values_at(family, point.theta, entry)
            if cached[0]:
                point.collapsed[c] += improve_entry(family, point, entry, &values)
            put_values(family, point.update, entry, &values)


cdef void guess(const Operations* table, Context* _context, Point* point) noexcept nogil:
    """GUESS: give every component the estimate for the whole data set.

    For a POINTWISE family, the stored average holds the means of the coordinates and then their
    variances. For an exponential family it holds the mean statistics.
    """
    cdef const Univariate* family = <const Univariate*>table
    cdef const double* average = average_of(family, point)
    cdef double means[MOST_STATISTICS]
    cdef Values values
    cdef Py_ssize_t c, j
    for j in range(table.d):
        memset(&values, 0, sizeof(Values))
        if family.formulas.guess != NULL:
            family.formulas.guess(average[j], average[table.d + j], values.of)
        else:
            take_means(family, average + j, means)
            family.formulas.estimate(means, values.of)
        clip_values(family.formulas, &values)
        for c in range(table.k):
            put_values(family, point.theta, c * table.d + j, &values)


cdef void log_prior(const Operations* table, Context* _context, Point* point) noexcept nogil:
    """LOG_PRIOR: write the log density of the conjugate prior.

    That is the log-likelihood of `shrinkage` average rows in each component.
    """
    cdef const Univariate* family = <const Univariate*>table
    cdef double means[MOST_STATISTICS]
    cdef double total = 0, size
    cdef Values values
    cdef Py_ssize_t entry
    for entry in range(n_entries(family) if family.encoded.shrinkage else 0):
        size = take_means(family, average_of(family, point) + entry % table.d, means)
        values = values_at(family, point.theta, entry)
        total += size * objective_at(family.formulas, means, &values)
    point.value = family.encoded.shrinkage * total


cdef void score(const Operations* table, Context* _context, Point* point) noexcept nogil:
    """SCORE: write each entry's gradient, including the Lagrange term of any variance floor.

    It is zero for an entry that has collapsed, and where a floor or a ceiling blocks a parameter.
    """
    cdef const Univariate* family = <const Univariate*>table
    cdef const Formulas* formulas = family.formulas
    cdef bint is_free[MOST_PARAMETERS]
    cdef Values values, update, gradient
    cdef double size
    cdef Py_ssize_t entry
    cdef int p
    for entry in range(n_entries(family)):
        values = values_at(family, point.theta, entry)
        update = values_at(family, point.update, entry)
        free_parameters(family, entry, is_free)
        size = 0 if has_collapsed(formulas, &update, is_free) else size_at(family, point, entry)
        formulas.gradient(means_at(family, point, entry), values.of, gradient.of)
        for p in range(formulas.n_parameters):
            if formulas.widen != NULL:
                gradient.of[p] += floor_force_at(family, point, entry)[p]
            gradient.of[p] = inward(
                formulas.parameters[p].allowed, values.of[p], size * finite_or_zero(gradient.of[p])
            )
        put_values(family, point.vector, entry, &gradient)


cdef inline Information total_information(
    const Univariate* family, const Point* point, Py_ssize_t entry
) noexcept nogil:
    """Return the complete-data information on an entry's parameters at theta, from all of its rows.
    """
    cdef Values values = values_at(family, point.theta, entry)
    cdef const double* means = means_at(family, point, entry)
    cdef Information found = information_at(family.formulas, means, &values)
    cdef int i
    for i in range(TRIANGLE):
        found.lower[i] *= size_at(family, point, entry)
    return found


cdef void precondition(const Operations* table, Context* _context, Point* point) noexcept nogil:
    cdef const Univariate* family = <const Univariate*>table
    cdef bint is_free[MOST_PARAMETERS]
    cdef Information information
    cdef Values step
    cdef Py_ssize_t entry
    for entry in range(n_entries(family)):
        free_parameters(family, entry, is_free)
        information = total_information(family, point, entry)
        step = values_at(family, point.vector, entry)
        step = solved(family.formulas.n_parameters, &information, step, is_free)
        put_values(family, point.vector, entry, &step)


cdef void scales(const Operations* table, Context* _context, Point* point) noexcept nogil:
    """SCALES: write sqrt(count / information) for each parameter, or zero if that is not finite."""
    cdef const Univariate* family = <const Univariate*>table
    cdef Information information
    cdef Values found
    cdef Py_ssize_t entry
    cdef int p
    for entry in range(n_entries(family)):
        information = total_information(family, point, entry)
        for p in range(family.formulas.n_parameters):
            found.of[p] = sqrt(point.counts[entry // table.d] / element(&information, p, p))
            found.of[p] = finite_or_zero(found.of[p])
        put_values(family, point.vector, entry, &found)


cdef void constrain(const Operations* table, Context* _context, Point* point) noexcept nogil:
    """CONSTRAIN: keep each parameter in its range.

    Its distance from an end of the range stays at least a tenth of the update's.
    """
    cdef const Univariate* family = <const Univariate*>table
    cdef Py_ssize_t count = n_entries(family), p, i
    cdef Range allowed
    for p in range(family.formulas.n_parameters):
        allowed = family.formulas.parameters[p].allowed
        for i in range(table.k + p * count, table.k + (p + 1) * count):
            point.vector[i] = kept(allowed, point.vector[i], point.update[i])


cdef inline double moved_off_boundary(
    double value, double update, double end, double precision
) noexcept nogil:
    """Return `value`, moved inward if it is very near the boundary `end` and EM is leaving that.

    With the information `precision`, the value accounts for precision * (value - end)^2 expected
    events, and it is moved to where that is 0.1. EM only multiplies the distance by a constant in
    each step, and would take very long to get there.
    """
    cdef double events = precision * (value - end) * (value - end)
    if events < fewest_events() and (update - end) / (value - end) > 1.01:
        return end + (value - end) * 0.1 / events
    return value


cdef void leave_boundary(const Operations* table, Context* _context, Point* point) noexcept nogil:
    """LEAVE_BOUNDARY: write theta, with parameters that slowly leave a boundary moved inward."""
    cdef const Univariate* family = <const Univariate*>table
    cdef Information information
    cdef Values values, update
    cdef Range allowed
    cdef double value, precision
    cdef Py_ssize_t entry
    cdef int p
    for entry in range(n_entries(family)):
        values = values_at(family, point.theta, entry)
        update = values_at(family, point.update, entry)
        information = total_information(family, point, entry)
        for p in range(family.formulas.n_parameters):
            value, allowed = values.of[p], family.formulas.parameters[p].allowed
            if family.formulas.parameters[p].is_closed and size_at(family, point, entry) > 1:
                precision = element(&information, p, p)
                value = moved_off_boundary(value, update.of[p], allowed.low, precision)
                value = moved_off_boundary(value, update.of[p], allowed.high, precision)
            value = clipped(allowed, value)
            if isfinite(value) and update.of[p] != values.of[p]:
                values.of[p] = value
        put_values(family, point.vector, entry, &values)


cdef void mark_boundary(const Operations* table, Context* _context, Point* point) noexcept nogil:
    """ON_BOUNDARY: mark each parameter that is on the boundary of its range.

    The squared distance from the nearer end, in standard errors, is the expected number of events
    behind the estimate. It is compared with `fewest_events()`, in units of the row weight
    `point.value`.
    """
    cdef const Univariate* family = <const Univariate*>table
    cdef Information information
    cdef Values values
    cdef Range allowed
    cdef double distance, events
    cdef Py_ssize_t entry
    cdef int p
    for entry in range(n_entries(family)):
        if size_at(family, point, entry) > point.value / 2:
            values = values_at(family, point.theta, entry)
            information = total_information(family, point, entry)
            for p in range(family.formulas.n_parameters):
                allowed = family.formulas.parameters[p].allowed
                distance = min(values.of[p] - allowed.low, allowed.high - values.of[p])
                events = element(&information, p, p) * distance * distance
                values.of[p] = events < fewest_events() * point.value
            put_values(family, point.vector, entry, &values)

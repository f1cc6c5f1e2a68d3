# Variance floors for the families of one variable, in which the variance is not itself a parameter.


cdef void variances(const Operations* table, Context* _context, Point* point) noexcept nogil:
    cdef const Univariate* family = <const Univariate*>table
    cdef Values values
    cdef Py_ssize_t entry
    for entry in range(n_entries(family)):
        values = values_at(family, point.theta, entry)
        point.variances[entry] = family.formulas.variance(values.of)


cdef inline bint raise_entry(
    const Univariate* family, Point* point, double* theta, Py_ssize_t entry
) noexcept nogil:
    """Raise one entry of `theta` to its variance floor if it is below, and return whether it was.
    """
    cdef Values values = values_at(family, theta, entry)
    if not (point.least[entry] > 0 and family.formulas.variance(values.of) < point.least[entry]):
        return False
    family.formulas.widen(point.least[entry], values.of)
    put_values(family, theta, entry, &values)
    point.at_floor[entry // family.encoded.operations.d] = True
    return True


cdef void raise_to(const Operations* table, Context* _context, Point* point) noexcept nogil:
    """RAISE_TO: raise every entry of `point.vector` to its variance floor."""
    cdef Py_ssize_t entry
    memset(point.at_floor, False, table.k)
    for entry in range(table.k * table.d):
        raise_entry(<const Univariate*>table, point, point.vector, entry)


cdef Values log_variance_gradient(const Formulas* formulas, Values values) noexcept nogil:
    """Return the gradient of the log variance in the parameters, by central differences.

    The relative step of 1e-4 leaves an error of about 1e-8.
    """
    cdef Values gradient, above, below
    cdef double step
    cdef int p
    for p in range(formulas.n_parameters):
        above = below = values
        step = 1e-4 * (fabs(values.of[p]) if values.of[p] else 1)
        above.of[p], below.of[p] = values.of[p] + step, values.of[p] - step
        gradient.of[p] = log(formulas.variance(above.of) / formulas.variance(below.of)) / (2 * step)
    return gradient


cdef void step_along_floor(const Univariate* family, Point* point, Py_ssize_t entry) noexcept nogil:
    """Update an entry that is at its variance floor, by a scoring step that keeps the variance.

    With the gradient g, the information I and the gradient n of the log variance, the step is I^-1
    (g + m n). The Lagrange multiplier m = -(n' I^-1 g) / (n' I^-1 n) keeps the variance to first
    order, and `widen` then restores it exactly. The cache receives m n.
    """
    cdef const Formulas* formulas = family.formulas
    cdef const double* means = means_at(family, point, entry)
    cdef int size = formulas.n_parameters, p
    cdef Values values = values_at(family, point.theta, entry), gradient
    cdef Information information = information_at(formulas, means, &values)
    cdef Values normal = log_variance_gradient(formulas, values)
    formulas.gradient(means, values.of, gradient.of)
    cdef Values step = solved(size, &information, gradient, NULL)
    cdef Values across = solved(size, &information, normal, NULL)
    cdef double multiplier = -inner(size, normal.of, step.of) / inner(size, normal.of, across.of)
    if not isfinite(multiplier):
        return
    for p in range(size):
        floor_force_at(family, point, entry)[p] = multiplier * normal.of[p]
        values.of[p] = kept(
            formulas.parameters[p].allowed, values.of[p] + step.of[p] + multiplier * across.of[p],
            values.of[p],
        )
    formulas.widen(point.least[entry], values.of)
    put_values(family, point.update, entry, &values)


cdef void floor_update(const Operations* table, Context* _context, Point* point) noexcept nogil:
    """FLOOR_UPDATE: raise each entry of the update that is below its variance floor.

    If that entry of theta is already at the floor, the update is a step along the floor instead.
    """
    cdef const Univariate* family = <const Univariate*>table
    cdef const Formulas* formulas = family.formulas
    cdef Values values
    cdef Py_ssize_t entry
    memset(point.at_floor, False, table.k)
    for entry in range(n_entries(family)):
        memset(floor_force_at(family, point, entry), 0, formulas.n_parameters * sizeof(double))
        if raise_entry(family, point, point.update, entry) and size_at(family, point, entry):
            values = values_at(family, point.theta, entry)
            if formulas.variance(values.of) <= point.least[entry] * (1 + 1e-6):  # up to rounding
                step_along_floor(family, point, entry)

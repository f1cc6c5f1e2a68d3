# Linear constraints on the parameter vector of any EM map: groups of entries that are tied to be
# equal, and single entries that are fixed.
#
# Let A have a row for each constraint, g be the score, and P the inverse of the complete-data
# information, so that EM's step is P g to first order. The step that keeps the constraints is
#
#     (P - P A' (A P A')^-1 A P) g,
#
# which is Fisher scoring on the complete data with Lagrange multipliers (Aitchison and Silvey
# 1958). It is zero exactly at the constrained stationary points. For a variance that is common to
# all components, it gives the count-weighted mean of their variances, as the exact M-step does.
from libc.math cimport fabs
from libc.string cimport memset

from mixem._kernels.engine.operations cimport Context, Point, allocate, doubles_for, release
from mixem._kernels.support.arrays cimport flags, indices
from mixem._kernels.support.runtime cimport add_scaled, dot


cdef struct Ties:
    # The indices of the constrained entries (only one triangle of a symmetric matrix), and the
    # group of each. A fixed entry has the group number `n_groups`.
    Py_ssize_t count
    const Py_ssize_t* entries
    const Py_ssize_t* groups
    # The groups of equal entries: group i is members[bounds[i]] to members[bounds[i + 1]].
    Py_ssize_t n_groups
    const Py_ssize_t* bounds
    const Py_ssize_t* members
    const unsigned char* is_variance  # (n_groups,): the members are diagonal entries of matrices

# Multiplies each Point's vector by P. `owner` is the EM map.
ctypedef void (*Multiply)(const void* owner, Context*, Point**, Py_ssize_t) noexcept nogil


cdef inline Ties ties_of(arrays, Py_ssize_t size) except *:
    """Return Ties that point into the `arrays` of a Constraints (models/constraints.py).

    The caller keeps the arrays alive. `size` is the length of the parameter vector.
    """
    entries, groups, bounds, members, is_variance = arrays
    cdef Py_ssize_t count = len(entries), n_groups = len(is_variance)
    return Ties(
        count, indices(entries, count, size), indices(groups, count, n_groups + 1), n_groups,
        indices(bounds, n_groups + 1, len(members) + 1), indices(members, len(members), size),
        flags(is_variance, n_groups, 1),
    )


cdef inline double equalize(const Ties* ties, double* vector, bint is_theta) noexcept nogil:
    """Set each group of tied entries of `vector` to its mean. Return the largest relative change.

    With `is_theta`, `vector` holds parameters, and tied variances get their maximum instead, which
    keeps their matrices positive definite.
    """
    cdef double first, value, change = 0
    cdef Py_ssize_t group, i
    for group in range(ties.n_groups):
        first, value = vector[ties.members[ties.bounds[group]]], 0
        for i in range(ties.bounds[group], ties.bounds[group + 1]):
            if is_theta and ties.is_variance[group]:
                value = max(value, vector[ties.members[i]] - first)
            else:
                value += (vector[ties.members[i]] - first) / (
                    ties.bounds[group + 1] - ties.bounds[group]
                )
        value += first
        for i in range(ties.bounds[group], ties.bounds[group + 1]):
            if vector[ties.members[i]] != value:
                change = max(change, fabs(vector[ties.members[i]] - value) / fabs(value))
                vector[ties.members[i]] = value
    return change


cdef inline void solve_for_multipliers(Py_ssize_t m, double* matrix, double* values) noexcept nogil:
    """Solve matrix * x = values in place for m Lagrange multipliers, by an L D L' factorization.

    Only the lower triangle of `matrix` is read, and `values` needs room for 3 m numbers. A
    constraint that follows from the earlier ones, as that on the last of some probabilities does,
    gets a multiplier of zero.
    """
    cdef double* scaled = values + m
    cdef double* inverse = scaled + m  # the diagonal of D^-1
    cdef double* row
    cdef double pivot
    cdef Py_ssize_t i, j
    for i in range(m):
        row = matrix + i * m
        for j in range(i):
            scaled[j] = row[j] - dot(scaled, matrix + j * m, j)
            row[j] = scaled[j] * inverse[j]
        pivot = row[i] - dot(scaled, row, i)
        inverse[i] = 1 / pivot if pivot > 1e-12 * row[i] and pivot > 1e-290 else 0
        values[i] -= dot(row, values, i)
    for i in range(m):
        values[i] *= inverse[i]
    for i in range(m - 1, 0, -1):
        add_scaled(values, -values[i], matrix + i * m, i)


cdef inline void find_references(
    const Ties* ties, Point** columns, Py_ssize_t* references
) noexcept nogil:
    """Choose as each group's reference the tied entry with the least variance under P.

    The other entries are constrained to equal it. They may have next to no information, and their
    huge variances must not be subtracted from each other. `columns` has the column of P for each
    constrained entry. The group of the fixed entries gets -1.
    """
    cdef Py_ssize_t group, best, i
    for group in range(ties.n_groups + 1):
        references[group] = -1
    for i in range(ties.count):
        group, best = ties.groups[i], references[ties.groups[i]]
        if group < ties.n_groups and (best < 0 or is_better(
            columns[i].vector[ties.entries[i]], columns[best].vector[ties.entries[best]]
        )):
            references[group] = i


cdef inline bint is_better(double variance, double other) noexcept nogil:
    """Return whether `variance` is more precise than `other`, where zero means no information."""
    return variance > 0 and not 0 < other <= variance


cdef inline double violation(
    const Ties* ties, const Py_ssize_t* references, Py_ssize_t i, const double* vector
) noexcept nogil:
    """Return how far `vector` violates constraint i, which is row i of A times `vector`.

    That is a fixed entry itself, or a tied entry minus its group's reference entry.
    """
    cdef Py_ssize_t reference = references[ties.groups[i]]
    return vector[ties.entries[i]] - (0 if reference < 0 else vector[ties.entries[reference]])


cdef inline void multiply_within(
    const Ties* ties, Py_ssize_t size, Multiply multiply, const void* owner, Context* context,
    Point* point,
) noexcept nogil:
    """Multiply the vector of an evaluated point by the constrained preconditioner, in place.

    That matrix is P - P A' (A P A')^-1 A P, where `multiply` applies P.
    """
    cdef Py_ssize_t m = ties.count, each = doubles_for(1, sizeof(Point)) + size, group, i, j
    cdef Point** columns = <Point**>allocate(context, m * (each + m + 4) + ties.n_groups + 1)
    if columns == NULL:
        return
    cdef double* matrix = <double*>columns + m * (1 + each)
    cdef double* multipliers = matrix + m * m
    cdef Py_ssize_t* references = <Py_ssize_t*>(multipliers + 3 * m)
    cdef double* vector = point.vector
    cdef double total
    for i in range(m):
        columns[i] = <Point*>(<double*>columns + m + i * each)
        columns[i][0] = point[0]
        columns[i].vector = <double*>columns[i] + each - size
        memset(columns[i].vector, 0, size * sizeof(double))
        columns[i].vector[ties.entries[i]] = 1
    multiply(owner, context, columns, m)
    find_references(ties, columns, references)
    for group in range(ties.n_groups):  # only the sum of a group's gradients matters
        total = 0
        for j in range(ties.bounds[group], ties.bounds[group + 1]):
            total, vector[ties.members[j]] = total + vector[ties.members[j]], 0
        vector[ties.entries[references[group]]] = total
    multiply(owner, context, &point, 1)
    for i in range(m):
        if 0 <= references[ties.groups[i]] != i:
            add_scaled(columns[i].vector, -1, columns[references[ties.groups[i]]].vector, size)
    for i in range(m):
        multipliers[i] = violation(ties, references, i, vector)
        for j in range(i + 1):
            matrix[i * m + j] = violation(ties, references, i, columns[j].vector)
    solve_for_multipliers(m, matrix, multipliers)
    for i in range(m):
        if multipliers[i] != 0:
            add_scaled(vector, -multipliers[i], columns[i].vector, size)
    for group in range(ties.n_groups):  # make tied entries exactly equal despite rounding
        total = vector[ties.entries[references[group]]]
        for j in range(ties.bounds[group], ties.bounds[group + 1]):
            vector[ties.members[j]] = total
    release(context, columns)

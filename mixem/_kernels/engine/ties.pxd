# Linear constraints on a theta, for any EM map: entries that are equal, and single fixed entries.
#
# Let A have a row for each constraint, g be the score, and P the inverse of the complete-data
# information, so that EM's step is P g to first order. The step that keeps the constraints is
#
#     (P - P A' (A P A')^-1 A P) g,
#
# which is Fisher scoring on the complete data with Lagrange multipliers (Aitchison and Silvey
# 1958). It is zero exactly at the constrained stationary points. For one variance in all components
# it gives the mean of theirs by their counts, as the exact M-step does.
from libc.math cimport fabs
from libc.string cimport memset

from mixem._kernels.engine.operations cimport Context, Point, allocate, doubles_for, release
from mixem._kernels.support.arrays cimport flags, indices
from mixem._kernels.support.runtime cimport add_scaled, dot


cdef struct Ties:
    # The constrained entries, of which a symmetric matrix has only one triangle, and the group of
    # each. That of a fixed entry is `n_groups`.
    Py_ssize_t count
    const Py_ssize_t* entries
    const Py_ssize_t* groups
    # The groups of equal entries: group i is members[bounds[i]] to members[bounds[i + 1]].
    Py_ssize_t n_groups
    const Py_ssize_t* bounds
    const Py_ssize_t* members
    const unsigned char* is_variance  # (n_groups,): its members lie on the diagonals of matrices

# Multiplies each Point's vector by P. `owner` is the EM map.
ctypedef void (*Multiply)(const void* owner, Context*, Point**, Py_ssize_t) noexcept nogil


cdef inline Ties ties_of(arrays, Py_ssize_t size) except *:
    """From the `arrays` of a Constraints (models/constraints.py), which the caller keeps alive."""
    entries, groups, bounds, members, is_variance = arrays
    cdef Py_ssize_t count = len(entries), n_groups = len(is_variance)
    return Ties(
        count, indices(entries, count, size), indices(groups, count, n_groups + 1), n_groups,
        indices(bounds, n_groups + 1, len(members) + 1), indices(members, len(members), size),
        flags(is_variance, n_groups, 1),
    )


cdef inline double equalize(const Ties* ties, double* vector, bint is_theta) noexcept nogil:
    """Give each group its mean. Returns the largest change, relative to that mean.

    Of a theta, variances get their largest instead, which keeps their matrices positive definite.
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
    """In place, by the factors L D L' of the lower triangle. A constraint that follows from the
    earlier ones, as the last of some probabilities does, gets a multiplier of zero."""
    cdef double* scaled = values + m
    cdef double* inverse = scaled + m  # of D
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


cdef inline void find_leaders(
    const Ties* ties, Point** columns, Py_ssize_t* leaders
) noexcept nogil:
    """For each group, the number of the entry that the data determine best. The others are tied to
    it. They may have next to no information, and their huge variances must not be subtracted."""
    cdef Py_ssize_t group, best, i
    for group in range(ties.n_groups + 1):
        leaders[group] = -1
    for i in range(ties.count):
        group, best = ties.groups[i], leaders[ties.groups[i]]
        if group < ties.n_groups and (best < 0 or is_better(
            columns[i].vector[ties.entries[i]], columns[best].vector[ties.entries[best]]
        )):
            leaders[group] = i


cdef inline bint is_better(double variance, double other) noexcept nogil:
    """P has a zero for an entry of which nothing is known."""
    return variance > 0 and not 0 < other <= variance


cdef inline double violation(
    const Ties* ties, const Py_ssize_t* leaders, Py_ssize_t i, const double* vector
) noexcept nogil:
    """The row of A for that entry, times a vector. It is zero for a leader."""
    cdef Py_ssize_t best_fit = leaders[ties.groups[i]]
    return vector[ties.entries[i]] - (0 if best_fit < 0 else vector[ties.entries[best_fit]])


cdef inline void multiply_within(
    const Ties* ties, Py_ssize_t size, Multiply multiply, const void* owner, Context* context,
    Point* point,
) noexcept nogil:
    """The evaluated point, vector -> vector: times the constrained matrix."""
    cdef Py_ssize_t m = ties.count, each = doubles_for(1, sizeof(Point)) + size, group, i, j
    cdef Point** columns = <Point**>allocate(context, m * (each + m + 4) + ties.n_groups + 1)
    if columns == NULL:
        return
    cdef double* matrix = <double*>columns + m * (1 + each)
    cdef double* multipliers = matrix + m * m
    cdef Py_ssize_t* leaders = <Py_ssize_t*>(multipliers + 3 * m)
    cdef double* vector = point.vector
    cdef double total
    for i in range(m):
        columns[i] = <Point*>(<double*>columns + m + i * each)
        columns[i][0] = point[0]
        columns[i].vector = <double*>columns[i] + each - size
        memset(columns[i].vector, 0, size * sizeof(double))
        columns[i].vector[ties.entries[i]] = 1
    multiply(owner, context, columns, m)
    find_leaders(ties, columns, leaders)
    for group in range(ties.n_groups):  # only the sum of a group's gradients matters
        total = 0
        for j in range(ties.bounds[group], ties.bounds[group + 1]):
            total, vector[ties.members[j]] = total + vector[ties.members[j]], 0
        vector[ties.entries[leaders[group]]] = total
    multiply(owner, context, &point, 1)
    for i in range(m):
        if 0 <= leaders[ties.groups[i]] != i:
            add_scaled(columns[i].vector, -1, columns[leaders[ties.groups[i]]].vector, size)
    for i in range(m):
        multipliers[i] = violation(ties, leaders, i, vector)
        for j in range(i + 1):
            matrix[i * m + j] = violation(ties, leaders, i, columns[j].vector)
    solve_for_multipliers(m, matrix, multipliers)
    for i in range(m):
        if multipliers[i] != 0:
            add_scaled(vector, -multipliers[i], columns[i].vector, size)
    for group in range(ties.n_groups):  # which only removes rounding
        total = vector[ties.entries[leaders[group]]]
        for j in range(ties.bounds[group], ties.bounds[group + 1]):
            vector[ties.members[j]] = total
    release(context, columns)

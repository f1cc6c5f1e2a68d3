# Chooses the working set: the columns whose weights a Newton step varies individually.
from libc.math cimport INFINITY, fabs
from libc.string cimport memcpy, memset

from mixem._kernels.support.spacing cimport ranked


cdef enum:
    SPREAD = 24  # columns taken evenly along the order, while nearly all have positive weight
    STEEPEST = 4  # columns with the largest gradients, which are always candidates


cdef inline Py_ssize_t column_at(const Newton* newton, Py_ssize_t place) noexcept nogil:
    """Return the column at position `place` of the similarity order, clamped to its ends."""
    place = min(max(place, 0), newton.known.m - 1)
    return place if newton.order == NULL else newton.order[place]


cdef void keep_highest(double* values, Py_ssize_t m, Py_ssize_t count) noexcept nogil:
    """Set all except the `count` largest of m values to -inf. `values` needs room for 2 m."""
    if count >= m:
        return
    memcpy(values + m, values, m * sizeof(double))
    cdef double least = ranked(values + m, m, m - count)
    cdef Py_ssize_t j
    for j in range(m):
        count -= values[j] > least
    for j in range(m):
        count -= values[j] == least
        if values[j] < least or (values[j] == least and count < 0):
            values[j] = -INFINITY


cdef Py_ssize_t count_chosen(const Newton* newton) noexcept nogil:
    cdef Py_ssize_t count = 0
    cdef Py_ssize_t j
    for j in range(newton.known.m):
        count += newton.is_chosen[j]
    return count


cdef void choose_peaks(Newton* newton) noexcept nogil:
    """Add the gradient's positive local maxima along the column order to the working set.

    A peak usually lies between columns of the optimum, so its two neighbours are added as well. So
    are the STEEPEST columns with the largest gradients.
    """
    cdef Py_ssize_t m = newton.known.m
    cdef const double* gradient = newton.look.gradient
    cdef double* values = newton.values
    cdef double height
    cdef Py_ssize_t j, side
    for j in range(m):
        height = gradient[column_at(newton, j)]
        values[j] = -INFINITY
        if height > 0 and height >= gradient[column_at(newton, j + 1)]:
            if j == 0 or height > gradient[column_at(newton, j - 1)]:
                values[j] = height
    keep_highest(values, m, max(2 * SPREAD, count_chosen(newton)))
    for j in range(m):
        for side in range(-1, 2 if values[j] > 0 else -1):
            newton.is_chosen[column_at(newton, j + side)] = True
    memcpy(values, gradient, m * sizeof(double))
    keep_highest(values, m, STEEPEST)
    for j in range(m):
        newton.is_chosen[j] |= values[j] > -INFINITY


cdef void choose_from_pool(Newton* newton) noexcept nogil:
    """Add a selection of the remaining columns with positive weight to the working set.

    Half are evenly spaced along the column order, and half are at quantiles of the weights.
    """
    cdef Py_ssize_t count = max(<Py_ssize_t>SPREAD, count_chosen(newton)) // 2
    cdef const double* weights = newton.look.weights
    cdef Py_ssize_t* pooled = newton.chosen
    cdef Py_ssize_t size = 0
    cdef Py_ssize_t level = 0
    cdef double mass = 0
    cdef double running = 0
    cdef Py_ssize_t i, j
    for i in range(newton.known.m):
        j = column_at(newton, i)
        if weights[j] > 0 and not newton.is_chosen[j]:
            pooled[size], size, mass = j, size + 1, mass + weights[j]
    for i in range(size):
        running += weights[pooled[i]]
        newton.is_chosen[pooled[i]] = size <= 2 * count
        while level < count and running >= (level + 0.5) / count * mass:
            newton.is_chosen[pooled[i]], level = True, level + 1
    for level in range(count if size else 0):
        newton.is_chosen[pooled[<Py_ssize_t>((level + 0.5) / count * size)]] = True


cdef void choose(Newton* newton) noexcept nogil:
    """Choose the working set for the next Newton step, in newton.chosen and newton.size.

    It holds the last step's columns that still have positive weight, the peaks of the gradient, and
    some of the other columns. At most newton.most_chosen are kept.
    """
    cdef Py_ssize_t m = newton.known.m
    cdef const Evaluation* current = &newton.look
    cdef Py_ssize_t j
    if m <= SPREAD:
        memset(newton.is_chosen, True, m)
    else:
        for j in range(m):
            newton.is_chosen[j] &= current.weights[j] > 0
        choose_peaks(newton)
        choose_from_pool(newton)
    for j in range(m):  # each column's priority
        newton.values[j] = (
            fabs(current.gradient[j]) if current.weights[j] > 0 else current.gradient[j]
        )
        if not newton.is_chosen[j]:
            newton.values[j] = -INFINITY
    keep_highest(newton.values, m, newton.most_chosen)
    newton.size = 0
    for j in range(m):
        if newton.values[j] > -INFINITY:
            newton.chosen[newton.size], newton.size = j, newton.size + 1

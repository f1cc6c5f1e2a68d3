# Minimizes a convex quadratic over non-negative vectors, by an active-set method.
#
# The Cholesky factor of the free variables' Hessian gains a row when a variable is released from
# zero, and loses one when a variable reaches zero. The unknown is the step from a feasible point,
# which keeps its digits when that step is small.
from libc.math cimport hypot, sqrt
from libc.string cimport memcpy

from mixem._kernels.support.runtime cimport Alarm, add_scaled, dot, is_raised


# Added to the Hessian's unit diagonal. It makes linearly dependent columns harmless, and is far
# above rounding error.
cdef double RIDGE = 1e-12

cdef struct Problem:
    Py_ssize_t size
    const double* curvature  # (size, size)
    const double* start
    double* step
    double* slope  # the negative gradient at start + step
    Py_ssize_t count  # of free variables
    Py_ssize_t* free
    Py_ssize_t* is_free  # (size,)
    double* lower  # (size, size): the Cholesky factor for the free variables
    double* direction  # (count,)
    double* rotations  # (size, 2): the cosines and sines of Givens rotations


cdef inline void forward(const Problem* problem, double* values) noexcept nogil:
    """Solve L x = values in place by forward substitution, with the free variables' factor L."""
    cdef const double* row
    cdef Py_ssize_t i
    for i in range(problem.count):
        row = problem.lower + i * problem.size
        values[i] = (values[i] - dot(row, values, i)) / row[i]


cdef void release(Problem* problem, Py_ssize_t variable) noexcept nogil:
    """Add a variable to the free set, and append its row to the Cholesky factor."""
    cdef Py_ssize_t count = problem.count
    cdef double* row = problem.lower + count * problem.size
    cdef Py_ssize_t i
    for i in range(count):
        row[i] = problem.curvature[variable * problem.size + problem.free[i]]
    forward(problem, row)
    row[count] = sqrt(max(1 + RIDGE - dot(row, row, count), RIDGE))
    problem.free[count], problem.is_free[variable] = variable, True
    problem.count += 1


cdef void fix_at_zero(Problem* problem, Py_ssize_t place) noexcept nogil:
    """Remove the free variable at position `place` from the free set and the Cholesky factor.

    The later rows move up, and Givens rotations of adjacent columns restore the triangular form.
    """
    cdef double* row
    cdef double* givens
    cdef Py_ssize_t i, j
    problem.is_free[problem.free[place]] = False
    problem.count -= 1
    for i in range(place, problem.count):
        problem.free[i], row = problem.free[i + 1], problem.lower + i * problem.size
        memcpy(row, row + problem.size, (i + 2) * sizeof(double))
        for j in range(place, i):
            givens = problem.rotations + 2 * j
            row[j], row[j + 1] = (
                givens[0] * row[j] + givens[1] * row[j + 1],
                givens[0] * row[j + 1] - givens[1] * row[j],
            )
        givens = problem.rotations + 2 * i
        givens[0], givens[1], row[i] = row[i], row[i + 1], hypot(row[i], row[i + 1])
        givens[0], givens[1] = givens[0] / row[i], givens[1] / row[i]


cdef bint advance(Problem* problem) noexcept nogil:
    """Move towards the minimum over the free variables, as far as non-negativity allows.

    Returns True if the minimum was reached, and False if a variable hit zero and was fixed there.
    """
    cdef double* direction = problem.direction
    cdef Py_ssize_t size = problem.size
    cdef Py_ssize_t blocking = -1
    cdef double length = 1
    cdef double value
    cdef Py_ssize_t i, j
    for i in range(problem.count):
        direction[i] = problem.slope[problem.free[i]]
    forward(problem, direction)
    for i in range(problem.count - 1, -1, -1):
        direction[i] /= problem.lower[i * size + i]
        add_scaled(direction, -direction[i], problem.lower + i * size, i)
    for i in range(problem.count):
        value = max(problem.start[problem.free[i]] + problem.step[problem.free[i]], 0.0)
        if value + length * direction[i] < 0:
            length, blocking = -value / direction[i], i
    for i in range(problem.count):
        j = problem.free[i]
        problem.step[j] += length * direction[i]
        add_scaled(problem.slope, -length * direction[i], problem.curvature + j * size, size)
        problem.slope[j] -= RIDGE * length * direction[i]
    if blocking >= 0:
        problem.step[problem.free[blocking]] = -problem.start[problem.free[blocking]]
        fix_at_zero(problem, blocking)
    return blocking < 0


cdef void minimize(Problem* problem, const double* enough, Alarm* alarm) noexcept nogil:
    """Find the step p with start + p >= 0 that minimizes p' curvature p / 2 - slope . p.

    The curvature matrix must have a unit diagonal. A variable at zero stays there unless its slope
    exceeds its entry of `enough`.
    """
    cdef double move_work = 4.0 * problem.size * problem.size
    cdef Py_ssize_t _move, j, steepest
    for j in range(problem.size):
        problem.is_free[j] = False
        if problem.start[j] + problem.step[j] > 0:
            release(problem, j)
            if is_raised(alarm, 0, move_work):
                return
    for _move in range(10 * problem.size + 20):
        if is_raised(alarm, 0, move_work):
            return
        if not advance(problem):
            continue
        steepest = -1
        for j in range(problem.size):
            if not problem.is_free[j] and problem.slope[j] > enough[j]:
                if steepest < 0 or problem.slope[j] > problem.slope[steepest]:
                    steepest = j
        if steepest < 0:
            return
        release(problem, steepest)

# Limited-memory BFGS for one problem, around a first matrix that the caller applies.
#
# The caller remembers each new point, reduces its score, multiplies that by the first matrix,
# and expands the product to the direction (the two-loop recursion of Nocedal 1980).
from libc.string cimport memcpy

from mixem._kernels.runtime cimport add_scaled, dot


cdef struct Memory:
    Py_ssize_t size  # of theta
    Py_ssize_t depth  # pairs kept
    Py_ssize_t* count  # of the pairs made so far; -1 before the first point
    double* theta  # the last point
    double* score
    double* steps  # (depth, size)
    double* changes  # (depth, size): by how much the score fell over each step
    double* curvature  # (depth,): step . change
    double* coefficient  # (depth,): carried from reduce to expand


cdef inline Py_ssize_t memory_size(Py_ssize_t size, Py_ssize_t depth) noexcept nogil:
    return 2 * (size + depth * size + depth)


cdef inline Py_ssize_t memory_depth(Py_ssize_t size) noexcept nogil:
    """Pairs are cheap beside a sweep, until they fill the caches."""
    return max(4, min(size + 2, 30, 2_000_000 // size))


cdef inline Memory memory_at(
    Py_ssize_t size, Py_ssize_t depth, Py_ssize_t* count, double* base
) noexcept nogil:
    cdef double* pairs = base + 2 * size + 2 * depth
    return Memory(
        size, depth, count, base, base + size, pairs, pairs + depth * size, base + 2 * size,
        base + 2 * size + depth,
    )


cdef inline void remember(
    const Memory* memory, const double* theta, const double* score, double length
) noexcept nogil:
    """Add the step to theta, which was `length` times the last direction."""
    cdef Py_ssize_t size = memory.size
    cdef Py_ssize_t slot = max(memory.count[0], 0) % memory.depth
    cdef double* step = memory.steps + slot * size
    cdef double* change = memory.changes + slot * size
    cdef double curvature, expected, blend
    cdef Py_ssize_t j
    if memory.count[0] >= 0:
        for j in range(size):
            step[j] = theta[j] - memory.theta[j]
            change[j] = memory.score[j] - score[j]
        curvature = dot(step, change, size)
        expected = length * dot(step, memory.score, size)
        if expected > 0 and curvature <= 1e-4 * expected:
            # Not concave along the step. Claim a quarter of the curvature that was expected, so
            # that the next step is four times as long (Powell's damping).
            blend = 0.75 * expected / (expected - curvature)
            for j in range(size):
                change[j] = blend * change[j] + (1 - blend) * length * memory.score[j]
            curvature = 0.25 * expected
        memory.curvature[slot] = curvature
        if not curvature > 0:
            memory.count[0] = -1
    memory.count[0] += 1
    memcpy(memory.theta, theta, size * sizeof(double))
    memcpy(memory.score, score, size * sizeof(double))


cdef inline void reduce(const Memory* memory, double* vector) noexcept nogil:
    cdef Py_ssize_t size = memory.size
    cdef Py_ssize_t age, slot
    memcpy(vector, memory.score, size * sizeof(double))
    for age in range(min(memory.count[0], memory.depth)):
        slot = (memory.count[0] - 1 - age) % memory.depth
        memory.coefficient[slot] = (
            dot(memory.steps + slot * size, vector, size) / memory.curvature[slot]
        )
        add_scaled(vector, -memory.coefficient[slot], memory.changes + slot * size, size)


cdef inline double expand(const Memory* memory, double* vector) noexcept nogil:
    """Returns the slope along the direction, which is twice the gain that it promises."""
    cdef Py_ssize_t size = memory.size
    cdef Py_ssize_t pair, slot
    cdef double back
    for pair in range(max(0, memory.count[0] - memory.depth), memory.count[0]):
        slot = pair % memory.depth
        back = dot(memory.changes + slot * size, vector, size) / memory.curvature[slot]
        add_scaled(vector, memory.coefficient[slot] - back, memory.steps + slot * size, size)
    return dot(memory.score, vector, size)

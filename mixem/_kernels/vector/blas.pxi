# The two level-1 BLAS operations that the kernels need: the dot product and axpy.
from mixem._kernels.vector.simd cimport (
    HAS_MASKED_LOADS, LANES, load, load_some, scalar, splat, store, store_some, vec, vsum,
)


cdef double dot(const scalar* a, const scalar* b, Py_ssize_t n) noexcept nogil:
    """Return the dot product of a and b.

    The order of summation depends only on n, whereas a BLAS's may depend on alignment.
    """
    cdef vec even = splat(0)
    cdef vec odd = splat(0)
    cdef Py_ssize_t i = 0
    while i + 2 * LANES <= n:
        even = even + load(a + i) * load(b + i)
        odd = odd + load(a + i + LANES) * load(b + i + LANES)
        i += 2 * LANES
    if i < n:
        even = even + load_some(a + i, n - i) * load_some(b + i, n - i)
    if i + LANES < n:
        i += LANES
        odd = odd + load_some(a + i, n - i) * load_some(b + i, n - i)
    return vsum(even + odd)


cdef void add_scaled(scalar* target, scalar scale, const scalar* x, Py_ssize_t n) noexcept nogil:
    """Compute target += scale * x."""
    cdef Py_ssize_t i = 0
    while i + LANES <= n:
        store(target + i, load(target + i) + scale * load(x + i))
        i += LANES
    target, x, n = target + i, x + i, n - i
    if HAS_MASKED_LOADS and n:
        store_some(target, n, load_some(target, n) + scale * load_some(x, n))
    for i in range(0 if HAS_MASKED_LOADS else n):
        target[i] += scale * x[i]

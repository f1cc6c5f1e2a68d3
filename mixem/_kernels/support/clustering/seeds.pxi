# Random centers.
from libc.math cimport INFINITY, sqrt

from mixem._kernels.support.runtime cimport dot
from mixem._kernels.vector.structs cimport COUNTS


cdef Py_ssize_t draw_row(Cloud* cloud, const double* chance) noexcept nogil:
    """A row, with probability in proportion to its weight times its chance."""
    cdef double left = next_uniform(cloud) * dot(cloud.weight, chance, cloud.n)
    cdef Py_ssize_t i
    for i in range(cloud.n):
        left -= cloud.weight[i] * chance[i]
        if left < 0:
            return i
    return cloud.n - 1


cdef void seed_on_rows(Cloud* cloud, bint spread) noexcept nogil:
    """Distinct rows. To spread them, draw by squared distance from those drawn (k-means++)."""
    cdef double* chance = cloud.by_row
    cdef double cap = INFINITY if spread else 1e-12
    cdef const double* closeness = cloud.closeness
    cdef Py_ssize_t n = cloud.n, c, i
    for i in range(n):
        chance[i] = 1
    center_on_row(cloud, 0, draw_row(cloud, chance))
    for c in range(1, cloud.k):
        if c % 16 == 0 and gives_up(cloud):
            return
        assign(cloud, c - 1, 1, COUNTS, True)
        for i in range(n):
            chance[i] = min(cap if c == 1 else chance[i], -closeness[i])
        center_on_row(cloud, c, draw_row(cloud, chance))


cdef void seed_random_means(Cloud* cloud, double total) noexcept nogil:
    """A sum of the rows with random signs has their covariance, and is close to normal."""
    cdef double* signs = cloud.by_row
    cdef Py_ssize_t c, i, j
    for c in range(cloud.k):
        for i in range(cloud.n):
            signs[i] = sqrt(cloud.weight[i] / total) * (1 if next_uniform(cloud) < 0.5 else -1)
        for j in range(cloud.d):
            cloud.centers[c * cloud.d + j] = dot(signs, cloud.x + j * cloud.n, cloud.n)

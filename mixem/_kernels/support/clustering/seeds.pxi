# Random initial centers: random rows, k-means++ seeds, and random means.
from libc.math cimport INFINITY, sqrt

from mixem._kernels.support.inverse_cdf cimport pick
from mixem._kernels.support.runtime cimport dot
from mixem._kernels.vector.structs cimport COUNTS


cdef inline Py_ssize_t draw_row(Cloud* cloud, const double* importance) noexcept nogil:
    """Draw the index of a row, with probability proportional to its weight times `importance`."""
    return pick(cloud.weight, importance, cloud.n, 1, next_uniform(cloud))


cdef void seed_on_rows(Cloud* cloud, bint spread) noexcept nogil:
    """Place the centers on randomly drawn, distinct rows.

    With `spread`, each row's probability is proportional to its squared distance from the nearest
    center drawn so far (k-means++).
    """
    cdef double* importance = cloud.by_row
    cdef double cap = INFINITY if spread else 1e-12
    cdef const double* closeness = cloud.closeness
    cdef Py_ssize_t n = cloud.n, c, i
    for i in range(n):
        importance[i] = 1
    center_on_row(cloud, 0, draw_row(cloud, importance))
    for c in range(1, cloud.k):
        if c % 16 == 0 and gives_up(cloud):
            return
        assign(cloud, c - 1, 1, COUNTS, True)
        for i in range(n):
            importance[i] = min(cap if c == 1 else importance[i], -closeness[i])
        center_on_row(cloud, c, draw_row(cloud, importance))


cdef void seed_random_means(Cloud* cloud, double total) noexcept nogil:
    """Draw centers from an approximately normal distribution with the data's mean and covariance.

    Each is a sum of the rows with random signs, scaled by sqrt(weight / total).
    """
    cdef double* signs = cloud.by_row
    cdef Py_ssize_t c, i, j
    for c in range(cloud.k):
        for i in range(cloud.n):
            signs[i] = sqrt(cloud.weight[i] / total) * (1 if next_uniform(cloud) < 0.5 else -1)
        for j in range(cloud.d):
            cloud.centers[c * cloud.d + j] = dot(signs, cloud.x + j * cloud.n, cloud.n)

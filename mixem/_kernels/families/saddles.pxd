# Finding and separating normal components that coincide. Such a pair is a saddle point of the
# likelihood, which EM never leaves.
from libc.math cimport sqrt

from mixem._kernels.engine.stopping cimport flat_factor
from mixem._kernels.families.normal cimport TIED, Shape, variance_in
from mixem._kernels.support.matrices cimport cholesky_row


cdef inline const double* covariance_of(
    const Shape* shape, const double* theta, Py_ssize_t c
) noexcept nogil:
    """Return a pointer to component c's covariance within a parameter vector."""
    cdef Py_ssize_t block = 0 if shape.structure == TIED else c
    return theta + shape.k * (1 + shape.d) + block * shape.block_size


cdef inline Py_ssize_t earlier_twin(
    const Shape* shape, const double* theta, Py_ssize_t c, double within
) noexcept nogil:
    """Return the earlier component that is nearest to c, or -1 if none is `within` that distance.

    The distance is the maximum over the columns of two differences: that of the means, in standard
    deviations, and approximately that of the log standard deviations.
    """
    cdef Py_ssize_t d = shape.d, nearest = -1, other, j
    cdef const double* means = theta + shape.k
    cdef double least = within * within, distance, first, second
    for other in range(c if theta[c] > 0 else 0):
        distance, j = 0, 0
        while j < d and distance < least:
            first = variance_in(shape, covariance_of(shape, theta, c), j)
            second = variance_in(shape, covariance_of(shape, theta, other), j)
            distance = max(
                distance, (means[c * d + j] - means[other * d + j]) ** 2 / first,
                ((first - second) / (first + second)) ** 2,
            )
            j += 1
        if distance < least:
            least, nearest = distance, other
    return nearest


cdef inline double tol_factor(const Shape* shape, const double* theta, double rows) noexcept nogil:
    """Return the factor on the convergence tolerance: `flat_factor()` on a likely plateau, else 1.

    A plateau is likely if two components overlap, or one has less than one of the data's `rows`.
    """
    cdef Py_ssize_t c
    for c in range(shape.k):
        if theta[c] * rows < 1 or earlier_twin(shape, theta, c, 1) >= 0:
            return flat_factor()
    return 1


cdef inline void separate_pair(
    const Shape* shape, double* theta, const Py_ssize_t* pair, double sign, double* lower
) noexcept nogil:
    """Move the means of two components one standard deviation apart, in the direction `sign`.

    Their weighted mean stays the same. `lower` is scratch of factor_size doubles.
    """
    cdef Py_ssize_t d = shape.d
    cdef const double* covariance = covariance_of(shape, theta, pair[0])
    cdef double share = theta[pair[0]] / (theta[pair[0]] + theta[pair[1]])
    cdef double push
    cdef Py_ssize_t i, j
    for i in range(d):
        push = sqrt(variance_in(shape, covariance, i))
        if shape.matrices:  # move along the correlations, not across a direction of small variance
            push = sqrt(covariance[i * d + i] - cholesky_row(d, i, covariance, lower))
            lower[i * d + i] = 1 / (push * push)
            for j in range(i):
                push += lower[i * d + j] / sqrt(lower[j * d + j])
        push *= sign / sqrt(d)
        theta[shape.k + pair[0] * d + i] += push * (1 - share)
        theta[shape.k + pair[1] * d + i] -= push * share

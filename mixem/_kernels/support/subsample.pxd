from libc.math cimport sqrt
from libc.stdint cimport uint64_t

from mixem._kernels.vector.structs cimport Rows


# What is known of a whole data set.
cdef struct DataSummary:
    double total  # weight
    const double* mean  # (d,)
    const double* scale  # (d,): 1 / standard deviation, or 0 for a constant column

cdef Py_ssize_t draw_rows(
    const Rows* rows, Py_ssize_t d, const DataSummary* data_summary, Py_ssize_t size, uint64_t seed,
    Py_ssize_t* index, double* weight,
) noexcept nogil
cdef double weighted_total(const double* values, const double* weight, Py_ssize_t n) noexcept nogil
cdef double observed_mean(const Rows* rows, Py_ssize_t column) noexcept nogil


cdef inline bint summarize(
    Py_ssize_t d, const double* moments, double* mean, double* variance, double* scale
) noexcept nogil:
    """From statistics of SQUARES about `mean`, to the true mean and the rest.

    About one of its own values, a constant column has a variance of exactly zero. Returns whether
    all is in the range where squares of variances and of their floors fit a double. A column that
    is not has a negative scale.
    """
    cdef bint in_range = 1e-60 < moments[0] < 1e60
    cdef double shift, square
    cdef Py_ssize_t j
    for j in range(d):
        shift, square = moments[1 + j] / moments[0], moments[1 + d + j] / moments[0]
        mean[j] += shift
        variance[j] = max(square - shift * shift, 1e-15 * square)
        if 1e-120 < variance[j] < 1e120:
            scale[j] = 1 / sqrt(variance[j])
        else:
            scale[j] = 0 if square == 0 and shift == 0 else -1
        in_range &= scale[j] >= 0
    return in_range

# The interface of subsample.pyx: data summaries and weighted subsamples.
from libc.math cimport sqrt
from libc.stdint cimport uint64_t

from mixem._kernels.vector.structs cimport Rows


# The total weight and column moments of a whole data set.
cdef struct DataSummary:
    double total  # the sum of the row weights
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
    """Compute each column's mean, variance and inverse standard deviation (`scale`) from moments.

    `moments` holds the SQUARES statistics about the incoming `mean`, which is updated in place. If
    that is one of the column's values, a constant column gets a variance of exactly zero, and a
    scale of zero. Returns whether the total weight and all variances are in the range where squared
    variances and floors fit a double. A column that is out of range gets a negative scale.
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

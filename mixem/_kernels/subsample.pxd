from libc.stdint cimport uint64_t

from mixem._kernels.structs cimport Rows


# What is known of a whole data set.
cdef struct Survey:
    double total  # weight
    const double* mean  # (d,)
    const double* scale  # (d,): 1 / standard deviation, or 0 for a constant column

cdef Py_ssize_t draw_rows(
    const Rows* rows, Py_ssize_t d, const Survey* survey, Py_ssize_t size, uint64_t seed,
    Py_ssize_t* index, double* weight,
) noexcept nogil

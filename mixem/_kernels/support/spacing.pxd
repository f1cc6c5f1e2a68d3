# The interface of spacing.pyx, which derives variance floors from the spacing of the data.
from mixem._kernels.vector.structs cimport Rows


cdef enum:
    FLOOR_ROWS = 4096  # the most rows from which a variance floor is computed

cdef double ranked(double* values, Py_ssize_t n, Py_ssize_t place) noexcept nogil
cdef void measure_floor(
    const Rows* rows, Py_ssize_t d, const Py_ssize_t* chosen, Py_ssize_t count, double* least,
    double* resolution, double* scratch,
) noexcept nogil

# Declarations for floors.pyx, which raises a covariance matrix to a variance floor.
cdef Py_ssize_t raise_workspace(Py_ssize_t d) noexcept nogil
cdef bint raise_matrix(
    Py_ssize_t d, double* covariance, const double* least, double* scratch
) noexcept nogil
cdef void eigen(
    Py_ssize_t d, double* values, double* diagonal, double* axes, double* scratch
) noexcept nogil

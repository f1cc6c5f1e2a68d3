# Declarations for eigendecomposed.pyx: the M-step for covariances with shared parameters.
cdef Py_ssize_t structure_workspace(Py_ssize_t k, Py_ssize_t d) noexcept nogil
cdef void impose_on(
    const char* code, Py_ssize_t k, Py_ssize_t d, double* scatters, const double* present,
    const double* counts, const double* least, double* scratch,
) noexcept nogil

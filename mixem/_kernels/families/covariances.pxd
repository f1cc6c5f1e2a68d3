# Declarations for covariances.pyx, which handles the constrained structures of normal covariances.
from mixem._kernels.families.normal cimport Models, Shape


# A covariance structure: mclust's three letters for volume, shape and orientation (Equal, Variable
# or Identity), and the properties that follow from them.
cdef struct Pattern:
    char code[3]
    bint imposed  # the storage alone does not enforce the structure, so the M-step must
    bint thinned  # stored as full matrices, but diagonal, so the sweep uses only the diagonals
    bint is_coupled  # the covariances cannot be raised to a floor one at a time
    bint is_even  # all columns have the same variance, so they need the same floor
    bint is_shared  # the components share a volume, shape or orientation, so need the same floor
    bint is_rotated  # not invariant to rescaling the columns; its floor applies along its axes

cdef Pattern pattern_of(const char* code, bint imposed) noexcept nogil
cdef Py_ssize_t covariances_workspace(const Shape* shape) noexcept nogil
cdef void widen_squares(
    Py_ssize_t k, Py_ssize_t d, const double* thin, double* full
) noexcept nogil
cdef void impose_on_update(
    const Pattern* pattern, const Models* models, const double* near, double* scratch
) noexcept nogil
cdef bint raise_each(
    const Shape* shape, double* covariances, const double* least, unsigned char* at_floor,
    double* scratch,
) noexcept nogil
cdef void raise_covariances(
    const Shape* shape, const Pattern* pattern, double* theta, const double* scatters,
    const double* counts, const double* near, const double* least, unsigned char* at_floor,
    double* scratch,
) noexcept nogil
cdef void conditional_variances(
    const Shape* shape, const double* theta, double* variances, double* scratch
) noexcept nogil


cdef class Covariances:
    cdef Shape shape
    cdef Pattern pattern
    cdef int threads
    cdef tuple arguments

# The interface of decompositions.pyx: decompositions and inverses of possibly singular matrices.
from mixem._kernels.engine.operations cimport Context


cdef void eigh(
    Context* context, Py_ssize_t n, double* matrix, double* values, double* axes
) noexcept nogil
cdef void from_spectrum(
    Context* context, Py_ssize_t n, const double* values, const double* axes, double* matrix
) noexcept nogil
cdef Py_ssize_t invert_in_units(
    Context* context, Py_ssize_t n, const double* matrix, const double* diagonal, double* inverse,
    bint may_block,
) noexcept nogil
cdef Py_ssize_t invert_spanned(Context* context, Py_ssize_t n, double* matrix) noexcept nogil
cdef void take_root(Context* context, Py_ssize_t n, double* matrix) noexcept nogil
cdef void svd(
    Py_ssize_t n, const double* matrix, double* left, double* values, double* right
) noexcept nogil


cdef inline double separated() noexcept nogil:
    """Return the variance of a linear predictor above which the data count as separated.

    The data do not determine such a predictor. The value is SEPARATED of _support/gram.py.
    """
    return 1e3

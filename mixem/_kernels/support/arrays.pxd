# Checked pointers into NumPy arrays, which the caller keeps alive.
#
# The solvers call kernels several times in each iteration, and on small data typed memoryviews
# would cost more than the arithmetic. The checks guard against a mistake in the Python layer.
from cpython.buffer cimport PyBUF_RECORDS_RO, PyBuffer_Release, PyObject_GetBuffer
from libc.math cimport isfinite
from libc.string cimport strchr


cdef inline int require(bint condition, const char* what) except -1:
    """Raise a ValueError that names the kernel argument `what`, unless the condition holds."""
    if not condition:
        raise ValueError(f"kernel argument of the wrong shape or type: {what.decode('ascii')}")
    return 0


cdef inline void* address(
    array, const char* formats, Py_ssize_t itemsize, Py_ssize_t rows, Py_ssize_t columns,
    Py_ssize_t* row_stride,
) except? NULL:
    """Return a pointer to an array's data, after checking its item type, shape and layout.

    The array must have `rows` rows of `columns` contiguous items, which may span several axes. Its
    buffer format must be one of the characters in `formats`. If `row_stride` is NULL, the rows must
    be contiguous too. Otherwise it receives their stride, in items.
    """
    cdef Py_buffer view
    cdef Py_ssize_t size = itemsize
    cdef int axis
    PyObject_GetBuffer(array, &view, PyBUF_RECORDS_RO)
    cdef bint fits = (
        view.ndim > 0 and view.shape[0] == rows and view.itemsize == itemsize
        and view.format[1] == 0 and strchr(formats, view.format[0]) != NULL
    )
    for axis in range(view.ndim - 1, 0, -1):
        fits &= view.shape[axis] == 1 or view.strides[axis] == size or rows == 0
        size *= view.shape[axis]
    fits &= size == columns * itemsize
    if fits and row_stride != NULL:
        row_stride[0] = view.strides[0] // itemsize
    elif fits:
        fits = rows <= 1 or view.strides[0] == size
    cdef void* start = view.buf
    PyBuffer_Release(&view)
    require(fits, "an array")
    return start


cdef inline double* matrix(array, Py_ssize_t rows, Py_ssize_t columns) except? NULL:
    """Return a checked pointer to a C-contiguous float64 array of shape (rows, columns)."""
    return <double*>address(array, "d", sizeof(double), rows, columns, NULL)


cdef inline double* vector(array, Py_ssize_t size) except? NULL:
    """Return a checked pointer to a contiguous float64 array of length `size`."""
    return matrix(array, size, 1)


cdef inline double* strided(
    array, Py_ssize_t rows, Py_ssize_t columns, Py_ssize_t* row_stride
) except? NULL:
    """Return a checked pointer to a float64 matrix with contiguous rows, and set `row_stride`."""
    return <double*>address(array, "d", sizeof(double), rows, columns, row_stride)


cdef inline unsigned char* flags(array, Py_ssize_t rows, Py_ssize_t columns) except? NULL:
    """Return a checked pointer to a C-contiguous boolean array of shape (rows, columns)."""
    return <unsigned char*>address(array, "?", 1, rows, columns, NULL)


cdef inline int* integers(array, Py_ssize_t rows, Py_ssize_t columns) except? NULL:
    """Return a checked pointer to a C-contiguous array of C ints of shape (rows, columns)."""
    return <int*>address(array, "il", sizeof(int), rows, columns, NULL)


cdef inline const Py_ssize_t* indices(array, Py_ssize_t size, Py_ssize_t limit) except? NULL:
    """Return a pointer to `size` indices, after checking that each lies in [0, limit).

    Narrower integers are copied, so an array that the kernel writes to must have dtype np.intp.
    """
    if array.itemsize < <Py_ssize_t>sizeof(Py_ssize_t) and array.dtype.kind == "i":
        from mixem._kernels.support.widening import widened
        array = widened(array)
    cdef const Py_ssize_t* values = <const Py_ssize_t*>address(
        array, "ilqn", sizeof(Py_ssize_t), size, 1, NULL
    )
    cdef Py_ssize_t i
    for i in range(size):
        require(0 <= values[i] < limit, "an index")
    return values


cdef inline bint all_finite(const double* values, Py_ssize_t count) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(count):
        if not isfinite(values[i]):
            return False
    return True

# The interface of table.pyx: the kernels' view of a batch of data sets.
from mixem._kernels.vector.structs cimport Rows


# Data sets that are stored consecutively: data set i is rows [bounds[i], bounds[i + 1]).
cdef struct Sets:
    Rows rows
    Py_ssize_t d
    Py_ssize_t count
    const Py_ssize_t* bounds


cdef class Table:
    cdef Sets sets
    cdef bint packed  # binary columns packed into bytes, which only a sweep can read
    cdef object owners  # keeps the arrays alive


cdef inline Rows rows_of(const Sets* sets, Py_ssize_t index) noexcept nogil:
    """Return a view of the rows, weights and labels of data set `index`."""
    cdef Rows rows = sets.rows
    cdef Py_ssize_t first = sets.bounds[index]
    rows.x += first * rows.row_stride
    rows.n = sets.bounds[index + 1] - first
    if rows.weight != NULL:
        rows.weight += first
    if rows.label != NULL:
        rows.label += first
    return rows


cdef Py_ssize_t distinct_rows(
    const Rows* rows, Py_ssize_t d, Py_ssize_t enough, Py_ssize_t* found
) noexcept nogil

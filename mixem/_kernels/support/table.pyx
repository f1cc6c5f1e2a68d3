"""The kernels' view of the data: float32 or float64 in any layout, never copied."""
import numpy as np

from cpython.buffer cimport PyBUF_RECORDS_RO, PyBuffer_Release, PyObject_GetBuffer
from libc.stdint cimport int64_t

from mixem._kernels.support.arrays cimport address, indices, require, vector
from mixem._kernels.support.runtime cimport Workspace
from mixem._kernels.vector.structs cimport BITS_PER_BYTE, cell, row_weight


cdef class Table:
    """A zero-copy view of a batch of data sets, with optional row weights and labels.

    Data set i is rows [bounds[i], bounds[i + 1]) of x. A uint8 x holds packed binary columns.
    """

    def __cinit__(self, x, bounds, weight=None, label=None):
        cdef Rows* rows = &self.sets.rows
        cdef Py_buffer view
        cdef Py_ssize_t i
        PyObject_GetBuffer(x, &view, PyBUF_RECORDS_RO)
        cdef bint fits = view.ndim == 2 and view.format[1] == 0 and view.format[0] in b"dfB"
        if fits:
            rows.x, rows.n, self.sets.d = <const char*>view.buf, view.shape[0], view.shape[1]
            rows.row_stride, rows.column_stride = view.strides[0], view.strides[1]
            rows.single, self.packed = view.itemsize == 4, view.itemsize == 1
        PyBuffer_Release(&view)
        require(fits and not (self.packed and self.sets.d > 1 and rows.column_stride > 1), "x")
        if self.packed:
            self.sets.d *= BITS_PER_BYTE
        rows.weight, rows.label = NULL, NULL
        if weight is not None:
            rows.weight = vector(weight, rows.n)
        if label is not None:
            rows.label = <const int64_t*>address(label, "lq", 8, rows.n, 1, NULL)
        self.sets.count = len(bounds) - 1
        self.sets.bounds = indices(bounds, self.sets.count + 1, rows.n + 1)
        for i in range(self.sets.count):
            require(self.sets.bounds[i] <= self.sets.bounds[i + 1], "bounds")
        self.owners = (x, bounds, weight, label)

    def census(self, Py_ssize_t enough):
        """Count each data set's distinct rows of positive weight, stopping at `enough`.

        Returns those counts, and each data set's first row of positive weight.
        """
        counts = np.zeros(self.sets.count, np.intp)
        firsts = np.zeros((self.sets.count, self.sets.d))
        cdef Py_ssize_t[::1] count = counts
        cdef double[:, ::1] first = firsts
        cdef Workspace workspace = Workspace(enough)
        cdef Py_ssize_t* found = <Py_ssize_t*>workspace.start
        cdef Rows rows
        cdef Py_ssize_t i, j
        require(not self.packed, "x")
        with nogil:
            for i in range(self.sets.count):
                rows = rows_of(&self.sets, i)
                count[i] = distinct_rows(&rows, self.sets.d, enough, found)
                for j in range(self.sets.d if count[i] else 0):
                    first[i, j] = cell(&rows, found[0], j)
        return counts, firsts


cdef inline bint same_row(
    const Rows* rows, Py_ssize_t d, Py_ssize_t one, Py_ssize_t other
) noexcept nogil:
    cdef Py_ssize_t j
    for j in range(d):
        if cell(rows, one, j) != cell(rows, other, j):
            return False
    return True


cdef Py_ssize_t distinct_rows(
    const Rows* rows, Py_ssize_t d, Py_ssize_t enough, Py_ssize_t* found
) noexcept nogil:
    """Store the indices of up to `enough` distinct rows of positive weight; return how many."""
    cdef Py_ssize_t count = 0
    cdef Py_ssize_t i, seen
    for i in range(rows.n):
        if count == enough:
            break
        if row_weight(rows, i) > 0:
            seen = count - 1
            while seen >= 0 and not same_row(rows, d, i, found[seen]):
                seen -= 1
            if seen < 0:
                found[count] = i
                count += 1
    return count

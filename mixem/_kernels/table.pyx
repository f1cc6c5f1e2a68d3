"""The kernels' view of the data: float32 or float64 in any layout, never copied."""
import numpy as np

from libc.stdint cimport int64_t

from mixem._kernels.arrays cimport require
from mixem._kernels.runtime cimport Workspace
from mixem._kernels.structs cimport BITS_PER_BYTE, cell, row_weight


cdef class Table:
    def __cinit__(
        self, x, const Py_ssize_t[::1] bounds not None, const double[::1] weight=None,
        const int64_t[::1] label=None,
    ):
        cdef const double[:, :] doubles
        cdef const float[:, :] floats
        cdef const unsigned char[:, ::1] bits
        cdef Rows* rows = &self.sets.rows
        cdef Py_ssize_t i
        rows.single = x.itemsize == 4
        self.packed = x.itemsize == 1
        if self.packed:
            bits = x
            rows.x = <const char*>&bits[0, 0]
        elif rows.single:
            floats = x
            rows.x = <const char*>&floats[0, 0]
        else:
            doubles = x
            rows.x = <const char*>&doubles[0, 0]
        rows.n, self.sets.d = x.shape
        if self.packed:
            self.sets.d *= BITS_PER_BYTE
        rows.row_stride, rows.column_stride = x.strides
        require(weight is None or weight.shape[0] == rows.n, "weight")
        require(label is None or label.shape[0] == rows.n, "label")
        rows.weight = <const double*>NULL if weight is None else &weight[0]
        rows.label = <const int64_t*>NULL if label is None else &label[0]
        self.sets.count = bounds.shape[0] - 1
        self.sets.bounds = &bounds[0]
        for i in range(self.sets.count):
            require(0 <= bounds[i] <= bounds[i + 1] <= rows.n, "bounds")
        self.owners = (x, bounds, weight, label)

    def census(self, Py_ssize_t enough):
        """Of each set's rows with weight: how many differ, up to `enough`, and the first one."""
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
    """List rows of positive weight that differ from each other in `found`, until enough."""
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

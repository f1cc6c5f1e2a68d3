"""k-d trees for summarizing large data: building one, finding each row's leaf, and leaf moments.

A tree is three arrays over its nodes: axis, threshold and child. A row moves from a node to node
child + (x[axis] > threshold). A leaf has an infinite threshold and is its own child.
"""
import heapq

import numpy as np

from libc.math cimport INFINITY

from mixem._kernels.support.arrays cimport indices, matrix, require, vector
from mixem._kernels.support.runtime cimport parallel_for, team_size
from mixem._kernels.support.table cimport Table
from mixem._kernels.vector.structs cimport Rows, cell, row_weight


cdef enum:
    ABREAST = 8  # rows that descend together, so that their loads overlap
    TASK_ROWS = 4096  # rows per task of the parallel loop


# A proposed split of a node.
cdef struct Cut:
    Py_ssize_t axis
    double threshold
    double need  # its priority: the node's scaled sum of squares along the axis


cdef Cut best_cut(
    const double* rows, Py_ssize_t count, Py_ssize_t d, const double* scale
) noexcept nogil:
    """Choose a node's split: at the weighted mean of the column with the largest scaled variance.

    Each of the `count` rows holds its d values and then its weight.
    """
    cdef Cut cut = Cut(0, INFINITY, 0)
    cdef double widest = 0
    cdef double total, first, second, deviation, variance
    cdef Py_ssize_t i, j
    for j in range(d):
        total = first = second = 0
        for i in range(count):
            deviation = rows[i * (d + 1) + j] - rows[j]
            total += rows[i * (d + 1) + d]
            first += rows[i * (d + 1) + d] * deviation
            second += rows[i * (d + 1) + d] * deviation * deviation
        variance = (second - first * first / total) / total * scale[j] * scale[j]
        if variance > widest:
            widest = variance
            cut = Cut(j, rows[j] + first / total, total * variance)
    return cut


cdef Py_ssize_t divide(double* rows, Py_ssize_t count, Py_ssize_t d, Cut cut) noexcept nogil:
    """Move the rows at or below the cut's threshold to the front, and return their number."""
    cdef Py_ssize_t low = 0
    cdef Py_ssize_t i, j
    cdef bint is_low
    for i in range(count):
        is_low = rows[i * (d + 1) + cut.axis] <= cut.threshold
        for j in range(d + 1):
            rows[i * (d + 1) + j], rows[low * (d + 1) + j] = (
                rows[low * (d + 1) + j], rows[i * (d + 1) + j]
            )
        low += is_low
    return low


def grow(x, weight, scale, Py_ssize_t leaves):
    """Build a k-d tree with up to `leaves` leaves on the weighted rows x.

    It always splits the leaf with the largest sum of squares in one column, after scaling the
    columns by `scale`. Returns the tree (axis, threshold, child), and one row from each node.
    """
    cdef Py_ssize_t d = x.shape[1]
    require(len(x) > 0 and leaves > 0, "x or leaves")
    table = np.empty((len(x), d + 1))
    table[:, :d], table[:, d] = x, weight
    cdef double* rows = matrix(table, len(x), d + 1)
    cdef const double* scales = vector(scale, d)
    axis, child = np.zeros(2 * leaves - 1, np.intp), np.arange(2 * leaves - 1)
    threshold, starts = np.full(2 * leaves - 1, np.inf), np.zeros(2 * leaves - 1, np.intp)
    cdef Py_ssize_t[::1] axes = axis, children = child, firsts = starts
    cdef double[::1] thresholds = threshold
    cdef Py_ssize_t nodes = 1
    cdef Py_ssize_t node, count, low, side, size
    cdef Cut cut = best_cut(rows, len(x), d, scales)
    waiting = [(-cut.need, 0, len(x), cut.axis, cut.threshold)]
    while waiting and nodes < 2 * leaves - 1:
        _, node, count, cut.axis, cut.threshold = heapq.heappop(waiting)
        low = divide(rows + firsts[node] * (d + 1), count, d, cut)
        if low == 0 or low == count:
            continue
        axes[node], thresholds[node], children[node] = cut.axis, cut.threshold, nodes
        for side in range(2):
            firsts[nodes], size = firsts[node] + side * low, count - low if side else low
            cut = best_cut(rows + firsts[nodes] * (d + 1), size, d, scales)
            if cut.need > 0:
                heapq.heappush(waiting, (-cut.need, nodes, size, cut.axis, cut.threshold))
            nodes += 1
    return (axis[:nodes], threshold[:nodes], child[:nodes]), table[starts[:nodes], :d]


cdef struct Descent:
    const Rows* rows
    const Py_ssize_t* axis
    const double* threshold
    const Py_ssize_t* child
    Py_ssize_t* leaf


cdef void descend_some(void* context, Py_ssize_t task, int _thread) noexcept nogil:
    """Find the leaves of one block of TASK_ROWS rows, as a task of `parallel_for`."""
    cdef Descent job = (<const Descent*>context)[0]
    cdef Rows rows = job.rows[0]
    cdef Py_ssize_t first = task * TASK_ROWS
    cdef Py_ssize_t stop = min(first + TASK_ROWS, rows.n)
    cdef Py_ssize_t at[ABREAST]
    cdef Py_ssize_t i, node, moved
    while first < stop:
        for i in range(ABREAST):
            at[i] = 0
        moved = 1
        while moved:
            moved = 0
            for i in range(ABREAST):
                node = at[i]
                at[i] = job.child[node] + (
                    cell(&rows, min(first + i, stop - 1), job.axis[node]) > job.threshold[node]
                )
                moved |= at[i] - node
        for i in range(min(<Py_ssize_t>ABREAST, stop - first)):
            job.leaf[first + i] = at[i]
        first += ABREAST


def descend(Table table not None, tree, int threads):
    """Return, for each row of the table, the index of the k-d tree leaf that contains it."""
    axis, threshold, child = tree
    cdef Py_ssize_t n = table.sets.rows.n
    cdef Py_ssize_t nodes = len(axis)
    require(not table.packed and (child + (threshold < INFINITY) < nodes).all(), "tree")
    leaf = np.zeros(n, np.intp)
    cdef Descent job = Descent(
        &table.sets.rows, indices(axis, nodes, table.sets.d), vector(threshold, nodes),
        indices(child, nodes, nodes), <Py_ssize_t*>indices(leaf, n, 1),
    )
    cdef Py_ssize_t tasks = (n + TASK_ROWS - 1) // TASK_ROWS
    with nogil:
        parallel_for(tasks, descend_some, &job, team_size(threads, tasks, 500.0 * n))
    return leaf


def add_moments(Table table not None, cells, center, statistics):
    """Add each weighted row to the count, sums and products of its k-d tree node, cells[row].

    The moments are taken about that node's row of `center`, and are accumulated in its row of
    `statistics`. Only the lower triangle of the products is filled.
    """
    cdef const Rows* rows = &table.sets.rows
    cdef Py_ssize_t d = table.sets.d
    cdef Py_ssize_t size = 1 + d + d * d
    require(not table.packed, "x")
    cdef const Py_ssize_t* places = indices(cells, rows.n, len(center))
    cdef const double* centers = matrix(center, len(center), d)
    cdef double* totals = matrix(statistics, len(center), size)
    scratch = np.empty(d)
    cdef double* deviation = vector(scratch, d)
    cdef double* moments
    cdef double weight
    cdef Py_ssize_t row, i, j
    with nogil:
        for row in range(rows.n):
            weight, moments = row_weight(rows, row), totals + places[row] * size
            if weight == 0:
                continue
            moments[0] += weight
            for i in range(d):
                deviation[i] = cell(rows, row, i) - centers[places[row] * d + i]
                moments[1 + i] += weight * deviation[i]
                for j in range(i + 1):
                    moments[1 + d + i * d + j] += weight * deviation[i] * deviation[j]

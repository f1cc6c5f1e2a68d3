"""Kernels for the E-step of a mixed model with several (crossed or nested) grouping factors.

The joint posterior of all random effects has a sparse negative Hessian. The leading columns of its
Cholesky factor are stored as sparse columns, whose pattern includes the fill-in, and are handled
here. The trailing block is dense, and the caller handles it with LAPACK between these calls.
"""
import numpy as np

from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport sqrt
from libc.string cimport memcpy, memset

from mixem._kernels.mixed.designs cimport design_of, respond_to_rows
from mixem._kernels.support.alarm cimport new_alarm
from mixem._kernels.support.arrays cimport indices, matrix, require, vector
from mixem._kernels.support.runtime cimport (
    Alarm, Workspace, is_raised, parallel_for, raise_pending, signalled, team_size, vector_kernels,
)
from mixem._kernels.vector.structs cimport (
    DESIGN_LINES, DESIGN_PITCH, LOG_DENSITY, PREDICTOR, TILE, Design, Points, Triangle, round_up,
)


cdef enum:
    PLACE_WORK = 30  # the cost of finding an entry, in operations: a binary search or a cache miss


cdef inline Py_ssize_t place(
    const Triangle* lower, Py_ssize_t row, Py_ssize_t column
) noexcept nogil:
    """Return the index in `lower.values` of entry (row, column), which must be in the pattern."""
    if column >= lower.head:
        return lower.starts[lower.head] + (
            (row - lower.head) * (lower.size - lower.head) + column - lower.head
        )
    cdef Py_ssize_t low = lower.starts[column], high = lower.starts[column + 1] - 1
    cdef Py_ssize_t middle
    while low < high:
        middle = (low + high) // 2
        if lower.rows[middle] < row:
            low = middle + 1
        else:
            high = middle
    return low


cdef class Columns:
    """The sparsity pattern of a Cholesky factor, with the operations on its sparse columns.

    The matrix is `size` by `size`. Sparse column j has entries in the rows rows[starts[j] :
    starts[j + 1]], with the diagonal first. An array of `n_values` values holds those entries, and
    then the trailing block as a dense square.
    """

    cdef Triangle pattern
    cdef readonly Py_ssize_t n_values
    cdef object arrays

    def __init__(self, Py_ssize_t size, starts, rows):
        cdef Py_ssize_t head = len(starts) - 1
        self.arrays = starts, rows
        self.pattern = Triangle(
            size, head, indices(starts, head + 1, len(rows) + 1), indices(rows, len(rows), size),
            NULL,
        )
        require(head <= size and starts[head] == len(rows), "starts")
        self.n_values = len(rows) + (size - head) * (size - head)

    cdef Triangle of(self, values) except *:
        """Return a Triangle with this pattern, which points to `values`."""
        cdef Triangle lower = self.pattern
        lower.values = vector(values, self.n_values)
        return lower

    def places(self, first, second):
        """Return the indices, in an array of values, of the entries (first[i], second[i]) of a
        symmetric matrix."""
        cdef Py_ssize_t count = len(first), size = self.pattern.size
        cdef const Py_ssize_t* a = indices(first, count, size)
        cdef const Py_ssize_t* b = indices(second, count, size)
        found = np.zeros(count, np.intp)
        cdef Py_ssize_t* target = <Py_ssize_t*>indices(found, count, 1)
        cdef Py_ssize_t i
        cdef Alarm alarm = new_alarm(signalled)
        for i in range(count):
            if is_raised(&alarm, 0, PLACE_WORK):
                break
            target[i] = place(&self.pattern, max(a[i], b[i]), min(a[i], b[i]))
        raise_pending()
        return found

    def eliminate(self, matrix_values):
        """Run the Cholesky factorisation through the sparse columns, in place. They become those of
        the factor, and the dense block becomes their Schur complement."""
        cdef Triangle lower = self.of(matrix_values)
        cdef double* values = lower.values
        cdef Py_ssize_t j, a, b, first
        cdef Alarm alarm = new_alarm(signalled)
        with nogil:
            for j in range(lower.head):
                first = lower.starts[j]
                values[first] = sqrt(values[first])
                for a in range(first + 1, lower.starts[j + 1]):
                    if is_raised(&alarm, 0, PLACE_WORK * (a - first)):
                        break
                    values[a] /= values[first]
                    for b in range(first + 1, a + 1):
                        values[place(&lower, lower.rows[a], lower.rows[b])] -= values[a] * values[b]
        raise_pending()

    def invert(self, factor, inverse_values):
        """Compute the entries of the inverse matrix in the sparse columns' pattern, by Takahashi's
        recurrence on the Cholesky `factor`. `inverse_values` must already hold the dense block."""
        cdef Triangle lower = self.of(factor)
        cdef const double* values = lower.values
        cdef double* inverse = vector(inverse_values, self.n_values)
        cdef double entry, total
        cdef Py_ssize_t j, a, b, first, stop
        cdef Alarm alarm = new_alarm(signalled)
        with nogil:
            for j in range(lower.head - 1, -1, -1):
                first, stop = lower.starts[j], lower.starts[j + 1]
                memset(inverse + first, 0, (stop - first) * sizeof(double))
                for a in range(first + 1, stop):
                    if is_raised(&alarm, 0, PLACE_WORK * (a - first)):
                        break
                    total = values[a] * inverse[place(&lower, lower.rows[a], lower.rows[a])]
                    for b in range(first + 1, a):
                        entry = inverse[place(&lower, lower.rows[a], lower.rows[b])]
                        total += entry * values[b]
                        inverse[b] += entry * values[a]
                    inverse[a] = total
                total = 1 / values[first]
                for a in range(first + 1, stop):
                    inverse[a] /= -values[first]
                    total -= inverse[a] * values[a]
                inverse[first] = total / values[first]
        raise_pending()

    def solved(self, factor, sides, bint transposed):
        """Return the solution x of L x = b, or of L' x = b if `transposed`, for the Cholesky factor
        L and each row b of `sides`."""
        cdef Triangle lower = self.of(factor)
        cdef Py_ssize_t count = len(sides), lanes = vector_kernels().lanes, size = lower.size
        found = np.array(sides, order="C")
        cdef double* rows = matrix(found, count, size)
        cdef Workspace space = Workspace(size * lanes)
        cdef Py_ssize_t i, j
        memset(space.start, 0, size * lanes * sizeof(double))
        for first in range(0, count, lanes):
            PyErr_CheckSignals()
            for i in range(first, min(first + lanes, count)):
                for j in range(size):
                    space.start[j * lanes + i % lanes] = rows[i * size + j]
            vector_kernels().solve_lanes(&lower, transposed, space.start)
            for i in range(first, min(first + lanes, count)):
                for j in range(size):
                    rows[i * size + j] = space.start[j * lanes + i % lanes]
        return found


def responses(str formula, double dispersion, observed, predictor):
    """Return a (3, n) array with each row's log-density at its linear predictor, the first
    derivative in the predictor, and minus the second. `observed` is as in `design_of`."""
    cdef Py_ssize_t n = len(predictor)
    none, found = np.empty((0, n)), np.empty((3, n))
    cdef Design design = design_of(formula, dispersion, observed, none, none, predictor)
    cdef double* lines = matrix(found, 3, n)
    cdef Workspace space = Workspace(DESIGN_LINES * DESIGN_PITCH)
    cdef Py_ssize_t first, count, j
    memset(space.start, 0, DESIGN_LINES * DESIGN_PITCH * sizeof(double))
    for first in range(0, n, TILE):
        count = min(<Py_ssize_t>TILE, n - first)
        memcpy(space.start + PREDICTOR * DESIGN_PITCH, design.fixed + first, count * sizeof(double))
        respond_to_rows(&design, first, count, space.start)
        for j in range(3):
            memcpy(
                lines + j * n + first, space.start + (LOG_DENSITY + j) * DESIGN_PITCH,
                count * sizeof(double),
            )
    return found


# One call of `Posterior.at`.
cdef struct Job:
    Design design
    Triangle lower
    Points points
    Py_ssize_t count, thread_size
    double* workspace
    Alarm alarm


cdef void run(void* context, Py_ssize_t task, int thread) noexcept nogil:
    """Evaluate the log-posterior at one task's points, which fill the vector lanes."""
    cdef Job* job = <Job*>context
    cdef Py_ssize_t lanes = vector_kernels().lanes
    cdef double tail = job.lower.size - job.lower.head
    if is_raised(&job.alarm, thread, 60.0 * lanes * job.design.n + 10 * tail * tail):
        return
    vector_kernels().at_points(
        &job.design, &job.lower, &job.points, task * lanes, min(lanes, job.count - task * lanes),
        job.workspace + thread * job.thread_size,
    )


cdef class Posterior:
    """The joint log-posterior of all random effects, in coordinates that are whitened about their
    mode.

    A point e stands for the effects mode + L'^-1 e, where L is the Cholesky `factor`. Each point
    takes one vector lane, and no point's arithmetic depends on another's.
    """

    cdef Job job
    cdef int threads
    cdef object arrays

    def __init__(
        self, str formula, double dispersion, observed, x, z, fixed, effects,
        Columns columns not None, factor, mode, int threads,
    ):
        flat = effects.reshape(-1)
        self.arrays, self.threads = (observed, x, z, fixed, flat, columns, factor, mode), threads
        self.job.design = design_of(formula, dispersion, observed, x, z, fixed)
        self.job.lower = columns.of(factor)
        self.job.points.effects = indices(flat, z.size, self.job.lower.size)
        self.job.points.mode = vector(mode, self.job.lower.size)

    def at(self, points, bint statistics):
        """Evaluate the log-posterior at each row of `points`, and return `sums` and `gradient`, and
        with `statistics` also `shift` and `newton`. Points in vector/structs.pxd describes them."""
        cdef Job job = self.job
        cdef Py_ssize_t size = job.lower.size, lanes = vector_kernels().lanes
        job.count = len(points)
        sums = np.empty((job.count, 3 + job.design.p))
        vectors = np.empty((1 + 2 * statistics, job.count, size))
        job.points.given = matrix(points, job.count, size)
        job.points.sums = matrix(sums, job.count, 3 + job.design.p)
        job.points.gradient = matrix(vectors, len(vectors), job.count * size)
        if statistics:
            job.points.shift = job.points.gradient + job.count * size
            job.points.newton = job.points.shift + job.count * size
        job.thread_size = round_up(
            DESIGN_LINES * DESIGN_PITCH + (2 * size + 3 + job.design.p) * lanes, 8
        )
        cdef Py_ssize_t tasks = (job.count + lanes - 1) // lanes
        cdef int team = team_size(self.threads, tasks, 60.0 * job.count * (job.design.n + size))
        cdef Workspace workspace = Workspace(team * job.thread_size)
        job.workspace, job.alarm = workspace.start, new_alarm(signalled)
        with nogil:
            parallel_for(tasks, run, &job, team)
        raise_pending()
        return sums, *vectors

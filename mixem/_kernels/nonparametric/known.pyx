"""A matrix of known densities, dense or sparse, and the sweep over it (see vector/known.pxi)."""
import numpy as np

from libc.math cimport INFINITY, NAN, log
from libc.stdint cimport int32_t, int64_t
from libc.string cimport memset

from mixem._kernels.support.alarm cimport new_alarm
from mixem._kernels.support.arrays cimport address, indices, matrix, require, vector
from mixem._kernels.support.runtime cimport (
    Alarm, Workspace, add_scaled, interruptible_for, is_raised, parallel_for, raise_pending,
    signalled, team_size, vector_kernels,
)
from mixem._kernels.support.table cimport Table
from mixem._kernels.vector.structs cimport (
    LINE, NEGLIGIBLE_POWER, round_up, row_weight, sparse_entry,
)


cdef enum:
    CHUNK_WORK = 400_000
    MOST_CHUNKS = 64
    MOST_RESULTS = 1 << 22  # doubles in all slots, unless there are only two

cdef double DENSE_FILL = 0.1  # from which dense products are faster than sparse ones


cdef Chunks chunks_for(
    const Known* known, double work, Py_ssize_t thread_size, Py_ssize_t result_size, int threads
) noexcept nogil:
    cdef Chunks chunks
    cdef double most = max(2.0, min(<double>MOST_CHUNKS, MOST_RESULTS / <double>result_size))
    cdef double relative_gain = work / (CHUNK_WORK + 100 * result_size)
    cdef Py_ssize_t wanted = <Py_ssize_t>max(1.0, min(most, relative_gain))
    chunks.rows = round_up((known.rows.n + wanted - 1) // wanted, LINE)
    chunks.count = (known.rows.n + chunks.rows - 1) // chunks.rows
    chunks.team = team_size(threads, chunks.count, work)
    chunks.thread_size, chunks.slot_size = round_up(thread_size, LINE), round_up(result_size, LINE)
    return chunks


cdef void add_slots(
    const Chunks* chunks, const double* workspace, double* result, Py_ssize_t size
) noexcept nogil:
    cdef Py_ssize_t index
    memset(result, 0, size * sizeof(double))
    for index in range(chunks.count):
        add_scaled(result, 1, slot_of(chunks, workspace, index), size)


cdef void sweep_sparse(
    const Known* known, const Request* request, Py_ssize_t first, Py_ssize_t stop, double* result
) noexcept nogil:
    cdef const double* values = <const double*>known.rows.x
    cdef double weight, mixed, density
    cdef Py_ssize_t row
    cdef int64_t at
    memset(result, 0, (1 + known.m) * sizeof(double))
    for row in range(first, stop):
        weight, density = row_weight(&known.rows, row), 1
        if weight > 0:
            mixed = 0
            for at in range(known.starts[row], known.starts[row + 1]):
                mixed += values[at] * request.weights[known.columns[at]]
            density = mixed / known.top[row]
            if not density > 10.0 ** NEGLIGIBLE_POWER:
                density = 0
            result[0] += weight * log(density)
            weight /= mixed
            for at in range(known.starts[row], known.starts[row + 1]):
                result[1 + known.columns[at]] += weight * values[at]
        if request.density != NULL:
            request.density[row] = density


cdef struct Job:
    const Known* known
    const Request* request
    const Chunks* chunks
    double* workspace
    double* out


cdef void sweep_one_chunk(void* context, Py_ssize_t index, int thread) noexcept nogil:
    cdef const Job* job = <const Job*>context
    cdef Py_ssize_t first = index * job.chunks.rows
    cdef Py_ssize_t stop = min(first + job.chunks.rows, job.known.rows.n)
    cdef double* slot = slot_of(job.chunks, job.workspace, index)
    if job.known.starts != NULL and job.request.size == 0:
        if not is_raised(
            job.request.alarm, thread, 20.0 * (job.known.starts[stop] - job.known.starts[first])
        ):
            sweep_sparse(job.known, job.request, first, stop, slot)
    else:
        vector_kernels().sweep_known(
            job.known, job.request, first, stop, job.workspace + thread * job.chunks.thread_size,
            slot, thread,
        )


cdef inline double sweep_work(const Known* known, double cells, Py_ssize_t size) noexcept nogil:
    return 20 * cells + known.rows.n * (100.0 + size * size)


cdef Chunks sweep_chunks(
    const Known* known, double cells, Py_ssize_t size, int threads
) noexcept nogil:
    """For a sweep with so many chosen columns. With any, a sparse matrix is read as dense."""
    cdef Py_ssize_t own = 0
    if size or known.starts == NULL:
        own = vector_kernels().known_workspace(known, size)
    return chunks_for(
        known, sweep_work(known, cells, size), own, 1 + known.m + size * size, threads
    )


cdef void sweep_table(
    const Known* known, const Request* request, const Chunks* chunks, double* workspace,
    double* result,
) noexcept nogil:
    cdef Job job = Job(known, request, chunks, workspace, NULL)
    interruptible_for(chunks.count, sweep_one_chunk, &job, chunks.team, request.alarm)
    add_slots(chunks, workspace, result, 1 + known.m + request.size * request.size)


cdef void sparse_products(void* context, Py_ssize_t index, int thread) noexcept nogil:
    """A task reads all rows and fills its share of the matrix's, so no sum depends on the team.

    The workspace begins with each column's place among the chosen ones, or -1.
    """
    cdef const Job* job = <const Job*>context
    cdef const Known* known = job.known
    cdef Py_ssize_t size = job.request.size
    cdef const Py_ssize_t* place_of = <const Py_ssize_t*>job.workspace
    cdef double* values = job.workspace + known.m + 2 * thread * size
    cdef Py_ssize_t* places = <Py_ssize_t*>(values + size)
    cdef double* products
    cdef double scale
    cdef Py_ssize_t row, count, i, j
    cdef int64_t at
    for row in range(known.rows.n):
        if row_weight(&known.rows, row) == 0:
            continue
        count = 0
        for at in range(known.starts[row], known.starts[row + 1]):
            if place_of[known.columns[at]] >= 0:
                places[count] = place_of[known.columns[at]]
                values[count] = sparse_entry(known, row, at) / job.request.density[row]
                count += 1
        if is_raised(job.request.alarm, thread, 100.0 + count * (20.0 + count)):
            return
        for i in range(count):
            if places[i] % job.chunks.team == index:
                scale = row_weight(&known.rows, row) * values[i]
                products = job.out + places[i] * size
                for j in range(i + 1):
                    products[places[j]] += scale * values[j]


cdef void range_one_chunk(void* context, Py_ssize_t index, int thread) noexcept nogil:
    cdef const Job* job = <const Job*>context
    cdef const Known* known = job.known
    cdef Py_ssize_t first = index * job.chunks.rows
    cdef Py_ssize_t stop = min(first + job.chunks.rows, known.rows.n)
    cdef double value
    cdef Py_ssize_t row
    cdef int64_t at
    if known.starts == NULL:
        vector_kernels().row_ranges(
            known, first, stop, job.workspace + thread * job.chunks.thread_size, job.out
        )
        return
    for row in range(first, stop):
        job.out[row] = 0
        for at in range(known.starts[row], known.starts[row + 1]):
            value = (<const double*>known.rows.x)[at]
            if not value >= 0:
                job.out[row] = NAN
                break
            job.out[row] = max(job.out[row], value)


cdef void find_tops(
    const Known* known, double cells, int threads, double* workspace
) noexcept nogil:
    cdef Chunks chunks = sweep_chunks(known, cells, 0, threads)
    cdef Job job = Job(known, NULL, &chunks, workspace, <double*>known.top)
    parallel_for(chunks.count, range_one_chunk, &job, chunks.team)


cdef inline bint is_dense(const Known* known, double cells) noexcept nogil:
    return cells > DENSE_FILL * known.rows.n * known.m


cdef Py_ssize_t look_workspace(
    const Known* known, double cells, Py_ssize_t size, int threads
) noexcept nogil:
    """Doubles for so many chosen columns or fewer."""
    cdef Chunks chunks = sweep_chunks(known, cells, size * is_dense(known, cells), threads)
    cdef Py_ssize_t team = team_size(threads, MOST_CHUNKS, INFINITY)
    cdef Py_ssize_t count = <Py_ssize_t>min(
        <double>MOST_CHUNKS, 1 + sweep_work(known, cells, size) / CHUNK_WORK
    )
    cdef Py_ssize_t slots = min(
        count * chunks.slot_size, max(2 * chunks.slot_size, MOST_RESULTS + count * LINE)
    )
    return team * (chunks.thread_size + 2 * size) + max(slots, known.m)


cdef void look_at(
    const Known* known, double cells, const Request* request, int threads, double* workspace,
    double* result,
) noexcept nogil:
    """Out: the lines' log-likelihood, their sums over the density, and the lower triangle of the
    products' sums for the chosen columns, which rise."""
    cdef Request own = request[0]
    own.size *= is_dense(known, cells)
    cdef Chunks chunks = sweep_chunks(known, cells, own.size, threads)
    cdef Py_ssize_t* place_of = <Py_ssize_t*>workspace
    cdef Job job = Job(known, request, &chunks, workspace, result + 1 + known.m)
    cdef Py_ssize_t j
    sweep_table(known, &own, &chunks, workspace, result)
    if own.size == request.size:
        return
    memset(job.out, 0, request.size * request.size * sizeof(double))
    chunks.team = team_size(
        threads, min(request.size, <Py_ssize_t>MOST_CHUNKS), cells * cells / known.rows.n
    )
    for j in range(known.m):
        place_of[j] = -1
    for j in range(request.size):
        place_of[request.chosen[j]] = j
    interruptible_for(
        chunks.team * (result[0] > -INFINITY), sparse_products, &job, chunks.team, request.alarm
    )


cdef class KnownTable:
    """`top` is filled with each row's largest entry, or NaN if it has a NaN or a negative density.

    A sparse matrix comes as the arrays of its canonical CSR form, and its number of columns.
    """

    def __cinit__(self, x, weight, bint logs, top, int threads):
        cdef Known* known = &self.known
        cdef Py_ssize_t n = len(top)
        cdef Table table = None
        cdef Py_ssize_t i
        memset(known, 0, sizeof(Known))
        if isinstance(x, tuple):
            values, columns, starts, known.m = x
            self.cells, known.rows.n = len(values), n
            known.rows.x = <const char*>vector(values, len(values))
            known.columns = <const int32_t*>address(columns, "il", 4, len(values), 1, NULL)
            known.starts = <const int64_t*>address(starts, "lq", 8, n + 1, 1, NULL)
            for i in range(n):
                require(0 <= known.starts[i] <= known.starts[i + 1] <= self.cells, "starts")
            for i in range(len(values)):
                require(0 <= known.columns[i] < known.m, "columns")
            known.rows.weight = NULL if weight is None else vector(weight, n)
        else:
            table = Table(x, np.array([0, n], np.intp), weight)
            known.rows, known.m, self.cells = table.sets.rows, table.sets.d, x.size
        require(known.rows.n == n > 0 and known.m > 0, "x")
        known.logs, known.top = logs, vector(top, n)
        self.threads, self.owners = threads, (x, weight, top, table)

        cdef Workspace workspace = Workspace(look_workspace(known, self.cells, 0, threads))
        with nogil:
            find_tops(known, self.cells, threads, workspace.start)

    def lines(self, rows):
        """Some rows, each scaled so that its largest entry is one."""
        cdef Py_ssize_t count = len(rows)
        cdef Py_ssize_t pitch = round_up(self.known.m, LINE)
        cdef const Py_ssize_t* chosen = indices(rows, count, self.known.rows.n)
        cdef Workspace line = Workspace(pitch)
        result = np.zeros((count, self.known.m))
        cdef double* out = matrix(result, count, self.known.m)
        cdef Py_ssize_t i
        for i in range(count):
            vector_kernels().load_lines(&self.known, chosen[i], 1, line.start)
            add_scaled(out + i * self.known.m, 1, line.start, self.known.m)
        return result

    def sweep(self, weights, density):
        """Fills `density`. Returns the lines' log-likelihood, and their sums over the density."""
        cdef const Known* known = &self.known
        cdef Alarm alarm = new_alarm(signalled)
        cdef Request request = Request(
            vector(weights, known.m), vector(density, known.rows.n), 0, NULL, &alarm
        )
        cdef Workspace workspace = Workspace(look_workspace(known, self.cells, 0, self.threads))
        results = np.empty(1 + known.m)
        cdef double* out = vector(results, len(results))
        with nogil:
            look_at(known, self.cells, &request, self.threads, workspace.start, out)
        raise_pending()
        return out[0], results[1:]

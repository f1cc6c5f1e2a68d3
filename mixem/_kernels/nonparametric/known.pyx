"""A dense or sparse matrix of known component densities, and the sweep over it.

The sweep gives the log-likelihood of some mixing weights, its gradient and its information.
vector/known.pxi has the formulas. All results refer to rows scaled to a largest entry of one.
"""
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
    CHUNK_WORK = 400_000  # the least floating-point operations that justify another chunk
    MOST_CHUNKS = 64
    MOST_RESULTS = 1 << 22  # doubles in all result slots, although two slots are always allowed

cdef double DENSE_FILL = 0.1  # above this fraction of stored entries, dense products are faster


cdef Chunks chunks_for(
    const Known* known, double work, Py_ssize_t thread_size, Py_ssize_t result_size, int threads
) noexcept nogil:
    """Choose the chunks and the thread count for a pass over the rows that costs `work`.

    Each thread needs `thread_size` doubles of scratch, and each chunk yields `result_size` doubles.
    """
    cdef Chunks chunks
    cdef double most = max(2.0, min(<double>MOST_CHUNKS, MOST_RESULTS / <double>result_size))
    cdef double worthwhile = work / (CHUNK_WORK + 100 * result_size)
    cdef Py_ssize_t wanted = <Py_ssize_t>max(1.0, min(most, worthwhile))
    chunks.rows = round_up((known.rows.n + wanted - 1) // wanted, LINE)
    chunks.count = (known.rows.n + chunks.rows - 1) // chunks.rows
    chunks.team = team_size(threads, chunks.count, work)
    chunks.thread_size, chunks.slot_size = round_up(thread_size, LINE), round_up(result_size, LINE)
    return chunks


cdef void add_slots(
    const Chunks* chunks, const double* workspace, double* result, Py_ssize_t size
) noexcept nogil:
    """Set `result` to the sum of all chunks' results, added in a fixed order."""
    cdef Py_ssize_t index
    memset(result, 0, size * sizeof(double))
    for index in range(chunks.count):
        add_scaled(result, 1, slot_of(chunks, workspace, index), size)


cdef void sweep_sparse(
    const Known* known, const Request* request, Py_ssize_t first, Py_ssize_t stop, double* result
) noexcept nogil:
    """Compute the log-likelihood and its gradient over rows [first, stop) of a sparse matrix."""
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
    """Sweep chunk `index` of the rows into its result slot, as a task of the parallel loop."""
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


cdef inline double sweep_work(const Known* known, double entries, Py_ssize_t size) noexcept nogil:
    """Estimate the operations in a sweep that includes the information of `size` columns."""
    return 20 * entries + known.rows.n * (100.0 + size * size)


cdef Chunks sweep_chunks(
    const Known* known, double entries, Py_ssize_t size, int threads
) noexcept nogil:
    """Choose the chunks for a sweep that includes the information of `size` chosen columns.

    If size > 0, a sparse matrix is read as dense rows.
    """
    cdef Py_ssize_t thread_size = 0
    if size or known.starts == NULL:
        thread_size = vector_kernels().known_workspace(known, size)
    return chunks_for(
        known, sweep_work(known, entries, size), thread_size, 1 + known.m + size * size, threads
    )


cdef void sweep_table(
    const Known* known, const Request* request, const Chunks* chunks, double* workspace,
    double* result,
) noexcept nogil:
    """Sweep all rows in parallel, for the log-likelihood, gradient and requested information."""
    cdef Job job = Job(known, request, chunks, workspace, NULL)
    interruptible_for(chunks.count, sweep_one_chunk, &job, chunks.team, request.alarm)
    add_slots(chunks, workspace, result, 1 + known.m + request.size * request.size)


cdef void sparse_products(void* context, Py_ssize_t index, int thread) noexcept nogil:
    """Accumulate part of the chosen columns' information matrix from sparse rows, as one task.

    Each task reads all data rows but fills only some rows of the matrix, so no sum depends on the
    thread count. The workspace begins with each column's position among the chosen ones, or -1.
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
    """Store the largest entry of each row in chunk `index`, or NaN for an invalid row."""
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
    const Known* known, double entries, int threads, double* workspace
) noexcept nogil:
    """Fill known.top with each row's largest entry, or NaN if it has a NaN or negative density."""
    cdef Chunks chunks = sweep_chunks(known, entries, 0, threads)
    cdef Job job = Job(known, NULL, &chunks, workspace, <double*>known.top)
    parallel_for(chunks.count, range_one_chunk, &job, chunks.team)


cdef inline bint is_dense(const Known* known, double entries) noexcept nogil:
    """Return whether so many entries are stored that the information is best computed densely."""
    return entries > DENSE_FILL * known.rows.n * known.m


cdef Py_ssize_t evaluation_workspace(
    const Known* known, double entries, Py_ssize_t size, int threads
) noexcept nogil:
    """Return the doubles of workspace that `evaluate_weights` needs for up to `size` columns."""
    cdef Chunks chunks = sweep_chunks(known, entries, size * is_dense(known, entries), threads)
    cdef Py_ssize_t team = team_size(threads, MOST_CHUNKS, INFINITY)
    cdef Py_ssize_t count = <Py_ssize_t>min(
        <double>MOST_CHUNKS, 1 + sweep_work(known, entries, size) / CHUNK_WORK
    )
    cdef Py_ssize_t slots = min(
        count * chunks.slot_size, max(2 * chunks.slot_size, MOST_RESULTS + count * LINE)
    )
    return team * (chunks.thread_size + 2 * size) + max(slots, known.m)


cdef void evaluate_weights(
    const Known* known, double entries, const Request* request, int threads, double* workspace,
    double* result,
) noexcept nogil:
    """Compute the log-likelihood of the request's mixing weights, and its derivatives.

    `result` receives the log-likelihood, its gradient (m,), and the lower triangle of the
    information for the chosen columns, which must be in increasing order.
    """
    cdef Request dense = request[0]
    dense.size *= is_dense(known, entries)
    cdef Chunks chunks = sweep_chunks(known, entries, dense.size, threads)
    cdef Py_ssize_t* place_of = <Py_ssize_t*>workspace
    cdef Job job = Job(known, request, &chunks, workspace, result + 1 + known.m)
    cdef Py_ssize_t j
    sweep_table(known, &dense, &chunks, workspace, result)
    if dense.size == request.size:
        return
    memset(job.out, 0, request.size * request.size * sizeof(double))
    chunks.team = team_size(
        threads, min(request.size, <Py_ssize_t>MOST_CHUNKS), entries * entries / known.rows.n
    )
    for j in range(known.m):
        place_of[j] = -1
    for j in range(request.size):
        place_of[request.chosen[j]] = j
    interruptible_for(
        chunks.team * (result[0] > -INFINITY), sparse_products, &job, chunks.team, request.alarm
    )


cdef class KnownTable:
    """A dense or sparse (n, m) matrix of each row's density under each known component.

    A sparse matrix is passed as (values, columns, row starts, m), in canonical CSR form. `top` is
    filled with each row's largest entry, or NaN if the row has a NaN or a negative density.
    """

    def __cinit__(self, x, weight, bint logs, top, int threads):
        cdef Known* known = &self.known
        cdef Py_ssize_t n = len(top)
        cdef Table table = None
        cdef Py_ssize_t i
        memset(known, 0, sizeof(Known))
        if isinstance(x, tuple):
            values, columns, starts, known.m = x
            self.entries, known.rows.n = len(values), n
            known.rows.x = <const char*>vector(values, len(values))
            known.columns = <const int32_t*>address(columns, "il", 4, len(values), 1, NULL)
            known.starts = <const int64_t*>address(starts, "lq", 8, n + 1, 1, NULL)
            for i in range(n):
                require(0 <= known.starts[i] <= known.starts[i + 1] <= self.entries, "starts")
            for i in range(len(values)):
                require(0 <= known.columns[i] < known.m, "columns")
            known.rows.weight = NULL if weight is None else vector(weight, n)
        else:
            table = Table(x, np.array([0, n], np.intp), weight)
            known.rows, known.m, self.entries = table.sets.rows, table.sets.d, x.size
        require(known.rows.n == n > 0 and known.m > 0, "x")
        known.logs, known.top = logs, vector(top, n)
        self.threads, self.owners = threads, (x, weight, top, table)

        cdef Workspace workspace = Workspace(evaluation_workspace(known, self.entries, 0, threads))
        with nogil:
            find_tops(known, self.entries, threads, workspace.start)

    def lines(self, rows):
        """Return the given rows as a dense array, each scaled so that its largest entry is one."""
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
        """Return the log-likelihood of the mixing weights and its gradient, for the scaled rows.

        Entry j of the gradient is sum_i weight_i L_ij / density_i. `density` is filled with each
        scaled row's mixture density.
        """
        cdef const Known* known = &self.known
        cdef Alarm alarm = new_alarm(signalled)
        cdef Request request = Request(
            vector(weights, known.m), vector(density, known.rows.n), 0, NULL, &alarm
        )
        cdef Workspace workspace = Workspace(
            evaluation_workspace(known, self.entries, 0, self.threads)
        )
        results = np.empty(1 + known.m)
        cdef double* out = vector(results, len(results))
        with nogil:
            evaluate_weights(known, self.entries, &request, self.threads, workspace.start, out)
        raise_pending()
        return out[0], results[1:]

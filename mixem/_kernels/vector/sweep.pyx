"""The sweep (E-step): one pass over the data for the log-likelihood and sufficient statistics.

A data set is split into chunks whose size depends only on the plan, and their results are added in
order. So the result is bit for bit the same for any number of threads, and whether the threads
share one problem's chunks or each take whole problems.
"""
import numpy as np

from cpython.exc cimport PyErr_Occurred
from libc.math cimport INFINITY, isnan
from libc.stdint cimport uint64_t
from libc.string cimport memset

from mixem._kernels.support.arrays cimport address, indices, matrix, require, vector
from mixem._kernels.support.runtime cimport (
    Workspace, add_scaled, chunk_sweep, parallel_for, signalled, team_size,
)
from mixem._kernels.support.table cimport Sets, Table, rows_of
from mixem._kernels.vector.structs cimport (
    DIAGONAL, FULL, GATE, LINE, SQUARES, STUDENT, TILE, factor_size, plain_plan, round_up,
)


cdef enum:
    CHUNK_WORK = 1_000_000  # floating-point operations that a chunk should take
    CHUNK_ROWS = 1024  # minimum rows per chunk, to amortize summing the lanes of the statistics
    SINGLE_ROWS = 4096  # maximum rows that are summed in single precision
    ROUND_WORK = 2_000_000_000  # operations per thread between checks for Ctrl-C: about 0.1 s
    ROUND_RESULTS = 1 << 21  # maximum doubles of chunk results that wait to be added
    SLICE = 4096  # doubles that one task adds, when chunk results are summed in parallel

include "output_arrays.pxi"
include "plans.pxi"


cdef inline double most_row_work(const Plan* plan) noexcept nogil:
    """Estimate the operations for the slowest row, which set how often Ctrl-C is checked for.

    Under full covariances, a row with a new pattern of missing values inverts a matrix for each
    component, at a fraction of the speed of the other arithmetic.
    """
    cdef bint inverts = plan.has_missing and (plan.density == FULL or plan.density == STUDENT)
    return row_work(plan) + inverts * 0.5 * plan.k * plan.d * plan.d * plan.d


cdef inline Py_ssize_t chunk_rows(const Plan* plan) noexcept nogil:
    """Return the number of rows per chunk, a multiple of TILE that depends only on the plan."""
    # A diagonal model has the least arithmetic for each of its statistics.
    cdef double fewest = CHUNK_ROWS * (2 if plan.density == DIAGONAL else 1)
    cdef double rows = min(
        max(CHUNK_WORK / row_work(plan), fewest), ROUND_WORK / most_row_work(plan)
    )
    if plan.single:
        rows = min(2 * rows, <double>SINGLE_ROWS)
    return round_up(max(1, <Py_ssize_t>rows), TILE)


# A round: the chunks of one data set that are processed in one parallel loop.
cdef struct Round:
    const Plan* plan
    const Rows* rows
    const Components* model
    const RowOutputs* outputs
    Py_ssize_t chunk_rows
    Py_ssize_t first_row
    Py_ssize_t chunks
    int team  # the number of threads
    Py_ssize_t thread_size
    Py_ssize_t slot_size
    double* workspace  # (team, thread_size)
    double* slots  # (chunks, slot_size): each chunk's result


cdef Round first_round(const Plan* plan, Py_ssize_t n, int threads) noexcept nogil:
    """Choose the chunk size, thread count and chunks per round for a sweep over n rows."""
    cdef Round job
    memset(&job, 0, sizeof(Round))
    job.plan = plan
    job.chunk_rows = chunk_rows(plan)
    job.chunks = (n + job.chunk_rows - 1) // job.chunk_rows
    job.team = team_size(threads, job.chunks, n * row_work(plan))
    job.thread_size = chunk_sweep(plan.single).workspace(plan)
    job.slot_size = round_up(result_size(plan), LINE)
    cdef Py_ssize_t each = min(
        <Py_ssize_t>(ROUND_WORK / (job.chunk_rows * most_row_work(plan))),
        ROUND_RESULTS // (job.slot_size * job.team),
    )
    job.chunks = min(job.chunks, 1 if job.team == 1 else job.team * max(1, each))
    return job


cdef inline bint is_one_chunk(const Plan* plan, Py_ssize_t n) noexcept nogil:
    """Return whether n rows certainly fit in one chunk. False negatives are possible.

    The test is cheap because a small data set is swept in a microsecond.
    """
    return 0 < n <= CHUNK_ROWS and most_row_work(plan) * CHUNK_ROWS <= ROUND_WORK


cdef Py_ssize_t sweep_workspace(const Plan* plan, Py_ssize_t n, int threads) noexcept nogil:
    """Return the doubles of workspace that `sweep_rows` needs for exactly n rows."""
    if is_one_chunk(plan, n):
        return chunk_sweep(plan.single).workspace(plan)
    cdef Round job = first_round(plan, n, threads)
    return job.team * job.thread_size + job.chunks * job.slot_size


cdef Py_ssize_t sweep_workspace_bound(const Plan* plan, Py_ssize_t n, int threads) noexcept nogil:
    """Return enough doubles for `sweep_rows` on up to n rows, under this or any cheaper plan."""
    cdef Plan narrow = plan[0]
    narrow.moments = SQUARES  # these totals are kept by lane even for wide data, unlike PRODUCTS
    cdef Round job = first_round(plan, n, threads)
    cdef Py_ssize_t thread_size = max(job.thread_size, chunk_sweep(False).workspace(&narrow))
    cdef Py_ssize_t chunks = n // job.chunk_rows + 1
    cdef Py_ssize_t slots = job.team * job.slot_size
    if job.team > 1:
        slots = max(slots, min(chunks * job.slot_size, <Py_ssize_t>ROUND_RESULTS))
    return job.team * thread_size + slots


cdef void sweep_one_chunk(void* context, Py_ssize_t index, int thread) noexcept nogil:
    """Sweep chunk `index` of a Round into its result slot, as a task of `parallel_for`."""
    cdef const Round* job = <const Round*>context
    cdef Py_ssize_t first = job.first_row + index * job.chunk_rows
    chunk_sweep(job.plan.single).run(
        job.plan, job.rows, job.model, job.outputs, first, min(first + job.chunk_rows, job.rows.n),
        job.workspace + thread * job.thread_size, job.slots + index * job.slot_size,
    )


# A request to add `count` arrays of length `size`, which lie `stride` apart, to `total`.
cdef struct Addition:
    double* total
    const double* parts
    Py_ssize_t size
    Py_ssize_t count
    Py_ssize_t stride


cdef void add_slice(void* context, Py_ssize_t index, int _thread) noexcept nogil:
    """Add slice `index` of each array of an Addition to the total, as a task of `parallel_for`."""
    cdef const Addition* job = <const Addition*>context
    cdef Py_ssize_t first = index * SLICE
    cdef Py_ssize_t size = min(<Py_ssize_t>SLICE, job.size - first)
    cdef Py_ssize_t part
    for part in range(job.count):
        add_scaled(job.total + first, 1, job.parts + part * job.stride + first, size)


cdef inline void add_in_order(Addition job, int threads) noexcept nogil:
    """Add several arrays to a total in a fixed order, with the threads taking different slices."""
    cdef Py_ssize_t slices = (job.size + SLICE - 1) // SLICE
    parallel_for(slices, add_slice, &job, team_size(threads, slices, 20.0 * job.size * job.count))


cdef void add_results(
    double* total, const double* part, Py_ssize_t size, int threads
) noexcept nogil:
    """Add the `size` doubles of `part` to `total`, in parallel if there are many."""
    add_in_order(Addition(total, part, size, 1, 0), threads)


cdef bint sweep_rows(
    const Plan* plan, const Rows* rows, const Components* model, const RowOutputs* outputs,
    int threads, double* workspace, double* result, Interrupted interrupted,
) noexcept nogil:
    """Run the E-step on one data set, in parallel over its chunks. Return False if interrupted.

    outputs:     per-row results, or NULL.
    workspace:   sweep_workspace doubles, starting on a cache line.
    result:      out: the log-likelihood, then each component's statistics.
    interrupted: polls for Ctrl-C; may be NULL.
    """
    if is_one_chunk(plan, rows.n):
        chunk_sweep(plan.single).run(plan, rows, model, outputs, 0, rows.n, workspace, result)
        return True
    cdef Round job = first_round(plan, rows.n, threads)
    cdef double unpolled = 0
    job.rows, job.model, job.outputs = rows, model, outputs
    job.workspace = workspace
    job.slots = workspace + job.team * job.thread_size
    memset(result, 0, result_size(plan) * sizeof(double))
    while job.first_row < rows.n:
        if unpolled >= ROUND_WORK // 2 and interrupted != NULL:
            unpolled = 0
            if interrupted():
                return False
        job.chunks = min(job.chunks, (rows.n - job.first_row - 1) // job.chunk_rows + 1)
        parallel_for(job.chunks, sweep_one_chunk, &job, job.team)
        add_in_order(
            Addition(result, job.slots, result_size(plan), job.chunks, job.slot_size), job.team
        )
        job.first_row += job.chunks * job.chunk_rows
        unpolled += job.chunks * job.chunk_rows * most_row_work(plan)
    return True


# Many problems, each a data set with a model. Every array has a row for each problem.
cdef struct Batch:
    Plan plan
    const Sets* data
    const Py_ssize_t* sets
    const uint64_t* seeds
    Components models
    Py_ssize_t location_stride
    Py_ssize_t center_stride
    Py_ssize_t factor_stride
    RowOutputs outputs  # indexed by the rows of the whole table
    bint has_outputs
    double* results
    Py_ssize_t first  # the first problem of the group that is being swept
    double* workspace
    Py_ssize_t thread_size


cdef bint sweep_problem(
    const Batch* batch, Py_ssize_t problem, int threads, double* workspace, Interrupted interrupted
) noexcept nogil:
    """Run the E-step for one (data set, model) pair of a batch. Return False if interrupted.

    A model with a NaN offset is skipped, and gets a log-likelihood of -inf and zero statistics.
    """
    cdef Plan plan = batch.plan
    cdef Rows rows = rows_of(batch.data, batch.sets[problem])
    cdef Py_ssize_t first_row = batch.data.bounds[batch.sets[problem]]
    cdef Components model = batch.models
    cdef RowOutputs outputs = from_row(batch.outputs, first_row, plan.k)
    cdef double* result = batch.results + problem * result_size(&plan)
    cdef Py_ssize_t c
    model.offset += problem * plan.k
    for c in range(plan.k):
        if isnan(model.offset[c]):
            memset(result, 0, result_size(&plan) * sizeof(double))
            result[0] = -INFINITY
            return True
    if model.location != NULL:
        model.location += problem * batch.location_stride
    if model.center != NULL:
        model.center += problem * batch.center_stride
    if model.factor != NULL:
        model.factor += problem * batch.factor_stride
    if batch.seeds != NULL:
        plan.seed = batch.seeds[problem]
    return sweep_rows(
        &plan, &rows, &model, &outputs if batch.has_outputs else NULL, threads, workspace, result,
        interrupted,
    )


cdef void sweep_small_problem(void* context, Py_ssize_t index, int thread) noexcept nogil:
    """Sweep one whole problem on a single thread, as a task of `parallel_for`."""
    cdef const Batch* batch = <const Batch*>context
    sweep_problem(batch, batch.first + index, 1, batch.workspace + thread * batch.thread_size, NULL)


cdef inline Py_ssize_t problem_rows(const Batch* batch, Py_ssize_t problem) noexcept nogil:
    return batch.data.bounds[batch.sets[problem] + 1] - batch.data.bounds[batch.sets[problem]]


cdef int sweep_batch(Batch* batch, Py_ssize_t count, int threads) except -1:
    """Run the E-step for all `count` problems of a batch, checking for Ctrl-C between groups.

    A large problem uses all threads. Small problems run in groups, each problem on one thread.
    """
    cdef Py_ssize_t chunk = chunk_rows(&batch.plan)
    cdef double work = most_row_work(&batch.plan)
    cdef Py_ssize_t large = max(chunk, min(8 * chunk, <Py_ssize_t>(ROUND_WORK / work)))
    cdef int most = team_size(threads, count, INFINITY)
    cdef Py_ssize_t stop, rows
    cdef int team
    cdef Workspace workspace
    batch.first = 0
    batch.thread_size = sweep_workspace(&batch.plan, large, 1)
    while batch.first < count:
        stop, rows = batch.first, 0
        while (
            stop < count and problem_rows(batch, stop) <= large
            and rows * work < <double>most * ROUND_WORK
        ):
            rows += problem_rows(batch, stop) + TILE // 2
            stop += 1
        if stop - batch.first > 1:
            team = team_size(threads, stop - batch.first, rows * row_work(&batch.plan))
            workspace = Workspace(team * batch.thread_size)
            batch.workspace = workspace.start
            with nogil:
                parallel_for(stop - batch.first, sweep_small_problem, batch, team)
        else:
            stop = batch.first + 1
            rows = problem_rows(batch, batch.first)
            workspace = Workspace(sweep_workspace(&batch.plan, rows, threads))
            with nogil:
                sweep_problem(batch, batch.first, threads, workspace.start, signalled)
        if PyErr_Occurred() != NULL or signalled():
            return -1
        batch.first = stop
    return 0


cdef const double* per_problem(
    values, Py_ssize_t count, Py_ssize_t size, Py_ssize_t* stride
) except? NULL:
    """Return a checked pointer to a (count, size) array and set its row stride; NULL for None."""
    if values is None:
        return NULL
    return <const double*>address(values, "d", sizeof(double), count, size, stride)


def sweep(
    Table table not None, sets, str density, str moments, offset, location, factor, center,
    int threads, *, bint hard=False, double power=1, Py_ssize_t draws=0, seeds=None,
    log_density=None, posterior=None, label=None, by_component=None, str stage="whole",
):
    """Run the E-step on data set sets[i] under model i, for each i.

    structs.pxd explains the arguments. Each model's arrays are flattened to one row. A NaN offset
    marks a model as invalid: it is skipped, and its log-likelihood is -inf. The per-row outputs are
    indexed like the table. Returns one row per problem: the log-likelihood, then each component's
    statistics.
    """
    cdef Py_ssize_t count = len(sets)
    cdef Py_ssize_t k = offset.shape[1]
    cdef Py_ssize_t d = table.sets.d
    cdef Py_ssize_t n = table.sets.rows.n
    cdef Plan plan = plain_plan(k, d, KINDS[density], MOMENTS[moments], False, hard)
    plan.power, plan.draws = power, draws
    cdef Py_ssize_t size = factor_size(&plan)
    cdef bint shared = factor is not None and factor.shape[1] == size
    cdef Batch batch
    check_plan(&plan, location is not None, factor is not None, center is not None, shared)
    require(seeds is not None or not draws, "seeds")
    require(label is None or hard, "label")
    require(plan.density != GATE or (by_component is not None and stage == "whole"), "gate")
    require(not table.packed, "density")

    memset(&batch, 0, sizeof(Batch))
    batch.plan = plan
    batch.plan.shared_factor = shared
    batch.data = &table.sets
    batch.sets = indices(sets, count, table.sets.count)
    batch.models.offset = matrix(offset, count, k)
    batch.models.location = per_problem(location, count, k * d, &batch.location_stride)
    batch.models.center = per_problem(center, count, k * d, &batch.center_stride)
    batch.models.factor = per_problem(
        factor, count, size if shared else k * size, &batch.factor_stride
    )
    if seeds is not None:
        batch.seeds = <const uint64_t*>address(seeds, "LQ", 8, count, 1, NULL)
    batch.outputs = outputs_in(n, k, log_density, posterior, label, by_component, stage)
    batch.has_outputs = not (
        log_density is None and posterior is None and label is None and by_component is None
    )
    results = np.empty((count, result_size(&batch.plan)))
    batch.results = matrix(results, count, result_size(&batch.plan))
    sweep_batch(&batch, count, threads)
    return results

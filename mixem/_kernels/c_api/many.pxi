# The C API's functions for batches: whole fits of many data sets, each on a single thread.
from mixem._kernels.support.runtime cimport parallel_for, team_size
from mixem.capi cimport mixem_batch


# The arguments of one call, which all threads share.
cdef struct Many:
    const mixem_data* data
    const double* sizes
    const mixem_batch* batch
    const mixem_normal* normal  # the first data set's model, or NULL for a univariate family
    const mixem_cells* cells
    const mixem_options* options
    char* workspace
    size_t each  # the bytes of workspace for each thread


cdef void fit_one(void* context, Py_ssize_t index, int thread) noexcept nogil:
    """Fit data set `index` of a batch in this thread's part of the workspace, and record its
    status."""
    cdef const Many* job = <const Many*>context
    cdef ptrdiff_t first = job.batch.bounds[index]
    cdef mixem_data data = job.data[0]
    cdef mixem_report* report = NULL if job.batch.reports == NULL else job.batch.reports + index
    cdef void* workspace = job.workspace + thread * job.each
    cdef mixem_normal normal
    cdef mixem_cells cells
    cdef Shape shape
    data.x = <const char*>data.x + first * data.row_stride
    data.n = job.batch.bounds[index + 1] - first
    if data.weight != NULL:
        data.weight += first
    if job.normal != NULL:
        normal = job.normal[0]
        shape = shape_of(normal.k, normal.d, <Structure>normal.structure)
        normal.weights += index * shape.k
        normal.mean += index * shape.k * shape.d
        normal.covariance += index * shape.blocks * shape.block_size
        job.batch.statuses[index] = normal_fit(
            &data, &normal, job.options, report, 1, workspace, job.each
        )
    else:
        cells = job.cells[0]
        cells.weights += index * cells.k
        cells.params += index * cells.k * cells.d * (2 if cells.family == capi.MIXEM_GAMMA else 1)
        job.batch.statuses[index] = cells_fit(
            &data, NULL if job.sizes == NULL else job.sizes + first, &cells, job.options, report, 1,
            workspace, job.each,
        )


cdef int fit_many(Many* job, int threads, size_t size) noexcept nogil:
    """Check a batch and fit all its data sets, on as many threads as the workspace has room for.
    The result is an error status only for invalid arguments: each data set gets a separate
    status."""
    cdef const mixem_batch* batch = job.batch
    cdef mixem_options chosen
    cdef ptrdiff_t longest = 0
    cdef ptrdiff_t i
    cdef int status
    if (
        job.data == NULL or job.workspace == NULL or batch == NULL or batch.bounds == NULL
        or batch.statuses == NULL
    ):
        return MIXEM_NULL_POINTER
    if job.data.x == NULL and job.data.n > 0:
        return MIXEM_NULL_POINTER
    if batch.count < 0:
        return capi.MIXEM_BAD_SIZE
    for i in range(batch.count):
        if not 0 <= batch.bounds[i] <= batch.bounds[i + 1] <= job.data.n:
            return capi.MIXEM_BAD_SIZE
        longest = max(longest, batch.bounds[i + 1] - batch.bounds[i])
    if job.normal != NULL:
        status = check_sizes(longest, job.normal.d, job.normal.k, job.normal.structure, threads)
        job.each = workspace_size(
            capi.MIXEM_FIT, longest, job.normal.d, job.normal.k, job.normal.structure, 1
        )
    else:
        status = check_cells(job.cells.family, longest, job.cells.d, job.cells.k, threads)
        job.each = cells_workspace_size(job.cells.family, longest, job.cells.d, job.cells.k, 1)
    if status == MIXEM_OK:
        status = take_options(job.options, &chosen)
    if status != MIXEM_OK or size < job.each:
        return status if status != MIXEM_OK else capi.MIXEM_SMALL_WORKSPACE
    cdef ptrdiff_t room = min(<ptrdiff_t>(size // job.each), batch.count)
    parallel_for(batch.count, fit_one, job, team_size(threads, room, 2000.0 * job.data.n))
    return MIXEM_OK


cdef int normal_fit_many(
    const mixem_data* data, const mixem_batch* batch, mixem_normal* models,
    const mixem_options* options, int threads, void* workspace, size_t size,
) noexcept nogil:
    cdef Many job = Many(data, NULL, batch, models, NULL, options, <char*>workspace, 0)
    if models == NULL or models.weights == NULL or models.mean == NULL or models.covariance == NULL:
        return MIXEM_NULL_POINTER
    return fit_many(&job, threads, size)


cdef int cells_fit_many(
    const mixem_data* data, const double* sizes, const mixem_batch* batch, mixem_cells* models,
    const mixem_options* options, int threads, void* workspace, size_t size,
) noexcept nogil:
    cdef Many job = Many(data, sizes, batch, NULL, models, options, <char*>workspace, 0)
    if models == NULL or models.weights == NULL or models.params == NULL:
        return MIXEM_NULL_POINTER
    return fit_many(&job, threads, size)

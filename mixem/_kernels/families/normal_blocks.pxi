# The loop over the covariance blocks of normal.pyx. With few columns, the loops over columns would
# cost more than their arithmetic, so each operation is also compiled for d = 1, 2, 3 and 4.
cdef struct Job:
    Operation operation
    const Models* models


cdef inline void operate(
    Operation operation, const Models* models, Py_ssize_t index, double* scratch
) noexcept nogil:
    """Run an operation on covariance block `index`, counting blocks through all models."""
    cdef Block at = locate(models, index, scratch)
    if operation == FACTORIZE:
        factorize_block(models, &at, index)
    elif operation == APPLY_FLOORS:
        floor_one_block(models, &at)
    elif operation == MAXIMIZE:
        maximize_block(models, &at)
    elif operation == SCORE:
        score_block(models, &at)
    else:
        apply_metric(models, &at, models.theta + at.covariance, True, scratch)


cdef inline void on_small_matrices(
    Operation operation, const Models* given, Py_ssize_t d
) noexcept nogil:
    """Run an operation on all blocks, which are matrices with a constant number d <= 4 of columns.

    With constant sizes and local scratch, the compiler keeps the matrices in registers.
    """
    cdef Models models = given[0]
    cdef double scratch[2 * 4 * 4 + 2 * 4]
    cdef Py_ssize_t index
    models.shape.d, models.shape.structure, models.shape.matrices = d, EACH_FULL, True
    models.shape.block_size = models.shape.factor_size = d * d
    for index in range(models.count * models.shape.blocks):
        operate(operation, &models, index, &scratch[0])


cdef void one_block(void* context, Py_ssize_t index, int thread) noexcept nogil:
    """Run the job's operation on one covariance block, as one task of `parallel_for`."""
    cdef const Job* job = <const Job*>context
    cdef double* scratch = job.models.workspace + thread * thread_size(&job.models.shape)
    operate(job.operation, job.models, index, scratch)


cdef inline void for_each_block(const Models* models, Operation operation) noexcept nogil:
    """Run an operation on every covariance block of every model, on several threads if it pays."""
    cdef Job job = Job(operation, models)
    cdef const Shape* shape = &models.shape
    if shape.d == 1:  # every structure then stores matrices
        on_small_matrices(operation, models, 1)
    elif shape.d == 2 and shape.matrices:
        on_small_matrices(operation, models, 2)
    elif shape.d == 3 and shape.matrices:
        on_small_matrices(operation, models, 3)
    elif shape.d == 4 and shape.matrices:
        on_small_matrices(operation, models, 4)
    else:
        parallel_for(
            models.count * shape.blocks, one_block, &job,
            team_of(shape, models.count, models.threads),
        )

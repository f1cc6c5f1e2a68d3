# The loop over the covariance blocks of normal.pyx. With few columns, the loops over columns would
# cost more than their arithmetic, so each operation is also compiled for d = 1, 2, 3 and 4.
cdef struct Job:
    Operation operation
    const Models* models


cdef inline void operate(
    const Job* job, Py_ssize_t d, Py_ssize_t first, Py_ssize_t stop, int thread
) noexcept nogil:
    """Run the job's operation on the covariance blocks from `first` to below `stop`.

    `d` is passed separately so that the compiler can specialise the code for a constant.
    """
    cdef Models models = job.models[0]
    cdef Py_ssize_t index
    models.shape.d = d
    for index in range(first, stop):
        if job.operation == FACTORIZE:
            factorize_block(&models, index, thread)
        elif job.operation == APPLY_FLOORS:
            floor_one_block(&models, index, thread)
        elif job.operation == MAXIMIZE:
            maximize_block(&models, index, thread)
        elif job.operation == SCORE:
            score_block(&models, index, thread)
        else:
            precondition_block(&models, index, thread)


cdef void one_block(void* context, Py_ssize_t index, int thread) noexcept nogil:
    """Run the job's operation on one covariance block, as one task of `parallel_for`."""
    cdef const Job* job = <const Job*>context
    operate(job, job.models.shape.d, index, index + 1, thread)


cdef inline void for_each_block(const Models* models, Operation operation) noexcept nogil:
    """Run an operation on every covariance block of every model, on several threads if d > 4."""
    cdef Job job = Job(operation, models), shared = job
    cdef Py_ssize_t count = models.count * models.shape.blocks, d = models.shape.d
    cdef int team
    if d == 1:
        operate(&job, 1, 0, count, 0)
    elif d == 2:
        operate(&job, 2, 0, count, 0)
    elif d == 3:
        operate(&job, 3, 0, count, 0)
    elif d == 4:
        operate(&job, 4, 0, count, 0)
    else:
        team = team_of(&models.shape, models.count, models.threads)
        parallel_for(count, one_block, &shared, team)

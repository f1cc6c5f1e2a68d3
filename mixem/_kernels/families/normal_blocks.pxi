# The loop over the blocks of normal.pyx. In few columns, loops over them would cost more than their
# arithmetic, so each operation is compiled for up to four with that number a constant.
cdef struct Job:
    Operation operation
    const Models* models


cdef inline void operate(const Job* job, Py_ssize_t d, Py_ssize_t index, int thread) noexcept nogil:
    cdef Models models = job.models[0]
    models.shape.d = d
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
    cdef const Job* job = <const Job*>context
    cdef Py_ssize_t d = job.models.shape.d
    if d == 1:
        operate(job, 1, index, thread)
    elif d == 2:
        operate(job, 2, index, thread)
    elif d == 3:
        operate(job, 3, index, thread)
    elif d == 4:
        operate(job, 4, index, thread)
    else:
        operate(job, d, index, thread)


cdef void for_each_block(const Models* models, Operation operation) noexcept nogil:
    cdef Job job = Job(operation, models)
    cdef int team = team_of(&models.shape, models.count, models.threads)
    cdef Py_ssize_t count = models.count * models.shape.blocks, index
    if team > 1:
        parallel_for(count, one_block, &job, team)
    for index in range(0 if team > 1 else count):
        one_block(&job, index, 0)

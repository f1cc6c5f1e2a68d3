# What differs from row to row besides the values: inputs, known matrices and known noise.
#
# The innovations are linear in the first state's mean and in the inputs' coefficients. So the
# filter of their derivatives gives the gradient and the information in those entries exactly, as
# in generalised least squares (Durbin and Koopman 2012, section 6.2). The derivatives by one entry
# are a "column" of the augmented filter, and are stored as a row of its matrices.


cdef inline void set_row(
    const Job* job, Py_ssize_t row, Py_ssize_t stop, Model* model, Work* work
) noexcept nogil:
    """Give the model this row's observation and noise, and the move into the next row."""
    cdef Py_ssize_t m = job.m, d = job.d, width = job.noise_width, here = 0, ahead = 0, j
    if job.places != NULL:
        here, ahead = job.places[row], job.places[min(row + 1, stop - 1)]
    if job.transitions != NULL:
        model.transition = job.transitions + ahead * m * m
    if job.state_covariances != NULL:
        model.state_covariance = job.state_covariances + ahead * m * m
    if job.observations != NULL:
        model.observation = job.observations + here * d * m
    model.noise_covariance = job.theta + regression(m, d, ROWS).covariance
    if job.noise_covariances != NULL:
        model.noise_covariance = job.noise_covariances + here * d * d
    if job.known_noise != NULL:
        copy(work.noise, model.noise_covariance, d * d)
        for j in range(width):
            work.noise[j * (d + 1) if width == d else j] += job.known_noise[row * width + j]
        model.noise_covariance = work.noise


cdef inline void add_drift(const Job* job, Py_ssize_t row, double* mean) noexcept nogil:
    """Add B u of that row to a state's mean."""
    cdef Py_ssize_t p = job.state_inputs
    cdef const double* coef = job.theta + theta_size(job.m, job.d)
    product(mean, 1, True, coef, False, job.inputs + row * p, False, job.m, p, 1)


cdef const double* take_inputs(
    const Job* job, Py_ssize_t row, Py_ssize_t stop, Work* work
) noexcept nogil:
    """Returns the row less D u, and sets the drift, which is B u of the next row."""
    cdef Py_ssize_t m = job.m, d = job.d, p = job.row_inputs
    cdef const double* coef = job.theta + theta_size(m, d) + m * job.state_inputs
    copy(work.shifted, job.x + row * d, d)
    product(work.shifted, -1, True, coef, False, job.inputs + row * p, False, d, p, 1)
    memset(work.drift, 0, m * sizeof(double))
    if row + 1 < stop:
        add_drift(job, row + 1, work.drift)
    return work.shifted


cdef inline void add_input_derivatives(
    const Job* job, Py_ssize_t row, bint is_of_state, double* columns
) noexcept nogil:
    """Add those of B u to the columns' means, or else those of -D u to their innovations."""
    cdef Py_ssize_t p = job.state_inputs if is_of_state else job.row_inputs
    cdef Py_ssize_t width = job.m if is_of_state else job.d, entry, c
    cdef Py_ssize_t first = theta_size(job.m, job.d) + job.m * job.state_inputs * (not is_of_state)
    cdef double sign = 1 if is_of_state else -1
    for c in range(job.n_linear if p else 0):
        entry = job.linear[c] - first
        if 0 <= entry < width * p:
            columns[c * width + entry // p] += sign * job.inputs[row * p + entry % p]


cdef void start_columns(const Job* job, Py_ssize_t first, double* columns) noexcept nogil:
    """The derivatives of the first state's mean."""
    cdef Py_ssize_t m = job.m, mean = regression(m, job.d, FIRST).coefficients, c
    memset(columns, 0, job.n_linear * m * sizeof(double))
    for c in range(job.n_linear):
        if job.linear[c] < mean + m:
            columns[c * m + job.linear[c] - mean] = 1
    if job.is_continued:
        add_input_derivatives(job, first, True, columns)


cdef inline void carry_columns(
    Py_ssize_t m, Py_ssize_t d, Py_ssize_t count, const Model* model, Stage stage,
    const double* errors, double* columns, double* scratch,
) noexcept nogil:
    """Each column's mean a becomes F a + K v, for its innovation v."""
    product(scratch, 1, False, columns, False, model.transition, True, count, m, m)
    product(scratch, 1, True, errors, False, stage.gain, True, count, d, m)
    copy(columns, scratch, count * m)


cdef void add_linear_sums(
    const Job* job, Model* model, Py_ssize_t first, Py_ssize_t stop, Work* work, Context* context
) noexcept nogil:
    """After `forward`: with V for the derivatives of the innovations v, add -V' inv(S) v to the
    gradient and V' inv(S) V to the information. `work.columns` is at the first row."""
    cdef Py_ssize_t m = job.m, d = job.d, count = job.n_linear, row, c, j
    cdef double* gradient = work.totals + result_size(m, d)
    cdef double* information = gradient + count
    cdef double* sizes = work.columns + count * m  # of the terms that cancel in the information
    cdef double* errors = sizes + count
    cdef double* weighted = errors + count * d
    cdef const double* kept
    cdef Stage stage
    for row in range(first, stop):
        if is_interrupted(m + count, d, context, row):
            return
        kept = work.rows + (row - first) * (m + d + 1)
        stage = stage_at(work.stages + <Py_ssize_t>kept[m + d] * stage_size(m, d), m, d)
        if job.varies:
            set_row(job, row, stop, model, work)
        product(errors, -1, False, work.columns, False, model.observation, True, count, m, d)
        for c in range(count):
            for j in range(d):
                sizes[c] += errors[c * d + j] * errors[c * d + j] * stage.precision[j * (d + 1)]
        add_input_derivatives(job, row, False, errors)
        product(gradient, -1, True, errors, False, kept + m, False, count, d, 1)
        product(weighted, 1, False, errors, False, stage.precision, False, count, d, d)
        product(information, 1, True, weighted, False, errors, True, count, d, count)
        carry_columns(m, d, count, model, stage, errors, work.columns, weighted + count * d)
        for c in range(count * m):  # a derivative that dies out must not become subnormal
            work.columns[c] = work.columns[c] if fabs(work.columns[c]) > 1e-140 else 0
        if row + 1 < stop:
            add_input_derivatives(job, row + 1, True, work.columns)
    # A diffuse state can absorb an input, as a level does a constant. Only rounding is left then.
    for c in range(count):
        if information[c * (count + 1)] <= 1e-25 * sizes[c]:
            gradient[c] = 0
            for j in range(count):
                information[c * count + j] = information[j * count + c] = 0

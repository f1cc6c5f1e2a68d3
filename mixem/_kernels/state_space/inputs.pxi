# The parts of a state-space model that vary from row to row: inputs, known matrices and known
# observation noise.
#
# The innovations are linear in the first state's mean and in the inputs' coefficients. So filtering
# their derivatives gives the exact gradient and information in those entries, as in generalised
# least squares (Durbin and Koopman 2012, section 6.2). The derivatives in one entry are called a
# column of the augmented filter, although they are stored as a row of its matrices.


cdef inline void set_row(
    const Job* job, Py_ssize_t row, Py_ssize_t stop, Model* model, Work* work
) noexcept nogil:
    """Point the model at the matrices for one row: that row's observation matrix and noise
    covariance, and the transition matrix and state covariance that lead to the next row."""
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
    """Add B u, the effect of a row's inputs u, to a state's mean."""
    cdef Py_ssize_t p = job.state_inputs
    cdef const double* coef = job.theta + theta_size(job.m, job.d)
    product(mean, 1, True, coef, False, job.inputs + row * p, False, job.m, p, 1)


cdef const double* take_inputs(
    const Job* job, Py_ssize_t row, Py_ssize_t stop, Work* work
) noexcept nogil:
    """Return a row's observations with the effect of its inputs removed, y - D u. This also sets
    `work.drift` to B u of the next row, or to zero at the end of the series."""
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
    """Add the derivatives of a row's input terms in the job's linear entries to `columns`.

    With `is_of_state` they are those of B u, and `columns` holds derivatives of the state's mean.
    Otherwise they are those of -D u, and it holds derivatives of the innovation.
    """
    cdef Py_ssize_t p = job.state_inputs if is_of_state else job.row_inputs
    cdef Py_ssize_t width = job.m if is_of_state else job.d, entry, c
    cdef Py_ssize_t first = theta_size(job.m, job.d) + job.m * job.state_inputs * (not is_of_state)
    cdef double sign = 1 if is_of_state else -1
    for c in range(job.n_linear if p else 0):
        entry = job.linear[c] - first
        if 0 <= entry < width * p:
            columns[c * width + entry // p] += sign * job.inputs[row * p + entry % p]


cdef void start_columns(const Job* job, Py_ssize_t first, double* columns) noexcept nogil:
    """Set `columns` to the derivatives of the first state's mean in the job's linear entries."""
    cdef Py_ssize_t m = job.m, mean = regression(m, job.d, FIRST).coefficients, c
    memset(columns, 0, job.n_linear * m * sizeof(double))
    for c in range(job.n_linear):
        if job.linear[c] < mean + m:
            columns[c * m + job.linear[c] - mean] = 1
    if job.is_continued:
        add_input_derivatives(job, first, True, columns)


cdef inline void advance_columns(
    Py_ssize_t m, Py_ssize_t d, Py_ssize_t count, const Model* model, Stage stage,
    const double* errors, double* columns, double* scratch,
) noexcept nogil:
    """Advance the augmented filter by one row: each column's mean a becomes F a + K v, where v is
    that column's innovation in `errors`."""
    product(scratch, 1, False, columns, False, model.transition, True, count, m, m)
    product(scratch, 1, True, errors, False, stage.gain, True, count, d, m)
    copy(columns, scratch, count * m)


cdef void add_linear_sums(
    const Job* job, Model* model, Py_ssize_t first, Py_ssize_t stop, Work* work, Context* context
) noexcept nogil:
    """Add the gradient and the information in the first mean and the inputs' coefficients to the
    series' results.

    With V for the derivatives of the innovations v, each row adds -V' inv(S) v to the gradient and
    V' inv(S) V to the information. `forward` must have run, and `work.columns` must hold the
    derivatives at row `first`.
    """
    cdef Py_ssize_t m = job.m, d = job.d, count = job.n_linear, row, c, j
    cdef double* gradient = work.totals + result_size(m, d)
    cdef double* information = gradient + count
    # The size of the terms that cancel in the information.
    cdef double* sizes = work.columns + count * m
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
        advance_columns(m, d, count, model, stage, errors, work.columns, weighted + count * d)
        for c in range(count * m):  # a derivative that dies out must not become subnormal
            work.columns[c] = work.columns[c] if fabs(work.columns[c]) > 1e-140 else 0
        if row + 1 < stop:
            add_input_derivatives(job, row + 1, True, work.columns)
    # A diffuse state can absorb an input, as a level absorbs a constant. That leaves only rounding.
    for c in range(count):
        if information[c * (count + 1)] <= 1e-25 * sizes[c]:
            gradient[c] = 0
            for j in range(count):
                information[c * count + j] = information[j * count + c] = 0

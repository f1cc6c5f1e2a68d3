# The forward pass of the Kalman filter and the backward pass of the smoother, over the rows of one
# series. covariances.pxi has the notation, and the recursions of the covariances.


cdef inline bint is_like_previous(Py_ssize_t d, const Job* job, Py_ssize_t row) noexcept nogil:
    """Return whether a row has the same missing values and extra noise variance as the row before
    it, so that steady-state covariances still apply."""
    cdef const double* y = job.x + row * d
    cdef Py_ssize_t j
    for j in range(d):
        if (y[j] != y[j]) != (y[j - d] != y[j - d]):
            return False
    return job.extra == NULL or job.extra[row] == job.extra[row - 1]


cdef inline bint is_interrupted(
    Py_ssize_t m, Py_ssize_t d, Context* context, Py_ssize_t row
) noexcept nogil:
    """Return whether the pass must stop, as after Ctrl-C. It is called before each row, but a small
    model checks only at every 1024th, since checks would slow it down."""
    cdef Py_ssize_t rows = 1024 if m + d <= SMALL_MODEL else 1
    return row & (rows - 1) == 0 and is_raised(
        &context.control.alarm, context.thread, 10.0 * rows * (m + d) ** 3
    )


include "inputs.pxi"


cdef inline double forward(
    Py_ssize_t m, Py_ssize_t d, const Job* job, Model* model, Py_ssize_t first,
    Py_ssize_t stop, Work* work, Context* context,
) noexcept nogil:
    """Run the Kalman filter over the rows from `first` up to `stop`, and return their
    log-likelihood, or -inf on failure.

    For the predicted mean a, the innovation is v = y - D u - H a, and the next predicted mean is F
    a + K v + B u. Unless the goal is FILTER, the workspace keeps what the smoother needs of each
    row.
    """
    cdef double[3 * FEW] registers
    cdef double* mean = <double*>registers if m <= FEW and d <= FEW else work.vectors
    cdef double* innovation = mean + m
    cdef double* next_mean = innovation + d
    cdef bint keeps = job.goal != FILTER
    cdef bint has_settled = False
    cdef double total = 0
    cdef Py_ssize_t number = -1
    cdef Stage stage = stage_at(work.stages, m, d)
    cdef const double* y
    cdef double* kept
    cdef double extra, density
    cdef Py_ssize_t row, j
    copy(mean, model.initial_mean, m)
    copy(work.following, model.initial_covariance, m * m)
    for row in range(first, stop):
        if is_interrupted(m, d, context, row):
            return -INFINITY
        y, kept = job.x + row * d, work.rows + (row - first) * (m + d + 1) * keeps
        if job.inputs != NULL:
            y = take_inputs(job, row, stop, work)
        if not (has_settled and is_like_previous(d, job, row)):
            if job.varies:
                set_row(job, row, stop, model, work)
            number, extra = number + 1, 0 if job.extra == NULL else job.extra[row]
            stage = stage_at(work.stages + number * stage_size(m, d) * keeps, m, d)
            copy(stage.predicted, work.following, m * m)
            if not complete_stage(
                m, d, model, y, extra, stage, work.update, work.following, work.scratch
            ):
                return -INFINITY
            has_settled = not job.varies and is_steady(work.following, stage.predicted, m)
            if not keeps and job.covariances != NULL:
                filtered_covariance(
                    m, d, model, extra, stage.predicted, work.update, work.last, work.scratch
                )
        product(innovation, -1, False, model.observation, False, mean, False, d, m, 1)
        for j in range(d):
            innovation[j] = innovation[j] + y[j] if y[j] == y[j] else 0
        copy(kept, mean, m)
        product(kept + m, 1, False, stage.precision, False, innovation, False, d, d, 1)
        kept[m + d], density = number, stage.constant[0]
        product(&density, -0.5, True, kept + m, False, innovation, False, 1, d, 1)
        total += density
        if job.log_density != NULL:
            job.log_density[row] = density
        if not keeps and job.covariances != NULL:
            copy(job.covariances + row * m * m, work.last, m * m)
            copy(job.means + row * m, mean, m)
            product(job.means + row * m, 1, True, work.update, False, innovation, False, m, d, 1)
        product(next_mean, 1, False, model.transition, False, mean, False, m, m, 1)
        product(next_mean, 1, True, stage.gain, False, innovation, False, m, d, 1)
        if job.state_inputs:
            add_times(next_mean, 1, work.drift, m)
        copy(mean, next_mean, m)
    copy(work.last_vector, mean, m)
    return total if total > -INFINITY else -INFINITY


cdef void smooth_vague_row(
    const Job* job, const Model* model, Py_ssize_t row, Stage stage, Stage following, Work* work
) noexcept nogil:
    """Recompute a row's smoothed state covariance from that of the next row, by
    `covariance_from_next`. This is for rows whose predicted covariance is so large that the usual
    formula loses digits."""
    cdef Py_ssize_t m = job.m, d = job.d
    cdef double extra = 0 if job.extra == NULL else job.extra[row]
    product(work.scratch, 1, False, stage.predicted, False, model.observation, True, m, m, d)
    product(work.update, 1, False, work.scratch, False, stage.precision, False, m, d, d)
    filtered_covariance(m, d, model, extra, stage.predicted, work.update, work.last, work.scratch)
    copy(work.from_means, job.covariances + (row + 1) * m * m, m * m)
    covariance_from_next(
        m, model[0], work.last, following.predicted, work.from_means,
        step_at(work.last, m, d).covariance, work.scratch,
    )


cdef void add_sums(
    Py_ssize_t m, Py_ssize_t d, Work* work, const double* r, const double* information
) noexcept nogil:
    """Combine the smoother's sums over one series into each Regression's results in `work.totals`.
    `r` and `information` are the smoother's r and N at the first state."""
    cdef SmootherStep means = step_at(work.from_means, m, d), covariances = step_at(
        work.from_covariances, m, d
    )
    cdef double* totals = work.totals
    cdef Regression part
    cdef Py_ssize_t square
    cdef int index
    add_times(work.from_means, -1, work.from_covariances, means.covariance - work.from_means)
    add_times(means.covariance, 1, covariances.covariance, m * m)
    for index in range(FIRST):
        part = regression(m, d, index)
        square = part.rows * part.rows
        copy(
            totals + part.gradient, means.observation if index else means.transition, part.rows * m
        )
        copy(totals + part.excess, means.noise if index else means.state, square)
        copy(totals + part.information, covariances.noise if index else covariances.state, square)
        add_times(totals + part.products, 1, means.covariance, m * m)
    part = regression(m, d, FIRST)
    copy(totals + part.gradient, r, m)
    copy(totals + part.information, information, m * m)
    product(totals + part.excess, 1, False, r, False, r, False, m, 1, m)
    add_times(totals + part.excess, -1, information, m * m)
    totals[part.products] = 1


cdef inline void record(
    Py_ssize_t m, Py_ssize_t d, const Job* job, Py_ssize_t row, Py_ssize_t stop, const double* r,
    const double* u, const double* state, Work* work,
) noexcept nogil:
    """Add the outer products of one row's smoothed r, u and state to the statistics, or if the goal
    is SMOOTH write the row's results to the job's output arrays."""
    cdef SmootherStep last = step_at(work.last, m, d)
    cdef SmootherStep products = step_at(work.from_means, m, d)
    cdef double* regressors = work.totals + regression(m, d, TRANSITIONS).products
    if job.goal == STATISTICS:
        product(products.transition, 1, True, r, False, state, False, m, 1, m)
        product(products.observation, 1, True, u, False, state, False, d, 1, m)
        product(products.state, 1, True, r, False, r, False, m, 1, m)
        product(products.noise, 1, True, u, False, u, False, d, 1, d)
        product(products.covariance, 1, True, state, False, state, False, m, 1, m)
        if row == stop - 1:  # the last state is not a regressor of any transition
            add_times(regressors, -1, last.covariance, m * m)
            product(regressors, -1, True, state, False, state, False, m, 1, m)
    else:
        copy(job.means + row * m, state, m)
        if job.covariances != NULL:
            copy(job.covariances + row * m * m, last.covariance, m * m)
        if job.disturbances != NULL:
            copy(job.disturbances + row * d, u, d)


cdef inline void backward(
    Py_ssize_t m, Py_ssize_t d, const Job* job, Model* model, Py_ssize_t first,
    Py_ssize_t stop, Work* work, Context* context,
) noexcept nogil:
    """Run the disturbance smoother backward over the rows that `forward` has filtered.

    The vector r summarises what the later rows say about the next state, and u what the series says
    about the row's observation noise. With a and v for the predicted mean and the innovation,

        u = inv(S) v - K' r,    r <- F' r + H' u,    smoothed state = a + P r.

    The final r is left in `work.last_vector`, and its information N in `work.following`.
    """
    cdef double[4 * FEW] registers
    cdef double* r = <double*>registers if m <= FEW and d <= FEW else work.vectors
    cdef double* earlier = r + m
    cdef double* state = earlier + m
    cdef double* u = state + m
    cdef Py_ssize_t size = step_size(m, d)
    cdef SmootherStep last = step_at(work.last, m, d)
    cdef double* information = work.following
    cdef bint has_statistics = job.goal == STATISTICS
    cdef bint has_settled = False
    cdef double number = -1
    cdef double repeats = 0
    cdef Stage stage = stage_at(work.stages, m, d)
    cdef Stage following
    cdef const double* kept
    cdef Py_ssize_t row
    memset(r, 0, m * sizeof(double))
    memset(information, 0, m * m * sizeof(double))
    memset(work.last, 0, size * sizeof(double))
    memset(work.from_means, 0, size * sizeof(double))
    memset(work.from_covariances, 0, size * sizeof(double))
    for row in range(stop - 1, first - 1, -1):
        if is_interrupted(m, d, context, row):
            return
        kept = work.rows + (row - first) * (m + d + 1)
        if not (has_settled and kept[m + d] == number):
            if has_statistics:
                add_times(work.from_covariances, repeats, work.last, size)
            number, repeats, following = kept[m + d], 0, stage
            stage = stage_at(work.stages + <Py_ssize_t>number * stage_size(m, d), m, d)
            if job.varies:
                set_row(job, row, stop, model, work)
            smoother_step(m, d, model, stage, has_statistics, information, last, work.scratch)
            has_settled = is_steady(information, last.state, m)
            if job.covariances != NULL and is_vague(
                m, stage.predicted, last.state, work.from_covariances
            ):
                smooth_vague_row(job, model, row, stage, following, work)
        repeats += 1
        copy(u, kept + m, d)
        product(u, -1, True, stage.gain, True, r, False, d, m, 1)
        product(earlier, 1, False, model.transition, True, r, False, m, m, 1)
        product(earlier, 1, True, model.observation, True, u, False, m, d, 1)
        copy(state, kept, m)
        product(state, 1, True, stage.predicted, True, earlier, False, m, m, 1)
        record(m, d, job, row, stop, r, u, state, work)
        copy(r, earlier, m)
    if has_statistics:
        add_times(work.from_covariances, repeats, work.last, size)
    copy(work.last_vector, r, m)

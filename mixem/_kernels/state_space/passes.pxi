# The filter's and the smoother's passes over the rows of one series.


cdef inline bint is_like_last(Py_ssize_t d, const Job* job, Py_ssize_t row) noexcept nogil:
    cdef const double* y = job.x + row * d
    cdef Py_ssize_t j
    for j in range(d):
        if (y[j] != y[j]) != (y[j - d] != y[j - d]):
            return False
    return job.extra == NULL or job.extra[row] == job.extra[row - 1]


cdef inline bint is_interrupted(
    Py_ssize_t m, Py_ssize_t d, Context* context, Py_ssize_t row
) noexcept nogil:
    """Before each row. A small model checks only every 1024th, since a check would slow it down."""
    cdef Py_ssize_t rows = 1024 if m + d <= SMALL_MODEL else 1
    return row & (rows - 1) == 0 and is_raised(
        &context.control.alarm, context.thread, 10.0 * rows * (m + d) ** 3
    )


include "inputs.pxi"


cdef inline double forward(
    Py_ssize_t m, Py_ssize_t d, const Job* job, Model* model, Py_ssize_t first,
    Py_ssize_t stop, Work* work, Context* context,
) noexcept nogil:
    """Returns the log-likelihood."""
    cdef double[3 * FEW] registers
    cdef double* mean = <double*>registers if m <= FEW and d <= FEW else work.vectors
    cdef double* error = mean + m
    cdef double* later = error + d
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
        if not (has_settled and is_like_last(d, job, row)):
            if job.varies:
                set_row(job, row, stop, model, work)
            number, extra = number + 1, 0 if job.extra == NULL else job.extra[row]
            stage = stage_at(work.stages + number * stage_size(m, d) * keeps, m, d)
            copy(stage.predicted, work.following, m * m)
            if not advance(m, d, model, y, extra, stage, work.update, work.following, work.scratch):
                return -INFINITY
            has_settled = not job.varies and is_steady(work.following, stage.predicted, m)
            if not keeps and job.covariances != NULL:
                filtered_covariance(
                    m, d, model, extra, stage.predicted, work.update, work.last, work.scratch
                )
        product(error, -1, False, model.observation, False, mean, False, d, m, 1)
        for j in range(d):
            error[j] = error[j] + y[j] if y[j] == y[j] else 0
        copy(kept, mean, m)
        product(kept + m, 1, False, stage.precision, False, error, False, d, d, 1)
        kept[m + d], density = number, stage.constant[0]
        product(&density, -0.5, True, kept + m, False, error, False, 1, d, 1)
        total += density
        if job.log_density != NULL:
            job.log_density[row] = density
        if not keeps and job.covariances != NULL:
            copy(job.covariances + row * m * m, work.last, m * m)
            copy(job.means + row * m, mean, m)
            product(job.means + row * m, 1, True, work.update, False, error, False, m, d, 1)
        product(later, 1, False, model.transition, False, mean, False, m, m, 1)
        product(later, 1, True, stage.gain, False, error, False, m, d, 1)
        if job.state_inputs:
            add_times(later, 1, work.drift, m)
        copy(mean, later, m)
    copy(work.handed, mean, m)
    return total if total > -INFINITY else -INFINITY


cdef void smooth_vague_row(
    const Job* job, const Model* model, Py_ssize_t row, Stage stage, Stage following, Work* work
) noexcept nogil:
    """Its covariance anew, from the next row's."""
    cdef Py_ssize_t m = job.m, d = job.d
    cdef double extra = 0 if job.extra == NULL else job.extra[row]
    product(work.scratch, 1, False, stage.predicted, False, model.observation, True, m, m, d)
    product(work.update, 1, False, work.scratch, False, stage.precision, False, m, d, d)
    filtered_covariance(m, d, model, extra, stage.predicted, work.update, work.last, work.scratch)
    copy(work.seen, job.covariances + (row + 1) * m * m, m * m)
    covariance_from_next(
        m, model[0], work.last, following.predicted, work.seen,
        step_at(work.last, m, d).covariance, work.scratch,
    )


cdef void add_sums(
    Py_ssize_t m, Py_ssize_t d, Work* work, const double* r, const double* information
) noexcept nogil:
    """To the totals. r and its information are at the first state."""
    cdef SmootherStep seen = step_at(work.seen, m, d), unseen = step_at(work.unseen, m, d)
    cdef double* totals = work.totals
    cdef Regression part
    cdef Py_ssize_t square
    cdef int index
    add_times(work.seen, -1, work.unseen, seen.covariance - work.seen)
    add_times(seen.covariance, 1, unseen.covariance, m * m)
    for index in range(FIRST):
        part = regression(m, d, index)
        square = part.rows * part.rows
        copy(totals + part.gradient, seen.observation if index else seen.transition, part.rows * m)
        copy(totals + part.excess, seen.noise if index else seen.state, square)
        copy(totals + part.information, unseen.noise if index else unseen.state, square)
        add_times(totals + part.products, 1, seen.covariance, m * m)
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
    """Add a row's smoothed means to the sums, or write them out."""
    cdef SmootherStep last = step_at(work.last, m, d)
    cdef SmootherStep products = step_at(work.seen, m, d)
    cdef double* regressors = work.totals + regression(m, d, MOVES).products
    if job.goal == STATISTICS:
        product(products.transition, 1, True, r, False, state, False, m, 1, m)
        product(products.observation, 1, True, u, False, state, False, d, 1, m)
        product(products.state, 1, True, r, False, r, False, m, 1, m)
        product(products.noise, 1, True, u, False, u, False, d, 1, d)
        product(products.covariance, 1, True, state, False, state, False, m, 1, m)
        if row == stop - 1:  # from which there is no move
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
    """r is what the later rows say of the next state, and u of the row's noise."""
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
    memset(work.seen, 0, size * sizeof(double))
    memset(work.unseen, 0, size * sizeof(double))
    for row in range(stop - 1, first - 1, -1):
        if is_interrupted(m, d, context, row):
            return
        kept = work.rows + (row - first) * (m + d + 1)
        if not (has_settled and kept[m + d] == number):
            if has_statistics:
                add_times(work.unseen, repeats, work.last, size)
            number, repeats, following = kept[m + d], 0, stage
            stage = stage_at(work.stages + <Py_ssize_t>number * stage_size(m, d), m, d)
            if job.varies:
                set_row(job, row, stop, model, work)
            step_back(m, d, model, stage, has_statistics, information, last, work.scratch)
            has_settled = is_steady(information, last.state, m)
            if job.covariances != NULL and is_vague(m, stage.predicted, last.state, work.unseen):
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
        add_times(work.unseen, repeats, work.last, size)
    copy(work.handed, r, m)

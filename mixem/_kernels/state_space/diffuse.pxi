# The exact diffuse start, by de Jong's augmented filter (Durbin and Koopman 2012, section 5.7).
#
# The q diffuse states start at an unknown offset b with a flat prior. Besides the state's mean, the
# filter propagates the mean's derivatives A in b, and sums the information S on b. (In this file S
# is not the innovation covariance.) Once S is nonsingular, b is integrated out: the mean moves to
# b's estimate, P gains A inv(S) A', the log-likelihood loses log det(S) / 2, and the ordinary
# filter takes over. The rows up to there are called the head of the series.
#
# A flat prior stays flat when a normal variable is added. So the diffuse states also get a finite
# variance. That does not change the result, and it keeps the innovation covariances nonsingular
# where the rows have no observation noise.

# Thresholds on a relative pivot of S: the fraction of the information on a state that the other
# states do not explain.
cdef double ONLY_ROUNDING = 1e-11  # below this, S counts as singular
cdef double WELL_DETERMINED = 1e-3  # the head ends once all pivots are above this

# The augmented filter over the head of one series. It filters several "columns" at once: the q
# derivatives of the state's mean in b, the mean itself, and the derivatives of inputs.pxi.
cdef struct Head:
    Py_ssize_t q
    Py_ssize_t count  # of columns
    Py_ssize_t stop  # the first row after the head
    double* first_covariance  # (m, m), with finite variances. The allocation begins here.
    double* starts  # (count, m): the columns at the first row
    double* columns  # (count, m)
    double* errors  # (count, d): their innovations V
    double* weighted  # (count, d): the innovations times their precision matrix
    double* gram  # (count, count): the sum of `weighted` V', whose leading block is S
    double* inverse  # (q, q): see `sweep_pivots`
    double* is_pivot  # (q,)
    double* shifts  # (count, q): the estimate of b from each column
    double* scratch
    # For the smoother, for each row: a Stage, and the first q + 1 of `columns` and of `weighted`.
    double* rows


cdef inline Py_ssize_t head_row_size(Py_ssize_t m, Py_ssize_t d, Py_ssize_t q) noexcept nogil:
    return stage_size(m, d) + (q + 1) * (m + d)


cdef double sweep_pivots(
    Py_ssize_t q, const double* matrix, Py_ssize_t stride, double* out, double* is_pivot,
    double* log_determinant,
) noexcept nogil:
    """Invert a positive semi-definite matrix S as far as its rank allows, by Gauss-Jordan steps
    with the largest relative pivot first. Returns the least relative pivot, or 0 if S is singular.

    `is_pivot` marks the indices that were swept. With 1 for those and 2 for the others, `out`
    receives inv(S11) and T = inv(S11) S12 in their blocks, and `log_determinant` that of S11.
    """
    cdef double least = 1, share, pivot, multiple
    cdef Py_ssize_t _step, p, i
    log_determinant[0] = 0
    for i in range(q):
        copy(out + i * q, matrix + i * stride, q)
        is_pivot[i] = 0
    for _step in range(q):
        p, share = -1, ONLY_ROUNDING
        for i in range(q):
            pivot = matrix[i * (stride + 1)]
            if not is_pivot[i] and pivot > 1e-290 and out[i * (q + 1)] > share * pivot:
                p, share = i, out[i * (q + 1)] / pivot
        if p < 0:
            return 0
        pivot, is_pivot[p], least = out[p * (q + 1)], 1, min(least, share)
        out[p * (q + 1)], log_determinant[0] = 1, log_determinant[0] + log(pivot)
        for i in range(q):
            out[p * q + i] /= pivot
        for i in range(q):
            if i != p:
                multiple, out[i * q + p] = out[i * q + p], 0
                add_times(out + i * q, -multiple, out + p * q, q)
    return least


cdef void set_finite_variances(
    Py_ssize_t m, Py_ssize_t d, const Model* model, double extra, Head* head
) noexcept nogil:
    """Replace the infinite variances in `head.first_covariance` by finite ones.

    In exact arithmetic any values would give the same result. To limit rounding errors, each is
    chosen to affect the next m rows about as much as those rows' disturbances do.
    """
    cdef double* loading = head.scratch  # a row of H F^k
    cdef double* next_row = loading + m
    cdef double* squares = next_row + m
    cdef double* information = squares + m
    cdef double variance, largest = 0
    cdef Py_ssize_t i, j, _lag
    memset(information, 0, m * sizeof(double))
    for j in range(d):
        copy(loading, model.observation + j * m, m)
        memset(squares, 0, m * sizeof(double))
        variance = model.noise_covariance[j * (d + 1)] + extra
        for _lag in range(m):
            product(next_row, 1, False, loading, False, model.state_covariance, False, 1, m, m)
            for i in range(m):
                variance, squares[i] = (
                    variance + next_row[i] * loading[i], squares[i] + loading[i] * loading[i]
                )
            product(next_row, 1, False, loading, False, model.transition, False, 1, m, m)
            copy(loading, next_row, m)
        add_times(information, 1 / variance if variance > 0 else 0, squares, m)
        largest = max(largest, variance)
    for i in range(m):
        if head.first_covariance[i * (m + 1)] == INFINITY:
            head.first_covariance[i * (m + 1)] = 1 / information[i] if information[i] else largest


cdef double partial_log_likelihood(Head* head) noexcept nogil:
    """Return the diffuse log-likelihood of the rows filtered so far, without the stages' constants.

    That is (s' inv(S) s - v' v - log det(S)) / 2, for the data's whitened innovations v and their
    products s with those of the derivatives. If S is singular, the product of its positive
    eigenvalues, det(S11) det(I + T T'), replaces its determinant: see `sweep_pivots`. This also
    sets the data's estimate of b in `head.shifts`, and leaves inv(S11) in `head.inverse`.
    """
    cdef Py_ssize_t q = head.q, i, j, k
    cdef const double* sums = head.gram + q * head.count
    cdef double* square = head.scratch
    cdef double* shift = head.shifts + q * q
    cdef double total, rest
    sweep_pivots(q, head.gram, head.count, head.inverse, head.is_pivot, &total)
    for i in range(q):
        shift[i] = 0
        for j in range(q):
            square[i * q + j] = i == j
            if head.is_pivot[i] and head.is_pivot[j]:
                shift[i] -= head.inverse[i * q + j] * sums[j]
                for k in range(q):
                    if not head.is_pivot[k]:
                        square[i * q + j] += head.inverse[i * q + k] * head.inverse[j * q + k]
        total += shift[i] * sums[i]
    sweep_pivots(q, square, q, square + q * q, square + 2 * q * q, &rest)
    return -0.5 * (total + sums[q] + rest)


cdef bint is_still_diffuse(
    const Head* head, Py_ssize_t m, const double* filtered, Py_ssize_t state
) noexcept nogil:
    """Return whether a state is still undetermined by the rows so far: its filtered mean changes
    along some direction of the offset b in which the information S is zero."""
    cdef Py_ssize_t q = head.q, i, k
    cdef double change, size, unit
    for k in range(q):
        if head.is_pivot[k]:
            continue
        change, size = filtered[k * m + state], fabs(head.columns[k * m + state])
        for i in range(q):
            if head.is_pivot[i]:
                unit = sqrt(head.gram[k * (head.count + 1)] / head.gram[i * (head.count + 1)])
                change -= head.inverse[i * q + k] * filtered[i * m + state]
                size += unit * (fabs(filtered[i * m + state]) + fabs(head.columns[i * m + state]))
        if fabs(change) > 1e-7 * size:
            return True
    return False


cdef void write_filtered(
    const Job* job, const Model* model, Py_ssize_t row, double extra, Stage stage, Head* head,
    Work* work,
) noexcept nogil:
    """Write the filtered mean and covariance of a row in the diffuse head to the job's outputs. A
    state that is still diffuse gets an infinite variance, and NaN for its covariances."""
    cdef Py_ssize_t m = job.m, d = job.d, q = head.q, i, j
    cdef double* mean = job.means + row * m
    cdef double* covariance = job.covariances + row * m * m
    cdef double* filtered = head.scratch
    partial_log_likelihood(head)
    copy(filtered, head.columns, (q + 1) * m)
    product(filtered, 1, True, head.errors, False, work.update, True, q + 1, d, m)
    copy(mean, filtered + q * m, m)
    product(mean, 1, True, head.shifts + q * q, False, filtered, False, 1, q, m)
    filtered_covariance(m, d, model, extra, stage.predicted, work.update, covariance, work.scratch)
    for i in range(q):
        memset(work.scratch, 0, m * sizeof(double))
        for j in range(q):
            if head.is_pivot[i] and head.is_pivot[j]:
                add_times(work.scratch, head.inverse[i * q + j], filtered + j * m, m)
        product(covariance, 1, True, filtered + i * m, False, work.scratch, False, m, 1, m)
    clean_covariance(covariance, m)
    for i in range(m):
        if is_still_diffuse(head, m, filtered, i):
            for j in range(m):
                covariance[i * m + j] = covariance[j * m + i] = INFINITY if i == j else NAN


cdef double filter_head(
    const Job* job, Model* model, Py_ssize_t first, Py_ssize_t stop, bint is_first_pass,
    Head* head, Work* work, Context* context,
) noexcept nogil:
    """Run the augmented Kalman filter over the head of a series, and return the sum of the stages'
    log-density constants, or -inf on failure.

    The first pass sets `head.stop`: the head ends once the rows determine the diffuse states well.
    """
    cdef Py_ssize_t m = job.m, d = job.d, q = head.q, count = head.count, n_observed = 0, row, j
    cdef Stage stage = stage_at(work.stages, m, d)
    cdef double total = 0, before = 0, extra, unused
    cdef double* kept = NULL
    cdef const double* y
    copy(head.columns, head.starts, count * m)
    copy(work.following, head.first_covariance, m * m)
    memset(head.gram, 0, count * count * sizeof(double))
    for row in range(first, head.stop):
        if is_interrupted(m + count, d, context, row):
            return -INFINITY
        if job.varies:
            set_row(job, row, stop, model, work)
        y = job.x + row * d if job.inputs == NULL else take_inputs(job, row, stop, work)
        if head.rows != NULL:
            kept = head.rows + (row - first) * head_row_size(m, d, q)
            stage, kept = stage_at(kept, m, d), kept + stage_size(m, d)
        copy(stage.predicted, work.following, m * m)
        extra = 0 if job.extra == NULL else job.extra[row]
        if not complete_stage(
            m, d, model, y, extra, stage, work.update, work.following, work.scratch
        ):
            return -INFINITY
        total += stage.constant[0]
        product(head.errors, -1, False, head.columns, False, model.observation, True, count, m, d)
        for j in range(d):
            if y[j] == y[j]:
                head.errors[q * d + j], n_observed = head.errors[q * d + j] + y[j], n_observed + 1
        add_input_derivatives(job, row, False, head.errors + (q + 1) * d)
        product(head.weighted, 1, False, head.errors, False, stage.precision, False, count, d, d)
        product(head.gram, 1, True, head.weighted, False, head.errors, True, count, d, count)
        if kept != NULL:
            copy(kept, head.columns, (q + 1) * m)
            copy(kept + (q + 1) * m, head.weighted, (q + 1) * d)
        if is_first_pass and job.goal == FILTER and job.covariances != NULL:
            write_filtered(job, model, row, extra, stage, head, work)
        if not is_first_pass and job.log_density != NULL:
            job.log_density[row] = total + partial_log_likelihood(head) - before
            before += job.log_density[row]
        advance_columns(m, d, count, model, stage, head.errors, head.columns, head.scratch)
        if job.state_inputs and row + 1 < stop:
            add_times(head.columns + q * m, 1, work.drift, m)
            add_input_derivatives(job, row + 1, True, head.columns + (q + 1) * m)
        if is_first_pass and n_observed >= q and (
            sweep_pivots(q, head.gram, count, head.inverse, head.is_pivot, &unused)
            > WELL_DETERMINED
        ):
            head.stop = row + 1
            break
    return total


cdef bint estimate_offsets(
    Py_ssize_t m, Head* head, double* columns, double* log_determinant
) noexcept nogil:
    """Estimate the diffuse offset b from each column after the first q, by generalised least
    squares, and add A b to that column in `columns`. Returns False if the information S is
    singular."""
    cdef Py_ssize_t q = head.q, count = head.count, c
    if not sweep_pivots(q, head.gram, count, head.inverse, head.is_pivot, log_determinant):
        return False
    for c in range(q, count):
        product(
            head.shifts + c * q, -1, False, head.inverse, False, head.gram + c * count, False, q, q,
            1,
        )
    product(columns + q * m, 1, True, head.shifts + q * q, False, columns, False, count - q, q, m)
    return True


cdef inline double reduced_sum(const Head* head, Py_ssize_t a, Py_ssize_t b) noexcept nogil:
    """Return entry (a, b) of the head's Gram matrix G with the diffuse offsets eliminated, which is
    the Schur complement G[a, b] - G[a, :q] inv(S) G[:q, b]. `estimate_offsets` must have run."""
    cdef const double* sums = head.gram + a * head.count
    return sums[b] + dot(sums, head.shifts + b * head.q, head.q)


cdef double start_diffuse(
    const Job* job, Model* model, Py_ssize_t first, Py_ssize_t stop, Head* head, Work* work,
    Context* context,
) noexcept nogil:
    """Filter the head of a series that has diffuse states, and return its log-likelihood. That is
    NaN if the series does not determine the diffuse states, and -inf on any other failure.

    The model's initial mean and covariance become those of the first state after the head. The
    caller releases `head.rows` and `head.first_covariance`.
    """
    cdef Py_ssize_t m = job.m, d = job.d, q = head.q, n_linear = job.n_linear, i, j
    cdef Py_ssize_t count = q + 1 + n_linear
    cdef double* linear = work.totals + result_size(m, d)
    cdef double total, log_determinant
    head.count, head.stop, head.rows = count, stop, NULL
    head.first_covariance = allocate(
        context, m * m + count * (2 * m + 2 * d + count + q) + q * (q + 1) + (2 * count + 4) * m
    )
    if head.first_covariance == NULL:
        return -INFINITY
    head.starts = head.first_covariance + m * m
    head.columns = head.starts + count * m
    head.errors = head.columns + count * m
    head.weighted = head.errors + count * d
    head.gram = head.weighted + count * d
    head.inverse = head.gram + count * count
    head.is_pivot = head.inverse + q * q
    head.shifts = head.is_pivot + q
    head.scratch = head.shifts + count * q
    copy(head.first_covariance, model.initial_covariance, m * m)
    memset(head.starts, 0, q * m * sizeof(double))
    j = 0
    for i in range(m):
        if model.initial_covariance[i * (m + 1)] == INFINITY:
            head.starts[j * m + i], j = 1, j + 1
    copy(head.starts + q * m, model.initial_mean, m)
    copy(head.starts + (q + 1) * m, work.columns, n_linear * m)
    if job.varies:
        set_row(job, first, stop, model, work)
    set_finite_variances(m, d, model, 0 if job.extra == NULL else job.extra[first], head)
    # The sums of a pass that starts far from the observed values lose digits by cancellation. So a
    # second pass starts at the estimates of the first.
    if not filter_head(job, model, first, stop, True, head, work, context) > -INFINITY:
        return -INFINITY
    if not estimate_offsets(m, head, head.starts, &log_determinant):
        return NAN
    for i in range(n_linear):
        work.columns[n_linear * m + i] = head.gram[(q + 1 + i) * (count + 1)]
    if job.goal != FILTER:
        head.rows = allocate(context, (head.stop - first) * head_row_size(m, d, q))
        if head.rows == NULL:
            return -INFINITY
    total = filter_head(job, model, first, stop, False, head, work, context)
    if not (total > -INFINITY and estimate_offsets(m, head, head.columns, &log_determinant)):
        return -INFINITY
    for i in range(n_linear):
        linear[i] = -reduced_sum(head, q + 1 + i, q)
        for j in range(n_linear):
            linear[(i + 1) * n_linear + j] = reduced_sum(head, q + 1 + i, q + 1 + j)
    copy(work.columns, head.columns + (q + 1) * m, n_linear * m)
    product(head.scratch, 1, False, head.inverse, False, head.columns, False, q, q, m)
    product(work.following, 1, True, head.columns, True, head.scratch, False, m, q, m)
    clean_covariance(work.following, m)
    model.initial_mean, model.initial_covariance = head.columns + q * m, work.following
    total -= 0.5 * (reduced_sum(head, q, q) + log_determinant)
    return total if total > -INFINITY else -INFINITY


cdef void add_offset_covariance(
    Py_ssize_t q, double sign, const double* a, Py_ssize_t rows, const double* b,
    Py_ssize_t columns, double* out,
) noexcept nogil:
    """Add to `out` `sign` times the covariance between two smoothed vectors that is due to the
    unknown diffuse offset: Xa Yb' + Ya Xb'.

    `a` and `b` have the lengths `rows` and `columns`. Each comes as the 1 + 2 q vectors of
    `smooth_head`: the mean, X and Y.
    """
    product(out, sign, True, a + rows, True, b + (q + 1) * columns, False, rows, q, columns)
    product(out, sign, True, a + (q + 1) * rows, True, b + columns, False, rows, q, columns)


cdef void smooth_head(
    const Job* job, Model* model, Py_ssize_t first, Py_ssize_t stop, const Head* head, Work* work,
    Context* context,
) noexcept nogil:
    """Continue the smoother backward through the diffuse head of a series, from the r and N that
    `backward` has left.

    A smoothed vector is linear in the offset b and in r, as G b + C r. Its mean is taken at
    b = (the head's estimate of b) + inv(S) A' r. Its covariance is that for a known b, plus X
    Y' + Y X', where X = G, Y = G W / 2 - C N A inv(S), and W = inv(S) - inv(S) A' N A inv(S) is the
    covariance of b. So the smoother runs on 1 + 2 q columns: the mean, X and Y.
    """
    cdef Py_ssize_t m = job.m, d = job.d, q = head.q, count = 1 + 2 * q, row, i
    # For each column: its b, and then 1 if it includes the data.
    cdef double* offsets = allocate(context, count * (q + 1 + 3 * m + d))
    if offsets == NULL:
        return
    cdef double* r = offsets + count * (q + 1)
    cdef double* earlier = r + count * m
    cdef double* state = earlier + count * m
    cdef double* u = state + count * m
    cdef double* gain = head.scratch  # inv(S) A'
    cdef double* target
    cdef double* kept
    cdef SmootherStep last = step_at(work.last, m, d)
    cdef Stage stage
    memset(offsets, 0, count * (q + 1 + m) * sizeof(double))
    product(gain, 1, False, head.inverse, False, head.columns, False, q, q, m)
    copy(r, work.last_vector, m)
    product(r + (q + 1) * m, -1, False, gain, False, work.following, False, q, m, m)
    copy(offsets, head.shifts + q * q, q)
    product(offsets, 1, True, gain, False, r, False, q, m, 1)
    offsets[q] = 1
    for i in range(q):
        offsets[(1 + i) * (q + 1) + i], target = 1, offsets + (q + 1 + i) * (q + 1)
        product(target, 0.5, False, gain, False, r + (q + 1 + i) * m, False, q, m, 1)
        add_times(target, 0.5, head.inverse + i * q, q)
    for row in range(head.stop - 1, first - 1, -1):
        if is_interrupted(m + count, d, context, row):
            break
        if job.varies:
            set_row(job, row, stop, model, work)
        kept = head.rows + (row - first) * head_row_size(m, d, q)
        stage, kept = stage_at(kept, m, d), kept + stage_size(m, d)
        smoother_step(
            m, d, model, stage, job.goal == STATISTICS, work.following, last, work.scratch
        )
        product(u, 1, False, offsets, False, kept + (q + 1) * m, False, count, q + 1, d)
        product(u, -1, True, r, False, stage.gain, False, count, m, d)
        product(earlier, 1, False, r, False, model.transition, False, count, m, m)
        product(earlier, 1, True, u, False, model.observation, False, count, d, m)
        product(state, 1, False, offsets, False, kept, False, count, q + 1, m)
        product(state, 1, True, earlier, False, stage.predicted, False, count, m, m)
        add_offset_covariance(q, 1, state, m, state, m, last.covariance)
        clean_covariance(last.covariance, m)
        if job.goal == STATISTICS:
            add_offset_covariance(q, -1, r, m, state, m, last.transition)
            add_offset_covariance(q, -1, u, d, state, m, last.observation)
            add_offset_covariance(q, -1, r, m, r, m, last.state)
            add_offset_covariance(q, -1, u, d, u, d, last.noise)
            add_times(work.from_covariances, 1, work.last, step_size(m, d))
        record(m, d, job, row, stop, r, u, state, work)
        copy(r, earlier, count * m)
    copy(work.last_vector, r, m)
    add_offset_covariance(q, -1, r, m, r, m, work.following)
    release(context, offsets)

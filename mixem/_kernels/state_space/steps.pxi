# The score of a state-space model, and the parameter updates that follow from it.
#
# EM's step in a covariance is proportional to the square of that covariance, so EM approaches a
# variance of zero very slowly. A covariance is therefore fitted as L L', for a root L in which zero
# is an interior point. The fast solvers take a step in L with the information on the smoothed
# disturbances.
#
# Entries of a covariance that are fixed at zero split L into blocks, and a block may be fixed as a
# whole. Any other fixed entry is called tied. It is a nonlinear constraint on L, which steps keep
# to first order and `restore_ties` keeps exactly.

cdef enum:
    # The complete-data information on coefficients is kept below this multiple of the information
    # on a smoothed disturbance, as if one row informed about at most this many rows.
    INFORMATION_CAP = 100
    CORRECTIONS = 20  # Newton steps toward the tied entries, of which four or five are usual


cdef void solve_among(
    Context* context, Py_ssize_t rows, Py_ssize_t columns, const unsigned char* free,
    Py_ssize_t first, Py_ssize_t stride, const double* left, const double* right, double* gradient,
) noexcept nogil:
    """Do the work of `newton_step` for the free entries among first, first + stride, and so on, by
    forming and inverting their block of the Kronecker product of `left` and `right`."""
    cdef Py_ssize_t count = (rows * columns - first + stride - 1) // stride, n = 0, i, j
    for i in range(count):
        n += free[first + i * stride]
    cdef double* system = allocate(context, n * (n + 2))
    if system == NULL:
        return
    cdef double* given = system + n * n
    cdef Py_ssize_t* places = <Py_ssize_t*>(given + n)
    j = 0
    for i in range(count):
        if free[first + i * stride]:
            places[j], given[j], j = first + i * stride, gradient[first + i * stride], j + 1
    for i in range(n):
        for j in range(n):
            system[i * n + j] = left[places[i] // columns * rows + places[j] // columns]
            if right != NULL:
                system[i * n + j] *= right[places[i] % columns * columns + places[j] % columns]
    invert_spanned(context, n, system)
    for i in range(n):
        gradient[places[i]] = dot(system + i * n, given, n)
    release(context, system)


cdef void newton_step(
    Context* context, Py_ssize_t rows, Py_ssize_t columns, const unsigned char* free,
    const double* left, const double* right, double* gradient,
) noexcept nogil:
    """Replace the gradient G of a matrix parameter by the Newton step X, for an information that is
    the Kronecker product of `left` and `right`.

    X solves left X right = G in the `free` entries, and is zero in the others. A `right` of NULL
    stands for the identity.
    """
    cdef Py_ssize_t count = 0, most = max(rows, columns), i
    cdef double* inverse
    for i in range(rows * columns):
        count += free[i]
        gradient[i] = gradient[i] if free[i] else 0
    if count < rows * columns:
        for i in range(0 if count == 0 else 1 if right != NULL else columns):
            solve_among(
                context, rows, columns, free, i, 1 if right != NULL else columns, left, right,
                gradient,
            )
        return
    inverse = allocate(context, most * most + count)
    if inverse == NULL:
        return
    cdef double* half = inverse + most * most
    copy(inverse, left, rows * rows)
    invert_spanned(context, rows, inverse)
    product(half, 1, False, inverse, False, gradient, False, rows, rows, columns)
    if right == NULL:
        copy(gradient, half, count)
    else:
        copy(inverse, right, columns * columns)
        invert_spanned(context, columns, inverse)
        product(gradient, 1, False, half, False, inverse, False, rows, columns, columns)
    release(context, inverse)


cdef inline bint is_tied(
    const StateMap* map, const Regression* part, Py_ssize_t entry
) noexcept nogil:
    """Return whether an entry of a covariance is tied: it lies in the lower triangle and is fixed,
    although its block of the root is free."""
    cdef Py_ssize_t place = part.covariance + entry
    return map.held[place] and map.free[place] and entry // part.rows >= entry % part.rows


cdef void move_ties(
    const StateMap* map, Context* context, int index, const double* information,
    const double* root, const double* change, double* gradient, double* step,
) noexcept nogil:
    """Find the Lagrange multipliers whose Newton step in the root L changes the tied entries of L
    L' by those of `change`, to first order.

    The constraints' gradients, times the multipliers, are subtracted from `gradient`. If that is
    NULL, the corresponding Newton step is added to `step` instead.
    """
    cdef const Regression* part = &map.parts[index]
    cdef Py_ssize_t n = part.rows, square = n * n, count = map.n_tied[index], t = 0, entry, s
    cdef double* normals = allocate(context, count * (2 * square + count + 1))
    if normals == NULL:
        return
    cdef double* steps = normals + count * square
    cdef double* system = steps + count * square
    cdef double* wanted = system + count * count
    cdef double multiplier
    memset(normals, 0, count * square * sizeof(double))
    for entry in range(square):
        if is_tied(map, part, entry) and not is_aborted(context):
            add_times(normals + t * square + entry // n * n, 1, root + entry % n * n, n)
            add_times(normals + t * square + entry % n * n, 1, root + entry // n * n, n)
            copy(steps + t * square, normals + t * square, square)
            newton_step(
                context, n, n, map.free + part.covariance, information, NULL, steps + t * square
            )
            is_raised(&context.control.alarm, context.thread, 2.0 * t * square)
            for s in range(t + 1):
                system[t * count + s] = dot(normals + s * square, steps + t * square, square)
            wanted[t], t = change[entry], t + 1
    invert_spanned(context, count, system)
    for t in range(count):
        multiplier = dot(system + t * count, wanted, count)
        if gradient != NULL:
            add_times(gradient, -multiplier, normals + t * square, square)
        else:
            add_times(step, multiplier, steps + t * square, square)
    release(context, normals)


cdef void project_on_ties(
    const StateMap* map, Context* context, const Point* point, double* vector
) noexcept nogil:
    """Remove from the gradient in `vector` the part whose Newton step would change a fixed (tied)
    entry of a covariance."""
    cdef const Regression* part
    cdef const double* root
    cdef const double* information
    cdef double* gradient
    cdef double* step
    cdef Py_ssize_t n, i
    cdef int index
    for index in range(REGRESSIONS):
        part, n = &map.parts[index], map.parts[index].rows
        step = allocate(context, 2 * n * n) if map.n_tied[index] else NULL
        if step == NULL:
            continue
        root, gradient = point.theta + part.covariance, vector + part.covariance
        information = point.cache + part.information
        copy(step, gradient, n * n)
        newton_step(context, n, n, map.free + part.covariance, information, NULL, step)
        product(step + n * n, 1, False, root, False, step, True, n, n, n)
        product(step + n * n, 1, True, step, False, root, True, n, n, n)
        move_ties(map, context, index, information, root, step + n * n, gradient, NULL)
        for i in range(n * n):
            gradient[i] *= map.free[part.covariance + i]
        release(context, step)


cdef bint keeps_ties(
    const StateMap* map, int index, const double* root, double tolerance, double* deficit
) noexcept nogil:
    """Return whether L L' has the required values in a covariance's tied entries, and set `deficit`
    to the starting covariance minus L L'. The tolerance is relative to the starting variances."""
    cdef const Regression* part = &map.parts[index]
    cdef const double* values = map.values + part.covariance
    cdef Py_ssize_t n = part.rows, i
    copy(deficit, values, n * n)
    product(deficit, -1, True, root, False, root, True, n, n, n)
    for i in range(n * n):
        if is_tied(map, part, i) and not (
            fabs(deficit[i]) <= tolerance * sqrt(values[i // n * (n + 1)] * values[i % n * (n + 1)])
        ):
            return False
    return True


cdef void restore_ties(
    const StateMap* map, Context* context, const double* sums, double* theta
) noexcept nogil:
    """Correct each root L in `theta` by Newton steps, until L L' has the required values in its
    tied entries. `sums` are the smoother's results. A root for which this fails becomes NaN."""
    cdef const Regression* part
    cdef double* deficit
    cdef double* root
    cdef int index, _correction
    for index in range(REGRESSIONS):
        part, root = &map.parts[index], theta + map.parts[index].covariance
        deficit = allocate(context, part.rows * part.rows) if map.n_tied[index] else NULL
        if deficit == NULL:
            continue
        for _correction in range(CORRECTIONS):
            if keeps_ties(map, index, root, 1e-14, deficit):
                break
            move_ties(map, context, index, sums + part.information, root, deficit, NULL, root)
        if not keeps_ties(map, index, root, 1e-9, deficit):
            add_times(root, NAN, deficit, part.rows * part.rows)
        release(context, deficit)


cdef void find_score(
    const StateMap* map, Context* context, const Point* point, double* score
) noexcept nogil:
    """Set `score` to the gradient of the log-likelihood in the working parameters, from the
    smoother's results in the point's cache.

    If the gradient in a covariance is G / 2, that in its root L is G L. Fixed entries get zero, and
    the result is projected on the constraints of the tied entries.
    """
    cdef const Regression* part
    cdef Py_ssize_t i
    cdef int index
    for index in range(REGRESSIONS):
        part = &map.parts[index]
        copy(score + part.coefficients, point.cache + part.gradient, part.rows * part.columns)
        product(
            score + part.covariance, 1, False, point.cache + part.excess, False,
            point.theta + part.covariance, False, part.rows, part.rows, part.rows,
        )
    for i in range(map.job.n_linear):
        score[map.job.linear[i]] = point.cache[result_size(map.job.m, map.job.d) + i]
    for i in range(map.size):
        score[i] = score[i] if map.free[i] else 0
    project_on_ties(map, context, point, score)


cdef void step_linear_entries(
    const StateMap* map, Context* context, const Point* point, double* vector
) noexcept nogil:
    """Replace the gradient in `vector` by the joint Newton step in the inputs' coefficients and the
    first mean. The log-likelihood is quadratic in those entries, so the step is exact."""
    cdef Py_ssize_t n = map.job.n_linear, i
    cdef double* gradient = allocate(context, n * (n + 1))
    if gradient == NULL:
        return
    cdef double* inverse = gradient + n
    copy(inverse, point.cache + result_size(map.job.m, map.job.d) + n, n * n)
    invert_spanned(context, n, inverse)
    for i in range(n):
        gradient[i] = vector[map.job.linear[i]]
    for i in range(n):
        vector[map.job.linear[i]] = dot(inverse + i * n, gradient, n)
    release(context, gradient)


cdef void turn_into_step(
    const StateMap* map, Context* context, const Point* point, double* vector, double cap,
    bint is_mean_exact,
) noexcept nogil:
    """Replace the gradient in `vector` by a step, by multiplying it by an inverse information.

    EM's information on a regression's coefficients is proportional to the inverse of its covariance
    S, which has no bound. So inv(S) is replaced by inv(S + inv(cap N)), for the mean information N
    on one smoothed disturbance. The log-likelihood is quadratic in the first mean, which takes its
    exact step if `is_mean_exact`. A root's information is twice that on the disturbances.
    """
    cdef double* precision = allocate(context, max(map.job.m, map.job.d) ** 2)
    cdef const Regression* part
    cdef const double* information
    cdef const double* root
    cdef const unsigned char* free
    cdef Py_ssize_t n, i
    cdef int index
    for index in range(REGRESSIONS if precision != NULL else 0):
        part, n = &map.parts[index], map.parts[index].rows
        information, root = point.cache + part.information, point.theta + part.covariance
        free = map.free + part.coefficients
        if index == FIRST and map.job.n_linear:
            step_linear_entries(map, context, point, vector)
            for i in range(n):
                vector[part.coefficients + i] *= free[i]
        elif not any_of(free, n * part.columns) or (index == FIRST and is_mean_exact):
            newton_step(
                context, n, part.columns, free, information, NULL, vector + part.coefficients
            )
        else:
            memset(precision, 0, n * n * sizeof(double))
            add_times(precision, cap / map.sets[point.set].counts[index], information, n * n)
            invert_spanned(context, n, precision)
            product(precision, 1, True, root, False, root, True, n, n, n)
            invert_spanned(context, n, precision)
            newton_step(
                context, n, part.columns, free, precision, point.cache + part.products,
                vector + part.coefficients,
            )
        free = map.free + part.covariance
        newton_step(context, n, n, free, information, NULL, vector + part.covariance)
        for i in range(n * n):
            vector[part.covariance + i] *= 0.5
    for i in range(theta_size(map.job.m, map.job.d), map.size):
        vector[i] *= map.free[i]
    release(context, precision)


cdef void set_root(
    const StateMap* map, Context* context, int index, double* covariance, double* theta,
    const unsigned char* chosen,
) noexcept nogil:
    """Write the square root of `covariance`, which is overwritten, into `theta` as the root of
    regression `index`. Only the `chosen` entries of theta are set, or all if that is NULL."""
    cdef Py_ssize_t n = map.parts[index].rows, place = map.parts[index].covariance, i
    for i in range(n * n):
        covariance[i] = covariance[i] if map.blocks[place + i] and isfinite(covariance[i]) else 0
    take_root(context, n, covariance)
    for i in range(n * n):
        if chosen == NULL or chosen[place + i]:
            theta[place + i] = covariance[i] if map.blocks[place + i] else 0


cdef inline bint has_plain_root(const StateMap* map, int index) noexcept nogil:
    """Return whether the covariance root of regression `index` has free entries and no tied one."""
    cdef const Regression* part = &map.parts[index]
    return not map.n_tied[index] and any_of(map.free + part.covariance, part.rows * part.rows)


cdef void textbook_update(const StateMap* map, Context* context, Point* point) noexcept nogil:
    """Set `point.update` to the closed-form M-step of textbook EM (C 3.2.3). A covariance with tied
    entries has no closed form, and takes a scoring step instead.

    With B for the change in a regression's coefficients, g for their gradient, X for the
    regressors' products and G for twice the gradient in the covariance S, that covariance becomes

        S + (S G S + B X B' - S g B' - B g' S) / count.
    """
    cdef const SeriesSet* data = &map.sets[point.set]
    cdef Py_ssize_t most = max(map.job.m, map.job.d) ** 2, n, p
    cdef double* step = allocate(context, map.size + 3 * most)
    if step == NULL:
        return
    cdef double* covariance = step + map.size
    cdef double* scatter = covariance + most
    cdef double* shift = scatter + most
    cdef const Regression* part
    cdef const double* root
    cdef const double* change
    cdef int index
    find_score(map, context, point, step)
    # Textbook EM has no cap on the information, so this one only guards against rounding.
    turn_into_step(map, context, point, step, 1e10, data.has_lead_in)
    copy(point.update, point.theta, map.size)
    add_times(point.update, 1, step, map.size)
    for index in range(REGRESSIONS):
        if not has_plain_root(map, index):
            continue
        part, n, p = &map.parts[index], map.parts[index].rows, map.parts[index].columns
        root, change = point.theta + part.covariance, step + part.coefficients
        product(covariance, 1, False, root, False, root, True, n, n, n)
        congruence(n, covariance, False, point.cache + part.excess, False, scatter, shift)
        if index != FIRST or not (data.has_lead_in or map.job.n_linear):
            product(shift, 0.5, False, change, False, point.cache + part.products, False, n, p, p)
            product(shift, -1, True, covariance, False, point.cache + part.gradient, False, n, n, p)
            product(scatter, 1, True, shift, False, change, True, n, p, n)
            product(scatter, 1, True, change, False, shift, True, n, p, n)
        mirror(n, scatter)
        add_times(covariance, 1 / data.counts[index], scatter, n * n)
        set_root(map, context, index, covariance, point.update, map.free)
    release(context, step)

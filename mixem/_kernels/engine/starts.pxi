# Starting values (NKM 3.4): the rows are assigned to components, and M-steps follow.
from mixem._kernels.families.family cimport Assignment, Sweep, sweep_with
from mixem._kernels.vector.structs cimport (
    COUNTS, DIAGONAL, Components, plain_components, plain_plan,
)

# A function that writes weighted posterior probabilities to a block's values.
ctypedef void (*Filler)(const Mixture*, Context*, const Block*) noexcept nogil


cdef void hold_given(
    const Mixture* mixture, Context* context, Point** points, Py_ssize_t count
) noexcept nogil:
    """Put the fixed values into each theta, and renormalize the free mixing weights."""
    cdef Py_ssize_t i
    if mixture.given == NULL:
        return
    for i in range(count):
        put_given(mixture, points[i].theta)
        points[i].vector = points[i].theta
    call_structure(mixture, structures.CONSTRAIN, context, points, count)


cdef inline void put_given(const Mixture* mixture, double* theta) noexcept nogil:
    """Overwrite the fixed entries of `theta` with their given values."""
    cdef Py_ssize_t j
    for j in range(0 if mixture.given == NULL else mixture.family.size):
        if not isnan(mixture.given[j]):
            theta[j] = mixture.given[j]


cdef void set_weights(const Mixture* mixture, Point* point, double extra_rows) noexcept nogil:
    """Set the update's mixing weights in proportion to the counts plus `extra_rows` rows each.

    A component without parameters takes no part in an assignment of rows. So if `extra_rows` is not
    zero, it gets at least half of an even share.
    """
    cdef Py_ssize_t k = mixture.family.k, c
    cdef double total = 0, least
    for c in range(k):
        point.update[c] = point.counts[c] + extra_rows * mixture.row_weight[point.set]
        total += point.update[c]
    least, total = total / (2 * k), 0
    for c in range(k):
        if extra_rows and mixture.idle != NULL and mixture.idle[c]:
            point.update[c] = max(point.update[c], least)
        total += point.update[c]
    for c in range(k):
        point.update[c] /= total


cdef void restart_structure(
    const Mixture* mixture, Context* context, Point** points, Py_ssize_t count, bint is_move
) noexcept nogil:
    """Set the latent structure's other parameters in each update from its mixing weights."""
    cdef Py_ssize_t i
    for i in range(count):
        points[i].vector, points[i].flag = points[i].update, is_move
    call(mixture.structure, structures.RESTART, context, points, count)


cdef void make_start(
    const Mixture* mixture, Context* context, Point** points, Py_ssize_t count, bint is_move
) noexcept nogil:
    """Turn each M-step's update into a safe start.

    Every component gets a positive weight and is moved away from collapse, and the latent
    structure's parameters are reset. `is_move` says that the start is a move from the fit in theta.
    """
    cdef Py_ssize_t i
    for i in range(count):
        set_weights(mixture, points[i], 1)
    call(mixture.family, families.SOFTEN, context, points, count)
    restart_structure(mixture, context, points, count, is_move)


cdef void take_block_statistics(
    const Mixture* mixture, Context* context, Block* block, Filler fill, bint is_filled
) noexcept nogil:
    """Accumulate the family's statistics from the posterior probabilities that `fill` writes.

    `is_filled` says that the block holds them already. A data set that is longer than the block is
    filled and summed piece by piece.
    """
    cdef Point* point = block.points[0]
    cdef Py_ssize_t size = mixture.family.statistics_size, n = rows_of(mixture.points, point.set).n
    if n <= block.most:
        if not is_filled:
            fill(mixture, context, block)
        take_half(mixture, context, block, STATISTICS)
        return
    cdef double* total = allocate(context, size)
    if total == NULL:
        return
    memset(total, 0, size * sizeof(double))
    block.first = 0
    while block.first < n:
        fill(mixture, context, block)
        take_half(mixture, context, block, STATISTICS)
        add_scaled(total, 1, point.statistics, size)
        block.first += block.most
    memcpy(point.statistics, total, size * sizeof(double))
    release(context, total)


cdef void fit_to_posteriors(
    const Mixture* mixture, Context* context, Point** points, Py_ssize_t count, Filler fill
) noexcept nogil:
    """Fit the family's parameters to the fixed posterior probabilities that `fill` writes.

    This reads theta, and writes update, counts and cache. A family whose M-step is a single scoring
    step takes several M-steps. So does one whose statistics are moments, which lose precision until
    they are taken about the components' means.
    """
    cdef Point** copies
    cdef Block block
    cdef Py_ssize_t done = 0, i
    cdef int step
    while done < count and not is_aborted(context):
        if not open_block(mixture, context, points + done, count - done, fill != perturb, &block):
            return
        block.points = copies = copies_of(mixture, context, block.points, block.count)
        for step in range(0 if copies == NULL else mixture.start_steps):
            if step:
                make_start(mixture, context, copies, block.count, False)
            for i in range(block.count):
                if step:
                    copy_theta(mixture, copies[i].theta, copies[i].update)
                put_given(mixture, copies[i].theta)
                copies[i].statistics = copies[i].coefficients + mixture.family.coefficient_size
            take_block_statistics(mixture, context, &block, fill, step > 0)
            for i in range(block.count):
                copies[i].vector, copies[i].flag = NULL, False
                copy_theta(mixture, copies[i].update, copies[i].theta)
            call(mixture.family, families.MAXIMIZE, context, copies, block.count)
        release(context, copies)
        release(context, block.values)
        done += block.count


cdef void assign(const Mixture* mixture, Context* context, const Block* block) noexcept nogil:
    """Fill a block with posterior probabilities from the rows' distances to cluster centers.

    Each Point's `request` is an Assignment with the centers. Its `value` is the number of average
    rows that each component gets in addition, which keeps the parameters off their boundaries.
    """
    cdef Py_ssize_t k = mixture.family.k, c, i, row
    cdef double* offset = allocate(context, 2 * k + 1)
    cdef double* posterior = block.values
    cdef const Assignment* assignment
    cdef Components model
    cdef Sweep request
    cdef double share
    if offset == NULL:
        return
    for c in range(k):  # a label can still assign a row to a component without parameters
        offset[c] = -1e30 if mixture.idle != NULL and mixture.idle[c] else 0
    for i in range(block.count):
        assignment = <const Assignment*>block.points[i].request
        request, share = assignment.sweep, assignment_share(mixture, block.points[i])
        request.rows, request.wants_statistics = rows_in(mixture, block, i), False
        request.seed += <uint64_t>(block.first // block.most) << 52
        request.outputs.by_component, request.outputs.stride = posterior, block.stride
        model = plain_components(offset, assignment.centers, assignment.metric, NULL)
        sweep_with(
            context, &request, plain_plan(k, request.columns, DIAGONAL, COUNTS, True, False),
            &model,
            offset + k,
        )
        for c in range(k):
            for row in range(request.rows.n):
                posterior[c * block.stride + row] += share * row_weight(&request.rows, row)
        posterior += request.rows.n
    release(context, offset)


cdef inline double assignment_share(const Mixture* mixture, const Point* point) noexcept nogil:
    """Return the share of each row that adds up to `point.value` rows over the whole data set."""
    return point.value * mixture.row_weight[point.set] / mixture.total[point.set]


cdef void ask_for_start(
    const Mixture* mixture, Context* context, Point** points, Py_ssize_t count
) noexcept with gil:
    try:
        start_in_python(mixture, points, count)
    except BaseException as error:
        fail(context, error)


cdef void start_in_family(
    const Mixture* mixture, Context* context, Point** points, Py_ssize_t count
) noexcept nogil:
    """Compute each start by the family's START operation, or by its Python equivalent."""
    cdef Point** copy
    cdef Py_ssize_t i
    if mixture.starts_in_python and not is_aborted(context):
        ask_for_start(mixture, context, points, count)
    for i in range(0 if mixture.starts_in_python else count):
        copy = copies_of(mixture, context, points + i, 1)
        if copy == NULL:
            return
        copy[0].vector = allocate(context, mixture.family.size)
        call_family(mixture, families.START, context, copy[0])
        release(context, copy[0].vector)
        release(context, copy)


cdef int start_in_python(const Mixture* mixture, Point** points, Py_ssize_t count) except -1:
    """Pass the points' Assignments, as arrays, to the Python hook that computes starts."""
    cdef const Assignment* assignment = <const Assignment*>points[0].request
    cdef Py_ssize_t k = mixture.family.k, d = assignment.sweep.columns, i
    centers, metric = np.empty((count, k * d)), np.empty((count, d))
    cdef double* all_centers = matrix(centers, count, k * d)
    cdef double* metrics = matrix(metric, count, d)
    seeds = np.empty(count, np.uint64)
    for i in range(count):
        assignment = <const Assignment*>points[i].request
        memcpy(all_centers + i * k * d, assignment.centers, k * d * sizeof(double))
        memcpy(metrics + i * d, assignment.metric, d * sizeof(double))
        seeds[i] = assignment.sweep.seed
    options = {"draws": 1, "seeds": seeds} if assignment.sweep.draws else {}
    (<object>mixture.hooks).start(
        view_of(mixture.family, points, count), centers, metric,
        options | {"hard": assignment.sweep.hard},
    )
    return 0


cdef void guess_family(
    const Mixture* mixture, Context* context, Point** points, Py_ssize_t count
) noexcept nogil:
    """Set each theta to identical components, as the initial value of an iterative M-step."""
    cdef Py_ssize_t c, i
    for i in range(count):
        memset(points[i].theta, 0, mixture.family.size * sizeof(double))
        for c in range(mixture.family.k):
            points[i].theta[c] = 1
    call(mixture.family, families.GUESS, context, points, count)
    for i in range(count):
        put_given(mixture, points[i].theta)


cdef void start_from(
    const Mixture* mixture, Context* context, Point** points, Py_ssize_t count, bint is_exact
) noexcept nogil:
    """Write a start to each Point's `update`, from the Assignment of rows in its `request`.

    The other arrays of the Points are scratch. With `is_exact`, each component gets exactly the
    estimate from its rows, and is not moved away from a boundary.
    """
    cdef Py_ssize_t i
    if mixture.starts_in_python or mixture.family.functions[<int>families.START] != NULL:
        start_in_family(mixture, context, points, count)
    else:
        guess_family(mixture, context, points, count)
        for i in range(count):
            points[i].value = not is_exact
        fit_to_posteriors(mixture, context, points, count, assign)
    if not is_exact:
        make_start(mixture, context, points, count, False)
        return
    for i in range(count):
        set_weights(mixture, points[i], 0)
    restart_structure(mixture, context, points, count, False)

# The E-step of a mixture. It is compiled if the rows are in memory and all parts of the model are
# compiled. Otherwise it is done in Python, for all models in one call.
#
# For independent rows, the family's fused sweep does the whole E-step. Any other latent structure
# splits the sweep into two halves: the family computes log-densities, the structure turns them into
# posterior probabilities, and the family accumulates its statistics from those. Starts and moves
# use the halves too, as if the rows were independent.
from mixem._kernels.families.composite cimport BLOCK_ENTRIES, EncodedSweep, some_rows, sweep_of
from mixem._kernels.structures.structure cimport Weighing
from mixem._kernels.vector.structs cimport FIRST_DENSITIES, STATISTICS, Stage, from_row


cdef void in_python(
    const Mixture* mixture, const char* hook, Context* context, Point** points, Py_ssize_t count
) noexcept nogil:
    """Call the method named `hook` of the mixture's Python hooks, with the points."""
    if count == 0 or is_aborted(context):
        return
    with gil:
        try:
            getattr(<object>mixture.hooks, hook.decode())(view_of(mixture.family, points, count))
        except BaseException as error:
            fail(context, error)


cdef inline void call_family(
    const Mixture* mixture, int operation, Context* context, Point* point
) noexcept nogil:
    call(mixture.family, operation, context, &point, 1)


cdef void sweep_half(
    const Mixture* mixture, Context* context, Point* point, Py_ssize_t first, Py_ssize_t most,
    double* joint, Py_ssize_t stride, Stage stage,
) noexcept nogil:
    """Run half of a sweep on at most `most` rows of the point's data set, from row `first`.

    By `stage`, it either writes log joint densities to `joint` (k, stride), or accumulates
    statistics from the posterior probabilities in `joint`. The point must have its coefficients.
    """
    cdef EncodedSweep request = sweep_of(mixture.rows, point.set, first, most)
    cdef Point half = point[0]
    request.sweep.wants_statistics, request.sweep.outputs.stage = stage == STATISTICS, stage
    request.sweep.outputs.by_component, request.sweep.outputs.stride = joint, stride
    half.request, half.vector = &request, NULL
    call_family(mixture, families.SWEEP, context, &half)


cdef void sweep_through_structure(
    const Mixture* mixture, Context* context, Point* point, bint wants_statistics, bint hard,
    const RowOutputs* outputs,
) noexcept nogil:
    """Run the E-step of a latent structure with dependent rows, and fill `point.statistics`.

    The rows are taken in blocks of whole units, such as groups or series.
    """
    cdef const Encoded* rows = mixture.rows
    cdef Py_ssize_t k = mixture.family.k, size = mixture.family.statistics_size, c, first, n
    cdef Py_ssize_t tail = mixture.structure.statistics_size
    cdef const Py_ssize_t* bounds = rows.unit_bounds + rows.first_unit[point.set]
    cdef const Py_ssize_t* last = rows.unit_bounds + rows.first_unit[point.set + 1]
    cdef Point block = point[0]
    cdef Point* only = &block
    cdef Weighing request
    cdef double* memory
    memset(point.statistics, 0, size * sizeof(double))
    for c in range(k):
        if isnan(point.coefficients[c]):
            point.statistics[0], last = -INFINITY, bounds
        point.coefficients[c] = 0  # the structure supplies the mixing weights itself
    memset(&request, 0, sizeof(Weighing))
    request.hard, request.wants_statistics = hard, wants_statistics
    if rows.summaries != NULL:
        request.summary = rows.summaries + point.set * rows.summary_size
    while bounds < last and not is_aborted(context):
        request.bounds = bounds
        request.n_units = last - bounds if k * (last[0] - bounds[0]) <= BLOCK_ENTRIES else 1
        while bounds + request.n_units < last and (
            k * (bounds[request.n_units + 1] - bounds[0]) <= BLOCK_ENTRIES
        ):
            request.n_units += 1
        first, n = bounds[0] - rows.sets.bounds[point.set], bounds[request.n_units] - bounds[0]
        memory = allocate(context, k * n + size)
        if memory == NULL:
            return
        request.joint, request.rows = memory, some_rows(rows.sets, point.set, first, n)
        # `units` has one row for each data row.
        if rows.units != NULL and rows.units.rows.n == rows.sets.rows.n:
            request.units = some_rows(rows.units, point.set, first, n)
        elif rows.units != NULL:
            request.units = some_rows(
                rows.units, point.set, bounds - rows.unit_bounds - rows.first_unit[point.set],
                request.n_units,
            )
        if rows.repeats != NULL:
            request.repeats = rows.repeats + bounds[0]
        if outputs != NULL:
            request.outputs = from_row(outputs[0], first, k)
        block.request, block.statistics = &request, memory + k * n
        sweep_half(mixture, context, &block, first, n, memory, n, FIRST_DENSITIES)
        call(mixture.structure, structures.WEIGH, context, &only, 1)
        point.statistics[0] += block.objective
        if wants_statistics:
            add_scaled(point.statistics + size - tail, 1, block.statistics, tail)
            sweep_half(mixture, context, &block, first, n, memory, n, STATISTICS)
            add_scaled(point.statistics + 1, 1, block.statistics + 1, size - tail - 1)
        release(context, memory)
        bounds += request.n_units


cdef void sweep_set(
    const Mixture* mixture, Context* context, Point* point, bint wants_statistics, bint hard,
    const RowOutputs* outputs,
) noexcept nogil:
    """Run the E-step on the point's data set, from its coefficients to statistics and objective.

    Results for each row are written to `outputs`, unless that is NULL. With `hard`, the objective
    is that of the likeliest assignment.
    """
    cdef EncodedSweep request
    if mixture.is_fused:
        request = sweep_of(mixture.rows, point.set, 0, PY_SSIZE_T_MAX)
        request.sweep.wants_statistics, request.sweep.hard = wants_statistics, hard
        if outputs != NULL:
            request.sweep.outputs = outputs[0]
        point.request = &request
        call_family(mixture, families.SWEEP, context, point)
    else:
        sweep_through_structure(mixture, context, point, wants_statistics, hard, outputs)
    point.objective = point.statistics[0] if isfinite(point.statistics[0]) else -INFINITY


cdef void step_once(const Mixture* mixture, Context* context, Point* point) noexcept nogil:
    """Run one E-step and the family's M-step at the point.

    If the M-step reports a loss of precision, both are repeated with the moments taken about the
    update.
    """
    cdef double* center = NULL
    cdef int _attempt
    call_family(mixture, families.PREPARE, context, point)
    for _attempt in range(2):
        point.vector, point.flag = center, False
        sweep_set(mixture, context, point, True, False, NULL)
        copy_theta(mixture, point.update, point.theta)
        call_family(mixture, families.MAXIMIZE, context, point)
        if center != NULL or not point.flag:
            break
        center = allocate(context, mixture.family.size)
        if center == NULL:
            return
        copy_theta(mixture, center, point.update)
    release(context, center)


cdef void family_step(
    const Mixture* mixture, Context* context, Point** points, Py_ssize_t count
) noexcept nogil:
    """Carry out FAMILY_STEP: the E-step and the family's M-step, without floors or ties."""
    cdef Point** copy
    cdef Py_ssize_t i
    if mixture.rows == NULL:
        in_python(mixture, "step", context, points, count)
        return
    for i in range(count):
        copy = copies_of(mixture, context, points + i, 1)
        if copy == NULL:
            return
        step_once(mixture, context, copy[0])
        points[i].objective = copy[0].objective
        release(context, copy)


cdef void log_likelihood(
    const Mixture* mixture, Context* context, Point** points, Py_ssize_t count
) noexcept nogil:
    """Carry out LOG_LIKELIHOOD: set each point's objective, without a prior or an M-step."""
    cdef Point** copy
    cdef Py_ssize_t i
    if mixture.rows == NULL:
        in_python(mixture, "log_likelihood", context, points, count)
    for i in range(0 if mixture.rows == NULL else count):
        copy = copies_of(mixture, context, points + i, 1)
        if copy == NULL:
            return
        copy[0].flag, copy[0].vector = True, NULL
        call_family(mixture, families.PREPARE, context, copy[0])
        sweep_set(mixture, context, copy[0], False, points[i].flag, NULL)
        points[i].objective = copy[0].objective
        release(context, copy)
    add_term(mixture.structure, structures.DESIGN_TERM, -1, context, points, count)


cdef double density_range(const Mixture* mixture, Context* context, Point* point) noexcept nogil:
    """Return an upper bound on the range (maximum - minimum) of the rows' log-densities.

    A row's log-density exceeds that of its likeliest component by at most log k, and the latter
    needs no exp. The bound is infinite unless the rows are independent and fit in one block. If it
    is finite, the point's objective becomes that of the likeliest assignment.
    """
    if mixture.rows == NULL or not mixture.is_fused:
        return INFINITY
    cdef EncodedSweep request = sweep_of(mixture.rows, point.set, 0, PY_SSIZE_T_MAX)
    cdef Py_ssize_t n = request.sweep.rows.n, i
    if n * mixture.family.k > BLOCK_ENTRIES:
        return INFINITY
    cdef Point** copy = copies_of(mixture, context, &point, 1)
    cdef double* logs = allocate(context, n)
    cdef double low = INFINITY, high = -INFINITY
    if not is_aborted(context):
        request.sweep.wants_statistics, request.sweep.outputs.log_density = False, logs
        request.sweep.hard = True
        copy[0].flag, copy[0].vector, copy[0].request = True, NULL, &request
        call_family(mixture, families.PREPARE, context, copy[0])
        call_family(mixture, families.SWEEP, context, copy[0])
        for i in range(n if copy[0].statistics[0] > -INFINITY else 0):
            low, high = min(logs[i], low), max(logs[i], high)
        point.objective = copy[0].statistics[0]
    release(context, logs)
    release(context, copy)
    return high - low + log(mixture.family.k) if high >= low else INFINITY


# The rows of several models side by side, with a value for each row and component. Each model
# contributes at most `most` rows of its data set, from row `first`. The Points must have arrays for
# coefficients and statistics.
cdef struct Block:
    Point** points
    Py_ssize_t count
    Py_ssize_t first
    Py_ssize_t most
    double* values  # (k, stride)
    Py_ssize_t stride


cdef inline Rows rows_in(const Mixture* mixture, const Block* block, Py_ssize_t i) noexcept nogil:
    """Return the rows of a block's i-th model, in the coordinates used for distances."""
    return some_rows(mixture.points, block.points[i].set, block.first, block.most)


cdef bint open_block(
    const Mixture* mixture, Context* context, Point** points, Py_ssize_t count, bint may_split,
    Block* block,
) noexcept nogil:
    """Set up a Block for as many of the leading models as are worth one call.

    With `may_split`, a long data set gets only its first rows, and the caller advances `first`. The
    caller releases `block.values`. Returns False if there is no memory.
    """
    cdef Py_ssize_t limit = BLOCK_ENTRIES // mixture.family.k + 1, rows
    block.points, block.count, block.first = points, 1, 0
    block.most = limit if may_split and not mixture.needs_whole_sets else PY_SSIZE_T_MAX
    block.stride = rows_in(mixture, block, 0).n
    while mixture.rows == NULL and block.count < count:
        rows = block.stride + rows_of(mixture.points, points[block.count].set).n
        if rows > limit:
            break
        block.stride, block.count = rows, block.count + 1
    block.values = allocate(context, mixture.family.k * block.stride)
    return block.values != NULL


cdef void take_half(
    const Mixture* mixture, Context* context, const Block* block, Stage stage
) noexcept nogil:
    """Run half of a sweep on a block, under each model's theta.

    By `stage`, it either writes the log joint densities to `block.values`, or accumulates
    statistics from the posterior probabilities there.
    """
    if is_aborted(context):
        return
    if mixture.rows != NULL:  # and so the block has one model
        block.points[0].flag = True
        call_family(mixture, families.PREPARE, context, block.points[0])
        sweep_half(
            mixture, context, block.points[0], block.first, block.most, block.values, block.stride,
            stage,
        )
    else:
        ask_for_half(mixture, context, block, stage)


cdef void ask_for_half(
    const Mixture* mixture, Context* context, const Block* block, Stage stage
) noexcept with gil:
    try:
        take_half_in_python(mixture, block, stage)
    except BaseException as error:
        fail(context, error)


cdef int take_half_in_python(const Mixture* mixture, const Block* block, Stage stage) except -1:
    """Do the work of `take_half` through the Python hooks, by way of a copy of the values."""
    cdef Py_ssize_t k = mixture.family.k, i
    lengths = np.array([rows_in(mixture, block, i).n for i in range(block.count)], np.intp)
    cdef Py_ssize_t n = lengths.sum()
    values = np.empty((k, n))
    cdef double* shared = matrix(values, k, n)
    for i in range(k if stage == STATISTICS else 0):
        memcpy(shared + i * n, block.values + i * block.stride, n * sizeof(double))
    hook = getattr(<object>mixture.hooks, "statistics" if stage == STATISTICS else "log_joint")
    hook(view_of(mixture.family, block.points, block.count), block.first, lengths, values)
    for i in range(0 if stage == STATISTICS else k):
        memcpy(block.values + i * block.stride, shared + i * n, n * sizeof(double))
    return 0

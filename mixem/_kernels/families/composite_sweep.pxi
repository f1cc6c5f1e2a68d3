# The E-step of a composite family. A sweep is split into two halves: the first adds up the parts'
# log-densities, and the second accumulates each part's statistics under the shared posteriors.

cdef void sweep_part(
    const Part* part, const Encoded* rows, Context* context, const Point* whole, double* joint,
    Py_ssize_t stride, Stage stage,
) noexcept nogil:
    """Run one half of a part's sweep, on the rows of `joint` (k, stride) for the part's components.

    The density stages write log-densities to `joint`. STATISTICS reads weighted posteriors from it.
    """
    cdef const EncodedSweep* outer = <const EncodedSweep*>whole.request
    cdef Py_ssize_t k = part.family.k, n = outer.sweep.rows.n, c
    cdef EncodedSweep request = sweep_of(rows, outer.set, outer.first, n)
    cdef bint is_scattered = part.components[k - 1] - part.components[0] >= k
    cdef double* lines = allocate(context, k * n) if is_scattered else NULL
    cdef Point point = whole[0]
    cdef Point* only = &point
    request.sweep.wants_statistics, request.sweep.outputs.stage = stage == STATISTICS, stage
    request.sweep.outputs.by_component = joint + part.components[0] * stride
    request.sweep.outputs.stride = stride
    if is_scattered and lines == NULL:
        return
    for c in range(k if is_scattered else 0):
        request.sweep.outputs.by_component, request.sweep.outputs.stride = lines, n
        memcpy(lines + c * n, joint + part.components[c] * stride, n * sizeof(double))
    point.request, point.vector = &request, NULL
    point.coefficients += part.coefficients
    point.statistics += part.statistics
    call(part.family, SWEEP, context, &only, 1)
    for c in range(k if is_scattered and stage != STATISTICS else 0):
        memcpy(joint + part.components[c] * stride, lines + c * n, n * sizeof(double))
    release(context, lines)


cdef inline const unsigned char* marks_of(
    const EncodedSweep* request, const unsigned char* marks
) noexcept nogil:
    """Advance an array of per-row flags to the request's first row. NULL stays NULL."""
    if marks == NULL:
        return NULL
    return marks + request.encoded.sets.bounds[request.set] + request.first


cdef void add_densities(
    const Composite* family, Context* context, const Point* point, double* joint, Py_ssize_t stride,
    bint is_first,
) noexcept nogil:
    """Add the log joint densities, log weight + log f_c(x), to `joint` (k, stride).

    With `is_first` they overwrite `joint` instead. A row whose values are all missing gets the log
    weights alone.
    """
    cdef const EncodedSweep* request = <const EncodedSweep*>point.request
    cdef const unsigned char* is_atom = marks_of(request, request.encoded.is_atom)
    cdef const unsigned char* is_all_missing = marks_of(request, request.encoded.is_all_missing)
    cdef const double* offset = point.coefficients
    cdef Py_ssize_t k = family.operations.k, n = request.sweep.rows.n, c, i, index
    cdef bint overwrites = is_first and family.parts[0].family.k == k
    cdef const Part* part
    cdef double* line
    if family.n_inner:
        nested_half(
            family, context, point, joint, stride, FIRST_DENSITIES if is_first else DENSITIES
        )
        return
    for c in range(k):
        overwrites &= offset[c] == 0
    for c in range(0 if overwrites else k):
        line = joint + c * stride
        for i in range(n):
            line[i] = offset[c] if is_first else line[i] + offset[c]
    for index in range(family.n_parts):
        part = family.parts + index
        sweep_part(
            part, request.encoded.parts + index, context, point, joint, stride,
            FIRST_DENSITIES if overwrites and index == 0 else DENSITIES,
        )
        # A continuous component has probability zero of producing the value of a point mass.
        for c in range(part.family.k if is_atom != NULL and not part.is_discrete else 0):
            for i in range(n):
                if is_atom[i]:
                    joint[part.components[c] * stride + i] = -INFINITY
    for i in range(n if is_all_missing != NULL else 0):
        for c in range(k if is_all_missing[i] else 0):
            joint[c * stride + i] = offset[c]


cdef inline double sum_of(const double* values, Py_ssize_t n) noexcept nogil:
    """Return the sum of n values, using four running sums that the processor can add in parallel.
    """
    cdef double a = 0, b = 0, c = 0, d = 0
    cdef Py_ssize_t i
    for i in range(0, n - 3, 4):
        a, b, c, d = a + values[i], b + values[i + 1], c + values[i + 2], d + values[i + 3]
    for i in range(n - n % 4, n):
        a += values[i]
    return (a + b) + (c + d)


cdef struct Counting:
    const double* posterior  # (k, stride)
    Py_ssize_t stride
    Py_ssize_t n
    double* counts  # (k,), out


cdef void count_component(void* counting, Py_ssize_t c, int _thread) noexcept nogil:
    """Sum the weighted posteriors of component c into its count, as one task of `parallel_for`."""
    cdef const Counting* job = <const Counting*>counting
    job.counts[c] = sum_of(job.posterior + c * job.stride, job.n)


cdef void take_statistics(
    const Composite* family, Context* context, Point* point, double* posterior, Py_ssize_t stride
) noexcept nogil:
    """Compute the counts and every part's statistics from the weighted posteriors (k, stride).

    A row whose values are all missing was encoded with a neighbouring row's values, so the parts
    are given posteriors of zero for it.
    """
    cdef const EncodedSweep* request = <const EncodedSweep*>point.request
    cdef const unsigned char* is_all_missing = marks_of(request, request.encoded.is_all_missing)
    cdef Py_ssize_t k = family.operations.k, n = request.sweep.rows.n, c, i, index
    cdef double* seen = NULL if is_all_missing == NULL else allocate(context, k * n)
    memset(point.statistics, 0, family.operations.statistics_size * sizeof(double))
    if family.n_inner:  # the nested family's part handles rows whose values are all missing
        nested_half(family, context, point, posterior, stride, STATISTICS)
        return
    for c in range(k if seen != NULL else 0):
        for i in range(n):
            seen[c * n + i] = 0 if is_all_missing[i] else posterior[c * stride + i]
    cdef Counting job = Counting(posterior, stride, n, point.statistics + 1)
    if seen != NULL and not family.counts_all_missing:
        job.posterior, job.stride = seen, n
    parallel_for(k, count_component, &job, team_size(context.threads, k, 4.0 * k * n))
    for index in range(family.n_parts):
        sweep_part(
            family.parts + index, request.encoded.parts + index, context, point,
            posterior if seen == NULL else seen, stride if seen == NULL else n, STATISTICS,
        )
    release(context, seen)


cdef void sweep_in_blocks(const Composite* family, Context* context, Point* point) noexcept nogil:
    """Run a complete E-step on independent rows, one cache-sized block of rows at a time."""
    cdef const EncodedSweep* request = <const EncodedSweep*>point.request
    cdef Py_ssize_t k = family.operations.k, size = family.operations.statistics_size
    cdef Py_ssize_t n = request.sweep.rows.n, length = min(n, BLOCK_ENTRIES // k + 1), first = 0
    cdef double* joint = allocate(context, k * length + size + 2 * k + 1)
    if joint == NULL:
        return
    cdef double* zeros = joint + k * length + size
    cdef double* totals = zeros + k
    cdef Components model = plain_components(zeros, NULL, NULL, NULL)
    cdef Point block = point[0]
    cdef EncodedSweep rows
    cdef Sweep given = request.sweep
    memset(zeros, 0, k * sizeof(double))
    block.request, block.statistics = &rows, joint + k * length
    while first < n:
        rows = sweep_of(request.encoded, request.set, request.first + first, min(length, n - first))
        add_densities(family, context, &block, joint, length, True)
        given.rows = Rows(
            <const char*>joint, rows.sweep.rows.n, sizeof(double), length * sizeof(double), False,
            rows.sweep.rows.weight, rows.sweep.rows.label,
        )
        given.outputs = from_row(request.sweep.outputs, first, k)
        given.outputs.by_component, given.outputs.stride = joint, length
        sweep_with(context, &given, plain_plan(k, k, GIVEN, COUNTS, False, False), &model, totals)
        if given.wants_statistics:
            take_statistics(family, context, &block, joint, length)
            add_scaled(point.statistics + 1, 1, block.statistics + 1, size - 1)
        point.statistics[0] += totals[0]
        first += length
    release(context, joint)


cdef void sweep(const Composite* family, Context* context, Point* point) noexcept nogil:
    """SWEEP of a composite family: a complete E-step, or the half that the request's stage names.

    `point.request` must be an EncodedSweep.
    """
    cdef const Sweep* request = <const Sweep*>point.request
    cdef Stage stage = request.outputs.stage
    cdef Py_ssize_t c
    memset(point.statistics, 0, family.operations.statistics_size * sizeof(double))
    for c in range(family.operations.k):
        if isnan(point.coefficients[c]):
            point.statistics[0] = -INFINITY
            return
    if stage == WHOLE:
        sweep_in_blocks(family, context, point)
    elif stage == STATISTICS:
        take_statistics(
            family, context, point, request.outputs.by_component, request.outputs.stride
        )
    else:
        add_densities(
            family, context, point, request.outputs.by_component, request.outputs.stride,
            stage == FIRST_DENSITIES,
        )

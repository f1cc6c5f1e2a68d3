# Nested families, whose components are themselves mixtures. Component c has the density sum_j v_cj
# f_cj(x), over m inner components.
#
# A nested family is a composite with a single part of k m components, in which number c m + j is
# inner component j of component c. In the parameter vector, the inner weights v directly follow the
# outer weights. The coefficients have their logarithms in the same place. The cache begins with the
# part's counts, from which the inner weights are estimated.
from mixem._kernels.engine.stopping cimport coincident_within
from mixem._kernels.structures.proportions cimport (
    mark_shares, precondition_weights, score_weights, share_out,
)
from mixem._kernels.support.random cimport standard_normal, uniform

# The floor of an inner weight, from which it can still leave the boundary.
cdef double LEAST_WEIGHT = 1e-100
# A fraction of the equal weight 1 / m. A start adds this much to each inner weight, and
# reinitialises an inner component that has less.
cdef double SPARE_SHARE = 0.01


cdef void weigh_inner(
    const Composite* family, Context* context, const Point* point, Py_ssize_t c, double* lines,
    Py_ssize_t n, const double* weight, RowOutputs outputs,
) noexcept nogil:
    """Run the E-step of the inner mixture of component c, for n rows.

    `lines` (k m, n) holds the log-densities of all inner components. The results go to `outputs`.
    """
    cdef Py_ssize_t m = family.n_inner
    cdef double* totals = allocate(context, 1 + m)
    cdef Components model = plain_components(
        point.coefficients + family.operations.k + c * m, NULL, NULL, NULL
    )
    cdef char* densities = <char*>(lines + c * m * n)
    cdef Sweep request = plain_sweep(
        Rows(densities, n, sizeof(double), n * sizeof(double), False, weight, NULL), m
    )
    request.wants_statistics, request.outputs = False, outputs
    if totals != NULL:
        sweep_with(context, &request, plain_plan(m, m, GIVEN, COUNTS, False, False), &model, totals)
    release(context, totals)


cdef void nested_half(
    const Composite* family, Context* context, const Point* point, double* joint, Py_ssize_t stride,
    Stage stage,
) noexcept nogil:
    """Run one half of a nested family's sweep: the log joint densities, or the statistics.

    The statistics half recomputes the inner densities, since nothing can be kept between the
    halves.
    """
    cdef const EncodedSweep* request = <const EncodedSweep*>point.request
    cdef Py_ssize_t k = family.operations.k, m = family.n_inner, first = 0, c, i, n
    cdef Py_ssize_t size = family.operations.statistics_size
    cdef Py_ssize_t length = min(request.sweep.rows.n, BLOCK_ENTRIES // (k * m) + 1)
    cdef double* lines = allocate(context, (k * m + 1) * length + size)
    if lines == NULL:
        return
    cdef double* logs = lines + k * m * length
    cdef double* outer
    cdef double before
    cdef RowOutputs outputs = row_outputs(NULL, NULL, NULL)
    cdef Part part = family.parts[0]
    cdef Point block = point[0]
    cdef EncodedSweep rows
    part.components, block.request, block.statistics = family.inner_numbers, &rows, logs + length
    memset(block.statistics, 0, size * sizeof(double))
    while first < request.sweep.rows.n and not is_aborted(context):
        n = min(length, request.sweep.rows.n - first)
        rows = sweep_of(request.encoded, request.set, request.first + first, n)
        sweep_part(&part, request.encoded.parts, context, &block, lines, n, FIRST_DENSITIES)
        for c in range(k):
            outer = joint + c * stride + first
            if stage == STATISTICS:
                point.statistics[1 + c] += sum_of(outer, n)
                outputs.by_component, outputs.stride = lines + c * m * n, n
                weigh_inner(family, context, point, c, lines, n, outer, outputs)
                continue
            outputs.log_density = logs
            weigh_inner(family, context, point, c, lines, n, NULL, outputs)
            for i in range(n):
                before = point.coefficients[c] + (outer[i] if stage == DENSITIES else 0)
                outer[i] = -INFINITY if isnan(logs[i]) else before + logs[i]
        if stage == STATISTICS:
            for i in range(k * m * n):  # NaN comes from a row that is impossible under a component
                lines[i] = 0 if isnan(lines[i]) else lines[i]
            sweep_part(&part, request.encoded.parts, context, &block, lines, n, STATISTICS)
            add_scaled(point.statistics + 1 + k, 1, block.statistics + 1 + k, size - 1 - k)
        first += n
    release(context, lines)


cdef void step_inner_weights(
    const Composite* family, int operation, Point* point, Py_ssize_t c
) noexcept nogil:
    """Carry out the part of an operation that concerns the inner weights of outer component c."""
    cdef Py_ssize_t m = family.n_inner, at = family.operations.k + c * m, j
    cdef const double* counts = point.cache + c * m
    cdef double total = 0, trials = 0
    for j in range(m):
        if operation == PREPARE:
            point.coefficients[at + j] = log(point.theta[at + j])
            if not point.theta[at + j] >= 0:
                point.coefficients[c] = NAN
        elif operation == GUESS:
            point.theta[at + j] = 1.0 / m
        elif operation == SCALES:
            point.vector[at + j] = sqrt(point.theta[at + j])
        elif operation == CONSTRAIN:
            point.vector[at + j] = kept(
                Range(0, INFINITY, LEAST_WEIGHT, 1), point.vector[at + j], point.update[at + j]
            )
        elif operation == INNER_COUNTS and family.kinds[j] >= 0:
            point.variances[c * family.operations.d] = min(
                point.variances[c * family.operations.d], counts[j]
            )
        elif operation == LEAVE_BOUNDARY or operation == SOFTEN:
            total += counts[j]
        elif operation == ON_BOUNDARY:
            point.vector[at + j], trials = 1, trials + counts[j]
    if operation == ON_BOUNDARY:
        mark_shares(m, point.theta + at, trials / point.value, point.vector + at)
    elif operation == MAXIMIZE:
        share_out(m, NULL, point.theta + at, counts, point.update + at)
        for j in range(at, at + m):
            point.update[j] = max(point.update[j], LEAST_WEIGHT)
    elif operation == SCORE:
        score_weights(m, NULL, point.theta + at, counts, point.vector + at)
    elif operation == PRECONDITION:
        precondition_weights(m, NULL, point.theta + at, counts, point.vector + at)
    for j in range(m if total > 0 else 0):
        if operation == SOFTEN:
            point.update[at + j] = (counts[j] / total + SPARE_SHARE / m) / (1 + SPARE_SHARE)
        elif (1 + 1e-6) * total * point.theta[at + j] < counts[j] < fewest_events():
            # Growing very slowly: raise it to an expected count of 0.1.
            point.vector[at + j] = 0.1 / max(total, 1.0)
    if operation == CONSTRAIN or operation == LEAVE_BOUNDARY:
        share_out(m, NULL, point.vector + at, point.vector + at, point.vector + at)


cdef Py_ssize_t host_of(
    const Composite* family, const Point* point, const double* scales, Py_ssize_t i, bint is_start
) noexcept nogil:
    """Return the inner component from which inner component i should be split off, or -1 for none.

    This host is the first earlier inner component, of the same kind and in the same outer
    component, that coincides with i. Failing that, if `is_start` and i has almost no rows, it is
    the one of that kind with the largest count.
    """
    cdef Py_ssize_t m = family.n_inner, first = i - i % m, n = family.n_places, largest = i
    cdef const Py_ssize_t* places = family.places + i * n
    cdef const Py_ssize_t* host_places
    cdef Py_ssize_t other, p
    cdef double total = 0
    for other in range(first, first + m if family.kinds[i % m] >= 0 else first):
        total += point.cache[other]
        if family.kinds[other % m] != family.kinds[i % m]:
            continue
        host_places, p = family.places + other * n, 0
        while p < n and (
            fabs(point.theta[places[p]] - point.theta[host_places[p]])
            <= coincident_within() * scales[places[p]]
        ):
            p += 1
        if p == n and other < i:
            return other
        largest = other if point.cache[other] > point.cache[largest] else largest
    return largest if is_start and largest != i and m * point.cache[i] < SPARE_SHARE * total else -1


cdef inline void run_on(
    const Composite* family, int operation, Context* context, Point point, double* vector
) noexcept nogil:
    """Run one of the family's operations on a copy of `point`, with this `vector` and no flag."""
    cdef Point* only = &point
    point.vector, point.flag = vector, False
    call(&family.operations, operation, context, &only, 1)


cdef bint add_split(
    const Composite* family, Context* context, const Point* point, const double* scales,
    Py_ssize_t j, bint is_start, double* steps, double* vector,
) noexcept nogil:
    """Add to `steps` a move that separates inner component j from its host, in each component.

    `host_of` defines the host. Returns whether any component has one.

    The direction is random, and is passed through the preconditioner, which preserves the family's
    linear constraints and favours the directions in which the host is wide. Each of the two moves
    by about one scale for a start, and by half of that from a saddle.
    """
    cdef Py_ssize_t k = family.operations.k, m = family.n_inner, n = family.n_places, c, p, host
    cdef const Py_ssize_t* places
    cdef const Py_ssize_t* host_places
    cdef double largest, length
    cdef bint has_any = False
    cdef uint64_t seed = point.seed + <uint64_t>(4096 * point.theta[0]) + (<uint64_t>j << 32)
    memset(vector, 0, family.operations.size * sizeof(double))
    for c in range(k):
        host = host_of(family, point, scales, c * m + j, is_start)
        for p in range(host * n, host * n + n if host >= 0 else host * n):
            if family.is_moved[family.places[p]] and scales[family.places[p]] > 0:
                vector[family.places[p]] = standard_normal(seed, p) / scales[family.places[p]]
                has_any = True
    if not has_any:
        return False
    if family.operations.functions[<int>PRECONDITION] != NULL:
        run_on(family, PRECONDITION, context, point[0], vector)
    else:
        for p in range(family.operations.size):
            vector[p] *= scales[p] * scales[p]
    for c in range(k):
        host, largest = host_of(family, point, scales, c * m + j, is_start), 1e-300
        if host < 0:
            continue
        places, host_places = family.places + (c * m + j) * n, family.places + host * n
        for p in range(n):
            if family.is_moved[host_places[p]] and (
                fabs(vector[host_places[p]]) > largest * scales[host_places[p]]
            ):
                largest = fabs(vector[host_places[p]]) / scales[host_places[p]]
        length = (0.5 + uniform(seed + 1, c) / 2) / (largest * (2 - is_start))
        for p in range(n):
            if p and places[p] == places[0]:  # the rest is padding
                break
            if family.is_moved[places[p]]:
                steps[places[p]] += length * vector[host_places[p]]
                steps[host_places[p]] -= length * vector[host_places[p]]
            if is_start:
                point.update[places[p]] = point.theta[host_places[p]]
        if is_start:
            point.update[k + host] = (point.update[k + host] + point.update[k + c * m + j]) / 2
            point.update[k + c * m + j] = point.update[k + host]
    return True


cdef void separate_inner(
    const Composite* family, Context* context, Point* point, bint is_start
) noexcept nogil:
    """Move apart inner components that coincide, since they form a saddle that EM never leaves.

    The result is in `point.update` if `is_start`, and otherwise in `point.vector`.
    """
    cdef const Operations* table = &family.operations
    cdef Py_ssize_t size = table.size, i, j
    cdef double* target = point.update if is_start else point.vector
    cdef double* scales = allocate(context, 4 * size + table.coefficient_size)
    if scales == NULL:
        return
    cdef double* steps = scales + size
    cdef double* trial = steps + size
    cdef Point at = point[0]
    cdef bint has_any = False, is_valid
    at.theta, at.coefficients = trial + size, trial + 2 * size
    memcpy(at.theta, point.update if is_start else point.theta, size * sizeof(double))
    memcpy(scales, at.theta, size * sizeof(double))
    memset(steps, 0, size * sizeof(double))
    run_on(family, SCALES, context, at, scales)
    for j in range(family.n_inner):
        has_any |= add_split(family, context, &at, scales, j, is_start, steps, trial)
    at.theta, at.update = trial, target
    for j in range(20 if has_any else 0):  # the steps are halved until the model is valid
        for i in range(size):
            trial[i] = target[i] + steps[i] / (1 << j)
            if table.calls_python and target[i] > 0:  # a user's family does not declare its ranges
                trial[i] = max(trial[i], target[i] / 2)
        run_on(family, CONSTRAIN, context, at, trial)
        run_on(family, PREPARE, context, at, NULL)
        is_valid = not is_aborted(context)
        for i in range(table.k):
            is_valid &= not isnan(at.coefficients[i])
        if is_valid:
            memcpy(target, trial, size * sizeof(double))
            break
    release(context, scales)


cdef void in_nested(
    const Operations* table, int operation, Context* context, Point** points, Py_ssize_t count
) noexcept nogil:
    """Run an operation of a nested family: first on the inner components, then on their weights."""
    cdef const Composite* family = <const Composite*>table
    cdef Py_ssize_t c, i
    in_each_part(table, operation, context, points, count)
    for i in range(0 if operation == SWEEP or is_aborted(context) else count):
        for c in range(table.k):
            step_inner_weights(family, operation, points[i], c)
        if operation == SOFTEN or operation == LEAVE_BOUNDARY:
            separate_inner(family, context, points[i], operation == SOFTEN)


cdef class NestedFamily(CompositeFamily):
    """The table of operations for components that are themselves mixtures.

    Construct it like a CompositeFamily with one part, and then call `nest`.
    """
    cdef readonly tuple inner  # the `kinds` and `places` that `nest` was given

    def nest(self, kinds, places, is_moved):
        """Declare the m inner components that make up each of the k outer components.

        `kinds` (m,) has equal numbers for inner components of the same family, and -1 for those
        without parameters. `places` (k m, n) lists the indices of each inner component's parameters
        in the parameter vector, padded by repeating the first. `is_moved` marks the parameters that
        may change when coincident inner components are moved apart.
        """
        cdef Operations* table = &self.family.operations
        cdef Part* part = <Part*>self.memory.start
        cdef Py_ssize_t m = len(kinds), count = table.k * m
        cdef int operation
        require(self.family.n_parts == 1 and self.family.n_inner == 0, "parts")
        require(part.family.k == count and part.parameters == table.k + count, "inner components")
        self.kept_arrays += [kinds, places, is_moved, numbers := np.arange(count)]
        self.inner = kinds, places
        self.family.n_inner, self.family.n_places = m, places.shape[1]
        self.family.kinds = <const Py_ssize_t*>address(kinds, "lq", 8, m, 1, NULL)
        self.family.places = indices(places.ravel(), places.size, table.size)
        self.family.is_moved = flags(is_moved, table.size, 1)
        self.family.inner_numbers = indices(numbers, count, count)
        require(len(places) == count and places.flags.c_contiguous, "places")
        part.coefficients += count
        table.coefficient_size += count
        table.batched = in_nested
        for operation in (
            PREPARE, MAXIMIZE, SCALES, CONSTRAIN, GUESS, LEAVE_BOUNDARY, SOFTEN, INNER_COUNTS,
            ON_BOUNDARY,
        ):
            table.functions[operation] = in_batches

# The E-step of a growth mixture, at a cost for each group that does not grow with its rows.
#
# Let R be the columns of Z in the first q rows of a group's triangular factor (growth_rows.pxi).
# Those rows have the covariance matrix v (I + B B'), where B = R L / sqrt(v), and the other rows
# are independent with variance v. If W is the inverse Cholesky factor of I + B B', and e are the
# whitened residuals of all rows, then a group of N rows has the log-density
#
#     log p = -N log(2 pi v) / 2 + log det W - e' e / 2.

# The layout of a Point's `coefficients`. After the k offsets, each component has 1 / v, -log(2 pi
# v) / 2, L / sqrt(v), and the vector (-b, 1) / sqrt(v), which takes a row [x y] to its standardised
# residual.
cdef enum:
    PRECISION, LOG_CONSTANT, ROOT


cdef inline Py_ssize_t model_size(const Growth* family) noexcept nogil:
    """Return the number of doubles that `prepare` writes for a component, besides its offset."""
    return ROOT + family.q * family.q + family.p + 1


cdef void prepare(const Operations* table, Context* _context, Point* point) noexcept nogil:
    """The PREPARE operation: convert theta to the coefficients that the sweep takes. A component's
    offset is its log weight, or NaN if its parameters are invalid."""
    cdef const Growth* family = <const Growth*>table
    cdef Py_ssize_t k = table.k, p = family.p, q = family.q, c, j
    cdef double variance, scale
    cdef double* model
    cdef double* line
    for c in range(k):
        model = point.coefficients + k + c * model_size(family)
        variance, line = point.theta[table.size - k + c], model + <int>ROOT + q * q
        model[<int>PRECISION] = 1 / variance
        model[<int>LOG_CONSTANT] = -log(2 * M_PI * variance) / 2
        line[p] = scale = 1 / sqrt(variance)
        read_root(family, point.theta, c, scale, model + <int>ROOT)
        for j in range(p):
            line[j] = -scale * point.theta[k + c * p + family.order[j]]
        point.coefficients[c] = log(point.theta[c])
        for j in range(model_size(family)):
            if not isfinite(model[j]):
                point.coefficients[c] = NAN


# One group under one component, in scratch memory.
cdef struct Group:
    Py_ssize_t length  # rows in its factor, which is padded with zeros to at least q rows
    double count  # its number of rows, counted with their weights
    double* factor  # (p + 1, p + 1)
    double* residuals  # (p + 1,): e
    double* whitener  # (q, q): W
    double* rows  # (q, p): W times the first rows of X
    double* scratch  # 2 q q


cdef inline bint read_group(
    const Growth* family, const Rows* rows, Py_ssize_t carrier, Group* group
) noexcept nogil:
    """Copy the triangular factor of the group with this carrier row into `group`. Returns False if
    the factor does not lie wholly within `rows`."""
    cdef Py_ssize_t width = family.p + 1, i, j
    cdef Py_ssize_t length = <Py_ssize_t>cell(rows, carrier, LENGTH)
    cdef Py_ssize_t first = carrier - <Py_ssize_t>cell(rows, carrier, BEHIND)
    if first < 0 or first + length > rows.n or length > width:
        return False
    group.length, group.count = max(length, family.q), cell(rows, carrier, COUNT)
    for i in range(group.length):
        for j in range(width):
            group.factor[i * width + j] = cell(rows, first + i, VALUES + j) if i < length else 0
    return True


cdef inline double whiten_group(
    Py_ssize_t q, Py_ssize_t p, const double* model, Group* group
) noexcept nogil:
    """Return a group's log-density under one component, whose prepared coefficients are `model`.
    This also sets the group's whitener W and its whitened residuals e."""
    cdef const double* root = model + <int>ROOT
    cdef double* loading = group.scratch
    cdef double* covariance = loading + q * q
    cdef double* residuals = group.residuals
    cdef Py_ssize_t i
    for i in range(group.length):
        residuals[i] = short_dot(group.factor + i * (p + 2), root + q * q + i, p + 1 - i)
    for i in range(q):
        product(loading + i * q, 1, False, group.factor + i * (p + 1), False, root, False, 1, q, q)
    product(covariance, 1, False, loading, False, loading, True, q, q, q)
    for i in range(q):
        covariance[i * (q + 1)] += 1
    cdef double log_determinant = whitener(q, covariance, NULL, group.whitener)
    if not isfinite(log_determinant):
        return -INFINITY
    for i in range(q - 1, -1, -1):
        residuals[i] = short_dot(group.whitener + i * q, residuals, i + 1)
    return (
        group.count * model[<int>LOG_CONSTANT] + log_determinant
        - short_dot(residuals, residuals, group.length) / 2
    )


cdef inline void add_group(
    Py_ssize_t q, Py_ssize_t p, double precision, const Group* group, double weight, Sums sums
) noexcept nogil:
    """Add a group's statistics, times its posterior `weight`, to one component's sums.
    `whiten_group` must have been called for the same group and component."""
    cdef double* a = group.scratch
    cdef double* unwhitened = a + q
    cdef const double* row
    cdef double scale = sqrt(precision)
    cdef Py_ssize_t first, i, j
    memset(group.rows, 0, q * p * sizeof(double))
    memset(a, 0, q * sizeof(double))
    for i in range(q):
        for j in range(i + 1):
            add_times(group.rows + i * p, group.whitener[i * q + j], group.factor + j * (p + 1), p)
        add_times(a, scale * group.residuals[i], group.rows + i * p, q)
    for i in range(min(group.length, p)):
        row = group.rows + i * p if i < q else group.factor + i * (p + 1)
        first = 0 if i < q else i
        add_times(sums.gradient, weight * scale * group.residuals[i], row, p)
        for j in range(first, p):
            add_times(
                sums.information + j * p + first, weight * precision * row[j], row + first,
                j + 1 - first,
            )
    product(sums.products, weight, True, a, False, a, False, q, 1, q)
    product(unwhitened, 1, False, group.whitener, True, group.residuals, False, q, q, 1)
    sums.totals[<int>ROWS] += weight * group.count
    sums.totals[<int>GROUPS] += weight
    sums.totals[<int>RESIDUAL_SQUARES] += weight * (
        short_dot(unwhitened, unwhitened, q)
        + short_dot(group.residuals + q, group.residuals + q, group.length - q)
    )
    sums.totals[<int>TRACE] += weight * (
        group.count - q + short_dot(group.whitener, group.whitener, q * q)
    )


cdef inline void sweep_group(
    Py_ssize_t q, const Growth* family, Point* point, Py_ssize_t carrier, Group* group
) noexcept nogil:
    """Process one group under every component: add its log-densities to its carrier row's outputs,
    or in the STATISTICS stage read its posterior probabilities there and accumulate its
    statistics."""
    cdef const Sweep* request = <const Sweep*>point.request
    cdef Py_ssize_t k = family.operations.k, c
    cdef double repeats = cell(&request.rows, carrier, REPEATS)
    cdef const double* model
    cdef double* value
    for c in range(k):
        model = point.coefficients + k + c * model_size(family)
        value = request.outputs.by_component + c * request.outputs.stride + carrier
        if request.outputs.stage != STATISTICS:
            value[0] += whiten_group(q, family.p, model, group) / repeats
        elif value[0] > 0 and whiten_group(q, family.p, model, group) > -INFINITY:
            add_group(
                q, family.p, model[<int>PRECISION], group, value[0] / repeats,
                sums_of(family, point.statistics, c),
            )


cdef void sweep(const Operations* table, Context* context, Point* point) noexcept nogil:
    """The SWEEP operation: compute either the groups' log-densities or the M-step's statistics. The
    first statistic becomes -inf for an invalid model, an incomplete group or a fused sweep."""
    cdef const Growth* family = <const Growth*>table
    cdef const Sweep* request = <const Sweep*>point.request
    cdef Py_ssize_t p = family.p, q = family.q, n = request.rows.n, c, i
    cdef bint is_valid = request.outputs.stage != WHOLE
    cdef double* line
    cdef Group group
    memset(point.statistics, 0, table.statistics_size * sizeof(double))
    for c in range(table.k):
        is_valid &= not isnan(point.coefficients[c])
    group.factor = allocate(context, (p + 1) * (p + 2) + q * (3 * q + p)) if is_valid else NULL
    if group.factor == NULL:
        point.statistics[0] = -INFINITY
        return
    group.residuals = group.factor + (p + 1) * (p + 1)
    group.whitener = group.residuals + p + 1
    group.rows, group.scratch = group.whitener + q * q, group.whitener + q * (q + p)
    for c in range(0 if request.outputs.stage == STATISTICS else table.k):
        line = request.outputs.by_component + c * request.outputs.stride
        if request.outputs.stage == FIRST_DENSITIES:
            memset(line, 0, n * sizeof(double))
        for i in range(n if point.coefficients[c] else 0):
            line[i] += point.coefficients[c]
    for i in range(n):
        if cell(&request.rows, i, LENGTH) == 0:
            continue
        if is_raised(&context.control.alarm, context.thread, table.k * (200.0 + p * p * p)):
            break
        if not read_group(family, &request.rows, i, &group):
            point.statistics[0] = -INFINITY
        elif q == 1:  # so that the loops are compiled for the usual sizes
            sweep_group(1, family, point, i, &group)
        elif q == 2:
            sweep_group(2, family, point, i, &group)
        else:
            sweep_group(q, family, point, i, &group)
    release(context, group.factor)

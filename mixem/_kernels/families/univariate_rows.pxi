# The E-step of a family of one variable: its encoder, PREPARE and SWEEP.


cdef bint encode_values(
    const Encoder* encoder, const Encoding* request, Py_ssize_t first, Py_ssize_t stop
) noexcept nogil:
    """Encode the rows from `first` to below `stop` for a family of one variable.

    It writes whichever outputs the request wants, column by column, so that the inner loops write
    adjacent numbers. Returns False if the rows were wrongly assumed to be complete.
    """
    cdef const Formulas* formulas = <const Formulas*>encoder.details
    cdef Py_ssize_t j
    if request.bytes != NULL:
        return pack_values(encoder, request, first, stop)
    if formulas.density == BITS and request.outside != NULL:
        return mark_non_binary(encoder, request, first, stop)
    if request.log_base != NULL:
        memset(request.log_base + first, 0, (stop - first) * sizeof(double))
    for j in range(encoder.d):
        if request.outside != NULL:
            mark_outside(formulas, request[0], encoder.d, j, first, stop)
        if request.points != NULL:
            write_points(formulas, request[0], encoder.d, j, first, stop)
        if request.columns != NULL and not write_statistics(encoder, request[0], j, first, stop):
            return False
    return True


cdef inline double size_of(const Encoding* request, Py_ssize_t i, Py_ssize_t j) noexcept nogil:
    """Return the trials or exposure of the value in row i and column j, which is 1 by default."""
    return 1 if request.sizes.x == NULL else cell(&request.sizes, i, j)


cdef void mark_outside(
    const Formulas* formulas, Encoding request, Py_ssize_t d, Py_ssize_t j, Py_ssize_t first,
    Py_ssize_t stop,
) noexcept nogil:
    """Mark the values of column j that are outside the support and not missing."""
    cdef Py_ssize_t i
    cdef double x
    for i in range(first, stop):
        x = cell(&request.rows, i, j)
        if not (formulas.in_support(x, size_of(&request, i, j)) or isnan(x)):
            request.outside[i * d + j] = True


cdef void write_points(
    const Formulas* formulas, Encoding request, Py_ssize_t d, Py_ssize_t j, Py_ssize_t first,
    Py_ssize_t stop,
) noexcept nogil:
    """Write the coordinates of column j that starts use, or NaN for a missing or invalid value."""
    cdef double* points = request.points + j * request.rows.n
    cdef double x, size
    cdef Py_ssize_t i
    for i in range(first, stop):
        x, size = cell(&request.rows, i, j), size_of(&request, i, j)
        points[i] = x / size if isfinite(x) and formulas.in_support(x, size) else NAN
    for i in range(first, stop if formulas.second_coordinate != NULL else first):
        points[d * request.rows.n + i] = formulas.second_coordinate(points[i])
    for i in range(first, stop if formulas.coordinate != NULL else first):
        points[i] = formulas.coordinate(points[i])


cdef bint write_statistics(
    const Encoder* encoder, Encoding request, Py_ssize_t j, Py_ssize_t first, Py_ssize_t stop
) noexcept nogil:
    """Write the statistics and sizes of column j, and add its log base measure to the rows'.

    A missing or invalid value becomes zeros, with a size of zero. If the encoding has no sizes,
    such a value makes the function return False.
    """
    cdef const Formulas* formulas = <const Formulas*>encoder.details
    cdef int n_encoded = 1 if formulas.density == POINTWISE else formulas.n_statistics, s
    cdef bint has_sizes = not request.assumes_complete or encoder.complete_width == encoder.width
    cdef Py_ssize_t block = encoder.d * request.rows.n, i
    cdef double* column = request.columns + j * request.rows.n
    cdef double statistics[MOST_STATISTICS]
    cdef double x, size
    for i in range(first, stop):
        x, size = cell(&request.rows, i, j), size_of(&request, i, j)
        if isfinite(x) and formulas.in_support(x, size):
            request.log_base[i] += formulas.encode(x, size, statistics)
        elif has_sizes:
            request.log_base[i] += 0 if isnan(x) else -INFINITY
            memset(statistics, 0, sizeof(statistics))
            size = 0
        else:
            return False
        for s in range(n_encoded):
            column[s * block + i] = statistics[s]
        if has_sizes:
            column[n_encoded * block + i] = size
    return True


cdef bint mark_non_binary(
    const Encoder* encoder, const Encoding* request, Py_ssize_t first, Py_ssize_t stop
) noexcept nogil:
    """Mark the values that are not 0, 1 or missing.

    Binary data are often wide, so this special loop has neither a call nor a branch.
    """
    cdef unsigned char* outside = request.outside
    cdef Rows rows = request.rows
    cdef Py_ssize_t d = encoder.d, i, j
    cdef double x
    for i in range(first, stop):
        for j in range(d):
            x = cell(&rows, i, j)
            outside[i * d + j] = fabs(x * (1 - x)) > 0
    return True


cdef bint pack_values(
    const Encoder* encoder, const Encoding* request, Py_ssize_t first, Py_ssize_t stop
) noexcept nogil:
    """Pack rows of 0 and 1 into bits: d bits for x == 1 and then, if there is room, d for x == 0.

    Returns False if the rows were wrongly assumed to be complete.
    """
    cdef size_t d = encoder.d, j
    cdef size_t width = encoder.complete_width if request.assumes_complete else encoder.width
    cdef unsigned char* row
    cdef bint is_complete, is_outside
    cdef double x
    cdef Py_ssize_t i
    for i in range(first, stop):
        row, is_complete, is_outside = request.bytes + i * (width // BITS_PER_BYTE), True, False
        for j in range(d):
            x = cell(&request.rows, i, j)
            row[j // BITS_PER_BYTE] |= (x == 1) << (j % BITS_PER_BYTE)
            if width >= 2 * d:
                row[(d + j) // BITS_PER_BYTE] |= (x == 0) << ((d + j) % BITS_PER_BYTE)
            if x * (1 - x) != 0:
                is_complete, is_outside = False, is_outside or not isnan(x)
        if not request.assumes_complete:
            request.log_base[i] = -INFINITY if is_outside else 0
        elif not is_complete:
            return False
    return True


cdef Encoder encoder_for(const Formulas* formulas, Py_ssize_t d) noexcept nogil:
    """Return the Encoder for d columns of a family of one variable."""
    cdef Py_ssize_t complete = formulas.n_statistics * d, width = complete + d
    if formulas.density == POINTWISE:
        complete = width = 2 * d
    elif formulas.density == BITS:
        complete, width = round_up(d, BITS_PER_BYTE), round_up(2 * d, BITS_PER_BYTE)
    return Encoder(
        encode_values, formulas, d, width, complete, d * (1 + (formulas.second_coordinate != NULL)),
        formulas.density == BITS, False, True, 0,
    )


cdef class UnivariateEncoder(RowEncoder):
    """The row encoder for d columns of the named family of one variable."""

    def __cinit__(self, str name, Py_ssize_t d):
        self.encoder = encoder_for(registered(name), d)


cdef bint encode_observed(
    const Univariate* family, const Rows* rows, const double* sizes, int threads, double* columns,
    double* points, double* log_base,
) noexcept nogil:
    """Encode rows that must be fully observed, and return whether they are valid.

    The family must have one coordinate per column, and must not be bit-packed.

    sizes:    (n,), or NULL.
    columns:  out (family.encoded.plan.d, n).
    points:   out (d, n).
    log_base: out (n,).

    A row is invalid if a value is missing or outside the support, or its size is not positive and
    finite. An invalid row of weight zero is accepted, and is encoded as zeros.
    """
    cdef Py_ssize_t n = rows.n, d = family.encoded.operations.d, width = family.encoded.plan.d, i, j
    cdef Encoder encoder = encoder_for(family.formulas, d)
    cdef Rows by_row = Rows(<const char*>sizes, n, sizeof(double), 0, False, NULL, NULL)
    cdef Encoding request = Encoding(
        rows[0], by_row, False, columns, NULL, log_base, points, NULL, rows[0]
    )
    cdef bint is_valid
    encode_rows(&encoder, &request, threads)
    for i in range(n):
        is_valid = isfinite(log_base[i])
        for j in range(width - d, width):
            is_valid &= 0 < columns[j * n + i] < INFINITY
        if is_valid:
            continue
        if row_weight(rows, i) != 0:
            return False
        log_base[i] = 0
        for j in range(width):
            columns[j * n + i] = points[j % d * n + i] = 0
    return True


cdef void prepare_natural(const Operations* table, Context* _context, Point* point) noexcept nogil:
    """PREPARE for an exponential family: write the natural parameters and the log partitions.

    A component's coefficients are a block (d,) for each natural parameter, and then a block of
    -log_partition.
    """
    cdef const Univariate* family = <const Univariate*>table
    cdef double natural[MOST_STATISTICS + 1]
    cdef Py_ssize_t d = table.d, m = family.formulas.n_statistics, c, j, s
    cdef bint is_valid = True
    cdef double* blocks
    cdef Values values
    for c in range(table.k):
        blocks = coefficients_of(table, point, c)
        for j in range(d):
            values = values_at(family, point.theta, c * d + j)
            natural[m] = -natural_at(family.formulas, &values, natural)
            for s in range(m + 1):
                blocks[s * d + j] = natural[s]
                is_valid &= isfinite(natural[s]) != 0
    write_offsets(table, point, is_valid)


cdef bint are_in_range(const Formulas* formulas, const Values* values) noexcept nogil:
    """Return whether all of an entry's parameters are within their ranges."""
    cdef const Parameter* parameter
    cdef double value
    cdef int p
    for p in range(formulas.n_parameters):
        parameter, value = &formulas.parameters[p], values.of[p]
        if parameter.is_closed and value in (parameter.allowed.low, parameter.allowed.high):
            continue
        if not parameter.allowed.low < value < parameter.allowed.high:
            return False
    return True


cdef void prepare_pointwise(
    const Operations* table, Context* _context, Point* point
) noexcept nogil:
    """PREPARE for a POINTWISE family: write the constants of the vector formula for every entry."""
    cdef const Univariate* family = <const Univariate*>table
    cdef double* numbers = point.coefficients + table.k
    cdef bint is_valid = True
    cdef Values values
    cdef Py_ssize_t entry
    memset(numbers, 0, n_entries(family) * UNIVARIATE_PARAMETERS * sizeof(double))
    for entry in range(n_entries(family)):
        values = values_at(family, point.theta, entry)
        is_valid &= are_in_range(family.formulas, &values)
        family.formulas.coefficients(values.of, numbers + entry * UNIVARIATE_PARAMETERS)
    write_offsets(table, point, is_valid)


cdef void sweep_linear(const Operations* table, Context* context, Point* point) noexcept nogil:
    """SWEEP for an exponential family, whose log-density is linear in the encoded statistics.

    If the rows were encoded without sizes, the log partitions are moved into the offsets, and each
    summed size is set to the component's count.
    """
    cdef const Sweep* request = <const Sweep*>point.request
    cdef Plan plan = (<const Encoded*>table).plan
    cdef Py_ssize_t k = table.k, full = plan.d, width = request.columns, c, j
    cdef double* offset = context.scratch
    cdef double* factor = offset + k
    cdef double* results = factor + k * width
    cdef const double* blocks
    cdef double* statistics
    cdef Components model = plain_components(offset, NULL, factor, NULL)
    for c in range(k):
        offset[c], blocks = point.coefficients[c], point.coefficients + k + c * full
        memcpy(factor + c * width, blocks, width * sizeof(double))
        for j in range(width, full):
            offset[c] += blocks[j]
    plan.d = plan.variables = width
    sweep_sums(context, request, plan, &model, results)
    point.statistics[0] = results[0]
    for c in range(k if request.wants_statistics else 0):
        statistics = point.statistics + 1 + c * (1 + full)
        memcpy(statistics, results + 1 + c * (1 + width), (1 + width) * sizeof(double))
        for j in range(width, full):
            statistics[1 + j] = statistics[0]


cdef void sweep_binary(const Operations* table, Context* context, Point* point) noexcept nogil:
    """SWEEP for Bernoulli components on bit-packed rows.

    The two statistics are the numbers of ones and of zeros, and the log partition is zero.
    """
    cdef const Sweep* request = <const Sweep*>point.request
    cdef Plan plan = (<const Encoded*>table).plan
    cdef Py_ssize_t k = table.k, d = table.d, width = request.columns, c, j
    cdef bint has_zero_bits = width >= 2 * d
    cdef double* if_set = context.scratch
    cdef double* if_clear = if_set + k * width
    cdef double* results = if_clear + k * width
    cdef Components model = plain_components(point.coefficients, if_clear, if_set, NULL)
    cdef const double* sums
    cdef double* statistics
    memset(if_set, 0, 2 * k * width * sizeof(double))
    for c in range(k):
        memcpy(if_set + c * width, coefficients_of(table, point, c), d * sizeof(double))
        memcpy(
            (if_set + d if has_zero_bits else if_clear) + c * width,
            coefficients_of(table, point, c) + d, d * sizeof(double),
        )
    plan.d = plan.variables = width
    sweep_sums(context, request, plan, &model, results)
    point.statistics[0] = results[0]
    for c in range(k if request.wants_statistics else 0):
        statistics, sums = statistics_of(table, point, c), results + 1 + c * (1 + width)
        statistics[0] = sums[0]
        for j in range(1, 1 + d):
            statistics[j] = sums[j]
            statistics[d + j] = sums[d + j] if has_zero_bits else max(sums[0] - sums[j], 0)
            statistics[2 * d + j] = statistics[j] + statistics[d + j]

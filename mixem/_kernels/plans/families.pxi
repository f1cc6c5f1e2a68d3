# Preparing a family for one data set in a fit from C: the rows as points for the starts, their
# summary, their encoding for the sweep, and the family's table bound to them.
#
# The functions recurse through the parts of a composite family. A result of NULL or False means
# that memory has run out.

cdef unsigned char YES = True  # a mask over the data sets, of which there is only one

# The C counterpart of DataSummary in data/data_summary.py.
cdef struct Summary:
    Binding binding
    double* fill  # (d,): the values that replace a point's missing coordinates, or NULL
    bint is_in_range  # the moments are finite and not too extreme
    Py_ssize_t distinct  # the number of distinct rows, counted up to k


cdef Encoding encoding_of(const Node* node, const Data* data) noexcept nogil:
    """Return a request to encode the data for a family, with its inputs set and no output yet."""
    cdef Encoding request
    memset(&request, 0, sizeof(Encoding))
    request.rows = values_of(data)
    if node.traits.trials:
        request.sizes = rows_like(data, &node.traits.trials, 0, 0, False)
    elif node.traits.sizes >= 0:
        request.sizes = table_of(data, node.traits.sizes)
    if node.traits.table >= 0:
        request.table = table_of(data, node.traits.table)
    return request


cdef bint locate(Arena* arena, const Node* node, const Data* data, Rows* points) noexcept nogil:
    """Set `points` to the rows' coordinates in a space where Euclidean distance is meaningful for
    the family, as the starts need. Unknown coordinates are NaN."""
    cdef Py_ssize_t n = data.n, d = node.traits.n_coordinates, done = 0, index, column, i, j
    cdef int locator = node.traits.locator
    cdef bint single = locator == BY_ENCODER and node.encoder.has_float_points
    cdef Encoding request
    cdef const Node* part
    cdef Data part_data
    cdef Rows inner
    points[0] = values_of(data)
    if locator == AS_VALUES:
        return True
    if locator >= 0:
        part = node.parts[locator]
        if not (
            take_columns(arena, data, part, &part_data) and locate(arena, part, &part_data, &inner)
        ):
            return False
        points[0] = rows_like(data, inner.x, inner.row_stride, inner.column_stride, inner.single)
        return True
    cdef Py_ssize_t item = sizeof(float) if single else sizeof(double)
    cdef double* columns = <double*>take(arena, d * n, item)
    if columns == NULL:
        return False
    points[0] = rows_like(data, columns, item, n * item, single)
    if locator == BY_ENCODER:
        request = encoding_of(node, data)
        request.points = columns
        encode_rows(node.encoder, &request, arena.context.threads)
    for index in range(node.n_parts):
        part = node.parts[index]
        if not (
            take_columns(arena, data, part, &part_data) and locate(arena, part, &part_data, &inner)
        ):
            return False
        for j in range(part.traits.n_coordinates):
            column = column_of(node, done + j) if d == data.d else done + j
            for i in range(n):
                columns[column * n + i] = cell(&inner, i, j)
        done += part.traits.n_coordinates
    return True


cdef Py_ssize_t column_of(const Node* node, Py_ssize_t place) noexcept nogil:
    """Return the data column at position `place` in the concatenated columns of a family's
    parts."""
    cdef const Node** part = node.parts
    while place >= part[0].table.d:
        place, part = place - part[0].table.d, part + 1
    return part[0].columns[place]


cdef bint fill_missing(Arena* arena, Rows* points, Py_ssize_t d, const double* fill) noexcept nogil:
    """Replace `points` by a copy in which each NaN in column j is fill[j]."""
    cdef double* columns = take_doubles(arena, d * points.n)
    cdef Py_ssize_t i, j
    cdef double x
    if columns == NULL:
        return False
    for j in range(d):
        for i in range(points.n):
            x = cell(points, i, j)
            columns[j * points.n + i] = fill[j] if isnan(x) else x
    points.x, points.single = <const char*>columns, False
    points.row_stride, points.column_stride = sizeof(double), points.n * sizeof(double)
    return True


cdef bint take_moments(Arena* arena, Summary* summary, Py_ssize_t k) noexcept nogil:
    """Set the summary's total weight, means, variances and scales from its points, and count up to
    k distinct rows. The moments are taken about the first row with positive weight."""
    cdef Binding* binding = &summary.binding
    cdef Py_ssize_t* found = <Py_ssize_t*>take(arena, k, sizeof(Py_ssize_t))
    cdef Py_ssize_t j
    if found == NULL:
        return False
    summary.distinct = distinct_rows(&binding.points, binding.d, k, found)
    for j in range(binding.d):
        binding.mean[j] = cell(&binding.points, found[0], j) if summary.distinct else 0
    cdef const double* moments = moments_about(
        arena, binding.points, binding.d, SQUARES, binding.mean
    )
    if moments == NULL:
        return False
    binding.total = moments[0]
    summary.is_in_range = summarize(
        binding.d, moments, binding.mean, binding.variance, binding.scale
    )
    return True


cdef Py_ssize_t count_positive_weights(const Data* data) noexcept nogil:
    cdef Py_ssize_t count = data.n, i
    for i in range(data.n if data.fields[<int>WEIGHT].size else 0):
        count -= weight_at(data, i) == 0
    return count


cdef Summary* data_summary(
    Arena* arena, const Node* node, const Data* data, Py_ssize_t k
) noexcept nogil:
    """Return a data set's Summary for a family: the rows as points, and their moments. Missing
    coordinates are replaced by the mean of the observed ones."""
    cdef Py_ssize_t d = node.traits.n_coordinates, j
    cdef Summary* summary = <Summary*>take_zeros(arena, 1, sizeof(Summary) + 32 * d + data.d)
    if summary == NULL:
        return NULL
    cdef Binding* binding = &summary.binding
    binding.arena, binding.d, binding.mean = arena, d, <double*>(summary + 1)
    binding.variance, binding.scale = binding.mean + d, binding.mean + 2 * d
    binding.forced_columns = <unsigned char*>(binding.mean + 4 * d)
    if not (locate(arena, node, data, &binding.points) and take_moments(arena, summary, k)):
        return NULL
    if not summary.is_in_range and has_missing_values(&binding.points, d):
        summary.fill = binding.mean + 3 * d
        for j in range(d):
            summary.fill[j] = observed_mean(&binding.points, j)
        if not (
            fill_missing(arena, &binding.points, d, summary.fill)
            and take_moments(arena, summary, k)
        ):
            return NULL
    binding.row_weight = min(binding.total / max(count_positive_weights(data), 1), 1)
    return summary


cdef bint has_dominant_noise(const Data* data, const Binding* binding) noexcept nogil:
    """Return whether some error variance exceeds the total variance of its column. Such data need
    the summary of data/noise.py, and so are left to Python."""
    cdef Rows rows = values_of(data), noise = table_of(data, NOISE)
    cdef Py_ssize_t i, j
    for i in range(0 if noise.x == NULL else data.n):
        for j in range(0 if is_all_missing(&rows, data.d, i) else data.d):
            if cell(&noise, i, j) > binding.variance[j] and not (
                noise.column_stride and isnan(cell(&rows, i, j))
            ):
                return True
    return False


cdef Sets* as_only_set(Arena* arena, Rows rows, Py_ssize_t d) noexcept nogil:
    """Return the rows as a batch that has one data set, allocated in the arena."""
    cdef Sets* sets = <Sets*>take(arena, 1, sizeof(Sets) + 2 * sizeof(Py_ssize_t))
    if sets == NULL:
        return NULL
    cdef Py_ssize_t* bounds = <Py_ssize_t*>(sets + 1)
    sets[0], bounds[0], bounds[1] = Sets(rows, d, 1, bounds), 0, rows.n
    return sets


cdef bint encode_values(
    Arena* arena, const Node* node, const Data* data, Encoded* out
) noexcept nogil:
    """Encode the rows for the sweep of a family without parts. The narrower encoding, which assumes
    that no value is missing, is tried first."""
    cdef const Encoder* encoder = node.encoder
    cdef Encoding request = encoding_of(node, data)
    cdef Rows rows = request.rows
    cdef Py_ssize_t n = data.n, width = data.d, n_bytes
    request.assumes_complete = request.sizes.x == NULL
    while encoder != NULL:
        width = encoded_width(encoder, &request)
        if encoder.is_packed:
            n_bytes = width // BITS_PER_BYTE
            request.bytes = <unsigned char*>take_zeros(arena, n, n_bytes)
            rows = rows_like(data, request.bytes, n_bytes, 1, False)
        elif width:
            request.columns = take_doubles(arena, width * n)
            rows = rows_like(data, request.columns, sizeof(double), n * sizeof(double), False)
        if writes_log_base(encoder, &request):
            request.log_base = take_doubles(arena, n + 1)
        if is_aborted(arena.context):
            return False
        if encode_rows(encoder, &request, arena.context.threads):
            break
        request.assumes_complete = False
    out.sets = as_only_set(arena, rows, width if width else data.d)
    if request.log_base != NULL:
        request.log_base[n] = weighted_total(request.log_base, rows.weight, n)
        out.log_base, out.total_log_base = request.log_base, request.log_base + n
    return out.sets != NULL


cdef bint fill_all_missing_rows(Arena* arena, Data* data, Encoded* out) noexcept nogil:
    """Give each row whose values are all missing the values of the previous row that has any, or
    failing that of the next, so that the family's parts can encode it. `out.is_all_missing` marks
    those rows."""
    cdef Rows rows = values_of(data)
    cdef Py_ssize_t nearest = 0, i
    cdef bint has_any = False
    for i in range(data.n):
        has_any |= is_all_missing(&rows, data.d, i)
    if not has_any:
        return True
    cdef unsigned char* marks = <unsigned char*>take(arena, data.n, 1)
    cdef Py_ssize_t* sources = <Py_ssize_t*>take(arena, data.n, sizeof(Py_ssize_t))
    cdef Key weight = data.fields[<int>WEIGHT]
    if is_aborted(arena.context):
        return False
    while nearest < data.n - 1 and is_all_missing(&rows, data.d, nearest):
        nearest += 1
    for i in range(data.n):
        marks[i] = is_all_missing(&rows, data.d, i)
        sources[i] = nearest = nearest if marks[i] else i
    take_rows(arena, data, sources, data.n)
    data.fields[<int>WEIGHT], out.is_all_missing = weight, marks
    return not is_aborted(arena.context)


cdef bint mark_atoms(Arena* arena, const Node* node, const Data* data, Encoded* out) noexcept nogil:
    """Mark in `out.is_atom` the rows whose observed values equal one of the family's point
    masses."""
    cdef unsigned char* marks = <unsigned char*>take_zeros(arena, data.n, 1)
    cdef Rows rows = values_of(data)
    cdef Py_ssize_t atom, i, j
    cdef bint is_equal
    for i in range(0 if marks == NULL else data.n):
        for atom in range(0 if is_all_missing(&rows, data.d, i) else node.n_atoms):
            is_equal = True
            for j in range(data.d):
                is_equal &= cell(&rows, i, j) == node.atoms[atom * data.d + j] or isnan(
                    cell(&rows, i, j)
                ) != 0
            marks[i] |= is_equal
    out.is_atom = marks
    return marks != NULL


cdef bint encode(
    Arena* arena, const Node* node, const Data* data, bint may_have_missing, Encoded* out
) noexcept nogil:
    """Encode the rows for the sweep of a family and of all its parts, into `out`. Unless
    `may_have_missing`, the values are known to have no NaN."""
    memset(out, 0, sizeof(Encoded))
    if not node.n_parts:
        if not encode_values(arena, node, data, out):
            return False
        if node.traits.skips_missing:
            may_have_missing |= node.encoder != NULL  # it may have made some
            if may_have_missing and has_missing_values(&out.sets.rows, out.sets.d):
                out.has_missing = &YES
        return True
    cdef Encoded* parts = <Encoded*>take(arena, node.n_parts, sizeof(Encoded))
    cdef Data filled = data[0], part_data
    cdef Py_ssize_t i
    out.sets, out.parts = as_only_set(arena, values_of(data), data.d), parts
    if is_aborted(arena.context):
        return False
    if (
        may_have_missing and node.traits.skips_all_missing
        and not fill_all_missing_rows(arena, &filled, out)
    ):
        return False
    for i in range(node.n_parts):
        if not take_columns(arena, &filled, node.parts[i], &part_data):
            return False
        if not encode(arena, node.parts[i], &part_data, True, parts + i):
            return False
    return not node.n_atoms or mark_atoms(arena, node, &filled, out)


cdef int bind(
    Arena* arena, const Node* node, const Data* data, const Encoded* encoded, Binding* binding,
    const double* summary, const Operations** bound,
) noexcept nogil:
    """Set `bound` to a copy of the family's table that is bound to one data set, and return a
    status.

    Each part of a composite family is bound with a separate data summary of its columns. `summary`
    is the latent structure's summary of the data, or NULL.
    """
    cdef Point point
    cdef Point* only = &point
    cdef Operations* table
    if has_dominant_noise(data, binding):
        return MIXEM_NEEDS_GIL
    if not node.n_parts:
        bound[0] = table = <Operations*>take(arena, 1, node.table.bytes)
        if table == NULL:
            return MIXEM_NO_MEMORY
        memcpy(table, node.table, node.table.bytes)
        binding.encoded, point.request = sweep_of(encoded, 0, 0, data.n).sweep, binding
        call(table, families.BIND, arena.context, &only, 1)
        return MIXEM_NO_MEMORY if is_aborted(arena.context) else MIXEM_OK
    cdef const Operations** members = <const Operations**>take(arena, node.n_parts, sizeof(void*))
    cdef const Node* part
    cdef Summary* inner
    cdef Encoded rows
    cdef Data part_data
    cdef Py_ssize_t i, j
    cdef int status
    for i in range(node.n_parts):
        part, rows = node.parts[i], encoded.parts[i]
        if members == NULL or not take_columns(arena, data, part, &part_data):
            return MIXEM_NO_MEMORY
        inner = data_summary(arena, part, &part_data, 1)
        if inner == NULL:
            return MIXEM_NO_MEMORY
        if encoded.is_all_missing != NULL and not encode(arena, part, &part_data, True, &rows):
            return MIXEM_NO_MEMORY
        status = bind(arena, part, &part_data, &rows, &inner.binding, NULL, members + i)
        if status != MIXEM_OK:
            return status
        binding.forced += inner.binding.forced
        binding.may_be_unidentified |= inner.binding.may_be_unidentified
        for j in range(part_data.d):
            binding.forced_columns[part.columns[j]] |= inner.binding.forced_columns[j]
    bound[0] = with_parts(node.table, arena, members, summary)
    return MIXEM_NO_MEMORY if bound[0] == NULL else MIXEM_OK


cdef inline bint comes_before(
    const double* keys, const double* others, Py_ssize_t n
) noexcept nogil:
    """Return whether n sort keys strictly precede `others` in lexicographic order."""
    cdef Py_ssize_t j
    for j in range(n):
        if keys[j] != others[j]:
            return keys[j] < others[j]
    return False


cdef Py_ssize_t* order_of(Arena* arena, const Node* node, double* theta) noexcept nogil:
    """Return the (k,) order that sorts the components of the public parameters `theta` by
    location."""
    cdef Py_ssize_t k = node.table.k, n_keys = node.traits.n_keys, place, c, i
    cdef Py_ssize_t* order = <Py_ssize_t*>take(arena, k, sizeof(Py_ssize_t))
    cdef const double* keys = theta + k
    cdef const Py_ssize_t* inner
    cdef const Node* part
    cdef Point point
    cdef Point* only = &point
    if not node.n_parts and node.table.functions[<int>families.SORT_KEYS] != NULL:
        point.theta, point.vector = theta, take_doubles(arena, node.table.size)
        call(node.table, families.SORT_KEYS, arena.context, &only, 1)
        keys = point.vector
    if is_aborted(arena.context):
        return NULL
    for c in range(k):
        place = c
        while place and comes_before(keys + c * n_keys, keys + order[place - 1] * n_keys, n_keys):
            order[place], place = order[place - 1], place - 1
        order[place] = c
    for i in range(node.n_parts):
        part = node.parts[i]
        if part.traits.is_sorted:  # no weights are read, so anything may precede its parameters
            inner = order_of(arena, part, theta + part.traits.first - part.table.k)
            if inner == NULL:
                return NULL
            for c in range(part.table.k):
                order[part.components[c]] = part.components[inner[c]]
    return order

# The rows of one data set in a fit from C, as a list of arrays called fields, and the checks of
# their values.

# Rows are merged only if they agree in all fields before WEIGHT. NOISE is the error variance, and
# UNIT the key of a row's group or series.
cdef enum Field:
    X, LABEL, STRATIFIED, TRIALS, EXPOSURE, COVARIATES, CONCOMITANTS, NOISE, UNIT, WEIGHT, N_FIELDS

FIELDS = {"trials": TRIALS, "exposure": EXPOSURE, "covariates": COVARIATES, "error_variance": NOISE}

cdef struct Data:
    Py_ssize_t n
    Py_ssize_t d
    bint single  # x is float32
    Key fields[<int>N_FIELDS]  # an absent field has a size of zero

# The furthest from an integer that data/convert/rounding.py may round a count.
cdef double LARGEST_ROUNDING = 0.01


cdef inline Py_ssize_t item_size(const Data* data) noexcept nogil:
    return sizeof(float) if data.single else sizeof(double)


cdef inline const void* array_of(const Data* data, int field) noexcept nogil:
    """Return the address of a field's first row, or NULL if the data lack that field."""
    return data.fields[field].first if data.fields[field].size else NULL


cdef inline double weight_at(const Data* data, Py_ssize_t i) noexcept nogil:
    cdef const double* weight = <const double*>array_of(data, WEIGHT)
    return 1 if weight == NULL else weight[i]


cdef inline int64_t label_at(const Data* data, Py_ssize_t i) noexcept nogil:
    cdef const int64_t* label = <const int64_t*>array_of(data, LABEL)
    return -1 if label == NULL else label[i]


cdef inline Key contiguous(const void* array, Py_ssize_t first, Py_ssize_t size) noexcept nogil:
    """Return a Key for a contiguous array with `size` bytes in each row, starting at row `first`.
    The Key is empty if the array is NULL or the size is zero."""
    if array == NULL or size == 0:
        return Key(NULL, 0, 0)
    return Key(<const char*>array + first * size, size, size)


cdef inline Rows rows_like(
    const Data* data, const void* x, Py_ssize_t row_stride, Py_ssize_t column_stride, bint single
) noexcept nogil:
    """Return Rows that have the values at `x`, with the length, weights and labels of `data`."""
    return Rows(
        <const char*>x, data.n, row_stride, column_stride, single,
        <const double*>array_of(data, WEIGHT), <const int64_t*>array_of(data, LABEL),
    )


cdef inline Rows values_of(const Data* data) noexcept nogil:
    cdef Key x = data.fields[<int>X]
    return rows_like(data, x.first, x.stride, item_size(data), data.single)


cdef inline Rows table_of(const Data* data, int field) noexcept nogil:
    """Return a field of doubles as Rows. A field with one column is broadcast to all columns."""
    cdef Key key = data.fields[field]
    return rows_like(data, array_of(data, field), key.stride, 8 * (key.size > 8), False)


cdef Key gathered(Arena* arena, Key key, const Py_ssize_t* rows, Py_ssize_t n) noexcept nogil:
    """Return a contiguous copy, in the arena, of the n listed rows of one field."""
    cdef char* copy = <char*>take(arena, n, key.size) if key.size else NULL
    cdef Py_ssize_t i
    for i in range(0 if copy == NULL else n):
        if key.size == 8:  # which needs no call
            memcpy(copy + 8 * i, key.first + rows[i] * key.stride, 8)
        else:
            memcpy(copy + key.size * i, key.first + rows[i] * key.stride, key.size)
    return contiguous(copy, 0, key.size)


cdef bint take_rows(Arena* arena, Data* data, const Py_ssize_t* rows, Py_ssize_t n) noexcept nogil:
    """Replace every field of `data` by a copy of the n listed rows. Returns False if memory runs
    out."""
    cdef int field
    for field in range(<int>N_FIELDS):
        data.fields[field] = gathered(arena, data.fields[field], rows, n)
    data.n = n
    return not is_aborted(arena.context)


cdef Key some_columns(
    Arena* arena, Key key, Py_ssize_t n, Py_ssize_t item, Py_ssize_t column_stride,
    const Py_ssize_t* columns, Py_ssize_t count,
) noexcept nogil:
    """Return `count` columns of an array: those in `columns`, or the first ones if that is NULL.
    The result is a view if they are adjacent in memory, and otherwise a copy."""
    cdef Py_ssize_t first = 0 if columns == NULL else columns[0], i, j
    cdef bint are_adjacent = count == 1 or column_stride == item
    for j in range(0 if columns == NULL else count):
        are_adjacent &= columns[j] == first + j
    if are_adjacent:
        return Key(key.first + first * column_stride, key.stride, count * item)
    cdef char* copy = <char*>take(arena, n * count, item)
    for i in range(0 if copy == NULL else n):
        for j in range(count):
            first = i * key.stride + (j if columns == NULL else columns[j]) * column_stride
            memcpy(copy + (i * count + j) * item, key.first + first, item)
    return contiguous(copy, 0, count * item)


cdef bint take_columns(
    Arena* arena, const Data* whole, const Node* part, Data* data
) noexcept nogil:
    """Set `data` to the columns of `whole` that one part of a composite family models, with the
    matching trials, exposures and error variances. Labels belong to the latent structure, and are
    left out."""
    cdef Py_ssize_t item = item_size(whole)
    cdef int field
    data[0], data.d = whole[0], part.table.d
    data.fields[<int>LABEL].size = 0
    data.fields[<int>X] = some_columns(
        arena, whole.fields[<int>X], whole.n, item, item, part.columns, data.d
    )
    for field in range(<int>N_FIELDS):
        if (field == TRIALS or field == EXPOSURE or field == NOISE) and data.fields[field].size > 8:
            data.fields[field] = some_columns(
                arena, whole.fields[field], whole.n, 8, 8, part.columns, data.d
            )
    return not is_aborted(arena.context)


cdef inline Key field_from(mixem_field field, Py_ssize_t first) noexcept nogil:
    return contiguous(field.values, first, 8 * field.columns)


cdef bint take_set(
    Arena* arena, const mixem_sample* sample, Py_ssize_t first, Py_ssize_t n, Data* data
) noexcept nogil:
    """Set `data` to the n rows of a C sample that begin at `first`. The values are copied only if
    their columns are not adjacent in memory."""
    cdef const mixem_data* given = &sample.data
    cdef Key x = Key(<const char*>given.x + first * given.row_stride, given.row_stride, 0)
    data.n, data.d, data.single = n, given.d, given.type == capi.MIXEM_FLOAT32
    data.fields = [
        some_columns(arena, x, n, item_size(data), given.column_stride, NULL, given.d),
        contiguous(sample.label, first, 8), contiguous(sample.stratified, first, 1),
        field_from(sample.trials, first), field_from(sample.exposure, first),
        field_from(sample.covariates, first), field_from(sample.concomitants, first),
        field_from(sample.error_variance, first),
        contiguous(sample.sequence if sample.group == NULL else sample.group, first, 8),
        contiguous(given.weight, first, 8),
    ]
    return not is_aborted(arena.context)


cdef inline bint is_nearly_whole(double value) noexcept nogil:
    """Return whether a value is within LARGEST_ROUNDING of an integer without being one. Integers
    are recognised by a cast, which is much faster than the C library's rounding."""
    if not fabs(value) < 1e15 or value == <int64_t>value:
        return False
    return fabs(value - rint(value)) <= LARGEST_ROUNDING


cdef inline bint is_all_missing(const Rows* rows, Py_ssize_t d, Py_ssize_t i) noexcept nogil:
    cdef Py_ssize_t j
    for j in range(d):
        if not isnan(cell(rows, i, j)):
            return False
    return True


cdef bint has_missing_values(const Rows* rows, Py_ssize_t d) noexcept nogil:
    cdef bint found = False
    cdef Py_ssize_t i, j
    for j in range(d):
        for i in range(rows.n):
            found |= isnan(cell(rows, i, j)) != 0
    return found


cdef int check_weights_and_labels(
    const mixem_sample* sample, Py_ssize_t first, Py_ssize_t n, Py_ssize_t k
) noexcept nogil:
    """Check that n rows from `first` have finite, non-negative weights and labels from -1 to k - 1,
    and that every stratified row has a label. Returns a status."""
    cdef Py_ssize_t i
    for i in range(first, first if sample.data.weight == NULL else first + n):
        if not 0 <= sample.data.weight[i] < INFINITY:
            return capi.MIXEM_BAD_WEIGHT
    for i in range(first, first if sample.label == NULL else first + n):
        if not -1 <= sample.label[i] < k:
            return MIXEM_BAD_DATA
        if sample.stratified != NULL and sample.stratified[i] > (sample.label[i] >= 0):
            return MIXEM_BAD_DATA
    return MIXEM_OK


cdef int check_fields(const Data* data) noexcept nogil:
    """Check the trials, exposures, covariates, concomitants and error variances, as data/fields.py
    does, and return a status.

    The error variance of a missing value may be anything. Trials that need rounding are left to
    Python.
    """
    cdef Rows rows = values_of(data), noise = table_of(data, NOISE)
    cdef const double* values
    cdef Py_ssize_t count, i, j
    cdef int field
    for field in range(<int>TRIALS, <int>NOISE):
        values, count = <const double*>array_of(data, field), data.n * data.fields[field].size // 8
        if not all_finite(values, count):
            return MIXEM_BAD_DATA
        for i in range(count if field == TRIALS or field == EXPOSURE else 0):
            if field == TRIALS and not is_count(values[i]) and is_nearly_whole(values[i]):
                return MIXEM_NEEDS_GIL
            if values[i] < 0 or (field == TRIALS and not is_count(values[i])):
                return MIXEM_BAD_DATA
    for i in range(0 if noise.x == NULL else data.n):
        for j in range(data.d):
            if not (0 <= cell(&noise, i, j) < 1e120 or isnan(cell(&rows, i, j))):
                return MIXEM_BAD_DATA
    return MIXEM_OK


cdef int check_values(
    const Form* form, const Data* data, bint in_all_rows, bint* has_missing
) noexcept nogil:
    """Check a data set's fields and values, set `has_missing`, and return a status.

    Infinite values are errors, and so is NaN in a column that takes no missing values, unless the
    whole row is missing. Rows of weight zero are exempt unless `in_all_rows`. Counts that need
    rounding are left to Python. Values outside the family's support are not looked for, since they
    give every model a likelihood of zero.
    """
    cdef Rows rows = values_of(data)
    cdef int status = check_fields(data)
    cdef Py_ssize_t i, j
    cdef double x
    has_missing[0] = False
    # A finite sum of squares shows quickly that all values are finite.
    cdef bint are_finite = not data.single and rows.row_stride == 8 * data.d and isfinite(
        dot(<const double*>rows.x, <const double*>rows.x, data.n * data.d)
    )
    for j in range(data.d if status == MIXEM_OK else 0):
        for i in range(0 if are_finite and not form.is_count[j] else data.n):
            x = cell(&rows, i, j)
            if isfinite(x):
                if form.is_count[j] and is_nearly_whole(x):
                    status = MIXEM_NEEDS_GIL
                continue
            has_missing[0] |= isnan(x) != 0
            if in_all_rows or row_weight(&rows, i) > 0:
                if not (isnan(x) and (form.takes_missing[j] or is_all_missing(&rows, data.d, i))):
                    return MIXEM_BAD_DATA
    return status

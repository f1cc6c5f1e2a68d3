# The row encoders for categorical codes and for rows of counts.

cdef enum:
    MOST_LEVELS = 1 << 30  # only an upper bound, so that `indices` can check the numbers of levels


cdef bint encode_codes(
    const Encoder* encoder, const Encoding* request, Py_ssize_t first, Py_ssize_t stop
) noexcept nogil:
    """One-hot encode categorical codes, with one bit for each level of each column.

    `encoder.details` holds each column's number of levels. A missing value sets no bit. Returns
    False if the rows were assumed to be complete, but a code is invalid.
    """
    cdef const Py_ssize_t* levels = <const Py_ssize_t*>encoder.details
    cdef Py_ssize_t n = request.rows.n, n_bytes = encoder.width // BITS_PER_BYTE, i, j, level
    cdef float* points = <float*>request.points
    cdef size_t before, bit
    cdef bint is_code, is_outside
    cdef double x
    for i in range(first, stop):
        before, is_outside = 0, False
        for j in range(encoder.d):
            x = cell(&request.rows, i, j)
            is_code = 0 <= x < levels[j] and x == <Py_ssize_t>x
            if is_code and request.bytes != NULL:
                bit = before + <size_t>x
                request.bytes[i * n_bytes + bit // BITS_PER_BYTE] |= 1 << (bit % BITS_PER_BYTE)
            elif not (is_code or isnan(x)):
                is_outside = True
                if request.outside != NULL:
                    request.outside[i * encoder.d + j] = True
            for level in range(levels[j] if points != NULL else 0):
                points[(before + level) * n + i] = NAN if isnan(x) else x == level
            before += levels[j]
        if is_outside and request.assumes_complete:
            return False
        if request.log_base != NULL:
            request.log_base[i] = -INFINITY if is_outside else 0
    return True


cdef class CodeEncoder(RowEncoder):
    """The row encoder for categorical columns with the given numbers of levels."""
    cdef object levels

    def __cinit__(self, levels):
        cdef Py_ssize_t used = levels.sum(), width = round_up(used, BITS_PER_BYTE)
        cdef const Py_ssize_t* counts = indices(levels, len(levels), MOST_LEVELS)
        self.levels = levels
        self.encoder = Encoder(
            encode_codes, counts, len(levels), width, width, used, True, True, True, 0
        )


cdef bint encode_counts(
    const Encoder* encoder, const Encoding* request, Py_ssize_t first, Py_ssize_t stop
) noexcept nogil:
    """Encode rows of multinomial counts, followed by their total if it has a column.

    A value that is missing or is not a count becomes zero. The log base measure is the log
    multinomial coefficient, computed as a product of binomial coefficients. The points are the
    square roots of the row's proportions. Returns False if rows that were to stay unencoded have a
    value that is not a count.
    """
    cdef Py_ssize_t n = request.rows.n, d = encoder.d, i, j
    cdef double x, total, log_ways
    cdef bint is_counted
    for i in range(first, stop):
        total = log_ways = 0
        for j in range(d):
            x = cell(&request.rows, i, j)
            is_counted = x == 0 or (is_count(x) and isfinite(x))
            if request.outside != NULL:
                request.outside[i * d + j] = not (is_count(x) or isnan(x))
            elif request.points != NULL:
                total += x
            elif is_counted:
                total += x
                log_ways += log_choose(total, x) if x else 0
            elif request.columns == NULL:
                return False
            elif not isnan(x):
                log_ways = -INFINITY
            if request.columns != NULL:
                request.columns[j * n + i] = x if is_counted else 0
        for j in range(d if request.points != NULL else 0):
            request.points[j * n + i] = sqrt(cell(&request.rows, i, j) / total)
        if request.columns != NULL and encoder.width > d:
            request.columns[d * n + i] = total
        if request.log_base != NULL:
            request.log_base[i] = log_ways
    return True


cdef class CountEncoder(RowEncoder):
    """The row encoder for d multinomial counts. `with_total` appends each row's total."""

    def __cinit__(self, Py_ssize_t d, bint with_total):
        self.encoder = Encoder(
            encode_counts, NULL, d, d + with_total, (d + 1) * with_total, d, False, False, True, 0
        )

# The rows of a growth mixture: their encoding for a fit, and the filter that predictions use.
#
# An orthogonal transformation of a group's weighted rows [X y] leaves its likelihood unchanged. So
# they are replaced once by the triangular factor of their QR decomposition. It has at most p + 1
# rows, and Z is nonzero only in the first q. The factor is stored in the group's first rows.
#
# A group's first row with positive weight is its carrier, which holds the log-density and the
# posterior probability of the whole group. So the search sees whole groups too, although it treats
# rows as independent.

# The columns of an encoded row. The first four are zero except in a group's carrier.
cdef enum:
    LENGTH  # the number of rows in the triangular factor
    BEHIND  # how many rows before the carrier the factor begins
    COUNT  # the number of rows in the group, counted with their weights
    REPEATS  # the carrier's weight, by which the latent structure multiplies its results
    VALUES  # the first of p + 1 columns with a row of the factor


cdef inline void rotate_into(double* pivot, double* row, Py_ssize_t n) noexcept nogil:
    """Apply to `pivot` and `row` the Givens rotation that makes the first entry of `row` zero."""
    cdef double size = sqrt(pivot[0] * pivot[0] + row[0] * row[0]), cosine, sine
    cdef Py_ssize_t j
    if size > 0:
        cosine, sine = pivot[0] / size, row[0] / size
        for j in range(n):
            pivot[j], row[j] = cosine * pivot[j] + sine * row[j], cosine * row[j] - sine * pivot[j]
    row[0] = 0


def reduced_groups(values, repeats, bounds):
    """Return the encoded rows of a growth mixture, with each group reduced to its triangular
    factor.

    `values` is [X y] with the columns of Z first, and `bounds` delimits the groups. `repeats` are
    the rows' weights, and a row with weight zero is left out.
    """
    cdef Py_ssize_t n = len(values), width = values.shape[1], pitch = VALUES + width
    cdef Py_ssize_t count = len(bounds) - 1, group, length, i, j
    encoded, spare = np.zeros((n, pitch)), np.empty(width)
    cdef const double* given = matrix(values, n, width)
    cdef const double* times = vector(repeats, n)
    cdef const Py_ssize_t* starts = indices(bounds, count + 1, n + 1)
    cdef double* rows = matrix(encoded, n, pitch)
    cdef double* row = vector(spare, width)
    cdef double* factor
    cdef double* carrier = NULL
    with nogil:
        for group in range(count):
            factor, length = rows + starts[group] * pitch + <int>VALUES, 0
            for i in range(starts[group], starts[group + 1]):
                if not times[i] > 0:
                    continue
                if length == 0:
                    carrier = rows + i * pitch
                    carrier[<int>BEHIND], carrier[<int>REPEATS] = i - starts[group], times[i]
                for j in range(width):
                    row[j] = sqrt(times[i]) * given[i * width + j]
                for j in range(length):
                    rotate_into(factor + j * (pitch + 1), row + j, width - j)
                if length < width:
                    copy(factor + length * pitch, row, width)
                    length += 1
                carrier[<int>LENGTH] = length
                carrier[<int>COUNT] += times[i]
    return encoded


def filtered_effects(loadings, residuals, precisions, bounds):
    """Return a (3, n) array about each row's random part z' L u: its mean and its variance given
    the earlier rows of its group, and its mean given all rows of its group.

    `loadings` (n, q) has each row's L' z. A row's residual y - x' b is its random part plus noise,
    whose precision may be zero. This is the Kalman filter of the constant, standard normal state u.
    """
    cdef Py_ssize_t n = len(loadings), q = loadings.shape[1], count = len(bounds) - 1, group, i, j
    found, scratch = np.zeros((3, n)), np.empty(q * (q + 2))
    cdef const double* z = matrix(loadings, n, q)
    cdef const double* y = vector(residuals, n)
    cdef const double* precision = vector(precisions, n)
    cdef const Py_ssize_t* starts = indices(bounds, count + 1, n + 1)
    cdef double* out = matrix(found, 3, n)
    cdef double* mean = vector(scratch, q * (q + 2))
    cdef double* gain = mean + q
    cdef double* covariance = gain + q
    cdef double share
    with nogil:
        for group in range(count):
            memset(mean, 0, q * (q + 2) * sizeof(double))
            for j in range(q):
                covariance[j * (q + 1)] = 1
            for i in range(starts[group], starts[group + 1]):
                product(gain, 1, False, covariance, False, z + i * q, False, q, q, 1)
                out[i] = short_dot(z + i * q, mean, q)
                out[n + i] = max(short_dot(z + i * q, gain, q), 0.0)
                if precision[i] > 0:
                    share = precision[i] / (1 + precision[i] * out[n + i])
                    add_times(mean, share * (y[i] - out[i]), gain, q)
                    product(covariance, -share, True, gain, False, gain, False, q, 1, q)
            for i in range(starts[group], starts[group + 1]):
                out[2 * n + i] = short_dot(z + i * q, mean, q)
    return found

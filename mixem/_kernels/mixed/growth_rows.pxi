# The rows of a growth mixture: as a fit takes them, and as predictions do.
#
# An orthogonal transformation of a group's weighted rows [X y] leaves its likelihood as it is. So
# they are replaced once by their triangular factor, which has at most p + 1 rows, and Z only in the
# first q of them. The factor takes the place of the group's first rows.
#
# One row of a group, its first that counts, carries the log-density and the posterior probability
# of the whole group. So the search sees whole groups too, although it takes rows as independent.

# The columns of an encoded row. The first four are zero but in a row that carries its group.
cdef enum:
    LENGTH  # of the factor, in rows
    BEHIND  # how many rows earlier the factor begins
    COUNT  # of the group's rows, with their repeats
    REPEATS  # of this row, by which the latent structure multiplies its numbers
    VALUES


cdef inline void rotate_into(double* pivot, double* row, Py_ssize_t n) noexcept nogil:
    """The Givens rotation of two rows that makes the second one's first entry zero."""
    cdef double size = sqrt(pivot[0] * pivot[0] + row[0] * row[0]), cosine, sine
    cdef Py_ssize_t j
    if size > 0:
        cosine, sine = pivot[0] / size, row[0] / size
        for j in range(n):
            pivot[j], row[j] = cosine * pivot[j] + sine * row[j], cosine * row[j] - sine * pivot[j]
    row[0] = 0


def reduced_groups(values, repeats, bounds):
    """The encoded rows, from [X y] with the columns of Z first. A row whose `repeats` are zero is
    left out."""
    cdef Py_ssize_t n = len(values), width = values.shape[1], pitch = VALUES + width
    cdef Py_ssize_t count = len(bounds) - 1, group, length, i, j
    encoded, spare = np.zeros((n, pitch)), np.empty(width)
    cdef const double* given = matrix(values, n, width)
    cdef const double* times = vector(repeats, n)
    cdef const Py_ssize_t* edges = indices(bounds, count + 1, n + 1)
    cdef double* rows = matrix(encoded, n, pitch)
    cdef double* row = vector(spare, width)
    cdef double* factor
    cdef double* carrier = NULL
    with nogil:
        for group in range(count):
            factor, length = rows + edges[group] * pitch + <int>VALUES, 0
            for i in range(edges[group], edges[group + 1]):
                if not times[i] > 0:
                    continue
                if length == 0:
                    carrier = rows + i * pitch
                    carrier[<int>BEHIND], carrier[<int>REPEATS] = i - edges[group], times[i]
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
    """Three lines: the mean and the variance of each row's z' L u given the earlier rows of its
    group, and its mean given all of them.

    `loadings` (n, q) has each row's L' z. A row's residual y - x' b is that plus noise, with a
    precision that may be zero. This is the Kalman filter of the constant, standard normal state u.
    """
    cdef Py_ssize_t n = len(loadings), q = loadings.shape[1], count = len(bounds) - 1, group, i, j
    found, scratch = np.zeros((3, n)), np.empty(q * (q + 2))
    cdef const double* z = matrix(loadings, n, q)
    cdef const double* y = vector(residuals, n)
    cdef const double* precision = vector(precisions, n)
    cdef const Py_ssize_t* edges = indices(bounds, count + 1, n + 1)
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
            for i in range(edges[group], edges[group + 1]):
                product(gain, 1, False, covariance, False, z + i * q, False, q, q, 1)
                out[i] = short_dot(z + i * q, mean, q)
                out[n + i] = max(short_dot(z + i * q, gain, q), 0.0)
                if precision[i] > 0:
                    share = precision[i] / (1 + precision[i] * out[n + i])
                    add_times(mean, share * (y[i] - out[i]), gain, q)
                    product(covariance, -share, True, gain, False, gain, False, q, 1, q)
            for i in range(edges[group], edges[group + 1]):
                out[2 * n + i] = short_dot(z + i * q, mean, q)
    return found

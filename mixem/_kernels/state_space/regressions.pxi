# A state space is three regressions: of each state on the last, of each row on its state, and of
# the first state on a constant. Each has coefficients and a covariance in theta, and sums in the
# smoother's results.

cdef enum:
    MOVES
    ROWS
    FIRST
    REGRESSIONS

# Its sizes, and the places of its matrices.
cdef struct Regression:
    Py_ssize_t rows
    Py_ssize_t columns
    Py_ssize_t coefficients  # in theta
    Py_ssize_t covariance
    Py_ssize_t pull  # in the results: the gradient in the coefficients
    Py_ssize_t stretch  # twice that in the covariance
    Py_ssize_t information  # on the disturbances
    Py_ssize_t products  # of the regressors


cdef inline Py_ssize_t theta_size(Py_ssize_t m, Py_ssize_t d) noexcept nogil:
    return 3 * m * m + d * m + d * d + m


cdef inline Py_ssize_t result_size(Py_ssize_t m, Py_ssize_t d) noexcept nogil:
    return 2 + 7 * m * m + d * m + 2 * d * d + m


cdef inline Regression regression(Py_ssize_t m, Py_ssize_t d, int index) noexcept nogil:
    """A theta is F, H, Q, R, and the first state's mean and covariance. The results begin with the
    log-likelihood."""
    cdef Regression own
    if index == MOVES:
        own = Regression(m, m, 0, (m + d) * m, 1, 0, 0, 0)
    elif index == ROWS:
        own = Regression(d, m, m * m, (2 * m + d) * m, 1 + 4 * m * m, 0, 0, 0)
    else:
        own = Regression(m, 1, 0, theta_size(m, d) - m * m, 0, 0, 0, 0)
        own.coefficients, own.pull = own.covariance - m, result_size(m, d) - 1 - 2 * m * m - m
    own.stretch = own.pull + own.rows * own.columns
    own.information = own.stretch + own.rows * own.rows
    own.products = own.information + own.rows * own.rows
    return own


cdef inline void product(
    double* out, double sign, bint adds, const double* a, bint turn_a, const double* b, bint turn_b,
    Py_ssize_t rows, Py_ssize_t inner, Py_ssize_t columns,
) noexcept nogil:
    """Of two matrices, either of which may be transposed."""
    cdef double total
    cdef Py_ssize_t i, j, p
    for i in range(rows):
        for j in range(columns):
            total = 0
            for p in range(inner):
                total += (
                    a[p * rows + i if turn_a else i * inner + p]
                    * b[j * inner + p if turn_b else p * columns + j]
                )
            out[i * columns + j] = sign * total + (out[i * columns + j] if adds else 0)


cdef inline void copy(double* out, const double* values, Py_ssize_t size) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(size):
        out[i] = values[i]


cdef inline void add_times(
    double* total, double times, const double* values, Py_ssize_t size
) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(size):
        total[i] += times * values[i]

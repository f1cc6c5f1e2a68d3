# A state space is three regressions: of each state on the last, of each row on its state, and of
# the first state on a constant. Each has coefficients and a covariance in theta, and sums in the
# smoother's results.
from mixem._kernels.engine.operations cimport Context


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
    Py_ssize_t gradient  # in the results: the gradient in the coefficients
    Py_ssize_t excess  # twice that in the covariance: r r' - N, summed over the disturbances
    Py_ssize_t information  # N, on the disturbances
    Py_ssize_t products  # of the regressors

cdef enum Goal:
    FILTER
    SMOOTH
    STATISTICS

# One model on the series from `first` to `stop`.
cdef struct Job:
    Py_ssize_t m
    Py_ssize_t d
    Goal goal
    const double* x
    const double* extra  # (n,), or NULL: added to each row's noise variances
    const double* weights  # of the series
    const Py_ssize_t* bounds  # of the series
    Py_ssize_t first
    Py_ssize_t stop
    bint by_series  # each series has results of its own
    const double* theta
    double* results
    double* log_density  # by row. These four may be NULL.
    double* means
    double* covariances
    double* disturbances  # the smoothed noise is the noise's covariance times these
    double* ending  # of one series: the mean and the covariance of the state after it, or NULL
    # Inputs u, whose coefficients B and D end a theta. A width is zero where there are none.
    const double* inputs
    Py_ssize_t state_inputs
    Py_ssize_t row_inputs
    bint is_continued  # the first state gets B u too
    # For STATISTICS: entries of the first mean, B and D. The results end with the gradient and the
    # information in those.
    const Py_ssize_t* linear
    Py_ssize_t n_linear
    # Known matrices that take the place of theta's. Each may be NULL.
    bint varies
    const Py_ssize_t* places  # of each row, along their first axis
    const double* transitions
    const double* observations
    const double* state_covariances
    const double* noise_covariances
    const double* known_noise  # (n, d) or (n, d, d): added to the noise's covariance
    Py_ssize_t noise_width  # d, or d d

cdef Job job_on(series, Py_ssize_t m) except *
cdef void sweep(Job job, Context* context) noexcept nogil


cdef inline Py_ssize_t theta_size(Py_ssize_t m, Py_ssize_t d) noexcept nogil:
    return 3 * m * m + d * m + d * d + m


cdef inline Py_ssize_t result_size(Py_ssize_t m, Py_ssize_t d) noexcept nogil:
    return 2 + 7 * m * m + d * m + 2 * d * d + m


cdef inline Py_ssize_t whole_theta_size(const Job* job) noexcept nogil:
    return theta_size(job.m, job.d) + job.m * job.state_inputs + job.d * job.row_inputs


cdef inline Py_ssize_t whole_result_size(const Job* job) noexcept nogil:
    return result_size(job.m, job.d) + job.n_linear * (job.n_linear + 1)


cdef inline double row_work(Py_ssize_t m, Py_ssize_t d) noexcept nogil:
    """A rough count of the operations for one row, once the covariances have settled."""
    return 20 * (m + d) ** 2


cdef inline Regression regression(Py_ssize_t m, Py_ssize_t d, int index) noexcept nogil:
    """A theta is F, H, Q, R, and the first state's mean and covariance. The results begin with the
    log-likelihood."""
    cdef Regression part
    if index == MOVES:
        part = Regression(m, m, 0, (m + d) * m, 1, 0, 0, 0)
    elif index == ROWS:
        part = Regression(d, m, m * m, (2 * m + d) * m, 1 + 4 * m * m, 0, 0, 0)
    else:
        part = Regression(m, 1, 0, theta_size(m, d) - m * m, 0, 0, 0, 0)
        part.coefficients = part.covariance - m
        part.gradient = result_size(m, d) - 1 - 2 * m * m - m
    part.excess = part.gradient + part.rows * part.columns
    part.information = part.excess + part.rows * part.rows
    part.products = part.information + part.rows * part.rows
    return part

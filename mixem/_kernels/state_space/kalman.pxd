# The interface of the Kalman filter and smoother in kalman.pyx. The model has m states x, d
# observed columns y, and optional inputs u:
#
#     x[t] = F x[t - 1] + B u[t] + w[t],    w[t] ~ N(0, Q),
#     y[t] = H x[t] + D u[t] + e[t],        e[t] ~ N(0, R).
#
# It is treated as three regressions: of each state on the previous one (TRANSITIONS), of each row
# on its state (ROWS), and of the first state on a constant (FIRST). Each has coefficients and a
# covariance in the parameter vector theta, and sums in the smoother's results.
from mixem._kernels.engine.operations cimport Context


cdef enum:
    TRANSITIONS
    ROWS
    FIRST
    REGRESSIONS

# One regression: the shape of its coefficient matrix, and the offsets of its matrices. For a
# disturbance with the covariance S, the smoothed mean is S r and the smoothed covariance S - S N S.
cdef struct Regression:
    Py_ssize_t rows
    Py_ssize_t columns
    Py_ssize_t coefficients  # this offset and the next are in theta
    Py_ssize_t covariance
    Py_ssize_t gradient  # this and the rest are in the results: the gradient in the coefficients
    Py_ssize_t excess  # the sum of r r' - N, which is twice the gradient in the covariance
    Py_ssize_t information  # the sum of N, the information on the disturbances
    Py_ssize_t products  # the sum of the regressors' expected outer products

cdef enum Goal:
    FILTER
    SMOOTH
    STATISTICS

# One pass of one model over the series numbered from `first` up to `stop`.
cdef struct Job:
    Py_ssize_t m
    Py_ssize_t d
    Goal goal
    const double* x  # (n, d): the observations, with NaN for missing values
    const double* extra  # (n,), or NULL: added to each row's noise variances
    const double* weights  # one for each series
    const Py_ssize_t* bounds  # the first row of each series, then the end
    Py_ssize_t first
    Py_ssize_t stop
    bint by_series  # each series gets a separate row of results
    const double* theta
    double* results
    double* log_density  # out, for each row. This and the next three may be NULL.
    double* means  # of the states: filtered or smoothed, according to the goal
    double* covariances
    double* disturbances  # the smoothed observation noise is R times these
    double* ending  # out, or NULL: the mean and covariance of the state after the only series
    # The inputs u. B and D end theta, and have the two widths below, which are zero without them.
    const double* inputs
    Py_ssize_t state_inputs
    Py_ssize_t row_inputs
    bint is_continued  # the first state gets B u too
    # For STATISTICS: the indices in theta of chosen entries of the first mean, B and D, in which
    # the innovations are linear. The results end with the gradient and the information in those
    # entries.
    const Py_ssize_t* linear
    Py_ssize_t n_linear
    # Known matrices that vary by row, and replace those of theta. Each pointer may be NULL.
    bint varies
    const Py_ssize_t* places  # each row's index along the first axis of those matrices
    const double* transitions
    const double* observations
    const double* state_covariances
    const double* noise_covariances
    const double* known_noise  # (n, d) or (n, d, d): added to the noise's covariance
    Py_ssize_t noise_width  # d, or d d

cdef Job job_on(series, Py_ssize_t m) except *
cdef void sweep(Job job, Context* context) noexcept nogil


cdef inline Py_ssize_t theta_size(Py_ssize_t m, Py_ssize_t d) noexcept nogil:
    """Return the length of the parameter vector, without the inputs' coefficients."""
    return 3 * m * m + d * m + d * d + m


cdef inline Py_ssize_t result_size(Py_ssize_t m, Py_ssize_t d) noexcept nogil:
    """Return the length of the smoother's results, without the sums for the linear entries."""
    return 2 + 7 * m * m + d * m + 2 * d * d + m


cdef inline Py_ssize_t whole_theta_size(const Job* job) noexcept nogil:
    """Return the length of the parameter vector, including the inputs' coefficients B and D."""
    return theta_size(job.m, job.d) + job.m * job.state_inputs + job.d * job.row_inputs


cdef inline Py_ssize_t whole_result_size(const Job* job) noexcept nogil:
    """Return the length of the smoother's results, including the sums for the linear entries."""
    return result_size(job.m, job.d) + job.n_linear * (job.n_linear + 1)


cdef inline double row_work(Py_ssize_t m, Py_ssize_t d) noexcept nogil:
    """Return a rough count of the operations for one row, once the filter is in its steady
    state."""
    return 20 * (m + d) ** 2


cdef inline Regression regression(Py_ssize_t m, Py_ssize_t d, int index) noexcept nogil:
    """Return the sizes and offsets of the regression TRANSITIONS, ROWS or FIRST.

    The parameter vector is F, H, Q, R, and the first state's mean and covariance. The results begin
    with the log-likelihood, which the sums of each regression follow.
    """
    cdef Regression part
    if index == TRANSITIONS:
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

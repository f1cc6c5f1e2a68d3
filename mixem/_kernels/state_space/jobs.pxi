# The Python entry point of the Kalman filter and smoother, and the conversion of its arguments.

cdef list GOALS = ["filter", "smooth", "statistics"]


cdef const double* by_row(series, str name, Py_ssize_t count, Py_ssize_t size) except? NULL:
    """Return a pointer to the named matrices that vary by row, or NULL if the series has none."""
    return matrix(series.by_row[name], count, size) if name in series.by_row else NULL


cdef Job job_on(series, Py_ssize_t m) except *:
    """Return a Job with m states over all series of a `StateSeries` (models/state_series.py), which
    the caller keeps alive. The parameters, the goal and the outputs are still to be set."""
    cdef Py_ssize_t n = len(series.x), count = len(series.weights), i
    cdef Job job
    memset(&job, 0, sizeof(Job))
    job.m, job.d, job.stop = m, series.x.shape[1], count
    job.x, job.weights = matrix(series.x, n, job.d), vector(series.weights, count)
    job.bounds = indices(series.bounds, count + 1, n + 1)
    require(m > 0 and job.d > 0, "m or d")
    for i in range(count):
        require(job.bounds[i] < job.bounds[i + 1], "bounds")
    if series.extra is not None:
        job.extra = vector(series.extra, n)
    if series.inputs is not None:
        job.state_inputs, job.row_inputs = series.input_widths
        count = max(job.state_inputs, job.row_inputs)
        require(count > 0 and {*series.input_widths} <= {0, count}, "input_widths")
        job.inputs, job.is_continued = matrix(series.inputs, n, count), series.is_continued
    if series.linear is not None:
        job.n_linear = len(series.linear)
        job.linear = indices(series.linear, job.n_linear, whole_theta_size(&job))
        for i in range(job.n_linear):
            require(job.linear[i] >= regression(m, job.d, FIRST).coefficients, "linear")
    if series.known_noise is not None:
        job.noise_width = job.d if series.known_noise.ndim == 2 else job.d * job.d
        job.varies, job.known_noise = True, matrix(series.known_noise, n, job.noise_width)
    if series.by_row:
        count = min(map(len, series.by_row.values()))
        job.varies, job.places = True, indices(series.places, n, count)
        job.transitions = by_row(series, "transition", count, m * m)
        job.observations = by_row(series, "observation", count, job.d * m)
        job.state_covariances = by_row(series, "state_covariance", count, m * m)
        job.noise_covariances = by_row(series, "noise_covariance", count, job.d * job.d)
    return job


def kalman(
    series, theta, Py_ssize_t m, str goal, *, bint by_series=False, log_density=None, means=None,
    covariances=None, disturbances=None, ending=None,
):
    """Run the Kalman filter or smoother of one model over a `StateSeries`, in which NaN is a
    missing value.

    `goal` is "filter", "smooth" or "statistics". The optional arrays are filled as the Job in
    kalman.pxd describes. Returns the results of `sweep`, which begin with the log-likelihood: one
    row, or with `by_series` one for each series.
    """
    cdef Job job = job_on(series, m)
    cdef Py_ssize_t n = len(series.x), d = job.d
    job.goal, job.theta = <Goal><int>GOALS.index(goal), vector(theta, whole_theta_size(&job))
    job.n_linear *= job.goal == STATISTICS
    require(covariances is None or job.goal != STATISTICS, "covariances")
    require((means is None) == (job.goal != SMOOTH and covariances is None), "means")
    if log_density is not None:
        job.log_density = vector(log_density, n)
    if means is not None:
        job.means = matrix(means, n, m)
    if covariances is not None:
        job.covariances = matrix(covariances, n, m * m)
    if disturbances is not None:
        job.disturbances = matrix(disturbances, n, d)
    if ending is not None:
        require(job.stop == 1, "ending")
        job.ending = vector(ending, m + m * m)
    cdef Py_ssize_t size = whole_result_size(&job)
    results = np.empty((job.stop if by_series else 1, size))
    job.by_series, job.results = by_series, matrix(results, len(results), size)
    cdef Caller caller = Caller(0, series.threads)
    with nogil:
        sweep(job, &caller.context)
    caller.check()
    return results

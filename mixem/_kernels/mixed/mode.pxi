# Finding the posterior mode of one group's standardised random effects u, by Newton's method. The
# notation is that of groups.pyx.

cdef enum:
    # The limit on Newton steps. From above its mode, a predictor inside an exponential falls by
    # only one unit in each step.
    MOST_TRIALS = 300
    RESPONSE_WORK = 50  # operations for a row's log-density and its derivatives at one predictor

# The workspace of one task, which holds one group at a time.
cdef struct Work:
    double log_peak  # the log-posterior at the mode, up to a constant
    double log_determinant  # log det W
    Alarm* alarm
    int thread
    # Arrays made of lines, which are DESIGN_PITCH apart and have an entry for each node of a tile.
    double* tile  # responses, predictors, log-densities and derivatives: see vector/structs.pxd
    double* nodes  # q lines: e
    double* effects  # q lines: L u
    double* slopes  # q lines: the whitened gradient s
    double* weights  # the nodes' weights, and a line of scratch
    double* by_node  # 3 + p + q lines: see `sum_rows_at_nodes`
    # Vectors of length q, and q by q matrices.
    double* mode
    double* step
    double* effect
    double* gradient  # of the rows' log-likelihood, in the effects L u
    double* curvature  # its negative Hessian
    double* whitener  # W
    double* jacobian  # W L': row c is the derivative of the effects in a node's coordinate c
    double* square
    double* cross_information  # (p, q), and q of scratch: see `add_information`
    double* sums  # see nodes.pxi
    Py_ssize_t* levels  # the rule of each axis, then the current node of each axis


cdef double log_posterior_at_mode(
    const Job* job, Work* work, Py_ssize_t first, Py_ssize_t stop
) noexcept nogil:
    """Return one group's log-posterior at u = `work.mode`: the weighted sum of its rows'
    log-densities, minus u' u / 2.

    This also sets `work.gradient` and `work.curvature`, the gradient and the negative Hessian of
    that sum in the effects L u, and the job's `row_curvature`.
    """
    cdef const Design* design = &job.design
    cdef Py_ssize_t n = design.n, q = design.q
    cdef double* predictor = work.tile + PREDICTOR * DESIGN_PITCH
    cdef double* slope = work.tile + SLOPE * DESIGN_PITCH
    cdef double* curvature = work.tile + CURVATURE * DESIGN_PITCH
    cdef double log_posterior = -0.5 * dot(work.mode, work.mode, q)
    cdef Py_ssize_t count, i, a, b
    memset(work.gradient, 0, (q + q * q) * sizeof(double))
    for a in range(q):
        work.effect[a] = dot(job.root + a * q, work.mode, q)
    while first < stop:
        count = min(<Py_ssize_t>TILE, stop - first)
        if is_raised(work.alarm, work.thread, count * (RESPONSE_WORK + 2.0 * q * q)):
            break
        memcpy(predictor, design.fixed + first, count * sizeof(double))
        for a in range(q):
            add_scaled(predictor, work.effect[a], design.z + a * n + first, count)
        respond_to_rows(design, first, count, work.tile)
        log_posterior += dot(work.tile + LOG_DENSITY * DESIGN_PITCH, design.weight + first, count)
        for i in range(count):
            slope[i] *= design.weight[first + i]
            job.row_curvature[first + i] = curvature[i] * design.weight[first + i]
        for a in range(q):
            work.gradient[a] += dot(slope, design.z + a * n + first, count)
            for i in range(count):
                curvature[i] = job.row_curvature[first + i] * design.z[a * n + first + i]
            for b in range(q):
                work.curvature[a * q + b] += dot(curvature, design.z + b * n + first, count)
        first += count
    return log_posterior


cdef double newton_step(const Job* job, Work* work) noexcept nogil:
    """Compute the Newton step toward a group's posterior mode, and return the Newton decrement,
    which is twice the predicted gain. It is infinite if the Hessian cannot be factorised.

    In u, the gradient is g = L' gradient - u and the negative Hessian is H = I + L' curvature L.
    This sets the step H^-1 g, the whitener W of H, and the Jacobian W L'. The decrement is g' H^-1
    g.
    """
    cdef Py_ssize_t q = job.design.q
    cdef const double* root = job.root
    cdef double decrement = 0
    cdef double whitened
    cdef Py_ssize_t a, b
    memset(work.jacobian, 0, 2 * q * q * sizeof(double))  # and the square
    for a in range(q):
        work.effect[a], work.step[a], work.square[a * q + a] = -work.mode[a], 0, 1
        for b in range(q):
            add_scaled(work.jacobian + a * q, work.curvature[a * q + b], root + b * q, q)
    for a in range(q):
        add_scaled(work.effect, work.gradient[a], root + a * q, q)
        for b in range(q):
            add_scaled(work.square + b * q, root[a * q + b], work.jacobian + a * q, q)
    work.log_determinant = whitener(q, work.square, NULL, work.whitener)
    if work.log_determinant == INFINITY:
        return INFINITY
    for a in range(q):
        whitened = dot(work.whitener + a * q, work.effect, q)
        decrement += whitened * whitened
        add_scaled(work.step, whitened, work.whitener + a * q, q)
        for b in range(q):
            work.jacobian[a * q + b] = dot(work.whitener + a * q, root + b * q, q)
    return decrement


cdef bint find_mode(const Job* job, Work* work, Py_ssize_t first, Py_ssize_t stop) noexcept nogil:
    """Find the posterior mode of one group's u by Newton's method with step halving, and return
    whether that succeeded.

    The integral does not depend on where it is centred. So it is enough to come within a tenth of a
    standard deviation, which is a decrement of 0.01, and to take one more step.
    """
    cdef Py_ssize_t q = job.design.q
    cdef double length = 0
    cdef double log_posterior, decrement, reach
    cdef Py_ssize_t _trial, a
    memset(work.mode, 0, 2 * q * sizeof(double))  # and the step
    work.log_peak = -INFINITY
    for _trial in range(MOST_TRIALS):
        log_posterior = log_posterior_at_mode(job, work, first, stop)
        if work.alarm.raised:
            return False
        if not log_posterior >= work.log_peak - 1e-13 * abs(work.log_peak):
            length /= 2
            add_scaled(work.mode, -length, work.step, q)
            continue
        work.log_peak, decrement, length = log_posterior, newton_step(job, work), 1
        if not decrement < INFINITY:
            return False
        if decrement < 0.01:
            add_scaled(work.mode, 1, work.step, q)
            return True
        # An exponential grows faster than its quadratic approximation. So the step is shortened if
        # it changes the predictor of the group's first row by more than 1.
        reach = 0
        for a in range(q if job.design.formula != NORMAL else 0):
            reach += dot(job.root + a * q, work.step, q) * job.design.z[a * job.design.n + first]
        if abs(reach) > 1:
            length = (1 + log(abs(reach))) / abs(reach)
        add_scaled(work.mode, length, work.step, q)
    return False

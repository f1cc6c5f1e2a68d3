# Integration over one group's random effects, by adaptive Gauss-Hermite quadrature or by importance
# sampling. The notation is that of groups.pyx: e is a node, and s is the whitened gradient of the
# log-posterior there.
#
# `work.sums` holds the total posterior mass of the nodes, and then the mass-weighted sums of the
# two terms for the dispersion parameter, the gradient in the coefficients, s, e, (s + e) e'
# and s e'.

cdef enum:
    # The first rule if q is 1. It has 16 nodes: fewer would leave vector lanes empty.
    FIRST_LEVEL = 7
    MOST_NODES = 32_768  # in the product rule of one group
    # A rule's defect is the amount by which it violates Stein's identities. That is the derivative
    # of its log-integral in its centre and scale. For logistic and Poisson groups of 3 to 20 rows,
    # it is typically 15 to 50 times the error of the log-integral itself.
    DEFECT_PER_ERROR = 10
    ROWS_BETWEEN_CHECKS = 1024  # for an interrupt: a millisecond's work at a whole tile of nodes


cdef inline Py_ssize_t sums_size(Py_ssize_t p, Py_ssize_t q) noexcept nogil:
    return 3 + p + 2 * q + 2 * q * q


cdef void sum_rows_at_nodes(
    const Job* job, Work* work, Py_ssize_t first, Py_ssize_t stop, Py_ssize_t count
) noexcept nogil:
    """Sum over a group's rows at each of the tile's `count` nodes. The lines of `work.by_node`
    receive the log-density, the two terms for the dispersion parameter, and the gradients in the p
    coefficients and the q effects."""
    cdef Py_ssize_t p = job.design.p, q = job.design.q
    cdef Py_ssize_t line, rows
    for line in range(3 + p + q):
        memset(work.by_node + line * DESIGN_PITCH, 0, round_up(count, LINE) * sizeof(double))
    while first < stop:
        rows = min(<Py_ssize_t>ROWS_BETWEEN_CHECKS, stop - first)
        if is_raised(work.alarm, work.thread, count * (rows * (RESPONSE_WORK + p) + 10.0 * q * q)):
            return
        vector_kernels().at_nodes(
            &job.design, first, first + rows, count, work.effects, work.tile, work.by_node
        )
        first += rows


cdef void add_nodes(
    const Job* job, Work* work, Py_ssize_t first, Py_ssize_t stop, Py_ssize_t count
) noexcept nogil:
    """Evaluate the posterior at the tile's `count` nodes, and add them to the group's `work.sums`.
    A node's mass is its weight times exp(log-posterior - `work.log_peak`)."""
    cdef Py_ssize_t p = job.design.p, q = job.design.q
    cdef double* mass = work.by_node
    cdef double* u = work.weights + DESIGN_PITCH
    cdef double* sums = work.sums + 3 + p
    cdef double* line
    cdef double center, total
    cdef Py_ssize_t a, b, i
    for a in range(q):
        line, center = work.effects + a * DESIGN_PITCH, dot(job.root + a * q, work.mode, q)
        for i in range(count):
            line[i], work.slopes[a * DESIGN_PITCH + i] = center, 0
        for b in range(q):
            add_scaled(line, work.jacobian[b * q + a], work.nodes + b * DESIGN_PITCH, count)
    sum_rows_at_nodes(job, work, first, stop, count)
    for a in range(q):
        for i in range(count):
            u[i] = work.mode[a]
        for b in range(a, q):
            add_scaled(u, work.whitener[b * q + a], work.nodes + b * DESIGN_PITCH, count)
        for i in range(count):
            mass[i] -= 0.5 * u[i] * u[i]
        for b in range(q):
            line = work.slopes + b * DESIGN_PITCH
            add_scaled(line, work.jacobian[b * q + a], mass + (3 + p + a) * DESIGN_PITCH, count)
            add_scaled(line, -work.whitener[b * q + a], u, count)
    for i in range(count):
        mass[i] -= work.log_peak
    vector_kernels().exponentiate(mass, count)
    for i in range(count):
        mass[i] *= work.weights[i]
        work.sums[0] += mass[i]
        if not mass[i] > 0:  # its other terms may be infinite
            for a in range(3 + p):
                mass[a * DESIGN_PITCH + i] = 0
            for a in range(q):
                work.slopes[a * DESIGN_PITCH + i] = 0
    for a in range(1, 3 + p):
        work.sums[a] += dot(mass, mass + a * DESIGN_PITCH, count)
    for b in range(q):
        line = work.nodes + b * DESIGN_PITCH
        sums[b] += dot(mass, work.slopes + b * DESIGN_PITCH, count)
        sums[q + b] += dot(mass, line, count)
        for i in range(count):
            u[i] = mass[i] * line[i]
        for a in range(q):
            total = dot(u, work.slopes + a * DESIGN_PITCH, count)
            sums[2 * q + a * q + b] += total + dot(u, work.nodes + a * DESIGN_PITCH, count)
            sums[2 * q + (q + a) * q + b] += total


cdef void to_means(const Job* job, Work* work) noexcept nogil:
    """Turn the weighted sums over the nodes into posterior means. The total mass stays first."""
    cdef Py_ssize_t j
    for j in range(1, sums_size(job.design.p, job.design.q)):
        work.sums[j] /= work.sums[0]


cdef inline Py_ssize_t order_of(const Job* job, Py_ssize_t level) noexcept nogil:
    """Return the number of nodes in the one-dimensional rule with this level."""
    return job.rules[level + 1] - job.rules[level]


cdef Py_ssize_t apply_product_rule(
    const Job* job, Work* work, Py_ssize_t first, Py_ssize_t stop
) noexcept nogil:
    """Integrate one group by the tensor product of the rules in `work.levels`, one for each axis.
    Leaves the posterior means in `work.sums`, and returns the number of nodes."""
    cdef Py_ssize_t q = job.design.q
    cdef Py_ssize_t* place = work.levels + q
    cdef Py_ssize_t total = 1
    cdef Py_ssize_t node, i, a
    memset(work.sums, 0, sums_size(job.design.p, q) * sizeof(double))
    for a in range(q):
        place[a], total = job.rules[work.levels[a]], total * order_of(job, work.levels[a])
    for node in range(total):
        i = node % TILE
        work.weights[i] = 1
        for a in range(q):
            work.nodes[a * DESIGN_PITCH + i] = job.nodes[place[a]]
            work.weights[i] *= job.node_weights[place[a]]
        for a in range(q):
            place[a] += 1
            if place[a] < job.rules[work.levels[a] + 1]:
                break
            place[a] = job.rules[work.levels[a]]
        if i == TILE - 1 or node == total - 1:
            add_nodes(job, work, first, stop, i + 1)
    to_means(job, work)
    return total


cdef bint refine(const Job* job, Work* work, Py_ssize_t total, double* defects) noexcept nogil:
    """Choose finer quadrature rules for the axes that need them, and return whether any changed.

    `defects` has each axis' violation of Stein's identities, and is overwritten. A defect falls
    about geometrically with the number of nodes. The axis with the largest predicted defect gets
    its next rule, until all are predicted to reach the job's accuracy. The product, which now has
    `total` nodes, stays within MOST_NODES.
    """
    cdef Py_ssize_t q = job.design.q, before = total, order, worst = 0, a
    cdef double aim = log(DEFECT_PER_ERROR * job.accuracy), largest
    for a in range(q):  # the log-defect per node, bounded so that no order grows over fourfold
        defects[a] = min(log(defects[a] + 1e-300), aim / 4) / order_of(job, work.levels[a])
    while worst >= 0:
        worst, largest = -1, aim
        for a in range(q):
            order = order_of(job, work.levels[a])
            if defects[a] * order > largest and work.levels[a] + 1 < job.n_rules:
                if total // order * order_of(job, work.levels[a] + 1) <= MOST_NODES:
                    worst, largest = a, defects[a] * order
        if worst >= 0:
            total //= order_of(job, work.levels[worst])
            work.levels[worst] += 1
            total *= order_of(job, work.levels[worst])
    return total > before


cdef double integrate(const Job* job, Work* work, Py_ssize_t first, Py_ssize_t stop) noexcept nogil:
    """Integrate one group by adaptive quadrature, and return the estimated error of its
    log-integral. The rules are refined while they violate Stein's identities by too much: the
    defect of axis a is |E[s_a]| + |E[s_a e_a] + 1|."""
    cdef Py_ssize_t q = job.design.q, total, a
    cdef const double* slope = work.sums + 3 + job.design.p
    cdef double* defects = work.gradient
    cdef double error, defect
    # Two nodes suffice for an axis on which the rows have almost no information.
    for a in range(q):
        work.levels[a] = FIRST_LEVEL if q == 1 else work.whitener[a * (q + 1)] < 1 - 1e-4
    while True:
        total, error = apply_product_rule(job, work, first, stop), 0
        for a in range(q):
            defect = abs(slope[a]) + abs(slope[2 * q + q * q + a * (q + 1)] + 1)
            # Less the rounding error of the masses.
            defects[a] = max(defect - 1e-14 * abs(work.log_peak), 0.0)
            error += defects[a] / DEFECT_PER_ERROR
        if work.alarm.raised or not (
            error > q * job.accuracy and refine(job, work, total, defects)
        ):
            return error


cdef void sample(
    const Job* job, Work* work, Py_ssize_t first, Py_ssize_t stop, uint64_t seed
) noexcept nogil:
    """Integrate one group by importance sampling, and leave the posterior means in `work.sums`.

    The proposal is logistic, whose heavy tails keep the weights bounded. Draws come in antithetic
    pairs, and are stratified in their first coordinate. The total mass is divided by the same
    draws' estimate of a normal integral, so that it is exact for a normal posterior.
    """
    cdef Py_ssize_t q = job.design.q
    # Of the logistic: the importance weights of a normal vary least at this scale.
    cdef double scale = 0.6
    cdef double* normal = work.weights + DESIGN_PITCH
    cdef double control = 0
    cdef double probability, node
    cdef Py_ssize_t start = 0
    cdef Py_ssize_t count, pair, i, a
    memset(work.sums, 0, sums_size(job.design.p, q) * sizeof(double))
    while start < job.draws and not work.alarm.raised:
        count = min(<Py_ssize_t>TILE, job.draws - start)
        for pair in range(count // 2):
            i = 2 * pair
            work.weights[i], normal[i] = 1, 0
            for a in range(q):
                probability = uniform(seed, (start + i) * q + a)
                if a == 0:
                    probability = (start // 2 + pair + probability) / job.draws
                node = scale * (log(probability) - log1p(-probability))
                work.nodes[a * DESIGN_PITCH + i], work.nodes[a * DESIGN_PITCH + i + 1] = node, -node
                work.weights[i] /= 4 * probability * (1 - probability)
                normal[i] -= 0.5 * node * node
            work.weights[i + 1], normal[i + 1] = work.weights[i], normal[i]
        vector_kernels().exponentiate(normal, count)
        control += dot(normal, work.weights, count)
        add_nodes(job, work, first, stop, count)
        start += count
    to_means(job, work)
    work.sums[0] /= control

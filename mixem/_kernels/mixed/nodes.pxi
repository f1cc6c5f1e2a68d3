# Means over one group's nodes. With s for the whitened slope of the log-posterior at a node e,
# `sums` has the mass, the two own terms, the coefficients' slopes, s, e, (s + e) e' and s e'.

cdef enum:
    FIRST_LEVEL = 7  # 16 nodes, for a single axis: fewer nodes would leave lanes empty
    MOST_NODES = 32_768
    # A rule's miss of Stein's identities is the derivative of its log-integral in its centre and
    # scale. For logistic and Poisson groups of 3 to 20 rows, that is typically 15 to 50 times the
    # error of the log-integral itself.
    MISS_PER_ERROR = 10
    ROWS_BETWEEN_CHECKS = 1024  # of the alarm: a millisecond for a whole tile of nodes


cdef inline Py_ssize_t sums_size(Py_ssize_t p, Py_ssize_t q) noexcept nogil:
    return 3 + p + 2 * q + 2 * q * q


cdef void sum_rows_at_nodes(
    const Job* job, Work* work, Py_ssize_t first, Py_ssize_t stop, Py_ssize_t count
) noexcept nogil:
    """Fill `by_node` with the sums over a group's rows, at each of the tile's `count` nodes."""
    cdef Py_ssize_t p = job.design.p, q = job.design.q
    cdef Py_ssize_t line, rows
    for line in range(3 + p + q):
        memset(work.by_node + line * CELL_PITCH, 0, round_up(count, LINE) * sizeof(double))
    while first < stop:
        rows = min(<Py_ssize_t>ROWS_BETWEEN_CHECKS, stop - first)
        if is_raised(work.alarm, work.thread, count * (rows * (RESPONSE_WORK + p) + 10.0 * q * q)):
            return
        vector_kernels().at_nodes(
            &job.design, first, first + rows, count, work.effects, work.cells, work.by_node
        )
        first += rows


cdef void add_nodes(
    const Job* job, Work* work, Py_ssize_t first, Py_ssize_t stop, Py_ssize_t count
) noexcept nogil:
    """Add the tile's `count` nodes, with their weights, to the group's `sums`."""
    cdef Py_ssize_t p = job.design.p, q = job.design.q
    cdef double* mass = work.by_node
    cdef double* u = work.weights + CELL_PITCH
    cdef double* sums = work.sums + 3 + p
    cdef double* line
    cdef double center, total
    cdef Py_ssize_t a, b, i
    for a in range(q):
        line, center = work.effects + a * CELL_PITCH, dot(job.root + a * q, work.mode, q)
        for i in range(count):
            line[i], work.slopes[a * CELL_PITCH + i] = center, 0
        for b in range(q):
            add_scaled(line, work.spread[b * q + a], work.nodes + b * CELL_PITCH, count)
    sum_rows_at_nodes(job, work, first, stop, count)
    for a in range(q):
        for i in range(count):
            u[i] = work.mode[a]
        for b in range(a, q):
            add_scaled(u, work.whitener[b * q + a], work.nodes + b * CELL_PITCH, count)
        for i in range(count):
            mass[i] -= 0.5 * u[i] * u[i]
        for b in range(q):
            line = work.slopes + b * CELL_PITCH
            add_scaled(line, work.spread[b * q + a], mass + (3 + p + a) * CELL_PITCH, count)
            add_scaled(line, -work.whitener[b * q + a], u, count)
    for i in range(count):
        mass[i] -= work.height
    vector_kernels().exponentiate(mass, count)
    for i in range(count):
        mass[i] *= work.weights[i]
        work.sums[0] += mass[i]
        if not mass[i] > 0:  # its other terms may be infinite
            for a in range(3 + p):
                mass[a * CELL_PITCH + i] = 0
            for a in range(q):
                work.slopes[a * CELL_PITCH + i] = 0
    for a in range(1, 3 + p):
        work.sums[a] += dot(mass, mass + a * CELL_PITCH, count)
    for b in range(q):
        line = work.nodes + b * CELL_PITCH
        sums[b] += dot(mass, work.slopes + b * CELL_PITCH, count)
        sums[q + b] += dot(mass, line, count)
        for i in range(count):
            u[i] = mass[i] * line[i]
        for a in range(q):
            total = dot(u, work.slopes + a * CELL_PITCH, count)
            sums[2 * q + a * q + b] += total + dot(u, work.nodes + a * CELL_PITCH, count)
            sums[2 * q + (q + a) * q + b] += total


cdef void to_means(const Job* job, Work* work) noexcept nogil:
    cdef Py_ssize_t j
    for j in range(1, sums_size(job.design.p, job.design.q)):
        work.sums[j] /= work.sums[0]


cdef inline Py_ssize_t order_of(const Job* job, Py_ssize_t level) noexcept nogil:
    return job.rules[level + 1] - job.rules[level]


cdef Py_ssize_t apply_product(
    const Job* job, Work* work, Py_ssize_t first, Py_ssize_t stop
) noexcept nogil:
    """Of the axes' rules. Returns the number of its nodes."""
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
            work.nodes[a * CELL_PITCH + i] = job.nodes[place[a]]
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


cdef bint refine(const Job* job, Work* work, Py_ssize_t total, double* misses) noexcept nogil:
    """Choose finer rules from the axes' `misses`, which are overwritten, within MOST_NODES.

    A miss falls about geometrically with the number of nodes. The axis with the largest predicted
    miss gets its next rule, until each is predicted to have the accuracy. Returns whether any rule
    has changed.
    """
    cdef Py_ssize_t q = job.design.q, before = total, order, worst = 0, a
    cdef double aim = log(MISS_PER_ERROR * job.accuracy), largest
    for a in range(q):  # the logarithm for each node, such that no order grows more than fourfold
        misses[a] = min(log(misses[a] + 1e-300), aim / 4) / order_of(job, work.levels[a])
    while worst >= 0:
        worst, largest = -1, aim
        for a in range(q):
            order = order_of(job, work.levels[a])
            if misses[a] * order > largest and work.levels[a] + 1 < job.n_rules:
                if total // order * order_of(job, work.levels[a] + 1) <= MOST_NODES:
                    worst, largest = a, misses[a] * order
        if worst >= 0:
            total //= order_of(job, work.levels[worst])
            work.levels[worst] += 1
            total *= order_of(job, work.levels[worst])
    return total > before


cdef double integrate(const Job* job, Work* work, Py_ssize_t first, Py_ssize_t stop) noexcept nogil:
    """The axes get finer rules while they miss Stein's identities. Returns the estimated error."""
    cdef Py_ssize_t q = job.design.q, total, a
    cdef const double* slope = work.sums + 3 + job.design.p
    cdef double* misses = work.gradient
    cdef double error, miss
    for a in range(q):  # Two nodes do for an axis along which the rows tell next to nothing.
        work.levels[a] = FIRST_LEVEL if q == 1 else work.whitener[a * (q + 1)] < 1 - 1e-4
    while True:
        total, error = apply_product(job, work, first, stop), 0
        for a in range(q):
            miss = abs(slope[a]) + abs(slope[2 * q + q * q + a * (q + 1)] + 1)
            misses[a] = max(miss - 1e-14 * abs(work.height), 0.0)  # less the masses' rounding
            error += misses[a] / MISS_PER_ERROR
        if work.alarm.raised or not (error > q * job.accuracy and refine(job, work, total, misses)):
            return error


cdef void sample(
    const Job* job, Work* work, Py_ssize_t first, Py_ssize_t stop, uint64_t seed
) noexcept nogil:
    """Importance sampling from a logistic, whose tails keep the weights bounded.

    Draws come in mirrored pairs, and are stratified in their first coordinate. The mass is divided
    by the draws' own estimate of a normal's, so that it is exact for a normal posterior.
    """
    cdef Py_ssize_t q = job.design.q
    cdef double scale = 0.6  # at which the weights of a normal vary least
    cdef double* normal = work.weights + CELL_PITCH
    cdef double control = 0
    cdef double share, node
    cdef Py_ssize_t start = 0
    cdef Py_ssize_t count, pair, i, a
    memset(work.sums, 0, sums_size(job.design.p, q) * sizeof(double))
    while start < job.draws and not work.alarm.raised:
        count = min(<Py_ssize_t>TILE, job.draws - start)
        for pair in range(count // 2):
            i = 2 * pair
            work.weights[i], normal[i] = 1, 0
            for a in range(q):
                share = uniform(seed, (start + i) * q + a)
                if a == 0:
                    share = (start // 2 + pair + share) / job.draws
                node = scale * (log(share) - log1p(-share))
                work.nodes[a * CELL_PITCH + i], work.nodes[a * CELL_PITCH + i + 1] = node, -node
                work.weights[i] /= 4 * share * (1 - share)
                normal[i] -= 0.5 * node * node
            work.weights[i + 1], normal[i + 1] = work.weights[i], normal[i]
        vector_kernels().exponentiate(normal, count)
        control += dot(normal, work.weights, count)
        add_nodes(job, work, first, stop, count)
        start += count
    to_means(job, work)
    work.sums[0] /= control

# A hidden Markov model whose transitions out of each state are a multinomial logit of the
# concomitant variables of the row that they lead to (Filardo 1994; Bengio and Frasconi 1995).
#
# The transitions out of each state are a gate of gate.pxi. That gate's units are the rows t,
# weighted by the posterior probability of its state at t - 1. Its log-densities are log(g_t / a_t),
# the smoothed over the predicted probabilities, since its posterior probabilities are then those of
# the transitions.
#
# The parameter vector ends with the coefficients (k, k, terms), and then the roots of markov.pxi.
# The roots of the initial distribution are free parameters. The others give the transitions at the
# concomitants' mean, and follow each step to first order. The statistics are a chain's, then each
# gate's, and then the data set's summary.
from mixem._kernels.engine.operations cimport Caller, Function, is_aborted
from mixem._kernels.structures.chain cimport no_ratio
from mixem._kernels.support.arrays cimport address
from mixem._kernels.vector.structs cimport Rows

cdef struct GatedMarkov:
    Markov chain
    Gate gate  # the template of a state's gate, as if all k transitions were allowed
    # (k, k): the states that each state can go to, padded with -1. The first is the logit's
    # reference category.
    const Py_ssize_t* targets

# The gate for the transitions out of one state, with copies of its part of a Point's arrays.
cdef struct Origin:
    Gate gate
    const Py_ssize_t* targets
    Point point


cdef inline double* coef_of_state(
    const Operations* table, double* theta, Py_ssize_t state
) noexcept nogil:
    """Return the coefficients (k, terms) of the transitions out of `state`, within `theta`."""
    cdef Py_ssize_t k = table.k, terms = (<const GatedMarkov*>table).gate.terms
    return roots_in(table, theta) - (k - state) * k * terms


cdef inline double* sums_of(
    const Operations* table, double* statistics, Py_ssize_t state
) noexcept nogil:
    """Return the statistics of the gate of `state`, or for `state` = k the data set's summary."""
    cdef Py_ssize_t k = table.k, terms = (<const GatedMarkov*>table).gate.terms
    return statistics + k * (k + 1) + state * sums_size(k, terms)


cdef void copy_state_coef(
    const Operations* table, const Origin* origin, double* gate_theta, double* coef, bint is_inward
) noexcept nogil:
    """Copy the coefficients of a state's allowed transitions between two layouts.

    `coef` (k, terms) has all k transitions, and `gate_theta` is the parameter vector of the state's
    gate. With `is_inward` the copy goes into `gate_theta`, and otherwise out of it.
    """
    cdef Py_ssize_t n = origin.gate.weights.operations.k, terms = origin.gate.terms, j
    cdef double* whole
    for j in range(n):
        whole = coef + origin.targets[j] * terms
        if is_inward:
            gate_theta[j] = 0
            memcpy(gate_theta + n + j * terms, whole, terms * sizeof(double))
        else:
            memcpy(whole, gate_theta + n + j * terms, terms * sizeof(double))


cdef Py_ssize_t open_origin(
    const Operations* table, Context* context, const Point* point, Py_ssize_t state, Origin* origin
) noexcept nogil:
    """Set up `origin` as the gate of `state`, and return its number of allowed transitions.

    Returns zero if there is no memory. The caller releases `origin.point.theta`.
    """
    cdef const GatedMarkov* model = <const GatedMarkov*>table
    cdef Py_ssize_t terms = model.gate.terms, n = 0
    origin.gate, origin.targets = model.gate, model.targets + state * table.k
    while n < table.k and origin.targets[n] >= 0:
        n += 1
    cdef Py_ssize_t size = n * (1 + terms), sums = sums_size(n, terms)
    set_sizes(&origin.gate.weights.operations, n, size, sums + summary_size(terms))
    origin.point = point[0]
    origin.point.theta = allocate(context, 2 * size + sums + summary_size(terms))
    if origin.point.theta == NULL:
        return 0
    origin.point.update = origin.point.vector = origin.point.theta + size
    origin.point.statistics = origin.point.vector + size
    if point.theta != NULL:
        copy_state_coef(
            table, origin, origin.point.theta, coef_of_state(table, point.theta, state), True
        )
    return n


cdef bint take_sums(
    const Operations* table, const Point* point, Py_ssize_t state, Origin* origin
) noexcept nogil:
    """Copy the statistics of a state's gate and the data set's summary into `origin`.

    Returns whether there is anything to estimate: the gate is free, it has at least two
    transitions, and the state is visited.
    """
    cdef const Operations* gate = &origin.gate.weights.operations
    cdef Py_ssize_t sums = sums_size(gate.k, origin.gate.terms)
    memcpy(origin.point.statistics, sums_of(table, point.statistics, state), sums * sizeof(double))
    memcpy(
        origin.point.statistics + sums, sums_of(table, point.statistics, table.k),
        summary_size(origin.gate.terms) * sizeof(double),
    )
    cdef GateSums found = gate_sums(gate, origin.point.statistics)
    return gate.k > 1 and origin.gate.is_free and total_weight(gate, &found) > NO_COUNT


cdef void weigh_origin(
    const Weighing* request, Context* context, Origin* origin, double* lines, const double* weight
) noexcept nogil:
    """Run the E-step of one state's gate on all rows, in place on the log-densities in `lines`.

    The gate's statistics are accumulated only if each row has a `weight`.
    """
    cdef Weighing rows
    memset(&rows, 0, sizeof(Weighing))
    rows.rows.n = rows.n_units = request.rows.n
    rows.units, rows.summary, rows.joint = request.units, request.summary, lines
    rows.units.weight, rows.units.label, rows.wants_statistics = weight, NULL, weight != NULL
    origin.point.request = &rows
    weigh_gate(&origin.gate.weights.operations, context, &origin.point)


cdef void weigh_gated_chain(const Operations* table, Context* context, Point* point) noexcept nogil:
    """Carry out WEIGH: the E-step of a chain whose transitions depend on concomitants.

    The gates give each row's transition matrix, forward-backward follows, and then each gate
    accumulates its statistics.
    """
    cdef const Weighing* request = <const Weighing*>point.request
    cdef Py_ssize_t k = table.k, n = request.rows.n, count, i, j, t
    cdef double* transitions = allocate(context, (k * k + 2 * k + 1) * n + 1)
    if transitions == NULL:
        return
    cdef double* ratios = transitions + k * k * n + 1
    cdef double* lines = ratios + k * n
    cdef double* weight = lines + k * n
    cdef Origin origin
    memset(transitions, 0, (k * k * n + 1) * sizeof(double))
    memset(point.statistics, 0, table.statistics_size * sizeof(double))
    for i in range(k):
        count = open_origin(table, context, point, i, &origin)
        memset(lines, 0, count * n * sizeof(double))
        if count:
            weigh_origin(request, context, &origin, lines, NULL)
        for j in range(count):
            memcpy(transitions + (i * k + origin.targets[j]) * n, lines + j * n, n * sizeof(double))
        release(context, origin.point.theta)
    run_pass(table, context, point, transitions, ratios)
    for i in range(k if request.wants_statistics and not is_aborted(context) else 0):
        count = open_origin(table, context, point, i, &origin)
        memcpy(weight + 1, request.joint + i * n, (n - 1) * sizeof(double))
        for t in range(request.n_units):  # no transition leads to the first row of a series
            weight[request.bounds[t] - request.bounds[0]] = 0
        for j in range(count):
            memcpy(lines + j * n, ratios + origin.targets[j] * n, n * sizeof(double))
        if count > 1:
            weigh_origin(request, context, &origin, lines, weight)
            memcpy(
                sums_of(table, point.statistics, i), origin.point.statistics,
                sums_size(count, origin.gate.terms) * sizeof(double),
            )
        release(context, origin.point.theta)
    release(context, transitions)


cdef void roots_at_center(
    const Operations* table, const double* center, double* theta
) noexcept nogil:
    """Set the transition roots in `theta` to what its coefficients give at `center`.

    Only a forbidden transition gets a root of zero.
    """
    cdef const GatedMarkov* model = <const GatedMarkov*>table
    cdef Py_ssize_t k = table.k, terms = model.gate.terms, i, j, place
    cdef const double* coef
    cdef double* roots
    cdef double top, total
    for i in range(k):
        roots, coef = roots_in(table, theta) + k + i * k, coef_of_state(table, theta, i)
        top, total = -INFINITY, 0
        for j in range(k):
            roots[j] = -INFINITY
        for place in range(k):
            j = model.targets[i * k + place]
            if j >= 0:
                roots[j] = coef[j * terms] + dot(coef + j * terms + 1, center, terms - 1)
                top = max(top, roots[j])
        for j in range(k):
            roots[j] = max(exp(roots[j] - top), 1e-300) if roots[j] > -INFINITY else 0
            total += roots[j]
        for j in range(k):
            roots[j] = sqrt(roots[j] / total)


cdef void step_origins(
    const Operations* table, Context* context, Point* point, Function step, double* result,
    bint keeps_theta,
) noexcept nogil:
    """Apply the gate operation `step` to each state's coefficients in the vector `result`.

    The coefficients of a state with nothing to estimate become zero, or with `keeps_theta` are
    copied from theta.
    """
    cdef Origin origin
    cdef Py_ssize_t k = table.k, size = k * (<const GatedMarkov*>table).gate.terms, i
    cdef double* coef
    for i in range(k):
        if not open_origin(table, context, point, i, &origin):
            return
        coef = coef_of_state(table, result, i)
        copy_state_coef(table, &origin, origin.point.vector, coef, True)
        memset(coef, 0, size * sizeof(double))
        if take_sums(table, point, i, &origin):
            step(&origin.gate.weights.operations, context, &origin.point)
            copy_state_coef(table, &origin, origin.point.vector, coef, False)
        elif keeps_theta:
            memcpy(coef, coef_of_state(table, point.theta, i), size * sizeof(double))
        release(context, origin.point.theta)


cdef void maximize_gated(const Operations* table, Context* context, Point* point) noexcept nogil:
    maximize_chain(table, context, point)
    step_origins(table, context, point, maximize_gate, point.update, True)
    roots_at_center(table, sums_of(table, point.statistics, table.k), point.update)


cdef void gated_score(const Operations* table, Context* context, Point* point) noexcept nogil:
    chain_score(table, context, point)
    step_origins(table, context, point, gate_score, point.vector, False)


cdef void gated_step(const Operations* table, Context* context, Point* point) noexcept nogil:
    """Carry out PRECONDITION for the gates' coefficients and the roots that follow from them.

    Let V be the gates' inverse information, and J the derivative of the roots at the center in the
    coefficients. The matrix is (I, J')' V (I, J'). A change e in the log odds changes the root r_j
    by r_j (e_j - sum_l r_l^2 e_l) / 2.
    """
    cdef Py_ssize_t k = table.k, terms = (<const GatedMarkov*>table).gate.terms, i, j
    cdef const double* center = sums_of(table, point.statistics, k)
    cdef const double* roots
    cdef double* change
    cdef double* coef
    cdef double level, share
    for i in range(k):
        roots = roots_in(table, point.theta) + k + i * k
        change, coef = (
            roots_in(table, point.vector) + k + i * k, coef_of_state(table, point.vector, i)
        )
        level = dot(roots, change, k)
        for j in range(k):
            share = roots[j] * (change[j] - roots[j] * level) / 2
            coef[j * terms] += share
            add_scaled(coef + j * terms + 1, share, center, terms - 1)
    chain_step(table, context, point)
    step_origins(table, context, point, gate_step, point.vector, False)
    for i in range(k):
        roots, level = roots_in(table, point.theta) + k + i * k, 0
        change, coef = (
            roots_in(table, point.vector) + k + i * k, coef_of_state(table, point.vector, i)
        )
        for j in range(k):
            change[j] = coef[j * terms] + dot(coef + j * terms + 1, center, terms - 1)
            level += roots[j] * roots[j] * change[j]
        for j in range(k):
            change[j] = roots[j] * (change[j] - level) / 2


cdef void add_log_odds(const Operations* table, double* theta, double sign) noexcept nogil:
    """Add `sign` times the log odds that the transition roots imply to the gates' intercepts."""
    cdef const GatedMarkov* model = <const GatedMarkov*>table
    cdef Py_ssize_t k = table.k, i, j, place
    cdef const double* roots
    cdef double reference, odds
    for i in range(k):
        roots = roots_in(table, theta) + k + i * k
        reference = max(log(fabs(roots[model.targets[i * k]])), NEVER)
        for place in range(1, k):
            j = model.targets[i * k + place]
            if j >= 0:
                odds = max(log(fabs(roots[j])), NEVER) - reference
                coef_of_state(table, theta, i)[j * model.gate.terms] += 2 * sign * odds


cdef void restart_gated(const Operations* table, Context* context, Point* point) noexcept nogil:
    """Carry out RESTART: start as an ordinary chain, whose transitions ignore the concomitants."""
    cdef Py_ssize_t size = table.k * table.k * (<const GatedMarkov*>table).gate.terms
    restart_chain(table, context, point)
    memset(coef_of_state(table, point.vector, 0), 0, size * sizeof(double))
    add_log_odds(table, point.vector, 1)


cdef void drop_gated_state(const Operations* table, Context* context, Point* point) noexcept nogil:
    """Carry out LEAVE_OUT: remove a state by `drop_state`, and adjust the gates' intercepts."""
    add_log_odds(table, point.vector, -1)
    drop_state(table, context, point)
    add_log_odds(table, point.vector, 1)


cdef void settle_gated(const Operations* table, Context* context, Point* point) noexcept nogil:
    """Carry out SETTLE: set the transition matrix at the concomitants' mean, and its long-run
    weights."""
    cdef double* transitions = roots_in(table, point.theta) + table.k
    roots_at_center(table, sums_of(table, point.statistics, table.k), point.theta)
    square(table.k, table.k, transitions, transitions)
    long_run(table, context, point)


cdef Py_ssize_t ignore_unused_transitions(Origin* origin, double unit) noexcept nogil:
    """Zero the information of a gate's transitions that are never made, and return their number.

    The probability of such a transition is on the boundary. `unit` is the weight of one row.
    """
    cdef const Operations* gate = &origin.gate.weights.operations
    cdef GateSums sums = gate_sums(gate, origin.point.statistics)
    cdef const double* counts = origin.point.statistics
    cdef Py_ssize_t terms = origin.gate.terms, found = 0, c, d
    for c in range(gate.k):
        found += counts[c] < fewest_events() * unit
        for d in range(c):
            if min(counts[c], counts[d]) < fewest_events() * unit:
                memset(
                    <double*>sums.components + c * sums.stride + terms + 1 + d * pair_size(terms),
                    0, pair_size(terms) * sizeof(double),
                )
    return found


cdef void gated_undetermined(
    const Operations* table, Context* context, Point* point
) noexcept nogil:
    """Carry out UNDETERMINED: set `counts` to 1 for each state whose transition coefficients lack a
    finite and unique estimate, and to 0 for the others."""
    cdef Origin origin
    cdef Py_ssize_t i, unused
    for i in range(table.k):
        if not open_origin(table, context, point, i, &origin):
            return
        point.counts[i] = 0
        if take_sums(table, point, i, &origin):
            unused = ignore_unused_transitions(&origin, point.value)
            point.counts[i] = is_undetermined(
                &origin.gate.weights.operations, context, &origin.point, unused
            )
        release(context, origin.point.theta)


cdef class GatedMarkovChain(CompiledStructure):
    """The latent structure of a hidden Markov model whose transitions depend on concomitants.

    The structs Markov, Gate and GatedMarkov explain the arguments. `has_free_moves` says whether
    the transition coefficients are estimated.
    """
    cdef GatedMarkov model

    def __cinit__(
        self, Py_ssize_t k, Py_ssize_t size, n_statistics, Py_ssize_t terms, is_free, is_allowed,
        targets, bint has_free_moves,
    ):
        cdef Operations* table = &self.model.chain.operations
        cdef Py_ssize_t n = k * terms, sums = sums_size(k, terms)
        require(terms > 1 and k * (k + 2 + n) <= size, "terms")
        require(n_statistics == k * (k + 1 + sums) + summary_size(terms), "size")
        require(((targets >= -1) & (targets < k)).all() and (targets[:, 0] >= 0).all(), "targets")
        set_up_markov(&self.model.chain, k, size, False, is_free, is_allowed)
        self.operations, table.statistics_size = table, n_statistics
        self.model.gate.terms, self.model.gate.is_free = terms, has_free_moves
        self.model.targets = <const Py_ssize_t*>address(targets, "lq", 8, k, k, NULL)
        table.scratch_size = max(table.scratch_size, gate_scratch(k, terms))
        table.model_work += 20.0 * k * n * n * n
        table.functions[<int>WEIGH] = weigh_gated_chain
        table.functions[<int>MAXIMIZE] = maximize_gated
        table.functions[<int>SCORE] = gated_score
        table.functions[<int>PRECONDITION] = gated_step
        table.functions[<int>RESTART] = restart_gated
        table.functions[<int>LEAVE_OUT] = drop_gated_state
        table.functions[<int>SETTLE] = settle_gated
        table.functions[<int>UNDETERMINED] = gated_undetermined

    def set_ridge(self, double ridge):
        """Add the information of `ridge` average rows in later steps, to cope with separation."""
        self.model.gate.ridge = ridge

    def weigh(
        self, theta, center, design, bounds, weight, joint, int threads, *, bint hard=False,
        bint wants_statistics=True, log_density=None, label=None,
    ):
        """Run one model's E-step on whole series, in place on the log-densities `joint` (k, rows).

        Returns one array with the log-likelihood and then the statistics. `design` has each row's
        concomitants, and `center` their mean. With `log_density` and without statistics, `joint`
        gets the filtered probabilities instead of the smoothed ones.
        """
        cdef const Operations* table = self.operations
        cdef Py_ssize_t n = len(design), q = self.model.gate.terms - 1
        cdef Caller caller = Caller(table.scratch_size, threads)
        cdef Weighing request
        cdef Point point
        results = np.zeros(1 + table.statistics_size)
        require(bounds[0] == 0 and bounds.max() == n and np.diff(bounds).min() > 0, "bounds")
        memset(&request, 0, sizeof(Weighing))
        request.rows.n, request.n_units = n, len(bounds) - 1
        request.bounds, request.summary = indices(bounds, len(bounds), n + 1), vector(center, q)
        request.units = Rows(
            <const char*>matrix(design, n, q), n, q * sizeof(double), sizeof(double), False, NULL,
            NULL,
        )
        request.joint, request.hard = matrix(joint, table.k, n), hard
        request.wants_statistics = wants_statistics
        if weight is not None:
            request.rows.weight = vector(weight, n)
        if log_density is not None:
            request.outputs.log_density = vector(log_density, n)
        if label is not None:
            request.outputs.label = <int64_t*>address(label, "lq", 8, n, 1, NULL)
        point.theta, point.request = vector(theta, table.size), &request
        point.statistics = vector(results, len(results)) + 1
        with nogil:
            weigh_gated_chain(table, &caller.context, &point)
        caller.check()
        results[0] = point.objective
        return results

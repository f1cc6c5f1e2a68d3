# A hidden Markov chain (Baum-Welch; C 3.2.1, NKM 5.3.2).
#
# A theta ends with k + 1 rows of k square roots: of the first state's probabilities, and of each
# state's transitions. The optimum often has some probabilities at zero, and the first state of a
# single series always does. In the roots that is an ordinary peak, which the fast solvers reach as
# they do any other, and the complete-data information is 4 n times the identity. The statistics are
# the expected counts of the same k + 1 rows. The weights are the states' shares of the rows, which
# only the moves of the search use.
from mixem._kernels.structures.chain cimport Chains, chains_workspace, least_scaled, run_chains
from mixem._kernels.vector.structs cimport FILTER, PATH, SMOOTH

cdef double NO_COUNT = 1e-100  # a state that is left less often keeps its transitions
# A start stays in its state with this probability, and otherwise draws one by the weights.
cdef double STAYING = 0.5
cdef double RESTARTING = 1e-100  # the probability with which the long run begins anew at a step
cdef double FEWEST_EVENTS = 0.01  # as in _support/conditions.py

cdef struct Markov:
    Operations operations
    bint is_stationary  # the first state has the stationary distribution, and no parameters
    const unsigned char* is_free  # (k + 1,)
    const unsigned char* is_allowed  # (k, k), or NULL
    const double* prior  # (k + 1, k): what a Dirichlet prior adds to the counts, or NULL

# The rows of one model, in the scratch.
cdef struct Expected:
    const double* roots
    double* counts  # (k + 1, k)
    double* totals  # (k + 1,): of the counts; infinite for a row that cannot change


cdef inline double* roots_in(const Operations* table, double* theta) noexcept nogil:
    return theta + table.size - table.k * (table.k + 1)


cdef inline void square(
    Py_ssize_t rows, Py_ssize_t k, const double* roots, double* shares
) noexcept nogil:
    cdef double total
    cdef Py_ssize_t i, j
    for i in range(rows):
        total = 0
        for j in range(i * k, i * k + k):
            total += roots[j] * roots[j]
        for j in range(i * k, i * k + k):
            shares[j] = roots[j] * roots[j] / total


cdef inline double kept_root(double root, double before) noexcept nogil:
    """A probability of zero stays zero. Any other stays where it can grow again, and where the
    scaled forward-backward pass is exact."""
    cdef double least = 2 * sqrt(least_scaled())
    return 0 if before == 0 else copysign(least, root) if fabs(root) < least else root


cdef void add_first_states(
    Py_ssize_t k, const double* roots, double* counts, double* scratch
) noexcept nogil:
    """Under a stationary chain the first states' term has no closed maximum. These further counts
    of transitions give it its gradient, and so the same fixed points."""
    cdef double* transition = scratch
    cdef double* steps = transition + k * k
    cdef double* exits = steps + k * k
    cdef double* stationary = exits + k
    cdef double* values = stationary + k
    cdef double lowest
    cdef Py_ssize_t i, j
    square(k, k, roots + k, transition)
    memcpy(steps, transition, k * k * sizeof(double))
    eliminate(k, steps, exits, stationary)
    for i in range(k):
        values[i] = counts[i] / stationary[i]
    relative_values(k, steps, exits, stationary, values)
    for i in range(k):
        lowest = INFINITY
        for j in range(k):
            lowest = min(lowest, values[j]) if transition[i * k + j] > 0 else lowest
        for j in range(k):
            counts[k + i * k + j] += stationary[i] * transition[i * k + j] * (values[j] - lowest)


cdef Expected expected_at(const Operations* table, Context* context, Point* point) noexcept nogil:
    cdef const Markov* chain = <const Markov*>table
    cdef Py_ssize_t k = table.k, i, j
    cdef Expected rows = Expected(
        roots_in(table, point.theta), context.scratch, context.scratch + k * (k + 1)
    )
    memcpy(rows.counts, point.statistics, k * (k + 1) * sizeof(double))
    if chain.is_stationary:
        add_first_states(k, rows.roots, rows.counts, rows.totals)
    for i in range(k + 1):
        rows.totals[i] = 0
        for j in range(i * k, i * k + k):
            if chain.prior != NULL and rows.roots[j] != 0:
                rows.counts[j] += chain.prior[j]
            rows.totals[i] += rows.counts[j]
        if not (rows.totals[i] > NO_COUNT and chain.is_free[i]):
            rows.totals[i] = INFINITY
    return rows


cdef void run_pass(
    const Operations* table, Context* context, Point* point, const double* moves, double* log_ratios
) noexcept nogil:
    """The last two are NULL, unless each row has its own transitions: see chain.pxd."""
    cdef const Weighing* request = <const Weighing*>point.request
    cdef Py_ssize_t k = table.k, n = request.rows.n, count = request.n_units, longest = 0, i
    cdef double* initial = context.scratch
    cdef double* steps = initial + k * (k + 1)
    cdef double* results = steps + k * (k + 1)
    cdef Chains chains
    for i in range(count):
        longest = max(longest, request.bounds[i + 1] - request.bounds[i])
    cdef Py_ssize_t size = chains_workspace(k, n, longest, context.threads)
    cdef double* workspace = allocate(context, size + 2 * count + 1)
    if workspace == NULL:
        return
    cdef double* weight = workspace + size
    cdef Py_ssize_t* bounds = <Py_ssize_t*>(weight + count)
    for i in range(count + 1):
        bounds[i] = request.bounds[i] - request.bounds[0]
    for i in range(count):
        weight[i] = 1 if request.rows.weight == NULL else request.rows.weight[bounds[i]]
    rule_out_other_labels(request, k)
    square(k + 1, k, roots_in(table, point.theta), initial)
    if (<const Markov*>table).is_stationary:
        memcpy(steps, initial + k, k * k * sizeof(double))
        eliminate(k, steps, steps + k * k, initial)
    memset(&chains, 0, sizeof(Chains))
    memset(results, 0, (1 + k * (k + 1)) * sizeof(double))
    chains.goal, chains.k, chains.count = PATH if request.hard else SMOOTH, k, count
    if request.outputs.log_density != NULL and request.outputs.posterior == NULL:
        chains.goal = chains.goal if moves != NULL and request.wants_statistics else FILTER
    chains.log_density, chains.path = request.outputs.log_density, request.outputs.label
    chains.bounds, chains.weight, chains.results = bounds, weight, results
    chains.initial, chains.transition = initial, initial + k
    if moves != NULL:
        chains.transition, chains.log_ratios = moves, log_ratios
    chains.joint, chains.stride = request.joint, n
    if not run_chains(
        &chains, context.threads, workspace,
        context.control.alarm.ask if context.thread == 0 else NULL,
    ):
        context.control.alarm.raised = True
    for i in range(0 if request.outputs.posterior == NULL else n * k):
        request.outputs.posterior[i] = request.joint[i % k * n + i // k]
    point.objective = results[0]
    memcpy(point.statistics, results + 1, k * (k + 1) * sizeof(double))
    release(context, workspace)


cdef void forward_backward(const Operations* table, Context* context, Point* point) noexcept nogil:
    run_pass(table, context, point, NULL, NULL)


cdef void maximize_chain(const Operations* table, Context* context, Point* point) noexcept nogil:
    cdef Expected rows = expected_at(table, context, point)
    cdef double* new = roots_in(table, point.update)
    cdef Py_ssize_t k = table.k, i, j
    cdef double total = 0
    memset(point.update, 0, k * sizeof(double))
    for i in range(k + 1):
        for j in range(i * k, i * k + k):
            new[j] = rows.roots[j]
            if rows.totals[i] < INFINITY:
                new[j] = copysign(sqrt(rows.counts[j] / rows.totals[i]), new[j])
            new[j] = kept_root(new[j], rows.roots[j])
            point.update[j - i * k] += point.statistics[j]
    for j in range(k):
        total += point.update[j]
    for j in range(k):
        point.update[j] /= total


cdef void chain_score(const Operations* table, Context* context, Point* point) noexcept nogil:
    """For a root r with count c, in a row with total n, the gradient is 2 (c / r - n r)."""
    cdef Expected rows = expected_at(table, context, point)
    cdef double* score = roots_in(table, point.vector)
    cdef Py_ssize_t k = table.k, i, j
    memset(point.vector, 0, k * sizeof(double))
    for i in range(k + 1):
        for j in range(i * k, i * k + k):
            score[j] = 2 * (rows.counts[j] / rows.roots[j] - rows.totals[i] * rows.roots[j])
            score[j] = score[j] if isfinite(score[j]) else 0


cdef void chain_step(const Operations* table, Context* context, Point* point) noexcept nogil:
    """Project on the tangent of each row's sphere, and divide by the information."""
    cdef Expected rows = expected_at(table, context, point)
    cdef double* step = roots_in(table, point.vector)
    cdef Py_ssize_t k = table.k, i, j
    cdef double radial
    memset(point.vector, 0, k * sizeof(double))
    for i in range(k + 1):
        radial = 0
        for j in range(i * k, i * k + k):
            radial += rows.roots[j] * step[j]
        for j in range(i * k, i * k + k):
            step[j] -= rows.roots[j] * radial
            step[j] *= (rows.roots[j] != 0) / (4 * rows.totals[i])


cdef void to_spheres(Py_ssize_t k, double* roots, const double* before) noexcept nogil:
    cdef double total
    cdef Py_ssize_t i, j
    for i in range(k + 1):
        total = 0
        for j in range(i * k, i * k + k):
            total += roots[j] * roots[j]
        for j in range(i * k, i * k + k):
            roots[j] = kept_root(roots[j] / sqrt(total), before[j])


cdef void constrain_chain(const Operations* table, Context* _context, Point* point) noexcept nogil:
    cdef Py_ssize_t c
    to_spheres(table.k, roots_in(table, point.vector), roots_in(table, point.theta))
    for c in range(table.k):
        point.vector[c] = point.theta[c]


cdef void lift_chain(const Operations* table, Context* context, Point* point) noexcept nogil:
    """Raise a growing probability near zero to an expected count of a tenth, so that EM can take it
    further."""
    cdef Expected rows = expected_at(table, context, point)
    cdef Py_ssize_t k = table.k, i, j
    cdef double share, trials
    for i in range(k + 1):
        for j in range(i * k, i * k + k):
            share, trials = rows.roots[j] * rows.roots[j], max(rows.totals[i], 1.0)
            if (1 + 1e-6) * rows.totals[i] * share < rows.counts[j] < FEWEST_EVENTS:
                if share < 1e-3 / trials:
                    roots_in(table, point.vector)[j] = sqrt(0.1 / trials)


cdef void start_probabilities(
    Py_ssize_t k, const double* weights, const unsigned char* is_allowed, double staying,
    double* rows,
) noexcept nogil:
    """The k + 1 rows of a start with those weights."""
    cdef double* row
    cdef double total
    cdef Py_ssize_t i, j
    for j in range(k):
        rows[j] = max(weights[j], least_scaled())
    for i in range(k):
        row, total = rows + k + i * k, 0
        for j in range(k):
            row[j] = (1 - staying) * rows[j] + staying * (i == j)
            if is_allowed != NULL and not is_allowed[i * k + j]:
                row[j] = 0
            total += row[j]
        for j in range(k):
            row[j] /= total


def first_probabilities(weights, allowed):
    """(models, k + 1, k): those of the first state and of the transitions, to start from."""
    cdef Py_ssize_t count = len(weights), k = weights.shape[1], i
    cdef const unsigned char* is_allowed = NULL
    weights, found = np.ascontiguousarray(weights), np.empty((count, k + 1, k))
    if allowed is not None:
        is_allowed = flags(allowed := np.ascontiguousarray(allowed), k, k)
    cdef const double* shares = matrix(weights, count, k)
    cdef double* rows = matrix(found, count, k * (k + 1))
    for i in range(count):
        start_probabilities(k, shares + i * k, is_allowed, STAYING, rows + i * k * (k + 1))
    return found


cdef double persistence(const Operations* table, double* theta) noexcept nogil:
    """The `staying` of a start that changes its state as often as this fit does. A move that forgot
    it would lose more than it could gain, and be dropped."""
    cdef const double* roots = roots_in(table, theta) + table.k
    cdef double changes = 0, at_random = 0
    cdef Py_ssize_t c
    for c in range(table.k):
        changes += theta[c] * (1 - roots[c * table.k + c] ** 2)
        at_random += theta[c] * (1 - theta[c])
    return min(1 - changes / at_random, 0.999) if changes < (1 - STAYING) * at_random else STAYING


cdef void take_roots(const Operations* table, double* theta) noexcept nogil:
    """A state that the chain leaves for good has no share in the long run, but the engine needs
    positive weights."""
    cdef double* roots = roots_in(table, theta)
    cdef Py_ssize_t k = table.k, j
    for j in range(k * (k + 1)):
        roots[j] = sqrt(roots[j])
    for j in range(k):
        theta[j] = 0.99 * theta[j] + 0.01 / k


cdef void chain_to_working(const Operations* table, Context* _context, Point* point) noexcept nogil:
    take_roots(table, point.theta)


cdef void chain_to_public(const Operations* table, Context* _context, Point* point) noexcept nogil:
    square(table.k + 1, table.k, roots_in(table, point.theta), roots_in(table, point.theta))


cdef void long_run(const Operations* table, Context* context, Point* point) noexcept nogil:
    """The weights are the shares of time in the states. If several distributions are stationary, it
    is the one to which the first states lead, as a chain that seldom starts again would find."""
    cdef double* initial = roots_in(table, point.theta)
    cdef Py_ssize_t k = table.k, j
    for j in range(k * k):
        context.scratch[j] = initial[k + j] + RESTARTING * (initial[j % k] + RESTARTING)
    eliminate(k, context.scratch, context.scratch + k * k, point.theta)
    for j in range(k):
        point.theta[j] *= not point.theta[j] < 1e10 * RESTARTING
        if (<const Markov*>table).is_stationary:
            initial[j] = point.theta[j]


cdef void restart_chain(const Operations* table, Context* _context, Point* point) noexcept nogil:
    cdef double* roots = roots_in(table, point.vector)
    cdef double staying = persistence(table, point.theta) if point.flag else STAYING
    start_probabilities(table.k, point.vector, (<const Markov*>table).is_allowed, staying, roots)
    take_roots(table, point.vector)


cdef void drop_state(const Operations* table, Context* context, Point* point) noexcept nogil:
    """Its probabilities do not go quite to zero, in case that is where some state must go."""
    cdef double* roots = roots_in(table, point.vector)
    cdef Py_ssize_t i
    drop_weight(table, context, point)
    for i in range(table.k + 1):
        roots[i * table.k + point.flag] *= 1e-10
    to_spheres(table.k, roots, roots)


cdef void begin_in_state(const Operations* table, Context* context, Point* point) noexcept nogil:
    """One series has an optimum for each first state. So let one series begin in a state in which
    none does, and raise each transition by a third of a count, so that it can be left.

    That is tried if it loses under 3 in log-likelihood, which is about the most that refitting wins
    back, or if some transition that it may need is never made.
    """
    cdef const Markov* chain = <const Markov*>table
    cdef Expected rows = expected_at(table, context, point)
    cdef double* roots = roots_in(table, point.vector)
    cdef Py_ssize_t k = table.k, state = point.flag, i, j
    cdef double share = 1 / max(rows.totals[0], 1.0)
    point.flag = rows.counts[state] > 0.05 * rows.totals[0] * rows.roots[state] * rows.roots[state]
    for j in range(k + state * k, k + state * k + k):
        point.flag |= rows.roots[j] != 0 and rows.counts[j] < FEWEST_EVENTS
    point.flag &= share > 0 and rows.roots[state] != 0 and rows.counts[state] < FEWEST_EVENTS
    for j in range(k):
        roots[j] = sqrt((1 - share) * roots[j] * roots[j] + share * (j == state))
    for i in range(1, k + 1):
        for j in range(i * k, i * k + k):
            roots[j] = sqrt(roots[j] * roots[j] + 1 / (3 * max(rows.totals[i], 1.0)))
            roots[j] *= rows.roots[j] != 0
    to_spheres(k, roots, rows.roots)


cdef void chain_prior(const Operations* table, Context* context, Point* point) noexcept nogil:
    cdef const double* prior = (<const Markov*>table).prior
    cdef Py_ssize_t j
    square(table.k + 1, table.k, roots_in(table, point.theta), context.scratch)
    point.value = 0
    for j in range(table.k * (table.k + 1)):
        point.value += prior[j] * log(context.scratch[j]) if context.scratch[j] > 0 else 0


cdef int set_up_markov(
    Markov* chain, Py_ssize_t k, Py_ssize_t size, bint is_stationary, is_free, is_allowed
) except -1:
    cdef Operations* table = &chain.operations
    set_sizes(table, k, size, k * (k + 1))
    table.scratch_size = 4 * (k + 1) * (k + 1)
    table.model_work = k * k * (100.0 + is_stationary * k)
    chain.is_stationary, chain.is_free = is_stationary, flags(is_free, k + 1, 1)
    if is_allowed is not None:
        chain.is_allowed = flags(is_allowed, k, k)
    table.functions[<int>WEIGH] = forward_backward
    table.functions[<int>MAXIMIZE] = maximize_chain
    table.functions[<int>SCORE] = chain_score
    table.functions[<int>PRECONDITION] = chain_step
    table.functions[<int>CONSTRAIN] = constrain_chain
    table.functions[<int>LEAVE_BOUNDARY] = lift_chain
    table.functions[<int>RESTART] = restart_chain
    table.functions[<int>LEAVE_OUT] = drop_state
    table.functions[<int>OTHER_START] = begin_in_state
    table.functions[<int>TO_WORKING] = chain_to_working
    table.functions[<int>TO_PUBLIC] = chain_to_public
    table.functions[<int>DERIVE] = long_run
    return 0


cdef class MarkovChain(CompiledStructure):
    cdef Markov chain

    def __cinit__(
        self, Py_ssize_t k, Py_ssize_t size, n_statistics, is_stationary, is_free, is_allowed, prior
    ):
        require(n_statistics == k * (k + 1) <= size - k, "size")
        set_up_markov(&self.chain, k, size, is_stationary, is_free, is_allowed)
        self.operations = &self.chain.operations
        if prior is not None:
            self.chain.prior = matrix(prior, k + 1, k)
            self.operations.functions[<int>LOG_PRIOR] = chain_prior

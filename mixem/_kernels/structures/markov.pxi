# The latent structure of a hidden Markov model (Baum-Welch; C 3.2.1, NKM 5.3.2).
#
# The parameter vector ends with k + 1 rows of k *roots*, which are square roots of probabilities:
# first the initial distribution, and then each state's transitions. The optimum often has some
# probabilities at zero, and the initial distribution of a single series always does. In the roots
# that is an ordinary maximum, which the fast solvers reach as they do any other, and the
# complete-data information of a row with n counts is 4 n times the identity.
#
# The statistics are the expected counts of the same k + 1 rows. The mixing weights are the states'
# shares of the data rows, which only the moves of the search use.
from mixem._kernels.structures.chain cimport Chains, chains_workspace, least_scaled, run_chains
from mixem._kernels.vector.structs cimport FILTER, PATH, SMOOTH

# A state whose expected transitions sum to at most NO_COUNT keeps its transition probabilities.
cdef double NO_COUNT = 1e-100
# In a start, the chain stays in its state with the probability STAYING, and otherwise draws a state
# by the mixing weights.
cdef double STAYING = 0.5
# RESTARTING is the probability per step with which `long_run` restarts the chain.
cdef double RESTARTING = 1e-100

cdef struct Markov:
    Operations operations
    bint is_stationary  # the initial distribution is the stationary one, and has no parameters
    const unsigned char* is_free  # (k + 1,): the rows of probabilities that may change
    const unsigned char* is_allowed  # (k, k): the allowed transitions, or NULL for all
    const double* prior  # (k + 1, k): what a Dirichlet prior adds to the counts, or NULL

# One model's k + 1 rows of roots, with their expected counts in the context's scratch.
cdef struct Expected:
    const double* roots
    double* counts  # (k + 1, k)
    double* totals  # (k + 1,): the row sums of the counts; infinite for a row that cannot change


cdef inline double* roots_in(const Operations* table, double* theta) noexcept nogil:
    """Return the (k + 1, k) roots of the initial and transition probabilities within `theta`."""
    return theta + table.size - table.k * (table.k + 1)


cdef inline void square(
    Py_ssize_t rows, Py_ssize_t k, const double* roots, double* shares
) noexcept nogil:
    """Convert `rows` rows of k roots to probabilities: shares_j = roots_j^2 / sum(roots^2)."""
    cdef double total
    cdef Py_ssize_t i, j
    for i in range(rows):
        total = 0
        for j in range(i * k, i * k + k):
            total += roots[j] * roots[j]
        for j in range(i * k, i * k + k):
            shares[j] = roots[j] * roots[j] / total


cdef inline double kept_root(double root, double before) noexcept nogil:
    """Return `root` clipped away from zero, or zero if its previous value `before` was zero.

    So a probability of zero stays zero. Any other stays large enough to grow again, and for the
    scaled forward-backward pass to be exact.
    """
    cdef double least = 2 * sqrt(least_scaled())
    return 0 if before == 0 else copysign(least, root) if fabs(root) < least else root


cdef void add_first_states(
    Py_ssize_t k, const double* roots, double* counts, double* scratch
) noexcept nogil:
    """Add pseudo-counts to the transition counts for the initial states of a stationary chain.

    With the stationary distribution pi, the term sum_i n_i log(pi_i) of the initial states has no
    closed-form maximum. The pseudo-counts pi_i P_ij (h_j - min h) have the same gradient, and so
    give the same fixed points. Here h has the `relative_values` of the rewards n_i / pi_i, and the
    minimum is over the states that i can reach in one step.
    """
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
    """Return the point's expected initial and transition counts, with any prior's counts added.

    The result lies in the context's scratch. A stationary chain also gets `add_first_states`.
    """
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
    const Operations* table, Context* context, Point* point, const double* transitions,
    double* log_ratios
) noexcept nogil:
    """Run the chain's E-step on the Weighing in `point.request`, and set objective and statistics.

    The request decides between smoothing, filtering and the Viterbi path. `transitions` and
    `log_ratios` are NULL, unless the transition matrix varies by row: see chain.pxd.
    """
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
        chains.goal = chains.goal if transitions != NULL and request.wants_statistics else FILTER
    chains.log_density, chains.path = request.outputs.log_density, request.outputs.label
    chains.bounds, chains.weight, chains.results = bounds, weight, results
    chains.initial, chains.transition = initial, initial + k
    if transitions != NULL:
        chains.transition, chains.log_ratios = transitions, log_ratios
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
    """Carry out MAXIMIZE by the Baum-Welch update: root = sqrt(count / row total).

    The mixing weights become the states' expected shares of the data rows.
    """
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
    """Carry out SCORE: write the gradient in the chain's roots to `vector`.

    For a root r with the expected count c, in a row with the total n, it is 2 (c / r - n r).
    """
    cdef Expected rows = expected_at(table, context, point)
    cdef double* score = roots_in(table, point.vector)
    cdef Py_ssize_t k = table.k, i, j
    memset(point.vector, 0, k * sizeof(double))
    for i in range(k + 1):
        for j in range(i * k, i * k + k):
            score[j] = 2 * (rows.counts[j] / rows.roots[j] - rows.totals[i] * rows.roots[j])
            score[j] = score[j] if isfinite(score[j]) else 0


cdef void chain_step(const Operations* table, Context* context, Point* point) noexcept nogil:
    """Carry out PRECONDITION for the chain's roots.

    Each row v of `vector` is projected onto the tangent space of the unit sphere at its roots r,
    and divided by the information: v = (v - r (r . v)) / (4 n), where n is the row's total count.
    """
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
    """Normalize each of the k + 1 rows of roots to unit length. Zeros in `before` stay zero."""
    cdef double total
    cdef Py_ssize_t i, j
    for i in range(k + 1):
        total = 0
        for j in range(i * k, i * k + k):
            total += roots[j] * roots[j]
        for j in range(i * k, i * k + k):
            roots[j] = kept_root(roots[j] / sqrt(total), before[j])


cdef void constrain_chain(const Operations* table, Context* _context, Point* point) noexcept nogil:
    """Carry out CONSTRAIN: normalize the roots in `vector`, and restore theta's mixing weights."""
    cdef Py_ssize_t c
    to_spheres(table.k, roots_in(table, point.vector), roots_in(table, point.theta))
    for c in range(table.k):
        point.vector[c] = point.theta[c]


cdef void chain_leave_boundary(
    const Operations* table, Context* context, Point* point
) noexcept nogil:
    """Carry out LEAVE_BOUNDARY: raise each growing, near-zero probability to an expected count of
    0.1, so that EM can take it further."""
    cdef Expected rows = expected_at(table, context, point)
    cdef Py_ssize_t k = table.k, i, j
    cdef double share, trials
    for i in range(k + 1):
        for j in range(i * k, i * k + k):
            share, trials = rows.roots[j] * rows.roots[j], max(rows.totals[i], 1.0)
            if (1 + 1e-6) * rows.totals[i] * share < rows.counts[j] < fewest_events():
                if share < 1e-3 / trials:
                    roots_in(table, point.vector)[j] = sqrt(0.1 / trials)


cdef void chain_boundary(const Operations* table, Context* context, Point* point) noexcept nogil:
    """Carry out ON_BOUNDARY: mark the estimated initial and transition probabilities of 0 and 1."""
    cdef const Markov* chain = <const Markov*>table
    cdef const double* roots = roots_in(table, point.theta)
    cdef double* marks = roots_in(table, point.vector)
    cdef Py_ssize_t k = table.k, i, j
    cdef double trials
    square(k + 1, k, roots, context.scratch)
    for i in range(k + 1):
        trials = 0
        for j in range(i * k, i * k + k):
            marks[j] = chain.is_free[i] and roots[j] != 0
            trials += point.statistics[j] + (0 if chain.prior == NULL else chain.prior[j])
        mark_shares(k, context.scratch + i * k, trials / point.value, marks + i * k)


cdef void start_probabilities(
    Py_ssize_t k, const double* weights, const unsigned char* is_allowed, double staying,
    double* rows,
) noexcept nogil:
    """Write a start's initial distribution and transition matrix to `rows` (k + 1, k).

    The initial distribution is `weights`, and P_ij = (1 - staying) * weights_j + staying * (i ==
    j). Forbidden transitions are then set to zero, and each row is renormalized.
    """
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
    """Return starting probabilities (models, k + 1, k) for chains with these mixing weights.

    Row 0 is the initial distribution, and the others are the transition matrix. `allowed` is a (k,
    k) mask of the allowed transitions, or None.
    """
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
    """Return the `staying` probability with which a start changes state as often as `theta` does.

    It is 1 - sum_c w_c (1 - P_cc) / sum_c w_c (1 - w_c), clipped to [STAYING, 0.999]. A move that
    forgot the fit's persistence would lose more than it could gain, and be dropped.
    """
    cdef const double* roots = roots_in(table, theta) + table.k
    cdef double changes = 0, at_random = 0
    cdef Py_ssize_t c
    for c in range(table.k):
        changes += theta[c] * (1 - roots[c * table.k + c] ** 2)
        at_random += theta[c] * (1 - theta[c])
    return min(1 - changes / at_random, 0.999) if changes < (1 - STAYING) * at_random else STAYING


cdef void take_roots(const Operations* table, double* theta) noexcept nogil:
    """Convert the chain's probabilities in `theta` to roots, and make the mixing weights positive.

    A transient state has no share in the long run, but the engine needs positive weights. So the
    weights are shrunk by 1% toward equal shares.
    """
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
    """Carry out DERIVE: set the mixing weights to the states' long-run shares of time.

    If several distributions are stationary, this takes the one to which the initial distribution
    leads, by letting the chain restart with the tiny probability RESTARTING. A stationary chain
    also gets the result as its initial distribution.
    """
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
    """Carry out RESTART: set the chain's roots in `vector` from the mixing weights there.

    A move keeps the persistence of the fit in theta.
    """
    cdef double* roots = roots_in(table, point.vector)
    cdef double staying = persistence(table, point.theta) if point.flag else STAYING
    start_probabilities(table.k, point.vector, (<const Markov*>table).is_allowed, staying, roots)
    take_roots(table, point.vector)


cdef void drop_state(const Operations* table, Context* context, Point* point) noexcept nogil:
    """Carry out LEAVE_OUT: make it all but impossible to enter state number `flag`.

    The probabilities do not go quite to zero, in case some state has no other allowed transition.
    """
    cdef double* roots = roots_in(table, point.vector)
    cdef Py_ssize_t i
    drop_weight(table, context, point)
    for i in range(table.k + 1):
        roots[i * table.k + point.flag] *= 1e-10
    to_spheres(table.k, roots, roots)


cdef void begin_in_state(const Operations* table, Context* context, Point* point) noexcept nogil:
    """Carry out OTHER_START: propose a start in which one series begins in state number `flag`.

    The likelihood of a single series has a local optimum for each initial state. So one series'
    share of the initial distribution goes to a state in which no series begins. Each transition
    also gains a third of a count, so that the state can be left.

    The start is offered if it loses under 3 in log-likelihood, which is about the most that
    refitting wins back, or if some transition out of that state is never made.
    """
    cdef const Markov* chain = <const Markov*>table
    cdef Expected rows = expected_at(table, context, point)
    cdef double* roots = roots_in(table, point.vector)
    cdef Py_ssize_t k = table.k, state = point.flag, i, j
    cdef double share = 1 / max(rows.totals[0], 1.0)
    point.flag = rows.counts[state] > 0.05 * rows.totals[0] * rows.roots[state] * rows.roots[state]
    for j in range(k + state * k, k + state * k + k):
        point.flag |= rows.roots[j] != 0 and rows.counts[j] < fewest_events()
    point.flag &= share > 0 and rows.roots[state] != 0 and rows.counts[state] < fewest_events()
    for j in range(k):
        roots[j] = sqrt((1 - share) * roots[j] * roots[j] + share * (j == state))
    for i in range(1, k + 1):
        for j in range(i * k, i * k + k):
            roots[j] = sqrt(roots[j] * roots[j] + 1 / (3 * max(rows.totals[i], 1.0)))
            roots[j] *= rows.roots[j] != 0
    to_spheres(k, roots, rows.roots)


cdef void chain_prior(const Operations* table, Context* context, Point* point) noexcept nogil:
    """Carry out LOG_PRIOR: set `value` to sum prior * log(probability) over all k + 1 rows."""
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
    table.functions[<int>LEAVE_BOUNDARY] = chain_leave_boundary
    table.functions[<int>ON_BOUNDARY] = chain_boundary
    table.functions[<int>RESTART] = restart_chain
    table.functions[<int>LEAVE_OUT] = drop_state
    table.functions[<int>OTHER_START] = begin_in_state
    table.functions[<int>TO_WORKING] = chain_to_working
    table.functions[<int>TO_PUBLIC] = chain_to_public
    table.functions[<int>DERIVE] = long_run
    return 0


cdef class MarkovChain(CompiledStructure):
    """The latent structure of a hidden Markov model with a constant transition matrix.

    The struct Markov explains the arguments.
    """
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

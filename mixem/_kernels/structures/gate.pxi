# The gate of a mixture of experts: mixing weights that are a multinomial logit of concomitant
# variables (Jordan and Jacobs 1994).
#
# Let z be a one followed by the concomitants, which makes `terms` entries. The weight w_c(z) is
# proportional to exp(b_c' z). With the posterior probabilities p_c, the sums over the units (rows
# or groups)
#
#     g_c = sum (p_c - w_c) z,    I_cd = -sum w_c w_d z z' for d != c,    I_cc = -sum_d I_cd
#
# are the gradient and the complete-data information. The M-step is one safeguarded Newton step.
#
# The parameter vector ends with the coefficients b (k, terms). Its mixing weights are the means of
# w over the units. They follow each step to first order, which gives them a standard error. The
# statistics are those of vector/regression.pxi, followed by the data set's summary: the
# concomitants' mean (the *center*), about which all sums are taken, and the mean of z z' about it.
from mixem._kernels.engine.arena cimport Arena, release_all
from mixem._kernels.families.family cimport moments_about
from mixem._kernels.support.decompositions cimport invert_spanned, separated
from mixem._kernels.support.runtime cimport add_scaled, dot
from mixem._kernels.vector.structs cimport GATE, PRODUCTS, SUMS, TERMS

# NEVER is a log weight that is negligible for every unit, but whose exponential is not subnormal.
cdef double NEVER = -400
# Mixing weights stay at or above LEAST_WEIGHT, since the engine takes a zero for an invalid model.
cdef double LEAST_WEIGHT = 1e-100

cdef struct Gate:
    Independent weights
    Py_ssize_t terms
    bint is_free  # the coefficients are estimated, and not fixed
    # The information of this many average units is added, for standard errors under separation.
    double ridge

# A view of one model's statistics. Each component c has its gradient (terms,) and its sum of w.
# Then, for each earlier component d, it has the moments of the concomitants under the weights w_c
# w_d, which make up I_cd: the count, the sums and the lower triangle of the products.
cdef struct GateSums:
    const double* components
    Py_ssize_t stride  # from one component to the next
    const double* center  # (terms - 1,)
    const double* products  # (terms, terms)


cdef inline Py_ssize_t pair_size(Py_ssize_t terms) noexcept nogil:
    """Return the number of statistics for one pair of components: see GateSums."""
    return terms + (terms - 1) * (terms - 1)


cdef inline Py_ssize_t sums_size(Py_ssize_t k, Py_ssize_t terms) noexcept nogil:
    """Return the number of a gate's statistics, without the data set's summary."""
    return k * (terms + 2 + (k - 1) * pair_size(terms))


cdef inline Py_ssize_t summary_size(Py_ssize_t terms) noexcept nogil:
    """Return the size of the data set's summary: the concomitants' mean, and the mean of z z'."""
    return terms - 1 + terms * terms


cdef inline GateSums gate_sums(const Operations* table, const double* statistics) noexcept nogil:
    cdef Py_ssize_t k = table.k, terms = (<const Gate*>table).terms
    cdef Py_ssize_t stride = terms + 1 + (k - 1) * pair_size(terms)
    cdef const double* center = statistics + k + k * stride
    return GateSums(statistics + k, stride, center, center + terms - 1)


cdef inline double* coef_in(const Operations* table, double* theta) noexcept nogil:
    """Return the gate's coefficients (k, terms) within the parameter vector `theta`."""
    return theta + table.size - table.k * (<const Gate*>table).terms


cdef inline void move_coef(
    const Operations* table, const double* center, double sign, double* coef
) noexcept nogil:
    """Shift each intercept to the linear predictor at `center`, or back if `sign` is -1."""
    cdef Py_ssize_t terms = (<const Gate*>table).terms, c
    for c in range(table.k):
        coef[c * terms] += sign * dot(coef + c * terms + 1, center, terms - 1)


cdef inline void move_gradient(
    const Operations* table, const double* center, double sign, double* gradient
) noexcept nogil:
    """Convert a gradient in the centered coefficients to one in the uncentered coefficients.

    A `sign` of -1 converts it back.
    """
    cdef Py_ssize_t terms = (<const Gate*>table).terms, c
    for c in range(table.k):
        add_scaled(gradient + c * terms + 1, sign * gradient[c * terms], center, terms - 1)


cdef void weigh_gate(const Operations* table, Context* context, Point* point) noexcept nogil:
    """Carry out WEIGH: the E-step with mixing weights from the gate, and the gate's statistics."""
    cdef const double* center = (<const Weighing*>point.request).summary
    cdef Py_ssize_t k = table.k, terms = (<const Gate*>table).terms, q = terms - 1, c
    cdef double* zeros = context.scratch
    cdef double* centers = zeros + k
    cdef double* coef = centers + k * q
    cdef double* results = coef + k * terms
    cdef Components model = plain_components(zeros, centers, coef, NULL)
    memset(zeros, 0, k * sizeof(double))
    memset(results, 0, (1 + table.statistics_size) * sizeof(double))
    for c in range(k):
        memcpy(centers + c * q, center, q * sizeof(double))
    memcpy(coef, coef_in(table, point.theta), k * terms * sizeof(double))
    move_coef(table, center, 1, coef)
    weigh_units(context, point, plain_plan(k, q, GATE, TERMS, False, False), &model, results)
    memcpy(point.statistics, results + 1, table.statistics_size * sizeof(double))


cdef void gate_information(
    const Operations* table, const GateSums* sums, double* information
) noexcept nogil:
    """Write the complete-data information (k terms, k terms) of the centered coefficients."""
    cdef Py_ssize_t k = table.k, terms = (<const Gate*>table).terms, n = k * terms
    cdef Py_ssize_t c, d, high, i, j, low
    cdef const double* pair
    cdef double value
    memset(information, 0, n * n * sizeof(double))
    for c in range(k):
        for d in range(c):
            pair = sums.components + c * sums.stride + terms + 1 + d * pair_size(terms)
            for i in range(terms):
                for j in range(terms):
                    low, high = min(i, j), max(i, j)
                    value = pair[high if low == 0 else terms + (high - 1) * (terms - 1) + low - 1]
                    information[(c * terms + i) * n + d * terms + j] = -value
                    information[(d * terms + i) * n + c * terms + j] = -value
                    information[(c * terms + i) * n + c * terms + j] += value
                    information[(d * terms + i) * n + d * terms + j] += value


cdef inline double total_weight(const Operations* table, const GateSums* sums) noexcept nogil:
    """Return the total weight of the units, as the sum of w over all units and components."""
    cdef double total = 0
    cdef Py_ssize_t c
    for c in range(table.k):
        total += sums.components[c * sums.stride + (<const Gate*>table).terms]
    return total


cdef void newton_step(
    const Operations* table, Context* context, const GateSums* sums, double* for_coef,
    double* for_weights,
) noexcept nogil:
    """Multiply a gradient by the gate's inverse information, in place, to give a Newton step.

    `for_coef` is the gradient in the centered coefficients, and `for_weights` that in the mean
    weights. With the derivative S of the weights in the coefficients, the coefficients' step is
    I^-1 (for_coef + S' for_weights), and the weights' step is S times that. The first component's
    coefficients do not move, since only differences matter.
    """
    cdef const Gate* gate = <const Gate*>table
    cdef Py_ssize_t k = table.k, terms = gate.terms, n = k * terms, c, i, j
    cdef double* step = context.scratch
    cdef double* slopes = step + n  # (k, n): S, the derivative of the weights in the coefficients
    cdef double* information = slopes + k * n
    cdef double total = total_weight(table, sums)
    gate_information(table, sums, information)
    memset(for_coef, 0, terms * sizeof(double))
    for c in range(1, k):
        add_scaled(for_coef, -1, for_coef + c * terms, terms)
    for c in range(k):
        for j in range(n):
            slopes[c * n + j] = information[c * terms * n + j] / total
        add_scaled(for_coef, for_weights[c], slopes + c * n, n)
    for i in range(n if gate.ridge != 0 else 0):
        for j in range(n):
            information[i * n + j] += gate.ridge * (k * (i // terms == j // terms) - 1) * (
                sums.products[i % terms * terms + j % terms]
            )
    if gate.is_free:
        invert_spanned(context, n, information)
    for i in range(n):
        step[i] = dot(information + i * n, for_coef, n) if gate.is_free else 0
    for i in range(n):
        for_coef[i] = step[i] - step[i % terms]
    for c in range(k):
        for_weights[c] = dot(slopes + c * n, step, n)


cdef inline void copy_gradient(
    const Operations* table, const GateSums* sums, double* theta
) noexcept nogil:
    """Copy the gradient in the centered coefficients into `theta`, with zeros for the weights."""
    cdef Py_ssize_t terms = (<const Gate*>table).terms, c
    for c in range(table.k):
        theta[c] = 0
        memcpy(
            coef_in(table, theta) + c * terms, sums.components + c * sums.stride,
            terms * sizeof(double),
        )


cdef void keep_positive(Py_ssize_t k, double* weights) noexcept nogil:
    """Raise the mixing weights to at least LEAST_WEIGHT, and renormalize them."""
    cdef Py_ssize_t c
    for c in range(k):
        weights[c] = weights[c] if weights[c] > LEAST_WEIGHT else LEAST_WEIGHT
    share_out(k, NULL, weights, weights, weights)


cdef void maximize_gate(const Operations* table, Context* context, Point* point) noexcept nogil:
    """Carry out MAXIMIZE by one damped Newton step on the gate's coefficients.

    As in a regression, a step that would change some log odds by r, in root mean square over the
    units, is shortened to change them by log(1 + r).
    """
    cdef GateSums sums = gate_sums(table, point.statistics)
    cdef Py_ssize_t k = table.k, terms = (<const Gate*>table).terms, c, i
    cdef double* step = coef_in(table, point.update)
    cdef double largest = 1e-200, total = total_weight(table, &sums), change, squared
    copy_gradient(table, &sums, point.update)
    newton_step(table, context, &sums, step, point.update)
    for c in range(k):
        squared = 0
        for i in range(terms):
            squared += step[c * terms + i] * dot(sums.products + i * terms, step + c * terms, terms)
        largest = max(largest, squared)
    cdef double length = log1p(sqrt(largest)) / sqrt(largest)
    move_coef(table, sums.center, -1, step)
    for i in range(k * terms):
        change = length * step[i]
        step[i] = coef_in(table, point.theta)[i] + (change if isfinite(change) else 0)
    for c in range(k):
        change = length * point.update[c]
        point.update[c] = sums.components[c * sums.stride + terms] / total + change
    keep_positive(k, point.update)


cdef void gate_score(const Operations* table, Context* _context, Point* point) noexcept nogil:
    cdef GateSums sums = gate_sums(table, point.statistics)
    copy_gradient(table, &sums, point.vector)
    move_gradient(table, sums.center, 1, coef_in(table, point.vector))


cdef void gate_step(const Operations* table, Context* context, Point* point) noexcept nogil:
    """Carry out PRECONDITION: multiply `vector` by the gate's inverse complete-data information."""
    cdef GateSums sums = gate_sums(table, point.statistics)
    cdef double* coef = coef_in(table, point.vector)
    move_gradient(table, sums.center, -1, coef)
    newton_step(table, context, &sums, coef, point.vector)
    move_coef(table, sums.center, -1, coef)


cdef void constrain_gate(const Operations* table, Context* _context, Point* point) noexcept nogil:
    keep_positive(table.k, point.vector)


cdef void constant_gate(
    Py_ssize_t k, Py_ssize_t terms, const double* weights, double* coef
) noexcept nogil:
    """Write gate coefficients that give every unit the same mixing `weights`.

    The slopes are zero, and intercept c is log(weights[c] / weights[0]).
    """
    cdef Py_ssize_t c
    memset(coef, 0, k * terms * sizeof(double))
    for c in range(1, k):
        coef[c * terms] = max(log(weights[c]), NEVER) - max(log(weights[0]), NEVER)


def constant_coefficients(weights, Py_ssize_t terms):
    """Return gate coefficients (models, k, terms) for constant mixing `weights` (models, k)."""
    cdef Py_ssize_t count = len(weights), k = weights.shape[1], i
    weights, found = np.ascontiguousarray(weights), np.empty((count, k, terms))
    cdef const double* shares = matrix(weights, count, k)
    cdef double* coef = matrix(found, count, k * terms)
    for i in range(count):
        constant_gate(k, terms, shares + i * k, coef + i * k * terms)
    return found


cdef void restart_gate(const Operations* table, Context* _context, Point* point) noexcept nogil:
    constant_gate(table.k, (<const Gate*>table).terms, point.vector, coef_in(table, point.vector))


cdef void drop_expert(const Operations* table, Context* context, Point* point) noexcept nogil:
    """Carry out LEAVE_OUT: give component number `flag` a negligible weight for every unit.

    Its log odds against another component become NEVER, whatever the concomitants.
    """
    cdef Py_ssize_t terms = (<const Gate*>table).terms, other = point.flag == 0 and table.k > 1, j
    cdef double* coef = coef_in(table, point.vector)
    drop_weight(table, context, point)
    for j in range(terms):
        coef[point.flag * terms + j] = coef[other * terms + j] + NEVER * (j == 0)


cdef void summarize_gate(const Operations* table, Context* context, Point* point) noexcept nogil:
    """Carry out SUMMARIZE: write the concomitants' mean, and the mean of z z' about it."""
    cdef Rows units = (<const Weighing*>point.request).units
    cdef Py_ssize_t terms = (<const Gate*>table).terms, q = terms - 1, i, j
    cdef double* products = point.vector + q
    cdef Arena arena = Arena(context, NULL)
    memset(point.vector, 0, q * sizeof(double))
    cdef const double* sums = moments_about(&arena, units, q, SUMS, point.vector)
    for j in range(0 if sums == NULL else q):
        point.vector[j] = sums[1 + j] / sums[0]
    cdef const double* moments = moments_about(&arena, units, q, PRODUCTS, point.vector)
    for i in range(0 if sums == NULL or moments == NULL else terms):
        for j in range(i + 1):
            products[i * terms + j] = products[j * terms + i] = (
                moments[i * q + j if j else i] / sums[0]
            )
    release_all(&arena)


cdef void against_first(const Operations* table, Context* _context, Point* point) noexcept nogil:
    """Carry out DERIVE: subtract the first component's coefficients from those of every component.

    Only the differences matter, and users see the first component's coefficients as zero.
    """
    cdef Py_ssize_t terms = (<const Gate*>table).terms, i
    cdef double* coef = coef_in(table, point.theta)
    for i in range(table.k * terms - 1, -1, -1):
        coef[i] -= coef[i % terms]


cdef void mean_weights(const Operations* table, Context* _context, Point* point) noexcept nogil:
    """Carry out SETTLE: set theta's mixing weights to the gate's mean weights over the units."""
    cdef GateSums sums = gate_sums(table, point.statistics)
    cdef Py_ssize_t terms = (<const Gate*>table).terms, c
    for c in range(table.k):
        point.theta[c] = sums.components[c * sums.stride + terms] / total_weight(table, &sums)


cdef bint is_undetermined(
    const Operations* table, Context* context, const Point* point, Py_ssize_t n_ignored
) noexcept nogil:
    """Return whether the gate's coefficients lack a finite and unique estimate.

    They do if the log odds of an average unit have a huge variance, as under separation. They also
    do if the information is singular in more directions than the common shift of all coefficients
    and those of `n_ignored` components. `point.value` is the weight of one row.
    """
    cdef GateSums sums = gate_sums(table, point.statistics)
    cdef Py_ssize_t terms = (<const Gate*>table).terms, n = table.k * terms, i
    cdef double* inverse = context.scratch
    cdef double variance = 0
    gate_information(table, &sums, inverse)
    cdef bint is_singular = invert_spanned(context, n, inverse) > terms * (1 + n_ignored)
    for i in range(n):
        variance += dot(inverse + i * n + i - i % terms, sums.products + i % terms * terms, terms)
    return is_singular or variance * point.value > separated()


cdef void gate_undetermined(const Operations* table, Context* context, Point* point) noexcept nogil:
    point.flag = (<const Gate*>table).is_free and is_undetermined(table, context, point, 0)


cdef inline Py_ssize_t gate_scratch(Py_ssize_t k, Py_ssize_t terms) noexcept nogil:
    """Return the number of doubles of scratch that a gate's operations need."""
    cdef Py_ssize_t n = k * terms
    return max(2 * n + 1 + sums_size(k, terms) + summary_size(terms), n * (1 + k + n))


cdef class LogitGate(CompiledStructure):
    """The latent structure of a mixture of experts, with multinomial logit mixing weights.

    `terms` counts the intercept and the concomitant variables.
    """
    cdef Gate gate

    def __cinit__(self, Py_ssize_t k, size, n_statistics, Py_ssize_t terms, is_free):
        cdef Operations* table = &self.gate.weights.operations
        cdef Py_ssize_t n = k * terms
        require(terms > 1 and k + n <= size, "terms")
        require(n_statistics == sums_size(k, terms) + summary_size(terms), "size")
        set_up_independent(&self.gate.weights, k, size)
        self.operations, table.statistics_size = table, n_statistics
        self.gate.terms, self.gate.is_free = terms, is_free
        table.scratch_size = gate_scratch(k, terms)
        table.model_work = 20.0 * n * n * n
        table.functions[<int>WEIGH] = weigh_gate
        table.functions[<int>MAXIMIZE] = maximize_gate
        table.functions[<int>SCORE] = gate_score
        table.functions[<int>PRECONDITION] = gate_step
        table.functions[<int>CONSTRAIN] = constrain_gate
        table.functions[<int>RESTART] = restart_gate
        table.functions[<int>LEAVE_OUT] = drop_expert
        table.functions[<int>SUMMARIZE] = summarize_gate
        table.functions[<int>DERIVE] = against_first
        table.functions[<int>SETTLE] = mean_weights
        table.functions[<int>UNDETERMINED] = gate_undetermined

    def set_ridge(self, double ridge):
        """Add the information of `ridge` average units in later steps, to cope with separation."""
        self.gate.ridge = ridge

    def information(self, statistics):
        """Return each model's complete-data information, as (models, k terms, k terms).

        It is that of the centered coefficients, without the ridge.
        """
        cdef Py_ssize_t count = len(statistics), n = self.operations.k * self.gate.terms, i
        cdef Py_ssize_t size = self.operations.statistics_size
        statistics, found = np.ascontiguousarray(statistics), np.empty((count, n, n))
        cdef const double* rows = matrix(statistics, count, size)
        cdef double* information = matrix(found, count, n * n)
        cdef GateSums sums
        for i in range(count):
            sums = gate_sums(self.operations, rows + i * size)
            gate_information(self.operations, &sums, information + i * n * n)
        return found

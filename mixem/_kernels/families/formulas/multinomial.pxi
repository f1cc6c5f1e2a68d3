# The multinomial and categorical families: log p(x) = sum(x_j log p_j) + log_base(x), over all
# levels j.
#
# A component has groups of probabilities that each sum to one: one group for a multinomial, and one
# for each column of a categorical family. In the parameter vector every group takes `stride`
# entries, and those beyond its levels are zero. Coefficients and statistics have no such padding.
# The cache holds the summed statistics, laid out like the parameters.

# The floor of a probability, so that a level that was never observed is not impossible.
cdef double LEAST_PROBABILITY = 1e-100
least_probability = LEAST_PROBABILITY

cdef struct Simplex:
    Encoded encoded
    Py_ssize_t n_groups
    Py_ssize_t stride
    const Py_ssize_t* levels  # (n_groups,)

# One group of one component.
cdef struct Group:
    Py_ssize_t place  # the index of its first probability in the parameter vector
    Py_ssize_t size  # its number of levels
    const double* sums  # each level's posterior-weighted count
    double total  # of the sums


cdef inline Py_ssize_t n_simplices(const Operations* table) noexcept nogil:
    """Return the number of groups of probabilities in all components together."""
    return table.k * (<const Simplex*>table).n_groups


cdef inline Group group_at(
    const Operations* table, const double* cache, Py_ssize_t index
) noexcept nogil:
    """Return group of probabilities number `index`, counting through all components.

    If `cache` is NULL, the group has no sums.
    """
    cdef const Simplex* family = <const Simplex*>table
    cdef Group group = Group(
        table.k + index * family.stride, family.levels[index % family.n_groups], NULL, 0
    )
    if cache != NULL:
        group.sums = cache + index * family.stride
        group.total = total_of(group.sums, group.size)
    return group


cdef inline void normalize(const double* sums, Py_ssize_t size, double* p) noexcept nogil:
    """Write p = sums / sum(sums), with every probability at least LEAST_PROBABILITY."""
    cdef double total = total_of(sums, size)
    cdef Py_ssize_t j
    for j in range(size):
        p[j] = max(sums[j] / total, LEAST_PROBABILITY)


cdef inline void clear_parameters(const Operations* table, double* theta) noexcept nogil:
    """Set everything in a parameter vector to zero, except the mixing weights."""
    memset(theta + table.k, 0, (table.size - table.k) * sizeof(double))


cdef inline void clear_unused(const Operations* table, Group group, double* theta) noexcept nogil:
    """Set the padding after a group's levels to zero."""
    cdef Py_ssize_t j
    for j in range(group.size, (<const Simplex*>table).stride):
        theta[group.place + j] = 0


cdef inline const double* average_for(const Operations* table, const Point* point) noexcept nogil:
    """Return the stored average of the Point's data set: see `Encoded.average`."""
    return (<const Encoded*>table).average + point.set * (<const Encoded*>table).average_size


cdef void prepare_simplex(const Operations* table, Context* _context, Point* point) noexcept nogil:
    """PREPARE: write the log-probability of every level, with `impossible()` for -inf."""
    cdef double* logs = point.coefficients + table.k
    cdef bint is_valid = True
    cdef Group group
    cdef Py_ssize_t index, j
    for index in range(n_simplices(table)):
        group = group_at(table, NULL, index)
        for j in range(group.size):
            logs[j] = max(log(point.theta[group.place + j]), impossible())
            is_valid &= isfinite(logs[j]) != 0
        logs += group.size
    write_offsets(table, point, is_valid)


cdef void sweep_counts(const Operations* table, Context* context, Point* point) noexcept nogil:
    """SWEEP for multinomial components, whose log-density is linear in the counts."""
    cdef double* offset = point.coefficients
    cdef Components model = plain_components(offset, NULL, offset + table.k, NULL)
    cdef Plan plan = (<const Encoded*>table).plan
    sweep_sums(context, <const Sweep*>point.request, plan, &model, point.statistics)


cdef void sweep_indicators(const Operations* table, Context* context, Point* point) noexcept nogil:
    """SWEEP for categorical components, on one-hot rows that are packed into bits.

    The coefficients are padded with zeros, since the bits are padded to whole bytes.
    """
    cdef const Encoded* family = <const Encoded*>table
    cdef const Sweep* request = <const Sweep*>point.request
    cdef Py_ssize_t k = table.k, width = family.plan.d, used = family.average_size, c
    cdef double* if_set = context.scratch
    cdef double* results = if_set + 2 * k * width
    cdef Components model = plain_components(point.coefficients, if_set + k * width, if_set, NULL)
    memset(if_set, 0, 2 * k * width * sizeof(double))
    for c in range(k):
        memcpy(if_set + c * width, coefficients_of(table, point, c), used * sizeof(double))
    sweep_sums(context, request, family.plan, &model, results)
    point.statistics[0] = results[0]
    for c in range(k if request.wants_statistics else 0):
        memcpy(
            statistics_of(table, point, c), results + 1 + c * (1 + width),
            (1 + used) * sizeof(double),
        )


cdef void maximize_simplex(const Operations* table, Context* _context, Point* point) noexcept nogil:
    """MAXIMIZE: set each probability to its level's fraction of the weighted count (RW 5.3).

    A prior adds `shrinkage` average rows to the counts first.
    """
    cdef const Simplex* family = <const Simplex*>table
    cdef double shrinkage = family.encoded.shrinkage
    cdef const double* statistics
    cdef double* sums
    cdef Group group
    cdef Py_ssize_t c, index, j, before
    memset(point.cache, 0, table.cache_size * sizeof(double))
    memcpy(point.update + table.k, point.theta + table.k, table.cache_size * sizeof(double))
    for c in range(table.k):
        statistics, before = statistics_of(table, point, c), 0
        point.counts[c], point.collapsed[c] = statistics[0], 0
        for index in range(c * family.n_groups, (c + 1) * family.n_groups):
            group, sums = group_at(table, NULL, index), point.cache + index * family.stride
            for j in range(group.size):
                sums[j] = statistics[1 + before + j]
                if shrinkage:
                    sums[j] += shrinkage * average_for(table, point)[before + j]
            if total_of(sums, group.size) > no_count():
                normalize(sums, group.size, point.update + group.place)
            before += group.size


cdef void guess_simplex(const Operations* table, Context* _context, Point* point) noexcept nogil:
    """GUESS: give every component the levels' frequencies in the whole data set."""
    cdef const double* average = NULL
    cdef Group group
    cdef Py_ssize_t index, j
    clear_parameters(table, point.theta)
    for index in range(n_simplices(table)):
        group = group_at(table, NULL, index)
        if index % (<const Simplex*>table).n_groups == 0:
            average = average_for(table, point)
        for j in range(group.size):
            point.theta[group.place + j] = average[j] + LEAST_PROBABILITY
        normalize(point.theta + group.place, group.size, point.theta + group.place)
        average += group.size


cdef void simplex_prior(const Operations* table, Context* _context, Point* point) noexcept nogil:
    """LOG_PRIOR: write the log density of the conjugate prior.

    That is the log-likelihood of `shrinkage` average rows in each component.
    """
    cdef double shrinkage = (<const Encoded*>table).shrinkage, total = 0
    cdef const double* average = NULL
    cdef Group group
    cdef Py_ssize_t index, j
    for index in range(n_simplices(table) if shrinkage else 0):
        group = group_at(table, NULL, index)
        if index % (<const Simplex*>table).n_groups == 0:
            average = average_for(table, point)
        for j in range(group.size):
            total += average[j] * log(point.theta[group.place + j]) if average[j] > 0 else 0
        average += group.size
    point.value = shrinkage * total


cdef void score_simplex(const Operations* table, Context* _context, Point* point) noexcept nogil:
    """SCORE: write count_j / p_j - total for each probability p_j.

    The group's total count is the Lagrange multiplier of the constraint sum(p) = 1. A probability
    at its floor gets no negative gradient.
    """
    cdef double p, slope
    cdef Group group
    cdef Py_ssize_t index, j
    clear_parameters(table, point.vector)
    for index in range(n_simplices(table)):
        group = group_at(table, point.cache, index)
        for j in range(group.size):
            p = point.theta[group.place + j]
            slope = group.sums[j] / p - group.total
            if p > LEAST_PROBABILITY or (p > 0 and slope > 0):
                point.vector[group.place + j] = slope


cdef void precondition_simplex(
    const Operations* table, Context* _context, Point* point
) noexcept nogil:
    """PRECONDITION: multiply each group by the inverse information (diag(p) - p p') / total."""
    cdef const double* p
    cdef double* vector
    cdef double mean
    cdef Group group
    cdef Py_ssize_t index, j
    for index in range(n_simplices(table)):
        group, mean = group_at(table, point.cache, index), 0
        p, vector = point.theta + group.place, point.vector + group.place
        for j in range(group.size):
            mean += p[j] * vector[j]
        for j in range(group.size):
            vector[j] = p[j] * (vector[j] - mean) / group.total if group.total > no_count() else 0
        clear_unused(table, group, point.vector)


cdef void simplex_scales(const Operations* table, Context* _context, Point* point) noexcept nogil:
    """SCALES: write sqrt(p / n) for each probability p, with n trials in an average row."""
    cdef double per_row
    cdef Group group
    cdef Py_ssize_t index, j
    clear_parameters(table, point.vector)
    for index in range(n_simplices(table)):
        group = group_at(table, point.cache, index)
        per_row = group.total / point.counts[index // (<const Simplex*>table).n_groups]
        for j in range(group.place, group.place + (group.size if per_row > 0 else 0)):
            point.vector[j] = sqrt(point.theta[j] / per_row)


cdef void constrain_simplex(
    const Operations* table, Context* _context, Point* point
) noexcept nogil:
    """CONSTRAIN: keep each probability above a tenth of the update's, and renormalise each group.

    A level without any rows stays at the floor, which is how a model records that the level was
    never observed.
    """
    cdef const double* near = point.update
    cdef Group group
    cdef Py_ssize_t index, j
    for index in range(n_simplices(table)):
        group = group_at(table, NULL, index)
        for j in range(group.place, group.place + group.size):
            point.vector[j] = max(point.vector[j], near[j] / 10)
            if not near[j] > LEAST_PROBABILITY:
                point.vector[j] = 0
        normalize(point.vector + group.place, group.size, point.vector + group.place)
        clear_unused(table, group, point.vector)


cdef void simplex_leave_boundary(
    const Operations* table, Context* _context, Point* point
) noexcept nogil:
    """LEAVE_BOUNDARY: raise each near-zero probability that is growing to an expected count of 0.1.
    """
    cdef const double* p = point.theta
    cdef bint has_moved
    cdef Group group
    cdef Py_ssize_t index, j
    memcpy(point.vector + table.k, p + table.k, table.cache_size * sizeof(double))
    for index in range(n_simplices(table)):
        group, has_moved = group_at(table, point.cache, index), False
        for j in range(group.place, group.place + (group.size if group.total > 1 else 0)):
            if p[j] * group.total < fewest_events() and point.update[j] > 1.01 * p[j]:
                point.vector[j], has_moved = 0.1 / group.total, True
        if has_moved:
            normalize(point.vector + group.place, group.size, point.vector + group.place)


cdef void simplex_boundary(const Operations* table, Context* _context, Point* point) noexcept nogil:
    """ON_BOUNDARY: mark the probabilities of 0 and 1, among the levels that occur in the data."""
    cdef const Simplex* family = <const Simplex*>table
    cdef const double* average = family.encoded.average + point.set * family.encoded.average_size
    cdef Py_ssize_t index, j, level = 0
    cdef Group group
    for index in range(n_simplices(table)):
        group = group_at(table, point.cache, index)
        for j in range(group.size):
            point.vector[group.place + j] = average[level + j] > 0
        level = (level + group.size) % family.encoded.average_size
        mark_shares(
            group.size, point.theta + group.place, group.total / point.value,
            point.vector + group.place,
        )


cdef void mean_codes(const Operations* table, Context* _context, Point* point) noexcept nogil:
    """SORT_KEYS: write each categorical component's mean code in each column."""
    cdef const Simplex* family = <const Simplex*>table
    cdef Py_ssize_t index, level
    for index in range(table.k * family.n_groups):
        point.vector[index] = 0
        for level in range(family.stride):
            point.vector[index] += level * point.theta[table.k + index * family.stride + level]


cdef class SimplexFamily(EncodedFamily):
    """The table of operations for multinomial components or, with `is_packed`, categorical ones."""
    cdef Simplex family

    def __cinit__(self, Py_ssize_t k, Py_ssize_t d, levels, Py_ssize_t stride, bint is_packed):
        cdef Py_ssize_t used = levels.sum(), n_groups = len(levels)
        cdef Plan plan = plain_plan(k, used, LINEAR, SUMS, False, False)
        cdef Function* functions = self.family.encoded.operations.functions
        if is_packed:
            plan = plain_plan(k, round_up(used, BITS_PER_BYTE), BITS, SUMS, False, False)
        set_up_encoded(&self.family.encoded, plan, d, n_groups * stride, used, used)
        self.family.n_groups, self.family.stride = n_groups, stride
        self.family.levels = indices(levels, n_groups, stride + 1)
        self.family.encoded.average_size = used
        self.family.encoded.operations.cache_size = k * n_groups * stride
        functions[<int>contract.PREPARE] = prepare_simplex
        functions[<int>contract.SWEEP] = sweep_indicators if is_packed else sweep_counts
        functions[<int>contract.MAXIMIZE] = maximize_simplex
        functions[<int>contract.SCORE] = score_simplex
        functions[<int>contract.PRECONDITION] = precondition_simplex
        functions[<int>contract.SCALES] = simplex_scales
        functions[<int>contract.CONSTRAIN] = constrain_simplex
        functions[<int>contract.GUESS] = guess_simplex
        functions[<int>contract.LOG_PRIOR] = simplex_prior
        functions[<int>contract.LEAVE_BOUNDARY] = simplex_leave_boundary
        functions[<int>contract.ON_BOUNDARY] = simplex_boundary
        if is_packed:
            functions[<int>contract.SORT_KEYS], self.family.encoded.n_keys = mean_codes, n_groups
        self.adopt(&self.family.encoded, sizeof(Simplex))

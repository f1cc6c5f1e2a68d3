# The Dirichlet-multinomial (Polya) family, which includes the beta-binomial. A row consists of
# groups of counts x with totals n, and each group has parameters alpha with the sum A. With the
# rising factorial a^(x) = a (a + 1) ... (a + x - 1), a group contributes
#
#     log p(x) = sum(log alpha^(x)) - log A^(n) + log_base(x).
#
# A Dirichlet-multinomial has one group of d categories, and a beta-binomial has d groups of two.
# Call alpha / A the shares, and 1 / A the dispersion. The working parameters are
# shares * (1 + dispersion), in which the likelihood is regular up to the multinomial limit. The
# M-step is one scoring step in the shares and one in the dispersion.
#
# A row is encoded as one block of the groups' counts for each category, and one block of their
# totals. vector/pointwise.pxi has the density and the three terms that the sweep sums. For each
# group, the cache holds the score, the inverse information on each share (ignoring that they sum to
# one), and the inverse information on the dispersion.

cdef double LEAST_SHARE = 1e-13  # added to a share of 1, it still has three correct digits
cdef double LEAST_DISPERSION = 1e-14  # for a user's model: 1 plus this is still above 1
cdef double FIRST_DISPERSION = 0.1  # a moderate value for GUESS

cdef struct Polya:
    Encoded encoded
    Py_ssize_t n_groups
    Py_ssize_t n_categories
    Py_ssize_t group_stride  # in the parameter vector, counting groups through all components
    Py_ssize_t category_stride


cdef inline Py_ssize_t place_of(const Polya* family, Py_ssize_t index, Py_ssize_t j) noexcept nogil:
    """Return the position in the parameter vector of category j of group `index`."""
    return family.encoded.operations.k + index * family.group_stride + j * family.category_stride


cdef inline double group_total(
    const Polya* family, const double* theta, Py_ssize_t index
) noexcept nogil:
    """Return the sum of a group's parameters, which is 1 + dispersion in working coordinates."""
    cdef double total = 0
    cdef Py_ssize_t j
    for j in range(family.n_categories):
        total += theta[place_of(family, index, j)]
    return total


cdef inline double take_shares(
    const Polya* family, const double* theta, Py_ssize_t index, double* shares
) noexcept nogil:
    """Write a group's category probabilities to `shares`, and return its dispersion."""
    cdef double total = group_total(family, theta, index)
    cdef Py_ssize_t j
    for j in range(family.n_categories):
        shares[j] = theta[place_of(family, index, j)] / total
    return total - 1


cdef inline void put_shares(
    const Polya* family, double* theta, Py_ssize_t index, const double* shares, double dispersion
) noexcept nogil:
    """Store a group's working parameters, shares * (1 + dispersion), after normalising the shares.
    """
    cdef double total = total_of(shares, family.n_categories)
    cdef Py_ssize_t j
    for j in range(family.n_categories):
        theta[place_of(family, index, j)] = shares[j] / total * (1 + dispersion)


cdef inline double* cache_of(
    const Polya* family, const Point* point, Py_ssize_t index
) noexcept nogil:
    """Return a pointer to a group's part of the cache, which begins with its score."""
    return point.cache + index * (2 * family.n_categories + 1)


cdef inline double weighted_sum(const double* a, const double* b, Py_ssize_t size) noexcept nogil:
    cdef double total = 0
    cdef Py_ssize_t j
    for j in range(size):
        total += a[j] * b[j]
    return total


cdef void step_along_simplex(
    const double* variances, double* gradient, Py_ssize_t size
) noexcept nogil:
    """Replace `gradient` by the Newton step that sums to zero, for a diagonal information.

    With the inverse information v in `variances`, the step is v_j (g_j - sum(v g) / sum(v)).
    """
    cdef double total = total_of(variances, size)
    cdef double level = weighted_sum(variances, gradient, size) / (total if total > 0 else 1)
    cdef Py_ssize_t j
    for j in range(size):
        gradient[j] = variances[j] * (gradient[j] - level)


cdef void prepare_polya(const Operations* table, Context* context, Point* point) noexcept nogil:
    """PREPARE: write the constants of the Dirichlet-multinomial's vector formula.

    They are alpha, log(alpha / A) and 1 for each category, and A, 0 and -1 for a group's total.
    """
    cdef const Polya* family = <const Polya*>table
    cdef Py_ssize_t groups = family.n_groups, size = family.n_categories, index, j
    cdef double* shares = context.scratch
    cdef bint is_valid = True
    cdef double dispersion
    cdef double* numbers
    memset(point.coefficients, 0, table.coefficient_size * sizeof(double))
    for index in range(table.k * groups):
        dispersion, shares[size] = take_shares(family, point.theta, index, shares), 1
        numbers = (
            coefficients_of(table, point, index // groups) + index % groups * UNIVARIATE_PARAMETERS
        )
        for j in range(size + 1):
            is_valid &= shares[j] > 0 and dispersion > 0
            numbers[0], numbers[1] = shares[j] / dispersion, log(shares[j])
            numbers[2] = 1 if j < size else -1
            numbers += groups * UNIVARIATE_PARAMETERS
    write_offsets(table, point, is_valid)


cdef void constrain_group(
    const Polya* family, double* theta, const double* near, Py_ssize_t index, double* shares
) noexcept nogil:
    """Keep one group's shares and dispersion in `theta` above a tenth of their values in `near`.

    `shares` is scratch.
    """
    cdef double before = take_shares(family, near, index, shares)
    cdef double dispersion = kept(dispersion_range(), group_total(family, theta, index) - 1, before)
    cdef Py_ssize_t j
    for j in range(family.n_categories):
        shares[j] = fmax(
            theta[place_of(family, index, j)] / (1 + dispersion), max(shares[j] / 10, LEAST_SHARE)
        )
    put_shares(family, theta, index, shares, dispersion)


cdef void constrain_polya(const Operations* table, Context* context, Point* point) noexcept nogil:
    cdef const Polya* family = <const Polya*>table
    cdef Py_ssize_t index
    for index in range(table.k * family.n_groups):
        constrain_group(family, point.vector, point.update, index, context.scratch)


cdef void improve_group(
    const Polya* family, Point* point, Py_ssize_t index, double* shares
) noexcept nogil:
    """Run the M-step of one group: a scoring step in its shares, and one in its dispersion.

    It also fills the group's cache. `shares` is scratch, with two doubles per category.
    """
    cdef Py_ssize_t groups = family.n_groups, size = family.n_categories, c = index // groups, j
    # The sums of the three terms. Those of category j are at j * groups, and the total's are last.
    cdef const double* sums = statistics_of(&family.encoded.operations, point, c) + 1
    cdef const double* slope = sums + index % groups
    cdef const double* curvature = slope + family.encoded.plan.d
    cdef const double* doubled_information = curvature + family.encoded.plan.d
    cdef double* score = cache_of(family, point, index)
    cdef double* variances = score + size
    cdef double* step = shares + size
    cdef double dispersion = take_shares(family, point.theta, index, shares)
    cdef double total_slope = slope[size * groups], of_total = doubled_information[size * groups]
    cdef double mean_slope = 0, information = 0, ratio
    cdef bint is_updated = total_slope > no_count() and is_estimated(&family.encoded, 0, c)
    for j in range(size):
        mean_slope += shares[j] * slope[j * groups]
        information += doubled_information[j * groups]
    cdef double dispersion_score = (total_slope - mean_slope) / (dispersion * dispersion)
    cdef bint is_held = dispersion < 1.001 * dispersion_range().floor and dispersion_score < 0
    for j in range(size):
        step[j] = (slope[j * groups] - mean_slope) / dispersion
        score[j] = step[j] / (1 + dispersion) + (0 if is_held else dispersion_score)
        # Use the observed information on a log share, scaled to the count that the model expects.
        # For a multinomial that makes the step exact, and for a rare category it gives Minka's
        # step.
        ratio = 1
        if slope[j * groups] > 0:
            ratio = curvature[j * groups] * dispersion / (shares[j] * slope[j * groups])
        variances[j] = shares[j] * dispersion / (total_slope * ratio)
    # The difference is only an estimate, so it is kept above a hundredth of what is subtracted.
    information = max(information - of_total, of_total / 100) / 2
    variances[size] = dispersion * dispersion / information if information > 0 else 0
    if not is_updated:
        memset(score, 0, (2 * size + 1) * sizeof(double))
    step_along_simplex(variances, step, size)
    for j in range(size):
        shares[j] += step[j]
    # A step at most quadruples a count's variance.
    cdef double most = 3 * dispersion + dispersion * point.counts[c] / total_slope
    cdef double proposed = fmin(dispersion + variances[size] * dispersion_score, most)
    # A dispersion below -1 would flip the signs of the stored shares, and their step would be lost.
    dispersion = kept(dispersion_range(), proposed, dispersion)
    put_shares(family, point.update, index, shares, dispersion)
    constrain_group(family, point.update, point.theta, index, shares)


cdef void maximize_polya(const Operations* table, Context* context, Point* point) noexcept nogil:
    cdef const Polya* family = <const Polya*>table
    cdef Py_ssize_t c, index
    for c in range(table.k):
        point.counts[c], point.collapsed[c] = statistics_of(table, point, c)[0], 0
    for index in range(table.k * family.n_groups):
        improve_group(family, point, index, context.scratch)


cdef void guess_polya(const Operations* table, Context* context, Point* point) noexcept nogil:
    """GUESS: give every component the data set's mean proportions and a moderate dispersion.

    The stored average holds the means of the rows' points, and then their variances. A
    beta-binomial's points are its proportions of successes, and a Dirichlet-multinomial's are the
    square roots of its proportions.
    """
    cdef const Polya* family = <const Polya*>table
    cdef const double* mean = average_for(table, point)
    cdef double* shares = context.scratch
    cdef Py_ssize_t index, j
    for index in range(table.k * family.n_groups):
        if family.n_groups == table.d:
            shares[0], shares[1] = mean[index % table.d], 1 - mean[index % table.d]
        else:
            for j in range(table.d):
                shares[j] = mean[j] * mean[j] + mean[table.d + j]
        for j in range(family.n_categories):
            shares[j] = max(shares[j], 1e-6)  # large enough for a few steps to raise it
        put_shares(family, point.theta, index, shares, FIRST_DISPERSION)


cdef void score_polya(const Operations* table, Context* _context, Point* point) noexcept nogil:
    cdef const Polya* family = <const Polya*>table
    cdef Py_ssize_t index, j
    for index in range(table.k * family.n_groups):
        for j in range(family.n_categories):
            point.vector[place_of(family, index, j)] = cache_of(family, point, index)[j]


cdef void precondition_polya(
    const Operations* table, Context* context, Point* point
) noexcept nogil:
    """PRECONDITION: apply the cached inverse information on the shares and the dispersion."""
    cdef const Polya* family = <const Polya*>table
    cdef Py_ssize_t size = family.n_categories, index, j
    cdef double* shares = context.scratch
    cdef double* step = shares + size
    cdef const double* variances
    cdef double total, along
    for index in range(table.k * family.n_groups):
        total = 1 + take_shares(family, point.theta, index, shares)
        variances = cache_of(family, point, index) + size
        for j in range(size):
            step[j] = point.vector[place_of(family, index, j)]
        along = variances[size] * weighted_sum(shares, step, size)
        step_along_simplex(variances, step, size)
        for j in range(size):
            point.vector[place_of(family, index, j)] = total * total * step[j] + shares[j] * along


cdef void polya_scales(const Operations* table, Context* context, Point* point) noexcept nogil:
    """SCALES: write each working parameter's standard error from one row, by the delta method."""
    cdef const Polya* family = <const Polya*>table
    cdef Py_ssize_t size = family.n_categories, index, j
    cdef double* shares = context.scratch
    cdef const double* variances
    cdef double total, variance
    for index in range(table.k * family.n_groups):
        total = 1 + take_shares(family, point.theta, index, shares)
        variances = cache_of(family, point, index) + size
        for j in range(size):
            variance = total * total * variances[j] * (1 - shares[j])
            variance = max(variance + shares[j] * shares[j] * variances[size], 0)
            point.vector[place_of(family, index, j)] = sqrt(
                variance * point.counts[index // family.n_groups]
            )


cdef void mark_polya_boundary(
    const Operations* table, Context* _context, Point* point
) noexcept nogil:
    """Write 1 to `point.vector` for each parameter that is on the boundary of its range.

    That holds for a category whose share is about zero, and for a whole group without
    overdispersion, whose parameters alpha are then infinite.
    """
    cdef const Polya* family = <const Polya*>table
    cdef Py_ssize_t size = family.n_categories, index, j
    cdef double fewest = fewest_events() * point.value, total, share
    cdef const double* variances
    for index in range(table.k * family.n_groups):
        total = group_total(family, point.theta, index)
        variances = cache_of(family, point, index) + size
        for j in range(size):
            share = point.theta[place_of(family, index, j)] / total
            point.vector[place_of(family, index, j)] = (
                share * share < fewest * variances[j]
                or (total - 1) * (total - 1) < fewest * variances[size]
            )


cdef void change_sums(const Polya* family, double* theta, bint to_working) noexcept nogil:
    """Rescale each group's parameters from the sum A to the working sum 1 + 1 / A, or back.

    The proportions within a group stay the same.
    """
    cdef Py_ssize_t index, j, place
    cdef double total, wanted
    for index in range(family.encoded.operations.k * family.n_groups):
        total = group_total(family, theta, index)
        wanted = 1 + fmax(1 / total, LEAST_DISPERSION) if to_working else 1 / (total - 1)
        for j in range(family.n_categories):
            place = place_of(family, index, j)
            theta[place] = theta[place] / fabs(total) * wanted


cdef void polya_to_working(const Operations* table, Context* _context, Point* point) noexcept nogil:
    change_sums(<const Polya*>table, point.theta, True)


cdef void polya_to_public(const Operations* table, Context* _context, Point* point) noexcept nogil:
    change_sums(<const Polya*>table, point.theta, False)


cdef void polya_shares(const Operations* table, Context* _context, Point* point) noexcept nogil:
    """SORT_KEYS: write each component's category probabilities."""
    cdef const Polya* family = <const Polya*>table
    cdef Py_ssize_t index
    for index in range(table.k * family.n_groups):
        take_shares(family, point.theta, index, point.vector + index * family.n_categories)


cdef class PolyaFamily(EncodedFamily):
    """The table of operations for Dirichlet-multinomial or beta-binomial components."""
    cdef Polya family

    def __cinit__(self, Py_ssize_t k, Py_ssize_t d, bint is_beta_binomial):
        cdef Polya* family = &self.family
        cdef Py_ssize_t groups = d if is_beta_binomial else 1, size = 2 if is_beta_binomial else d
        cdef Py_ssize_t width = groups * (size + 1)
        cdef Plan plan = plain_plan(k, width, POINTWISE, TERMS, False, False)
        cdef Function* functions = family.encoded.operations.functions
        plan.formula = POLYA
        set_up_encoded(
            &family.encoded, plan, d, groups * size, UNIVARIATE_PARAMETERS * width, 4 * width
        )
        family.n_groups, family.n_categories = groups, size
        family.group_stride = 1 if is_beta_binomial else d
        family.category_stride = k * d if is_beta_binomial else 1
        family.encoded.operations.cache_size = k * groups * (2 * size + 1)
        family.encoded.average_size = 2 * d
        functions[<int>contract.ON_BOUNDARY] = mark_polya_boundary
        functions[<int>contract.PREPARE] = prepare_polya
        functions[<int>contract.SWEEP] = sweep_terms
        functions[<int>contract.MAXIMIZE] = maximize_polya
        functions[<int>contract.SCORE] = score_polya
        functions[<int>contract.PRECONDITION] = precondition_polya
        functions[<int>contract.SCALES] = polya_scales
        functions[<int>contract.CONSTRAIN] = constrain_polya
        functions[<int>contract.GUESS] = guess_polya
        functions[<int>contract.TO_WORKING] = polya_to_working
        functions[<int>contract.TO_PUBLIC] = polya_to_public
        functions[<int>contract.SORT_KEYS], family.encoded.n_keys = polya_shares, groups * size
        self.adopt(&family.encoded, sizeof(Polya))

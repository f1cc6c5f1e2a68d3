# Student t components (NKM 4.2, 4.3.1): normal components in which each row has a latent precision
# u.
#
# The parameter vector is the normal family's, followed by the k tail weights 1 / df. In a tail
# weight the likelihood is regular up to the normal limit. The coefficients are the normal family's,
# followed by the k degrees of freedom. vector/student.pxi describes the statistics.
#
# The cache holds the score, and then three arrays (k,): the information on each tail weight, the
# factor that converts the updated scale matrix to that of plain EM, and the tail weight that ECM
# would give.
from libc.math cimport M_PI, NAN

from mixem._kernels.families.cached cimport cached_score
from mixem._kernels.families.encoded cimport fewest_events
from mixem._kernels.families.family cimport Range, inward, kept, no_count
from mixem._kernels.families.normal cimport EACH_FULL
from mixem._kernels.support.gamma_ratios cimport digamma_difference, log_gamma_ratio
from mixem._kernels.support.polygamma cimport gamma_shape_at, log_minus_digamma, trigamma_at
from mixem._kernels.vector.structs cimport STUDENT


cdef enum Algorithm:
    EXPANDED  # parameter expansion, with a scoring step in the tail weights
    ECM
    SEVERAL_CYCLES  # the tail weights are updated only after a further E-step

cdef struct Student:
    Normal normal
    Algorithm algorithm
    double first_tail  # the tail weight of a start
    const unsigned char* free_tail  # (k,): whether the tail weight is estimated

# The Fisher information in one row.
cdef struct TailInformation:
    double tail  # on the tail weight
    double size  # on the log of a factor that multiplies the scale matrix
    double between  # between those two


cdef inline Range tail_range() noexcept nogil:
    """Return the range of a tail weight 1 / df.

    At its floor, no data set can distinguish the component from a normal one.
    """
    return Range(0, INFINITY, 1e-8, 10)


cdef inline TailInformation tail_information(double tail, Py_ssize_t d) noexcept nogil:
    """Return one row's Fisher information on the tail weight and the scale matrix's log size.

    These are the formulas of Lange, Little and Taylor 1989, appendix B, multiplied by the
    derivatives of df = 1 / tail.
    """
    # Beyond 1000 the terms cancel, and their sum has converged.
    cdef double df = min(1 / tail, 1000)
    cdef double trigammas = (trigamma_at(df / 2) - trigamma_at((df + d) / 2)) / 4
    cdef double shared = d / ((df + d) * (df + d + 2))
    return TailInformation(
        (df * df) * (df * df) * (trigammas - shared * (df + d + 4) / (2 * df)),
        d * df / (2 * (df + d + 2)), df * df * shared,
    )


cdef inline double beyond_normal(double df, Py_ssize_t d) noexcept nogil:
    """Return the constant of the d-variate t log-density minus that of the normal log-density.

        log gamma((df + d) / 2) - log gamma(df / 2) - d log(df / 2) / 2
    """
    return log_gamma_ratio(df / 2, 0.5 * d) - 0.5 * d * log(df / 2)


cdef inline double next_tail(
    const Student* family, Point* point, Py_ssize_t c, double proposed
) noexcept nogil:
    """Return component c's proposed tail weight, limited to its range and to a safe step size.

    The current value is returned if the tail weight is fixed, the component is empty, or the
    proposal is not finite.
    """
    cdef double tail = point.theta[family.normal.shape.size + c]
    if not (family.free_tail[c] and point.counts[c] > no_count() and isfinite(proposed)):
        return tail
    return kept(tail_range(), min(proposed, 2 * tail + 0.1), tail)


cdef void student_prepare(const Operations* table, Context* context, Point* point) noexcept nogil:
    """PREPARE: write the normal family's coefficients, with the t density's constants and df."""
    cdef Py_ssize_t k = table.k, c
    cdef double df
    prepare(table, context, point)
    for c in range(k):
        df = 1 / point.theta[table.size - k + c]
        point.coefficients[table.coefficient_size - k + c] = df
        point.coefficients[c] += beyond_normal(df, table.d) if df > 0 else NAN


cdef void student_sweep(const Operations* table, Context* context, Point* point) noexcept nogil:
    """SWEEP: run the E-step, after tabulating the density's constant for 0 to d missing values."""
    cdef const Normal* family = <const Normal*>table
    cdef Py_ssize_t k = table.k, d = table.d, c, missing
    cdef Components model
    cdef double* tails = context.scratch
    point_components_at(family, point, &model)
    model.tails = tails
    for c in range(k):
        tails[0], tails[1] = point.coefficients[table.coefficient_size - k + c], 0
        for missing in range(1, 1 + d * (<const Sweep*>point.request).has_missing):
            tails[1 + missing] = missing * log(2 * M_PI) / 2 + (
                beyond_normal(tails[0], d - missing) - beyond_normal(tails[0], d)
            )
        tails += d + 2
    sweep_about(family, context, point, &model)


cdef double tail_score(const double* extras, double tail, Py_ssize_t d) noexcept nogil:
    """Return the derivative of the log-likelihood in one component's tail weight 1 / df.

    `extras` are the component's extra statistics (vector/student.pxi). With n_p the count of rows
    that have p observed values, the result is

        -df^2 (extras[0] + sum_p n_p (digamma((df + p) / 2) - digamma(df / 2))) / 2.
    """
    cdef double df = 1 / tail, total = extras[0]
    cdef Py_ssize_t missing
    for missing in range(d):
        if extras[1 + missing] != 0:
            total += extras[1 + missing] * digamma_difference(df / 2, 0.5 * (d - missing))
    return -df * df * total / 2


cdef void update_tail(
    const Student* family, Point* point, Py_ssize_t c, const double* extras, double precision
) noexcept nogil:
    """Update component c's tail weight, rescale its updated scale matrix, and fill in the cache.

    On entry, the scale matrix is the weighted sum of squares divided by `precision`, the sum of the
    expected latent precisions E u. Plain EM divides by the count instead, and dividing by
    `precision` is the parameter expansion.
    """
    cdef const Shape* shape = &family.normal.shape
    cdef Py_ssize_t k = shape.k, d = shape.d, place = shape.size + c, i
    cdef double tail = point.theta[place], count = point.counts[c]
    cdef double gradient = tail_score(extras, tail, d) if family.free_tail[c] else 0
    cdef double factor = precision / count if count > no_count() else 1
    cdef double proposed = tail, slope = 0, target
    cdef TailInformation information = TailInformation(0, 1, 0)
    if family.free_tail[c]:
        information = tail_information(tail, d)
    if family.algorithm == EXPANDED:  # one scoring step in the tail weight and the size together
        if family.normal.fixed_covariance == NULL or not family.normal.fixed_covariance[c]:
            slope = information.between / information.size
        proposed += (gradient - slope * (count - precision) / (2 * tail)) / (
            count * (information.tail - slope * information.between)
        )
    elif family.free_tail[c]:  # the maximum of the expected complete-data log-likelihood
        target = log_minus_digamma(0.5 / tail) + 2 * tail * tail * gradient / count
        proposed = 0.5 / gamma_shape_at(target, 1 / tail_range().floor)
    proposed = next_tail(family, point, c, proposed)
    point.update[place] = tail if family.algorithm == SEVERAL_CYCLES else proposed
    if point.collapsed[c]:
        factor = 1
    elif family.algorithm == EXPANDED:
        factor = exp(-slope * (proposed - tail))
    for i in range(d * d):
        point.update[k * (1 + d) + c * d * d + i] *= factor
    point.cache[place] = inward(tail_range(), tail, gradient)
    point.cache[place + k] = count * information.tail
    point.cache[place + 2 * k] = precision / (count * factor) if count > no_count() else 1
    point.cache[place + 3 * k] = proposed


cdef void student_maximize(const Operations* table, Context* context, Point* point) noexcept nogil:
    """MAXIMIZE: update the means, scale matrices and tail weights, and cache the score."""
    cdef const Student* family = <const Student*>table
    cdef Py_ssize_t k = table.k, d = table.d, each = 1 + d + d * d, c, missing
    cdef const double* extras = point.statistics + 1 + k * each
    if point.flag == FROM_NOTHING:
        maximize(table, context, point)
        for c in range(k):
            point.update[table.size - k + c] = family.first_tail
        return
    # The score is computed from the update of a normal M-step with counts not weighted by E u.
    cdef Models models
    cdef double* moments = allocate(context, 1 + k * each)
    point_models_at(&family.normal, context, point, &models)
    if moments == NULL:
        return
    memcpy(moments, point.statistics, (1 + k * each) * sizeof(double))
    for c in range(k):
        moments[1 + c * each] = 0
        for missing in range(d + 1):
            moments[1 + c * each] += extras[c * (d + 2) + 1 + missing]
    models.center, models.vector, models.results = point.theta, point.cache, moments
    if family.normal.kept_update >= 0:  # with a tied mean, that update may stay indefinite
        models.floors = NULL
    normal.maximize(&models)
    normal.score(&models)
    models.results, models.floors = point.statistics, family.normal.limits
    normal.maximize(&models)
    for c in range(k):
        point.counts[c] = moments[1 + c * each]
        update_tail(family, point, c, extras + c * (d + 2), point.statistics[1 + c * each])
    release(context, moments)


cdef void student_guess(const Operations* table, Context* context, Point* point) noexcept nogil:
    cdef Py_ssize_t i
    guess(table, context, point)
    for i in range(table.size - table.k, table.size):
        point.theta[i] = (<const Student*>table).first_tail


cdef void student_precondition(
    const Operations* table, Context* context, Point* point
) noexcept nogil:
    cdef Py_ssize_t i
    cdef const double* information = point.cache + table.k
    precondition(table, context, point)
    for i in range(table.size - table.k, table.size):
        point.vector[i] *= 1 / information[i] if information[i] > no_count() else 0


cdef void student_scales(const Operations* table, Context* context, Point* point) noexcept nogil:
    """SCALES: the normal family's, and 1 + tail for each tail weight that is estimated."""
    cdef Py_ssize_t first = table.size - table.k, c
    scales(table, context, point)
    for c in range(table.k):
        point.vector[first + c] = (1 + point.theta[first + c]) * (<Student*>table).free_tail[c]


cdef void student_constrain(
    const Operations* table, Context* _context, Point* point
) noexcept nogil:
    """CONSTRAIN: keep the estimated tail weights in their range, and restore the fixed ones."""
    cdef Py_ssize_t first = table.size - table.k, i
    for i in range(first, table.size):
        if (<const Student*>table).free_tail[i - first]:
            point.vector[i] = kept(tail_range(), point.vector[i], point.update[i])
        else:
            point.vector[i] = point.update[i]


cdef void student_floor_update(
    const Operations* table, Context* context, Point* point
) noexcept nogil:
    """FLOOR_UPDATE: raise the scale matrices to their floors, and correct the cached score.

    Parameter expansion would rescale the floor too, so a component that has a floor takes the
    update without expansion.
    """
    cdef const Student* family = <const Student*>table
    cdef Py_ssize_t k = table.k, d = table.d, first = k * (1 + d), c, i, place
    cdef bint is_at_floor = False
    for c in range(k):
        if not dot(point.least + c * d, point.least + c * d, d) > 0:
            continue
        place = table.size - k + c
        for i in range(first + c * d * d, first + (c + 1) * d * d):
            point.update[i] *= point.cache[place + 2 * k]
        if family.algorithm == EXPANDED:
            point.update[place] = next_tail(
                family, point, c, point.theta[place] + point.cache[place] / point.cache[place + k]
            )
    floor_update(table, context, point)
    for c in range(k):
        is_at_floor |= point.at_floor[c]
    if not is_at_floor:
        return
    # The score of a scale matrix at the floor is computed from its update, with the means fixed.
    cdef Models models
    point_models_at(&family.normal, context, point, &models)
    models.update = allocate(context, 2 * table.size)
    if models.update == NULL:
        return
    models.vector = models.update + table.size
    memcpy(models.update, point.update, table.size * sizeof(double))
    memcpy(models.update, point.theta, first * sizeof(double))
    normal.score(&models)
    for c in range(k):
        if point.at_floor[c]:
            place = first + c * d * d
            memcpy(point.cache + place, models.vector + place, d * d * sizeof(double))
    release(context, models.update)


cdef void student_boundary(const Operations* table, Context* _context, Point* point) noexcept nogil:
    """ON_BOUNDARY: mark the degrees of freedom that are at their lower limit, and those of a
    component that is indistinguishable from a normal one."""
    cdef Py_ssize_t first = table.size - table.k, c
    cdef double tail, events
    for c in range(table.k):
        tail = point.theta[first + c]
        events = point.cache[table.size + c] * tail * tail
        point.vector[first + c] = (<const Student*>table).free_tail[c] and (
            events < fewest_events() * point.value or tail >= tail_range().ceiling
        )


cdef void between_df_and_tails(
    const Operations* table, Context* _context, Point* point
) noexcept nogil:
    """TO_WORKING and TO_PUBLIC: convert degrees of freedom to tail weights 1 / df, or back."""
    invert_last(point.theta, table.size, table.k)


cdef class StudentFamily(NormalFamily):
    """The table of operations for multivariate Student t components with full scale matrices."""
    cdef Student student

    def __cinit__(self, Covariances structure not None):
        cdef Operations* table = &self.student.normal.operations
        cdef Py_ssize_t k = structure.shape.k
        require(structure.shape.structure == EACH_FULL, "structure")
        self.student.normal = self.family[0]
        self.family, self.operations = &self.student.normal, table
        self.family.plan.density = STUDENT
        self.row_work = row_work(&self.family.plan)
        table.size, table.bytes = table.size + k, sizeof(Student)
        table.coefficient_size += k
        table.statistics_size, table.cache_size = result_size(&self.family.plan), table.size + 3 * k
        table.scratch_size = max(table.scratch_size, k * (table.d + 2))
        table.model_work *= 2
        table.functions[<int>contract.PREPARE] = student_prepare
        table.functions[<int>contract.SWEEP] = student_sweep
        table.functions[<int>contract.MAXIMIZE] = student_maximize
        table.functions[<int>contract.SCORE] = cached_score
        table.functions[<int>contract.PRECONDITION] = student_precondition
        table.functions[<int>contract.SCALES] = student_scales
        table.functions[<int>contract.CONSTRAIN] = student_constrain
        table.functions[<int>contract.FLOOR_UPDATE] = student_floor_update
        table.functions[<int>contract.TO_WORKING] = between_df_and_tails
        table.functions[<int>contract.TO_PUBLIC] = between_df_and_tails

    def set_tails(self, str algorithm, double first_tail, free_tail):
        """Choose the algorithm, the starting tail weight 1 / df, and which tail weights are
        estimated."""
        self.student.algorithm = {"px": EXPANDED, "ecm": ECM}.get(algorithm, SEVERAL_CYCLES)
        self.student.first_tail, self.student.free_tail = first_tail, self.by_component(free_tail)
        self.operations.functions[<int>contract.GUESS] = student_guess
        self.operations.functions[<int>contract.ON_BOUNDARY] = student_boundary

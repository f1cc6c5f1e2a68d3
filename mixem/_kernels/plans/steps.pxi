# Single steps from C on one data set, under given parameters: the E-step, the M-step and
# predictions.


cdef bint are_parameters(const Form* form, const double* theta) noexcept nogil:
    """Return whether all parameters are finite, and each probability vector among them is a
    distribution. The family's PREPARE checks the rest."""
    cdef Py_ssize_t i
    for i in range(form.n_shares):
        if not is_distribution(theta + form.shares[2 * i], form.shares[2 * i + 1]):
            return False
    return all_finite(theta, form.layout.size)


cdef int point_at(Problem* problem, const double* parameters, Point** made) noexcept nogil:
    """Set `made` to a new Point at the public `parameters`, converted to working coordinates and
    prepared for a sweep. Returns MIXEM_BAD_MODEL if the family finds them invalid."""
    cdef const Mixture* mixture = &problem.mixture
    cdef Context* context = problem.arena.context
    cdef Point* point = new_point(problem)
    cdef Py_ssize_t c
    if point == NULL:
        return MIXEM_NO_MEMORY
    made[0], point.flag = point, True
    memcpy(point.theta, parameters, mixture.family.size * sizeof(double))
    run(mixture.family, families.TO_WORKING, context, point)
    run(mixture.structure, structures.TO_WORKING, context, point)
    run(mixture.family, families.PREPARE, context, point)
    for c in range(mixture.family.k):
        if isnan(point.coefficients[c]):
            return capi.MIXEM_BAD_MODEL
    return finished(context)


cdef int expect(
    Arena* arena, const Form* form, const mixem_sample* sample, const double* parameters,
    double* statistics,
) noexcept nogil:
    """Run the E-step of plan_expect: write the log-likelihood and then the M-step's statistics."""
    cdef Problem problem
    cdef Point* point
    cdef int status = prepare_problem(&problem, arena, form, sample, 0, sample.data.n)
    if status == MIXEM_OK:
        status = point_at(&problem, parameters, &point)
    if status != MIXEM_OK:
        return status
    sweep_set(&problem.mixture, arena.context, point, True, False, NULL)
    point.value = 0
    run(problem.mixture.structure, structures.DESIGN_TERM, arena.context, point)
    memset(statistics, 0, form.layout.statistics_size * sizeof(double))
    memcpy(statistics, point.statistics, problem.mixture.family.statistics_size * sizeof(double))
    statistics[0] = point.objective - point.value
    if is_aborted(arena.context):
        return MIXEM_NO_MEMORY
    return MIXEM_OK if isfinite(statistics[0]) else MIXEM_BAD_DATA


cdef int maximize(
    Arena* arena, const Form* form, const mixem_sample* sample, const double* statistics,
    double* parameters,
) noexcept nogil:
    """Run the M-step of plan_maximize: replace `parameters` by their update from `statistics`."""
    cdef Problem problem
    cdef Point* point
    cdef Py_ssize_t size = form.layout.size, c
    cdef int status = prepare_problem(&problem, arena, form, sample, 0, sample.data.n)
    if status == MIXEM_OK:
        status = point_at(&problem, parameters, &point)
    if status != MIXEM_OK:
        return status
    memcpy(point.statistics, statistics, problem.mixture.family.statistics_size * sizeof(double))
    memcpy(point.update, point.theta, size * sizeof(double))
    point.flag = False
    run(problem.mixture.family, families.MAXIMIZE, arena.context, point)
    status, point.flag = capi.MIXEM_IMPRECISE if point.flag else MIXEM_OK, False
    run(&problem.mixture.map.operations, COMPLETE, arena.context, point)
    for c in range(form.layout.k):
        if point.collapsed[c] > 0 or statistics[1 + c] == 0:
            status = capi.MIXEM_DEGENERATE
    point.theta = point.update
    make_public(&problem, point[0], False)
    if is_aborted(arena.context):
        return MIXEM_NO_MEMORY
    if not are_parameters(form, point.theta):
        return MIXEM_BAD_DATA
    memcpy(parameters, point.theta, size * sizeof(double))
    return status


cdef void finish_independent_rows(
    const Problem* problem, const double* weights, const RowOutputs* outputs
) noexcept nogil:
    """Correct the predictions for two special kinds of independent rows.

    A row with neither values nor a label has a log-density of 0, and the mixing weights as its
    posterior. A stratified row's component is given, so its log-density excludes that log weight.
    """
    cdef const unsigned char* is_stratified = <const unsigned char*>array_of(
        &problem.data, STRATIFIED
    )
    cdef Py_ssize_t k = problem.mixture.family.k, heaviest = 0, c, i
    cdef Rows rows = values_of(&problem.data)
    for c in range(k):
        heaviest = c if weights[c] > weights[heaviest] else heaviest
    for i in range(rows.n):
        if label_at(&problem.data, i) < 0 and is_all_missing(&rows, problem.data.d, i):
            if outputs.log_density != NULL:
                outputs.log_density[i] = 0
            if outputs.posterior != NULL:
                memcpy(outputs.posterior + i * k, weights, k * sizeof(double))
            if outputs.label != NULL:
                outputs.label[i] = heaviest
        elif is_stratified != NULL and is_stratified[i] and outputs.log_density != NULL:
            outputs.log_density[i] -= log(weights[label_at(&problem.data, i)])


cdef bint has_all_posteriors(const Problem* problem, const RowOutputs* outputs) noexcept nogil:
    """Return whether the requested posteriors and labels are valid for every row, after a sweep
    whose log-likelihood was not finite.

    A row whose values are all missing may have caused that harmlessly. But a row that is impossible
    under every component has only a log-density, and no posterior.
    """
    cdef Py_ssize_t i
    if outputs.label == NULL and outputs.posterior == NULL:
        return True
    for i in range(problem.data.n):
        if problem.rows.log_base != NULL and problem.rows.log_base[i] == -INFINITY:
            return False
        if outputs.label != NULL and outputs.label[i] < 0:
            return False
        if outputs.posterior != NULL and isnan(outputs.posterior[i * problem.mixture.family.k]):
            return False
    return problem.mixture.is_fused


cdef void scatter(
    Arena* arena, void* array, Py_ssize_t size, const Py_ssize_t* order, Py_ssize_t n
) noexcept nogil:
    """Undo a reordering of n rows of `size` bytes, in place: row i moves to row order[i]. The array
    may be NULL."""
    cdef char* copy = NULL if array == NULL else <char*>take(arena, n, size)
    cdef Py_ssize_t i
    if copy != NULL:
        memcpy(copy, array, n * size)
        for i in range(n):
            memcpy(<char*>array + order[i] * size, copy + i * size, size)


cdef int predict(
    Arena* arena, const Form* form, const mixem_sample* sample, const double* parameters,
    RowOutputs outputs,
) noexcept nogil:
    """Write each row's log-density, posterior and likeliest component for plan_predict, as
    models/prediction.py does. The family's tables need not be bound to these rows."""
    cdef Py_ssize_t n = sample.data.n, k = form.layout.k, i
    cdef RowOutputs soft = outputs, hard = row_outputs(NULL, NULL, outputs.label)
    cdef Problem problem
    cdef Py_ssize_t* order
    cdef Point* point
    cdef bint has_missing, is_possible = True
    cdef int status = open_problem(&problem, arena, form, sample, 0, n, True, &has_missing)
    if status != MIXEM_OK:
        return status
    copy_map(&problem, form)
    if not problem.program.rules.has_groups:  # only within groups do weights affect predictions
        problem.data.fields[<int>WEIGHT].size = 0
    elif sample.stratified != NULL and outputs.log_density != NULL:
        return MIXEM_NEEDS_GIL
    if not bring_units_together(arena, &problem.data, &order):
        return MIXEM_NO_MEMORY
    if not encode_with_units(&problem, has_missing):
        return MIXEM_NO_MEMORY
    if not problem.mixture.is_fused and not is_constant_within(
        &problem.units, problem.data.fields[<int>CONCOMITANTS]
    ):
        return MIXEM_BAD_DATA
    soft.label = NULL
    for i in range(2):
        if outputs.label != NULL if i else (soft.log_density != NULL or soft.posterior != NULL):
            status = point_at(&problem, parameters, &point)
            if status != MIXEM_OK:
                return status
            sweep_set(&problem.mixture, arena.context, point, False, i, &hard if i else &soft)
            is_possible &= point.objective > -INFINITY
    if is_aborted(arena.context):
        return MIXEM_NO_MEMORY
    if problem.mixture.is_fused and (has_missing or sample.stratified != NULL):
        finish_independent_rows(&problem, parameters, &outputs)
    for i in range(0 if is_possible or outputs.log_density == NULL else n):
        if isnan(outputs.log_density[i]):
            outputs.log_density[i] = -INFINITY
    if not (is_possible or has_all_posteriors(&problem, &outputs)):
        return MIXEM_BAD_DATA
    if order != NULL:
        scatter(arena, outputs.log_density, sizeof(double), order, n)
        scatter(arena, outputs.posterior, k * sizeof(double), order, n)
        scatter(arena, outputs.label, sizeof(int64_t), order, n)
    return finished(arena.context)

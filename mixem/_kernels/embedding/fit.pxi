# A whole normal fit without Python. It is mixem.fit's sequence of the same kernels.
from libc.math cimport INFINITY, isnan
from libc.stdint cimport uint64_t
from libc.string cimport memcpy, memset

from mixem._kernels cimport bfgs, normal
from mixem._kernels.centers cimport find_centers, root_of, varied_method
from mixem._kernels.normal cimport Models, Shape, plan_of
from mixem._kernels.proportions cimport (
    precondition_weights, score_weights, share_out,
)
from mixem._kernels.structs cimport (
    DIAGONAL, LINEAR, SQUARES, Components, Plan, cell, plain_components, plain_plan,
)
from mixem._kernels.subsample cimport Survey, summarize
from mixem._kernels.sweep cimport sweep_rows
from mixem._kernels.table cimport distinct_rows
from mixem._kernels.saddles cimport find_coincident, separate_pair, tol_factor
from mixem._kernels.stopping cimport ESCAPES, PROBE_ITERATIONS
from mixem.capi cimport (
    MIXEM_BAD_DATA, MIXEM_DEGENERATE, MIXEM_IMPRECISE, MIXEM_MAX_ITER, MIXEM_OK,
    MIXEM_TOO_FEW_ROWS, mixem_options, mixem_report,
)


cdef void sweep_into_results(
    Space* space, const Plan* plan, const Components* model
) noexcept nogil:
    sweep_rows(plan, &space.rows, model, NULL, space.threads, space.scratch, space.results, NULL)


cdef bint m_step(Space* space, Point* point, const double* center) noexcept nogil:
    """From the results to the point's update. Returns whether a mean drifted."""
    cdef Models models = models_at(space, point)
    cdef bint drifted = False
    cdef Py_ssize_t c
    models.floors, models.center = space.floors, center
    normal.maximize(&models)
    share_out(space.shape.k, NULL, point.theta, point.counts, point.update)
    point.objective, point.collapsed = space.results[0], 0
    for c in range(space.shape.k):
        point.collapsed += models.floored[c] + (point.counts[c] < 1e-6 * space.unit)
        drifted |= models.drifted[c]
    return drifted


cdef void em_step(
    Space* space, Point* point, const Plan* plan, const double* factor
) noexcept nogil:
    cdef Py_ssize_t k = space.shape.k
    cdef Components model = plain_components(space.offset, point.theta + k, factor, point.theta + k)
    sweep_into_results(space, plan, &model)
    if m_step(space, point, point.theta):
        memcpy(space.vector, point.update, space.shape.size * sizeof(double))
        model.center = space.vector + k
        sweep_into_results(space, plan, &model)
        m_step(space, point, space.vector)


cdef bint factorize(Space* space, const Point* point, bint given) noexcept nogil:
    cdef Models models = models_at(space, point)
    cdef Py_ssize_t c
    if not given:
        models.floors = space.floors
    normal.factorize(&models)
    for c in range(space.shape.k):
        if isnan(space.offset[c]):
            return False
    return True


cdef void evaluate(Space* space, Point* point, bint given) noexcept nogil:
    cdef Plan plan = plan_of(&space.shape)
    point.objective = -INFINITY
    if factorize(space, point, given):
        em_step(space, point, &plan, space.factor)
        space.passes += 1


cdef int survey(Space* space) noexcept nogil:
    """The data's moments and floors."""
    cdef const Shape* shape = &space.shape
    cdef Py_ssize_t d = shape.d
    cdef Py_ssize_t* found = <Py_ssize_t*>space.offset
    cdef double zero = 0
    cdef double* covariance = NULL
    cdef Py_ssize_t j
    if distinct_rows(&space.rows, d, shape.k, found) < shape.k:
        return MIXEM_TOO_FEW_ROWS
    for j in range(d):
        space.mean[j], space.metric[j] = cell(&space.rows, found[0], j), 0
    cdef Plan plan = plain_plan(1, d, LINEAR, SQUARES, True, True)
    cdef Components model = plain_components(&zero, NULL, space.metric, space.mean)
    sweep_into_results(space, &plan, &model)
    space.total = space.results[1]
    space.unit = min(space.total / space.live, 1.0)
    if not summarize(d, space.results + 1, space.mean, space.variance, space.scale):
        return MIXEM_BAD_DATA
    if shape.matrices and d > 1:
        plan.moments = plan_of(shape).moments
        sweep_into_results(space, &plan, &model)
        covariance = space.results + 1
    normal.set_floors(shape, space.mean, space.variance, covariance, space.floors, space.scratch)
    return MIXEM_OK


cdef void start(Space* space, Py_ssize_t number, uint64_t seed) noexcept nogil:
    """Leaves the start in the present point's theta."""
    cdef const Shape* shape = &space.shape
    cdef Point* point = space.points
    cdef Survey known = Survey(space.total, space.mean, space.scale)
    cdef Plan plan = plain_plan(shape.k, shape.d, DIAGONAL, plan_of(shape).moments, True, True)
    memset(point.theta, 0, shape.size * sizeof(double))
    memset(space.offset, 0, shape.k * sizeof(double))
    find_centers(
        &space.rows, shape.d, shape.k, &known, varied_method(number), seed + number, space.scratch,
        point.theta + shape.k, space.metric, NULL,
    )
    em_step(space, point, &plan, space.metric)
    normal.pool(shape, point.counts, space.unit, point.update, space.scratch)
    point.theta, point.update = point.update, point.theta


cdef double aim(Space* space, bfgs.State* state) noexcept nogil:
    cdef const Point* point = space.points
    cdef Models models = models_at(space, point)
    normal.score(&models)
    score_weights(space.shape.k, NULL, point.theta, point.counts, space.vector)
    bfgs.reduce(state, point.theta, space.vector)
    normal.precondition(&models)
    precondition_weights(space.shape.k, NULL, point.theta, point.counts, space.vector)
    return bfgs.expand(state, space.vector)


cdef inline void swap(Space* space, int one, int other) noexcept nogil:
    space.points[one], space.points[other] = space.points[other], space.points[one]


cdef int climb(
    Space* space, double tol, Py_ssize_t max_iter, Py_ssize_t* n_iter, bint engaged
) noexcept nogil:
    """The "auto" solver, from the present point, until n_iter reaches max_iter."""
    cdef bfgs.State state = bfgs.new_state(space.shape.size, engaged, space.memory)
    cdef Point* point = space.points
    cdef Point* trial = space.points + 1
    cdef double gain = INFINITY
    cdef double hint = INFINITY
    cdef double rows = space.total / space.unit
    cdef double remaining, rose
    while True:
        if bfgs.engage(&state, hint < tol):
            remaining = aim(space, &state)
            if remaining < tol and bfgs.is_near(
                remaining, tol, tol_factor(&space.shape, point.theta, rows), point.objective
            ):
                return MIXEM_OK
        if n_iter[0] >= max_iter:
            return MIXEM_MAX_ITER
        bfgs.propose(&state, point.update, trial.theta)
        share_out(space.shape.k, NULL, trial.theta, trial.theta, trial.theta)
        evaluate(space, trial, False)
        if not bfgs.rejects(&state, point.objective, trial.objective):
            rose = trial.objective - point.objective
            if not rose > 0 and (tol > 0 or not rose > -INFINITY):
                return MIXEM_OK if bfgs.is_rounding(rose, point.objective, tol) else MIXEM_IMPRECISE
            hint, gain = bfgs.gains_to_come(rose, gain), rose
            swap(space, 0, 1)
        n_iter[0] += 1


cdef bint escape(Space* space, double tol) noexcept nogil:
    """Where two components coincide, move to a better point beside that saddle, if there is one."""
    cdef Py_ssize_t pair[2]
    cdef Py_ssize_t n_iter
    cdef Point* point = space.points
    cdef const Point* saddle = space.points + 2
    cdef int side
    if not find_coincident(&space.shape, point.theta, pair):
        return False
    swap(space, 0, 2)
    for side in range(2):
        memcpy(point.theta, saddle.theta, space.shape.size * sizeof(double))
        separate_pair(&space.shape, point.theta, pair, 1 - 2 * side, space.scratch)
        evaluate(space, point, False)
        n_iter = 0
        if point.objective > -INFINITY:
            climb(space, tol, PROBE_ITERATIONS, &n_iter, True)
        if point.objective >= saddle.objective + tol and point.collapsed <= saddle.collapsed:
            return True
    swap(space, 0, 2)
    return False


cdef int finish(Space* space, const mixem_options* options, mixem_report* report) noexcept nogil:
    """From the present point's theta to its optimum."""
    cdef double tol = options.tol * space.unit
    cdef Py_ssize_t n_iter = 0
    cdef int escapes = 0
    space.passes = 0
    evaluate(space, space.points, True)
    if not space.points[0].objective > -INFINITY:
        return MIXEM_BAD_DATA
    cdef int status = climb(space, tol, options.max_iter, &n_iter, False)
    while status == MIXEM_OK and escapes < ESCAPES and escape(space, tol):
        escapes += 1
        status = climb(space, tol, options.max_iter, &n_iter, True)
    report[0] = mixem_report(space.points[0].objective, n_iter, space.passes)
    return MIXEM_DEGENERATE if space.points[0].collapsed else status


cdef int fit(Space* space, const mixem_options* options, mixem_report* report) noexcept nogil:
    """Leaves the result in the last point. Without starts, the first has the model to begin at."""
    cdef const Point* point = space.points
    cdef const Point* best = space.points + POINTS - 1
    cdef mixem_report latest
    cdef Py_ssize_t number
    cdef int ending
    cdef int status = survey(space)
    if status != MIXEM_OK:
        return status
    for number in range(max(options.n_init, 1)):
        if options.n_init:
            start(space, number, root_of(options.seed))
        ending = finish(space, options, &latest)
        if ending < 0:
            return ending
        if number == 0 or point.collapsed < best.collapsed or (
            point.collapsed == best.collapsed and point.objective > best.objective
        ):
            status, report[0] = ending, latest
            swap(space, 0, POINTS - 1)
    return status

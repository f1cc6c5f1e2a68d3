# The whole fit behind `normal_fit` and `cells_fit`, without Python. It uses the engine's starts,
# its solver loop and its ranking of optima.
from libc.math cimport INFINITY, NAN
from libc.stdint cimport uint64_t
from libc.string cimport memcpy, memset

from mixem._kernels.engine.assessment cimport (
    REGULAR, Criteria, Rank, Assessment, condition_of, few_rows, ranks_higher,
)
from mixem._kernels.engine.loop cimport CONVERGED, FAILED, Run
from mixem._kernels.engine.mixture cimport (
    count_spurious, final_assessment, set_up_mixture, start_from,
)
from mixem._kernels.engine.operations cimport allocate, release
from mixem._kernels.engine.multistart cimport (
    Multistart, close_multistart, open_multistart, run_multistart,
)
from mixem._kernels.families cimport normal
from mixem._kernels.families.composite cimport Encoded
from mixem._kernels.families.family cimport FLOOR_UPDATE, Assignment, Sweep, plain_sweep
from mixem._kernels.families.normal cimport EACH_FULL, SPHERICAL, Shape, plan_of
from mixem._kernels.families.univariate cimport bind_to_rows
from mixem._kernels.structures.structure cimport Independent, set_up_independent
from mixem._kernels.support.centers cimport find_centers, root_of, varied_method
from mixem._kernels.support.spacing cimport FLOOR_ROWS, measure_floor
from mixem._kernels.support.subsample cimport DataSummary, draw_rows, summarize
from mixem._kernels.support.table cimport Sets, distinct_rows
from mixem._kernels.vector.structs cimport (
    LINEAR, SQUARES, Components, Plan, Rows, cell, plain_components, plain_plan, row_weight,
)
from mixem._kernels.vector.sweep cimport sweep_rows
from mixem.capi cimport (
    MIXEM_BAD_DATA, MIXEM_DEGENERATE, MIXEM_IMPRECISE, MIXEM_MAX_ITER, MIXEM_OK, MIXEM_TOO_FEW_ROWS,
    mixem_options, mixem_report,
)


cdef inline Rows by_column(const Space* space, const double* columns) noexcept nogil:
    """Return a view of a column-major array as Rows, with the data's length and weights."""
    cdef Py_ssize_t n = space.rows.n
    return Rows(
        <const char*>columns, n, sizeof(double), n * sizeof(double), False, space.rows.weight, NULL
    )


cdef inline Rows points_of(const Space* space) noexcept nogil:
    """Return the rows as points in which starts measure distances: the values themselves for a
    normal family, and otherwise their encoded locations."""
    return space.rows if space.family == NORMAL else by_column(space, space.points)


cdef int summarize_rows(Space* space) noexcept nogil:
    """Compute the data's total weight, means and variances, and from them the numerical limits of
    the components' variances. Returns an error status for invalid data or under k distinct rows."""
    cdef const Shape* shape = &space.shape
    cdef Py_ssize_t d = shape.d
    cdef Rows points = points_of(space)
    cdef Py_ssize_t* found = <Py_ssize_t*>space.offset
    cdef double zero = 0
    cdef double* covariance = NULL
    cdef Py_ssize_t j
    if distinct_rows(&points, d, shape.k, found) < shape.k:
        return MIXEM_TOO_FEW_ROWS
    for j in range(d):
        space.mean[j], space.metric[j] = cell(&points, found[0], j), 0
    cdef Plan plan = plain_plan(1, d, LINEAR, SQUARES, True, True)
    cdef Components model = plain_components(&zero, NULL, space.metric, space.mean)
    sweep_rows(&plan, &points, &model, NULL, space.threads, space.scratch, space.results, NULL)
    space.total = space.results[1]
    space.unit = min(space.total / space.n_positive, 1.0)
    if not summarize(d, space.results + 1, space.mean, space.variance, space.scale):
        return MIXEM_BAD_DATA
    if shape.matrices and d > 1:
        plan.moments = plan_of(shape).moments
        sweep_rows(&plan, &points, &model, NULL, space.threads, space.scratch, space.results, NULL)
        covariance = space.results + 1
    normal.set_floors(shape, space.mean, space.variance, covariance, space.floors, space.scratch)
    space.floor[0] = NAN
    for j in range(d):
        space.forced_columns[j] = shape.structure != SPHERICAL and (
            space.floors[d + j] > space.floors[j] or space.scale[j] == 0
        )
    return MIXEM_OK


# The EM map of a mixture on the one data set of a Space, with everything that the map points to.
cdef struct Model:
    Mixture mixture
    Space* space
    Independent structure
    Encoded encoded
    Sets rows
    Sets points
    Py_ssize_t bounds[2]
    Py_ssize_t forced
    double observations
    double total_log_base


cdef void find_floor(const Mixture* mixture, Context* context, Py_ssize_t _set) noexcept nogil:
    """Measure the data's variance floor on at most FLOOR_ROWS rows. The engine calls this when a
    component first collapses."""
    cdef Space* space = (<const Model*>mixture).space
    cdef Py_ssize_t d = space.shape.d, count = min(space.rows.n, <Py_ssize_t>FLOOR_ROWS)
    cdef double* memory = allocate(context, 4 * count + d)
    cdef Py_ssize_t* chosen = <Py_ssize_t*>memory
    cdef Rows points = points_of(space)
    cdef DataSummary summary = DataSummary(space.total, space.mean, space.scale)
    if memory != NULL:
        memory += count
        count = draw_rows(&points, d, &summary, count, 0, chosen, memory)
        measure_floor(&space.rows, d, chosen, count, space.floor, space.resolution, memory)
    release(context, chosen)


cdef void bind_univariate(Space* space, Model* model) noexcept nogil:
    """Bind a univariate family to the encoded rows, and list each component's entries of theta."""
    cdef Py_ssize_t k = space.shape.k, d = space.shape.d, i
    cdef Py_ssize_t each = family_of(space).size // k - 1
    for i in range(space.rows.n):
        model.total_log_base += row_weight(&space.rows, i) * space.log_base[i]
    model.rows = Sets(
        by_column(space, space.columns), space.univariate.encoded.plan.d, 1, &model.bounds[0]
    )
    model.encoded.log_base, model.encoded.total_log_base = space.log_base, &model.total_log_base
    cdef Sweep rows = plain_sweep(model.rows.rows, model.rows.d)
    bind_to_rows(&space.univariate, &space.context, &rows, space.average)
    for i in range(k * each):
        space.places[i] = k + i % each // d * k * d + i // each * d + i % d
    model.mixture.places, model.mixture.n_places = space.places, each


cdef void set_up_model(Space* space, Model* model) noexcept nogil:
    """Build the mixture's EM map in `model`, as models/compiled.py does for a fit from Python."""
    cdef Operations* family = family_of(space)
    cdef Mixture* mixture = &model.mixture
    cdef Py_ssize_t k = family.k, d = family.d, j
    cdef bint can_collapse = family.functions[<int>FLOOR_UPDATE] != NULL
    memset(model, 0, sizeof(Model))
    model.space, model.observations = space, space.total / space.unit
    model.bounds[1] = space.rows.n
    model.points = Sets(points_of(space), d, 1, &model.bounds[0])
    model.rows = model.points
    if space.family == NORMAL:
        space.normal.limits, space.normal.rows = space.floors, &model.observations
        space.normal.row_weight = &space.unit
    else:
        bind_univariate(space, model)
    set_up_independent(&model.structure, k, family.size)
    mixture.family, mixture.structure, mixture.is_fused = family, &model.structure.operations, True
    mixture.rows, mixture.points, model.encoded.sets = &model.encoded, &model.points, &model.rows
    mixture.start_steps, mixture.flatness = 1, 1e-2
    mixture.ascends, mixture.ascends_on_floor = True, space.family == NORMAL
    mixture.total, mixture.row_weight, mixture.forced = &space.total, &space.unit, &model.forced
    for j in range(d):
        model.forced += space.forced_columns[j]
    mixture.forced_columns = mixture.redundant_columns = space.forced_columns
    if space.n_positive <= d:  # any such rows would be linearly dependent
        memset(space.forced_columns, False, d)
    mixture.floored = <unsigned char*>memset(space.is_floored, can_collapse, k * d)
    if can_collapse:
        mixture.floor, mixture.resolution = space.floor, space.resolution
        mixture.measure = find_floor
        mixture.few_rows = few_rows(rows_needed(space))
    cdef Py_ssize_t dimension = family.size - 1
    dimension -= space.shape.matrices * space.shape.blocks * d * (d - 1) // 2
    mixture.criteria = Criteria(k, d, dimension, 0, False, False, NULL)
    set_up_mixture(mixture)


cdef inline Py_ssize_t rows_needed(const Space* space) noexcept nogil:
    """Return the least number of rows from which one component can be estimated."""
    if space.family != NORMAL:
        return space.univariate.formulas.n_parameters
    return space.shape.d + 1 if space.shape.structure == EACH_FULL else 2


cdef void start(Model* model, Point* point, Py_ssize_t number, uint64_t seed) noexcept nogil:
    """Set `point.theta` to the start with this number: choose k centres, assign each row to the
    nearest, and take an M-step."""
    cdef Space* space = model.space
    cdef Py_ssize_t k = space.shape.k, d = space.shape.d
    cdef DataSummary summary = DataSummary(space.total, space.mean, space.scale)
    cdef Assignment assignment = Assignment(
        plain_sweep(model.points.rows, d), space.centers, space.metric, NULL
    )
    cdef double* workspace = allocate(&space.context, centers_workspace(space.rows.n, d, k))
    if workspace == NULL:
        return
    find_centers(
        &model.points.rows, d, k, &summary, varied_method(number, False), seed + number, workspace,
        space.centers, space.metric, NULL, 0,
    )
    release(&space.context, workspace)
    assignment.sweep.hard, point.request = True, &assignment
    start_from(&model.mixture, &space.context, &point, 1, False)
    point.theta, point.update = point.update, point.theta


cdef int status_of(Model* model, Run* run) noexcept nogil:
    """Return the MIXEM_ status of a finished run. A degenerate or spurious component takes
    precedence over the solver's status."""
    cdef const Mixture* mixture = &model.mixture
    cdef const Point* point = &run.point
    cdef Py_ssize_t c
    for c in range(mixture.criteria.k):
        if REGULAR != condition_of(
            &mixture.criteria, point.counts, point.collapsed, model.space.unit, c
        ):
            return MIXEM_DEGENERATE
    if count_spurious(mixture, &model.space.context, &run.point, NULL):
        return MIXEM_DEGENERATE
    if run.status == FAILED:
        return MIXEM_IMPRECISE
    return MIXEM_OK if run.status == CONVERGED else MIXEM_MAX_ITER


cdef int fit(Space* space, const mixem_options* options, mixem_report* report) noexcept nogil:
    """Run every start to its end, leave the best fit in `space.theta`, and return its status.

    If `options.n_init` is 0, there is one run, which starts from `space.theta`. The starts run one
    after another, so that the workspace does not grow with their number.
    """
    cdef int status = summarize_rows(space)
    if status != MIXEM_OK:
        return status
    cdef Model model
    cdef Multistart multistart
    cdef Assessment assessment
    cdef Rank rank, best
    cdef Run* run
    cdef Py_ssize_t number, passes
    cdef Method method = quasi_newton(True), prober = quasi_newton(False)
    set_up_model(space, &model)
    cdef const Operations* map = &model.mixture.map.operations
    memset(&multistart, 0, sizeof(Multistart))
    multistart.solver = Solver(map, &method, &prober, options.max_iter, True, True)
    status = MIXEM_BAD_DATA
    for number in range(max(options.n_init, 1)):
        if not open_multistart(&multistart, &space.context, 1):
            break
        run, passes = multistart.runs, 0
        run.tol, run.point.passes = options.tol * space.unit, &passes
        run.point.least = <double*>memset(space.least, 0, map.k * map.d * sizeof(double))
        if options.n_init:
            start(&model, &run.point, number, root_of(options.seed))
        else:
            memcpy(run.point.theta, space.theta, map.size * sizeof(double))
        run_multistart(&multistart, &space.context, True)
        assessment = final_assessment(&model.mixture, &space.context, &run.point)
        rank = Rank(
            run.status == FAILED, assessment.degeneracy, False,
            run.point.objective - assessment.spurious,
        )
        if run.point.objective > -INFINITY and (status < 0 or ranks_higher(rank, best)):
            best, status = rank, status_of(&model, run)
            report[0] = mixem_report(run.point.objective, run.trace.size - 1, passes)
            memcpy(space.theta, run.point.theta, map.size * sizeof(double))
        close_multistart(&multistart, &space.context)
    return capi.MIXEM_SMALL_WORKSPACE if space.control.out_of_memory else status

# The fit of one data set through a plan: its starts and its search.
from mixem._kernels.engine.loop cimport FAILED, Trace
from mixem._kernels.engine.search cimport search_all, start_count
from mixem._kernels.families.family cimport Assignment, plain_sweep
from mixem._kernels.support.centers cimport (
    Method as Placing, centers_workspace, find_centers, give_to_components, giving_workspace,
    varied_method,
)


cdef struct Starts:
    const Problem* problem
    double* theta  # out, with a row for each start


cdef void label_in_time_order(const Problem* problem, int64_t* label) noexcept nogil:
    """Label the rows for a start by splitting each series into k equal segments, one for each state
    in order. Rows that already have a label keep it."""
    cdef const Py_ssize_t* bounds = problem.units.bounds
    cdef Py_ssize_t k = problem.mixture.family.k, unit, i
    for unit in range(problem.units.count):
        for i in range(bounds[unit], bounds[unit + 1]):
            label[i] = label_at(&problem.data, i)
            if label[i] < 0:
                label[i] = (i - bounds[unit]) * k // (bounds[unit + 1] - bounds[unit])


cdef void draw_start(void* starts, Context* context, Py_ssize_t number) noexcept nogil:
    """Compute the start with this number, as search/starts.py does: choose centres, assign the rows
    to them, and take an M-step. This is a job of `for_each`, on a Starts."""
    cdef const Problem* problem = (<const Starts*>starts).problem
    cdef const Rules* rules = &problem.program.rules
    cdef const Binding* binding = problem.binding
    cdef Mixture mixture = problem.mixture
    cdef Sets points = mixture.points[0]
    cdef DataSummary summary = DataSummary(binding.total, binding.mean, binding.scale)
    cdef Py_ssize_t k = mixture.family.k, d = binding.d, n = points.rows.n, passes = 0, c
    cdef Py_ssize_t point_size = lay_out_point(&mixture.map.operations, NULL, NULL)
    cdef Py_ssize_t front = point_size + round_up((k + 1) * d, LINE)
    cdef bint in_time_order = rules.starts_in_time_order and number == 1
    cdef Py_ssize_t more = max(centers_workspace(n, d, k), giving_workspace(d, k))
    cdef double* memory = allocate(context, front + (n if in_time_order else more))
    if memory == NULL:
        return
    cdef double* centers = memory + point_size
    cdef double* metric = centers + k * d
    if in_time_order:  # the labels decide, so every row is as near to one center as to another
        label_in_time_order(problem, <int64_t*>(memory + front))
        points.rows.label, mixture.points = <int64_t*>(memory + front), &points
        for c in range(k):
            memcpy(centers + c * d, binding.mean, d * sizeof(double))
        memset(metric, 0, d * sizeof(double))
    else:
        find_centers(
            &points.rows, d, k, &summary,
            varied_method(number, rules.has_units) if rules.method == VARIED
            else <Placing>rules.method,
            problem.seed + number, memory + front, centers, metric,
            &context.control.alarm, context.thread,
        )
        give_to_components(
            &points.rows, d, k, number, problem.program.search.move_table.swaps, metric, centers,
            memory + front,
        )
    cdef Assignment assignment = Assignment(
        plain_sweep(points.rows, d), centers, metric, mixture.given
    )
    cdef Point point
    cdef Point* only = &point
    memset(&point, 0, sizeof(Point))
    lay_out_point(&mixture.map.operations, memory, &point)
    assignment.sweep.hard, point.request, point.passes = rules.is_hard, &assignment, &passes
    point.update = (<const Starts*>starts).theta + number * mixture.family.size
    start_from(&mixture, context, &only, 1, False)
    release(context, memory)


cdef bint search_set(
    Problem* problem, Point* best, signed char* status, Trace* trace
) noexcept nogil:
    """Draw the starts of one data set and run the whole search from them. `best`, `status` and
    `trace` receive the best fit. Returns False if memory runs out."""
    cdef const Program* program = problem.program
    cdef const Operations* map = &problem.mixture.map.operations
    cdef const Binding* binding = problem.binding
    cdef Arena* arena = problem.arena
    cdef Search search = program.search[0]
    cdef Py_ssize_t count = start_count(
        &program.rules.starts, problem.n_positive, binding.total, binding.row_weight
    )
    cdef Py_ssize_t[2] bounds = [0, count]
    cdef uint64_t* seeds = <uint64_t*>take(arena, count, sizeof(uint64_t))
    cdef Starts starts = Starts(problem, take_doubles(arena, count * map.size))
    cdef double tol = program.rules.tol * binding.row_weight, any_count = INFINITY
    cdef double work = problem.n_positive * program.rules.row_work
    cdef Py_ssize_t i
    search.floored = <unsigned char*>take_zeros(arena, count, map.k * map.d)
    if is_aborted(arena.context):
        return False
    for i in range(count):
        seeds[i] = problem.seed + i
    if program.start == NULL:
        for_each(
            arena.context, count, draw_start, &starts,
            (1 + problem.mixture.start_steps) * (problem.sweep_work + map.model_work),
        )
    search.mixture, search.solver.map, search.seed = &problem.mixture, map, problem.seed
    search.bounds, search.seeds = &bounds[0], seeds
    search.theta = program.start if program.start != NULL else starts.theta
    search.tol, search.row_weight = &tol, &binding.row_weight
    search.work, search.rare_count = &work, &any_count
    search.winners, search.status, search.traces = &best, status, trace
    if not is_aborted(arena.context):
        search_all(&search, arena.context, 1)
    return not is_aborted(arena.context)


cdef inline bint is_for_python(const Problem* problem) noexcept nogil:
    """Return whether the fit must be left to Python, because fitting/engine.py would search on a
    subsample or drop redundant columns."""
    cdef const Rules* rules = &problem.program.rules
    if problem.n_positive > rules.most_rows and not problem.is_labelled:
        return True
    if <double>problem.n_positive * problem.data.d > rules.most_entries:
        return True
    return problem.has_redundant_columns and rules.drops_redundant_columns


cdef int fit_set(
    Arena* arena, const Form* form, const mixem_sample* sample, Py_ssize_t first, Py_ssize_t n,
    double* parameters, mixem_report* report,
) noexcept nogil:
    """Fit the n rows of a sample that begin at `first`, write the parameters and any report, and
    return a status. MIXEM_NEEDS_GIL means that this data set must be fitted in Python."""
    cdef Problem problem
    cdef int outcome = prepare_problem(&problem, arena, form, sample, first, n)
    if outcome != MIXEM_OK:
        return outcome
    if form.layout.needs_gil or is_for_python(&problem):
        return MIXEM_NEEDS_GIL
    cdef Point* best = new_point(&problem)
    cdef Trace trace = Trace(NULL, 0, 0, False)
    cdef signed char status = FAILED
    cdef bint is_done = best != NULL and search_set(&problem, best, &status, &trace)
    free(trace.values)
    if not is_done or not isfinite(best.objective):
        return MIXEM_BAD_DATA if is_done else MIXEM_NO_MEMORY

    if not conclude(&problem, best, &status, NULL, NULL):
        return MIXEM_NO_MEMORY
    memcpy(parameters, best.theta, form.layout.size * sizeof(double))
    if report != NULL:
        report[0] = mixem_report(best.objective, max(trace.size - 1, 0), best.passes[0])
    return STATUS_IN_C[status]

# Building the EM map of one data set for a fit from C. This is the counterpart of
# models/preparation.py and models/compiled.py.
from mixem._kernels.support.spacing cimport FLOOR_ROWS
from mixem._kernels.support.subsample cimport draw_rows


# One data set with its EM map, `mixture`, and everything that the map points to.
cdef struct Problem:
    const Program* program
    Arena* arena
    Data data  # after `arrange`
    Units units  # unless the rows are independent
    Py_ssize_t n_positive  # the number of rows with positive weight
    bint is_labelled
    bint has_filled_points  # some points had missing coordinates
    uint64_t seed
    Binding* binding
    Mixture mixture
    Encoded rows
    Py_ssize_t first_unit[2]
    double sweep_work
    bint has_redundant_columns  # some columns are constant or dependent, but not all


cdef inline void run(
    const Operations* table, int operation, Context* context, Point* point
) noexcept nogil:
    """Call one operation of a table on a single point."""
    call(table, operation, context, &point, 1)


cdef inline int finished(const Context* context) noexcept nogil:
    """Return the status of work that has ended: MIXEM_NO_MEMORY if it was aborted, or MIXEM_OK."""
    return MIXEM_NO_MEMORY if is_aborted(context) else MIXEM_OK


cdef int open_problem(
    Problem* problem, Arena* arena, const Form* form, const mixem_sample* sample, Py_ssize_t first,
    Py_ssize_t n, bint in_all_rows, bint* has_missing,
) noexcept nogil:
    """Initialise a Problem with the n rows of a sample that begin at `first`, check them as
    `check_values` does, and return a status. It is MIXEM_NEEDS_GIL if the form has no compiled
    program."""
    cdef int status = check_weights_and_labels(sample, first, n, form.layout.k)
    memset(problem, 0, sizeof(Problem))
    if status != MIXEM_OK or form.programs[0] == NULL:
        return MIXEM_NEEDS_GIL if status == MIXEM_OK else status
    if not take_set(arena, sample, first, n, &problem.data):
        return MIXEM_NO_MEMORY
    status = check_values(form, &problem.data, in_all_rows, has_missing)
    problem.arena, problem.program = arena, form.programs[0]
    problem.seed = problem.program.search.seed
    return status


cdef void copy_map(Problem* problem, const Form* form) noexcept nogil:
    """Choose the problem's Program, and copy that program's EM map into the problem.

    Rows that have a label but no values are informative about the mixing weights, so they cannot be
    dropped. For data with labels and missing values, a family that takes no missing values has a
    second Program.
    """
    cdef Rows rows = values_of(&problem.data)
    if form.programs[1] != NULL and rows.label != NULL and has_missing_values(
        &rows, problem.data.d
    ):
        problem.program = form.programs[1]
    problem.mixture = problem.program.mixture[0]
    problem.mixture.rows, problem.mixture.hooks = &problem.rows, NULL


cdef bint encode_with_units(Problem* problem, bint may_have_missing) noexcept nogil:
    """Encode the problem's rows for the family, and attach the groups, series or concomitants that
    the latent structure needs. The structure's summary is allocated but left at zero."""
    cdef const Rules* rules = &problem.program.rules
    cdef Encoded* rows = &problem.rows
    cdef Arena* arena = problem.arena
    cdef Data* units = &problem.units.data
    if not encode(arena, problem.program.family, &problem.data, may_have_missing, rows):
        return False
    if problem.mixture.is_fused:
        return True
    if not find_units(arena, rules, &problem.data, &problem.units):
        return False
    problem.first_unit[1] = problem.units.count
    rows.unit_bounds, rows.first_unit = problem.units.bounds, &problem.first_unit[0]
    if not rules.is_chain:
        rows.units = as_only_set(
            arena, table_of(units, CONCOMITANTS), units.fields[<int>CONCOMITANTS].size // 8
        )
    if rules.has_groups:
        rows.repeats = <const double*>array_of(&problem.data, WEIGHT)
    if rules.n_summary:
        rows.summaries = <double*>take_zeros(arena, rules.n_summary, sizeof(double))
        rows.summary_size = rules.n_summary
    return not is_aborted(arena.context)


cdef bint bind_structure(Problem* problem) noexcept nogil:
    """Bind the latent structure to the data: compute its summary of the concomitants, or the total
    weight of each stratum."""
    cdef const Data* observed = &problem.data if problem.mixture.is_fused else &problem.units.data
    cdef const unsigned char* is_stratified = <const unsigned char*>array_of(observed, STRATIFIED)
    cdef Py_ssize_t k = problem.mixture.family.k, i
    cdef Weighing request
    cdef Point point
    if problem.rows.summaries != NULL:
        request.units = problem.rows.units.rows
        point.request, point.vector = &request, <double*>problem.rows.summaries
        run(problem.mixture.structure, structures.SUMMARIZE, problem.arena.context, &point)
    if is_stratified == NULL:
        return not is_aborted(problem.arena.context)
    cdef Independent* structure = <Independent*>take_zeros(
        problem.arena, 1, sizeof(Independent) + k * sizeof(double)
    )
    if structure == NULL:
        return False
    cdef double* strata = <double*>(structure + 1)
    for i in range(observed.n):
        if is_stratified[i] and label_at(observed, i) >= 0:
            strata[label_at(observed, i)] += weight_at(observed, i)
    structure[0] = (<const Independent*>problem.mixture.structure)[0]
    structure.strata, problem.mixture.structure = strata, &structure.operations
    return True


cdef bint prepare_data_floor(Problem* problem, const Data* given) noexcept nogil:
    """Choose the rows on which the variance floor will be measured, if a component ever collapses:
    the rows as `given`, before any were merged, or a subsample if there are over FLOOR_ROWS."""
    cdef Mixture* mixture = &problem.mixture
    cdef const Binding* binding = problem.binding
    cdef DataSummary summary = DataSummary(binding.total, binding.mean, binding.scale)
    cdef Data exact = given[0]
    cdef Py_ssize_t* chosen
    cdef double* weight
    cdef Py_ssize_t count, j
    mixture.floor = <double*>take_zeros(problem.arena, 2 * given.d, sizeof(double))
    if mixture.floor == NULL:
        return False
    mixture.resolution = mixture.floor + given.d
    for j in range(given.d):
        mixture.floor[j] = NAN
    if given.n > FLOOR_ROWS:
        chosen = <Py_ssize_t*>take(problem.arena, FLOOR_ROWS, sizeof(Py_ssize_t))
        weight = take_doubles(problem.arena, FLOOR_ROWS)
        if is_aborted(problem.arena.context):
            return False
        count = draw_rows(&binding.points, binding.d, &summary, FLOOR_ROWS, 0, chosen, weight)
        if not take_rows(problem.arena, &exact, chosen, count):
            return False
        exact.fields[<int>WEIGHT] = contiguous(weight, 0, 8)
    mixture.exact = as_only_set(problem.arena, values_of(&exact), given.d)
    return mixture.exact != NULL


cdef bint lay_base_floor(Problem* problem) noexcept nogil:
    """Set the variance floors that hold from the start of every run: the user's floor, and a least
    variance of 1 where a continuous component competes with count components on whole numbers."""
    cdef const Program* program = problem.program
    cdef Mixture* mixture = &problem.mixture
    cdef Py_ssize_t k = mixture.family.k, d = mixture.family.d, c, i, j
    cdef Rows rows = values_of(&problem.data)
    cdef Point point
    cdef bint is_whole
    mixture.base, mixture.base_stride, mixture.has_count_floor = program.given_floor, 0, False
    if program.beside_counts == NULL:
        return True
    memset(&point, 0, sizeof(Point))
    point.variances = take_doubles(problem.arena, k * d)
    if point.variances == NULL:
        return False
    for j in range(d):
        is_whole = True
        for i in range(rows.n):
            is_whole &= not (cell(&rows, i, j) > floor(cell(&rows, i, j)) and row_weight(&rows, i))
        for c in range(k):
            point.variances[c * d + j] = is_whole and program.beside_counts[c * d + j]
    share_floor(mixture, problem.arena.context, &point)
    for i in range(k * d):
        mixture.has_count_floor |= point.variances[i] > 0
        if program.given_floor != NULL:
            point.variances[i] = max(point.variances[i], program.given_floor[i])
    if mixture.has_count_floor:
        mixture.base = point.variances
    return not is_aborted(problem.arena.context)


cdef int prepare_problem(
    Problem* problem, Arena* arena, const Form* form, const mixem_sample* sample, Py_ssize_t first,
    Py_ssize_t n,
) noexcept nogil:
    """Build the EM map for the n rows of a sample that begin at `first`, and return a status. This
    checks, summarises, arranges and encodes the rows, and binds the family and the latent
    structure."""
    cdef Py_ssize_t k = form.layout.k, d = form.layout.d, redundant = 0, i
    cdef bint has_missing
    cdef int status = open_problem(problem, arena, form, sample, first, n, False, &has_missing)
    if status != MIXEM_OK:
        return status
    cdef const Node* family = problem.program.family
    cdef Mixture* mixture = &problem.mixture
    cdef Data given = problem.data
    cdef Data* data = &problem.data
    cdef Summary* summary = data_summary(arena, family, data, k)
    if summary == NULL:
        return MIXEM_NO_MEMORY
    cdef Binding* binding = &summary.binding
    problem.binding, problem.has_filled_points = binding, summary.fill != NULL
    for i in range(n if sample.label != NULL else 0):
        problem.is_labelled |= label_at(data, i) >= 0 and weight_at(data, i) > 0
    if summary.distinct == 0 or not summary.is_in_range:
        return MIXEM_BAD_DATA if summary.distinct else MIXEM_TOO_FEW_ROWS
    if summary.distinct < k and not problem.is_labelled:  # labels tell equal rows apart
        return MIXEM_TOO_FEW_ROWS

    # If the points are the values themselves and needed no filling, then only rows of weight zero
    # have missing values.
    has_missing &= summary.fill != NULL or binding.points.x != given.fields[<int>X].first
    status = arrange(arena, problem.program, has_missing, data)
    if status != MIXEM_OK:
        return status
    copy_map(problem, form)
    family = problem.program.family
    if mixture.floor != NULL and not prepare_data_floor(problem, &given):
        return MIXEM_NO_MEMORY
    cdef bint has_moved = data.fields[<int>X].first != given.fields[<int>X].first
    if has_moved and not locate(arena, family, data, &binding.points):
        return MIXEM_NO_MEMORY
    if has_moved and summary.fill != NULL:
        fill_missing(arena, &binding.points, binding.d, summary.fill)
    if is_aborted(arena.context) or not encode_with_units(problem, has_missing or has_moved):
        return MIXEM_NO_MEMORY
    if not bind_structure(problem):
        return MIXEM_NO_MEMORY
    if problem.rows.log_base != NULL and not problem.rows.total_log_base[0] > -INFINITY:
        return MIXEM_BAD_DATA
    status = bind(
        arena, family, data, &problem.rows, binding, problem.rows.summaries, &mixture.family
    )
    if status != MIXEM_OK:
        return status

    problem.n_positive, problem.sweep_work = (
        count_positive_weights(data), data.n * problem.program.rules.row_work
    )
    mixture.map.sweep_work, mixture.forced = &problem.sweep_work, &binding.forced
    mixture.total, mixture.row_weight = &binding.total, &binding.row_weight
    mixture.forced_columns = mixture.redundant_columns = binding.forced_columns
    if problem.n_positive <= d:  # so few rows are always linearly dependent
        mixture.redundant_columns = <unsigned char*>take_zeros(arena, d, 1)
    mixture.points = as_only_set(arena, binding.points, binding.d)
    if is_aborted(arena.context) or not lay_base_floor(problem):
        return MIXEM_NO_MEMORY
    for i in range(d):
        redundant += mixture.redundant_columns[i]
    problem.has_redundant_columns = 0 < redundant < d
    return MIXEM_OK


cdef Point* new_point(Problem* problem) noexcept nogil:
    """Allocate a zeroed Point with every array that an operation may need. Its variance floors are
    the map's base floors."""
    cdef const Operations* family = problem.mixture.family
    cdef const Operations* map = &problem.mixture.map.operations
    cdef Py_ssize_t entries = map.k * map.d, point_size = lay_out_point(map, NULL, NULL)
    cdef Point* point = <Point*>take_zeros(problem.arena, 1, sizeof(Point) + sizeof(Py_ssize_t))
    cdef double* memory = <double*>take_zeros(
        problem.arena,
        point_size + entries + map.k + family.coefficient_size + family.statistics_size
        + map.statistics_size,
        sizeof(double),
    )
    if is_aborted(problem.arena.context):
        return NULL
    lay_out_point(map, memory, point)
    point.passes, point.least = <Py_ssize_t*>(point + 1), memory + point_size
    point.at_floor = <unsigned char*>(point.least + entries)
    point.coefficients = point.least + entries + map.k
    point.statistics = point.coefficients + family.coefficient_size
    if problem.mixture.base != NULL:
        memcpy(point.least, problem.mixture.base, entries * sizeof(double))
    return point

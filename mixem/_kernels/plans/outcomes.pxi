# Fits through a plan for Python's `fit` and `fit_many`, which report more than the C API does.
#
# fitting/planned/ says which models come here. A data set that needs one of Python's rarer rules is
# skipped, and is then fitted there.
from mixem._kernels.engine.mixture cimport DENSITY_RANGE, LAY_FLOORS
from mixem._kernels.engine.multistart cimport History
from mixem._kernels.engine.operations cimport Caller, for_each_group


# The data sets of one call, and the arrays of their Outcome (fitting/results/outcome.py).
cdef struct Outcomes:
    const Form* form
    mixem_sample sample
    const Py_ssize_t* bounds
    uint64_t seed
    double* total
    double* theta
    double* log_likelihood
    double* classification
    double* density_range
    double* floor
    signed char* status
    signed char* condition
    unsigned char* boundary
    Py_ssize_t* n_passes
    Trace* traces


cdef bint needs_other_counts(const Problem* problem) noexcept nogil:
    """Return whether BIC may count fewer rows or parameters than usual, which only Python works
    out. Missing values, redundant columns and unidentified parameters may cause that."""
    cdef bint found = problem.has_filled_points or problem.binding.may_be_unidentified
    cdef Py_ssize_t j
    for j in range(problem.data.d):
        found |= problem.binding.forced_columns[j]
    return found


cdef bint has_state_never_left(const Problem* problem, Point* point) noexcept nogil:
    """Return whether a hidden Markov model has a state with almost no transitions out of it, which
    latent/chain.py then diagnoses."""
    cdef const double* counts = statistics_of_structure(&problem.mixture, point)
    cdef Py_ssize_t k = problem.mixture.family.k, c
    for c in range(1, k + 1 if problem.program.rules.is_chain else 0):
        if free_sum(k, NULL, counts + c * k) < 2 * fewest_events() * problem.binding.row_weight:
            return True
    return False


cdef void mark_boundary(const Problem* problem, Point point, double* marks) noexcept nogil:
    """Write 1 to `marks` (size,), which comes in as zeros, for each estimate on the boundary."""
    cdef const Mixture* mixture = &problem.mixture
    cdef Py_ssize_t i
    point.vector, point.value = marks, problem.binding.row_weight
    run(mixture.family, families.ON_BOUNDARY, problem.arena.context, &point)
    point.statistics = statistics_of_structure(mixture, &point)
    run(mixture.structure, structures.ON_BOUNDARY, problem.arena.context, &point)
    for i in range(0 if mixture.held == NULL else mixture.family.size):
        marks[i] *= not mixture.held[i]


cdef void write_floor(const Problem* problem, Point point, double* floor) noexcept nogil:
    """Write a fit's variance floor by column, as `EMMap.floor_by_column` does."""
    cdef const Mixture* mixture = &problem.mixture
    cdef Py_ssize_t k = mixture.family.k, d = mixture.family.d, i
    if mixture.floor != NULL and mixture.base == NULL:
        point.variances = take_doubles(problem.arena, k * d)
        if point.variances == NULL:
            return
        for i in range(k * d):
            point.variances[i] = mixture.floored[i]
        run(&mixture.map.operations, LAY_FLOORS, problem.arena.context, &point)
    for i in range(k * d):
        floor[i % d] = point.least[i] if i < d else max(floor[i % d], point.least[i])


cdef bint fit_outcome(const Outcomes* job, Arena* arena, Py_ssize_t index) noexcept nogil:
    """Fit one data set and write its row of the arrays. Returns False if it is left to Python."""
    cdef Py_ssize_t first = job.bounds[index], n = job.bounds[index + 1] - first, i
    cdef Py_ssize_t k = job.form.layout.k, size = job.form.layout.size
    cdef signed char* conditions = job.condition + index * k
    cdef const Rules* rules = &job.form.programs[0].rules
    cdef signed char status = FAILED
    cdef Problem problem
    if not 0 < n <= min(rules.most_rows, rules.most_entries / job.form.layout.d):
        return False
    if prepare_problem(&problem, arena, job.form, &job.sample, first, n) != MIXEM_OK:
        return False
    if needs_other_counts(&problem):
        return False
    cdef Point* best = new_point(&problem)
    cdef double* marks = <double*>take_zeros(arena, size, sizeof(double))
    problem.seed = job.seed
    if is_aborted(arena.context) or not search_set(&problem, best, &status, job.traces + index):
        return False
    if not isfinite(best.objective) or has_state_never_left(&problem, best):
        return False

    cdef Point copy = best[0]
    run(&problem.mixture.map.operations, DENSITY_RANGE, arena.context, &copy)
    job.density_range[index], copy.flag = copy.value, True
    if not isfinite(copy.value):  # otherwise the same sweep has given the objective
        run(&problem.mixture.map.operations, LOG_LIKELIHOOD, arena.context, &copy)
    job.classification[index] = copy.objective
    mark_boundary(&problem, best[0], marks)
    if not conclude(&problem, best, &status, conditions, marks):
        return False
    for i in range(k):
        if conditions[i] == ON_FLOOR:
            write_floor(&problem, best[0], job.floor + index * problem.data.d)
            break
    for i in range(size):
        job.theta[index * size + i], job.boundary[index * size + i] = best.theta[i], marks[i] != 0
    job.total[index], job.log_likelihood[index] = problem.binding.total, best.objective
    job.status[index], job.n_passes[index] = status, best.passes[0]
    return True


cdef void fit_or_skip(void* job, Context* context, Py_ssize_t index) noexcept nogil:
    """Run `fit_outcome` as a job of `for_each`. A skipped data set gets an empty trace."""
    cdef Arena arena = Arena(context, NULL)
    if not fit_outcome(<const Outcomes*>job, &arena, index):
        (<Outcomes*>job).traces[index].size = 0
    release_all(&arena)


cdef mixem_field field_of(array, Py_ssize_t n) except *:
    if array is None:
        return mixem_field(NULL, 0)
    return mixem_field(matrix(array, n, array.shape[1]), array.shape[1])


cdef mixem_sample sample_of(x, weight, sequence, trials, exposure, covariates) except *:
    """Return the C sample that points to these arrays. All but x must be contiguous, or None."""
    cdef mixem_sample sample
    cdef Py_buffer view
    memset(&sample, 0, sizeof(mixem_sample))
    require(x.ndim == 2 and x.dtype.char in "fd" and x.dtype.isnative, "x")
    PyObject_GetBuffer(x, &view, PyBUF_RECORDS_RO)
    cdef Py_ssize_t n = view.shape[0]
    sample.data = mixem_data(
        view.buf, n, view.shape[1], view.strides[0], view.strides[1],
        capi.MIXEM_FLOAT32 if view.itemsize == 4 else capi.MIXEM_FLOAT64, NULL,
    )
    PyBuffer_Release(&view)
    if weight is not None:
        sample.data.weight = vector(weight, n)
    if sequence is not None:
        sample.sequence = <const int64_t*>address(sequence, "lq", 8, n, 1, NULL)
    sample.trials, sample.exposure = field_of(trials, n), field_of(exposure, n)
    sample.covariates = field_of(covariates, n)
    return sample


def fit_outcomes(
    Layout layout not None, outcome, bounds, uint64_t seed, int threads, x, *, weight=None,
    sequence=None, trials=None, exposure=None, covariates=None,
):
    """Fit the data sets that lie between `bounds`, and write their rows of a blank `outcome`.

    Returns the History of their objectives, in which a skipped data set has an empty trace.
    """
    cdef const Form* form = &layout.form
    cdef Py_ssize_t count = len(bounds) - 1, size = form.layout.size, longest = 0, i
    cdef History history = History(count)
    cdef Outcomes job
    job.form, job.seed, job.traces = form, seed, history.by_run
    job.sample = sample_of(x, weight, sequence, trials, exposure, covariates)
    require(not form.layout.needs_gil and has_form(&job.sample, form), "layout")
    job.bounds = indices(bounds, count + 1, len(x) + 1)
    job.total, job.theta = vector(outcome.total, count), matrix(outcome.theta, count, size)
    job.log_likelihood = vector(outcome.log_likelihood, count)
    job.classification = vector(outcome.classification, count)
    job.density_range = vector(outcome.density_range, count)
    job.floor = matrix(outcome.floor, count, form.layout.d)
    job.status = <signed char*>address(outcome.status, "b", 1, count, 1, NULL)
    job.condition = <signed char*>address(outcome.condition, "b", 1, count, form.layout.k, NULL)
    job.boundary = flags(outcome.boundary, count, size)
    job.n_passes = <Py_ssize_t*>indices(outcome.n_passes, count, 1)
    for i in range(count):
        longest = max(longest, job.bounds[i + 1] - job.bounds[i])

    cdef const Rules* rules = &form.programs[0].rules
    cdef const Operations* map = &form.programs[0].mixture.map.operations
    cdef Caller caller = Caller(map.scratch_size, threads)
    cdef Py_ssize_t n_starts = rules.starts.fewest
    cdef double work = job.sample.data.n * rules.row_work + count * map.model_work
    with nogil:
        for_each_group(
            &caller.context, count, count * n_starts, fit_or_skip, &job, n_starts * work,
            longest * rules.row_work,
        )
    caller.check()
    return history

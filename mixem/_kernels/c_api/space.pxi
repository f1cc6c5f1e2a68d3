# The division of the caller's workspace into the arrays that the C API's functions use, and the
# copying of normal models to and from it.
from libc.string cimport memcpy, memset

from mixem._kernels.engine.loop cimport Method, Solver, quasi_newton
from mixem._kernels.engine.mixture cimport Mixture
from mixem._kernels.engine.operations cimport Context, Control, Operations, Point, doubles_for
from mixem._kernels.engine.multistart cimport multistart_size
from mixem._kernels.families.composite cimport BLOCK_ENTRIES
from mixem._kernels.families.covariances cimport pattern_of
from mixem._kernels.families.gaussian cimport Normal, set_up_normal
from mixem._kernels.families.normal cimport Models, Shape, normal_workspace, plan_of
from mixem._kernels.families.univariate cimport Univariate, formulas_named, set_up_univariate
from mixem._kernels.support.alarm cimport Alarm, new_alarm
from mixem._kernels.support.centers cimport centers_workspace
from mixem._kernels.support.spacing cimport FLOOR_ROWS
from mixem._kernels.vector.structs cimport (
    COUNTS, DIAGONAL, LINE, Plan, Rows, carve, plain_plan, round_up,
)
from mixem._kernels.vector.sweep cimport result_size, sweep_workspace_bound
from mixem.capi cimport mixem_normal


cdef enum:
    NORMAL = -1  # as `Space.family`, whose other values are mixem.h's univariate families

# The state of one call. Its arrays lie in the caller's workspace.
cdef struct Space:
    Shape shape  # for a univariate family, the shape of diagonal normal components
    int family
    Normal normal
    Univariate univariate
    Control control
    Context context  # its scratch and its pool lie in `scratch`
    Rows rows
    int threads
    Py_ssize_t first_set  # always zero: the number of the only data set
    Py_ssize_t n_positive  # the number of rows with positive weight
    double total  # the sum of the rows' weights
    double unit  # the weight of one observation
    double* theta
    double* update
    double* counts
    double* offset
    double* factor
    double* results
    double* mean  # this and the next three are (d,), and describe the whole data set's points
    double* variance
    double* scale
    double* metric
    double* floors  # see normal.set_floors
    double* floored
    double* moved_far
    double* scratch  # for whichever kernel is running
    # For fits:
    double* floor  # (d,): the variance floor, measured from the data
    double* resolution  # (d,): measured with the floor
    unsigned char* forced_columns
    unsigned char* is_floored  # (k, d)
    double* least  # (k, d)
    Py_ssize_t* places
    double* centers
    # For a univariate family. The first three have values for each row.
    double* columns
    double* points
    double* log_base
    double* average  # see `bind_to_rows`
    double* coefficients


cdef inline Operations* family_of(Space* space) noexcept nogil:
    """Return the table of operations of the workspace's family, normal or univariate."""
    if space.family == NORMAL:
        return &space.normal.operations
    return &space.univariate.encoded.operations


cdef inline const char* family_name(int family) noexcept nogil:
    if family == capi.MIXEM_POISSON:
        return "poisson"
    if family == capi.MIXEM_BINOMIAL:
        return "binomial"
    if family == capi.MIXEM_EXPONENTIAL:
        return "exponential"
    return "gamma"


cdef Py_ssize_t pool_size(Space* space, Py_ssize_t n) noexcept nogil:
    """Return a bound on the doubles that the engine allocates at one time, in a fit of n rows with
    one run."""
    cdef Operations* family = family_of(space)
    cdef Py_ssize_t k = family.k, d = family.d
    cdef Plan plan = space.normal.plan if space.family == NORMAL else space.univariate.encoded.plan
    cdef Plan assignment = plain_plan(k, d, DIAGONAL, COUNTS, True, True)
    cdef Method method = quasi_newton(True)
    cdef Solver solver = Solver(family, &method, &method, 0, True, True)
    cdef Py_ssize_t copy = doubles_for(1, sizeof(Point)) + k * (d + 1) + LINE
    copy += family.coefficient_size + family.statistics_size + family.size
    cdef Py_ssize_t size = 2 * multistart_size(&solver, 1) + 4 * copy + 32 * LINE + max(
        sweep_workspace_bound(&plan, n, space.threads),
        sweep_workspace_bound(&assignment, n, space.threads),
    )
    if space.family != NORMAL:  # the posteriors of a start, and the rows that are impossible
        size += k * min(n, BLOCK_ENTRIES // k + 1) + n
    return size


cdef Py_ssize_t lay_out(
    Space* space, int family, Shape shape, Py_ssize_t n, int threads, bint fits, double* base
) noexcept nogil:
    """Initialise `space`, point its arrays into the memory at `base`, and return the doubles used.
    With a NULL base it only counts them. `fits` adds the arrays of a whole fit."""
    cdef Py_ssize_t k = shape.k, d = shape.d, used = 0, engine_scratch = 0, pool = 0
    cdef Plan plan = plan_of(&shape)
    cdef const char* codes = b"VVVEEEVVIVII"
    memset(space, 0, sizeof(Space))
    space.shape, space.family, space.threads = shape, family, threads
    space.theta, space.update = carve(base, &used, shape.size), carve(base, &used, shape.size)
    space.counts, space.offset = carve(base, &used, k), carve(base, &used, k)
    space.factor = carve(base, &used, shape.blocks * shape.factor_size)
    space.results = carve(base, &used, result_size(&plan))
    space.mean, space.variance = carve(base, &used, d), carve(base, &used, d)
    space.scale, space.metric = carve(base, &used, d), carve(base, &used, d)
    space.floors = carve(base, &used, 2 * d)
    space.floored, space.moved_far = carve(base, &used, k), carve(base, &used, k)
    cdef Py_ssize_t scratch = max(
        normal_workspace(&shape, 1, threads), sweep_workspace_bound(&plan, n, threads)
    )
    if family != NORMAL:
        set_up_univariate(&space.univariate, formulas_named(family_name(family)), k, d)
        space.columns = carve(base, &used, n * space.univariate.encoded.plan.d)
        space.points, space.log_base = carve(base, &used, n * d), carve(base, &used, n)
        space.average = carve(base, &used, 2 + space.univariate.encoded.average_size)
        space.coefficients = carve(base, &used, family_of(space).coefficient_size)
        space.results = carve(
            base, &used, max(result_size(&plan), family_of(space).statistics_size)
        )
    elif fits:
        set_up_normal(
            &space.normal, shape, pattern_of(codes + 3 * <int>shape.structure, False), threads
        )
    if fits:
        space.floor, space.resolution = carve(base, &used, d), carve(base, &used, d)
        space.forced_columns = <unsigned char*>carve(base, &used, d)
        space.is_floored = <unsigned char*>carve(base, &used, k * d)
        space.centers, space.least = carve(base, &used, k * d), carve(base, &used, k * d)
        space.places = <Py_ssize_t*>carve(base, &used, 2 * k * d)
        engine_scratch = round_up(max(family_of(space).scratch_size, k), LINE)
        # The floor is measured in the middle of a run, and the centers are found before one.
        pool = pool_size(space, n) + max(
            centers_workspace(n, d, k), 4 * min(n, <Py_ssize_t>FLOOR_ROWS) + d
        )
    space.scratch = carve(base, &used, max(scratch, engine_scratch + pool))
    if base != NULL:
        space.control = Control(new_alarm(NULL), False, False, NULL)
        space.context = Context(
            &space.control, 0, threads, space.scratch, engine_scratch,
            space.scratch + engine_scratch, 0, pool,
        )
    return used


cdef Models models_at(Space* space) noexcept nogil:
    """Return the workspace's one model as the `Models` that the normal kernels take, without
    variance floors."""
    cdef Models models
    memset(&models, 0, sizeof(Models))
    models.shape, models.count, models.threads = space.shape, 1, space.threads
    models.workspace, models.sets = space.scratch, &space.first_set
    models.theta, models.center = space.theta, space.theta
    models.update, models.counts = space.update, space.counts
    models.offset, models.factor, models.results = space.offset, space.factor, space.results
    models.floored, models.moved_far = <int*>space.floored, <unsigned char*>space.moved_far
    return models


cdef void read_model(const Shape* shape, const mixem_normal* model, double* theta) noexcept nogil:
    """Copy a C model's weights, means and covariances into one parameter vector."""
    cdef Py_ssize_t k = shape.k, d = shape.d
    memcpy(theta, model.weights, k * sizeof(double))
    memcpy(theta + k, model.mean, k * d * sizeof(double))
    memcpy(theta + k + k * d, model.covariance, shape.blocks * shape.block_size * sizeof(double))


cdef inline bint comes_before(const double* one, const double* other, Py_ssize_t d) noexcept nogil:
    """Return whether one mean precedes another in lexicographic order. Addresses break ties."""
    cdef Py_ssize_t j
    for j in range(d):
        if one[j] != other[j]:
            return one[j] < other[j]
    return one < other


cdef Py_ssize_t place_of(
    const double* means, Py_ssize_t k, Py_ssize_t d, Py_ssize_t c
) noexcept nogil:
    """Return the position of component c when the components are sorted by their means."""
    cdef Py_ssize_t place = 0
    cdef Py_ssize_t other
    for other in range(k):
        place += comes_before(means + other * d, means + c * d, d)
    return place


cdef void write_model(
    const Shape* shape, const double* theta, bint by_location, mixem_normal* model
) noexcept nogil:
    """Copy a parameter vector into a C model, with the components sorted by mean if
    `by_location`."""
    cdef Py_ssize_t k = shape.k, d = shape.d, size = shape.block_size
    cdef const double* means = theta + k
    cdef Py_ssize_t c, place
    for c in range(k):
        place = place_of(means, k, d, c) if by_location else c
        model.weights[place] = theta[c]
        memcpy(model.mean + place * d, means + c * d, d * sizeof(double))
        if c < shape.blocks:
            memcpy(
                model.covariance + (place if shape.blocks > 1 else 0) * size,
                means + k * d + c * size, size * sizeof(double),
            )

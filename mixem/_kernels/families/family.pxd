# The contract between the engine and a component family.
#
# A family describes k components on d columns: their log-densities, their statistics and their
# M-step. It implements the contract by filling a table of operations (`Operations` in
# engine/operations.pxd). Every operation takes a Point, which holds one model, and reads and writes
# some of its fields:
#
#   theta         The parameter vector: k mixing weights, then the family's parameters in working
#                 coordinates, which may differ from those that users see.
#   coefficients  The parameters in the form that the E-step uses, such as inverse Cholesky
#                 factors.
#   statistics    The E-step's results: the log-likelihood, then posterior-weighted sums.
#   counts        (k,): each component's summed posterior probabilities.
#   update        The parameter vector that the M-step produces.
#   collapsed     (k,): the number of directions in which the update has no variance.
#   cache         Whatever the M-step saves for later operations, in any layout.
#   vector        A gradient, a direction or a second parameter vector, laid out like theta.
#   least         (k, d): the variance floors, which are zero where there is none.
#   variances     (k, d): an output for each component and column.
#   at_floor      (k,): an output that marks components.
#   request, flag and value carry further arguments and results.
#
# One EM iteration is PREPARE, SWEEP and MAXIMIZE. The mixing weights belong to the latent
# structure: a family reads them in PREPARE, and otherwise leaves the first k entries of a parameter
# vector alone (SOFTEN may set them). Below, each operation is listed as "fields read -> fields
# written". "M-step results" stands for theta, update, counts and cache, as MAXIMIZE leaves them.
#
# The basic operations:
#
#   PREPARE         theta -> coefficients
#       Compute what the E-step needs. The first k coefficients are the offsets: each component's
#       log weight plus the constant of its log-density, or NaN if theta is invalid. With `flag`,
#       a variance below the family's numerical limit does not make theta invalid.
#   SWEEP           coefficients, a Sweep as `request` -> statistics
#       The E-step: one pass over the rows. See `sweep_with` in family.pyx.
#   MAXIMIZE        theta, statistics -> update, counts, collapsed, cache
#       The M-step. It must terminate even on the statistics of an invalid model, which are zero.
#   SCORE           theta, update, counts, cache -> vector
#       Write the gradient of the objective at theta.
#   PRECONDITION    theta, counts, cache, vector -> vector
#       Multiply `vector` by the inverse of the complete-data information.
#   SCALES          theta, counts, cache -> vector
#       Write each parameter's scale: the change that alters its component noticeably, which is
#       about its standard error from a single row.
#   CONSTRAIN       vector, counts, update -> vector
#       Move the parameters in `vector` back within the constraints. `update` is a nearby point
#       that satisfies them. With `flag`, `vector` is the end of a step from the point that theta
#       and cache describe.
#   GUESS           -> theta
#       Write valid parameters, equal in all components and near the estimate for the whole data
#       set. An iterative M-step starts from them.
#   LOG_PRIOR       theta -> value
#       Write the log prior density. Only a family with a prior needs it.
#
# A family whose components can collapse, making the likelihood unbounded, has three more:
#
#   VARIANCES       theta -> variances
#       Write each component's variance of each column, given the other columns.
#   RAISE_TO        vector, counts, update, least -> vector, at_floor
#       Raise the variances in `vector` to their floors. Mark the components that were raised.
#   FLOOR_UPDATE    M-step results, least -> update, cache, at_floor
#       Correct the results to those of an M-step that respects the variance floors.
#
# The remaining operations are optional, and few families have any. Each replaces or refines a
# general rule of the engine:
#
#   SHARE_FLOOR     least -> least
#       Raise the floors to the lowest ones that the family's constraints allow. For example,
#       components that share a covariance need the same floor.
#   LEAVE_BOUNDARY  M-step results -> vector
#       Write theta, but move into the interior each parameter that is near the boundary of its
#       range and leaving it only slowly.
#   TOL_FACTOR      M-step results, value -> value
#   ESCAPE          M-step results, flag -> vector, flag
#       Tighten the tolerance on a plateau, and propose a way off a saddle, as in
#       engine/em_map.pxd. If a family has ESCAPE, the two replace the engine's general rules,
#       which use SCALES. Otherwise TOL_FACTOR receives the general rule's factor in `value`, and
#       may change it.
#   START           an Assignment as `request` -> update, counts, collapsed, cache
#       Estimate starting parameters from an assignment of the rows to centers.
#   SOFTEN          M-step results -> update
#       Regularise a start, mixing weights included, so that it is away from collapse.
#   REFINE          M-step results -> update
#       Improve the update in a way that may need further sweeps, and count those in `passes`.
#       `flag` asks for the textbook algorithm's update, and `value` is 1 if no component has
#       collapsed.
#   TO_WORKING      theta -> theta
#       Convert the parameters that users see to working coordinates, if the two differ.
#   TO_PUBLIC       theta -> theta
#       Convert working coordinates to the parameters that users see.
#   SORT_KEYS       theta, as users see it -> vector
#       Write the numbers by which each component is sorted. The default is its first parameter.
#   INNER_COUNTS    cache -> variances
#       For a component that is itself a mixture, write the smallest count of its inner components
#       to any one column. All other entries are infinite.
#   ON_BOUNDARY     theta, cache, the weight of one row as `value` -> vector
#       Write 1 for each estimate that is on the boundary of its range. `vector` comes in as zeros.
#   UNDETERMINED    cache -> at_floor
#       Mark the components that have no finite and unique estimate.
#
# Binding. The M-step may need facts about each data set, such as its mean and variance. Python
# supplies those for a whole batch through a method of the family's class. A fit from C uses:
#
#   BIND            a Binding as `request` -> the table itself
#       Bind the table, which is a private copy, to one data set, whose index is then 0. Without
#       BIND, a fit from C goes through Python.
#
# Centering. Statistics that are moments are taken about the means in theta. If the updated means
# are so far from those that digits were lost, MAXIMIZE sets `flag`. The engine then repeats SWEEP
# and MAXIMIZE with the update in `vector`, as the new center. On the first attempt, `vector` is
# NULL and `flag` is zero. A family may use negative flags when it calls its MAXIMIZE itself.
#
# Fixed parameters. The engine restores them after an update. A family only has to take them into
# account when it estimates the other parameters.
from libc.math cimport INFINITY
from libc.stdint cimport uint64_t

from mixem._kernels.engine.arena cimport Arena
from mixem._kernels.engine.operations cimport Compiled, Context, Point
from mixem._kernels.vector.structs cimport (
    Components, MomentKind, Plan, RowOutputs, Rows, row_outputs,
)


cdef enum FamilyOperation:
    PREPARE
    SWEEP
    MAXIMIZE
    SCORE
    PRECONDITION
    SCALES
    CONSTRAIN
    GUESS
    LOG_PRIOR
    VARIANCES
    RAISE_TO
    FLOOR_UPDATE
    SHARE_FLOOR
    LEAVE_BOUNDARY
    TOL_FACTOR
    ESCAPE
    START
    SOFTEN
    REFINE
    TO_WORKING
    TO_PUBLIC
    INNER_COUNTS
    ON_BOUNDARY
    UNDETERMINED
    SORT_KEYS
    BIND

# The request for one pass over some rows, which the family's Python class has encoded.
cdef struct Sweep:
    Rows rows
    Py_ssize_t columns  # of an encoded row
    bint has_missing  # whether any value is NaN
    # (rows,), or NULL: the log base measure, which is the term of the log-density that has no
    # parameter.
    const double* log_base
    double total_log_base  # the weighted sum of `log_base`
    bint wants_statistics  # if false, only the log-likelihood is written
    # The next six are as in a Plan (vector/structs.pxd).
    bint hard
    double power
    Py_ssize_t draws
    uint64_t seed
    bint single  # only normal components support `single` and `imputes`
    bint imputes
    RowOutputs outputs

# The request for START: each row of the sweep, a point in d columns, goes to the nearest center.
cdef struct Assignment:
    Sweep sweep
    const double* centers  # (k, d)
    const double* metric  # (d,): each column's factor on the differences from a center
    const double* given  # a parameter vector with the fixed values and NaN elsewhere; or NULL

# The request for BIND: one data set, with the summary that data/data_summary.py describes. It
# outlives the bound table.
cdef struct Binding:
    Arena* arena  # for any other memory that must outlive the bound table
    Sweep encoded  # the rows as the family's sweep takes them
    Rows points  # the rows as points in a space where distance makes sense
    Py_ssize_t d  # the number of coordinates of a point
    double total  # the sum of the weights
    double row_weight  # the weight of one observation
    double* mean  # (d,), like the next two: of the points
    double* variance
    double* scale  # 1 / standard deviation, or 0 for a constant column
    # out: the number of directions in which the data force every component to collapse.
    Py_ssize_t forced
    unsigned char* forced_columns  # out, zero on entry: marks the columns that cause this
    bint may_be_unidentified  # out, false on entry: the data may not identify every parameter

# The range of a parameter: `low` and `high` are its mathematical ends, and estimates are kept
# between `floor` and `ceiling`.
cdef struct Range:
    double low
    double high
    double floor
    double ceiling


cdef bint sweep_with(
    Context* context, const Sweep* request, Plan plan, const Components* model, double* results
) noexcept nogil
cdef double* moments_about(
    Arena* arena, Rows rows, Py_ssize_t d, MomentKind kind, const double* center
) noexcept nogil


cdef inline double no_count() noexcept nogil:
    """Return the count (summed posteriors) below which a component keeps its old parameters."""
    return 1e-150


cdef inline double clipped(Range allowed, double value) noexcept nogil:
    """Return `value` clipped to the range's floor and ceiling. NaN stays NaN."""
    value = allowed.floor if value < allowed.floor else value
    return allowed.ceiling if value > allowed.ceiling else value


cdef inline double kept(Range allowed, double value, double near) noexcept nogil:
    """Return `value` clipped to the range, and kept from approaching a boundary too fast.

    The result's distance from a finite end of the range is at least a tenth of that of `near`.
    """
    if allowed.low > -INFINITY and value < allowed.low + (near - allowed.low) / 10:
        value = allowed.low + (near - allowed.low) / 10
    if allowed.high < INFINITY and value > allowed.high - (allowed.high - near) / 10:
        value = allowed.high - (allowed.high - near) / 10
    return clipped(allowed, value)


cdef inline double inward(Range allowed, double value, double gradient) noexcept nogil:
    """Return the projected gradient: zero if it points past a floor or ceiling that `value` is at.
    """
    cdef bint has_room = value > allowed.floor if gradient < 0 else value < allowed.ceiling
    return gradient if has_room else 0


cdef inline Sweep plain_sweep(Rows rows, Py_ssize_t columns) noexcept nogil:
    """Return the request for an ordinary E-step, with statistics and without per-row outputs."""
    cdef Sweep request
    request.rows, request.columns, request.has_missing = rows, columns, False
    request.log_base, request.total_log_base, request.wants_statistics = NULL, 0, True
    request.hard, request.power, request.draws, request.seed = False, 1, 0, 0
    request.single = request.imputes = False
    request.outputs = row_outputs(NULL, NULL, NULL)
    return request


cdef inline void force_constant_columns(Binding* binding) noexcept nogil:
    """Record in a Binding that each constant column forces every component to collapse.

    This suits a family whose points are its columns.
    """
    cdef Py_ssize_t j
    for j in range(binding.d):
        binding.forced_columns[j] |= binding.scale[j] == 0
        binding.forced += binding.forced_columns[j]


cdef inline void invert_last(double* theta, Py_ssize_t size, Py_ssize_t count) noexcept nogil:
    """Replace the last `count` entries of `theta` by their reciprocals.

    Degrees of freedom and size parameters are fitted as reciprocals, in which the likelihood is
    regular at their infinite limit.
    """
    cdef Py_ssize_t i
    for i in range(size - count, size):
        theta[i] = 1 / theta[i]


cdef class CompiledFamily(Compiled):
    cdef tuple arguments  # the constructor's, for pickling
    cdef list kept_arrays  # keeps alive the arrays that the table points into
    cdef double row_work  # a rough count of a sweep's operations for one row
    cdef const double* by_set(self, array, Py_ssize_t width) except? NULL
    cdef double sweep_work(self, int operation, const Point* point) noexcept
    cdef int check_columns(self, Py_ssize_t columns, bint is_packed) except -1

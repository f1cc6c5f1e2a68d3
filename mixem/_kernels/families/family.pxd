# A component family: k components on d columns. Its theta is k mixing weights and then its
# parameters, in working coordinates. It reads the weights in PREPARE, and otherwise leaves that
# part of every array alone. Its operations, with the fields of a Point that each reads -> writes:
#
#   PREPARE       theta -> coefficients. The first k are the offsets: each component's log weight
#                 plus its density's constant, or NaN if theta is invalid. With `flag`, theta is
#                 valid even where a variance is below the family's numerical limit.
#   SWEEP         coefficients, a Sweep as `request` -> statistics. See `sweep_with`.
#   MAXIMIZE      theta, statistics -> update, counts, collapsed, cache. The M-step. It must end in
#                 finite time on the statistics of an invalid model, which are zero.
#   SCORE         theta, update, counts, cache -> vector: the gradient of the objective.
#   PRECONDITION  theta, counts, cache, vector -> vector: times the inverse complete-data
#                 information.
#   SCALES        theta, counts, cache -> vector: for each entry, the change that alters its
#                 component noticeably, which is about its standard error from one row.
#   CONSTRAIN     vector, counts, update -> vector: parameters moved back within the constraints,
#                 which `update` keeps. With `flag` they come from a step, whose start is in theta
#                 and cache.
#   GUESS         -> theta: valid parameters, alike in all components, near those of the whole set.
#   LOG_PRIOR     theta -> value, if there is a prior.
#
# A family whose components can collapse has three more:
#
#   VARIANCES     theta -> variances: of each column, given the others.
#   RAISE_TO      vector, counts, update, least -> vector, at_floor. As CONSTRAIN, for the floors.
#   FLOOR_UPDATE  an M-step's results, least -> update, cache, at_floor: the M-step above floors.
#
# The rest replace or refine a general rule of the engine, and few families have any:
#
#   SHARE_FLOOR   least -> least: the lowest floors at or above these that its constraints allow.
#   LEAVE_BOUNDARY          an M-step's results -> vector: theta, with each parameter that is creeping away
#                 from an end of its range moved inside.
#   TOL_FACTOR    as in engine/em_map.pxd. If the family has ESCAPE too, both replace the general
#   ESCAPE        rules, which work from SCALES. Otherwise TOL_FACTOR finds the general rule's
#                 factor in `value`, and may change it.
#   START         an Assignment as `request` -> update, counts, collapsed, cache.
#   SOFTEN        an M-step's results -> update: with weights, and moved away from collapse.
#   REFINE        an M-step's results -> update: one that needs further sweeps, which it counts.
#                 `flag` asks for the textbook's update, and `value` is 1 if nothing has collapsed.
#   TO_WORKING    theta -> theta: from the parameters that users see, if those are others.
#   TO_PUBLIC     theta -> theta: the reverse.
#   SORT_KEYS     the public theta -> vector: for each component the numbers that it is sorted by,
#                 if those are not its first parameter.
#   INNER_COUNTS  cache -> variances: if a component is a mixture, the least count among its own
#                 components in some column, and otherwise infinity.
#   UNDETERMINED  cache -> at_floor: the components that have no finite and unique estimate.
#
# Python binds a family to a batch of data sets, by a method of its class. For a fit from C:
#
#   BIND          a Binding as `request`. The table is a private copy, and is bound to that one data
#                 set, whose number is 0. Without BIND, such a fit goes through Python.
#
# Statistics that are moments are taken about the means of theta. MAXIMIZE sets `flag` if the update
# is so far from those that digits were lost. SWEEP and MAXIMIZE are then repeated, with the update
# in `vector` as the center. At first `vector` is NULL and `flag` is zero. Negative flags are free
# for a family's calls of its MAXIMIZE.
#
# Fixed parameters are restored by the engine. A family must only respect them in the others.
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
    UNDETERMINED
    SORT_KEYS
    BIND

# One pass over some rows, as the family's Python class has encoded them.
cdef struct Sweep:
    Rows rows
    Py_ssize_t columns
    bint has_missing  # NaN is among the values
    const double* log_base  # (rows,): the part of the log-density that has no parameter; or NULL
    double total_log_base  # its weighted sum
    bint wants_statistics  # otherwise only the log-likelihood is written
    bint hard  # these four are as in a Plan
    double power
    Py_ssize_t draws
    uint64_t seed
    bint single  # these two as well, but only normal components have them
    bint imputes
    RowOutputs outputs

# A start: each of the sweep's rows, which are points in d columns, goes to the nearest center.
cdef struct Assignment:
    Sweep sweep
    const double* centers  # (k, d)
    const double* metric  # (d,): what differences are multiplied by
    const double* given  # a theta with the fixed values and otherwise NaN; or NULL

# One data set, with the summary that data/data_summary.py describes. It outlives the bound table.
cdef struct Binding:
    Arena* arena  # for whatever else must do so
    Sweep encoded
    Rows points
    Py_ssize_t d  # of the points
    double total
    double row_weight
    double* mean  # (d,)
    double* variance
    double* scale
    Py_ssize_t forced  # out: the directions in which any component collapses
    unsigned char* forced_columns  # out, zero on entry: the family's columns that cause that

# The values of a parameter. Its estimates stay between the floor and the ceiling.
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
    """A component whose summed posterior probabilities are below this keeps its parameters."""
    return 1e-150


cdef inline double clipped(Range allowed, double value) noexcept nogil:
    """Between the floor and the ceiling. NaN stays."""
    value = allowed.floor if value < allowed.floor else value
    return allowed.ceiling if value > allowed.ceiling else value


cdef inline double kept(Range allowed, double value, double near) noexcept nogil:
    """Clipped, and at most ten times nearer to an end of the range than `near` is."""
    if allowed.low > -INFINITY and value < allowed.low + (near - allowed.low) / 10:
        value = allowed.low + (near - allowed.low) / 10
    if allowed.high < INFINITY and value > allowed.high - (allowed.high - near) / 10:
        value = allowed.high - (allowed.high - near) / 10
    return clipped(allowed, value)


cdef inline double inward(Range allowed, double value, double gradient) noexcept nogil:
    """The gradient, or zero where the floor or the ceiling holds the value back."""
    cdef bint has_room = value > allowed.floor if gradient < 0 else value < allowed.ceiling
    return gradient if has_room else 0


cdef inline Sweep plain_sweep(Rows rows, Py_ssize_t columns) noexcept nogil:
    cdef Sweep request
    request.rows, request.columns, request.has_missing = rows, columns, False
    request.log_base, request.total_log_base, request.wants_statistics = NULL, 0, True
    request.hard, request.power, request.draws, request.seed = False, 1, 0, 0
    request.single = request.imputes = False
    request.outputs = row_outputs(NULL, NULL, NULL)
    return request


cdef inline void force_constant_columns(Binding* binding) noexcept nogil:
    """For a family whose points are its columns, and which collapses in a constant one."""
    cdef Py_ssize_t j
    for j in range(binding.d):
        binding.forced_columns[j] |= binding.scale[j] == 0
        binding.forced += binding.forced_columns[j]


cdef inline void invert_last(double* theta, Py_ssize_t size, Py_ssize_t count) noexcept nogil:
    """Between degrees of freedom or sizes and their inverses, which are regular at infinity."""
    cdef Py_ssize_t i
    for i in range(size - count, size):
        theta[i] = 1 / theta[i]


cdef class CompiledFamily(Compiled):
    cdef tuple arguments
    cdef list kept_arrays
    cdef double row_work  # a rough count of a sweep's operations for one row
    cdef const double* by_set(self, array, Py_ssize_t width) except? NULL
    cdef double sweep_work(self, int operation, const Point* point) noexcept
    cdef int check_columns(self, Py_ssize_t columns, bint is_packed) except -1

# A latent structure: how rows come by their components. It has the first k entries of a theta,
# which are the mixing weights, and any others that follow the family's. It writes only those. Its
# `statistics` are the k counts behind the weights, and then whatever else WEIGH adds up.
#
#   WEIGH         theta, a Weighing as `request` -> objective, statistics. The E-step. Independent
#                 rows have none, since the family's sweep takes them in one pass.
#   MAXIMIZE      theta, statistics -> update. The M-step.
#   SCORE         theta, statistics -> vector: the gradient, along the constraints.
#   PRECONDITION  theta, statistics, vector -> vector: times the inverse complete-data information.
#   CONSTRAIN     theta, vector -> vector: back within the constraints, after a step from theta.
#   LEAVE_BOUNDARY          theta, statistics, vector -> vector: with each parameter that is creeping away
#                 from an end of its range moved inside.
#   RESTART       vector -> vector: its other parameters set from the weights, for a start. With
#                 `flag`, that is a move from the fit in theta.
#   LEAVE_OUT     vector, flag -> vector: so that no row comes by the component with that number.
#   OTHER_START   theta, statistics, vector, flag -> vector, flag: near an optimum, a start that may
#                 lead to a better one, for the component with that number, and whether one exists.
#   LOG_PRIOR     theta -> value, without its constant.
#   DESIGN_TERM   theta -> value: what the E-step has added for components that were set by design.
#   COUNTS        statistics -> counts: those that the weights are estimated from.
#
# Few structures have the rest:
#
#   SUMMARIZE     a Weighing as `request`, with all units of a data set -> vector: its `summary`.
#   TO_WORKING    theta -> theta: from the parameters that users see, if those are others.
#   TO_PUBLIC     theta -> theta: the reverse, but for what DERIVE does.
#   DERIVE        the public theta -> theta: with the entries that follow from the others.
#   SETTLE        the public theta, statistics -> theta: with those that depend on the rows.
#   UNDETERMINED  statistics, the weight of one row as `value` -> flag: whether its parameters lack
#                 a finite and unique estimate. A chain tells that for each state, in `counts`.
from mixem._kernels.engine.operations cimport Compiled, Operations
from mixem._kernels.vector.structs cimport RowOutputs, Rows


cdef enum StructureOperation:
    WEIGH
    MAXIMIZE
    SCORE
    PRECONDITION
    CONSTRAIN
    LEAVE_BOUNDARY
    RESTART
    LEAVE_OUT
    OTHER_START
    LOG_PRIOR
    DESIGN_TERM
    COUNTS
    SUMMARIZE
    TO_WORKING
    TO_PUBLIC
    DERIVE
    SETTLE
    UNDETERMINED

# Some whole units of one data set. WEIGH turns their log-densities into posterior probabilities
# times the rows' weights, in place.
cdef struct Weighing:
    Rows rows  # for their weights and labels
    Py_ssize_t n_units
    const Py_ssize_t* bounds  # (n_units + 1,): the first is that of the first row here
    # A row for each unit, with its weight and label, and for values any concomitants. A chain has
    # a row for each of its rows if it has concomitants, and otherwise none.
    Rows units
    const double* repeats  # (rows,): how often each counts within its group; NULL: once
    const double* summary  # what the structure must know of the whole data set, or NULL
    double* joint  # (k, rows)
    bint wants_statistics  # otherwise only the objective is needed
    bint hard  # only the log-density of the likeliest assignment is wanted
    # Any of the first three outputs, for rows of weight one. A log-density is given the earlier
    # rows of the unit, and labels need `hard`.
    RowOutputs outputs


cdef class CompiledStructure(Compiled):
    cdef list kept_arrays


cdef struct Independent:
    Operations operations
    const unsigned char* is_free  # (k,): the weights that may change, or NULL for all
    const double* prior  # (k,): what a Dirichlet prior adds to the counts, or NULL
    const double* strata  # (sets, k): the weight of the stratified rows, or NULL

cdef void set_up_independent(Independent* structure, Py_ssize_t k, Py_ssize_t size) noexcept nogil

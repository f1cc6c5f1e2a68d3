# The interface of a latent structure, which is the distribution of the rows' component labels.
#
# A structure owns the first k entries of theta, which are the mixing weights, and any entries that
# follow the family's. It writes only those. Its `statistics` are the k counts from which the
# weights are estimated, and then whatever else WEIGH accumulates. These are its operations, with
# the fields of a Point that each reads -> writes:
#
#   WEIGH           theta, a Weighing as `request` -> objective, statistics. The E-step. Independent
#                   rows have none, since the family's sweep does their whole E-step in one pass.
#   MAXIMIZE        theta, statistics -> update. The M-step.
#   SCORE           theta, statistics -> vector: the gradient, within the constraints.
#   PRECONDITION    theta, statistics, vector -> vector: multiplied by the inverse complete-data
#                   information.
#   CONSTRAIN       theta, vector -> vector: moved back within the constraints, after a step from
#                   theta.
#   LEAVE_BOUNDARY  theta, statistics, vector -> vector: with each parameter that is creeping away
#                   from a boundary of its range moved well inside.
#   RESTART         vector -> vector: with the structure's other parameters set from the weights,
#                   for a start. With `flag`, the start is a move from the fit in theta.
#   LEAVE_OUT       vector, flag -> vector: changed so that component number `flag` gets no rows.
#   OTHER_START     theta, statistics, vector, flag -> vector, flag: a start near the optimum theta
#                   that may lead to a better one. `flag` comes in as the number of a component,
#                   and goes out as whether there is such a start for it.
#   LOG_PRIOR       theta -> value: the log prior density, without its constant.
#   DESIGN_TERM     theta -> value: what the E-step has added to the log-likelihood for rows whose
#                   components were set by design, as in a stratified sample.
#   COUNTS          statistics -> counts: the counts from which the weights are estimated.
#   ON_BOUNDARY     theta, statistics, the weight of one row as `value` -> vector, which comes in as
#                   zeros: 1 for each estimate that is on the boundary of its range.
#
# Few structures have the rest:
#
#   SUMMARIZE       a Weighing as `request`, with all units of a data set -> vector: the `summary`
#                   that later Weighings of that data set carry.
#   TO_WORKING      theta -> theta: from the parameters that users see to the working parameters.
#   TO_PUBLIC       theta -> theta: the reverse, except for the entries that DERIVE sets.
#   DERIVE          the public theta -> theta: with the entries that follow from the others.
#   SETTLE          the public theta, statistics -> theta: with the entries that depend on the rows.
#   UNDETERMINED    statistics, the weight of one row as `value` -> flag: whether the structure's
#                   parameters lack a finite and unique estimate. A Markov chain reports that for
#                   each state, in `counts`.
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
    ON_BOUNDARY
    SUMMARIZE
    TO_WORKING
    TO_PUBLIC
    DERIVE
    SETTLE
    UNDETERMINED

# A request for the E-step on some whole units (groups, series or single rows) of one data set.
# WEIGH turns the log-densities in `joint` into posterior probabilities times the rows' weights, in
# place.
cdef struct Weighing:
    Rows rows  # only their weights and labels are used
    Py_ssize_t n_units
    const Py_ssize_t* bounds  # (n_units + 1,): the units' first rows, offset by bounds[0]
    # A row for each unit, with its weight, its label, and any concomitant variables as its values.
    # A Markov chain instead has one for each data row if it has concomitants, and otherwise none.
    Rows units
    const double* repeats  # (rows,): how often each row counts within its group; NULL for once
    const double* summary  # what the structure must know of the whole data set, or NULL
    double* joint  # (k, rows)
    bint wants_statistics  # otherwise only the objective is needed
    bint hard  # only the log-density of the likeliest assignment is wanted
    # Optional results by row (log_density, posterior and label), not multiplied by the rows'
    # weights. A log-density is conditional on the earlier rows of its unit, and labels need `hard`.
    RowOutputs outputs


cdef class CompiledStructure(Compiled):
    cdef list kept_arrays


# The table of independent rows, whose only parameters are the mixing weights.
cdef struct Independent:
    Operations operations
    const unsigned char* is_free  # (k,): the weights that may change, or NULL for all
    const double* prior  # (k,): what a Dirichlet prior adds to the counts, or NULL
    const double* strata  # (sets, k): the weight of the stratified rows, or NULL

cdef void set_up_independent(Independent* structure, Py_ssize_t k, Py_ssize_t size) noexcept nogil

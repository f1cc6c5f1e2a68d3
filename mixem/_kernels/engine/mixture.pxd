# The struct behind a mixture's EM map, and the functions of mixture.pyx that other modules call.
from cpython.pythread cimport PyThread_type_lock

from mixem._kernels.engine.em_map cimport CompiledMap, EMMap
from mixem._kernels.engine.assessment cimport Criteria, Assessment
from mixem._kernels.engine.operations cimport Context, Operations, Point
from mixem._kernels.engine.ties cimport Ties
from mixem._kernels.families.composite cimport Encoded
from mixem._kernels.support.table cimport Sets
from mixem._kernels.vector.structs cimport RowOutputs


# The operations that a mixture's map has beyond those of em_map.pxd, for the search and for Python.
# Each comment names the fields of a Point that the operation reads -> writes.
cdef enum MixtureOperation:
    # theta -> objective, update, counts, collapsed, cache: the family's part of EVALUATE, without
    # any variance floor. With `flag`, theta is valid even below the family's numerical limits.
    FAMILY_STEP = 9
    COMPLETE  # the rest of EVALUATE after FAMILY_STEP; without `flag`, only the rest of the M-step
    LOG_LIKELIHOOD  # theta -> objective, without a prior; with `flag`, that of a hard assignment
    LAY_FLOORS  # variances -> least: the base floors, and the data's floor where variances > 0
    CATCH_COLLAPSE  # as REVISE, but the point is not evaluated anew
    MAKE_START  # an M-step's results -> update: with weights, and moved away from collapse
    DENSITY_RANGE  # theta -> value: an upper bound on the range of the rows' log-densities
    DIAGNOSE  # the evaluated point, value, flag -> statistics: see `diagnose`

cdef struct Mixture

# Measures one data set's variance floor, and fills its row of `floor` and of `resolution`.
ctypedef void (*FloorMeasure)(const Mixture*, Context*, Py_ssize_t) noexcept nogil

# The inner components of a family whose components are mixtures: see families/nested.pxi.
cdef struct InnerComponents:
    Py_ssize_t count  # how many each component has; zero if the search is not to exchange any
    Py_ssize_t weights  # the index in theta at which the inner weights begin
    const Py_ssize_t* kinds  # (count,): equal for the same family, and -1 without parameters
    const Py_ssize_t* places  # (k count, n_places): each inner component's indices in theta
    Py_ssize_t n_places

# A mixture model, made of a latent structure and a component family, on a batch of data sets.
cdef struct Mixture:
    EMMap map
    const Operations* family
    const Operations* structure
    bint is_fused  # the rows are independent, and the structure's statistics are the counts
    const Encoded* rows  # NULL if the E-step is done in Python
    const Sets* points  # the same rows in a space where distance makes sense; NULL unless in memory
    void* hooks  # see models/hooks.py; NULL in the C API
    bint starts_in_python
    bint needs_whole_sets  # the statistics of the parts of a data set do not add up
    # The model. A mask is NULL if it would be empty.
    const unsigned char* held  # (size,): the fixed entries
    const double* given  # (size,): the values of the fixed entries for a start, else NaN; or NULL
    Ties ties  # the equal entries, and those of `held` that are fixed one by one
    bint ties_family  # some ties are among the family's parameters, which end at `family_end`
    bint ties_structure  # some ties are among the latent structure's parameters
    Py_ssize_t family_end
    const unsigned char* idle  # (k,): the components without parameters
    bint has_several_families  # the components are of different families
    const Py_ssize_t* places  # (k, n_places): the indices in theta of a component's own entries
    Py_ssize_t n_places
    InnerComponents inner
    int start_steps  # the M-steps that lead from a guess to the estimate for a part of the rows
    double flatness  # the factor on tol where nothing hints at a plateau
    bint is_textbook  # use the update of the papers, even if another is cheaper
    bint refines  # call the family's REFINE after each M-step
    bint has_prior
    bint ascends  # the update never lowers the objective
    bint ascends_on_floor  # nor does it when a variance floor is active
    # By data set:
    const double* total  # the total weight of the rows
    const double* row_weight  # the weight of one observation
    const Py_ssize_t* forced  # the number of directions in which every component must collapse
    const unsigned char* forced_columns  # (d,): the columns that force a collapse
    const unsigned char* redundant_columns  # (d,): likewise, unless the rows are too few to tell
    # Variance floors: see floors.pxi.
    const unsigned char* floored  # (k, d): the variances that can have a floor
    const double* base  # (k, d) by data set, `base_stride` apart: the initial floors; or NULL
    Py_ssize_t base_stride
    bint has_count_floor  # the base is for continuous components mixed with discrete ones
    double* floor  # (d,) by data set, NaN until it is needed; NULL if the data give none
    double* resolution  # (d,) by data set: the step to which the values seem to be rounded
    const Sets* exact  # the rows that a floor is measured on, or NULL
    FloorMeasure measure
    PyThread_type_lock lock  # guards `floor`; or NULL
    # The ranking of optima.
    Criteria criteria
    double few_rows  # the most rows with which a narrow component is spurious; zero if none is

# One way to make a new start from a fit: see moves.pxi, and MOVES in search/policy.py.
cdef struct Move:
    double power  # below 1, the move is a perturbation with this tempering
    double tilt  # the seed row is drawn in proportion to density^(-tilt)
    double place  # in [0, 1): the quasi-random number that picks the host and the seed row
    double smallness  # from 0 for half of the host's rows to 1 for the fewest; negative for a swap
    Py_ssize_t freed  # the component that is merged into the others and split off anew
    bint elsewhere  # the new component is seeded on a row that the freed one did not have
    double fewest_rows  # the least size of the new component
    Py_ssize_t window  # the length of the moving average over the rows of a series, or 1
    bint in_order  # the new state goes next to its host, as a left-to-right chain needs

cdef void set_up_mixture(Mixture* mixture) noexcept nogil
cdef void sweep_set(
    const Mixture* mixture, Context* context, Point* point, bint wants_statistics, bint hard,
    const RowOutputs* outputs,
) noexcept nogil
cdef Assessment final_assessment(
    const Mixture* mixture, Context* context, Point* point
) noexcept nogil
cdef Py_ssize_t count_spurious(
    const Mixture* mixture, Context* context, Point* point, double* is_spurious
) noexcept nogil
cdef void start_from(
    const Mixture* mixture, Context* context, Point** points, Py_ssize_t count, bint is_exact
) noexcept nogil
cdef void make_moves(
    const Mixture* mixture, Context* context, Point** points, Py_ssize_t count
) noexcept nogil
cdef bint regroup(const Mixture* mixture, Context* context, Point* point) noexcept nogil
cdef void plain_losses(
    const Mixture* mixture, Context* context, Point** points, Py_ssize_t count
) noexcept nogil
cdef void hold_given(
    const Mixture* mixture, Context* context, Point** points, Py_ssize_t count
) noexcept nogil
cdef void share_floor(const Mixture* mixture, Context* context, Point* point) noexcept nogil
cdef Point** copies_of(
    const Mixture* mixture, Context* context, Point** points, Py_ssize_t count
) noexcept nogil


cdef inline bint is_from_data(
    const Mixture* mixture, const Point* point, Py_ssize_t entry
) noexcept nogil:
    """Return whether the variance `entry` has the data's floor, above any base floor."""
    if mixture.base == NULL:
        return point.least[entry] > 0
    return point.least[entry] > mixture.base[point.set * mixture.base_stride + entry]


cdef class MixtureMap(CompiledMap):
    cdef Mixture mixture
    cdef list owners
    cdef double sweep_work(self, int operation, const Point* point) noexcept

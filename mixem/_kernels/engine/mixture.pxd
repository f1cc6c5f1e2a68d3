from cpython.pythread cimport PyThread_type_lock

from mixem._kernels.engine.em_map cimport CompiledMap, EMMap
from mixem._kernels.engine.assessment cimport Criteria, Assessment
from mixem._kernels.engine.operations cimport Context, Operations, Point
from mixem._kernels.engine.ties cimport Ties
from mixem._kernels.families.composite cimport Encoded
from mixem._kernels.support.table cimport Sets
from mixem._kernels.vector.structs cimport RowOutputs


# What a mixture's map does beside the operations of em_map.pxd, for the search and for Python.
cdef enum MixtureOperation:
    # theta -> objective, update, counts, collapsed, cache: the family's part of EVALUATE, without
    # any floor. With `flag`, theta is valid even below the family's numerical limits.
    FAMILY_STEP = 9
    COMPLETE  # the rest of EVALUATE; without `flag`, only that of the M-step
    LOG_LIKELIHOOD  # theta -> objective, without a prior; with `flag`, that of a hard assignment
    LAY_FLOORS  # variances -> least: the data's floor where those are positive, above the base
    CATCH_COLLAPSE  # as REVISE, but the point is not evaluated anew
    MAKE_START  # an M-step's results -> update: with weights, and moved away from collapse
    DENSITY_RANGE  # theta -> value: of the rows' log-densities; infinite if Python must tell
    DIAGNOSE  # the evaluated point, value, flag -> statistics: see `diagnose`

cdef struct Mixture

# Fills a data set's row of `floor` and `resolution`.
ctypedef void (*FloorMeasure)(const Mixture*, Context*, Py_ssize_t) noexcept nogil

# The inner components of a family whose components are mixtures: see families/nested.pxi.
cdef struct InnerComponents:
    Py_ssize_t count  # in each component; zero if the search is not to exchange any
    Py_ssize_t weights  # where theirs begin in a theta
    const Py_ssize_t* kinds  # (count,): equal for like ones, and -1 without parameters
    const Py_ssize_t* places  # (k count, n_places): each one's entries in a theta
    Py_ssize_t n_places

# A latent structure times a family, on a batch of data sets.
cdef struct Mixture:
    EMMap map
    const Operations* family
    const Operations* structure
    bint is_fused  # the rows are independent, and the structure's statistics are the counts
    const Encoded* rows  # NULL: the E-step is Python's
    const Sets* points  # the same rows in a space where distance makes sense; NULL unless in memory
    void* hooks  # see models/hooks.py; NULL in the C API
    bint starts_in_python
    bint needs_whole_sets  # its statistics of parts of a data set do not add
    # The model. A mask is NULL if it would be empty.
    const unsigned char* held  # (size,): the fixed entries
    const double* given  # (size,): their values for a start, and otherwise NaN; or NULL
    Ties ties  # the equal entries, and those of `held` that are fixed one by one
    bint ties_family  # some are among the family's parameters, which end at `family_end`
    bint ties_structure
    Py_ssize_t family_end
    const unsigned char* idle  # (k,): the components without parameters
    bint has_unlike_components  # they are of several families
    const Py_ssize_t* places  # (k, n_places): the entries of theta that each component has alone
    Py_ssize_t n_places
    InnerComponents inner
    int start_steps  # from a guess to the estimate of a part of the rows
    double flatness  # the factor on tol where nothing hints at a plateau
    bint is_textbook
    bint refines
    bint has_prior
    bint ascends  # the update never lowers the objective
    bint ascends_on_floor
    # By data set:
    const double* total  # weight
    const double* row_weight  # the weight of one observation
    const Py_ssize_t* forced  # the directions in which any component collapses
    const unsigned char* forced_columns  # (d,): the columns that cause that
    const unsigned char* redundant_columns  # (d,): those, unless the rows are too few to tell
    # Floors: see floors.pxi.
    const unsigned char* floored  # (k, d): the variances that can have one
    const double* base  # (k, d), `base_stride` apart by data set: those from the start; or NULL
    Py_ssize_t base_stride
    bint has_count_floor  # the base is that of a density beside counts
    double* floor  # (d,) by data set, NaN until it is needed; NULL if the data give none
    double* resolution  # (d,) by data set: the step to which the values seem to be rounded
    const Sets* exact  # the rows that a floor is measured on, or NULL
    FloorMeasure measure
    PyThread_type_lock lock  # on `floor`, or NULL
    # The ranking of optima.
    Criteria criteria
    double few_rows  # up to which a narrow component is spurious; zero if none is

# How the search changes a fit: see moves.pxi.
cdef struct Move:
    double power
    double tilt
    double place
    double smallness
    Py_ssize_t freed
    bint elsewhere  # the new component is seeded on a row that the freed one did not have
    double fewest_rows
    Py_ssize_t window  # rows of a series over which it averages, or 1
    bint in_order  # the new state goes next to its host, as a left-to-right chain needs

cdef void set_up_mixture(Mixture* mixture) noexcept nogil
cdef void sweep_set(
    const Mixture* mixture, Context* context, Point* point, bint wants_statistics, bint hard,
    const RowOutputs* outputs,
) noexcept nogil
cdef Assessment final_assessment(const Mixture* mixture, Context* context, Point* point) noexcept nogil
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
    """Whether the data's floor has been laid under that variance."""
    if mixture.base == NULL:
        return point.least[entry] > 0
    return point.least[entry] > mixture.base[point.set * mixture.base_stride + entry]


cdef class MixtureMap(CompiledMap):
    cdef Mixture mixture
    cdef list owners
    cdef double sweep_work(self, int operation, const Point* point) noexcept

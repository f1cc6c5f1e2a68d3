# What the drivers and the vector code hand each other.
from libc.stdint cimport int32_t, int64_t, uint64_t

from mixem._kernels.support.alarm cimport Alarm


cdef enum:
    TILE = 128  # rows that are worked on together, while in cache
    RUN = 256  # the same for the sites of a field
    BITS_PER_BYTE = 6  # that are used; measured
    # Of a row of known densities, an entry below 10 to this power of the largest is zero.
    NEGLIGIBLE_POWER = -130
    UNIVARIATE_PARAMETERS = 6  # in the `factor` of POINTWISE, for each component and cell
    LINE = 8  # doubles in a cache line; every piece of a workspace starts on one

# How a row's log-density under a component follows from offset, location and factor.
cdef enum DensityKind:
    FULL  # offset - |factor (x - location)|^2 / 2, the factor lower triangular (d, d)
    DIAGONAL  # the same with a diagonal factor (d,)
    LINEAR  # offset + factor . x, where x holds the sufficient statistics (RW 5.1)
    GIVEN  # offset + x[component]
    BITS  # LINEAR for packed statistics of 0 or 1: see bits.pxi
    STUDENT  # FULL with heavy tails: see student.pxi
    FACTORS  # a diagonal plus a low rank: see factors.pxi
    POINTWISE  # by a Formula: see pointwise.pxi
    REGRESSION  # by a Formula of a linear predictor: see regression.pxi
    GATE  # given ones, under weights that are a multinomial logit of x: see the same
    NOISY  # normal, with a covariance of each row's own added: see noisy.pxi
    NOISY_DIAGONAL

cdef enum Formula:
    NEGATIVE_BINOMIAL
    WEIBULL
    NORMAL_INTERVAL
    EXPONENTIAL_INTERVAL
    WEIBULL_INTERVAL
    GAMMA_INTERVAL
    POLYA
    POISSON  # these three, the first, and those after NORMAL are a REGRESSION's
    BINOMIAL
    GAMMA
    NORMAL  # only a mixed model's
    NORMAL_LOCATION
    EXTREME_LOCATION
    BETA_BINOMIAL

# A component's statistics are its count, then these sums of z = x - center, posterior-weighted.
cdef enum MomentKind:
    COUNTS  # nothing more
    SUMS  # z (d,)
    SQUARES  # z (d,) and z^2 (d,)
    PRODUCTS  # z (d,) and z z' (d, d)
    TERMS  # nothing more, but for the extra ones of the kinds from POINTWISE on

# A density that is put together from parts needs the sweep in halves.
cdef enum Stage:
    WHOLE  # by_component, unless NULL, gets the weighted posteriors
    DENSITIES  # the log joint densities are added to by_component, and that is all
    FIRST_DENSITIES  # or they replace what is there
    STATISTICS  # by_component holds the weighted posteriors

cdef struct Rows:
    const char* x
    Py_ssize_t n
    Py_ssize_t row_stride  # in bytes
    Py_ssize_t column_stride
    bint single  # float32, not float64
    const double* weight  # NULL: all one
    const int64_t* label  # the known component, or -1; NULL: none known

cdef struct Plan:
    Py_ssize_t k
    Py_ssize_t d
    DensityKind density
    MomentKind moments
    bint shared_factor  # one factor serves all components
    bint hard  # each row goes wholly to its likeliest component
    double power  # on the joint densities: 1 for EM, less to anneal
    Py_ssize_t draws  # if positive, posteriors give way to the shares of so many draws per row
    uint64_t seed  # of the draws
    bint has_missing  # NaN is a missing cell: see missing.pxi
    Py_ssize_t rank  # of FACTORS
    bint single  # arithmetic on floats: see single.pxi
    Formula formula  # of POINTWISE and REGRESSION
    Py_ssize_t variables  # in a `location`: the first of a row's d numbers
    bint imputes  # the statistics have draws in the gaps, in place of expectations

cdef struct Components:
    const double* offset  # (k,): log weight plus the density's constant
    const double* location  # (k, d)
    const double* factor
    const double* center  # (k, d)
    const double* precision  # with gaps
    const double* tails  # of STUDENT

# Results per row, each NULL unless wanted. Posteriors come times the row's weight.
cdef struct RowOutputs:
    double* log_density  # (n,)
    double* posterior  # (n, k)
    int64_t* label  # (n,)
    double* by_component  # (k, stride)
    Py_ssize_t stride
    Stage stage

# Known densities, with a column for each component. vector/known.pxi has the sweep over them.
cdef struct Known:
    Rows rows  # of a sparse matrix, x is its float64 values
    Py_ssize_t m
    bint logs
    const int64_t* starts  # (n + 1,) of a sparse matrix's rows; NULL for a dense one
    const int32_t* columns  # of its values
    const double* top  # (n,): each row's largest entry

# What a sweep over known densities is to do. Rows are scaled so that their largest entry is one.
cdef struct Request:
    const double* weights  # (m,)
    double* density  # out (n,), or NULL: of the mixture
    Py_ssize_t size  # of `chosen`, or 0
    const Py_ssize_t* chosen  # columns whose information is wanted
    Alarm* alarm

# What a pass over a Markov chain leaves in the place of the log-densities.
cdef enum Goal:
    FILTER  # each row's state given the rows up to it
    SMOOTH  # given the whole series, times its weight; and it counts the transitions
    PATH  # nothing of use: the result is the likeliest path

# Rows of one series, which take one vector lane: see vector/chain.pxi. For a PATH, `before` and
# `after` are logs.
cdef struct Segment:
    double* joint  # at its first row
    double* log_density  # out (rows,), or NULL
    Py_ssize_t rows
    Py_ssize_t series
    double weight
    const double* transition  # (k, k)
    double* before  # (k,): the first row's state, given the rows before the segment
    double* after  # (k,): the density of the rows after it, up to a factor, given its last state
    double* result  # out: the log-likelihood, the first row's state (k,), the transitions (k, k)
    double* last  # out (k,): the last row's state, given the rows up to it

# The sites of a field. A grid's have places in a padded array, whose other cells hold zeros, and
# a graph's places are its rows.
cdef struct Neighbours:
    Py_ssize_t places
    Py_ssize_t axes
    const Py_ssize_t* steps  # (axes,): a grid's neighbours lie so many places to either side
    const Py_ssize_t* starts  # (rows + 1,) of a graph's lists; NULL for a grid
    const Py_ssize_t* lists
    const Py_ssize_t* order  # a graph's rows, by colour

# Up to RUN sites: adjacent ones on a line of a grid, or some of a graph's `order`.
cdef struct SiteRun:
    Py_ssize_t first  # row, or place in the order
    Py_ssize_t length
    Py_ssize_t place
    Py_ssize_t colour  # of its first site. On a grid the two alternate.

# A model on a field's rows: see vector/field.pxi.
cdef struct Field:
    Neighbours sites
    Py_ssize_t k
    float* states  # (k, places): the mean field, or drawn labels
    double* joint  # (k, stride): log-densities, or NULL for the prior
    Py_ssize_t stride
    const double* log_weights
    double coupling
    double reaction  # the coupling with which a site has sounded in its neighbours
    bint draws
    uint64_t seed
    double* log_density  # out, or NULL
    int64_t* label  # out, or NULL
    bint hard

# The sweep over one chunk, in one precision: see vector/chunk.pxi.
cdef struct ChunkSweep:
    Py_ssize_t (*workspace)(const Plan*) noexcept nogil
    void (*run)(
        const Plan*, const Rows*, const Components*, const RowOutputs*,
        Py_ssize_t, Py_ssize_t, double*, double*,
    ) noexcept nogil

# The rows of a mixed model. Each array has one column after another.
cdef struct Design:
    Formula formula
    double dispersion  # a normal's precision, a gamma's shape, or a negative binomial's 1 / size
    Py_ssize_t n, p, q
    const double* y
    const double* size  # trials or exposure
    const double* weight
    const double* x  # (p, n)
    const double* z  # (q, n): what the effects multiply
    const double* fixed  # the predictor without the effects

# The lines of a tile of responses, each CELL_PITCH long. The first three are given.
cdef enum:
    CELL_PITCH = TILE + 8
    Y = 0
    SIZE = 1
    PREDICTOR = 2
    LOG_DENSITY = 3
    SLOPE = 4  # of that, in the predictor
    CURVATURE = 5
    OWN = 6  # two terms, for the response's own parameter
    CELL_LINES = 8

# A lower triangle: sparse columns with the diagonal first, then the rest as a dense square of rows.
cdef struct Triangle:
    Py_ssize_t size, head
    const Py_ssize_t* starts  # (head + 1,)
    const Py_ssize_t* rows
    double* values

# Whitened points about the mode of crossed effects. Arrays by point have a row for each.
cdef struct Points:
    const Py_ssize_t* effects  # (q, n): which one each entry of z multiplies
    const double* mode
    const double* given
    double* gradient  # of the log-posterior, whitened
    double* sums  # the log-posterior, the two own terms, and the p slopes of the coefficients
    double* shift  # from the mode to the point; or NULL, without the next and the slopes
    double* newton  # the same, after a Newton step with the mode's curvature

# out (rows, columns) is set to sign a b, or that is added to it. Entry (i, j) of a is at
# i * a_pitch + j * a_step, and likewise for b.
cdef struct MatrixProduct:
    double* out
    double sign
    bint adds
    const double* a
    Py_ssize_t a_pitch, a_step
    const double* b
    Py_ssize_t b_pitch, b_step
    Py_ssize_t rows, inner, columns

# The entry points of one build of the vector code.
# Replaces log joint densities l by weighted, tempered posterior probabilities, which are in
# proportion to exp(power l). Probabilities under 1e-13 of a row's largest become zero.
cdef struct Tempering:
    double* joint  # (k, stride), in and out
    Py_ssize_t k
    Py_ssize_t n
    Py_ssize_t stride
    const double* weight  # (n,), or NULL
    double power
    Py_ssize_t without  # a component that gets only the rows that no other can produce, or -1
    double* greatest  # (n,), out: each row's greatest log joint density
    bint skips_its_rows  # `greatest` is then -inf where the component `without` is the likeliest

cdef struct VectorKernels:
    ChunkSweep chunk
    Py_ssize_t (*known_workspace)(const Known*, Py_ssize_t) noexcept nogil
    void (*sweep_known)(
        const Known*, const Request*, Py_ssize_t, Py_ssize_t, double*, double*, int
    ) noexcept nogil
    void (*load_lines)(const Known*, Py_ssize_t, Py_ssize_t, double*) noexcept nogil
    void (*row_ranges)(const Known*, Py_ssize_t, Py_ssize_t, double*, double*) noexcept nogil
    double (*dot)(const double*, const double*, Py_ssize_t) noexcept nogil
    void (*exponentiate)(double*, Py_ssize_t) noexcept nogil
    void (*temper)(const Tempering*) noexcept nogil
    double (*weight_below)(const double*, const double*, Py_ssize_t, double, double*) noexcept nogil
    void (*add_distances)(
        const double*, double, const double*, double, Py_ssize_t, double*
    ) noexcept nogil
    void (*add_scaled)(double*, double, const double*, Py_ssize_t) noexcept nogil
    void (*multiply)(const MatrixProduct*) noexcept nogil
    Py_ssize_t lanes
    void (*forward_backward)(
        Segment**, Py_ssize_t, Py_ssize_t, Goal, double*, Alarm*, int
    ) noexcept nogil
    double (*viterbi)(
        double*, Py_ssize_t, Py_ssize_t, Py_ssize_t, const double*, double*
    ) noexcept nogil
    double (*update_sites)(const Field*, const SiteRun*, Py_ssize_t, double*) noexcept nogil
    void (*weigh_sites)(const Field*, const SiteRun*, Py_ssize_t, double*, double*) noexcept nogil
    void (*respond)(const Design*, Py_ssize_t, double*) noexcept nogil
    void (*at_nodes)(
        const Design*, Py_ssize_t, Py_ssize_t, Py_ssize_t, const double*, double*, double*
    ) noexcept nogil
    void (*solve_lanes)(const Triangle*, bint, double*) noexcept nogil
    void (*at_points)(
        const Design*, const Triangle*, const Points*, Py_ssize_t, Py_ssize_t, double*
    ) noexcept nogil


cdef inline Py_ssize_t round_up(Py_ssize_t size, Py_ssize_t unit) noexcept nogil:
    return (size + unit - 1) // unit * unit


cdef inline double* carve(double* base, Py_ssize_t* used, Py_ssize_t size) noexcept nogil:
    """The next piece of a workspace. With a NULL base it only counts."""
    used[0] += round_up(size, LINE)
    return NULL if base == NULL else base + used[0] - round_up(size, LINE)


cdef inline Py_ssize_t statistic_size(MomentKind moments, Py_ssize_t d) noexcept nogil:
    """Doubles per component."""
    if moments == COUNTS or moments == TERMS:
        return 1
    if moments == SUMS:
        return 1 + d
    return 1 + d + (d if moments == SQUARES else d * d)


cdef inline Py_ssize_t univariate_columns(const Plan* plan) noexcept nogil:
    return plan.d // 2 if plan.formula <= WEIBULL else plan.d if plan.formula == POLYA else 1


cdef inline Py_ssize_t terms_of(Formula formula) noexcept nogil:
    if formula == NEGATIVE_BINOMIAL or formula > NORMAL:
        return 4
    if formula in (WEIBULL, WEIBULL_INTERVAL, POLYA, GAMMA):
        return 3
    return 1 if formula == EXPONENTIAL_INTERVAL else 2


cdef inline Py_ssize_t extra_size(const Plan* plan) noexcept nogil:
    """Doubles per component of further statistics, which follow those of all components."""
    cdef Py_ssize_t sums = statistic_size(SUMS, plan.variables)
    cdef Py_ssize_t products = statistic_size(PRODUCTS, plan.variables)
    if plan.moments == COUNTS:
        return 0
    if plan.density == REGRESSION:
        return sums + products + terms_of(plan.formula) - 2
    if plan.density == GATE:
        return sums + 1 + (plan.k - 1) * products
    if plan.density >= NOISY:
        return 2 * (plan.variables + factor_size(plan))
    if plan.density == STUDENT:
        return plan.d + 2
    if plan.density == POINTWISE:
        return (terms_of(plan.formula) + 1) * univariate_columns(plan)
    return (1 + plan.d + plan.rank) * plan.rank


cdef inline Py_ssize_t factor_size(const Plan* plan) noexcept nogil:
    if plan.density == GIVEN:
        return 0
    if plan.density == POINTWISE:
        return UNIVARIATE_PARAMETERS * univariate_columns(plan)
    if plan.density == REGRESSION or plan.density == GATE:
        return plan.variables + 1 + (plan.density == REGRESSION)
    if plan.density >= NOISY:
        return plan.variables * (plan.variables if plan.density == NOISY else 1)
    if plan.density == FULL or plan.density == STUDENT:
        return plan.d * plan.d
    return plan.d * (1 + 2 * plan.rank)


cdef inline Plan plain_plan(
    Py_ssize_t k, Py_ssize_t d, DensityKind density, MomentKind moments, bint shared_factor,
    bint hard,
) noexcept nogil:
    return Plan(
        k, d, density, moments, shared_factor, hard, 1, 0, 0, False, 0, False, WEIBULL, d, False
    )


cdef inline Components plain_components(
    const double* offset, const double* location, const double* factor, const double* center
) noexcept nogil:
    return Components(offset, location, factor, center, NULL, NULL)


cdef inline RowOutputs row_outputs(
    double* log_density, double* posterior, int64_t* label
) noexcept nogil:
    return RowOutputs(log_density, posterior, label, NULL, 0, WHOLE)


cdef inline RowOutputs from_row(RowOutputs outputs, Py_ssize_t first, Py_ssize_t k) noexcept nogil:
    """Those of a data set that begins at that row of the table."""
    outputs.log_density += first * (outputs.log_density != NULL)
    outputs.posterior += first * k * (outputs.posterior != NULL)
    outputs.label += first * (outputs.label != NULL)
    outputs.by_component += first * (outputs.by_component != NULL)
    return outputs


cdef inline double cell(const Rows* rows, Py_ssize_t row, Py_ssize_t column) noexcept nogil:
    cdef const char* address = rows.x + row * rows.row_stride + column * rows.column_stride
    if rows.single:
        return (<const float*>address)[0]
    return (<const double*>address)[0]


cdef inline double row_weight(const Rows* rows, Py_ssize_t row) noexcept nogil:
    return 1.0 if rows.weight == NULL else rows.weight[row]


cdef inline Py_ssize_t lines_at_once(Py_ssize_t m) noexcept nogil:
    """Rows of known densities that are worked on together, while in cache."""
    return max(<Py_ssize_t>LINE, min(<Py_ssize_t>64, 2048 // m // LINE * LINE))


cdef inline double sparse_entry(const Known* known, Py_ssize_t row, int64_t at) noexcept nogil:
    """Over its row's largest."""
    return (<const double*>known.rows.x)[at] / known.top[row]

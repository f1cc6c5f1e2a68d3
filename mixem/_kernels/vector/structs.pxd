# The structs, constants and size formulas that the vector kernels share with their callers.
#
# Throughout, n is the number of rows, d the number of columns and k the number of components.
from libc.stdint cimport int32_t, int64_t, uint64_t

from mixem._kernels.support.alarm cimport Alarm


cdef enum:
    TILE = 128  # rows that are processed together, while they are in cache
    LONG_TILE = 2 * TILE  # the same for a model with few columns and components
    RUN = 256  # sites of a Markov random field that are processed together
    BITS_PER_BYTE = 6  # binary columns that are packed into one byte; chosen by measurement
    # A known density counts as zero if it is below 10^NEGLIGIBLE_POWER times its row's largest.
    NEGLIGIBLE_POWER = -130
    UNIVARIATE_PARAMETERS = 6  # doubles in a POINTWISE `factor`, per component and column
    LINE = 8  # doubles in a cache line; every array in a workspace starts on a cache line

# How a row's log joint density under a component follows from the fields of `Components`.
cdef enum DensityKind:
    FULL  # offset - |factor (x - location)|^2 / 2, with a lower triangular factor (d, d)
    DIAGONAL  # as FULL, with a diagonal factor (d,)
    LINEAR  # offset + factor . x, where x holds the sufficient statistics (RW 5.1)
    GIVEN  # offset + x[component], where x holds precomputed log-densities
    BITS  # LINEAR for packed binary statistics: see bits.pxi
    STUDENT  # multivariate Student t: see student.pxi
    FACTORS  # normal with a diagonal plus low-rank covariance: see factors.pxi
    POINTWISE  # a Formula that is evaluated for each entry: see pointwise.pxi
    REGRESSION  # a Formula with a linear predictor: see regression.pxi
    GATE  # precomputed densities, with mixing weights from a multinomial logit: see regression.pxi
    NOISY  # normal, plus each row's known measurement error covariance: see noisy.pxi
    NOISY_DIAGONAL  # as NOISY, with diagonal covariances

# The distribution of a POINTWISE density, or of the response of a regression or a mixed model. The
# *_INTERVAL formulas are for censored or binned values. REGRESSION uses NEGATIVE_BINOMIAL, POISSON,
# BINOMIAL, GAMMA and all formulas after NORMAL. The code compares these values by order.
cdef enum Formula:
    NEGATIVE_BINOMIAL
    WEIBULL
    NORMAL_INTERVAL
    EXPONENTIAL_INTERVAL
    WEIBULL_INTERVAL
    GAMMA_INTERVAL
    POLYA  # Dirichlet-multinomial
    POISSON
    BINOMIAL
    GAMMA
    NORMAL  # only for mixed models
    NORMAL_LOCATION  # a normal response that may be censored
    EXTREME_LOCATION  # an extreme-value response (the log of a Weibull) that may be censored
    BETA_BINOMIAL

# Which sufficient statistics a sweep accumulates. A component's statistics are its expected count,
# followed by these posterior-weighted sums of z = x - center.
cdef enum MomentKind:
    COUNTS  # only the count
    SUMS  # z (d,)
    SQUARES  # z (d,) and z^2 (d,)
    PRODUCTS  # z (d,) and z z' (d, d)
    TERMS  # only the count, plus the extra statistics of the density kinds from POINTWISE on

# Which part of the E-step a sweep performs. A density that is composed of several parts needs two
# sweeps: one for the log-densities, and one for the statistics.
cdef enum Stage:
    WHOLE  # the whole E-step; by_component, unless NULL, receives the weighted posteriors
    DENSITIES  # only add the log joint densities to by_component
    FIRST_DENSITIES  # only overwrite by_component with the log joint densities
    STATISTICS  # only accumulate statistics, from the weighted posteriors in by_component

# A strided view of the rows of one data set.
cdef struct Rows:
    const char* x
    Py_ssize_t n
    Py_ssize_t row_stride  # in bytes
    Py_ssize_t column_stride
    bint single  # float32, not float64
    const double* weight  # NULL if every row has weight one
    const int64_t* label  # each row's known component, or -1; NULL if no row is labelled

# What a sweep computes: the sizes, the kinds of density and statistics, and the variant of E-step.
cdef struct Plan:
    Py_ssize_t k
    Py_ssize_t d
    DensityKind density
    MomentKind moments
    bint shared_factor  # all components have the same factor, as with a tied covariance
    bint hard  # assign each row wholly to its most probable component (classification EM)
    double power  # exponent of the joint densities: 1 for EM, less for annealing
    Py_ssize_t draws  # if positive, labels drawn per row, whose proportions replace the posteriors
    uint64_t seed  # of the draws
    bint has_missing  # NaN marks a missing value: see missing.pxi
    Py_ssize_t rank  # the number of factors, for FACTORS
    bint single  # compute in single precision: see single.pxi
    Formula formula  # for POINTWISE and REGRESSION
    Py_ssize_t variables  # length of a `location`, which refers to the first columns of a row
    bint imputes  # the statistics use draws of the missing values in place of expectations

# The parameters of all components, in the form that `DensityKind` describes.
cdef struct Components:
    const double* offset  # (k,): log mixing weight plus the density's log normalizing constant
    const double* location  # (k, d)
    const double* factor  # (k, factor_size), or (factor_size,) if shared
    const double* center  # (k, d): the points about which moments are taken
    const double* precision  # only with missing values: see missing.pxi
    const double* tails  # only for STUDENT: see student.pxi

# Per-row results of a sweep, each NULL unless wanted. Posteriors are multiplied by the row weight.
cdef struct RowOutputs:
    double* log_density  # (n,)
    double* posterior  # (n, k)
    int64_t* label  # (n,)
    double* by_component  # (k, stride)
    Py_ssize_t stride
    Stage stage

# A matrix of known densities, with one column per component. See vector/known.pxi.
cdef struct Known:
    Rows rows  # for a sparse (CSR) matrix, rows.x holds the stored float64 values
    Py_ssize_t m  # columns
    bint logs  # the entries are log-densities
    const int64_t* starts  # (n + 1,): CSR row pointers; NULL for a dense matrix
    const int32_t* columns  # CSR column indices
    const double* top  # (n,): each row's largest entry

# What a sweep over known densities computes. Each row is scaled so that its largest entry is one.
cdef struct Request:
    const double* weights  # (m,): the mixing weights
    double* density  # out (n,), or NULL: each row's mixture density
    Py_ssize_t size  # length of `chosen`, or 0
    const Py_ssize_t* chosen  # columns for which the information matrix is wanted
    Alarm* alarm

# What a pass over a hidden Markov chain writes over the log-densities.
cdef enum Goal:
    FILTER  # filtered probabilities: of each row's state, given the rows up to and including it
    SMOOTH  # smoothed probabilities times the series' weight; transitions are also counted
    PATH  # only intermediate values: the result is the Viterbi path

# Consecutive rows of one series, which occupy one vector lane: see vector/chain.pxi. With the goal
# PATH, `before` and `after` hold logarithms.
cdef struct Segment:
    double* joint  # the log-densities, starting at the segment's first row
    double* log_density  # out (rows,), or NULL
    Py_ssize_t rows
    Py_ssize_t series
    double weight
    const double* transition  # (k, k)
    double* before  # (k,): distribution of the first row's state, given all earlier rows
    double* after  # (k,): density of all later rows given the last state, up to a factor
    # out: the log-likelihood, the first row's state probabilities (k,), and the expected transition
    # counts (k, k)
    double* result
    double* last  # out (k,): filtered probabilities of the last row's state

# The neighbourhood structure of a Markov random field. A site's "place" is its index in the array
# of states. For a grid that array is padded with zeros, and for a graph the place is the row
# number.
cdef struct Neighbours:
    Py_ssize_t places
    Py_ssize_t axes
    const Py_ssize_t* steps  # (axes,): offset in places to a grid neighbour on either side
    const Py_ssize_t* starts  # (rows + 1,): where each row's list begins; NULL for a grid
    const Py_ssize_t* lists  # a graph's adjacency lists, concatenated
    const Py_ssize_t* order  # a graph's rows, sorted by colour; neighbours differ in colour

# Up to RUN sites: adjacent sites on one line of a grid, or a slice of a graph's `order`.
cdef struct SiteRun:
    Py_ssize_t first  # the first row of a grid's run, or an index into a graph's `order`
    Py_ssize_t length
    Py_ssize_t place
    Py_ssize_t colour  # of the first site. On a grid the two colours alternate.

# A hidden Potts model together with its data and outputs: see vector/field.pxi.
cdef struct Field:
    Neighbours sites
    Py_ssize_t k
    float* states  # (k, places): the mean field, or drawn labels
    double* joint  # (k, stride): log-densities, or NULL for the prior
    Py_ssize_t stride
    const double* log_weights
    double coupling
    # coefficient of the reaction term: the coupling with which each site has influenced its
    # neighbours' mean fields
    double reaction
    bint draws  # draw labels (Gibbs sampling) instead of updating the mean field
    uint64_t seed
    double* log_density  # out, or NULL
    int64_t* label  # out, or NULL
    bint hard

# The entry points of the sweep over one chunk, in one precision: see vector/chunk.pxi.
cdef struct ChunkSweep:
    Py_ssize_t (*workspace)(const Plan*) noexcept nogil
    void (*run)(
        const Plan*, const Rows*, const Components*, const RowOutputs*,
        Py_ssize_t, Py_ssize_t, double*, double*,
    ) noexcept nogil

# The data of a generalised linear mixed model. Matrices are stored column by column.
cdef struct Design:
    Formula formula
    double dispersion  # a normal's precision, a gamma's shape, or a negative binomial's 1 / size
    Py_ssize_t n, p, q  # rows, fixed coefficients, and random effects per row
    const double* y
    const double* size  # trials or exposure
    const double* weight
    const double* x  # (p, n): the design matrix of the fixed effects
    const double* z  # (q, n): the design matrix of the random effects
    const double* fixed  # the linear predictor without the random effects

# The layout of a mixed model's tile of responses: DESIGN_LINES arrays ("lines") of DESIGN_PITCH
# doubles each. Y, SIZE and PREDICTOR are inputs, and the others are outputs.
cdef enum:
    DESIGN_PITCH = LONG_TILE + 8  # equal to the PITCH of tile.pxi, whose kernels read the lines
    Y = 0
    SIZE = 1
    PREDICTOR = 2
    LOG_DENSITY = 3
    SLOPE = 4  # first derivative of the log-density in the linear predictor
    CURVATURE = 5  # minus the second derivative
    DISPERSION_TERMS = 6  # two lines, with the terms from which the dispersion is updated
    DESIGN_LINES = 8

# A lower triangular matrix. The first `head` columns are sparse, each with its diagonal entry
# first. The remaining block follows in `values` as a dense, row-major square.
cdef struct Triangle:
    Py_ssize_t size, head
    const Py_ssize_t* starts  # (head + 1,)
    const Py_ssize_t* rows
    double* values

# Points at which the log-posterior of crossed random effects is evaluated, in coordinates that are
# whitened about the mode. `given` and the arrays after it have one row per point.
cdef struct Points:
    const Py_ssize_t* effects  # (q, n): the index of the effect that each entry of z multiplies
    const double* mode
    const double* given  # the points, whitened
    double* gradient  # out: gradient of the log-posterior, in whitened coordinates
    double* sums  # out: the log-posterior, two dispersion terms, and the p coefficients' gradient
    # out: the point minus the mode. If NULL, then `newton`, the dispersion terms and the
    # coefficients' gradient are not computed either.
    double* shift
    double* newton  # out: the shift after one Newton step with the Hessian at the mode

# The operands of out = sign a b, or with `adds` of out += sign a b, where out is (rows, columns).
# Entry (i, j) of a is at i * a_pitch + j * a_step, and likewise for b.
cdef struct MatrixProduct:
    double* out
    double sign
    bint adds
    const double* a
    Py_ssize_t a_pitch, a_step
    const double* b
    Py_ssize_t b_pitch, b_step
    Py_ssize_t rows, inner, columns

# A request to replace log joint densities l by weighted, tempered posterior probabilities, which
# are proportional to exp(power l). Probabilities under 1e-13 of a row's largest become zero.
cdef struct Tempering:
    double* joint  # (k, stride), in and out
    Py_ssize_t k
    Py_ssize_t n
    Py_ssize_t stride
    const double* weight  # (n,), or NULL
    double power
    Py_ssize_t without  # a component that gets only the rows that no other can produce, or -1
    double* greatest  # (n,), out: each row's greatest log joint density
    bint skips_its_rows  # set `greatest` to -inf where `without` is the most probable component

# The entry points of the vector kernels, as compiled for one instruction set.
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
    double (*weighted_quantile)(double*, double*, Py_ssize_t, double, double*) noexcept nogil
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
    """Reserve `size` doubles of a workspace, in whole cache lines, and return their address.

    `used` counts the doubles reserved so far. With a NULL base, only that count is updated.
    """
    used[0] += round_up(size, LINE)
    return NULL if base == NULL else base + used[0] - round_up(size, LINE)


cdef inline Py_ssize_t statistic_size(MomentKind moments, Py_ssize_t d) noexcept nogil:
    """Return the number of doubles in one component's statistics, without the extra ones."""
    if moments == COUNTS or moments == TERMS:
        return 1
    if moments == SUMS:
        return 1 + d
    return 1 + d + (d if moments == SQUARES else d * d)


cdef inline Py_ssize_t univariate_columns(const Plan* plan) noexcept nogil:
    """Return how many univariate terms make up a row's POINTWISE log-density."""
    return plan.d // 2 if plan.formula <= WEIBULL else plan.d if plan.formula == POLYA else 1


cdef inline Py_ssize_t terms_of(Formula formula) noexcept nogil:
    """Return how many terms of the score and information a formula yields for each entry."""
    if formula == NEGATIVE_BINOMIAL or formula > NORMAL:
        return 4
    if formula in (WEIBULL, WEIBULL_INTERVAL, POLYA, GAMMA):
        return 3
    return 1 if formula == EXPONENTIAL_INTERVAL else 2


cdef inline Py_ssize_t extra_size(const Plan* plan) noexcept nogil:
    """Return the number of extra statistics per component, which depends on the density kind.

    In a sweep's result, the extra statistics follow the ordinary statistics of all components.
    """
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
    """Return the number of doubles in one component's `factor`."""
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
    """Return a double-precision Plan without annealing, draws, missing values or factors."""
    return Plan(
        k, d, density, moments, shared_factor, hard, 1, 0, 0, False, 0, False, WEIBULL, d, False
    )


cdef inline Components plain_components(
    const double* offset, const double* location, const double* factor, const double* center
) noexcept nogil:
    """Return Components without the fields for missing values and Student t densities."""
    return Components(offset, location, factor, center, NULL, NULL)


cdef inline RowOutputs row_outputs(
    double* log_density, double* posterior, int64_t* label
) noexcept nogil:
    """Return the RowOutputs for a whole E-step that writes to these arrays, which may be NULL."""
    return RowOutputs(log_density, posterior, label, NULL, 0, WHOLE)


cdef inline RowOutputs from_row(RowOutputs outputs, Py_ssize_t first, Py_ssize_t k) noexcept nogil:
    """Return the output pointers advanced to row `first`, where a data set of a batch begins."""
    outputs.log_density += first * (outputs.log_density != NULL)
    outputs.posterior += first * k * (outputs.posterior != NULL)
    outputs.label += first * (outputs.label != NULL)
    outputs.by_component += first * (outputs.by_component != NULL)
    return outputs


cdef inline double cell(const Rows* rows, Py_ssize_t row, Py_ssize_t column) noexcept nogil:
    """Return one entry of the data as a double, whether it is stored as float32 or float64."""
    cdef const char* address = rows.x + row * rows.row_stride + column * rows.column_stride
    if rows.single:
        return (<const float*>address)[0]
    return (<const double*>address)[0]


cdef inline double row_weight(const Rows* rows, Py_ssize_t row) noexcept nogil:
    return 1.0 if rows.weight == NULL else rows.weight[row]


cdef inline Py_ssize_t lines_at_once(Py_ssize_t m) noexcept nogil:
    """Return how many rows of m known densities are processed together, while they are in cache."""
    return max(<Py_ssize_t>LINE, min(<Py_ssize_t>64, 2048 // m // LINE * LINE))


cdef inline double sparse_entry(const Known* known, Py_ssize_t row, int64_t at) noexcept nogil:
    """Return stored value number `at` of a sparse matrix, divided by its row's largest entry."""
    return (<const double*>known.rows.x)[at] / known.top[row]

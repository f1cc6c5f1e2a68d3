# A family of one variable: every parameter is (k, d), and the columns are independent within a
# component. An entry is one column of one component, and entries are numbered c * d + j.
#
# A family gives only scalar formulas, in a file of formulas/. Ranges, fixed parameters, the prior,
# variance floors, missing values, trials and exposure are handled once for all of them.
from mixem._kernels.engine.operations cimport Context
from mixem._kernels.families.encoded cimport Encoded, dispersion_range
from mixem._kernels.families.family cimport Range, Sweep, kept
from mixem._kernels.vector.structs cimport DensityKind, Formula, Rows


cdef enum:
    MOST_PARAMETERS = 3
    MOST_STATISTICS = 4

cdef struct Parameter:
    Range allowed
    bint is_closed  # the ends of the range are valid values too
    double collapse  # the floor or ceiling at which the likelihood has no bound; otherwise NaN

# Of a family of counts y = 0, 1, ...: p(y + 1) / p(y) = factor (base + slope y) / (y + 1).
cdef struct Recurrence:
    double factor
    double base
    double slope
    double mean
    double dispersion_index  # the variance over the mean

cdef struct Formulas

# The counts from `first` to below `stop`, above the family's least count, under one component.
cdef struct CountRange:
    const Formulas* formulas
    const double* values
    double size
    double first
    double stop

# `values` are the parameters of one entry. `means` are its statistics per observation, where a
# value counts as `size` observations: its trials or exposure, or 1. The last pointer is the output.
cdef struct Formulas:
    const char* name
    int n_parameters
    int n_statistics
    Parameter parameters[MOST_PARAMETERS]
    # LINEAR for an exponential family, in which log p(x) is
    #     natural(values) . statistics(x) - size log_partition(values) + log_base(x).
    # BITS is the same for values of 0 and 1. For any other family it is POINTWISE, and the vector
    # code has a `formula` that gives the log-density and, as statistics, the terms of its score.
    DensityKind density
    Formula formula

    bint (*in_support)(double x, double size) noexcept nogil
    # Writes the statistics, or the value as the POINTWISE formula takes it. Returns the log base.
    double (*encode)(double x, double size, double* statistics) noexcept nogil
    # For starts: x / size on a scale where components are about equally wide. NULL keeps it.
    double (*coordinate)(double x) noexcept nogil
    # Writes the natural parameters and returns the log partition, which is not finite for invalid
    # values. Or writes the numbers of the POINTWISE formula.
    double (*coefficients)(const double* values, double* natural) noexcept nogil
    # Of an exponential family: replaces the values by those under which the statistics have these
    # means, which is the M-step (RW 5.3).
    void (*estimate)(const double* means, double* values) noexcept nogil
    # Of the complete-data log-likelihood per observation.
    void (*gradient)(const double* means, const double* values, double* gradient) noexcept nogil
    # Fisher's, in one observation: the lower triangle by rows, which is zero on entry.
    void (*information)(const double* means, const double* values, double* lower) noexcept nogil

    # The rest is optional.

    # A POINTWISE family has these two in place of `estimate`: first values from the mean and the
    # variance of the coordinate, and a step toward the maximum (generalised EM, NKM 2.3).
    void (*guess)(double mean, double variance, double* values) noexcept nogil
    void (*improve)(const double* means, const bint* is_free, double* values) noexcept nogil
    double (*second_coordinate)(double x) noexcept nogil
    double (*location)(const double* values) noexcept nogil  # to sort by; or the first value
    # Between the values that users see and those above, if they differ. Both work in place.
    void (*to_working)(double* values) noexcept nogil
    void (*to_public)(double* values) noexcept nogil
    # If components can collapse: the variance of x, and values with a given variance and, as far as
    # possible, the location that they had.
    double (*variance)(const double* values) noexcept nogil
    void (*widen)(double variance, double* values) noexcept nogil
    # For censored continuous values: a formula of vector/intervals.pxi, the numbers of its
    # Standard, and the conversion of its sums into statistics. After the sums comes the count.
    Formula interval_formula
    void (*standardize)(const double* values, double* standard) noexcept nogil
    void (*from_standard)(const double* standard, double* sums) noexcept nogil
    # For censored counts. The last two are only for a POINTWISE family.
    int least_count
    Recurrence (*recurrence)(const double* values, double size) noexcept nogil
    double (*log_probability)(double x, double size, const double* values) noexcept nogil
    void (*expected_terms)(
        const CountRange* counts, double log_probability, double mean, double* terms
    ) noexcept nogil

# Rows are encoded as a block of d columns for each statistic, and then a block of sizes, which are
# zero for missing values. Complete rows of size one go without it. A component's statistics are its
# count and the sums of all these blocks.
cdef struct Univariate:
    Encoded encoded
    const Formulas* formulas
    Py_ssize_t entry_size  # in the cache


# These need no Python object. `formulas_named` gives NULL for an unknown name.
cdef const Formulas* formulas_named(const char* name) noexcept nogil
cdef void set_up_univariate(
    Univariate* family, const Formulas* formulas, Py_ssize_t k, Py_ssize_t d
) noexcept nogil
cdef bint encode_observed(
    const Univariate* family, const Rows* rows, const double* sizes, int threads, double* columns,
    double* points, double* log_base,
) noexcept nogil
cdef void bind_to_rows(
    Univariate* family, Context* context, const Sweep* rows, double* average
) noexcept nogil
cdef double location_of(
    const Univariate* family, const double* theta, Py_ssize_t entry
) noexcept nogil


cdef inline double next_dispersion(
    double dispersion, double mean_information, double score, double information
) noexcept nogil:
    """A scoring step in a negative binomial's 1 / size, which at most quadruples the variance.

    `mean_information` is the information on the log of the mean.
    """
    cdef double change = score / information if information > 0 else 0
    cdef double most = 3 * dispersion + 1 / (1 + mean_information)
    return kept(dispersion_range(), min(dispersion + change, most), dispersion)

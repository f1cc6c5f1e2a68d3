# The contract for a family of one variable. Every parameter is a (k, d) array, and the columns are
# independent within a component. An "entry" is one column of one component, numbered c * d + j.
#
# A family supplies only scalar formulas, in a file of formulas/. Ranges, fixed parameters, the
# prior, variance floors, missing values, trials and exposure are handled once for all families.
from mixem._kernels.engine.operations cimport Context
from mixem._kernels.families.encoded cimport Encoded, dispersion_range
from mixem._kernels.families.family cimport Range, Sweep, kept
from mixem._kernels.vector.structs cimport DensityKind, Formula, Rows


cdef enum:
    MOST_PARAMETERS = 3
    MOST_STATISTICS = 4

cdef struct Parameter:
    Range allowed
    bint is_closed  # whether the ends of the range are valid values too
    double collapse  # the floor or ceiling at which the likelihood is unbounded; otherwise NaN

# The recurrence of a count family on y = 0, 1, ..., and its first two moments:
#     p(y + 1) / p(y) = factor (base + slope y) / (y + 1).
cdef struct Recurrence:
    double factor
    double base
    double slope
    double mean
    double dispersion_index  # the variance over the mean

cdef struct Formulas

# A range of counts, first <= y < stop, under one component. The count y is measured from the
# family's `least_count`.
cdef struct CountRange:
    const Formulas* formulas
    const double* values  # the component's parameters
    double size  # trials or exposure
    double first
    double stop

# The scalar formulas that define a family. In their arguments, `values` are the parameters of one
# entry, and `means` are its posterior-weighted statistics per observation. A data value x counts as
# `size` observations: its trials, its exposure, or 1. The last pointer is the output.
cdef struct Formulas:
    const char* name
    int n_parameters
    int n_statistics
    Parameter parameters[MOST_PARAMETERS]
    # LINEAR for an exponential family, in which log p(x) is
    #     natural(values) . statistics(x) - size log_partition(values) + log_base(x).
    # BITS is the same, for data of only 0 and 1. Any other family is POINTWISE: the vector code
    # then has a `formula` that gives the log-density and, as statistics, the terms of its score.
    DensityKind density
    Formula formula

    bint (*in_support)(double x, double size) noexcept nogil
    # Writes the statistics of x, or x as the POINTWISE formula takes it. Returns log_base(x).
    double (*encode)(double x, double size, double* statistics) noexcept nogil
    # For starts: maps x / size to a scale on which components are about equally wide. NULL stands
    # for the identity.
    double (*coordinate)(double x) noexcept nogil
    # Writes the natural parameters and returns the log partition, which is not finite for invalid
    # parameters. A POINTWISE family writes the constants of its formula instead.
    double (*coefficients)(const double* values, double* natural) noexcept nogil
    # The M-step of an exponential family (RW 5.3): replaces `values` by the parameters under which
    # the expected statistics equal `means`.
    void (*estimate)(const double* means, double* values) noexcept nogil
    # Writes the gradient of the complete-data log-likelihood per observation.
    void (*gradient)(const double* means, const double* values, double* gradient) noexcept nogil
    # Writes the Fisher information in one observation, as its lower triangle by rows. The output is
    # zero on entry.
    void (*information)(const double* means, const double* values, double* lower) noexcept nogil

    # The rest is optional.

    # A POINTWISE family has these two in place of `estimate`: starting values from the mean and
    # variance of `coordinate`, and one step toward the maximum (generalised EM, NKM 2.3).
    void (*guess)(double mean, double variance, double* values) noexcept nogil
    void (*improve)(const double* means, const bint* is_free, double* values) noexcept nogil
    double (*second_coordinate)(double x) noexcept nogil  # for starts, if a value needs two
    # The key for sorting components. NULL stands for the first parameter.
    double (*location)(const double* values) noexcept nogil
    # Convert in place between the parameters that users see and those above, if they differ.
    void (*to_working)(double* values) noexcept nogil
    void (*to_public)(double* values) noexcept nogil
    # For a family that can collapse: `variance` returns the variance of x. `widen` changes the
    # parameters so that they have a given variance and, as far as possible, the same location.
    double (*variance)(const double* values) noexcept nogil
    void (*widen)(double variance, double* values) noexcept nogil
    # For censored continuous values: a formula of vector/intervals.pxi, the fields of its struct
    # Standard, and the in-place conversion of its sums to statistics. The count follows the sums.
    Formula interval_formula
    void (*standardize)(const double* values, double* standard) noexcept nogil
    void (*from_standard)(const double* standard, double* sums) noexcept nogil
    # For censored counts. Only a POINTWISE family needs `log_probability` and `expected_terms`.
    int least_count  # the smallest count in the support
    Recurrence (*recurrence)(const double* values, double size) noexcept nogil
    double (*log_probability)(double x, double size, const double* values) noexcept nogil
    void (*expected_terms)(
        const CountRange* counts, double log_probability, double mean, double* terms
    ) noexcept nogil

# The struct behind the table of operations. A row is encoded as a block of d columns for each
# statistic, and then a block of sizes, which are zero for missing values. Complete rows of size one
# omit the sizes. A component's statistics are its count and the sums of all these blocks.
cdef struct Univariate:
    Encoded encoded
    const Formulas* formulas
    Py_ssize_t entry_size  # the number of doubles per entry in the cache


# These functions need no Python object.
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
    """Return a negative binomial's dispersion, 1 / size, after one Fisher scoring step.

    The step is limited so that it at most quadruples the variance. `score` and `information`
    concern the dispersion, and `mean_information` is the information on the log of the mean.
    """
    cdef double change = score / information if information > 0 else 0
    cdef double most = 3 * dispersion + 1 / (1 + mean_information)
    return kept(dispersion_range(), min(dispersion + change, most), dispersion)

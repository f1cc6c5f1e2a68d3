# What the map of a mixed model keeps: for all data sets, for each of them, and for each point.

# Operations beyond those of every EM map.
cdef enum:
    START = MOST_OPERATIONS - 1
    SNAP = MOST_OPERATIONS - 2
    TO_PUBLIC = MOST_OPERATIONS - 3

# A data set's rows are lines: responses, sizes, weights, the offset, each factor's z, and then x.
cdef enum:
    OFFSET_LINE = 3

# A data set's summary. fitting/mixed/problem.py has the same order.
cdef enum:
    TOTAL  # weight
    SCALE  # of a normal response
    RANK  # of the terms with free coefficients
    DEPENDENT_SLOPES  # how many, of all factors
    HAS_REPEATS  # some weight is above 1
    HAS_SIZES  # some trials or exposure is not 1
    EXTREME_RESPONSE  # see `extreme_size`
    EXTREME_TERM
    WORK  # a rough count of the operations of an E-step
    SUMMARY

# A point's cache has the score; the information on each factor's effects, at the place of its root
# in a theta; these notes; and the matrix that takes the score to the EM step.
cdef enum:
    ERROR  # of quadrature
    IS_SEPARATED
    UNBOUNDED  # see `why_unbounded`
    NOTES

cdef double NEAR_ZERO = 0.1  # the log-likelihood between a variance and zero at which zero is tried
cdef double LEAST_DISPERSION = 1e-8  # of a negative binomial, which then stands for a Poisson
cdef double SEPARATED_VARIANCE = SEPARATED
cdef tuple POINT_ARRAYS = ("theta", "update", "counts", "cache", "collapsed")

# Lines that are orthonormal over the rows, made from `width` terms.
cdef struct Basis:
    Py_ssize_t rank
    Py_ssize_t width
    double* turn  # (rank, width): a line is this combination of the terms
    double* loadings  # (width, width): and a term is this combination of the lines
    double log_volume  # half the log-determinant of the independent terms' mean products

# One data set in its coordinates.
cdef struct Frame:
    Job job
    Py_ssize_t first, n  # its rows
    Py_ssize_t* counts  # of each factor's groups
    double total  # weight
    double told  # about the rows' information on a common shift of the predictor, without precision
    double log_base  # the part of the log-likelihood that no parameter changes
    double scale
    bint is_exact  # the plain regression fits a normal response exactly
    Basis terms  # with free coefficients
    Basis* slopes  # for each factor
    double* origin  # of the coefficients
    double* start  # the automatic one
    double* lines  # or NULL if they are not kept
    double* summary
    double* memory

cdef struct MixedMap:
    EMMap base
    Job job  # what all sets' E-steps share
    void* expectation  # or else a Python function in their place
    Formula formula
    bint has_dispersion
    bint reduces  # the rows of a normal response, so that the E-step does not need them
    bint keeps_rows
    bint is_restricted  # the objective is that of restricted.pxi
    Py_ssize_t p, n_factors, size, n_rows
    # Effects in one group: of the first factor, of the factor with most, and of all together.
    Py_ssize_t q, widest, total_width
    const Py_ssize_t* widths  # by factor
    double tol
    double ridge
    const unsigned char* sloped  # (n_factors, p)
    const unsigned char* held  # over a theta
    const double* values
    const double* roots  # or NULL
    # By row:
    const double* y
    const double* encoded
    const double* rough
    const double* log_base  # These four may be NULL.
    const double* sizes
    const double* weights
    const double* covariates
    const int64_t* keys  # (n_factors, n_rows)
    # By data set:
    const Py_ssize_t* bounds
    Frame* frames
    Py_ssize_t* counts
    double* summary
    double* products  # or NULL

# A request to EVALUATE for more than the cache has.
cdef struct Replicates:
    double* scores  # (replicates, size)
    double* information  # on the coefficients
    double* means  # as in a Job
    double* squares


cdef inline Py_ssize_t width_of(const MixedMap* map, Py_ssize_t factor) noexcept nogil:
    """How many effects each of its groups has."""
    return map.widths[factor]


cdef inline Py_ssize_t place_of(const MixedMap* map, Py_ssize_t factor) noexcept nogil:
    """Of its covariance in a theta."""
    cdef Py_ssize_t place = map.p, earlier
    for earlier in range(factor):
        place += map.widths[earlier] * map.widths[earlier]
    return place


cdef inline Py_ssize_t count_free(const MixedMap* map, Py_ssize_t factor) noexcept nogil:
    """Of the entries of its covariance."""
    cdef Py_ssize_t count = 0, i
    for i in range(width_of(map, factor) ** 2):
        count += not map.held[place_of(map, factor) + i]
    return count


cdef inline bint is_root(const MixedMap* map) noexcept nogil:
    """Whether the last entry of a theta is the root of the dispersion, and not a logarithm."""
    return map.formula == NEGATIVE_BINOMIAL


cdef inline bint has_free_dispersion(const MixedMap* map) noexcept nogil:
    return map.has_dispersion and not map.held[map.size - 1]


cdef inline Py_ssize_t step_matrix_place(const MixedMap* map) noexcept nogil:
    """In a point's cache."""
    return 2 * map.size + NOTES

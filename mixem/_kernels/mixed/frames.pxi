# The data structures of a mixed model's EM map: what it keeps for all data sets (MixedMap), for
# each data set (Frame), and for each point (the cache).

# Operations beyond those of every EM map.
cdef enum:
    START = MOST_OPERATIONS - 1
    SNAP = MOST_OPERATIONS - 2
    TO_PUBLIC = MOST_OPERATIONS - 3

# A data set is stored as lines, each with one value for every row. They are the responses, sizes,
# weights, the offset, the columns of each factor's z, and then the columns of x.
cdef enum:
    OFFSET_LINE = 3

# The entries of a data set's summary. fitting/mixed/em_map.py has the same order.
cdef enum:
    TOTAL  # the sum of the rows' weights
    SCALE  # the residual standard deviation of a normal response, without random effects
    RANK  # the rank of the terms with free coefficients
    DEPENDENT_SLOPES  # the number of linearly dependent random slopes, over all factors
    HAS_REPEATS  # some weight is above 1
    HAS_SIZES  # some number of trials or some exposure is not 1
    EXTREME_RESPONSE  # see `extreme_size`
    EXTREME_TERM
    WORK  # a rough count of the operations of an E-step
    SUMMARY  # the number of entries

# A point's cache holds, in order: the score; the information on each factor's random effects, at
# the offset of its root in theta; these notes; and the matrix that takes the score to the EM step.
cdef enum:
    ERROR  # the estimated quadrature error of the log-likelihood
    IS_SEPARATED  # see `invert_coefficients`
    UNBOUNDED  # see `why_unbounded`
    NOTES  # the number of notes

# A variance is tried at zero if that should change the log-likelihood by less than this.
cdef double NEAR_ZERO = 0.1
cdef double LEAST_DISPERSION = 1e-8  # the least 1 / size, at which a negative binomial is a Poisson
cdef double SEPARATED_VARIANCE = SEPARATED
cdef tuple POINT_ARRAYS = ("theta", "update", "counts", "cache", "collapsed")

# An orthonormal basis of `width` terms of a design matrix. Its vectors are lines, and the inner
# product is the weighted mean over the rows.
cdef struct Basis:
    Py_ssize_t rank
    Py_ssize_t width
    double* transform  # (rank, width): each basis vector as a combination of the terms
    double* loadings  # (width, width): each term as a combination of the basis vectors
    double log_volume  # half the log-determinant of the independent terms' Gram matrix

# One data set, in the working coordinates of coordinates.pxi.
cdef struct Frame:
    Job job
    Py_ssize_t first, n  # its first row in the batch, and its number of rows
    Py_ssize_t* counts  # the number of groups of each factor
    double total  # the sum of the rows' weights
    # The rows' approximate information on a common shift of the linear predictor, before it is
    # multiplied by a normal's precision or a gamma's shape.
    double shift_information
    double log_base  # the part of the log-likelihood that no parameter changes
    double scale  # see SCALE; 1 for other responses
    bint is_exact  # least squares without random effects fits a normal response exactly
    Basis terms  # of the terms with free coefficients
    Basis* slopes  # of each factor's terms with random effects
    double* origin  # the coefficients, in the basis, at which the working coefficients are zero
    double* start  # the automatic starting theta
    double* lines  # see OFFSET_LINE; NULL unless the map `keeps_rows`
    double* summary
    double* memory

cdef struct MixedMap:
    EMMap base
    Job job  # the settings that the E-steps of all data sets share
    void* expectation  # a Python function that replaces the compiled E-step, or NULL
    Formula formula
    bint has_dispersion
    bint reduces  # the rows are compressed by `reduce_rows`, so the E-step does not need them
    bint keeps_rows
    bint is_restricted  # the objective is REML's: see restricted.pxi
    Py_ssize_t p, n_factors, size, n_rows
    # The random effects in one group: of the first factor, of the factor with the most, and of all
    # factors together.
    Py_ssize_t q, widest, total_width
    const Py_ssize_t* widths  # (n_factors,): the random effects in one group of each factor
    double tol
    double ridge  # added to the diagonal of the coefficients' information
    const unsigned char* sloped  # (n_factors, p): the terms that have random effects
    const unsigned char* held  # (size,): the fixed entries of theta
    const double* values  # (size,): the public parameters of the given model
    const double* roots  # of the covariances in `values`; NULL for the automatic start
    # For each row, as in the Columns of fitting/mixed/columns.py:
    const double* y
    const double* encoded
    const double* rough
    const double* log_base  # These four may be NULL.
    const double* sizes
    const double* weights
    const double* covariates
    const int64_t* keys  # (n_factors, n_rows)
    # For each data set:
    const Py_ssize_t* bounds
    Frame* frames
    Py_ssize_t* counts
    double* summary
    double* products  # see `add_slope_products`; or NULL

# A request to EVALUATE for outputs that the cache does not hold.
cdef struct Replicates:
    double* scores  # (replicates, size)
    double* information  # on the coefficients
    double* means  # as in a Job
    double* squares


cdef inline Py_ssize_t width_of(const MixedMap* map, Py_ssize_t factor) noexcept nogil:
    """Return the number of random effects in each group of a factor."""
    return map.widths[factor]


cdef inline Py_ssize_t place_of(const MixedMap* map, Py_ssize_t factor) noexcept nogil:
    """Return the offset of a factor's covariance, or of its root, in the parameter vector."""
    cdef Py_ssize_t place = map.p, earlier
    for earlier in range(factor):
        place += map.widths[earlier] * map.widths[earlier]
    return place


cdef inline Py_ssize_t count_free(const MixedMap* map, Py_ssize_t factor) noexcept nogil:
    """Return the number of entries of a factor's covariance matrix that are not fixed."""
    cdef Py_ssize_t count = 0, i
    for i in range(width_of(map, factor) ** 2):
        count += not map.held[place_of(map, factor) + i]
    return count


cdef inline bint has_root_dispersion(const MixedMap* map) noexcept nogil:
    """Return whether the last entry of theta is the dispersion's square root, as for a negative
    binomial, rather than a logarithm."""
    return map.formula == NEGATIVE_BINOMIAL


cdef inline bint has_free_dispersion(const MixedMap* map) noexcept nogil:
    return map.has_dispersion and not map.held[map.size - 1]


cdef inline Py_ssize_t step_matrix_place(const MixedMap* map) noexcept nogil:
    """Return the offset, in a point's cache, of the matrix that takes the score to the EM step."""
    return 2 * map.size + NOTES

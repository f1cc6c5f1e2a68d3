# Declarations for normal.pyx: the layout of a normal mixture's parameters, and operations on them.
from mixem._kernels.vector.structs cimport DIAGONAL, FULL, PRODUCTS, SQUARES, Plan, plain_plan


# How the covariances are stored.
cdef enum Structure:
    EACH_FULL
    TIED
    EACH_DIAGONAL
    SPHERICAL

# The layout of the parameter vector theta: weights (k,), means (k, d), then covariances
# (blocks, block_size). A block is one stored covariance: there is one if they are tied, and
# otherwise k.
cdef struct Shape:
    Py_ssize_t k
    Py_ssize_t d
    Structure structure
    bint matrices  # whether a block is a full (d, d) matrix
    Py_ssize_t blocks
    Py_ssize_t members  # the number of components that share a block
    Py_ssize_t block_size  # d * d, d or 1
    Py_ssize_t factor_size  # the size of one block's inverse Cholesky factor: d * d or d
    Py_ssize_t size  # of theta

# The arguments of an operation on `count` models. Every array has one row per model, except
# `floors`, which has one per data set. Each operation's docstring names the fields that it uses.
cdef struct Models:
    Shape shape
    Py_ssize_t count
    int threads
    double* workspace  # holds `normal_workspace` doubles
    const double* theta
    const Py_ssize_t* sets  # each model's data set
    const double* floors  # (2, d): the numerical limits of the variances, from `set_floors`
    double* offset  # (k,): the log weight plus the constant of the log-density
    double* factor  # (blocks, factor_size): the inverse Cholesky factors
    const double* results  # a sweep's log-likelihood and statistics
    const double* center  # a parameter vector, about whose means that sweep took its moments
    const unsigned char* fixed_mean  # (k,), the same for all models, or NULL
    double extra_count  # what a prior adds to the divisor of each component's covariance
    double* counts  # (k,)
    double* update  # a parameter vector
    int* floored  # (k,): the number of directions in which a variance was raised to its limit
    unsigned char* moved_far  # (k,): the mean moved so far that the covariance lost digits
    double* vector  # laid out like a parameter vector


cdef inline Shape shape_of(Py_ssize_t k, Py_ssize_t d, Structure structure) noexcept nogil:
    """Return the parameter layout of k normal components on d columns, for this storage."""
    cdef bint matrices = structure == EACH_FULL or structure == TIED
    cdef Py_ssize_t blocks = 1 if structure == TIED else k
    cdef Py_ssize_t factor_size = d * d if matrices else d
    cdef Py_ssize_t block_size = 1 if structure == SPHERICAL else factor_size
    return Shape(
        k, d, structure, matrices, blocks, k // blocks, block_size, factor_size,
        k + k * d + blocks * block_size,
    )


cdef inline Plan plan_of(const Shape* shape) noexcept nogil:
    """Return the plan of the E-step's sweep for normal components with this layout."""
    if shape.matrices:
        return plain_plan(shape.k, shape.d, FULL, PRODUCTS, shape.structure == TIED, False)
    return plain_plan(shape.k, shape.d, DIAGONAL, SQUARES, False, False)


cdef inline double variance_in(
    const Shape* shape, const double* block, Py_ssize_t column
) noexcept nogil:
    """Return one column's variance from a covariance block, however the block is stored."""
    if shape.matrices:
        return block[column * (shape.d + 1)]
    return block[0 if shape.structure == SPHERICAL else column]


cdef Py_ssize_t normal_workspace(const Shape* shape, Py_ssize_t count, int threads) noexcept nogil
cdef void factorize(const Models* models) noexcept nogil
cdef void maximize(const Models* models) noexcept nogil
cdef void apply_floors(const Models* models) noexcept nogil
cdef void score(const Models* models) noexcept nogil
cdef void precondition(const Models* models) noexcept nogil
cdef void pool(
    const Shape* shape, const double* counts, double strength, double* theta, double* scratch
) noexcept nogil
cdef void set_floors(
    const Shape* shape, const double* mean, const double* variance, double* moments,
    double* floors, double* scratch,
) noexcept nogil

from mixem._kernels.vector.structs cimport DIAGONAL, FULL, PRODUCTS, SQUARES, Plan, plain_plan


cdef enum Structure:
    EACH_FULL
    TIED
    EACH_DIAGONAL
    SPHERICAL

# A model is one vector, theta: weights (k,), means (k, d), then covariances (blocks, block_size).
cdef struct Shape:
    Py_ssize_t k
    Py_ssize_t d
    Structure structure
    bint matrices
    Py_ssize_t blocks
    Py_ssize_t members  # components that share a block
    Py_ssize_t block_size
    Py_ssize_t factor_size  # of one block
    Py_ssize_t size  # of theta

# The arguments of an operation on `count` models. Every array has a row for each model, apart
# from floors, which has one for each data set. An operation names the fields that it uses.
cdef struct Models:
    Shape shape
    Py_ssize_t count
    int threads
    double* workspace  # normal_workspace doubles
    const double* theta
    const Py_ssize_t* sets
    const double* floors  # (2, d): see set_floors
    double* offset  # (k,)
    double* factor  # (blocks, factor_size)
    const double* results  # of a sweep
    const double* center  # of that sweep: a theta, whose means were used
    const unsigned char* fixed_mean  # (k,), the same for all models, or NULL
    double extra_count  # that a prior adds to the divisor of each component's covariance
    double* counts  # (k,)
    double* update  # a theta
    int* floored  # (k,): directions in which the floor took hold
    unsigned char* moved_far  # (k,): the mean moved so far that the covariance lost digits
    double* vector  # a theta


cdef inline Shape shape_of(Py_ssize_t k, Py_ssize_t d, Structure structure) noexcept nogil:
    cdef bint matrices = structure == EACH_FULL or structure == TIED
    cdef Py_ssize_t blocks = 1 if structure == TIED else k
    cdef Py_ssize_t factor_size = d * d if matrices else d
    cdef Py_ssize_t block_size = 1 if structure == SPHERICAL else factor_size
    return Shape(
        k, d, structure, matrices, blocks, k // blocks, block_size, factor_size,
        k + k * d + blocks * block_size,
    )


cdef inline Plan plan_of(const Shape* shape) noexcept nogil:
    """Of the E-step."""
    if shape.matrices:
        return plain_plan(shape.k, shape.d, FULL, PRODUCTS, shape.structure == TIED, False)
    return plain_plan(shape.k, shape.d, DIAGONAL, SQUARES, False, False)


cdef inline double variance_in(
    const Shape* shape, const double* block, Py_ssize_t column
) noexcept nogil:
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

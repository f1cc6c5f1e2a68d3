# What the "encoded" families share. Their rows are transformed once before the fit, for example to
# sufficient statistics, and are then swept by the linear, the bit-packed or the pointwise kernel.
#
# Their coefficients are the k log weights, and then an equal number of values for each component.
# Their statistics are the log-likelihood, and then for each component its count and its sums.
from libc.math cimport INFINITY, NAN, isfinite, log
from libc.stdint cimport int64_t

from mixem._kernels.engine.operations cimport Context, Function, Operations, Point
from mixem._kernels.families.family cimport CompiledFamily, Range, Sweep
from mixem._kernels.vector.structs cimport Components, Plan, Rows


# A request to an encoder. Each output is NULL unless it is wanted.
cdef struct Encoding:
    Rows rows
    Rows sizes  # the trials or exposure of each value; its x is NULL if they are all one
    bint assumes_complete  # assume that no value is missing or impossible, which saves columns
    double* columns  # out (width, n)
    unsigned char* bytes  # out (n, width / BITS_PER_BYTE): replaces `columns` for packed rows
    double* log_base  # out (n,): the log base measure, or -inf for a row outside the support
    double* points  # out (n_coordinates, n): coordinates for the starts, NaN where unknown
    unsigned char* outside  # out (n, d): marks the values outside the support, unless missing
    Rows table  # the rows' covariates or error variances, for an encoder that takes them

cdef struct Encoder:
    # Encodes the rows from the third argument up to, but excluding, the fourth. It gives up and
    # returns False if the rows were wrongly assumed to be complete.
    bint (*encode)(const Encoder*, const Encoding*, Py_ssize_t, Py_ssize_t) noexcept nogil
    const void* details  # constants that only `encode` interprets
    Py_ssize_t d
    Py_ssize_t width  # of an encoded row, in numbers or bits
    Py_ssize_t complete_width  # the width of complete rows; zero if those need no encoding
    Py_ssize_t n_coordinates  # of a point
    bint is_packed  # whether rows are encoded as bits
    bint has_float_points  # whether points are float32, to save memory
    bint has_log_base
    Py_ssize_t table_width  # the number of columns of the request's `table`, or zero

# The struct behind the table of operations of an encoded family.
cdef struct Encoded:
    Operations operations
    Plan plan  # for rows of the full width
    Py_ssize_t complete_width
    const unsigned char* is_free  # (parameters, k), or NULL if none is fixed
    double shrinkage  # the number of average rows that the conjugate prior adds to each component
    const double* average  # per data set: the statistics of an average row, or what GUESS needs
    Py_ssize_t average_size
    const Operations* single  # the family with one component, if `average` holds statistics
    Py_ssize_t n_keys  # the number of keys that SORT_KEYS writes per component


cdef bint encode_rows(const Encoder* encoder, const Encoding* request, int threads) noexcept nogil
cdef double log_factorial(double n) noexcept nogil
cdef double log_choose(double n, double m) noexcept nogil
cdef void sweep_sums(
    Context* context, const Sweep* request, Plan plan, const Components* model, double* results
) noexcept nogil
cdef void sweep_terms(const Operations* table, Context* context, Point* point) noexcept nogil
cdef void average_statistics(
    const Operations* single, Context* context, Sweep rows, double* memory
) noexcept nogil
cdef void bind_encoded(const Operations* table, Context* context, Point* point) noexcept nogil
cdef void set_up_encoded(
    Encoded* family, Plan plan, Py_ssize_t d, Py_ssize_t n_parameters, Py_ssize_t n_coefficients,
    Py_ssize_t n_sums,
) noexcept nogil


cdef inline double impossible() noexcept nogil:
    """Return the finite stand-in for a coefficient of -inf.

    Unlike -inf, it gives zero when it is multiplied by a statistic of zero.
    """
    return -1e200


cdef inline double fewest_events() noexcept nogil:
    """Return the expected number of events below which an estimate counts as on the boundary.

    See _support/conditions.py.
    """
    return 0.01


cdef inline Range dispersion_range() noexcept nogil:
    """Return the range of an overdispersion parameter. No data set can tell its floor from zero."""
    return Range(0, INFINITY, 1e-8, 1e8)


cdef inline bint is_count(double x) noexcept nogil:
    """Return whether x is a non-negative whole number, or +inf.

    Every double from 2^52 on is whole. The cast is much faster than the C library's floor.
    """
    return x >= 0 and (x >= 4503599627370496.0 or x == <int64_t>x)


cdef inline bint is_estimated(
    const Encoded* family, Py_ssize_t parameter, Py_ssize_t c
) noexcept nogil:
    """Return whether this parameter of component c is estimated, and not fixed."""
    return family.is_free == NULL or family.is_free[parameter * family.operations.k + c]


cdef inline void write_offsets(const Operations* table, Point* point, bint is_valid) noexcept nogil:
    """Write the log weights as the first k coefficients, or NaN if the model is invalid."""
    cdef Py_ssize_t c
    for c in range(table.k):
        point.coefficients[c] = log(point.theta[c]) if is_valid else NAN


cdef inline double* coefficients_of(
    const Operations* table, const Point* point, Py_ssize_t c
) noexcept nogil:
    """Return a pointer to component c's coefficients."""
    return point.coefficients + table.k + c * (table.coefficient_size // table.k - 1)


cdef inline double* statistics_of(
    const Operations* table, const Point* point, Py_ssize_t c
) noexcept nogil:
    """Return a pointer to component c's statistics, which begin with its count."""
    return point.statistics + 1 + c * ((table.statistics_size - 1) // table.k)


cdef inline double finite_or_zero(double value) noexcept nogil:
    return value if isfinite(value) else 0


cdef inline Py_ssize_t encoded_width(
    const Encoder* encoder, const Encoding* request
) noexcept nogil:
    """Return the width of an encoded row, which depends on whether the rows are assumed complete.
    """
    return encoder.complete_width if request.assumes_complete else encoder.width


cdef inline bint writes_log_base(const Encoder* encoder, const Encoding* request) noexcept nogil:
    """Return whether the request needs a `log_base` array. Complete bit-packed rows do not."""
    return encoder.has_log_base and not (encoder.is_packed and request.assumes_complete)


cdef class RowEncoder:
    cdef Encoder encoder
    cdef bint run(self, Encoding* request, x, sizes, table, int threads) except -1

cdef class EncodedFamily(CompiledFamily):
    cdef Encoded* encoded
    cdef int adopt(self, Encoded* encoded, size_t size) except -1

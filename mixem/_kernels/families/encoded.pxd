# What the families share whose rows are encoded once, before the fit, and then swept by the linear,
# the packed or the pointwise kernel.
#
# Their coefficients are the k log weights and then equally many numbers for each component. Their
# statistics are, for each component, its count and then its sums.
from libc.math cimport INFINITY, NAN, isfinite, log
from libc.stdint cimport int64_t

from mixem._kernels.engine.operations cimport Context, Function, Operations, Point
from mixem._kernels.families.family cimport CompiledFamily, Range, Sweep
from mixem._kernels.vector.structs cimport Components, Plan, Rows


# A request to an encoder. Each output is NULL unless it is wanted.
cdef struct Encoding:
    Rows rows
    Rows sizes  # the trials or exposure of each value; its x is NULL if they are all one
    bint assumes_complete  # that no value is missing or impossible, which saves columns
    double* columns  # out (width, n)
    unsigned char* bytes  # out (n, width / BITS_PER_BYTE): in place of columns, if they are packed
    double* log_base  # out (n,): -inf for a row outside the support
    double* points  # out (n_coordinates, n), for the starts: NaN where they are unknown
    unsigned char* outside  # out (n, d): the values that are neither possible nor missing
    Rows table  # the rows' covariates or error variances, for an encoder that takes them

cdef struct Encoder:
    # Encodes the rows from the first to below the second number. It gives up and returns False if
    # they were wrongly assumed to be complete.
    bint (*encode)(const Encoder*, const Encoding*, Py_ssize_t, Py_ssize_t) noexcept nogil
    const void* details
    Py_ssize_t d
    Py_ssize_t width  # of an encoded row, in numbers or bits
    Py_ssize_t complete_width  # the same if all are complete; zero if they then stay as they are
    Py_ssize_t n_coordinates
    bint is_packed
    bint has_float_points  # float32, to save memory
    bint has_log_base
    Py_ssize_t table_width

cdef struct Encoded:
    Operations operations
    Plan plan  # for rows of the full width
    Py_ssize_t complete_width
    # theta, cache, with the weight of one row as `value` -> vector: 1 for each parameter that is at
    # an end of its range. It may be NULL.
    Function mark_boundary
    const unsigned char* is_free  # (parameters, k), or NULL if none is fixed
    double shrinkage  # the conjugate prior adds so many average rows to each component
    const double* average  # by data set: the statistics of an average row, or what GUESS needs
    Py_ssize_t average_size
    const Operations* single  # the same family with one component, if the average is of statistics
    Py_ssize_t n_keys  # that SORT_KEYS gives each component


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
    """Stands for a coefficient of -inf, which times a statistic of zero must give zero."""
    return -1e200


cdef inline double fewest_events() noexcept nogil:
    """An estimate that accounts for fewer is on the boundary: see _support/conditions.py."""
    return 0.01


cdef inline Range dispersion_range() noexcept nogil:
    """Of an overdispersion. At the floor, no data set can tell it from zero."""
    return Range(0, INFINITY, 1e-8, 1e8)


cdef inline bint is_count(double x) noexcept nogil:
    """Every double from 2^52 on is whole. The cast is much faster than the C library's floor."""
    return x >= 0 and (x >= 4503599627370496.0 or x == <int64_t>x)


cdef inline bint is_estimated(
    const Encoded* family, Py_ssize_t parameter, Py_ssize_t c
) noexcept nogil:
    return family.is_free == NULL or family.is_free[parameter * family.operations.k + c]


cdef inline void write_offsets(const Operations* table, Point* point, bint is_valid) noexcept nogil:
    cdef Py_ssize_t c
    for c in range(table.k):
        point.coefficients[c] = log(point.theta[c]) if is_valid else NAN


cdef inline double* coefficients_of(
    const Operations* table, const Point* point, Py_ssize_t c
) noexcept nogil:
    return point.coefficients + table.k + c * (table.coefficient_size // table.k - 1)


cdef inline double* statistics_of(
    const Operations* table, const Point* point, Py_ssize_t c
) noexcept nogil:
    return point.statistics + 1 + c * ((table.statistics_size - 1) // table.k)


cdef inline double finite_or_zero(double value) noexcept nogil:
    return value if isfinite(value) else 0


cdef inline Py_ssize_t encoded_width(
    const Encoder* encoder, const Encoding* request
) noexcept nogil:
    return encoder.complete_width if request.assumes_complete else encoder.width


cdef inline bint writes_log_base(const Encoder* encoder, const Encoding* request) noexcept nogil:
    return encoder.has_log_base and not (encoder.is_packed and request.assumes_complete)


cdef class RowEncoder:
    cdef Encoder encoder
    cdef bint run(self, Encoding* request, x, sizes, table, int threads) except -1

cdef class EncodedFamily(CompiledFamily):
    cdef Encoded* encoded
    cdef int adopt(self, Encoded* encoded, size_t size) except -1

# The E-step of normal components whose values are observed with known noise: extreme deconvolution
# (Bovy, Hogg and Roweis 2011).
#
# The coefficients are the log weights, the means, and each component's covariance V or its
# diagonal. With T = V + noise and u = T^-1 (x - mean), vector/noisy.pxi sums u, u u' - T^-1, T^-1
# and the squared diagonal of T^-1. A component's statistics begin with the expected moments of the
# noise-free values, and end with those four sums. The moments are
#
#     the count n,    V sum(u),    V sum(u u' - T^-1) V + n V.
from mixem._kernels.vector.structs cimport NOISY, NOISY_DIAGONAL, TERMS, extra_size


cdef void noisy_prepare(const Operations* table, Context* context, Point* point) noexcept nogil:
    """PREPARE: validate theta, and write the log weights, the means and the covariances themselves.
    """
    cdef const Noisy* family = <const Noisy*>table
    cdef const Shape* shape = &family.normal.shape
    cdef Py_ssize_t d = shape.d, c, j
    cdef double* out = covariances_in(&family.normal, point.coefficients)
    cdef const double* covariance
    prepare(table, context, point)
    for c in range(shape.k):
        covariance = covariance_of(shape, point.theta, c)
        if not isnan(point.coefficients[c]):
            point.coefficients[c] = log(point.theta[c])
        for j in range(d * family.n):
            out[j] = covariance[j] if family.n > 1 else variance_in(shape, covariance, j)
        out += d * family.n


cdef void expect_moments(
    const Noisy* family, const double* covariance, const double* sums, bint is_full,
    double* statistics, double* scratch,
) noexcept nogil:
    """Fill in one component's statistics from the kernel's `sums`: see the top of this file.

    On entry, `statistics[0]` must hold the component's count.
    """
    cdef Py_ssize_t d = family.normal.shape.d, n = family.n, size = d * d if is_full else d, i, j
    cdef double* products = statistics + 1 + d
    cdef double* terms = products + family.normal.shape.factor_size
    cdef Py_ssize_t step = 1 + d * family.normal.shape.matrices, place
    memcpy(terms, sums, d * sizeof(double))
    memcpy(terms + d + 2 * d * n, sums + d + 2 * size, d * sizeof(double))
    for i in range(d):
        for j in range(n):  # the kernel fills only the lower triangles
            place = i if not is_full else i * (d + 1) if n == 1 else max(i, j) * d + min(i, j)
            terms[d + i * n + j] = sums[d + place]
            terms[d + (d + i) * n + j] = sums[d + size + place]
        statistics[1 + i] = dot(covariance + i * n, terms + i // n * n, n)
    if n > 1:
        memcpy(products, terms + d, d * d * sizeof(double))
        sandwich(d, 1, covariance, products, scratch)
        add_scaled(products, statistics[0], covariance, d * d)
        return
    for i in range(d):
        products[i * step] = (covariance[i] * terms[d + i] + statistics[0]) * covariance[i]


cdef void noisy_sweep(const Operations* table, Context* context, Point* point) noexcept nogil:
    """SWEEP: run the E-step on noisy rows, and write the expected noise-free moments.

    If the errors are correlated, diagonal covariances are swept as full matrices.
    """
    cdef const Noisy* family = <const Noisy*>table
    cdef const Sweep* request = <const Sweep*>point.request
    cdef Py_ssize_t k = table.k, d = table.d, each = (table.statistics_size - 1) // k, c, j
    cdef bint is_full = family.n > 1 or request.columns > 2 * d
    cdef bint embeds = is_full and family.n == 1
    cdef Plan plan = noisy_plan(k, d, request.columns, is_full)
    cdef Components model
    point_components_at(&family.normal, point, &model)
    cdef const double* covariances = model.factor
    cdef double* results = allocate(context, result_size(&plan) + embeds * k * d * d)
    if results == NULL:
        return
    cdef double* matrices = results + result_size(&plan)
    model.center = NULL
    if embeds:
        model.factor = <double*>memset(matrices, 0, k * d * d * sizeof(double))
        for j in range(k * d):
            matrices[j * d + j % d] = covariances[j]
    memset(point.statistics, 0, table.statistics_size * sizeof(double))
    if sweep_with(context, request, plan, &model, results):
        for c in range(k * request.wants_statistics):
            point.statistics[1 + c * each] = results[1 + c]
            expect_moments(
                family, covariances + c * d * family.n, results + 1 + k + c * extra_size(&plan),
                is_full, point.statistics + 1 + c * each, context.scratch,
            )
    point.statistics[0] = results[0]
    release(context, results)


cdef inline Plan noisy_plan(
    Py_ssize_t k, Py_ssize_t d, Py_ssize_t columns, bint is_full
) noexcept nogil:
    """Return the plan of a sweep over noisy rows of d values, encoded in `columns` numbers."""
    cdef Plan plan = plain_plan(
        k, columns, NOISY if is_full else NOISY_DIAGONAL, TERMS, False, False
    )
    plan.variables = d
    return plan


cdef bint encode_noisy(
    const Encoder* encoder, const Encoding* request, Py_ssize_t first, Py_ssize_t stop
) noexcept nogil:
    """Encode each row as its values, its error variances, and any error covariances.

    The covariances are those below the diagonal. A missing value becomes a zero with an infinite
    variance.
    """
    cdef Py_ssize_t n = request.rows.n, d = encoder.d, i, j, other
    cdef bint has_matrices = encoder.width > 2 * d
    cdef double* below
    cdef double x, variance
    for i in range(first, stop):
        below = request.columns + 2 * d * n + i
        for j in range(d):
            x = cell(&request.rows, i, j)
            variance = cell(&request.table, i, j * (d + 1) if has_matrices else j)
            request.columns[j * n + i] = 0 if isnan(x) else x
            request.columns[(d + j) * n + i] = INFINITY if isnan(x) else variance
            for other in range(j if has_matrices else 0):
                below[0], below = cell(&request.table, i, j * d + other), below + n
    return True


cdef class NoisyEncoder(RowEncoder):
    """The row encoder for values with known measurement noise.

    Its `table` has d error variances per row or, with `has_matrices`, a flattened (d, d)
    covariance.
    """

    def __cinit__(self, Py_ssize_t d, bint has_matrices):
        cdef Py_ssize_t width = d * (d + 3) // 2 if has_matrices else 2 * d
        cdef Py_ssize_t given = d * d if has_matrices else d
        self.encoder = Encoder(encode_noisy, NULL, d, width, width, 0, False, False, False, given)

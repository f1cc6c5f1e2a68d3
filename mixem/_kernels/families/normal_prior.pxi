# The normal-inverse-Wishart prior (Fraley and Raftery 2007). A component with mean m and covariance
# matrix C adds to the objective, under every structure,
#
#     -(divisor log det C + trace(C^-1 scale) + shrinkage (m - mean)' C^-1 (m - mean)) / 2.
#
# So the M-step acts as if there were `shrinkage` more rows at the prior's mean, and `scale` were
# added to the sum of squares.
from libc.math cimport log

from mixem._kernels.families.normal cimport Shape
from mixem._kernels.support.arrays cimport matrix, strided
from mixem._kernels.support.runtime cimport add_scaled, dot


cdef void add_prior_rows(
    const Shape* shape, const Conjugate* prior, Py_ssize_t set, const double* centers,
    double* statistics,
) noexcept nogil:
    """Add the prior's pseudo-observations to the moments of k components about `centers`, in place.
    """
    cdef Py_ssize_t d = shape.d, c, i, j
    cdef const double* mean = prior.mean + set * d
    cdef double* products
    cdef double away
    for c in range(shape.k):
        products = statistics + 1 + d
        statistics[0] += prior.shrinkage
        add_scaled(products, 1, prior.scale + set * shape.factor_size, shape.factor_size)
        for i in range(d):
            away = mean[i] - centers[c * d + i]
            statistics[1 + i] += prior.shrinkage * away
            if not shape.matrices:
                products[i] += prior.shrinkage * (away * away)
            for j in range(d * shape.matrices):
                products[i * d + j] += prior.shrinkage * (away * (mean[j] - centers[c * d + j]))
        statistics = products + shape.factor_size


cdef void log_prior(const Operations* table, Context* context, Point* point) noexcept nogil:
    """LOG_PRIOR: write the log normal-inverse-Wishart density, up to a constant.

    For a component with mean m and C^-1 = F' F, row i of the triangular F, called f, adds

        divisor log f_i - (f' scale f + shrinkage (f' (m - mean))^2) / 2.
    """
    cdef const Normal* family = <const Normal*>table
    cdef const Shape* shape = &family.shape
    cdef Models models
    cdef Py_ssize_t d = shape.d, c, i, j, first
    cdef const double* scale = family.prior.scale + point.set * shape.factor_size
    cdef const double* mean = family.prior.mean + point.set * d
    cdef const double* row
    cdef double away, trace
    point_models_at(family, context, point, &models)
    models.floors, models.offset = NULL, allocate(context, table.coefficient_size)
    if models.offset == NULL:
        return
    models.factor, point.value = models.offset + shape.k, 0
    normal.factorize(&models)
    for c in range(shape.k):
        if isnan(models.offset[c]):
            point.value = -INFINITY
            break
        for i in range(d):
            row = models.factor + c % shape.blocks * shape.factor_size + i * d * shape.matrices
            first, away, trace = 0 if shape.matrices else i, 0, 0
            for j in range(first, i + 1):
                away += row[j] * (point.theta[shape.k + c * d + j] - mean[j])
                trace += row[j] * (
                    dot(scale + j * d, row, i + 1) if shape.matrices else scale[j] * row[j]
                )
            point.value += family.prior.divisor * log(row[i])
            point.value -= (trace + family.prior.shrinkage * away * away) / 2
    release(context, models.offset)


def add_prior(Covariances structure not None, double shrinkage, mean, scale, centers, results):
    """Add the prior's pseudo-observations to several sweeps' results on one data set, in place."""
    cdef const Shape* shape = &structure.shape
    cdef Py_ssize_t count = len(results), size = 1 + shape.k * (1 + shape.d + shape.factor_size), i
    cdef Conjugate prior = Conjugate(
        shrinkage, 0, matrix(mean, 1, shape.d), matrix(scale, 1, shape.factor_size)
    )
    cdef const double* first_centers = matrix(centers, count, shape.k * shape.d)
    cdef Py_ssize_t stride
    cdef double* first = strided(results, count, size, &stride)
    for i in range(count):
        add_prior_rows(
            shape, &prior, 0, first_centers + i * shape.k * shape.d, first + i * stride + 1
        )

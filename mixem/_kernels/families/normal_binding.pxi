# BIND for normal components: the numerical limits of the variances, and the prior's defaults.
from mixem._kernels.engine.arena cimport take_doubles, take_zeros
from mixem._kernels.families.family cimport Binding, force_constant_columns, moments_about
from mixem._kernels.vector.structs cimport PRODUCTS


cdef void bind_prior(Normal* family, const Binding* binding) noexcept nogil:
    """Fill in the prior's default mean and scale from the data set's mean and variances."""
    cdef Py_ssize_t d = family.shape.d, j
    cdef double* scale
    if family.prior.has_mean_of_data:
        family.prior.mean = binding.mean
    if family.prior.variance_divisor:
        scale = <double*>take_zeros(binding.arena, family.shape.factor_size, sizeof(double))
        family.prior.scale = scale
        for j in range(0 if scale == NULL else d):
            scale[j * (1 + d * family.shape.matrices)] = (
                binding.variance[j] / family.prior.variance_divisor
            )


cdef void bind_normal(const Operations* table, Context* _context, Point* point) noexcept nogil:
    """BIND: compute one data set's numerical limits, and mark its constant or dependent columns."""
    cdef Normal* family = <Normal*>table
    cdef Binding* binding = <Binding*>point.request
    cdef Py_ssize_t d = table.d, j
    cdef double* limits = take_doubles(binding.arena, 3 * d + 1 + family.shape.factor_size)
    cdef double* products = NULL
    if family.finds_dependence:
        products = moments_about(binding.arena, binding.points, d, PRODUCTS, binding.mean)
    if limits == NULL:
        return
    normal.set_floors(
        &family.shape, binding.mean, binding.variance, products, limits, limits + 2 * d
    )
    for j in range(2 * d * family.has_equal_limits):
        limits[0] = min(limits[0], limits[j])
    for j in range(2 * d * family.has_equal_limits):
        limits[j] = limits[0]
    if family.pattern.code[1] != b"I":
        for j in range(d):
            binding.forced_columns[j] = limits[d + j] > limits[j]
        force_constant_columns(binding)
    limits[2 * d] = binding.total / binding.row_weight
    family.limits, family.rows, family.row_weight = limits, limits + 2 * d, &binding.row_weight
    family.mean, family.variance = binding.mean, binding.variance
    bind_prior(family, binding)

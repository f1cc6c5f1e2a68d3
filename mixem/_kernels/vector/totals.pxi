# The accumulators ("totals") of a chunk's sufficient statistics.
#
# They have one of two layouts: by lane (moments.pxi), or by column for wide data
# (wide_moments.pxi).
from mixem._kernels.vector.simd cimport LANES, SCALAR_BYTES, scalar, vec, vsum
from mixem._kernels.vector.structs cimport PRODUCTS, Plan, statistic_size


cdef inline Py_ssize_t scratch_size(const Plan* plan) noexcept nogil:
    """Return the scalars of tile scratch space that the density and moment kernels need."""
    cdef Py_ssize_t for_moments = (plan.d + 4) * PITCH if plan.moments == PRODUCTS else PITCH
    if is_sparse(plan):
        for_moments += plan.k * STRIDE // SCALAR_BYTES
    if is_wide(plan):
        for_moments = wide_scratch_size(plan.d)
    return max(for_moments, density_scratch_size(plan))


cdef inline Py_ssize_t totals_stride(const Plan* plan) noexcept nogil:
    """Return the number of scalars from one component's totals to the next component's."""
    if is_wide(plan):
        return (2 + wide_width(plan.d)) * wide_width(plan.d)
    return statistic_size(plan.moments, plan.d) * LANES


cdef inline void add_any_moments(
    const Plan* plan, const Tile* tile, const scalar* center, scalar* totals
) noexcept nogil:
    """Add a tile's posterior-weighted moments to the totals, in the layout that the plan uses."""
    if is_wide(plan):
        add_wide_moments(plan, tile, center, totals)
    else:
        add_moments(plan, tile, center, <vec*>totals)


cdef void gather_totals(const Plan* plan, const scalar* totals, double* statistics) noexcept nogil:
    """Convert the totals to each component's statistics, with full symmetric product matrices."""
    cdef Py_ssize_t d = plan.d
    cdef Py_ssize_t size = statistic_size(plan.moments, d)
    cdef Py_ssize_t width = wide_width(d)
    cdef Py_ssize_t _component, i, j
    cdef double* products
    for _component in range(plan.k):
        products = statistics + 1 + d
        if is_wide(plan):
            statistics[0] = totals[0]
            for i in range(d):
                statistics[1 + i] = totals[width + i]
                for j in range(i + 1):
                    products[i * d + j] = products[j * d + i] = totals[(2 + i) * width + j]
            totals += (2 + width) * width
        else:
            for i in range(1 + d if plan.moments == PRODUCTS else size):
                statistics[i] = vsum((<const vec*>totals)[i])
            for i in range(d if plan.moments == PRODUCTS else 0):
                for j in range(i + 1):
                    products[i * d + j] = products[j * d + i] = vsum(
                        (<const vec*>totals)[1 + d + i * d + j]
                    )
            totals += size * LANES
        statistics += size

# The fused sweep over one chunk of rows, on one thread.
from libc.string cimport memset

from mixem._kernels.simd cimport BLOCK, LANES, splat, vec, vsum
from mixem._kernels.structs cimport (
    LINE, PRODUCTS, TILE, Components, Plan, RowOutputs, Rows, round_up, statistic_size,
)


cdef inline Py_ssize_t scratch_size(const Plan* plan) noexcept nogil:
    if is_wide(plan):
        return wide_scratch_size(plan.d)
    if plan.moments == PRODUCTS:
        return (plan.d + 4) * PITCH
    return round_up(plan.d * BLOCK * LANES, LINE)


cdef inline Py_ssize_t totals_size(const Plan* plan) noexcept nogil:
    if is_wide(plan):
        return plan.k * (2 + wide_width(plan.d)) * wide_width(plan.d)
    return round_up(plan.k * statistic_size(plan.moments, plan.d) * LANES, LINE)


cdef Py_ssize_t chunk_workspace(const Plan* plan) noexcept nogil:
    """Doubles that sweep_chunk needs, a multiple of LINE."""
    return (plan.d + plan.k + 3) * PITCH + scratch_size(plan) + totals_size(plan)


cdef void gather_totals(const Plan* plan, const double* totals, double* statistics) noexcept nogil:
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


cdef void sweep_chunk(
    const Plan* plan, const Rows* rows, const Components* model, const RowOutputs* outputs,
    Py_ssize_t first, Py_ssize_t stop, double* workspace, double* result,
) noexcept nogil:
    """Sweep rows [first, stop).

    workspace: chunk_workspace doubles, starting on a cache line.
    outputs:   out, or NULL. Labels need a hard plan.
    result:    out: the log-likelihood, then each component's statistics.
    """
    cdef Tile tile
    tile.x = <vec*>workspace
    tile.joint = tile.x + plan.d * STRIDE
    tile.weight = tile.joint + plan.k * STRIDE
    cdef vec* winner = tile.weight + STRIDE
    cdef vec* log_density = winner + STRIDE
    tile.scratch = log_density + STRIDE
    cdef double* totals = <double*>tile.scratch + scratch_size(plan)
    cdef vec log_likelihood = splat(0)
    if outputs == NULL or outputs.log_density == NULL:
        log_density = NULL
    memset(totals, 0, totals_size(plan) * sizeof(double))

    while first < stop:
        load_tile(&tile, rows, first, stop, plan.d, model.center)
        log_joint_densities(plan, model, &tile)
        if plan.power != 1:
            temper(&tile, plan.k, plan.power)
        if rows.label != NULL:
            rule_out_other_labels(&tile, plan.k, rows.label + first)
        if plan.hard:
            log_likelihood = log_likelihood + hard_posteriors(&tile, plan.k, log_density, winner)
        else:
            log_likelihood = log_likelihood + soft_posteriors(&tile, plan.k, log_density)
        if plan.draws > 0:
            draw_posteriors(&tile, plan.k, plan.draws, plan.seed)
        if outputs != NULL:
            write_rows(&tile, plan.k, <double*>log_density, <double*>winner, outputs)
        if is_wide(plan):
            add_wide_moments(plan, &tile, model.center, totals)
        else:
            add_moments(plan, &tile, model.center, <vec*>totals)
        first += TILE

    result[0] = vsum(log_likelihood)
    gather_totals(plan, totals, result + 1)

# A fast E-step for two to four univariate normal components, the commonest model in a batch.
#
# With one column, the densities and the moments have too little arithmetic to pay for separate
# loops. So they are computed in registers, within the loops that compute posterior probabilities.
from libc.math cimport M_SQRT1_2

from mixem._kernels.vector.simd cimport BLOCK, splat, vec
from mixem._kernels.vector.structs cimport DIAGONAL, FULL, PRODUCTS, SQUARES


cdef inline bint is_one_column(const Plan* plan, const Rows* rows) noexcept nogil:
    """Return whether `sweep_one_column` can run this plan, if no per-row outputs are wanted."""
    return (
        plan.d == 1 and 2 <= plan.k <= 4 and plan.density in (FULL, DIAGONAL)
        and plan.moments in (SQUARES, PRODUCTS) and plan.power == 1
        and not (plan.has_missing or plan.hard or plan.draws or rows.label != NULL)
    )


cdef void add_one_column(
    Width* width, const Plan* plan, const Model* model, const Tile* tile, vec* top, vec* total,
    vec* totals,
) noexcept nogil:
    """Compute a tile's posteriors under univariate normals and accumulate their moments.

    `width` gives the number of components. `top` and `total` receive the two parts of each row's
    log-sum-exp, as in posterior.pxi.
    """
    cdef Py_ssize_t k = sizeof(width[0]), vectors = tile.vectors, block, c, v
    cdef const vec* x = tile.x
    cdef const vec* weight = tile.weight
    cdef scalar offset[4]
    cdef scalar mean[4]
    cdef scalar factor[4]
    cdef vec center[4]
    cdef vec sums[4][3]
    cdef vec joint[4]
    cdef Comparisons found
    cdef vec z
    for c in range(k):
        offset[c], mean[c], center[c] = model.offset[c], model.location[c], splat(model.center[c])
        factor[c] = M_SQRT1_2 * model.factor[0 if plan.shared_factor else c]
        sums[c][0], sums[c][1], sums[c][2] = splat(0), totals[3 * c + 1], totals[3 * c + 2]
    for v in range(vectors):
        for c in range(k):
            z = factor[c] * (x[v] - mean[c])
            joint[c] = offset[c] - z * z
        top[v] = compare_few(k, joint, 1, &found, v)
    for block in range(vectors // BLOCK):
        exponentiate_smaller(k, &found, block * BLOCK)
    for v in range(vectors):
        total[v] = share_among_few(k, &found, v, top[v], weight[v], joint, 1)
        for c in range(k):
            sums[c][0] = sums[c][0] + joint[c]
            add_squares(1, x + v, joint[c], center + c, &sums[c][1], &sums[c][2])
    for c in range(k):
        totals[3 * c] = totals[3 * c] + sums[c][0]
        totals[3 * c + 1], totals[3 * c + 2] = sums[c][1], sums[c][2]


cdef inline vec sweep_one_column(
    const Plan* plan, const Model* model, Tile* tile, vec* totals
) noexcept nogil:
    """Run the E-step of a univariate normal mixture on a tile, adding its statistics to `totals`.

    Returns the log-likelihood by lane, as `soft_posteriors` does.
    """
    cdef vec top[STRIDE]
    cdef vec total[STRIDE]
    prefetch_ahead(tile, LONG_TILE // PER_LINE)
    if plan.k == 2:
        add_one_column(<Two*>NULL, plan, model, tile, top, total, totals)
    elif plan.k == 3:
        add_one_column(<Three*>NULL, plan, model, tile, top, total, totals)
    else:
        add_one_column(<Four*>NULL, plan, model, tile, top, total, totals)
    return tile_log_likelihood(tile, plan.k, top, total, NULL)

# The E-step of a mixture of factor analysers, without forming a d x d matrix.
#
# A component's `factor` holds 1 / sqrt(noise variance) (d,), the regression B of the factors on
# z = x - mean (rank, d), and the loadings L (d, rank). With the factor scores f = B z and the
# residual r = z - L f, the squared Mahalanobis distance is |r / sqrt(noise)|^2 + |f|^2, which is
# free of cancellation.
#
# The statistics are the SQUARES of r. The extra statistics are the posterior-weighted sums of
# f (rank,), r f' (d, rank) and f f' (rank, rank).
from mixem._kernels.vector.simd cimport BLOCK, splat, vec
from mixem._kernels.vector.structs cimport Components, Plan, extra_size, factor_size


cdef inline void residual_block(
    Py_ssize_t rank, const vec* x, double mean, const double* loadings, const vec* scores, vec* out
) noexcept nogil:
    """Compute one column's residual, x - mean - loadings . scores, for BLOCK vectors of rows."""
    cdef vec residual[BLOCK]
    cdef Py_ssize_t a, v
    for v in range(BLOCK):
        residual[v] = x[v] - mean
    for a in range(rank):
        for v in range(BLOCK):
            residual[v] = residual[v] - loadings[a] * scores[a * STRIDE + v]
    for v in range(BLOCK):
        out[v] = residual[v]


cdef void factor_densities(
    const Plan* plan, const Components* model, Tile* tile, vec* latent
) noexcept nogil:
    """Compute a tile's log joint densities under factor analysers.

    The factor scores f are left in `latent`, with shape (k, rank, STRIDE).
    """
    cdef Py_ssize_t d = plan.d
    cdef Py_ssize_t rank = plan.rank
    cdef const double* mean
    cdef const double* factor
    cdef const vec* x
    cdef vec* scores
    cdef vec total[BLOCK]
    cdef vec term[BLOCK]
    cdef Py_ssize_t c, block, a, j, v
    for c in range(plan.k):
        mean, factor = model.location + c * d, model.factor + c * factor_size(plan)
        for block in range(tile.vectors // BLOCK):
            prefetch_ahead(tile, 8)
            x, scores = tile.x + block * BLOCK, latent + c * rank * STRIDE + block * BLOCK
            for v in range(BLOCK):
                total[v] = splat(0)
            for a in range(rank):
                for v in range(BLOCK):
                    term[v] = splat(0)
                for j in range(d):
                    for v in range(BLOCK):
                        term[v] = term[v] + factor[(1 + a) * d + j] * (x[j * STRIDE + v] - mean[j])
                for v in range(BLOCK):
                    scores[a * STRIDE + v] = term[v]
                    total[v] = total[v] + term[v] * term[v]
            for j in range(d):
                residual_block(
                    rank, x + j * STRIDE, mean[j], factor + (1 + rank) * d + j * rank, scores, term
                )
                for v in range(BLOCK):
                    term[v] = term[v] * factor[j]
                    total[v] = total[v] + term[v] * term[v]
            for v in range(BLOCK):
                tile.joint[c * STRIDE + block * BLOCK + v] = model.offset[c] - 0.5 * total[v]


cdef inline void add_inner_product(
    const Tile* tile, const vec* one, const vec* other, vec* total
) noexcept nogil:
    """Add the sum of one * other over a tile's rows to `total`, by lane."""
    cdef vec even = total[0]
    cdef vec odd = splat(0)
    cdef Py_ssize_t v
    for v in range(0, tile.vectors, 2):
        even = even + one[v] * other[v]
        odd = odd + one[v + 1] * other[v + 1]
    total[0] = even + odd


cdef void add_factor_moments(
    const Plan* plan, const Components* model, const Tile* tile, vec* latent, vec* totals,
    vec* extras,
) noexcept nogil:
    """Accumulate the weighted moments of a tile's residuals and factor scores (in `latent`)."""
    cdef Py_ssize_t d = plan.d
    cdef Py_ssize_t rank = plan.rank
    cdef vec* weighted = latent + plan.k * rank * STRIDE
    cdef vec* residual = tile.scratch
    cdef const vec* posterior = tile.joint
    cdef const vec* scores = latent
    cdef const double* loadings
    cdef vec* products
    cdef vec sums, squares
    cdef Py_ssize_t c, block, a, b, j, v
    for c in range(plan.k):
        loadings = model.factor + c * factor_size(plan) + (1 + rank) * d
        totals[0] = totals[0] + posterior_total(tile, c)
        for a in range(rank):
            for v in range(tile.vectors):
                weighted[a * STRIDE + v] = posterior[v] * scores[a * STRIDE + v]
            add_inner_product(tile, posterior, scores + a * STRIDE, extras + a)
            products = extras + (1 + d + a) * rank
            for b in range(rank):
                add_inner_product(tile, weighted + a * STRIDE, scores + b * STRIDE, products + b)
        for j in range(d):
            for block in range(tile.vectors // BLOCK):
                v = block * BLOCK
                residual_block(
                    rank, tile.x + j * STRIDE + v, model.location[c * d + j], loadings + j * rank,
                    scores + v, residual + v,
                )
            sums, squares = totals[1 + j], totals[1 + d + j]
            for v in range(tile.vectors):
                sums = sums + posterior[v] * residual[v]
                squares = squares + (posterior[v] * residual[v]) * residual[v]
            totals[1 + j], totals[1 + d + j] = sums, squares
            products = extras + (1 + j) * rank
            for a in range(rank):
                add_inner_product(tile, weighted + a * STRIDE, residual, products + a)
        posterior += STRIDE
        scores += rank * STRIDE
        totals += 1 + 2 * d
        extras += extra_size(plan)

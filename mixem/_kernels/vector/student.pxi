# Student t components: normal ones in which each row has a latent precision u (NKM 4.2.1).
#
# A component's `tails` are its df, and then for 0 to d missing cells what they add to the
# density's constant. With p observed cells and the squared distance q, E u = (df + p) / (df + q).
#
# The statistics are PRODUCTS under the posteriors times E u. The extra ones are under the plain
# posteriors: the sum of (q - p) / (df + q) - log(1 + q / df), which the score of df needs, and
# then the counts of rows with 0 to d missing cells.
from mixem._kernels.vector.simd cimport if_greater, splat, vec
from mixem._kernels.vector.structs cimport Components, Plan


cdef void weigh_tails(
    const Plan* plan, const Components* model, Py_ssize_t c, Tile* tile, const Missing* missing,
    vec* latent,
) noexcept nogil:
    """tile.joint comes as -q / 2. Leaves E u and the score's term in `latent`: (2, STRIDE)."""
    cdef double df = model.tails[c * (plan.d + 2)]
    cdef double per_df = 1 / df
    cdef vec observed = splat(plan.d)
    cdef vec distance, ratio, rounded, shrink, logarithm
    cdef Py_ssize_t v
    for v in range(tile.vectors):
        if plan.has_missing:
            observed = splat(plan.d) - missing.missing[v]
        distance = -2.0 * tile.joint[v]
        ratio = distance * per_df
        rounded = 1.0 + ratio
        shrink = splat(1) / rounded
        logarithm = vlog(rounded) + (ratio - (rounded - 1.0)) * shrink  # log1p
        tile.joint[v] = model.offset[c] - 0.5 * (df + observed) * logarithm
        latent[v] = (1.0 + observed * per_df) * shrink
        latent[STRIDE + v] = (ratio - observed * per_df) * shrink - logarithm


cdef void add_tail_moments(
    const Plan* plan, Tile* tile, const Missing* missing, const vec* latent, vec* extras
) noexcept nogil:
    """Adds the extra statistics, and multiplies the posteriors in tile.joint by E u."""
    cdef vec* counts = extras + 1
    cdef const Run* run
    cdef vec complete
    cdef Py_ssize_t r, v
    for r in range(missing.count if plan.has_missing else 0):
        run = missing.runs + r
        counts[run.missing] = counts[run.missing] + run_total(missing, run, tile.joint)
    add_inner_product(tile, tile.joint, latent + STRIDE, extras)
    complete = counts[0]
    for v in range(tile.vectors):
        if plan.has_missing:
            complete = complete + if_greater(missing.missing[v], splat(0), splat(0), tile.joint[v])
        else:
            complete = complete + tile.joint[v]
        tile.joint[v] = tile.joint[v] * latent[v]
    counts[0] = complete

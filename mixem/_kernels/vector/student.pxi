# Student t components, as normal components in which each row has a latent precision u (NKM 4.2.1).
#
# A component's `tails` hold its degrees of freedom df, and then the correction to the log
# normalizing constant for 0 to d missing values. For a row with p observed values and the squared
# Mahalanobis distance q,
#
#     log joint density = offset - (df + p) / 2 log(1 + q / df),  E u = (df + p) / (df + q).
#
# The statistics are PRODUCTS, weighted by the posteriors times E u. The extra statistics are
# weighted by the posteriors alone: the sum of (q - p) / (df + q) - log(1 + q / df), which the score
# of df needs, and then the counts of rows with 0 to d missing values.
from mixem._kernels.vector.simd cimport if_greater, splat, vec
from mixem._kernels.vector.structs cimport Components, Plan


cdef void student_densities(
    const Plan* plan, const Components* model, Py_ssize_t c, Tile* tile, const Missing* missing,
    vec* latent,
) noexcept nogil:
    """Convert tile.joint from -q / 2 to the log joint densities of Student t component c.

    q is the squared Mahalanobis distance. `latent`, of shape (2, STRIDE), receives each row's
    expected precision E u and its term in the score of the degrees of freedom.
    """
    cdef double df = model.tails[c * (plan.d + 2)]
    cdef double per_df = 1 / df
    cdef vec observed = splat(plan.d)
    cdef vec distance, ratio, rounded, shrink, logarithm
    cdef Py_ssize_t v
    for v in range(tile.vectors):
        if plan.has_missing:
            observed = splat(plan.d) - missing.per_row[v]
        distance = -2.0 * tile.joint[v]
        ratio = distance * per_df
        rounded = 1.0 + ratio
        shrink = splat(1) / rounded
        logarithm = vlog(rounded) + (ratio - (rounded - 1.0)) * shrink  # log1p
        tile.joint[v] = model.offset[c] - 0.5 * (df + observed) * logarithm
        latent[v] = (1.0 + observed * per_df) * shrink
        latent[STRIDE + v] = (ratio - observed * per_df) * shrink - logarithm


cdef void add_student_moments(
    const Plan* plan, Tile* tile, const Missing* missing, const vec* latent, vec* extras
) noexcept nogil:
    """Accumulate a Student t component's extra statistics, then scale its posteriors by E u."""
    cdef vec* counts = extras + 1
    cdef const Run* run
    cdef vec complete
    cdef Py_ssize_t r, v
    for r in range(missing.count if plan.has_missing else 0):
        run = missing.runs + r
        counts[run.n_missing] = counts[run.n_missing] + run_total(missing, run, tile.joint)
    add_inner_product(tile, tile.joint, latent + STRIDE, extras)
    complete = counts[0]
    for v in range(tile.vectors):
        if plan.has_missing:
            complete = complete + if_greater(missing.per_row[v], splat(0), splat(0), tile.joint[v])
        else:
            complete = complete + tile.joint[v]
        tile.joint[v] = tile.joint[v] * latent[v]
    counts[0] = complete

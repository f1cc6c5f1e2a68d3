# Normal components for values that are observed with known measurement error.
#
# A row holds its values, their error variances, and optionally the error covariances below the
# diagonal. A missing value has an infinite variance. A component's `factor` is its covariance V, so
# a row has the total covariance T = V + error covariance. With u = inv(T) (x - location), the extra
# statistics are the posterior-weighted sums of u, of u u' - inv(T), of inv(T), and of the squared
# diagonal of inv(T). Only the lower triangle of each matrix is filled, and under NOISY_DIAGONAL
# only the diagonal is stored.
from libc.math cimport INFINITY, M_LN2, M_PI

from mixem._kernels.vector.simd cimport any_greater, if_greater, splat, split_exponent, vec, vmax
from mixem._kernels.vector.structs cimport NOISY, Components, Plan, extra_size, factor_size


# det(2 pi T) as mantissa and exponent, so that one logarithm serves any number of columns.
cdef struct Determinant:
    vec mantissa
    vec exponent


cdef inline void take_pivot(Determinant* product, vec pivot) noexcept nogil:
    """Multiply the determinant by 2 pi pivot, unless the pivot is infinite (a missing value)."""
    cdef vec exponent = splat(0)
    pivot = if_greater(splat(INFINITY), pivot, (2 * M_PI) * pivot, splat(1))
    product.mantissa = split_exponent(product.mantissa * pivot, &exponent)
    product.exponent = product.exponent + exponent


cdef inline vec noisy_density(double offset, const Determinant* product, vec square) noexcept nogil:
    """Return offset - (log det(2 pi T) + square) / 2, the log joint density, or -inf for NaN."""
    cdef vec logarithm = vlog(product.mantissa) + M_LN2 * product.exponent
    return vmax(offset - 0.5 * (logarithm + square), splat(-INFINITY))


cdef inline vec* entry(vec* triangle, Py_ssize_t i, Py_ssize_t j) noexcept nogil:
    """Return the GROUP vectors of entry (i, j), with j <= i, of a packed lower triangle."""
    return triangle + (i * (i + 1) // 2 + j) * GROUP


cdef inline void eliminate(
    bint inverts, Py_ssize_t d, bint has_matrices, const double* mean, const double* covariance,
    const vec* x, vec* triangle, Determinant* products,
) noexcept nogil:
    """Run Gauss-Jordan elimination on each row's total covariance T, bordered by x - mean.

    It handles GROUP vectors of rows. Afterwards, entry (d, d) of `triangle` is minus the squared
    Mahalanobis distance. With `inverts`, the border is u = inv(T) (x - mean) and the rest is
    -inv(T). Without it, `products` receives det(2 pi T).
    """
    cdef vec* column = entry(triangle, d + 1, 0)
    cdef const vec* below = x + 2 * d * STRIDE
    cdef vec inverse[GROUP]
    cdef vec scaled[GROUP]
    cdef vec* target
    cdef vec pivot
    cdef Py_ssize_t first, p, i, j, v
    for i in range(d):
        for j in range(i):
            for v in range(GROUP):
                entry(triangle, i, j)[v] = covariance[i * d + j] + (
                    below[v] if has_matrices else splat(0)
                )
            below += STRIDE
        for v in range(GROUP):
            entry(triangle, i, i)[v] = covariance[i * d + i] + x[(d + i) * STRIDE + v]
            entry(triangle, d, i)[v] = x[i * STRIDE + v] - mean[i]
    for v in range(GROUP):
        entry(triangle, d, d)[v], products[v] = splat(0), Determinant(splat(1), splat(0))
    for p in range(d):
        first = 0 if inverts else p + 1
        for v in range(GROUP):
            pivot = vmax(entry(triangle, p, p)[v], splat(1e-15 * covariance[p * d + p]))
            inverse[v] = splat(1) / pivot
            if not inverts:
                take_pivot(products + v, pivot)
        for i in range(first, d + 1):
            target = entry(triangle, max(i, p), min(i, p))
            for v in range(GROUP):
                column[i * GROUP + v] = splat(-1) if i == p else target[v]
                if inverts:
                    target[v] = splat(0)  # the update below then gives entry / pivot, or -1 / pivot
        for i in range(first, d + 1):
            for v in range(GROUP):
                scaled[v] = column[i * GROUP + v] * inverse[v]
            for j in range(first, i + 1):
                target = entry(triangle, i, j)
                for v in range(GROUP):
                    target[v] = target[v] - scaled[v] * column[j * GROUP + v]


cdef void noisy_densities(const Plan* plan, const Components* model, Tile* tile) noexcept nogil:
    """Compute a tile's log joint densities under normal components with measurement error."""
    cdef Py_ssize_t d = plan.variables
    cdef Determinant products[GROUP]
    cdef vec squares[GROUP]
    cdef const double* mean
    cdef const double* covariance
    cdef const vec* x
    cdef vec total, deviation
    cdef Py_ssize_t c, group, j, v
    for c in range(plan.k):
        mean, covariance = model.location + c * d, model.factor + c * factor_size(plan)
        for group in range(tile.vectors // GROUP):
            x = tile.x + group * GROUP
            if plan.density == NOISY:
                eliminate(False, d, plan.d > 2 * d, mean, covariance, x, tile.scratch, products)
                for v in range(GROUP):
                    squares[v] = -entry(tile.scratch, d, d)[v]
            else:
                for v in range(GROUP):
                    squares[v], products[v] = splat(0), Determinant(splat(1), splat(0))
                for j in range(d):
                    for v in range(GROUP):
                        total = covariance[j] + x[(d + j) * STRIDE + v]
                        deviation = x[j * STRIDE + v] - mean[j]
                        squares[v] = squares[v] + deviation * deviation / total
                        take_pivot(products + v, total)
            for v in range(GROUP):
                tile.joint[c * STRIDE + group * GROUP + v] = noisy_density(
                    model.offset[c], products + v, squares[v]
                )


cdef inline void add_noisy_matrices(
    Py_ssize_t d, vec* triangle, const vec* share, vec* sums
) noexcept nogil:
    """Accumulate the weighted sums of u, u u' - inv(T), inv(T) and inv(T)'s squared diagonal.

    `triangle` comes from `eliminate` with `inverts`, and `share` holds the weighted posteriors.
    """
    cdef vec* scores = sums + d
    cdef vec* precisions = scores + d * d
    cdef vec* squares = precisions + d * d
    cdef vec weighted_u[GROUP]
    cdef vec outer, precision, diagonal
    cdef Py_ssize_t i, j, v
    for i in range(d):
        for v in range(GROUP):
            diagonal, weighted_u[v] = entry(triangle, i, i)[v], share[v] * entry(triangle, d, i)[v]
            sums[i], squares[i] = (
                sums[i] + weighted_u[v], squares[i] + share[v] * diagonal * diagonal
            )
        for j in range(i + 1):
            outer = precision = splat(0)
            for v in range(GROUP):
                precision = precision - share[v] * entry(triangle, i, j)[v]
                outer = outer + weighted_u[v] * entry(triangle, d, j)[v]
            scores[i * d + j] = scores[i * d + j] + (outer - precision)
            precisions[i * d + j] = precisions[i * d + j] + precision


cdef inline void add_noisy_diagonals(
    Py_ssize_t d, const double* mean, const double* variance, const vec* x, const vec* share,
    vec* sums,
) noexcept nogil:
    """Accumulate the weighted sums of u, u^2 - 1 / T, 1 / T and 1 / T^2, for diagonal covariances.

    T is the component's variance plus the error variance, and u = (x - mean) / T.
    """
    cdef vec precision, u
    cdef Py_ssize_t j, v
    for j in range(d):
        for v in range(GROUP):
            precision = splat(1) / (variance[j] + x[(d + j) * STRIDE + v])
            u = precision * (x[j * STRIDE + v] - mean[j])
            sums[j] = sums[j] + share[v] * u
            sums[d + j] = sums[d + j] + share[v] * (u * u - precision)
            sums[2 * d + j] = sums[2 * d + j] + share[v] * precision
            sums[3 * d + j] = sums[3 * d + j] + share[v] * precision * precision


cdef void add_noisy_moments(
    const Plan* plan, const Components* model, Tile* tile, vec* totals, vec* extras
) noexcept nogil:
    """Accumulate a tile's counts and extra statistics for components with measurement error.

    Each row's covariance is inverted again, since the inverses for all components would not stay in
    cache.
    """
    cdef Py_ssize_t d = plan.variables
    cdef Determinant unused[GROUP]
    cdef const double* mean
    cdef const double* covariance
    cdef const vec* share
    cdef const vec* x
    cdef vec most
    cdef Py_ssize_t c, group, v
    for c in range(plan.k):
        totals[c] = totals[c] + posterior_total(tile, c)
        mean, covariance = model.location + c * d, model.factor + c * factor_size(plan)
        for group in range(tile.vectors // GROUP):
            x, share = tile.x + group * GROUP, tile.joint + c * STRIDE + group * GROUP
            most = splat(0)
            for v in range(GROUP):
                most = vmax(share[v], most)
            if not any_greater(most, splat(0)):
                continue
            if plan.density == NOISY:
                eliminate(True, d, plan.d > 2 * d, mean, covariance, x, tile.scratch, unused)
                add_noisy_matrices(d, tile.scratch, share, extras)
            else:
                add_noisy_diagonals(d, mean, covariance, x, share, extras)
        extras += extra_size(plan)

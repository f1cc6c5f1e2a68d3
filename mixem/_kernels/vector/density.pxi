# A tile's log joint densities, log(mixing weight) + log(density), for every component.
#
# This file has the FULL, DIAGONAL, LINEAR and GIVEN kinds. For a normal component, `factor` is the
# inverse of the covariance's Cholesky factor, so factor (x - mean) is the whitened row and
#
#     log joint density = offset - |factor (x - mean)|^2 / 2.
from libc.math cimport M_SQRT1_2

from mixem._kernels.vector.simd cimport BLOCK, LANES, scalar, splat, vec
from mixem._kernels.vector.structs cimport DIAGONAL, FULL, LINEAR, Plan


cdef enum:
    # With a tied covariance, rows are whitened once, about the first component's mean. A component
    # more standard deviations than this from that mean would lose digits, and whitens them again.
    FARTHEST_TIED = 100


cdef inline void add_diagonal_column(
    Py_ssize_t size, Py_ssize_t j, Py_ssize_t d, const vec* x, const scalar* mean,
    const scalar* corner, vec* centered, vec* whitened,
) noexcept nogil:
    """Add the contribution of column j of a diagonal block of the factor to the whitened rows.

    The block is lower triangular with `size` rows, and starts at `corner`. Column 0 initializes the
    sums. x[j] - mean[j] is saved in `centered`.
    """
    cdef vec z[BLOCK]
    cdef Py_ssize_t i, v
    if j < size:
        for v in range(BLOCK):
            z[v] = x[j * STRIDE + v] - mean[j]
            centered[j * BLOCK + v] = z[v]
        for i in range(j, size):
            for v in range(BLOCK):
                if j == 0:
                    whitened[i * BLOCK + v] = corner[i * d] * z[v]
                else:
                    whitened[i * BLOCK + v] = whitened[i * BLOCK + v] + corner[i * d + j] * z[v]


cdef inline void whiten(
    Width* width, Py_ssize_t first, Py_ssize_t d, const vec* x, const scalar* mean,
    const scalar* factor, vec* centered, vec* whitened,
) noexcept nogil:
    """Compute up to four entries of factor (x - mean), from entry `first` on, for BLOCK vectors.

    `centered` holds x - mean for the columns before `first`, and is extended by the new columns.
    """
    cdef Py_ssize_t size = sizeof(width[0])
    cdef const scalar* rows = factor + first * d
    cdef vec* new_centered = centered + first * BLOCK
    cdef vec z[BLOCK]
    cdef Py_ssize_t i, j, v
    x += first * STRIDE
    mean += first
    # Unrolled by hand, since gcc does not unroll this much and would keep the sums in memory.
    add_diagonal_column(size, 0, d, x, mean, rows + first, new_centered, whitened)
    add_diagonal_column(size, 1, d, x, mean, rows + first, new_centered, whitened)
    add_diagonal_column(size, 2, d, x, mean, rows + first, new_centered, whitened)
    add_diagonal_column(size, 3, d, x, mean, rows + first, new_centered, whitened)
    for j in range(first):
        for v in range(BLOCK):
            z[v] = centered[j * BLOCK + v]
        for i in range(size):
            for v in range(BLOCK):
                whitened[i * BLOCK + v] = whitened[i * BLOCK + v] + rows[i * d + j] * z[v]


cdef inline void add_whitened_squares(
    Width* width, Py_ssize_t first, Py_ssize_t d, const vec* x, const scalar* mean,
    const scalar* factor, vec* centered, vec* total,
) noexcept nogil:
    """Add the squares of up to four whitened coordinates to the squared Mahalanobis distances.

    With first == 0, `total` is initialized instead of read.
    """
    cdef Py_ssize_t size = sizeof(width[0])
    cdef vec whitened[4 * BLOCK]
    cdef Py_ssize_t i, v
    whiten(width, first, d, x, mean, factor, centered, whitened)
    for i in range(size):
        for v in range(BLOCK):
            if first == 0 and i == 0:
                total[v] = whitened[v] * whitened[v]
            else:
                total[v] = total[v] + whitened[i * BLOCK + v] * whitened[i * BLOCK + v]


cdef inline void narrow_density(
    Width* width, const Tile* tile, scalar offset, const scalar* mean, const scalar* factor,
    vec* joint,
) noexcept nogil:
    """Compute one normal component's log joint densities for data with at most four columns.

    The parameters are copied to locals, which cannot alias `joint` and so stay in registers.
    """
    cdef Py_ssize_t d = sizeof(width[0])
    cdef Py_ssize_t blocks = tile.vectors // BLOCK
    cdef const vec* x = tile.x
    cdef scalar origin[4]
    cdef scalar triangle[16]
    cdef vec centered[4 * BLOCK]
    cdef vec whitened[4 * BLOCK]
    cdef vec total
    cdef Py_ssize_t _block, i, v
    for i in range(d):
        origin[i] = mean[i]
    for i in range(d * d):
        triangle[i] = M_SQRT1_2 * factor[i]  # which saves halving each row's distance
    for _block in range(blocks):
        whiten(width, 0, d, x, origin, triangle, centered, whitened)
        for v in range(BLOCK):
            total = splat(offset)
            for i in range(d):
                total = total - whitened[i * BLOCK + v] * whitened[i * BLOCK + v]
            joint[v] = total
        x += BLOCK
        joint += BLOCK


cdef void full_density(
    Width* head, Tile* tile, Py_ssize_t d, scalar offset, const scalar* mean,
    const scalar* factor, vec* joint,
) noexcept nogil:
    """Compute a tile's log joint densities under one normal component with a full covariance."""
    cdef vec total[BLOCK]
    cdef vec* centered = tile.scratch
    cdef const vec* x = tile.x
    cdef Py_ssize_t _block, first, v
    if d == sizeof(head[0]):
        prefetch_ahead(tile, 8 * d)
        narrow_density(head, tile, offset, mean, factor, joint)
        return
    for _block in range(tile.vectors // BLOCK):
        prefetch_ahead(tile, 4)
        add_whitened_squares(head, 0, d, x, mean, factor, centered, total)
        first = sizeof(head[0])
        while first < d:
            add_whitened_squares(<Four*>NULL, first, d, x, mean, factor, centered, total)
            first += 4
        for v in range(BLOCK):
            joint[v] = offset - splat(0.5) * total[v]
        x += BLOCK
        joint += BLOCK


cdef inline bint whitens_once(const Plan* plan) noexcept nogil:
    """Return whether the covariance is tied and large enough to whiten each tile only once."""
    return plan.density == FULL and plan.shared_factor and plan.k >= 3 and plan.d >= 6


cdef inline Py_ssize_t density_scratch_size(const Plan* plan) noexcept nogil:
    """Return the scalars of scratch space that the normal density kernels need.

    They hold one block's centered columns and, if `whitens_once`, the whitened tile and two means.
    """
    return plan.d * (BLOCK * LANES + (PITCH + 2) * whitens_once(plan))


cdef inline void keep_whitened(
    Width* width, Py_ssize_t first, Py_ssize_t d, const vec* x, const Model* model, vec* centered,
    vec* white,
) noexcept nogil:
    """Whiten up to four coordinates of a block about the first mean, and store them in `white`."""
    cdef Py_ssize_t size = sizeof(width[0])
    cdef vec whitened[4 * BLOCK]
    cdef Py_ssize_t i, v
    whiten(width, first, d, x, model.location, model.factor, centered, whitened)
    for i in range(size):
        for v in range(BLOCK):
            white[(first + i) * STRIDE + v] = whitened[i * BLOCK + v]


cdef void whiten_tile(
    Width* head, Tile* tile, Py_ssize_t d, const Model* model, vec* white
) noexcept nogil:
    """Store factor (x - first component's mean) in `white`, for a tile under a tied covariance."""
    cdef const vec* x = tile.x
    cdef Py_ssize_t _block, first
    for _block in range(tile.vectors // BLOCK):
        prefetch_ahead(tile, d)
        keep_whitened(head, 0, d, x, model, tile.scratch, white)
        for first in range(<Py_ssize_t>sizeof(head[0]), d, 4):
            keep_whitened(<Four*>NULL, first, d, x, model, tile.scratch, white)
        x += BLOCK
        white += BLOCK


cdef bint tied_density(
    const Tile* tile, Py_ssize_t d, const Model* model, Py_ssize_t c, vec* white, vec* joint
) noexcept nogil:
    """Compute component c's log joint densities from the tile that `whiten_tile` has whitened.

    Returns False, without a result, if the component is so far from the first that this would lose
    digits.
    """
    cdef scalar* difference = <scalar*>(white + d * STRIDE)
    cdef scalar* mean = difference + d
    cdef vec total[GROUP]
    cdef vec z
    cdef Py_ssize_t _group, j, v
    for j in range(d):
        difference[j] = model.location[c * d + j] - model.location[j]
    for j in range(d):
        mean[j] = <scalar>dot(model.factor + j * d, difference, j + 1)
    if not dot(mean, mean, d) < FARTHEST_TIED * FARTHEST_TIED:
        return False
    for _group in range(tile.vectors // GROUP):
        for v in range(GROUP):
            total[v] = splat(0)
        for j in range(d):
            for v in range(GROUP):
                z = white[j * STRIDE + v] - mean[j]
                total[v] = total[v] + z * z
        for v in range(GROUP):
            joint[v] = model.offset[c] - splat(0.5) * total[v]
        white += GROUP
        joint += GROUP
    return True


cdef void full_densities_with_head(
    Width* head, const Plan* plan, const Model* model, Tile* tile
) noexcept nogil:
    """Implement `full_densities` for a compile-time width of the first group of columns."""
    cdef Py_ssize_t d = plan.d
    cdef Py_ssize_t step = 0 if plan.shared_factor else d * d
    cdef bint is_tied = whitens_once(plan)
    cdef vec* white = tile.scratch + d * BLOCK
    cdef vec* joint = tile.joint
    cdef Py_ssize_t c
    if is_tied:
        whiten_tile(head, tile, d, model, white)
    for c in range(plan.k):
        if not (is_tied and tied_density(tile, d, model, c, white, joint)):
            full_density(
                head, tile, d, model.offset[c], model.location + c * d, model.factor + c * step,
                joint,
            )
        joint += STRIDE


cdef void full_densities(const Plan* plan, const Model* model, Tile* tile) noexcept nogil:
    """Compute a tile's log joint densities under all normal components with full covariances."""
    cdef Py_ssize_t head = head_width(plan.d)
    if head == 1:
        full_densities_with_head(<One*>NULL, plan, model, tile)
    elif head == 2:
        full_densities_with_head(<Two*>NULL, plan, model, tile)
    elif head == 3:
        full_densities_with_head(<Three*>NULL, plan, model, tile)
    else:
        full_densities_with_head(<Four*>NULL, plan, model, tile)


cdef inline void columnwise_block(
    Width* width, const Plan* plan, const Model* model, Py_ssize_t first, const vec* x,
    vec* joint,
) noexcept nogil:
    """Compute DIAGONAL or LINEAR log joint densities for one block of rows.

    It handles one to four components, starting with component `first`.
    """
    cdef Py_ssize_t size = sizeof(width[0])
    cdef Py_ssize_t d = plan.d
    cdef Py_ssize_t step = 0 if plan.shared_factor else d
    cdef const scalar* factor = model.factor + first * step
    cdef const scalar* mean
    cdef scalar scale = 1.0
    cdef vec total[4][BLOCK]
    cdef vec z
    cdef Py_ssize_t c, j, v
    for c in range(size):
        for v in range(BLOCK):
            total[c][v] = splat(0)
    if plan.density == LINEAR:
        for j in range(d):
            for c in range(size):
                for v in range(BLOCK):
                    total[c][v] = total[c][v] + factor[c * step + j] * x[j * STRIDE + v]
    else:
        scale = -0.5
        mean = model.location + first * d
        for j in range(d):
            for c in range(size):
                for v in range(BLOCK):
                    z = (x[j * STRIDE + v] - mean[c * d + j]) * factor[c * step + j]
                    total[c][v] = total[c][v] + z * z
    for c in range(size):
        for v in range(BLOCK):
            joint[(first + c) * STRIDE + v] = model.offset[first + c] + scale * total[c][v]


cdef void columnwise_densities(
    const Plan* plan, const Model* model, Tile* tile
) noexcept nogil:
    """Compute a tile's DIAGONAL or LINEAR log joint densities, several components at a time."""
    cdef Py_ssize_t block, first
    cdef const vec* x
    cdef vec* joint
    for block in range(tile.vectors // BLOCK):
        x = tile.x + block * BLOCK
        joint = tile.joint + block * BLOCK
        first = 0
        # eight independent sums hide the latency, as 4 x 2 here or 2 x 4 below
        while BLOCK == 2 and first + 4 <= plan.k:
            prefetch_ahead(tile, 8)
            columnwise_block(<Four*>NULL, plan, model, first, x, joint)
            first += 4
        while first + 2 <= plan.k:
            prefetch_ahead(tile, 8)
            columnwise_block(<Two*>NULL, plan, model, first, x, joint)
            first += 2
        if first < plan.k:
            prefetch_ahead(tile, 4)
            columnwise_block(<One*>NULL, plan, model, first, x, joint)


cdef void log_joint_densities(const Plan* plan, const Model* model, Tile* tile) noexcept nogil:
    """Fill tile.joint with log joint densities of the FULL, DIAGONAL, LINEAR or GIVEN kind."""
    cdef Py_ssize_t c, v
    if plan.density == FULL:
        full_densities(plan, model, tile)
    elif plan.density == DIAGONAL or plan.density == LINEAR:
        columnwise_densities(plan, model, tile)
    else:
        for c in range(plan.k):
            for v in range(tile.vectors):
                tile.joint[c * STRIDE + v] = model.offset[c] + tile.x[c * STRIDE + v]

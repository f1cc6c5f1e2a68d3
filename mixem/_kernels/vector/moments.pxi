# Posterior-weighted moments of a tile, accumulated separately in each vector lane.
#
# With weighted posteriors r and z = x - center, a component's statistics are the sums over rows of
# r, r z, and r z^2 or r z z'. `totals` has one vector for each entry of the statistics. Only the
# lower triangle of z z' is summed. The lanes are added up once, at the end of the chunk.
from mixem._kernels.vector.simd cimport BLOCK, any_greater, scalar, splat, vec, vsum
from mixem._kernels.vector.structs cimport COUNTS, PRODUCTS, SQUARES, Plan, statistic_size


cdef enum:
    # From this many columns on, searching for negligible posteriors adds under a tenth to the cost.
    SPARSE_COLUMNS = 12


cdef inline void center_four(
    bint is_head, const Tile* tile, Py_ssize_t first, const vec* posterior, const scalar* center,
    vec* totals,
) noexcept nogil:
    """Accumulate the weighted sums of z = x - center for four columns, starting at `first`.

    With `is_head`, the count is accumulated too. z is left in the tile's scratch space.
    """
    cdef Py_ssize_t vectors = tile.vectors
    cdef const vec* x = tile.x + first * STRIDE
    cdef vec* kept = tile.scratch + first * STRIDE
    cdef vec count = splat(0)
    cdef vec origin[4]
    cdef vec sums[4]
    cdef vec share, z
    cdef Py_ssize_t i, v
    for i in range(4):
        origin[i], sums[i] = splat(center[first + i]), totals[1 + first + i]
    for v in range(vectors):
        share = posterior[v]
        count = count + share
        for i in range(4):
            z = x[i * STRIDE + v] - origin[i]
            kept[i * STRIDE + v] = z
            sums[i] = sums[i] + share * z
    if is_head:
        totals[0] = totals[0] + count
    for i in range(4):
        totals[1 + first + i] = sums[i]


cdef inline void add_triangle(
    Width* width, bint is_head, bint keep, const Tile* tile, Py_ssize_t first, Py_ssize_t d,
    const vec* posterior, const scalar* center, vec* totals,
) noexcept nogil:
    """Accumulate the weighted sums of z and one diagonal block of z z', from column `first` on.

    With `is_head`, the count is accumulated too. With `keep`, z is left in the scratch space for
    the off-diagonal blocks below this one. Unless `is_head`, the weighted z is stored after all d
    columns of z, for the off-diagonal blocks to the left.
    """
    cdef Py_ssize_t size = sizeof(width[0])
    cdef Py_ssize_t vectors = tile.vectors
    cdef bint at_once = size < 4 or BLOCK == 4  # otherwise 16 registers are too few
    cdef const vec* x = tile.x + first * STRIDE
    cdef vec* kept = tile.scratch + first * STRIDE
    cdef vec* kept_weighted = tile.scratch + d * STRIDE
    cdef vec* product_totals = totals + 1 + d + first * d + first
    cdef vec count = splat(0)
    cdef vec origin[4]
    cdef vec z[4]
    cdef vec sums[4]
    cdef vec products[4][4]
    cdef vec share, weighted
    cdef Py_ssize_t i, j, v
    if not at_once:
        center_four(is_head, tile, first, posterior, center, totals)
    for i in range(size):
        origin[i] = splat(center[first + i])
        sums[i] = totals[1 + first + i]
        for j in range(size):
            if j <= i:
                products[i][j] = product_totals[i * d + j]
    for v in range(vectors):
        share = posterior[v]
        count = count + share
        for i in range(size):
            z[i] = x[i * STRIDE + v] - origin[i] if at_once else kept[i * STRIDE + v]
            weighted = share * z[i]
            sums[i] = sums[i] + weighted
            for j in range(size):
                if j <= i:
                    products[i][j] = products[i][j] + weighted * z[j]
            if keep and at_once:
                kept[i * STRIDE + v] = z[i]
            if not is_head:
                kept_weighted[i * STRIDE + v] = weighted
    if is_head and at_once:
        totals[0] = totals[0] + count
    for i in range(size):
        if at_once:
            totals[1 + first + i] = sums[i]
        for j in range(size):
            if j <= i:
                product_totals[i * d + j] = products[i][j]


cdef inline void add_rectangle(
    Width* width, const vec* weighted, const vec* z, Py_ssize_t vectors, Py_ssize_t d, vec* totals
) noexcept nogil:
    """Accumulate an off-diagonal block of z z': BLOCK weighted columns times up to four of z."""
    cdef Py_ssize_t size = sizeof(width[0])
    cdef vec products[BLOCK][4]
    cdef Py_ssize_t i, j, v
    for i in range(BLOCK):
        for j in range(size):
            products[i][j] = totals[i * d + j]
    for v in range(vectors):
        for i in range(BLOCK):
            for j in range(size):
                products[i][j] = products[i][j] + weighted[i * STRIDE + v] * z[j * STRIDE + v]
    for i in range(BLOCK):
        for j in range(size):
            totals[i * d + j] = products[i][j]


cdef void add_products(
    Width* head, const Tile* tile, Py_ssize_t d, const vec* posterior, const scalar* center,
    vec* totals,
) noexcept nogil:
    """Accumulate one component's count, sums of z and lower triangle of z z' over a tile."""
    cdef Py_ssize_t first = sizeof(head[0])
    cdef Py_ssize_t part, column
    cdef const vec* weighted
    cdef vec* row_totals
    if first == d:
        add_triangle(head, True, False, tile, 0, d, posterior, center, totals)
        return
    add_triangle(head, True, True, tile, 0, d, posterior, center, totals)
    while first < d:
        add_triangle(<Four*>NULL, False, True, tile, first, d, posterior, center, totals)
        for part in range(4 // BLOCK):
            weighted = tile.scratch + (d + part * BLOCK) * STRIDE
            row_totals = totals + 1 + d + (first + part * BLOCK) * d
            add_rectangle(head, weighted, tile.scratch, tile.vectors, d, row_totals)
            column = sizeof(head[0])
            while column < first:
                add_rectangle(
                    <Four*>NULL, weighted, tile.scratch + column * STRIDE, tile.vectors, d,
                    row_totals + column,
                )
                column += 4
        first += 4


cdef inline bint is_sparse(const Plan* plan) noexcept nogil:
    """Return whether the moment kernel should try to skip rows with negligible posteriors."""
    return plan.moments == SQUARES and plan.k > 1 and plan.d >= SPARSE_COLUMNS


cdef inline void add_squares(
    Py_ssize_t size, const vec* x, vec share, const vec* origin, vec* sums, vec* squares
) noexcept nogil:
    """Add share * z to `sums` and share * z^2 to `squares`, for `size` columns of one vector."""
    cdef vec z, weighted
    cdef Py_ssize_t i
    for i in range(size):
        z = x[i * STRIDE] - origin[i]
        weighted = share * z
        sums[i] = sums[i] + weighted
        squares[i] = squares[i] + weighted * z


cdef inline void add_columns(
    Width* width, bint skips, const Plan* plan, const Tile* tile, Py_ssize_t first,
    const scalar* center, vec* totals,
) noexcept nogil:
    """Accumulate every component's weighted sums of z for up to four columns, from `first` on.

    The sums of z^2 are included if the plan asks for SQUARES. With `skips`, a component that has
    weight in few vectors visits only those that `list_vectors` has listed.
    """
    cdef Py_ssize_t size = sizeof(width[0])
    cdef Py_ssize_t d = plan.d
    cdef const vec* x = tile.x + first * STRIDE
    cdef const vec* posterior = tile.joint
    cdef vec origin[4]
    cdef vec sums[4]
    cdef vec squares[4]
    cdef const unsigned char* listed = <const unsigned char*>tile.scratch
    cdef Py_ssize_t c, i, v
    totals += 1 + first
    for c in range(plan.k):
        for i in range(size):
            origin[i] = splat(0 if center == NULL else center[c * d + first + i])
            sums[i] = splat(0)
            squares[i] = splat(0)
        if plan.moments == SQUARES:
            if skips and 2 * listed[0] < tile.vectors:
                for i in range(listed[0]):
                    v = listed[1 + i]
                    add_squares(size, x + v, posterior[v], origin, sums, squares)
            else:
                for v in range(tile.vectors):
                    add_squares(size, x + v, posterior[v], origin, sums, squares)
            for i in range(size):
                totals[d + i] = totals[d + i] + squares[i]
        else:
            for v in range(tile.vectors):
                for i in range(size):
                    sums[i] = sums[i] + posterior[v] * (x[i * STRIDE + v] - origin[i])
        for i in range(size):
            totals[i] = totals[i] + sums[i]
        posterior, listed = posterior + STRIDE, listed + STRIDE
        totals += statistic_size(plan.moments, d)


cdef inline void add_all_columns(
    Width* head, bint skips, const Plan* plan, const Tile* tile, const scalar* center, vec* totals
) noexcept nogil:
    """Accumulate every component's weighted sums of z, and of z^2 if planned, for all columns."""
    cdef Py_ssize_t first
    add_columns(head, skips, plan, tile, 0, center, totals)
    for first in range(<Py_ssize_t>sizeof(head[0]), plan.d, 4):
        add_columns(<Four*>NULL, skips, plan, tile, first, center, totals)


cdef bint list_vectors(const Plan* plan, const Tile* tile, const vec* totals) noexcept nogil:
    """List, for each component, the vectors of a tile in which its posterior is not negligible.

    The scratch space receives each component's list, preceded by its length. Returns whether any
    list is so short that skipping the other vectors pays.

    In high dimensions a row belongs to few components. A posterior below 1e-24 of the component's
    count so far is negligible, since that row's square cannot change a digit of the variance.
    """
    cdef unsigned char* listed = <unsigned char*>tile.scratch
    cdef vec least
    cdef bint pays = False
    cdef Py_ssize_t c, count, v
    for c in range(plan.k):
        least, count = splat(1e-24 * vsum(totals[c * statistic_size(SQUARES, plan.d)])), 0
        for v in range(tile.vectors):
            listed[1 + count] = <unsigned char>v
            count += any_greater(tile.joint[c * STRIDE + v], least)
            if count == v + 1 == 6:  # none could be skipped so far, so assume that none can
                count = tile.vectors
                break
        listed[0], pays = <unsigned char>count, pays or 2 * count < tile.vectors
        listed += STRIDE
    return pays


cdef inline vec posterior_total(const Tile* tile, Py_ssize_t component) noexcept nogil:
    """Return the sum of one component's weighted posteriors over a tile, by lane."""
    cdef vec total = splat(0)
    cdef Py_ssize_t v
    for v in range(tile.vectors):
        total = total + tile.joint[component * STRIDE + v]
    return total


cdef void add_moments_with_head(
    Width* head, const Plan* plan, const Tile* tile, const scalar* center, vec* totals
) noexcept nogil:
    """Implement `add_moments` for a compile-time width of the first group of columns."""
    cdef Py_ssize_t d = plan.d
    cdef Py_ssize_t size = statistic_size(plan.moments, d)
    cdef Py_ssize_t c
    if plan.moments == PRODUCTS:
        for c in range(plan.k):
            add_products(head, tile, d, tile.joint + c * STRIDE, center + c * d, totals + c * size)
        return
    for c in range(plan.k):
        totals[c * size] = totals[c * size] + posterior_total(tile, c)
    if is_sparse(plan) and list_vectors(plan, tile, totals):
        add_all_columns(head, True, plan, tile, center, totals)
    elif plan.moments != COUNTS:
        add_all_columns(head, False, plan, tile, center, totals)


cdef void add_moments(
    const Plan* plan, const Tile* tile, const scalar* center, vec* totals
) noexcept nogil:
    """Add a tile's posterior-weighted moments about `center` to all components' per-lane totals."""
    cdef Py_ssize_t head = head_width(plan.d)
    if head == 1:
        add_moments_with_head(<One*>NULL, plan, tile, center, totals)
    elif head == 2:
        add_moments_with_head(<Two*>NULL, plan, tile, center, totals)
    elif head == 3:
        add_moments_with_head(<Three*>NULL, plan, tile, center, totals)
    else:
        add_moments_with_head(<Four*>NULL, plan, tile, center, totals)

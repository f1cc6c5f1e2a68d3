# Posterior-weighted outer products for data with many columns, with the columns in the vector
# lanes.
#
# Per-lane totals, as in moments.pxi, would outgrow the cache here. This layout also lets a
# component skip the rows where its posterior is zero. A component's totals are 2 + width rows of
# `width` numbers: the count, the sums, and the products, of which only the lower triangle is
# complete.
from mixem._kernels.vector.simd cimport BLOCK, LANES, load, scalar, splat, store, vec, vsqrt, vsum
from mixem._kernels.vector.structs cimport PRODUCTS, TILE, Plan, round_up


cdef enum:
    WIDE_FROM = 23  # columns from which this layout is used; chosen by measurement
    # rows of the block that is kept in registers, which is up to three vectors wide
    PANEL = 2 * BLOCK


cdef inline bint is_wide(const Plan* plan) noexcept nogil:
    return plan.moments == PRODUCTS and plan.d >= WIDE_FROM


cdef inline Py_ssize_t wide_width(Py_ssize_t d) noexcept nogil:
    """Return d rounded up to whole cache lines: the row length of the wide totals."""
    return round_up(d, PER_LINE)


cdef inline Py_ssize_t wide_pitch(Py_ssize_t d) noexcept nogil:
    """Return the row stride for d columns: an odd number of cache lines, to use all cache sets."""
    return (wide_width(d) // PER_LINE | 1) * PER_LINE


cdef inline Py_ssize_t wide_scratch_size(Py_ssize_t d) noexcept nogil:
    return (2 * TILE + 1) * wide_pitch(d) + TILE


cdef inline void add_panel(
    Width* width, const scalar* left, const scalar* right, Py_ssize_t count, Py_ssize_t pitch,
    scalar* totals, Py_ssize_t totals_pitch,
) noexcept nogil:
    """Accumulate one block of z' z: PANEL columns at `left` times 1 to 3 vectors at `right`."""
    cdef Py_ssize_t size = sizeof(width[0])
    cdef vec products[PANEL][4]
    cdef vec z[4]
    cdef Py_ssize_t i, j, _row
    for i in range(PANEL):
        for j in range(size):
            products[i][j] = load(totals + i * totals_pitch + j * LANES)
    for _row in range(count):
        for j in range(size):
            z[j] = load(right + j * LANES)
        for i in range(PANEL):
            for j in range(size):
                products[i][j] = products[i][j] + left[i] * z[j]
        left += pitch
        right += pitch
    for i in range(PANEL):
        for j in range(size):
            store(totals + i * totals_pitch + j * LANES, products[i][j])


cdef void add_gram(const scalar* z, Py_ssize_t count, Py_ssize_t d, scalar* totals) noexcept nogil:
    """Add the Gram matrix z' z of `count` rows to `totals`; only the lower triangle is complete."""
    cdef Py_ssize_t width = wide_width(d)
    cdef Py_ssize_t pitch = wide_pitch(d)
    cdef Py_ssize_t column = 0
    cdef Py_ssize_t row, vectors
    cdef scalar* corner
    while column < d:
        row = column // PANEL * PANEL
        while row < d:
            vectors = (min(row + PANEL, d) - column + LANES - 1) // LANES
            corner = totals + row * width + column
            if vectors == 1:
                add_panel(<One*>NULL, z + row, z + column, count, pitch, corner, width)
            elif vectors == 2:
                add_panel(<Two*>NULL, z + row, z + column, count, pitch, corner, width)
            else:
                add_panel(<Three*>NULL, z + row, z + column, count, pitch, corner, width)
            row += PANEL
        column += 3 * LANES


cdef inline void center_members(
    Width* width, const scalar* x, const Py_ssize_t* member, const scalar* root, Py_ssize_t count,
    const scalar* origin, Py_ssize_t column, Py_ssize_t pitch, scalar* z, scalar* sums,
) noexcept nogil:
    """Center and scale the listed rows, for a few vectors of columns starting at `column`.

    `root` holds the square roots of the rows' weighted posteriors. It stores z = root (x - origin),
    and adds root z to `sums`.
    """
    cdef Py_ssize_t size = sizeof(width[0])
    cdef const scalar* row
    cdef vec middle[4]
    cdef vec total[4]
    cdef vec weight, scaled
    cdef Py_ssize_t i, v
    for v in range(size):
        middle[v] = load(origin + column + v * LANES)
        total[v] = load(sums + column + v * LANES)
    for i in range(count):
        row, weight = x + member[i] * pitch + column, splat(root[i])
        for v in range(size):
            scaled = weight * (load(row + v * LANES) - middle[v])
            store(z + i * pitch + column + v * LANES, scaled)
            total[v] = total[v] + weight * scaled
    for v in range(size):
        store(sums + column + v * LANES, total[v])


cdef void add_wide_moments(
    const Plan* plan, const Tile* tile, const scalar* center, scalar* totals
) noexcept nogil:
    """Add a tile's count, sums and outer products to all components' totals, for wide data."""
    cdef Py_ssize_t d = plan.d
    cdef Py_ssize_t width = wide_width(d)
    cdef Py_ssize_t pitch = wide_pitch(d)
    cdef const scalar* columns = <const scalar*>tile.x
    cdef scalar* x = <scalar*>tile.scratch  # (TILE, pitch)
    cdef scalar* z = x + TILE * pitch  # sqrt(posterior) (x - center), for rows with posterior > 0
    cdef scalar* origin = z + TILE * pitch
    cdef scalar* root = origin + pitch
    cdef Py_ssize_t member[TILE]
    cdef Py_ssize_t c, i, j, v, count, column
    cdef scalar* sums

    for i in range(tile.rows):
        for j in range(d):
            x[i * pitch + j] = columns[j * PITCH + i]
        for j in range(d, width):
            x[i * pitch + j] = 0
    for c in range(plan.k):
        for j in range(width):
            origin[j] = center[c * d + j] if j < d else 0
        for v in range(tile.vectors):
            store(root + v * LANES, vsqrt(tile.joint[c * STRIDE + v]))
        count = 0
        for i in range(tile.rows):
            member[count] = i
            count += root[i] != 0
        sums = totals + width
        totals[0] += vsum(posterior_total(tile, c))
        for i in range(count):
            root[i] = root[member[i]]
        column = 0
        while column + 4 * LANES <= width:
            center_members(<Four*>NULL, x, member, root, count, origin, column, pitch, z, sums)
            column += 4 * LANES
        while column < width:
            center_members(<One*>NULL, x, member, root, count, origin, column, pitch, z, sums)
            column += LANES
        if count > 0:
            add_gram(z, count, d, totals + 2 * width)
        totals += (2 + width) * width

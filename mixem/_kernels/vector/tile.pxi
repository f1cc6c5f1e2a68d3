# The layout of a tile (a few rows, transposed), and loading one from rows of any type and
# stride.
from mixem._kernels.support.widths cimport Four, One, Three, Two, Width
from mixem._kernels.vector.simd cimport (
    LANES, SCALAR_BYTES, if_greater, lane_numbers, prefetch, scalar, splat, vec, vsum,
)
from mixem._kernels.vector.structs cimport (
    DIAGONAL, FULL, LINEAR, LONG_TILE, TILE, Plan, Rows, round_up,
)


cdef enum:
    PER_LINE = 64 // SCALAR_BYTES  # scalars in a cache line
    # Scalars from one column of a tile to the next. One cache line of padding keeps the columns out
    # of each other's cache sets.
    PITCH = LONG_TILE + PER_LINE
    STRIDE = PITCH // LANES  # PITCH in vectors
    GROUP = 4  # vectors processed together to hide the latency of an addition; a multiple of BLOCK

ctypedef fused real:
    float
    double

cdef struct Tile:
    vec mantissa  # a factor of the likelihood so far, whose logarithm has yet to be taken
    Py_ssize_t length  # the most rows that it holds
    Py_ssize_t first_row
    Py_ssize_t rows
    Py_ssize_t vectors  # in use, a multiple of GROUP
    bint unit_weights  # every weight is one, apart from the padding
    bint has_ones  # `weight` is still all ones from the previous tile
    vec* x  # (d, STRIDE)
    vec* weight  # (STRIDE,)
    vec* joint  # (k, STRIDE): log joint densities, then weighted posteriors
    vec* scratch
    const char* ahead  # the first byte of the next tile's rows that has not been prefetched yet
    const char* ahead_end


cdef inline Py_ssize_t head_width(Py_ssize_t d) noexcept nogil:
    """Return the size, 1 to 4, of the first group when d columns are taken in groups of four.

    The incomplete group (the "head") comes first, where a lower triangular matrix is narrow.
    """
    return (d - 1) % 4 + 1


cdef inline Py_ssize_t tile_length(const Plan* plan) noexcept nogil:
    """Return the most rows in a tile.

    With few columns and components, a longer tile still fits the L1 cache. It spreads the cost of
    entering and leaving each loop over more rows, which saves about a tenth of a sweep.
    """
    cdef bint is_plain = plan.density in (FULL, DIAGONAL, LINEAR) and not plan.has_missing
    return LONG_TILE if is_plain and plan.d + plan.k <= 8 else TILE


cdef inline void transpose_packed(
    Width* width, const real* source, Py_ssize_t count, scalar* target
) noexcept nogil:
    """Transpose `count` contiguous rows of one to four columns into a tile."""
    cdef Py_ssize_t d = sizeof(width[0])
    cdef Py_ssize_t i, j
    for i in range(count):
        for j in range(d):
            target[j * PITCH + i] = source[i * d + j]


cdef inline void transpose_four(
    const real* source, Py_ssize_t row_stride, Py_ssize_t count, scalar* target
) noexcept nogil:
    """Transpose four adjacent columns into a tile, in 4 x 4 blocks that compile to shuffles."""
    cdef scalar block[4][4]
    cdef Py_ssize_t first = 0
    cdef Py_ssize_t i, j
    while first + 4 <= count:
        for i in range(4):
            for j in range(4):
                block[j][i] = (<const real*>(<const char*>source + (first + i) * row_stride))[j]
        for j in range(4):
            for i in range(4):
                target[j * PITCH + first + i] = block[j][i]
        first += 4
    for i in range(first, count):
        for j in range(4):
            target[j * PITCH + i] = (<const real*>(<const char*>source + i * row_stride))[j]


cdef void transpose(
    const real* source, const Rows* rows, Py_ssize_t count, Py_ssize_t d, scalar* target
) noexcept nogil:
    """Copy `count` rows into a tile, column by column, with the fastest loop for their strides."""
    cdef Py_ssize_t item = sizeof(source[0])
    cdef Py_ssize_t row_stride = rows.row_stride
    cdef Py_ssize_t i, j
    cdef const char* column
    if row_stride == item:
        for j in range(d):
            column = <const char*>source + j * rows.column_stride
            transpose_packed(<One*>NULL, <const real*>column, count, target + j * PITCH)
    elif rows.column_stride == item and row_stride == d * item and d == 2:
        transpose_packed(<Two*>NULL, source, count, target)
    elif rows.column_stride == item and row_stride == d * item and d == 3:
        transpose_packed(<Three*>NULL, source, count, target)
    elif rows.column_stride == item and row_stride == d * item and d == 4:
        transpose_packed(<Four*>NULL, source, count, target)
    else:
        j = 0
        while rows.column_stride == item and j + 4 <= d:
            transpose_four(source + j, row_stride, count, target + j * PITCH)
            j += 4
        for j in range(j, d):
            column = <const char*>source + j * rows.column_stride
            for i in range(count):
                target[j * PITCH + i] = (<const real*>(column + i * row_stride))[0]


cdef inline void prefetch_ahead(Tile* tile, Py_ssize_t lines) noexcept nogil:
    """Prefetch the next `lines` cache lines of the following tile's rows.

    Loads come in bursts, which the hardware prefetcher does not foresee. So the arithmetic loops
    request the next tile a few cache lines at a time.
    """
    cdef Py_ssize_t _line
    if tile.ahead < tile.ahead_end:
        for _line in range(lines):
            prefetch(tile.ahead)
            tile.ahead += 64


cdef void inspect_weights(Tile* tile, Py_ssize_t d, const scalar* harmless) noexcept nogil:
    """Detect whether a tile's row weights are all one, and neutralize its rows of weight zero.

    Explicit weights of one then give the same bits as no weights. A row of weight zero is
    overwritten with `harmless` (zeros if NULL), so that it can never contribute inf * 0.
    """
    cdef const scalar* weight = <const scalar*>tile.weight
    cdef scalar* x = <scalar*>tile.x
    cdef vec zero = splat(0)
    cdef vec others = zero
    cdef vec zeros = zero
    cdef vec each
    cdef Py_ssize_t i, j
    for i in range(tile.vectors):
        each = tile.weight[i]
        others = others + if_greater(each, zero, (each - splat(1)) * (each - splat(1)), zero)
        zeros = zeros + if_greater(each, zero, zero, splat(1))
    tile.unit_weights = vsum(others) == 0 and vsum(zeros) == tile.vectors * LANES - tile.rows
    for i in range(tile.vectors * LANES if vsum(zeros) and not tile.unit_weights else 0):
        if weight[i] == 0:
            for j in range(d):
                x[j * PITCH + i] = 0 if harmless == NULL else harmless[j]


cdef inline void pad_line(const Tile* tile, vec* line, vec filling) noexcept nogil:
    """Set the lanes of one of a tile's columns that lie beyond the last row to `filling`."""
    cdef Py_ssize_t v
    for v in range(tile.rows // LANES, tile.vectors):
        line[v] = if_greater(splat(tile.rows - v * LANES), lane_numbers(), line[v], filling)


cdef inline void load_weights(
    Tile* tile, const Rows* rows, Py_ssize_t first, Py_ssize_t stop
) noexcept nogil:
    """Start a tile at row `first`: set its row count and load its zero-padded row weights."""
    cdef Py_ssize_t count = min(tile.length, stop - first)
    cdef scalar* weight = <scalar*>tile.weight
    cdef Py_ssize_t i
    tile.first_row = first
    tile.rows = count
    tile.vectors = round_up(count, GROUP * LANES) // LANES
    tile.unit_weights = rows.weight == NULL
    if rows.weight == NULL:
        for i in range(0 if tile.has_ones else tile.length // LANES):
            (<vec*>weight)[i] = splat(1)
        tile.has_ones = count == tile.length
    else:
        for i in range(count):
            weight[i] = rows.weight[first + i]
    pad_line(tile, tile.weight, splat(0))


cdef void load_tile(
    Tile* tile, const Rows* rows, Py_ssize_t first, Py_ssize_t stop, Py_ssize_t d,
    const scalar* harmless,
) noexcept nogil:
    """Load the first rows of [first, stop) into the tile, transposed and with their weights.

    The values of rows of weight zero are replaced by `harmless`, or by zeros if that is NULL.
    """
    cdef const char* source = rows.x + first * rows.row_stride
    cdef scalar* x = <scalar*>tile.x
    cdef Py_ssize_t j
    load_weights(tile, rows, first, stop)
    if rows.single:
        transpose(<const float*>source, rows, tile.rows, d, x)
    else:
        transpose(<const double*>source, rows, tile.rows, d, x)
    # Prefetching beyond the last row is useful, since the next data set lies there, and it is safe.
    tile.ahead = tile.ahead_end = source + tile.rows * rows.row_stride
    if 0 < rows.row_stride <= 8 * d:
        tile.ahead_end += tile.length * rows.row_stride
    for j in range(d if tile.rows < tile.length else 0):
        pad_line(tile, tile.x + j * STRIDE, splat(x[j * PITCH]))
    if rows.weight != NULL:
        inspect_weights(tile, d, harmless)

# The tile's layout, and filling it from rows of any type and stride.
from mixem._kernels.vector.simd cimport (
    LANES, SCALAR_BYTES, if_greater, lane_numbers, prefetch, scalar, splat, vec, vsum,
)
from mixem._kernels.vector.structs cimport TILE, Rows, round_up


cdef enum:
    PER_LINE = 64 // SCALAR_BYTES
    # One line of padding keeps the columns out of each other's cache sets.
    PITCH = TILE + PER_LINE
    STRIDE = PITCH // LANES
    GROUP = 4  # vectors, which are enough to hide the latency of an addition; BLOCK divides it

# A function that takes a Width* is compiled four times, with sizeof(width[0]) a constant, so
# that its loops unroll and its small arrays live in registers.
cdef struct One:
    char size[1]
cdef struct Two:
    char size[2]
cdef struct Three:
    char size[3]
cdef struct Four:
    char size[4]

ctypedef fused Width:
    One
    Two
    Three
    Four

ctypedef fused real:
    float
    double

cdef struct Tile:
    vec mantissa  # a factor of the likelihood of the tiles so far, whose logarithm is still due
    Py_ssize_t first_row
    Py_ssize_t rows
    Py_ssize_t vectors  # in use, a multiple of GROUP
    bint unit_weights  # every weight is one, apart from the padding
    bint has_ones  # in `weight`, from the tile before
    vec* x  # (d, STRIDE)
    vec* weight  # (STRIDE,)
    vec* joint  # (k, STRIDE): log joint densities, then weighted posteriors
    vec* scratch
    const char* ahead  # the next tile's rows, as far as they are not prefetched yet
    const char* ahead_end


cdef inline Py_ssize_t head_width(Py_ssize_t d) noexcept nogil:
    """Columns go in groups of four. The odd group comes first, where the triangle is narrow."""
    return (d - 1) % 4 + 1


cdef inline void transpose_packed(
    Width* width, const real* source, Py_ssize_t count, scalar* target
) noexcept nogil:
    cdef Py_ssize_t d = sizeof(width[0])
    cdef Py_ssize_t i, j
    for i in range(count):
        for j in range(d):
            target[j * PITCH + i] = source[i * d + j]


cdef inline void transpose_four(
    const real* source, Py_ssize_t row_stride, Py_ssize_t count, scalar* target
) noexcept nogil:
    """Four adjacent columns. The compiler turns blocks of four rows into shuffles."""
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
    """Loads come in bursts, which the hardware does not foresee. So the arithmetic asks for the
    next tile a few lines at a time.
    """
    cdef Py_ssize_t _line
    if tile.ahead < tile.ahead_end:
        for _line in range(lines):
            prefetch(tile.ahead)
            tile.ahead += 64


cdef void inspect_weights(Tile* tile, Py_ssize_t d, const scalar* harmless) noexcept nogil:
    """Weights of one give the same bits as none. Zero means removal, and never inf * 0."""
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
    """Fill the lanes of one line of a tile that lie beyond its last row."""
    cdef Py_ssize_t v
    for v in range(tile.rows // LANES, tile.vectors):
        line[v] = if_greater(splat(tile.rows - v * LANES), lane_numbers(), line[v], filling)


cdef inline void load_weights(
    Tile* tile, const Rows* rows, Py_ssize_t first, Py_ssize_t stop
) noexcept nogil:
    cdef Py_ssize_t count = min(<Py_ssize_t>TILE, stop - first)
    cdef scalar* weight = <scalar*>tile.weight
    cdef Py_ssize_t i
    tile.first_row = first
    tile.rows = count
    tile.vectors = round_up(count, GROUP * LANES) // LANES
    tile.unit_weights = rows.weight == NULL
    if rows.weight == NULL:
        for i in range(0 if tile.has_ones else TILE // LANES):
            (<vec*>weight)[i] = splat(1)
        tile.has_ones = count == TILE
    else:
        for i in range(count):
            weight[i] = rows.weight[first + i]
    pad_line(tile, tile.weight, splat(0))


cdef void load_tile(
    Tile* tile, const Rows* rows, Py_ssize_t first, Py_ssize_t stop, Py_ssize_t d,
    const scalar* harmless,
) noexcept nogil:
    cdef const char* source = rows.x + first * rows.row_stride
    cdef scalar* x = <scalar*>tile.x
    cdef Py_ssize_t j
    load_weights(tile, rows, first, stop)
    if rows.single:
        transpose(<const float*>source, rows, tile.rows, d, x)
    else:
        transpose(<const double*>source, rows, tile.rows, d, x)
    # Beyond the last row lies the next data set, and a prefetch cannot fault.
    tile.ahead = tile.ahead_end = source + tile.rows * rows.row_stride
    if 0 < rows.row_stride <= 8 * d:
        tile.ahead_end += TILE * rows.row_stride
    for j in range(d if tile.rows < TILE else 0):
        pad_line(tile, tile.x + j * STRIDE, splat(x[j * PITCH]))
    if rows.weight != NULL:
        inspect_weights(tile, d, harmless)

# The sweep over a matrix of known component densities, with the columns in the vector lanes.
#
# A "line" is one row L_i as float64, scaled so that its largest entry is one, and padded with zeros
# to whole cache lines. With row weights w_i, mixing weights p and densities f_i = L_i . p, the
# results are
#
#     sum_i w_i log f_i             the log-likelihood of the scaled rows,
#     sum_i w_i L_ij / f_i          (m,): its gradient,
#     sum_i w_i L_ij L_il / f_i^2   (size, size): the information of the chosen columns.
#
# Only the lower triangle of the information is complete.
from libc.math cimport INFINITY, NAN, sqrt
from libc.stdint cimport int64_t
from libc.string cimport memcpy, memset

from mixem._kernels.support.alarm cimport is_raised
from mixem._kernels.vector.simd cimport (
    LANES, if_greater, load, prefetch, splat, store, vec, vmax, vmin, vsqrt, vsum,
)
from mixem._kernels.vector.structs cimport (
    LINE, NEGLIGIBLE_POWER, TILE, Known, Request, Rows, carve, lines_at_once, round_up, row_weight,
    sparse_entry,
)


cdef double NEGLIGIBLE = 10.0 ** NEGLIGIBLE_POWER  # keeps products of entries from being subnormal

# One thread's workspace.
cdef struct Lines:
    vec* lines  # (lines_at_once, pitch)
    vec* weights  # (pitch,)
    vec* sums  # (pitch,)
    double* density  # (TILE,)
    double* share  # (TILE,): each row's weight, and later its weight / density
    double* members  # (TILE, wide_pitch): sqrt(weight) * chosen entries / density
    double* products  # (wide_width, wide_width)


cdef inline Py_ssize_t lay_out_lines(
    Py_ssize_t m, Py_ssize_t size, double* base, Lines* space
) noexcept nogil:
    """Point the arrays of `space` into the workspace `base`, and return the doubles used."""
    cdef Py_ssize_t used = 0
    space.lines = <vec*>carve(base, &used, lines_at_once(m) * round_up(m, LINE))
    space.density, space.share = carve(base, &used, TILE), carve(base, &used, TILE)
    space.weights, space.sums = <vec*>carve(base, &used, m), <vec*>carve(base, &used, m)
    space.members = carve(base, &used, (TILE + 1) * wide_pitch(size))
    space.products = carve(base, &used, wide_width(size) * wide_width(size))
    return used


cdef Py_ssize_t known_workspace(const Known* known, Py_ssize_t size) noexcept nogil:
    """Return the doubles of workspace that `sweep_known` needs for `size` chosen columns."""
    cdef Lines space
    return lay_out_lines(known.m, size, NULL, &space)


cdef void copy_lines(
    const real* source, const Rows* rows, Py_ssize_t count, Py_ssize_t m, double filler,
    double* lines,
) noexcept nogil:
    """Copy `count` strided rows of m entries to `lines` as float64, padded with `filler`."""
    cdef Py_ssize_t pitch = round_up(m, LINE)
    cdef Py_ssize_t down = rows.row_stride // <Py_ssize_t>sizeof(source[0])
    cdef Py_ssize_t across = rows.column_stride // <Py_ssize_t>sizeof(source[0])
    cdef Py_ssize_t i, j
    for i in range(count):
        for j in range(LINE // LANES):
            store(lines + (i + 1) * pitch - LINE + j * LANES, splat(filler))
    if across == 1:
        for i in range(count):
            for j in range(m):
                lines[i * pitch + j] = source[i * down + j]
        return
    for j in range(m):
        prefetch(source + j * across + 2 * count * down)
        for i in range(count):
            lines[i * pitch + j] = source[j * across + i * down]


cdef inline void raw_lines(
    const Known* known, Py_ssize_t first, Py_ssize_t count, double* lines
) noexcept nogil:
    """Copy `count` rows of a dense matrix to `lines` unscaled, padded with zero densities."""
    cdef const char* source = known.rows.x + first * known.rows.row_stride
    cdef double zero = -INFINITY if known.logs else 0
    if known.rows.single:
        copy_lines(<const float*>source, &known.rows, count, known.m, zero, lines)
    else:
        copy_lines(<const double*>source, &known.rows, count, known.m, zero, lines)


cdef void row_ranges(
    const Known* known, Py_ssize_t first, Py_ssize_t stop, double* workspace, double* top
) noexcept nogil:
    """Store each row's largest entry in `top`, or NaN if the row has a NaN or negative density."""
    cdef Py_ssize_t vectors = round_up(known.m, LINE) // LANES
    cdef vec least = splat(-INFINITY if known.logs else 0)
    cdef const vec* line
    cdef vec highest, invalid, each
    cdef Py_ssize_t count, i, v
    while first < stop:
        count = min(lines_at_once(known.m), stop - first)
        raw_lines(known, first, count, workspace)
        for i in range(count):
            line, highest, invalid = <const vec*>workspace + i * vectors, least, splat(0)
            for v in range(vectors):
                each = line[v]
                highest = vmax(each, highest)
                invalid = if_greater(least, each, splat(1), invalid)
                invalid = if_greater(splat(1), vmin(splat(0), each), invalid, splat(1))  # NaN
            top[first + i] = (<double*>&highest)[0]
            for v in range(1, LANES):
                top[first + i] = max(top[first + i], (<double*>&highest)[v])
            if vsum(invalid):
                top[first + i] = NAN
        first += count


cdef inline vec over_top(vec x, double top) noexcept nogil:
    """Return x / top, or zero where that is negligible.

    The comparison comes before the product, since subnormal numbers multiply slowly.
    """
    return if_greater(x, splat(NEGLIGIBLE * top), x, splat(0)) * (1 / top)


cdef inline bint load_plain_lines(
    const Known* known, Py_ssize_t first, Py_ssize_t count, double* lines
) noexcept nogil:
    """Load and scale rows in one pass, as the fast path of `load_lines`.

    Returns False unless the rows are contiguous float64 densities of moderate magnitude, with
    positive weights.
    """
    cdef const Rows* rows = &known.rows
    cdef Py_ssize_t m = known.m
    cdef Py_ssize_t pitch = round_up(m, LINE)
    cdef const double* source
    cdef double top
    cdef Py_ssize_t i, v
    if known.starts != NULL or known.logs or rows.single or rows.column_stride != 8 or m < LANES:
        return False
    for i in range(first, first + count):
        source, top = <const double*>(rows.x + i * rows.row_stride), known.top[i]
        if row_weight(rows, i) == 0 or not 1e-150 < top < 1e150:
            return False
        for v in range(LINE // LANES):
            store(lines + pitch - LINE + v * LANES, splat(0))
        for v in range((m - 1) // LANES):
            store(lines + v * LANES, over_top(load(source + v * LANES), top))
        store(lines + m - LANES, over_top(load(source + m - LANES), top))
        lines += pitch
    return True


cdef void load_lines(
    const Known* known, Py_ssize_t first, Py_ssize_t count, double* lines
) noexcept nogil:
    """Load `count` rows of known densities into `lines`, each divided by its largest entry.

    Log-densities are exponentiated, and sparse rows are made dense. A row of weight zero becomes
    all zeros.
    """
    cdef Py_ssize_t vectors = round_up(known.m, LINE) // LANES
    cdef vec* line = <vec*>lines
    cdef vec zero = splat(0)
    cdef double top, half
    cdef Py_ssize_t i, v
    cdef int64_t at
    if load_plain_lines(known, first, count, lines):
        return
    if known.starts == NULL:
        raw_lines(known, first, count, lines)
    for i in range(count):
        top = known.top[first + i]
        if row_weight(&known.rows, first + i) == 0:
            memset(line, 0, vectors * sizeof(vec))
        elif known.starts != NULL:
            memset(line, 0, vectors * sizeof(vec))
            for at in range(known.starts[first + i], known.starts[first + i + 1]):
                (<double*>line)[known.columns[at]] = sparse_entry(known, first + i, at)
        elif known.logs:
            for v in range(vectors):
                line[v] = vexp(line[v] - top)
                line[v] = if_greater(line[v], splat(NEGLIGIBLE), line[v], zero)
        elif 1e-150 < top < 1e150:
            for v in range(vectors):
                line[v] = over_top(line[v], top)
        else:
            half = 1 / sqrt(top)
            for v in range(vectors):
                line[v] = (line[v] * half) * half
                line[v] = if_greater(line[v], splat(NEGLIGIBLE), line[v], zero)
        line += vectors


cdef inline void add_lines(
    Py_ssize_t count, Py_ssize_t vectors, const Lines* space
) noexcept nogil:
    """Add each loaded row times its `share` to the column sums. `count` is a multiple of four."""
    cdef const vec* line = space.lines
    cdef const double* share
    cdef Py_ssize_t i, v
    for i in range(0, count, 4):
        share = space.share + i
        for v in range(vectors):
            space.sums[v] = space.sums[v] + (
                (share[0] * line[v] + share[1] * line[vectors + v])
                + (share[2] * line[2 * vectors + v] + share[3] * line[3 * vectors + v])
            )
        line += 4 * vectors


cdef inline void mix_lines(Py_ssize_t count, Py_ssize_t vectors, Lines* space) noexcept nogil:
    """Compute each loaded row's mixture density: its dot product with the mixing weights."""
    cdef vec total[4]
    cdef Py_ssize_t first, i, v
    for first in range(0, count, 4):
        for i in range(4):
            total[i] = splat(0)
        for v in range(vectors):
            for i in range(4):
                total[i] = total[i] + space.lines[(first + i) * vectors + v] * space.weights[v]
        for i in range(4):
            space.density[first + i] = vsum(total[i])


cdef void sweep_known(
    const Known* known, const Request* request, Py_ssize_t first, Py_ssize_t stop,
    double* workspace, double* result, int thread,
) noexcept nogil:
    """Evaluate the mixing weights of a request on rows [first, stop) of known densities.

    `result` receives the log-likelihood of the scaled rows, its gradient (m,), and the lower
    triangle of the information for the chosen columns (size, size).
    """
    cdef Lines space
    cdef double* end = workspace + lay_out_lines(known.m, request.size, workspace, &space)
    cdef Py_ssize_t pitch = round_up(known.m, LINE)
    cdef Py_ssize_t size = request.size
    cdef Py_ssize_t waiting = 0
    cdef vec log_likelihood = splat(0)
    cdef vec weight, density
    cdef double roots[TILE]
    cdef const double* line
    cdef double* member
    cdef bint takes_all = size == known.m
    cdef Py_ssize_t count, padded, i, j
    for j in range(size):
        takes_all &= request.chosen[j] == j
    memset(space.weights, 0, (end - <double*>space.weights) * sizeof(double))
    memcpy(space.weights, request.weights, known.m * sizeof(double))
    while first < stop:
        count = min(lines_at_once(known.m), stop - first)
        if is_raised(request.alarm, thread, count * (10.0 * known.m + size * size / 4)):
            break
        padded = round_up(count, LINE)
        load_lines(known, first, count, <double*>space.lines)
        memset(<double*>space.lines + count * pitch, 0, (padded - count) * pitch * sizeof(double))
        mix_lines(padded, pitch // LANES, &space)
        for i in range(padded):
            space.share[i] = row_weight(&known.rows, first + i) if i < count else 0
        for j in range(padded // LANES):
            i = j * LANES
            weight = load(space.share + i)
            density = if_greater(weight, splat(0), load(space.density + i), splat(1))
            density = if_greater(density, splat(NEGLIGIBLE), density, splat(0))
            log_likelihood = log_likelihood + weight * vlog(density)
            store(space.density + i, density)
            store(space.share + i, weight / density)
            if size:
                store(roots + i, vsqrt(weight) / density)
        add_lines(padded, pitch // LANES, &space)
        if request.density != NULL:
            memcpy(request.density + first, space.density, count * sizeof(double))
        for i in range(count if size else 0):
            line = <double*>space.lines + i * pitch
            member = space.members + waiting * wide_pitch(size)
            if takes_all:
                for j in range(pitch // LANES):
                    store(member + j * LANES, roots[i] * load(line + j * LANES))
            else:
                for j in range(size):
                    member[j] = roots[i] * line[request.chosen[j]]
            waiting += 1
            if waiting == TILE or first + i + 1 == stop:
                add_gram(space.members, waiting, size, space.products)
                waiting = 0
        first += count
    result[0] = vsum(log_likelihood)
    memcpy(result + 1, space.sums, known.m * sizeof(double))
    for i in range(size):
        memcpy(
            result + 1 + known.m + i * size, space.products + i * wide_width(size),
            size * sizeof(double),
        )

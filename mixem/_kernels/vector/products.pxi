# Products of row-major matrices that fit in the cache, for `product` in support/products.pxd.
#
# A panel of up to three vectors of the result's columns is computed four rows at a time. Those
# twelve sums, three vectors of b and one entry of a fill the sixteen registers of AVX2.
from mixem._kernels.vector.structs cimport MatrixProduct


cdef enum:
    PANEL_VECTORS = 3
    PANEL_ROWS = 4
    PACKED_ROWS = 64  # rows of b that are copied at a time, which take at most 12 kB of the stack


cdef inline void multiply_block(
    Py_ssize_t rows, Py_ssize_t vectors, MatrixProduct job, Py_ssize_t width
) noexcept nogil:
    """Compute the first `rows` rows and `width` columns of a matrix product, in registers.

    The last vector ends at the last column, so it may overlap the one before. If `width` is less
    than one vector, b must be padded.
    """
    cdef vec sums[PANEL_ROWS][PANEL_VECTORS]
    cdef vec line[PANEL_VECTORS]
    cdef double lanes[LANES]
    cdef Py_ssize_t last = max(width - LANES, 0), i, p, v
    cdef double* out
    cdef vec entry
    for i in range(rows):
        for v in range(vectors):
            sums[i][v] = splat(0)
    for p in range(job.inner):
        for v in range(vectors):
            line[v] = load(job.b + p * job.b_pitch + (v * LANES if v < vectors - 1 else last))
        for i in range(rows):
            entry = splat(job.a[i * job.a_pitch + p * job.a_step])
            for v in range(vectors):
                sums[i][v] = sums[i][v] + entry * line[v]
    for i in range(rows):
        out = job.out + i * job.columns
        if vectors == 1 and width < LANES:
            store(lanes, job.sign * sums[i][0])
            for v in range(LANES - 1):
                if v < width:
                    out[v] = lanes[v] + out[v] if job.adds else lanes[v]
            continue
        for v in range(vectors):
            line[v] = job.sign * sums[i][v]
            if job.adds:
                line[v] = line[v] + load(out + (v * LANES if v < vectors - 1 else last))
        for v in range(vectors):
            store(out + (v * LANES if v < vectors - 1 else last), line[v])


cdef inline void multiply_rows(
    Py_ssize_t vectors, MatrixProduct job, Py_ssize_t width
) noexcept nogil:
    """Compute all rows of a matrix product for a panel of `width` columns in `vectors` vectors."""
    while job.rows >= PANEL_ROWS:
        multiply_block(PANEL_ROWS, vectors, job, width)
        job.rows, job.a = job.rows - PANEL_ROWS, job.a + PANEL_ROWS * job.a_pitch
        job.out += PANEL_ROWS * job.columns
    while job.rows:
        multiply_block(1, vectors, job, width)
        job.rows, job.a, job.out = job.rows - 1, job.a + job.a_pitch, job.out + job.columns


cdef inline void multiply_panel(MatrixProduct job, Py_ssize_t width) noexcept nogil:
    """Compute the first `width` columns of a matrix product, at most three vectors wide."""
    if width > 2 * LANES:
        multiply_rows(3, job, width)
    elif width > LANES:
        multiply_rows(2, job, width)
    else:
        multiply_rows(1, job, width)


cdef void multiply_packed(MatrixProduct job, Py_ssize_t width) noexcept nogil:
    """Compute `width` columns of a matrix product, after copying that panel of b to a buffer.

    This is needed where b is transposed, or the panel is narrower than a vector.
    """
    cdef double packed[PACKED_ROWS * PANEL_VECTORS * LANES]
    cdef MatrixProduct part = job
    cdef Py_ssize_t first = 0, p, j
    part.b, part.b_pitch = packed, PANEL_VECTORS * LANES
    while first < job.inner:
        part.inner = min(job.inner - first, <Py_ssize_t>PACKED_ROWS)
        for p in range(part.inner):
            store(packed + p * part.b_pitch, splat(0))
        for j in range(width):
            for p in range(part.inner):
                packed[p * part.b_pitch + j] = job.b[(first + p) * job.b_pitch + j * job.b_step]
        multiply_panel(part, width)
        first, part.a, part.adds = first + part.inner, part.a + part.inner * job.a_step, True


cdef void multiply_matrices(const MatrixProduct* whole) noexcept nogil:
    """Compute out = sign a b, or out += sign a b. The inner dimension must be positive."""
    cdef MatrixProduct job = whole[0]
    cdef Py_ssize_t left = job.columns, width, j
    cdef double total
    if job.rows == 1 and job.a_step == 1 and job.b_pitch == 1:  # dot products of contiguous arrays
        for j in range(job.columns):
            total = job.sign * dot(job.a, job.b + j * job.b_step, job.inner)
            job.out[j] = total + job.out[j] if job.adds else total
        return
    while left:
        # A panel is narrowed if the next one would otherwise be narrower than a vector.
        width = left if left <= 3 * LANES else 2 * LANES if left < 4 * LANES else 3 * LANES
        if job.b_step == 1 and width >= LANES:
            multiply_panel(job, width)
        else:
            multiply_packed(job, width)
        left, job.out, job.b = left - width, job.out + width, job.b + width * job.b_step

# Copying per-row results between a tile and the caller's arrays.
from libc.stdint cimport int64_t
from libc.string cimport memcpy

from mixem._kernels.vector.simd cimport prefetch, splat
from mixem._kernels.vector.structs cimport FIRST_DENSITIES, RowOutputs


cdef void write_rows(
    const Tile* tile, Py_ssize_t k, const double* log_density, const double* winner,
    const RowOutputs* outputs,
) noexcept nogil:
    """Copy a tile's log-densities, labels and posteriors to the outputs that are not NULL."""
    cdef const double* posterior = <const double*>tile.joint
    cdef int64_t* label = outputs.label
    cdef Py_ssize_t first = tile.first_row, rows = tile.rows
    cdef Py_ssize_t c, i
    if outputs.log_density != NULL:
        memcpy(outputs.log_density + first, log_density, rows * sizeof(double))
    if outputs.label != NULL:
        for i in range(rows):
            label[first + i] = <int64_t>winner[i]
    if outputs.posterior != NULL:
        for i in range(tile.rows):
            for c in range(k):
                outputs.posterior[(first + i) * k + c] = posterior[c * PITCH + i]
    if outputs.by_component != NULL:
        for c in range(k):
            memcpy(
                outputs.by_component + c * outputs.stride + first, posterior + c * PITCH,
                tile.rows * sizeof(double),
            )


cdef inline void prefetch_line(const double* values) noexcept nogil:
    """Prefetch one component's values for the next tile. The address need not be valid."""
    cdef Py_ssize_t i
    for i in range(TILE // PER_LINE):
        prefetch(values + i * PER_LINE)


cdef void hand_out_densities(
    const Tile* tile, Py_ssize_t k, const RowOutputs* outputs
) noexcept nogil:
    """Add a tile's log joint densities to outputs.by_component, or copy them in the first stage."""
    cdef double* target = outputs.by_component + tile.first_row
    cdef const double* source = <const double*>tile.joint
    cdef Py_ssize_t n = tile.rows, _c, i
    for _c in range(k):
        if outputs.stage == FIRST_DENSITIES:
            memcpy(target, source, n * sizeof(double))
        else:
            for i in range(n):
                target[i] += source[i]
        prefetch_line(target + n)
        target, source = target + outputs.stride, source + PITCH


cdef void take_in_posteriors(Tile* tile, Py_ssize_t k, const RowOutputs* outputs) noexcept nogil:
    """Load the tile's rows of outputs.by_component into tile.joint, padded with zeros."""
    cdef const double* source = outputs.by_component + tile.first_row
    cdef double* posterior = <double*>tile.joint
    cdef Py_ssize_t c
    for c in range(k):
        memcpy(posterior + c * PITCH, source + c * outputs.stride, tile.rows * sizeof(double))
        prefetch_line(source + c * outputs.stride + tile.rows)
        pad_line(tile, tile.joint + c * STRIDE, splat(0))

# Results by row, on their way out of a tile or into it.
from libc.stdint cimport int64_t
from libc.string cimport memcpy

from mixem._kernels.vector.simd cimport LANES
from mixem._kernels.vector.structs cimport FIRST_DENSITIES, RowOutputs


cdef void write_rows(
    const Tile* tile, Py_ssize_t k, const double* log_density, const double* winner,
    const RowOutputs* outputs,
) noexcept nogil:
    cdef const double* posterior = <const double*>tile.joint
    cdef Py_ssize_t first = tile.first_row
    cdef Py_ssize_t c, i
    if outputs.log_density != NULL:
        for i in range(tile.rows):
            outputs.log_density[first + i] = log_density[i]
    if outputs.label != NULL:
        for i in range(tile.rows):
            outputs.label[first + i] = <int64_t>winner[i]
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


cdef void hand_out_densities(
    const Tile* tile, Py_ssize_t k, const RowOutputs* outputs
) noexcept nogil:
    cdef double* target = outputs.by_component + tile.first_row
    cdef const double* source = <const double*>tile.joint
    cdef Py_ssize_t n = tile.rows, _c, i
    for _c in range(k):
        if outputs.stage == FIRST_DENSITIES:
            memcpy(target, source, n * sizeof(double))
        else:
            for i in range(n):
                target[i] += source[i]
        target, source = target + outputs.stride, source + PITCH


cdef void take_in_posteriors(Tile* tile, Py_ssize_t k, const RowOutputs* outputs) noexcept nogil:
    cdef const double* source = outputs.by_component + tile.first_row
    cdef double* posterior = <double*>tile.joint
    cdef Py_ssize_t c, i
    for c in range(k):
        memcpy(posterior + c * PITCH, source + c * outputs.stride, tile.rows * sizeof(double))
        for i in range(tile.rows, tile.vectors * LANES):
            posterior[c * PITCH + i] = 0

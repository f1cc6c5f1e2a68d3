# The double-precision vector kernels, compiled once per instruction set by the isa_*.pyx stubs.
#
# A tile holds TILE rows transposed, so that each SIMD lane holds one observation. One column of the
# data, or one component's densities, is then a "line" of STRIDE consecutive vectors. Tiles are
# processed in blocks of a few vectors, and the last block is padded with rows of weight zero.
from cpython.pycapsule cimport PyCapsule_New

from mixem._kernels.vector.structs cimport ChunkSweep, Components, Tempering, VectorKernels

# The parameters that the density kernels read. single.pxi defines a version with floats.
ctypedef Components Model

include "tile.pxi"
include "elementary.pxi"
include "blas.pxi"
include "products.pxi"
include "density.pxi"
include "posterior.pxi"
include "outputs.pxi"
include "draws.pxi"
include "moments.pxi"
include "wide_moments.pxi"
include "totals.pxi"
include "bits.pxi"
include "factors.pxi"
include "missing.pxi"
include "student.pxi"
include "special.pxi"
include "intervals.pxi"
include "pointwise.pxi"
include "regression.pxi"
include "noisy.pxi"
include "one_column.pxi"
include "chunk.pxi"
include "known.pxi"
include "chain.pxi"
include "chain_alone.pxi"
include "field.pxi"
include "effects.pxi"
include "moves.pxi"


cdef void exponentiate_all(double* values, Py_ssize_t n) noexcept nogil:
    """Replace each value, which must not be positive, by its exponential."""
    cdef Py_ssize_t rest = n % LANES, i
    for i in range(n // LANES):
        store(values + i * LANES, vexp(load(values + i * LANES)))
    if rest:
        store_some(values + n - rest, rest, vexp(load_some(values + n - rest, rest)))


cdef VectorKernels kernels = VectorKernels(
    chunk=ChunkSweep(workspace=chunk_workspace, run=sweep_chunk),
    known_workspace=known_workspace,
    sweep_known=sweep_known,
    load_lines=load_lines,
    row_ranges=row_ranges,
    dot=dot,
    exponentiate=exponentiate_all,
    temper=tempered_posteriors,
    weighted_quantile=weighted_quantile,
    add_distances=add_distances,
    add_scaled=add_scaled,
    multiply=multiply_matrices,
    lanes=LANES,
    forward_backward=forward_backward,
    viterbi=viterbi,
    update_sites=update_sites,
    weigh_sites=weigh_sites,
    respond=evaluate_responses,
    at_nodes=at_nodes,
    solve_lanes=solve_lanes,
    at_points=at_points,
)
capsule = PyCapsule_New(&kernels, "mixem.VectorKernels", NULL)

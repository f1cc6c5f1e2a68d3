# The vector code, compiled once per instruction set by the isa_*.pyx stubs.
#
# A tile holds TILE rows transposed, so that observations lie in the vector lanes: one column
# of the data, or one component's densities, is STRIDE consecutive vectors. Tiles are worked on
# in blocks of BLOCK vectors, and the last block is padded with rows of weight zero.
from cpython.pycapsule cimport PyCapsule_New

from mixem._kernels.structs cimport VectorKernels

include "tile.pxi"
include "elementary.pxi"
include "density.pxi"
include "posterior.pxi"
include "draws.pxi"
include "moments.pxi"
include "wide_moments.pxi"
include "bits.pxi"
include "factors.pxi"
include "gaps.pxi"
include "student.pxi"
include "chunk.pxi"
include "known.pxi"

cdef VectorKernels kernels = VectorKernels(
    chunk_workspace=chunk_workspace,
    sweep_chunk=sweep_chunk,
    known_workspace=known_workspace,
    sweep_known=sweep_known,
    load_lines=load_lines,
    row_ranges=row_ranges,
    dot=dot,
    add_scaled=add_scaled,
)
capsule = PyCapsule_New(&kernels, "mixem.VectorKernels", NULL)

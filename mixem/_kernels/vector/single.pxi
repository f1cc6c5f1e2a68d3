# The single-precision E-step of a Gaussian mixture, compiled once per instruction set by the
# single_*.pyx stubs.
#
# Chunks are short and their results are returned as doubles, so the rounding error does not grow
# with the number of rows.
from cpython.pycapsule cimport PyCapsule_New
from libc.string cimport memset

from mixem._kernels.vector.simd cimport scalar, splat, vec, vsum
from mixem._kernels.vector.structs cimport (
    ChunkSweep, Components, Plan, RowOutputs, Rows, carve, factor_size,
)


# The fields of `Components`, rounded to floats.
cdef struct Model:
    scalar* offset
    scalar* location
    scalar* factor
    scalar* center

include "tile.pxi"
include "elementary.pxi"
include "blas.pxi"
include "density.pxi"
include "posterior.pxi"
include "moments.pxi"
include "wide_moments.pxi"
include "totals.pxi"

cdef struct Work:
    Tile tile
    Model model
    scalar* totals


cdef inline scalar* carve_floats(double* base, Py_ssize_t* used, Py_ssize_t size) noexcept nogil:
    """Reserve `size` floats of a workspace of doubles, as `carve` does."""
    return <scalar*>carve(base, used, (size + 1) // 2)


cdef inline Py_ssize_t factors_size(const Plan* plan) noexcept nogil:
    """Return the total length of all components' whitening factors."""
    return factor_size(plan) * (1 if plan.shared_factor else plan.k)


cdef inline Py_ssize_t lay_out(const Plan* plan, double* base, Work* work) noexcept nogil:
    """Point the arrays of `work` into the workspace `base`, and return the doubles used."""
    cdef Py_ssize_t used = 0
    work.tile.x = <vec*>carve_floats(base, &used, plan.d * PITCH)
    work.tile.joint = <vec*>carve_floats(base, &used, plan.k * PITCH)
    work.tile.weight = <vec*>carve_floats(base, &used, PITCH)
    work.tile.length, work.tile.has_ones, work.tile.mantissa = tile_length(plan), False, splat(1)
    work.tile.scratch = <vec*>carve_floats(base, &used, scratch_size(plan))
    work.model.offset = carve_floats(base, &used, plan.k)
    work.model.location = carve_floats(base, &used, plan.k * plan.d)
    work.model.center = carve_floats(base, &used, plan.k * plan.d)
    work.model.factor = carve_floats(base, &used, factors_size(plan))
    work.totals = carve_floats(base, &used, plan.k * totals_stride(plan))
    return used


cdef Py_ssize_t chunk_workspace(const Plan* plan) noexcept nogil:
    """Return the number of doubles of workspace that `sweep_chunk` needs."""
    cdef Work work
    return lay_out(plan, NULL, &work)


cdef inline void round_to(scalar* target, const double* source, Py_ssize_t size) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(size):
        target[i] = <scalar>source[i]


cdef void sweep_chunk(
    const Plan* plan, const Rows* rows, const Components* model, const RowOutputs* _outputs,
    Py_ssize_t first, Py_ssize_t stop, double* workspace, double* result,
) noexcept nogil:
    """Run the E-step on rows [first, stop) in single precision.

    `result` receives the log-likelihood and then each component's statistics, as in chunk.pxi. Only
    FULL and DIAGONAL densities are supported, without missing values or per-row outputs.
    """
    cdef Work work
    lay_out(plan, workspace, &work)
    round_to(work.model.offset, model.offset, plan.k)
    round_to(work.model.location, model.location, plan.k * plan.d)
    round_to(work.model.center, model.center, plan.k * plan.d)
    round_to(work.model.factor, model.factor, factors_size(plan))
    memset(work.totals, 0, plan.k * totals_stride(plan) * sizeof(scalar))
    result[0] = 0
    while first < stop:
        load_tile(&work.tile, rows, first, stop, plan.d, work.model.center)
        log_joint_densities(plan, &work.model, &work.tile)
        if rows.label != NULL:
            rule_out_other_labels(&work.tile, plan.k, rows.label + first)
        result[0] += vsum(soft_posteriors(&work.tile, plan.k, NULL))
        add_any_moments(plan, &work.tile, work.model.center, work.totals)
        first += work.tile.length
    result[0] += log_of_mantissa(&work.tile)
    gather_totals(plan, work.totals, result + 1)


cdef ChunkSweep kernel = ChunkSweep(workspace=chunk_workspace, run=sweep_chunk)
capsule = PyCapsule_New(&kernel, "mixem.ChunkSweep", NULL)

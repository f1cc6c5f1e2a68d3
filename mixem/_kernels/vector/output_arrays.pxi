# Conversion of the NumPy arrays for a sweep's per-row results, which are indexed like a whole
# table.
from libc.stdint cimport int64_t

from mixem._kernels.support.arrays cimport address, matrix, require, vector
from mixem._kernels.vector.structs cimport RowOutputs, Stage, from_row, row_outputs

cdef tuple STAGES = ("whole", "densities", "first densities", "statistics")


cdef RowOutputs outputs_in(
    Py_ssize_t n, Py_ssize_t k, log_density, posterior, label, by_component, str stage
) except *:
    """Check the arrays for a sweep's per-row results, which may be None, and return pointers."""
    cdef RowOutputs outputs = row_outputs(NULL, NULL, NULL)
    require(by_component is not None or stage == "whole", "by_component")
    outputs.stride, outputs.stage = n, <Stage><int>STAGES.index(stage)
    if log_density is not None:
        outputs.log_density = vector(log_density, n)
    if posterior is not None:
        outputs.posterior = matrix(posterior, n, k)
    if label is not None:
        outputs.label = <int64_t*>address(label, "lq", 8, n, 1, NULL)
    if by_component is not None:
        outputs.by_component = matrix(by_component, k, n)
    return outputs

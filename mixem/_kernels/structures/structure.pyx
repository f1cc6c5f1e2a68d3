"""The tables of operations of the built-in latent structures, which structure.pxd specifies."""
import numpy as np

from libc.math cimport INFINITY, copysign, exp, fabs, isfinite, log, log1p, sqrt
from libc.stdint cimport int64_t
from libc.string cimport memcpy, memset

from mixem._kernels.engine.operations cimport Context, Operations, Point, allocate, release
from mixem._kernels.families.encoded cimport fewest_events
from mixem._kernels.support.arrays cimport flags, indices, matrix, require, vector

cdef dict NUMBERS = {
    "weigh": WEIGH, "maximize": MAXIMIZE, "score": SCORE, "precondition": PRECONDITION,
    "constrain": CONSTRAIN, "leave_boundary": LEAVE_BOUNDARY, "restart": RESTART,
    "leave_out": LEAVE_OUT,
    "log_prior": LOG_PRIOR, "design_term": DESIGN_TERM, "counts": COUNTS,
    "to_working": TO_WORKING, "to_public": TO_PUBLIC, "derive": DERIVE, "settle": SETTLE,
    "on_boundary": ON_BOUNDARY, "undetermined": UNDETERMINED,
}


cdef class CompiledStructure(Compiled):
    """The base class of the objects that own a latent structure's table of operations.

    It keeps the constructor's arguments alive, since the table points into their arrays.
    """
    def __cinit__(self, Py_ssize_t k, Py_ssize_t size, Py_ssize_t n_statistics, *arguments):
        require(0 < k <= min(size, n_statistics), "k")
        self.numbers, self.kept_arrays, self.threads = NUMBERS, list(arguments), 1


cdef inline void set_sizes(
    Operations* table, Py_ssize_t k, Py_ssize_t size, Py_ssize_t n_statistics
) noexcept nogil:
    table.k, table.size, table.statistics_size = k, size, n_statistics


include "independent.pxi"
include "grouped.pxi"
include "gate.pxi"
include "truncated.pxi"
include "potts.pxi"
include "stationary.pxi"
include "markov.pxi"
include "gated_markov.pxi"

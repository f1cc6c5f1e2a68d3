# Declarations for composite.pyx: encoded data sets, and sweep requests for blocks of their rows.
from mixem._kernels.engine.arena cimport Arena
from mixem._kernels.engine.operations cimport Operations
from mixem._kernels.families.family cimport Sweep, plain_sweep
from mixem._kernels.support.table cimport Sets, rows_of
from mixem._kernels.vector.structs cimport Rows


# The rows of all data sets of a batch, as a family has encoded them. Arrays with an entry per row
# are indexed like the rows of the batch's Table.
cdef struct Encoded:
    const Sets* sets
    const unsigned char* has_missing  # per data set, or NULL if no value is missing
    const double* log_base  # per row: the log base measure, as in a Sweep; or NULL
    const double* total_log_base  # per data set: the weighted sum of `log_base`
    const Encoded* parts  # the encoded rows of each part of a composite family
    const unsigned char* is_atom  # per row, or NULL: the row equals the value of a point mass
    const unsigned char* is_all_missing  # per row, or NULL: all of the row's values are missing
    # For a latent structure that ties rows into units (groups, series or fields): the row bounds of
    # all units, and the index of each data set's first unit.
    const Py_ssize_t* unit_bounds
    const Py_ssize_t* first_unit
    # The next three are NULL, or as described for Weighing in structures/structure.pxd.
    const Sets* units
    const double* repeats  # per row
    const double* summaries  # (data sets, summary_size)
    Py_ssize_t summary_size

# A Sweep, extended so that a composite family can find the same rows in each part's encoding.
cdef struct EncodedSweep:
    Sweep sweep
    const Encoded* encoded
    Py_ssize_t set  # the index of the data set
    Py_ssize_t first  # the first row, counted within the data set

cdef enum:
    # The number of log-densities in one block of rows. A block then fits the last-level cache, and
    # still has enough work for every thread.
    BLOCK_ENTRIES = 1 << 19


cdef const Operations* with_parts(
    const Operations* table, Arena* arena, const Operations** members, const double* summary
) noexcept nogil


cdef inline Rows some_rows(
    const Sets* sets, Py_ssize_t index, Py_ssize_t first, Py_ssize_t most
) noexcept nogil:
    """Return up to `most` rows of data set `index`, starting at its row `first`."""
    cdef Rows rows = rows_of(sets, index)
    rows.x, rows.n = rows.x + first * rows.row_stride, min(rows.n - first, most)
    if rows.weight != NULL:
        rows.weight += first
    if rows.label != NULL:
        rows.label += first
    return rows


cdef inline EncodedSweep sweep_of(
    const Encoded* encoded, Py_ssize_t index, Py_ssize_t first, Py_ssize_t most
) noexcept nogil:
    """Return the request for a plain E-step on up to `most` rows of data set `index`, from `first`.

    The request's `total_log_base` is that of the whole data set, not of these rows alone.
    """
    cdef Sweep sweep = plain_sweep(some_rows(encoded.sets, index, first, most), encoded.sets.d)
    sweep.has_missing = encoded.has_missing != NULL and encoded.has_missing[index]
    if encoded.log_base != NULL:
        sweep.log_base = encoded.log_base + encoded.sets.bounds[index] + first
        sweep.total_log_base = encoded.total_log_base[index]
    return EncodedSweep(sweep, encoded, index, first)


cdef class EncodedRows:
    cdef Encoded encoded
    cdef list owners

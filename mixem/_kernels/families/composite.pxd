from mixem._kernels.engine.arena cimport Arena
from mixem._kernels.engine.operations cimport Operations
from mixem._kernels.families.family cimport Sweep, plain_sweep
from mixem._kernels.support.table cimport Sets, rows_of
from mixem._kernels.vector.structs cimport Rows


# The rows of all data sets, as a family has encoded them. Arrays by row are indexed like the table.
cdef struct Encoded:
    const Sets* sets
    const unsigned char* has_missing  # by set, or NULL for none
    const double* log_base  # by row, or NULL
    const double* total_log_base  # by set
    const Encoded* parts  # of a composite family
    const unsigned char* is_atom  # by row, or NULL: it has the value of a point mass
    const unsigned char* is_all_missing  # by row, or NULL: it has no value at all
    # Where a latent structure ties rows together: the bounds of all units, and each set's first.
    const Py_ssize_t* unit_bounds
    const Py_ssize_t* first_unit
    const Sets* units  # these three are as in a Weighing of structures/structure.pxd, or NULL
    const double* repeats  # by row
    const double* summaries  # (sets, summary_size)
    Py_ssize_t summary_size

# A Sweep that also tells a composite family where its parts' rows are.
cdef struct EncodedSweep:
    Sweep sweep
    const Encoded* encoded
    Py_ssize_t set
    Py_ssize_t first  # row, within the set

cdef enum:
    # Log-densities in a block of rows. They fit the last cache, and are enough for every thread.
    BLOCK_ENTRIES = 1 << 19


cdef const Operations* with_parts(
    const Operations* table, Arena* arena, const Operations** members, const double* summary
) noexcept nogil


cdef inline Rows some_rows(
    const Sets* sets, Py_ssize_t index, Py_ssize_t first, Py_ssize_t most
) noexcept nogil:
    """At most so many rows of a data set, from its row `first`."""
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
    """The request for a plain E-step on those rows. Its total log base is that of the whole set."""
    cdef Sweep sweep = plain_sweep(some_rows(encoded.sets, index, first, most), encoded.sets.d)
    sweep.has_missing = encoded.has_missing != NULL and encoded.has_missing[index]
    if encoded.log_base != NULL:
        sweep.log_base = encoded.log_base + encoded.sets.bounds[index] + first
        sweep.total_log_base = encoded.total_log_base[index]
    return EncodedSweep(sweep, encoded, index, first)


cdef class EncodedRows:
    cdef Encoded encoded
    cdef list owners

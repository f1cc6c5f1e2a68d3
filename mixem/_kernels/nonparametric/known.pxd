# The interface of known.pyx: a matrix of known component densities, and the sweep over it.
from mixem._kernels.vector.structs cimport Known, Request


cdef class KnownTable:
    cdef Known known
    cdef int threads
    cdef double entries  # the number of stored entries
    cdef object owners  # keeps the arrays alive


# How the rows are divided among threads. The chunk size depends only on the work, and the chunks'
# results are added in order, so the result is bit for bit the same for any number of threads.
cdef struct Chunks:
    Py_ssize_t count
    Py_ssize_t rows
    int team  # the number of threads
    Py_ssize_t thread_size
    Py_ssize_t slot_size

cdef Chunks chunks_for(
    const Known* known, double work, Py_ssize_t thread_size, Py_ssize_t result_size, int threads
) noexcept nogil
cdef void add_slots(
    const Chunks* chunks, const double* workspace, double* result, Py_ssize_t size
) noexcept nogil
cdef Chunks sweep_chunks(
    const Known* known, double entries, Py_ssize_t size, int threads
) noexcept nogil
cdef void sweep_table(
    const Known* known, const Request* request, const Chunks* chunks, double* workspace,
    double* result,
) noexcept nogil
cdef void find_tops(
    const Known* known, double entries, int threads, double* workspace
) noexcept nogil
cdef Py_ssize_t evaluation_workspace(
    const Known* known, double entries, Py_ssize_t size, int threads
) noexcept nogil
cdef void evaluate_weights(
    const Known* known, double entries, const Request* request, int threads, double* workspace,
    double* result,
) noexcept nogil


cdef inline Py_ssize_t chunks_size(const Chunks* chunks) noexcept nogil:
    """Return the doubles of workspace: each thread's scratch, then one result slot per chunk."""
    return chunks.team * chunks.thread_size + chunks.count * chunks.slot_size


cdef inline double* slot_of(
    const Chunks* chunks, const double* workspace, Py_ssize_t index
) noexcept nogil:
    """Return the part of the workspace that holds the result of chunk `index`."""
    return <double*>workspace + chunks.team * chunks.thread_size + index * chunks.slot_size

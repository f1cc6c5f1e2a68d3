# The interface of runtime.pyx (threads, workspaces and the vector kernels), and inline helpers.
from cpython.exc cimport PyErr_Occurred

# The kernels cimport these three from here.
from mixem._kernels.support.alarm cimport Alarm, Interrupted, is_raised  # no-cython-lint
from mixem._kernels.vector.structs cimport ChunkSweep, VectorKernels


cdef enum:
    MAX_THREADS = 256
    # The least work, in rough floating-point operations, that justifies another thread.
    THREAD_WORK = 500_000

ctypedef void (*Task)(void* context, Py_ssize_t index, int thread) noexcept nogil

cdef bint signalled() noexcept nogil
cdef const VectorKernels* vector_kernels() noexcept nogil
cdef const ChunkSweep* chunk_sweep(bint single) noexcept nogil
cdef int team_size(int threads, Py_ssize_t tasks, double work) noexcept nogil
cdef void parallel_for(Py_ssize_t count, Task task, void* context, int team) noexcept nogil
cdef void interruptible_for(
    Py_ssize_t count, Task task, void* context, int team, Alarm* alarm
) noexcept nogil


cdef class Workspace:
    cdef void* allocation
    cdef double* start


cdef inline int raise_pending() except -1:
    """Raise the Python exception, such as KeyboardInterrupt, that `signalled` left pending."""
    return -1 if PyErr_Occurred() != NULL else 0


cdef inline double* align_to_line(void* address) noexcept nogil:
    """Round an address up to the start of a 64-byte cache line."""
    return <double*>((<size_t>address + 63) // 64 * 64)


cdef inline double dot(const double* a, const double* b, Py_ssize_t n) noexcept nogil:
    """Return the dot product of a and b, using the vector kernel for long arrays."""
    cdef double total = 0
    cdef Py_ssize_t i
    if n >= 16:
        return vector_kernels().dot(a, b, n)
    for i in range(n):
        total += a[i] * b[i]
    return total


cdef inline double total_of(const double* values, Py_ssize_t n) noexcept nogil:
    """Return the sum of n values, in four interleaved parts so that the additions overlap."""
    cdef double[4] parts = [0, 0, 0, 0]
    cdef Py_ssize_t block, i
    for block in range(n // 4):
        for i in range(4):
            parts[i] += values[4 * block + i]
    for i in range(n - n % 4, n):
        parts[0] += values[i]
    return (parts[0] + parts[2]) + (parts[1] + parts[3])


cdef inline void add_scaled(
    double* target, double scale, const double* x, Py_ssize_t n
) noexcept nogil:
    """Compute target += scale * x, using the vector kernel for long arrays."""
    cdef Py_ssize_t i
    if n >= 16:
        vector_kernels().add_scaled(target, scale, x, n)
    else:
        for i in range(n):
            target[i] += scale * x[i]

"""Selection of the instruction set and thread count, and the OpenMP loop that all kernels use."""
import os
from importlib import import_module
from importlib.util import find_spec

from mixem._kernels import INHERITED_OPENMP
from mixem._kernels.support.quota import cpu_quota

from cpython.pycapsule cimport PyCapsule_GetPointer
from libc.math cimport INFINITY
from libc.stdlib cimport free, malloc


cdef extern from "platform.h" nogil:
    const bint HAS_OPENMP
    int openmp_threads()
    void openmp_for(
        Py_ssize_t count, Task task, void* context, int team, int grain,
        void (*poll)(void*) noexcept nogil, void* alarm,
    )
    void in_forked_child(void (*function)() noexcept nogil)
    bint has_avx2()
    bint has_avx512()

cdef extern from "Python.h":
    int check_signals "PyErr_CheckSignals"()  # without Cython's check

cdef const VectorKernels* kernels = NULL
cdef const ChunkSweep* single_sweep = NULL
cdef str chosen = None
cdef bint forked = INHERITED_OPENMP
cdef int quota = min(cpu_quota() or MAX_THREADS, MAX_THREADS)

has_openmp = HAS_OPENMP

cdef list available = ["baseline"] + [
    name for name in ["avx2"] * has_avx2() + ["avx512"] * has_avx512()
    # A build for two processors at once, as macOS's universal2, has only the baseline.
    if all(find_spec(f"mixem._kernels.vector.{kind}_{name}") for kind in ("isa", "single"))
]


def instruction_sets():
    """Return the instruction sets that were built and that this machine supports, slowest first."""
    return list(available)


def instruction_set():
    """Return the name of the instruction set in use."""
    return chosen


def use_instruction_set(name):
    """Switch the whole process to the vector kernels of the named instruction set.

    Never call it while a kernel is running, since the workspace sizes differ.
    """
    global kernels, single_sweep, chosen
    if name not in instruction_sets():
        raise ValueError(
            f"instruction set {name!r} is not one that this build runs on this machine: "
            + ", ".join(instruction_sets())
        )
    capsule = import_module(f"mixem._kernels.vector.isa_{name}").capsule
    kernels = <const VectorKernels*>PyCapsule_GetPointer(capsule, "mixem.VectorKernels")
    capsule = import_module(f"mixem._kernels.vector.single_{name}").capsule
    single_sweep = <const ChunkSweep*>PyCapsule_GetPointer(capsule, "mixem.ChunkSweep")
    chosen = name


def thread_count(int threads=0):
    """Return how many threads a large task gets if `threads` are requested (0: the default)."""
    return team_size(threads, MAX_THREADS, 1e18)


cdef void go_serial() noexcept nogil:
    """Disable threading in a forked child, which would wait for ever for libgomp's lost threads."""
    global forked
    forked = True


cdef bint signalled() noexcept nogil:
    """Run Python's signal handlers, and return whether one raised an exception, as Ctrl-C does.

    The exception stays pending, for `raise_pending`.
    """
    with gil:
        return check_signals() != 0


cdef const VectorKernels* vector_kernels() noexcept nogil:
    """Return the table of vector kernels for the instruction set in use."""
    return kernels


cdef const ChunkSweep* chunk_sweep(bint single) noexcept nogil:
    """Return the kernel for the E-step over one chunk, in single or double precision."""
    return single_sweep if single else &kernels.chunk


cdef int team_size(int threads, Py_ssize_t tasks, double work) noexcept nogil:
    """Return how many threads to use for `tasks` tasks of `work` floating-point operations in all.

    `threads` is the user's limit. Zero means OpenMP's default, capped by the container's CPU quota.
    """
    if threads == 1 or forked or not HAS_OPENMP:
        return 1
    if threads <= 0:
        threads = min(openmp_threads(), quota)
    return <int>max(1.0, min(<double>threads, <double>tasks, work / THREAD_WORK, MAX_THREADS))


cdef void poll_now(void* alarm) noexcept nogil:
    """Check for Ctrl-C immediately, and raise the alarm if it has been pressed."""
    is_raised(<Alarm*>alarm, 0, INFINITY)


cdef void interruptible_for(
    Py_ssize_t count, Task task, void* context, int team, Alarm* alarm
) noexcept nogil:
    """Run task(context, index, thread) for every index below count, while watching for Ctrl-C.

    The tasks check `alarm`, which may be NULL. When thread 0 has no task left, it keeps polling for
    signals, so Ctrl-C also reaches a long task on another thread.
    """
    cdef Py_ssize_t index
    if team == 1:
        for index in range(count):
            task(context, index, 0)
    else:
        openmp_for(
            count, task, context, team, <int>min(1 + count // (64 * team), 1024), poll_now,
            NULL if alarm == NULL or alarm.ask == NULL else alarm,
        )


cdef void parallel_for(Py_ssize_t count, Task task, void* context, int team) noexcept nogil:
    """Run task(context, index, thread) for every index below count, with thread below team."""
    interruptible_for(count, task, context, team, NULL)


cdef class Workspace:
    """An uninitialized buffer of `size` doubles, whose `start` is aligned to a cache line."""

    def __cinit__(self, Py_ssize_t size):
        self.allocation = malloc(size * sizeof(double) + 64)
        if self.allocation == NULL:
            raise MemoryError(f"no memory for a workspace of {8 * size:,} bytes")
        self.start = align_to_line(self.allocation)

    def __dealloc__(self):
        free(self.allocation)


try:
    use_instruction_set(os.environ.get("MIXEM_ISA") or instruction_sets().pop())
except ValueError as error:
    raise ImportError(f"MIXEM_ISA: {error}") from None
in_forked_child(go_serial)

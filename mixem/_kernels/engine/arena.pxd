# An arena allocator: memory that lasts until the end of a call, and is then released all at once.
from libc.string cimport memset

from mixem._kernels.engine.operations cimport Context, allocate, doubles_for, release
from mixem._kernels.vector.structs cimport LINE


cdef struct Arena:
    Context* context
    void* last  # the newest block. Each block begins with the address of the one before.


cdef inline void* take(Arena* arena, Py_ssize_t count, size_t item_size) noexcept nogil:
    """Allocate `count` items in the arena. Without memory, raise the alarm and return NULL."""
    cdef double* block = allocate(arena.context, LINE + doubles_for(count, item_size))
    if block == NULL:
        return NULL
    (<void**>block)[0], arena.last = arena.last, block
    return block + LINE


cdef inline void* take_zeros(Arena* arena, Py_ssize_t count, size_t item_size) noexcept nogil:
    cdef void* memory = take(arena, count, item_size)
    return NULL if memory == NULL else memset(memory, 0, count * item_size)


cdef inline double* take_doubles(Arena* arena, Py_ssize_t count) noexcept nogil:
    return <double*>take(arena, count, sizeof(double))


cdef inline void release_all(Arena* arena) noexcept nogil:
    cdef void* block
    while arena.last != NULL:
        block, arena.last = arena.last, (<void**>arena.last)[0]
        release(arena.context, block)

# The interface of repeats.pyx, which finds duplicate rows.

# One array by which rows are compared: row i has `size` bytes at first + i * stride.
cdef struct Key:
    const char* first
    Py_ssize_t stride
    Py_ssize_t size

cdef Py_ssize_t slots_for(Py_ssize_t n) noexcept nogil
cdef void find_first_equals(
    Key key, Py_ssize_t n, Py_ssize_t* slots, Py_ssize_t* first
) noexcept nogil
cdef void sum_weights_of_equals(
    const Key* keys, Py_ssize_t n_keys, Py_ssize_t n, const double* weight, double most_distinct,
    Py_ssize_t* slots, double* summed,
) noexcept nogil

# Products and sums of small row-major matrices. Where the sizes are constants, the loops unroll.
from mixem._kernels.support.runtime cimport vector_kernels
from mixem._kernels.vector.structs cimport MatrixProduct


cdef enum:
    # A product goes to the vector kernel if some dimension exceeds UNROLLED_SIDE and it has more
    # than UNROLLED_WORK multiplications. For smaller products, the call costs more than it saves.
    UNROLLED_SIDE = 4
    UNROLLED_WORK = 24


cdef inline void product(
    double* out, double sign, bint adds, const double* a, bint turn_a, const double* b, bint turn_b,
    Py_ssize_t rows, Py_ssize_t inner, Py_ssize_t columns,
) noexcept nogil:
    """Compute out = sign A B, or with `adds`, out += sign A B.

    A is (rows, inner) and B is (inner, columns). `turn_a` and `turn_b` say that the array a or b
    holds the transpose.
    """
    cdef double total
    cdef Py_ssize_t i, j, p
    cdef MatrixProduct job
    if max(rows, inner, columns) > UNROLLED_SIDE and rows * inner * columns > UNROLLED_WORK:
        if columns == 1:  # the transposed product, whose result lies along the vector lanes
            job = MatrixProduct(
                out, sign, adds, b, 0, 1, a, rows if turn_a else 1, 1 if turn_a else inner, 1,
                inner, rows,
            )
        else:
            job = MatrixProduct(
                out, sign, adds, a, 1 if turn_a else inner, rows if turn_a else 1, b,
                1 if turn_b else columns, inner if turn_b else 1, rows, inner, columns,
            )
        vector_kernels().multiply(&job)
        return
    for i in range(rows):
        for j in range(columns):
            total = -0.0  # unlike 0.0, it costs no addition
            for p in range(inner):
                total += (
                    a[p * rows + i if turn_a else i * inner + p]
                    * b[j * inner + p if turn_b else p * columns + j]
                )
            out[i * columns + j] = sign * total + (out[i * columns + j] if adds else -0.0)


cdef inline void copy(double* out, const double* values, Py_ssize_t size) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(size):
        out[i] = values[i]


cdef inline void add_times(
    double* total, double times, const double* values, Py_ssize_t size
) noexcept nogil:
    """Compute total += times * values."""
    cdef Py_ssize_t i
    for i in range(size):
        total[i] += times * values[i]


cdef inline void mirror(Py_ssize_t n, double* lower) noexcept nogil:
    """Make a matrix symmetric by copying its lower triangle to its upper triangle."""
    cdef Py_ssize_t i, j
    for i in range(n):
        for j in range(i):
            lower[j * n + i] = lower[i * n + j]


cdef inline void congruence(
    Py_ssize_t n, const double* outside, bint turns, const double* inside, bint adds, double* out,
    double* scratch,
) noexcept nogil:
    """Compute out = A B A', or A' B A with `turns`, where A is `outside` and B is `inside`.

    With `adds`, the product is added to `out` instead. `out` may be the same array as `inside`.
    """
    product(scratch, 1, False, outside, turns, inside, False, n, n, n)
    product(out, 1, adds, scratch, False, outside, not turns, n, n, n)
    mirror(n, out)

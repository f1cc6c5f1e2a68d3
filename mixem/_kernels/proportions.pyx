"""Python's way to the operations in proportions.pxd: arrays with a row for each model."""
from mixem._kernels.table cimport require


ctypedef void (*Operation)(
    Py_ssize_t, const unsigned char*, const double*, const double*, double*
) noexcept nogil


cdef class Proportions:
    """Each method writes the first k columns of its last argument."""
    cdef Py_ssize_t k
    cdef const unsigned char[::1] free

    def __cinit__(self, Py_ssize_t k, const unsigned char[::1] free=None):
        require(free is None or free.shape[0] == k, "free")
        self.k = k
        self.free = free

    cdef int run(
        self, Operation operation, const double[:, ::1] theta, const double[:, ::1] counts,
        double[:, ::1] out,
    ) except -1:
        cdef const unsigned char* free = NULL
        if self.free is not None:
            free = &self.free[0]
        cdef Py_ssize_t i
        require(theta is not None and counts is not None and out is not None, "None")
        require(theta.shape[0] == counts.shape[0] == out.shape[0], "rows")
        require(min(theta.shape[1], counts.shape[1], out.shape[1]) >= self.k, "columns")
        for i in range(theta.shape[0]):
            operation(self.k, free, &theta[i, 0], &counts[i, 0], &out[i, 0])
        return 0

    def maximize(self, theta, counts, update):
        self.run(share_out, theta, counts, update)

    def normalize(self, theta):
        self.run(share_out, theta, theta, theta)

    def score(self, theta, counts, score):
        self.run(score_weights, theta, counts, score)

    def precondition(self, theta, counts, vector):
        self.run(precondition_weights, theta, counts, vector)

from libc.stdint cimport uint64_t

from mixem._kernels.engine.operations cimport Context
from mixem._kernels.vector.structs cimport Design


# One E-step. Its results are sums over the groups.
cdef struct Job:
    Design design  # whose `fixed` is the offset
    const double* coef
    const double* root
    const Py_ssize_t* bounds  # of the groups
    Py_ssize_t n_groups
    const double* reduced  # for a normal response without draws: see `reduce_rows`
    # Ever finer rules for one axis: where each begins, its nodes, and their weights over the normal
    # density. A group gets a product of them that has the `accuracy`.
    const Py_ssize_t* rules
    const double* nodes
    const double* node_weights
    Py_ssize_t n_rules
    double accuracy
    Py_ssize_t draws, replicates  # of importance sampling, which takes the place of the rules
    uint64_t seed
    # By replicate: the log-likelihood, the two terms for the response's parameter, the gradient in
    # the coefficients, and u u' - I.
    double* expected
    # The rules' error, I less the covariance of u at the mode, and the lower triangle of the
    # coefficients' information there.
    double* shared
    double* means  # of u and of u u' in each group, or NULL
    double* squares
    # With `reduced`: minus the derivative of each group's mean of u in the coefficients; or NULL.
    double* sensitivities  # (groups, q, p), zero on entry
    # For use within the E-step:
    const Py_ssize_t* tasks
    double* row_curvature  # weighted, at the modes

cdef int set_rules(Job* job, rules) except -1
cdef void reduce_rows(const Job* job, Context* context, double* reduced) noexcept nogil
cdef void expect(Job job, Context* context) noexcept nogil


cdef inline Py_ssize_t reduced_size(Py_ssize_t p, Py_ssize_t q, Py_ssize_t groups) noexcept nogil:
    return groups * q * (q + p + 1) + (p + 1) * (p + 1) + p * p

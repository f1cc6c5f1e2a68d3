# The interface of groups.pyx: the E-step of a mixed model with one grouping factor. There are p
# fixed coefficients, and each group has q random effects, root @ u, for a standard normal u.
from libc.stdint cimport uint64_t

from mixem._kernels.engine.operations cimport Context
from mixem._kernels.vector.structs cimport Design


# The inputs and outputs of one E-step. `expected` and `shared` are sums over the groups.
cdef struct Job:
    Design design  # its `fixed` holds the offset
    const double* coef  # (p,): the fixed effects
    const double* root  # (q, q): a square root of the random effects' covariance
    const Py_ssize_t* bounds  # (n_groups + 1,): the first row of each group, then the end
    Py_ssize_t n_groups
    const double* reduced  # for a normal response without draws: see `reduce_rows`
    # One-dimensional Gauss-Hermite rules of increasing order: the index at which each rule begins,
    # the nodes, and their weights divided by the normal density. Each group is integrated by a
    # product of these rules that reaches `accuracy`.
    const Py_ssize_t* rules
    const double* nodes
    const double* node_weights
    Py_ssize_t n_rules
    double accuracy
    Py_ssize_t draws, replicates  # for importance sampling, which replaces the rules
    uint64_t seed
    # Out, for each replicate: the log-likelihood, then the posterior means of the two terms for the
    # dispersion parameter, of the gradient in the coefficients, and of u u' - I.
    double* expected
    # Out, common to all replicates: the estimated quadrature error; I - cov(u), from the normal
    # approximation at the mode; and the lower triangle of the coefficients' information there.
    double* shared
    double* means  # out, or NULL: each group's posterior mean of u
    double* squares  # out, with `means`: each group's posterior mean of u u'
    # Out, or NULL, and only with `reduced`: -d E[u] / d coef for each group.
    double* sensitivities  # (groups, q, p), zero on entry
    # For use within the E-step:
    const Py_ssize_t* tasks  # the first group of each task, then the end
    double* row_curvature  # each row's weight times its curvature, at its group's mode

cdef int set_rules(Job* job, rules) except -1
cdef void reduce_rows(const Job* job, Context* context, double* reduced) noexcept nogil
cdef void expect(Job job, Context* context) noexcept nogil


cdef inline Py_ssize_t reduced_size(Py_ssize_t p, Py_ssize_t q, Py_ssize_t groups) noexcept nogil:
    """Return the number of doubles that `reduce_rows` writes."""
    return groups * q * (q + p + 1) + (p + 1) * (p + 1) + p * p

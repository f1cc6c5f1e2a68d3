from libc.stdint cimport int64_t, uint64_t

from mixem._kernels.support.runtime cimport Interrupted
from mixem._kernels.vector.structs cimport Goal


# Series that lie one after another, each under one of some models. None is empty.
cdef struct Chains:
    Goal goal
    Py_ssize_t k
    Py_ssize_t count
    const Py_ssize_t* bounds  # (count + 1,)
    const Py_ssize_t* owners  # (count,): the model of each; NULL: the first
    const double* weight  # (count,), or NULL
    const double* initial  # (models, k)
    const double* transition  # (models, k, k)
    # Unless this is NULL, there is one model, and `transition` is (k, k, stride) and one more: the
    # moves into each row. SMOOTH then writes the logs of the smoothed over the predicted
    # probabilities here, as (k, stride).
    double* log_ratios
    Py_ssize_t draws  # if positive, SMOOTH gives the shares of so many paths that it draws
    const uint64_t* seeds  # (count,): of the draws
    double* joint  # (k, stride): log-densities, and then what the goal says
    Py_ssize_t stride
    double* log_density  # out, or NULL: of each row, given the earlier ones
    int64_t* path  # out, or NULL
    # (models, 1 + k + k k), added to: the log-likelihood, the first states and the transitions.
    # Only SMOOTH counts those, and a PATH has its own log-density for the first.
    double* results

cdef Py_ssize_t chains_workspace(
    Py_ssize_t k, Py_ssize_t rows, Py_ssize_t longest, int threads
) noexcept nogil
cdef bint run_chains(
    const Chains* chains, int threads, double* workspace, Interrupted interrupted
) noexcept nogil


cdef inline double no_ratio() noexcept nogil:
    """Stands for the log of a ratio of zero, and keeps sums finite where it has no weight."""
    return -1e5


cdef inline double least_scaled() noexcept nogil:
    """The least transition probability that the scaled pass takes: see vector/chain.pxi."""
    return 1e-40

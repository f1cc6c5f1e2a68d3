# The interface of chain.pyx, which filters, smooths and decodes hidden Markov chains.
from libc.stdint cimport int64_t, uint64_t

from mixem._kernels.support.runtime cimport Interrupted
from mixem._kernels.vector.structs cimport Goal


# The arguments of one pass over series that lie one after another. Each series belongs to one of
# several models, and none is empty.
cdef struct Chains:
    Goal goal
    Py_ssize_t k
    Py_ssize_t count
    const Py_ssize_t* bounds  # (count + 1,): the first row of each series, and then the end
    const Py_ssize_t* owners  # (count,): the model of each series; NULL if there is only one
    const double* weight  # (count,): the weight of each series, or NULL
    const double* initial  # (models, k)
    const double* transition  # (models, k, k)
    # If this is not NULL, there is one model whose transition matrix varies by row. `transition` is
    # then (k, k, stride) plus one more number, and holds the transitions into each row. SMOOTH
    # writes the logs of the smoothed over the predicted probabilities here, as (k, stride).
    double* log_ratios
    Py_ssize_t draws  # if positive, SMOOTH gives the states' frequencies in this many sampled paths
    const uint64_t* seeds  # (count,): each series' seed for the draws
    double* joint  # (k, stride): log-densities on entry, and on exit the results of the goal
    Py_ssize_t stride
    double* log_density  # out, or NULL: each row's log-density given the earlier rows
    int64_t* path  # out, or NULL: each row's state on the Viterbi path
    # (models, 1 + k + k k), added to: the log-likelihood, and the expected counts of initial states
    # and of transitions. Only SMOOTH gives the counts. PATH gives the log joint density of the rows
    # and the path in place of the log-likelihood.
    double* results

cdef Py_ssize_t chains_workspace(
    Py_ssize_t k, Py_ssize_t rows, Py_ssize_t longest, int threads
) noexcept nogil
cdef bint run_chains(
    const Chains* chains, int threads, double* workspace, Interrupted interrupted
) noexcept nogil


cdef inline double no_ratio() noexcept nogil:
    """Return the finite stand-in for log(0) in `log_ratios`.

    Unlike -inf, it keeps a sum finite where its weight is zero.
    """
    return -1e5


cdef inline double least_scaled() noexcept nogil:
    """Return the least transition probability for which scaled forward-backward is exact.

    vector/chain.pxi gives the reason.
    """
    return 1e-40

# The C API's functions for hidden Markov models: forward-backward and Viterbi, from log-densities
# that the caller has computed.
from mixem._kernels.structures.chain cimport Chains, chains_workspace, run_chains
from mixem._kernels.vector.structs cimport PATH, SMOOTH, Goal
from mixem.capi cimport mixem_chain


cdef Py_ssize_t lay_out_chains(
    Chains* chains, Py_ssize_t n, int threads, double* base, double** workspace
) noexcept nogil:
    """Point the arrays of `chains`, and the kernel's `workspace`, into the memory at `base`, and
    return the doubles used. With a NULL base it only counts them."""
    cdef Py_ssize_t k = chains.k
    cdef Py_ssize_t used = 0
    chains.joint, chains.stride = carve(base, &used, n * k), n
    chains.weight = carve(base, &used, n)
    chains.bounds = <Py_ssize_t*>carve(base, &used, 2)
    chains.results = carve(base, &used, 1 + k + k * k)
    workspace[0] = carve(base, &used, chains_workspace(k, n, n, threads))
    return used


cdef size_t chain_workspace_size(ptrdiff_t n, ptrdiff_t k, int threads) noexcept nogil:
    """Return the bytes of workspace for the chain functions, or 0 for invalid arguments."""
    cdef Chains chains
    cdef double* workspace = NULL
    if check_sizes(n, k, k, capi.MIXEM_DIAG, threads) != MIXEM_OK:
        return 0
    chains.k = k
    return 64 + sizeof(double) * lay_out_chains(&chains, n, threads, NULL, &workspace)


cdef int take_series(Chains* chains, const mixem_chain* chain, const Rows* rows) noexcept nogil:
    """Check the series' bounds, weights and log-densities, copy them into `chains`, and return a
    status. All rows of a series must have the same weight."""
    cdef Py_ssize_t* one = <Py_ssize_t*>chains.bounds
    cdef Py_ssize_t c, i, series
    one[0], one[1], chains.count = 0, rows.n, rows.n > 0
    if chain.bounds != NULL:
        chains.bounds, chains.count = <const Py_ssize_t*>chain.bounds, chain.count
    if not 0 <= chains.count <= rows.n or chains.bounds[0] or chains.bounds[chains.count] != rows.n:
        return capi.MIXEM_BAD_SIZE
    for series in range(chains.count):
        if not chains.bounds[series] < chains.bounds[series + 1] <= rows.n:
            return capi.MIXEM_BAD_SIZE
        (<double*>chains.weight)[series] = row_weight(rows, chains.bounds[series])
        for i in range(chains.bounds[series], chains.bounds[series + 1]):
            if row_weight(rows, i) != chains.weight[series]:
                return capi.MIXEM_BAD_WEIGHT
            for c in range(chains.k):
                chains.joint[c * rows.n + i] = cell(rows, i, c)
    return MIXEM_BAD_DATA if has_nan(rows, chains.k) else MIXEM_OK


cdef int pass_over(
    Chains* chains, Goal goal, const mixem_data* data, const mixem_chain* chain, int64_t* path,
    int threads, void* memory, size_t size,
) noexcept nogil:
    """Check the arguments, and run forward-backward (the goal SMOOTH) or Viterbi (PATH) over all
    series. The results are left in `chains`."""
    cdef Space space
    cdef double* workspace = NULL
    cdef Py_ssize_t c
    if data == NULL or chain == NULL or memory == NULL:
        return MIXEM_NULL_POINTER
    if chain.initial == NULL or chain.transition == NULL:
        return MIXEM_NULL_POINTER
    cdef Py_ssize_t k = chain.k
    cdef int status = check_sizes(data.n, k, k, capi.MIXEM_DIAG, threads)
    space.shape.d = k
    if status == MIXEM_OK:
        status = take_data(&space, data)
    if status != MIXEM_OK:
        return status
    if size < chain_workspace_size(data.n, k, threads):
        return capi.MIXEM_SMALL_WORKSPACE
    for c in range(k + 1):
        if not is_distribution(chain.initial if c == k else chain.transition + c * k, k):
            return capi.MIXEM_BAD_MODEL
    memset(chains, 0, sizeof(Chains))
    chains.goal, chains.k, chains.path = goal, k, path
    chains.initial, chains.transition = chain.initial, chain.transition
    lay_out_chains(chains, data.n, threads, align_to_line(memory), &workspace)
    status = take_series(chains, chain, &space.rows)
    if status != MIXEM_OK:
        return status
    memset(chains.results, 0, (1 + k + k * k) * sizeof(double))
    run_chains(chains, threads, workspace, NULL)
    return MIXEM_OK if all_finite(chains.results, 1 + k + k * k) else MIXEM_BAD_DATA


cdef int chain_posterior(
    const mixem_data* data, const mixem_chain* chain, double* out, double* statistics, int threads,
    void* workspace, size_t size,
) noexcept nogil:
    """Run forward-backward, and write the states' posterior probabilities to `out`, and the
    log-likelihood and the expected counts to `statistics`. Either may be NULL."""
    cdef Chains chains
    cdef Py_ssize_t c, i
    cdef int status = pass_over(&chains, SMOOTH, data, chain, NULL, threads, workspace, size)
    if status != MIXEM_OK:
        return status
    for i in range(0 if out == NULL else data.n):
        for c in range(chain.k):
            out[i * chain.k + c] = chains.joint[c * data.n + i]
    if statistics != NULL:
        memcpy(statistics, chains.results, (1 + chain.k * (1 + chain.k)) * sizeof(double))
    return MIXEM_OK


cdef int chain_path(
    const mixem_data* data, const mixem_chain* chain, int64_t* path, double* log_joint, int threads,
    void* workspace, size_t size,
) noexcept nogil:
    """Find the likeliest path of states by Viterbi's algorithm, and its log joint density."""
    cdef Chains chains
    cdef int status = pass_over(&chains, PATH, data, chain, path, threads, workspace, size)
    if status == MIXEM_OK and log_joint != NULL:
        log_joint[0] = chains.results[0]
    return status

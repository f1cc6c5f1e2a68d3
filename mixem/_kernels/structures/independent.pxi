# The latent structure of independent rows: each draws its component with the same mixing weights
# (RW 4.5).
from mixem._kernels.structures.proportions cimport (
    free_sum, mark_shares, precondition_weights, score_weights, share_out,
)

# A component's count is kept at or above the share STRATUM_TRACE of its stratified rows, since its
# weight must stay positive.
cdef double STRATUM_TRACE = 1e-13


cdef const double* counts_of(
    const Independent* structure, const Point* point, double* counts
) noexcept nogil:
    """Fill and return `counts`, from which the mixing weights are estimated.

    They are the summed posterior probabilities, minus the stratified rows (RW 4.2), plus the counts
    of a Dirichlet prior.
    """
    cdef Py_ssize_t k = structure.operations.k, c
    cdef double stratum
    for c in range(k):
        counts[c] = point.statistics[c]
        if structure.strata != NULL:
            stratum = structure.strata[point.set * k + c]
            counts[c] = max(counts[c] - stratum, STRATUM_TRACE * stratum)
        if structure.prior != NULL:
            counts[c] += structure.prior[c]
    return counts


cdef void write_counts(const Operations* table, Context* _context, Point* point) noexcept nogil:
    counts_of(<const Independent*>table, point, point.counts)


cdef void maximize_weights(const Operations* table, Context* context, Point* point) noexcept nogil:
    cdef const Independent* structure = <const Independent*>table
    cdef const double* counts = counts_of(structure, point, context.scratch)
    share_out(table.k, structure.is_free, point.theta, counts, point.update)


cdef void weights_score(const Operations* table, Context* context, Point* point) noexcept nogil:
    cdef const Independent* structure = <const Independent*>table
    cdef const double* counts = counts_of(structure, point, context.scratch)
    score_weights(table.k, structure.is_free, point.theta, counts, point.vector)


cdef void weights_step(const Operations* table, Context* context, Point* point) noexcept nogil:
    """Multiply the mixing weights' part of `vector` by their inverse information."""
    cdef const Independent* structure = <const Independent*>table
    cdef const double* counts = counts_of(structure, point, context.scratch)
    precondition_weights(table.k, structure.is_free, point.theta, counts, point.vector)


cdef void weights_boundary(const Operations* table, Context* context, Point* point) noexcept nogil:
    """Carry out ON_BOUNDARY: if some component has almost no rows, mark the weights of 0 and 1."""
    cdef const double* counts = counts_of(<const Independent*>table, point, context.scratch)
    cdef bint has_empty = False
    cdef Py_ssize_t c
    for c in range(table.k):
        has_empty |= not counts[c] / point.value >= fewest_events()
    for c in range(table.k):
        point.vector[c] = has_empty
    mark_shares(table.k, point.theta, free_sum(table.k, NULL, counts) / point.value, point.vector)


cdef void normalize(const Operations* table, Context* _context, Point* point) noexcept nogil:
    """Carry out CONSTRAIN: rescale the free weights in `vector` so that all weights sum to one."""
    cdef const unsigned char* is_free = (<const Independent*>table).is_free
    share_out(table.k, is_free, point.vector, point.vector, point.vector)


cdef void drop_weight(const Operations* table, Context* _context, Point* point) noexcept nogil:
    """Carry out LEAVE_OUT: set weight number `flag` in `vector` to zero, and renormalize."""
    point.vector[point.flag] = 0
    share_out(table.k, NULL, point.vector, point.vector, point.vector)


cdef inline double sum_of_logs(
    Py_ssize_t k, const double* counts, const double* weights
) noexcept nogil:
    """Return sum_c counts[c] * log(weights[c]), where a count of zero contributes nothing."""
    cdef double total = 0
    cdef Py_ssize_t c
    for c in range(k):
        if counts[c] != 0:
            total += counts[c] * log(weights[c])
    return total


cdef void dirichlet(const Operations* table, Context* _context, Point* point) noexcept nogil:
    """Set `value` to the Dirichlet log prior of the weights, sum_c prior_c * log(weight_c)."""
    point.value = sum_of_logs(table.k, (<const Independent*>table).prior, point.theta)


cdef void strata_term(const Operations* table, Context* _context, Point* point) noexcept nogil:
    """Carry out DESIGN_TERM: set `value` to sum_c stratified_c * log(weight_c).

    The E-step has added this term, but stratified rows did not draw their components.
    """
    cdef const double* strata = (<const Independent*>table).strata + point.set * table.k
    cdef Py_ssize_t c
    point.value = 0
    for c in range(table.k):
        point.value += strata[c] * log(point.theta[c]) if point.theta[c] > 0 else 0


cdef void set_up_independent(Independent* structure, Py_ssize_t k, Py_ssize_t size) noexcept nogil:
    """Initialize the table of independent rows, with all weights free and no prior or strata."""
    cdef Operations* table = &structure.operations
    memset(structure, 0, sizeof(Independent))
    set_sizes(table, k, size, k)
    table.scratch_size = k
    table.functions[<int>MAXIMIZE] = maximize_weights
    table.functions[<int>SCORE] = weights_score
    table.functions[<int>PRECONDITION] = weights_step
    table.functions[<int>CONSTRAIN] = normalize
    table.functions[<int>LEAVE_OUT] = drop_weight
    table.functions[<int>COUNTS] = write_counts
    table.functions[<int>ON_BOUNDARY] = weights_boundary


cdef class IndependentRows(CompiledStructure):
    """The latent structure of an ordinary mixture, whose rows draw their components independently.

    The struct Independent in structure.pxd explains `is_free`, `prior` and `strata`.
    """
    cdef Independent structure

    def __cinit__(self, k, size, n_statistics, is_free, prior, strata):
        cdef Operations* table = &self.structure.operations
        set_up_independent(&self.structure, k, size)
        self.operations, table.statistics_size = table, n_statistics
        if is_free is not None:
            self.structure.is_free = flags(is_free, k, 1)
        if prior is not None:
            self.structure.prior, table.functions[<int>LOG_PRIOR] = vector(prior, k), dirichlet
        if strata is not None:
            self.structure.strata, self.n_sets = matrix(strata, len(strata), k), len(strata)
            table.functions[<int>DESIGN_TERM] = strata_term

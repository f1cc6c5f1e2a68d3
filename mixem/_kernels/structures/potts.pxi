# The M-step of a hidden Potts field (NKM 5.3.2). field.pyx has its E-step.
#
# Given the neighbour fields, a site's prior is a multinomial logit in the k log weights and the
# coupling. The statistics are the gradient (k + 1,) in those, and then the lower triangle of the
# information (k + 1, k + 1), without the diagonal entries of the log weights. The M-step is one
# Newton step. An estimated coupling is the last entry of the parameter vector.
from mixem._kernels.support.matrices cimport sandwich

# The limit on a Newton step in the coupling or in a log weight.
cdef double LONGEST_STEP = 0.5

cdef struct Potts:
    Independent weights
    bint has_coupling  # the coupling is in the parameter vector
    bint is_coupling_free
    double strongest  # the limit on the size of an estimated coupling

# The gradient (k + 1,) and the inverse information (k + 1, k + 1) of one model, in scratch memory.
cdef struct Logit:
    double* gradient
    double* inverse
    double* step  # (k + 1,): room for a result


cdef void free_directions(
    const Potts* potts, const double* theta, double coupling_slope, double* projector, double* along
) noexcept nogil:
    """Write the projector onto the changes in the log weights and the coupling that are allowed.

    They keep the fixed and zero weights, and to first order the sum of the weights. A coupling at
    its limit may only move inward. `along` is scratch.
    """
    cdef Py_ssize_t k = potts.weights.operations.k, n = k + 1, i, j
    cdef double coupling = theta[potts.weights.operations.size - 1]
    cdef const unsigned char* is_free = potts.weights.is_free
    memset(projector, 0, n * n * sizeof(double))
    for i in range(k):
        projector[i * n + i] = (is_free == NULL or is_free[i]) and theta[i] > 0
        along[i] = projector[i * n + i] * theta[i]
    projector[n * n - 1] = potts.is_coupling_free and (
        fabs(coupling) < potts.strongest or coupling_slope * coupling < 0
    )
    cdef double length = max(sqrt(dot(along, along, k)), 1e-300)
    for i in range(k):
        for j in range(k):
            projector[i * n + j] -= along[i] / length * (along[j] / length)


cdef Logit logit_at(const Operations* table, Context* context, const Point* point) noexcept nogil:
    """Return the gradient and the inverse information in the log weights and the coupling.

    Both include any Dirichlet prior, and are projected onto the directions that are free.
    """
    cdef const Potts* potts = <const Potts*>table
    cdef const double* prior = potts.weights.prior
    cdef const double* weights = point.theta
    cdef Py_ssize_t k = table.k, n = k + 1, i, j
    cdef Logit logit = Logit(context.scratch, context.scratch + 2 * n, context.scratch + n)
    cdef double* information = logit.inverse
    cdef double* projector = information + n * n
    cdef double* work = projector + n * n
    cdef double n_prior = 0 if prior == NULL else free_sum(k, NULL, prior), trace = 1e-100
    free_directions(potts, point.theta, point.statistics[k], projector, work)
    for i in range(n):
        for j in range(i + 1):
            information[i * n + j] = information[j * n + i] = point.statistics[n + i * n + j]
    memcpy(work, point.statistics, n * sizeof(double))
    for i in range(k):
        work[i] += 0 if prior == NULL else prior[i] - n_prior * weights[i]
        for j in range(k):
            information[i * n + j] -= n_prior * weights[i] * weights[j]
        information[i * n + i] -= free_sum(k, NULL, information + i * n)
    for i in range(n):
        logit.gradient[i] = dot(projector + i * n, work, n)
        trace += information[i * n + i]
    sandwich(n, 1, projector, information, work)
    # Give the fixed directions an information of typical size, and the free ones a tiny ridge, so
    # that the matrix is invertible.
    cdef bint is_valid = isfinite(dot(information, projector, n * n) + trace)
    for i in range(n * n):
        information[i] += trace * ((i % (n + 1) == 0) - (1 - 1e-12) * projector[i])
        if not is_valid:
            information[i] = i % (n + 1) == 0
    invert_spanned(context, n, information)
    sandwich(n, 1, projector, information, work)
    return logit


cdef void limit_coupling(const Operations* table, const double* near, double* theta) noexcept nogil:
    """Normalize the weights, and keep the coupling within its limit or its size in `near`."""
    cdef const Potts* potts = <const Potts*>table
    cdef Py_ssize_t last = table.size - 1
    cdef double limit = max(fabs(near[last]), potts.strongest)
    share_out(table.k, potts.weights.is_free, theta, theta, theta)
    if potts.has_coupling and fabs(theta[last]) > limit:
        theta[last] = copysign(limit, theta[last])


cdef void maximize_potts(const Operations* table, Context* context, Point* point) noexcept nogil:
    """Carry out MAXIMIZE by one Newton step, of at most LONGEST_STEP in each coordinate."""
    cdef Logit logit = logit_at(table, context, point)
    cdef Py_ssize_t k = table.k, last = table.size - 1, i
    cdef double excess = 1
    for i in range(k + 1):
        logit.step[i] = dot(logit.inverse + i * (k + 1), logit.gradient, k + 1)
        excess = max(excess, fabs(logit.step[i]) / LONGEST_STEP)
    for i in range(k):
        point.update[i] = point.theta[i] * (1 + logit.step[i] / excess)
    if (<const Potts*>table).has_coupling:
        point.update[last] = point.theta[last] + logit.step[k] / excess
    limit_coupling(table, point.theta, point.update)


cdef void potts_score(const Operations* table, Context* context, Point* point) noexcept nogil:
    cdef const double* gradient = logit_at(table, context, point).gradient
    cdef Py_ssize_t c
    for c in range(table.k):
        point.vector[c] = gradient[c] / point.theta[c] if point.theta[c] > 0 else 0
    if (<const Potts*>table).has_coupling:
        point.vector[table.size - 1] = gradient[table.k]


cdef void potts_step(const Operations* table, Context* context, Point* point) noexcept nogil:
    """Carry out PRECONDITION. The derivative of a weight in its logarithm is the weight itself."""
    cdef Logit logit = logit_at(table, context, point)
    cdef Py_ssize_t k = table.k, n = k + 1, c
    cdef bint has_coupling = (<const Potts*>table).has_coupling
    for c in range(k):
        logit.step[c] = point.theta[c] * point.vector[c]
    logit.step[k] = point.vector[table.size - 1] if has_coupling else 0
    for c in range(k):
        point.vector[c] = point.theta[c] * dot(logit.inverse + c * n, logit.step, n)
    if has_coupling:
        point.vector[table.size - 1] = dot(logit.inverse + k * n, logit.step, n)


cdef void constrain_potts(const Operations* table, Context* _context, Point* point) noexcept nogil:
    limit_coupling(table, point.theta, point.vector)


cdef void uncouple(const Operations* table, Context* _context, Point* point) noexcept nogil:
    """Carry out RESTART: a start has a coupling of zero."""
    point.vector[table.size - 1] = 0


cdef void mark_coupling(const Operations* table, Context* _context, Point* point) noexcept nogil:
    """Carry out ON_BOUNDARY: mark an estimated coupling that is at its limit."""
    cdef const Potts* potts = <const Potts*>table
    if potts.is_coupling_free:
        point.vector[table.size - 1] = fabs(point.theta[table.size - 1]) >= potts.strongest


cdef class PottsField(IndependentRows):
    """The M-step of a hidden Potts field. Its coupling is given unless `set_coupling` is used."""
    cdef Potts potts

    def __cinit__(self, Py_ssize_t k, size, n_statistics, *_arguments):
        cdef Operations* table = &self.potts.weights.operations
        require(n_statistics == (k + 1) * (k + 2), "size")
        self.potts.weights, self.operations = self.structure, table
        table.scratch_size = (k + 1) * (3 * k + 5)
        table.functions[<int>MAXIMIZE] = maximize_potts
        table.functions[<int>SCORE] = potts_score
        table.functions[<int>PRECONDITION] = potts_step
        table.functions[<int>CONSTRAIN] = constrain_potts
        table.functions[<int>ON_BOUNDARY] = mark_coupling

    def set_coupling(self, bint is_free, double strongest):
        """Make the last parameter the coupling, estimated up to `strongest` if `is_free`."""
        require(self.operations.size > self.operations.k, "size")
        self.potts.has_coupling, self.potts.is_coupling_free = True, is_free
        self.potts.strongest = strongest
        self.potts.weights.operations.functions[<int>RESTART] = uncouple

"""The E-step of a mixed model with one grouping factor (NKM 4.1.1), which integrates each group's
likelihood over its random effects.

The effects are L u, for a square root L (`root`) of their covariance and a standard normal u. Let m
be the posterior mode of u, and W the inverse Cholesky factor (the whitener) of the negative Hessian
there. The integrand is evaluated at u = m + W' e, where the nodes e come from Gauss-Hermite rules
(adaptive quadrature) or from importance sampling.

The whitened gradient s of the log-posterior satisfies Stein's identities, E[s] = 0 and E[s
e'] = -I. The amount by which a rule violates them estimates its error. They also give control
variates: each node e is replaced by s + e, where a Newton step from it would lead. That point is
the same for all nodes if the posterior is normal, so little error is left in the sums.
"""
import numpy as np

from libc.math cimport INFINITY, log, log1p, sqrt
from libc.string cimport memcpy, memset

from mixem._kernels.engine.operations cimport Caller, allocate, for_each, is_aborted, release
from mixem._kernels.mixed.designs cimport design_of, respond_to_rows
from mixem._kernels.support.alarm cimport Alarm, is_raised
from mixem._kernels.support.arrays cimport indices, matrix, require, vector
from mixem._kernels.support.matrices cimport gram, whitener
from mixem._kernels.support.products cimport product
from mixem._kernels.support.random cimport substream, uniform
from mixem._kernels.support.runtime cimport Workspace, add_scaled, dot, vector_kernels
from mixem._kernels.vector.structs cimport (
    DESIGN_LINES, DESIGN_PITCH, CURVATURE, LINE, LOG_DENSITY, NORMAL, PREDICTOR, SLOPE, TILE,
    round_up,
)

include "mode.pxi"
include "nodes.pxi"
include "normal.pxi"


cdef enum:
    TASK_ROWS = 512  # rows in one parallel task, for a model with one random effect


cdef inline Py_ssize_t expected_size(Py_ssize_t p, Py_ssize_t q) noexcept nogil:
    """Return the number of doubles in one replicate of a Job's `expected`."""
    return 3 + p + q * q


cdef Py_ssize_t lay_out(const Job* job, double* start, Work* work) noexcept nogil:
    """Point the arrays of `work` into the memory at `start`, and return the doubles needed."""
    cdef Py_ssize_t p = job.design.p, q = job.design.q
    work.tile = start
    work.nodes = work.tile + DESIGN_LINES * DESIGN_PITCH
    work.effects = work.nodes + q * DESIGN_PITCH
    work.slopes = work.effects + q * DESIGN_PITCH
    work.weights = work.slopes + q * DESIGN_PITCH
    work.by_node = work.weights + 2 * DESIGN_PITCH
    work.mode = work.by_node + (3 + p + q) * DESIGN_PITCH
    work.step = work.mode + q
    work.effect = work.step + q
    work.gradient = work.effect + q
    work.curvature = work.gradient + q
    work.whitener = work.curvature + q * q
    work.jacobian = work.whitener + q * q
    work.square = work.jacobian + q * q
    work.cross_information = work.square + q * q
    work.levels = <Py_ssize_t*>(work.cross_information + (p + 1) * q)
    work.sums = work.cross_information + (p + 3) * q
    return round_up(work.sums + sums_size(p, q) - start, 8)


cdef void add_information(
    const Job* job, Work* work, Py_ssize_t first, Py_ssize_t stop, double* shared
) noexcept nogil:
    """Add one group's terms of the normal approximation at its mode to `shared`.

    With D for the rows' weighted curvatures and C = W L' Z' D X, this adds I - W' W to the first q
    q entries, and subtracts C' C from the coefficients' information, which follows them.
    `integrate_task` adds X' D X later. C' is left in `work.cross_information`.
    """
    cdef Py_ssize_t n = job.design.n, p = job.design.p, q = job.design.q
    cdef double* raw = work.cross_information + p * q
    cdef Py_ssize_t i, j, c
    cdef double total
    for j in range(p):
        for c in range(q):
            total = 0
            for i in range(first, stop):
                total += job.row_curvature[i] * job.design.x[j * n + i] * job.design.z[c * n + i]
            raw[c] = total
        for c in range(q):
            work.cross_information[j * q + c] = dot(work.jacobian + c * q, raw, q)
        for c in range(j + 1):
            shared[q * q + j * p + c] -= dot(
                work.cross_information + j * q, work.cross_information + c * q, q
            )
    gram(q, work.whitener, work.square)
    for j in range(q * q):
        shared[j] += (j % (q + 1) == 0) - work.square[j]


cdef void add_expected(
    const Job* job, Work* work, double* expected, double* means, double* squares
) noexcept nogil:
    """Add one group's log-likelihood and posterior expectations to `expected`, from the means over
    its nodes in `work.sums`. E[u] and E[u u'] also go to `means` and `squares`, unless NULL.

    With the control variates, and t = W' E[s + e],

        E[u] = m + t,    E[u u'] = m m' + m t' + t m' + W' (I + E[(s + e) e']) W.

    E[u u'] is deliberately not symmetrised. The error in one of its rows then vanishes with the
    corresponding root, by which the score divides it.
    """
    cdef Py_ssize_t p = job.design.p, q = job.design.q
    cdef const double* gradient = work.sums + 3 + p
    cdef const double* node = gradient + q
    cdef const double* products = node + q
    cdef const double* k = work.whitener
    cdef double* shift = work.step
    cdef double total
    cdef Py_ssize_t a, b, c
    expected[0] += work.log_peak + work.log_determinant + log(work.sums[0])
    add_scaled(expected + 1, 1, work.sums + 1, 2 + p)
    for a in range(p):
        expected[3 + a] -= dot(work.cross_information + a * q, gradient, q)
    memset(shift, 0, q * sizeof(double))
    memset(work.square, 0, q * q * sizeof(double))
    for a in range(q):
        add_scaled(shift, gradient[a] + node[a], k + a * q, q)
        for b in range(q):
            total = (a == b) + products[a * q + b]
            add_scaled(work.square + a * q, total, k + b * q, q)
    for a in range(q):
        for b in range(q):
            total = work.mode[a] * (work.mode[b] + shift[b]) + shift[a] * work.mode[b]
            for c in range(q):
                total += k[c * q + a] * work.square[c * q + b]
            expected[3 + p + a * q + b] += total - (a == b)
            if squares != NULL:
                squares[a * q + b] = total
        if means != NULL:
            means[a] = work.mode[a] + shift[a]


cdef void integrate_task(const Job* job, Work* work, Py_ssize_t task) noexcept nogil:
    """Integrate the groups of one task, and add their results to that task's sums. The
    log-likelihood becomes -inf if some group's mode cannot be found."""
    cdef Py_ssize_t n = job.design.n, p = job.design.p, q = job.design.q
    cdef double* error = job.shared + task * (1 + q * q + p * p)
    cdef double* expected = job.expected + task * job.replicates * expected_size(p, q)
    cdef Py_ssize_t top = job.bounds[job.tasks[task]], end = job.bounds[job.tasks[task + 1]]
    cdef Py_ssize_t group, first, stop, replicate, block, i, j, c
    for j in range(p):
        add_scaled(
            <double*>job.design.fixed + top, job.coef[j], job.design.x + j * n + top, end - top
        )
    for group in range(job.tasks[task], job.tasks[task + 1]):
        first, stop = job.bounds[group], job.bounds[group + 1]
        if not find_mode(job, work, first, stop):
            expected[0] = -INFINITY
            return
        add_information(job, work, first, stop, error + 1)
        for replicate in range(job.replicates):
            if job.draws:
                sample(job, work, first, stop, substream(substream(job.seed, group), replicate))
            else:
                error[0] += integrate(job, work, first, stop)
            add_expected(
                job, work, expected + replicate * expected_size(p, q),
                NULL if job.means == NULL else job.means + group * q,
                NULL if job.means == NULL else job.squares + group * q * q,
            )
    for block in range((end - top + TILE - 1) // TILE):
        first = top + block * TILE
        stop = min(first + TILE, end)
        if is_raised(work.alarm, work.thread, TILE * p * p):
            return
        for j in range(p):
            for i in range(first, stop):
                work.tile[i - first] = job.row_curvature[i] * job.design.x[j * n + i]
            for c in range(j + 1):
                error[1 + q * q + j * p + c] += dot(
                    work.tile, job.design.x + c * n + first, stop - first
                )


cdef void run_task(void* job, Context* context, Py_ssize_t task) noexcept nogil:
    """Allocate a zeroed workspace and run `integrate_task`, as a job of `for_each`."""
    cdef Work work
    cdef Py_ssize_t size = lay_out(<const Job*>job, NULL, &work)
    cdef double* memory = allocate(context, size)
    if memory != NULL:
        memset(memory, 0, size * sizeof(double))
        lay_out(<const Job*>job, memory, &work)
        work.alarm, work.thread = &context.control.alarm, context.thread
        integrate_task(<const Job*>job, &work, task)
        release(context, memory)


cdef Py_ssize_t split_into_tasks(const Job* job, Py_ssize_t* tasks) noexcept nogil:
    """Split the groups into parallel tasks with similar numbers of rows, and return the number of
    tasks. `tasks` receives each task's first group, and then the number of groups."""
    cdef Py_ssize_t q = job.design.q, count = 0, group
    cdef Py_ssize_t rows = TASK_ROWS if job.design.formula == NORMAL else TASK_ROWS // q ** 3 + 1
    for group in range(job.n_groups):
        tasks[count] = group
        count += group == 0 or job.bounds[group] // rows != job.bounds[group - 1] // rows
    tasks[count] = job.n_groups
    return count


cdef void expect(Job job, Context* context) noexcept nogil:
    """Run the E-step, and set the job's outputs. Some of them are not finite if the parameters are
    too extreme for the data.

    The tasks' sums are added in order, so the result does not depend on the number of threads.
    """
    cdef Py_ssize_t n = job.design.n, p = job.design.p, q = job.design.q, task
    cdef Py_ssize_t each = job.replicates * expected_size(p, q), common = 1 + q * q + p * p
    cdef double* expected = job.expected
    cdef double* shared = job.shared
    memset(expected, 0, each * sizeof(double))
    memset(shared, 0, common * sizeof(double))
    if job.reduced != NULL:
        expect_normal(&job, context)
        return
    cdef double* fixed = allocate(context, 2 * n + job.n_groups + 1)
    if fixed == NULL:
        return
    memcpy(fixed, job.design.fixed, n * sizeof(double))
    job.design.fixed, job.row_curvature, job.tasks = fixed, fixed + n, <Py_ssize_t*>(fixed + 2 * n)
    cdef Py_ssize_t count = split_into_tasks(&job, <Py_ssize_t*>job.tasks)
    cdef double work = RESPONSE_WORK * (job.draws * job.replicates or 16.0 * q * q * q) * n
    job.expected = allocate(context, count * (each + common))
    if not is_aborted(context):
        memset(job.expected, 0, count * (each + common) * sizeof(double))
        job.shared = job.expected + count * each
        for_each(context, count, run_task, &job, work / max(count, 1))
        for task in range(count):
            add_scaled(expected, 1, job.expected + task * each, each)
            add_scaled(shared, 1, job.shared + task * common, common)
    release(context, job.expected)
    release(context, fixed)


cdef int set_rules(Job* job, rules) except -1:
    """Give the job its quadrature rules. `rules` holds three arrays: the nodes, their weights, and
    the index at which each rule begins."""
    nodes, weights, starts = rules
    job.nodes, job.node_weights = vector(nodes, len(nodes)), vector(weights, len(nodes))
    job.n_rules, job.rules = len(starts) - 1, indices(starts, len(starts), len(nodes) + 1)
    return require(job.n_rules > FIRST_LEVEL, "rules")


def integrate_groups(
    str formula, double dispersion, observed, x, z, offset, coef, root, bounds, int threads, *,
    rules=None, double accuracy=0, Py_ssize_t draws=0, Py_ssize_t replicates=1, uint64_t seed=0,
    means=None, squares=None,
):
    """Run one E-step of a mixed model with one factor, and return the arrays `expected` and
    `shared`. The Job in groups.pxd describes those and the arguments.

    With neither `rules` nor `draws`, the integrals are in closed form. The response must then be
    normal, and the offset zero.
    """
    cdef Job job
    cdef Py_ssize_t groups = len(bounds) - 1
    cdef Workspace reduced
    memset(&job, 0, sizeof(Job))
    job.design = design_of(formula, dispersion, observed, x, z, offset)
    cdef Py_ssize_t n = job.design.n, p = job.design.p, q = job.design.q
    job.coef, job.root = vector(coef, p), matrix(root, q, q)
    job.bounds, job.n_groups = indices(bounds, groups + 1, n + 1), groups
    require(0 < q <= TILE // 2 and replicates > 0 and draws % 2 == 0, "q, replicates or draws")
    require((rules is None) == (draws > 0 or job.design.formula == NORMAL), "rules or draws")
    job.accuracy, job.draws, job.replicates, job.seed = accuracy, draws, replicates, seed
    if rules is not None:
        set_rules(&job, rules)
    elif not draws:
        reduced = Workspace(reduced_size(p, q, groups))
        job.reduced = reduced.start
    if means is not None:
        job.means, job.squares = matrix(means, groups, q), matrix(squares, groups, q * q)
    expected, shared = np.empty((replicates, expected_size(p, q))), np.empty(1 + q * q + p * p)
    job.expected = matrix(expected, replicates, expected_size(p, q))
    job.shared = vector(shared, len(shared))
    cdef Caller caller = Caller(0, threads)
    with nogil:
        if job.reduced != NULL:
            reduce_rows(&job, &caller.context, <double*>job.reduced)
        expect(job, &caller.context)
    caller.check()
    return expected, shared

# The C API's fit of the mixing weights of known components, by the solver in nonparametric/.
from libc.float cimport DBL_EPSILON

from mixem._kernels.nonparametric.known cimport find_tops
from mixem._kernels.nonparametric.newton cimport (
    Newton, cycle_workspace, lay_out_newton, evaluate_at_weights, plan_cycle, run_cycle,
)
from mixem._kernels.vector.structs cimport Known


cdef enum:
    MOST_CHOSEN = 500  # components in one Newton step. The workspace grows with its square.


cdef Py_ssize_t lay_out_weights(
    Newton* newton, Known* known, int threads, double* base, double** workspace
) noexcept nogil:
    """Initialise the solver, point its arrays and `workspace` into the memory at `base`, and return
    the doubles used. With a NULL base it only counts them."""
    cdef Py_ssize_t used = 0
    newton.known, newton.cells, newton.threads = known, <double>known.rows.n * known.m, threads
    newton.mixed, newton.most_chosen = True, min(known.m, <Py_ssize_t>MOST_CHOSEN)
    newton.order, newton.alarm.ask, newton.alarm.raised = NULL, NULL, False
    carve(base, &used, lay_out_newton(newton, base))
    known.top = carve(base, &used, known.rows.n)
    workspace[0] = carve(base, &used, cycle_workspace(newton, newton.most_chosen))
    return used


cdef size_t weights_workspace_size(ptrdiff_t n, ptrdiff_t m, int threads) noexcept nogil:
    """Return the bytes of workspace for n rows and m components, or 0 for invalid arguments."""
    cdef Newton newton
    cdef Known known
    cdef double* workspace = NULL
    if check_sizes(n, m, 1, capi.MIXEM_DIAG, threads) != MIXEM_OK:
        return 0
    memset(&known, 0, sizeof(Known))
    known.rows.n, known.m = max(n, 1), m
    return 64 + sizeof(double) * lay_out_weights(&newton, &known, threads, NULL, &workspace)


cdef int weights_fit(
    const mixem_data* data, int logs, double* weights, const mixem_options* options,
    mixem_report* report, int threads, void* memory, size_t size,
) noexcept nogil:
    """Find the maximum-likelihood mixing weights of known components. `data` has each row's density
    under each component, or with `logs` its log-density."""
    cdef mixem_options chosen = mixem_options(1e-6, 100_000, 0, 1)
    cdef Space space
    cdef Newton newton
    cdef Known known
    cdef double* workspace = NULL
    cdef double log_scale = 0
    cdef Py_ssize_t cycles = 0
    cdef Py_ssize_t i, j
    if data == NULL or weights == NULL or memory == NULL:
        return MIXEM_NULL_POINTER
    cdef Py_ssize_t m = data.d
    cdef int status = check_sizes(data.n, m, 1, capi.MIXEM_DIAG, threads)
    if status == MIXEM_OK and options != NULL:
        status = take_options(options, &chosen)
    space.shape.d = m
    if status == MIXEM_OK:
        status = take_data(&space, data)
    if status != MIXEM_OK:
        return status
    if size < weights_workspace_size(data.n, m, threads):
        return capi.MIXEM_SMALL_WORKSPACE
    if not space.n_positive:
        return MIXEM_TOO_FEW_ROWS
    if not (chosen.n_init or is_distribution(weights, m)):
        return capi.MIXEM_BAD_MODEL

    memset(&known, 0, sizeof(Known))
    known.rows, known.m, known.logs = space.rows, m, logs != 0
    lay_out_weights(&newton, &known, threads, align_to_line(memory), &workspace)
    find_tops(&known, newton.cells, threads, workspace)
    newton.total = 0
    for i in range(data.n):
        if row_weight(&known.rows, i) > 0:
            newton.total += row_weight(&known.rows, i)
            log_scale += row_weight(&known.rows, i) * (known.top[i] if logs else log(known.top[i]))
    if not (isfinite(log_scale) and 1e-30 < newton.total < 1e30):
        return MIXEM_BAD_DATA
    newton.tol = chosen.tol * min(newton.total / space.n_positive, 1.0)
    for j in range(m):
        newton.look.weights[j] = 1.0 / m if chosen.n_init else weights[j]
    evaluate_at_weights(&newton, &newton.look, workspace)
    if not newton.look.log_likelihood > -INFINITY:  # some row needs a column that the start lacks
        for j in range(m):
            newton.look.weights[j] = (newton.look.weights[j] + 1.0 / m) / 2
        evaluate_at_weights(&newton, &newton.look, workspace)
    cdef bint is_done = 0 < newton.tol and newton.look.gap <= newton.tol
    while cycles < chosen.max_iter and not is_done:
        plan_cycle(&newton)
        is_done, cycles = run_cycle(&newton, workspace), cycles + 1
    memcpy(weights, newton.look.weights, m * sizeof(double))
    if report != NULL:
        report[0] = mixem_report(newton.look.log_likelihood + log_scale, cycles, newton.passes)
    # Each gradient is a difference from the rows' total weight, and shares its rounding error.
    if max(newton.look.gap, DBL_EPSILON * newton.total) <= newton.tol:
        return MIXEM_OK
    return MIXEM_IMPRECISE if is_done else MIXEM_MAX_ITER

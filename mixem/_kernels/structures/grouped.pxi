# The latent structure of grouped rows, in which each group draws one component for all its rows
# (Gruen and Leisch 2008).
#
# A group is like one row, whose log-density is the sum over its rows of repeats * log-density. So
# its E-step is the ordinary sweep on those sums, and its M-step is that of independent rows.
from mixem._kernels.families.family cimport Sweep, plain_sweep, sweep_with
from mixem._kernels.vector.structs cimport (
    COUNTS as COUNTS_ONLY, GIVEN, Components, Plan, cell, plain_components, plain_plan,
)


cdef inline void rule_out_other_labels(const Weighing* request, Py_ssize_t k) noexcept nogil:
    """Set each labelled row's log-density to -inf in every component other than its label."""
    cdef Py_ssize_t n = request.rows.n, c, i
    for i in range(n if request.rows.label != NULL else 0):
        for c in range(k if request.rows.label[i] >= 0 else 0):
            if c != request.rows.label[i]:
                request.joint[c * n + i] = -INFINITY


cdef void sum_by_group(const Weighing* request, const double* by_row, double* sums) noexcept nogil:
    """Write each group's sum of repeats * by_row to `sums`.

    A row with zero repeats is skipped, even if its value is -inf.
    """
    cdef const double* repeats = request.repeats
    cdef Py_ssize_t first = request.bounds[0], group, i
    cdef double total
    for group in range(request.n_units):
        total = 0
        for i in range(request.bounds[group] - first, request.bounds[group + 1] - first):
            if repeats == NULL:
                total += by_row[i]
            elif repeats[i] > 0:
                total += repeats[i] * by_row[i]
        sums[group] = total


cdef void copy_to_rows(
    const Weighing* request, const double* by_group, double* by_row
) noexcept nogil:
    """Give each row its group's value, multiplied by the row's repeats."""
    cdef Py_ssize_t first = request.bounds[0], group, i
    for group in range(request.n_units):
        for i in range(request.bounds[group] - first, request.bounds[group + 1] - first):
            by_row[i] = by_group[group] * (1 if request.repeats == NULL else request.repeats[i])


cdef inline double log_sum_exp(Py_ssize_t k, const double* logs) noexcept nogil:
    cdef double top = -INFINITY, total = 0
    cdef Py_ssize_t c
    for c in range(k):
        top = max(top, logs[c])
    for c in range(k if top > -INFINITY else 0):
        total += exp(logs[c] - top)
    return top + log(total)


cdef void given_earlier_rows(
    const Weighing* request, Py_ssize_t k, Py_ssize_t group, double* logs
) noexcept nogil:
    """Write the log-density of each row of a group, conditional on the group's earlier rows.

    Their weighted sum is then the log-likelihood. A row that counts several times gets the average
    over its copies. `logs` holds the group's log mixing weights up to a constant, followed by
    scratch for k numbers.
    """
    cdef Py_ssize_t first = request.bounds[0], c, i
    cdef double before = log_sum_exp(k, logs), times, after
    for i in range(request.bounds[group] - first, request.bounds[group + 1] - first):
        times = 1 if request.repeats == NULL or request.repeats[i] == 0 else request.repeats[i]
        for c in range(k):
            logs[k + c] = logs[c] - before + times * request.joint[c * request.rows.n + i]
        after = log_sum_exp(k, logs + k)
        request.outputs.log_density[i] = after / times
        if request.repeats == NULL or request.repeats[i] > 0:
            memcpy(logs, logs + k, k * sizeof(double))
            before = after


def log_densities_in_groups(joint, log_weights, bounds, repeats, log_density):
    """Fill `log_density` (rows,) with each row's log-density given the earlier rows of its group.

    `joint` (k, rows) has the components' log-densities, and `log_weights` (groups, k) has each
    group's log mixing weights.
    """
    cdef Py_ssize_t k = len(joint), n = len(log_density), count = len(log_weights), group
    cdef const double* priors = matrix(log_weights, count, k)
    cdef double* logs = vector(scratch := np.empty(2 * k), len(scratch))
    cdef Weighing request
    request.rows.n, request.joint = n, matrix(joint, k, n)
    request.bounds = indices(bounds, count + 1, n + 1)
    request.repeats = NULL if repeats is None else vector(repeats, n)
    request.outputs.log_density = vector(log_density, n)
    with nogil:
        for group in range(count):
            memcpy(logs, priors + group * k, k * sizeof(double))
            given_earlier_rows(&request, k, group, logs)


cdef void log_densities_of_rows(
    const Weighing* request, Context* context, const Plan* plan, const Components* model
) noexcept nogil:
    """Write every row's conditional log-density, by `given_earlier_rows` on each group.

    The log mixing weights come from `model`. They are constant, or under a gate they are linear in
    the group's centered concomitants.
    """
    cdef Py_ssize_t k = plan.k, q = plan.d, group, c, j
    cdef double* logs = allocate(context, 2 * k)
    for group in range(0 if logs == NULL else request.n_units):
        for c in range(k):
            logs[c] = model.offset[c] if plan.density == GIVEN else model.factor[c * (q + 1)]
            for j in range(0 if plan.density == GIVEN else q):
                logs[c] += model.factor[c * (q + 1) + 1 + j] * (
                    cell(&request.units, group, j) - model.location[j]
                )
        given_earlier_rows(request, k, group, logs)
    release(context, logs)


cdef void copy_outputs_to_rows(const Weighing* request, Py_ssize_t k) noexcept nogil:
    """Give each row the posterior probabilities and the label of its group, in place.

    The groups' results come in at the front of the rows' output arrays.
    """
    cdef const RowOutputs* outputs = &request.outputs
    cdef Py_ssize_t first = request.bounds[0], group, i
    for group in range(request.n_units - 1, -1, -1):
        for i in range(request.bounds[group] - first, request.bounds[group + 1] - first):
            if outputs.label != NULL:
                outputs.label[i] = outputs.label[group]
            if outputs.posterior != NULL and i != group:
                memcpy(outputs.posterior + i * k, outputs.posterior + group * k, k * sizeof(double))


cdef void weigh_units(
    Context* context, Point* point, Plan plan, const Components* model, double* results
) noexcept nogil:
    """Run the E-step of groups or single rows, with the log mixing weights that `model` gives.

    `results` receives the log-likelihood, and then the statistics that `plan` asks for.
    """
    cdef const Weighing* request = <const Weighing*>point.request
    cdef Py_ssize_t k = plan.k, n = request.rows.n, count = request.n_units, c
    cdef bint has_groups = count < n or request.repeats != NULL
    cdef double* joint = allocate(context, k * count) if has_groups else request.joint
    cdef Sweep sweep = plain_sweep(request.units, plan.d)
    if joint == NULL:
        return
    sweep.outputs = request.outputs
    if has_groups:
        rule_out_other_labels(request, k)
        if request.outputs.log_density != NULL:
            log_densities_of_rows(request, context, &plan, model)
            sweep.outputs.log_density = NULL
        for c in range(k):
            sum_by_group(request, request.joint + c * n, joint + c * count)
    if plan.density == GIVEN:
        sweep.rows.x, sweep.rows.single = <const char*>joint, False
        sweep.rows.row_stride, sweep.rows.column_stride = sizeof(double), count * sizeof(double)
    sweep.hard, sweep.wants_statistics = request.hard, request.wants_statistics
    sweep.outputs.by_component, sweep.outputs.stride = joint, count
    sweep_with(context, &sweep, plan, model, results)
    point.objective = results[0]
    if has_groups:
        for c in range(k if request.wants_statistics else 0):
            copy_to_rows(request, joint + c * count, request.joint + c * n)
        if request.outputs.label != NULL or request.outputs.posterior != NULL:
            copy_outputs_to_rows(request, k)
        release(context, joint)


cdef void weigh_groups(const Operations* table, Context* context, Point* point) noexcept nogil:
    """Carry out WEIGH for groups with constant mixing weights."""
    cdef Py_ssize_t k = table.k, c
    cdef double* log_weights = context.scratch
    cdef double* results = log_weights + k
    cdef Components model = plain_components(log_weights, NULL, NULL, NULL)
    for c in range(k):
        log_weights[c] = log(point.theta[c])
    weigh_units(context, point, plain_plan(k, k, GIVEN, COUNTS_ONLY, False, False), &model, results)
    memcpy(point.statistics, results + 1, k * sizeof(double))


cdef class GroupedRows(IndependentRows):
    """The latent structure in which all rows of a group share one component."""
    def __cinit__(self, *_arguments):
        self.operations.functions[<int>WEIGH] = weigh_groups
        self.operations.scratch_size = 2 * self.operations.k + 1

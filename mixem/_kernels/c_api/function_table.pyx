"""The C API's table of functions, which is exported as the capsule `mixem._C_API`.

include/mixem.h documents each function's arguments. This module implements the functions that need
no plan, and plans/calls.pyx adds the rest. Unless it says otherwise, a function that returns an int
returns a MIXEM_ status.
"""
from cpython.pycapsule cimport PyCapsule_New
from libc.math cimport INFINITY, isfinite, log
from libc.stddef cimport ptrdiff_t
from libc.stdint cimport int64_t
from libc.string cimport memset

from mixem cimport capi
from mixem._kernels.c_api.validity cimport is_distribution
from mixem._kernels.support.arrays cimport all_finite
from mixem._kernels.engine.assessment cimport empty_rows
from mixem._kernels.families cimport normal
from mixem._kernels.families.normal cimport Shape, Structure, plan_of, shape_of
from mixem._kernels.plans.calls cimport add_plan_functions
from mixem._kernels.structures.proportions cimport share_out
from mixem._kernels.vector.structs cimport (
    COUNTS, GIVEN, LINEAR, SUMS, Components, Plan, RowOutputs, plain_components, plain_plan,
    row_outputs,
)
from mixem._kernels.vector.sweep cimport add_results, result_size, sweep_rows
from mixem.capi cimport (
    MIXEM_BAD_DATA, MIXEM_NULL_POINTER, MIXEM_OK, mixem_api, mixem_data, mixem_normal,
    mixem_options, mixem_report,
)

include "space.pxi"
include "fit.pxi"
include "checks.pxi"
include "families.pxi"
include "many.pxi"
include "weights.pxi"
include "chains.pxi"


cdef ptrdiff_t statistics_size(ptrdiff_t d, ptrdiff_t k, int structure) noexcept nogil:
    """Return the number of doubles that `normal_sweep` writes, or 0 for invalid arguments."""
    if check_sizes(0, d, k, structure, 0) != MIXEM_OK:
        return 0
    cdef Shape shape = shape_of(k, d, <Structure>structure)
    cdef Plan plan = plan_of(&shape)
    return result_size(&plan)


cdef int checked_sweep(
    Space* space, const Plan* plan, const Components* model, const RowOutputs* outputs,
    double* results,
) noexcept nogil:
    """Sweep the workspace's rows, and return MIXEM_BAD_DATA if any result is not finite."""
    sweep_rows(plan, &space.rows, model, outputs, space.threads, space.scratch, results, NULL)
    return MIXEM_OK if all_finite(results, result_size(plan)) else MIXEM_BAD_DATA


cdef int prepare_plain(
    Space* space, const mixem_data* data, ptrdiff_t k, int threads, void* workspace, size_t size
) noexcept nogil:
    """Check the data and lay out the workspace, for a function that takes no model struct."""
    cdef int status = take_workspace(
        space, data.n, data.d, k, capi.MIXEM_DIAG, threads, False, workspace, size
    )
    return take_data(space, data) if status == MIXEM_OK else status


cdef int posterior(
    const mixem_data* data, const double* weights, double* out, double* log_likelihood, int threads,
    void* workspace, size_t size,
) noexcept nogil:
    """Compute the posterior probabilities and the log-likelihood of a mixture, from the components'
    log-densities in `data` and the mixing weights."""
    cdef Space space
    cdef ptrdiff_t c
    if data == NULL or weights == NULL:
        return MIXEM_NULL_POINTER
    cdef ptrdiff_t k = data.d
    cdef int status = prepare_plain(&space, data, k, threads, workspace, size)
    if status != MIXEM_OK:
        return status
    if not is_distribution(weights, k):
        return capi.MIXEM_BAD_MODEL
    if has_nan(&space.rows, k):  # the sweep would take it for a density of zero
        return MIXEM_BAD_DATA
    for c in range(k):
        space.offset[c] = log(weights[c])
    cdef Plan plan = plain_plan(k, k, GIVEN, COUNTS, False, False)
    cdef Components model = plain_components(space.offset, NULL, NULL, NULL)
    cdef RowOutputs outputs = row_outputs(NULL, out, NULL)
    status = checked_sweep(&space, &plan, &model, &outputs, space.results)
    if log_likelihood != NULL:
        log_likelihood[0] = space.results[0]
    return status


cdef int linear_sweep(
    const mixem_data* data, ptrdiff_t k, const double* offset, const double* natural,
    double* statistics, int threads, void* workspace, size_t size,
) noexcept nogil:
    """Run the E-step of an exponential family, whose log joint density is offset[c] + natural[c] .
    t for the sufficient statistics t in each row of `data`."""
    cdef Space space
    cdef ptrdiff_t c
    if data == NULL or offset == NULL or natural == NULL or statistics == NULL:
        return MIXEM_NULL_POINTER
    cdef int status = prepare_plain(&space, data, k, threads, workspace, size)
    if status != MIXEM_OK:
        return status
    for c in range(k):
        if not (offset[c] < INFINITY and all_finite(natural + c * data.d, data.d)):
            return capi.MIXEM_BAD_MODEL
    cdef Plan plan = plain_plan(k, data.d, LINEAR, SUMS, False, False)
    cdef Components model = plain_components(offset, NULL, natural, NULL)
    return checked_sweep(&space, &plan, &model, NULL, statistics)


cdef inline Components components_of(const Space* space) noexcept nogil:
    """Return the workspace's factorised normal model in the form that the sweep takes."""
    cdef const double* means = space.theta + space.shape.k
    return plain_components(space.offset, means, space.factor, means)


cdef int normal_sweep(
    const mixem_data* data, const mixem_normal* model, double* statistics, int threads,
    void* workspace, size_t size,
) noexcept nogil:
    """Run the E-step of a normal mixture, and write its log-likelihood and sufficient
    statistics."""
    cdef Space space
    if data == NULL or statistics == NULL:
        return MIXEM_NULL_POINTER
    cdef int status = prepare(&space, data, model, False, True, threads, workspace, size)
    if status != MIXEM_OK:
        return status
    cdef Plan plan = plan_of(&space.shape)
    cdef Components components = components_of(&space)
    return checked_sweep(&space, &plan, &components, NULL, statistics)


cdef int merge(double* total, const double* part, ptrdiff_t count, int threads) noexcept nogil:
    """Add the `count` statistics in `part` to those in `total`."""
    if total == NULL or part == NULL:
        return MIXEM_NULL_POINTER
    if count < 0 or threads < 0:
        return capi.MIXEM_BAD_SIZE if count < 0 else capi.MIXEM_BAD_OPTION
    add_results(total, part, count, threads)
    return MIXEM_OK


cdef bint summarize_statistics(Space* space) noexcept nogil:
    """Derive the whole data set's means and variances from an E-step's statistics, by adding up the
    components' moments, and set the numerical limits of the variances from them. Returns False if
    the moments are invalid or out of range."""
    cdef const Shape* shape = &space.shape
    cdef Py_ssize_t d = shape.d
    cdef const double* means = space.theta + shape.k
    cdef const double* sums = space.results + 1
    cdef double* moments = space.scratch
    cdef double shift
    cdef Py_ssize_t c, j
    memset(moments, 0, (1 + 2 * d) * sizeof(double))
    for j in range(d):
        space.mean[j] = means[j]
    for c in range(shape.k):
        moments[0] += sums[0] if sums[0] >= 0 else -INFINITY
        for j in range(d):
            shift = means[c * d + j] - means[j]
            moments[1 + j] += sums[1 + j] + sums[0] * shift
            moments[1 + d + j] += sums[1 + d + j * (d + 1 if shape.matrices else 1)]
            moments[1 + d + j] += shift * (2 * sums[1 + j] + sums[0] * shift)
        sums += 1 + d + shape.factor_size
    space.unit = min(moments[0], 1.0)
    if not summarize(d, moments, space.mean, space.variance, space.scale):
        return False
    normal.set_floors(shape, space.mean, space.variance, NULL, space.floors, space.scratch)
    return True


cdef int normal_maximize(
    const double* statistics, mixem_normal* model, int threads, void* workspace, size_t size
) noexcept nogil:
    """Run the M-step of a normal mixture: replace `model` by its update from `statistics`."""
    cdef Space space
    if statistics == NULL:
        return MIXEM_NULL_POINTER
    cdef int status = prepare(&space, NULL, model, False, True, threads, workspace, size)
    if status != MIXEM_OK:
        return status
    cdef Plan plan = plan_of(&space.shape)
    space.results = <double*>statistics
    if not (all_finite(statistics, result_size(&plan)) and summarize_statistics(&space)):
        return MIXEM_BAD_DATA
    cdef Models models = models_at(&space)
    cdef ptrdiff_t c
    models.floors = space.floors
    normal.maximize(&models)
    share_out(model.k, NULL, space.theta, space.counts, space.update)
    write_model(&space.shape, space.update, False, model)
    for c in range(model.k):
        if models.floored[c] or space.counts[c] < empty_rows() * space.unit:
            return capi.MIXEM_DEGENERATE
        status = capi.MIXEM_IMPRECISE if models.moved_far[c] else status
    return status


cdef int normal_fit(
    const mixem_data* data, mixem_normal* model, const mixem_options* options, mixem_report* report,
    int threads, void* workspace, size_t size,
) noexcept nogil:
    """Fit a normal mixture. The components are sorted by mean, unless `model` is the start."""
    cdef Space space
    cdef mixem_options chosen
    cdef mixem_report outcome
    if data == NULL:
        return MIXEM_NULL_POINTER
    cdef int status = take_options(options, &chosen)
    if status == MIXEM_OK:
        status = prepare(&space, data, model, True, not chosen.n_init, threads, workspace, size)
    if status != MIXEM_OK:
        return status
    status = fit(&space, &chosen, &outcome)
    if status >= 0:
        write_model(&space.shape, space.theta, chosen.n_init, model)
        if report != NULL:
            report[0] = outcome
    return status


cdef int predict(
    Space* space, Plan plan, const Components* model, double* log_density, double* out,
    int64_t* label,
) noexcept nogil:
    """Write each row's log-density, posterior probabilities (`out`) and likeliest component, for
    the outputs that are not NULL. The rows' weights are ignored."""
    cdef RowOutputs outputs = row_outputs(log_density, out, NULL)
    cdef int status = MIXEM_OK
    space.rows.weight, space.results[0], plan.moments = NULL, 0, COUNTS
    if log_density != NULL or out != NULL:
        status = checked_sweep(space, &plan, model, &outputs, space.results)
    if label != NULL and status == MIXEM_OK:
        plan.hard, outputs = True, row_outputs(NULL, NULL, label)
        status = checked_sweep(space, &plan, model, &outputs, space.results)
    return status


cdef int normal_predict(
    const mixem_data* data, const mixem_normal* model, double* log_density, double* out,
    int64_t* label, int threads, void* workspace, size_t size,
) noexcept nogil:
    """Check the arguments, and run `predict` under a normal mixture."""
    cdef Space space
    if data == NULL:
        return MIXEM_NULL_POINTER
    cdef int status = prepare(&space, data, model, False, True, threads, workspace, size)
    if status != MIXEM_OK:
        return status
    cdef Components components = components_of(&space)
    return predict(&space, plan_of(&space.shape), &components, log_density, out, label)


cdef mixem_api table
table.version = capi.MIXEM_API_VERSION
table.message = message
table.workspace_size = workspace_size
table.statistics_size = statistics_size
table.posterior = posterior
table.linear_sweep = linear_sweep
table.normal_sweep = normal_sweep
table.merge = merge
table.normal_maximize = normal_maximize
table.normal_fit = normal_fit
table.normal_predict = normal_predict
table.cells_workspace_size = cells_workspace_size
table.cells_fit = cells_fit
table.cells_predict = cells_predict
table.normal_fit_many = normal_fit_many
table.cells_fit_many = cells_fit_many
table.weights_workspace_size = weights_workspace_size
table.weights_fit = weights_fit
table.chain_workspace_size = chain_workspace_size
table.chain_posterior = chain_posterior
table.chain_path = chain_path
add_plan_functions(&table)
table_address = <size_t>&table
capsule = PyCapsule_New(&table, "mixem._C_API", NULL)

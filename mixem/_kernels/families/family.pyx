"""What all compiled families share: running a sweep, and the base class that Python code sees."""
import numpy as np

from libc.math cimport isfinite, isnan
from libc.string cimport memset

from mixem._kernels.engine.arena cimport take_zeros
from mixem._kernels.engine.operations cimport (
    Operations, Points, allocate, doubles_for, new_points, release,
)
from mixem._kernels.support.arrays cimport address, indices, matrix, require, vector
from mixem._kernels.support.runtime cimport Workspace, add_scaled
from mixem._kernels.support.table cimport Table, rows_of
from mixem._kernels.vector.structs cimport (
    COUNTS, DENSITIES, FIRST_DENSITIES, LINEAR, plain_components, plain_plan,
)
from mixem._kernels.vector.sweep cimport result_size, sweep_rows, sweep_workspace

include "../vector/output_arrays.pxi"

cdef dict NUMBERS = {
    "prepare": PREPARE, "sweep": SWEEP, "maximize": MAXIMIZE, "score": SCORE,
    "precondition": PRECONDITION, "scales": SCALES, "constrain": CONSTRAIN, "guess": GUESS,
    "log_prior": LOG_PRIOR, "variances": VARIANCES, "raise_to": RAISE_TO,
    "floor_update": FLOOR_UPDATE, "share_floor": SHARE_FLOOR, "leave_boundary": LEAVE_BOUNDARY,
    "tol_factor": TOL_FACTOR, "escape": ESCAPE, "start": START, "soften": SOFTEN, "refine": REFINE,
    "to_working": TO_WORKING, "to_public": TO_PUBLIC, "undetermined": UNDETERMINED,
    "on_boundary": ON_BOUNDARY, "inner_counts": INNER_COUNTS, "sort_keys": SORT_KEYS, "bind": BIND,
}


cdef bint sweep_with(
    Context* context, const Sweep* request, Plan plan, const Components* model, double* results
) noexcept nogil:
    """Run a sweep (E-step) with the kernel that `plan` names, and add the log base measure.

    `results` must hold `result_size(plan)` doubles. The first is the log-likelihood, which becomes
    -inf if it is not finite. For an invalid model, marked by a NaN offset, it is -inf and the other
    results are zero. Returns whether the model is valid.
    """
    cdef const RowOutputs* outputs = &request.outputs
    cdef Py_ssize_t n = request.rows.n, c
    cdef double* workspace = NULL
    for c in range(plan.k):
        if isnan(model.offset[c]):
            break
    else:
        if not request.wants_statistics:
            plan.moments = COUNTS
        plan.hard, plan.power = request.hard, request.power
        plan.draws, plan.seed = request.draws, request.seed
        plan.shared_factor |= plan.k == 1
        workspace = allocate(context, sweep_workspace(&plan, n, context.threads))
    if workspace == NULL:
        memset(results, 0, result_size(&plan) * sizeof(double))
        results[0] = -INFINITY
        return False
    if not (outputs.log_density or outputs.posterior or outputs.label or outputs.by_component):
        outputs = NULL
    if not sweep_rows(
        &plan, &request.rows, model, outputs, context.threads, workspace, results,
        context.control.alarm.ask if context.thread == 0 else NULL,
    ):
        context.control.alarm.raised = True
    release(context, workspace)
    results[0] += request.total_log_base
    if not isfinite(results[0]):
        results[0] = -INFINITY
    if request.log_base != NULL and outputs != NULL:
        if outputs.log_density != NULL:
            add_scaled(outputs.log_density, 1, request.log_base, n)
        for c in range(plan.k if outputs.stage in (DENSITIES, FIRST_DENSITIES) else 0):
            add_scaled(outputs.by_component + c * outputs.stride, 1, request.log_base, n)
    return True


cdef double* moments_about(
    Arena* arena, Rows rows, Py_ssize_t d, MomentKind kind, const double* center
) noexcept nogil:
    """Return the rows' total weight, then their weighted moments about `center` (d,).

    The array is allocated in the arena. Returns NULL if memory runs out.
    """
    cdef Plan plan = plain_plan(1, d, LINEAR, kind, True, True)
    cdef double* zeros = <double*>take_zeros(arena, d + result_size(&plan), sizeof(double))
    cdef Components model = plain_components(zeros, NULL, zeros, center)
    cdef Sweep request = plain_sweep(rows, d)
    if zeros == NULL:
        return NULL
    request.rows.label, request.hard = NULL, True
    sweep_with(arena.context, &request, plan, &model, zeros + d)
    return zeros + d + 1


cdef class CompiledFamily(Compiled):
    """The base class of the Python objects that hold a family's table of operations.

    A subclass's `__cinit__` takes what PREPARE and SWEEP need, as positional arguments that can be
    pickled. It points `operations` at its struct, fills the struct, and sets `row_work`. What the
    M-step must know about the data sets is supplied later, by a method of the subclass that uses
    `by_set`.
    """

    def __cinit__(self, *arguments):
        self.numbers, self.arguments, self.kept_arrays = NUMBERS, arguments, []

    def __reduce__(self):
        return type(self), self.arguments

    cdef const double* by_set(self, array, Py_ssize_t width) except? NULL:
        """Keep alive an array with one row of `width` numbers per data set, and return its data."""
        array = np.ascontiguousarray(array, float)
        self.kept_arrays.append(array)
        self.n_sets = min(self.n_sets, len(array))
        return matrix(array, len(array), width)

    cdef double sweep_work(self, int operation, const Point* point) noexcept:
        """Return a rough operation count for a SWEEP request, and zero for any other operation."""
        return (<const Sweep*>point.request).rows.n * self.row_work if operation == SWEEP else 0

    cdef int check_columns(self, Py_ssize_t columns, bint is_packed) except -1:
        """Raise ValueError unless the sweep can read encoded rows with this width and packing."""
        return require(columns == self.operations.d and not is_packed, "rows")

    def sweep(
        self, Table table not None, sets, coefficients, int threads, *, bint statistics=True,
        log_base=None, total_log_base=None, bint has_missing=False, center=None, bint hard=False,
        double power=1, Py_ssize_t draws=0, seeds=None, log_density=None, posterior=None,
        label=None, by_component=None, str stage="whole", bint single=False, bint imputes=False,
    ):
        """Run the E-step of model i on data set sets[i] of `table`, and return the statistics.

        With `statistics=False`, only the log-likelihood in the first column is meaningful.
        `total_log_base` has one entry per data set. `log_base` and the output arrays are indexed
        like the table's rows.
        """
        cdef const Operations* family = self.operations
        cdef Py_ssize_t count = len(sets), n = table.sets.rows.n, k = family.k, first, i
        self.check_columns(table.sets.d, table.packed)
        require(seeds is not None or not (draws or imputes), "seeds")
        require(not single or not (hard or power != 1 or draws or has_missing), "single")
        require(label is None or hard, "label")
        cdef Points points = new_points(self, np.zeros(count, np.intp))
        cdef const Py_ssize_t* chosen = indices(sets, count, table.sets.count)
        cdef Workspace memory = Workspace(doubles_for(count, sizeof(Sweep)))
        cdef Sweep whole = plain_sweep(table.sets.rows, table.sets.d)
        cdef const uint64_t* streams = NULL
        cdef const double* totals = NULL
        cdef Sweep* request
        whole.has_missing, whole.wants_statistics = has_missing, statistics
        whole.hard, whole.power, whole.draws = hard, power, draws
        whole.single, whole.imputes = single, imputes
        whole.outputs = outputs_in(n, k, log_density, posterior, label, by_component, stage)
        if seeds is not None:
            streams = <const uint64_t*>address(seeds, "LQ", 8, count, 1, NULL)
        if log_base is not None:
            whole.log_base = vector(log_base, n)
        if total_log_base is not None:
            totals = vector(total_log_base, table.sets.count)
        for i in range(count):
            request, first = <Sweep*>memory.start + i, table.sets.bounds[chosen[i]]
            request[0], points.points[i].request = whole, request
            request.rows = rows_of(&table.sets, chosen[i])
            request.seed = 0 if streams == NULL else streams[i]
            request.total_log_base = 0 if totals == NULL else totals[chosen[i]]
            request.log_base += first * (whole.log_base != NULL)
            request.outputs = from_row(whole.outputs, first, k)
        results = np.zeros((count, family.statistics_size))
        arrays = {"coefficients": coefficients, "statistics": results}
        points.attach(arrays if center is None else arrays | {"vector": center})
        points.run(self, SWEEP, threads)
        return results


cdef class EmptyFamily(CompiledFamily):
    """A table with sizes but no operations, which a family written in Python then supplies."""
    cdef Operations table

    def __cinit__(self, k, d, size, cache_size, statistics_size):
        self.operations = &self.table
        self.table.k, self.table.d, self.table.size = k, d, size
        self.table.cache_size, self.table.statistics_size = cache_size, statistics_size

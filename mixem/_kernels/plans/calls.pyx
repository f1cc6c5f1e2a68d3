"""The C API's functions that take a plan or its layout. include/mixem.h documents their arguments.

A fit from Python prepares all the data sets of a batch at once, or the chunks of a large one. Here
each thread takes one data set the whole way, from its values to its result. Both paths call the
same encoders, starts and search, and tests/test_kernels/test_plans.py checks that their results are
bit-identical. Whatever this path cannot do gives MIXEM_NEEDS_GIL, and is then left to Python.

In the included files, a function that returns an int returns a MIXEM_ status. One that takes an
Arena and returns a bint or a pointer gives False or NULL when memory runs out.
"""
from cpython.buffer cimport PyBUF_RECORDS_RO, PyBuffer_Release, PyObject_GetBuffer
from cpython.pyport cimport PY_SSIZE_T_MAX
from libc.math cimport INFINITY, NAN, fabs, floor, isfinite, isnan, log, rint
from libc.stddef cimport ptrdiff_t
from libc.stdint cimport int64_t, uint64_t
from libc.stdlib cimport free
from libc.string cimport memcmp, memcpy, memset, strlen

from mixem cimport capi
from mixem._kernels.c_api.validity cimport is_distribution
from mixem._kernels.engine.arena cimport Arena, release_all, take, take_doubles, take_zeros
from mixem._kernels.engine.loop cimport Solver, lay_out_point
from mixem._kernels.engine.mixture cimport (
    COMPLETE, DIAGNOSE, LOG_LIKELIHOOD, Mixture, MixtureMap, share_floor, start_from, sweep_set,
)
from mixem._kernels.engine.operations cimport (
    POOL, Compiled, Context, Control, Operations, Point, allocate, call, doubles_for, for_each,
    is_aborted, release,
)
from mixem._kernels.engine.multistart cimport multistart_size
from mixem._kernels.engine.search cimport Search, Settings, StartRule
from mixem._kernels.families cimport family as families
from mixem._kernels.families.composite cimport Encoded, sweep_of, with_parts
from mixem._kernels.families.encoded cimport (
    Encoder, Encoding, RowEncoder, encode_rows, encoded_width, is_count, writes_log_base,
)
from mixem._kernels.families.family cimport Binding, moments_about
from mixem._kernels.structures cimport structure as structures
from mixem._kernels.structures.proportions cimport free_sum
from mixem._kernels.structures.structure cimport Independent, Weighing
from mixem._kernels.support.alarm cimport new_alarm
from mixem._kernels.support.arrays cimport (
    address, all_finite, flags, indices, matrix, require, vector,
)
from mixem._kernels.support.repeats cimport Key, find_first_equals, slots_for, sum_weights_of_equals
from mixem._kernels.support.runtime cimport (
    Workspace, align_to_line, dot, parallel_for, team_size,
)
from mixem._kernels.support.subsample cimport DataSummary, observed_mean, summarize, weighted_total
from mixem._kernels.support.table cimport Sets, distinct_rows
from mixem._kernels.vector.structs cimport (
    BITS_PER_BYTE, LINE, SQUARES, RowOutputs, Rows, cell, round_up, row_outputs, row_weight,
)
from mixem.capi cimport (
    MIXEM_BAD_DATA, MIXEM_BAD_SIZE, MIXEM_NEEDS_GIL, MIXEM_NO_MEMORY, MIXEM_NULL_POINTER, MIXEM_OK,
    MIXEM_TOO_FEW_ROWS, mixem_batch, mixem_data, mixem_field, mixem_layout, mixem_parameter,
    mixem_plan, mixem_report, mixem_sample,
)

# The C API's status for each Status of engine/loop.pxd.
cdef int[5] STATUS_IN_C = [
    MIXEM_OK, capi.MIXEM_MAX_ITER, capi.MIXEM_DEGENERATE, capi.MIXEM_MAX_ITER, capi.MIXEM_IMPRECISE
]

cdef enum StepKind:
    EXPECT, MAXIMIZE, PREDICT

# The arguments of one call of plan_expect, plan_maximize or plan_predict.
cdef struct Step:
    StepKind kind
    double* parameters
    double* statistics
    RowOutputs outputs

include "form.pxi"
include "data.pxi"
include "arrangement.pxi"
include "families.pxi"
include "problem.pxi"
include "result.pxi"
include "fit.pxi"
include "steps.pxi"


# The arguments of one call of plan_fit_many, which all threads share.
cdef struct Many:
    const Form* form
    const mixem_sample* sample
    const mixem_batch* batch
    double* parameters
    char* workspace
    size_t each  # the bytes of workspace for each thread
    int threads  # for the fit of one data set

# The context and the memory with which one thread works on one data set.
cdef struct Space:
    Control control
    Context context
    Arena arena

include "python.pxi"
include "outcomes.pxi"


cdef void open_space(
    Space* space, const Form* form, int threads, void* workspace, size_t size
) noexcept nogil:
    """Set up a thread's context and arena in `size` bytes of the caller's workspace. The scratch
    comes first, and the rest is the pool, beyond which memory comes from malloc."""
    cdef Py_ssize_t scratch = 0, i
    cdef double* start = align_to_line(workspace)
    for i in range(2):
        if form.programs[i] != NULL:
            scratch = max(scratch, form.programs[i].mixture.map.operations.scratch_size)
    scratch = round_up(scratch, LINE)
    space.control = Control(new_alarm(NULL), False, True, NULL)
    space.context = Context(
        &space.control, 0, threads, start, scratch, start + scratch, 0,
        <Py_ssize_t>(size // sizeof(double)) - LINE - scratch,
    )
    space.arena = Arena(&space.context, NULL)


cdef inline bint is_aligned(const void* pointer) noexcept nogil:
    return <size_t>pointer % sizeof(double) == 0


cdef int check_field(mixem_field field, ptrdiff_t n) noexcept nogil:
    """Check the pointer, the alignment and the number of columns of one optional field of n
    rows."""
    if field.values == NULL and field.columns != 0 and n > 0:
        return MIXEM_NULL_POINTER
    if field.values != NULL and field.columns == 0:
        return MIXEM_BAD_SIZE
    if not (0 <= field.columns <= 1e9 and <double>n * field.columns < 1e17):
        return MIXEM_BAD_SIZE
    return MIXEM_OK if is_aligned(field.values) else MIXEM_BAD_SIZE


cdef int check_sample(const mixem_sample* sample) noexcept nogil:
    """Check a sample's pointers, alignment and sizes, but not its values, and return a status. The
    limits keep every product of sizes far from overflow."""
    if sample == NULL or (sample.data.x == NULL and sample.data.n > 0):
        return MIXEM_NULL_POINTER
    cdef const mixem_data* data = &sample.data
    cdef size_t addresses = <size_t>data.x | <size_t>data.row_stride | <size_t>data.column_stride
    cdef mixem_field[5] fields = [
        sample.trials, sample.exposure, sample.covariates, sample.concomitants,
        sample.error_variance,
    ]
    cdef int status, i
    if data.type != capi.MIXEM_FLOAT32 and data.type != capi.MIXEM_FLOAT64:
        return capi.MIXEM_BAD_OPTION
    if not (data.n >= 0 and 0 < data.d <= 1e9 and <double>data.n * data.d < 1e15):
        return MIXEM_BAD_SIZE
    if addresses % (sizeof(float) if data.type == capi.MIXEM_FLOAT32 else sizeof(double)):
        return MIXEM_BAD_SIZE
    addresses = <size_t>data.weight | <size_t>sample.label | <size_t>sample.group
    addresses |= <size_t>sample.sequence | <size_t>sample.upper | <size_t>sample.window
    if addresses % sizeof(double) or not is_aligned(sample.row_windows):
        return MIXEM_BAD_SIZE
    for i in range(5):
        status = check_field(fields[i], data.n)
        if status != MIXEM_OK:
            return status
    if sample.error_variance.columns not in (0, 1, data.d, data.d * data.d):
        return MIXEM_BAD_SIZE
    if sample.stratified != NULL and sample.label == NULL:
        return MIXEM_NULL_POINTER
    return capi.MIXEM_BAD_FIELDS if sample.window and sample.row_windows else MIXEM_OK


cdef bint has_form(const mixem_sample* sample, const Form* form) noexcept nogil:
    """Return whether a sample has the columns and fields for which the layout was made."""
    cdef Widths widths = widths_of(sample)
    if sample.sequence != NULL and not form.is_chain:
        return False
    return memcmp(&widths, &form.widths, sizeof(Widths)) == 0


cdef int check_call(
    const mixem_layout* layout, const mixem_sample* sample, const double* parameters, int* threads,
    const void* workspace,
) noexcept nogil:
    """Check the arguments that all calls with a layout share, and return a status. If `threads` is
    zero, it is replaced by the plan's number of threads."""
    if layout == NULL or parameters == NULL or workspace == NULL:
        return MIXEM_NULL_POINTER
    cdef int status = check_sample(sample)
    if status != MIXEM_OK:
        return status
    if threads[0] < 0:
        return capi.MIXEM_BAD_OPTION
    if threads[0] == 0:
        threads[0] = (<const Form*>layout).threads
    if not is_aligned(parameters):
        return MIXEM_BAD_SIZE
    return MIXEM_OK if has_form(sample, <const Form*>layout) else capi.MIXEM_BAD_FIELDS


cdef void write_text(const char* text, char* why, size_t why_size) noexcept nogil:
    """Copy as much of `text` as fits into the buffer `why`, unless that is NULL. The copy ends with
    a zero byte, and never splits a UTF-8 character."""
    if why == NULL or why_size == 0:
        return
    cdef size_t length = min(strlen(text), why_size - 1)
    while length and text[length] & 0xC0 == 0x80:
        length -= 1
    memcpy(why, text, length)
    why[length] = 0


cdef const mixem_api* api = NULL


cdef int plan_layout(
    const mixem_plan* plan, const mixem_sample* sample, int options, const mixem_layout** layout,
    char* why, size_t why_size,
) noexcept nogil:
    """Get a plan's layout for samples with the same columns and fields as `sample`. On failure, the
    layout is NULL and `why` receives the reason."""
    cdef int status = MIXEM_NULL_POINTER if plan == NULL or layout == NULL else check_sample(sample)
    if status == MIXEM_OK and options & ~capi.MIXEM_NEVER_TAKE_GIL:
        status = capi.MIXEM_BAD_OPTION
    if layout != NULL:
        layout[0] = NULL
    write_text("", why, why_size)
    if status == MIXEM_OK:
        status = layout_from_python(plan, sample, not options, layout, why, why_size)
    if status != MIXEM_OK and why != NULL and why_size and not why[0]:
        write_text(api.message(status), why, why_size)
    return status


cdef void layout_release(const mixem_layout* layout) noexcept nogil:
    if layout != NULL:
        release_in_python((<const Form*>layout).owner)


cdef size_t plan_workspace_size(
    const mixem_layout* layout, ptrdiff_t n, int threads
) noexcept nogil:
    """Return the bytes of workspace for data sets of up to n rows, or 0 for invalid arguments."""
    cdef const Form* form = <const Form*>layout
    if layout == NULL or n < 0 or threads < 0:
        return 0
    cdef double doubles = 2 * LINE + form.fixed_doubles + n * form.row_doubles
    cdef int team = team_size(threads if threads else form.threads, PY_SSIZE_T_MAX, INFINITY)
    if doubles * team > min(1e17, PY_SSIZE_T_MAX / 16.0):
        return 0
    return <size_t>round_up(<Py_ssize_t>doubles, LINE) * sizeof(double) * team


cdef void fit_one(void* shared, Py_ssize_t index, int thread) noexcept nogil:
    """Fit data set `index` of a batch in this thread's part of the workspace, and record its
    status."""
    cdef const Many* job = <const Many*>shared
    cdef const mixem_batch* batch = job.batch
    cdef Py_ssize_t first = batch.bounds[index], n = batch.bounds[index + 1] - first
    cdef Space space
    if n == 0:
        batch.statuses[index] = MIXEM_TOO_FEW_ROWS
        return
    open_space(&space, job.form, job.threads, job.workspace + thread * job.each, job.each)
    batch.statuses[index] = fit_set(
        &space.arena, job.form, job.sample, first, n, job.parameters + index * job.form.layout.size,
        NULL if batch.reports == NULL else batch.reports + index,
    )
    release_all(&space.arena)


cdef int plan_fit_many(
    const mixem_layout* layout, const mixem_sample* sample, const mixem_batch* batch,
    double* parameters, int threads, void* workspace, size_t size,
) noexcept nogil:
    """Fit each data set of a batch, in parallel and without the GIL. Those that need Python are
    then fitted there, if the layout allows it."""
    cdef const Form* form = <const Form*>layout
    cdef int status = check_call(layout, sample, parameters, &threads, workspace)
    cdef ptrdiff_t longest = 0, i
    if status != MIXEM_OK:
        return status
    if batch == NULL or batch.bounds == NULL or batch.statuses == NULL:
        return MIXEM_NULL_POINTER
    if batch.count < 0:
        return MIXEM_BAD_SIZE
    for i in range(batch.count):
        if not 0 <= batch.bounds[i] <= batch.bounds[i + 1] <= sample.data.n:
            return MIXEM_BAD_SIZE
        longest = max(longest, batch.bounds[i + 1] - batch.bounds[i])
    cdef size_t each = plan_workspace_size(layout, longest, 1)
    if each == 0 or size < each:
        return capi.MIXEM_SMALL_WORKSPACE if each else MIXEM_BAD_SIZE
    cdef int team = team_size(threads, min(batch.count, <ptrdiff_t>(size // each)), INFINITY)
    cdef Many job = Many(
        form, sample, batch, parameters, <char*>workspace, size // team, 1 if team > 1 else threads
    )
    parallel_for(batch.count, fit_one, &job, team)
    for i in range(batch.count if form.may_take_gil else 0):
        if batch.statuses[i] == MIXEM_NEEDS_GIL:
            fit_in_python(&job, threads)
            break
    return MIXEM_OK


cdef int plan_fit(
    const mixem_layout* layout, const mixem_sample* sample, double* parameters,
    mixem_report* report, int threads, void* workspace, size_t size,
) noexcept nogil:
    """Fit one data set, as a batch of one, and return that data set's status."""
    cdef ptrdiff_t[2] bounds = [0, 0 if sample == NULL else sample.data.n]
    cdef int outcome
    cdef mixem_batch batch = mixem_batch(1, &bounds[0], &outcome, report)
    cdef int status = plan_fit_many(layout, sample, &batch, parameters, threads, workspace, size)
    return outcome if status == MIXEM_OK else status


cdef int take_step(
    const mixem_layout* layout, const mixem_sample* sample, Step step, int threads, void* workspace,
    size_t size,
) noexcept nogil:
    """Check the arguments, and run one E-step, M-step or prediction. If compiled code cannot do it,
    Python does, provided that the layout may take the GIL."""
    cdef const Form* form = <const Form*>layout
    cdef int status = check_call(layout, sample, step.parameters, &threads, workspace)
    cdef Space space
    cdef Py_ssize_t i
    if status != MIXEM_OK:
        return status
    if step.kind != PREDICT and step.statistics == NULL:
        return MIXEM_NULL_POINTER
    cdef size_t needed = plan_workspace_size(layout, sample.data.n, 1)
    if needed == 0 or not (
        is_aligned(step.statistics) and is_aligned(step.outputs.log_density)
        and is_aligned(step.outputs.posterior) and is_aligned(step.outputs.label)
    ):
        return MIXEM_BAD_SIZE
    if size < needed:
        return capi.MIXEM_SMALL_WORKSPACE
    if not are_parameters(form, step.parameters):
        return capi.MIXEM_BAD_MODEL
    for i in range(layout.statistics_size if step.kind == MAXIMIZE else 0):
        # The log-likelihood of one part of a family may be -inf.
        if not step.statistics[i] < INFINITY:
            return MIXEM_BAD_DATA
    if sample.data.n == 0:
        return MIXEM_OK if step.kind == PREDICT else MIXEM_TOO_FEW_ROWS
    open_space(&space, form, threads, workspace, size)
    if step.kind == EXPECT:
        status = expect(&space.arena, form, sample, step.parameters, step.statistics)
    elif step.kind == MAXIMIZE:
        status = maximize(&space.arena, form, sample, step.statistics, step.parameters)
    else:
        status = predict(&space.arena, form, sample, step.parameters, step.outputs)
    release_all(&space.arena)
    if status == MIXEM_NEEDS_GIL and form.may_take_gil:
        return step_in_python(form, sample, &step, threads)
    return status


cdef int plan_expect(
    const mixem_layout* layout, const mixem_sample* sample, const double* parameters,
    double* statistics, int threads, void* workspace, size_t size,
) noexcept nogil:
    cdef Step step = Step(EXPECT, <double*>parameters, statistics, row_outputs(NULL, NULL, NULL))
    return take_step(layout, sample, step, threads, workspace, size)


cdef int plan_maximize(
    const mixem_layout* layout, const mixem_sample* sample, const double* statistics,
    double* parameters, int threads, void* workspace, size_t size,
) noexcept nogil:
    cdef Step step = Step(MAXIMIZE, parameters, <double*>statistics, row_outputs(NULL, NULL, NULL))
    return take_step(layout, sample, step, threads, workspace, size)


cdef int plan_predict(
    const mixem_layout* layout, const mixem_sample* sample, const double* parameters,
    double* log_density, double* posterior, int64_t* label, int threads, void* workspace,
    size_t size,
) noexcept nogil:
    cdef RowOutputs outputs = row_outputs(log_density, posterior, label)
    cdef Step step = Step(PREDICT, <double*>parameters, NULL, outputs)
    return take_step(layout, sample, step, threads, workspace, size)


cdef void add_plan_functions(mixem_api* table) noexcept:
    """Enter this module's functions in the C API's table, and keep the table for its messages."""
    global api
    api = table
    table.plan_of, table.plan_layout, table.layout_release = plan_of, plan_layout, layout_release
    table.plan_workspace_size = plan_workspace_size
    table.plan_fit, table.plan_fit_many = plan_fit, plan_fit_many
    table.plan_expect, table.plan_maximize = plan_expect, plan_maximize
    table.plan_predict = plan_predict

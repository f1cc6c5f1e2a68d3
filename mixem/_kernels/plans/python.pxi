# The parts of the plan functions that take the GIL: making a layout, and the fits and steps that
# are left to Python.
#
# Each is a separate function, for the reason given in engine/operations.pxd.
from importlib import import_module

import numpy as np

from cpython.exc cimport PyErr_SetInterrupt
from cpython.ref cimport Py_DECREF, Py_INCREF


cdef enum:
    # Rows that Python gets at once, so that its copy of a batch's rows stays small.
    ROWS_FOR_PYTHON = 1 << 20


# Invalid parameters from C, which give MIXEM_BAD_MODEL rather than MIXEM_BAD_DATA.
class BadModelError(ValueError):
    pass


cdef int status_of(error) noexcept:
    """Return the C status for a Python exception. Ctrl-C is made pending again, and an unexpected
    exception is printed."""
    if isinstance(error, MemoryError):
        return MIXEM_NO_MEMORY
    if isinstance(error, ValueError):
        return capi.MIXEM_BAD_MODEL if isinstance(error, BadModelError) else MIXEM_BAD_DATA
    if isinstance(error, KeyboardInterrupt):
        PyErr_SetInterrupt()
    else:
        print_exception(error)
    return capi.MIXEM_PYTHON_ERROR


cdef void print_exception(error) noexcept:
    """Print an exception through sys.unraisablehook, by raising it where it cannot propagate."""
    raise error


cdef object copy_of(const void* array, Py_ssize_t first, shape, str code):
    """Return a NumPy copy of some rows of a contiguous C array, starting at row `first`. The copy
    has this `shape`, and the dtype `code`."""
    copy = np.empty(shape, code)
    cdef Py_ssize_t size = copy.itemsize * (copy.size // max(len(copy), 1))
    if copy.size:
        memcpy(bytes_of(copy), <const char*>array + first * size, copy.nbytes)
    return copy


cdef void* bytes_of(array) except? NULL:
    return address(array.reshape(-1).view(np.uint8), "B", 1, array.nbytes, 1, NULL)


cdef int put(void* target, array, Py_ssize_t count, str code) except -1:
    """Copy an array, which must have `count` items, to the C memory at `target` as dtype `code`."""
    array = np.ascontiguousarray(array, code)
    require(array.size == count, "a result")
    memcpy(target, bytes_of(array), array.nbytes)
    return 0


cdef object values_in(const mixem_data* data, Py_ssize_t first, Py_ssize_t n):
    """Return a NumPy copy of the values x in the n rows that begin at `first`."""
    x = np.empty((n, data.d), np.float32 if data.type == capi.MIXEM_FLOAT32 else float)
    cdef char* copy = <char*>bytes_of(x)
    cdef Py_ssize_t item = x.itemsize, i, j
    for i in range(first, first + n):
        for j in range(data.d):
            memcpy(copy, <const char*>data.x + i * data.row_stride + j * data.column_stride, item)
            copy += item
    return x


cdef dict fields_in(const mixem_sample* sample, Py_ssize_t first, Py_ssize_t n):
    """Return copies of the n rows of a C sample that begin at `first`, as the keyword arguments of
    a Sample."""
    fields = {"x": values_in(&sample.data, first, n)}
    for name, array, shape, code in [
        ("weight", <size_t>sample.data.weight, n, "d"), ("label", <size_t>sample.label, n, "q"),
        ("stratified", <size_t>sample.stratified, n, "?"), ("group", <size_t>sample.group, n, "q"),
        ("sequence", <size_t>sample.sequence, n, "q"), ("upper", <size_t>sample.upper, n, "d"),
        ("window", <size_t>sample.row_windows, (n, 2), "d"),
    ]:
        if array:
            fields[name] = copy_of(<const void*><size_t>array, first, shape, code)
    for name, array, columns in [
        ("trials", <size_t>sample.trials.values, sample.trials.columns),
        ("exposure", <size_t>sample.exposure.values, sample.exposure.columns),
        ("covariates", <size_t>sample.covariates.values, sample.covariates.columns),
        ("concomitants", <size_t>sample.concomitants.values, sample.concomitants.columns),
        ("error_variance", <size_t>sample.error_variance.values, sample.error_variance.columns),
    ]:
        if columns:
            fields[name] = copy_of(<const void*><size_t>array, first, (n, columns), "d")
    if "window" in fields:
        fields["window"] = tuple(fields["window"].T)
    if sample.window != NULL:
        fields["window"] = sample.window[0], sample.window[1]
    if sample.error_variance.columns > sample.data.d:
        fields["error_variance"] = fields["error_variance"].reshape(n, sample.data.d, sample.data.d)
    return fields


cdef const mixem_plan* plan_of(void* plan) except NULL:
    """Return the C pointer for a `mixem.Plan` object, or raise TypeError. The caller holds the
    GIL."""
    if plan == NULL or not isinstance(<object>plan, import_module("mixem").Plan):
        given = "NULL" if plan == NULL else type(<object>plan).__name__
        raise TypeError(f"a mixem.Plan is needed, not {given}")
    return <const mixem_plan*><size_t>(<object>plan).address


cdef int layout_from_python(
    const mixem_plan* plan, const mixem_sample* sample, bint may_take_gil,
    const mixem_layout** found, char* why, size_t why_size,
) noexcept with gil:
    """Ask the Python Plan for its layout for this sample's columns and fields, and return a status.
    On success `found` holds a new reference, which `release_in_python` drops."""
    cdef Layout layout
    try:
        if (owner := import_module("mixem").Plan._at(<size_t>plan)) is None:
            return capi.MIXEM_BAD_PLAN
        x = values_in(&sample.data, 0, sample.data.n if owner._reads_levels else 0)
        weight = None if sample.data.weight == NULL else copy_of(sample.data.weight, 0, len(x), "d")
        layout = owner._layout_for(widths_of(sample), x, weight, may_take_gil)
    except (ValueError, TypeError) as error:
        write_text(str(error).encode(errors="replace"), why, why_size)
        return capi.MIXEM_BAD_FIELDS
    except BaseException as error:
        return status_of(error)
    if sample.sequence != NULL and not layout.form.is_chain:
        write_text("a sample with sequence needs a chain: latent=Markov()", why, why_size)
        return capi.MIXEM_BAD_FIELDS
    if layout.form.layout.needs_gil and not may_take_gil:
        return MIXEM_NEEDS_GIL
    Py_INCREF(layout)
    found[0] = &layout.form.layout
    return MIXEM_OK


cdef void release_in_python(void* owner) noexcept with gil:
    Py_DECREF(<object>owner)


cdef int fit_some(const Many* job, list sets, int threads) except -1:
    """Fit the listed data sets of a batch in Python, and write their statuses, parameters and
    reports."""
    cdef const ptrdiff_t* bounds = job.batch.bounds
    cdef Py_ssize_t size = job.form.layout.size, index
    fields = [fields_in(job.sample, bounds[i], bounds[i + 1] - bounds[i]) for i in sets]
    results = (<Layout>job.form.owner).python.fit(fields, threads)
    for index, (status, theta, log_likelihood, n_iter, n_passes) in zip(sets, results, strict=True):
        job.batch.statuses[index] = MIXEM_BAD_DATA if theta is None else STATUS_IN_C[status]
        if theta is not None:
            put(job.parameters + index * size, theta, size, "d")
            if job.batch.reports != NULL:
                job.batch.reports[index] = mixem_report(log_likelihood, n_iter, n_passes)
    return 0


cdef void fit_in_python(const Many* job, int threads) noexcept with gil:
    """Fit in Python the data sets of a batch whose status is MIXEM_NEEDS_GIL, about ROWS_FOR_PYTHON
    rows at a time. After an exception, those that remain get its status."""
    cdef const mixem_batch* batch = job.batch
    cdef Py_ssize_t rows = 0, i
    cdef int status
    try:
        sets = []
        for i in range(batch.count):
            if batch.statuses[i] == MIXEM_NEEDS_GIL:
                sets.append(i)
                rows += batch.bounds[i + 1] - batch.bounds[i]
            if sets and (rows > ROWS_FOR_PYTHON or i == batch.count - 1):
                fit_some(job, sets, threads)
                sets, rows = [], 0
    except BaseException as error:
        status = status_of(error)
        for i in range(batch.count):
            if batch.statuses[i] == MIXEM_NEEDS_GIL:
                batch.statuses[i] = status


cdef int step_in_python(
    const Form* form, const mixem_sample* sample, Step* step, int threads
) noexcept with gil:
    """Run one E-step, M-step or prediction in Python, copy its results to C, and return a
    status."""
    cdef Py_ssize_t n = sample.data.n, size = form.layout.size
    try:
        python = (<Layout>form.owner).python
        given = fields_in(sample, 0, n), copy_of(step.parameters, 0, size, "d"), threads
        if step.kind == EXPECT:
            put(step.statistics, python.expect(*given), form.layout.statistics_size, "d")
        elif step.kind == MAXIMIZE:
            statistics = copy_of(step.statistics, 0, form.layout.statistics_size, "d")
            theta, has_collapsed = python.maximize(*given, statistics)
            put(step.parameters, theta, size, "d")
            return capi.MIXEM_DEGENERATE if has_collapsed else MIXEM_OK
        if step.outputs.log_density != NULL:
            put(step.outputs.log_density, python.predict(*given, "log_density"), n, "d")
        if step.outputs.posterior != NULL:
            put(step.outputs.posterior, python.predict(*given, "posterior"), n * form.layout.k, "d")
        if step.outputs.label != NULL:
            put(step.outputs.label, python.predict(*given, "label"), n, "q")
    except BaseException as error:
        return status_of(error)
    return MIXEM_OK

# The C API's functions for univariate families (Poisson, binomial, exponential and gamma), in which
# each column has separate parameters. The public names call these families "cells".
from libc.stdint cimport int64_t

from mixem._kernels.engine.operations cimport call
from mixem._kernels.families.family cimport PREPARE, SWEEP
from mixem._kernels.families.normal cimport EACH_DIAGONAL, shape_of
from mixem._kernels.families.univariate cimport encode_observed, location_of
from mixem._kernels.support.runtime cimport align_to_line
from mixem.capi cimport mixem_cells


cdef size_t cells_workspace_size(
    int family, ptrdiff_t n, ptrdiff_t d, ptrdiff_t k, int threads
) noexcept nogil:
    """Return the bytes of workspace for a univariate family, or 0 for invalid arguments."""
    cdef Space space
    if check_cells(family, n, d, k, threads) != MIXEM_OK:
        return 0
    return 64 + sizeof(double) * lay_out(
        &space, family, shape_of(k, d, EACH_DIAGONAL), n, threads, True, NULL
    )


cdef int check_cells(int family, ptrdiff_t n, ptrdiff_t d, ptrdiff_t k, int threads) noexcept nogil:
    """Check the code of a univariate family and the sizes, and return a status."""
    if not capi.MIXEM_POISSON <= family <= capi.MIXEM_GAMMA:
        return capi.MIXEM_BAD_OPTION
    return check_sizes(n, d, k, capi.MIXEM_DIAG, threads)


cdef int prepare_cells(
    Space* space, const mixem_data* data, const double* sizes, const mixem_cells* model,
    bint reads_model, bint is_weighted, int threads, void* workspace, size_t size,
) noexcept nogil:
    """Check the arguments of a call on a univariate family, set up `space`, and encode the rows.

    With `reads_model`, the model is also checked, copied to `space.theta` and prepared for a sweep
    in `space.coefficients`. Unless `is_weighted`, the rows' weights are ignored.
    """
    cdef Point point
    cdef Point* only = &point
    if (
        data == NULL or model == NULL or model.weights == NULL or model.params == NULL
        or workspace == NULL
    ):
        return MIXEM_NULL_POINTER
    cdef ptrdiff_t k = model.k
    cdef int status = check_cells(model.family, data.n, model.d, k, threads)
    if status != MIXEM_OK:
        return status
    if sizes != NULL and model.family > capi.MIXEM_BINOMIAL:
        return capi.MIXEM_BAD_OPTION
    if size < cells_workspace_size(model.family, data.n, model.d, k, threads):
        return capi.MIXEM_SMALL_WORKSPACE
    lay_out(
        space, model.family, shape_of(k, model.d, EACH_DIAGONAL), data.n, threads, True,
        align_to_line(workspace),
    )
    status = take_data(space, data)
    if status != MIXEM_OK:
        return status
    if not is_weighted:
        space.rows.weight = NULL
    if reads_model:
        memcpy(space.theta, model.weights, k * sizeof(double))
        memcpy(space.theta + k, model.params, (family_of(space).size - k) * sizeof(double))
        point.theta, point.coefficients, point.flag = space.theta, space.coefficients, True
        call(family_of(space), PREPARE, &space.context, &only, 1)
        if not is_distribution(model.weights, k) or isnan(space.coefficients[0]):
            return capi.MIXEM_BAD_MODEL
    if not encode_observed(
        &space.univariate, &space.rows, sizes, threads, space.columns, space.points, space.log_base
    ):
        return MIXEM_BAD_DATA
    return MIXEM_OK


cdef void write_cells(Space* space, bint by_location, mixem_cells* model) noexcept nogil:
    """Copy the fitted parameters of a univariate family from `space.theta` into the C model, with
    the components sorted by location if `by_location`."""
    cdef Py_ssize_t k = model.k, d = model.d
    cdef Py_ssize_t c, i, parameter, place
    for i in range(k * d):
        space.centers[i] = location_of(&space.univariate, space.theta, i)
    for c in range(k):
        place = place_of(space.centers, k, d, c) if by_location else c
        model.weights[place] = space.theta[c]
        for parameter in range(space.univariate.formulas.n_parameters):
            memcpy(
                model.params + (parameter * k + place) * d,
                space.theta + k + (parameter * k + c) * d, d * sizeof(double),
            )


cdef int cells_fit(
    const mixem_data* data, const double* sizes, mixem_cells* model, const mixem_options* options,
    mixem_report* report, int threads, void* workspace, size_t size,
) noexcept nogil:
    """Fit a mixture of a univariate family. `sizes` are the rows' exposures or trials, or NULL."""
    cdef Space space
    cdef mixem_options chosen
    cdef mixem_report outcome
    cdef int status = take_options(options, &chosen)
    if status == MIXEM_OK:
        status = prepare_cells(
            &space, data, sizes, model, not chosen.n_init, True, threads, workspace, size
        )
    if status != MIXEM_OK:
        return status
    status = fit(&space, &chosen, &outcome)
    if status >= 0:
        write_cells(&space, chosen.n_init, model)
        if report != NULL:
            report[0] = outcome
    return status


cdef int cells_predict(
    const mixem_data* data, const double* sizes, const mixem_cells* model, double* log_density,
    double* out, int64_t* label, int threads, void* workspace, size_t size,
) noexcept nogil:
    """Write each row's log-density, posterior probabilities (`out`) and likeliest component under a
    mixture of a univariate family, for the outputs that are not NULL."""
    cdef Space space
    cdef Point point
    cdef Point* only = &point
    cdef int hard, status = prepare_cells(
        &space, data, sizes, model, True, False, threads, workspace, size
    )
    if status != MIXEM_OK:
        return status
    cdef Sweep request = plain_sweep(
        by_column(&space, space.columns), space.univariate.encoded.plan.d
    )
    point.coefficients, point.statistics = space.coefficients, space.results
    point.request = &request
    request.log_base, request.wants_statistics = space.log_base, False
    for hard in range(2):
        request.hard = hard
        request.outputs = (
            row_outputs(NULL, NULL, label) if hard else row_outputs(log_density, out, NULL)
        )
        if label != NULL if hard else log_density != NULL or out != NULL:
            call(family_of(&space), SWEEP, &space.context, &only, 1)
            if not isfinite(space.results[0]):
                return MIXEM_BAD_DATA
    return MIXEM_OK

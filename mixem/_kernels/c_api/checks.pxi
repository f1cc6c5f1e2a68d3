# The C API's checks of its arguments, and the messages for its statuses.
from libc.math cimport INFINITY, isfinite, isnan
from libc.stddef cimport ptrdiff_t

from mixem cimport capi
from mixem._kernels.families.normal cimport Structure, shape_of
from mixem._kernels.support.runtime cimport align_to_line
from mixem._kernels.vector.structs cimport Rows, cell, row_weight
from mixem.capi cimport MIXEM_OK, mixem_data, mixem_normal


cdef const char* message(int status) noexcept nogil:
    if status == MIXEM_OK:
        return "success"
    if status == capi.MIXEM_MAX_ITER:
        return "the fit did not converge to within tol in max_iter iterations: raise max_iter"
    if status == capi.MIXEM_DEGENERATE:
        return "a component collapsed to the variance floor, is spurious, or has no rows"
    if status == capi.MIXEM_IMPRECISE:
        return "digits were lost: a mean moved very far, or the model is ill-conditioned"
    if status == capi.MIXEM_NULL_POINTER:
        return "a required pointer is NULL"
    if status == capi.MIXEM_BAD_SIZE:
        return "a size is out of range or does not match another, or an address is not aligned"
    if status == capi.MIXEM_BAD_OPTION:
        return "the family, the structure, the type, the thread count or an option is out of range"
    if status == capi.MIXEM_SMALL_WORKSPACE:
        return "the workspace is too small: allocate what the matching workspace_size returns"
    if status == capi.MIXEM_BAD_MODEL:
        return (
            "the model is not finite or out of range, its weights are not a distribution, or a "
            "covariance is not positive definite"
        )
    if status == capi.MIXEM_BAD_DATA:
        return "the data are not finite or out of range, or a row has zero density"
    if status == capi.MIXEM_BAD_WEIGHT:
        return "a row's weight is negative or not finite, or differs from others in its series"
    if status == capi.MIXEM_TOO_FEW_ROWS:
        return "there are fewer distinct rows with positive weight than components"
    if status == capi.MIXEM_BAD_PLAN:
        return "the pointer is not a plan, or its Python object no longer exists"
    if status == capi.MIXEM_BAD_FIELDS:
        return "the sample's columns or fields do not suit the plan, or differ from the layout's"
    if status == capi.MIXEM_NO_MEMORY:
        return "there is not enough memory"
    if status == capi.MIXEM_NEEDS_GIL:
        return "this model or data set needs Python, which MIXEM_NEVER_TAKE_GIL forbids"
    if status == capi.MIXEM_PYTHON_ERROR:
        return "Python was interrupted, or raised an exception"
    return "unknown status"


cdef int check_sizes(
    ptrdiff_t n, ptrdiff_t d, ptrdiff_t k, int structure, int threads
) noexcept nogil:
    """Check the numbers of rows, columns, components and threads, and the covariance structure, and
    return a status. The limits keep every product of sizes far from overflow."""
    if not capi.MIXEM_FULL <= structure <= capi.MIXEM_SPHERICAL or threads < 0:
        return capi.MIXEM_BAD_OPTION
    cdef double numbers = <double>k * d * (d if structure <= capi.MIXEM_TIED else 1)
    if n < 0 or d < 1 or k < 1 or numbers > 1e9 or <double>n * max(k, d) > 1e17:
        return capi.MIXEM_BAD_SIZE
    return MIXEM_OK


cdef int take_workspace(
    Space* space, ptrdiff_t n, ptrdiff_t d, ptrdiff_t k, int structure, int threads, bint fits,
    void* workspace, size_t size,
) noexcept nogil:
    """Check the sizes and the caller's workspace, and lay it out in `space` for a normal mixture.
    `fits` asks for the arrays of a whole fit, not just of one step."""
    cdef int status = check_sizes(n, d, k, structure, threads)
    if status != MIXEM_OK:
        return status
    if workspace == NULL:
        return capi.MIXEM_NULL_POINTER
    if size < workspace_size(fits, n, d, k, structure, threads):
        return capi.MIXEM_SMALL_WORKSPACE
    lay_out(
        space, NORMAL, shape_of(k, d, <Structure>structure), n, threads, fits,
        align_to_line(workspace),
    )
    return MIXEM_OK


cdef size_t workspace_size(
    int task, ptrdiff_t n, ptrdiff_t d, ptrdiff_t k, int structure, int threads
) noexcept nogil:
    """Return the bytes of workspace for a normal mixture, or 0 for invalid arguments. They include
    64 for aligning it to a cache line."""
    cdef Space space
    if task != capi.MIXEM_STEP and task != capi.MIXEM_FIT:
        return 0
    if check_sizes(n, d, k, structure, threads) != MIXEM_OK:
        return 0
    return 64 + sizeof(double) * lay_out(
        &space, NORMAL, shape_of(k, d, <Structure>structure), n, threads, task == capi.MIXEM_FIT,
        NULL,
    )


cdef int take_data(Space* space, const mixem_data* data) noexcept nogil:
    """Check the data's type, shape, alignment and weights, and make them the rows of `space`. The
    values are neither checked nor copied."""
    cdef bint single = data.type == capi.MIXEM_FLOAT32
    cdef size_t addresses = <size_t>data.x | <size_t>data.row_stride | <size_t>data.column_stride
    cdef ptrdiff_t i
    if data.x == NULL and data.n > 0:
        return capi.MIXEM_NULL_POINTER
    if not single and data.type != capi.MIXEM_FLOAT64:
        return capi.MIXEM_BAD_OPTION
    if data.d != space.shape.d or addresses % (sizeof(float) if single else sizeof(double)):
        return capi.MIXEM_BAD_SIZE
    space.n_positive = data.n
    for i in range(data.n if data.weight != NULL else 0):
        if not 0 <= data.weight[i] < INFINITY:
            return capi.MIXEM_BAD_WEIGHT
        space.n_positive -= data.weight[i] == 0
    space.rows = Rows(
        <const char*>data.x, data.n, data.row_stride, data.column_stride, single, data.weight, NULL
    )
    return MIXEM_OK


cdef bint has_nan(const Rows* rows, ptrdiff_t d) noexcept nogil:
    """Return whether any row with positive weight has a NaN."""
    cdef bint found = False
    cdef ptrdiff_t i, j
    for i in range(rows.n):
        for j in range(d if row_weight(rows, i) > 0 else 0):
            found |= isnan(cell(rows, i, j))
    return found


cdef int take_options(const mixem_options* options, mixem_options* chosen) noexcept nogil:
    """Copy the options to `chosen`, or the defaults if they are NULL, and check them."""
    chosen[0] = mixem_options(1e-4, 10_000, 0, 1)
    if options != NULL:
        chosen[0] = options[0]
    if not (isfinite(chosen.tol) and chosen.tol >= 0 and min(chosen.max_iter, chosen.n_init) >= 0):
        return capi.MIXEM_BAD_OPTION
    return MIXEM_OK


cdef bint factorize(Space* space) noexcept nogil:
    """Factorise the covariances of the normal model in `space.theta` for a sweep, and return
    whether the model is valid."""
    cdef Models models = models_at(space)
    cdef ptrdiff_t c
    normal.factorize(&models)
    for c in range(space.shape.k):
        if isnan(space.offset[c]):
            return False
    return True


cdef int prepare(
    Space* space, const mixem_data* data, const mixem_normal* model, bint fits, bint reads_model,
    int threads, void* workspace, size_t size,
) noexcept nogil:
    """Check the arguments of a call on a normal mixture, and set up `space`. `data` may be NULL.

    With `reads_model`, the model is also checked, copied to `space.theta` and factorised. `fits`
    asks for the workspace of a whole fit.
    """
    if model == NULL or model.weights == NULL or model.mean == NULL or model.covariance == NULL:
        return capi.MIXEM_NULL_POINTER
    cdef int status = take_workspace(
        space, 0 if data == NULL else data.n, model.d, model.k, model.structure, threads, fits,
        workspace, size,
    )
    if status == MIXEM_OK and data != NULL:
        status = take_data(space, data)
    if status == MIXEM_OK and reads_model:
        read_model(&space.shape, model, space.theta)
        if not (is_distribution(model.weights, model.k) and factorize(space)):
            return capi.MIXEM_BAD_MODEL
    return status

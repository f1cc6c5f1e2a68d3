# Missing values under FULL, DIAGONAL and STUDENT densities.
#
# For each component in turn, a tile's missing values are filled with their conditional means. With
# the precision matrix P and the missing columns M, their conditional covariance is
# C = inv(P[M, M]). The filled row has the same Mahalanobis distance as its observed part, and the
# covariance of that part has the determinant det(inv(P)) / det(C). The expected outer product is
# that of the filled row, plus C. So the kernels for complete rows do the rest of the work.
#
# Consecutive rows with the same pattern of missing values (a "run") share C, so callers should
# group the rows by pattern first. Under DIAGONAL, `precision` holds the logs of the standard
# deviations.
from libc.math cimport M_PI, log, sqrt
from libc.stdint cimport uint64_t
from libc.string cimport memset

from mixem._kernels.support.random cimport substream
from mixem._kernels.vector.simd cimport LANES, if_greater, load, splat, vec, vsum
from mixem._kernels.vector.structs cimport (
    DIAGONAL, STUDENT, TILE, Components, Plan, carve, factor_size, statistic_size,
)


# Rows [first, stop) of a tile, which all lack the same columns.
cdef struct Run:
    Py_ssize_t first
    Py_ssize_t stop
    Py_ssize_t n_missing
    const Py_ssize_t* columns  # (n_missing,): the missing columns

# The workspace for a tile's missing values.
cdef struct Missing:
    Py_ssize_t count  # the number of runs that have missing values
    Run* runs
    Py_ssize_t* columns  # (TILE, d)
    vec* row_numbers  # (STRIDE,)
    vec* per_row  # (STRIDE,): the number of missing values in each row
    vec* correction  # (STRIDE,): added to the log-density under the current component
    vec* gradient  # (d,): scratch for P[M, :] (x - mean)
    double* conditional  # C for the current run
    double* covariance_sums  # (k, factor_size): the posterior-weighted sums of C


cdef inline void lay_out_missing(
    const Plan* plan, double* base, Py_ssize_t* used, Missing* missing
) noexcept nogil:
    """Reserve the arrays for handling missing values in a workspace."""
    missing.runs = <Run*>carve(base, used, TILE * sizeof(Run) // sizeof(double))
    missing.columns = <Py_ssize_t*>carve(base, used, TILE * plan.d)
    missing.row_numbers = <vec*>carve(base, used, PITCH)
    missing.per_row = <vec*>carve(base, used, PITCH)
    missing.correction = <vec*>carve(base, used, PITCH)
    missing.gradient = <vec*>carve(base, used, plan.d * LANES)
    missing.conditional = carve(base, used, factor_size(plan))
    missing.covariance_sums = carve(base, used, plan.k * factor_size(plan))


cdef inline void clear_missing(const Plan* plan, Missing* missing) noexcept nogil:
    """Prepare for a new chunk: number the tile's rows and zero the conditional covariance sums."""
    cdef Py_ssize_t i
    for i in range(TILE):
        (<double*>missing.row_numbers)[i] = i
    memset(missing.covariance_sums, 0, plan.k * factor_size(plan) * sizeof(double))


cdef inline vec is_missing(vec x) noexcept nogil:
    """Return 1 in the lanes that are NaN, and 0 in the others."""
    return if_greater(x * x, splat(-1), splat(0), splat(1))


cdef inline vec in_run(
    const Missing* missing, const Run* run, Py_ssize_t v, vec inside, vec outside
) noexcept nogil:
    """Return `inside` in the lanes of vector v whose rows are in the run, else `outside`."""
    cdef vec row = missing.row_numbers[v]
    cdef vec between = (row - (run.first - 0.5)) * ((run.stop - 0.5) - row)
    return if_greater(between, splat(0), inside, outside)


cdef inline vec run_total(const Missing* missing, const Run* run, const vec* values) noexcept nogil:
    """Return the sum of `values` over the rows of a run, by lane."""
    cdef vec total = splat(0)
    cdef Py_ssize_t v
    for v in range(run.first // LANES, (run.stop - 1) // LANES + 1):
        total = total + in_run(missing, run, v, values[v], splat(0))
    return total


cdef void find_missing(Py_ssize_t d, const Tile* tile, Missing* missing) noexcept nogil:
    """Count each row's missing values, and list the tile's runs of rows with the same pattern."""
    cdef const double* x = <const double*>tile.x
    cdef Py_ssize_t rows = tile.vectors * LANES
    cdef vec* changes = missing.correction  # nonzero where the next row has another pattern
    cdef Py_ssize_t* columns = missing.columns
    cdef Py_ssize_t first = 0
    cdef vec here, step, count, changed
    cdef Py_ssize_t i, j, v, n_missing
    for j in range(d):
        (<double*>tile.x)[j * PITCH + rows] = 0
    for v in range(tile.vectors):
        count = changed = splat(0)
        for j in range(d):
            here = is_missing(tile.x[j * STRIDE + v])
            step = here - is_missing(load(x + j * PITCH + v * LANES + 1))
            count, changed = count + here, changed + step * step
        missing.per_row[v], changes[v] = count, changed
    missing.count = 0
    for i in range(rows):
        if (<double*>changes)[i] == 0:
            continue
        n_missing = 0
        for j in range(d):
            if x[j * PITCH + i] != x[j * PITCH + i]:
                columns[n_missing] = j
                n_missing += 1
        if n_missing:
            missing.runs[missing.count] = Run(first, i + 1, n_missing, columns)
            missing.count += 1
            columns += n_missing
        first = i + 1


cdef double invert_block(
    Py_ssize_t d, const double* precision, const Run* run, double* inverse
) noexcept nogil:
    """Compute the conditional covariance C = inv(P[M, M]) of a run's missing columns M.

    P is the precision matrix, and the method is Gauss-Jordan elimination. Returns log det(C) / 2.
    """
    cdef Py_ssize_t m = run.n_missing
    cdef double logs = 0
    cdef double product = 1
    cdef double pivot, multiple
    cdef Py_ssize_t p, i, j
    for i in range(m):
        for j in range(m):
            inverse[i * m + j] = precision[run.columns[i] * d + run.columns[j]]
    for p in range(m):
        pivot = 1 / max(inverse[p * m + p], 1e-15 * precision[run.columns[p] * (d + 1)])
        product *= pivot
        if not 1e-100 < product < 1e100:
            logs, product = logs + log(product), 1
        inverse[p * m + p] = 1
        for j in range(m):
            inverse[p * m + j] *= pivot
        for i in range(m):
            if i != p:
                multiple, inverse[i * m + p] = inverse[i * m + p], 0
                for j in range(m):
                    inverse[i * m + j] -= multiple * inverse[p * m + j]
    return 0.5 * (logs + log(product))


cdef inline void fill_vector(
    Py_ssize_t d, const double* mean, const double* precision, const Run* run, Py_ssize_t v,
    vec* x, Missing* missing,
) noexcept nogil:
    """Replace a run's missing values in vector v of the tile by their conditional means.

    With x[M] first set to mean[M], that is x[M] - C P[M, :] (x - mean). A NULL precision means that
    the columns are independent, so the means are used as they are.
    """
    cdef Py_ssize_t m = run.n_missing
    cdef vec* value
    cdef vec total
    cdef Py_ssize_t i, j
    for i in range(m):
        value = x + run.columns[i] * STRIDE + v
        value[0] = in_run(missing, run, v, splat(mean[run.columns[i]]), value[0])
    if precision == NULL:
        return
    for i in range(m):
        total = splat(0)
        for j in range(d):
            total = total + precision[run.columns[i] * d + j] * (x[j * STRIDE + v] - mean[j])
        missing.gradient[i] = total
    for i in range(m):
        value = x + run.columns[i] * STRIDE + v
        total = splat(0)
        for j in range(m):
            total = total + missing.conditional[i * m + j] * missing.gradient[j]
        value[0] = in_run(missing, run, v, value[0] - total, value[0])


cdef void factor_block(Py_ssize_t m, double* matrix) noexcept nogil:
    """Overwrite an m x m covariance matrix with its lower Cholesky factor.

    A column is set to zero where rounding leaves no positive pivot.
    """
    cdef double rest
    cdef Py_ssize_t i, j, p
    for i in range(m):
        for j in range(i + 1):
            rest = matrix[i * m + j]
            for p in range(j):
                rest -= matrix[i * m + p] * matrix[j * m + p]
            if j == i:
                matrix[i * m + i] = sqrt(max(rest, 0))
            else:
                matrix[i * m + j] = rest / matrix[j * m + j] if matrix[j * m + j] > 0 else 0


cdef void draw_missing(
    const Plan* plan, const double* factor, const Run* run, uint64_t seed, Tile* tile,
    Missing* missing, double* covariance_sums,
) noexcept nogil:
    """Turn the conditional means in a run's missing entries into random draws.

    tile.joint must hold whole numbers: how many copies of each row the component has drawn. The
    scatter among a row's copies is added to `covariance_sums`.
    """
    cdef bint diagonal = plan.density == DIAGONAL
    cdef Py_ssize_t m = 1 if diagonal else run.n_missing
    cdef Py_ssize_t i, j
    if not diagonal:
        factor_block(m, missing.conditional)
    for j in range(run.n_missing // m):
        if diagonal:
            missing.conditional[0] = 1 / factor[run.columns[j]]
        for i in range(run.first, run.stop):
            if (<double*>tile.joint)[i] > 0:
                add_imputation_noise(
                    m, run.columns + j, missing.conditional, (<double*>tile.joint)[i],
                    substream(seed, (tile.first_row + i) * plan.d + j), <double*>tile.x + i,
                    covariance_sums, 0 if diagonal else plan.d, <double*>missing.gradient,
                )


cdef void fill_missing(
    const Plan* plan, const Components* model, Py_ssize_t c, Tile* tile, Missing* missing,
    bint counting,
) noexcept nogil:
    """Fill a tile's missing values with their conditional means under component c.

    missing.correction receives the term that turns the filled row's log-density into that of its
    observed part: (m log(2 pi) + log det C) / 2 for m missing normal values. With `counting`,
    tile.joint must hold the component's posteriors, and the weighted C is accumulated as well, or
    the values are drawn if the plan imputes.
    """
    cdef Py_ssize_t d = plan.d
    cdef Py_ssize_t block = 0 if plan.shared_factor else c * factor_size(plan)
    cdef const double* precision = model.precision + block
    cdef double* covariance_sums = missing.covariance_sums + c * factor_size(plan)
    cdef bint diagonal = plan.density == DIAGONAL
    cdef const Run* run
    cdef double correction, count
    cdef Py_ssize_t r, i, j, v
    memset(missing.correction, 0, TILE * sizeof(double))
    for r in range(missing.count):
        run = missing.runs + r
        correction = 0.5 * log(2 * M_PI) * run.n_missing
        if plan.density == STUDENT:
            correction = model.tails[c * (d + 2) + 1 + run.n_missing]
        if diagonal:
            for i in range(run.n_missing):
                correction += precision[run.columns[i]]
        else:
            correction += invert_block(d, precision, run, missing.conditional)
        for v in range(run.first // LANES, (run.stop - 1) // LANES + 1):
            fill_vector(
                d, model.location + c * d, <const double*>NULL if diagonal else precision, run, v,
                tile.x, missing,
            )
            missing.correction[v] = in_run(
                missing, run, v, splat(correction), missing.correction[v]
            )
        if not counting:
            continue
        if plan.imputes:
            draw_missing(
                plan, model.factor + block, run, substream(~plan.seed, c), tile, missing,
                covariance_sums,
            )
            continue
        count = vsum(run_total(missing, run, tile.joint))
        for i in range(run.n_missing):
            if diagonal:
                covariance_sums[run.columns[i]] += count / model.factor[block + run.columns[i]] ** 2
            for j in range(0 if diagonal else i + 1):
                covariance_sums[run.columns[i] * d + run.columns[j]] += (
                    count * missing.conditional[i * run.n_missing + j]
                )


cdef void gather_missing(
    const Plan* plan, const Missing* missing, double* statistics
) noexcept nogil:
    """Add the accumulated conditional covariances of the missing values to the second moments."""
    cdef Py_ssize_t d = plan.d
    cdef const double* covariance_sums
    cdef double* products
    cdef Py_ssize_t c, i, j
    for c in range(plan.k):
        covariance_sums = missing.covariance_sums + c * factor_size(plan)
        products = statistics + c * statistic_size(plan.moments, d) + 1 + d
        for i in range(d):
            if plan.density == DIAGONAL:
                products[i] += covariance_sums[i]
            for j in range(0 if plan.density == DIAGONAL else d):
                products[i * d + j] += covariance_sums[max(i, j) * d + min(i, j)]

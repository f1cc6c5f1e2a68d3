# Response log-densities of generalised linear mixed models, with a different value of the random
# effects in each vector lane.
from libc.string cimport memset

from mixem._kernels.vector.structs cimport (
    DESIGN_LINES, CURVATURE, LOG_DENSITY, NORMAL, DISPERSION_TERMS, PREDICTOR, SIZE, SLOPE, Y,
    Design,
    Points, Triangle,
)


cdef void evaluate_responses(const Design* design, Py_ssize_t count, double* lines) noexcept nogil:
    """Compute the log-density and its derivatives for `count` responses of a mixed model.

    `lines` has the layout of DESIGN_LINES in structs.pxd, and its Y, SIZE and PREDICTOR are the
    inputs. Unlike the terms of a regression, the curvature is the observed information, and both
    derivatives include the normal's precision or the gamma's shape.
    """
    cdef vec* y = <vec*>lines
    cdef vec* predictor = y + PREDICTOR * STRIDE
    cdef vec* density = y + LOG_DENSITY * STRIDE
    cdef vec* slope = y + SLOPE * STRIDE
    cdef vec* curvature = y + CURVATURE * STRIDE
    cdef double dispersion = design.dispersion
    cdef double params[2]
    cdef Tile tile
    cdef Py_ssize_t v
    tile.vectors = (count + LANES - 1) // LANES
    for v in range(tile.vectors):
        density[v], y[DISPERSION_TERMS * STRIDE + v], y[(DISPERSION_TERMS + 1) * STRIDE + v] = (
            splat(0), splat(0), splat(0)
        )
    if design.formula == POISSON:
        respond(POISSON, &tile, 0, y, predictor, density, slope)
    elif design.formula == BINOMIAL:
        respond(BINOMIAL, &tile, 0, y, predictor, density, slope)
    elif design.formula == GAMMA:
        respond(GAMMA, &tile, dispersion, y, predictor, density, slope)
        for v in range(tile.vectors):
            curvature[v], slope[v] = dispersion * (slope[v] + 1.0), dispersion * slope[v]
    elif design.formula == NORMAL:
        for v in range(tile.vectors):
            y[DISPERSION_TERMS * STRIDE + v] = 0.5 * (y[v] - predictor[v]) * (y[v] - predictor[v])
            density[v] = -dispersion * y[DISPERSION_TERMS * STRIDE + v]
            curvature[v], slope[v] = splat(dispersion), dispersion * (y[v] - predictor[v])
    else:
        params[0], params[1] = 1, dispersion
        for v in range(tile.vectors):
            predictor[v] = y[SIZE * STRIDE + v] * mean_at(predictor[v])
        negative_binomial_column(&tile, params, y, predictor, density, slope, STRIDE)
        for v in range(tile.vectors):
            curvature[v] = curvature[v] * (1.0 + dispersion * y[v]) / (
                1.0 + dispersion * predictor[v]
            )


cdef inline void add_times(
    vec* totals, double scale, const vec* values, Py_ssize_t count
) noexcept nogil:
    """Compute totals += scale * values, for `count` vectors."""
    cdef Py_ssize_t v
    for v in range(count):
        totals[v] = totals[v] + scale * values[v]


cdef void at_nodes(
    const Design* design, Py_ssize_t first, Py_ssize_t stop, Py_ssize_t count,
    const double* effects, double* lines, double* sums,
) noexcept nogil:
    """Add rows [first, stop) of one group to `sums`, at `count` values of its random effects.

    `effects` has q lines, with one quadrature node or draw per lane. The lines of `sums` are the
    log-density, the two terms of the dispersion, and the gradients with respect to the p
    coefficients and the q effects.
    """
    cdef vec* responses = <vec*>lines
    cdef vec* totals = <vec*>sums
    cdef vec* slope = responses + SLOPE * STRIDE
    cdef Py_ssize_t vectors = (count + LANES - 1) // LANES
    cdef Py_ssize_t n = design.n, p = design.p, q = design.q
    cdef double weight
    cdef Py_ssize_t i, j, v
    for i in range(first, stop):
        weight = design.weight[i]
        for v in range(vectors):
            responses[Y * STRIDE + v] = splat(design.y[i])
            responses[SIZE * STRIDE + v] = splat(design.size[i])
            responses[PREDICTOR * STRIDE + v] = design.fixed[i] + design.z[i] * (<vec*>effects)[v]
        for j in range(1, q):
            add_times(
                responses + PREDICTOR * STRIDE, design.z[j * n + i], <vec*>effects + j * STRIDE,
                vectors
            )
        evaluate_responses(design, count, lines)
        add_times(totals, weight, responses + LOG_DENSITY * STRIDE, vectors)
        for j in range(2 if design.dispersion else 0):
            add_times(
                totals + (1 + j) * STRIDE, weight, responses + (DISPERSION_TERMS + j) * STRIDE,
                vectors
            )
        for j in range(p):
            add_times(totals + (3 + j) * STRIDE, weight * design.x[j * n + i], slope, vectors)
        for j in range(q):
            add_times(totals + (3 + p + j) * STRIDE, weight * design.z[j * n + i], slope, vectors)


cdef void solve_lanes(const Triangle* lower, bint transposed, double* lanes) noexcept nogil:
    """Solve L x = b, or L' x = b if `transposed`, in place, with one right-hand side per lane."""
    cdef vec* x = <vec*>lanes
    cdef vec* rest = x + lower.head
    cdef Py_ssize_t tail = lower.size - lower.head
    cdef const double* values = lower.values
    cdef const double* row
    cdef vec total[GROUP]
    cdef vec known
    cdef Py_ssize_t i, j, v
    if transposed:
        for i in range(tail - 1, -1, -1):
            row = values + lower.starts[lower.head] + i * tail
            known = rest[i] / splat(row[i])
            rest[i] = known
            for j in range(i):
                rest[j] = rest[j] - row[j] * known
        for j in range(lower.head - 1, -1, -1):
            known = x[j]
            for i in range(lower.starts[j] + 1, lower.starts[j + 1]):
                known = known - values[i] * x[lower.rows[i]]
            x[j] = known / splat(values[lower.starts[j]])
        return
    for j in range(lower.head):
        known = x[j] / splat(values[lower.starts[j]])
        x[j] = known
        for i in range(lower.starts[j] + 1, lower.starts[j + 1]):
            x[lower.rows[i]] = x[lower.rows[i]] - values[i] * known
    for i in range(tail):
        row, known = values + lower.starts[lower.head] + i * tail, rest[i]
        for v in range(GROUP):
            total[v] = splat(0)
        for j in range(i // GROUP):
            for v in range(GROUP):
                total[v] = total[v] + row[j * GROUP + v] * rest[j * GROUP + v]
        for j in range(i // GROUP * GROUP, i):
            known = known - row[j] * rest[j]
        for v in range(GROUP):
            known = known - total[v]
        rest[i] = known / splat(row[i])


cdef void from_lanes(
    const vec* lanes, Py_ssize_t count, Py_ssize_t size, double* rows
) noexcept nogil:
    """Copy the first `count` lanes of `size` vectors to a row-major (count, size) array."""
    cdef Py_ssize_t lane, j
    for lane in range(count):
        for j in range(size):
            rows[lane * size + j] = (<const double*>lanes)[j * LANES + lane]


cdef void at_points(
    const Design* design, const Triangle* lower, const Points* points, Py_ssize_t first,
    Py_ssize_t count, double* space,
) noexcept nogil:
    """Evaluate the log-posterior of crossed random effects and its gradient at up to LANES points.

    With the Cholesky factor L in `lower`, a whitened point u stands for the effects
    b = mode + inv(L') u. The log-posterior is sum_i weight_i log p(y_i | b) - |b|^2 / 2.
    `Points` in structs.pxd describes the outputs.
    """
    cdef Py_ssize_t n = design.n, size = lower.size
    cdef vec* responses = <vec*>space
    cdef vec* shift = responses + DESIGN_LINES * STRIDE
    cdef vec* gradient = shift + size
    cdef vec* sums = gradient + size
    cdef const double* given = points.given + first * size
    cdef vec value
    cdef Py_ssize_t block, rows, i, j, v
    memset(shift, 0, (2 * size + 3 + design.p) * sizeof(vec))
    for v in range(count):
        for j in range(size):
            (<double*>shift)[j * LANES + v] = given[v * size + j]
    solve_lanes(lower, True, <double*>shift)
    if points.shift != NULL:
        from_lanes(shift, count, size, points.shift + first * size)
    for j in range(size):
        value = shift[j] + points.mode[j]
        shift[j], gradient[j], sums[0] = value, splat(0) - value, sums[0] - 0.5 * value * value
    for block in range((n - 1) // (TILE // LANES) + 1):
        i = block * (TILE // LANES)
        rows = min(<Py_ssize_t>(TILE // LANES), n - i)
        for v in range(rows):
            responses[Y * STRIDE + v] = splat(design.y[i + v])
            responses[SIZE * STRIDE + v] = splat(design.size[i + v])
            value = splat(design.fixed[i + v])
            for j in range(design.q):
                value = value + design.z[j * n + i + v] * shift[points.effects[j * n + i + v]]
            responses[PREDICTOR * STRIDE + v] = value
        evaluate_responses(design, rows * LANES, space)
        for v in range(rows):
            sums[0] = sums[0] + design.weight[i] * responses[LOG_DENSITY * STRIDE + v]
            value = design.weight[i] * responses[SLOPE * STRIDE + v]
            for j in range(design.q):
                gradient[points.effects[j * n + i]] += design.z[j * n + i] * value
            if points.shift != NULL:
                for j in range(2):
                    sums[1 + j] = (
                        sums[1 + j]
                        + design.weight[i] * responses[(DISPERSION_TERMS + j) * STRIDE + v]
                    )
                for j in range(design.p):
                    sums[3 + j] = sums[3 + j] + design.x[j * n + i] * value
            i += 1
    from_lanes(sums, count, 3 + design.p, points.sums + first * (3 + design.p))
    solve_lanes(lower, False, <double*>gradient)
    from_lanes(gradient, count, size, points.gradient + first * size)
    if points.shift != NULL:
        solve_lanes(lower, True, <double*>gradient)
        for j in range(size):
            gradient[j] = gradient[j] + (shift[j] - points.mode[j])
        from_lanes(gradient, count, size, points.newton + first * size)

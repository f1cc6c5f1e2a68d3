# Densities without sufficient statistics: each cell gives its log-density and the terms of a score.
#
# A row is its values and then their exposures, which are zero where a value is missing; or it is
# one interval; or counts and their totals. A component's extra statistics are a block of sums for
# each term, and then one of the counts of the cells.
from libc.math cimport INFINITY

from mixem._kernels.vector.simd cimport any_greater, if_greater, splat, vec, vmax
from mixem._kernels.vector.structs cimport (
    UNIVARIATE_PARAMETERS, EXPONENTIAL_INTERVAL, GAMMA_INTERVAL, NEGATIVE_BINOMIAL, NORMAL_INTERVAL,
    POLYA, WEIBULL, WEIBULL_INTERVAL, Components, Formula, Plan, univariate_columns, extra_size, terms_of,
)


cdef void negative_binomial_cell(
    const Tile* tile, const double* own, const vec* x, const vec* exposure, vec* joint, vec* terms,
    Py_ssize_t step,
) noexcept nogil:
    """`own` is the mean and the dispersion 1 / size. The terms are the score and the information of
    the log mean, and of the dispersion."""
    cdef double dispersion = own[1]
    cdef double size = 1 / dispersion
    cdef Gap at = gap_at(size)
    cdef vec zero = splat(0)
    cdef vec mean, logarithm, shrink, spread, pull, density
    cdef Dual gap
    cdef Py_ssize_t v
    for v in range(tile.vectors):
        mean = own[0] * exposure[v]
        logarithm, shrink = vlog1p(mean * dispersion), splat(1) / (1.0 + mean * dispersion)
        gap, spread, pull = gamma_gap(&at, x[v]), mean * shrink, (x[v] - mean) * shrink
        density = gap.value + times(vlog(mean), x[v]) - (x[v] + size) * logarithm
        joint[v] = joint[v] + if_greater(exposure[v], zero, density, zero)
        terms[v], terms[step + v] = pull, spread
        terms[2 * step + v] = size * (pull - size * (gap.slope - logarithm))
        # The information is a series. This is its first term, times a close guess at the rest.
        terms[3 * step + v] = (
            spread * spread * ((size + 1.6) / (2 + 2 * dispersion)) / (size + 1.6 * shrink)
        )


cdef void polya_cell(
    const Tile* tile, const double* own, const vec* x, vec* joint, vec* terms, Py_ssize_t step
) noexcept nogil:
    """A factor a (a + 1) ... (a + x - 1) of a Dirichlet-multinomial probability. `own` is a, the
    log of its share of all, and 1 for a count or -1 for the total. The terms are the derivative of
    its log, about -a^2 times the second, and about twice x's information on the log of a."""
    cdef double a = own[0]
    cdef Gap at = gap_at(a)
    cdef vec zero = splat(0)
    cdef vec later
    cdef Dual gap
    cdef Py_ssize_t v
    for v in range(tile.vectors):
        if not any_greater(x[v], zero):
            terms[v] = terms[step + v] = terms[2 * step + v] = zero
            continue
        gap, later = gamma_gap(&at, x[v]), vmax(x[v] - 1.0, zero)
        joint[v] = joint[v] + (own[2] * gap.value + own[1] * x[v])
        terms[v] = gap.slope
        terms[step + v] = (x[v] - later) + later * (a * a / (a + 0.5)) / (later + (a + 0.5))
        terms[2 * step + v] = x[v] * later / ((x[v] + a) * (later + a))


cdef inline void standard_cell(
    Formula formula, const Tile* tile, const Standard* given, const vec* x, const vec* exposure,
    vec* joint, vec* terms, Py_ssize_t step,
) noexcept nogil:
    cdef Standard own = given[0]
    cdef Terms found
    cdef Py_ssize_t v
    for v in range(tile.vectors):
        if formula == WEIBULL:
            found = point_terms(WEIBULL_INTERVAL, &own, (x[v] - own.location) * own.rate)
            found.log = if_greater(exposure[v], splat(0), found.log + own.log_rate, splat(0))
        else:
            found = interval_terms(formula, &own, x[v], x[STRIDE + v], x[2 * STRIDE + v])
        joint[v], terms[v] = joint[v] + vmax(found.log, splat(-INFINITY)), found.first
        if terms_of(formula) > 1:
            terms[step + v] = found.second
        if terms_of(formula) > 2:
            terms[2 * step + v] = found.third


cdef void pointwise_densities(
    const Plan* plan, const Components* model, Tile* tile, vec* latent
) noexcept nogil:
    """Leaves the terms in `latent`: (k, terms, cells, STRIDE)."""
    cdef Py_ssize_t cells = univariate_columns(plan)
    cdef Py_ssize_t step = cells * STRIDE
    cdef const Standard* own
    cdef const vec* x
    cdef vec* joint
    cdef vec* terms
    cdef Py_ssize_t c, j, v
    for c in range(plan.k):
        joint = tile.joint + c * STRIDE
        for v in range(tile.vectors):
            joint[v] = splat(model.offset[c])
        for j in range(cells):
            own = <const Standard*>(model.factor + (c * cells + j) * UNIVARIATE_PARAMETERS)
            x, terms = tile.x + j * STRIDE, latent + c * terms_of(plan.formula) * step + j * STRIDE
            if plan.formula == NEGATIVE_BINOMIAL:
                negative_binomial_cell(tile, <const double*>own, x, x + step, joint, terms, step)
            elif plan.formula == POLYA:
                polya_cell(tile, <const double*>own, x, joint, terms, step)
            elif plan.formula == WEIBULL:
                standard_cell(WEIBULL, tile, own, x, x + step, joint, terms, step)
            elif plan.formula == NORMAL_INTERVAL:
                standard_cell(NORMAL_INTERVAL, tile, own, x, NULL, joint, terms, step)
            elif plan.formula == EXPONENTIAL_INTERVAL:
                standard_cell(EXPONENTIAL_INTERVAL, tile, own, x, NULL, joint, terms, step)
            elif plan.formula == WEIBULL_INTERVAL:
                standard_cell(WEIBULL_INTERVAL, tile, own, x, NULL, joint, terms, step)
            else:
                standard_cell(GAMMA_INTERVAL, tile, own, x, NULL, joint, terms, step)


cdef void add_pointwise_moments(
    const Plan* plan, Tile* tile, const vec* latent, vec* totals, vec* extras
) noexcept nogil:
    """Where a posterior is zero, a term may be anything."""
    cdef Py_ssize_t cells = univariate_columns(plan), terms = terms_of(plan.formula)
    cdef vec* share = tile.scratch
    cdef const vec* values
    cdef vec total
    cdef Py_ssize_t c, j, term, v
    for c in range(plan.k):
        totals[c] = totals[c] + posterior_total(tile, c)
        for j in range(cells):
            total = splat(0)
            for v in range(tile.vectors):
                share[v] = tile.joint[c * STRIDE + v]
                if plan.formula <= WEIBULL:
                    share[v] = if_greater(
                        tile.x[(cells + j) * STRIDE + v], splat(0), share[v], splat(0)
                    )
                total = total + share[v]
            extras[terms * cells + j] = extras[terms * cells + j] + total
            for term in range(terms):
                values, total = latent + ((c * terms + term) * cells + j) * STRIDE, splat(0)
                for v in range(tile.vectors):
                    total = total + times(values[v], share[v])
                extras[term * cells + j] = extras[term * cells + j] + total
        extras += extra_size(plan)

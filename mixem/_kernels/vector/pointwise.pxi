# Densities without sufficient statistics, for which each entry yields its log-density and the terms
# of a score.
#
# A row has one of three layouts: values followed by their exposures, which are zero where a value
# is missing; one interval; or counts and their totals. A component's extra statistics are one block
# of posterior-weighted sums for each term, and then one block with each column's count of entries.
from libc.math cimport INFINITY

from mixem._kernels.vector.simd cimport any_greater, if_greater, splat, vec, vmax
from mixem._kernels.vector.structs cimport (
    UNIVARIATE_PARAMETERS, EXPONENTIAL_INTERVAL, GAMMA_INTERVAL, NEGATIVE_BINOMIAL, NORMAL_INTERVAL,
    POLYA, WEIBULL, WEIBULL_INTERVAL, Components, Formula, Plan, univariate_columns, extra_size,
    terms_of,
)


cdef void negative_binomial_column(
    const Tile* tile, const double* params, const vec* x, const vec* exposure, vec* joint,
    vec* terms, Py_ssize_t step,
) noexcept nogil:
    """Add one column's negative binomial log-densities to `joint`, and store its score terms.

    `params` holds the mean per unit of exposure and the dispersion 1 / r. With m = mean * exposure,
    the log-density without its -log x! is

        log gamma(x + r) - log gamma(r) + x log(m / r) - (x + r) log(1 + m / r).

    The four terms, `step` apart, are the score and information of the log mean, and then those of
    the dispersion.
    """
    cdef double dispersion = params[1]
    cdef double size = 1 / dispersion
    cdef IncrementBase at = increment_base(size)
    cdef vec zero = splat(0)
    cdef vec mean, logarithm, shrink, information, score, density
    cdef Dual increment
    cdef Py_ssize_t v
    for v in range(tile.vectors):
        mean = params[0] * exposure[v]
        logarithm, shrink = vlog1p(mean * dispersion), splat(1) / (1.0 + mean * dispersion)
        increment, information, score = (
            gamma_increment(&at, x[v]), mean * shrink, (x[v] - mean) * shrink
        )
        density = increment.value + times(vlog(mean), x[v]) - (x[v] + size) * logarithm
        joint[v] = joint[v] + if_greater(exposure[v], zero, density, zero)
        terms[v], terms[step + v] = score, information
        terms[2 * step + v] = size * (score - size * (increment.slope - logarithm))
        # The information is a series. This is its first term, times an approximation for the rest.
        terms[3 * step + v] = (
            information * information * ((size + 1.6) / (2 + 2 * dispersion))
            / (size + 1.6 * shrink)
        )


cdef void polya_column(
    const Tile* tile, const double* params, const vec* x, vec* joint, vec* terms, Py_ssize_t step
) noexcept nogil:
    """Add one column's factor of a Dirichlet-multinomial probability to `joint`, as a logarithm.

    The factor is a (a + 1) ... (a + x - 1). `params` holds a, the log of a's share of the total
    concentration, and the exponent: 1 for a count, or -1 for the total. The three terms are the
    derivative of the factor's log in a, roughly -a^2 times its second derivative, and roughly twice
    the information in x about log a.
    """
    cdef double a = params[0]
    cdef IncrementBase at = increment_base(a)
    cdef vec zero = splat(0)
    cdef vec later
    cdef Dual increment
    cdef Py_ssize_t v
    for v in range(tile.vectors):
        if not any_greater(x[v], zero):
            terms[v] = terms[step + v] = terms[2 * step + v] = zero
            continue
        increment, later = gamma_increment(&at, x[v]), vmax(x[v] - 1.0, zero)
        joint[v] = joint[v] + (params[2] * increment.value + params[1] * x[v])
        terms[v] = increment.slope
        terms[step + v] = (x[v] - later) + later * (a * a / (a + 0.5)) / (later + (a + 0.5))
        terms[2 * step + v] = x[v] * later / ((x[v] + a) * (later + a))


cdef inline void standardized_column(
    Formula formula, const Tile* tile, const Standard* given, const vec* x, const vec* exposure,
    vec* joint, vec* terms, Py_ssize_t step,
) noexcept nogil:
    """Add one column's Weibull log-densities or interval log-probabilities to `joint`.

    `terms` receives the statistics of the standardized variable, `step` apart: see intervals.pxi.
    """
    cdef Standard params = given[0]
    cdef Terms found
    cdef Py_ssize_t v
    for v in range(tile.vectors):
        if formula == WEIBULL:
            found = point_terms(WEIBULL_INTERVAL, &params, (x[v] - params.location) * params.rate)
            found.log = if_greater(exposure[v], splat(0), found.log + params.log_rate, splat(0))
        else:
            found = interval_terms(formula, &params, x[v], x[STRIDE + v], x[2 * STRIDE + v])
        joint[v], terms[v] = joint[v] + vmax(found.log, splat(-INFINITY)), found.first
        if terms_of(formula) > 1:
            terms[step + v] = found.second
        if terms_of(formula) > 2:
            terms[2 * step + v] = found.third


cdef void pointwise_densities(
    const Plan* plan, const Components* model, Tile* tile, vec* latent
) noexcept nogil:
    """Compute a tile's log joint densities by evaluating the plan's formula for each entry.

    The score terms are left in `latent`, with shape (k, terms, columns, STRIDE).
    """
    cdef Py_ssize_t columns = univariate_columns(plan)
    cdef Py_ssize_t step = columns * STRIDE
    cdef const Standard* params
    cdef const vec* x
    cdef vec* joint
    cdef vec* terms
    cdef Py_ssize_t c, j, v
    for c in range(plan.k):
        joint = tile.joint + c * STRIDE
        for v in range(tile.vectors):
            joint[v] = splat(model.offset[c])
        for j in range(columns):
            params = <const Standard*>(model.factor + (c * columns + j) * UNIVARIATE_PARAMETERS)
            x, terms = tile.x + j * STRIDE, latent + c * terms_of(plan.formula) * step + j * STRIDE
            if plan.formula == NEGATIVE_BINOMIAL:
                negative_binomial_column(
                    tile, <const double*>params, x, x + step, joint, terms, step
                )
            elif plan.formula == POLYA:
                polya_column(tile, <const double*>params, x, joint, terms, step)
            elif plan.formula == WEIBULL:
                standardized_column(WEIBULL, tile, params, x, x + step, joint, terms, step)
            elif plan.formula == NORMAL_INTERVAL:
                standardized_column(NORMAL_INTERVAL, tile, params, x, NULL, joint, terms, step)
            elif plan.formula == EXPONENTIAL_INTERVAL:
                standardized_column(EXPONENTIAL_INTERVAL, tile, params, x, NULL, joint, terms, step)
            elif plan.formula == WEIBULL_INTERVAL:
                standardized_column(WEIBULL_INTERVAL, tile, params, x, NULL, joint, terms, step)
            else:
                standardized_column(GAMMA_INTERVAL, tile, params, x, NULL, joint, terms, step)


cdef void add_pointwise_moments(
    const Plan* plan, Tile* tile, const vec* latent, vec* totals, vec* extras
) noexcept nogil:
    """Accumulate the posterior-weighted sums of the score terms in `latent`, and the counts.

    A term is ignored where its posterior is zero, so it may be infinite or NaN there.
    """
    cdef Py_ssize_t columns = univariate_columns(plan), terms = terms_of(plan.formula)
    cdef vec* share = tile.scratch
    cdef const vec* values
    cdef vec total
    cdef Py_ssize_t c, j, term, v
    for c in range(plan.k):
        totals[c] = totals[c] + posterior_total(tile, c)
        for j in range(columns):
            total = splat(0)
            for v in range(tile.vectors):
                share[v] = tile.joint[c * STRIDE + v]
                if plan.formula <= WEIBULL:
                    share[v] = if_greater(
                        tile.x[(columns + j) * STRIDE + v], splat(0), share[v], splat(0)
                    )
                total = total + share[v]
            extras[terms * columns + j] = extras[terms * columns + j] + total
            for term in range(terms):
                values, total = latent + ((c * terms + term) * columns + j) * STRIDE, splat(0)
                for v in range(tile.vectors):
                    total = total + times(values[v], share[v])
                extras[term * columns + j] = extras[term * columns + j] + total
        extras += extra_size(plan)

# Densities with a linear predictor: generalised linear models, and the gate of a mixture of
# experts.
#
# A row begins with its covariates x. A component's `factor` holds an intercept, the slopes and a
# dispersion, and its linear predictor is eta = intercept + slopes . (x - location). The extra
# statistics are those of a Newton step: the score in the layout of SUMS, and the information in the
# layout of PRODUCTS, of which only the lower triangle is filled.
from libc.math cimport INFINITY, log

from mixem._kernels.vector.simd cimport if_greater, splat, vec, vmax, vmin
from mixem._kernels.vector.structs cimport (
    BETA_BINOMIAL, BINOMIAL, EXTREME_LOCATION, GAMMA, NEGATIVE_BINOMIAL, NORMAL_LOCATION, POISSON,
    PRODUCTS, SUMS, Components, Formula, MomentKind, Plan, RowOutputs, extra_size, factor_size,
    statistic_size, terms_of,
)


cdef void predict(
    const Plan* plan, const Components* model, Py_ssize_t c, const Tile* tile, vec* predictor
) noexcept nogil:
    """Compute component c's linear predictor, intercept + slopes . (x - location), for a tile."""
    cdef const double* coef = model.factor + c * factor_size(plan)
    cdef const double* origin = model.location + c * plan.variables
    cdef vec total[GROUP]
    cdef Py_ssize_t group, j, v
    for group in range(tile.vectors // GROUP):
        for v in range(GROUP):
            total[v] = splat(coef[0])
        for j in range(plan.variables):
            for v in range(GROUP):
                total[v] = total[v] + coef[1 + j] * (
                    tile.x[j * STRIDE + group * GROUP + v] - origin[j]
                )
        for v in range(GROUP):
            predictor[group * GROUP + v] = total[v]


cdef vec* add_weighted(
    const Plan* plan, MomentKind moments, const Tile* tile, vec* weights, const double* origin,
    vec* totals,
) noexcept nogil:
    """Add the moments of the covariates about `origin` to `totals`, under the given row weights.

    Returns the address just after those totals.
    """
    cdef Plan single = plan[0]
    cdef Tile weighted = tile[0]
    single.k, single.d, single.moments, weighted.joint = 1, plan.variables, moments, weights
    add_moments(&single, &weighted, origin, totals)
    return totals + statistic_size(moments, plan.variables)


cdef inline vec mean_at(vec predictor) noexcept nogil:
    """Return exp(predictor), the mean under the log link, with the predictor clipped.

    The result is never zero, and stays finite when multiplied by a dispersion or an exposure.
    """
    return vexp(vmax(vmin(predictor, splat(600)), splat(-450)))


cdef inline void respond(
    Formula formula, const Tile* tile, double dispersion, const vec* y, const vec* predictor,
    vec* joint, vec* terms,
) noexcept nogil:
    """Add the log-densities of a Poisson, binomial or gamma GLM to `joint`, and store score terms.

    The column after y holds the trials or the exposure n. Apart from terms without eta, they are:

        Poisson:   y eta - n exp(eta)
        binomial:  y eta - n log(1 + exp(eta))
        gamma:     -shape (exp(y - eta) - 1 - (y - eta)), where y is the log of the response

    `terms` receives the score and the information of eta. For a gamma, `dispersion` is the shape,
    both terms are divided by it, and a third term is half the unit deviance.
    """
    cdef vec zero = splat(0)
    cdef vec eta, size, mean, odds, large, small, excess
    cdef Py_ssize_t v
    # In a separate loop, more exponentials overlap in the processor. That saves 30% with AVX2.
    for v in range(tile.vectors if formula == BINOMIAL else 0):
        terms[v] = vexp(vmin(predictor[v], -predictor[v]))
    for v in range(tile.vectors):
        eta, size = predictor[v], y[STRIDE + v]
        if formula == POISSON:
            mean = size * mean_at(eta)
            joint[v] = joint[v] + (y[v] * eta - mean)
            terms[v], terms[STRIDE + v] = y[v] - mean, mean
        elif formula == BINOMIAL:  # uses the rarer outcome, whose probability keeps its digits
            odds = terms[v]
            large = splat(1) / (1.0 + odds)
            small, excess = odds * large, if_greater(eta, zero, y[v] - size, y[v])
            joint[v] = joint[v] + (excess * eta - size * vlog1p(odds))
            terms[v] = excess + size * if_greater(eta, zero, small, -small)
            terms[STRIDE + v] = size * small * large
        else:
            excess = mean_at(y[v] - eta) - 1.0
            terms[v], terms[STRIDE + v] = excess, splat(1)
            terms[2 * STRIDE + v] = excess - (y[v] - eta)
            joint[v] = joint[v] - dispersion * terms[2 * STRIDE + v]


cdef void respond_beta_binomial(
    const Tile* tile, double dispersion, const vec* y, const vec* predictor, vec* joint, vec* terms
) noexcept nogil:
    """Add the log-densities of a beta-binomial regression to `joint`, and store its score terms.

    The predictor is the logit of the mean p, and the beta's a + b is 1 / dispersion. The four terms
    are the score and information of the predictor, and then those of the dispersion. Both
    informations are derived from the variance, n p (1 - p) (1 + n dispersion) / (1 + dispersion).
    """
    cdef double size = 1 / dispersion
    cdef IncrementBase whole = increment_base(size)
    cdef IncrementBase at
    cdef Dual successes, failures, total
    cdef vec n, eta, p, q, shrink
    cdef Py_ssize_t v
    for v in range(tile.vectors):
        n, eta = y[STRIDE + v], vmax(vmin(predictor[v], splat(200)), splat(-200))
        q = splat(1) / (1.0 + vexp(eta))
        p, total = q * vexp(eta), gamma_increment(&whole, n)
        at = increment_bases(size * p, True)
        successes = gamma_increment(&at, y[v])
        at = increment_bases(size * q, True)
        failures, shrink = gamma_increment(&at, n - y[v]), splat(1) / (1.0 + dispersion * n)
        joint[v] = joint[v] + (successes.value + failures.value - total.value) + (
            y[v] * vlog(p) + (n - y[v]) * vlog(q)
        )
        terms[v] = size * p * q * (successes.slope - failures.slope)
        terms[STRIDE + v] = n * p * q * (1 + dispersion) * shrink
        terms[2 * STRIDE + v] = size * size * (
            total.slope - p * successes.slope - q * failures.slope
        )
        terms[3 * STRIDE + v] = n * (n - 1.0) * shrink * shrink * (0.5 / (1 + dispersion))


cdef inline vec extreme_information(vec power, vec high, vec width) noexcept nogil:
    """Return the observed information on the location of a censored extreme-value response z.

    It is the mean of exp(z) within the interval, which is given as `power`, minus its variance.
    exp(z) is an exponential variable truncated to an interval of some length s, so that variance is
    1 - s^2 exp(-s) / (1 - exp(-s))^2.
    """
    cdef vec zero = splat(0)
    cdef vec variance = if_greater(width, zero, splat(1), zero)
    cdef vec is_bounded = if_greater(splat(700), high, width, zero)
    cdef vec span, ratio
    if any_greater(is_bounded, zero):
        span = vmin(vmax(capped_exp(high) * -vexpm1(-width), splat(1e-100)), splat(300))
        ratio = span / vexpm1(-span)
        ratio = if_greater(
            span, splat(1e-3), 1.0 - ratio * ratio * vexp(-span), span * span * 0.083
        )
        variance = if_greater(is_bounded, zero, ratio, variance)
    return power - variance


cdef inline void respond_in_intervals(
    Formula formula, const Tile* tile, double rate, const vec* ends, const vec* predictor,
    vec* joint, vec* terms,
) noexcept nogil:
    """Add the log-likelihoods of a censored location-scale regression to `joint`.

    The location is the predictor, and the scale is 1 / rate. The four terms are the score and
    observed information of the predictor, and then those of the log scale. The last is approximated
    by the standardized information of the predictor times 1 + z^2, for the standardized residual z.
    Its mean is the Fisher information if no row is censored.
    """
    cdef Standard params = Standard(0, rate, log(rate), 0, 0, 0)
    cdef vec zero = splat(0)
    cdef vec low, high, width, score, information, z
    cdef Terms found
    cdef Py_ssize_t v
    for v in range(tile.vectors):
        low, high = ends[v] - predictor[v], ends[STRIDE + v] - predictor[v]
        width = ends[2 * STRIDE + v]
        found = interval_terms(formula, &params, low, high, width)
        joint[v] = joint[v] + found.log
        if formula == NORMAL_INTERVAL:
            score, terms[2 * STRIDE + v] = found.first, found.second - 1.0
            information = vmin(1.0 - (found.second - score * score), splat(1))
        else:
            score, terms[2 * STRIDE + v] = found.second - 1.0, found.third - found.first - 1.0
            information = extreme_information(found.second, high * rate, width * rate)
        z = rate * vmin(vmax(low, -low), vmax(high, -high))
        information, z = vmax(information, zero), if_greater(splat(INFINITY), z, z, zero)
        terms[v], terms[STRIDE + v] = rate * score, rate * rate * information
        terms[3 * STRIDE + v] = information * (1.0 + z * z)


cdef void regression_densities(
    const Plan* plan, const Components* model, Tile* tile, vec* latent
) noexcept nogil:
    """Compute a tile's log joint densities under a mixture of regressions.

    The score and information terms are left in `latent`, with shape (k, terms, STRIDE).
    """
    cdef const vec* y = tile.x + plan.variables * STRIDE
    cdef vec* predictor = tile.scratch
    cdef double params[2]
    cdef vec* joint
    cdef vec* terms
    cdef Py_ssize_t c, v
    for c in range(plan.k):
        joint, terms = tile.joint + c * STRIDE, latent + c * terms_of(plan.formula) * STRIDE
        params[0], params[1] = 1, model.factor[(c + 1) * factor_size(plan) - 1]
        predict(plan, model, c, tile, predictor)
        for v in range(tile.vectors):
            joint[v] = splat(model.offset[c])
        if plan.formula == NEGATIVE_BINOMIAL:
            for v in range(tile.vectors):
                predictor[v] = y[STRIDE + v] * mean_at(predictor[v])
            negative_binomial_column(tile, params, y, predictor, joint, terms, STRIDE)
        elif plan.formula == POISSON:
            respond(POISSON, tile, params[1], y, predictor, joint, terms)
        elif plan.formula == BINOMIAL:
            respond(BINOMIAL, tile, params[1], y, predictor, joint, terms)
        elif plan.formula == BETA_BINOMIAL:
            respond_beta_binomial(tile, params[1], y, predictor, joint, terms)
        elif plan.formula == NORMAL_LOCATION:
            respond_in_intervals(NORMAL_INTERVAL, tile, params[1], y, predictor, joint, terms)
        elif plan.formula == EXTREME_LOCATION:
            respond_in_intervals(WEIBULL_INTERVAL, tile, params[1], y, predictor, joint, terms)
        else:
            respond(GAMMA, tile, params[1], y, predictor, joint, terms)


cdef void add_regression_moments(
    const Plan* plan, const Components* model, Tile* tile, vec* latent, vec* totals, vec* extras
) noexcept nogil:
    """Accumulate the posterior-weighted statistics for a Newton step of each regression.

    A component's extra statistics are the coefficients' score, their information, and the sums of
    the remaining terms in `latent`.
    """
    cdef Py_ssize_t count = terms_of(plan.formula)
    cdef const double* origin
    cdef vec* terms
    cdef Py_ssize_t c, term, v
    for c in range(plan.k):
        totals[c] = totals[c] + posterior_total(tile, c)
        origin, terms = model.location + c * plan.variables, latent + c * count * STRIDE
        for term in range(count):
            for v in range(tile.vectors):
                terms[term * STRIDE + v] = times(
                    terms[term * STRIDE + v], tile.joint[c * STRIDE + v]
                )
        extras = add_weighted(plan, SUMS, tile, terms, origin, extras)
        extras = add_weighted(plan, PRODUCTS, tile, terms + STRIDE, origin, extras)
        for term in range(2, count):
            for v in range(tile.vectors):
                extras[0] = extras[0] + terms[term * STRIDE + v]
            extras += 1


cdef void gate_densities(
    const Plan* plan, const Components* model, const RowOutputs* outputs, Tile* tile, vec* latent
) noexcept nogil:
    """Compute a tile's log joint densities when the mixing weights are a multinomial logit.

    They are the log-densities in outputs.by_component plus log softmax(linear predictors). Each
    row's mixing weights are left in `latent`.
    """
    cdef Tile prior = tile[0]
    cdef vec* normalizer = latent + plan.k * STRIDE
    cdef vec largest
    cdef Py_ssize_t c, v
    prior.joint, prior.weight = latent, tile.scratch
    take_in_posteriors(tile, plan.k, outputs)
    for c in range(plan.k):
        predict(plan, model, c, tile, latent + c * STRIDE)
    # Subtract the largest predictor first: under separation, the predictors are so large that
    # adding a log-density to them would lose it to rounding.
    for v in range(tile.vectors):
        largest = latent[v]
        for c in range(1, plan.k):
            largest = vmax(largest, latent[c * STRIDE + v])
        for c in range(plan.k):
            latent[c * STRIDE + v] = latent[c * STRIDE + v] - largest
            tile.joint[c * STRIDE + v] = tile.joint[c * STRIDE + v] + latent[c * STRIDE + v]
        prior.weight[v] = splat(1)
    soft_posteriors(&prior, plan.k, normalizer)
    for c in range(plan.k):
        for v in range(tile.vectors):
            tile.joint[c * STRIDE + v] = vmax(
                tile.joint[c * STRIDE + v] - normalizer[v], splat(-INFINITY)
            )


cdef void add_gate_moments(
    const Plan* plan, const Components* model, Tile* tile, vec* latent, vec* totals, vec* extras
) noexcept nogil:
    """Accumulate the score and information of the multinomial logit of the mixing weights.

    With row weight w, mixing weights p, posteriors r and centered covariates z = (1, x - location),
    component c's extra statistics are the sums of w (r_c - p_c) z, of w p_c, and for each earlier
    component b of w p_c p_b z z'. The information matrix is assembled from the last of these.
    """
    cdef vec* weights = latent + plan.k * STRIDE
    cdef const vec* prior
    cdef vec* place
    cdef vec total
    cdef Py_ssize_t c, other, v
    for c in range(plan.k):
        totals[c] = totals[c] + posterior_total(tile, c)
        prior, place, total = latent + c * STRIDE, extras + c * extra_size(plan), splat(0)
        for v in range(tile.vectors):
            weights[v] = tile.joint[c * STRIDE + v] - tile.weight[v] * prior[v]
            total = total + tile.weight[v] * prior[v]
        place = add_weighted(plan, SUMS, tile, weights, model.location, place)
        place[0] = place[0] + total
        place += 1
        for other in range(c):
            for v in range(tile.vectors):  # a product of two tiny weights would be subnormal
                weights[v] = tile.weight[v] * vmax(prior[v], splat(1e-100)) * vmax(
                    latent[other * STRIDE + v], splat(1e-100)
                )
            place = add_weighted(plan, PRODUCTS, tile, weights, model.location, place)

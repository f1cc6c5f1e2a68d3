# Densities with a linear predictor: generalised linear models, and the gate of a mixture of
# experts.
#
# A row begins with its covariates, which are taken about `location`. A component's `factor` is its
# predictor there, its slopes, and a dispersion. The extra statistics are those of a Newton step, in
# the layouts of SUMS for a score and of PRODUCTS for an information, whose lower triangle is
# filled.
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
    """Moments of the covariates. Returns where the next totals begin."""
    cdef Plan own = plan[0]
    cdef Tile weighted = tile[0]
    own.k, own.d, own.moments, weighted.joint = 1, plan.variables, moments, weights
    add_moments(&own, &weighted, origin, totals)
    return totals + statistic_size(moments, plan.variables)


cdef inline vec mean_at(vec predictor) noexcept nogil:
    """Under the log link. It is never zero, and times a dispersion or an exposure still finite."""
    return vexp(vmax(vmin(predictor, splat(600)), splat(-450)))


cdef inline void respond(
    Formula formula, const Tile* tile, double dispersion, const vec* y, const vec* predictor,
    vec* joint, vec* terms,
) noexcept nogil:
    """After y come its trials or its exposure. A gamma's y is a log, and its dispersion the shape.
    The terms are the predictor's score and information, and a gamma's half deviance."""
    cdef vec zero = splat(0)
    cdef vec eta, size, mean, odds, large, small, excess
    cdef Py_ssize_t v
    # In a loop of their own, more exponentials overlap in the processor. That saves 30% with AVX2.
    for v in range(tile.vectors if formula == BINOMIAL else 0):
        terms[v] = vexp(vmin(predictor[v], -predictor[v]))
    for v in range(tile.vectors):
        eta, size = predictor[v], y[STRIDE + v]
        if formula == POISSON:
            mean = size * mean_at(eta)
            joint[v] = joint[v] + (y[v] * eta - mean)
            terms[v], terms[STRIDE + v] = y[v] - mean, mean
        elif formula == BINOMIAL:  # in the rarer outcome, whose chance keeps its digits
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
    """The logit of the mean p is linear, and a + b is 1 / dispersion. The terms are the score and
    the information of the predictor and of the dispersion. Both informations follow from the
    variance, which is a binomial's times (1 + n dispersion) / (1 + dispersion)."""
    cdef double size = 1 / dispersion
    cdef Gap whole = gap_at(size)
    cdef Gap at
    cdef Dual successes, failures, total
    cdef vec n, eta, p, q, shrink
    cdef Py_ssize_t v
    for v in range(tile.vectors):
        n, eta = y[STRIDE + v], vmax(vmin(predictor[v], splat(200)), splat(-200))
        q = splat(1) / (1.0 + vexp(eta))
        p, total = q * vexp(eta), gamma_gap(&whole, n)
        at = gaps_at(size * p, True)
        successes = gamma_gap(&at, y[v])
        at = gaps_at(size * q, True)
        failures, shrink = gamma_gap(&at, n - y[v]), splat(1) / (1.0 + dispersion * n)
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
    """The observed information on the location: the mean `power` of exp(z) in the interval, less
    its variance. That is an exponential variable, cut to a span s."""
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
    """For a location-scale response with the scale 1 / rate. The terms are the score and the
    observed information of the predictor, and then those of the log of the scale. The last is that
    of the predictor times 1 + z^2, whose mean is Fisher's if no row is censored."""
    cdef Standard own = Standard(0, rate, log(rate), 0, 0, 0)
    cdef vec zero = splat(0)
    cdef vec low, high, width, score, information, z
    cdef Terms found
    cdef Py_ssize_t v
    for v in range(tile.vectors):
        low, high = ends[v] - predictor[v], ends[STRIDE + v] - predictor[v]
        width = ends[2 * STRIDE + v]
        found = interval_terms(formula, &own, low, high, width)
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
    """Leaves the terms in `latent`: (k, terms, STRIDE)."""
    cdef const vec* y = tile.x + plan.variables * STRIDE
    cdef vec* predictor = tile.scratch
    cdef double own[2]
    cdef vec* joint
    cdef vec* terms
    cdef Py_ssize_t c, v
    for c in range(plan.k):
        joint, terms = tile.joint + c * STRIDE, latent + c * terms_of(plan.formula) * STRIDE
        own[0], own[1] = 1, model.factor[(c + 1) * factor_size(plan) - 1]
        predict(plan, model, c, tile, predictor)
        for v in range(tile.vectors):
            joint[v] = splat(model.offset[c])
        if plan.formula == NEGATIVE_BINOMIAL:
            for v in range(tile.vectors):
                predictor[v] = y[STRIDE + v] * mean_at(predictor[v])
            negative_binomial_cell(tile, own, y, predictor, joint, terms, STRIDE)
        elif plan.formula == POISSON:
            respond(POISSON, tile, own[1], y, predictor, joint, terms)
        elif plan.formula == BINOMIAL:
            respond(BINOMIAL, tile, own[1], y, predictor, joint, terms)
        elif plan.formula == BETA_BINOMIAL:
            respond_beta_binomial(tile, own[1], y, predictor, joint, terms)
        elif plan.formula == NORMAL_LOCATION:
            respond_in_intervals(NORMAL_INTERVAL, tile, own[1], y, predictor, joint, terms)
        elif plan.formula == EXTREME_LOCATION:
            respond_in_intervals(WEIBULL_INTERVAL, tile, own[1], y, predictor, joint, terms)
        else:
            respond(GAMMA, tile, own[1], y, predictor, joint, terms)


cdef void add_regression_moments(
    const Plan* plan, const Components* model, Tile* tile, vec* latent, vec* totals, vec* extras
) noexcept nogil:
    """A component's extras are the score, the information, and the sums of the other terms."""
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
    """The logs of the rows' weights, plus the log-densities in `by_component`. Leaves the weights
    in `latent`."""
    cdef Tile prior = tile[0]
    cdef vec* normalizer = latent + plan.k * STRIDE
    cdef vec largest
    cdef Py_ssize_t c, v
    prior.joint, prior.weight = latent, tile.scratch
    take_in_posteriors(tile, plan.k, outputs)
    for c in range(plan.k):
        predict(plan, model, c, tile, latent + c * STRIDE)
    # Under separation the predictors are so large that a log-density would be lost beside them.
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
    """A component's extras are the score, the sum of its weights, and for each earlier component
    the products under both their weights, of which the multinomial information consists."""
    cdef vec* weights = latent + plan.k * STRIDE
    cdef const vec* own
    cdef vec* place
    cdef vec total
    cdef Py_ssize_t c, other, v
    for c in range(plan.k):
        totals[c] = totals[c] + posterior_total(tile, c)
        own, place, total = latent + c * STRIDE, extras + c * extra_size(plan), splat(0)
        for v in range(tile.vectors):
            weights[v] = tile.joint[c * STRIDE + v] - tile.weight[v] * own[v]
            total = total + tile.weight[v] * own[v]
        place = add_weighted(plan, SUMS, tile, weights, model.location, place)
        place[0] = place[0] + total
        place += 1
        for other in range(c):
            for v in range(tile.vectors):  # a product of two tiny weights would be subnormal
                weights[v] = tile.weight[v] * vmax(own[v], splat(1e-100)) * vmax(
                    latent[other * STRIDE + v], splat(1e-100)
                )
            place = add_weighted(plan, PRODUCTS, tile, weights, model.location, place)

# Interval probabilities and conditional expectations for censored or binned values, accurate far
# into the tails.
#
# A row holds the interval's two ends and its width. The width is known to more digits than the
# difference of the ends, and is zero for an exact value. Each family works with a standardized
# variable y = (x - location) * rate.
from libc.math cimport INFINITY, NAN

from mixem._kernels.vector.simd cimport any_greater, if_greater, splat, vec, vmax, vmin
from mixem._kernels.vector.structs cimport (
    EXPONENTIAL_INTERVAL, GAMMA_INTERVAL, NORMAL_INTERVAL, WEIBULL_INTERVAL, Formula,
)


# One component's parameters for one column, as they are laid out in its `factor`.
cdef struct Standard:
    double location
    double rate
    double log_rate
    double shape  # this and the next two fields are only for a gamma distribution
    double log_gamma  # log gamma(shape)
    double digamma  # digamma(shape)

# A log-density or log-probability, and up to three statistics or their conditional expectations.
cdef struct Terms:
    vec log
    vec first
    vec second
    vec third


cdef inline Terms point_terms(Formula formula, const Standard* params, vec y) noexcept nogil:
    """Return the log-density and the statistics of the standardized variable at an exact value y.

    normal:       -y^2 / 2 - log(2 pi) / 2                 y, y^2
    exponential:  -y                                       y
    gamma:        shape y - exp(y) - log gamma(shape)      y, exp(y)
    Weibull:      y - exp(y)                               y, exp(y), y exp(y)

    For a gamma, y is the log of a standard gamma variable, and for a Weibull, of an exponential.
    """
    cdef vec power
    if formula == NORMAL_INTERVAL:
        return Terms(-0.5 * (y * y) - 0.9189385332046728, y, y * y, y)
    if formula == EXPONENTIAL_INTERVAL:
        return Terms(-y, y, y, y)
    power = capped_exp(y)
    if formula == GAMMA_INTERVAL:
        return Terms(params.shape * y - power - params.log_gamma, y, power, y)
    return Terms(if_greater(y, splat(700), splat(-INFINITY), y - power), y, power, y * power)


cdef inline vec log_density_rate(
    Formula formula, const Standard* params, vec low, vec high
) noexcept nogil:
    """Estimate how fast the log-density changes per unit of y on the interval [low, high].

    Its inverse is roughly the distance over which the density changes by a factor of e.
    """
    cdef vec slope
    if formula == NORMAL_INTERVAL:
        return 1.0 + vmax(high, -low)
    if formula == EXPONENTIAL_INTERVAL:
        return splat(1)
    if formula == WEIBULL_INTERVAL:
        return 1.0 + capped_exp(high)
    slope = params.shape - capped_exp(high)
    return vmax(slope, -slope) + (1 + params.shape ** 0.5)


cdef inline Terms narrow_terms(
    Formula formula, const Standard* params, vec low, vec width
) noexcept nogil:
    """Return the log-probability and expected statistics of a narrow interval, by quadrature.

    Differences of the distribution function would cancel there, whereas the three-point
    Gauss-Legendre rule is exact to rounding.
    """
    cdef Terms total = point_terms(formula, params, low + 0.5 * width)
    cdef vec middle = total.log
    cdef vec mass = splat(1)
    cdef vec share
    cdef Terms node
    cdef int side
    for side in range(-1, 2, 2):
        node = point_terms(formula, params, low + (0.5 + side * 0.15 ** 0.5) * width)
        share = 0.625 * capped_exp(node.log - middle)
        mass, total.first = mass + share, total.first + share * node.first
        total.second = total.second + share * node.second
        total.third = total.third + share * node.third
    return Terms(
        middle + vlog(mass * width * (8.0 / 18)), total.first / mass, total.second / mass,
        total.third / mass,
    )


cdef inline vec times(vec end, vec density) noexcept nogil:
    """Return end * density, or zero where `density` is zero, even if `end` is infinite or NaN."""
    return if_greater(density, splat(0), end * density, splat(0))


cdef inline Terms normal_interval(vec low, vec high, vec width) noexcept nogil:
    """Return the log-probability of an interval under a standard normal, and E y and E y^2 in it.

    The interval is reflected if necessary, so that its upper end is the one farther from zero.
    """
    cdef vec zero = splat(0)
    cdef vec near = vmax(splat(-1e150), vmax(low, -high))
    cdef vec far = vmin(splat(1e150), vmax(high, -low))
    cdef vec log_density = point_terms(NORMAL_INTERVAL, NULL, near).log
    cdef vec fall = vexp(-0.5 * vmin(splat(1e150), width) * (far + near))  # phi(far) / phi(near)
    cdef vec beyond = fall * mills_ratio(far) if any_greater(fall, zero) else zero
    cdef vec tail = mills_ratio(vmax(near, -near))
    # Probabilities are relative to the density at the near end, unless the interval contains zero.
    cdef vec density = if_greater(zero, near, vexp(log_density), splat(1))
    cdef vec mass = if_greater(zero, near, 1.0 - density * (tail + beyond), tail - beyond)
    cdef vec at_near = density / mass
    cdef vec mean = at_near - at_near * fall
    return Terms(
        if_greater(zero, near, zero, log_density) + vlog(mass),
        if_greater(-high, low, -mean, mean), 1.0 + at_near * (near - far * fall), zero,
    )


cdef inline Terms exponential_interval(vec low, vec width) noexcept nogil:
    """Return the log-probability of [low, low + width] under a unit exponential, and E y in it."""
    cdef vec inside = -vexpm1(-width)
    cdef vec mean = low + (1.0 - times(width, vexp(-width)) / inside)
    return Terms(vlog(inside) - low, mean, mean, mean)


cdef inline Terms weibull_interval(vec low, vec high, vec width) noexcept nogil:
    """Return the log-probability and statistics of an interval of a standardized log-Weibull y.

    E y has no closed form, so the statistics are those of an exact row with the interval's score.
    """
    cdef vec at_low = capped_exp(low)
    cdef vec log_mass = -at_low
    cdef vec at_high = splat(0)
    cdef vec log_span, span, log_inside
    if any_greater(splat(INFINITY), high):
        log_span = high + vlog(-vexpm1(-width))
        span = capped_exp(log_span)
        log_inside = if_greater(splat(-36), log_span, log_span, vlog(-vexpm1(-span)))
        at_low, log_mass = capped_exp(low - log_inside), log_mass + log_inside
        at_high = if_greater(high, splat(700), at_high, capped_exp(high - span - log_inside))
    cdef vec power = 1.0 + at_low - at_high
    cdef vec y = vlog(vmax(power, splat(1e-5)))
    return Terms(log_mass, y, power, 1.0 + y - times(high, at_high) + times(low, at_low))


cdef inline Terms gamma_interval(const Standard* params, vec low, vec high) noexcept nogil:
    """Return the log-probability of an interval of y = log(standard gamma), E y and E exp(y).

    The probability is the difference of two tails on the same side, or one minus two opposite
    tails.
    """
    cdef vec zero = splat(0)
    cdef Tail one = gamma_tail(params.shape, params.log_gamma, low)
    cdef Tail other = gamma_tail(params.shape, params.log_gamma, high)
    cdef vec whole = 0.5 * (other.side - one.side)
    # the log of a factor that is taken out of all probabilities
    cdef vec unit = if_greater(whole, zero, zero, vmax(one.log_mass, other.log_mass))
    cdef vec first = one.side * capped_exp(one.log_mass - unit)
    cdef vec second = -other.side * capped_exp(other.log_mass - unit)
    cdef vec mass = whole + first + second
    cdef vec ends = capped_exp(one.log_density - unit) - capped_exp(other.log_density - unit)
    cdef vec logs = whole * params.digamma + first * one.mean_log + second * other.mean_log
    return Terms(unit + vlog(mass), logs / mass, params.shape + ends / mass, zero)


cdef inline Terms where_positive(vec test, Terms yes, Terms no) noexcept nogil:
    """Select `yes` in the lanes where `test` is positive, and `no` in the others."""
    cdef vec zero = splat(0)
    return Terms(
        if_greater(test, zero, yes.log, no.log), if_greater(test, zero, yes.first, no.first),
        if_greater(test, zero, yes.second, no.second), if_greater(test, zero, yes.third, no.third),
    )


cdef inline Terms interval_terms(
    Formula formula, const Standard* params, vec low, vec high, vec width
) noexcept nogil:
    """Return each row's log-likelihood and expected statistics, for exact values or intervals.

    A width of zero marks an exact value. Narrow intervals use quadrature, and wide ones use tail
    probabilities. The statistics are those of the standardized variable (x - location) * rate.
    """
    cdef vec zero = splat(0)
    low, high = (low - params.location) * params.rate, (high - params.location) * params.rate
    cdef Terms terms = point_terms(formula, params, low)
    cdef Terms wide
    terms.log = terms.log + params.log_rate
    if not any_greater(width, zero):
        return terms
    width = width * params.rate
    cdef vec excess = width * log_density_rate(formula, params, low, high) - 0.05
    cdef vec is_narrow = if_greater(excess, zero, zero, width)
    if any_greater(is_narrow, zero):
        terms = where_positive(is_narrow, narrow_terms(formula, params, low, width), terms)
    if not any_greater(excess, zero):
        return terms
    # the cheapest case, for the unused lanes
    high = if_greater(excess, zero, high, splat(INFINITY))
    if formula == NORMAL_INTERVAL:
        wide = normal_interval(low, high, width)
    elif formula == EXPONENTIAL_INTERVAL:
        wide = exponential_interval(low, width)
    elif formula == WEIBULL_INTERVAL:
        wide = weibull_interval(low, high, width)
    else:
        wide = gamma_interval(params, if_greater(excess, zero, low, splat(NAN)), high)
    return where_positive(excess, wide, terms)

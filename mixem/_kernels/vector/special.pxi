# Vectorized special functions: normal and gamma tail probabilities, and log-gamma differences.
from libc.math cimport INFINITY

from mixem._kernels.support.polygamma cimport STIRLING_FROM, bernoulli
from mixem._kernels.vector.simd cimport any_greater, if_greater, splat, vec, vmax, vmin


cdef enum:
    # The limit on the terms of a series or continued fraction. A gamma shape a needs up to 9
    # sqrt(a) terms, and no estimated shape is above 1e8.
    MOST_TERMS = 200_000

# The Chebyshev interpolant of (z + 5) times Mills' ratio, in powers of (z - 5) / (z + 5) from the
# highest down. Its error is below 1e-16 for every z from 0.
cdef double[24] MILLS = [
    -3.5573872689803867e-10, -1.9658975117262993e-09, 3.314020668482012e-09, 2.3233082810126316e-08,
    -1.7716963082651302e-08, -1.6895078588786814e-07, 9.714014063729512e-08, 1.0865133209531299e-06,
    -8.364769829555506e-07, -6.940506858753588e-06, 9.975019887056722e-06, 4.1812674011026156e-05,
    -0.00012473575030704642, -0.00014883252059344195, 0.0013658591836822514, -0.001999962068763271,
    -0.007503282824110726, 0.05212550242204108, -0.17325473408686237, 0.4136447157321585,
    -0.7859110755465564, 1.2415470615738775, -1.66786659518896, 1.9280810471531575,
]


cdef inline vec capped_exp(vec x) noexcept nogil:
    """Return exp(min(x, 700)) for x of either sign. The cap keeps x exp(x) finite."""
    return vexp(vmin(splat(700), x))


cdef inline vec mills_ratio(vec z) noexcept nogil:
    """Return Mills' ratio (1 - Phi(z)) / phi(z) of the standard normal, for a finite z >= 0."""
    cdef vec scale = splat(1) / (z + 5.0)
    cdef vec t = (z - 5.0) * scale
    cdef vec square = t * t
    cdef vec odd = splat(MILLS[0])
    cdef vec even = splat(MILLS[1])
    cdef int i
    for i in range(2, 24, 2):
        odd, even = odd * square + MILLS[i], even * square + MILLS[i + 1]
    return (odd * t + even) * scale


# The value of a function of the shape a, and a derivative with respect to a.
cdef struct Dual:
    vec value
    vec slope


cdef inline Dual stirling(vec a) noexcept nogil:
    """Evaluate Stirling's series for log gamma and digamma, for a >= STIRLING_FROM.

    value = log gamma(a) - ((a - 1/2) log a - a + log(2 pi) / 2)
    slope = log a - digamma(a)
    """
    cdef vec inverse = splat(1) / a
    cdef vec square = inverse * inverse
    cdef Dual sums = Dual(splat(0), splat(0))
    cdef int order
    for order in range(14, 0, -2):
        sums.value = sums.value * square + bernoulli(order) / (order * (order - 1))
        sums.slope = sums.slope * square + bernoulli(order) / order
    return Dual(sums.value * inverse, sums.slope * square + 0.5 * inverse)


cdef inline Dual rising(vec a) noexcept nogil:
    """Return the rising factorial a (a + 1) ... (a + STIRLING_FROM - 1) and its log's derivative.

    It shifts a small argument of the gamma function to where Stirling's series is accurate.
    """
    cdef Dual product = Dual(a, splat(1))
    cdef int i
    for i in range(1, STIRLING_FROM):
        product.slope = product.slope * (a + <double>i) + product.value
        product.value = product.value * (a + <double>i)
    return Dual(product.value, product.slope / product.value)


# The terms of `gamma_increment` that depend only on a.
cdef struct IncrementBase:
    bint is_small
    vec a
    vec raised  # a, plus STIRLING_FROM if it is small, so that Stirling's series is accurate
    vec log_rise  # log(raised / a)
    Dual series
    Dual product


cdef inline IncrementBase increment_bases(vec a, bint is_small) noexcept nogil:
    """Precompute the terms of `gamma_increment` that depend only on a, with one a per lane.

    `is_small` must be true if any a is below STIRLING_FROM, and may be true for any a up to 1e20.
    """
    cdef IncrementBase at
    at.is_small, at.a, at.raised = is_small, a, a + <double>(STIRLING_FROM * is_small)
    at.log_rise = vlog(at.raised / at.a)
    at.series = stirling(at.raised)
    at.product = rising(at.a)
    return at


cdef inline IncrementBase increment_base(double a) noexcept nogil:
    """Precompute the terms of `gamma_increment` that depend only on a, for one a in all lanes."""
    return increment_bases(splat(a), a < STIRLING_FROM)


cdef inline Dual gamma_increment(const IncrementBase* at, vec h) noexcept nogil:
    """Return the increments of log gamma and digamma from a to a + h, for h >= 0.

    value = log gamma(a + h) - log gamma(a) - h log a
    slope = digamma(a + h) - digamma(a)

    Neither loses digits as a grows. `at` holds the precomputed terms for a.
    """
    cdef vec logarithm = vlog1p(h / at.raised)
    cdef Dual series = stirling(at.raised + h)
    cdef Dual product
    cdef Dual increment = Dual(
        (at.raised + h - 0.5) * logarithm - h + (series.value - at.series.value),
        logarithm + (at.series.slope - series.slope),
    )
    if at.is_small:
        product = rising(at.a + vmin(splat(1e28), h))  # for a larger h, this term is negligible
        increment.value = increment.value + (
            h * at.log_rise - vlog(product.value / at.product.value)
        )
        increment.slope = increment.slope + (at.product.slope - product.slope)
    return increment


cdef inline Dual lower_series(double a, vec u) noexcept nogil:
    """Sum the series for the lower incomplete gamma function, divided by u^a exp(-u).

    Returns the sum over n of u^n / (a (a + 1) ... (a + n)), and the derivative of its log in a.
    """
    cdef double harmonic = 1 / a
    cdef double factor
    cdef vec term = splat(1 / a)
    cdef Dual total = Dual(term, -harmonic * term)
    cdef int n
    for n in range(1, MOST_TERMS):
        factor = 1 / (a + n)
        term, harmonic = term * (u * factor), harmonic + factor
        total.value, total.slope = total.value + term, total.slope - harmonic * term
        if not any_greater(term, 1e-17 * total.value):
            break
    return Dual(total.value, total.slope / total.value)


cdef inline Dual upper_fraction(double a, vec u) noexcept nogil:
    """Evaluate the upper incomplete gamma function, divided by u^a exp(-u).

    Returns Legendre's continued fraction, and the derivative of its log in a:

        1 / (u + 1 - a + 1 (a - 1) / (u + 3 - a + 2 (a - 2) / ...))

    It is summed as the series of the differences of its convergents (Steed's method).
    """
    cdef vec below = u + (1 - a)
    cdef vec inverse = splat(1) / below
    # of two successive convergents' denominators
    cdef Dual ratio = Dual(inverse, inverse * inverse)
    cdef Dual term = ratio
    cdef Dual total = ratio
    cdef Dual change
    cdef vec factor
    cdef int n
    for n in range(1, MOST_TERMS):
        below = below + 2.0
        change.value = (n * (a - n)) * ratio.value
        change.slope = (n * (a - n)) * ratio.slope + <double>n * ratio.value
        ratio.value = splat(1) / (below + change.value)
        ratio.slope = (1.0 - change.slope) * (ratio.value * ratio.value)
        factor = -change.value * ratio.value
        term.slope = term.slope * factor - term.value * (
            change.slope * ratio.value + change.value * ratio.slope
        )
        term.value = term.value * factor
        total.value, total.slope = total.value + term.value, total.slope + term.slope
        # For an integer a, the value's series terminates before the derivative's does.
        factor = vmax(vmax(term.value, -term.value), vmax(term.slope, -term.slope))
        if not any_greater(factor, 1e-16 * total.value):
            break
    return Dual(total.value, total.slope / total.value)


# One tail of a standard gamma variable u beyond a threshold: roughly, the less probable side.
cdef struct Tail:
    vec side  # 1 for the upper tail, -1 for the lower
    vec log_density  # the log-density of log u at the threshold
    vec log_mass  # the log of the tail probability
    vec mean_log  # E[log u] within the tail


cdef inline Tail gamma_tail(double a, double log_gamma, vec y) noexcept nogil:
    """Return the tail of a standard gamma distribution with shape a beyond the threshold exp(y).

    It is the upper tail if exp(y) > a + 2, and otherwise the lower. The threshold may be 0 or
    infinite. A NaN in y marks a lane whose result is not needed. `log_gamma` is log gamma(a).
    """
    cdef vec zero = splat(0)
    cdef vec u = capped_exp(y)
    cdef vec split = splat(a + 2)  # the continued fraction is slow until a little beyond the mean
    cdef vec finite = if_greater(splat(INFINITY), y * y, splat(1), zero)
    cdef vec above = if_greater(u, split, finite, zero)
    cdef Dual lower = Dual(splat(1), zero)
    cdef Dual upper = lower
    cdef Tail tail
    if any_greater(finite, above):
        lower = lower_series(a, if_greater(finite, above, u, zero))
    if any_greater(above, zero):
        upper = upper_fraction(a, if_greater(above, zero, u, 1e8 * split))
    tail.side = if_greater(u, split, splat(1), splat(-1))
    tail.log_density = if_greater(finite, zero, a * y - u - log_gamma, splat(-INFINITY))
    tail.log_mass = tail.log_density
    tail.mean_log = if_greater(
        finite, zero, y + if_greater(u, split, upper.slope, lower.slope), zero
    )
    if any_greater(finite, zero):
        tail.log_mass = tail.log_mass + vlog(if_greater(above, zero, upper.value, lower.value))
    return tail

# Maximum-likelihood volumes and shapes of covariances with given axes, subject to any variance
# floor. eigendecomposed.pyx explains the terms.

cdef void bound_along_axes(Py_ssize_t count, Py_ssize_t d, Space* space) noexcept nogil:
    """Set `space.least` to the floor's variance u' F u along each axis u.

    If there are several bases (`count` > 1), it takes the largest value for each axis number.
    """
    cdef const double* axis
    cdef double variance
    cdef Py_ssize_t a, j
    memset(space.least, 0, d * sizeof(double))
    for a in range(count * d):
        axis, variance = space.axes + a * d, 0
        for j in range(d):
            variance += axis[j] * axis[j] * space.floor[j]
        space.least[a % d] = max(space.least[a % d], variance)


cdef inline double geometric_mean(const double* values, Py_ssize_t d) noexcept nogil:
    cdef double logs = 0, product = 1
    cdef Py_ssize_t j
    for j in range(d):  # multiply while it is safe, so that one logarithm serves many values
        if 1e-200 < product * values[j] < 1e200:
            product *= values[j]
        else:
            logs += log(values[j])
    return exp((logs + log(product)) / d)


cdef double fill_to_volume(
    Py_ssize_t d, const double* along, const double* least, double volume, double* fitted
) noexcept nogil:
    """Set fitted = max(factor * along, least), and return the factor.

    The factor is chosen so that the geometric mean of `fitted` is `volume`.
    """
    cdef double factor = volume / geometric_mean(along, d)
    cdef Py_ssize_t _iteration, j, free
    cdef Py_ssize_t before = d
    # The factor falls, so every iteration except the last clips more entries.
    for _iteration in range(d + 1):
        free = 0
        for j in range(d):
            fitted[j] = max(factor * along[j], least[j])
            free += fitted[j] > least[j]
        if free == before or free == 0:
            break
        factor *= (volume / geometric_mean(fitted, d)) ** (<double>d / free)
        before = free
    return factor


cdef void fit_equal_volumes(const Job* job, Space* space) noexcept nogil:
    """Fit the variances for equal volumes and variable shapes, subject to a floor.

    The best common volume solves sum(share_c / factor_c) = 1, with the factors of `fill_to_volume`.
    The sum decreases with the volume, nearly linearly on log scales, so the root is found by secant
    steps, safeguarded by bisection.
    """
    cdef Py_ssize_t d = job.d
    cdef double high = 0
    cdef double low, at, total, excess, step
    cdef double before = NAN, excess_before = NAN
    cdef Py_ssize_t _iteration, c, j
    for j in range(job.k * d):
        space.fitted[j] = max(space.along[j], space.least[j % d])
    for c in range(job.k):
        high = max(high, geometric_mean(space.fitted + c * d, d))
    low, high = log(max(geometric_mean(space.least, d), 1e-30 * high)), log(high)
    at = high
    for _iteration in range(80):
        total = 0
        for c in range(job.k):
            total += space.share[c] / fill_to_volume(
                d, space.along + c * d, space.least, exp(at), space.fitted + c * d
            )
        excess = log(total)
        low, high = (at, high) if excess > 0 else (low, at)
        if not (fabs(excess) > 1e-13 and high - low > 1e-14 * (1 + fabs(at))):
            break
        step = excess * (at - before) / (excess_before - excess) if _iteration else excess
        before, excess_before = at, excess
        at = at + step if low < at + step < high and _iteration < 20 else (low + high) / 2


cdef void fit_variances(const Job* job, Space* space) noexcept nogil:
    """Fit the structure's variances `space.fitted` to the scatters' variances `space.along`.

    Both are along the same axes. A common shape is found by alternating maximisation, which starts
    from `space.volume`.
    """
    cdef Py_ssize_t k = job.k
    cdef Py_ssize_t d = job.d
    cdef double* shape = space.scratch
    cdef double common = 0
    cdef double change, volume
    cdef Py_ssize_t _iteration, c, j
    if job.shape == b"V" and job.volume == b"E" and space.least != NULL:
        fit_equal_volumes(job, space)
        return
    if job.shape == b"V":
        for c in range(k):
            space.volume[c] = geometric_mean(space.along + c * d, d) if job.volume == b"E" else 1
            common += space.share[c] * space.volume[c]
        for c in range(k):
            for j in range(d):
                space.fitted[c * d + j] = space.along[c * d + j] * (common / space.volume[c])
                if space.least != NULL:
                    space.fitted[c * d + j] = max(space.fitted[c * d + j], space.least[j])
        return
    for _iteration in range(MAX_ITERATIONS):
        for j in range(d):
            shape[j] = job.shape == b"I"
            for c in range(k if job.shape == b"E" else 0):
                shape[j] += space.share[c] * space.along[c * d + j] / space.volume[c]
            if space.least != NULL:
                shape[j] = max(shape[j], space.least[j])
        change = common = 0
        for c in range(k):
            volume = 0
            for j in range(d):
                volume += space.along[c * d + j] / (d * shape[j])
            if space.least != NULL:
                volume = max(volume, 1)
            change = max(change, fabs(volume / space.volume[c] - 1))
            common += space.share[c] * volume
            space.volume[c] = volume
        if job.volume == b"E" or job.shape == b"I" or not change > TOLERANCE:
            break
    for c in range(k):
        if job.volume == b"E":
            space.volume[c] = common if space.least == NULL else 1
        for j in range(d):
            space.fitted[c * d + j] = space.volume[c] * shape[j]

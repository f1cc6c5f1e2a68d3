# The score of a mixed model, and its EM step with parameter expansion (PX-EM).
#
# Textbook EM converges slowly: in the coefficients where a group's rows determine its random
# effects well, and in a variance where they determine them poorly. Parameter expansion (Liu, Rubin
# and Wu 1998) lets the effects move with both. So the update is a scoring step, which uses the
# marginal information for the coefficients, and the information on the effects for each
# covariance's root.


cdef void ridge_roots(
    const MixedMap* map, const Frame* frame, const double* theta, double* roots, double* inverses,
    double* scratch,
) noexcept nogil:
    """Compute each factor's covariance root for the E-step, with a tiny ridge that makes it
    invertible. `roots` receives them in turn, and `inverses` their inverses times `frame.scale`.

    A covariance's score comes from dividing by its root. So each eigenvalue is increased by 1e-11
    times the variance with which one group's rows estimate its effect, and the log-likelihood
    changes by that much for each group. For quadrature the roots lie along the covariance's
    principal axes, so that an axis with little variance needs few nodes. For a simulation they must
    instead be smooth in theta. `scratch` has 3 q q + q doubles, for the largest q of any factor.
    """
    cdef double precision = frame.shift_information
    cdef Py_ssize_t factor, n, i, j
    cdef double* left = scratch
    cdef double* right = left + map.widest * map.widest
    cdef double* scaled = right + map.widest * map.widest
    cdef double* values = scaled + map.widest * map.widest
    if map.formula == NORMAL or map.formula == GAMMA:
        precision *= dispersion_at(map, frame, theta)
    for factor in range(map.n_factors):
        n = width_of(map, factor)
        svd(n, theta + place_of(map, factor), left, values, right)
        for i in range(n * n * (map.expectation == NULL)):
            right[i] = i % (n + 1) == 0
        for i in range(n):
            values[i] *= frame.scale
            values[i] = sqrt(values[i] * values[i] + 1e-11 * frame.counts[factor] / precision)
            for j in range(n):
                scaled[i * n + j] = values[i] * right[i * n + j]
                right[i * n + j] /= values[i]
        product(roots, 1, False, left, True, scaled, False, n, n, n)
        product(inverses, frame.scale, False, right, True, left, False, n, n, n)
        roots, inverses = roots + n * n, inverses + n * n


cdef void expect_in_python(
    const MixedMap* map, const Job* job, Py_ssize_t effects, Context* context
) noexcept with gil:
    """Run the E-step through the Python function of `MixedModelMap.expect_by`, and copy its results
    into the job. `effects` is the total number of random effects."""
    cdef Py_ssize_t p = job.design.p, entries = map.size - map.p - map.has_dispersion
    cdef Py_ssize_t each = 3 + p + entries, common = 1 + entries + p * p
    try:
        values = np.empty(p + entries)
        copy(vector(values, p + entries), job.coef, p)
        copy(vector(values, p + entries) + p, job.root, entries)
        expected, shared, sensitivities = (<object>map.expectation)(values, job.design.dispersion)
        copy(job.expected, matrix(expected, job.replicates, each), job.replicates * each)
        copy(job.shared, vector(shared, common), common)
        if sensitivities is not None:
            copy(job.sensitivities, matrix(sensitivities, effects, p), effects * p)
    except BaseException as error:
        fail(context, error)


cdef double log_constant(const MixedMap* map, const Frame* frame, double dispersion) noexcept nogil:
    """Return the terms of the log-likelihood that depend only on the data and the dispersion, which
    the E-step leaves out."""
    cdef double each = 0
    if map.formula == NORMAL:
        each = 0.5 * log(dispersion / (2 * M_PI))
    elif map.formula == GAMMA:
        each = dispersion * log(dispersion) - dispersion - log_gamma_at(dispersion)
    return frame.log_base + frame.total * each


cdef double score_dispersion(
    const MixedMap* map, const Frame* frame, const Job* job, double theta, double* scores
) noexcept nogil:
    """Set each replicate's score in the dispersion parameter, and return the inverse information on
    that parameter. It is the last entry of the parameter vector, and `theta` is its value."""
    cdef Py_ssize_t each = 3 + job.design.p + map.size - map.p - 1, replicate
    cdef double dispersion = job.design.dispersion, gradient_sum = 0, information = 0, gradient
    cdef double change = 2 * theta if has_root_dispersion(map) else -dispersion
    cdef const double* terms
    for replicate in range(job.replicates):
        terms = job.expected + replicate * each + 1
        if map.formula == NORMAL:
            gradient = frame.total * 0.5 / dispersion - terms[0]
            information += frame.total * 0.5
        elif map.formula == GAMMA:
            gradient = frame.total * log_minus_digamma(dispersion) - terms[0]
            information += frame.total * (trigamma_at(dispersion) - 1 / dispersion) * change ** 2
        else:
            gradient, information = terms[0], information + terms[1] * change * change
        scores[(replicate + 1) * map.size - 1], gradient_sum = (
            gradient * change, gradient_sum + gradient
        )
    # For a square root, the information vanishes at zero, but the second derivative does not.
    return 1 / (
        (information + 2 * fabs(gradient_sum) * has_root_dispersion(map)) / job.replicates + 1e-100
    )


cdef void score_roots(
    const MixedMap* map, Context* context, const Job* job, const double* theta,
    const double* inverses, double* scores, double* cache, double* scratch,
) noexcept nogil:
    """Set each replicate's score in the covariance roots, and the roots' blocks of the matrix in
    the cache that takes the score to the EM step.

    With K for a root's matrix in `inverses`, the score in the root L is K' E[u u' - I] K L. The
    information on the effects is K' (I - cov(u)) K, which the cache keeps. The information on each
    column of L is twice that.
    """
    cdef Py_ssize_t size = map.size, each = 3 + job.design.p + size - map.p - map.has_dispersion
    cdef double* step_matrix = cache + step_matrix_place(map)
    cdef double* other = scratch + map.widest * map.widest
    cdef const double* inverse
    cdef const double* excess
    cdef double* score
    cdef Py_ssize_t factor, replicate, n, place, i, j
    for factor in range(map.n_factors):
        n, place = width_of(map, factor), place_of(map, factor)
        inverse = inverses + place - map.p
        product(scratch, 1, False, inverse, False, theta + place, False, n, n, n)
        for replicate in range(job.replicates):
            excess = job.expected + replicate * each + 3 + job.design.p + place - map.p
            score = scores + replicate * size + place
            product(other, 1, False, excess, False, scratch, False, n, n, n)
            product(score, 1, False, inverse, True, other, False, n, n, n)
            for i in range(n * n):
                score[i] *= not map.held[place + i]
        congruence(
            n, inverse, True, job.shared + 1 + place - map.p, False, cache + size + place, other
        )
        for i in range(n * n):
            other[i] = 0 if map.held[place + i] else 2 * cache[size + place + i]
        invert_spanned(context, n, other)
        for i in range(n * n):
            for j in range(n):
                if not map.held[place + j * n + i % n]:
                    step_matrix[(place + i) * size + place + j * n + i % n] = other[i // n * n + j]


cdef bint invert_coefficients(
    const MixedMap* map, Context* context, const Frame* frame, double* information, double* cache
) noexcept nogil:
    """Invert the coefficients' information in place, and copy it into the cache's step matrix.

    Returns whether the covariates separate the responses: the response is not normal, and the
    information is singular or gives the linear predictor a huge variance.
    """
    cdef Py_ssize_t p = frame.terms.rank, unspanned, i
    cdef double variance = 0
    for i in range(p):
        information[i * (p + 1)] += map.ridge
    unspanned = invert_spanned(context, p, information)
    for i in range(p):
        copy(cache + step_matrix_place(map) + i * map.size, information + i * p, p)
        variance += information[i * (p + 1)] * frame.total / frame.n
    return map.formula != NORMAL and (unspanned > 0 or variance > SEPARATED_VARIANCE)


cdef int why_unbounded(const MixedMap* map, const Frame* frame, const double* theta) noexcept nogil:
    """Return a code for why theta is heading for no finite estimate, or 0 if it is not. The code is
    1 for an exact fit, and 2 + j if the random effects of factor j separate the responses."""
    cdef Py_ssize_t effects = frame.terms.rank + count_effects(map, frame), factor, n
    cdef const double* root
    # The dispersion below which the fit counts as exact: a fraction of the residual variance
    # without random effects, or a gamma's 1 / shape. With no more rows than effects, the way to an
    # exact fit is a valley so narrow that solvers stall in it, from about 1e-9.
    cdef double least = 1e-12 if map.formula == NORMAL and effects < frame.n else 1e-8
    if has_free_dispersion(map) and not has_root_dispersion(map):
        if frame.is_exact or theta[map.size - 1] < log(least):
            return 1
    for factor in range(map.n_factors * (map.formula != NORMAL)):
        root, n = theta + place_of(map, factor), width_of(map, factor)
        if count_free(map, factor) and dot(root, root, n * n) > 30 * 30:  # odds or a ratio of e^30
            return 2 + <int>factor
    return 0


cdef double find_score(
    const MixedMap* map, Context* context, const Point* point, Replicates* request
) noexcept nogil:
    """Run one E-step at the point's theta, fill its cache (frames.pxi), and return the
    log-likelihood. Both are means over the Monte Carlo replicates, if there are several.

    If anything is not finite, the result is -inf and the cache is zero. `request` asks for further
    outputs, and may be NULL.
    """
    cdef const Frame* frame = &map.frames[point.set]
    cdef Job job = frame.job
    cdef Py_ssize_t size = map.size, p = frame.terms.rank, q = map.widest, count = job.replicates, i
    cdef Py_ssize_t entries = size - map.p - map.has_dispersion, each = 3 + p + entries
    cdef Py_ssize_t results = count * each + 1 + entries + p * p
    cdef double* cache = point.cache
    cdef double objective = 0
    memset(cache, 0, map.base.operations.cache_size * sizeof(double))
    cdef double* scores = allocate(context, count * size + 2 * entries + results + q * (3 * q + 1))
    if is_aborted(context) or not all_finite(point.theta, size):
        release(context, scores)
        return -INFINITY
    cdef double* roots = scores + count * size
    cdef double* scratch = roots + 2 * entries + results
    job.expected = roots + 2 * entries
    job.coef, job.root, job.shared = point.theta, roots, job.expected + count * each
    job.design.dispersion = dispersion_at(map, frame, point.theta)
    ridge_roots(map, frame, point.theta, roots, roots + entries, scratch)
    point.passes[0] += 1
    if request != NULL:
        job.means, job.squares = request.means, request.squares
    cdef Py_ssize_t effects = count_effects(map, frame)
    if map.is_restricted:
        job.sensitivities = allocate(context, effects * p)
        if job.sensitivities == NULL:
            release(context, scores)
            return -INFINITY
        memset(job.sensitivities, 0, effects * p * sizeof(double))
    if map.expectation == NULL:
        expect(job, context)
    else:
        expect_in_python(map, &job, effects, context)
    if map.is_restricted:
        restrict_expectations(map, context, frame, &job)
        release(context, job.sensitivities)
    if is_aborted(context) or not all_finite(job.expected, results):
        release(context, scores)
        return -INFINITY
    cdef double* information = job.shared + 1 + entries
    cdef double constant = log_constant(map, frame, job.design.dispersion)
    mirror(p, information)
    if request != NULL:
        copy(request.information, information, p * p)
    memset(scores, 0, count * size * sizeof(double))
    cdef double* notes = cache + 2 * size
    notes[<int>IS_SEPARATED] = invert_coefficients(map, context, frame, information, cache)
    notes[<int>ERROR] = job.shared[0]
    notes[<int>UNBOUNDED] = why_unbounded(map, frame, point.theta)
    score_roots(map, context, &job, point.theta, roots + entries, scores, cache, scratch)
    if has_free_dispersion(map):
        cache[step_matrix_place(map) + size * size - 1] = score_dispersion(
            map, frame, &job, point.theta[size - 1], scores
        )
    for i in range(count):
        copy(scores + i * size, job.expected + i * each + 3, p)
        add_scaled(cache, 1.0 / count, scores + i * size, size)
        objective += (job.expected[i * each] + constant) / count
    if request != NULL:
        copy(request.scores, scores, count * size)
    release(context, scores)
    if isfinite(objective) and all_finite(cache, map.base.operations.cache_size):
        return objective
    memset(cache, 0, map.base.operations.cache_size * sizeof(double))
    return -INFINITY

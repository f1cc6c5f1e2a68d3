# The working coordinates in which a mixed model is fitted, and the preparation of each data set in
# them. A unit of each coordinate is about a unit of the linear predictor, or a standard deviation
# of a normal response.
#
# The covariates and the random-slope terms are made orthonormal over the rows, and the coefficients
# in theta are zero beyond their rank. Covariances are replaced by square roots, so that a variance
# of zero is an interior point. So is a negative binomial's dispersion. The dispersion parameters of
# other responses are logarithms.
#
# A "line" is an array with one value for each row, and `shares` are the rows' weights divided by
# their sum.


cdef inline void gather(
    double* line, const double* values, Py_ssize_t stride, const Py_ssize_t* order, Py_ssize_t n
) noexcept nogil:
    """Set line[i] = values[order[i] * stride], or fill the line with ones if `values` is NULL."""
    cdef Py_ssize_t i
    for i in range(n):
        line[i] = 1 if values == NULL else values[order[i] * stride]


cdef inline void multiply(
    double* out, const double* a, const double* b, Py_ssize_t n
) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        out[i] = a[i] * b[i]


cdef inline double mean_square(
    const double* line, const double* shares, double* weighted, Py_ssize_t n
) noexcept nogil:
    """Return the weighted mean square, sum(shares * line^2), and set `weighted` = shares * line."""
    multiply(weighted, line, shares, n)
    return dot(weighted, line, n)


cdef bint add_line(
    Context* context, Basis* basis, Py_ssize_t term, double* lines, const double* shares,
    double* weighted, Py_ssize_t n, bint only_scales,
) noexcept nogil:
    """Extend an orthonormal basis by one term, unless the term is linearly dependent on it. Returns
    whether the term was added.

    The term's values follow the basis vectors in `lines`, and are orthonormalised in place by two
    passes of Gram-Schmidt. `weighted` is scratch. With `only_scales`, the term is normalised but
    not orthogonalised, and is always added.
    """
    cdef Py_ssize_t rank = basis.rank, width = basis.width, _twice, i
    cdef double* line = lines + rank * n
    cdef double* transform = basis.transform + rank * width
    cdef double size = sqrt(mean_square(line, shares, weighted, n)), remainder = size, part
    transform[term] = 1
    for _twice in range(2 * (rank > 0 and not only_scales)):
        for i in range(rank):
            if is_raised(&context.control.alarm, context.thread, 4.0 * n):
                return False
            part = dot(lines + i * n, weighted, n)
            basis.loadings[term * width + i] += part
            add_scaled(line, -part, lines + i * n, n)
            add_scaled(transform, -part, basis.transform + i * width, width)
        remainder = sqrt(mean_square(line, shares, weighted, n))
    if only_scales:
        remainder = max(remainder, 1e-150)
    elif not remainder > 1e-13 * size:  # what rounding leaves of a dependent term
        memset(transform, 0, width * sizeof(double))
        return False
    basis.loadings[term * width + rank], basis.rank, part = remainder, rank + 1, 1 / remainder
    basis.log_volume += log(remainder)
    for i in range(n):
        line[i] *= part
    for i in range(width):
        transform[i] /= remainder
    return True


cdef inline double extreme_size(const double* line, Py_ssize_t n) noexcept nogil:
    """Return the largest absolute value in the line if it is so large or small that the square of a
    variance on its scale would leave the range of float64. Otherwise return 0."""
    cdef double size = 0
    cdef Py_ssize_t i
    for i in range(n):
        size = fabs(line[i]) if fabs(line[i]) > size else size
    return 0 if 1e-60 <= size <= 1e60 else size


cdef inline void gather_term(
    const MixedMap* map, const Frame* frame, Py_ssize_t term, const Py_ssize_t* order, double* line
) noexcept nogil:
    """Copy one column of a data set's design matrix into `line`, in the given row order. Term 0 is
    the intercept."""
    cdef const double* first = map.covariates + frame.first * (map.p - 1)
    gather(line, first + term - 1 if term else NULL, map.p - 1, order, frame.n)


cdef void find_slope_basis(
    const MixedMap* map, Context* context, Frame* frame, Py_ssize_t factor, const Py_ssize_t* order,
    double* z, double* scratch,
) noexcept nogil:
    """Orthonormalise the terms that have random effects in one factor, and write them to `z`.
    Dependent terms are counted in the summary, and leave lines of zeros. `scratch` is as in
    `find_bases`."""
    cdef Basis* basis = &frame.slopes[factor]
    cdef Py_ssize_t n = frame.n, q = basis.width, slope = 0, j
    cdef bint only_scales = 0 < count_free(map, factor) < q * q  # so that fixed zeros stay zeros
    if factor and q == 1:  # a line of ones is orthonormal already
        gather_term(map, frame, 0, order, z)
        basis.rank, basis.transform[0], basis.loadings[0] = 1, 1, 1
        return
    for j in range(map.p):
        if map.sloped[factor * map.p + j]:
            gather_term(map, frame, j, order, z + basis.rank * n)
            add_line(context, basis, slope, z, scratch, scratch + n, n, only_scales)
            slope += 1
    memset(z + basis.rank * n, 0, (q - basis.rank) * n * sizeof(double))
    frame.summary[<int>DEPENDENT_SLOPES] += q - basis.rank


cdef void find_bases(
    const MixedMap* map, Context* context, Frame* frame, const Py_ssize_t* order, double* lines,
    double* scratch,
) noexcept nogil:
    """Build a data set's working design in `lines`: the offset that the held coefficients give, and
    orthonormal bases z and x for the random and the fixed effects. `scratch` holds the rows' shares
    of the total weight, and has two more lines."""
    cdef Py_ssize_t n = frame.n, p = map.p, j
    cdef double* offset = lines + OFFSET_LINE * n
    cdef double* z = offset + n
    cdef double* x = z + map.total_width * n
    cdef double* line = scratch + 2 * n
    memset(offset, 0, n * sizeof(double))
    for j in range(p):
        gather_term(map, frame, j, order, line)
        frame.summary[<int>EXTREME_TERM] = frame.summary[<int>EXTREME_TERM] or extreme_size(line, n)
        if map.held[j]:
            add_scaled(offset, map.values[j], line, n)
        else:
            copy(x + frame.terms.rank * n, line, n)
            add_line(context, &frame.terms, j, x, scratch, scratch + n, n, False)
    for j in range(map.n_factors):
        find_slope_basis(map, context, frame, j, order, z, scratch)
        z += width_of(map, j) * n


cdef void center(const MixedMap* map, Frame* frame, double* lines, double* scratch) noexcept nogil:
    """Centre the coefficients at a least-squares fit, and set the data set's scale.

    The third line of `scratch` holds the linear predictor that each row suggests by itself. Its
    regression on x becomes `frame.origin` and is added to the offset, and the line is replaced by
    the residuals. A normal response is replaced by those residuals too, and their root mean square
    is the scale.
    """
    cdef Py_ssize_t n = frame.n, _twice, i, j
    cdef double* offset = lines + OFFSET_LINE * n
    cdef double* x = offset + (1 + map.total_width) * n
    cdef double* weighted = scratch + n
    cdef double* rough = scratch + 2 * n
    cdef double size = sqrt(mean_square(rough, scratch, weighted, n)), change
    for _twice in range(2):  # the second pass removes the rounding error of a large mean
        for i in range(n):
            weighted[i] = scratch[i] * (rough[i] - offset[i])
        for j in range(frame.terms.rank):
            change = dot(x + j * n, weighted, n)
            frame.origin[j] += change
            add_scaled(offset, change, x + j * n, n)
    add_scaled(rough, -1, offset, n)
    frame.scale = 1
    # The offset is subtracted only once, so every E-step sees the same rounding.
    if map.formula == NORMAL:
        copy(lines, rough, n)
        frame.scale = sqrt(mean_square(rough, scratch, weighted, n))
        frame.is_exact = frame.scale <= 1e-14 * size
        if frame.is_exact:
            frame.scale = size or 1.0
        for i in range(frame.terms.rank * n):
            x[i] *= frame.scale


cdef void find_start(
    const MixedMap* map, Frame* frame, const Py_ssize_t* order, const Py_ssize_t* numbers,
    double* scratch,
) noexcept nogil:
    """Set the automatic start of a mixed model, from the group means of the least-squares
    residuals.

    Each factor in turn takes the mean square of its group means as its variance, and what remains
    gives the dispersion. Small constants keep each variance off zero. `scratch` is as `center`
    leaves it, and has a fourth line.
    """
    cdef Py_ssize_t n = frame.n, factor, count, width, group, i
    cdef double* residuals = scratch + 2 * n
    cdef double* means = scratch + n
    cdef double* shares = scratch + 3 * n
    cdef double variance
    for i in range(n):
        residuals[i] /= frame.scale
    for factor in range(map.n_factors):
        count, width = frame.counts[factor], width_of(map, factor)
        memset(means, 0, count * sizeof(double))
        memset(shares, 0, count * sizeof(double))
        for i in range(n):
            group = numbers[factor * n + order[i]]
            means[group] += scratch[i] * residuals[i]
            shares[group] += scratch[i]
        for group in range(count):
            means[group] /= shares[group]
        for i in range(n):
            residuals[i] -= means[numbers[factor * n + order[i]]]
        variance = (dot(means, means, count) / count + 0.05) / width
        for i in range(width):
            frame.start[place_of(map, factor) + i * (width + 1)] = sqrt(variance)
    variance = mean_square(residuals, scratch, means, n) + 1e-3
    if map.has_dispersion:
        frame.start[map.size - 1] = (
            sqrt(variance / 2) if has_root_dispersion(map) else log(variance)
        )


cdef void add_slope_products(
    const MixedMap* map, Context* context, const Frame* frame, double* products
) noexcept nogil:
    """Compute the sums that tell which entries of the first factor's covariance are identified: see
    fitting/mixed/identified.py.

    With G = Z' W Z in each group, `products` receives the sums over the groups of G[a, b] G[c, d],
    and then those of G[a, b].
    """
    cdef const Design* design = &frame.job.design
    cdef Py_ssize_t q = map.q, n = frame.n, first, length, group, a, b
    cdef double* sums = allocate(context, q * q + n)
    memset(products, 0, q * q * (q * q + 1) * sizeof(double))
    for group in range(frame.job.n_groups):
        first = frame.job.bounds[group]
        length = frame.job.bounds[group + 1] - first
        if is_raised(&context.control.alarm, context.thread, 2.0 * q * q * (length + q * q)):
            break
        for a in range(q):
            multiply(sums + q * q, design.z + a * n + first, design.weight + first, length)
            for b in range(q):
                sums[a * q + b] = dot(sums + q * q, design.z + b * n + first, length)
        for a in range(q * q + 1):
            add_scaled(products + a * q * q, sums[a] if a < q * q else 1, sums, q * q)
    release(context, sums)


cdef void add_up_rows(const MixedMap* map, Frame* frame, const double* lines) noexcept nogil:
    """Store one data set's totals in `frame`.

    They are the sum of the weights, the approximate information on a common shift of the linear
    predictor, and the constant term of the log-likelihood. It also records whether any weight
    exceeds 1, and whether any number of trials or exposure differs from 1.
    """
    cdef Py_ssize_t n = frame.n, i
    cdef const double* weights = lines + 2 * n
    cdef double total = 0, shift_information = 0, each
    cdef bint has_repeats = False, has_sizes = False
    for i in range(n):
        each = lines[n + i]
        if map.formula == POISSON or has_root_dispersion(map):
            each = min(lines[i] + 0.1, 1e3 if has_root_dispersion(map) else INFINITY)
        total, shift_information = total + weights[i], shift_information + weights[i] * each
        has_repeats, has_sizes = has_repeats | (weights[i] > 1), has_sizes | (lines[n + i] != 1)
    for i in range(frame.first, frame.first + n * (map.log_base != NULL)):
        frame.log_base += map.log_base[i] * (1 if map.weights == NULL else map.weights[i])
    frame.total, frame.shift_information = total, shift_information
    frame.summary[<int>HAS_REPEATS], frame.summary[<int>HAS_SIZES] = has_repeats, has_sizes


cdef inline const double* from_row(const double* values, Py_ssize_t row) noexcept nogil:
    return NULL if values == NULL else values + row


cdef bint lay_out_frame(const MixedMap* map, Context* context, Frame* frame) noexcept nogil:
    """Allocate a frame's arrays on the heap, so that they outlive the call, and zero the small
    ones. Returns False if there is no memory."""
    cdef Py_ssize_t p = map.p, q = map.q, groups = frame.counts[0]
    cdef Py_ssize_t entries = map.size - p - map.has_dispersion, factor, n
    cdef Py_ssize_t bases = doubles_for(map.n_factors, sizeof(Basis))
    cdef Py_ssize_t small = 2 * p * p + bases + 2 * entries + p + map.size + groups + 1
    cdef Py_ssize_t reduced = reduced_size(p, q, groups) * map.reduces
    cdef Py_ssize_t lines = (OFFSET_LINE + 1 + map.total_width + p) * frame.n * map.keeps_rows
    cdef Context heap = Context(context.control, 0, 1, NULL, 0, NULL, 0, 0)
    frame.memory = allocate(&heap, small + reduced + lines)
    if frame.memory == NULL:
        return False
    memset(frame.memory, 0, small * sizeof(double))
    frame.terms = Basis(0, p, frame.memory, frame.memory + p * p, 0)
    frame.slopes = <Basis*>(frame.memory + 2 * p * p)
    frame.origin = frame.memory + 2 * p * p + bases
    for factor in range(map.n_factors):
        n = width_of(map, factor)
        frame.slopes[factor] = Basis(0, n, frame.origin, frame.origin + n * n, 0)
        frame.origin += 2 * n * n
    frame.start, frame.job = frame.origin + p, map.job
    frame.job.bounds, frame.job.n_groups = <Py_ssize_t*>(frame.start + map.size), groups
    frame.job.reduced = frame.memory + small if map.reduces else NULL
    frame.lines = frame.memory + small + reduced if map.keeps_rows else NULL
    return True


cdef void prepare(void* argument, Context* context, Py_ssize_t set) noexcept nogil:
    """Build the Frame of one data set: sort its rows by group, orthonormalise its design, and find
    its start and the accuracy of its quadrature. This is a job of `for_each`, on the MixedMap."""
    cdef const MixedMap* map = <const MixedMap*>argument
    cdef Frame* frame = &map.frames[set]
    cdef Py_ssize_t first = map.bounds[set], n = map.bounds[set + 1] - first, q = map.q, i
    cdef Py_ssize_t n_lines = (OFFSET_LINE + 1 + map.total_width + map.p) * (not map.keeps_rows)
    cdef double* scratch = allocate(context, (5 + map.n_factors + n_lines) * n)
    if scratch == NULL:
        return
    cdef Py_ssize_t* order = <Py_ssize_t*>(scratch + 4 * n)
    cdef Py_ssize_t* numbers = order + n
    frame.first, frame.n = first, n
    frame.counts, frame.summary = map.counts + set * map.n_factors, map.summary + set * SUMMARY
    for i in range(map.n_factors):
        frame.counts[i] = number_keys(
            map.keys + i * map.n_rows + first, n, numbers + i * n, <int64_t*>scratch
        )
    if not lay_out_frame(map, context, frame):
        release(context, scratch)
        return
    cdef double* lines = frame.lines if map.keeps_rows else scratch + (5 + map.n_factors) * n
    sort_rows(numbers, n, frame.counts[0], <Py_ssize_t*>frame.job.bounds, order)
    gather(lines, map.encoded + first, 1, order, n)
    gather(lines + n, from_row(map.sizes, first), 1, order, n)
    gather(lines + 2 * n, from_row(map.weights, first), 1, order, n)
    add_up_rows(map, frame, lines)
    for i in range(n):
        scratch[i] = lines[2 * n + i] / frame.total
    find_bases(map, context, frame, order, lines, scratch)
    gather(scratch + 2 * n, map.rough + first, 1, order, n)
    center(map, frame, lines, scratch)
    find_start(map, frame, order, numbers, scratch)
    frame.job.design = Design(
        map.formula, 0, n, frame.terms.rank, q, lines, lines + n, lines + 2 * n,
        lines + (OFFSET_LINE + 1 + map.total_width) * n, lines + (OFFSET_LINE + 1) * n,
        lines + OFFSET_LINE * n,
    )
    if map.reduces:
        reduce_rows(&frame.job, context, <double*>frame.job.reduced)
    if map.products != NULL:
        add_slope_products(map, context, frame, map.products + set * q * q * (q * q + 1))
    # The quadrature error of the whole log-likelihood should be at most a tenth of tol.
    cdef double tol = min(max(map.tol * min(1.0, frame.total / n), 1e-8), 1e-4)
    frame.job.accuracy = max(tol / (10 * frame.counts[0] * q), 1e-12)
    frame.summary[<int>TOTAL], frame.summary[<int>SCALE] = frame.total, frame.scale
    frame.summary[<int>RANK] = frame.terms.rank
    frame.summary[<int>EXTREME_RESPONSE] = extreme_size(map.y + first, n)
    frame.summary[<int>WORK] = (<double*>map.base.sweep_work)[set] = (
        frame.counts[0] * q * (200.0 + 20 * q * q + map.p * map.p) if map.reduces
        else 800.0 * q * q * q * n
    )
    release(context, scratch)


cdef inline double dispersion_at(
    const MixedMap* map, const Frame* frame, const double* theta
) noexcept nogil:
    """Return the dispersion parameter of a working theta in the form that the E-step takes: a
    normal's precision, a gamma's shape, a negative binomial's 1 / size, or 0 if there is none."""
    if not map.has_dispersion:
        return 0
    if has_root_dispersion(map):
        return LEAST_DISPERSION + theta[map.size - 1] ** 2
    return exp(-theta[map.size - 1]) / frame.scale ** 2


cdef void to_public(const Operations* table, Context* context, Point* point) noexcept nogil:
    """The TO_PUBLIC operation: convert the working theta to the MixedModel's parameter vector, in
    `point.vector`. The roots of its covariances go to `point.update`, at the same offsets."""
    cdef const MixedMap* map = <const MixedMap*>table
    cdef const Frame* frame = &map.frames[point.set]
    cdef Py_ssize_t p = map.p, q, place, i
    cdef double* public = point.vector
    cdef double* root
    memset(public, 0, p * sizeof(double))
    for i in range(frame.terms.rank):
        add_scaled(
            public, frame.origin[i] + frame.scale * point.theta[i], frame.terms.transform + i * p, p
        )
    for i in range(map.n_factors):
        q, place = width_of(map, i), place_of(map, i)
        root = point.update + place
        product(
            root, frame.scale, False, frame.slopes[i].transform, True, point.theta + place, False,
            q, q, q,
        )
        product(public + place, 1, False, root, False, root, True, q, q, q)
    if map.has_dispersion:
        public[map.size - 1] = dispersion_at(map, frame, point.theta)
        if map.formula != GAMMA:
            public[map.size - 1] = 1 / public[map.size - 1]
    for i in range(map.size):
        public[i] = map.values[i] if map.held[i] else public[i]


cdef void to_working(const MixedMap* map, const Frame* frame, double* theta) noexcept nogil:
    """Set `theta` to the working coordinates of the model given by the map's `values` and
    `roots`."""
    cdef Py_ssize_t p = map.p, last = map.size - 1, q, place, i
    product(theta, 1, False, map.values, False, frame.terms.loadings, False, 1, p, p)
    for i in range(map.n_factors):
        q, place = width_of(map, i), place_of(map, i)
        product(
            theta + place, 1, False, frame.slopes[i].loadings, True, map.roots + place - p, False,
            q, q, q,
        )
    add_scaled(theta, -1, frame.origin, p)
    for i in range(map.size - map.has_dispersion):
        theta[i] /= frame.scale
    if has_root_dispersion(map):
        theta[last] = sqrt(max(1 / map.values[last] - LEAST_DISPERSION, 0.0))
    elif map.has_dispersion:
        theta[last] = log(map.values[last] / frame.scale ** 2) * (-1 if map.formula == GAMMA else 1)

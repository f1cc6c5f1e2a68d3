# Factor analysers (NKM 4.2.2, 5.3.1): normal components with the covariance L L' + diag(noise).
#
# The parameter vector has the weights, the means (k, d), the loadings L (k, d, q) and the noise
# variances (k, d). factor_sweep.pxi has the E-step. The cache holds the score.
#
# AECM's first cycle treats the component labels as missing, and updates the weights and means. The
# second also treats the factors as missing, and updates the loadings and noise. The textbook
# algorithm has one sweep for each cycle. Otherwise the second cycle reuses the posteriors of the
# first, so that one sweep serves both, and it also frees the factors' covariance (parameter
# expansion, NKM 4.3.1).
from mixem._kernels.families.cached cimport (
    floor_last_variances, last_variances, raise_last_variances,
)
from mixem._kernels.vector.structs cimport FACTORS


cdef enum:
    SECOND_CYCLE = -2  # a flag for MAXIMIZE: the textbook update of the loadings and noise

second_cycle = SECOND_CYCLE
# The least noise, over the variance that the factors explain in a column.
cdef double NOISE_FLOOR = 1e-8

cdef struct Factors:
    Operations operations
    Plan plan
    Py_ssize_t q  # the number of factors
    const unsigned char* is_free  # (3, k): whether the mean, loadings and noise are estimated
    const double* pattern  # (d, q): the directions of the guessed loadings
    const double* summary  # per data set, (3, d): the mean, the variance and its numerical limit

# One component's part of a parameter vector.
cdef struct Analyzer:
    double* mean
    double* loadings
    double* noise


cdef inline Analyzer analyzer_in(const Factors* family, double* theta, Py_ssize_t c) noexcept nogil:
    """Return pointers to component c's mean, loadings and noise within a parameter vector."""
    cdef Py_ssize_t k = family.operations.k, d = family.operations.d, q = family.q
    theta += k
    return Analyzer(theta + c * d, theta + (k + c * q) * d, theta + (k * (1 + q) + c) * d)


include "factor_sweep.pxi"


cdef int update_analyzer(
    const Factors* family, Point* point, Py_ssize_t c, double* scratch
) noexcept nogil:
    """Run the M-step of factor analyser c, and cache its score.

    It regresses the residual r = x - mean - L f on the factors f, with expectations taken over f.
    Returns the number of columns in which the noise variance has collapsed.
    """
    cdef Py_ssize_t k = family.operations.k, d = family.operations.d, q = family.q, a, b, j
    cdef Analyzer now = analyzer_in(family, point.theta, c)
    cdef Analyzer new = analyzer_in(family, point.update, c)
    cdef Analyzer gradient = analyzer_in(family, point.cache, c)
    cdef const double* squares = point.statistics + 1 + c * (1 + 2 * d)
    cdef const double* sums = point.statistics + 1 + k * (1 + 2 * d) + c * (1 + d + q) * q
    cdef const double* limits = family.summary + (3 * point.set + 2) * d
    cdef bint shifts = family.is_free[c] and point.flag != SECOND_CYCLE
    cdef double* left = scratch  # Cov(f | x)
    cdef double* axes = left + q * q  # `axes` and `values` are the eigendecomposition of Cov(f)
    cdef double* values = axes + q * q
    cdef double* factors = values + q  # E f
    cdef double* crossed = factors + q  # Cov(r, f), in one column
    cdef double* expanded = crossed + q
    cdef double* rest = expanded + q
    cdef double count = squares[0], largest = 0, residual, misfit, spill, along, lowest
    cdef double* row
    cdef int collapsed = 0
    regress_factors(d, q, now.loadings, now.noise, NULL, left, rest)
    for a in range(q):
        factors[a] = sums[a] / count * shifts
    for a in range(q * q):
        rest[a] = sums[(1 + d) * q + a] / count + left[a]
        largest = max(largest, rest[a])
        rest[a] -= factors[a // q] * factors[a % q]
    scaled_eigen(q, rest, values, axes, rest + q * q)
    for a in range(q):
        values[a] = max(values[a], 1e-14 * largest)  # smaller eigenvalues are rounding error
    for j in range(d):
        row = new.loadings + j * q
        memcpy(row, now.loadings + j * q, q * sizeof(double))
        residual, misfit = squares[1 + j] / count, squares[1 + d + j] / count
        gradient.mean[j] = squares[1 + j] / now.noise[j]
        residual *= shifts
        for a in range(q):
            spill = dot(left + a * q, row, q)
            crossed[a] = sums[(1 + j) * q + a] / count - spill
            misfit += spill * row[a]
            gradient.loadings[j * q + a] = count / now.noise[j] * crossed[a]
            crossed[a] -= residual * factors[a]
        gradient.noise[j] = count / now.noise[j] * (misfit - now.noise[j]) / (2 * now.noise[j])
        new.mean[j] = now.mean[j] + residual + dot(row, factors, q)
        misfit -= residual * residual
        if family.is_free[k + c]:
            memset(expanded, 0, q * sizeof(double))
            for a in range(q):
                along = dot(crossed, axes + a * q, q)
                misfit -= along * along / values[a]
                along = along / values[a] + dot(row, axes + a * q, q)
                if point.flag != SECOND_CYCLE:
                    along *= sqrt(values[a])
                for b in range(q):
                    expanded[b] += along * axes[a * q + b]
            memcpy(row, expanded, q * sizeof(double))
        lowest = max(NOISE_FLOOR * dot(row, row, q), limits[j])
        new.noise[j] = lowest if misfit <= lowest else misfit
        if misfit <= lowest and family.is_free[2 * k + c]:
            collapsed += 1
            if now.noise[j] <= 2 * lowest:
                gradient.noise[j] = 0
    return collapsed


cdef void factor_maximize(const Operations* table, Context* context, Point* point) noexcept nogil:
    """MAXIMIZE: update each factor analyser that has rows, provided that all statistics are finite.
    """
    cdef Py_ssize_t k = table.k, c
    cdef bint is_finite = True
    for c in range(1, table.statistics_size):
        is_finite &= isfinite(point.statistics[c]) != 0
    memcpy(point.update + k, point.theta + k, (table.size - k) * sizeof(double))
    memset(point.cache, 0, table.size * sizeof(double))
    for c in range(k):
        point.counts[c], point.collapsed[c] = point.statistics[1 + c * (1 + 2 * table.d)], 0
        if is_finite and point.counts[c] > no_count():
            point.collapsed[c] = update_analyzer(<const Factors*>table, point, c, context.scratch)
    point.flag = False


cdef void factor_guess(const Operations* table, Context* _context, Point* point) noexcept nogil:
    """GUESS: use the data's mean, and let the factors and the noise each explain half the variance.
    """
    cdef const Factors* family = <const Factors*>table
    cdef Py_ssize_t d = table.d, q = family.q, a, c, j
    cdef const double* summary = family.summary + 3 * point.set * d
    cdef Analyzer guessed
    for c in range(table.k):
        guessed = analyzer_in(family, point.theta, c)
        for j in range(d):
            guessed.mean[j] = summary[j]
            guessed.noise[j] = max(summary[d + j], summary[2 * d + j]) / 2
            for a in range(j * q, (j + 1) * q):
                guessed.loadings[a] = sqrt(guessed.noise[j] / q) * family.pattern[a]


cdef void factor_precondition(
    const Operations* table, Context* context, Point* point
) noexcept nogil:
    """PRECONDITION: multiply a gradient by the inverse information of the expanded model.

    With the count n, and g or G for the corresponding part of the gradient, the result is

        (noise + L L') g / n                     for the mean,
        (noise G + L (L' G + G' L) / 4) / n      for the loadings,
        2 noise^2 g / n                          for the noise.

    The second term for the loadings comes from the parameter expansion.
    """
    cdef const Factors* family = <const Factors*>table
    cdef Py_ssize_t d = table.d, q = family.q, a, c, j
    cdef double* along = context.scratch
    cdef double* turned = along + q
    cdef const double* row
    cdef double per_row
    cdef Analyzer now, g
    for c in range(table.k):
        now, g = analyzer_in(family, point.theta, c), analyzer_in(family, point.vector, c)
        per_row = 1 / point.counts[c] if point.counts[c] > no_count() else 0
        memset(along, 0, (q + q * q) * sizeof(double))
        for j in range(d):
            row = now.loadings + j * q
            add_scaled(along, g.mean[j], row, q)
            for a in range(q):
                add_scaled(turned + a * q, row[a], g.loadings + j * q, q)
                add_scaled(turned + a * q, g.loadings[j * q + a], row, q)
        for j in range(d):
            row = now.loadings + j * q
            g.mean[j] = per_row * (now.noise[j] * g.mean[j] + dot(row, along, q))
            for a in range(q):
                g.loadings[j * q + a] = per_row * (
                    now.noise[j] * g.loadings[j * q + a] + dot(row, turned + a * q, q) / 4
                )
            g.noise[j] *= 2 * per_row * now.noise[j] * now.noise[j]


cdef void factor_scales(const Operations* table, Context* _context, Point* point) noexcept nogil:
    """SCALES: a column's standard deviation for its mean and loadings, and the noise for itself."""
    cdef const Factors* family = <const Factors*>table
    cdef Py_ssize_t q = family.q, a, c, j
    cdef Analyzer now, out
    for c in range(table.k):
        now, out = analyzer_in(family, point.theta, c), analyzer_in(family, point.vector, c)
        for j in range(table.d):
            out.mean[j] = sqrt(now.noise[j] + dot(now.loadings + j * q, now.loadings + j * q, q))
            out.noise[j] = now.noise[j]
            for a in range(q):
                out.loadings[j * q + a] = out.mean[j]


cdef void factor_constrain(const Operations* table, Context* _context, Point* point) noexcept nogil:
    """CONSTRAIN: keep each noise variance above a tenth of the update's, and above NOISE_FLOOR."""
    cdef const Factors* family = <const Factors*>table
    cdef Analyzer near = analyzer_in(family, point.update, 0)
    cdef double* noise = analyzer_in(family, point.vector, 0).noise
    cdef Py_ssize_t q = family.q, j
    cdef double lowest
    for j in range(table.k * table.d):
        lowest = NOISE_FLOOR * dot(near.loadings + j * q, near.loadings + j * q, q)
        lowest = min(max(near.noise[j] / 10, lowest), near.noise[j])
        if noise[j] < lowest:
            noise[j] = lowest


cdef void bind_factors(const Operations* table, Context* _context, Point* point) noexcept nogil:
    """BIND: store the data set's means, variances and numerical limits, and mark constant columns.
    """
    cdef Binding* binding = <Binding*>point.request
    cdef Py_ssize_t d = table.d
    cdef normal.Shape shape = normal.shape_of(1, d, normal.EACH_DIAGONAL)
    cdef double* summary = take_doubles(binding.arena, 6 * d)
    if summary == NULL:
        return
    memcpy(summary, binding.mean, d * sizeof(double))
    memcpy(summary + d, binding.variance, d * sizeof(double))
    normal.set_floors(&shape, summary, summary + d, NULL, summary + 2 * d, summary + 4 * d)
    (<Factors*>table).summary = summary
    force_constant_columns(binding)


cdef class FactorFamily(CompiledFamily):
    """The table of operations for k factor analysers on d columns, each with q factors."""
    cdef Factors family

    def __cinit__(self, Py_ssize_t k, Py_ssize_t d, Py_ssize_t q):
        cdef Operations* table = &self.family.operations
        require(k > 0 and d > 0 and q > 0, "k, d or q")
        self.family.plan = plain_plan(k, d, FACTORS, SQUARES, False, False)
        self.operations, self.family.q, self.family.plan.rank = table, q, q
        self.row_work = row_work(&self.family.plan)
        table.k, table.d, table.size = k, d, k * (1 + d * (2 + q))
        table.cache_size, table.statistics_size = table.size, result_size(&self.family.plan)
        table.coefficient_size = k * (1 + d + factor_size(&self.family.plan))
        table.scratch_size = (d + 4 * q + 6) * q + 2 * d
        table.model_work = k * (1000.0 + 30.0 * (d + q) * q * (q + 3))
        table.functions[<int>contract.PREPARE] = factor_prepare
        table.functions[<int>contract.SWEEP] = factor_sweep
        table.functions[<int>contract.SCORE] = cached_score
        table.functions[<int>contract.PRECONDITION] = factor_precondition
        table.functions[<int>contract.SCALES] = factor_scales
        table.functions[<int>contract.CONSTRAIN] = factor_constrain
        table.functions[<int>contract.VARIANCES] = last_variances
        table.functions[<int>contract.RAISE_TO] = raise_last_variances
        table.functions[<int>contract.FLOOR_UPDATE] = floor_last_variances

    def bind(self, summary, is_free, pattern):
        """Give the M-step the data summaries, the free parameters and the guessed loadings'
        pattern.

        The fields of the struct Factors explain the arguments.
        """
        cdef Operations* table = self.operations
        self.kept_arrays += [is_free, pattern]
        self.family.summary = self.by_set(summary, 3 * table.d)
        self.family.is_free = flags(is_free, 3, table.k)
        self.family.pattern = matrix(pattern, table.d, self.family.q)
        table.functions[<int>contract.MAXIMIZE] = factor_maximize
        table.functions[<int>contract.GUESS] = factor_guess
        table.functions[<int>contract.BIND], table.bytes = bind_factors, sizeof(Factors)

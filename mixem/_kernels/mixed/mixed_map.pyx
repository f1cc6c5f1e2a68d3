"""The EM map of a linear or generalised linear mixed model (NKM 4.1.1), for a batch of data sets.

The parameter vector theta is laid out as a MixedModel's: the coefficients, each factor's
covariance, and the response's dispersion parameter if it has one. coordinates.pxi describes the
working coordinates. With one factor and no simulation the E-step is that of groups.pyx. Otherwise
it is a Python function, and the map has one data set.
"""
import numpy as np

from libc.math cimport INFINITY, M_PI, exp, fabs, isfinite, log, sqrt
from libc.stdint cimport int64_t, uint64_t
from libc.stdlib cimport bsearch, qsort
from libc.string cimport memcmp, memset

from mixem._kernels.engine.em_map cimport (
    CONSTRAIN, EVALUATE, PRECONDITION, SCORE, CompiledMap, EMMap,
)
from mixem._kernels.engine.operations cimport (
    MOST_OPERATIONS, Caller, Context, Operations, Point, Points, allocate, doubles_for, fail,
    for_each, is_aborted, new_points, release,
)
from mixem._kernels.engine.stopping cimport sum_rounding
from mixem._kernels.mixed.designs cimport formula_of
from mixem._kernels.mixed.groups cimport Job, expect, reduce_rows, reduced_size, set_rules
from mixem._kernels.support.alarm cimport is_raised
from mixem._kernels.support.arrays cimport (
    address, all_finite, flags, indices, matrix, require, vector,
)
from mixem._kernels.support.decompositions cimport eigh, invert_spanned, svd, take_root
from mixem._kernels.support.polygamma cimport log_gamma_at, log_minus_digamma, trigamma_at
from mixem._kernels.support.products cimport congruence, copy, mirror, product
from mixem._kernels.support.runtime cimport Workspace, add_scaled, dot
from mixem._kernels.vector.structs cimport (
    GAMMA, NEGATIVE_BINOMIAL, NORMAL, POISSON, TILE, Design, Formula,
)

from mixem._support.gram import SEPARATED

include "../continuous.pxi"
include "frames.pxi"
include "keys.pxi"
include "coordinates.pxi"
include "restricted.pxi"
include "scores.pxi"
include "boundary.pxi"


cdef void limit_step(Py_ssize_t size, const double* theta, double* step) noexcept nogil:
    """Replace `step` by theta plus the step, shortened if it is long.

    The local curvature is no guide beyond one unit. So if the largest absolute entry r of the step
    is above 1, the step is multiplied by (1 + log r) / r.
    """
    cdef double reach = 1
    cdef Py_ssize_t i
    for i in range(size):
        reach = max(reach, fabs(step[i]))
    reach = (1 + log(reach)) / reach
    for i in range(size):
        step[i] = theta[i] + step[i] * reach


cdef void evaluate(const Operations* table, Context* context, Point* point) noexcept nogil:
    """The EVALUATE operation: compute the log-likelihood and the score at theta, and the update,
    which is theta plus the preconditioned score."""
    cdef const MixedMap* map = <const MixedMap*>table
    cdef Py_ssize_t size = map.size, place, i
    cdef double effective = 0
    point.objective = find_score(map, context, point, <Replicates*>point.request)
    for i in range(map.n_factors):
        place = place_of(map, i)
        effective += effective_number(
            width_of(map, i), point.theta + place, point.cache + size + place
        )
    set_counts(
        point, effective, map.frames[point.set].total, point.cache[2 * size + <int>UNBOUNDED] != 0
    )
    for i in range(size):
        point.update[i] = dot(point.cache + step_matrix_place(map) + i * size, point.cache, size)
    limit_step(size, point.theta, point.update)


cdef void start(const Operations* table, Context* context, Point* point) noexcept nogil:
    """The START operation: set the point to the given model, or else to the automatic start, and
    evaluate it. With `point.flag`, variances near zero are moved off the boundary."""
    cdef const MixedMap* map = <const MixedMap*>table
    cdef bint leaves_boundary = point.flag
    if map.roots == NULL:
        copy(point.theta, map.frames[point.set].start, map.size)
    else:
        to_working(map, &map.frames[point.set], point.theta)
    point.flag = True
    evaluate(table, context, point)
    if leaves_boundary and isfinite(point.objective) and leave_boundary(map, context, point):
        if map.job.replicates == 1:  # a simulation begins with new draws anyway
            evaluate(table, context, point)


cdef void score(const Operations* table, Context* _context, Point* point) noexcept nogil:
    copy(point.vector, point.cache, table.size)


cdef void precondition(const Operations* table, Context* context, Point* point) noexcept nogil:
    """The PRECONDITION operation: multiply `point.vector` by the cached inverse information."""
    cdef const double* rows = point.cache + step_matrix_place(<const MixedMap*>table)
    cdef Py_ssize_t i
    copy(context.scratch, point.vector, table.size)
    for i in range(table.size):
        point.vector[i] = dot(rows + i * table.size, context.scratch, table.size)


cdef void constrain(const Operations* table, Context* _context, Point* point) noexcept nogil:
    """The CONSTRAIN operation: shorten the step from theta to the extrapolated parameters in
    `point.vector`, as `limit_step` does. The point's update is already limited, and is left
    alone."""
    if memcmp(point.vector, point.update, table.size * sizeof(double)):
        add_scaled(point.vector, -1, point.theta, table.size)
        limit_step(table.size, point.theta, point.vector)


cdef inline double row_weight(const Operations* table, Py_ssize_t set) noexcept nogil:
    """Return the weight of one observation in a data set: the mean row weight, but at most 1.

    A weight above 1 repeats a row, which does not change the scale of the log-likelihood.
    """
    cdef const Frame* frame = &(<const MixedMap*>table).frames[set]
    return min(frame.total / frame.n, 1.0)


cdef bint has_one_optimum(const Operations* table, const Point* point) noexcept nogil:
    """Return whether a converged fit is so well determined that no other optimum is plausible.

    That needs a normal response, a single random intercept whose effective number of effects is at
    least 15 and at least half the number of groups, and covariates that vary mostly within groups.
    The covariates are orthonormal, so without random effects a coefficient's variance would be the
    residual variance over the number of rows. The effects must add less than half to that.
    """
    cdef const MixedMap* map = <const MixedMap*>table
    cdef const Frame* frame = &map.frames[point.set]
    cdef double most = 1.5 * exp(point.theta[map.size - 1]) / frame.total
    cdef Py_ssize_t i
    if map.formula != NORMAL or map.q + map.n_factors > 2:
        return False
    for i in range(not map.held[0], frame.terms.rank):
        if point.cache[step_matrix_place(map) + i * (map.size + 1)] > most:
            return False
    return point.counts[0] >= max(15, 0.5 * frame.counts[0])


cdef inline bint is_on_costly_ridge(
    const Operations* _table, Context* _context, const Point* _point
) noexcept nogil:
    return False  # parameter expansion reaches a singular covariance in some tens of iterations


cdef const double* by_row(values, Py_ssize_t n) except? NULL:
    """Return a pointer to an optional array of n doubles, or NULL for None."""
    return NULL if values is None else vector(values, n)


cdef object copied(const double* values, Py_ssize_t rows, Py_ssize_t columns):
    """Return a copy of a C matrix as a NumPy array."""
    array = np.empty((rows, columns))
    copy(matrix(array, rows, columns), values, rows * columns)
    return array


cdef class MixedModelMap(CompiledMap):
    """The compiled EM map of a mixed model, on the `Columns` of fitting/mixed/columns.py.

    The entries of the parameter vector that are `held` stay at their `values`. If `roots` gives the
    square roots of the covariances in `values`, those values are also the start. `sloped` has a row
    for each factor, which marks the terms that have random effects.

    Unless `replicates` is zero, `expect_by` must be called next. The attributes have a row for each
    data set: `summary` (see frames.pxi), `counts` with each factor's number of groups, and
    `products` (see `add_slope_products`), which is None if there is only a random intercept.
    """

    cdef MixedMap map
    cdef object kept, expectation
    cdef readonly object summary, counts, products

    def __cinit__(
        self, columns, str formula, sloped, values, roots, held, rules, double tol,
        Py_ssize_t replicates, bint is_restricted, int threads,
    ):
        cdef MixedMap* map = &self.map
        cdef Operations* table = &map.base.operations
        cdef Py_ssize_t n = len(columns.y), count = len(columns.bounds) - 1, p = sloped.shape[1], i
        counted = [sum(terms) for terms in sloped.tolist()]
        cdef Py_ssize_t q = counted[0], factors = len(columns.keys)
        cdef Py_ssize_t entries = sum([width * width for width in counted])
        widths = np.array(counted, np.intp)
        map.formula = formula_of(formula)
        map.has_dispersion = map.formula in (NORMAL, GAMMA, NEGATIVE_BINOMIAL)
        map.p, map.q, map.n_factors, map.n_rows, map.tol = p, q, factors, n, tol
        map.size, map.widths = p + entries + map.has_dispersion, indices(widths, factors, p + 1)
        map.widest, map.total_width, map.is_restricted = max(counted), sum(counted), is_restricted
        require(min(counted) > 0 and q <= TILE // 2 and count > 0, "sloped or sets")
        require(not is_restricted or (map.formula == NORMAL and replicates < 2), "REML")
        require(count == 1 if replicates else factors == 1, "replicates")
        map.bounds = indices(columns.bounds, count + 1, n + 1)
        for i in range(count):
            require(map.bounds[i] < map.bounds[i + 1], "a data set without rows")
        map.y, map.encoded = vector(columns.y, n), vector(columns.encoded, n)
        map.rough, map.log_base = vector(columns.rough, n), by_row(columns.log_base, n)
        map.sizes, map.weights = by_row(columns.sizes, n), by_row(columns.weights, n)
        map.covariates = matrix(columns.covariates, n, p - 1) if p > 1 else NULL
        map.keys = <const int64_t*>address(columns.keys, "lq", 8, factors, n, NULL)
        map.sloped, map.held = flags(sloped, factors, p), flags(held, map.size, 1)
        map.values, map.roots = vector(values, map.size), by_row(roots, entries)
        map.reduces = map.formula == NORMAL and not replicates
        map.keeps_rows, map.job.replicates = count == 1 or not map.reduces, max(replicates, 1)
        if not (replicates or map.reduces):
            set_rules(&map.job, rules)
        self.summary, self.counts = np.zeros((count, SUMMARY)), np.zeros((count, factors), np.intp)
        map.summary = matrix(self.summary, count, SUMMARY)
        map.counts = <Py_ssize_t*>address(
            self.counts, "lqn", sizeof(Py_ssize_t), count, factors, NULL
        )
        if q > 1 or factors > 1:
            self.products = np.empty((count, q * q + 1, q * q))
            map.products = matrix(self.products, count, (q * q + 1) * q * q)
        cdef Workspace memory = Workspace(count + doubles_for(count, sizeof(Frame)))
        self.kept = columns, sloped, widths, values, roots, held, rules, memory
        memset(memory.start + count, 0, count * sizeof(Frame))
        map.base.sweep_work, map.frames = memory.start, <Frame*>(memory.start + count)
        self.operations, self.n_sets, self.threads = table, count, threads
        self.numbers = self.numbers | {"start": START, "snap": SNAP, "to_public": TO_PUBLIC}
        table.size = table.scratch_size = map.size
        table.cache_size = step_matrix_place(map) + map.size * map.size
        table.model_work, table.calls_python = 3000 + 10.0 * map.size ** 2, replicates > 0
        table.functions[<int>EVALUATE], table.functions[<int>SCORE] = evaluate, score
        table.functions[<int>PRECONDITION] = precondition
        table.functions[<int>TO_PUBLIC], table.functions[<int>CONSTRAIN] = to_public, constrain
        set_shared_operations(self, table)
        table.functions[<int>START], table.functions[<int>SNAP] = start, snap
        if replicates:
            self.expect_by(None)
        cdef Caller caller = Caller(0, threads)
        with nogil:
            for_each(&caller.context, count, prepare, map, 20.0 * (p + q) ** 2 * n / count)
        caller.check()

    def __dealloc__(self):
        cdef Context heap = Context(NULL, 0, 1, NULL, 0, NULL, 0, 0)
        cdef Py_ssize_t i
        for i in range(self.n_sets if self.operations != NULL else 0):
            release(&heap, self.map.frames[i].memory)

    cdef double sweep_work(self, int operation, const Point* point) noexcept:
        return self.map.base.sweep_work[point.set] * (operation == EVALUATE or operation == START)

    def expect_by(self, expectation):
        """Set the Python function that replaces the compiled E-step.

        `expectation` takes the coefficients and the covariance roots in one array, and the
        dispersion. It returns `expected` and `shared` as in groups.pxd, with the matrices of each
        factor in turn, and thirdly the `sensitivities` of each factor in turn, or None without
        REML.
        """
        self.expectation, self.map.expectation = expectation, <void*>expectation

    def set_ridge(self, double ridge):
        """Add `ridge` to the diagonal of the coefficients' information in all later steps."""
        self.map.ridge = ridge

    def frame(self):
        """Return the working design of the map's only data set, as three arrays.

        The first has the offset, the columns of z and the columns of x as its rows. The others are
        the `transform` and the `loadings` of the fixed effects' Basis (frames.pxi).
        """
        cdef const Frame* frame = self.map.frames
        cdef Py_ssize_t p = self.map.p, q = self.map.total_width, rank = frame.terms.rank
        require(self.n_sets == 1, "sets")
        return (
            copied(frame.lines + OFFSET_LINE * frame.n, 1 + q + rank, frame.n),
            copied(frame.terms.transform, rank, p), copied(frame.terms.loadings, p, p)[:, :rank],
        )

    @property
    def slope_turns(self):
        """For each factor of the first data set, the matrix that takes its random-effect terms to
        their orthonormal basis."""
        cdef const Basis* bases = self.map.frames.slopes
        cdef Py_ssize_t i
        return [
            copied(bases[i].transform, bases[i].width, bases[i].width)
            for i in range(self.map.n_factors)
        ]

    def values(self, theta):
        """Return what an E-step at `theta` needs on the first data set: the covariance roots in one
        array, the dispersion, and the constant to add to the E-step's log-likelihood."""
        cdef const MixedMap* map = &self.map
        cdef Py_ssize_t entries = map.size - map.p - map.has_dispersion
        cdef const double* given = vector(theta, map.size)
        cdef double dispersion = dispersion_at(map, map.frames, given)
        memory = np.empty(2 * entries + map.widest * (3 * map.widest + 1))
        cdef double* roots = vector(memory, len(memory))
        ridge_roots(map, map.frames, given, roots, roots + entries, roots + 2 * entries)
        return memory[:entries], dispersion, log_constant(map, map.frames, dispersion)

    def replicates(self, point, means=None, squares=None):
        """Evaluate a point of the first data set in place, and return the score of each Monte Carlo
        replicate and the information on the coefficients.

        A compiled E-step also fills `means` and `squares`, with each group's E[u] and E[u u'].
        """
        cdef const MixedMap* map = &self.map
        cdef Py_ssize_t size = map.size, count = map.job.replicates, p = map.frames.terms.rank
        cdef Points points = new_points(self, point.ids)
        scores, information = np.zeros((count, size)), np.zeros((p, p))
        cdef Replicates request = Replicates(
            matrix(scores, count, size), matrix(information, p, p), NULL, NULL
        )
        if means is not None:
            request.means = matrix(means, map.frames.counts[0], map.q)
            request.squares = matrix(squares, map.frames.counts[0], map.q * map.q)
        require(points.count == 1 and points.points[0].set == 0, "point")
        points.attach({name: getattr(point, name) for name in POINT_ARRAYS})
        points.points[0].request = &request
        points.run(self, EVALUATE, self.threads)
        point.objective[:] = points.objective
        return scores, information

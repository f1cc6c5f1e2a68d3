"""The Python interface to the compiled EM map of a mixed model, _kernels/mixed/mixed_map.pyx."""

from collections.abc import Sequence
from functools import cached_property
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from mixem._kernels.mixed.mixed_map import MixedModelMap
from mixem._support import stacks
from mixem._support.gram import root_of
from mixem._support.numerics import quietly
from mixem._support.types import Floats, Indices, Mask, Random
from mixem.data.sample import Sample
from mixem.families.regression.links import link_of
from mixem.fitting.mixed.columns import Columns
from mixem.models.mixed.effects import Effects, effects_of
from mixem.models.mixed.integral import REPLICATES, Integral, Simulation, Values
from mixem.models.mixed.methods import calculation, simulation
from mixem.models.mixed.model import MixedModel
from mixem.models.mixed.one_factor import hermite_rules
from mixem.models.mixed.rows import Rows
from mixem.solvers.base import Point
from mixem.solvers.compiled import CompiledProblem

_SPACING = 1e-2  # the step for finite differences of the score, in standard errors
FIRST = np.zeros(1, np.intp)  # the ids of a problem with one data set
# Indices of the diagnostic notes in a point's cache, as in _kernels/mixed/frames.pxi.
ERROR, IS_SEPARATED, UNBOUNDED, _NOTES = 0, 1, 2, 3


class Summary(NamedTuple):
    """Summary statistics that the kernel computes for each data set, in the order of
    _kernels/mixed/frames.pxi."""

    total: Floats  # the sum of the weights
    scale: Floats  # the scale of a normal response
    rank: Floats  # the rank of the terms that have free coefficients
    dependent_slopes: Floats  # how many random slopes are linearly dependent
    has_repeats: Floats  # whether some weight is above 1
    has_sizes: Floats  # whether some number of trials or exposure is not 1
    extreme_response: Floats
    extreme_term: Floats
    work: Floats  # roughly the operations of one E-step


class Frame(NamedTuple):
    """One data set in working coordinates, where the covariates are orthonormal over the rows.

    _kernels/mixed/coordinates.pxi defines those coordinates.
    """

    rows: Rows
    turn: Floats  # maps the model's terms to the orthonormal covariates, up to the response's scale
    loadings: Floats  # maps the orthonormal covariates back to the terms


class Replicated(NamedTuple):
    """The result of one E-step, with the score from each of its Monte Carlo replicates."""

    point: Point
    scores: Floats  # a row for each replicate
    information: Floats  # the information matrix of the fixed-effect coefficients


def split_roots(roots: Floats, widths: Sequence[int]) -> list[Floats]:
    """Split a flat array into the (q, q) covariance root of each factor, for each q in `widths`."""
    ends = accumulate(q * q for q in widths)
    return [roots[end - q * q : end].reshape(q, q) for q, end in zip(widths, ends, strict=True)]


class _Expectation:
    """An E-step written in Python, wrapped as a callback for the compiled EM map.

    A Monte Carlo E-step makes `draws` new draws in each replicate. If `draws` is zero, it reweights
    its previous draws.
    """

    def __init__(self, integral: Integral) -> None:
        self.integral, self.draws = integral, 0

    @quietly
    def __call__(self, given: Floats, dispersion: float) -> tuple[Floats, Floats, Floats | None]:
        """Run the E-step at `given`, the coefficients followed by the flattened covariance roots.

        Return a row of results for each replicate, the results that all replicates share, and any
        sensitivities. The rows are NaN if the linear algebra fails.
        """
        integral, p = self.integral, len(self.integral.rows.x)
        values = Values(given[:p], split_roots(given[p:], integral.rows.widths), dispersion)
        each = np.full((REPLICATES if integral.is_simulated else 1, 3 + len(given)), np.nan)
        try:
            if self.draws and isinstance(integral, Simulation):
                found = integral.drawn(values, self.draws)
            else:
                found = integral.expected(values)
        except np.linalg.LinAlgError:
            return each, np.zeros(1 + len(given) - p + p * p), None
        excesses = [excess.reshape(len(excess), -1) for excess in found.excesses]
        each[:] = np.column_stack([found.log_likelihood, found.terms, found.gradient, *excesses])
        shared = [np.zeros(1), *map(np.ravel, found.reliabilities), found.information.ravel()]
        return each, np.concatenate(shared), found.sensitivities


class MixedMap(CompiledProblem):
    """The EM problem of a mixed model, with one run on each data set of a batch.

    `held` marks the fixed entries of the parameter vector of `model`. That model's values are the
    start if `is_given`. With `rng`, the E-step is simulated.

    The members from `frame` to `effects` require a problem with one data set.
    """

    compiled: MixedModelMap

    def __init__(
        self, sample: Sample, bounds: Indices, model: MixedModel, held: Mask, *, is_given: bool,
        tol: float, threads: int, rng: "Random | None",
    ) -> None:  # fmt: skip
        self.sample, self.model, self.held, self.rng = sample, model, held, rng
        self.columns, formula = Columns.of(sample, bounds, model), link_of(model.response).formula
        sloped, self.widths, self.is_normal = model._all_sloped, model._widths, formula == "normal"
        (self.n_factors, self.p), self.q = sloped.shape, self.widths[0]
        roots = np.concatenate([*map(np.ravel, model._square_roots)]) if is_given else None
        replicates = REPLICATES if rng is not None else int(self.n_factors > 1)
        rules = None if self.is_normal or replicates else hermite_rules()
        compiled = MixedModelMap(
            self.columns,
            formula,
            sloped,
            model._theta,
            roots,
            held,
            rules,
            tol,
            replicates,
            model._is_restricted,
            threads,
        )
        super().__init__(compiled, np.arange(len(bounds) - 1), compiled.size)
        self.summary = Summary(*compiled.summary.T)
        self.check()
        if replicates:
            self.expectation = _Expectation(self.integral)
            compiled.expect_by(self.expectation)

    def check(self) -> None:
        """Raise a ValueError if some data set cannot be fitted."""

    def start(self, widens: bool) -> Point:
        """Return the evaluated starting point of each data set.

        With `widens`, the start is moved off any variance of zero.
        """
        point = self.empty_point(self.sets, np.empty((self.count, self.size)))
        return point._replace(objective=self.apply("start", point, flag=widens).objective)

    def notes(self, point: Point) -> Floats:
        """Return the diagnostics in each point's cache, indexed by ERROR,
        IS_SEPARATED and UNBOUNDED."""
        return point.cache[:, 2 * self.size : 2 * self.size + _NOTES]

    def public(self, sets: Indices, thetas: Floats) -> tuple[Floats, Floats]:
        """Convert parameter vectors from working coordinates to those of a MixedModel.

        Also return the square roots of the random effects' covariance matrices, flattened.
        """
        public, roots = np.empty((2, *thetas.shape))
        thetas = np.ascontiguousarray(thetas)
        self.compiled.apply("to_public", sets, theta=thetas, vector=public, update=roots)
        return public, roots[:, self.p : self.p + sum(q * q for q in self.widths)]

    @cached_property
    def frame(self) -> Frame:
        lines, *turns = self.compiled.frame()
        rows = self.model._rows(self.sample, self.threads)
        *designs, x = np.split(lines[1:], np.cumsum(self.widths))
        return Frame(rows.rebased(lines[0], x, designs), *turns)

    @cached_property
    def integral(self) -> Integral:
        """The Python E-step, which integrates over the random effects: by simulation if there is an
        `rng`, and otherwise deterministically."""
        rows = self.frame.rows
        if self.rng is not None:
            return simulation(rows, self.rng)
        return calculation(rows, 1e-7, self.model._is_restricted)

    def values(self, theta: Floats) -> tuple[Values, float]:
        """Convert a working parameter vector to the Values that the Python E-step takes.

        Also return the constant to add to the log-likelihood that this E-step computes.
        """
        roots, dispersion, constant = self.compiled.values(theta)
        coef = theta[: int(self.summary.rank[0])].copy()
        return Values(coef, split_roots(roots, self.widths), dispersion), constant

    def draw_anew(self, draws: int) -> None:
        """Set how many new Monte Carlo draws each replicate makes at every later evaluation.

        With zero, the previous draws are reweighted instead, so that the objective is smooth.
        """
        if self.rng is not None:
            self.expectation.draws = draws

    def replicated(self, theta: Floats, draws: int = 0) -> Replicated:
        """Run one E-step at theta, and return its point and the score of each replicate.

        A simulated E-step makes `draws` new draws in each replicate, or reweights its previous
        draws if `draws` is zero.
        """
        point = self.empty_point(FIRST, theta[None].copy())
        self.draw_anew(draws)
        found = Replicated(point, *self.compiled.replicates(point))
        self.draw_anew(0)
        self.passes += 1
        return found

    def effects(self, theta: Floats) -> list[Effects] | None:
        """Return the posterior moments of each factor's random effects at theta.

        Return None if they cannot be computed, as may happen for a degenerate model.
        """
        values, q, count = self.values(theta)[0], self.q, self.compiled.counts[0, 0]
        if self.compiled.calls_python:
            try:
                moments = self.integral.effects(values)
            except np.linalg.LinAlgError:
                return None
        else:
            point = self.empty_point(FIRST, theta[None].copy())
            moments = [(np.empty((count, q)), np.empty((count, q, q)))]
            self.compiled.replicates(point, *moments[0])
            if not np.isfinite(point.objective[0]):
                return None
        pairs = zip(self.compiled.slope_turns, values.roots, strict=True)
        roots = [turn.T @ root for turn, root in pairs]
        keys = [
            given[np.unique(numbers, return_index=True)[1]]
            for given, numbers in zip(self.sample._factors, self.columns.keys, strict=True)
        ]
        return effects_of(keys, roots, moments)

    def bases(self, point: Point) -> tuple[Floats, Mask]:
        """Return a basis of the free parameter directions at each point, and a mask
        of its valid rows.

        The directions are orthonormal in the metric of the complete-data information, and those of
        the coefficients come first. Rotations of a covariance root are left out, since they do not
        change the covariance.
        """
        inverse = point.cache[:, 2 * self.size + _NOTES :].reshape(-1, self.size, self.size)
        found, is_kept = np.zeros(inverse.shape), np.zeros(point.theta.shape, bool)
        places = list(self.model._layout.slices.values())[1:]
        for place, q in zip(places, (1, *self.widths, 1), strict=False):
            block = inverse[:, place, place]
            if q == 1 or self.held[place].any():
                found[:, place, place], is_kept[:, place] = stacks.square_roots(block)
                continue
            half, root = root_of(block[:, ::q, ::q]), point.theta[:, place].reshape(-1, q, q)
            left, _, right = np.linalg.svd(np.linalg.pinv(half) @ root)
            pairs = np.einsum("nia,nbj->nabij", half @ left, right).reshape(-1, q, q, q * q)
            a, b = np.tril_indices(q)
            rows = slice(place.start, place.start + len(a))
            lengths = np.sqrt(2 + 2 * (a == b))[:, None]
            found[:, rows, place] = (pairs[:, a, b] + pairs[:, b, a]) / lengths
            is_kept[:, rows] = True
        return found, is_kept

    def informations(self, ids: Indices, theta: Floats, basis: Floats, first: int = 0) -> Floats:
        """Return the observed information matrix at each theta, in the directions of its `basis`.

        It comes from central differences of the score. The block of the first `first` directions is
        not computed, and is set to the identity.
        """
        matrices, both = np.tile(np.eye(basis.shape[1]), (len(ids), 1, 1)), ids.repeat(2)
        for j in range(first, basis.shape[1]):
            ends = theta[:, None] + np.array([[-_SPACING], [_SPACING]]) * basis[:, j, None]
            scores = self.evaluate(both, ends.reshape(-1, self.size)).cache[:, : self.size]
            change = (scores[::2] - scores[1::2])[..., None]
            matrices[:, j] = (basis @ change)[..., 0] / (2 * _SPACING)
        matrices[:, :first, first:] = stacks.transposed(matrices[:, first:, :first])
        return stacks.symmetrized(matrices)

"""Python's side of the EM map of a mixed model, which is _kernels/mixed/mixed_map.pyx."""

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

_SPACING = 1e-2  # of differences of the score, in standard errors
FIRST = np.zeros(1, np.intp)  # as the ids of a problem with one set
# The notes in a point's cache, as in _kernels/mixed/frames.pxi.
ERROR, IS_SEPARATED, UNBOUNDED, _NOTES = 0, 1, 2, 3


class Summary(NamedTuple):
    """By data set. _kernels/mixed/frames.pxi says what each is."""

    total: Floats
    scale: Floats
    rank: Floats
    dependent_slopes: Floats
    has_repeats: Floats
    has_sizes: Floats
    extreme_response: Floats
    extreme_term: Floats
    work: Floats


class Frame(NamedTuple):
    """One data set in the coordinates of _kernels/mixed/coordinates.pxi."""

    rows: Rows
    turn: Floats  # makes the rows' x from the terms, but for the scale
    loadings: Floats  # and the reverse


class Replicated(NamedTuple):
    """One evaluation."""

    point: Point
    scores: Floats  # of each replicate
    information: Floats  # on the coefficients


def split_roots(roots: Floats, widths: Sequence[int]) -> list[Floats]:
    """Each factor's, from one array."""
    ends = accumulate(q * q for q in widths)
    return [roots[end - q * q : end].reshape(q, q) for q, end in zip(widths, ends, strict=True)]


class _Expectation:
    """An E-step in Python, as the kernel calls it. A simulation makes so many new `draws`, or else
    weighs its last ones."""

    def __init__(self, integral: Integral) -> None:
        self.integral, self.draws = integral, 0

    @quietly
    def __call__(self, given: Floats, dispersion: float) -> tuple[Floats, Floats, Floats | None]:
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
    """A run on each data set. `held` is over the theta of `model`, whose values are the start if it
    `is_given`. With `rng` the E-step is simulated.

    The members from `frame` to `effects` are for a problem with one data set.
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
        point = self.empty_point(self.sets, np.empty((self.count, self.size)))
        return point._replace(objective=self.apply("start", point, flag=widens).objective)

    def notes(self, point: Point) -> Floats:
        return point.cache[:, 2 * self.size : 2 * self.size + _NOTES]

    def public(self, sets: Indices, thetas: Floats) -> tuple[Floats, Floats]:
        """The thetas of the MixedModels, and the roots of their covariances."""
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
        rows = self.frame.rows
        if self.rng is not None:
            return simulation(rows, self.rng)
        return calculation(rows, 1e-7, self.model._is_restricted)

    def values(self, theta: Floats) -> tuple[Values, float]:
        """As the integral takes them, and what its log-likelihood lacks."""
        roots, dispersion, constant = self.compiled.values(theta)
        coef = theta[: int(self.summary.rank[0])].copy()
        return Values(coef, split_roots(roots, self.widths), dispersion), constant

    def draw_anew(self, draws: int) -> None:
        """So many in each replicate, at each evaluation from now on. With zero, a simulation weighs
        its last draws instead, so that the objective is smooth."""
        if self.rng is not None:
            self.expectation.draws = draws

    def replicated(self, theta: Floats, draws: int = 0) -> Replicated:
        point = self.empty_point(FIRST, theta[None].copy())
        self.draw_anew(draws)
        found = Replicated(point, *self.compiled.replicates(point))
        self.draw_anew(0)
        self.passes += 1
        return found

    def effects(self, theta: Floats) -> list[Effects] | None:
        """None if the model is too extreme for them, as a degenerate one may be."""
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
        """For each row of the point, directions that are orthonormal by the complete-data
        information, those of the coefficients first, and a mask of those that count. They leave out
        the turning of a root, which does not change its covariance."""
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
        """Observed, at each theta along its basis. Between the directions before `first`, the
        identity stands in."""
        matrices, both = np.tile(np.eye(basis.shape[1]), (len(ids), 1, 1)), ids.repeat(2)
        for j in range(first, basis.shape[1]):
            ends = theta[:, None] + np.array([[-_SPACING], [_SPACING]]) * basis[:, j, None]
            scores = self.evaluate(both, ends.reshape(-1, self.size)).cache[:, : self.size]
            change = (scores[::2] - scores[1::2])[..., None]
            matrices[:, j] = (basis @ change)[..., 0] / (2 * _SPACING)
        matrices[:, :first, first:] = stacks.transposed(matrices[:, first:, :first])
        return stacks.symmetrized(matrices)

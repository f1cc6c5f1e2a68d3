"""The EM map of a state space (C 3.2.3), and its score.

The model is three regressions: of each state on the last, of each row on its state, and of the
first state on a constant. Each has coefficients and a covariance, and the same steps.

EM's step on a covariance shrinks with its square, so it crawls toward a variance of zero. The fast
solvers take a step on its root, with the information of the smoothed disturbances.
"""

from typing import NamedTuple

import numpy as np

from mixem._support.gram import diagonals, mirrored, outer, sandwich, spanned_inverse
from mixem._support.layout import Layout
from mixem._support.numerics import quietly
from mixem._support.types import Floats, Indices, Mask
from mixem.data.series import Series
from mixem.fitting.state_space.entries import Coefficients, Root
from mixem.models.state_space import COVARIANCES, StateSpace
from mixem.solvers.base import Point, Problem

COEFFICIENTS = ("transition", "observation", "initial_mean")
# EM's information on coefficients is the inverse covariance, which has no bound. It is held below
# so many times that of one smoothed disturbance, since a row tells of no more rows than that.
_MEMORY = 100.0


class Sums(NamedTuple):
    """Of one regression, with a model axis."""

    pull: Floats  # the gradient in the coefficients
    stretch: Floats  # twice that in the covariance
    information: Floats  # on the disturbances, summed
    products: Floats  # of the regressors


def result_layout(m: int, d: int) -> Layout:
    """The kernel's, with the log-likelihood in the place of a weight. Sums are `seen` where they
    come from the smoothed means, and `unseen` from their covariances."""
    sums = {
        "transition": (m, m),
        "observation": (d, m),
        "moves": (m, m),
        "noise": (d, d),
        "products": (m, m),
    }
    shapes: dict[str, tuple[int, ...]] = {
        f"{part}_{name}": sums[name] for part in ("seen", "unseen") for name in sums
    }
    ends = dict.fromkeys(["first_square", "first_information", "last_products"], (m, m))
    return Layout(1, {**shapes, "first_pull": (m, 1), **ends})


def sums_of(layout: Layout, results: Floats, count: float) -> list[Sums]:
    """From the results of `count` series."""
    *own, first, square, information, last = layout.params(results).values()
    seen, unseen, products = own[:5], own[5:], own[4] + own[9]
    constant = np.full((len(results), 1, 1), count)
    return [
        Sums(seen[0] - unseen[0], seen[2] - unseen[2], unseen[2], products - last),
        Sums(seen[1] - unseen[1], seen[3] - unseen[3], unseen[3], products),
        Sums(first, square - information, information, constant),
    ]


def gathered(transition: Floats, moves: Floats) -> list[Floats]:
    """The covariance of what 1, 2, ... m steps add to a state. By then each has reached the
    rows."""
    found = [moves]
    for _ in range(transition.shape[-1] - 1):
        found.append(moves + sandwich(transition, found[-1]))
    return found


class StateSpaceMap(Problem):
    """Its thetas have roots in the place of the covariances. The memo is the kernel's results.

    With no more series than states, a free first state could take rows' values exactly, where the
    likelihood has no bound. Its covariance is then `lifted`: the root's, plus what is `gathered` in
    m steps before the first row.
    """

    has_score = True

    def __init__(
        self,
        series: Series,
        start: StateSpace,
        held: Mask,
        count: int,
        *,
        textbook: bool,
        may_lift: bool,
    ) -> None:
        self.series, self.layout, self.m, self.held = series, start._layout, start._m, held
        super().__init__(count, self.layout.size, int((~held).sum()), series.threads)
        self.textbook, self.results = textbook, result_layout(start._m, start._d)
        params, masks = start.params, self.layout.params(held)
        self.coefficients = [
            Coefficients(~masks[name].reshape(len(masks[name]), -1)) for name in COEFFICIENTS
        ]
        self.roots = [Root(params[name], masks[name]) for name in COVARIANCES]
        self.has_few_series = len(series.lengths) <= self.m
        self.could_lift = self.has_few_series and not masks["initial_covariance"].any()
        self.is_lifted = self.could_lift and may_lift
        if self.is_lifted:
            first = params["initial_covariance"]
            least = gathered(params["transition"], params["state_covariance"])[-1]
            self.is_lifted = bool(np.linalg.eigvalsh(first - least)[0] >= -1e-12 * first.max())
        self.total, self.rows = float(series.weights.sum()), float(series.weights @ series.lengths)
        moves = self.rows + self.total * (self.m * self.is_lifted - 1)
        self.counts = [max(moves, 1e-300), self.rows, self.total]
        steps = series.log_steps
        self.constant = (
            0.0 if steps is None else float(series.weights.repeat(series.lengths) @ steps)
        )

    def _pairs(self, theta: Floats) -> list[tuple[Floats, Floats]]:
        """Views: of each regression, the coefficients as a matrix and the covariance or its
        root."""
        own = self.layout.params(theta)
        own["initial_mean"] = own["initial_mean"][..., None]
        return [(own[a], own[b]) for a, b in zip(COEFFICIENTS, COVARIANCES, strict=True)]

    def working(self, public: Floats) -> Floats:
        pairs = self._pairs(theta := public.copy())
        if self.is_lifted:
            pairs[2][1][:] -= gathered(*pairs[0])[-1]
        for (_, covariance), root in zip(pairs, self.roots, strict=True):
            covariance[:] = root.root(covariance)
        return theta

    def public(self, theta: Floats) -> Floats:
        pairs = self._pairs(public := theta.copy())
        for (_, own), root in zip(pairs, self.roots, strict=True):
            own[:] = root.values if root.is_held else root.covariance(own)
        if self.is_lifted:
            pairs[2][1][:] += gathered(*pairs[0])[-1]
        return public

    def sums(self, point: Point) -> list[Sums]:
        return sums_of(self.results, point.memo, self.total)

    def _lift(self, public: Floats, results: Floats) -> None:
        """Add the steps before the first row to the results, as if they were rows without cells."""
        (transition, moves), own = self._pairs(public)[0], self.results.params(results)
        stretch, information = (
            own["first_square"] - own["first_information"],
            own["first_information"],
        )
        back = transition.swapaxes(1, 2)
        for last in [*gathered(transition, moves)[-2::-1], 0 * moves]:
            own["seen_transition"] += stretch @ transition @ last
            own["seen_moves"] += stretch + information
            own["unseen_moves"] += information
            stretch, information = sandwich(back, stretch), sandwich(back, information)
            own["last_products"] -= self.total * last + sandwich(last, stretch)

    @quietly
    def swept(self, ids: Indices, theta: Floats) -> Point:
        """Without an update."""
        results = self.series.run(public := self.public(theta), self.m, "statistics").sum(axis=1)
        if self.is_lifted:
            self._lift(public, results)
        objective = np.where(
            np.isfinite(results).all(axis=1), results[:, 0] + self.constant, -np.inf
        )
        results[objective == -np.inf] = 0
        np.add.at(self.passes, ids, 1)
        counts, collapsed = np.full((len(ids), 1), self.rows), np.zeros((len(ids), 1), np.intc)
        return Point(ids, theta, objective, theta.copy(), counts, collapsed, results)

    @quietly
    def evaluate(self, ids: Indices, theta: Floats) -> Point:
        point = self.swept(ids, theta)
        point.update[:] += self.precondition(point, self.score(point))
        if self.textbook:
            self._maximize(point)
        self.repair(point, point.update)
        return point

    def _maximize(self, point: Point) -> None:
        """EM's closed forms, where there are any. The first mean keeps its exact step."""
        each = zip(
            self._pairs(point.theta), self._pairs(point.update), self.sums(point), strict=True
        )
        for index, ((before, own), (after, new), sums) in enumerate(each):
            coefficients, root, covariance = (
                self.coefficients[index],
                self.roots[index],
                own @ own.swapaxes(1, 2),
            )
            crossed, change = covariance @ sums.pull, 0 * before
            if index < 2 or not self.is_lifted:
                precision = self._precision(covariance, sums, self.counts[index], 1e10)
                change = coefficients.step(precision, sums.products, sums.pull)
                after[:] = before + change
            if not (root.is_held or root.is_tied):
                shift = (change @ sums.products / 2 - crossed) @ change.swapaxes(1, 2)
                scatter = covariance @ sums.stretch @ covariance + shift + shift.swapaxes(1, 2)
                found = root.root(
                    np.nan_to_num(covariance + mirrored(scatter) / self.counts[index])
                )
                new[:] = np.where(root.free, found, own)

    def _precision(self, covariance: Floats, sums: Sums, count: float, memory: float) -> Floats:
        return spanned_inverse(
            covariance + spanned_inverse(sums.information * (memory / count))[0]
        )[0]

    def overshoots(self, ids: Indices) -> Mask:
        return np.ones(len(ids), bool)

    def repair(self, point: Point, theta: Floats) -> Floats:
        for index, root in enumerate(self.roots):
            if root.is_tied:
                root.restore(self.sums(point)[index].information, self._pairs(theta)[index][1])
        return theta

    @quietly
    def score(self, point: Point) -> Floats:
        score = np.zeros(point.theta.shape)
        each = zip(self._pairs(point.theta), self._pairs(score), self.sums(point), strict=True)
        for index, ((_, own), (for_coefficients, for_root), sums) in enumerate(each):
            for_coefficients[:] = sums.pull * self.coefficients[index].free
            if not (root := self.roots[index]).is_held:
                for_root[:] = root.tangent(sums.information, own, sums.stretch @ own)
        return score

    @quietly
    def precondition(self, point: Point, vector: Floats) -> Floats:
        each = zip(self._pairs(point.theta), self._pairs(vector), self.sums(point), strict=True)
        for index, ((_, own), (for_coefficients, for_root), sums) in enumerate(each):
            coefficients, root = self.coefficients[index], self.roots[index]
            if coefficients.is_held:
                for_coefficients[:] = 0
            elif index == 2:  # in which the likelihood is quadratic
                for_coefficients[:] = coefficients.step(sums.information, None, for_coefficients)
            else:
                precision = self._precision(
                    own @ own.swapaxes(1, 2), sums, self.counts[index], _MEMORY
                )
                for_coefficients[:] = coefficients.step(precision, sums.products, for_coefficients)
            gradient = root.tangent(sums.information, own, for_root)
            for_root[:] = 0 if root.is_held else root.step(2 * sums.information, None, gradient)
        return vector

    def tol_factor(self, point: Point) -> Floats:
        return np.full(len(point.ids), 1e-2)

    @quietly
    def escapes(self, point: Point) -> list[tuple[Indices, Floats]]:
        """A root of zero has no gradient, even where its variance would gain by growing."""
        theta, rows = point.theta.copy(), np.zeros(len(point.ids), bool)
        each = zip(self.roots, self._pairs(theta), self.sums(point), self.counts, strict=True)
        for root, (_, own), sums, count in each:
            if root.is_held or root.is_tied:
                continue
            scale = np.nan_to_num(diagonals(sums.information) ** -0.5, posinf=0)
            values, axes = np.linalg.eigh(sums.stretch * root.free * outer(scale))
            if (gains := values[:, -1] > 1e-3).any():
                added = outer(scale * axes[..., -1]) * (0.01 * count)
                wider = root.root((own @ own.swapaxes(1, 2) + added)[gains])
                own[gains], rows = np.where(root.free, wider, own[gains]), rows | gains
        return [(rows.nonzero()[0], theta[rows])] if rows.any() else []

    def nearness_to_zero(self, point: Point) -> dict[str, float]:
        """For each covariance of one model, about the log-likelihood that lies between its least
        free variance and zero."""
        found = {}
        each = zip(COVARIANCES, self.roots, self._pairs(point.theta), self.sums(point), strict=True)
        for name, root, (_, own), sums in each:
            if (free := root.free.diagonal() & (sums.information[0].diagonal() > 0)).any():
                own, information = (
                    own[0][np.ix_(free, free)],
                    sums.information[0][np.ix_(free, free)],
                )
                found[name] = float(np.linalg.eigvalsh(own.T @ information @ own)[0])
        return found

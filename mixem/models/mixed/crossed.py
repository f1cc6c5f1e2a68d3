"""With several factors, all effects are one integral. It is taken about their joint mode."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from mixem._kernels.mixed.crossed import Posterior, responses
from mixem._support.gram import outer
from mixem._support.numerics import quietly
from mixem._support.types import Floats
from mixem.models.mixed.integral import Effects, Expected, Integral, Values, require_finite
from mixem.models.mixed.rows import Rows, combined
from mixem.models.mixed.sparse import Pattern

_MOST_TRIALS = 300
_NEAR = 1e-2  # Newton's decrement, below which a step cannot lose but by rounding


class Crossing:
    """Which effects each row has. `places` are those of each factor, (groups, effects)."""

    def __init__(self, rows: Rows) -> None:
        ends = np.cumsum(np.multiply(rows.counts, rows.widths))
        places = [
            np.arange(end - count * width, end).reshape(count, width)
            for end, count, width in zip(ends, rows.counts, rows.widths, strict=True)
        ]
        effects = np.vstack([own[group].T for own, group in zip(places, rows.groups, strict=True)])
        self.rows, self.pattern = rows, Pattern(effects, int(ends[-1]))
        self.places = [self.pattern.numbers[own] for own in places]
        self.last_mode = np.zeros(self.pattern.size)


class Sums(NamedTuple):
    """Over points, or their means, with an axis of chains. A point counts as where a Newton step
    from it would lead, as in _kernels/mixed/groups.pyx."""

    totals: Floats  # the log-posterior, the own terms, and the coefficients' slopes
    gradient: Floats
    newton: Floats
    products: Floats  # of the step and the shift, in each group of each factor in turn


class Laplace:
    """The normal approximation at the mode. Its points are whitened, with a row for each."""

    @quietly
    def __init__(self, crossing: Crossing, values: Values) -> None:
        rows, self.pattern = crossing.rows, crossing.pattern
        self.rows, self.places, self.dispersion = rows, crossing.places, values.dispersion
        pairs = zip(values.roots, rows.designs, strict=True)
        self.z = np.vstack([np.einsum("ab,an->bn", root, design) for root, design in pairs])
        self.fixed = rows.offset + combined(values.coef, rows.x)
        self._climb(crossing.last_mode)
        crossing.last_mode = self.mode
        self.posterior = Posterior(
            rows.link.formula, self.dispersion, rows.cells, rows.x, self.z, self.fixed,
            self.pattern.effects, self.pattern.columns, self.factor, self.mode, rows.threads,
        )  # fmt: skip

    def _predictor(self, u: Floats) -> Floats:
        return (self.z * u[self.pattern.effects]).sum(axis=0)  # type: ignore[no-any-return]

    def _at(self, u: Floats) -> tuple[float, Floats, Floats]:
        rows, predictor = self.rows, self.fixed + self._predictor(u)
        logs, slopes, curvatures = rows.weights * responses(
            rows.link.formula, self.dispersion, rows.cells, predictor
        )
        return float(logs.sum() - (u * u).sum() / 2), slopes, curvatures

    def _climb(self, start: Floats) -> None:
        """Newton's method, from the last mode if that is better than no effects."""
        solved = self.pattern.columns.solved
        mode = max((0 * start, start), key=lambda u: self._at(u)[0])
        self.height, step, last = -np.inf, 0 * mode, np.inf
        for trial in range(_MOST_TRIALS):
            height, slopes, self.curvatures = self._at(mode + step)
            if not (last < _NEAR or height >= self.height - 1e-12 * abs(self.height)):
                step /= 2
                continue
            self.height, self.mode = height, (mode := mode + step)
            if not (trial and self.rows.is_normal):
                self.factor = self.pattern.factor(self.z, self.curvatures)
            whitened = solved(
                self.factor, (self.pattern.summed(self.z, slopes) - mode)[None], False
            )
            decrement = float((whitened**2).sum())
            if decrement < 1e-12 or last / 2 < decrement < _NEAR:  # or rounding is all that is left
                return
            step, last = solved(self.factor, whitened, True)[0], decrement
            if not self.rows.is_normal and (reach := abs(self._predictor(step)).max()) > 1:
                step *= (1 + np.log(reach)) / reach
        require_finite(np.nan)

    @property
    def log_likelihood(self) -> float:
        return self.height - self.pattern.log_determinant(self.factor)

    def excess(self, points: Floats) -> tuple[Floats, Floats]:
        """Of the log-posterior over the approximation's, and its gradient."""
        totals, gradient = self.posterior.at(points, False)
        return self._excess(totals, points), gradient + points

    def _excess(self, totals: Floats, points: Floats) -> Floats:
        return totals[:, 0] - self.height + (points * points).sum(axis=1) / 2  # type: ignore[no-any-return]

    def weighed(self, points: Floats) -> tuple[Floats, Sums]:
        """The excess, and each point's terms."""
        totals, gradient, shift, newton = self.posterior.at(points, True)
        products = [
            (newton[:, own, None] * shift[:, own[:, None]]).reshape(len(points), -1)
            for own in self.places
        ]
        return self._excess(totals, points), Sums(totals, gradient, newton, np.hstack(products))

    @cached_property
    def covariances(self) -> list[Floats]:
        return self.pattern.covariances(self.factor, self.places)

    def moments(self, means: Sums) -> Effects:
        """With an axis of chains."""
        found, first = [], 0
        for own, covariance in zip(self.places, self.covariances, strict=True):
            mode, step = self.mode[own], means.newton[:, own]
            products = means.products[:, first : (first := first + covariance.size)]
            shifts = step[..., None] * mode[:, None]
            squares = products.reshape(-1, *covariance.shape) + shifts + shifts.swapaxes(2, 3)
            found.append((mode + step, covariance + outer(mode) + squares))
        return found

    def expected(self, means: Sums, is_restricted: bool = False) -> Expected:
        x, weighted = self.rows.x, self.rows.x * self.curvatures
        sides = np.array([self.pattern.summed(self.z, line) for line in weighted])
        crossed = self.pattern.columns.solved(
            self.factor, sides.reshape(len(x), len(self.mode)), False
        )
        found = Expected(
            np.full(len(means.totals), self.log_likelihood),
            means.totals[:, 1:3],
            means.totals[:, 3:] - np.einsum("ce,pe->cp", means.gradient, crossed),
            [(own - np.eye(own.shape[-1])).sum(axis=1) for _, own in self.moments(means)],
            np.einsum("an,bn->ab", weighted, x) - np.einsum("ae,be->ab", crossed, crossed),
            [(np.eye(own.shape[-1]) - own).sum(axis=0) for own in self.covariances],
        )
        require_finite(found.log_likelihood, found.gradient, *found.excesses)
        if not is_restricted:
            return found
        moves = self.pattern.columns.solved(self.factor, crossed, True).T
        order = np.concatenate([places.ravel() for places in self.places])
        return found._replace(sensitivities=np.ascontiguousarray(moves[order]))


class NormalCrossed(Integral):
    """For a normal response the approximation is exact."""

    def __init__(self, rows: Rows, is_restricted: bool) -> None:
        super().__init__(rows)
        self.crossing, self.is_restricted = Crossing(rows), is_restricted

    def _at_mode(self, values: Values) -> tuple[Laplace, Sums]:
        laplace = Laplace(self.crossing, values)
        return laplace, laplace.weighed(np.zeros((1, len(laplace.mode))))[1]

    def expected(self, values: Values) -> Expected:
        found = Laplace.expected(*self._at_mode(values), self.is_restricted)
        # The residuals' mean squares include the effects' uncertainty.
        found.terms[:, 0] += sum(map(np.trace, found.reliabilities)) / (2 * values.dispersion)
        return found

    def effects(self, values: Values) -> Effects:
        return [(mean[0], square[0]) for mean, square in Laplace.moments(*self._at_mode(values))]

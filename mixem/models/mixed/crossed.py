"""The Laplace approximation for mixed models with several grouping factors.

With several factors the likelihood is one integral over all random effects, which is taken about
their joint posterior mode.
"""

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
_NEAR = 1e-2  # below this Newton decrement, a step can lower the objective only by rounding


class Crossing:
    """The sparsity structure of crossed random effects: which effects enter each row.

    `places[f]` is `(groups, effects)`, the positions of factor f's effects in the vector of all
    effects. `last_mode` is the starting point of the next search for the mode.
    """

    def __init__(self, rows: Rows) -> None:
        ends = np.cumsum(np.multiply(rows.counts, rows.widths))
        places = [
            np.arange(end - count * width, end).reshape(count, width)
            for end, count, width in zip(ends, rows.counts, rows.widths, strict=True)
        ]
        effects = np.vstack(
            [positions[group].T for positions, group in zip(places, rows.groups, strict=True)]
        )
        self.rows, self.pattern = rows, Pattern(effects, int(ends[-1]))
        self.places = [self.pattern.numbers[positions] for positions in places]
        self.last_mode = np.zeros(self.pattern.size)


class Sums(NamedTuple):
    """The E-step's terms at draws of the random effects, or their means, with a row per chain.

    To reduce variance, each draw is replaced by the point to which a Newton step from it would
    lead, as in _kernels/mixed/groups.pyx.
    """

    # The log-posterior, two terms for the dispersion, and the gradient in the coefficients.
    totals: Floats
    gradient: Floats  # of the log-posterior, in whitened coordinates
    newton: Floats  # the draw's shift from the mode, after the Newton step
    # Outer products of `newton` and the draw's shift, for each group of each factor.
    products: Floats


class Laplace:
    """The normal (Laplace) approximation to the posterior of all random effects, at its mode.

    The effects u are standard normal a priori. The approximation has the precision I + Z'WZ = L L',
    where W holds the rows' curvatures. Arguments named `points` have a row w for each point, in
    whitened coordinates: u = mode + inverse(L') w.
    """

    @quietly
    def __init__(self, crossing: Crossing, values: Values) -> None:
        rows, self.pattern = crossing.rows, crossing.pattern
        self.rows, self.places, self.dispersion = rows, crossing.places, values.dispersion
        pairs = zip(values.roots, rows.designs, strict=True)
        self.z = np.vstack([np.einsum("ab,an->bn", root, design) for root, design in pairs])
        self.fixed = rows.offset + combined(values.coef, rows.x)
        self._find_mode(crossing.last_mode)
        crossing.last_mode = self.mode
        self.posterior = Posterior(
            rows.link.formula, self.dispersion, rows.observed, rows.x, self.z, self.fixed,
            self.pattern.effects, self.pattern.columns, self.factor, self.mode, rows.threads,
        )  # fmt: skip

    def _predictor(self, u: Floats) -> Floats:
        """Return Z u, the random effects' part of each row's linear predictor."""
        return (self.z * u[self.pattern.effects]).sum(axis=0)  # type: ignore[no-any-return]

    def _at(self, u: Floats) -> tuple[float, Floats, Floats]:
        """Return the log-posterior at the effects u, up to a constant, and the slope and curvature
        of each row's weighted log-density in its linear predictor.
        """
        rows, predictor = self.rows, self.fixed + self._predictor(u)
        logs, slopes, curvatures = rows.weights * responses(
            rows.link.formula, self.dispersion, rows.observed, predictor
        )
        return float(logs.sum() - (u * u).sum() / 2), slopes, curvatures

    def _find_mode(self, start: Floats) -> None:
        """Find the posterior mode by damped Newton steps, from `start` or zero, whichever is
        better.

        Sets `mode`, `height` (the log-posterior there), `curvatures` and the Cholesky `factor`.
        """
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
            # Converged, or only rounding error is left.
            if decrement < 1e-12 or last / 2 < decrement < _NEAR:
                return
            step, last = solved(self.factor, whitened, True)[0], decrement
            if not self.rows.is_normal and (reach := abs(self._predictor(step)).max()) > 1:
                step *= (1 + np.log(reach)) / reach
        require_finite(np.nan)

    @property
    def log_likelihood(self) -> float:
        """The Laplace approximation to the log-likelihood: height - log det(I + Z'WZ) / 2."""
        return self.height - self.pattern.log_determinant(self.factor)

    def excess(self, points: Floats) -> tuple[Floats, Floats]:
        """Return the log-posterior minus its normal approximation at each point, and the gradient
        of that difference.
        """
        totals, gradient = self.posterior.at(points, False)
        return self._excess(totals, points), gradient + points

    def _excess(self, totals: Floats, points: Floats) -> Floats:
        return totals[:, 0] - self.height + (points * points).sum(axis=1) / 2  # type: ignore[no-any-return]

    def weighed(self, points: Floats) -> tuple[Floats, Sums]:
        """Return each point's excess (the log-posterior minus its normal approximation), and its
        terms of the E-step.
        """
        totals, gradient, shift, newton = self.posterior.at(points, True)
        products = [
            (newton[:, places, None] * shift[:, places[:, None]]).reshape(len(points), -1)
            for places in self.places
        ]
        return self._excess(totals, points), Sums(totals, gradient, newton, np.hstack(products))

    @cached_property
    def covariances(self) -> list[Floats]:
        """Each factor's posterior covariance matrices of u by group, under the approximation."""
        return self.pattern.covariances(self.factor, self.places)

    def moments(self, means: Sums) -> Effects:
        """Return each factor's posterior E[u] and E[u u'] by group, with a first axis of chains."""
        found, first = [], 0
        for places, covariance in zip(self.places, self.covariances, strict=True):
            mode, step = self.mode[places], means.newton[:, places]
            products = means.products[:, first : (first := first + covariance.size)]
            shifts = step[..., None] * mode[:, None]
            squares = products.reshape(-1, *covariance.shape) + shifts + shifts.swapaxes(2, 3)
            found.append((mode + step, covariance + outer(mode) + squares))
        return found

    def expected(self, means: Sums, is_restricted: bool = False) -> Expected:
        """Assemble the E-step's expectations from the means over the draws.

        With `is_restricted`, the result also has the sensitivities that REML needs.
        """
        x, weighted = self.rows.x, self.rows.x * self.curvatures
        sides = np.array([self.pattern.summed(self.z, line) for line in weighted])
        crossed = self.pattern.columns.solved(
            self.factor, sides.reshape(len(x), len(self.mode)), False
        )
        found = Expected(
            np.full(len(means.totals), self.log_likelihood),
            means.totals[:, 1:3],
            means.totals[:, 3:] - np.einsum("ce,pe->cp", means.gradient, crossed),
            [(square - np.eye(square.shape[-1])).sum(axis=1) for _, square in self.moments(means)],
            np.einsum("an,bn->ab", weighted, x) - np.einsum("ae,be->ab", crossed, crossed),
            [(np.eye(block.shape[-1]) - block).sum(axis=0) for block in self.covariances],
        )
        require_finite(found.log_likelihood, found.gradient, *found.excesses)
        if not is_restricted:
            return found
        moves = self.pattern.columns.solved(self.factor, crossed, True).T
        order = np.concatenate([places.ravel() for places in self.places])
        return found._replace(sensitivities=np.ascontiguousarray(moves[order]))


class NormalCrossed(Integral):
    """The E-step of a normal response with several factors, where Laplace's method is exact."""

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

"""The EM steps of a user's exponential family, whose formulas are in Python and whose sweep is
compiled.

The encoded rows and the statistics are as in _kernels/families/univariate.pxd. The cache holds the
statistics without the counts. Each parameter, and each statistic's mean, is an array
(models, k, d). Derivatives are taken by finite differences. The parameters have no declared ranges,
so only the density can tell which values are valid.
"""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from mixem._kernels.engine.operations import Points
from mixem._kernels.families.univariate import LinearSweep
from mixem._support.layout import Layout
from mixem._support.numerics import quietly
from mixem._support.types import Floats, Indices, Mask, Params
from mixem.data.batch import Batch
from mixem.families.adapter import NO_COUNT, UserSteps
from mixem.families.bound import Binding, Overrides, State, Step
from mixem.families.density import Model
from mixem.families.encoded import average_row, prior_rows
from mixem.families.table_density import TableDensity
from mixem.families.univariate import differences
from mixem.families.univariate.base import entries_of_columns

_IMPOSSIBLE = -1e200  # stands for a coefficient of -inf, as in _kernels/families/encoded.pxd
# The limit on scoring steps. From a poor start, each may have to be shortened a few times.
_SCORING_STEPS = 60
_LARGEST_TERMS = 1e11  # a log-density with larger terms than this is mostly rounding error

Arrays = Sequence[Any]
UserFamily = Any  # a subclass of ExponentialFamily


def _tuple(family: UserFamily, method: str, *arguments: Any, **params: Any) -> Arrays:
    """Call one of the user's methods, and check that it returns a tuple or a list."""
    if not isinstance(parts := getattr(family, method)(*arguments, **params), tuple | list):
        raise TypeError(f"{type(family).__name__}.{method} must return a tuple of arrays")
    return parts


def coefficients(family: UserFamily, values: Arrays) -> list[Any]:
    """Return the natural parameters, followed by minus the log partition function."""
    params = dict(zip(family.parameters, values, strict=True))
    natural = [np.maximum(part, _IMPOSSIBLE) for part in _tuple(family, "natural", **params)]
    return [*natural, -family.log_partition(**params)]


class PythonDensity(TableDensity):
    """The E-step of a user's exponential family. Python computes the sufficient statistics and the
    natural parameters, and the compiled linear kernel sweeps them."""

    kernel: LinearSweep
    sufficient = True

    @quietly
    def __init__(self, family: UserFamily, layout: Layout, d: int) -> None:
        self.family = family
        self.blocks = 1 + len(_tuple(family, "statistics", np.full((1, 1), 0.5)))
        super().__init__(layout, d, LinearSweep(layout.k, d, self.blocks - 1))

    @quietly
    def encode(self, batch: Batch) -> Batch:
        x, _, counted, outside = self.family._cells(batch.sample)
        blocks = [*_tuple(self.family, "statistics", x), *[1.0] * (counted is not None)]
        columns = np.empty((len(blocks), self.d, len(x)))  # by column, as the kernel reads them
        for block, values in zip(columns, blocks, strict=True):
            block.T[:] = values if counted is None else np.where(counted, values, 0)
        logs = self.family.log_base(x) + np.zeros(x.shape)
        log_base = logs.sum(axis=1, where=True if counted is None else counted)
        if outside is not None:
            log_base[outside] = -np.inf
        return batch.recoded(columns.reshape(len(blocks) * self.d, len(x)).T, log_base=log_base)

    @quietly
    def prepare(self, theta: Floats, sets: Indices, *, given: bool) -> Model:
        factor = np.empty((len(theta), self.k, self.blocks, self.d))
        found = coefficients(self.family, [*self.layout.params(theta).values()])
        for index, values in enumerate(found):
            factor[:, :, index] = values
        return [self.log_weights(theta, np.isfinite(factor)), factor.reshape(len(theta), -1)]

    def kernel_of(self, k: int) -> LinearSweep:
        return self.kernel.resized(k)


class PythonSteps(UserSteps):
    """The M-step, the score and the information of a user's exponential family."""

    exact_em = True

    def __init__(self, family: UserFamily, binding: Binding) -> None:
        density = PythonDensity(family, binding.layout, binding.data_summary.batch.d)
        super().__init__(binding, density, density.width - 1 - density.k)
        self.family, self.shrinkage = family, prior_rows(family, binding.prior)
        self.average = average_row(density.kernel.resized(1), self.rows)
        self.blocks = density.blocks
        self.free = None
        if not binding.fixed.keys().isdisjoint(family.parameters):
            self.free = [binding.free(name)[:, None] for name in family.parameters]

    def overrides(self, textbook: bool) -> Overrides:
        further = {"score": self._score, "precondition": self._precondition}
        if self.shrinkage:
            further["log_prior"] = self._log_prior
        return super().overrides(textbook) | further

    def _values(self, theta: Floats) -> Arrays:
        """Return views of the family's parameters in theta, as a list in their declared order."""
        return [*self.layout.params(theta).values()]

    def _means(self, sums: Floats) -> tuple[Arrays, Floats]:
        """Convert weighted sums of the sufficient statistics to their means per observation.

        Returns those means, and the number of observations behind them.
        """
        *blocks, sizes = sums.reshape(len(sums), -1, self.blocks, self.batch.d).transpose(
            2, 0, 1, 3
        )
        sizes = np.where(sizes > NO_COUNT, sizes, 0)
        return [block / sizes for block in blocks], sizes

    def _objective(self, means: Arrays, values: Arrays) -> Floats:
        """Return the complete-data log-likelihood per observation, without the log base measure:
        natural @ means - log_partition."""
        *natural, constant = coefficients(self.family, values)
        total: Floats = sum(a * b for a, b in zip(natural, means, strict=True)) + constant
        return total

    def _estimate(self, means: Arrays) -> Params:
        """Call the user's `estimate` on the statistics' means, and check its result."""
        found, names = self.family.estimate(*means), self.family.parameters
        if not isinstance(found, Mapping) or set(found) != set(names):
            kind = type(self.family).__name__
            raise TypeError(f"{kind}.estimate must return a dict of {', '.join(names)}")
        return {name: found[name] for name in names}

    def _information(self, means: Arrays) -> Sequence[Arrays]:
        """Return the complete-data information per observation.

        It is evaluated at the estimate from these means, where the Hessian is sure to be negative
        definite.
        """
        estimate = [*self._estimate(means).values()]
        return differences.curvature(partial(self._objective, means), estimate)

    @quietly
    def guess(self, sets: Indices) -> Params:
        return self._estimate(self._means(self.average[sets])[0])

    @quietly
    def _log_prior(self, points: Points) -> None:
        """Set the log of the conjugate prior, which is the log-likelihood of `shrinkage` average
        rows under each component."""
        means, sizes = self._means(self.average[points.sets])
        terms = sizes * self._objective(means, self._values(points.theta))
        points.value = self.shrinkage * terms.reshape(len(points), -1).sum(axis=1)

    @quietly
    def maximize(self, sets: Indices, theta: Floats, results: Floats) -> Step:
        """Run the M-step: choose the parameters under which the sufficient statistics have their
        weighted means (RW 5.3).

        A column whose estimate is not finite, or is lost in rounding, keeps its parameters and
        counts as collapsed.
        """
        statistics = results[:, 1:].reshape(len(sets), self.layout.k, -1)
        sums = statistics[..., 1:]
        if self.shrinkage:
            sums = sums + self.shrinkage * self.average[sets, None]
        (means, sizes), update = self._means(sums), theta.copy()
        values, found = self._values(update), [*self._estimate(means).values()]
        *natural, constant = coefficients(self.family, found)
        terms = sum(abs(a * b) for a, b in zip(natural, means, strict=True)) + abs(constant)
        is_lost = ~(terms < _LARGEST_TERMS)
        if self.free is not None:
            every, some = np.logical_and.reduce(self.free), np.logical_or.reduce(self.free)
            held = self._given_some(means, values) if (some & ~every).any() else values
            found = [np.where(every, a, b) for a, b in zip(found, held, strict=True)]
            is_lost &= every
        is_lost |= ~np.isfinite(sum(found))
        for value, new in zip(values, found, strict=True):
            np.copyto(value, new, where=~is_lost & (sizes > 0))
        collapsed = (is_lost & (sizes > 0)).sum(2, np.intc)
        counts, cache = statistics[..., 0].copy(), sums.reshape(len(sets), -1).copy()
        return Step(results[:, 0].copy(), update, counts, collapsed, cache)

    def _given_some(self, means: Arrays, values: Arrays) -> Arrays:
        """Maximise the complete-data log-likelihood over the free parameters, when others are
        fixed.

        It uses Fisher scoring from `values`, and retries a step that lowers the objective at a
        quarter of its length.
        """
        objective, information = partial(self._objective, means), self._information(means)
        best = objective(values)
        length, going = np.ones(best.shape), np.isfinite(best)
        for _ in range(_SCORING_STEPS):
            gradient = differences.gradient(objective, values)
            change = differences.solved(information, gradient, self.free)
            going &= length * sum(a * b for a, b in zip(gradient, change, strict=True)) > 1e-24
            if not going.any():
                break
            trial = [value + length * step for value, step in zip(values, change, strict=True)]
            reached = objective(trial)
            taken = going & (reached >= best - 1e-14 * abs(best))
            values = [np.where(taken, new, old) for new, old in zip(trial, values, strict=True)]
            best, length = np.where(taken, reached, best), np.where(taken, 1, length / 4)
        return values

    def _holding(self, theta: Floats, values: Arrays) -> Floats:
        """Write `values` into the family's entries of theta, with zero for any that is not finite,
        and return theta."""
        for place, value in zip(self._values(theta), values, strict=True):
            place[:] = np.where(np.isfinite(value), value, 0)
        return theta

    @quietly
    def _score(self, points: Points) -> None:
        (means, sizes), theta = self._means(points.cache), points.theta
        gradient = differences.gradient(partial(self._objective, means), self._values(theta))
        points.vector = self._holding(theta, [sizes * slope for slope in gradient])

    @quietly
    def _precondition(self, points: Points) -> None:
        (means, sizes), vector = self._means(points.cache), points.vector
        parts = [part / sizes for part in self._values(vector)]
        steps = differences.solved(self._information(means), parts, self.free)
        points.vector = self._holding(vector, steps)

    @quietly
    def scales(self, at: State) -> Floats:
        means, sizes = self._means(at.cache)
        rows = at.counts[..., None] / sizes
        found = [np.sqrt(rows / line[i]) for i, line in enumerate(self._information(means))]
        return self._holding(at.theta.copy(), found)

    def collapsed_entries(self, theta: Floats, columns: Mask) -> Mask:
        return entries_of_columns(self.layout, columns)

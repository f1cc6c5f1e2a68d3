"""Exponential families (RW 5.1), on the linear kernel."""

from collections.abc import Callable, Mapping
from typing import Any, Self

import numpy as np

from mixem._support.layout import Layout
from mixem._support.numerics import quietly
from mixem._support.types import Floats, Indices, Params
from mixem.data.batch import Batch
from mixem.data.convert.arrays import Columns
from mixem.families.base import require_all
from mixem.families.density import Density, Model, as_results
from mixem.families.linear import IMPOSSIBLE, LinearKernel, prior_rows
from mixem.families.steps import Binding, Steps
from mixem.families.univariate import differences
from mixem.families.univariate.spread import Cells, Matrix, solved
from mixem.families.univariate.steps import CellSteps, Cellwise

_SCORING_STEPS = 60
_LARGEST_TERMS = 1e11  # of a log-density, beyond which it is mostly rounding


class ExponentialFamily(Cellwise):
    """A family of one variable with `log p = natural @ statistics - log_partition + log_base`.

    Subclass it for one of your own, which then runs on the compiled kernel. A subclass names its
    `parameters` and defines these, all elementwise on arrays:

    - `statistics(x)`: a tuple, the sufficient statistics.
    - `natural(**params)`: a tuple, their coefficients.
    - `log_partition(**params)`.
    - `estimate(*means)`: a dict, the parameters under which the statistics have those means.

    It may define `log_base(x)` and `support(x)`, and `distribution(**params)` and `discrete` as in
    `Family`.

    The conjugate `Prior` gives each component `shrinkage` (0.1) more rows like the data's average.

    References
    ----------
    .. [RW] Redner and Walker 1984, "Mixture densities, maximum likelihood and the EM algorithm",
       section 5.

    Examples
    --------
    >>> import numpy as np
    >>> import mixem
    >>> class Pareto(mixem.ExponentialFamily):
    ...     parameters = ("index",)
    ...
    ...     def statistics(self, x):
    ...         return (np.log(x),)
    ...
    ...     def natural(self, index):
    ...         return (-index - 1,)
    ...
    ...     def log_partition(self, index):
    ...         return -np.log(index)
    ...
    ...     def estimate(self, mean_log):
    ...         return {"index": 1 / mean_log}
    >>> x = 1 + np.random.default_rng(0).pareto(3, 5000)
    >>> mixem.fit(x, Pareto(), k=1).model.params["index"].round().tolist()
    [[3.0]]
    """

    __module__ = "mixem"
    _takes = frozenset({"missing", "prior"})
    statistics: Callable[..., Cells]
    natural: Callable[..., Cells]
    log_partition: Callable[..., Any]
    estimate: Callable[..., Params]

    @property
    def _needs(self) -> tuple[str, ...]:  # type: ignore[override]
        return () if self._ranges else ("statistics", "natural", "log_partition", "estimate")

    def log_base(self, x: Floats) -> Any:
        return 0.0

    def _terms(self, x: Floats, sizes: Floats | None) -> tuple[Cells, Any]:
        """The statistics and the log base."""
        return _tuple(self, "statistics", self.statistics(x)), self.log_base(x)

    def _coefficients(self, values: Cells) -> tuple[list[Floats], Any]:
        """The natural parameters and the log partition."""
        params = dict(zip(self.parameters, values, strict=True))
        natural = _tuple(self, "natural", self.natural(**params))
        return [np.maximum(part, IMPOSSIBLE) for part in natural], self.log_partition(**params)

    def _estimate(self, means: Cells) -> Cells:
        found = self.estimate(*means)
        if not isinstance(found, Mapping) or set(found) != set(self.parameters):
            raise TypeError(
                f"{type(self).__name__}.estimate must return a dict of {', '.join(self.parameters)}"
            )
        return [found[name] for name in self.parameters]

    def _nearest(self, found: Cells, values: Cells) -> Cells:
        """Of the parameters that mean the same as `found`, those nearest to `values`."""
        return found

    def _objective(self, means: Cells, values: Cells) -> Floats:
        """The complete-data log-likelihood per observation, without its base."""
        natural, log_partition = self._coefficients(values)
        total: Floats = sum(a * b for a, b in zip(natural, means, strict=True)) - log_partition
        return total

    def _gradient(self, means: Cells, *values: Floats) -> Cells:
        return differences.gradient(lambda at: self._objective(means, at), values)

    def _information(self, means: Cells, *values: Floats) -> Matrix:
        """At the estimate, where the Hessian is surely negative."""
        return differences.curvature(lambda at: self._objective(means, at), self._estimate(means))

    @quietly
    def _checked(self, k: int, params: Params, columns: Columns) -> tuple[Self, int, Params]:
        _, d, arrays = super()._checked(k, params, columns)
        natural, log_partition = self._coefficients(list(arrays.values()))
        first = arrays[self.parameters[0]]
        finite = np.isfinite(sum(natural) + log_partition + first)
        require_all(finite, self.parameters[0], first, "give a finite density with the others")
        return self, d, arrays

    def _density(self, layout: Layout, d: int) -> "LinearDensity":
        return LinearDensity(self, layout, d)

    def _bind(self, binding: Binding) -> Steps:
        return LinearSteps(self, binding)


def _tuple(family: ExponentialFamily, method: str, parts: Any) -> Cells:
    if not isinstance(parts, tuple | list):
        raise TypeError(f"{type(family).__name__}.{method} must return a tuple of arrays")
    return parts


class LinearDensity(LinearKernel):
    """Rows are blocks of d columns: the statistics, and the sizes unless they are all one."""

    @quietly
    def __init__(self, family: ExponentialFamily, layout: Layout, d: int) -> None:
        super().__init__(layout, d)
        self.family = family
        self.blocks = len(family._terms(np.full((1, 1), 0.5), np.ones((1, 1)))[0])
        self.coefficients = (self.blocks + 1, d)
        self.width = 1 + self.k * (1 + (self.blocks + 1) * d)

    @quietly
    def encode(self, batch: Batch) -> Batch:
        x, sizes, counted, outside = self.family._cells(batch.sample)
        statistics, log_base = self.family._terms(x, sizes)
        blocks = [*statistics]
        if sizes is not None or counted is not None:
            blocks.append(1.0 if sizes is None else sizes)
        columns = np.empty((len(blocks), self.d, len(x)))  # which the kernel need not transpose
        for block, values in zip(columns, blocks, strict=True):
            block.T[:] = values if counted is None else np.where(counted, values, 0)
        log_base = np.where(True if counted is None else counted, log_base + np.zeros(x.shape), 0)
        total = log_base.sum(axis=1)
        if outside is not None:
            total[outside] = -np.inf
        return batch.recoded(columns.reshape(len(blocks) * self.d, len(x)).T, log_base=total)

    @quietly
    def prepare(self, theta: Floats, sets: Indices, *, given: bool) -> Model:
        natural, log_partition = self.family._coefficients(list(self.layout.params(theta).values()))
        factor = np.empty((len(theta), self.k, self.blocks + 1, self.d))
        for index, values in enumerate([*natural, -log_partition]):
            factor[:, :, index] = values
        return [self.log_weights(theta, np.isfinite(factor)), factor]

    def sums(
        self, rows: Batch, sets: Indices, model: Model, moments: str, options: dict[str, Any]
    ) -> Floats:
        offset, factor = model
        sized = rows.d > self.blocks * self.d
        if not sized:
            offset, factor = offset + factor[:, :, -1].sum(axis=2), factor[:, :, :-1]
        flat = np.ascontiguousarray(factor.reshape(len(sets), -1))
        results = rows.sweep(sets, "linear", moments, offset, None, flat, None, **options)
        if sized or moments == "counts":
            return results
        statistics = results[:, 1:].reshape(*offset.shape, -1)
        sizes = statistics[..., :1].repeat(self.d, axis=2)
        return as_results(np.concatenate([statistics, sizes], axis=2), results[:, 0])

    def on_intervals(self) -> Density:
        return self.family._on_intervals(self)


class LinearSteps(CellSteps):
    family: ExponentialFamily
    density: LinearDensity
    exact_em = True

    @quietly
    def __init__(self, family: ExponentialFamily, binding: Binding) -> None:
        d = binding.survey.batch.d
        super().__init__(family, binding, family._density(binding.layout, d))
        self.shrinkage = prior_rows(family, binding.prior)
        self.average = self.density.average_row(self.rows)

    def with_prior(self, sets: Indices, blocks: Floats) -> Floats:
        if not self.shrinkage:
            return blocks
        return blocks + self.shrinkage * self.average[sets].reshape(len(sets), 1, -1)

    def _average_means(self, sets: Indices) -> tuple[Cells, Floats]:
        *sums, sizes = self.average[sets].transpose(2, 0, 1, 3)
        return [part / sizes for part in sums], sizes

    @quietly
    def log_prior(self, sets: Indices, theta: Floats) -> Floats | float:
        if not self.shrinkage:
            return 0.0
        means, sizes = self._average_means(sets)
        terms = sizes * self.family._objective(means, self.values(theta))
        total: Floats = self.shrinkage * terms.reshape(len(sets), -1).sum(axis=1)
        return total

    def guess(self, sets: Indices) -> Params:
        return self.clipped(self.family._estimate(self._average_means(sets)[0]))

    def improve(self, means: Cells, values: Cells) -> Cells:
        """The M-step is the inverse of the mean map (RW 5.3)."""
        found = self.family._nearest(self.family._estimate(means), values)
        if not self.family._ranges:  # only the density can tell what is valid
            natural, log_partition = self.family._coefficients(found)
            terms = sum(abs(a) * abs(b) for a, b in zip(natural, means, strict=True))
            sound = terms + abs(log_partition) < _LARGEST_TERMS
            found = [np.where(sound, value, np.nan) for value in found]
        if self.free is None:
            return found
        every, some = np.logical_and.reduce(self.free), np.logical_or.reduce(self.free)
        held = self._conditional(means, values) if (some & ~every).any() else values
        return [np.where(every, a, b) for a, b in zip(found, held, strict=True)]

    def _conditional(self, means: Cells, values: Cells) -> Cells:
        """With some parameters fixed: scoring, with shorter steps where it loses."""
        family = self.family
        best = family._objective(means, values)
        length, going = np.ones(best.shape), np.isfinite(best)
        for _ in range(_SCORING_STEPS):
            gradient = family._gradient(means, *values)
            change = solved(family._information(means, *values), gradient, self.free)
            promised = length * sum(a * b for a, b in zip(gradient, change, strict=True))
            going &= promised > 1e-24
            if not going.any():
                break
            trial = [
                allowed.kept(value + length * step, value)
                for value, step, allowed in zip(values, change, self.ranges, strict=True)
            ]
            reached = family._objective(means, trial)
            taken = going & (reached >= best - 1e-14 * abs(best))
            values = [np.where(taken, new, old) for new, old in zip(trial, values, strict=True)]
            best, length = np.where(taken, reached, best), np.where(taken, 1, length / 4)
        return values

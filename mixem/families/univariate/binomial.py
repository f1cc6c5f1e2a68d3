"""Binomial, geometric and Bernoulli components."""

from typing import Any

import numpy as np

from mixem._support import checks
from mixem._support.layout import Layout
from mixem._support.numerics import special, stats
from mixem._support.types import Array, Floats, Indices, Mask, Params
from mixem.data.batch import Batch
from mixem.data.sample import Sample
from mixem.families.base import BuiltIn, Heading
from mixem.families.density import Model, as_results
from mixem.families.discrete.bits import pack, sweep_bits
from mixem.families.numerics.special import log_choose
from mixem.families.univariate.base import PROBABILITY, Range, Univariate, is_count
from mixem.families.univariate.count_intervals import Katz, Span
from mixem.families.univariate.exponential_family import ExponentialFamily, LinearDensity
from mixem.families.univariate.spread import Cells, Matrix


class _Trials(ExponentialFamily):
    """The statistics are the successes and the failures, so that p may be 0 or 1."""

    parameters = ("p",)
    discrete = True
    _ranges = (PROBABILITY,)

    def natural(self, p: Floats) -> Cells:
        return np.log(p), np.log1p(-p)

    def log_partition(self, p: Floats) -> float:
        return 0.0

    def estimate(self, successes: Floats, failures: Floats) -> Params:
        return {"p": successes / (successes + failures)}

    def _gradient(self, means: Cells, *values: Floats) -> Cells:
        return (means[0] / values[0] - means[1] / (1 - values[0]),)

    def _information(self, means: Cells, *values: Floats) -> Matrix:
        return [[(means[0] + means[1]) / (values[0] * (1 - values[0]))]]


class OutOfTrials(Univariate):
    """Successes in the family's `trials`, or else in those that the sample gives."""

    _support = "whole numbers from 0 to the trials"
    trials: int | None

    def __init__(self, trials: int | None = None) -> None:
        self._set(
            trials=None if trials is None else checks.integer("trials", trials, 1),
            _takes=self._takes | ({"trials"} if trials is None else set()),
        )

    def _settings(self) -> dict[str, Any]:
        return {} if self.trials is None else {"trials": self.trials}

    def _check_fields(self, sample: Sample) -> None:
        super()._check_fields(sample)
        self._sizes(sample)

    def _sizes(self, sample: Sample) -> Floats:
        if self.trials is not None:
            return np.full((1, 1), float(self.trials))
        if sample.trials is None:
            name = type(self).__name__
            raise ValueError(f"{name} needs trials: give them to the family or to the sample")
        return sample.trials

    def _possible(self, x: Floats, sizes: Any) -> Mask:
        possible: Mask = is_count(x) & (x <= sizes)
        return possible

    def _distribution(self, params: Params) -> Any:
        if self.trials is None:
            name = type(self).__name__
            raise ValueError(f"a distribution needs the trials in the family: {name}(trials=...)")
        return self._given(
            {n: values.ravel() for n, values in params.items()}, np.array(self.trials, float)
        )


class Binomial(OutOfTrials, _Trials, Katz):
    """Successes with chance `p`, in so many `trials` or else in those that the sample gives.

    Parameters
    ----------
    trials
        Of every row. None takes them from the sample.

    References
    ----------
    .. [RW] Redner and Walker 1984, "Mixture densities, maximum likelihood and the EM algorithm",
       section 5.

    Examples
    --------
    >>> import mixem
    >>> boys = mixem.datasets.saxony()
    >>> mixem.fit(boys, mixem.Binomial(12), k=2).model.params["p"].round(2).tolist()
    [[0.48], [0.62]]
    """

    __module__ = "mixem"
    _takes = frozenset({"missing", "prior", "window"})

    def _terms(self, x: Floats, sizes: Any) -> tuple[Cells, Any]:
        return (x, sizes - x), log_choose(sizes, x)

    def _given(self, params: Params, sizes: Any) -> Any:
        return stats.binom(np.asarray(sizes, np.int64), params["p"])

    def _tail(self, is_upper: bool, count: Floats, sizes: Any, *values: Floats) -> Floats:
        others, p = sizes - count + 1, values[0]
        tail = (
            special.betainc(count, others, p) if is_upper else special.betainc(others, count, 1 - p)
        )
        return np.where(others > 0, tail, float(not is_upper))

    def _mean_and_ratio(self, sizes: Any, *values: Floats) -> tuple[Floats, Any]:
        return sizes * values[0], 1 - values[0]

    def _expected(self, mean: Floats, span: Span, *values: Floats) -> Cells:
        return mean, np.maximum(span.sizes - mean, 0), span.sizes


class Geometric(_Trials, Katz):
    """The number of trials up to and with the first success, whose chance is `p`: 1, 2, ...

    Examples
    --------
    >>> import mixem
    >>> truth = mixem.Mixture(mixem.Geometric(), [0.4, 0.6], p=[0.8, 0.1])
    >>> x, _ = truth.sample(5000, seed=0)
    >>> mixem.fit(x, mixem.Geometric(), k=2).model.params["p"].round(1).tolist()
    [[0.8], [0.1]]
    """

    __module__ = "mixem"
    _support = "whole numbers from 1"
    _takes = frozenset({"missing", "prior", "window"})
    _least_count = 1

    def support(self, x: Floats) -> Mask:
        return is_count(x, 1)

    def statistics(self, x: Floats) -> Cells:
        return np.ones(x.shape), x - 1

    def distribution(self, p: Floats) -> Any:
        return stats.geom(p)

    def _named_ranges(self) -> dict[str, Range]:
        return {"p": PROBABILITY._replace(low=1e-300)}

    def _place(self, x: Floats) -> Floats:
        return np.log(x)

    def _location(self, params: Params) -> Floats:
        return -params["p"]

    def _tail(self, is_upper: bool, count: Floats, sizes: Any, *values: Floats) -> Floats:
        logs = count * np.log1p(-values[0])
        return np.exp(logs) if is_upper else -np.expm1(logs)

    def _mean_and_ratio(self, sizes: Any, *values: Floats) -> tuple[Floats, Any]:
        return (1 - values[0]) / values[0], 1 / values[0]

    def _expected(self, mean: Floats, span: Span, *values: Floats) -> Cells:
        return 1, mean - 1, 1


class Bernoulli(_Trials):
    """Values of 0 and 1, the latter with chance `p`. With several columns: latent classes.

    Examples
    --------
    >>> import mixem
    >>> truth = mixem.Mixture(mixem.Bernoulli(), [0.4, 0.6], p=[[0.1] * 4, [0.8] * 4])
    >>> x, _ = truth.sample(5000, seed=0)
    >>> mixem.fit(x, mixem.Bernoulli(), k=2).model.params["p"].round(1).tolist()
    [[0.1, 0.1, 0.1, 0.1], [0.8, 0.8, 0.8, 0.8]]
    """

    __module__ = "mixem"
    _support = "values of 0 or 1"
    _own_traits = BuiltIn._own_traits | {"levels", "sparse"}

    def support(self, x: Floats) -> Mask:
        possible: Mask = (x == 0) | (x == 1)
        return possible

    def statistics(self, x: Floats) -> Cells:
        return x, 1 - x

    def distribution(self, p: Floats) -> Any:
        return stats.bernoulli(p)

    def _describe(self, params: Params, k: int, names: list[Heading]) -> Params:
        ones = [" ".join([name, *levels[1:2]]).strip() for name, levels in names]
        return super()._describe(params, k, [*map(Heading, ones)])

    def _points(self, sample: Sample) -> Array:
        return sample.x

    def _row_work(self, d: int) -> float:
        return 30 + d

    def _density(self, layout: Layout, d: int) -> LinearDensity:
        return _OnBits(self, layout, d)


class _OnBits(LinearDensity):
    """A bit for each cell. With missing cells, one for each success and one for each failure."""

    def encode(self, batch: Batch) -> Batch:
        x = batch.sample.x
        ones, zeros = x == 1, x == 0
        if (ones | zeros).all():
            return batch.recoded(pack(ones))
        outside = ~(ones | zeros | np.isnan(x)).all(axis=1)
        return batch.recoded(pack(np.hstack([ones, zeros])), log_base=np.where(outside, -np.inf, 0))

    def sums(
        self, rows: Batch, sets: Indices, model: Model, moments: str, options: dict[str, Any]
    ) -> Floats:
        (offset, factor), d = model, self.d
        if complete := "log_base" not in rows.extras:
            terms = factor[:, :, 0], factor[:, :, 1]
        else:
            terms = factor[:, :, :2].reshape(*offset.shape, -1), np.zeros(1)
        results = sweep_bits(rows, sets, moments, offset, *terms, options)
        if moments == "counts":
            return results
        statistics = results[:, 1:].reshape(*offset.shape, -1)
        counts, ones, zeros = np.split(statistics, [1, 1 + d], axis=2)
        if complete:
            zeros = np.maximum(counts - ones, 0)
        blocks = np.concatenate([counts, ones, zeros, ones + zeros], axis=2)
        return as_results(blocks, results[:, 0])

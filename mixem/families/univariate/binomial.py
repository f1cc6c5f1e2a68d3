"""Binomial, geometric and Bernoulli components."""

from typing import Any

import numpy as np

from mixem._support import checks
from mixem._support.description import Description
from mixem._support.numerics import stats
from mixem._support.types import Floats, Params
from mixem.data.sample import Sample
from mixem.families.base import BuiltIn
from mixem.families.contracts.presentation import Heading
from mixem.families.univariate.compiled import CompiledExponential, CompiledUnivariate


class OutOfTrials(CompiledUnivariate):
    """Base class of the families for counts of successes. The number of trials is the family's
    `trials`, or else the sample's."""

    discrete = True
    _formulas = "binomial"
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

    def _distribution(self, params: Params) -> Any:
        if self.trials is None:
            name = type(self).__name__
            raise ValueError(f"a distribution needs the trials in the family: {name}(trials=...)")
        return self._given(
            {n: values.ravel() for n, values in params.items()}, np.array(self.trials, float)
        )


class Binomial(OutOfTrials, CompiledExponential):
    """Binomial components: the number of successes with probability `p` in a number of trials.

    Parameters
    ----------
    trials
        The number of trials in every row. None takes them from the sample.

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
    parameters = ("p",)
    _takes = frozenset({"missing", "prior", "window"})

    def _given(self, params: Params, sizes: Any) -> Any:
        return stats.binom(np.asarray(sizes, np.int64), params["p"])


class Geometric(CompiledExponential):
    """Geometric components: the number of trials, 1, 2, ..., up to and including the first success.

    Each trial succeeds with probability `p`.

    Examples
    --------
    >>> import mixem
    >>> truth = mixem.Mixture(mixem.Geometric(), [0.4, 0.6], p=[0.8, 0.1])
    >>> x, _ = truth.sample(5000, seed=0)
    >>> mixem.fit(x, mixem.Geometric(), k=2).model.params["p"].round(1).tolist()
    [[0.8], [0.1]]
    """

    __module__ = "mixem"
    parameters = ("p",)
    discrete = True
    _formulas = "geometric"
    _support = "whole numbers from 1"
    _takes = frozenset({"missing", "prior", "window"})

    def distribution(self, p: Floats) -> Any:
        return stats.geom(p)


class Bernoulli(CompiledExponential):
    """Bernoulli components, for values of 0 and 1, where 1 has probability `p`.

    With several columns this is latent class analysis.

    Examples
    --------
    >>> import mixem
    >>> truth = mixem.Mixture(mixem.Bernoulli(), [0.4, 0.6], p=[[0.1] * 4, [0.8] * 4])
    >>> x, _ = truth.sample(5000, seed=0)
    >>> mixem.fit(x, mixem.Bernoulli(), k=2).model.params["p"].round(1).tolist()
    [[0.1, 0.1, 0.1, 0.1], [0.8, 0.8, 0.8, 0.8]]
    """

    __module__ = "mixem"
    parameters = ("p",)
    discrete = True
    _formulas = "bernoulli"
    _support = "values of 0 or 1"
    _values_are_points, _points_show_faults = True, False
    _declared_traits = BuiltIn._declared_traits | {"levels", "sparse"}

    def distribution(self, p: Floats) -> Any:
        return stats.bernoulli(p)

    def _describe(self, params: Params, k: int, names: list[Heading]) -> Params:
        ones = [" ".join([name, *levels[1:2]]).strip() for name, levels in names]
        return super()._describe(params, k, [*map(Heading, ones)])

    def _describe_entries(self, names: list[Heading]) -> dict[str, Description]:
        ones = [f"{name}[{levels[1]}]" if len(levels) > 1 else name for name, levels in names]
        return super()._describe_entries([*map(Heading, ones)])

    def _row_work(self, d: int) -> float:
        return 30 + d

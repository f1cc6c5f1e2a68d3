"""Counts that vary more than binomial or multinomial ones, as sequencing reads do."""

from typing import Any, Self

import numpy as np

from mixem._support.numerics import special, stats
from mixem._support.types import Floats, Indices, Mask, Params, Random
from mixem.data.convert.arrays import Columns
from mixem.data.sample import Sample
from mixem.families.base import Entries, Heading, by_column, described, require_all
from mixem.families.discrete.categorical import RowsOfCounts
from mixem.families.discrete.polya_steps import Polya
from mixem.families.univariate.base import POSITIVE
from mixem.families.univariate.binomial import OutOfTrials


class BetaBinomial(Polya, OutOfTrials):
    """Successes whose chance varies from row to row as a beta with `a` and `b`.

    `a + b` is estimated up to 1e8, which stands for a binomial component.

    Parameters
    ----------
    trials
        Of every row. None takes them from the sample.

    Examples
    --------
    >>> import mixem
    >>> truth = mixem.Mixture(mixem.BetaBinomial(50), [0.4, 0.6], a=[2, 9], b=[9, 2])
    >>> x, _ = truth.sample(20_000, seed=0)
    >>> mixem.fit(x, mixem.BetaBinomial(50), k=2).model.params["a"].round().tolist()
    [[2.0], [9.0]]
    """

    __module__ = "mixem"
    parameters = ("a", "b")
    _ranges = (POSITIVE, POSITIVE)

    def _counts(self, sample: Sample) -> tuple[Floats, Mask]:
        x, trials, counted, outside = self._cells(sample)
        counts = np.stack([x, np.asarray(trials) - x], axis=2)
        if counted is None or outside is None:
            return counts, np.zeros(len(x), bool)
        return np.where(counted[..., None], counts, 0), outside

    def _first_shares(self, mean: Floats, variance: Floats) -> Floats:
        return np.stack([mean, 1 - mean], axis=2)

    def _describe(self, params: Params, k: int, names: list[Heading]) -> Params:
        return described({"mean p": params["a"] / (params["a"] + params["b"])} | params, names)

    def _landmarks(self, params: Params, z: Floats) -> Floats:
        """SciPy's quantiles would add up every count's probability."""
        self._distribution(params)
        a, b = params["a"].ravel(), params["b"].ravel()
        return np.ravel(special.betaincinv(a, b, special.ndtr(z)[:, None]) * self.trials)

    def _given(self, params: Params, sizes: Any) -> Any:
        return stats.betabinom(np.asarray(sizes, np.int64), params["a"], params["b"])


class DirichletMultinomial(Polya, RowsOfCounts):
    """Rows of counts over the columns, given each row's total, whose probabilities vary from row to
    row as a Dirichlet with `alpha` `(k, d)`.

    The sum of `alpha` is estimated up to 1e8, which stands for a multinomial component.

    Examples
    --------
    >>> import mixem
    >>> alpha = [[1, 2, 7], [8, 3, 1]]
    >>> truth = mixem.Mixture(mixem.DirichletMultinomial(), [0.4, 0.6], alpha=alpha)
    >>> x, _ = truth.sample(20_000, seed=0, trials=100)
    >>> mixem.fit(x, mixem.DirichletMultinomial(), k=2).model.params["alpha"].round().tolist()
    [[1.0, 2.0, 7.0], [8.0, 3.0, 1.0]]
    """

    __module__ = "mixem"
    parameters = ("alpha",)

    def _checked(self, k: int, params: Params, columns: Columns) -> tuple[Self, int, Params]:
        alpha = by_column("alpha", params["alpha"], k)
        require_all(alpha > 0, "alpha", alpha, "be positive")
        return self, alpha.shape[1], {"alpha": alpha}

    def _free_entries(self, d: int) -> dict[str, Entries]:
        return {"alpha": Entries(d)}

    def _counts(self, sample: Sample) -> tuple[Floats, Mask]:
        counts, outside = self._counted(sample.x)
        return counts.astype(float)[:, None], outside

    def _first_shares(self, mean: Floats, variance: Floats) -> Floats:
        return (mean * mean + variance)[:, None]

    def _chances(self, params: Params, labels: Indices, rng: Random) -> Floats:
        """By the logs of gamma draws, which for a small alpha would underflow."""
        alpha = params["alpha"][labels]
        logs = np.log(rng.standard_gamma(alpha + 1)) - rng.standard_exponential(alpha.shape) / alpha
        chances: Floats = special.softmax(logs, axis=1)
        return chances

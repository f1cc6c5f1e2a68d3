"""The methods `score`, `bic` and `aic` with sample weights, which the estimators share."""

from abc import abstractmethod
from typing import Any

import numpy as np

from mixem._support.types import Floats
from mixem.data.fields import frequencies
from mixem.fitting.results.outcome import criterion


def checked_weights(sample_weight: Any, rows: int) -> Floats | None:
    if sample_weight is None:
        return None
    given = np.full(rows, sample_weight) if np.isscalar(sample_weight) else sample_weight
    weight = frequencies(given, rows, "sample_weight")
    if not weight.any():
        raise ValueError("sample_weight must have a weight that is not zero")
    return weight


class Scores:
    """A mixin that derives `score`, `bic` and `aic` from an estimator's per-row log-densities."""

    @abstractmethod
    def _log_densities(self, X: Any) -> Floats: ...

    @abstractmethod
    def _count_parameters(self) -> Any: ...

    def _totals(self, X: Any, sample_weight: Any) -> tuple[Any, Any]:
        """Return the weighted log-likelihood of X, and the total weight of its rows."""
        values = self._log_densities(X)
        if (weight := checked_weights(sample_weight, len(values))) is None:
            return values.sum(), len(values)
        return values[weight > 0] @ weight[weight > 0], weight.sum()

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """Return the weighted mean log-density of the rows of X."""
        log_likelihood, total = self._totals(X, sample_weight)
        return float(log_likelihood / total)

    def bic(self, X: Any, sample_weight: Any = None) -> float:
        """Return the Bayesian information criterion on X, -2 log L + p log n. Lower is better."""
        log_likelihood, total = self._totals(X, sample_weight)
        return float(criterion(log_likelihood, self._count_parameters(), total))

    def aic(self, X: Any, sample_weight: Any = None) -> float:
        """Return the Akaike information criterion on X, -2 log L + 2 p. Lower is better."""
        return float(criterion(self._totals(X, sample_weight)[0], self._count_parameters(), None))

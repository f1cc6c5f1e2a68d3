"""The raw results of fitting mixtures to a batch of data sets, as arrays."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from mixem._support.conditions import ZERO_VARIANCE
from mixem._support.layout import Layout
from mixem._support.types import Array, Floats, Indices, Mask
from mixem.solvers.iterate import CONVERGED, FAILED


@dataclass
class Outcome:
    """The results of a batch of mixture fits.

    Every array except `traces` has a row for each data set. A data set without a model has NaN.
    """

    total: Floats  # the sum of the weights
    n_params: Indices
    theta: Floats
    log_likelihood: Floats
    classification: Floats  # the log-likelihood with each row in its most probable component
    status: Array
    approximate: Mask  # whether a summary of the rows or a pseudo-likelihood was fitted
    shortfall: Floats  # the gain of one EM step on the rows, if a summary's fit is far off
    condition: Array  # (k,): see _support/conditions.py
    boundary: Mask  # over theta: the entries at an end of their range
    floor: Floats  # (d,): the variance floor if a component is at it, or else NaN
    spurious: Floats  # in model selection: the log-likelihood due to chance or rounding
    density_range: Floats  # an upper bound on the range of the rows' log-densities
    n_passes: Indices
    trace_first: Indices  # where the data set's objective trace begins in `traces`
    trace_size: Indices
    traces: Floats

    @classmethod
    def blank(cls, total: Floats, n_params: Indices, layout: Layout, d: int) -> Self:
        """Return results in which every data set has the status FAILED and no model."""
        count, unknown = len(total), total * np.nan
        return cls(
            total=total,
            n_params=n_params,
            theta=unknown.repeat(layout.size).reshape(count, layout.size),
            log_likelihood=unknown.copy(),
            classification=unknown.copy(),
            status=np.full(count, FAILED, np.int8),
            approximate=np.zeros(count, bool),
            shortfall=np.zeros(count),
            condition=np.zeros((count, layout.k), np.int8),
            boundary=np.zeros((count, layout.size), bool),
            floor=unknown.repeat(d).reshape(count, d),
            spurious=np.zeros(count),
            density_range=np.full(count, np.inf),
            n_passes=np.zeros(count, np.intp),
            trace_first=np.zeros(count, np.intp),
            trace_size=np.zeros(count, np.intp),
            traces=np.zeros(0),
        )

    @classmethod
    def restored(cls, state: dict[str, Array], layout: Layout, d: int) -> Self:
        """Rebuild the results from a checkpoint or a pickle, with defaults for any arrays that its
        release did not have."""
        return cls(**vars(cls.blank(state["total"], state["n_params"], layout, d)) | state)

    @classmethod
    def joined(cls, parts: list[Self]) -> Self:
        """Concatenate the results of several blocks of data sets.

        The parts are emptied as it goes, so that the results are never in memory twice.
        """
        if len(parts) == 1:
            return parts[0]
        before = 0
        for part in parts:
            part.trace_first += before
            before += len(part.traces)
        names = list(vars(parts[0]))
        return cls(**{name: np.concatenate([vars(p).pop(name) for p in parts]) for name in names})

    def copy(self) -> Self:
        return type(self)(**{name: array.copy() for name, array in vars(self).items()})

    def take(self, sets: Any) -> Self:
        by_set = {name: array[sets] for name, array in vars(self).items() if name != "traces"}
        return type(self)(**by_set, traces=self.traces)

    def set_traces(self, sets: Indices, values: Floats, sizes: Indices) -> None:
        """Store new objective traces for `sets`, given concatenated `values` and
        each trace's length."""
        self.trace_first[sets] = len(self.traces) + sizes.cumsum() - sizes
        self.trace_size[sets] = sizes
        self.traces = np.concatenate([self.traces, values])

    def has_warning(self, sets: Any) -> Mask:
        """Return whether each of `sets` has converged to an optimum that needs a warning, for a
        zero variance or unidentified parameters."""
        is_notable = self.condition[sets].max(axis=-1) >= ZERO_VARIANCE
        found: Mask = is_notable & (self.status[sets] == CONVERGED)
        return found

    def objective(self, sets: Indices) -> Floats:
        """Return the final value of the objective for each of `sets`."""
        return self.traces[self.trace_first[sets] + self.trace_size[sets] - 1]

    def trace(self, index: int) -> Floats:
        return self.traces[self.trace_first[index] :][: self.trace_size[index]]


def criterion(log_likelihood: Floats, n_params: Indices, total: Floats | None) -> Floats:
    """Return BIC = p log(n) - 2 log L for the total weight n, or AIC = 2 p - 2 log
    L if that is None."""
    penalty = 2.0 if total is None else np.log(np.maximum(total, 1e-300))  # total may be zero
    return n_params * penalty - 2 * log_likelihood

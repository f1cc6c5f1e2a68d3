"""Conversion of a Sample to real-valued time series, in the form that the Kalman smoother takes."""

from typing import Any

import numpy as np

from mixem._kernels.state_space.kalman import kalman
from mixem._support.types import Array, Floats, Indices
from mixem.data.batch import Batch
from mixem.data.convert.arrays import column_name
from mixem.data.sample import Sample
from mixem.data.units import together, units_of


def check_fields(sample: Sample) -> None:
    """Raise ValueError if the sample has fields or values that a state space cannot model."""
    for name in set(sample._given) - {"sequence", "upper", "weight"}:
        raise ValueError(f"a state space does not take a sample with {name}")
    if sample.levels is not None:
        first = [names is not None for names in sample.levels].index(True)
        name = column_name(sample.columns, first)
        raise ValueError(f"column {name} is categorical, and a state space needs numbers")
    if sample.upper is None:
        found = sample._first_entry(np.isinf)
        if found:
            raise ValueError(f"x must be finite, but {found}")
    elif len(rows := np.flatnonzero(np.isinf(sample.upper) | np.isinf(sample.x[:, 0]))):
        raise ValueError(
            f"a state space takes quantised values with two finite ends, but row {rows[0]} is "
            "censored"
        )


class Series:
    """Time series for the Kalman smoother, with the rows of each series stored contiguously.

    `order` holds the original index of each row. Data set i, which is rows sets[i]:sets[i + 1] of
    the sample, consists of the series firsts[i]:firsts[i + 1].

    A value quantised to an interval of width h is replaced by the interval's midpoint, and the
    variance h^2 / 12 of a uniform error is added to its noise (Sheppard's correction). Its
    probability is then h times the density. `extra` holds h^2 / 12, and `log_steps` holds log(h).
    """

    def __init__(self, sample: Sample, threads: int = 0, sets: Indices | None = None) -> None:
        check_fields(sample)
        self.threads = threads
        self.order: Indices | slice = slice(None)
        sets = np.array([0, len(sample)]) if sets is None else sets
        self.bounds = sets if (sets[1:] > sets[:-1]).all() else np.unique(sets)
        if sample.sequence is not None:
            rows, self.order = together(Batch(sample, threads, sets))
            sample, self.bounds = rows.sample, units_of(rows).bounds
        self.x = np.ascontiguousarray(sample.x, float)
        self.extra: Floats | None = None
        self.log_steps: Floats | None = None
        if sample.upper is not None and (steps := np.nan_to_num(sample.upper - self.x[:, 0])).any():
            # Widths that differ only by rounding error would keep the filter's covariances from
            # reaching a steady state, so they are rounded to single precision.
            self.extra = steps.astype(np.float32).astype(float) ** 2 / 12
            self.x, self.log_steps = (
                self.x + steps[:, None] / 2,
                np.log(np.where(steps > 0, steps, 1)),
            )
        self.lengths = self.bounds[1:] - self.bounds[:-1]
        self.weights = (
            np.ones(len(self.lengths)) if sample.weight is None else sample.weight[self.bounds[:-1]]
        )
        if sample.weight is not None and (sample.weight != self.weights.repeat(self.lengths)).any():
            raise ValueError(
                "weight must be the same for all rows of a series, because each row is one time "
                "step. For a missing observation, put NaN in x"
            )
        self.firsts = self.bounds.searchsorted(sets)

    def run(self, theta: Floats, m: int, goal: str, **outputs: Any) -> Floats:
        """Run the Kalman filter or smoother for the parameter vector `theta`, with m states.

        `goal` selects what is computed. The other options and the result are those of `kalman`.
        """
        return kalman(self, theta, m, goal, **outputs)

    def as_given(self, values: Array) -> Array:
        """Restore the original row order of `values`, in place, and return them."""
        if not isinstance(self.order, slice):
            values[self.order] = values.copy()
        return values

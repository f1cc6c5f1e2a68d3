"""A Sample as series of real values, in the form that the Kalman smoother takes."""

from typing import Any

import numpy as np

from mixem._kernels.kalman import kalman, task_rows
from mixem._support.types import Array, Floats, Indices
from mixem.data.batch import Batch
from mixem.data.convert.arrays import column_name
from mixem.data.sample import Sample
from mixem.data.units import together, units_of


def check_fields(sample: Sample) -> None:
    for name in set(sample._given) - {"sequence", "upper", "weight"}:
        raise ValueError(f"a state space does not take a sample with {name}")
    if sample.levels is not None:
        first = [names is not None for names in sample.levels].index(True)
        name = column_name(sample.columns, first)
        raise ValueError(f"column {name} is categorical, and a state space needs numbers")
    if sample.upper is None:
        found = sample._first_cell(np.isinf)
        if found:
            raise ValueError(f"x must be finite, but {found}")
    elif len(rows := np.flatnonzero(np.isinf(sample.upper) | np.isinf(sample.x[:, 0]))):
        raise ValueError(
            f"a state space takes quantised values with two finite ends, but row {rows[0]} is "
            "censored"
        )


class Series:
    """Each series' rows lie together. `order` has the rows that they were.

    A quantised value stands as the middle of its step, with the variance of a uniform error added
    to its noise (Sheppard's correction). Its probability is the step times that density.
    """

    def __init__(self, sample: Sample, threads: int = 0) -> None:
        check_fields(sample)
        if sample.sequence is None:
            sample = sample._with(_whole=np.broadcast_to(np.int8(0), len(sample)))
        rows, self.order = together(Batch(sample, threads))
        sample, self.threads, self.bounds = rows.sample, threads, units_of(rows).bounds
        self.x = np.ascontiguousarray(sample.x, float)
        self.extra: Floats | None = None
        self.log_steps: Floats | None = None
        if sample.upper is not None and (steps := np.nan_to_num(sample.upper - self.x[:, 0])).any():
            # Equal steps that differ by rounding would keep the covariances from settling.
            self.extra = steps.astype(np.float32).astype(float) ** 2 / 12
            self.x, self.log_steps = (
                self.x + steps[:, None] / 2,
                np.log(np.where(steps > 0, steps, 1)),
            )
        self.lengths = np.diff(self.bounds)
        self.weights = (
            np.ones(len(self.lengths)) if sample.weight is None else sample.weight[self.bounds[:-1]]
        )
        if sample.weight is not None and (sample.weight != self.weights.repeat(self.lengths)).any():
            raise ValueError(
                "each row has its place, so weight must be the same for all rows of a series. For "
                "a gap, put NaN in x"
            )
        firsts = np.flatnonzero(np.diff(self.bounds[:-1] // task_rows, prepend=-1))
        self.runs = np.column_stack([firsts, np.append(firsts, len(self.lengths))[1:]])

    def run(
        self, thetas: Floats, m: int, goal: str, runs: Indices | None = None, /, **outputs: Any
    ) -> Floats:
        """(models, runs, results). Runs are of series, and by default suit the threads."""
        runs = self.runs if runs is None else runs
        tasks = np.empty((len(thetas), len(runs), 3), np.intp)
        tasks[..., 0], tasks[..., 1:] = np.arange(len(thetas))[:, None], runs
        results = kalman(
            self.x, self.extra, self.bounds, self.weights, tasks.reshape(-1, 3), thetas, m, goal,
            self.threads, **outputs,
        )  # fmt: skip
        return results.reshape(*tasks.shape[:2], results.shape[1])

    def as_given(self, values: Array) -> Array:
        if not isinstance(self.order, slice):
            values[self.order] = values.copy()
        return values

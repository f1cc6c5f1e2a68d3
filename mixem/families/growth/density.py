"""The E-step of a growth mixture model. _kernels/mixed/growth_rows.pxi has the formulas."""

from typing import NamedTuple, Self

import numpy as np

from mixem._kernels.mixed.growth import GrowthFamily, filtered_effects, reduced_groups
from mixem._support import interruptible
from mixem._support.gram import root_of
from mixem._support.layout import Layout
from mixem._support.numerics import quietly
from mixem._support.types import Floats, Indices, Mask, Params
from mixem.data.batch import Batch, bounds_of
from mixem.data.convert.arrays import key_numbers
from mixem.data.sample import Sample
from mixem.data.units import units_of
from mixem.families.density import Density, Finish, Model
from mixem.families.growth.terms import GrowthTerms
from mixem.families.table_density import TableDensity


def groups_of(sample: Sample) -> Indices:
    """Return the number of each row's group. Without `group`, each row is a separate group."""
    return np.arange(len(sample)) if sample.group is None else key_numbers(sample.group)


def repeats_of(sample: Sample) -> Floats:
    """Return how many times each row counts within its group: zero if its response is missing."""
    repeats = sample._repeats
    return np.where(np.isnan(sample.x[:, 0]), 0.0, 1.0 if repeats is None else repeats)


class GroupDensity(TableDensity):
    """The E-step that fits a growth mixture. One row of each group carries the log-density of the
    whole group."""

    kernel: GrowthFamily
    whole_sets = True  # so that no block of rows ends within a group

    def __init__(self, layout: Layout, terms: GrowthTerms) -> None:
        self.terms = terms
        self.is_wide = 10.0 * (layout.k * len(terms.is_random)) ** 3 >= interruptible.LONG_WORK
        super().__init__(layout, 1, GrowthFamily(layout.k, terms.is_random, terms.is_shared))

    def encode(self, batch: Batch) -> Batch:
        sample, is_random = batch.sample, self.terms.is_random
        design = self.terms.design(sample)
        values = np.ascontiguousarray(
            np.hstack([design[:, is_random], design[:, ~is_random], sample.x])
        )
        return batch.recoded(reduced_groups(values, repeats_of(sample), units_of(batch).bounds))


class Predictions(NamedTuple):
    """Predictions of each row's response without its residual noise, under each component of a
    growth mixture. The arrays are `(n, k)`."""

    means: Floats  # conditional on the earlier rows of the group
    variances: Floats  # conditional on the same rows
    fitted: Floats  # the means conditional on all rows of the group

    @classmethod
    def of(cls, terms: GrowthTerms, params: Params, sample: Sample) -> Self:
        """Compute the predictions, by Kalman filtering the random effects through each group's
        rows."""
        groups = groups_of(sample)
        order, bounds = groups.argsort(kind="stable"), bounds_of(np.bincount(groups))
        design, y, repeats = (
            v[order] for v in (terms.design(sample), sample.x, repeats_of(sample))
        )
        found = np.empty((3, len(sample), len(params["coef"])))
        for c, (coef, covariance, variance) in enumerate(
            zip(params["coef"], params["covariance"], params["variance"], strict=True)
        ):
            line, loadings = design @ coef, design[:, terms.is_random] @ root_of(covariance)
            effects = filtered_effects(
                np.ascontiguousarray(loadings), y[:, 0] - line, repeats / variance, bounds
            )
            effects[::2] += line
            found[:, order, c] = effects
        return cls(*found)


class RowDensity(Density):
    """The density of a growth mixture for results by row, such as predictions. It takes no
    statistics.

    Each row has its log-density conditional on the earlier rows of its group. Let its prediction
    have the error e and the variance s, and let v be the residual variance. Each of the row's w
    repeats then has the average log-density

        -(log(2 pi v) + log(1 + w s / v) / w + e^2 / (v + w s)) / 2.
    """

    width = 1

    def __init__(self, layout: Layout, terms: GrowthTerms) -> None:
        super().__init__(layout, 1)
        self.terms = terms

    @quietly
    def prepare(self, theta: Floats, sets: Indices, *, given: bool) -> Model:
        is_valid: Mask = np.isfinite(theta)
        return [self.log_weights(theta, is_valid), theta]

    @quietly
    def add_joint(self, rows: Batch, model: Model, joint: Floats) -> Finish:
        for index, (offsets, theta) in enumerate(zip(*model, strict=True)):
            sample, params = rows.sample_of(index), self.layout.params(theta)
            means, variances, _ = Predictions.of(self.terms, params, sample)
            times, noise = repeats_of(sample)[:, None], params["variance"]
            times[times == 0] = 1
            logs = np.log(2 * np.pi * noise) + np.log1p(times * variances / noise) / times
            logs += (sample.x - means) ** 2 / (noise + times * variances)
            logs[np.isnan(sample.x[:, 0])] = 0
            joint[:, rows.bounds[index] : rows.bounds[index + 1]] += (offsets - logs / 2).T
        return lambda _posterior: np.zeros((rows.count, self.width))

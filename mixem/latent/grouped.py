"""The latent structure of grouped rows, in which each group draws one component for all its
rows."""

from typing import Any

import numpy as np

from mixem._kernels.structures.structure import GroupedRows, log_densities_in_groups
from mixem._support.types import Floats, Indices, Params, Random
from mixem.data.batch import Batch
from mixem.data.convert.arrays import key_numbers
from mixem.data.sample import Sample
from mixem.data.units import Units, together, units_of
from mixem.latent.base import Latent
from mixem.latent.contracts.expectation import rule_out_other_labels


class Grouped(Latent):
    """Rows in groups that share a component. A group acts as one row, whose log-density is the sum
    of its rows' log-densities.

    A fit in memory uses the compiled E-step of _kernels/structures/grouped.pxi. `weigh` is used for
    chunks, for families written in Python, and for results by row.
    """

    is_fused = False
    refuses: tuple[str, ...] = ()
    observation = "group"
    _table = GroupedRows

    def __init__(self, sample: Sample) -> None:
        if sample.window is not None:
            raise ValueError(
                "group does not go with window: the rows that a group lost are unknown, and so is "
                "its probability of being observed"
            )

    def observations(self, batch: Batch) -> Batch:
        return units_of(together(batch)[0]).batch

    def unit_rows(self, rows: Batch) -> Batch:
        return units_of(rows).batch

    def fault(self, sample: Sample) -> str | None:
        if sample.label is None or sample.group is None:
            return None
        rows = np.flatnonzero((sample.label >= 0) & (sample._weights > 0))
        groups = key_numbers(sample.group[rows])
        firsts = rows[np.unique(groups, return_index=True)[1]][groups]
        if not (differs := sample.label[rows] != sample.label[firsts]).any():
            return None
        first, row = firsts[differs][0], rows[differs][0]
        return f"rows {first} and {row} are of one group, but have different labels"

    def weigh(self, rows: Batch, params: Params, joint: Floats, options: dict[str, Any]) -> Floats:
        sample, groups = rows.sample, units_of(rows)
        lengths, repeats = np.diff(groups.bounds), sample._repeats
        rule_out_other_labels(sample, joint)
        terms = joint if repeats is None else np.where(repeats > 0, joint * repeats, 0)
        if "log_density" in options:
            prior = _log_priors(groups, self.log_weights(groups.batch, params))
            log_densities_in_groups(
                joint, prior, groups.bounds, repeats, options.pop("log_density")
            )
        pooled = np.ascontiguousarray(np.add.reduceat(terms, groups.bounds[:-1], axis=1))
        by_row = {name: options[name] for name in ("posterior", "label") if name in options}
        by_group = {name: values[: len(lengths)].copy() for name, values in by_row.items()}
        results = super().weigh(groups.batch, params, pooled, options | by_group)
        for name, values in by_row.items():
            values[:] = by_group[name].repeat(lengths, axis=0)
        joint[:] = pooled.repeat(lengths, axis=1)
        if repeats is not None:
            joint *= repeats
        return results

    def draw(self, params: Params, rows: Batch, rng: Random) -> Indices:
        return super().draw(params, rows, rng).repeat(np.diff(units_of(rows).bounds))


def _log_priors(groups: Units, log_weights: Floats) -> Floats:
    """Return each group's log prior probabilities `(groups, k)`, from `log_weights` `(k, groups)`.

    A stratified group has its component by design, and so with probability one.
    """
    strata, components = groups.batch.sample._strata[:, None], np.arange(len(log_weights))
    by_design = np.where(strata == components, 0, -np.inf)
    return np.ascontiguousarray(np.where(strata < 0, log_weights.T, by_design))

"""The E-step of a composite model: the parts' log-densities add, and they share the posteriors."""

from collections.abc import Callable, Iterator, Sequence
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from mixem._support.layout import Layout
from mixem._support.numerics import every, quietly
from mixem._support.types import Floats, Indices, Mask
from mixem.data.batch import Batch
from mixem.data.fields import fields_where
from mixem.data.sample import Sample
from mixem.families.background import PointMass
from mixem.families.composite.censoring import CutDensity
from mixem.families.composite.parts import Part, Slot
from mixem.families.density import Density, Finish, Model, as_results, by_row, by_set

# How far a component's log-probability of the window may lie below the largest of any component. As
# a component moves away, its tail in the window tends to an exponential density, so the likelihood
# may rise for ever while the other weights underflow.
_LEAST_LOG_MASS = 50.0


def _filled(batch: Batch, all_missing: Mask) -> Sample:
    """Return the sample with stand-in values in the rows whose values are all missing.

    Each such row copies the nearest earlier row with values in its data set, or else the next one.
    It keeps the fields that the latent structure reads, such as its weight and label.
    """
    sample, seen = batch.sample, np.flatnonzero(~all_missing)
    if not len(seen):
        return sample
    rows = np.arange(len(all_missing))
    first = seen.searchsorted(batch.bounds[:-1]).repeat(batch.rows)
    nearest = np.maximum(seen.searchsorted(rows, "right") - 1, first).clip(max=len(seen) - 1)
    fields = {name: getattr(sample, name) for name in fields_where(reader="latent")}
    return sample._rows(seen[nearest])._with(**fields)


class CompositeDensity(Density):
    """The E-step of a model that is made of parts, or whose rows are censored or truncated.

    Its statistics are the k counts, and then each part's results. Under a truncation window, its
    working weights are the components' proportions among the observed rows.
    """

    tail = 0  # the number of statistics of a latent structure, at the end of the results
    summaries: Floats | None = None  # each data set's `Latent.summary`
    counts_all_missing = True  # rows whose values are all missing add to the k counts

    def __init__(
        self, layout: Layout, parts: Sequence[Part], densities: Sequence[Density], sample: Sample
    ) -> None:
        """Combine the parts' densities. `sample` only tells the number of columns, the window, and
        whether rows are censored."""
        super().__init__(layout, sample.x.shape[1])
        self.parts, self.slots = parts, [Slot(part, layout) for part in parts]
        window = None if sample._has_row_windows else sample.window
        self.cut = [CutDensity(density, window) for density in densities if sample._is_cut]
        # A single censored or truncated part can keep its fused sweep.
        self.is_fused = len(self.cut) == 1 and self.cut[0].intervals.is_compiled
        self.densities: Sequence[Density] = self.cut or densities
        self.windowed = window is not None
        self.whole_sets = any(density.whole_sets for density in densities)
        self.sufficient = all(density.sufficient for density in self.densities)
        # The boundaries of the parts' results within the whole results.
        self.edges = np.cumsum([1 + self.k, *(density.width for density in densities)]).tolist()
        self.width = self.edges[-1] + self.tail
        self.lengths: list[int] = []  # the number of arrays in each part's prepared model
        # A row whose values are all missing keeps its position and its posterior. The parts see a
        # neighbouring row's values there, with a posterior of zero.
        self.skips_all_missing = any("missing" not in part.family._takes for part in parts)

    def encode(self, batch: Batch) -> Batch:
        return self._encode_parts(batch, batch)

    def _encode_parts(self, batch: Batch, as_given: Batch) -> Batch:
        """Encode the rows for each part, and return a batch that holds those encodings as `parts`.

        A part with the trait "groups" gets the unaltered rows, `as_given`.
        """
        extras = {}
        if (
            self.skips_all_missing
            and batch.has_missing
            and (all_missing := every(np.isnan(batch.sample.x))).any()
        ):
            batch, extras["blank"] = batch.holding(_filled(batch, all_missing)), all_missing
        parts = []
        for part, density in zip(self.parts, self.densities, strict=True):
            rows = as_given if "groups" in part.family._traits else batch
            parts.append(density.encode(rows.holding(part.sample(rows.sample))))
        if self.is_fused:
            parts = [parts[0].refilled(label=batch.sample.label)]
        if (atoms := self._atoms(batch.sample)) is not None:
            extras["atoms"] = atoms
        return batch.recoded(np.broadcast_to(0.0, (len(batch.sample), 1)), parts, **extras)

    def _atoms(self, sample: Sample) -> Mask | None:
        """Return a mask of the rows at the value of a PointMass, which no continuous component can
        produce. None if the model has no point mass."""
        families = [part.family for part in self.parts if part.columns is None]
        if not (values := [family.value for family in families if isinstance(family, PointMass)]):
            return None
        missing = np.isnan(sample.x)
        found = [((sample.x == v) | missing).all(axis=1) & ~missing.all(axis=1) for v in values]
        atoms: Mask = np.logical_or.reduce(found)
        return atoms if sample.upper is None else atoms & (sample.upper == sample.x[:, 0])

    def _converted(self, theta: Floats, method: str) -> Floats:
        """Convert each part's parameters with its density's method "working" or "public"."""
        theta = theta.copy()
        for slot, density in zip(self.slots, self.densities, strict=True):
            slot.put(theta, getattr(density, method)(slot.take(theta)))
        return theta

    def log_mass(self, theta: Floats) -> Floats:
        """Return each component's log-probability of the truncation window, as `(models, k)`."""
        logs = np.zeros((len(theta), self.k))
        for part, slot, density in zip(self.parts, self.slots, self.cut, strict=True):
            logs[:, part.components] += density.log_mass(slot.take(theta))
        return logs

    @quietly
    def runaway(self, theta: Floats) -> Mask:
        """Return a mask `(models, k)` of the components that have moved so far out of the
        truncation window that only a remote tail remains in it."""
        logs = self.log_mass(theta)
        gone: Mask = logs < logs.max(axis=1, keepdims=True) - _LEAST_LOG_MASS
        return gone

    @quietly
    def _reweighted(self, theta: Floats, power: float) -> Floats:
        """Return theta with each weight multiplied by P(window | component)^power, and
        renormalised."""
        if not self.windowed:
            return theta
        logs = np.log(self.layout.weights(theta)) + power * self.log_mass(theta)
        weights = np.exp(logs - logs.max(axis=1, keepdims=True))
        return self.layout.join(
            weights / weights.sum(axis=1, keepdims=True), self.layout.params(theta)
        )

    def working(self, theta: Floats) -> Floats:
        return self._reweighted(self._converted(theta, "working"), 1)

    def public(self, theta: Floats) -> Floats:
        return self._converted(self._reweighted(theta, -1), "public")

    @quietly
    def prepare(self, theta: Floats, sets: Indices, *, given: bool) -> Model:
        models = [
            density.prepare(slot.take(theta), sets, given=given)
            for slot, density in zip(self.slots, self.densities, strict=True)
        ]
        self.lengths = [len(model) for model in models]
        offset = np.log(self.layout.weights(theta))
        for model in models:
            offset[np.isnan(model[0]).any(axis=1)] = np.nan
        return [offset, *(array for model in models for array in model)]

    def _part_models(self, model: Model) -> Iterator[Model]:
        """Split a prepared model into the prepared model of each part."""
        return (model[a:b] for a, b in pairwise(accumulate(self.lengths, initial=1)))

    def origin(self, model: Model) -> list[Any]:
        pairs = zip(self.densities, self._part_models(model), strict=True)
        return [density.origin(part) for density, part in pairs]

    def moved(self, results: Floats, old: list[Any], new: list[Any]) -> Floats:
        counts, *sums, tail = np.split(results, self.edges, axis=1)
        parts = zip(self.densities, sums, old, new, strict=True)
        return np.hstack([counts, *(density.moved(*rest) for density, *rest in parts), tail])

    def sweep(
        self, rows: Batch, sets: Indices, model: Model, *, statistics: bool = True, **options: Any
    ) -> Floats:
        if not self.is_fused:
            return super().sweep(rows, sets, model, statistics=statistics, **options)
        joined = [model[0] + model[1], *model[2:-2]]
        results = self.cut[0].intervals.sweep(
            rows.parts[0], sets, joined, statistics=statistics, **options
        )
        if not statistics:
            return results
        counts = results[:, 1:].reshape(len(sets), self.k, -1)[..., 0].copy()
        return np.hstack([results[:, :1], counts, self.cut[0].filled(results, model)])

    def add_joint(self, rows: Batch, model: Model, joint: Floats) -> Finish:
        # The offsets are zero if a latent structure adds the weights.
        if np.count_nonzero(model[0]):
            joint += by_row(model[0].T, rows)
        finishes = []
        for part, density, part_rows, part_model in zip(
            self.parts, self.densities, rows.parts, self._part_models(model), strict=True
        ):
            has_all_components = density.k == self.k
            part_joint = joint if has_all_components else np.zeros((density.k, joint.shape[1]))
            finishes.append(density.add_joint(part_rows, part_model, part_joint))
            if "atoms" in rows.extras and not part.family.discrete:
                part_joint[:, rows.extras["atoms"]] = -np.inf
            if not has_all_components:
                joint[part.components] += part_joint
        if (all_missing := rows.extras.get("blank")) is not None:
            joint[:, all_missing] = by_row(model[0].T, rows)[
                :, all_missing if rows.count > 1 else [0]
            ]

        def finish_with_missing(posterior: Floats) -> Floats:
            assert all_missing is not None
            counts = by_set(posterior * all_missing, rows)
            posterior[:, all_missing] = 0
            results = finish(posterior)
            results[rows.reduced(all_missing, np.logical_and)] = 0
            results[:, 1 : 1 + self.k] += counts * self.counts_all_missing
            return results

        def finish(posterior: Floats) -> Floats:
            results = [
                take(posterior if len(part.components) == self.k else posterior[part.components])
                for part, take in zip(self.parts, finishes, strict=True)
            ]
            only, *others = self.densities
            if not others and only.is_compiled and only.sufficient:  # reuse the kernel's counts
                counts = results[0][:, 1:].reshape(rows.count, self.k, -1)[..., 0]
            else:
                counts = by_set(posterior, rows)
            return np.hstack([as_results(counts), *results, np.zeros((rows.count, self.tail))])

        return finish if all_missing is None else finish_with_missing


# A constructor: CompositeDensity, or a subclass with any further arguments filled in.
DensityMaker = Callable[[Layout, Sequence[Part], Sequence[Density], Sample], CompositeDensity]

"""The E-step of a model in parts: their log-densities add, and they share the posteriors."""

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

# Of a component's mass in the window, below the greatest. A tail tends to an exponential density as
# its component moves off, so the likelihood may rise for ever while the other weights underflow.
_LEAST_LOG_MASS = 50.0


def _filled(batch: Batch, blank: Mask) -> Sample:
    """Each blank row like the last other one of its set, or failing that the next."""
    sample, seen = batch.sample, np.flatnonzero(~blank)
    if not len(seen):
        return sample
    rows = np.arange(len(blank))
    first = seen.searchsorted(batch.bounds[:-1]).repeat(batch.rows)
    nearest = np.maximum(seen.searchsorted(rows, "right") - 1, first).clip(max=len(seen) - 1)
    fields = {name: getattr(sample, name) for name in fields_where(reader="latent")}
    return sample._rows(seen[nearest])._with(**fields)


class CompositeDensity(Density):
    """Its statistics are the counts, and then each part's results.

    Under a window it works with the weights of the cut components, among the rows that are seen.
    """

    tail = 0  # the number of a latent structure's statistics, which end the results
    summaries: Floats | None = None  # by data set: what that structure must know of the whole set
    counts_all_missing = True

    def __init__(
        self, layout: Layout, parts: Sequence[Part], densities: Sequence[Density], sample: Sample
    ) -> None:
        """Of the sample, only the kind matters."""
        super().__init__(layout, sample.x.shape[1])
        self.parts, self.slots = parts, [Slot(part, layout) for part in parts]
        window = None if sample._has_row_windows else sample.window
        self.cut = [CutDensity(density, window) for density in densities if sample._is_cut]
        # One part with all the components can keep its fused sweep.
        self.is_fused = len(self.cut) == 1 and self.cut[0].intervals.is_compiled
        self.densities: Sequence[Density] = self.cut or densities
        self.windowed = window is not None
        self.whole_sets = any(density.whole_sets for density in densities)
        self.sufficient = all(density.sufficient for density in self.densities)
        self.edges = np.cumsum([1 + self.k, *(density.width for density in densities)]).tolist()
        self.width = self.edges[-1] + self.tail
        self.lengths: list[int] = []  # of the parts' models
        # A row without any value keeps its place and its posterior. The parts see a neighbour's
        # values there, and get no posterior for them.
        self.skips_all_missing = any("missing" not in part.family._takes for part in parts)

    def encode(self, batch: Batch) -> Batch:
        return self._encode_parts(batch, batch)

    def _encode_parts(self, batch: Batch, as_given: Batch) -> Batch:
        """A part that takes whole groups gets the rows `as_given`."""
        extras = {}
        if (
            self.skips_all_missing
            and batch.has_missing
            and (blank := every(np.isnan(batch.sample.x))).any()
        ):
            batch, extras["blank"] = batch.holding(_filled(batch, blank)), blank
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
        """The rows with the value of a point mass, which a continuous component never gives."""
        families = [part.family for part in self.parts if part.columns is None]
        if not (values := [family.value for family in families if isinstance(family, PointMass)]):
            return None
        missing = np.isnan(sample.x)
        found = [((sample.x == v) | missing).all(axis=1) & ~missing.all(axis=1) for v in values]
        atoms: Mask = np.logical_or.reduce(found)
        return atoms if sample.upper is None else atoms & (sample.upper == sample.x[:, 0])

    def _converted(self, theta: Floats, way: str) -> Floats:
        theta = theta.copy()
        for slot, density in zip(self.slots, self.densities, strict=True):
            slot.put(theta, getattr(density, way)(slot.take(theta)))
        return theta

    def log_mass(self, theta: Floats) -> Floats:
        logs = np.zeros((len(theta), self.k))
        for part, slot, density in zip(self.parts, self.slots, self.cut, strict=True):
            logs[:, part.components] += density.log_mass(slot.take(theta))
        return logs

    @quietly
    def runaway(self, theta: Floats) -> Mask:
        """(models, k): the components that have left the window, of which only a tail is seen."""
        logs = self.log_mass(theta)
        gone: Mask = logs < logs.max(axis=1, keepdims=True) - _LEAST_LOG_MASS
        return gone

    @quietly
    def _reweighted(self, theta: Floats, power: float) -> Floats:
        """With the weights times a power of the window's probability."""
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
        if np.count_nonzero(model[0]):  # a latent structure brings its weights later
            joint += by_row(model[0].T, rows)
        finishes = []
        for part, density, part_rows, part_model in zip(
            self.parts, self.densities, rows.parts, self._part_models(model), strict=True
        ):
            everyone = density.k == self.k
            lines = joint if everyone else np.zeros((density.k, joint.shape[1]))
            finishes.append(density.add_joint(part_rows, part_model, lines))
            if "atoms" in rows.extras and not part.family.discrete:
                lines[:, rows.extras["atoms"]] = -np.inf
            if not everyone:
                joint[part.components] += lines
        if (blank := rows.extras.get("blank")) is not None:
            joint[:, blank] = by_row(model[0].T, rows)[:, blank if rows.count > 1 else [0]]

        def finish_with_blanks(posterior: Floats) -> Floats:
            assert blank is not None
            counts = by_set(posterior * blank, rows)
            posterior[:, blank] = 0
            results = finish(posterior)
            results[rows.reduced(blank, np.logical_and)] = 0
            results[:, 1 : 1 + self.k] += counts * self.counts_all_missing
            return results

        def finish(posterior: Floats) -> Floats:
            results = [
                take(posterior if len(part.components) == self.k else posterior[part.components])
                for part, take in zip(self.parts, finishes, strict=True)
            ]
            only, *others = self.densities
            if not others and only.is_compiled and only.sufficient:  # its kernel has counted too
                counts = results[0][:, 1:].reshape(rows.count, self.k, -1)[..., 0]
            else:
                counts = by_set(posterior, rows)
            return np.hstack([as_results(counts), *results, np.zeros((rows.count, self.tail))])

        return finish if blank is None else finish_with_blanks


# CompositeDensity, or a subclass with any further arguments filled in.
DensityMaker = Callable[[Layout, Sequence[Part], Sequence[Density], Sample], CompositeDensity]

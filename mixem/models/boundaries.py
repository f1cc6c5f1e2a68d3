"""The values at which the likeliest component changes, for mixtures in one variable.

The search runs on many models at once, and one model is a batch of one. It evaluates the
posteriors on a grid, and then subdivides two kinds of interval: those whose ends have different
likeliest components, and those in which the lead of the likeliest over the next has a local
minimum, where another component may win over a short range. No model's result depends on the
others.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mixem._support.numerics import quietly
from mixem._support.types import Floats, Indices, Mask, Params
from mixem.data.batch import Batch, bounds_of
from mixem.data.convert.arrays import as_real
from mixem.data.sample import Sample
from mixem.families import Categorical, Family, Nested, PointMass
from mixem.families.composite.base import parts_of
from mixem.families.univariate.base import Univariate
from mixem.latent import INDEPENDENT
from mixem.models.margins import check_constant_weights
from mixem.models.product import density_for
from mixem.models.specification import Specification

# The normal scores at which each component has a point of the first grid. Quantiles are slow to
# compute, so only every fourth is exact, and those between are interpolated.
_SCORES, _BETWEEN = np.linspace(-6, 6, 49), 4
_OUTWARD = 2.0 ** np.arange(-3, 21)  # further points, in multiples of the components' range
_SMALL_COUNTS = np.append(np.arange(4), 2.0 ** np.arange(2, 14))  # where a count may be skewed
_PARTS = 8  # of an interval in each round. More would take fewer rounds, but more points in all.
_ROUNDING = 1e-14  # of a log-density. A lead below it may be either component's.
# After so many rounds an interval has shrunk by 1e7. If the leads at its ends are then small, they
# are linear in it to within rounding. Otherwise a density jumps there, and the search goes on.
_ROUNDS_TO_LINEAR, _SMALL_LEAD = 8, 1e-6
# The interval around a minimum of the lead shrinks fourfold in a round. After so many, the lead is
# constant in it to within rounding.
_ROUNDS_AT_MINIMUM = 12
# A parabola through three points falls below the middle one by less than so many times its rise to
# the outer ones, unless they are spaced very unevenly.
_DEEPEST_FALL = 1e3
_DENSITIES_AT_ONCE = 1 << 19  # on the first grids of a block of models, which then takes 30 MB


class _Intervals(NamedTuple):
    """Each has a row of points, in rising order, at which the next round evaluates its model."""

    models: Indices  # in rising order
    points: Floats
    rounds: Indices  # for which its ends have had different likeliest components


class _Points(NamedTuple):
    """Those of all intervals at which one component is clearly the likeliest, in order."""

    intervals: Indices
    x: Floats
    likeliest: Indices
    lead: Floats  # of its posterior probability over the next
    rounding: Floats  # of the lead


def _sample(x: Floats, sizes: Params) -> Sample:
    """Of one column. `sizes` has the exposure or the trials of each value."""
    return Sample._bare(x[:, None])._with(**{name: size[:, None] for name, size in sizes.items()})


def _landmarks(family: Family, k: int, params: Params, sizes: Params, count: int) -> Floats:
    """(models, points): values that span each component. Arrays have the models on a first axis."""
    if isinstance(family, Nested):
        return _landmarks(family._flat(k), k * family.k, family._flattened(params, 1), sizes, count)
    if family._members:
        return np.hstack([
            _landmarks(part.family, len(part.components), part.params(params), sizes, count)
            for part in parts_of(family, k)
        ])  # fmt: skip
    if isinstance(family, Categorical):
        return np.tile(np.arange(params["p"].shape[-1], dtype=float), (count, 1))
    if isinstance(family, Univariate) and family.discrete and type(family).__module__ == "mixem":
        size = family._sizes(_sample(np.zeros(count), sizes))
        mean, variance = family._given({n: v[..., 0] for n, v in params.items()}, size).stats()
        spread: Floats = mean[..., None] + np.sqrt(variance)[..., None] * _SCORES
        spread = spread.reshape(count, -1)
        if size is None or "exposure" in family._takes:
            return spread
        return np.hstack([spread, np.broadcast_to(size, (count, 1)) - _SMALL_COUNTS.clip(0, size)])
    # To the family, the components of all models are those of one.
    shared, flat = family._layout(k, 1).shared, {}
    for name, values in params.items():
        each = values[:, None].repeat(k, axis=1) if name in shared else values
        flat[name] = each.reshape(-1, *each.shape[2:])
    scores = _SCORES[::_BETWEEN]
    exact = family._landmarks(flat, scores).reshape(len(scores), count if params else 1, -1)
    shares = np.arange(_BETWEEN).reshape(-1, 1, 1, 1) / _BETWEEN
    between = np.where(shares > 0, exact[:-1] + shares * np.diff(exact, axis=0), exact[:-1])
    points = np.concatenate([*between, exact[-1:]]).swapaxes(0, 1)
    return np.broadcast_to(points, (count, *points.shape[1:])).reshape(count, -1)


class _Search:
    """For some models, each with its own theta and its own entry in the arrays of `sizes`."""

    def __init__(self, model: Specification, theta: Floats, sizes: Params, threads: int) -> None:
        family, layout = model.family, model.layout(1)
        if "atoms" in family._traits:
            raise ValueError("components with a point mass of their own have no boundaries")
        members = family._members or [family]
        self.atoms = [member.value.item() for member in members if isinstance(member, PointMass)]
        if not family.discrete and sum(member.discrete for member in members) > len(self.atoms):
            raise ValueError("counts beside continuous values have no boundaries")
        self.is_discrete, self.sizes, self.threads = family.discrete, sizes, threads
        self.landmarks = _landmarks(family, model.k, layout.params(theta), sizes, len(theta))
        self.density = density_for(INDEPENDENT, family, layout, Sample._bare(np.zeros((0, 1))))
        working = self.density.working(theta.copy())
        self.prepared = self.density.prepare(working, np.arange(len(theta)), given=True)

    def first_grids(self) -> _Intervals:
        """Within each component, and then outward and towards zero by factors."""
        inner = np.where(np.isfinite(self.landmarks), self.landmarks, np.nan)
        low, high = (end.reduce(inner, axis=1, keepdims=True) for end in (np.fmin, np.fmax))
        reach, count = (high - low) * _OUTWARD, len(inner)
        if self.is_discrete:
            usual = np.append(_SMALL_COUNTS, np.add.outer(self.atoms, [-1, 1]))
            further = [np.tile(usual, (count, 1)), low - reach, high + reach]
        else:
            further = [low - reach, high + reach, low / _OUTWARD**2]
        points = np.sort(np.hstack([inner, *further]), axis=1)
        return _Intervals(np.arange(count), points, np.zeros(count, np.intp))

    def evaluate(self, intervals: _Intervals) -> _Points:
        points = intervals.points.round() if self.is_discrete else intervals.points
        is_wanted = np.isfinite(points)
        is_wanted[:, 1:] &= points[:, 1:] > points[:, :-1]
        # Beside continuous components, a point mass wins at its value alone.
        for atom in () if self.is_discrete else self.atoms:
            is_wanted &= points != atom
        x, rows = points[is_wanted], np.arange(len(points)).repeat(is_wanted.sum(axis=1))
        logs, posterior = self._posteriors(x, intervals.models[rows])
        best, second, likeliest = posterior[:, 0], np.zeros(len(x)), np.zeros(len(x), np.intp)
        for component, share in enumerate(posterior.T[1:], 1):
            likeliest = np.maximum(likeliest, component * (share > best))
            second, best = np.maximum(second, np.minimum(best, share)), np.maximum(best, share)
        found = _Points(rows, x, likeliest, best - second, _ROUNDING * (1 + abs(logs)))
        clear = np.flatnonzero(found.lead > found.rounding)  # and so it is possible too
        return found if len(clear) == len(x) else _Points._make(field[clear] for field in found)

    def _posteriors(self, x: Floats, models: Indices) -> tuple[Floats, Floats]:
        """The log-density and the posterior probabilities of each value, under its own model."""
        lengths = np.bincount(models, minlength=len(self.landmarks))
        used = np.flatnonzero(lengths)
        sample = _sample(x, {name: size[models] for name, size in self.sizes.items()})
        batch = Batch(sample, self.threads, bounds_of(lengths[used]))
        batch.has_missing = False
        logs, posterior = np.full(len(x), np.nan), np.zeros((len(x), self.density.k))
        if len(used):
            self.density.sweep(
                self.density.encode(batch), np.arange(len(used)),
                [array[used] for array in self.prepared], statistics=False, log_density=logs,
                posterior=posterior,
            )  # fmt: skip
        return logs, posterior

    def run(self) -> tuple[Indices, Floats]:
        """The model and the value of each boundary, in no order."""
        intervals, found, number = self.first_grids(), [], 0
        widths: Floats = np.full(len(intervals.models), np.inf)
        while len(intervals.models):
            points = self.evaluate(intervals)
            rows, x, lead = points.intervals, points.x, points.lead
            are_neighbours = rows[1:] == rows[:-1]
            is_same = are_neighbours & (points.likeliest[1:] == points.likeliest[:-1])
            left = np.flatnonzero(are_neighbours & ~is_same)
            low, high, leads = x[left], x[left + 1], lead[left] + lead[left + 1]
            rounds = intervals.rounds[rows[left]] + 1
            # Within rounding, and across a gap in the support, an interval shrinks no further.
            is_done = (high - low >= widths[rows[left]]) | (high - low <= self.is_discrete)
            is_linear = (rounds > _ROUNDS_TO_LINEAR) & (leads < _SMALL_LEAD) & ~is_done
            is_linear &= not self.is_discrete
            halfway = low / 2 + high / 2
            values = np.where(is_linear, low + (high - low) * (lead[left] / leads), halfway)
            is_done |= is_linear
            found.append((intervals.models[rows[left[is_done]]], values[is_done]))

            dips = _minima(points, is_same) if number < _ROUNDS_AT_MINIMUM else left[:0]
            dips, left = dips[x[dips + 1] - x[dips - 1] < widths[rows[dips]]], left[~is_done]
            around = x[dips - 1], x[dips], x[dips + 1]
            ends = np.hstack([(x[left], halfway[~is_done], x[left + 1]), around])
            models = intervals.models[rows[np.append(left, dips)]]
            order = models.argsort(kind="stable")
            rounds = np.append(rounds[~is_done], np.zeros_like(dips))[order]
            intervals = _Intervals(models[order], _subdivided(*ends[:, order]), rounds)
            widths, number = (ends[2] - ends[0])[order], number + 1
        owners, boundaries = zip(*found, strict=True)
        return np.concatenate(owners), np.concatenate(boundaries)


def _minima(points: _Points, is_same: Mask) -> Indices:
    """The points at which the lead has a local minimum that may hide another component's range.
    `is_same` marks the pairs of neighbours that have the same likeliest component."""
    lead = points.lead
    is_lowest = (lead[1:-1] < lead[:-2]) & (lead[1:-1] <= lead[2:]) & is_same[:-1] & is_same[1:]
    found = np.flatnonzero(is_lowest) + 1
    rise = np.maximum(lead[found - 1], lead[found + 1]) - lead[found]
    return found[(lead[found] < _DEEPEST_FALL * rise) & (rise > points.rounding[found])]


def _subdivided(low: Floats, middle: Floats, high: Floats) -> Floats:
    """A grid for each interval, evenly spaced from `low` to `middle` and from there to `high`."""
    shares = np.arange(_PARTS // 2) / (_PARTS // 2)
    halves = [a[:, None] + (b - a)[:, None] * shares for a, b in ((low, middle), (middle, high))]
    return np.hstack([*halves, high[:, None]])


def _checked_sizes(family: Family, count: int | None, given: dict[str, ArrayLike | None]) -> Params:
    """The exposure or the trials, with a value for each of `count` sets, or for a single model."""
    sizes = {}
    for name, values in given.items():
        if values is None:
            continue
        if name not in family._takes:
            raise ValueError(f"the boundaries of {family!r} do not depend on {name}: leave it out")
        array = as_real(values, name)
        if array.shape not in ((), (count,)):
            each = "" if count is None else f", or one for each of the {count:,} data sets"
            raise ValueError(f"{name} must be one number{each}, not of shape {array.shape}")
        field: dict[str, Any] = {name: array}
        sizes[name] = getattr(Sample(np.zeros(count or 1), **field), name)[:, 0]
    if "trials" in family._takes and "trials" not in sizes:
        raise ValueError(
            f"the boundaries of {family!r} depend on the number of trials: pass trials=..."
        )
    return sizes


@quietly
def find_boundaries(
    model: Specification, d: int, theta: Floats, threads: int = 0, *,
    exposure: ArrayLike | None = None, trials: ArrayLike | None = None,
) -> Floats:  # fmt: skip
    """The boundaries of one theta, in rising order. For a theta in each row, they are
    `(models, most boundaries)`, padded with NaN, and a theta of NaN has none."""
    check_constant_weights(model.latent.declared, "boundaries")
    if d != 1:
        raise ValueError(f"boundaries needs a mixture in one variable, not {d}: see marginal")
    if model.family._covariates is not None:
        raise ValueError("a regression has no distribution without its covariates")
    given = {"exposure": exposure, "trials": trials}
    sizes = _checked_sizes(model.family, len(theta) if theta.ndim > 1 else None, given)
    thetas, found = np.atleast_2d(theta), [(np.zeros(0, np.intp), np.zeros(0))]
    fitted = np.flatnonzero(~np.isnan(thetas[:, 0]))
    step = max(1, _DENSITIES_AT_ONCE // (model.k * (model.k * len(_SCORES) + 3 * len(_OUTWARD))))
    for first in range(0, len(fitted), step):
        block = fitted[first : first + step]
        search = _Search(model, thetas[block], {n: v[block] for n, v in sizes.items()}, threads)
        owners, values = search.run()
        found.append((block[owners], values))
    owners, values = map(np.concatenate, zip(*found, strict=True))
    counts = np.bincount(owners, minlength=len(thetas))
    padded = np.full((len(thetas), counts.max(initial=0)), np.nan)
    padded[np.arange(padded.shape[1]) < counts[:, None]] = values[np.lexsort((values, owners))]
    return padded if theta.ndim > 1 else padded[0]

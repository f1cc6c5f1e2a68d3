"""Decision boundaries of univariate mixtures: the values where the likeliest component changes.

The search runs on many models at once, and one model is a batch of one. It evaluates the posterior
probabilities on a grid. The "lead" at a point is the largest posterior probability minus the second
largest. The search then subdivides two kinds of interval: those whose ends have different likeliest
components, and those in which the lead has a local minimum, where another component may win over a
short range. No model's result depends on the others.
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

# The initial grid has a point at each of these normal scores of each component. Quantiles are slow
# to compute, so only one in _BETWEEN is exact, and the others are interpolated.
_SCORES, _BETWEEN = np.linspace(-6, 6, 49), 4
# Distances of outer grid points, in multiples of the components' range.
_OUTWARD = 2.0 ** np.arange(-3, 21)
# Extra grid points for counts, whose distribution may be skewed near zero.
_SMALL_COUNTS = np.append(np.arange(4), 2.0 ** np.arange(2, 14))
# Subintervals per interval and round. More would take fewer rounds, but more points in all.
_PARTS = 8
# Relative rounding error of a log-density. A smaller lead does not identify the likeliest
# component.
_ROUNDING = 1e-14
# After _ROUNDS_TO_LINEAR rounds an interval has shrunk by 1e7. If the leads at its ends then sum to
# less than _SMALL_LEAD, they are linear in it to within rounding, and the boundary is interpolated.
# Otherwise a density jumps there, and the search goes on.
_ROUNDS_TO_LINEAR, _SMALL_LEAD = 8, 1e-6
# The interval around a minimum of the lead shrinks fourfold per round. After _ROUNDS_AT_MINIMUM
# rounds, the lead is constant in it to within rounding.
_ROUNDS_AT_MINIMUM = 12
# A parabola through three points falls below the middle one by less than _DEEPEST_FALL times its
# rise to the outer ones, unless they are spaced very unevenly.
_DEEPEST_FALL = 1e3
# The number of densities on the initial grids of one block of models, chosen so that a block fits
# in the processor's cache. A block four times as large took 1.5 times as long per model, and a
# smaller one was slower because of Python's overhead.
_DENSITIES_AT_ONCE = 1 << 17


class _Intervals(NamedTuple):
    """The intervals still to be searched, each with an ascending row of points to evaluate."""

    models: Indices  # the model of each interval, in ascending order
    points: Floats
    rounds: Indices  # the number of rounds for which each interval has bracketed a boundary


class _Points(NamedTuple):
    """The evaluated points at which one component is clearly the likeliest, ordered by interval and
    then by value.
    """

    intervals: Indices
    x: Floats
    likeliest: Indices
    lead: Floats  # the largest posterior probability minus the second largest
    rounding: Floats  # the rounding error of the lead


def _sample(x: Floats, sizes: Params) -> Sample:
    """Wrap the values x in a one-column Sample. `sizes` has each value's exposure or trials."""
    return Sample._bare(x[:, None])._with(**{name: size[:, None] for name, size in sizes.items()})


def _landmarks(family: Family, k: int, params: Params, sizes: Params, count: int) -> Floats:
    """Return grid points `(models, points)` that cover the range of every component.

    The arrays in `params` and `sizes` have the `count` models on their first axis.
    """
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
        quantiles: Floats = mean[..., None] + np.sqrt(variance)[..., None] * _SCORES
        quantiles = quantiles.reshape(count, -1)
        if size is None or "exposure" in family._takes:
            return quantiles
        return np.hstack(
            [quantiles, np.broadcast_to(size, (count, 1)) - _SMALL_COUNTS.clip(0, size)]
        )
    # Present the components of all models to the family as if they belonged to one model.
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
    """The search for the decision boundaries of a block of models.

    Each model has one row of `theta`, and one entry in each array of `sizes` (exposure or trials).
    """

    def __init__(self, model: Specification, theta: Floats, sizes: Params, threads: int) -> None:
        family, layout = model.family, model.layout(1)
        if "atoms" in family._traits:
            raise ValueError(
                "components with a point mass of their own have no boundaries: use predict on "
                "the values"
            )
        members = family._members or [family]
        self.atoms = [member.value.item() for member in members if isinstance(member, PointMass)]
        if not family.discrete and sum(member.discrete for member in members) > len(self.atoms):
            raise ValueError(
                "counts beside continuous values have no boundaries: use predict on the values"
            )
        self.is_discrete, self.sizes, self.threads = family.discrete, sizes, threads
        self.landmarks = _landmarks(family, model.k, layout.params(theta), sizes, len(theta))
        self.density = density_for(INDEPENDENT, family, layout, Sample._bare(np.zeros((0, 1))))
        working = self.density.working(theta.copy())
        self.prepared = self.density.prepare(working, np.arange(len(theta)), given=True)

    def first_grids(self) -> _Intervals:
        """Return each model's initial grid: points within each component, and geometric sequences
        of points outward and towards zero.
        """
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
        """Find the likeliest component and its lead at each point, and drop the near ties."""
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
        # This also drops points of zero density.
        clear = np.flatnonzero(found.lead > found.rounding)
        return found if len(clear) == len(x) else _Points._make(field[clear] for field in found)

    def _posteriors(self, x: Floats, models: Indices) -> tuple[Floats, Floats]:
        """Return the log-density and posterior probabilities of each x[i] under model models[i]."""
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
        """Run the search, and return the model index and the value of each boundary, unsorted."""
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
            # An interval cannot shrink further at the rounding limit, or across a gap in the
            # support.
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
    """Return the points at which the lead has a local minimum that may hide a third component.

    `is_same` marks the pairs of neighbouring points that have the same likeliest component.
    """
    lead = points.lead
    is_lowest = (lead[1:-1] < lead[:-2]) & (lead[1:-1] <= lead[2:]) & is_same[:-1] & is_same[1:]
    found = np.flatnonzero(is_lowest) + 1
    rise = np.maximum(lead[found - 1], lead[found + 1]) - lead[found]
    return found[(lead[found] < _DEEPEST_FALL * rise) & (rise > points.rounding[found])]


def _subdivided(low: Floats, middle: Floats, high: Floats) -> Floats:
    """Return a grid per interval, evenly spaced from `low` to `middle` and from there to `high`."""
    shares = np.arange(_PARTS // 2) / (_PARTS // 2)
    halves = [a[:, None] + (b - a)[:, None] * shares for a, b in ((low, middle), (middle, high))]
    return np.hstack([*halves, high[:, None]])


def _checked_sizes(family: Family, count: int | None, given: dict[str, ArrayLike | None]) -> Params:
    """Validate the exposure or trials, and return arrays with a value for each data set.

    `count` is the number of data sets, or None for a single model.
    """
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
    """Return the values at which a univariate mixture's likeliest component changes, ascending.

    If `theta` has a parameter vector in each row, the result is `(models, most boundaries)`, padded
    with NaN. A parameter vector of NaN has no boundaries.
    """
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

"""Fits a user-defined Family, by calling its `logpdf` and its weighted `fit` for each component."""

import math
import pickle
from collections.abc import Mapping
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from mixem._support.layout import Layout
from mixem._support.numerics import every, quietly
from mixem._support.types import Floats, Indices, Mask, Params, Random
from mixem.data.batch import Batch
from mixem.data.sample import Sample
from mixem.families.adapter import NO_COUNT, UserSteps
from mixem.families.bound import Binding, State, Step
from mixem.families.density import Density, Finish, Model, as_results, by_row, by_set

# The most rows in the trial fit that reveals the parameters' shapes.
_TRIAL_ROWS = 1000
_SIZES = ("_shapes", "_used", "_covariates")  # the attributes that `Family._sized` may add
# Exceptions from a user's method that mean invalid parameters, and do not end the fit.
_REFUSALS = (np.linalg.LinAlgError, FloatingPointError, ZeroDivisionError)


def attributes(family: Any) -> dict[str, Any]:
    """Return the attributes that the user has set on a family, without cached properties and
    without the sizes that mixem has taken from the data."""
    return {
        name: value
        for name, value in vars(family).items()
        if name not in _SIZES and not isinstance(getattr(type(family), name, None), cached_property)
    }


def same(one: Any, other: Any) -> bool:
    """Compare two attribute values for equality. They may be containers, arrays, frozen SciPy
    distributions or arbitrary objects."""
    if one is other:
        return True
    if isinstance(one, dict) and isinstance(other, dict):
        return one.keys() == other.keys() and all(same(one[key], other[key]) for key in one)
    if isinstance(one, list | tuple) and isinstance(other, list | tuple):
        return len(one) == len(other) and all(map(same, one, other))
    if hasattr(one, "__array__") or hasattr(other, "__array__"):
        return np.array_equal(one, other)
    if any("__eq__" in vars(base) for base in type(one).__mro__[:-1]):
        return bool(one == other)
    # Frozen SciPy distributions.
    if all(hasattr(each, "dist") and hasattr(each, "kwds") for each in (one, other)):
        return same(*([type(each.dist), each.args, each.kwds] for each in (one, other)))
    try:  # an object without == equals another if both pickle to the same bytes
        return pickle.dumps(one) == pickle.dumps(other)
    except (pickle.PicklingError, TypeError, AttributeError):
        return False


def _estimate(family: Any, x: Floats, weight: Floats) -> Params:
    """Call the user's weighted `fit`, check its result, and return the parameters as arrays."""
    found = family.fit(x, weight)
    if not isinstance(found, Mapping) or set(found) != set(family.parameters):
        raise TypeError(
            f"{type(family).__name__}.fit must return a dict of {', '.join(family.parameters)}, "
            f"not {found!r:.80}"
        )
    return {name: np.asarray(found[name], float) for name in family.parameters}


@quietly
def shapes_from(family: Any, sample: Sample) -> dict[str, tuple[int, ...]]:
    """Find the shapes of one component's parameters, by a trial fit on the first complete rows."""
    x = sample.x[np.isfinite(sample.x).all(axis=1)][:_TRIAL_ROWS].astype(float)
    if not len(x):
        raise ValueError("x has no complete and finite row" if len(sample) else "x has no rows")
    return {name: values.shape for name, values in _estimate(family, x, np.ones(len(x))).items()}


def checked_params(k: int, params: Params) -> Params:
    """Check that the first axis of every parameter runs over the k components."""
    for name, values in params.items():
        if values.shape[:1] != (k,):
            raise ValueError(f"{name} must have {k} rows for {k} weights, not shape {values.shape}")
    return params


def free_entries(family: Any, d: int) -> dict[str, int]:
    """Return a component's number of free parameters, all counted under the first parameter's name.

    That suffices because the parameters of a user's component are fixed together or not at all.
    """
    count = sum(map(math.prod, family._shapes.values()))
    stated = family.n_params(d) if hasattr(family, "n_params") else count
    return dict.fromkeys(family.parameters[:1], int(stated))


def distribution(family: Any, params: Params) -> Any:
    """Return the family's frozen SciPy distribution at `params`, or raise if it defines none."""
    if not hasattr(family, "distribution"):
        raise ValueError(f"{family!r} has no distribution in SciPy's form, which this method needs")
    return family.distribution(**params)


def component(params: Params, c: int) -> Params:
    """Return the parameters of component c."""
    return {name: values[c] for name, values in params.items()}


def draw(family: Any, params: Params, labels: Indices, d: int, rng: Random) -> Floats:
    """Draw each row from the SciPy distribution of the component that `labels` gives it."""
    x = np.empty((len(labels), d))
    for c in np.unique(labels):
        frozen, count = distribution(family, component(params, c)), int((labels == c).sum())
        size = (count, d) if hasattr(frozen, "ppf") else count
        x[labels == c] = np.reshape(frozen.rvs(size=size, random_state=rng), (count, d))
    return x


def imputed(family: Any, params: Params, sample: Sample, posterior: Floats) -> Floats:
    """Return the components' means, averaged by the posteriors `(n, k)`.

    No conditioning is needed, because a user's family allows only rows that are entirely missing.
    """
    expected = np.zeros(sample.x.shape)
    for c, share in enumerate(posterior.T):
        mean = distribution(family, component(params, c)).mean
        expected += share[:, None] * (mean() if callable(mean) else mean)
    return expected


def _usable_rows(sample: Sample) -> Mask:
    """Return a mask of the rows that a user's methods see: complete rows with positive weight."""
    return (sample._weights > 0) & every(~np.isnan(sample.x))


class CustomDensity(Density):
    """The E-step of a user-defined family, which also calls the user's `fit`.

    Such a family has no sufficient statistics. In their place the results hold the components'
    counts, and then the fitted parameters themselves.
    """

    whole_sets = True

    def __init__(self, family: Any, layout: Layout, d: int) -> None:
        super().__init__(layout, d)
        self.family, self.width = family, 1 + layout.size

    @quietly
    def prepare(self, theta: Floats, sets: Indices, *, given: bool) -> Model:
        return [self.log_weights(theta, np.isfinite(theta)), theta]

    def _log_density(self, x: Floats, params: Params) -> Floats:
        """Return the user's log-density of each row under one component, or NaN if it raises a
        numerical error."""
        try:
            values = np.asarray(self.family.logpdf(x, **params), float)
        except _REFUSALS:
            return np.full(len(x), np.nan)
        if values.shape not in (x.shape, (len(x),)) and not values.size == len(x) == 1:
            raise TypeError(
                f"{type(self.family).__name__}.logpdf must return shape ({len(x)},) for x of "
                f"shape {x.shape}, not {values.shape}"
            )
        total: Floats = values.reshape(len(x), -1).sum(axis=1)
        return total

    def add_joint(self, rows: Batch, model: Model, joint: Floats) -> Finish:
        usable = _usable_rows(rows.sample)
        places = [a + np.flatnonzero(usable[a:b]) for a, b in pairwise(rows.bounds)]
        sets = [rows.sample.x[place].astype(float) for place in places]
        joint += by_row(model[0].T, rows)
        for place, x, theta in zip(places, sets, model[1], strict=True):
            params = self.layout.params(theta)
            for c in range(self.k if len(x) else 0):
                joint[c, place] += self._log_density(x, component(params, c))
        joint[:, ~(joint < np.inf).all(axis=0)] = -np.inf

        def finish(posterior: Floats) -> Floats:
            fitted = model[1].copy()
            fitted[:, : self.k] = by_set(posterior, rows)
            for place, x, theta in zip(places, sets, fitted, strict=True):
                for c in np.flatnonzero(theta[: self.k] > NO_COUNT):
                    self._fit(x, posterior[c, place], self.layout.params(theta), int(c))
            return as_results(fitted)

        return finish

    def _fit(self, x: Floats, weight: Floats, params: Params, c: int) -> None:
        """Fit component c to the weighted rows, and write the estimate into `params`.

        The estimate becomes NaN if the row of greatest weight has no finite log-density under it.
        """
        try:
            found = _estimate(self.family, x, weight)
            is_valid = bool(np.isfinite(self._log_density(x[[weight.argmax()]], found)[0]))
        except _REFUSALS:
            is_valid = False
        for name, values in params.items():
            values[c] = found[name] if is_valid else np.nan


class CustomSteps(UserSteps):
    """The EM steps of a user-defined family. They have no score, and are not assumed to ascend."""

    has_score = ascends = False

    def __init__(self, family: Any, binding: Binding) -> None:
        super().__init__(
            binding, CustomDensity(family, binding.layout, binding.data_summary.batch.d), 0
        )
        self.family = family
        free = sum(binding.free(name) for name in family.parameters)
        if not np.isin(free, [0, len(family.parameters)]).all():
            raise ValueError(
                f"{family!r} fits a component's parameters together, so fix all of them or none"
            )

    def guess(self, sets: Indices) -> Params:
        estimates = {}
        for index in np.unique(sets):
            sample = self.batch.sample_of(index)
            weight, usable = sample._weights, _usable_rows(sample)
            estimates[index] = _estimate(
                self.family, sample.x[usable].astype(float), weight[usable]
            )
        return {
            name: np.array([estimates[index][name] for index in sets])[:, None]
            for name in self.family.parameters
        }

    def maximize(self, sets: Indices, theta: Floats, results: Floats) -> Step:
        """Take the update from the results, in which the E-step has already fitted each component.

        A component without a finite estimate keeps its parameters, and is marked as collapsed.
        """
        update, places = results[:, 1:].copy(), self.layout.by_component(np.arange(theta.shape[1]))
        collapsed = ~every(np.isfinite(update[:, places]))
        update[:, places] = np.where(collapsed[..., None], theta[:, places], update[:, places])
        counts = update[:, : self.layout.k].copy()
        return Step(results[:, 0].copy(), update, counts, collapsed.astype(np.intc), update[:, :0])

    def scales(self, at: State) -> Floats:
        size = np.abs(at.theta)
        return np.where(size > 0, size, 1.0)

"""The result of `fit_state_space`, and the explanations of its degenerate fits."""

from functools import cached_property

import numpy as np

from mixem._kernels.state_space.state_map import StateSpaceMap
from mixem._support import interruptible
from mixem._support.gram import outer
from mixem._support.text import counted, listing
from mixem._support.types import Floats, Indices, Mask
from mixem.data.conform import in_columns
from mixem.data.convert.arrays import column_name
from mixem.data.sample import Sample
from mixem.fitting.continuous import Estimated
from mixem.fitting.state_space.constraints import linear_entries
from mixem.fitting.state_space.identified import count_identified, sums_of
from mixem.models.constraints import Constraints
from mixem.models.state_series import StateSeries, places_of
from mixem.models.state_space import COVARIANCES, StateSpace
from mixem.solvers.base import Point
from mixem.solvers.compiled import CompiledProblem

# A variance this many times the one that remains after an observation loses half of the digits.
_VAGUE = 1e8
_NO_BOUND = "the model predicts some values exactly, so the likelihood has no bound"


def weighted_series(
    model: StateSpace, held: Mask, sample: Sample, threads: int, bounds: Indices | None
) -> StateSeries:
    """Return the sample's time series as the fit needs them, without those of zero weight."""
    series = StateSeries(model, sample, threads, bounds)  # checks the fields and the weights
    if sample.weight is not None and not series.weights.all():
        kept, places = np.flatnonzero(sample.weight), places_of(model, len(sample), bounds)
        bounds = None if bounds is None else kept.searchsorted(bounds)
        places = None if places is None else places[kept]
        series = StateSeries(model, sample._rows(kept), threads, bounds, places)
    series.linear = linear_entries(model, held)
    return series


def filled_theta(model: StateSpace) -> Floats:
    """Return the model's parameter vector, with the mean of each time-varying matrix in its place.

    Those means only set the scale of steps and starts.
    """
    theta = model._theta.copy()
    for name, matrices in model._by_row.items():
        model._layout.view(theta, name)[...] = matrices.mean(axis=0)
    return theta


def working(compiled: StateSpaceMap, sets: Indices, public: Floats) -> Floats:
    """Convert parameter vectors of StateSpace models to the EM map's working coordinates, which
    have square roots for the covariances. `public` is overwritten."""
    compiled.apply("to_working", sets, theta=(thetas := np.empty(public.shape)), vector=public)
    return thetas


def evaluated(compiled: StateSpaceMap, model: StateSpace) -> tuple[CompiledProblem, Point]:
    """Run an E-step at `model` on the map's first data set, and return the problem
    and the point."""
    problem = CompiledProblem(compiled, ids := np.zeros(1, np.intp), compiled.size)
    return problem, problem.evaluate(ids, working(compiled, ids, model._theta[None].copy()))


def _singular_noise(model: StateSpace, held: Mask, x: Floats) -> str:
    """Return the cause and remedy if a free noise_covariance has become singular, and otherwise "".

    Some combination of the columns then has no noise, although each column has some. That can
    happen by chance when few rows observe those columns together.
    """
    if "noise_covariance" in model._by_row:
        return ""
    noise = model.params["noise_covariance"]
    has_noise = noise.diagonal() > 0
    scale = np.sqrt(np.where(has_noise, noise.diagonal(), 1))
    values, axes = interruptible.eigh((noise + np.diag(~has_noise)) / outer(scale))
    if values[0] * _VAGUE > 1 or model._layout.view(held, "noise_covariance").all():
        return ""
    columns = np.flatnonzero(abs(axes[:, 0]) > 0.01)
    together = int((~np.isnan(x[:, columns])).all(axis=1).sum())
    names = listing("column", [column_name(model.columns, int(j)) for j in columns])
    return (
        f"noise_covariance has become singular in {names}, which are observed together in "
        f"{counted(together, 'row')}: drop a column that follows from the others, or hold the "
        "entries off its diagonal at zero with init and fixed"
    )


def why_unbounded(model: StateSpace, held: Mask, x: Floats, lacks_lead_in: bool) -> str:
    """Return the message for a state space whose likelihood is unbounded, with the
    likely remedy."""
    if (is_constant := np.fmax.reduce(x) == np.fmin.reduce(x)).any():
        names = [column_name(model.columns, int(j)) for j in np.flatnonzero(is_constant)]
        return f"{_NO_BOUND}: drop the constant {listing('column', names)}"
    if cause := _singular_noise(model, held, x):
        return f"{_NO_BOUND}; {cause}"
    if lacks_lead_in:
        return f"{_NO_BOUND}; if those values are in the first rows, hold initial_covariance"
    return _NO_BOUND


def why_rounded(
    model: StateSpace, held: Mask, x: Floats, point: Point, n_transitions: float
) -> str:
    """Return the cause and remedy of a large rounding error in a state space's log-likelihood.

    `n_transitions` is the weighted number of transitions from one state to the next.
    """
    first, is_held = (model._layout.view(each, COVARIANCES[2]) for each in (model._theta, held))
    information = sums_of(point.cache, model._m, model._d)[0].information[0] / max(
        n_transitions, 1e-300
    )
    if (np.nan_to_num(first, posinf=0) * is_held * information).diagonal().max() > _VAGUE:
        return "initial_covariance is too large beside the other variances: make it smaller"
    return _singular_noise(model, held, x) or (
        "the model has run toward a limit where its states are linearly dependent: use fewer "
        "states, or hold other entries"
    )


class StateSpaceFit(Estimated):
    """The result of `fit_state_space`."""

    _too_few: Mask  # the free entries of an initial covariance that has too few series
    _is_lifted: bool  # whether it has a lead-in: see _kernels/state_space/state_map.pyx
    _longest: int  # the length of the longest series
    _equal: Constraints | None = None  # pickles of earlier releases lack it

    def _map_on(self, sample: Sample, bounds: Indices, threads: int) -> StateSpaceMap:
        """Return the compiled EM map with this fit's structure and constraints, on
        other data sets."""
        model, held, ties = self._model, self._held, self._equal and self._equal.arrays()
        sample = in_columns(sample, model._d, model.columns, "init")
        series, values = weighted_series(model, held, sample, threads, bounds), filled_theta(model)
        return StateSpaceMap(series, model._m, values, held, False, self._is_lifted, ties)

    @cached_property
    def n_params(self) -> int:  # type: ignore[override]
        return count_identified(self._model, self._held, self._too_few, self._longest, self._equal)

    def __repr__(self) -> str:
        return (
            f"<Fit of a StateSpace: n_states={self._model._m}, "
            f"log_likelihood={self.log_likelihood:.4f}, {self.status}>"
        )

    def _heading(self) -> str:
        m, d = self._model._m, self._model._d
        parts = (
            ""
            if (structure := self._model._structure) is None
            else f" ({', '.join(structure.parts)})"
        )
        return f"StateSpace: n_states = {m}{parts}, n = {self._total:,.10g}, d = {d}"

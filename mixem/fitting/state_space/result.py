"""The Fit of a state space."""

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

_VAGUE = 1e8  # times what a row leaves of a state's variance: half the digits are lost
_NO_BOUND = "the model predicts some cells exactly, so the likelihood has no bound"


def weighted_series(
    model: StateSpace, held: Mask, sample: Sample, threads: int, bounds: Indices | None
) -> StateSeries:
    """The series that have any weight, as a fit takes them."""
    series = StateSeries(model, sample, threads, bounds)  # which checks the fields and the weights
    if sample.weight is not None and not series.weights.all():
        kept, places = np.flatnonzero(sample.weight), places_of(model, len(sample), bounds)
        bounds = None if bounds is None else kept.searchsorted(bounds)
        places = None if places is None else places[kept]
        series = StateSeries(model, sample._rows(kept), threads, bounds, places)
    series.linear = linear_entries(model, held)
    return series


def filled_theta(model: StateSpace) -> Floats:
    """With its mean in the place of a matrix that varies by row, to scale steps and starts by."""
    theta = model._theta.copy()
    for name, matrices in model._by_row.items():
        model._layout.view(theta, name)[...] = matrices.mean(axis=0)
    return theta


def working(compiled: StateSpaceMap, sets: Indices, public: Floats) -> Floats:
    """The map's thetas for those of StateSpaces, which are overwritten."""
    compiled.apply("to_working", sets, theta=(thetas := np.empty(public.shape)), vector=public)
    return thetas


def evaluated(compiled: StateSpaceMap, model: StateSpace) -> tuple[CompiledProblem, Point]:
    """On the map's first data set."""
    problem = CompiledProblem(compiled, ids := np.zeros(1, np.intp), compiled.size)
    return problem, problem.evaluate(ids, working(compiled, ids, model._theta[None].copy()))


def _singular_noise(model: StateSpace, held: Mask, x: Floats) -> str:
    """The cause and the remedy, if a free noise_covariance leaves some combination of the columns
    without noise, although each column has some. Sparse rows let it do so by chance."""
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
    if (is_constant := np.fmax.reduce(x) == np.fmin.reduce(x)).any():
        names = [column_name(model.columns, int(j)) for j in np.flatnonzero(is_constant)]
        return f"{_NO_BOUND}: drop the constant {listing('column', names)}"
    if cause := _singular_noise(model, held, x):
        return f"{_NO_BOUND}; {cause}"
    if lacks_lead_in:
        return f"{_NO_BOUND}; if they are the first rows', hold initial_covariance"
    return _NO_BOUND


def why_rounded(model: StateSpace, held: Mask, x: Floats, point: Point, moves: float) -> str:
    """`moves` is the weight of the steps from one state to the next."""
    first, is_held = (model._layout.view(each, COVARIANCES[2]) for each in (model._theta, held))
    information = sums_of(point.cache, model._m, model._d)[0].information[0] / max(moves, 1e-300)
    if (np.nan_to_num(first, posinf=0) * is_held * information).diagonal().max() > _VAGUE:
        return "initial_covariance is too large beside the other variances: make it smaller"
    return _singular_noise(model, held, x) or (
        "the model has run toward a limit where its states are linearly dependent: use fewer "
        "states, or hold other entries"
    )


class StateSpaceFit(Estimated):
    _too_few: Mask  # over a theta: a free covariance of the first state, with few series to go by
    _is_lifted: bool  # it has a lead-in: see _kernels/state_space/state_map.pyx
    _longest: int
    _equal: Constraints | None = None  # released pickles have none

    def _map_on(self, sample: Sample, bounds: Indices, threads: int) -> StateSpaceMap:
        """The EM map with this fit's constraints, on some data sets."""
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
        parts = "" if (own := self._model._structure) is None else f" ({', '.join(own.parts)})"
        return f"StateSpace: n_states = {m}{parts}, n = {self._total:,.10g}, d = {d}"

"""Online (stepwise) EM for a stream of data that is seen once, after Cappé and Moulines 2009."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from mixem._support import checks
from mixem._support.numerics import quietly
from mixem._support.types import Floats, Mask
from mixem.data.batch import ONLY_SET, Batch
from mixem.data.chunked.vectors import Vectors
from mixem.data.conform import conform, sample_for
from mixem.data.sample import Sample, as_sample, joined, kind_of
from mixem.families import Family
from mixem.fitting.fit import DEFAULT_FAMILY, chosen_family, fit
from mixem.fitting.fixed import Fixed
from mixem.fitting.options import FloorChoice, PriorChoice, Strategy, checked_options
from mixem.fitting.results.diagnosis import mislabelled_row
from mixem.fitting.results.fit import Fit
from mixem.large.scans import lack_of_statistics
from mixem.models.em_map import EMMap, problem_on
from mixem.models.mixture import Mixture
from mixem.models.prediction import check_labels
from mixem.models.preparation import arranged, faulty_entry
from mixem.models.product import density_for
from mixem.models.specification import Specification

_STEPS_PER_WINDOW = 8  # updates per `_window` of rows
_LARGEST_STEP = 1 << 20  # the most data entries in one update
_LARGEST_VALUE = 1e60


class _State(NamedTuple):
    """The state of online EM after some rows.

    The sufficient statistics are per unit of weight, and are centered on the parameters `theta`.
    """

    rows: int
    weight: float
    theta: Floats
    recent: Floats  # the stochastic approximation of the expected statistics
    average: Floats  # a running average of `recent`, in which later steps count more
    floored: Mask | None = None  # (k, d): the variances that have the data's floor under them


class OnlineMixture:
    """A mixture fitted by online EM, from the chunks of a stream that are each seen once.

    The first few thousand rows get an ordinary `fit`. Later rows update its sufficient statistics
    by ever smaller steps, and `model` comes from the running average of those statistics. The rows
    must arrive in random order. How they are split into chunks does not affect the result.

    Parameters
    ----------
    family, k, init, fixed, prior, floor, seed, threads
        As in `fit`, except that `init` cannot be a partition.
    decay
        The rate at which the step size decays, from 0.5 to 1. After n rows, the statistics remember
        about the last n0 (n / n0)^decay of them, where n0 is the number of rows in the first fit.

    Examples
    --------
    >>> import mixem
    >>> model = mixem.Mixture(mixem.Normal(), [0.3, 0.7], mean=[0, 4], covariance=[1, 1])
    >>> online = mixem.OnlineMixture(k=2)
    >>> for seed in range(10):
    ...     _ = online.partial_fit(model.sample(2000, seed)[0])
    >>> online.n, online.model.weights.round(1).tolist()
    (20000.0, [0.3, 0.7])
    """

    __module__ = "mixem"

    def __init__(
        self,
        family: Family | Sequence[Family] = DEFAULT_FAMILY,
        k: int | None = None,
        *,
        init: Strategy | Mixture = "auto",
        fixed: Fixed = (),
        prior: PriorChoice = None,
        floor: FloorChoice = "auto",
        decay: float = 0.6,
        seed: checks.Seed = 0,
        threads: int | None = None,
    ) -> None:
        if not isinstance(init, str | Mixture):
            raise TypeError(f"init must name a strategy or be a Mixture, not {type(init).__name__}")
        if checks.number("decay", decay, 0.5) > 1:
            raise ValueError(f"decay must be at most 1, not {decay}")
        self._decay, self._model_kind = decay, (chosen_family(family, init), k)
        self._options: dict[str, Any] = {
            "init": init, "fixed": fixed, "prior": prior, "floor": floor, "seed": seed,
            "threads": threads,
        }  # fmt: skip
        self._waiting: list[Sample] = []
        self._vectors = Vectors()
        self._first: Fit | None = None
        self._state: _State | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_problem"}

    def __repr__(self) -> str:
        return f"<OnlineMixture of {self._model_kind[0]!r}: n={self.n:,.10g}>"

    @property
    def n(self) -> float:
        """The total weight of the rows seen so far."""
        waiting = sum(float(sample._weights.sum()) for sample in self._waiting)
        return waiting + (self._state.weight if self._state else 0)

    @property
    def model(self) -> Mixture:
        """The mixture estimated from all rows seen so far."""
        if self._first is None or self._state is None:
            if not self._waiting:
                raise ValueError("there is no model before partial_fit has had rows")
            return fit(joined(self._waiting), *self._model_kind, **self._options).model
        state = self._step(self._state, joined(self._waiting)) if self._waiting else self._state
        theta, _ = self._maximize(state, state.average * state.weight)
        theta, start = self._problem.steps.density.public(theta)[0], self._first.model
        if self._problem.held is not None:
            theta = np.where(self._problem.held, start._theta, theta)
        return start._with(_theta=theta)

    def partial_fit(self, data: Any) -> Self:
        """Update the fit with more rows, given as a Sample or as just the observations `x`.

        If it raises an error, the fit is left unchanged.
        """
        before = dict(vars(self))
        try:
            self._vectors = self._vectors.after(data)
            self._take(self._checked(data))
        except BaseException:
            self.__dict__ = before
            raise
        return self

    def _checked(self, data: Any) -> Sample:
        """Validate a chunk against the model and the earlier chunks, and return its rows with
        positive weight."""
        like = self._first._sample if self._first else next(iter(self._waiting), None)
        sample = as_sample(data) if like is None else sample_for(data, like)
        for name in {"stratified", "concomitants", sample._key} & {*sample._given}:
            raise ValueError(f"OnlineMixture does not take a sample with {name}")
        if like is not None:
            sample = conform(sample, like.x.shape[1], like, "the first chunk")
            if (kind_of(sample), sample.upper is None) != (kind_of(like), like.upper is None):
                raise ValueError(f"{sample!r} has other fields than the first chunk")
        if self._first is not None:
            specification = self._first._specification
            check_labels(sample, specification.k)
        elif len(sample):
            defaults: Any = fit.__kwdefaults__
            sample, options = checked_options(sample, *self._model_kind, defaults | self._options)
            specification = options.specification
            if specification.latent.declared is not None:
                raise ValueError(
                    "OnlineMixture is for independent rows, but init is a hidden Markov model or "
                    "field: use mixem.fit instead"
                )
            _check_sufficient(specification, sample)
            self._first_rows = options.subsample_size(sample.x.shape[1])
        if len(sample) and (cause := _invalid_value(specification.family, sample)):
            raise ValueError(cause)
        return sample._rows(np.flatnonzero(sample._weights))

    def _take(self, sample: Sample) -> None:
        """Add rows to the buffer, and make an update each time that it reaches `_next_size`."""
        waiting, taken = list(self._waiting), 0
        while taken < len(sample):
            missing = self._next_size(sample.x.shape[1]) - sum(map(len, waiting))
            piece = sample._rows(slice(taken, taken + missing))
            waiting, taken = [*waiting, piece], taken + missing
            if len(piece) == missing:
                rows, waiting = joined(waiting), []
                self._state = self._step(self._state, rows) if self._state else self._begin(rows)
        if self._state and waiting and len(sample):  # raise now for an impossible row
            self._statistics(self._state.theta, waiting[-1])
        # Joining copies the rows, so that the rest of the chunk can be freed.
        self._waiting = [joined(waiting)] if waiting else []

    def _window(self, rows: int) -> float:
        """Return the effective number of rows in the recent statistics, after `rows` in all.

        That is n0 (rows / n0)^decay, where n0 is the number of rows in the first fit.
        """
        return float(self._first_rows * (rows / self._first_rows) ** self._decay)

    def _next_size(self, d: int) -> int:
        """Return the number of rows for the next update, or for the first fit, with d columns."""
        if self._state is None:
            return self._first_rows
        rows = self._window(self._state.rows) / _STEPS_PER_WINDOW
        return int(max(1, min(rows, _LARGEST_STEP / d)))

    @cached_property
    def _problem(self) -> EMMap:
        assert self._first is not None
        return problem_on(self._first._specification, self._first._sample, self._first.model)[0]

    def _statistics(self, theta: Floats, sample: Sample) -> Floats:
        """Run an E-step at theta, and return the sample's sufficient statistics per
        unit of weight."""
        density = self._problem.steps.density
        threads = checks.thread_request(self._options["threads"])
        rows = density.encode(arranged(self._problem.specification, Batch(sample, threads))[0])
        results = density.sweep(rows, ONLY_SET, density.prepare(theta, ONLY_SET, given=True))
        if not np.isfinite(results).all():
            raise ValueError("a row has zero density under every component of the model so far")
        average: Floats = results / sample._weights.sum()
        return average

    def _begin(self, sample: Sample) -> _State:
        """Fit the first rows by ordinary EM, and return the initial state of online EM."""
        self._first = fit(sample, *self._model_kind, **self._options)
        theta = self._problem.steps.density.working(self._first.model._theta[None].copy())
        statistics = self._statistics(theta, sample)
        weight, floor = float(sample._weights.sum()), self._first.floor
        floored = None if floor is None else self._problem.steps.variances(theta) < 2 * floor
        return _State(len(sample), weight, theta, statistics, statistics, floored)

    @quietly
    def _step(self, state: _State, sample: Sample) -> _State:
        """Return the state after one online EM update with the rows of `sample`.

        With s the sample's statistics, and w its share of the total weight so far,

            recent += step * (s - recent),    step = min(w * rows / window, 1)
            average += w (2 - w) * (recent - average).

        The M-step uses `recent`, and both statistics are then centered on the new parameters.
        """
        density, added = self._problem.steps.density, float(sample._weights.sum())
        rows, weight = state.rows + len(sample), state.weight + added
        share = added / weight
        step = min(share * rows / self._window(rows), 1)
        recent = state.recent + step * (self._statistics(state.theta, sample) - state.recent)
        average = state.average + share * (2 - share) * (recent - state.average)
        theta, floored = self._maximize(state, recent * weight)
        old, new = (
            density.origin(density.prepare(t, ONLY_SET, given=True)) for t in (state.theta, theta)
        )
        recent, average = (density.moved(each, old, new) for each in (recent, average))
        return _State(rows, weight, theta, recent, average, floored)

    def _maximize(self, state: _State, statistics: Floats) -> tuple[Floats, Mask]:
        """Run the M-step on `statistics`, and return the new parameters and a mask of the variances
        that now have a floor."""
        problem = self._problem
        problem.lay_floors(state.floored)
        point = problem.point_from(ONLY_SET, state.theta, statistics.copy())
        if problem.catch_collapse(point):
            point = problem.point_from(ONLY_SET, state.theta, statistics)
        return point.update, problem.floored(ONLY_SET)


def _check_sufficient(specification: Specification, sample: Sample) -> None:
    """Raise a ValueError unless the model has the sufficient statistics that online EM needs."""
    family, layout = specification.family, specification.layout(sample.x.shape[1])
    if not density_for(specification.latent, family, layout, sample).sufficient:
        raise ValueError(lack_of_statistics("OnlineMixture", sample, family))


def _invalid_value(family: Family, sample: Sample) -> str | None:
    """Return a message on the first invalid value or impossible label in the sample, or None.

    Such a row would otherwise cause an error only after it had been buffered.
    """
    huge = sample._first_entry(lambda x: np.isfinite(x) & (np.abs(x) > np.float64(_LARGEST_VALUE)))
    found = faulty_entry(family, sample) or mislabelled_row(family, sample)
    return found or (huge and f"x must be below {_LARGEST_VALUE:g} in size, but {huge}")

"""The linear Gaussian state space model (C 3.2.3), with its Kalman filter and smoother."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mixem._support import checks
from mixem._support.description import Description, along, covariance_of, numbered
from mixem._support.gram import sandwich
from mixem._support.immutable import read_only
from mixem._support.layout import Layout
from mixem._support.numerics import quietly
from mixem._support.types import Floats, Mask, Random
from mixem.data.conform import in_columns, in_given_order
from mixem.data.sample import Sample
from mixem.models.continuous import ContinuousModel
from mixem.models.state_draws import drawn_series, times
from mixem.models.state_parameters import COVARIANCES as COVARIANCES
from mixem.models.state_parameters import INPUTS, Widths, checked_parameters, state_layout
from mixem.models.state_series import (
    StateSeries,
    inputs_of,
    missing_rows,
    places_of,
    undetermined_start,
)
from mixem.models.structural import Structure

_MOST_FORECAST = 10_000_000


def _in_range(first: Floats, second: Floats) -> tuple[Floats, Floats]:
    """Return both arrays, or raise ValueError if either has overflowed."""
    if not (np.isfinite(first).all() and np.isfinite(second).all()):
        raise ValueError("over so many rows, the state grows too large for float64")
    return first, second


class StateSpace(ContinuousModel):
    """A linear Gaussian state space model: noisy observations of a hidden state with linear
    dynamics.

    With normal disturbances `w` and `v`, and inputs `u` from the Sample's `covariates`, `state[t] =
    transition @ state[t - 1] + state_coef @ u[t] + w[t]`, and `x[t] = observation @ state[t] +
    observation_coef @ u[t] + v[t]`.

    Parameters
    ----------
    transition, observation
        `(m, m)` and `(d, m)`, for m states and d columns.
    state_covariance, noise_covariance
        The covariances of `w` and of `v`, which may be singular. Each of these four matrices may
        have a leading axis over the rows. It is then known, and a fit holds it fixed.
    initial_mean, initial_covariance
        The distribution of the state at a series' first row. With `inf` on the diagonal, a state
        has an exact diffuse start, which a fit holds fixed.
    state_coef, observation_coef
        `(m, p)` and `(d, p)` for p inputs, or None. No intercept is added.

    Attributes
    ----------
    columns
        The names of the columns that it was fitted to, or None.

    Raises
    ------
    ValueError
        If a parameter has the wrong shape, or a covariance is not symmetric and positive
        semi-definite.

    Notes
    -----
    All rows are one series, unless the Sample has a `sequence`. NaN is a missing value.

    References
    ----------
    .. [C] Couvreur, "The EM algorithm: a guided tour", section 3.2.3.

    Examples
    --------
    >>> import mixem
    >>> level = mixem.StateSpace(
    ...     transition=1, observation=1, state_covariance=1, noise_covariance=1,
    ...     initial_mean=0, initial_covariance=1,
    ... )
    >>> level.smooth([2.0, float("nan"), 4.0])[0].round(2).tolist()
    [[1.43], [2.29], [3.14]]
    """

    __module__ = "mixem"
    _kind, _picture = "a state space", "series"
    _covariances = COVARIANCES
    _m: int
    # Defaults for models pickled by earlier releases, which lack these attributes.
    _widths: Widths = (0, 0)
    _by_row: dict[str, Floats] = {}  # noqa: RUF012
    _structure: Structure | None = None
    _is_continued = False  # set by `after`: the inputs of the first row then also affect its state

    def __init__(
        self,
        *,
        transition: ArrayLike,
        observation: ArrayLike,
        state_covariance: ArrayLike,
        noise_covariance: ArrayLike,
        initial_mean: ArrayLike,
        initial_covariance: ArrayLike,
        state_coef: ArrayLike | None = None,
        observation_coef: ArrayLike | None = None,
    ) -> None:
        self._set(**checked_parameters({n: v for n, v in locals().items() if n != "self"}))

    @classmethod
    def _blank(cls, m: int, d: int, widths: Widths) -> "StateSpace":
        """Return a model of m states, d columns and those numbers of inputs, with all parameters
        zero.
        """
        model, theta = object.__new__(cls), np.zeros(state_layout(m, d, widths).size)
        return model._with(_m=m, _d=d, _widths=widths, _theta=theta)

    @property
    def _layout(self) -> Layout:
        return state_layout(self._m, self._d, self._widths)

    @property
    def _is_diffuse(self) -> Mask:
        """A mask `(m,)` of the states with a diffuse start (an infinite initial variance)."""
        return np.isinf(self._theta[self._layout.slices["initial_covariance"]][:: self._m + 1])

    @property
    def _has_diffuse(self) -> bool:
        """Whether any state has a diffuse start.

        This avoids `_is_diffuse.any()`, which would take a percent of a short series' whole fit.
        """
        first = self._theta[self._layout.slices["initial_covariance"]]
        return np.inf in first[:: self._m + 1].tolist()

    @property
    def _form(self) -> tuple[Any, ...]:
        terms = self._covariates and (self._covariates.headings, self._covariates.levels)
        by_row = {name: matrices.tobytes() for name, matrices in self._by_row.items()}
        start = self._is_diffuse.tolist(), self._is_continued
        return self._m, self._d, self._widths, terms, by_row, self._structure, start

    @property
    def params(self) -> dict[str, Any]:
        """The parameters as read-only arrays, keyed by the names of the constructor's arguments."""
        return super().params | {
            name: read_only(matrices) for name, matrices in self._by_row.items()
        }

    def _predictions(self, sample: Sample) -> dict[str, Floats]:
        states = {f"state_{j}": values for j, values in enumerate(self.smooth(sample)[0].T)}
        return {"log_density": self.logpdf(sample)} | states

    def _describe_entries(self) -> dict[str, Description]:
        structure, columns, terms = self._structure, self._names, self._covariates
        states = numbered(self._m, "state") if structure is None else structure.state_names
        inputs = numbered(max(self._widths), "input")
        if terms is not None:
            inputs = terms.labels(structure is not None)[structure is not None :]
        return {
            name: along(rows, inputs, is_tested=True)
            for name, rows, width in zip(INPUTS, (states, columns), self._widths, strict=True)
            if width
        } | {
            "transition": along(states, [f"from {name}" for name in states], is_tested=True),
            "observation": along(columns, states, is_tested=True),
            "state_covariance": covariance_of(states),
            "noise_covariance": covariance_of(columns),
            "initial_mean": along(states),
            "initial_covariance": covariance_of(states),
        }

    def __repr__(self) -> str:
        return f"<StateSpace: n_states={self._m}, d={self._d}>"

    def _conformed(self, data: Any) -> Sample:
        return in_columns(self._in_memory(data), self._d, self.columns, "the model")._with(
            weight=None
        )

    def _pass(self, series: StateSeries, goal: str, **outputs: Floats) -> None:
        """Run the Kalman kernel for `goal` ("filter" or "smooth"), filling the arrays in `outputs`.

        Raises ValueError if the log-likelihood is not finite.
        """
        log_likelihood = series.run(self._theta, self._m, goal, **outputs)[0, 0]
        if np.isnan(log_likelihood):
            raise undetermined_start(self)
        if not np.isfinite(log_likelihood):
            raise ValueError(
                "the model gives some row a covariance that is singular, or too large for float64"
            )

    def _run(self, series: StateSeries, goal: str, **shapes: tuple[int, ...]) -> list[Floats]:
        """Run the filter or smoother, and return its per-row outputs in the sample's row order.

        `shapes` has the name of each output, and its shape for one row.
        """
        outputs = {name: np.empty((len(series.x), *shape)) for name, shape in shapes.items()}
        self._pass(series, goal, **outputs)
        return [series.as_given(values) for values in outputs.values()]

    def _seen(self, states: Floats, sample: Sample) -> Floats:
        """Return each row's mean given its state: observation @ state + observation_coef @ u."""
        params, inputs = self.params, inputs_of(self, sample)
        means = times(params["observation"], states)
        if inputs is not None and "observation_coef" in params:
            means += times(params["observation_coef"], inputs)
        return means

    def _states(self, data: Any, goal: str) -> tuple[Floats, Floats]:
        """Return the states' means and covariances, for the `goal` "filter" or "smooth"."""
        series, m = StateSeries(self, self._conformed(data)), self._m
        means, covariances = self._run(series, goal, means=(m,), covariances=(m, m))
        return means, covariances

    def logpdf(self, data: Any) -> Floats:
        """Return each row's log-density given the earlier rows. Their sum is the log-likelihood.

        Examples
        --------
        >>> import mixem
        >>> model = mixem.fit_state_space(flow := mixem.datasets.nile(), 1).model
        >>> model.logpdf(flow).shape
        (100,)
        """
        series = StateSeries(self, self._conformed(data))
        (logs,) = self._run(series, "filter", log_density=())
        return logs if series.log_steps is None else logs + series.as_given(series.log_steps)

    def filter(self, data: Any) -> tuple[Floats, Floats]:
        """Run the Kalman filter, and return the state's means `(n, m)` and covariances `(n, m, m)`.

        Each is conditional on the series up to that row. A state that is still diffuse has an
        infinite variance, and NaN for its covariances.

        Examples
        --------
        >>> import mixem
        >>> model = mixem.fit_state_space(flow := mixem.datasets.nile(), 1).model
        >>> [values.shape for values in model.filter(flow)]
        [(100, 1), (100, 1, 1)]
        """
        return self._states(data, "filter")

    def smooth(self, data: Any) -> tuple[Floats, Floats]:
        """Run the Kalman smoother, and return the state's means `(n, m)` and covariances
        `(n, m, m)`.

        Each is conditional on the whole series.

        Examples
        --------
        >>> import mixem
        >>> model = mixem.fit_state_space(flow := mixem.datasets.nile(), 1).model
        >>> bool((model.smooth(flow)[1] <= model.filter(flow)[1] + 1e-9).all())
        True
        """
        return self._states(data, "smooth")

    def decompose(self, data: Any) -> dict[str, Floats]:
        """Return the smoothed parts of a structural model, from `fit_state_space(y, trend=...)`.

        They are "level", "noise" and, where the model has them, "slope", "season" and "regression",
        each `(n,)`. All except the slope add up to the data. The noise of a missing row is NaN.

        Examples
        --------
        >>> import mixem
        >>> model = mixem.fit_state_space(flow := mixem.datasets.nile(), trend="level").model
        >>> {name: round(part[0]) for name, part in model.decompose(flow).items()}
        {'level': 1112, 'noise': 8}
        """
        if self._structure is None:
            raise ValueError(
                "decompose is for a model that was fitted with trend: for other states, use smooth"
            )
        series = StateSeries(self, sample := self._conformed(data))
        (states,) = self._run(series, "smooth", means=(self._m,))
        parts = {name: states[:, j].copy() for j, name in enumerate(self._structure.parts)}
        if (inputs := inputs_of(self, sample)) is not None:
            parts["regression"] = inputs @ self.params["observation_coef"][0]
        return parts | {
            "noise": (series.as_given(series.x.copy()) - self._seen(states, sample))[:, 0]
        }

    def after(self, data: Any) -> "StateSpace":
        """Return the model that continues one series: its initial state is the predicted state of
        the row after `data`.

        A stream then costs only its new rows. With `state_coef`, the new `initial_mean` lacks the
        next row's inputs, and the model that is returned adds them when it gets that row.

        Examples
        --------
        >>> import mixem
        >>> model = mixem.fit_state_space(flow := mixem.datasets.nile().x, trend="level").model
        >>> later = model.after(flow[:90])
        >>> bool(abs(later.logpdf(flow[90:]) - model.logpdf(flow)[90:]).max() < 1e-12)
        True
        """
        return self._moved_on(data, "after")

    def _moved_on(self, data: Any, caller: str) -> "StateSpace":
        """Return the model whose initial state is the prediction for the row after one series.

        `caller` is the public method's name, for error messages.
        """
        if self._by_row:
            raise ValueError(
                f"{caller} needs {' and '.join(self._by_row)} for rows that the model lacks: give "
                "it matrices for the later rows too, and filter data that have NaN there"
            )
        series, m = StateSeries(self, self._conformed(data)), self._m
        if (count := len(series.lengths)) > 1:
            raise ValueError(f"{caller} is for one series, and the sample has {count:,}")
        if not count:
            return self
        theta, first = self._theta.copy(), self._layout.slices["initial_mean"].start
        self._pass(series, "filter", ending=(ending := theta[first : first + m + m * m]))
        _in_range(ending[:m], ending[m:])
        return self._with(_theta=theta, _is_continued=self._widths[0] > 0)

    @quietly
    def forecast(
        self, data: Any, steps: int = 1, *, covariates: Any = None
    ) -> tuple[Floats, Floats]:
        """Return the means `(steps, d)` and covariances `(steps, d, d)` of the rows after one
        series.

        A model with inputs needs the `covariates` of those rows, or a Sample that has them.

        Examples
        --------
        >>> import mixem
        >>> model = mixem.fit_state_space(flow := mixem.datasets.nile(), 1).model
        >>> model.forecast(flow, 3)[0].round(-2).tolist()
        [[800.0], [800.0], [800.0]]
        """
        if (steps := checks.integer("steps", steps, 1)) > _MOST_FORECAST:
            raise ValueError(f"steps={steps:,} is above the limit of {_MOST_FORECAST:,}")
        ahead, params = self._moved_on(data, "forecast")._with(columns=None), self.params
        rows = missing_rows(steps, self._d, covariates)
        means, covariances = ahead.filter(rows)
        covariances = sandwich(params["observation"], covariances) + params["noise_covariance"]
        return _in_range(self._seen(means, rows), covariances)

    def impute(self, data: Any) -> Floats:
        """Return the data as a new array, with each missing value replaced by its mean given the
        whole series.

        Examples
        --------
        >>> import mixem
        >>> model = mixem.fit_state_space(mixem.datasets.nile(), 1).model
        >>> model.impute([1100, float("nan"), 1100]).round(-2).tolist()
        [1100.0, 1100.0, 1100.0]
        """
        given = self._in_memory(data)
        sample, params = self._conformed(given), self.params
        if sample.upper is not None:
            raise ValueError("impute fills missing values, and takes no sample with upper")
        means, noise = self._run(
            StateSeries(self, sample), "smooth", means=(self._m,), disturbances=(self._d,)
        )
        expected = self._seen(means, sample) + times(params["noise_covariance"], noise)
        if (known := sample.error_variance) is not None and known.ndim > 2:
            expected += times(known, noise)
        x = np.where(np.isnan(sample.x), expected, sample.x)
        x = in_given_order(x, given, self.columns)
        return x[:, 0] if given._flat else x

    def sample(
        self, n: int, seed: checks.Seed = None, *, covariates: Any = None
    ) -> tuple[Floats, Floats]:
        """Draw one series, and return its values `(n, d)` and its states `(n, m)`.

        A model with inputs needs their `covariates`. A diffuse state starts at its `initial_mean`.

        Examples
        --------
        >>> import mixem
        >>> model = mixem.fit_state_space(mixem.datasets.nile(), 1).model
        >>> [values.shape for values in model.sample(30, seed=0)]
        [(30, 1), (30, 1)]
        """
        n, rng = checks.integer("n", n, 0), np.random.default_rng(checks.checked_seed(seed))
        inputs = inputs_of(self, missing_rows(n, 1, covariates))
        x, states = self._drawn(1, n, rng, None if inputs is None else inputs[None])
        return x[0], states[0]

    @quietly
    def _drawn(
        self, count: int, n: int, rng: Random, inputs: Floats | None = None
    ) -> tuple[Floats, Floats]:
        """Simulate `count` series `(count, n, d)` and their states. `inputs` is `(count, n, p)`."""
        places_of(self, n)  # checks n against any time-varying matrices
        return _in_range(*drawn_series(self.params, count, n, rng, inputs, self._is_continued))

"""The linear Gaussian state space (C 3.2.3)."""

from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mixem._support import checks
from mixem._support.description import Description, along, covariance_of, numbered
from mixem._support.gram import root_of, sandwich
from mixem._support.layout import Layout
from mixem._support.numerics import quietly
from mixem._support.types import Floats, Random
from mixem.data.conform import in_columns, in_given_order
from mixem.data.convert.arrays import ColumnNames, as_finite
from mixem.data.sample import Sample
from mixem.data.series import Series
from mixem.models.continuous import ContinuousModel, checked_covariance

COVARIANCES = ("state_covariance", "noise_covariance", "initial_covariance")
_MOST_FORECAST = 10_000_000


@lru_cache(maxsize=64)
def state_layout(m: int, d: int) -> Layout:
    """In the kernel's order. There are no components, and so no weights."""
    shapes: dict[str, tuple[int, ...]] = {
        "transition": (m, m), "observation": (d, m), "state_covariance": (m, m),
        "noise_covariance": (d, d), "initial_mean": (m,), "initial_covariance": (m, m),
    }  # fmt: skip
    return Layout(0, shapes, tuple(shapes))


def _in_range(first: Floats, second: Floats) -> tuple[Floats, Floats]:
    if not (np.isfinite(first).all() and np.isfinite(second).all()):
        raise ValueError("over so many rows, the state grows too large for float64")
    return first, second


class StateSpace(ContinuousModel):
    """Series that are a noisy view of a hidden state, which moves linearly from row to row.

    With normal disturbances, `state[t + 1] = transition @ state[t] + u[t]`, and
    `x[t] = observation @ state[t] + v[t]`.

    Parameters
    ----------
    transition, observation
        `(m, m)` and `(d, m)`, for m states and d columns.
    state_covariance, noise_covariance
        Of `u` and of `v`. They may be singular.
    initial_mean, initial_covariance
        Of the state at a series' first row.

    Attributes
    ----------
    columns
        The names of the columns that it was fitted to, or None.

    Raises
    ------
    ValueError
        If a parameter has the wrong shape, or a covariance is none.

    Notes
    -----
    All rows are one series, unless the Sample has a `sequence`. NaN is a missing cell.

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

    def __init__(
        self,
        *,
        transition: ArrayLike,
        observation: ArrayLike,
        state_covariance: ArrayLike,
        noise_covariance: ArrayLike,
        initial_mean: ArrayLike,
        initial_covariance: ArrayLike,
    ) -> None:
        given = locals()
        shape = np.atleast_2d(as_finite(observation, "observation")).shape
        if len(shape) != 2 or 0 in shape:
            raise ValueError(f"observation must have shape (columns, states), not {shape}")
        layout, params = state_layout(*shape[::-1]), {}
        for name in list(layout.shapes)[1:]:
            array, wanted = as_finite(given[name], name), layout.shapes[name]
            if (1,) * (len(wanted) - array.ndim) + array.shape != wanted:
                raise ValueError(
                    f"{name} must have shape {wanted} for an observation of {shape}, "
                    f"not {array.shape}"
                )
            array = array.reshape(wanted)
            params[name] = checked_covariance(name, array) if name in COVARIANCES else array
        self._set(_d=shape[0], _m=shape[1], _theta=layout.join(np.zeros(0), params))

    @classmethod
    def _trusted(cls, m: int, d: int, theta: Floats, columns: ColumnNames) -> "StateSpace":
        model = object.__new__(cls)
        model._set(_m=m, _d=d, _theta=theta, columns=columns)
        return model

    @property
    def _layout(self) -> Layout:
        return state_layout(self._m, self._d)

    @property
    def _form(self) -> tuple[Any, ...]:
        return self._m, self._d

    def _predictions(self, sample: Sample) -> dict[str, Floats]:
        states = {f"state_{j}": own for j, own in enumerate(self.smooth(sample)[0].T)}
        return {"log_density": self.logpdf(sample)} | states

    def _describe_entries(self) -> dict[str, Description]:
        states, columns = numbered(self._m, "state"), self._names
        return {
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

    def _run(self, series: Series, goal: str, **shapes: tuple[int, ...]) -> list[Floats]:
        outputs = {name: np.empty((len(series.x), *shape)) for name, shape in shapes.items()}
        if not np.isfinite(series.run(self._theta, self._m, goal, **outputs)[0, 0]):
            raise ValueError(
                "the model gives some row a covariance that is singular, or too large for float64"
            )
        return [series.as_given(values) for values in outputs.values()]

    def _states(self, data: Any, goal: str) -> tuple[Floats, Floats]:
        series, m = Series(self._conformed(data)), self._m
        means, covariances = self._run(series, goal, means=(m,), covariances=(m, m))
        return means, covariances

    def logpdf(self, data: Any) -> Floats:
        """Each row's log-density given the earlier rows, so that the sum is the log-likelihood.

        Examples
        --------
        >>> import mixem
        >>> model = mixem.fit_state_space(flow := mixem.datasets.nile(), 1).model
        >>> model.logpdf(flow).shape
        (100,)
        """
        series = Series(self._conformed(data))
        (logs,) = self._run(series, "filter", log_density=())
        return logs if series.log_steps is None else logs + series.as_given(series.log_steps)

    def filter(self, data: Any) -> tuple[Floats, Floats]:
        """The state's mean `(n, m)` and covariance `(n, m, m)`, given the series up to each row.

        Examples
        --------
        >>> import mixem
        >>> model = mixem.fit_state_space(flow := mixem.datasets.nile(), 1).model
        >>> [values.shape for values in model.filter(flow)]
        [(100, 1), (100, 1, 1)]
        """
        return self._states(data, "filter")

    def smooth(self, data: Any) -> tuple[Floats, Floats]:
        """The same, given the whole series.

        Examples
        --------
        >>> import mixem
        >>> model = mixem.fit_state_space(flow := mixem.datasets.nile(), 1).model
        >>> bool((model.smooth(flow)[1] <= model.filter(flow)[1] + 1e-9).all())
        True
        """
        return self._states(data, "smooth")

    @quietly
    def forecast(self, data: Any, steps: int = 1) -> tuple[Floats, Floats]:
        """The mean `(steps, d)` and covariance `(steps, d, d)` of the rows after one series.

        Examples
        --------
        >>> import mixem
        >>> model = mixem.fit_state_space(flow := mixem.datasets.nile(), 1).model
        >>> model.forecast(flow, 3)[0].round(-2).tolist()
        [[800.0], [800.0], [800.0]]
        """
        if (steps := checks.integer("steps", steps, 1)) > _MOST_FORECAST:
            raise ValueError(f"steps={steps:,} is above the limit of {_MOST_FORECAST:,}")
        sample, params = self._conformed(data), self.params
        if (count := len(Series(sample).lengths)) > 1:
            raise ValueError(f"forecast is for one series, and the sample has {count:,}")
        if count:
            last = dict(
                zip(("initial_mean", "initial_covariance"), self.filter(sample), strict=True)
            )
            params |= {name: values[-1] for name, values in last.items()}
        ahead = self._with(_theta=self._layout.join(np.zeros(0), params), columns=None)
        means, covariances = (
            own[count:] for own in ahead.filter(np.full((steps + count, self._d), np.nan))
        )
        view = params["observation"]
        return _in_range(means @ view.T, sandwich(view, covariances) + params["noise_covariance"])

    def impute(self, data: Any) -> Floats:
        """A copy of the data, as an array, with each missing cell's mean given the whole series.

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
            raise ValueError("impute fills missing cells, and takes no sample with upper")
        means, noise = self._run(
            Series(sample), "smooth", means=(self._m,), disturbances=(self._d,)
        )
        expected = means @ params["observation"].T + noise @ params["noise_covariance"]
        x = np.where(np.isnan(sample.x), expected, sample.x)
        x = in_given_order(x, given, self.columns)
        return x[:, 0] if given._flat else x

    def sample(self, n: int, seed: checks.Seed = None) -> tuple[Floats, Floats]:
        """One series `(n, d)`, and its states `(n, m)`.

        Examples
        --------
        >>> import mixem
        >>> model = mixem.fit_state_space(mixem.datasets.nile(), 1).model
        >>> [values.shape for values in model.sample(30, seed=0)]
        [(30, 1), (30, 1)]
        """
        n, rng = checks.integer("n", n, 0), np.random.default_rng(checks.checked_seed(seed))
        x, states = self._drawn(1, n, rng)
        return x[0], states[0]

    @quietly
    def _drawn(self, count: int, n: int, rng: Random) -> tuple[Floats, Floats]:
        """So many series `(count, n, d)`, and their states."""
        params = self.params
        moves, noise, first = (root_of(params[name]) for name in COVARIANCES)
        shocks, errors = np.split(rng.standard_normal((count, n, self._m + self._d)), [self._m], 2)
        states = shocks @ moves.T
        states[:, :1] = params["initial_mean"] + shocks[:, :1] @ first.T
        # By doubling, each state gets the disturbances of 1, 2, 4, ... rows before it.
        power, lag = params["transition"], 1
        while lag < n and power.any():
            states[:, lag:] += states[:, :-lag] @ power.T
            power, lag = np.where(abs(power := power @ power) > 1e-100, power, 0), 2 * lag
        return _in_range(states @ params["observation"].T + errors @ noise.T, states)

"""The structural time series model: a trend, a dummy season and noise.

See Durbin and Koopman (2012), section 3.2. The states are the level, the slope of a linear trend,
and the last period - 1 effects of the season, whose sum over a period is a disturbance.
"""

from typing import NamedTuple, Self

import numpy as np

from mixem._support import checks
from mixem._support.types import Floats

TRENDS = ("level", "linear")
# The time per row grows as the cube of the period, and the memory as its square.
_LONGEST_SEASON = 400


class Structure(NamedTuple):
    """The form of a structural time series model: its kind of trend, and its seasonal period."""

    trend: str
    season: int | None

    @classmethod
    def checked(cls, trend: object, season: object) -> Self:
        if trend is None:
            raise ValueError('season needs a trend: give trend="level" or trend="linear"')
        period = None if season is None else checks.integer("season", season, 2)
        if (period or 0) > _LONGEST_SEASON:
            raise ValueError(
                f"season={period:,} is above the limit of {_LONGEST_SEASON}: give sines and "
                "cosines of that period as covariates instead"
            )
        return cls(checks.one_of("trend", trend, TRENDS), period)

    @property
    def parts(self) -> list[str]:
        """The names of the leading states, which are those with a disturbance: level, slope,
        season.
        """
        return ["level", *["slope"] * (self.trend == "linear"), *["season"] * bool(self.season)]

    @property
    def state_names(self) -> list[str]:
        return [*self.parts, *(f"season lag {lag}" for lag in range(1, (self.season or 1) - 1))]

    def matrices(self) -> dict[str, Floats]:
        """Return the fixed transition and observation matrices of this trend and season."""
        m, n_trend = len(self.state_names), 1 + (self.trend == "linear")
        transition, observation = np.eye(m, k=-1), np.zeros((1, m))
        transition[:n_trend, :n_trend], observation[0, 0] = np.tri(n_trend).T, 1
        if self.season:
            transition[n_trend], observation[0, n_trend] = 0, 1
            transition[n_trend, n_trend:] = -1
        return {"transition": transition, "observation": observation}

"""State spaces beside statsmodels: the smoother, and the time to an optimum.

python bench/state_spaces.py              all parts
python bench/state_spaces.py structural   only the structural models, in under a minute
"""

import sys
import time
from functools import partial

import numpy as np
from common import at_best_threads, begin, seconds, show
from statsmodels.tsa.statespace.mlemodel import MLEModel
from statsmodels.tsa.statespace.structural import UnobservedComponents

import mixem
from mixem import StateSpace

KNOWN = ["transition", "observation", "initial_mean", "initial_covariance"]
# Of the peer, whose default stops short of the optimum at times.
OPTIMISERS = [{}, {"factr": 1e3, "pgtol": 1e-9}]


class Peer(MLEModel):
    """Its free parameters are the Cholesky factors of two covariances, in units of the start's."""

    def __init__(self, x: np.ndarray, model: StateSpace) -> None:
        transition, view, moves, noise, mean, first = (p.copy() for p in model.params.values())
        super().__init__(np.array(x), len(mean))
        self["transition"], self["design"], self["selection"] = transition, view, np.eye(len(mean))
        self.ssm.initialize_known(mean, first)
        self.roots = {"state_cov": np.linalg.cholesky(moves), "obs_cov": np.linalg.cholesky(noise)}
        self.lower = [np.tril_indices(len(root)) for root in self.roots.values()]
        self.update(self.start_params)

    @property
    def start_params(self) -> np.ndarray:
        return np.concatenate([i == j for i, j in self.lower]).astype(float)

    def update(self, params: np.ndarray, **options: object) -> None:
        parts = np.split(super().update(params, **options), [len(self.lower[0][0])])
        for (name, root), lower, part in zip(self.roots.items(), self.lower, parts, strict=True):
            factor = np.zeros(root.shape, part.dtype)
            factor[lower] = part
            self[name] = (factor := root @ factor) @ factor.T


def space(transition: np.ndarray, view: np.ndarray, moves: float, noise: float) -> StateSpace:
    d, m = view.shape
    return StateSpace(
        transition=transition, observation=view, state_covariance=moves * np.eye(m),
        noise_covariance=noise * np.eye(d), initial_mean=np.zeros(m),
        initial_covariance=1e3 * noise * np.eye(m),
    )  # fmt: skip


def rotating(m: int, d: int, moves: float = 1, noise: float = 1) -> StateSpace:
    rng = np.random.default_rng(0)
    turn = 0.9 * np.linalg.qr(rng.normal(size=(m, m)))[0]
    return space(turn, rng.normal(size=(d, m)), moves, noise)


def smoother(m: int, d: int, gaps: float) -> list[object]:
    model = rotating(m, d)
    x = model.sample(100_000, 0)[0]
    x[np.random.default_rng(1).random(x.shape) < gaps] = np.nan
    peer = Peer(x, model).ssm
    peer.set_smoother_output(0, smoother_state=True, smoother_state_cov=True)
    np.testing.assert_allclose(model.smooth(x)[0], peer.smooth().smoothed_state.T, atol=1e-6)
    ours = seconds(partial(model.smooth, x), 9)
    theirs = at_best_threads(partial(seconds, peer.smooth, 3))
    return [m, d, gaps, 1e3 * ours, 1e3 * theirs, theirs / ours]


def optimum(name: str, x: np.ndarray, start: StateSpace) -> list[object]:
    """The peer's time is that of its fastest optimiser that comes within 1e-3."""
    ours = partial(mixem.fit_state_space, x, init=start, fixed=KNOWN)
    fit, peer, times, best = ours(), Peer(x, start), [], -np.inf
    repeats = max(3, 3000 // len(x))
    for options in OPTIMISERS:
        theirs = partial(peer.fit, return_params=True, disp=False, maxiter=100, **options)
        best = max(best, reached := peer.loglike(theirs()))
        if reached > fit.log_likelihood - 1e-3:
            times.append(seconds(theirs, repeats))
    our_result, other = seconds(ours, repeats), min(times, default=np.nan)
    return [
        name,
        fit.n_passes,
        fit.log_likelihood - best,
        1e3 * our_result,
        1e3 * other,
        other / our_result,
    ]


def structural(trend: str, season: int | None, n: int, has_peer: bool) -> list[object]:
    """The peer runs once, with its default optimiser and without standard errors."""
    rng = np.random.default_rng(0)
    y = 0.5 * rng.normal(size=n).cumsum() + rng.normal(size=n)
    if trend == "linear":
        y += 0.02 * rng.normal(size=n).cumsum().cumsum()
    if season:  # whose sum over a period is a disturbance
        changes = np.diff(0.2 * rng.normal(size=n), prepend=0)
        y += changes.reshape(-1, season).cumsum(axis=0).ravel()
    ours = partial(mixem.fit_state_space, y, trend=trend, season=season)
    fit, our_result, other, reached = ours(), seconds(ours, 3), np.nan, np.nan
    if has_peer:
        name = {"level": "local level", "linear": "local linear trend"}[trend]
        peer = UnobservedComponents(y, name, seasonal=season, use_exact_diffuse=True)
        started = time.perf_counter()
        estimates = peer.fit(disp=False, return_params=True)
        other, reached = time.perf_counter() - started, peer.loglike(estimates)
    gain = fit.log_likelihood - reached
    return [
        trend,
        season or 0,
        n,
        fit.n_passes,
        gain,
        1e3 * our_result,
        1e3 * other,
        other / our_result,
    ]


def structural_models() -> None:
    cases = [
        ("level", None, 48_000, True), ("linear", None, 48_000, True), ("linear", 4, 48_000, True),
        ("linear", 12, 48_000, True), ("linear", 12, 192_000, False),
    ]  # fmt: skip
    header = ["trend", "season", "rows", "passes", "above the peer", "ms", "statsmodels", "ratio"]
    show(header, (structural(*case) for case in cases))


def given_models() -> None:
    shapes = [(4, 2, 0), (4, 2, 0.001), (4, 2, 0.1), (1, 1, 0), (12, 4, 0), (12, 4, 0.1)]
    show(["m", "d", "gaps", "ms", "statsmodels", "ratio"], (smoother(*shape) for shape in shapes))
    one = np.eye(1)
    cases = [
        ("Nile", mixem.datasets.nile().x, space(one, one, 5000, 5000)),
        ("constant level, 5,000", space(one, one, 0, 1).sample(5000, 0)[0], space(one, one, 1, 1)),
        ("2 states, 2 columns, 500", rotating(2, 2).sample(500, 0)[0], rotating(2, 2, 3, 0.5)),
        ("4 states, 2 columns, 500", rotating(4, 2).sample(500, 0)[0], rotating(4, 2, 3, 0.5)),
    ]
    header = ["series", "passes", "above the peer", "ms", "statsmodels", "ratio"]
    show(header, (optimum(*case) for case in cases))


if __name__ == "__main__":
    begin()
    if sys.argv[1:] != ["structural"]:
        given_models()
    structural_models()

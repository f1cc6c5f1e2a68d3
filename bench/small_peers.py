"""Default fits of small data sets, beside the plain default calls of other packages.

For a batch, the peer is a loop over its default call, on one thread. statsmodels treats the first
level as diffuse, and its MixedLM is asked for maximum likelihood, so those estimates agree with
ours and are checked. The two sides are timed in turns, and the best of ROUNDS counts.
"""

import sys
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import statsmodels.api as sm
from common import begin, seconds, show
from hmmlearn.hmm import GaussianHMM
from sklearn.mixture import GaussianMixture
from threadpoolctl import threadpool_limits

import mixem
from mixem.cli.small_models import MODELS, ROWS
from mixem.cli.workloads import small_sets

SETS, PEER_SETS, ROUNDS = 4000, 20, 5
Case = tuple[str, Any, Callable[[Any], Any], Callable[[Any], Any]]


def local_level(x: np.ndarray) -> np.ndarray:
    """The variances of the noise and of the level's moves."""
    return np.asarray(sm.tsa.UnobservedComponents(x, "local level").fit(disp=False).params)


def linear_mixed(sample: Any) -> np.ndarray:
    """The variances of the response and between the groups."""
    design = sm.add_constant(sample.covariates)
    fit = sm.MixedLM(sample.x[:, 0], design, sample.group).fit(reml=False)
    return np.array([fit.scale, np.asarray(fit.cov_re).item()])


def drawn(name: str) -> tuple[list[Any], Callable[[Any], Any]]:
    (make, _, fit_many), rng = MODELS[name](), np.random.default_rng(0)
    return [make(rng, np.zeros(ROWS)) for _ in range(SETS)], fit_many


def cases() -> Iterator[Case]:
    """For each: the data sets, our call on all of them, and the peer's on one."""
    for d, k in (1, 2), (3, 3):
        ours, peer = partial(mixem.fit_many, k=k), GaussianMixture(k, random_state=0)
        yield f"batch, 400 x {d}, k = {k}", small_sets(SETS, ROWS, d, k), ours, peer.fit
    yield "batch of chains", *drawn("chain"), lambda x: GaussianHMM(2).fit(x[:, None])
    for name, peer, variances in (
        ("local-level", local_level, ["noise_covariance", "state_covariance"]),
        ("mixed", linear_mixed, ["variance", "covariance"]),
    ):
        sets, ours = drawn(name)
        found = np.transpose([np.ravel(ours(sets[:3]).params[each]) for each in variances])
        np.testing.assert_allclose(found, [*map(peer, sets[:3])], rtol=0.01)
        yield f"batch, {name}", sets, ours, peer
    yield (
        "one fit of 300 x 1", small_sets(PEER_SETS, 300, 1, 2),
        lambda sets: [mixem.fit(x, k=2) for x in sets], GaussianMixture(2, random_state=0).fit,
    )  # fmt: skip


def compare(name: str, sets: Any, ours: Callable[[Any], Any], peer: Callable[[Any], Any]) -> list:
    times = []
    for _ in range(ROUNDS):
        with threadpool_limits(1):
            theirs = seconds(lambda: [*map(peer, sets[:PEER_SETS])]) / PEER_SETS
        times.append([seconds(partial(ours, sets)) / len(sets), theirs])
    our_result, theirs = np.min(times, axis=0).tolist()
    return [name, 1e6 * our_result, 1e6 * theirs, theirs / our_result]


if __name__ == "__main__":
    begin()
    chosen = (case for case in cases() if any(word in case[0] for word in sys.argv[1:] or [""]))
    show(["work", "mixem, µs a set", "peer", "times faster"], (compare(*case) for case in chosen))

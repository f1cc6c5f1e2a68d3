"""Whole default fits of a GMM-HMM, of covariates on transitions and of censored regressions.

`peers` compares them with hmmlearn, statsmodels and R's survreg on 50,000 rows. `growth` gives
their time and peak memory at 50,000 and 500,000 rows, and those of a structural model and of REML.
`search` counts how often the default call of a GMM-HMM ends below a fit from the true model.
Without an argument it runs all three.
"""

import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
from common import begin, seconds, show
from scipy import special

import mixem
from mixem import Markov, Nested, Normal, Regression, Sample

ROWS = 50_000
_SURVREG = """suppressMessages(library(survival)); t <- read.csv("{path}")
run <- function() survreg(Surv(time, died) ~ ., t, dist = "{law}")
times <- replicate(3, system.time(run())[["elapsed"]])
cat(min(times), sprintf("%.4f", run()$loglik[2]))"""


def gmm_chain(k: int, m: int, d: int, spread: float, seed: int) -> mixem.HiddenMarkov:
    rng = np.random.default_rng(seed)
    moves = 0.85 * np.eye(k) + 0.15 * rng.dirichlet(np.ones(k), k)
    return mixem.HiddenMarkov(
        Nested(Normal(), m), np.full(k, 1 / k), moves,
        inner_weights=rng.dirichlet(np.full(m, 6), k), mean=rng.normal(0, spread, (k, m, d)),
        covariance=np.eye(d) * rng.uniform(0.5, 1.5, (k, m, 1, 1)),
    )  # fmt: skip


def gmm_rows(n: int) -> Sample:
    """The states lie apart, since hmmlearn's start otherwise ends at a lower optimum."""
    mean = [[[0, 0], [3, 1]], [[6, 6], [7, 9]]]
    model = mixem.HiddenMarkov(
        Nested(Normal(), 2), [0.5, 0.5], [[0.95, 0.05], [0.1, 0.9]],
        inner_weights=[[0.4, 0.6]] * 2, mean=mean, covariance=np.tile(np.eye(2), (2, 2, 1, 1)),
    )  # fmt: skip
    return Sample(model.sample(n, 0)[0])


def switching_rows(n: int) -> Sample:
    rng = np.random.default_rng(0)
    z, levels, states = rng.normal(size=n), rng.random(n), [0]
    leaves = special.expit([-2.5 + z, -2 - 0.7 * z])
    for t in range(1, n):
        states.append(states[-1] ^ int(levels[t] < leaves[states[-1], t]))
    return Sample(rng.normal(np.multiply(states, 2.5), np.add(states, 1.0)), concomitants=z)


def lifetimes(n: int) -> Sample:
    rng = np.random.default_rng(0)
    terms, end = rng.normal(size=(n, 5)), rng.uniform(0, 8, n)
    times = np.exp(1 + terms @ [0.5, -0.3, 0.2, 0, 0.1]) * rng.weibull(1.5, n)
    return Sample(
        np.minimum(times, end), upper=np.where(times < end, times, np.inf), covariates=terms
    )


def by_hmmlearn(sample: Sample) -> tuple[float, float]:
    from hmmlearn.hmm import GMMHMM

    peer = GMMHMM(2, 2, covariance_type="full", n_iter=1000, tol=1e-3, random_state=0)
    return seconds(lambda: peer.fit(sample.x)), peer.score(sample.x)


def by_statsmodels(sample: Sample) -> tuple[float, float]:
    from statsmodels.tsa.regime_switching.markov_regression import MarkovRegression

    terms, start = np.c_[np.ones(len(sample)), sample.concomitants], time.perf_counter()
    peer = MarkovRegression(sample.x[:, 0], 2, exog_tvtp=terms, switching_variance=True)
    result = peer.fit(cov_type="none")
    return time.perf_counter() - start, result.llf


def by_survreg(law: str, sample: Sample) -> tuple[float, float]:
    with tempfile.TemporaryDirectory() as folder:
        path, table = (
            Path(folder, "t.csv"),
            np.c_[sample.x, sample.upper < np.inf, sample.covariates],
        )
        np.savetxt(path, table, delimiter=",", header="time,died,a,b,c,d,e", comments="")
        command = ["Rscript", "-e", _SURVREG.format(path=path, law=law).replace("\n", "; ")]
        elapsed, value = subprocess.check_output(command, text=True).split()
    return float(elapsed), float(value)


Peer = Callable[[Sample], tuple[float, float]]
MODELS: dict[str, tuple[Callable[[int], Sample], dict, Peer]] = {
    "GMM-HMM": (gmm_rows, {"family": Nested(Normal(), 2), "k": 2, "latent": Markov()}, by_hmmlearn),
    "transitions": (switching_rows, {"k": 2, "latent": Markov()}, by_statsmodels),
    "Weibull": (
        lifetimes, {"family": Regression(response=mixem.Weibull()), "k": 1},
        partial(by_survreg, "weibull"),
    ),
    "log-normal": (
        lifetimes, {"family": Regression(response=mixem.LogNormal()), "k": 1},
        partial(by_survreg, "lognormal"),
    ),
}  # fmt: skip


def beside_peers() -> Iterator[list]:
    for name, (rows, options, peer) in MODELS.items():
        fit = partial(mixem.fit, sample := rows(ROWS), **options)
        ours, (theirs, value) = seconds(fit, 5), peer(sample)
        yield [name, 1e3 * ours, 1e3 * theirs, theirs / ours, fit().log_likelihood - value]


def seasonal_series(n: int) -> Sample:
    rng = np.random.default_rng(0)
    season = np.diff(0.2 * rng.normal(size=n), prepend=0).reshape(-1, 4).cumsum(axis=0).ravel()
    return Sample(season + (0.5 * rng.normal(size=n)).cumsum() + rng.normal(size=n))


def grouped_rows(n: int) -> Sample:
    rng, group = np.random.default_rng(0), np.arange(n) // 20
    terms, effects = rng.normal(size=(n, 3)), rng.normal(size=(n // 20, 2))[group]
    y = effects[:, 0] + (1 + effects[:, 1]) * terms[:, 0] + rng.normal(size=n)
    return Sample(y, covariates=terms, group=group)


FITS: dict[str, tuple[Callable[[int], Sample], Callable]] = {
    **{name: (rows, partial(mixem.fit, **options)) for name, (rows, options, _) in MODELS.items()},
    "structural": (seasonal_series, partial(mixem.fit_state_space, trend="level", season=4)),
    "REML": (grouped_rows, partial(mixem.fit_mixed, slopes=[0], reml=True)),
}


def _one_size(name: str, n: int) -> None:
    """In a process of its own, for the peak memory."""
    rows, fit = FITS[name]
    fit(rows(500))
    sample = rows(n)
    Path("/proc/self/clear_refs").write_text("5")  # which resets the peak
    before = _peak()
    print(1e3 * seconds(lambda: fit(sample), 3), _peak() - before)


def _peak() -> float:
    """In megabytes."""
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 1024


def growth() -> Iterator[list]:
    for name in FITS:
        commands = ([sys.executable, __file__, name, str(n)] for n in (ROWS, 10 * ROWS))
        yield [
            name,
            *(float(v) for each in commands for v in subprocess.check_output(each).split()),
        ]


def search() -> Iterator[list]:
    shapes = [
        (2, 2, 1, 500, 6), (2, 3, 2, 1000, 4), (3, 2, 2, 1000, 4), (3, 3, 3, 2000, 4),
        (4, 2, 5, 2000, 2.5), (5, 3, 8, 4000, 2.5), (2, 2, 2, 300, 2), (3, 2, 2, 30_000, 4),
    ]  # fmt: skip
    for k, m, d, n, spread in shapes:
        gaps = []
        for seed in range(12):
            x = (model := gmm_chain(k, m, d, spread, seed)).sample(n, seed)[0]
            found = mixem.fit(x, model.family, k, latent=Markov())
            gaps.append(mixem.fit(x, init=model).log_likelihood - found.log_likelihood)
        yield [k, m, d, n, int(np.greater(gaps, 0.5).sum()), int(np.greater(gaps, 10).sum())]


if __name__ == "__main__":
    if len(sys.argv) == 3:
        begin(quietly=True)
        _one_size(sys.argv[1], int(sys.argv[2]))
        sys.exit()
    begin()
    parts = sys.argv[1:] or ["peers", "growth", "search"]
    if "peers" in parts:
        show(["model", "ms", "peer", "ratio", "log-likelihood above the peer's"], beside_peers())
    if "growth" in parts:
        show(["model", "ms", "MB", "ms at ten times the rows", "MB"], growth())
    if "search" in parts:
        show(["k", "inner k", "d", "n", "of 12, lower by 0.5", "by 10"], search())

"""Hidden Markov chains beside hmmlearn: an iteration, the likeliest path, and the default fit."""

import time
from functools import partial

import numpy as np
from common import begin, show
from hmmlearn.hmm import GaussianHMM

import mixem
from mixem.cli.workloads import at_best_threads, best_seconds, seconds_per_iteration

# series, rows in each, d, k
SHAPES = [(1, 600_000, 1, 4), (700, 190, 6, 7), (5000, 10, 2, 4), (1, 100_000, 3, 20)]


def problem(series: int, rows: int, d: int, k: int) -> tuple[mixem.HiddenMarkov, mixem.Sample]:
    """Unit variances, neighbouring means about 2 apart, and a chance of 0.9 to stay."""
    rng = np.random.default_rng(0)
    mean = 2.0 * np.arange(k)[:, None] if d == 1 else rng.normal(size=(k, d)) * k ** (1 / d)
    transition = np.where(np.eye(k), 0.9, 0.1 / (k - 1))
    model = mixem.HiddenMarkov(
        mixem.Normal(), np.full(k, 1 / k), transition, mean=mean, covariance=[np.eye(d)] * k
    )
    keys = np.arange(series).repeat(rows) if series > 1 else None
    return model, mixem.Sample(model.sample(series * rows, rng)[0], sequence=keys)


def peer(model: mixem.HiddenMarkov, iterations: int = 1) -> GaussianHMM:
    """Plain EM from the same model."""
    peer = GaussianHMM(
        model.k, "full", n_iter=iterations, tol=-np.inf, init_params="", implementation="scaling",
        covars_prior=0,
    )  # fmt: skip
    peer.startprob_, peer.transmat_ = model.initial.copy(), model.transition.copy()
    peer.means_, peer.covars_ = (values.copy() for values in model.params.values())
    return peer


def compared(series: int, rows: int, d: int, k: int) -> list[object]:
    model, sample = problem(series, rows, d, k)
    x, lengths = np.array(sample.x), [rows] * series

    def ours(iterations: int) -> mixem.Fit:
        return mixem.fit(sample, init=model, method="em", tol=0, max_iter=iterations)

    def theirs(iterations: int) -> GaussianHMM:
        return peer(model, iterations).fit(x, lengths)

    np.testing.assert_allclose(ours(2).model.transition, theirs(2).transmat_, atol=1e-9)
    assert (model.predict(sample) == peer(model).predict(x, lengths)).mean() > 0.99999
    times = [
        seconds_per_iteration(ours, 0.5, 3),
        at_best_threads(partial(seconds_per_iteration, theirs, 0.5, 1), 2),
        best_seconds(partial(model.predict, sample)),
        at_best_threads(partial(best_seconds, partial(peer(model).predict, x, lengths)), 2),
    ]
    cells = [[1e3 * a, 1e3 * b, b / a] for a, b in (times[:2], times[2:])]
    began = time.perf_counter()
    found = mixem.fit(sample, k=k, latent=mixem.Markov())
    seconds = time.perf_counter() - began
    short = max(0.0, round(mixem.fit(sample, init=model).log_likelihood - found.log_likelihood, 3))
    return [f"{series:,} of {rows:,} x {d}", k, *cells[0], *cells[1], seconds, short]


if __name__ == "__main__":
    begin()
    header = [
        "series", "k", "iteration, ms", "hmmlearn", "ratio", "path, ms", "hmmlearn", "ratio",
        "default fit, s", "short of the truth's optimum",
    ]  # fmt: skip
    show(header, (compared(*shape) for shape in SHAPES))

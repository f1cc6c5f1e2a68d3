"""Regressions and concomitants beside flexmix, noisy rows beside pygmmis, and the other families
whose rows have fields of their own. It needs R with flexmix, and `pip install pygmmis`."""

import subprocess
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pygmmis
from common import begin, seconds, show

import mixem
from mixem import Mixture, Regression, Sample
from mixem.cli.workloads import seconds_per_iteration

N = 100_000
RESPONSES = {
    "poisson": mixem.Poisson(), "binomial": mixem.Binomial(20),
}  # fmt: skip


def iteration(sample: Sample, model: Mixture) -> float:
    def run(iterations: int) -> mixem.Fit:
        return mixem.fit(sample, init=model, method="em", tol=0, max_iter=iterations)

    return seconds_per_iteration(run, 0.3, 3)


def default_call(sample: Sample, model: Mixture) -> tuple[float, float]:
    """Its seconds, and by how much it ends below the optimum that the true model leads to."""
    call = partial(mixem.fit, sample, model.family, model.k)
    short = mixem.fit(sample, init=model).log_likelihood - call().log_likelihood
    return seconds(call, 2), max(0.0, round(short, 3))


def flexmix(kind: str, sample: Sample, z: np.ndarray, model: Mixture) -> float:
    """An iteration: the difference between runs of two and of six, from the true posteriors."""
    with tempfile.TemporaryDirectory() as folder:
        for name, values in {"y": sample.x, "z": z, "posterior": model.posterior(sample)}.items():
            values.tofile(Path(folder, name))
        script = Path(__file__).parent / "peers" / "regressions.R"
        words = ["Rscript", script, folder, kind, *z.shape, model.k, 2, 2, 6]
        output = subprocess.run([*map(str, words)], capture_output=True, check=True, text=True)
    _, (few, _), (many, reached) = np.loadtxt(output.stdout.splitlines())
    assert abs(reached - mixem.fit(sample, init=model).log_likelihood) < 5
    return (many - few) / 4


def row(name: str, sample: Sample, model: Mixture, peer: float | None = None) -> list[object]:
    ours = iteration(sample, model)
    compared = ["", ""] if peer is None else [1e3 * peer, peer / ours]
    return [name, model.k, 1e3 * ours, *compared, *default_call(sample, model)]


def regression(kind: str, p: int, k: int) -> list[object]:
    rng = np.random.default_rng(0)
    z, coef = rng.normal(size=(N, p)), rng.normal(size=(k, p + 1)) * 0.5 / np.sqrt(p)
    coef[:, 0] = np.linspace(0, 3, k) - 1.5 * (kind == "binomial")
    model = Mixture(Regression(response=RESPONSES[kind]), np.full(k, 1 / k), coef=coef)
    sample = Sample(model.sample(N, rng, covariates=z)[0], covariates=z)
    return row(
        f"{kind} regressions, {p} covariates", sample, model, flexmix(kind, sample, z, model)
    )


def gate(q: int, k: int) -> list[object]:
    rng = np.random.default_rng(0)
    z = rng.normal(size=(N, q))
    labels = (z @ rng.normal(size=(q, k)) + rng.gumbel(size=(N, k))).argmax(axis=1)
    sample = Sample(rng.normal(3.0 * labels), concomitants=z)
    model = mixem.fit(sample, init=labels).model
    return row(f"{q} concomitants", sample, model, flexmix("gate", sample, z, model))


def noisy(d: int, k: int) -> list[object]:
    rng = np.random.default_rng(0)
    mean, matrices = rng.normal(size=(k, d)) * 3, np.array([np.eye(d)] * k)
    model = Mixture(mixem.Normal(), np.full(k, 1 / k), mean=mean, covariance=matrices)
    variances = rng.uniform(0.2, 2, (N, d))
    x = model.sample(N, rng)[0] + rng.normal(size=(N, d)) * np.sqrt(variances)
    noise = variances[..., None] * np.eye(d)

    def theirs(iterations: int) -> pygmmis.GMM:
        peer = pygmmis.GMM(K=k, D=d)
        peer.amp[:], peer.mean[:], peer.covar[:] = model.weights, mean, matrices
        pygmmis.fit(peer, x, noise, init_method="none", miniter=iterations, maxiter=iterations)
        return peer

    sample = Sample(x, error_variance=noise)
    ours = mixem.fit(sample, init=model, method="em", tol=0, max_iter=1).model
    np.testing.assert_allclose(ours.params["mean"], theirs(1).mean, atol=1e-9)
    peer = (seconds(partial(theirs, 6)) - seconds(partial(theirs, 2))) / 4
    return row(f"noisy rows, {d} columns", sample, model, peer)


def others() -> list[tuple[str, Sample, Mixture]]:
    rng, half = np.random.default_rng(0), [0.5, 0.5]
    depth, exposure, entry = rng.integers(20, 2000, N), rng.uniform(0.5, 2, N), rng.uniform(0, 1, N)
    reads = Mixture(mixem.BetaBinomial(), half, a=[1, 30], b=[50, 30])
    taxa = Mixture(mixem.DirichletMultinomial(), half, alpha=rng.gamma(1, 1, (2, 20)))
    counts = Mixture(mixem.Poisson(), half, rate=[1, 8])
    lives = Mixture(mixem.Weibull(), half, shape=[2, 5], scale=[2, 8])
    y, life = counts.sample(N, rng, exposure=exposure)[0][:, 0], lives.sample(N, rng)[0][:, 0]
    return [
        ("beta-binomial", Sample(reads.sample(N, rng, trials=depth)[0], trials=depth), reads),
        ("Dirichlet-multinomial, 20 columns", Sample(taxa.sample(N, rng, trials=depth)[0]), taxa),
        (
            "Weibull, late entry",
            Sample(life[life > entry], window=(entry[life > entry], np.inf)),
            lives,
        ),
        ("zero-truncated Poisson", Sample(y[y > 0], window=(1, np.inf)), counts),
        (
            "the same with exposure",
            Sample(y[y > 0], window=(1, np.inf), exposure=exposure[y > 0]),
            counts,
        ),
    ]


def rows():
    for shape in [("poisson", 5, 3), ("poisson", 30, 2), ("binomial", 5, 3)]:
        yield regression(*shape)
    yield gate(5, 3)
    yield from (noisy(*shape) for shape in [(3, 5), (10, 3)])
    yield from (row(*each) for each in others())


if __name__ == "__main__":
    begin()
    header = ["100,000 rows", "k", "iteration, ms", "peer", "ratio", "default fit, s", "short"]
    show(header, rows())

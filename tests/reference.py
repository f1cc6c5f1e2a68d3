"""Test data, and normal mixtures in plain NumPy and SciPy."""

import subprocess
import sys
import textwrap
import warnings
from pathlib import Path

import numpy as np
from scipy import optimize, special, stats

import mixem

TESTS = Path(__file__).parent
ROOT, DATA = TESTS.parent, TESTS / "data"
COVARIANCES = ["full", "tied", "diag", "spherical"]
MONOTONE = [
    "auto", "em", "relaxed", "aitken", "squarem", "quasi-newton", "conjugate-gradient", "scoring",
    "newton",
]  # fmt: skip
METHODS = [*MONOTONE, "stochastic"]
STRATEGIES = [
    "auto", "k-means++", "random-partition", "random-subsample", "random-means", "hierarchical",
    "annealing",
]  # fmt: skip


def table(name):
    return np.loadtxt(DATA / f"{name}.csv", delimiter=",", skiprows=1, ndmin=2)


FAITHFUL, IRIS, GALAXIES = table("faithful")[:, :2], table("iris")[:, :4], table("galaxies")
ROWS = [f"{a:g},{b:g}" for a, b in FAITHFUL]
CLEAN = "\n".join(["a,b", *ROWS, ""])


def frame(name):
    import pandas as pd

    return pd.read_csv(DATA / f"{name}.csv")


def maximum(log_likelihood, start):
    """By a general optimiser, which knows nothing of EM."""
    with np.errstate(all="ignore"):
        found = optimize.minimize(
            lambda v: np.fmin(-log_likelihood(v), 1e9), start, method="BFGS", tol=1e-3
        )
    return -found.fun


def quiet(function, *args, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mixem.ConvergenceWarning)
        warnings.simplefilter("ignore", mixem.DegenerateWarning)
        warnings.filterwarnings("ignore", ".* far from all the others")
        return function(*args, **options)


def quiet_fit(*args, **options):
    return quiet(mixem.fit, *args, **options)


def run_python(code, **options):
    command = [sys.executable, "-c", textwrap.dedent(code)]
    return subprocess.run(command, capture_output=True, text=True, timeout=120, **options)


def structured(full, weights, covariance):
    """The nearest covariances of a structure to full ones."""
    diagonal = np.diagonal(full, axis1=1, axis2=2)
    tied = np.average(full, axis=0, weights=weights)
    return {"full": full, "tied": tied, "diag": diagonal, "spherical": diagonal.mean(1)}[covariance]


def matrices(model):
    covariance, (k, d) = model.params["covariance"], model.params["mean"].shape
    if model.family.covariance in ("full", "tied"):
        return np.broadcast_to(covariance, (k, d, d))
    return np.eye(d) * covariance.reshape(k, -1, 1)


def random_model(seed, d, k, covariance="full", gap=3.0):
    rng = np.random.default_rng(seed)
    roots = np.eye(d) + 0.3 * rng.normal(size=(k, d, d)) / np.sqrt(d)
    weights = rng.dirichlet(np.full(k, 10))
    return mixem.Mixture(
        mixem.Normal(covariance),
        weights,
        mean=rng.normal(size=(k, d)) * gap / np.sqrt(d),
        covariance=structured(roots @ roots.swapaxes(1, 2), weights, covariance),
    )


def line_model(weights, mean, variance, covariance="full"):
    return mixem.Mixture(mixem.Normal(covariance), weights, mean=mean, covariance=variance)


def overlapping(separation, n=1000, seed=0):
    """A sample and the start of RW Table 6.1."""
    means = np.array([separation / 2, -separation / 2])
    x = line_model([0.3, 0.7], means, [1, 1]).sample(n, seed)[0]
    return x, line_model([0.5, 0.5], 1.5 * means, [0.5, 0.5])


def log_joint(model, x):
    pairs = zip(model.params["mean"], matrices(model), strict=True)
    densities = [stats.multivariate_normal(*pair).logpdf(x).reshape(len(x)) for pair in pairs]
    with np.errstate(divide="ignore"):
        return np.column_stack(densities) + np.log(model.weights)


def log_likelihood(model, x, weight=1.0):
    return np.sum(weight * special.logsumexp(log_joint(model, x), axis=1))


def em_update(model, x, weight=None):
    posterior = special.softmax(log_joint(model, x), axis=1)
    if weight is not None:
        posterior *= weight[:, None]
    counts = posterior.sum(axis=0)
    mean = posterior.T @ x / counts[:, None]
    full = np.array([(p * (x - m).T) @ (x - m) for p, m in zip(posterior.T, mean, strict=True)])
    covariance = structured(full / counts[:, None, None], counts, model.family.covariance)
    return mixem.Mixture(model.family, counts / counts.sum(), mean=mean, covariance=covariance)


def assert_models_close(actual, expected, tolerance=1e-10):
    np.testing.assert_allclose(actual.weights, expected.weights, rtol=0, atol=tolerance)
    for name, values in expected.params.items():
        scale = np.abs(values).max()
        np.testing.assert_allclose(actual.params[name], values, rtol=0, atol=tolerance * scale)


def assert_same_fit(actual, expected):
    assert actual.model == expected.model
    for name in ("log_likelihood", "status", "message", "n_iter", "n_passes", "bic", "icl"):
        assert getattr(actual, name) == getattr(expected, name), name
    np.testing.assert_array_equal(actual.trace, expected.trace)

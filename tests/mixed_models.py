"""Mixed models for tests, and their likelihoods from SciPy's densities on a grid."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special, stats
from scipy.linalg import block_diag

import mixem
from mixem import MixedModel, Sample

DATA = Path(__file__).parent / "data"
RESPONSES = {
    "normal": (mixem.Normal(), {"variance": 0.6}),
    "poisson": (mixem.Poisson(), {}),
    "negative binomial": (mixem.NegativeBinomial(), {"size": 3.0}),
    "gamma": (mixem.Gamma(), {"shape": 2.5}),
    "binomial": (mixem.Binomial(), {}),
    "bernoulli": (mixem.Bernoulli(), {}),
}


def table(name):
    return pd.read_csv(DATA / f"{name}.csv")


def bacteria():
    t = table("bacteria")
    return Sample(t.present, covariates=t[["active", "week"]], group=t.child)


def epilepsy():
    t = table("epilepsy")
    return Sample(t.seizures, covariates=t[["baseline", "treated"]], group=t.subject)


def penicillin():
    t = table("penicillin")
    return Sample(t.diameter, group=t[["plate", "sample"]])


def distribution(model, eta, sizes):
    response_params, response = model.params, model.response
    if "variance" in response_params:
        return stats.norm(eta, np.sqrt(response_params["variance"]))
    if "shape" in response_params:
        return stats.gamma(response_params["shape"], scale=np.exp(eta) / response_params["shape"])
    if "size" in response_params:
        return stats.nbinom(
            response_params["size"],
            response_params["size"] / (response_params["size"] + sizes * np.exp(eta)),
        )
    if isinstance(response, mixem.Poisson):
        return stats.poisson(sizes * np.exp(eta))
    return stats.binom(np.asarray(sizes, int), special.expit(eta))


def simulated(kind, seed=0, groups=25, rows=6, slopes=0, crossed=(), weighted=False):
    """A sample in no order, with groups of unequal sizes, and its model."""
    rng, (response, response_params), n = (
        np.random.default_rng(seed),
        RESPONSES[kind],
        groups * rows,
    )
    first = np.array([[0.8, 0.2, 0], [0.2, 0.5, 0.1], [0, 0.1, 0.3]])[: slopes + 1, : slopes + 1]
    model = MixedModel(
        response, coef=[0.4, 0.5, -0.3], covariance=[first, *[0.4] * len(crossed)],
        slopes=range(slopes), **response_params,
    )  # fmt: skip
    x = np.column_stack([np.ones(n), rng.normal(size=(n, 2))])
    keys = np.column_stack(
        [rng.permutation(np.r_[:m, rng.integers(m, size=n - m)]) for m in (groups, *crossed)]
    )
    effects = rng.multivariate_normal(np.zeros(slopes + 1), first, groups)[keys[:, 0]]
    eta = x @ model.params["coef"] + (effects * x[:, : slopes + 1]).sum(axis=1)
    for count, response_params in zip(crossed, keys.T[1:], strict=True):
        eta += rng.normal(0, 0.4**0.5, count)[response_params]
    sizes = rng.integers(1, 5, n)
    name = {"poisson": "exposure", "negative binomial": "exposure", "binomial": "trials"}.get(kind)
    fields = {name: sizes} if name else {}
    fields |= {"weight": rng.uniform(0.5, 2, n)} if weighted else {}
    y = distribution(model, eta, sizes if name else 1).rvs(random_state=rng)
    return Sample(y, covariates=x[:, 1:], group=keys, **fields), model


def parts(model, sample):
    """The fixed predictor, what the first factor's effects multiply, and the groups' numbers."""
    x = np.ones((len(sample), 1))
    x = x if sample.covariates is None else np.hstack([x, sample.covariates])
    keys = np.reshape(sample.group, (len(sample), -1))
    groups = [np.unique(each, return_inverse=True)[1] for each in keys.T]
    return x @ model.params["coef"], x[:, : len(model.params["covariance"][0])], groups


def on_a_grid(model, sample, points=161, shift=0):
    """For the first factor, by the trapezoid rule: the log-likelihood, and the effects' means and
    standard deviations."""
    fixed, z, (group, *_) = parts(model, sample)
    line = np.linspace(-8, 8, points)
    u = np.stack(np.meshgrid(*[line] * z.shape[1]), -1).reshape(-1, z.shape[1])
    values, axes = np.linalg.eigh(model.params["covariance"][0])
    b = u @ (axes * np.sqrt(values.clip(0))).T
    sizes = next((each for each in (sample.trials, sample.exposure) if each is not None), 1)
    law = distribution(model, (fixed + shift)[:, None] + z @ b.T, sizes)
    logs = law.logpmf(sample.x) if model.response.discrete else law.logpdf(sample.x)
    joint = np.tile(stats.norm.logpdf(u).sum(axis=1), (group.max() + 1, 1))
    np.add.at(joint, group, logs if sample.weight is None else logs * sample.weight[:, None])
    total = (special.logsumexp(joint, axis=1) + z.shape[1] * np.log(line[1] - line[0])).sum()
    posterior = special.softmax(joint, axis=1)
    return total, posterior @ b, np.sqrt((posterior @ b**2 - (posterior @ b) ** 2).clip(0))


def with_two_levels(model, sample):
    """The log-likelihood, where a second factor has two groups. Their effects get a grid too."""
    second, step = parts(model, sample)[2][1], 0.3
    line, spread = np.arange(-5.1, 5.2, step), np.sqrt(model.params["covariance"][1].item())
    logs = [
        on_a_grid(model, sample, 41, spread * np.where(second, a, b))[0] - (a * a + b * b) / 2
        for a in line
        for b in line
        if a * a + b * b < 27
    ]
    return special.logsumexp(logs) + np.log(step**2 / (2 * np.pi))


def as_one_normal(model, sample):
    """The same three as on a grid, for all factors of a normal response."""
    fixed, z, groups = parts(model, sample)
    designs = [np.eye(each.max() + 1)[each] for each in groups]
    designs[0] = (designs[0][:, :, None] * z[:, None]).reshape(len(z), -1)
    blocks = [
        np.kron(np.eye(g.max() + 1), c)
        for g, c in zip(groups, model.params["covariance"], strict=True)
    ]
    design, prior = np.hstack(designs), block_diag(*blocks)
    total = design @ prior @ design.T + model.params["variance"] * np.eye(len(z))
    gain = np.linalg.solve(total, design @ prior).T
    spreads = np.sqrt(np.diag(prior - gain @ design @ prior).clip(0))
    y = sample.x[:, 0]
    return stats.multivariate_normal(fixed, total).logpdf(y), gain @ (y - fixed), spreads


def vector(model):
    coef, covariances, *response_params = model.params.values()
    return np.concatenate(
        [coef, *(c[np.tril_indices(len(c))] for c in covariances), response_params]
    )


def from_vector(like, values):
    coef, covariances, *_ = like.params.values()
    values, matrices = list(values), []
    coef = [values.pop(0) for _ in coef]
    for each in covariances:
        matrices.append(np.zeros(each.shape))
        for a, b in zip(*np.tril_indices(len(each)), strict=True):
            matrices[-1][a, b] = matrices[-1][b, a] = values.pop(0)
    rest = dict(zip(list(like.params)[2:], values, strict=True))
    slopes = range(len(covariances[0]) - 1)
    return MixedModel(like.response, coef=coef, covariance=matrices, slopes=slopes, **rest)

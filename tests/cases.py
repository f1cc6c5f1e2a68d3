"""A well-separated model of every family, and two families as users would write them."""

from typing import NamedTuple

import numpy as np
from scipy import stats

import mixem
from mixem import Mixture, Sample
from mixem.data.fields import FIELDS


class Laplace(mixem.Family):
    parameters = ("location", "scale")

    def logpdf(self, x, location, scale):
        return -np.abs(x - location) / scale - np.log(2 * scale)

    def fit(self, x, weight):
        order = x.argsort(axis=0)
        middle = (weight[order].cumsum(axis=0) >= weight.sum() / 2).argmax(axis=0)
        location = np.take_along_axis(x, order, 0)[middle, np.arange(x.shape[1])]
        return {"location": location, "scale": weight @ np.abs(x - location) / weight.sum()}

    def distribution(self, location, scale):
        return stats.laplace(location, scale)


class InverseGaussian(mixem.ExponentialFamily):
    parameters = ("mean", "shape")

    def support(self, x):
        return x > 0

    def statistics(self, x):
        return x, 1 / x

    def log_base(self, x):
        return -0.5 * np.log(2 * np.pi * x**3)

    def natural(self, mean, shape):
        return -shape / (2 * mean**2), -shape / 2

    def log_partition(self, mean, shape):
        return np.where(mean > 0, -shape / mean - 0.5 * np.log(shape), np.nan)

    def estimate(self, mean, mean_inverse):
        return {"mean": mean, "shape": 1 / (mean_inverse - 1 / mean)}

    def distribution(self, mean, shape):
        return stats.invgauss(mean / shape, scale=shape)


class Case(NamedTuple):
    model: mixem.Mixture
    outside: float | None = None  # a value outside the last column's support
    fields: tuple[str, ...] = ()
    is_noisy: bool = False

    def sample(self, n, seed=0, **more):
        return self.labelled(n, seed, **more)[0]

    def labelled(self, n, seed=0, **more):
        rng = np.random.default_rng([seed, 1])
        drawn = {
            "trials": rng.integers(10, 30, n),
            "exposure": rng.uniform(0.5, 2, n),
            "covariates": rng.normal(1, 2, (n, 2)),
        }
        fields = {name: drawn[name] for name in self.fields}
        x, labels = self.model.sample(n, seed, **fields)
        if isinstance(self.model.family, mixem.Multinomial | mixem.DirichletMultinomial):
            fields = {}
        if self.is_noisy:
            fields["error_variance"] = rng.uniform(0, 1, x.shape)
            x += rng.normal(0, np.sqrt(fields["error_variance"]))
        return mixem.Sample(x, **fields, **more), labels


def remade(sample, rows=slice(None), **changes):
    """Some rows of a sample, with other fields."""
    names = [name for name, field in FIELDS.items() if field.check and field.cut != "pair"]
    fields = {name: getattr(sample, name) for name in ["x", *names]}
    fields = {name: None if values is None else values[rows] for name, values in fields.items()}
    window = sample.window and tuple(end[rows] if np.ndim(end) else end for end in sample.window)
    return mixem.Sample(**fields | {"window": window} | changes)


def two(family, outside=None, fields=(), **params):
    return Case(mixem.Mixture(family, [0.4, 0.6], **params), outside, fields)


MATRICES = np.array([[[1.0, 0.5], [0.5, 2.0]], [[2.0, -0.4], [-0.4, 0.7]]])
CHANCES = np.array([[0.1, 0.85, 0.2, 0.1, 0.8, 0.15, 0.3], [0.9, 0.2, 0.7, 0.85, 0.1, 0.9, 0.6]])
LEVELS = [
    [[0.8, 0.1, 0.1], [0.9, 0.1, 0], [0.1, 0.1, 0.8], [0.7, 0.2, 0.1]],
    [[0.1, 0.2, 0.7], [0.2, 0.8, 0], [0.8, 0.1, 0.1], [0.1, 0.8, 0.1]],
]
LOADINGS = np.array([[1.0, 0.8, -0.9, 1.2, 0.7], [0.9, -1.1, 1.0, 0.8, -1.0]])[..., None]
CASES = {
    "normal": two(mixem.Normal(), mean=[[0, 0], [5, 4]], covariance=MATRICES),
    "normal VEV": two(
        mixem.Normal("VEV"), mean=[[0, 0], [6, 6]], covariance=[np.diag([1, 3]), [[4, 2], [2, 4]]]
    ),
    "student-t": two(mixem.StudentT(), mean=[[0, 0], [9, 7]], scale=MATRICES, df=[3, 4]),
    "student-t with df": two(mixem.StudentT(5), mean=[0, 7], scale=[1, 2]),
    "factor-analyzer": two(
        mixem.FactorAnalyzer(1), mean=[[0] * 5, [4] * 5], loadings=LOADINGS, noise=[[0.5] * 5] * 2
    ),
    "regression": two(
        mixem.Regression(), None, ["covariates"], coef=[[-3, 1, 2], [4, -1, 1]], variance=[1, 2]
    ),
    "poisson regression": two(
        mixem.Regression(response=mixem.Poisson()),
        -1,
        ["covariates", "exposure"],
        coef=[[0.5, 0.2, -0.1], [3, -0.1, 0.1]],
    ),
    "binomial regression": two(
        mixem.Regression(response=mixem.Binomial(), shared=[1]),
        31,
        ["covariates", "trials"],
        coef=[[-2, 0.3, -0.2], [1.5, -0.1, -0.2]],
    ),
    "gamma regression": two(
        mixem.Regression(response=mixem.Gamma()),
        0,
        ["covariates"],
        coef=[[-1, 0.2, 0.1], [2, 0.1, 0.3]],
        shape=[4, 9],
    ),
    "zero-inflated regression": two(
        [mixem.PointMass(0), mixem.Regression(response=mixem.NegativeBinomial())],
        -1,
        ["covariates"],
        coef=[[2, 0.2, -0.1]],
        size=[3],
    ),
    "noisy": two(mixem.Normal(), mean=[[0, 0], [5, 4]], covariance=MATRICES)._replace(
        is_noisy=True
    ),
    "beta-binomial": two(
        mixem.BetaBinomial(), 31, ["trials"], a=[[1, 4], [8, 1]], b=[[9, 2], [2, 6]]
    ),
    "dirichlet-multinomial": two(
        mixem.DirichletMultinomial(), -1, ["trials"], alpha=[[1, 3, 8], [7, 2, 1]]
    ),
    "poisson": two(mixem.Poisson(), -1, rate=[[2, 9], [12, 3]]),
    "poisson with exposure": two(mixem.Poisson(), 2.5, ["exposure"], rate=[2, 14]),
    "exponential": two(mixem.Exponential(), -0.5, scale=[[0.1, 9], [4, 0.5]]),
    "binomial": two(mixem.Binomial(12), 13, p=[0.2, 0.75]),
    "binomial with trials": two(mixem.Binomial(), 31, ["trials"], p=[[0.2, 0.5], [0.7, 0.3]]),
    "bernoulli": two(mixem.Bernoulli(), 2, p=CHANCES),
    "geometric": two(mixem.Geometric(), 0, p=[[0.8, 0.05], [0.04, 0.6]]),
    "categorical": two(mixem.Categorical(), 1.5, p=LEVELS),
    "multinomial": two(mixem.Multinomial(), -1, ["trials"], p=[[0.2, 0.3, 0.5], [0.6, 0.3, 0.1]]),
    "negative-binomial": two(
        mixem.NegativeBinomial(), 0.5, ["exposure"], mean=[[3, 30], [40, 4]], size=[[2, 4], [5, 2]]
    ),
    "gamma": two(mixem.Gamma(), 0, shape=[3, 20], scale=[0.5, 0.6]),
    "weibull": two(mixem.Weibull(), 0, shape=[1.5, 5], scale=[1, 8]),
    "log-normal": two(mixem.LogNormal(), -2, mu=[[0, 1], [3, -1]], sigma=[[0.5, 1], [0.7, 0.4]]),
    "beta": two(mixem.Beta(), 1, a=[2, 20], b=[12, 5]),
    "von-mises": two(mixem.VonMises(), mean=[-0.5, 3.0], kappa=[4, 9]),
    "point-mass": two([mixem.PointMass(0), mixem.Poisson()], -1, rate=[3]),
    "hurdle": two([mixem.PointMass(0), mixem.Gamma()], -1, shape=[2], scale=[3]),
    "uniform": two([mixem.Uniform(-9, 9), mixem.Normal()], mean=[[1, 2]], covariance=MATRICES[:1]),
    "two families": two(
        [mixem.Exponential(), mixem.Weibull()], -1, scale_0=[1], shape=[6], scale_1=[9]
    ),
    "independent": two(
        mixem.Independent(
            [([0, 2], mixem.Normal()), (1, mixem.Categorical()), (3, mixem.Poisson())]
        ),
        -1,
        mean=[[0, 0], [3, 3]],
        covariance=MATRICES,
        p=[[0.7, 0.2, 0.1], [0.2, 0.3, 0.5]],
        rate=[2, 6],
    ),
    "nested": two(
        mixem.Independent([(0, mixem.Nested(mixem.Normal(), 2)), (1, mixem.Poisson())]),
        -1,
        inner_weights=[[0.45, 0.55], [0.6, 0.4]],
        mean=[[0, 8], [16, 25]],
        covariance=[[1, 1.5], [2, 1]],
        rate=[2, 15],
    ),
    "own family": two(Laplace(), location=[[0, 5], [9, 0]], scale=[[1, 0.5], [1.5, 1]]),
    "own exponential family": two(InverseGaussian(), 0, mean=[1, 9], shape=[5, 150]),
}
WITHOUT_STATISTICS = {
    "student-t", "student-t with df", "factor-analyzer", "negative-binomial", "weibull",
    "two families",
    "own family", "poisson regression", "binomial regression", "gamma regression",
    "zero-inflated regression", "beta-binomial", "dirichlet-multinomial",
}  # fmt: skip
LIFETIMES = {
    "normal": Mixture(mixem.Normal(), [0.4, 0.6], mean=[3, 8], covariance=[1, 2]),
    "tied": Mixture(mixem.Normal("tied"), [0.4, 0.6], mean=[3, 8], covariance=[[1.5]]),
    "log-normal": Mixture(mixem.LogNormal(), [0.4, 0.6], mu=[0.7, 2], sigma=[0.4, 0.2]),
    "exponential": Mixture(mixem.Exponential(), [0.5, 0.5], scale=[0.4, 5]),
    "weibull": Mixture(mixem.Weibull(), [0.4, 0.6], shape=[2, 6], scale=[2, 8]),
    "gamma": Mixture(mixem.Gamma(), [0.4, 0.6], shape=[4, 30], scale=[0.5, 0.27]),
    "two families": Mixture(
        [mixem.Exponential(), mixem.Normal()], [0.4, 0.6], scale=[1], mean=[8], covariance=[2]
    ),
}


def cut(x, kind):
    rng = np.random.default_rng(1)
    if kind == "right":
        end = rng.uniform(5, 14, len(x))
        return Sample(np.minimum(x, end), upper=np.where(x < end, x, np.inf))
    if kind == "left":
        return Sample(np.where(x < 1, -np.inf, x), upper=np.maximum(x, 1))
    if kind == "window":
        return Sample(x[(x > 0.3) & (x < 10)], window=(0.3, 10))
    edges = np.r_[-np.inf, 0.5:11:0.5, np.inf]
    counts = np.histogram(x, edges)[0]
    if kind == "bins":
        return Sample(edges[:-1], upper=edges[1:], weight=counts)
    return Sample(edges[1:-1], upper=edges[2:], weight=counts[1:], window=(0.5, np.inf))


def in_groups(labels, size=3):
    """Keys that put rows of one component together, however far apart they lie."""
    order = np.argsort(labels, kind="stable")
    return (order.argsort() // size) * (labels.max() + 1) + labels


# For each latent structure, the fields that give it to rows with these components.
STRUCTURE_FIELDS = {
    "independent": lambda _: {},
    "group": lambda labels: {"group": in_groups(labels)},
    "concomitants": lambda labels: {
        "concomitants": np.random.default_rng(2).normal(0.5 * labels[:, None], 1, (len(labels), 2))
    },
}

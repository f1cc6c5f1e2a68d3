"""The default calls that `mixem bench` times, each with its closest scikit-learn equivalent.

That equivalent, where one exists, is called the peer.
"""

from collections.abc import Callable
from functools import cache, partial
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np

from mixem import datasets
from mixem._support.types import Floats
from mixem.cli import workloads
from mixem.data.sample import Sample
from mixem.families import Gamma, NegativeBinomial, Normal, PointMass, Poisson, StudentT, Weibull
from mixem.families.gaussian.covariance import STRUCTURES
from mixem.fitting.fit import fit
from mixem.fitting.many import fit_many
from mixem.inference.selection import select, select_many
from mixem.models.mixture import Mixture
from mixem.nonparametric.applications import interval_distribution

_PEER_SETS = 30  # the number of a batch's data sets on which scikit-learn is timed
# scikit-learn's default stops once a step gains under 1e-3 per row, which is often far from the
# optimum. With these options it runs to convergence, as mixem does by default.
EQUAL_ACCURACY = {"tol": 1e-8, "max_iter": 10_000}


class Call(NamedTuple):
    """A benchmark workload: a call of mixem, and optionally the equivalent in scikit-learn."""

    ours: Callable[..., object]  # takes `threads` and `seed`
    peer: Callable[..., object] | None = None  # takes `seed`, and options of GaussianMixture
    sets: int = 1
    # Whether the peer is also timed at equal accuracy. That takes many minutes if it has two
    # components in one cluster, as happens in model selection and after a poor start on large data.
    has_accurate_peer: bool = True


def peer(k: int, seed: int = 0, **options: Any) -> Any:
    """Return an unfitted scikit-learn GaussianMixture with k components."""
    return import_module("sklearn.mixture").GaussianMixture(k, random_state=seed, **options)


def peer_iterations(x: Floats, start: Mixture, iterations: int) -> Any:
    """Run scikit-learn's EM for a fixed number of iterations, and return the means.

    The model `start` must have unit covariances, since they are passed as the initial precisions.
    """
    mean, unit = start.params.values()
    return peer(
        start.k, covariance_type=start.family._settings()["covariance"], tol=0, reg_covar=0,
        max_iter=iterations, init_params="random_from_data", weights_init=start.weights,
        means_init=mean, precisions_init=unit,
    ).fit(x).means_  # fmt: skip


def peer_loop(stack: Floats, k: int) -> Callable[..., object]:
    """Return a `Call.peer` that fits the first _PEER_SETS data sets of a stack in turn."""
    return lambda **options: [peer(k, **options).fit(x) for x in stack[:_PEER_SETS]]


def peer_share(sets: int) -> float:
    """Return the fraction of a batch's data sets on which scikit-learn is timed."""
    return min(_PEER_SETS / sets, 1)


def _batch(sets: int, d: int, k: int) -> Call:
    """Return the workload of `fit_many` on small normal mixtures."""
    stack = workloads.small_sets(sets, workloads.SMALL_ROWS, d, k)
    return Call(partial(fit_many, stack, k=k), peer_loop(stack, k), sets)


def _family_batch(family: Any, draw: Callable[[np.random.Generator, Any], Any]) -> Call:
    """Return the workload of `fit_many` with two components of `family`, on data from `draw`."""
    rng, sets = np.random.default_rng(0), 4000
    stack = draw(rng, rng.random((sets, workloads.SMALL_ROWS)) < 0.3).astype(float)
    return Call(partial(fit_many, stack, family, 2), None, sets)


def _selections() -> Call:
    """Return the workload of choosing k from 1 to 4 for each of 1,000 small data sets."""
    stack, counts = workloads.small_sets(1000, 300, 1, 2), range(1, 5)
    return Call(
        partial(select_many, stack, k=counts),
        lambda **options: [
            peer(k, **options).fit(x).bic(x) for x in stack[:_PEER_SETS] for k in counts
        ],
        len(stack),
        has_accurate_peer=False,
    )


def _structures() -> Call:
    """Return the workload of choosing among mclust's covariance structures for Old Faithful."""
    names: list[Any] = [name for name in STRUCTURES if name.isupper()]
    return Call(partial(select, datasets.faithful().x, [*map(Normal, names)]))


def _faithful() -> Call:
    x = datasets.faithful().x
    return Call(partial(fit, x, k=2), lambda **options: peer(2, **options).fit(x))


def _row() -> Call:
    """Return the workload of evaluating a fitted model's log-density at a single row."""
    x = datasets.faithful().x
    model, row = fit(x, k=2).model, x[:1]
    fitted = cache(lambda: peer(2).fit(x))
    return Call(
        lambda threads, seed: model.logpdf(row),
        lambda seed: fitted().score_samples(row),
        has_accurate_peer=False,
    )


def _large(n: int, d: int, k: int, covariance: Any) -> Call:
    """Return the workload of a default fit to n rows from k well-separated normal clusters."""
    gap = {1: 60, 2: 40}.get(d, 12)  # keeps all means over 6 standard deviations apart
    x = workloads.clusters(n, d, k, covariance, gap=gap)[0]
    return Call(
        partial(fit, x, Normal(covariance), k),
        lambda **options: peer(k, covariance_type=covariance, **options).fit(x),
        has_accurate_peer=False,
    )


def _survivors(model: Mixture, n: int) -> Sample:
    """Draw n lifetimes from `model`, right-censored at exponential times with mean 20."""
    time, censoring_time = model.sample(n, 0)[0][:, 0], np.random.default_rng(1).exponential(20, n)
    return Sample(
        np.minimum(time, censoring_time), upper=np.where(time < censoring_time, time, np.inf)
    )


def _censored(family: Any, **params: list[float]) -> Call:
    return Call(partial(fit, _survivors(Mixture(family, [0.4, 0.6], **params), 200_000), family, 2))


def _kaplan_meier() -> Call:
    model = Mixture(Weibull(), [1], shape=[1.5], scale=[9])
    sample = _survivors(model, 5000)
    return Call(lambda threads, seed: interval_distribution(sample, threads=threads))


CALLS: dict[str, Callable[[], Call]] = {
    "faithful": _faithful,
    "one-row": _row,
    "batch-1": partial(_batch, 10_000, 1, 2),
    "batch-4": partial(_batch, 500, 4, 3),
    "select-many": _selections,
    "select-14": _structures,
    "batch-negative-binomial": partial(
        _family_batch,
        NegativeBinomial(),
        lambda rng, z: rng.negative_binomial(5, np.where(z, 0.15, 0.6)),
    ),
    "batch-zero-inflated": partial(
        _family_batch, [PointMass(0), Poisson()], lambda rng, z: rng.poisson(4, z.shape) * ~z
    ),
    "batch-t": partial(
        _family_batch, StudentT(), lambda rng, z: rng.standard_t(5, z.shape) + 5 * z
    ),
    "censored-gamma": partial(_censored, Gamma(), shape=[2, 9], scale=[1, 1.5]),
    "censored-weibull": partial(_censored, Weibull(), shape=[1.5, 4], scale=[2, 12]),
    "kaplan-meier": _kaplan_meier,
    **{
        f"large-{shape[1]}": partial(_large, *shape)
        for shape in [*workloads.SHAPES, (20_000, 256, 20, "diag")]
    },
}

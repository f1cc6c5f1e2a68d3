"""The whole default call, starts included, beside scikit-learn's default call."""

import numpy as np
from common import at_best_threads, begin, seconds, show, table_data
from sklearn.mixture import GaussianMixture

import mixem
from mixem.cli.workloads import SHAPES, clusters


def cases():
    yield "faithful", table_data("faithful", 2), 2, "full"
    yield "iris", table_data("iris", 4), 3, "full"
    for n, d, k, covariance in SHAPES:
        gap = {1: 60, 2: 40}.get(d, 12)  # so that no two means are within 6 deviations
        yield f"{n},{d},{k},{covariance}", clusters(n, d, k, covariance, gap=gap)[0], k, covariance


def compare(name, x, k, covariance) -> list:
    """Medians over seeds, and the least that our likelihood is ahead for any seed."""
    seeds = range(31 if len(x) < 1000 else 1)
    fits = {}
    peers = [GaussianMixture(k, covariance_type=covariance, random_state=seed) for seed in seeds]

    def fit(seed):
        fits[seed] = mixem.fit(x, mixem.Normal(covariance), k, seed=seed)

    theirs = at_best_threads(lambda: np.median([seconds(lambda p=p: p.fit(x)) for p in peers]))
    ours = np.median([seconds(lambda seed=seed: fit(seed)) for seed in seeds])
    ahead = min(fits[seed].log_likelihood - peers[seed].score(x) * len(x) for seed in seeds)
    predicting = [seconds(lambda m=m: m.predict(x), 2) for m in (peers[0], fits[0].model)]
    return [name, 1e3 * theirs, 1e3 * ours, theirs / ours, ahead, np.divide(*predicting)]


if __name__ == "__main__":
    begin()
    header = [
        "data",
        "scikit-learn, ms",
        "mixem, ms",
        "ratio",
        "likelihood ahead",
        "predict, ratio",
    ]
    show(header, (compare(*case) for case in cases()))

"""Many small fits, each from one start to convergence, beside scikit-learn in a loop."""

import numpy as np
from common import at_best_threads, begin, seconds, show
from sklearn.mixture import GaussianMixture

import mixem
from mixem.cli.workloads import SMALL_ROWS, SMALL_SHAPES, small_sets

SETS, PEER_SETS = 20_000, 60


def compare(d, k) -> list:
    stack = small_sets(SETS, SMALL_ROWS, d, k)
    peer = GaussianMixture(k, tol=1e-8, max_iter=10_000, random_state=0)
    few = stack[:PEER_SETS]
    theirs = PEER_SETS / at_best_threads(lambda: seconds(lambda: [peer.fit(x) for x in few]))
    ours = SETS / seconds(lambda: mixem.fit_many(stack, k=k, n_init=1), 3)
    searching = SETS // 40 / seconds(lambda: mixem.fit_many(stack[: SETS // 40], k=k))
    ahead = mixem.fit_many(few, k=k, n_init=1).log_likelihood
    ahead = ahead - np.array([peer.fit(x).score(x) * len(x) for x in few])
    return [d, k, theirs, ours, ours / theirs, ahead.min(), np.mean(ahead < -1e-3), searching]


if __name__ == "__main__":
    begin()
    print(f"Fits per second, of {SMALL_ROWS} rows each")
    print("Ahead is in log-likelihood, and behind is the share of sets with a worse optimum")
    header = ["d", "k", "scikit-learn", "mixem", "ratio", "least ahead", "behind", "default call"]
    show(header, [compare(d, k) for d, k in SMALL_SHAPES])

"""Time to a stated accuracy on 10 million rows, for each method from the same start.

The start is the true model with its means moved by half a standard deviation.
Arguments choose the shapes, by their numbers.
"""

import sys
import time

import numpy as np
from common import begin, show

import mixem
from mixem.cli.workloads import clusters
from mixem.data.batch import Batch
from mixem.fitting.engine import estimate
from mixem.fitting.options import checked_options
from mixem.fitting.watch import Watch
from mixem.solvers import KdTree

ROWS = 10_000_000
ACCURACY = 0.1  # in total log-likelihood, which is of the order of 1e7
PATIENCE = 60  # seconds, after which a method is stopped
SHAPES = [(2, 8, 6), (8, 8, 3), (2, 100, 40)]  # d, k, and the spread of the means
EXACT = ["em", "auto", "incremental", "sparse", "sparse-incremental"]
APPROXIMATE = {
    "kd-tree": "kd-tree",
    "kd-tree, incremental": KdTree(incremental=True),
    "scalable": "scalable",
}


def timed(x, start, method, enough=np.inf, patience=PATIENCE):
    """Seconds until the objective is `enough` or the fit ends, and the log-likelihood then."""
    began = time.perf_counter()
    given = mixem.fit.__kwdefaults__ | {"init": start, "method": method}
    sample, options = checked_options(mixem.Sample(x), start.family, None, given)
    seen = []

    def monitor(_, point, *others):
        seen.append((time.perf_counter() - began, point.objective.max()))
        return np.full(len(point.ids), seen[-1][1] >= enough or seen[-1][0] > patience)

    watch = Watch(callback=print)  # which is never called
    watch.monitor = lambda *_: monitor  # a callback would cost a pass for each iteration
    outcome = estimate(Batch(sample, 0), options, watch).outcome
    return seen[-1] if enough < np.inf else (time.perf_counter() - began, outcome.log_likelihood[0])


def rows(d, k, gap):
    x, truth = clusters(ROWS, d, k, "full", gap=gap)
    mean = truth.params["mean"] + np.random.default_rng(1).normal(0, 0.5 / np.sqrt(d), (k, d))
    start = mixem.Mixture(truth.family, truth.weights, **truth.params | {"mean": mean})
    seconds, best = timed(x, start, "auto", patience=np.inf)
    yield ["auto, until converged", seconds, 0.0]
    for method in EXACT:
        seconds, reached = timed(x, start, method, best - ACCURACY)
        yield [method, seconds, best - reached]
    for name, method in APPROXIMATE.items():
        seconds, reached = timed(x, start, method)
        yield [name, seconds, best - reached]


if __name__ == "__main__":
    begin()
    for d, k, gap in [SHAPES[int(number)] for number in sys.argv[1:]] or SHAPES:
        print(f"d = {d}, k = {k}")
        show(["method", "seconds", "short of the optimum"], rows(d, k, gap))

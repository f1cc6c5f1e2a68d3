"""precision="single" beside double, on the same float32 data: its speed and its error.

The errors are those after 20 EM iterations. The last column is the gain of "auto" to convergence,
from the true model, on clusters three times as far apart.
"""

import numpy as np
from common import begin, seconds, show

import mixem
from mixem.cli.workloads import SHAPES, clusters, seconds_per_iteration

PRECISIONS = ("double", "single")


def compare(shape) -> list:
    x, start = clusters(*shape)
    x = x.astype(np.float32)

    def em(precision, iterations):
        options = {"method": "em", "tol": 0, "max_iter": iterations, "precision": precision}
        return mixem.fit(x, init=start, **options)

    slow, fast = (seconds_per_iteration(lambda t, p=p: em(p, t), 0.4, 4) for p in PRECISIONS)
    double, single = (em(precision, 20) for precision in PRECISIONS)
    errors = [abs(single.trace / double.trace - 1), abs(single.model._theta - double.model._theta)]
    x, start = clusters(*shape, gap=6)
    x = x.astype(np.float32)
    whole = [seconds(lambda p=p: mixem.fit(x, init=start, precision=p), 2) for p in PRECISIONS]
    figures = [1e3 * slow, 1e3 * fast, slow / fast, *map(np.max, errors), np.divide(*whole)]
    return [",".join(map(str, shape)), *figures]


if __name__ == "__main__":
    begin()
    header = ["double, ms", "single, ms", "gain", "objective, relative", "parameters", "whole fit"]
    show(["n,d,k", *header], map(compare, SHAPES))

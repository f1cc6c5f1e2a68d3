"""What all threads gain over one, per EM iteration.

The two take turns, and each keeps its best time, since a shared machine's speed drifts.
"""

import numpy as np
from common import begin, seconds, show

import mixem
from mixem.cli.workloads import SHAPES, clusters


def compare(shape) -> list:
    x, start = clusters(*shape)

    def run(threads: int | None, iterations: int) -> float:
        options = {"method": "em", "tol": 0, "max_iter": iterations, "threads": threads}
        return seconds(lambda: mixem.fit(x, init=start, **options))

    extra = max(2, round(0.3 / run(1, 1)))
    turns = [[run(threads, t) for threads in (1, None) for t in (1, 1 + extra)] for _ in range(5)]
    one, many = 1e3 * np.diff(np.min(turns, axis=0).reshape(2, 2)).ravel() / extra
    return [",".join(map(str, shape)), one, many, one / many]


if __name__ == "__main__":
    begin()
    show(["n,d,k", "1 thread, ms", "all threads, ms", "gain"], map(compare, SHAPES))

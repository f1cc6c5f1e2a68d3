"""The default call's time and memory at ten times each usual size, beside the growth of its work.

The work is that of one sweep. Each case runs in its own process, for the peak of its memory.
"""

import resource
import subprocess
import sys

import numpy as np
from common import begin, seconds, show

import mixem
from mixem.cli.workloads import clusters, operations_per_sweep

USUAL = [(200, 500, 2, 2), (1, 50_000, 4, 4)]  # sets, n, d, k
NAMES = ["sets", "rows", "columns", "components"]


def measure(sets, n, d, k):
    x = clusters(sets * n, d, k, "full", gap=12 * k ** (1 / d))[0].reshape(sets, n, d)
    mixem.fit(np.arange(50.0), k=2)
    with open("/proc/self/clear_refs", "w") as file:  # resets the peak
        file.write("5")
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    time = seconds(lambda: mixem.fit_many(x, k=k), 2)
    print(time, (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 1e3)


def line(name, shape, usual):
    output = subprocess.check_output([sys.executable, __file__, *map(str, shape)])
    time, memory = map(float, output.split())
    work, before = (each[0] * operations_per_sweep(*each[1:], "full") for each in (shape, usual))
    return [name, " x ".join(map(str, shape)), work / before, time, memory]


def lines():
    for usual in USUAL:
        yield line("usual", usual, usual)
        for place, name in enumerate(NAMES):
            yield line(
                name, [size * (10 if j == place else 1) for j, size in enumerate(usual)], usual
            )


if __name__ == "__main__":
    begin(quietly=len(sys.argv) > 1)
    if sys.argv[1:]:
        measure(*map(int, sys.argv[1:]))
    else:
        show(["ten times the", "sets, n, d, k", "times the work", "seconds", "MB"], lines())

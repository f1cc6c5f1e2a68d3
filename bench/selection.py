"""How often `select_many` chooses the true number of components, beside mclust.

Each row counts 300 sets of one column. Two components have unit variances, shares of 0.4 and 0.6,
and means 5 apart. Both programs choose from k = 1 to 4 by BIC.
"""

import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from common import begin, show

import mixem

SETS = 300


def by_mclust(sets: np.ndarray) -> np.ndarray:
    if shutil.which("Rscript") is None:
        return np.empty((0, len(sets)))
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(path := Path(folder) / "sets", sets)
        run = ["Rscript", Path(__file__).parent / "peers" / "selection.R", path]
        return np.loadtxt(subprocess.check_output(run, text=True).splitlines())


def compare(n: int, k: int) -> list:
    rng = np.random.default_rng([n, k])
    sets = rng.normal(size=(SETS, n)) + 5 * (k - 1) * (rng.random((SETS, n)) < 0.6)
    both = [mixem.Normal("tied"), mixem.Normal()]
    ours = [mixem.select_many(sets, family, range(1, 5)).k for family in (mixem.Normal(), both)]
    right = [int(np.sum(chosen == k)) for chosen in (*ours, *by_mclust(sets))]
    return [n, k, *right, *[""] * (4 - len(right))]


if __name__ == "__main__":
    begin()
    header = ["rows", "k", "mixem", "with tied too", "mclust, V", "mclust, E and V"]
    show(header, (compare(n, k) for n in (50, 100, 300, 1000) for k in (1, 2)))

"""`select`, `select_many` and the bootstrap, beside mclust (Debian: r-cran-mclust).

Times are medians: of mixem's over seeds, and of three runs of mclust.
Then what `select` loses by screening its models, on simulated data.
"""

import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from common import begin, show, table_data, uneven_clusters
from sklearn.datasets import load_wine

import mixem
from mixem.cli.workloads import median_seconds, small_sets
from mixem.families.gaussian.covariance import STRUCTURES

SCRIPT = Path(__file__).parent / "peers" / "inference.R"
CODES = [mixem.Normal(name) for name in STRUCTURES if name.isupper()]


def by_mclust(x, kind):
    """Its seconds and its value."""
    with tempfile.NamedTemporaryFile("w") as file:
        np.savetxt(file.name, x, delimiter=",", header=",".join("x" * x.shape[1]), comments="")
        output = subprocess.check_output(["Rscript", SCRIPT, file.name, str(x.shape[1]), kind])
    return map(float, output.split())


def compare(task):
    """The value is the best BIC, or the standard error of a weight."""
    kind, name, x = task
    fit = mixem.fit(x, k=2)

    def ours(seed):
        if kind == "select":
            return mixem.select(x, CODES, seed=seed).best.bic
        return mixem.bootstrap(fit, seed=seed).standard_errors["weights"][0]

    (theirs, value), our_result = by_mclust(x, kind), ours(seed=0)
    time = median_seconds(ours)
    return [f"{kind}, {name}", theirs, f"{value:.7g}", time, f"{our_result:.7g}", theirs / time]


def compare_many():
    """The value is the share of the sets that get their true k."""
    stack = small_sets(1000, 300, 1, 2)
    theirs, value = by_mclust(stack[:100, :, 0].T, "many")
    right = np.mean(mixem.select_many(stack, k=range(1, 5)).k == 2)
    time = median_seconds(lambda seed: mixem.select_many(stack, k=range(1, 5), seed=seed))
    return ["select_many, 1,000 sets", 10 * theirs, value, time, right, 10 * theirs / time]


def screening_loss(seed):
    x = uneven_clusters(np.random.default_rng(seed), 300, 2 + seed % 2, 2 + seed % 4, 2 + seed % 3)
    screened, whole = (mixem.select(x, CODES, range(1, 7), **how) for how in ({}, {"init": "auto"}))
    return [seed, screened.best.bic - whole.best.bic]


if __name__ == "__main__":
    begin()
    probe = ["Rscript", "-e", "library(mclust)"]
    if not shutil.which("Rscript") or subprocess.run(probe, capture_output=True).returncode:
        print("mclust is not installed")
    else:
        faithful = table_data("faithful", 2)
        tasks = [
            ("select", "faithful", faithful),
            ("select", "iris", table_data("iris", 4)),
            ("select", "1,000 x 5", uneven_clusters(np.random.default_rng(0), 1000, 5, 4, 3)),
            ("select", "wine", load_wine().data),
            ("bootstrap", "faithful", faithful),
        ]
        show(
            ["task", "mclust, s", "value", "mixem, s", "value", "ratio"],
            [*map(compare, tasks), compare_many()],
        )
    show(["seed", "BIC above the whole search's"], map(screening_loss, range(100, 112)))

"""`select`, `select_many` and the bootstrap, beside mclust (Debian: r-cran-mclust).

Then what `select` loses by screening its models, on simulated data.
"""

import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from common import DATA, begin, seconds, show, table_data, uneven_clusters

import mixem
from mixem.cli.workloads import small_sets
from mixem.families.gaussian.covariance import STRUCTURES

SCRIPT = Path(__file__).parent / "peers" / "inference.R"
CODES = [mixem.Normal(name) for name in STRUCTURES if name.isupper()]


def compare(task):
    """The value is the best BIC, or the standard error of a weight."""
    kind, name, columns = task
    x = table_data(name, columns)
    fit = mixem.fit(x, k=2)

    def ours():
        if kind == "select":
            return mixem.select(x, CODES).best.bic
        return mixem.bootstrap(fit).standard_errors["weights"][0]

    call = ["Rscript", SCRIPT, DATA / f"{name}.csv", str(columns), kind]
    theirs, value = map(float, subprocess.check_output(call).split())
    time = seconds(ours, 3)
    return [f"{kind}, {name}", theirs, f"{value:.7g}", time, f"{ours():.7g}", theirs / time]


def compare_many():
    """The value is the share of the sets that get their true k."""
    stack = small_sets(1000, 300, 1, 2)
    with tempfile.NamedTemporaryFile("w") as file:
        np.savetxt(
            file.name, stack[:100, :, 0].T, delimiter=",", header=",".join("x" * 100), comments=""
        )
        output = subprocess.check_output(["Rscript", SCRIPT, file.name, "100", "many"])
    theirs, value = map(float, output.split())
    time = seconds(lambda: mixem.select_many(stack, k=range(1, 5)), 3)
    right = np.mean(mixem.select_many(stack, k=range(1, 5)).k == 2)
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
        tasks = [("select", "iris", 4), ("select", "faithful", 2), ("bootstrap", "faithful", 2)]
        show(
            ["task", "mclust, s", "value", "mixem, s", "value", "ratio"],
            [*map(compare, tasks), compare_many()],
        )
    show(["seed", "BIC above the whole search's"], map(screening_loss, range(100, 112)))

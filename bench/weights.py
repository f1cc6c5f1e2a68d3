"""The weights of known components. Arguments choose among the parts, by default all:

tables: Pilla and Lindsay's Tables 1 and 2, with their figures in brackets.
mixsqp: beside mixsqp at its defaults, where it is installed (Debian: r-cran-mixsqp).
large:  1,000,000 x 200, with the peak memory beyond the matrix.
"""

import resource
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from common import begin, seconds, show, table_data
from scipy import stats

import mixem

SIZES = [(20_000, 20), (20_000, 200), (100_000, 100), (5_000, 800)]
OPTIMA = {32: -12490.8203768, 64: -12490.7789113}
# Table 1: updates to within 1, 0.1 and 0.01. Table 2: at 0.005, the gains over EM in updates and in
# speed, and the log rate. Each for 32 points and then for 64.
PRINTED = {
    "em": ([255, 16900, 46900, 312, 24100, 161400], [1, 1, 2.4e-5, 1, 1, 5.7e-6]),
    "paired": ([122, 7500, 23700, 183, 18100, 99600], [2, 7, 6.83e-5, 2, 6, 2.76e-5]),
    "hierarchical": ([4, 192, 1200, 4, 302, 5200], [30, 42, 4.45e-4, 25, 29, 1.035e-4]),
    "rotated": ([14, 416, 1300, 17, 499, 2300], [26, 105, 2.726e-4, 72, 185, 4.26e-4]),
    "composite": ([4, 160, 1000, 4, 276, 1562], [49, 70, 1.0768e-3, 95, 92, 6.34e-4]),
}


def saxony_run(method, m):
    """The updates to each residual, the seconds to the last, and the log rate just before it."""
    boys, families = table_data("saxony", 2).T
    matrix = stats.binom.pmf(boys[:, None], 12, np.linspace(0, 1, m))

    def run(cycles):
        return mixem.fit_weights(matrix, weight=families, method=method, tol=0, max_iter=cycles)

    fit = run(2 * PRINTED[method][0][5])
    left, per_cycle = OPTIMA[m] - fit.trace, fit.n_updates // (len(fit.trace) - 1)
    cycles = [int(np.flatnonzero(left <= level)[0]) for level in (1, 0.1, 0.01, 0.005)]
    late = int(0.9 * cycles[3])
    rate = np.log10(left[late] / left[cycles[3]]) / (per_cycle * (cycles[3] - late))
    return [per_cycle * count for count in cycles], seconds(lambda: run(cycles[3]), 3), rate


def tables():
    runs = {method: [saxony_run(method, m) for m in OPTIMA] for method in PRINTED}
    first, second = [], []
    for method, (one, two) in PRINTED.items():
        counts = [count for updates, _, _ in runs[method] for count in updates[:3]]
        gains = [
            value
            for (updates, time, rate), (em_updates, em_time, _) in zip(
                runs[method], runs["em"], strict=True
            )
            for value in (em_updates[3] / updates[3], em_time / time, rate)
        ]
        first.append([method, *(f"{a:,} ({b:,})" for a, b in zip(counts, one, strict=True))])
        second.append([method, *(f"{a:.2g} ({b:.3g})" for a, b in zip(gains, two, strict=True))])
    show(["Table 1", "32: 1", "0.1", "0.01", "64: 1", "0.1", "0.01"], first)
    show(
        ["Table 2", "32: updates", "speed", "log rate", "64: updates", "speed", "log rate"], second
    )


def location_grid(n, m):
    """Unit normals on an even grid, over t effects with 3 degrees of freedom plus unit noise."""
    rng = np.random.default_rng(0)
    x = rng.standard_t(3, n).clip(-30, 30) + rng.standard_normal(n)
    matrix = np.subtract.outer(x, np.linspace(x.min(), x.max(), m))
    matrix *= matrix
    matrix *= -0.5
    return np.exp(matrix, out=matrix)


def gap(matrix, weights):
    with np.errstate(all="ignore"):
        return float(((1 / (matrix @ weights)) @ matrix).max() - len(matrix))


def beside_mixsqp(size):
    matrix, script = location_grid(*size), Path(__file__).parent / "peers" / "mixsqp.R"
    with tempfile.TemporaryDirectory() as folder:
        matrix.tofile(Path(folder, "likelihood"))
        call = ["Rscript", script, folder, *map(str, size)]
        theirs = min(
            float(subprocess.check_output(["env", f"OPENBLAS_NUM_THREADS={threads}", *call]))
            for threads in {1, mixem.info()["threads"]}
        )
        weights = np.fromfile(Path(folder, "weights"))
    ours, fit = seconds(lambda: mixem.fit_weights(matrix), 7), mixem.fit_weights(matrix)
    figures = [1e3 * theirs, gap(matrix, weights), 1e3 * ours, gap(matrix, fit.weights)]
    return [" x ".join(map(str, size)), *figures, theirs / ours]


def mixsqp():
    probe = ["Rscript", "-e", "library(mixsqp)"]
    if not shutil.which("Rscript") or subprocess.run(probe, capture_output=True).returncode:
        return print("mixsqp is not installed\n")
    show(["size", "mixsqp, ms", "gap", "mixem, ms", "gap", "ratio"], map(beside_mixsqp, SIZES))


def large():
    matrix, fits = location_grid(1_000_000, 200), []
    before = int(Path("/proc/self/statm").read_text().split()[1]) * resource.getpagesize() / 1024
    time = seconds(lambda: fits.append(mixem.fit_weights(matrix)))
    extra = (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 1024
    row = [matrix.nbytes / 2**20, extra, time, fits[0].n_updates, gap(matrix, fits[0].weights)]
    show(["matrix, MB", "peak beyond, MB", "seconds", "cycles", "gap"], [row])


if __name__ == "__main__":
    begin()
    for part in (tables, mixsqp, large):
        if part.__name__ in sys.argv or len(sys.argv) == 1:
            part()

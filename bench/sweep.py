"""One EM iteration beside scikit-learn, and beside Armadillo and mclust where they are installed.

Everyone gets the same data and start, and must agree on the means after three iterations before
anything is timed. Arguments such as 200001,5,7,full replace the usual shapes. With those,
or with --quick, scikit-learn is the only peer.
"""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from common import at_best_threads, begin, seconds, show

import mixem
from mixem.cli.calls import peer_iterations as scikit_learn
from mixem.cli.workloads import SHAPES, clusters, seconds_per_iteration

PEERS = Path(__file__).parent / "peers"
THREADS = mixem.info()["threads"]
CHECKED = 3


def ours(x, start, iterations, threads=None):
    return mixem.fit(x, init=start, method="em", tol=0, max_iter=iterations, threads=threads).model


def programs(folder: Path) -> dict[str, tuple[list[str], list[int]]]:
    """The installed outside peers: each one's command, and the thread counts worth trying."""
    found = {}
    build = ["c++", "-O3", "-march=native", "-fopenmp", PEERS / "armadillo.cpp", "-larmadillo"]
    probes = {
        "Armadillo": ([*build, "-o", folder / "armadillo"], [folder / "armadillo"], [1, THREADS]),
        "mclust": (["Rscript", "-e", "library(mclust)"], ["Rscript", PEERS / "mclust.R"], [1]),
    }
    for name, (probe, command, threads) in probes.items():
        if shutil.which(probe[0]) and not subprocess.run(probe, capture_output=True).returncode:
            found[name] = (list(map(str, command)), threads)
    return found


def outside(command, threads, folder, shape, expected) -> float:
    """The program prints its seconds for each number of iterations, and writes the last means."""
    call = ["env", f"OMP_NUM_THREADS={threads}", *command, folder, *map(str, shape)]
    short, long = map(float, subprocess.check_output([*call, "1", str(CHECKED)]).split())
    means = np.fromfile(folder / "result").reshape(expected.shape)
    np.testing.assert_allclose(means, expected, rtol=0, atol=1e-8)
    return (long - short) / (CHECKED - 1)


def compare(shape, folder, peers) -> list:
    x, start = clusters(*shape)
    expected = ours(x, start, CHECKED).params["mean"]
    np.testing.assert_allclose(scikit_learn(x, start, CHECKED), expected, rtol=0, atol=1e-8)
    x.tofile(folder / "x")
    start.params["mean"].tofile(folder / "mean")

    def difference():
        short, long = (seconds(lambda t=t: scikit_learn(x, start, t), 2) for t in (1, 3))
        return (long - short) / 2

    theirs = at_best_threads(difference)
    one, many = (
        seconds_per_iteration(lambda t, threads=threads: ours(x, start, t, threads), 0.4, 7)
        for threads in (1, THREADS)
    )
    others = [
        min(outside(command, count, folder, shape, expected) for count in counts)
        for command, counts in peers.values()
    ]
    times = [1e3 * time for time in (theirs, *others, one, many)]
    return [",".join(map(str, shape)), *times, one / many, theirs / many]


if __name__ == "__main__":
    begin()
    words = [word for word in sys.argv[1:] if word != "--quick"]
    chosen = [(*map(int, word.split(",")[:3]), word.split(",")[3]) for word in words]
    print("Milliseconds per iteration")
    ours_names = ["mixem, 1 thread", f"{THREADS} threads", "threads' gain", "over scikit-learn"]
    with tempfile.TemporaryDirectory() as name:
        peers = {} if chosen or "--quick" in sys.argv else programs(Path(name))
        rows = (compare(shape, Path(name), peers) for shape in chosen or SHAPES)
        show(["n,d,k", "scikit-learn", *peers, *ours_names], rows)

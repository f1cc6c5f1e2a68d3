"""The default call of `sample_posterior`, beside bayesm's Gibbs sampler. It needs R with bayesm."""

import subprocess
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from common import begin, seconds, show, uneven_clusters

import mixem


def compared(n: int, d: int, k: int) -> list[object]:
    """Our time has the relabelling and the diagnostics in it, and the peer's has not."""
    x = uneven_clusters(np.random.default_rng(0), n, d, k, 6)
    call = partial(mixem.sample_posterior, mixem.fit(x, k=k))
    draws = 4 * (1000 + call().warmup)
    ours, alone = (seconds(partial(call, threads=threads), 3) for threads in (None, 1))
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(path := Path(folder, "rows.csv"), x, delimiter=",")
        words = [
            "Rscript",
            Path(__file__).parent / "peers" / "gibbs.R",
            path,
            k,
            10**7 // (n + 2000),
        ]
        output = subprocess.run([*map(str, words)], capture_output=True, check=True, text=True)
    theirs = float(output.stdout)
    each = [1e6 * ours / draws, 1e6 * alone / draws, 1e6 * theirs]
    return [f"{n:,} x {d}", k, ours, *each, theirs * draws / ours]


if __name__ == "__main__":
    begin()
    header = ["rows", "k", "call, s", "draw, us", "on one thread", "bayesm", "ratio"]
    show(header, (compared(*size) for size in [(10_000, 1, 3), (10_000, 4, 4), (300, 2, 2)]))

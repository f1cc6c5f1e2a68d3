"""How often the default call ends below mclust's, over its 14 structures and k = 2 to 5.

The tables are the public ones of answers.py with up to MOST_ENTRIES entries. A fit of mclust's is
left out where it is spurious: where a component has so few rows that the default search penalizes
it.
"""

import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from answers import PEERS, real_tables
from common import begin, show

import mixem
from mixem.search.assessment import thin_rows_of

MOST_ENTRIES = 8000
Cell = tuple[str, int, float]


def tables(folder: Path) -> Iterator[tuple[str, np.ndarray]]:
    yield "faithful", mixem.datasets.faithful().x
    yield from ((name, x) for name, x, _ in real_tables(folder) if x.size <= MOST_ENTRIES)


def by_mclust(x: np.ndarray, folder: Path) -> Iterator[Cell]:
    np.savetxt(folder / "table", x)
    run = ["Rscript", PEERS / "structures.R", folder / "table"]
    for line in subprocess.run(run, capture_output=True, text=True, check=True).stdout.splitlines():
        code, k, log_likelihood, rows = line.split()
        thin = thin_rows_of(mixem.Normal(code), x.shape[1])
        if float(rows) >= thin + min(thin / 2 + 6, 1.25 * thin):
            yield code, int(k), float(log_likelihood)


def compare(name: str, x: np.ndarray, cells: list[Cell]) -> list[Any]:
    fits = [mixem.fit(x, mixem.Normal(code), k) for code, k, _ in cells]
    short = np.array([cell[2] - fit.log_likelihood for cell, fit in zip(cells, fits, strict=True)])
    below = [f"{code} {k}" for (code, k, _), gap in zip(cells, short, strict=True) if gap > 0.01]
    return [name, len(cells), int((short < -1).sum()), len(below), ", ".join(below)]


if __name__ == "__main__":
    begin()
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        results = (compare(name, x, [*by_mclust(x, folder)]) for name, x in tables(folder))
        rows = show(["table", "fits", "above by 1", "below by 0.01", "which"], results)
    print(f"Below in {sum(row[3] for row in rows)} of {sum(row[1] for row in rows)}")

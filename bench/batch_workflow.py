"""Peak memory of a batch of sparse columns, and the size of its saved file. Linux only.

`python bench/batch_workflow.py [COLUMNS ...]` runs it for those numbers of columns.
"""

import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from common import begin, show
from memory import alone, measured
from scipy import sparse

import mixem

ROWS = 10_000


def counts(columns: int, layout: str) -> tuple[sparse.sparray, np.ndarray]:
    """Genes that are expressed in some of the cells, with a tenth of the entries stored."""
    rng = np.random.default_rng(0)
    depth, parts = rng.lognormal(0, 0.3, ROWS), []
    for _ in range(columns // 50):
        is_on = rng.random((ROWS, 50)) < rng.uniform(0.02, 0.12, 50)
        mean = depth[:, None] * np.where(is_on, rng.uniform(4, 20, 50), 0.035)
        parts.append(sparse.csc_array(rng.negative_binomial(4, 4 / (4 + mean))))
    return sparse.hstack(parts).asformat(layout), depth


def megabytes_of(matrix: sparse.sparray) -> float:
    names = ("data", "row", "col") if matrix.format == "coo" else ("data", "indices", "indptr")
    return sum(getattr(matrix, name).nbytes for name in names) / 1e6


def saved_megabytes(batch: object) -> float:
    with TemporaryDirectory() as folder:
        mixem.save(batch, path := Path(folder, "models.json"))
        return path.stat().st_size / 1e6


def fitting(columns: int, layout: str) -> list:
    begin(quietly=True)
    matrix, depth = counts(columns, layout)
    fits, _, extra = measured(
        lambda: mixem.fit_many(mixem.Columns(matrix, exposure=depth), mixem.NegativeBinomial(), 2)
    )
    results = sum(array.nbytes for array in vars(fits._outcome).values()) / 1e6
    return [columns, layout, megabytes_of(matrix), extra, results, saved_megabytes(fits)]


def selecting(columns: int) -> list:
    begin(quietly=True)
    matrix, depth = counts(columns, "csc")
    chosen, _, extra = measured(
        lambda: mixem.select_many(
            mixem.Columns(matrix, exposure=depth), mixem.NegativeBinomial(), [1, 2, 3]
        )
    )
    return [columns, megabytes_of(matrix), extra, saved_megabytes(chosen)]


if __name__ == "__main__":
    begin()
    sizes = [int(word) for word in sys.argv[1:]] or [1500, 15_000]
    print(f"fit_many: two negative binomials for each column of {ROWS:,} rows, in MB")
    rows = (alone(fitting, size, layout) for size in sizes for layout in ("csc", "csr", "coo"))
    show(["columns", "format", "input", "extra, with results", "results", "file"], rows)
    print("select_many: from one to three of them")
    show(["columns", "input", "extra, with results", "file"], [alone(selecting, sizes[0])])

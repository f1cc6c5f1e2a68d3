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


def write_input(path: Path, columns: int, layout: str) -> None:
    matrix, depth = counts(columns, layout)
    sparse.save_npz(path, matrix, compressed=False)
    np.save(path.with_suffix(".npy"), depth)


def measure(path: Path, selects: bool) -> list:
    begin(quietly=True)
    matrix, depth = sparse.load_npz(path), np.load(path.with_suffix(".npy"))
    call, k = (mixem.select_many, [1, 2, 3]) if selects else (mixem.fit_many, 2)
    batch, _, extra = measured(
        lambda: call(mixem.Columns(matrix, exposure=depth), mixem.NegativeBinomial(), k)
    )
    return [
        call.__name__,
        matrix.shape[1],
        matrix.format,
        megabytes_of(matrix),
        extra,
        saved_megabytes(batch),
    ]


def row(columns: int, layout: str, selects: bool) -> list:
    """The matrix is made in another process, or the fit would reuse the memory that this freed."""
    with TemporaryDirectory() as folder:
        alone(write_input, path := Path(folder, "counts.npz"), columns, layout)
        return alone(measure, path, selects)


if __name__ == "__main__":
    begin()
    sizes = [int(word) for word in sys.argv[1:]] or [1500, 15_000]
    cases = [(size, layout, False) for size in sizes for layout in ("csc", "csr", "coo")]
    print(f"Negative binomials for columns of {ROWS:,} rows: two, or from one to three. In MB")
    rows = (row(*case) for case in [*cases, (sizes[0], "csc", True)])
    show(["call", "columns", "format", "input", "extra, with results", "file"], rows)

"""Reading of sparse matrices from Matrix Market and SciPy .npz files, and of their column names."""

from importlib import import_module
from typing import Any

from mixem.data.files.base import reading_as
from mixem.data.files.binary import seekable
from mixem.data.files.streams import Lines, Source, decoded

_MATRIX_MARKET = b"%%matrixmarket"
_NPZ_MEMBERS = {"format.npy", "shape.npy", "data.npy"}


def is_matrix_market(source: Source) -> bool:
    return source.head(len(_MATRIX_MARKET)).lower() == _MATRIX_MARKET


def is_sparse_npz(source: Source) -> bool:
    if source.head(4) != b"PK\x03\x04":
        return False
    with reading_as(source.name, "an xlsx workbook or a zip archive"), source.opened() as file:
        return set(import_module("zipfile").ZipFile(file).namelist()) >= _NPZ_MEMBERS


def read_matrix(source: Source) -> Any:
    """Return the matrix in a Matrix Market or sparse .npz file, or None for any other format."""
    if is_matrix_market(source):
        content = seekable(source)
        with reading_as(source.name, "a Matrix Market file"):
            return import_module("scipy.io").mmread(content)
    if not is_sparse_npz(source):
        return None
    with reading_as(source.name, "a SciPy sparse matrix"):
        matrix = import_module("scipy.sparse").load_npz(seekable(source))
        if hasattr(matrix, "check_format"):  # SciPy would trust indices that are out of range
            matrix.check_format(full_check=True)
    return matrix


def read_names(path: str) -> list[str]:
    """Read one name per line, up to the first tab, as in a single-cell matrix's features.tsv."""
    text = "".join(map(decoded, Lines(Source(path), None).blocks(1 << 20)))
    return [line.partition("\t")[0].strip() for line in text.rstrip().split("\n")]

"""Reading of tables from files, in the forms that people save them. docs/files.md has the rules.

A file is read in three steps. `layout` locates the table in a text file and infers its column
types. The TableFile subclass for the format reads the cells. `surprises` checks their values.
"""

import os

from mixem.data.files import streams
from mixem.data.files.archive import table_in
from mixem.data.files.base import Format, TableFile
from mixem.data.files.binary import NumpyFile
from mixem.data.files.parquet import ParquetFile
from mixem.data.files.sparse import is_matrix_market, is_sparse_npz
from mixem.data.files.text import TextFile
from mixem.data.files.workbook import open_sheet

__all__ = ["Format", "open_table", "table_of"]


def open_table(path: str | os.PathLike[str], given: Format) -> TableFile:
    """Open a file as a table, detecting its format from its content. "-" is standard input."""
    return table_of(streams.Source(os.fspath(path)), given)


def table_of(source: streams.Source, given: Format) -> TableFile:
    """Open a Source as a table with the `given` format settings, rejecting sparse matrices."""
    if is_matrix_market(source) or (given.sheet is None and is_sparse_npz(source)):
        raise ValueError(
            f"{source.name} is a sparse matrix, which only --each-column reads. In Python, read it "
            "with SciPy"
        )
    table = _opened(source, given)
    table.missing = given.missing or ()
    return table


def _opened(source: streams.Source, given: Format) -> TableFile:
    """Return the TableFile that suits the source's leading bytes, looking inside zip archives."""
    head = source.head(8)
    if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        if (member := table_in(source, given.sheet)) is None:
            given.allow(source.name, "sheet", "header", "decimal", "missing")
            return open_sheet(source, given)
        if source.member is not None:
            raise ValueError(f"{source.name} is an archive within an archive: unpack it")
        source.member, source.name = member, f"{member} in {source.name}"
        return _opened(source, given._replace(sheet=None))
    if head.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError(
            f"{source.name} is an old or encrypted Office file: save it as xlsx or CSV"
        )
    if head.startswith((b"\x93NUMPY", b"PAR1\x15")):
        given.allow(source.name, "missing")
        return (ParquetFile if head.startswith(b"PAR1") else NumpyFile)(source)
    given.allow(source.name, "delimiter", "header", "decimal", "encoding", "missing")
    return TextFile(source, given)

"""Tables in files, as people save them. docs/files.md has the rules."""

import os

from mixem.data.files import streams
from mixem.data.files.base import Format, TableFile
from mixem.data.files.binary import NumpyFile, ParquetFile
from mixem.data.files.text import TextFile
from mixem.data.files.workbook import open_sheet

__all__ = ["Format", "open_table"]


def open_table(path: str | os.PathLike[str], given: Format) -> TableFile:
    """The content tells the kind, whatever the name. "-" is standard input."""
    source = streams.Source(os.fspath(path))
    head = source.head(8)
    if head.startswith(b"PK\x03\x04"):
        given.allow(source.name, "sheet", "header", "decimal")
        return open_sheet(source, given)
    if head.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError(
            f"{source.name} is an old or encrypted Office file: save it as xlsx or CSV"
        )
    if head.startswith((b"\x93NUMPY", b"PAR1\x15")):
        given.allow(source.name)
        return (ParquetFile if head.startswith(b"PAR1") else NumpyFile)(source)
    given.allow(source.name, "delimiter", "header", "decimal", "encoding")
    return TextFile(source, given)

"""Selection of the table to read from a zip archive, including .npz files and xlsx workbooks."""

from importlib import import_module
from pathlib import PurePosixPath

from mixem._support.text import listing
from mixem.data.files.base import reading_as
from mixem.data.files.streams import Source

_TABLES = {".csv", ".tsv", ".npy", ".parquet", ".xlsx"}


def table_in(source: Source, wanted: str | None) -> str | None:
    """Return the name of the archive member to read, or None if the archive is an xlsx workbook.

    `wanted` is the member that the user named, if any.
    """
    with reading_as(source.name, "an xlsx workbook or a zip archive"), source.opened() as file:
        names: list[str] = import_module("zipfile").ZipFile(file).namelist()
    if "[Content_Types].xml" in names:
        return None
    if "mimetype" in names:
        raise ValueError(f"{source.name} is an OpenDocument file: save it as xlsx or CSV")
    # macOS adds hidden files.
    paths = {name: PurePosixPath(name) for name in names if not name.endswith("/")}
    found = [name for name, path in paths.items() if not path.name.startswith(".")]
    if wanted is None:
        chosen = [name for name in found if paths[name].suffix.lower() in _TABLES] or found
    else:
        chosen = [name for name in found if wanted in (name, paths[name].name, paths[name].stem)]
    if len(chosen) == 1:
        return chosen[0]
    if not found:
        raise ValueError(f"{source.name} is an empty zip archive")
    known = listing("member", [repr(name) for name in found], 12)
    raise ValueError(f"{source.name} is a zip or .npz archive with {known}: name one with --sheet")

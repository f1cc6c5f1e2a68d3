"""Output helpers for the commands: messages, JSON, CSV, plots and checks of output paths."""

import json
import os
import re
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from importlib.util import find_spec
from typing import Any

import numpy as np

from mixem._support.files import replacing
from mixem._support.types import Array
from mixem.data.convert.escaping import escaped
from mixem.data.sample import Sample
from mixem.fitting.continuous import ContinuousFit
from mixem.fitting.results.fit import Fit
from mixem.models.file import as_document

_NUMBERS_AT_ONCE = 1 << 18
_NEEDS_QUOTES = re.compile(r'[,;"\t\r\n]')
# The largest integer that every JSON reader preserves exactly (RFC 8259, section 6).
_LARGEST_EXACT = 2**53 - 1
_REPORTED = (
    "log_likelihood", "converged", "approximate", "status", "message", "n_iter", "n_passes",
    "n_params", "aic", "bic", "icl",
)  # fmt: skip
_OTHER_FORMATS = (".parquet", ".xlsx", ".npy", ".npz", ".gz", ".bz2", ".xz", ".zip")


def note(kind: str, message: str) -> None:
    """Print "mixem: kind: message" on one line of standard error."""
    print(f"mixem: {kind}: {' '.join(message.splitlines())}", file=sys.stderr)


def print_json(document: dict[str, Any]) -> None:
    """Print a JSON object on one line. A top-level NaN, which JSON lacks, becomes null."""
    print(json.dumps({key: None if value != value else value for key, value in document.items()}))


def as_json(values: Array) -> Any:
    """Convert an array to nested lists, with None in place of NaN."""
    return np.where(values != values, np.array(None), values).tolist()


def json_keys(keys: list[Any]) -> list[Any]:
    """Return keys for JSON, all as text if any is an integer that a double might round."""
    has_large = any(isinstance(key, int) and abs(key) > _LARGEST_EXACT for key in keys)
    return [str(key) for key in keys] if has_large else keys


def check_outputs(outputs: Mapping[str, str | None], *inputs: str | None) -> None:
    """Check that the output paths, given by flag, are usable, distinct and not among `inputs`.

    This runs before the computation, so that no work is lost to a bad path.
    """
    flags: dict[str, str] = {}
    for flag, path in outputs.items():
        if path is None:
            continue
        if not path:
            raise ValueError(f"the path of {flag} is empty")
        if flag != "--checkpoint":  # the fit checks that path, since it also reads it
            _check_destination(path, inputs)
        if (other := flags.setdefault(os.path.realpath(path), flag)) != flag:
            raise ValueError(f"{flag} and {other} name the same file")
        if flag == "--plot":
            _check_picture(path)


def _check_destination(path: str, inputs: Sequence[str | None]) -> None:
    if os.path.isdir(path):
        raise ValueError(f"the output {path} is a folder")
    if not os.path.isdir(os.path.dirname(path) or "."):
        raise ValueError(f"the folder of the output {path} does not exist")
    for source in filter(None, inputs):
        if os.path.isfile(path) and os.path.exists(source) and os.path.samefile(path, source):
            raise ValueError(f"the output {path} would overwrite an input")


def _check_picture(path: str) -> None:
    if os.path.splitext(path)[1].lower() not in (".png", ".svg", ".pdf"):
        raise ValueError(f"the picture {path} must end in .png, .svg or .pdf")
    if find_spec("matplotlib") is None:
        raise ValueError("--plot needs matplotlib: pip install matplotlib")


def save_picture(path: str, panels: Sequence[Callable[..., object]]) -> None:
    """Save a figure with one subplot for each of the `panels`, which are called with `ax=`."""
    from matplotlib.figure import Figure

    figure = Figure((5.5 * len(panels), 4), dpi=130, layout="constrained")
    for index, panel in enumerate(panels):
        panel(ax=figure.add_subplot(1, len(panels), index + 1))
    with replacing(path) as file:
        figure.savefig(file.buffer, format=os.path.splitext(path)[1][1:].lower())


def _csv_cell(value: object) -> str:
    """Format one CSV cell, escaping text so that a spreadsheet does not run it as a formula."""
    if not isinstance(value, str):
        return "" if value is None else str(value)
    text = escaped(value)
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text


def _csv_lines(rows: Iterable[Iterable[str]]) -> Iterator[str]:
    """Join rows of formatted cells into CSV lines.

    The csv module is not used, because some of its versions leave a carriage return unquoted.
    """
    return (f"{line}\n" if (line := ",".join(row)) else '""\n' for row in rows)


def _csv_column(column: Any) -> Iterator[str]:
    if isinstance(column, np.ndarray) and column.dtype.kind in "iuf":
        return map(str, column.tolist())
    return map(_csv_cell, column)


@contextmanager
def csv_writer(path: str | None, header: Sequence[str]) -> Iterator[Callable[[list[Any]], None]]:
    """Open CSV output at `path`, and yield a function that appends rows given as columns.

    A `path` of None means standard output.
    """
    if path is not None and path.lower().endswith(_OTHER_FORMATS):
        note("warning", f"{path} is written as plain CSV, whatever its name suggests")
    with nullcontext(sys.stdout) if path is None else replacing(path) as file:
        unwritten = [header]

        def write(columns: list[Any]) -> None:
            """Write rows. The header waits for the first, so an early error leaves no output."""
            while unwritten:
                file.writelines(_csv_lines([_csv_column(unwritten.pop())]))
            file.writelines(_csv_lines(zip(*map(_csv_column, columns), strict=True)))

        yield write
        write([])


def write_table(path: str | None, columns: Mapping[str, Any]) -> None:
    write_columns(path, list(columns), list(columns.values()))


def write_columns(path: str | None, header: Sequence[str], columns: list[Any]) -> None:
    step = max(1, _NUMBERS_AT_ONCE // len(columns))
    with csv_writer(path, header) as write:
        for first in range(0, len(columns[0]), step):
            write([column[first : first + step] for column in columns])


def numbered_columns(name: str, matrix: Array) -> dict[str, Array]:
    return {f"{name}_{j}": column for j, column in enumerate(matrix.T)}


def for_every_row(columns: Mapping[str, Array], sample: Sample) -> dict[str, Array]:
    """Expand per-row results to all rows of the table from which a formula built the sample.

    A row that the formula left out gets -1, NaN or None, according to the column's type.
    """
    if sample._origin is None:
        return dict(columns)
    kept, whole = sample._origin.kept, {}
    for name, values in columns.items():
        filler = {"i": -1, "f": np.nan, "O": None}[values.dtype.kind]
        whole[name] = np.full(len(kept), filler, values.dtype)
        whole[name][kept] = values
    return whole


def report(result: Fit | ContinuousFit) -> dict[str, Any]:
    """Return the JSON object that describes one fit, including its model."""
    n = int(result._total) if result._total.is_integer() else result._total
    if isinstance(result, ContinuousFit):
        scores = {name: getattr(result, name) for name in _REPORTED if name != "icl"}
        return {"n": n, **scores, "model": as_document(result.model)}
    return {
        "n": n,
        "k": result._specification.k,
        **{name: getattr(result, name) for name in _REPORTED},
        "floor": None if result.floor is None else result.floor.tolist(),
        "model": None if result._model is None else as_document(result._model),
    }

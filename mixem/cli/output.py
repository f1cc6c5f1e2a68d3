"""What the commands write."""

import json
import os
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from importlib.util import find_spec
from typing import Any, TextIO

import numpy as np

from mixem._support.files import replacing
from mixem._support.types import Array
from mixem.fitting.result import Fit
from mixem.model_file import as_document


def note(kind: str, message: str) -> None:
    print(f"mixem: {kind}: {' '.join(message.splitlines())}", file=sys.stderr)


def print_json(document: dict[str, Any]) -> None:
    """On one line. NaN is no JSON, so it becomes null."""
    print(json.dumps({key: None if value != value else value for key, value in document.items()}))


def as_json(values: Array) -> Any:
    return np.where(values != values, np.array(None), values).tolist()


def check_picture(path: str | None, *others: str | None) -> None:
    if path is None:
        return
    check_destination(path, *others)
    if path in others:
        raise ValueError(f"the picture {path} would overwrite another file of this command")
    if os.path.splitext(path)[1].lower() not in (".png", ".svg", ".pdf"):
        raise ValueError(f"the picture {path} must end in .png, .svg or .pdf")
    if find_spec("matplotlib") is None:
        raise ValueError("--plot needs matplotlib: pip install matplotlib")


def save_picture(path: str, panels: Sequence[Callable[..., object]]) -> None:
    """Each panel is called with its `ax`."""
    from matplotlib.figure import Figure

    figure = Figure((5.5 * len(panels), 4), dpi=130, layout="constrained")
    for index, panel in enumerate(panels):
        panel(ax=figure.add_subplot(1, len(panels), index + 1))
    with replacing(path) as file:
        figure.savefig(file.buffer, format=os.path.splitext(path)[1][1:].lower())


def as_text_cell(value: object) -> object:
    """Keeps a spreadsheet from running text as a formula."""
    if isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r")):
        return f"'{value}"
    return value


def check_destination(path: str | None, *inputs: str | None) -> None:
    """Before the work, so that none is lost."""
    if path is None:
        return
    if os.path.isdir(path):
        raise ValueError(f"the output {path} is a folder")
    if not os.path.isdir(os.path.dirname(path) or "."):
        raise ValueError(f"the folder of the output {path} does not exist")
    for source in filter(None, inputs):
        if os.path.isfile(path) and os.path.exists(source) and os.path.samefile(path, source):
            raise ValueError(f"the output {path} would overwrite an input")


@contextmanager
def destination(path: str | None) -> Iterator[TextIO]:
    if path is None:
        yield sys.stdout
    else:
        with replacing(path) as file:
            yield file


def report(result: Fit) -> dict[str, Any]:
    names = "log_likelihood converged status message n_iter n_passes n_params aic bic icl"
    return {
        "n": int(result._total) if result._total.is_integer() else result._total,
        "k": result._specification.k,
        **{name: getattr(result, name) for name in names.split()},
        "model": None if result._model is None else as_document(result._model),
    }

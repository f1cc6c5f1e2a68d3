"""What the commands write."""

import json
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TextIO

from mixem._support.files import replacing
from mixem.fitting.result import Fit
from mixem.model_file import as_document


def note(kind: str, message: str) -> None:
    print(f"mixem: {kind}: {' '.join(message.splitlines())}", file=sys.stderr)


def print_json(document: dict[str, Any]) -> None:
    """On one line. NaN is no JSON, so it becomes null."""
    print(json.dumps({key: None if value != value else value for key, value in document.items()}))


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

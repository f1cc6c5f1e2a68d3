"""Model files: versioned JSON that keeps every bit. docs/model-files.md has the format."""

import json
import os
from typing import Any

from mixem._support.files import replacing
from mixem.families import FAMILIES
from mixem.mixture import Mixture

_FORMAT = "mixem-model"
_VERSION = 1
_KEYS = ("format", "version", "family", "columns", "weights", "params")
_LARGEST_FILE = 1 << 30


def as_document(model: Mixture) -> dict[str, Any]:
    names = {kind: name for name, kind in FAMILIES.items()}
    if type(model.family) not in names:
        raise TypeError(f"a model of your own family {model.family!r} can be pickled, not saved")
    return {
        "format": _FORMAT,
        "version": _VERSION,
        "family": {"name": names[type(model.family)], **model.family._settings()},
        "columns": None if model.columns is None else list(model.columns),
        "weights": model.weights.tolist(),
        "params": {name: values.tolist() for name, values in model.params.items()},
    }


def save(model: Mixture, path: str | os.PathLike[str]) -> None:
    """Write a model. A file at `path` is replaced only once the new one is complete."""
    if not isinstance(model, Mixture):
        raise TypeError(f"model must be a Mixture, such as fit.model, not {type(model).__name__}")
    lines = [
        f" {json.dumps(key)}: {json.dumps(value, allow_nan=False)}"
        for key, value in as_document(model).items()
    ]
    text = "{\n" + ",\n".join(lines) + "\n}\n"
    if len(text) > _LARGEST_FILE:
        raise ValueError(f"the model needs more than the {_LARGEST_FILE:,} bytes of a model file")
    with replacing(os.fspath(path)) as file:
        file.write(text)


def load(path: str | os.PathLike[str]) -> Mixture:
    """Read a model that `save` wrote. No code is run, and everything is validated."""
    with open(os.fspath(path), "rb") as file:
        try:
            if os.fstat(file.fileno()).st_size > _LARGEST_FILE:
                raise ValueError(f"it is larger than the limit of {_LARGEST_FILE:,} bytes")
            return _from_document(json.loads(file.read()))
        except RecursionError:
            reason = "it is nested too deeply"
        except (json.JSONDecodeError, UnicodeError) as error:
            reason = f"it is cut short, or not JSON ({error})"
        except (TypeError, ValueError) as error:
            reason = str(error)
    raise ValueError(f"cannot load the model file {os.fspath(path)}: {reason}")


def _from_document(document: Any) -> Mixture:
    if not isinstance(document, dict) or document.get("format") != _FORMAT:
        raise ValueError("it is not a mixem model")
    version = document.get("version")
    if type(version) is not int or version < 1:
        raise ValueError(f"its version is {version!r:.40}")
    if version > _VERSION:
        raise ValueError(f"it has format version {version}, and needs a newer mixem than this one")
    if set(document) != set(_KEYS):
        raise ValueError(f"it must have exactly the entries {', '.join(_KEYS)}")
    settings, params, columns = document["family"], document["params"], document["columns"]
    if not isinstance(settings, dict) or not isinstance(params, dict):
        raise ValueError("its family and params must be objects")
    name = settings.pop("name", None)
    if not isinstance(name, str) or name not in FAMILIES:
        raise ValueError(f"its family {name!r:.40} is unknown, and may need a newer mixem")
    model = Mixture(FAMILIES[name](**settings), document["weights"], **params)
    if columns is not None:
        if not (
            isinstance(columns, list)
            and all(isinstance(column, str) for column in columns)
            and len(set(columns)) == len(columns) == model._d
        ):
            raise ValueError(f"its columns must be null or {model._d} different names")
        model._set(columns=tuple(columns))
    return model

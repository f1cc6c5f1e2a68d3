"""Reading and writing model files: versioned JSON that restores every number exactly.

docs/model-files.md has the format.
"""

import json
import os
import re
from collections.abc import Callable
from inspect import signature
from typing import Any, BinaryIO

import numpy as np

from mixem._support.files import replacing
from mixem._support.layout import LARGEST_MODEL
from mixem.data.convert.arrays import as_finite
from mixem.data.convert.levels import Levels, Names, Values, as_levels, level_name
from mixem.data.convert.tables import Matrix
from mixem.data.sample import Sample
from mixem.data.terms import checked_names, with_learnt
from mixem.families import Regression
from mixem.latent.gate import Gate
from mixem.latent.gated_chain import GatedMarkov
from mixem.models import state_space_entry
from mixem.models.arrays_entry import listed, numbers, params_of
from mixem.models.continuous import ContinuousModel
from mixem.models.family_entry import described_family, family_from, oldest_version
from mixem.models.kinds import KINDS
from mixem.models.mixed import entry as mixed_entry
from mixem.models.mixed.model import MixedModel
from mixem.models.mixture import Mixture, check_model

FORMAT = "mixem-model"
_VERSION = 3  # the newest version. A model is written as the oldest version that can hold it.
_KEYS = ("format", "version", "family", "columns", "weights", "params")
_CONTINUOUS_KEYS = ("format", "version", "model", "columns", "params")
_CONTINUOUS: dict[str, Any] = {"state-space": state_space_entry, "mixed": mixed_entry}
_NEWEST_IN_LATENT = {"concomitant_constants", "transition_coef"}
_WITH_CONCOMITANTS = ("concomitants", "markov-concomitants")
_LARGEST_FILE = 1 << 30
_MOST_VALUES = 2 * LARGEST_MODEL  # the limit on numbers and lists in one file
_PIECE = 1 << 20
# Finds the format version at the start of a file, before the rest is read.
_CLAIM = re.compile(rf'\s*{{\s*"format":\s*"{FORMAT}",\s*"version":\s*(\d{{1,9}})\s*,')


def _levels_entry(names: Names | None) -> Any:
    """Return one column's levels for a model file: numbers if they are numeric, else names."""
    return [*map(float, names)] if isinstance(names, Values) else listed(names)


def as_document(model: Mixture | ContinuousModel) -> dict[str, Any]:
    """Return the JSON object that represents a model in a file."""
    columns = listed(model.columns)
    params = {name: listed(values) for name, values in model.params.items()}
    if isinstance(model, ContinuousModel):
        name = "mixed" if isinstance(model, MixedModel) else "state-space"
        entry = _CONTINUOUS[name]
        head = {"format": FORMAT, "version": entry.oldest_version(model), "model": name}
        entries: dict[str, Any] = entry.entries_of(model)
        return head | entries | {"columns": columns, "params": entries.get("params", params)}
    names = [name for name, kind in KINDS.items() if isinstance(model, kind.model)]
    family, declared = described_family(model.family), model._declared
    latent = {"name": names[0], **model._settings()} if names else {}
    if isinstance(declared, Gate | GatedMarkov) and declared.terms.learnt:
        latent["concomitant_constants"] = list(declared.terms.learnt)
    has_values = any(isinstance(levels, Values) for levels in model.levels or ())
    has_responses = "covariance" in params and isinstance(model.family, Regression)
    is_newest = (
        has_values or has_responses or model.label_names or latent.keys() & _NEWEST_IN_LATENT
    )
    return {
        "format": FORMAT,
        "version": 3 if is_newest else max(2 if latent else 1, oldest_version(family)),
        **({"latent": latent} if latent else {}),
        "family": family,
        "columns": columns,
        **({} if model.levels is None else {"levels": [*map(_levels_entry, model.levels)]}),
        **({} if model.label_names is None else {"label_names": list(model.label_names)}),
        "weights": model.weights.tolist(),
        "params": params,
    }


def check_mixture(model: Mixture) -> None:
    """Raise an error for a mixture that could not be loaded again, so that it is not saved."""
    check_model(model)
    if len(latent_names := model._layout.latent) > 1 and model._declared is None:
        raise ValueError(
            f"a model file has no place for the parameter {latent_names[1]}: pickle the model"
        )
    width_unstated = not model.params and model.columns is None
    if width_unstated and model._d != Mixture(model.family, model.weights)._d:
        raise ValueError(
            f"a file could not tell that the model has {model._d} columns: "
            f"give a setting of {model.family!r} a value for each"
        )
    family_from(described_family(model.family))


def save_model(model: Mixture | ContinuousModel, path: str | os.PathLike[str]) -> None:
    if not isinstance(model, ContinuousModel):
        check_mixture(model)
    write_document(as_document(model), path)


def write_document(document: dict[str, Any], path: str | os.PathLike[str]) -> None:
    """Write a JSON object to a file, with one top-level entry per line.

    An existing file is replaced only once the new one is complete.
    """
    lines = [
        f" {json.dumps(key)}: {json.dumps(value, allow_nan=False)}"
        for key, value in document.items()
    ]
    text = "{\n" + ",\n".join(lines) + "\n}\n"
    if len(text) > _LARGEST_FILE or text.count(",") + text.count("[") > _MOST_VALUES:
        raise ValueError(
            f"the model needs more than the {_LARGEST_FILE:,} bytes or {_MOST_VALUES:,} values of "
            "a model file: save a batch in parts, or pickle it"
        )
    with replacing(os.fspath(path)) as file:
        file.write(text)


def load_model(path: str | os.PathLike[str]) -> Any:
    return read_document(path, from_document)


def read_document(path: str | os.PathLike[str], interpret: Callable[[Any], Any]) -> Any:
    """Parse a JSON file and return `interpret(document)`. Invalid content raises ValueError."""
    with open(os.fspath(path), "rb") as file:
        try:
            return interpret(_parsed(file))
        except RecursionError:
            reason = "it is nested too deeply"
        except (json.JSONDecodeError, UnicodeError) as error:
            reason = f"it is cut short, or not JSON ({error})"
        except (TypeError, ValueError, OverflowError) as error:
            reason = str(error)
    raise ValueError(f"cannot load the model file {os.fspath(path)}: {reason}")


def _parsed(file: BinaryIO) -> Any:
    """Parse a model file as JSON, within the limits on size and nesting.

    A file whose size, beginning or end is invalid is rejected before it is fully read or parsed.
    """
    too_large = ValueError(f"it is larger than the limit of {_LARGEST_FILE:,} bytes")
    if os.fstat(file.fileno()).st_size > _LARGEST_FILE:
        raise too_large
    pieces = [file.read(_PIECE)]
    encoding = json.detect_encoding(pieces[0])
    head = pieces[0].decode(encoding, "replace")
    if "[" * 100 in head:
        raise RecursionError
    if not head.lstrip().startswith("{"):
        raise ValueError("it is not JSON, or not a mixem model")
    if claim := _CLAIM.match(head):
        check_version(int(claim[1]))
    while piece := file.read(_PIECE):  # a pipe does not report its size
        pieces.append(piece)
        if len(pieces) * _PIECE > _LARGEST_FILE:
            raise too_large
    if not b"".join(pieces[-2:]).rstrip(b" \t\r\n\0").endswith(b"}"):
        raise ValueError("it is cut short")
    # An empty list takes thirty times its bytes in memory, so the file size does not bound that.
    if sum(piece.count(b",") + piece.count(b"[") for piece in pieces) > _MOST_VALUES:
        raise ValueError(f"it has more than the limit of {_MOST_VALUES:,} values")
    return json.loads(b"".join(pieces).decode(encoding), object_pairs_hook=_entries)


def _entries(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """Build a dict from the pairs of a JSON object, and reject duplicate keys."""
    entries = dict(pairs)
    if len(entries) < len(pairs):
        raise ValueError("it has an entry twice")
    return entries


def check_version(version: object) -> None:
    if type(version) is not int or version < 1:
        raise ValueError(f"its version is {version!r:.40}")
    if version > _VERSION:
        raise ValueError(f"it has format version {version}, and needs a newer mixem than this one")


def _column_levels(entry: Any, version: int) -> Names | None:
    """Restore one column's levels from a model file: numeric values (version 3) or names."""
    if version > 2 and isinstance(entry, list) and {*map(type, entry)} <= {int, float}:
        names = [*map(level_name, as_finite(entry, "levels").tolist())]
        return Values(checked_names(names, "levels") or ())
    return checked_names(entry, "levels")


def _levels(levels: Any, model: Mixture, version: int) -> Levels:
    """Restore the levels of all columns from a model file, and check them against the family."""
    if not isinstance(levels, list) or len(levels) != model._d:
        raise ValueError(f"its levels must have an entry for each of the {model._d} columns")
    found = as_levels([_column_levels(entry, version) for entry in levels])
    model.family._check_levels(Sample(Matrix(np.zeros((0, model._d)), model.columns, found)))
    return found


def _latent(settings: Any) -> tuple[Any, dict[str, Any]]:
    """Return the model class and the `_restore` arguments for a file's "latent" entry."""
    name = settings.pop("name", None) if isinstance(settings, dict) else None
    if not isinstance(name, str) or name not in KINDS:
        raise ValueError(
            f"its latent structure {name!r:.40} is unknown, and may need a newer mixem"
        )
    kind: Any = KINDS[name].model
    if set(settings) != set(names := list(signature(kind._restore).parameters)[1:]):
        raise ValueError(f"its latent must have exactly the entries name, {', '.join(names)}")
    lists = {n: v for n, v in settings.items() if isinstance(v, list) and "concomitant" not in n}
    return kind, settings | {name: numbers(values, name) for name, values in lists.items()}


def _check_columns(model: Mixture | ContinuousModel) -> None:
    if model.columns is not None and len(model.columns) != model._d:
        raise ValueError(f"its columns must be null or {model._d} different names")


def _continuous(document: Any) -> ContinuousModel:
    """Rebuild a state space or a mixed model from the JSON object of a model file."""
    if not isinstance(name := document["model"], str) or name not in _CONTINUOUS:
        raise ValueError(f"its model {name!r:.40} is unknown, and may need a newer mixem")
    entry = _CONTINUOUS[name]
    extras = entry.OPTIONAL_KEYS if document["version"] > 2 else ()
    if set(document) != set(
        keys := (*_CONTINUOUS_KEYS, *entry.KEYS, *(key for key in extras if key in document))
    ):
        raise ValueError(f"it must have exactly the entries {', '.join(keys)}")
    columns = checked_names(document["columns"], "columns")
    model: ContinuousModel = entry.restored(document)._with(columns=columns)
    _check_columns(model)
    return model


def from_document(document: Any) -> Any:
    """Validate the JSON object of a model file, and rebuild the model that it describes."""
    if document.get("format") != FORMAT:
        raise ValueError("it is not a mixem model")
    check_version(document.get("version"))
    if "batch" in document:
        raise ValueError("it holds a batch, and one model is needed here")
    if document["version"] > 1 and "model" in document:
        return _continuous(document)
    keys = [*_KEYS, *["latent"] * (document["version"] > 1 and "latent" in document)]
    optional = ["levels", *["label_names"] * (document["version"] > 2)]
    if set(document) - {*optional} != set(keys):
        raise ValueError(
            f"it must have exactly the entries {', '.join(keys)}, and perhaps {', '.join(optional)}"
        )
    params, latent = params_of(document), document.get("latent")
    is_gate = isinstance(latent, dict) and latent.get("name") in _WITH_CONCOMITANTS
    learnt = latent.pop("concomitant_constants", []) if is_gate else []
    kind, settings = _latent(document["latent"]) if "latent" in keys else (Mixture, None)
    model: Any = object.__new__(kind)
    columns = checked_names(document["columns"], "columns")
    family, weights = family_from(document["family"]), numbers(document["weights"], "weights")
    model._build(family, weights, params, columns)
    if settings is not None:
        model._restore(**settings)
        if not np.allclose(model.weights, weights, rtol=0, atol=1e-6):
            raise ValueError("its weights do not follow from its latent structure")
    if is_gate:
        terms = with_learnt(model._declared.terms, learnt)
        model._set(_declared=model._declared._with(terms=terms))
    _check_columns(model)
    if "levels" in document:
        model._set(levels=_levels(document["levels"], model, document["version"]))
    if label_names := checked_names(document.get("label_names"), "label_names"):
        if len(label_names) > model.k:
            raise ValueError(f"it has more label_names than its {model.k} components")
        model._set(label_names=label_names)
    return model

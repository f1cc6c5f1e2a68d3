"""Model files: versioned JSON that keeps every bit. docs/model-files.md has the format."""

import json
import os
from typing import Any

from mixem._support.files import replacing
from mixem.families import FAMILIES, Family, Independent, Regression
from mixem.families.composite.unlike import Unlike
from mixem.mixture import Mixture

_FORMAT = "mixem-model"
_VERSION = 1
_KEYS = ("format", "version", "family", "columns", "weights", "params")
_LARGEST_FILE = 1 << 30


def _described(family: Family) -> Any:
    if isinstance(family, Unlike):
        return [_described(member) for member in family]
    names = {kind: name for name, kind in FAMILIES.items()}
    if type(family) not in names:
        raise TypeError(f"a model of your own family {family!r} can be pickled, not saved")
    settings = family._settings()
    if isinstance(family, Independent):
        settings = {"parts": [[columns, _described(member)] for columns, member in family.parts]}
    if isinstance(family, Regression) and family._covariate_names:
        settings["covariates"] = list(family._covariate_names)
    return {"name": names[type(family)], **settings}


def _family(settings: Any) -> Any:
    if isinstance(settings, list):
        return [_family(member) for member in settings]
    if not isinstance(settings, dict):
        raise ValueError("its family must be an object, or a list of them")
    name = settings.pop("name", None)
    if not isinstance(name, str) or name not in FAMILIES:
        raise ValueError(f"its family {name!r:.40} is unknown, and may need a newer mixem")
    if name == "independent":
        settings["parts"] = [(own, _family(member)) for own, member in settings.get("parts", [])]
    if name == "regression" and "covariates" in settings:
        covariates = _names(settings.pop("covariates"), "covariates")
        return Regression(**settings)._with(_covariate_names=covariates)
    return FAMILIES[name](**settings)


def _names(names: Any, entry: str) -> tuple[str, ...] | None:
    if names is None:
        return None
    if not (
        isinstance(names, list)
        and all(isinstance(name, str) for name in names)
        and len(set(names)) == len(names) > 0
    ):
        raise ValueError(f"its {entry} must be null or different names")
    return tuple(names)


def as_document(model: Mixture) -> dict[str, Any]:
    return {
        "format": _FORMAT,
        "version": _VERSION,
        "family": _described(model.family),
        "columns": None if model.columns is None else list(model.columns),
        "weights": model.weights.tolist(),
        "params": {name: values.tolist() for name, values in model.params.items()},
    }


def save(model: Mixture, path: str | os.PathLike[str]) -> None:
    """Write a model. A file at `path` is replaced only once the new one is complete."""
    if not isinstance(model, Mixture):
        raise TypeError(f"model must be a Mixture, such as fit.model, not {type(model).__name__}")
    if (
        not model.params
        and model.columns is None
        and model._d != Mixture(model.family, model.weights)._d
    ):
        raise ValueError(
            f"a file could not tell that the model has {model._d} columns: "
            f"give a setting of {model.family!r} a value for each"
        )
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
    if not isinstance(document["params"], dict):
        raise ValueError("its params must be an object")
    model, columns = object.__new__(Mixture), _names(document["columns"], "columns")
    model._build(_family(document["family"]), document["weights"], document["params"], columns)
    if columns is not None and len(columns) != model._d:
        raise ValueError(f"its columns must be null or {model._d} different names")
    return model

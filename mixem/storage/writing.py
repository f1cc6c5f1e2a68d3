"""Conversion of a batch of fits or selections to the JSON document that is saved."""

from typing import Any

import numpy as np

from mixem._support.layout import LARGEST_MODEL
from mixem._support.types import Floats, Indices
from mixem.fitting.continuous_batch import ContinuousFits
from mixem.fitting.results.fits import Fits
from mixem.inference.chosen import Selections
from mixem.latent.markov import Markov
from mixem.models.family_entry import described_family
from mixem.models.file import FORMAT, as_document, check_mixture
from mixem.models.kinds import model_of
from mixem.storage.keys import keys_entry

VERSION = 3  # the first version of the file format that has batches
# The file entries that have a value for each data set, with their values for one without a model.
BY_SET: dict[str, Any] = {
    "form": None, "parameters": None, "n": 0, "status": "failed", "message": "",
    "log_likelihood": None, "classification_log_likelihood": None, "n_params": 0, "n_iter": 0,
    "n_passes": 0, "approximate": False, "floor": None, "groups": None,
}  # fmt: skip
Records = dict[str, list[Any]]


def _numbers(values: Floats) -> Any:
    """Convert an array to JSON lists, with null for NaN and the text "inf" or
    "-inf" for infinities."""
    found = values.astype(object)
    found[np.isinf(values)] = values[np.isinf(values)].astype(str)
    found[np.isnan(values)] = None
    return found.tolist()


def _rows(values: Floats) -> list[Any]:
    """Convert a matrix to a list of rows for JSON, with null in place of a row of NaN."""
    return [None if row[0] != row[0] else row for row in values.tolist()]


def _mixture_form(fits: Fits, places: Indices) -> dict[str, Any]:
    """Return the file's description of the structure that the mixtures at `places` share.

    It has one of them as an example, and for a hidden Markov model the allowed transitions.
    """
    outcome, specification, sample = fits._outcome, fits._options.specification, fits._data.sample
    theta = outcome.theta[places[fits.converged[places].argmax()]]
    check_mixture(example := model_of(specification, sample.x.shape[1], theta, sample))
    form = {"example": as_document(example)}
    if isinstance(chain := specification.latent.declared, Markov):
        return form | {"allowed": None if chain.allowed is None else chain.allowed.tolist()}
    return form


def _mixture_records(fits: Fits, places: Indices, form: int) -> Records:
    """Return the per-data-set file entries for the mixtures at `places`, whose form
    has index `form`."""
    outcome = fits._outcome
    return {
        "form": [None if lacks else form for lacks in np.isnan(outcome.theta[places, 0])],
        "parameters": _rows(outcome.theta[places]),
        "message": fits._messages(places),
        "n": _numbers(outcome.total[places]),
        "log_likelihood": _numbers(outcome.log_likelihood[places]),
        "classification_log_likelihood": _numbers(outcome.classification[places]),
        "n_params": outcome.n_params[places].tolist(),
        "floor": _rows(outcome.floor[places]),
    } | {
        name: getattr(fits, name)[places].tolist()
        for name in ("status", "n_iter", "n_passes", "approximate")
    }


def _of_mixtures(fits: Fits) -> tuple[list[Any], Records]:
    """Return the forms (shared model structures) and per-data-set entries for a
    batch of mixtures."""
    modelled = np.flatnonzero(~np.isnan(fits._outcome.theta[:, 0]))
    forms = [_mixture_form(fits, modelled)] if len(modelled) else []
    return forms, _mixture_records(fits, np.arange(len(fits)), 0)


def _of_continuous(fits: ContinuousFits) -> tuple[list[Any], Records]:
    """Return the forms (shared model structures) and per-data-set entries for a batch of state
    spaces or mixed models."""
    forms: list[Any] = []
    records: Records = {name: [] for name in BY_SET}
    names = ("status", "message", "n_params", "n_iter", "n_passes", "approximate")
    for fit in fits:
        record = BY_SET | {name: getattr(fit, name) for name in names} | {"n": fit._total}
        if (model := fit._model) is not None:
            document = as_document(model)
            record |= {
                "form": 0, "parameters": np.nan_to_num(model._theta, posinf=0).tolist(),
                "log_likelihood": fit.log_likelihood, "groups": document.pop("groups", None),
            }  # fmt: skip
            forms = forms or [{"example": document}]
        for name, value in record.items():
            records[name].append(value.item() if isinstance(value, np.generic) else value)
    return forms, records


def _of_selections(selections: Selections) -> tuple[list[Any], Records]:
    """Return a form (model structure) for each chosen candidate, and the per-data-set entries of
    the chosen fits."""
    forms: list[Any] = [None] * selections.scores.shape[1]
    records = {name: [value] * len(selections) for name, value in BY_SET.items()}
    records["n"] = _numbers(selections._totals())
    for number in np.flatnonzero(selections.k == 0).tolist():
        records["message"][number] = selections._why_none(number)
    for model, sets, fits, places in selections._winners():
        forms[model] = forms[model] or _mixture_form(fits, places)
        for name, values in _mixture_records(fits, places, model).items():
            for number, value in zip(sets.tolist(), values, strict=True):
                records[name][number] = value
    return forms, records


def batch_document(batch: Fits | ContinuousFits | Selections) -> dict[str, Any]:
    """Return the JSON document for a result of `fit_many` or `select_many`."""
    head = {"format": FORMAT, "version": VERSION, "batch": "fits", "keys": keys_entry(batch.keys)}
    if isinstance(batch, Selections):
        forms, records = _of_selections(batch)
        head |= {
            "batch": "selections",
            "criterion": batch.criterion,
            "candidates": [{"family": described_family(f), "k": k} for f, k in batch._candidates()],
            "scores": _numbers(batch.scores),
        }
    elif isinstance(batch, ContinuousFits):
        forms, records = _of_continuous(batch)
    else:
        forms, records = _of_mixtures(batch)
    if not any(forms):
        raise ValueError("no set of the batch has a model, so there is nothing to save")
    if len(batch) * max(len(row or ()) for row in records["parameters"]) > LARGEST_MODEL:
        raise ValueError(
            f"the batch's models take more than the limit of {LARGEST_MODEL:,} numbers: save it in "
            "slices, or pickle it"
        )
    # Many data sets have the same message, which is then written once.
    messages = {text: number for number, text in enumerate(dict.fromkeys(records["message"]))}
    records["message"] = [messages[text] for text in records["message"]]
    kept = {n: values for n, values in records.items() if any(v is not None for v in values)}
    return head | {"forms": forms, "messages": list(messages)} | kept

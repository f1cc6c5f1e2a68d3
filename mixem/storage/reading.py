"""Reading a batch of fits or selections from a parsed JSON file. Every entry is validated."""

from typing import Any

import numpy as np

from mixem._support import checks
from mixem._support.layout import LARGEST_MODEL
from mixem._support.types import Array, Floats, Indices
from mixem.data.convert.arrays import as_finite
from mixem.data.convert.keys import key_text
from mixem.data.convert.tables import Matrix
from mixem.data.sample import Sample
from mixem.families.composite.family_list import checked_family
from mixem.fitting.continuous import ContinuousFit
from mixem.fitting.options import Options
from mixem.fitting.results.fits import Fits
from mixem.fitting.results.outcome import Outcome
from mixem.inference.selection import CRITERIA
from mixem.latent.markov import Markov
from mixem.models.continuous import ContinuousModel
from mixem.models.family_entry import family_from
from mixem.models.file import FORMAT, as_document, check_version, from_document
from mixem.models.mixture import Mixture
from mixem.models.specification import Specification
from mixem.models.stack import check_theta, sized_for_all
from mixem.solvers import _as_solver
from mixem.solvers.iterate import STATUSES
from mixem.storage.keys import keys_from
from mixem.storage.loaded import (
    LoadedContinuousFit,
    LoadedContinuousFits,
    LoadedFits,
    LoadedSelections,
    NoRows,
)
from mixem.storage.writing import BY_SET, VERSION

_HEAD = ("format", "version", "batch", "keys", "forms", "messages")
_OF_KIND = {"fits": (), "selections": ("criterion", "candidates", "scores")}
_OPTIONAL = {"classification_log_likelihood", "floor", "groups"}  # absent if always null


def _list(values: Any, name: str, kinds: set[type], length: int | None = None) -> list[Any]:
    """Validate that the file entry `name` is a list of values of the types `kinds`, and return it.

    If `length` is given, the list must have that length.
    """
    if not isinstance(values, list) or length not in (None, len(values)):
        raise ValueError(
            f"its {name} must be a list" + f" of {length} values" * (length is not None)
        )
    for kind in set(map(type, values)) - kinds:
        raise ValueError(f"its {name} cannot hold a value of type {kind.__name__}")
    return values


def _floats(values: Any, name: str, length: int) -> Floats:
    """Convert the file entry `name` to `length` floats.

    Null is NaN, and "inf" and "-inf" are infinite.
    """
    values = _list(values, name, {int, float, str, type(None)}, length)
    if not {value for value in values if isinstance(value, str)} <= {"inf", "-inf"}:
        raise ValueError(f"its {name} must hold numbers")
    return np.array([np.nan if value is None else float(value) for value in values])


def _counts(values: Any, name: str, length: int, limit: int = 2**62) -> Indices:
    """Convert the file entry `name` to `length` integers, each from 0 to `limit` - 1."""
    if not all(0 <= value < limit for value in _list(values, name, {int}, length)):
        raise ValueError(f"its {name} must hold whole numbers from 0 to {limit - 1}")
    return np.array(values, np.intp)


class _Records:
    """The validated entries of a batch's file that have a value for each data set.

    A form is a model structure that several data sets share. `form` has each data set's index in
    `forms`, or -1 if it has no model.
    """

    def __init__(self, document: dict[str, Any]) -> None:
        self.keys = keys_from(document["keys"])
        count, nothing = len(self.keys), type(None)
        given = {name: [None] * count for name in _OPTIONAL} | document
        self.forms = _list(given["forms"], "forms", {dict, nothing})
        self.n, self.log_likelihood, self.classification = (
            _floats(given[name], name, count)
            for name in ("n", "log_likelihood", "classification_log_likelihood")
        )
        self.n_params, self.n_iter, self.n_passes = (
            _counts(given[name], name, count) for name in ("n_params", "n_iter", "n_passes")
        )
        self.parameters, self.floor, self.groups = (
            _list(given[name], name, {list, nothing}, count)
            for name in ("parameters", "floor", "groups")
        )
        self.approximate = np.array(_list(given["approximate"], "approximate", {bool}, count), bool)
        texts = np.array(_list(given["messages"], "messages", {str}), object)
        self.message = texts[_counts(given["message"], "message", count, len(texts))]
        statuses = _list(given["status"], "status", {str}, count)
        for unknown in set(statuses) - set(STATUSES):
            raise ValueError(f"its status {unknown!r:.40} is unknown")
        self.status = np.array([STATUSES.index(status) for status in statuses], np.int8)
        forms = _list(given["form"], "form", {int, nothing}, count)
        known = {None, *(number for number, form in enumerate(self.forms) if form is not None)}
        if not set(forms) <= known or set(forms) <= {None}:
            raise ValueError("its form must name one of its forms for each set that has a model")
        self.form = np.array([-1 if form is None else form for form in forms], np.intp)
        has_model = np.array([row is not None for row in self.parameters])
        if ((self.form >= 0) != has_model).any() or (
            np.isfinite(self.log_likelihood) != has_model
        ).any():
            raise ValueError("a set must have a form, parameters and a log_likelihood, or none")

    def example(self, number: int) -> Mixture | ContinuousModel:
        """Return the example model of form `number`, which has the structure that
        its data sets share."""
        form = self.forms[number]
        if not isinstance(form.get("example"), dict):
            raise ValueError("each of its forms must have an example")
        model: Mixture | ContinuousModel = from_document(form["example"])
        chain = getattr(model, "_declared", None)
        if set(form) != {"example", *["allowed"] * isinstance(chain, Markov)}:
            raise ValueError("a form has only an example, and for a chain the moves allowed")
        if isinstance(chain, Markov):  # the example's zeros may be estimates, not constraints
            allowed = Markov(stationary=chain.stationary, allowed=form["allowed"]).allowed
            chain = chain._with(allowed=allowed)
            if chain.allowed is not None and len(chain.allowed) != model._layout.k:
                raise ValueError("its allowed moves must have a row for each state")
            return model._with(_declared=chain)
        return model

    def matrix(self, name: str, sets: Indices, width: int) -> Floats:
        """Return the entry `name`, "parameters" or "floor", as a matrix with a row
        for each of `sets`.

        A null becomes a row of NaN.
        """
        if len(sets) * width > LARGEST_MODEL:
            raise ValueError(f"its models take more than the limit of {LARGEST_MODEL:,} numbers")
        values, rows = np.full((len(sets), width), np.nan), getattr(self, name)
        for place, number in enumerate(sets.tolist()):
            if rows[number] is not None:
                values[place] = as_finite(_list(rows[number], name, {int, float}, width), name)
        return values

    def model_error(self, number: int, error: Exception) -> ValueError:
        """Return a ValueError that adds the key of data set `number` to the message of `error`."""
        return ValueError(f"in the model of the key {key_text(self.keys, number)}, {error}")


def _mixtures(records: _Records, sets: Indices, example: Mixture) -> Fits:
    """Build the loaded Fits of the data sets `sets`, whose mixtures have the
    structure of `example`."""
    layout, d = example._layout, example._d
    theta, families = records.matrix("parameters", sets, layout.size), []
    for place in np.flatnonzero(records.form[sets] >= 0):
        try:
            families.append(check_theta(example, theta[place]))
        except ValueError as error:
            raise records.model_error(sets[place], error) from None
    outcome = Outcome.blank(records.n[sets], records.n_params[sets], layout, d)
    outcome.theta, outcome.floor = theta, records.matrix("floor", sets, d)
    outcome.trace_size = records.n_iter[sets] + 1
    for name in ("log_likelihood", "classification", "status", "approximate", "n_passes"):
        setattr(outcome, name, getattr(records, name)[sets])
    options = Options(
        specification=Specification(sized_for_all(families), example.k, latent=example._latent),
        init="auto", n_init=None, solver=_as_solver("auto"), tol=1e-4, max_iter=0, seed=0,
        single=False, threads=0, progress=False, callback=None, checkpoint=None,
    )  # fmt: skip
    sample = Sample(Matrix(np.zeros((0, d)), example.columns, example.levels))
    sample = sample._with(_count_columns=example._count_columns, label_names=example.label_names)
    data = NoRows(sample, np.zeros(len(sets) + 1, np.intp), records.keys[sets], "saved")
    return LoadedFits._of(data, options, outcome)._with(_texts=records.message[sets])


def _continuous(records: _Records, example: ContinuousModel) -> LoadedContinuousFits:
    """Build the loaded batch of state spaces or mixed models that have the
    structure of `example`."""
    count, held = len(records.keys), np.zeros(len(example._theta), bool)
    fits: list[ContinuousFit] = []
    for number, theta in enumerate(records.matrix("parameters", np.arange(count), len(held))):
        model = None
        if records.form[number] >= 0:
            # A diffuse start, and a matrix that varies by row, are the same in all data sets.
            whole = np.where(np.isfinite(example._theta), theta, example._theta)
            document = as_document(example._with(_theta=whole))
            if records.groups[number] is not None:
                document |= {"version": VERSION, "groups": records.groups[number]}
            try:
                model = from_document(document)
            except ValueError as error:
                raise records.model_error(number, error) from None
        names = ("log_likelihood", "n_params", "n_iter", "n_passes", "approximate")
        fit = object.__new__(LoadedContinuousFit)._with(
            **{name: getattr(records, name)[number].item() for name in names},
            status=STATUSES[records.status[number]], message=records.message[number],
            _total=float(records.n[number]), _model=model, _held=held,
        )  # fmt: skip
        fits.append(fit)
    return LoadedContinuousFits._of_fits(records.keys, example, fits)


def _selections(records: _Records, document: dict[str, Any]) -> LoadedSelections:
    """Build the loaded result of `select_many`, and check that each saved model has
    the best score."""
    count, models = len(records.keys), []
    for entry in _list(document["candidates"], "candidates", {dict}, len(records.forms)):
        if set(entry) != {"family", "k"}:
            raise ValueError("each of its candidates must have exactly the entries family and k")
        family = checked_family(family_from(entry["family"]))[0]
        models.append((family, checks.integer("k", entry["k"], 1)))
    rows = _list(document["scores"], "scores", {list}, count)
    scores: Array = np.array([_floats(row, "scores", len(models)) for row in rows])
    batches, ranks = {}, np.zeros(count, np.intp)
    for number in np.unique(records.form[records.form >= 0]).tolist():
        example, sets = records.example(number), np.flatnonzero(records.form == number)
        if not isinstance(example, Mixture) or (example.family, example.k) != models[number]:
            raise ValueError(f"its form {number} is not a model of its candidate {number}")
        batches[number], ranks[sets] = _mixtures(records, sets, example), np.arange(len(sets))
    selections = LoadedSelections()._with(
        criterion=checks.one_of("its criterion", document["criterion"], CRITERIA),
        keys=records.keys,
        k=np.array([*(k for _, k in models), 0])[records.form],
        family=[None if form < 0 else models[form][0] for form in records.form.tolist()],
        scores=scores,
        _models=models, _batches=batches, _ranks=ranks, _n=records.n, _texts=records.message,
    )  # fmt: skip
    lacks_scores = np.isnan(scores).all(axis=1)
    if (selections._chosen != records.form).any() or (lacks_scores != (records.form < 0)).any():
        raise ValueError("the form of each of its sets must be the one with the lowest score")
    return selections


def batch_from(document: dict[str, Any]) -> LoadedSelections | LoadedContinuousFits | Fits:
    """Validate the parsed JSON of a batch's file, and return its Fits or Selections."""
    if document.get("format") != FORMAT:
        raise ValueError("it is not a mixem model")
    check_version(document.get("version"))
    if not isinstance(kind := document["batch"], str) or kind not in _OF_KIND:
        raise ValueError(f"its batch {kind!r:.40} is unknown, and may need a newer mixem")
    needed = [*_HEAD, *_OF_KIND[kind], *(name for name in BY_SET if name not in _OPTIONAL)]
    if set(document) - _OPTIONAL != set(needed) or document["version"] < VERSION:
        raise ValueError(
            f"a batch must have version {VERSION} or later, and exactly the entries "
            f"{', '.join(needed)}, and perhaps {', '.join(sorted(_OPTIONAL))}"
        )
    records = _Records(document)
    if kind == "selections":
        return _selections(records, document)
    if len(records.forms) != 1:
        raise ValueError("a batch of fits must have one form")
    if isinstance(example := records.example(0), ContinuousModel):
        return _continuous(records, example)
    return _mixtures(records, np.arange(len(records.keys)), example)

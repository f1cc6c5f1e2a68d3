"""A starting model for each data set of a batch, from a Fits, a list or a dict."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from mixem._support.types import Array, Floats, Indices
from mixem.data.convert.keys import KeyIndex, key_text
from mixem.data.sets import DataSets
from mixem.fitting.results.base import Result, Results
from mixem.fitting.results.fits import Fits
from mixem.fitting.results.keyed import Keyed
from mixem.models.continuous import ContinuousModel
from mixem.models.mixture import Mixture
from mixem.models.stack import sized_for_all

Model = Mixture | ContinuousModel


def _form(model: Any) -> dict[str, Any]:
    """Return the properties that all starting models of a batch must share.

    The keys are the words for those properties in an error message.
    """
    form = {"kind of model": type(model), "columns": model.columns, "levels": model.levels}
    if isinstance(model, ContinuousModel):
        return form | {"structure": model._form}
    terms = model.family._covariates
    return form | {
        "family": model.family,
        "k": model.k,
        "parameters' shapes": model._layout.shapes,
        "covariates": terms and terms[:3],
        "latent structure, or the moves that its zeros forbid": model._declared,
    }


class SetStarts:
    """The starting models that `init` gives to the data sets of a batch, one for each.

    All have the same structure as `example`, which is one of them. A failed fit or None means that
    a data set has no start.
    """

    def __init__(self, init: Any) -> None:
        self.init, self.models = init, []
        if isinstance(init, Results):
            self.keys: Array = init.keys
            modelled = np.flatnonzero(np.isfinite(init.log_likelihood))
        else:
            is_dict = isinstance(init, Mapping)
            self.keys = np.fromiter(init, object, len(init)) if is_dict else np.arange(len(init))
            self.models = list(init.values() if is_dict else init)
            modelled = np.flatnonzero([model is not None for model in self.models])
            self._check_models(modelled.tolist())
        if not len(modelled):
            raise ValueError("init has no model for any set")
        self.example: Model = self._model(int(modelled[0]))
        if self.models and isinstance(self.example, Mixture):
            family = sized_for_all([self.models[place].family for place in modelled])
            self.example = self.example._with(family=family)

    def _check_models(self, places: list[int]) -> None:
        """Raise unless the items at `places` are all models with the same structure."""
        first = None
        for place in places:
            if not isinstance(model := self.models[place], Model):
                raise TypeError(
                    f"init must hold models, such as fit.model, or None, but for the key "
                    f"{key_text(self.keys, place)} it has a {type(model).__name__}"
                )
            form = _form(model)
            first = first or form
            for aspect in (aspect for aspect in form if form[aspect] != first[aspect]):
                raise ValueError(
                    f"the model in init for the key {key_text(self.keys, place)} differs from that "
                    f"for {key_text(self.keys, places[0])} in its {aspect}: fit the sets of each "
                    "form in a batch of their own"
                )

    def _model(self, place: int) -> Any:
        return self.models[place] if self.models else self.init[place]._model

    def _places(self, data: DataSets) -> Indices:
        """Return the position in `init` of each data set's start, matched by key or
        else by position."""
        is_batch = isinstance(self.init, Results)
        if isinstance(self.init, Mapping) or (is_batch and data.is_keyed_like(self.keys)):
            try:
                return KeyIndex(self.keys).find(data.keys)
            except KeyError as error:
                raise ValueError(f"init has no model for the key {error}") from None
        if len(self.keys) != len(data):
            raise ValueError(f"init has {len(self.keys)} models for {len(data)} data sets")
        return np.arange(len(data))

    def models_for(self, data: DataSets) -> Iterator[Any]:
        """Return an iterator over each data set's starting model, or None where it has none."""
        return map(self._model, self._places(data).tolist())

    def thetas_for(self, data: DataSets) -> Floats:
        """Return each data set's starting parameter vector, or a row of NaN where it has none."""
        if isinstance(self.init, Fits):
            return self.init._outcome.theta[self._places(data)]
        none = np.full(len(self.example._theta), np.nan)
        return np.array([none if m is None else m._theta for m in self.models_for(data)])


def set_starts(init: object) -> SetStarts | None:
    """Return SetStarts if `init` has a separate model for each data set, and otherwise None."""
    if isinstance(init, Keyed) and not isinstance(init, Results):
        selections: Any = init
        return SetStarts(
            dict(zip(init._key_column().tolist(), selections._best_models(), strict=True))
        )
    values = init.values() if isinstance(init, Mapping) else init
    if isinstance(init, Mapping | list | tuple):
        first = next((value for value in values if value is not None), None)  # type: ignore[attr-defined]
        return SetStarts(init) if isinstance(first, Model | Result) else None
    return SetStarts(init) if isinstance(init, Results) else None

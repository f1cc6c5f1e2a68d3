"""The result classes for batches loaded from a file: models, statuses and criteria, but no rows."""

from typing import Any, NoReturn, Self

import numpy as np

from mixem._support.types import Array, Floats, Indices
from mixem.data.sets import DataSets
from mixem.families import Family
from mixem.fitting.continuous import ContinuousFit, Estimated
from mixem.fitting.continuous_batch import ContinuousFits
from mixem.fitting.results.fit import Fit
from mixem.fitting.results.fits import Fits
from mixem.inference.chosen import Selection, Selections, Winners


def _refuse() -> NoReturn:
    """Raise the ValueError for an operation that needs the rows, which a loaded batch lacks."""
    raise ValueError(
        "this needs the fitted rows, which a saved batch does not keep: give the data to predict "
        "on, or fit them again with the batch or its models as init"
    )


class NoRows(DataSets):
    """The data sets of a loaded batch, which keep only the names and levels of the columns."""

    def sample_of(self, index: int) -> NoReturn:
        _refuse()

    def part(self, first: int, stop: int) -> NoReturn:
        _refuse()

    def in_memory(self) -> NoReturn:
        _refuse()


class LoadedFit(Fit):
    """The Fit of one mixture from a loaded batch. Any use of its rows raises a ValueError."""

    @property
    def _data(self) -> NoReturn:  # type: ignore[override]
        _refuse()

    def _boundaries(self) -> list[str]:
        """Return no class boundaries for the summary, as they may need the rows'
        exposure or trials."""
        return []


class LoadedFits(Fits):
    """A batch of mixture fits loaded from a file, with their saved messages and no rows."""

    _texts: Array  # each data set's message

    def _fit_of(self, number: int) -> Fit:
        message = self._texts[number]
        return LoadedFit._of(self._data.sample, self._options, self._outcome, number, message)

    def _messages(self, sets: Indices) -> list[str]:
        return list(self._texts[sets])

    def _take(self, sets: Indices) -> Self:
        return super()._take(sets)._with(_texts=self._texts[sets])

    def _data_to_predict(self, datasets: Any, by: Any) -> DataSets:
        return _refuse() if datasets is None else super()._data_to_predict(datasets, by)


class LoadedContinuousFit(Estimated):
    """The Fit of one state space or mixed model from a loaded batch, without its rows."""

    trace, _warning = np.zeros(0), None

    @property
    def _data(self) -> NoReturn:  # type: ignore[override]
        _refuse()

    def __repr__(self) -> str:
        if self._model is None:
            return f"<Fit that failed: {self.message}>"
        return (
            f"<Fit of {self._model._kind}: log_likelihood={self.log_likelihood:.4f}, {self.status}>"
        )

    def _account(self) -> list[str]:
        if self._model is None:
            return [self._ending()]
        return super()._account()

    def _heading(self) -> str:
        return f"{type(self._model).__name__}: n = {self._total:,.10g}"

    def _table(self) -> tuple[list[str], list[list[object]], list[str]]:
        """Return a table of all parameters, since a file does not say which were fixed."""
        return ["parameter", "value"], *super()._table()[1:]


class LoadedContinuousFits(ContinuousFits):
    """A batch of state-space or mixed-model fits loaded from a file."""

    def _fit_of(self, number: int) -> ContinuousFit:
        return self._made[number]

    @property
    def n_iter(self) -> Indices:
        return np.array([fit.n_iter for fit in self], np.intp)


class LoadedSelections(Selections):
    """Selections read from a file, which keeps the chosen models and the scores of the others."""

    _models: list[tuple[Family, int]]
    _batches: dict[int, Fits]  # for each candidate: the fits of the data sets that chose it
    _ranks: Indices  # each data set's position in its entry of `_batches`
    _n: Floats
    _texts: Array  # each data set's message

    def _candidates(self) -> list[tuple[Family, int]]:
        return self._models

    def _winners(self) -> list[Winners]:
        chosen = self._chosen
        groups = {model: np.flatnonzero(chosen == model) for model in self._batches}
        return [
            Winners(model, sets, self._batches[model], self._ranks[sets])
            for model, sets in groups.items()
            if len(sets)
        ]

    def _totals(self) -> Floats:
        return self._n.copy()

    def _why_none(self, number: int) -> str:
        return str(self._texts[number])

    def _fit_of(self, number: int) -> Selection:
        if not self.k[number]:
            raise ValueError(self._why_none(number))
        fits = self._batches[int(np.nanargmin(self.scores[number]))]
        return Selection()._with(
            criterion=self.criterion,
            best=fits[int(self._ranks[number])],
            table=self._candidate_columns() | {"score": self.scores[number]},
        )

    def _private_part(self, sets: Indices) -> dict[str, Any]:
        return {name: getattr(self, name)[sets] for name in ("_ranks", "_n", "_texts")}

    def _any_batch(self) -> Fits:
        return next(iter(self._batches.values()))

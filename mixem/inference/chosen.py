"""The results of model selection, for one data set and for a batch."""

from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from mixem._support import text
from mixem._support.immutable import Immutable
from mixem._support.types import Array, Floats, Indices, Mask
from mixem.data.sets import DataSets
from mixem.families import Family
from mixem.fitting.results.fit import Fit
from mixem.fitting.results.fits import Fits
from mixem.fitting.results.keyed import Keyed
from mixem.fitting.results.outcome import criterion as penalized
from mixem.models.prediction import empty_results
from mixem.solvers.iterate import STATUSES


def _shown(value: object) -> object:
    """Format a table entry: floats get two decimals, and NaN becomes an empty string."""
    if not isinstance(value, float):
        return value
    return "" if np.isnan(value) else f"{value:.2f}"


class Selection(Immutable):
    """The result of `select`: the best fit, and a table of all candidate models.

    Attributes
    ----------
    best
        The Fit with the lowest score, among those that can be chosen. A component of it may be at
        the variance floor.
    table
        A dict of columns with a row for each model, as a data frame's constructor takes them.
        `score` is the criterion, or NaN for a model that cannot be chosen: it failed, a component
        is empty or collapsed without a floor, or it would win only through a component on a few
        rows or on tied values.

    Examples
    --------
    >>> import mixem
    >>> selection = mixem.select(mixem.datasets.faithful(), k=[1, 2, 3])
    >>> selection.table["k"].tolist(), selection.best.model.k
    ([1, 2, 3], 2)
    """

    criterion: str
    best: Fit
    table: dict[str, Array]
    # The models that were only screened, even if their status is "degenerate".
    _screened: Mask | bool = False

    def _ranked(self, rows: int | None) -> tuple[list[str], list[list[object]]]:
        """Return the header and the first `rows` rows of the summary table, sorted by score."""
        names = ["family", "k", "log_likelihood", "n_params", "score", "status"]
        names = [name for name in names if name in self.table]  # a saved batch keeps only some
        order = self.table["score"].argsort(kind="stable")[:rows]
        columns = {name: self.table[name][order].tolist() for name in names}
        if "family" in columns and self.best.model._d == 1:
            columns["family"] = [*map(text.without_default_structure, columns["family"])]
        records = zip(*columns.values(), strict=True)
        header = [self.criterion if name == "score" else name for name in names]
        return header, [[_shown(value) for value in row] for row in records]

    def summary(self, *, rows: int | None = 20) -> str:
        """Return a text table of the best `rows` models, in order of their scores."""
        header, records = self._ranked(rows)
        more = len(self.table["k"]) - len(records)
        return text.table(header, records) + (f"\n(and {more:,} more)" if more else "")

    def __repr__(self) -> str:
        return f"<Selection by {self.criterion} of {len(self.table['k'])} models: {self.best!r}>"

    def _repr_html_(self) -> str:
        return text.html_table([repr(self)[1:-1]], *self._ranked(None))


class Winners(NamedTuple):
    """The data sets that chose the same candidate model, and where a Fits holds their fits."""

    model: int  # the candidate's column in `scores`
    sets: Indices
    fits: Fits
    places: Indices  # the position of each data set's fit in `fits`


class Selections(Keyed[Selection]):
    """The result of `select_many`. `selections[i]` is the Selection of data set i.

    As in a Fits, `loc[key]` finds a data set by its key, and a slice or a mask gives a subset.

    Attributes
    ----------
    k, family
        The number of components and the family of each data set's best model. `k` is 0 and `family`
        None where no model can be chosen.
    scores
        The criterion `(data sets, models)`, with the models in the order of a Selection's table.
    """

    criterion: str
    keys: Array
    k: Indices
    family: list[Family | None]
    scores: Floats
    # For each model: its first fits to all data sets, then any from the full search.
    _fits: list[list[Fits]]
    # For each model and data set: the position among the full-search fits, or -1.
    _places: list[Indices]
    _numbers: Indices | None = None  # in a subset: the numbers of its data sets in the first Fits
    _quick: bool  # whether the models were screened before the full search
    # For the warnings of the call that made this result. A subset keeps these masks whole.
    _rests: Mask  # the data set's best model is degenerate, or has a warning
    _passed_over: Mask  # a model with a collapsed component would have won

    def __repr__(self) -> str:
        return (
            f"<Selections by {self.criterion}: {len(self):,} sets, {self.scores.shape[1]} models>"
        )

    def _candidates(self) -> list[tuple[Family, int]]:
        """Return the family and the k of each column of `scores`."""
        models = [fits[0]._options.specification for fits in self._fits]
        return [(model.family, model.k) for model in models]

    def _families(self) -> list[Family]:
        return list({repr(family): family for family, _ in self._candidates()}.values())

    @property
    def _origins(self) -> Indices:
        """The number of each data set in the original batch, of which this may be a subset."""
        return np.arange(len(self)) if self._numbers is None else self._numbers

    @property
    def _chosen(self) -> Indices:
        """The column of `scores` of each data set's best model, or -1 if none can be chosen."""
        return np.where(self.k > 0, np.nan_to_num(self.scores, nan=np.inf).argmin(axis=1), -1)

    def _winners(self) -> list[Winners]:
        """Group the data sets that have a best model by the Fits that holds that model's fit."""
        found, chosen = [], self._chosen
        for model, (fits, places) in enumerate(zip(self._fits, self._places, strict=True)):
            if len(sets := np.flatnonzero((chosen == model) & (places < 0))):
                found.append(Winners(model, sets, fits[0], self._origins[sets]))
            if len(sets := np.flatnonzero((chosen == model) & (places >= 0))):
                found.append(Winners(model, sets, fits[1], places[sets]))
        return found

    def _totals(self) -> Floats:
        """Return the number of observations in each data set."""
        return self._fits[0][0]._outcome.total[self._origins]

    def _located(self, number: int) -> list[tuple[Fits, int]]:
        """Return, for each model, the Fits and position of its best fit to data set `number`."""
        origin = number if self._numbers is None else int(self._numbers[number])
        return [
            (fits[0], origin) if places[number] < 0 else (fits[1], int(places[number]))
            for fits, places in zip(self._fits, self._places, strict=True)
        ]

    def _why_none(self, number: int) -> str:
        fits, place = self._located(number)[0]
        return f"no model can be chosen; the first because {fits[place].message}"

    def _candidate_columns(self) -> dict[str, Array]:
        families, counts = zip(*self._candidates(), strict=True)
        return {"family": np.array([*map(repr, families)]), "k": np.array(counts)}

    def _fit_of(self, number: int) -> Selection:
        """Build the Selection of data set `number`, or raise ValueError if it has no model."""
        if not self.k[number]:
            raise ValueError(self._why_none(number))
        where = self._located(number)
        found = {
            name: np.array([getattr(fits._outcome, name)[i] for fits, i in where])
            for name in ("n_params", "log_likelihood", "classification", "total", "status")
        }
        table = self._candidate_columns() | {
            "n_params": found["n_params"],
            "log_likelihood": found["log_likelihood"],
            "aic": penalized(found["log_likelihood"], found["n_params"], None),
            "bic": penalized(found["log_likelihood"], found["n_params"], found["total"]),
            "icl": penalized(found["classification"], found["n_params"], found["total"]),
            "status": np.array(STATUSES)[found["status"]],
        }
        screened = np.array([self._quick and places[number] < 0 for places in self._places])
        if self._quick:
            is_regular = np.isin(table["status"], ["converged", "max_iter"])
            table["status"] = np.where(screened & is_regular, "screened", table["status"])
        fits, place = where[int(np.nanargmin(self.scores[number]))]
        return Selection()._with(
            criterion=self.criterion,
            best=fits[place],
            table=table | {"score": self.scores[number]},
            _screened=screened,
        )

    def _take(self, sets: Indices) -> Self:
        family = [self.family[number] for number in sets.tolist()]
        return self._with_keys(
            self.keys[sets], k=self.k[sets], family=family, scores=self.scores[sets],
            **self._private_part(sets),
        )  # fmt: skip

    def _private_part(self, sets: Indices) -> dict[str, Any]:
        """Return the private attributes for a subset of the data sets, which shares the fits."""
        return {"_numbers": self._origins[sets], "_places": [each[sets] for each in self._places]}

    @property
    def table(self) -> dict[str, Array]:
        """A dict of columns with a row for each data set's best model, as for a data frame.

        The columns are those of a Fits' table, plus `family` and `k`. A parameter that a data set's
        model does not have is NaN. A data set for which no model can be chosen has the status
        "failed".
        """
        count, winners = len(self), self._winners()
        columns = {
            "key": self._key_column(),
            "family": np.append(self._candidate_columns()["family"], "")[self._chosen],
            "k": self.k.copy(),
            "n": self._totals(),
            "status": np.full(count, "failed", np.array(STATUSES).dtype),
            "log_likelihood": np.full(count, np.nan),
            "bic": np.full(count, np.nan),
            "n_iter": np.zeros(count, np.intp),
        }
        columns |= {name: np.full(count, np.nan) for name in _entry_names(winners)}
        for _, sets, fits, places in winners:
            for name, values in fits.table.items():
                if name != "key":
                    columns[name][sets] = values[places]
        return columns

    def boundaries(
        self, *, exposure: ArrayLike | None = None, trials: ArrayLike | None = None
    ) -> Floats:
        """Return the decision boundaries of each data set's best model, as `Fits.boundaries` does.

        Examples
        --------
        >>> import mixem
        >>> counts = {"one": [3, 4, 2, 3, 5, 3], "two": [0, 1, 0, 20, 22, 19]}
        >>> mixem.select_many(counts, mixem.Poisson(), k=[1, 2]).boundaries().tolist()
        [[nan], [4.5]]
        """
        sizes: dict[str, Any] = {"exposure": exposure, "trials": trials}
        by_set = {name: np.asarray(values) for name, values in sizes.items() if np.ndim(values)}
        for name in (name for name, values in by_set.items() if values.shape != (len(self),)):
            raise ValueError(f"{name} must be one number, or one for each of {len(self):,} sets")
        parts = []
        for _, sets, fits, places in self._winners():
            selected_sizes = sizes | {name: values[sets] for name, values in by_set.items()}
            parts.append((sets, fits._take(places).boundaries(**selected_sizes)))
        found = np.full((len(self), max((part.shape[1] for _, part in parts), default=0)), np.nan)
        for sets, part in parts:
            found[sets, : part.shape[1]] = part
        return found

    def _best_models(self) -> list[Any]:
        models: list[Any] = [None] * len(self)
        for _, sets, fits, places in self._winners():
            for number, place in zip(sets.tolist(), places.tolist(), strict=True):
                models[number] = fits[place].model
        return models

    def logpdf(self, datasets: Any = None, *, by: Any = None) -> Any:
        """Return each row's log-density under its data set's best model, or NaN without one.

        The arguments and the form of the result are as in `Fits.predict`.

        Examples
        --------
        >>> import mixem
        >>> counts = {"one": [3, 4, 2, 3, 5, 3], "two": [0, 1, 0, 20, 22, 19]}
        >>> selections = mixem.select_many(counts, mixem.Poisson(), k=[1, 2])
        >>> selections.logpdf({"two": [0, 20]})[0].round(1).tolist()
        [-1.0, -3.1]
        """
        return self._by_row(datasets, by, "log_density")

    def posterior(self, datasets: Any = None, *, by: Any = None) -> Any:
        """Return each row's responsibilities under its data set's best model, or NaN without one.

        The arguments and the form of the result are as in `Fits.predict`. The last axis is as long
        as the largest chosen `k`, and is padded with zeros for a data set with a smaller `k`.

        Examples
        --------
        >>> import mixem
        >>> counts = {"one": [3, 4, 2, 3, 5, 3], "two": [0, 1, 0, 20, 22, 19]}
        >>> selections = mixem.select_many(counts, mixem.Poisson(), k=[1, 2])
        >>> [each.round().tolist() for each in selections.posterior({"one": [20], "two": [20]})]
        [[[1.0, 0.0]], [[0.0, 1.0]]]
        """
        return self._by_row(datasets, by, "posterior")

    def predict(self, datasets: Any = None, *, by: Any = None, labels: bool = False) -> Any:
        """Return each row's likeliest component under its data set's best model, or -1 without one.

        The arguments and the form of the result are as in `Fits.predict`.

        Examples
        --------
        >>> import mixem
        >>> counts = {"one": [3, 4, 2, 3, 5, 3], "two": [0, 1, 0, 20, 22, 19]}
        >>> selections = mixem.select_many(counts, mixem.Poisson(), k=[1, 2])
        >>> [labels.tolist() for labels in selections.predict()]
        [[0, 0, 0, 0, 0, 0], [0, 0, 0, 1, 1, 1]]
        """
        components = self._by_row(datasets, by, "label")
        return self._any_batch()._named(components, labels, int(self.k.max(initial=1)))

    def _any_batch(self) -> Fits:
        """Return the first candidate's Fits, for the columns and labels that all share."""
        return self._fits[0][0]

    def _data_to_predict(self, datasets: Any, by: Any) -> DataSets:
        data = self._any_batch()._data_to_predict(datasets, by)
        return data.take(self._numbers) if datasets is None and self._numbers is not None else data

    def _by_row(self, datasets: Any, by: Any, output: str) -> Any:
        """Return the per-row `output`, such as "posterior", under each data set's best model."""
        data = self._data_to_predict(datasets, by)
        numbers = np.arange(len(self)) if datasets is None else data.places_among(self.keys)
        values = empty_results(data.bounds[-1], self.k.max(initial=1), output)
        values[:] = -1 if output == "label" else np.nan
        for _, sets, fits, places in self._winners():
            given = np.flatnonzero(np.isin(numbers, sets))
            places = places[sets.searchsorted(numbers[given])]
            # The fitted rows are taken from this model's Fits, whose family may have rounded them.
            source = fits._data.take(places) if datasets is None else data.take(given)
            for first, block in source.blocks():
                some = slice(first, first + len(block))
                found = fits._block_by_row(block, fits._outcome.theta[places[some]], output)
                if output == "posterior":
                    found = np.pad(found, [(0, 0), (0, values.shape[1] - found.shape[1])])
                values[data.rows_of(given[some])] = found
        return data.as_given(values)


def _entry_names(winners: list[Winners]) -> list[str]:
    """Return the names of all winning models' parameter entries, grouped by parameter."""
    layouts = [each.fits._layout for each in winners]
    by_parameter: dict[str, dict[str, None]] = {n: {} for each in layouts for n in each.shapes}
    for layout in sorted(layouts, key=lambda layout: -layout.k):
        names = layout.names()
        for parameter, place in layout.slices.items():
            by_parameter.setdefault(parameter, {}).update(dict.fromkeys(names[place]))
    return [name for names in by_parameter.values() for name in names]

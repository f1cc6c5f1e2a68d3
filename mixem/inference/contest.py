"""Fitting the candidates of a model selection.

Each model is screened with a few short runs, and only those that may win get the full search.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from mixem._support.progress import tracked
from mixem._support.types import Floats, Indices, Mask
from mixem.data.sets import DataSets
from mixem.families import Family
from mixem.families.composite.base import counted_columns
from mixem.fitting.many import fit_sets
from mixem.fitting.results.fits import Fits
from mixem.fitting.results.outcome import Outcome
from mixem.fitting.results.outcome import criterion as criterion_of
from mixem.inference.held_out import held_out, usable
from mixem.search import policy
from mixem.search.comparison import Comparison, margin
from mixem.solvers.iterate import CONVERGED

_SAME = 0.02  # criteria that differ by less than this belong to the same optimum


def _some(data: DataSets, sets: Indices) -> DataSets:
    """Return the subset `sets` of the data sets, without the row order of a long table."""
    if len(sets) == len(data):
        return data
    # The order of a long table's rows is not needed, and would take a sort.
    return (replace(data, form="list") if data.form == "long" else data).take(sets)


def _counted(data: DataSets, families: list[Family]) -> Mask | None:
    """Mark the columns that some candidate treats as counts, if another has a density."""
    families = list({id(family): family for family in families}.values())
    if len(families) == 1 or all(family.discrete for family in families):
        return None
    sample, found = data.sample, np.zeros(data.sample.x.shape[1], bool)
    for family in families:
        found |= counted_columns(family._sized(sample) if family._members else family, len(found))
    return found if found.any() else None


class CandidateFits:
    """Fits and scores every candidate model of a selection, on each data set.

    `fits[m]` has model m's Fits for all data sets and then, if there are any, its Fits for the data
    sets in which it got the full search. `places[m]` has each data set's position in the latter, or
    -1.

    `scores` is the criterion `(data sets, models)`, with a penalty for the part of the likelihood
    that spurious components or rounding explain.
    """

    def __init__(
        self,
        data: DataSets,
        models: list[tuple[Family, int]],
        criterion: str,
        options: dict[str, Any],
    ) -> None:
        self.data, self.criterion, self.options = data, criterion, options
        has_default_starts = not {"init", "n_init"} & set(options)
        self.screens = has_default_starts and criterion != "held-out" and len(models) > 1
        self.fits: list[list[Fits]] = [[] for _ in models]
        self.places = [np.full(len(data), -1) for _ in models]
        self.scores = np.full((len(data), len(models)), np.nan)
        numbers = {(id(family), k): index for index, (family, k) in enumerate(models)}
        # For each model, the index of the model with the same family and one component fewer.
        self.smaller = [numbers.get((id(family), k - 1)) for family, k in models]

        self.fit_sets = partial(
            fit_sets, counted=_counted(data, [candidate for candidate, _ in models])
        )

        best = np.full(len(data), np.inf)
        centers: dict[int, dict[Any, Any]] = {k: {} for _, k in models}
        order = sorted(range(len(models)), key=lambda index: models[index][1])
        for index in tracked(options.pop("progress", False), order, desc="select", unit=" models"):
            family, k = models[index]
            centers.pop(k - 1, None)
            if self.screens:
                fits = self._screened(index, family, k, best, centers[k])
            else:
                fits = self.fit_sets(data, family, k, options, comparison=Comparison())
            self.fits[index], self.scores[:, index] = [fits], self._scores(fits)
            best = np.fmin(best, self.scores[:, index])
        if self.screens:
            self._search_promising()

    def _scores(self, fits: Fits) -> Floats:
        """Return each fit's criterion, penalised for spurious components, or NaN if unusable."""
        if self.criterion == "held-out":
            values = held_out(fits, self.options)
        else:
            values = getattr(fits, self.criterion) + 2 * fits._outcome.spurious
        return np.where(usable(fits) & np.isfinite(values), values, np.nan)

    @property
    def _screening(self) -> dict[str, Any]:
        """The fit options for screening: a loose tolerance, and few iterations."""
        most = min(policy.SCREENING_ITERATIONS, self.options.get("max_iter", np.inf))
        return self.options | {"tol": policy.SCREENING_TOL, "max_iter": most}

    def _screened(
        self, index: int, family: Family, k: int, bar: Floats, centers: dict[Any, Any]
    ) -> Fits:
        """Screen model `index` on all data sets, also starting from its fits with k - 1 components.

        `bar` is each data set's best score so far, and `centers` caches the starting centers.
        """
        earlier = layout = None
        if (smaller := self.smaller[index]) is not None:
            earlier = np.where(self._has_declined(smaller)[:, None], np.nan, self._thetas(smaller))
            layout = self.fits[smaller][0]._layout
        comparison = Comparison(bar, self.criterion == "aic", earlier, layout, centers)
        return self.fit_sets(self.data, family, k, self._screening, comparison=comparison)

    def _has_declined(self, index: int) -> Mask:
        """Mark the data sets in which each of model `index`'s last two components worsened the
        score.

        Splitting that model again would take a third of the screening time, and find nothing that
        those two steps could not.
        """
        declines = np.ones(len(self.data), bool)
        for _ in range(2):
            if (smaller := self.smaller[index]) is None:
                return np.zeros_like(declines)
            declines &= self.scores[:, index] > self.scores[:, smaller]
            index = smaller
        return declines

    def _thetas(self, index: int) -> Floats:
        """Return the parameter vectors of model `index`'s screened fits, with NaN for irregular
        ones.
        """
        outcome = self.fits[index][0]._outcome
        if not np.count_nonzero(outcome.condition):
            return outcome.theta
        return np.where(outcome.condition.any(axis=1, keepdims=True), np.nan, outcome.theta)

    def _lower_bounds(self) -> Floats:
        """Return the lowest score `(data sets, models)` that the full search may reach for each
        model.

        Where the model with one more component has a much higher likelihood, it may have found a
        cluster that the smaller model has missed. Starts from the larger fit show whether it has.
        """
        outcomes = [fits[0]._outcome for fits in self.fits]
        n_params = np.column_stack([outcome.n_params for outcome in outcomes])
        total = None if self.criterion == "aic" else outcomes[0].total[:, None]
        penalty = criterion_of(np.zeros(1), n_params, total)
        counts = np.array([fits[0]._layout.k for fits in self.fits])
        # A model with one component has no other local optima.
        margins = np.where(counts > 1, margin(penalty, counts), policy.LEAST_SEARCH_GAIN)
        lower_bounds: Floats = self.scores - margins
        best = np.fmin.reduce(self.scores, axis=1)
        for larger, index in enumerate(self.smaller):
            if index is None:
                continue
            as_likely = self.scores[:, larger] - penalty[:, larger] + penalty[:, index]
            may_win = (as_likely <= best) & ~(lower_bounds[:, index] <= best)
            if counts[index] == 1:
                may_win &= outcomes[index].status != CONVERGED
            if len(sets := may_win.nonzero()[0]):
                earlier, layout = self._thetas(larger)[sets], self.fits[larger][0]._layout
                comparison = Comparison(best[sets], self.criterion == "aic", earlier, layout)
                scores = self._scores(self._refitted(index, sets, self._screening, comparison))
                lower_bounds[sets, index] = np.fmin(
                    lower_bounds[sets, index], scores - margins[sets, index]
                )
        return lower_bounds

    def _search_promising(self) -> None:
        """Run the full search for every model whose lower bound does not exceed the best score.

        Each data set's models are searched in the order of their screened scores, since a search
        that improves on the best score may make the later ones unnecessary.
        """
        searched, screened = np.zeros(self.scores.shape, bool), self.scores.copy()
        lower_bounds = self._lower_bounds()
        while True:
            best = np.fmin.reduce(self.scores, axis=1, keepdims=True)
            if not (new := ~(lower_bounds > best) & ~np.isnan(lower_bounds) & ~searched).any():
                return
            first = np.where(new, np.nan_to_num(screened, nan=1e300), np.inf).argmin(axis=1)
            new &= np.arange(new.shape[1]) == first[:, None]
            for index in np.flatnonzero(new.any(axis=0)).tolist():
                sets = new[:, index].nonzero()[0]
                self._search(index, sets, Comparison())
                # The screened fit, grown from a smaller model, may be better than the search's.
                is_behind = ~(self.scores[sets, index] < screened[sets, index] + _SAME)
                is_behind &= np.isfinite(self._thetas(index)[sets, 0] + screened[sets, index])
                if len(sets := sets[is_behind]):
                    earlier, layout = self._thetas(index)[sets], self.fits[index][0]._layout
                    self._search(index, sets, Comparison(earlier=earlier, layout=layout))
            searched |= new

    def _refitted(
        self, index: int, sets: Indices, options: dict[str, Any], comparison: Comparison
    ) -> Fits:
        """Fit model `index` again to the data sets `sets`, with these options."""
        model, data = self.fits[index][0]._options.specification, _some(self.data, sets)
        return self.fit_sets(
            data, model.family, model.k, options, sized=True, comparison=comparison
        )

    def _search(self, index: int, sets: Indices, comparison: Comparison) -> None:
        """Run the full search for model `index` on the data sets `sets`, and store the results."""
        (first, *before), places = self.fits[index], self.places[index]
        fits = self._refitted(index, sets, self.options, comparison)
        self.scores[sets, index] = self._scores(fits)
        places[sets] = np.arange(len(sets)) + sum(map(len, before))
        if before:
            sets = (places >= 0).nonzero()[0]
            outcome = Outcome.joined([before[0]._outcome, fits._outcome]).take(places[sets])
            fits = Fits._of(_some(first._data, sets), fits._options, outcome)
            places[sets] = np.arange(len(sets))
        self.fits[index][1:] = [fits]

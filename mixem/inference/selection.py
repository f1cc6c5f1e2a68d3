"""Model selection: choosing among families and numbers of components."""

import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Literal, Unpack, get_args

import numpy as np

from mixem._support import checks, text
from mixem._support.conditions import COLLAPSED
from mixem._support.types import Array, Mask
from mixem._support.warnings import ConvergenceWarning, DegenerateWarning, warn
from mixem.data.sets import DataSets, as_data_sets
from mixem.families import Family
from mixem.families.composite.family_list import checked_family
from mixem.fitting.automatic import resolved, resolved_sets
from mixem.fitting.fit import DEFAULT_FAMILY, as_data
from mixem.fitting.options import FitOptions
from mixem.fitting.results.doubts import warn_of_doubts
from mixem.fitting.results.fits import Fits
from mixem.inference.chosen import Selection, Selections  # released pickles find them here
from mixem.inference.contest import CandidateFits
from mixem.inference.state_selection import select_states
from mixem.solvers.iterate import DEGENERATE

Criterion = Literal["bic", "aic", "icl", "held-out"]
CRITERIA = get_args(Criterion)
_DEFAULT_K = range(1, 10)
_PASSED_OVER = (
    "models with a higher likelihood were passed over, since a component of theirs collapsed "
    "without a floor: k may be too low"
)


def _models(candidates: Any, k: Any) -> list[tuple[Family, int]]:
    """Return the (family, k) pairs to fit. A candidate that is a list of families sets its k."""
    counts = [checks.integer("k", count, 1) for count in (k if isinstance(k, Iterable) else [k])]
    given = candidates if isinstance(candidates, list | tuple) else [candidates]
    families = [checked_family(candidate) for candidate in given]
    if k is not _DEFAULT_K and families and all(listed for _, listed in families):
        raise ValueError(
            "k has no use, since each candidate is a list of families that sets the number of "
            "components: leave k out"
        )
    models = [
        (family, count) for family, listed in families for count in ([listed] if listed else counts)
    ]
    if not models:
        raise ValueError("candidates and k must not be empty")
    return models


def _selected(
    data: DataSets, candidates: Any, k: Any, criterion: str, options: dict[str, Any]
) -> Selections:
    """Fit every candidate model to every data set, and choose the best by `criterion`."""
    checks.one_of("criterion", criterion, CRITERIA)
    models = _models(candidates, k)
    if not isinstance(seed := checks.checked_seed(options.get("seed", 0)), int):
        # Use one integer seed, so that all models have the same folds.
        options["seed"] = int(np.random.default_rng(seed).integers(1 << 63))
    if k is _DEFAULT_K and data.sample.label is not None:
        classes = data.sample.label.max(initial=0) + 1
        models = [model for model in models if model[1] >= classes] or models
    if not isinstance(options.get("init", "auto"), str) or options.get("callback") is not None:
        raise ValueError("in a selection, init must name a strategy, and there is no callback")
    candidate_fits = CandidateFits(data, models, criterion, options)
    fits, places, scores = candidate_fits.fits, candidate_fits.places, candidate_fits.scores
    lowest = np.nan_to_num(scores, nan=np.inf).argmin(axis=1)
    chosen = np.where(np.isnan(scores).all(axis=1), -1, lowest)

    def gathered(value: Callable[[Fits], Array]) -> Array:
        """Return `value` of each model's best fit to each data set, as `(data sets, models)`."""
        columns = [np.array(value(each[0])) for each in fits]
        for column, each, place in zip(columns, fits, places, strict=True):
            if len(each) > 1:
                column[place >= 0] = value(each[-1])[place[place >= 0]]
        return np.column_stack(columns)

    sets, status = np.arange(len(data)), gathered(lambda batch: batch._outcome.status)
    warns = gathered(lambda batch: batch._outcome.has_warning(slice(None)))
    collapsed = gathered(lambda batch: (batch._outcome.condition == COLLAPSED).any(axis=1))
    plain = gathered(operator.attrgetter("bic" if criterion == "held-out" else criterion))
    # The table shows the criterion without the penalty for spurious components.
    if criterion != "held-out":
        scores = np.where(np.isnan(scores) | (plain < plain[sets, lowest, None]), np.nan, plain)
    selections = Selections()
    selections._set(
        criterion=criterion,
        keys=data.keys,
        k=np.array([*(count for _, count in models), 0])[chosen],
        family=[None if index < 0 else models[index][0] for index in chosen],
        scores=scores,
        _fits=fits,
        _places=places,
        _quick=candidate_fits.screens,
        _rests=(chosen >= 0) & ((status == DEGENERATE) | warns)[sets, lowest],
        _passed_over=(chosen >= 0) & (collapsed & (plain < plain[sets, lowest, None])).any(axis=1),
    )
    return selections


def select(
    data: Any,
    candidates: Family | Sequence[Any] | Literal["auto"] = DEFAULT_FAMILY,
    k: int | Iterable[int] = _DEFAULT_K,
    *,
    n_states: int | Iterable[int] | None = None,
    criterion: Criterion = "bic",
    **options: Unpack[FitOptions],
) -> Selection:
    """Fit each candidate with each k, or state spaces of several sizes, and choose by a criterion.

    Parameters
    ----------
    data
        As in `fit`.
    candidates
        A family, or a list of whatever `fit` takes as its family. Or "auto" by itself, as in `fit`.
    k
        The numbers of components to try.
    n_states
        In place of `candidates` and `k`: the sizes of state spaces to try, each as in
        `fit_state_space(data, n_states)`, with its options. The table has them as `k`. The
        criterion must then be "bic" or "aic".
    criterion
        "bic", "aic", "icl", or "held-out" for five-fold cross-validation. Lower is better.
    **options
        The options of `fit`, except `callback` and `checkpoint`. `init` must name a strategy.

    Returns
    -------
    Selection
        The best Fit, and a table of all the models.

    Raises
    ------
    ValueError
        If no model can be chosen.

    Notes
    -----
    Each model first gets a few short runs, and only those that may win get the full search. The
    others have the status "screened". Give `init` or `n_init` to treat all alike.

    Examples
    --------
    >>> import mixem
    >>> x = mixem.datasets.faithful()
    >>> selection = mixem.select(x, [mixem.Normal("tied"), mixem.Normal()], k=range(1, 4))
    >>> selection.best.model.family, selection.best.model.k
    (Normal(covariance='tied'), 3)
    >>> mixem.select(mixem.datasets.nile(), n_states=[1, 2]).best.model
    <StateSpace: n_states=1, d=1>
    """
    if n_states is not None:
        if candidates is not DEFAULT_FAMILY or k is not _DEFAULT_K:
            raise ValueError(
                "n_states chooses among state spaces, and candidates and k among mixtures: give "
                "only one or the other. For hidden Markov models, use k with latent=Markov()"
            )
        return select_states(data, n_states, criterion, {**options})
    data, candidates = resolved(data, candidates)
    listed = candidates if isinstance(candidates, list | tuple) else [candidates]
    sample = as_data(data, [checked_family(candidate)[0] for candidate in listed])
    if sample._source is not None and criterion == "held-out":
        raise ValueError("'held-out' needs all rows in memory, and these data are read in chunks")
    selections = _selected(DataSets.of_one(sample), candidates, k, criterion, {**options})
    selection = selections[0]
    warn_of_doubts(selections._families(), sample)
    best = selection.best
    if best.status == "degenerate" or best._has_warning:
        warn(f"in the chosen fit, {best.message}", DegenerateWarning)
    elif not best.converged:
        warn(f"the chosen fit is {best.message}", ConvergenceWarning)
    if selections._passed_over[0]:
        warn(_PASSED_OVER, DegenerateWarning)
    return selection


def select_many(
    datasets: Any,
    candidates: Family | Sequence[Any] | Literal["auto"] = DEFAULT_FAMILY,
    k: int | Iterable[int] = _DEFAULT_K,
    *,
    by: Any = None,
    criterion: Criterion = "bic",
    **options: Unpack[FitOptions],
) -> Selections:
    """Choose a family and a number of components for each of many data sets, as `select` does.

    Parameters
    ----------
    datasets, by
        As in `fit_many`.
    candidates, k, criterion, **options
        As in `select`.

    Returns
    -------
    Selections
        Each data set's best `k` and `family`, and by index its Selection. `table`, `predict`,
        `posterior` and `logpdf` use each data set's best model, and `mixem.save` keeps those
        models.

    Examples
    --------
    >>> import numpy as np
    >>> import mixem
    >>> sets = np.random.default_rng(0).normal(size=(2, 200))
    >>> sets[1, :80] += 6
    >>> selections = mixem.select_many(sets, k=[1, 2, 3])
    >>> selections.k.tolist(), selections.table["weights[1]"].round(1).tolist()
    ([1, 2], [nan, 0.4])
    >>> selections.predict(np.array([[0, 6], [0, 6]])).tolist()
    [[0, 0], [0, 1]]
    """
    if "n_states" in options:
        raise TypeError(
            "select_many is for mixtures: call select(series, n_states=...) for each series"
        )
    datasets, by, candidates = resolved_sets(datasets, by, candidates)
    data = as_data_sets(datasets, by)
    selections = _selected(data, candidates, k, criterion, {**options})
    warn_of_doubts(selections._families(), data)

    def warn_of(affected: Mask, finding: str, category: type[Warning], why: Any) -> None:
        if len(sets := np.flatnonzero(affected)):
            warn(text.some_sets(selections.keys, sets, finding) + why(int(sets[0])), category)

    warn_of(selections.k == 0, "have no model", ConvergenceWarning, lambda _: "")
    warn_of(
        selections._rests, "have a degenerate fit as their best", DegenerateWarning,
        lambda index: f": {selections._fit_of(index).best.message}",
    )  # fmt: skip
    warn_of(
        selections._passed_over, "may have more components", DegenerateWarning,
        lambda _: f": {_PASSED_OVER}",
    )  # fmt: skip
    return selections

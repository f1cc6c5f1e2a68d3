"""Batches of state spaces and of mixed models. Their sets are fitted one at a time."""

import operator
from collections import Counter
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NoReturn, SupportsIndex

import numpy as np

from mixem._support import checks
from mixem._support.immutable import Immutable
from mixem._support.progress import tracked
from mixem._support.text import some_sets
from mixem._support.types import Array, Floats
from mixem._support.warnings import ConvergenceWarning, DegenerateWarning, is_muted, warn
from mixem.data.sample import Sample
from mixem.data.sets import DataSets
from mixem.fitting.continuous import ContinuousFit
from mixem.fitting.mixed.fit import fit_mixed
from mixem.fitting.results.fit import Fit
from mixem.fitting.results.fits import Fits
from mixem.fitting.state_space.fit import fit_state_space
from mixem.models.continuous import ContinuousModel
from mixem.models.state_space import StateSpace

PASSED_ON = ("init", "fixed", "method", "tol", "max_iter", "seed", "threads")


class _Unfitted(ContinuousFit):
    log_likelihood = aic = bic = float("nan")
    status, n_iter, n_passes, n_params, _total = "failed", 0, 0, 0, 0.0
    trace, _model, _warning = np.zeros(0), None, None

    def __init__(self, message: str) -> None:
        self._set(message=message)

    def __repr__(self) -> str:
        return f"<Fit that failed: {self.message}>"

    def _account(self) -> list[str]:
        return [self._ending()]


def _by_set(name: str) -> Any:
    return property(lambda fits: np.array([getattr(fit, name) for fit in fits._fits]))


class ContinuousFits(Fits):
    _fits: list[ContinuousFit]
    _start: ContinuousModel
    log_likelihood, aic, bic, icl = map(_by_set, ["log_likelihood", "aic", "bic", "icl"])
    status, converged, approximate = map(_by_set, ["status", "converged", "approximate"])
    n_iter, n_passes = map(_by_set, ["n_iter", "n_passes"])

    def __init__(self, keys: Array, fits: list[ContinuousFit], start: ContinuousModel) -> None:
        self._set(keys=keys, _fits=fits, _start=start)

    __setstate__ = Immutable.__setstate__

    def __getitem__(self, index: SupportsIndex) -> Fit:
        return self._fits[operator.index(index)]

    def __repr__(self) -> str:
        found = (f"{count:,} {name}" for name, count in Counter(self.status.tolist()).items())
        return f"<Fits of {self._start._kind}: {', '.join(found)}>"

    @property
    def n_params(self) -> int:
        return max(fit.n_params for fit in self._fits)

    @property
    def _thetas(self) -> Floats:
        none = np.full(len(self._start._theta), np.nan)
        return np.array([none if fit._model is None else fit._model._theta for fit in self._fits])

    @property
    def params(self) -> dict[str, Any]:
        return self._start._shaped(self._thetas)

    @property
    def _totals(self) -> Floats:
        return np.array([fit._total for fit in self._fits])

    def _entries(self) -> dict[str, Array]:
        return dict(zip(self._start._layout.names(), self._thetas.T, strict=True))

    @property
    def weights(self) -> NoReturn:
        raise AttributeError(f"{self._start._kind} has no weights")

    def _by_row(self, datasets: Any, by: Any, output: str) -> NoReturn:
        raise ValueError(f"for {self._start._kind}, use the members of each fits[i].model")


def _fit_one(fit: Callable[[Sample], Any], sample: Sample | str) -> Any:
    if isinstance(sample, str):
        return _Unfitted(sample)
    before = is_muted.set(True)  # warnings come once, for all sets
    try:
        return fit(sample)
    except ValueError as error:
        return _Unfitted(str(error))
    finally:
        is_muted.reset(before)


def fit_each(data: DataSets, given: dict[str, Any]) -> Fits:
    """`given` has the options of `fit_many`."""
    start, executor = given["init"], given["executor"]
    fit = fit_state_space if isinstance(start, StateSpace) else fit_mixed
    one = partial(_fit_one, partial(fit, **{name: given[name] for name in PASSED_ON}))
    samples = (data.faults.get(index) or data.sample_of(index) for index in range(len(data)))
    results: Iterable[ContinuousFit] = map(one, samples)
    if executor is not None:
        results = (future.result() for future in [executor.submit(one, s) for s in samples])
    is_shown = checks.flag("progress", given["progress"])
    fits = list(tracked(is_shown, results, total=len(data), desc="fit_many", unit=" sets"))
    if all(fit._model is None for fit in fits):  # as for an option that suits none
        raise ValueError(f"no data set can be fitted; the first because {fits[0].message}")
    for category in (ConvergenceWarning, DegenerateWarning):
        if len(sets := np.flatnonzero([fit._category is category for fit in fits])):
            warn(f"{some_sets(data.keys, sets)}: {fits[sets[0]].message}", category)
    return ContinuousFits(data.keys, fits, start)

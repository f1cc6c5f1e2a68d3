"""Batches of state spaces and of mixed models.

The sets are fitted in blocks. A block is one compiled problem, whose results are arrays, and a
set's Fit is made when it is asked for. Only a mixed model whose E-step is in Python is fitted one
set at a time.
"""

from collections.abc import Callable, Iterator
from dataclasses import fields
from functools import cached_property, partial
from typing import Any, NamedTuple, NoReturn, Self, cast

import numpy as np

from mixem._support import checks
from mixem._support.immutable import read_only
from mixem._support.progress import progress_bar
from mixem._support.text import some_sets
from mixem._support.types import Array, Floats, Indices
from mixem._support.warnings import warn
from mixem.data.batch import bounds_of, runs
from mixem.data.conform import in_columns
from mixem.data.sample import Sample
from mixem.data.sets import DataSets
from mixem.fitting.blocks import results_from
from mixem.fitting.continuous import (
    WARNINGS,
    ContinuousFit,
    ContinuousProblem,
    Estimates,
    ForMixturesError,
)
from mixem.fitting.mixed.columns import observed
from mixem.fitting.mixed.problem import MixedOptions, MixedProblem
from mixem.fitting.results.base import Results
from mixem.fitting.results.diagnosis import NO_START
from mixem.fitting.results.fits import Fits
from mixem.fitting.state_space.problem import StateSpaceOptions, StateSpaceProblem
from mixem.models.continuous import ContinuousModel
from mixem.models.mixed.model import MixedModel
from mixem.models.state_space import StateSpace
from mixem.solvers.iterate import FAILED, STATUSES

_PASSED_ON = ("init", "fixed", "method", "tol", "max_iter", "seed", "threads")
# Blocks are large enough to share Python's overhead, and small enough that memory does not grow
# with the batch. A solver in Python keeps some forty copies of each model, and a mixed
# model's point has a matrix over its entries.
_BLOCK_VALUES, _COPIES = 1 << 22, 40
_FEWEST_BLOCKS = 32  # for a progress bar, and so that every worker of an executor has some

# Makes the problem from a Sample and the bounds of the sets in it.
Prepare = Callable[[Sample, Indices], ContinuousProblem]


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


class _Block(NamedTuple):
    """The results of some sets. Each set is in one of the two."""

    sets: Indices
    estimates: Estimates | None
    fits: dict[int, ContinuousFit]


def _joined(blocks: list[_Block], count: int, size: int) -> Estimates:
    """Of all sets. `size` is that of a theta."""
    parts = [(block.sets, block.estimates) for block in blocks if block.estimates is not None]
    whole = Estimates(
        theta=np.full((count, size), np.nan),
        log_likelihood=np.full(count, np.nan),
        status=np.full(count, FAILED, np.int8),
        warning=np.zeros(count, np.int8),
        approximate=np.zeros(count, bool),
        total=np.zeros(count),
        form=np.zeros(count, np.intp),
        n_passes=np.zeros(count, np.intp),
        details=np.zeros((count, parts[0][1].details.shape[1] if parts else 0)),
        trace_size=np.zeros(count, np.intp),
        traces=np.zeros(0),
    )
    for sets, part in parts:
        for name in [field.name for field in fields(whole)][:-1]:
            getattr(whole, name)[sets] = getattr(part, name)
    fits = {index: fit for block in blocks for index, fit in block.fits.items()}
    sizes = whole.trace_size.copy()
    for index, fit in fits.items():
        whole.theta[index] = np.nan if fit._model is None else fit._model._theta
        whole.log_likelihood[index], whole.total[index] = fit.log_likelihood, fit._total
        whole.status[index], whole.approximate[index] = STATUSES.index(fit.status), fit.approximate
        whole.warning[index], whole.form[index] = WARNINGS.index(fit._category), -1 - index
        whole.n_passes[index], whole.trace_size[index] = fit.n_passes, len(fit.trace)
    starts = bounds_of(whole.trace_size)
    whole.traces = np.zeros(starts[-1])
    for sets, part in parts:
        is_kept = whole.trace_size[sets] == sizes[sets]  # or else its start was invalid
        places = runs(starts[sets], whole.trace_size[sets])
        whole.traces[places] = part.traces[is_kept.repeat(part.trace_size)]
    return whole


def _of_sets(whole: Estimates, sets: Indices) -> Estimates:
    by_set = {f.name: getattr(whole, f.name)[sets] for f in fields(whole) if f.name != "traces"}
    places = runs(bounds_of(whole.trace_size)[sets], whole.trace_size[sets])
    return Estimates(**by_set, traces=whole.traces[places])


@Fits.register
class ContinuousFits(Results[ContinuousFit]):
    """It counts as `Fits` without inheriting what is for mixtures."""

    _start: ContinuousModel
    _outcome: Estimates
    _made: dict[int, ContinuousFit]  # of the sets that failed, or were fitted one at a time
    _data: DataSets
    _prepare: Prepare

    def __init__(self, keys: Array, start: ContinuousModel, blocks: list[_Block]) -> None:
        made = {index: fit for block in blocks for index, fit in block.fits.items()}
        outcome = _joined(blocks, len(keys), len(start._theta))
        self._set(keys=keys, _start=start, _outcome=outcome, _made=made)

    @classmethod
    def _of_fits(cls, keys: Array, start: ContinuousModel, fits: list[ContinuousFit]) -> Self:
        return cls(keys, start, [_Block(np.zeros(0, np.intp), None, dict(enumerate(fits)))])

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_fits" in state:  # a released pickle has a Fit for each set
            state = vars(self._of_fits(state["keys"], state["_start"], state["_fits"]))
        self._set(**state)

    def __getattr__(self, name: str) -> NoReturn:
        if name not in ("weights", "boundaries", "logpdf", "posterior", "predict"):
            raise AttributeError(f"the Fits have no attribute {name!r}")
        raise ForMixturesError(
            f"{name} is for mixtures: for {self._start._kind}, use the members of each "
            "fits[i].model"
        )

    def __repr__(self) -> str:
        return f"<Fits of {self._start._kind}: {self._status_counts()}>"

    def _fit_of(self, number: int) -> ContinuousFit:
        if number in self._made:
            fit = self._made[number]
            if fit._model is None or "_data" in vars(fit):
                return fit
            sample = self._data.sample_of(number)
            return fit._with(_data=_fitted_rows(fit._model, sample), _all_rows=sample)
        sample = self._data.sample_of(number)
        problem = self._prepare(sample, np.array([0, len(sample)]))
        return problem.fit_of(self._outcome, number, True)

    def _fitted_data(self) -> DataSets:
        if "_data" not in vars(self) or self._data.form == "remote":
            raise ValueError(
                "this needs the fitted rows in memory, and the batch was loaded from a file or an "
                "earlier release's pickle, or fitted on Dask's workers: fit data in memory, with "
                "the batch as init"
            )
        return self._data

    def _model_of(self, number: int) -> ContinuousModel:
        model: ContinuousModel = (self._made.get(number) or self._fit_of(number)).model
        return model

    def _take(self, sets: Indices) -> Self:
        made = {new: self._made[old] for new, old in enumerate(sets.tolist()) if old in self._made}
        data = {"_data": self._data.take(sets)} if "_data" in vars(self) else {}  # see __setstate__
        outcome = _of_sets(self._outcome, sets)
        return self._with_keys(self.keys[sets], _outcome=outcome, _made=made, **data)

    @cached_property
    def _n_params(self) -> Indices:
        _, firsts, places = np.unique(self._outcome.form, return_index=True, return_inverse=True)
        fits = (self._made.get(first) or self._fit_of(first) for first in firsts.tolist())
        counts: Indices = np.array([fit.n_params for fit in fits], np.intp)[places]
        return counts

    @property
    def icl(self) -> Floats:
        return np.full(len(self), np.nan)

    @property
    def params(self) -> dict[str, Any]:
        return self._start._shaped(read_only(self._outcome.theta))

    def _entries(self) -> dict[str, Array]:
        return dict(zip(self._start._layout.names(), read_only(self._outcome.theta).T, strict=True))


def _fitted_rows(model: ContinuousModel, sample: Sample) -> Sample:
    """A set's rows, as the Fit with that model refers to them."""
    if isinstance(model, MixedModel):
        return observed(model._conformed(sample), np.array([0, len(sample)]), model.response)[0]
    return in_columns(sample, model._d, model.columns, "init")


def _faults(prepare: Prepare, data: DataSets, first: int, stop: int) -> dict[int, str]:
    """Why each of those sets cannot be fitted, where it cannot. They are found by bisection."""
    part = data.part(first, stop)
    try:
        prepare(part.sample, part.bounds)
    except ValueError as error:
        if stop - first == 1:
            return {first: str(error)}
        middle = (first + stop) // 2
        return _faults(prepare, data, first, middle) | _faults(prepare, data, middle, stop)
    return {}


def _without(data: DataSets, faults: dict[int, str]) -> tuple[Indices, DataSets]:
    sets = np.delete(np.arange(len(data)), list(faults))
    return sets, data.take(sets) if faults else data


def _fit_block(prepare: Prepare, is_compiled: bool, first: int, data: DataSets) -> _Block:
    """`first` is the number of its first set in the batch. Unless the problem `is_compiled`, the
    block has one set."""
    is_matrix, data = data.form == "columns", data.in_memory()
    faults, estimates, fits = dict(data.faults), None, {}
    sets, usable = _without(data, faults)
    try:
        problem = prepare(usable.sample, usable.bounds) if len(sets) else None
    except ValueError:
        faults |= {int(sets[i]): why for i, why in _faults(prepare, usable, 0, len(sets)).items()}
        sets, usable = _without(data, faults)
        problem = prepare(usable.sample, usable.bounds) if len(sets) else None
    if problem is not None:
        estimates = problem.estimates(problem.solve(None), True)
        invalid = sets[~np.isfinite(estimates.log_likelihood)].tolist()
        faults |= dict.fromkeys(invalid, problem.invalid_start)
        if not (is_compiled or invalid):
            fits, estimates = {first: problem.fit_of(estimates, 0, True)}, None
            if is_matrix:  # whose columns are not kept dense, but are read again when needed
                del vars(fits[first])["_data"]
                vars(fits[first]).pop("_all_rows", None)
    failed = {first + index: _Unfitted(why) for index, why in faults.items()}
    return _Block(first + sets, estimates, {**fits, **failed})


def _cuts(data: DataSets, size: int, most: int) -> Iterator[tuple[int, DataSets]]:
    """Blocks of at most so many sets, for thetas of that size, each with its first set's number."""
    sample, first = data.sample, 0
    width = sample.x.shape[1] + (0 if sample.covariates is None else size)
    most = min(most, data.block_size, _BLOCK_VALUES // (size * (_COPIES + size)))
    while first < len(data):
        filled = data.bounds.searchsorted(data.bounds[first] + _BLOCK_VALUES // width, "right") - 1
        stop = max(first + 1, min(first + most, int(filled)))
        yield first, data.portable(first, stop)
        first = stop


def passed_on(start: object) -> tuple[str, ...]:
    """The options of `fit_many` that the fit of such a model takes."""
    return (*_PASSED_ON, "equal") if isinstance(start, StateSpace) else _PASSED_ON


def _preparer(given: dict[str, Any]) -> tuple[Prepare, bool]:
    """And whether its problems run without Python."""
    options = {name: given[name] for name in passed_on(given["init"])}
    if isinstance(start := given["init"], StateSpace):
        return partial(StateSpaceProblem, StateSpaceOptions.checked(None, **options)), True
    checked = MixedOptions.checked(start.response, (), **options)
    return partial(MixedProblem, checked), not checked.is_simulated(start) and start._n_factors == 1


def _fit_from(given: dict[str, Any], number: int, data: DataSets) -> _Block:
    """One set, from its own start. The kernels take one start for all the sets of a problem."""
    if given["init"] is None:
        return _Block(np.zeros(0, np.intp), None, {number: _Unfitted(NO_START)})
    return _fit_block(_preparer(given)[0], False, number, data)


def fit_each(data: DataSets, given: dict[str, Any], starts: Iterator[Any] | None) -> Fits:
    """`given` has the options of `fit_many`. `starts` has a model or None for each set."""
    start, executor = given["init"], given["executor"]
    if executor is not None and given["threads"] is None:
        given = given | {"threads": 1}  # a worker has a task on each core already
    (prepare, is_compiled), is_shown = _preparer(given), checks.flag("progress", given["progress"])
    most = -(-len(data) // _FEWEST_BLOCKS) if is_shown or executor is not None else len(data)
    cuts = _cuts(data, len(start._theta), most if is_compiled and starts is None else 1)
    if starts is None:
        calls = (partial(_fit_block, prepare, is_compiled, *cut) for cut in cuts)
    else:
        options = {name: given[name] for name in passed_on(start)}
        calls = (
            partial(_fit_from, options | {"init": model}, *cut)
            for model, cut in zip(starts, cuts, strict=True)
        )
    blocks = []
    with progress_bar(is_shown, total=len(data), desc="fit_many", unit=" sets") as bar:
        for block in (
            (call() for call in calls) if executor is None else results_from(executor, calls)
        ):
            blocks.append(block)
            if bar is not None:
                bar.update(len({*block.sets.tolist(), *block.fits}))
    fits = ContinuousFits(data.keys, start, blocks)._with(_data=data, _prepare=prepare)
    if np.isnan(fits.log_likelihood).all():  # as for an option that suits none
        raise ValueError(f"no data set can be fitted; the first because {fits[0].message}")
    for number, category in enumerate(WARNINGS):
        if category is not None and len(sets := np.flatnonzero(fits._outcome.warning == number)):
            warn(f"{some_sets(data.keys, sets)}: {fits[sets[0]].message}", category)
    return cast(Fits, fits)

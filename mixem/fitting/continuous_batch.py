"""`fit_many` for state spaces and mixed models.

The data sets are fitted in blocks. A block is one compiled problem whose results are arrays, and a
data set's Fit is built on request. A mixed model whose E-step is in Python, or a batch with a start
for each data set, is fitted one data set at a time.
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
# with the batch. A solver in Python keeps about forty copies of each model, and a mixed model's
# point holds a square matrix over its parameters.
_BLOCK_VALUES, _COPIES = 1 << 22, 40
_FEWEST_BLOCKS = 32  # for a progress bar, and so that every worker of an executor has some

# Builds the problem from a Sample and the bounds of the data sets in it.
Prepare = Callable[[Sample, Indices], ContinuousProblem]


class _Unfitted(ContinuousFit):
    """The result for a data set that could not be fitted. It has only a message with the cause."""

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
    """The results for one block of data sets.

    `estimates` has a row for each of `sets`. `fits` holds, by index in the batch, the ready-made
    Fits of the data sets that failed or were fitted one at a time. Those take precedence.
    """

    sets: Indices
    estimates: Estimates | None
    fits: dict[int, ContinuousFit]


def _joined(blocks: list[_Block], count: int, size: int) -> Estimates:
    """Merge the blocks' results into Estimates for all `count` data sets.

    `size` is the length of a parameter vector.
    """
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
        is_kept = whole.trace_size[sets] == sizes[sets]  # False where the start was invalid
        places = runs(starts[sets], whole.trace_size[sets])
        whole.traces[places] = part.traces[is_kept.repeat(part.trace_size)]
    return whole


def _of_sets(whole: Estimates, sets: Indices) -> Estimates:
    """Return the estimates of only the data sets `sets`, in that order."""
    by_set = {f.name: getattr(whole, f.name)[sets] for f in fields(whole) if f.name != "traces"}
    places = runs(bounds_of(whole.trace_size)[sets], whole.trace_size[sets])
    return Estimates(**by_set, traces=whole.traces[places])


@Fits.register
class ContinuousFits(Results[ContinuousFit]):
    """The results of `fit_many` for state spaces or mixed models.

    It is registered as a virtual subclass of `Fits`, so it does not inherit the members that are
    only for mixtures.
    """

    _start: ContinuousModel
    _outcome: Estimates
    # The Fits of data sets that failed or were fitted one at a time.
    _made: dict[int, ContinuousFit]
    _data: DataSets
    _prepare: Prepare

    def __init__(self, keys: Array, start: ContinuousModel, blocks: list[_Block]) -> None:
        made = {index: fit for block in blocks for index, fit in block.fits.items()}
        outcome = _joined(blocks, len(keys), len(start._theta))
        self._set(keys=keys, _start=start, _outcome=outcome, _made=made)

    @classmethod
    def _of_fits(cls, keys: Array, start: ContinuousModel, fits: list[ContinuousFit]) -> Self:
        """Build the batch from a ready-made Fit for each data set."""
        return cls(keys, start, [_Block(np.zeros(0, np.intp), None, dict(enumerate(fits)))])

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_fits" in state:  # pickles of earlier releases have a Fit for each data set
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
    """Return a data set's rows in the form in which the Fit of `model` stores them.

    For a mixed model, that leaves out the rows that carry no information.
    """
    if isinstance(model, MixedModel):
        return observed(model._conformed(sample), np.array([0, len(sample)]), model.response)[0]
    return in_columns(sample, model._d, model.columns, "init")


def _failure_causes(prepare: Prepare, data: DataSets, first: int, stop: int) -> dict[int, str]:
    """Find which data sets from `first` to `stop` cannot be fitted, by bisection.

    Return a dict from the index of each such data set to its error message.
    """
    part = data.part(first, stop)
    try:
        prepare(part.sample, part.bounds)
    except ValueError as error:
        if stop - first == 1:
            return {first: str(error)}
        middle = (first + stop) // 2
        return _failure_causes(prepare, data, first, middle) | _failure_causes(
            prepare, data, middle, stop
        )
    return {}


def _without(data: DataSets, causes: dict[int, str]) -> tuple[Indices, DataSets]:
    """Return the indices of the data sets that are not keys of `causes`, and those data sets."""
    sets = np.delete(np.arange(len(data)), list(causes))
    return sets, data.take(sets) if causes else data


def _fit_block(prepare: Prepare, is_compiled: bool, first: int, data: DataSets) -> _Block:
    """Fit one block of data sets, and record the cause for each that cannot be fitted.

    `first` is the index in the batch of the block's first data set. Unless the problem
    `is_compiled`, the block has one data set, and its Fit is built at once.
    """
    is_matrix, data = data.form == "columns", data.in_memory()
    causes, estimates, fits = dict(data.faults), None, {}
    sets, usable = _without(data, causes)
    try:
        problem = prepare(usable.sample, usable.bounds) if len(sets) else None
    except ValueError:
        causes |= {
            int(sets[i]): why for i, why in _failure_causes(prepare, usable, 0, len(sets)).items()
        }
        sets, usable = _without(data, causes)
        problem = prepare(usable.sample, usable.bounds) if len(sets) else None
    if problem is not None:
        estimates = problem.estimates(problem.solve(None), True)
        invalid = sets[~np.isfinite(estimates.log_likelihood)].tolist()
        causes |= dict.fromkeys(invalid, problem.invalid_start)
        if not (is_compiled or invalid):
            fits, estimates = {first: problem.fit_of(estimates, 0, True)}, None
            if is_matrix:  # matrix columns are not kept dense, but are read again when needed
                del vars(fits[first])["_data"]
                vars(fits[first]).pop("_all_rows", None)
    failed = {first + index: _Unfitted(why) for index, why in causes.items()}
    return _Block(first + sets, estimates, {**fits, **failed})


def _cuts(data: DataSets, size: int, most: int) -> Iterator[tuple[int, DataSets]]:
    """Split a batch into blocks, and yield the index of each one's first data set with the block.

    A block has at most `most` data sets, and fewer if the rows or the parameter vectors of length
    `size` would take too much memory.
    """
    sample, first = data.sample, 0
    width = sample.x.shape[1] + (0 if sample.covariates is None else size)
    most = min(most, data.block_size, _BLOCK_VALUES // (size * (_COPIES + size)))
    while first < len(data):
        filled = data.bounds.searchsorted(data.bounds[first] + _BLOCK_VALUES // width, "right") - 1
        stop = max(first + 1, min(first + most, int(filled)))
        yield first, data.portable(first, stop)
        first = stop


def passed_on(start: object) -> tuple[str, ...]:
    """Return the names of the options of `fit_many` that apply to a model like `start`."""
    return (*_PASSED_ON, "equal") if isinstance(start, StateSpace) else _PASSED_ON


def _preparer(given: dict[str, Any]) -> tuple[Prepare, bool]:
    """Validate the options, and return a function that builds a problem from data, and whether such
    problems run entirely in compiled code."""
    options = {name: given[name] for name in passed_on(given["init"])}
    if isinstance(start := given["init"], StateSpace):
        return partial(StateSpaceProblem, StateSpaceOptions.checked(None, **options)), True
    checked = MixedOptions.checked(start.response, (), **options)
    return partial(MixedProblem, checked), not checked.is_simulated(start) and start._n_factors == 1


def _fit_from(given: dict[str, Any], number: int, data: DataSets) -> _Block:
    """Fit the single data set `number` from its own start, `given["init"]`, which may be None.

    It is fitted alone because the kernels take one start for all the data sets of a problem.
    """
    if given["init"] is None:
        return _Block(np.zeros(0, np.intp), None, {number: _Unfitted(NO_START)})
    return _fit_block(_preparer(given)[0], False, number, data)


def fit_each(data: DataSets, given: dict[str, Any], starts: Iterator[Any] | None) -> Fits:
    """Fit a state space or a mixed model to each data set, and issue one warning of each class.

    `given` has the options of `fit_many`. `starts`, if given, yields a starting model or None for
    each data set.
    """
    start, executor = given["init"], given["executor"]
    if executor is not None and given["threads"] is None:
        given = given | {"threads": 1}  # a worker already runs a task on each core
    (prepare, is_compiled), is_shown = _preparer(given), checks.flag("progress", given["progress"])
    most = -(-len(data) // _FEWEST_BLOCKS) if is_shown or executor is not None else len(data)
    parts = _cuts(data, len(start._theta), most if is_compiled and starts is None else 1)
    if starts is None:
        calls = (partial(_fit_block, prepare, is_compiled, *part) for part in parts)
    else:
        options = {name: given[name] for name in passed_on(start)}
        calls = (
            partial(_fit_from, options | {"init": model}, *part)
            for model, part in zip(starts, parts, strict=True)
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
    if np.isnan(fits.log_likelihood).all():  # for example, an option suits none of the data sets
        raise ValueError(f"no data set can be fitted; the first because {fits[0].message}")
    for number, category in enumerate(WARNINGS):
        if category is not None and len(sets := np.flatnonzero(fits._outcome.warning == number)):
            warn(f"{some_sets(data.keys, sets)}: {fits[sets[0]].message}", category)
    return cast(Fits, fits)

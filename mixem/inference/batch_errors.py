"""Standard errors for one fit or a batch, whose data sets are taken in blocks to bound memory."""

from collections.abc import Iterator
from functools import partial
from typing import cast

import numpy as np

from mixem._support import stacks
from mixem._support.types import Indices
from mixem.data.batch import Batch
from mixem.data.sets import DataSets
from mixem.fitting.continuous import ContinuousFit
from mixem.fitting.continuous_batch import ContinuousFits
from mixem.fitting.mixed.problem import UNIDENTIFIED
from mixem.fitting.results.fit import Fit
from mixem.fitting.results.fits import Fits
from mixem.inference import continuous_errors, mixture_errors
from mixem.inference.tangent import checked_fit
from mixem.inference.uncertainty import NO_MODEL, Uncertainty
from mixem.models.mixed.model import MixedModel
from mixem.solvers.iterate import DEGENERATE

# A block's rows hold about _ROW_NUMBERS numbers. One square matrix over the parameters for each of
# its data sets holds about _MATRIX_NUMBERS in all, and some thirty such arrays exist at a time.
# That shares Python's overhead among a thousand small data sets, and takes less than 50 MB.
_ROW_NUMBERS, _MATRIX_NUMBERS = 1 << 21, 1 << 16

Parts = Iterator[tuple[Indices, Uncertainty]]


def errors_of_fit(
    fit: Fit | ContinuousFit, method: str, *, keeps_root: bool = False
) -> Uncertainty:
    """Return the standard errors of a single fit of any kind, computed as a batch of one."""
    if isinstance(fit, ContinuousFit):
        continuous_errors.check_method(fit.model, method)
        return continuous_errors.find(continuous_errors.Optima.of_fit(fit), keeps_root=keeps_root)
    mixture_errors.check_method(checked_fit(fit)._specification, method)
    return mixture_errors.find(mixture_errors.Optima.of_fit(fit), method, keeps_root=keeps_root)


def errors_of_batch(fits: Fits | ContinuousFits, method: str) -> Uncertainty:
    """Return the standard errors of every fit in a batch, or NaN where there is no model."""
    theta = fits._outcome.theta
    found, has_model = Uncertainty(*theta.shape), ~np.isnan(theta[:, 0])
    found.lose(np.flatnonzero(~has_model), NO_MODEL)
    if isinstance(fits, ContinuousFits):
        parts = _of_continuous(fits, np.flatnonzero(has_model), method)
    else:
        parts = _of_mixtures(fits, np.flatnonzero(has_model), method)
    for sets, part in parts:
        found.include(sets, part)
    return found


def _blocks(
    data: DataSets, sets: Indices, size: int, width: int
) -> Iterator[tuple[Indices, DataSets]]:
    """Split the data sets `sets` into blocks, and yield each block's numbers and its rows in
    memory.

    `sets` must be ascending. `size` is the length of a parameter vector, and `width` is at least
    the number of values in a row.
    """
    most, done = min(data.block_size, _MATRIX_NUMBERS // size**2), 0
    while done < len(sets):
        first = int(sets[done])
        filled = data.bounds.searchsorted(data.bounds[first] + _ROW_NUMBERS // width, "right") - 1
        stop = max(first + 1, min(first + most, int(filled)))
        chosen = sets[done : (done := int(sets.searchsorted(stop)))]
        yield chosen, data.part(first, stop).take(chosen - first)


def _one_by_one(fits: Fits | ContinuousFits, sets: Indices, method: str) -> Parts:
    return ((one, errors_of_fit(fits[one[0]], method)) for one in sets[:, None])


def _of_mixtures(fits: Fits, sets: Indices, method: str) -> Parts:
    """Yield the numbers and the standard errors of the mixture fits `sets`, block by block."""
    options, outcome, layout = fits._options, fits._outcome, fits._layout
    mixture_errors.check_method(options.specification, method)
    if fits._data.form == "remote":  # each data set is fetched from its worker
        yield from _one_by_one(fits, sets, method)
        return
    for chosen, rows in _blocks(fits._data, sets, layout.size, layout.size // layout.k):
        optima = mixture_errors.Optima(
            options.specification, Batch(rows.sample, options.threads, rows.bounds),
            outcome.theta[chosen], outcome.status[chosen], outcome.condition[chosen],
            outcome.floor[chosen], chosen, fits.__getitem__,
        )  # fmt: skip
        yield chosen, mixture_errors.find(optima, method)


def _of_continuous(fits: ContinuousFits, sets: Indices, method: str) -> Parts:
    """Yield the numbers and the standard errors of state space or mixed model fits, by block."""
    continuous_errors.check_method(fits._start, method)
    outcome, is_mixed = fits._outcome, isinstance(fits._start, MixedModel)
    size, is_degenerate = outcome.theta.shape[1], outcome.status == DEGENERATE
    # A data set is taken alone if it was fitted alone, or if only its Fit knows which parameters
    # are undetermined.
    is_alone = np.isin(sets, list(fits._made))
    if is_mixed and not is_alone.all():
        is_alone |= is_degenerate[sets] | (outcome.details[sets, UNIDENTIFIED] > 0)
    yield from _one_by_one(fits, sets[is_alone], method)
    if is_alone.all():
        return
    held = fits[sets[~is_alone][0]]._held
    options = cast("partial[object]", fits._prepare).args[0]  # the options of fit_many
    kinds = np.column_stack([outcome.form, is_degenerate, outcome.theta[:, held]])
    for chosen, block in _blocks(fits._data, sets[~is_alone], size, size):
        for group in stacks.equal_rows(kinds[chosen]):
            alike, rows = chosen[group], block.take(group)
            optima = continuous_errors.Optima(
                fits[alike[0]], rows.sample, rows.bounds, outcome.theta[alike],
                outcome.status[alike], options.threads,
                outcome.details[alike, -size:] if is_mixed else None,
            )  # fmt: skip
            yield alike, continuous_errors.find(optima)

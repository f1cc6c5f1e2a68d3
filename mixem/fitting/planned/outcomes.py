"""Fitting small data sets through a compiled plan, for `fit` and `fit_many`.

fitting/engine.py prepares and reports a batch in Python. That takes most of the time of one small
fit, and is the serial part of a large batch. A plan does those steps on the thread that fits the
data set, with the same starts and search, and its results are bit-for-bit identical. Building a
plan takes about as long as one small fit in Python. So a batch always gets one, but a single fit
only if the same model was fitted before. The most recent plans are cached, and hold no data.
"""

import pickle
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from mixem._kernels.plans import calls
from mixem._kernels.support.runtime import instruction_set
from mixem._support.types import Indices
from mixem.data.sample import Sample
from mixem.families.base import users_families
from mixem.fitting.options import Options
from mixem.fitting.planned.layout import compiled_layout, searches_on_made_up
from mixem.fitting.planned.made_up import Widths, made_up, rows_to_make_up
from mixem.fitting.results.outcome import Outcome
from mixem.latent import Latent
from mixem.latent.chain import Chain

_MOST_PARAMETERS = 2000  # in a larger model Python's share is negligible
_TABLES = ("trials", "exposure", "covariates")
_FIELDS = {"weight", "sequence", *_TABLES}
_NO_WIDTHS = dict.fromkeys(
    ["stratified", "group", "upper", "window", "row_windows", "concomitants", "error_variance"], 0
)


@dataclass
class _Entry:
    """What is known of one model: whether it was fitted before, and its plan if it has one."""

    is_known: bool = False
    is_built: bool = False
    layout: calls.Layout | None = None


@lru_cache(maxsize=64)
def _entry(key: bytes) -> _Entry:
    return _Entry()


def forget_plans() -> None:
    """Drop the plans that are kept. They hold the constants of search/policy.py, so a study of
    those must call this after changing one."""
    _entry.cache_clear()


def _suits(sample: Sample, options: Options) -> bool:
    """Return whether a plan may be able to fit this sample and report all that Python would."""
    model, given = options.specification, sample._given
    is_by_set = options.partition is not None or options.start_thetas is not None
    if options.callback is not None or is_by_set or options.comparison or model.counted is not None:
        return False
    if sample._source is not None or sample.x.dtype.char not in "fd" or not {*given} <= _FIELDS:
        return False
    if not options.solver._is_compiled or users_families(model.family):
        return False
    if type(model.latent) is Chain:
        # Python sums a chain's weights in another order, which would change the last digits of BIC.
        if sample.weight is not None:
            return False
        if sample.sequence is not None and sample.sequence.dtype != np.int64:
            return False
    elif type(model.latent) is not Latent:
        return False
    if sample.covariates is not None:
        # A plan takes the covariates as its design matrix, and counts every row as observed.
        terms = sample._terms["covariates"]
        if terms.levels or terms != model.family._covariates or sample.trials is not None:
            return False
    return model.layout(sample.x.shape[1]).size <= _MOST_PARAMETERS


def _built(sample: Sample, options: Options, widths: Widths) -> calls.Layout | None:
    """Return the plan for samples like this one, or None if some step of the fit needs Python."""
    model = options.specification
    names = {"columns": sample.columns, "levels": sample.levels, "_terms": sample._terms}
    try:
        n = rows_to_make_up(model.k)
        rows = made_up(model.family, widths, n, model.k, lambda rows: rows._with(**names))
        searches = searches_on_made_up(options, rows)
    except ValueError:  # the fit in Python then says what is wrong, in terms of the real rows
        return None
    layout = compiled_layout(options, rows, widths, searches)
    return layout if searches[0].steps.is_diagnosed_by_kernel and not layout.needs_gil else None


def _layout(sample: Sample, options: Options, is_batch: bool) -> calls.Layout | None:
    """Return the model's plan, which is built if that is worthwhile, or None."""
    model, fields = options.specification, vars(sample)
    widths = {
        name: 0 if fields[name] is None else fields[name].shape[1] for name in ("x", *_TABLES)
    }
    # Everything that a plan depends on. The seed and the threads are given to each call.
    key = (
        model.family, model.k, model.fixed, model.prior, model.floor, model.latent.declared,
        model.values, model.constraints, options.init, options.n_init, options.solver, options.tol,
        options.max_iter, options.single, widths, sample.columns, sample.levels, instruction_set(),
    )  # fmt: skip
    try:
        entry = _entry(pickle.dumps(key))
    except (pickle.PicklingError, AttributeError, TypeError):  # such as a user's local subclass
        return None
    if not entry.is_built and (is_batch or entry.is_known):
        entry.layout, entry.is_built = _built(sample, options, widths | _NO_WIDTHS), True
    entry.is_known = True
    return entry.layout


def planned_outcome(sample: Sample, bounds: Indices, options: Options) -> Outcome | None:
    """Fit the data sets between `bounds` through a plan, or return None if there is none.

    A data set that the plan leaves to Python has a `trace_size` of zero in the result.
    """
    count, d, model = len(bounds) - 1, sample.x.shape[1], options.specification
    if not _suits(sample, options) or (layout := _layout(sample, options, count > 1)) is None:
        return None
    outcome = Outcome.blank(np.zeros(count), np.full(count, model.n_params(d)), model.layout(d), d)
    fields = {name: np.ascontiguousarray(vars(sample)[name]) for name in sample._given}
    history = calls.fit_outcomes(
        layout, outcome, bounds, options.seed, options.threads, sample.x, **fields
    )
    sets = np.arange(count)
    outcome.set_traces(sets, *history.traces(sets))
    return outcome

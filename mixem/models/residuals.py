"""Quantile residuals (Dunn and Smyth 1996), which are standard normal if the model is right."""

from typing import Any

import numpy as np

from mixem._support import checks
from mixem._support.numerics import quietly, special
from mixem._support.types import Floats, Random
from mixem.data.chunked.chunks import refuse_chunks
from mixem.data.conform import in_given_order, sample_for
from mixem.data.sample import Sample, as_sample
from mixem.data.windows import within
from mixem.families.regression.links import link_of
from mixem.families.tails import Tails, of_mixture, of_normal, whitened
from mixem.models.mixed.draws import conditional_predictor
from mixem.models.mixed.model import MixedModel
from mixem.models.mixture import Mixture
from mixem.models.one_step import component_log_weights
from mixem.models.state_draws import times
from mixem.models.state_parameters import MAY_VARY
from mixem.models.state_series import StateSeries, known_noise_of
from mixem.models.state_space import StateSpace

_VALUES_AT_ONCE, _FEWEST_ROWS = 1 << 17, 64

# A point on the real line, as the log-probabilities to its left and to its right.
LogTails = tuple[Floats, Floats]


def quantile_residuals(
    model: Mixture | StateSpace | MixedModel, data: Any, seed: checks.Seed
) -> Floats:
    """Return the standard normal quantile of each value's probability integral transform.

    The transform uses the predictive distribution, conditional on the earlier columns of the row,
    and on the earlier rows of its series or group. Where the observation has positive probability,
    as a count or a censored value has, the transform is drawn uniformly from the range that it
    covers.

    The result has the columns of the data, and is `(n,)` for one column. It is NaN for a missing
    value, for a row of zero weight, for a value that was certain, and for the rows that determine a
    diffuse start.
    """
    refuse_chunks(data, "the method residuals")
    # Data that were simulated with the same seed must not share their random numbers with these.
    rng = np.random.default_rng(np.random.default_rng(checks.checked_seed(seed)).integers(1 << 63))
    given = sample_for(data, model) if isinstance(model, Mixture) else as_sample(data)
    sample = model._conformed(_without_weightless(given))
    if not len(sample):
        values = np.empty(sample.x.shape)
    elif isinstance(model, StateSpace):
        # A series of zero weight keeps its values where a diffuse start needs them.
        rows = model._conformed(given) if model._has_diffuse else sample
        values = _of_state_space(model, rows, rng)
    elif isinstance(model, MixedModel):
        values = _of_mixed_model(model, sample, rng)
    else:
        values = _of_mixture(model, sample, rng)
    values[np.isnan(sample.x)] = np.nan
    return values[:, 0] if model._d == 1 else in_given_order(values, given, model.columns)


def _without_weightless(sample: Sample) -> Sample:
    """Return the sample with its zero-weight rows set to missing, since they count as removed."""
    if sample.weight is None or (is_kept := sample.weight > 0).all():
        return sample
    return sample._with(
        x=np.where(is_kept[:, None], sample.x, np.nan),
        upper=None if sample.upper is None else np.where(is_kept, sample.upper, np.nan),
    )


def _blocks(rows: int, values_per_row: int) -> list[slice]:
    step = max(_VALUES_AT_ONCE // values_per_row, _FEWEST_ROWS)
    return [slice(first, first + step) for first in range(0, rows, step)]


def _before(tails: Tails) -> LogTails:
    """Return log P(X < x) and log P(X >= x)."""
    return tails.below, np.logaddexp(tails.mass, tails.above)


def _after(tails: Tails) -> LogTails:
    """Return log P(X <= x) and log P(X > x)."""
    return np.logaddexp(tails.below, tails.mass), tails.above


def _between(start: LogTails, stop: LogTails) -> Floats:
    """Return the log-probability between two points, as a difference within the nearer tail."""
    is_left = stop[0] < start[1]
    outer, inner = np.where(is_left, stop[0], start[1]), np.where(is_left, start[0], stop[1])
    return np.where(inner < outer, outer + np.log(-np.expm1(inner - outer)), -np.inf)


def _randomised(below: Floats, inside: Floats, above: Floats, rng: Random) -> Floats:
    """Return randomised quantile residuals, Phi^-1((P_below + U P_inside) / P_total), U uniform.

    The arguments are the logs of the probabilities below, at and above each observation, which may
    share any factor.
    """
    share = rng.random(below.shape) + 2.0**-54  # never zero
    left = np.logaddexp(below, inside + np.log(share))
    right = np.logaddexp(above, inside + np.log1p(-share))
    z = special.ndtri_exp(np.minimum(left, right) - np.logaddexp(left, right))
    is_certain = (below == -np.inf) & (above == -np.inf)
    return np.where(is_certain, np.nan, np.where(left < right, z, -z))


@quietly
def _of_mixture(model: Mixture, sample: Sample, rng: Random) -> Floats:
    """Return a mixture's quantile residuals `(n, d)`, allowing for censoring and truncation."""
    log_weights, order = component_log_weights(model, sample), list(range(model._d))

    def tails_at(x: Floats, rows: slice) -> Tails:
        at = sample._rows(rows)._with(x=x.astype(float), upper=None, window=None)
        return of_mixture(log_weights[rows], model.family._tails(model.params, at, order), x, order)

    values = np.empty(sample.x.shape)
    needs_groups = "groups" in model.family._traits  # a block might split a group
    for rows in [slice(None)] if needs_groups else _blocks(len(sample), model.k * model._d):
        block = sample._rows(rows)
        if not block._is_cut:
            values[rows] = _randomised(*tails_at(block.x, rows)[:3], rng)
            continue
        low, high = within(block, block.window)[..., None]
        start, stop = tails_at(low, rows), tails_at(high, rows)
        inside = np.where(low == high, start.mass, _between(_before(start), _after(stop)))
        below, above = start.below, stop.above
        if block.window is not None:
            first, last = (np.broadcast_to(end, len(block))[:, None] for end in block.window)
            below = _between(_before(tails_at(first, rows)), _before(start))
            above = _between(_after(stop), _after(tails_at(last, rows)))
        values[rows] = _randomised(below, inside, above, rng)
    return values


@quietly
def _of_state_space(model: StateSpace, sample: Sample, rng: Random) -> Floats:
    """Return a state space's quantile residuals: the Kalman filter's standardised innovations."""
    series, params, m, d = StateSeries(model, sample), model.params, model._m, model._d
    means, covariances = (filtered[series.order] for filtered in model.filter(sample))
    is_first = np.zeros(len(sample), bool)
    is_first[series.bounds[:-1]] = True
    z, deviations = np.empty((2, *sample.x.shape))
    known = known_noise_of(sample)
    known = None if known is None else known[series.order]
    for block in _blocks(len(sample), (m + d) ** 2):
        previous, starts = np.arange(*block.indices(len(sample))) - 1, is_first[block]
        transition, observation, state_covariance, noise = (
            params[name] if series.places is None or name not in series.by_row
            else params[name][series.places[block]]
            for name in MAY_VARY
        )  # fmt: skip
        mean = times(transition, means[previous])
        covariance = (
            transition @ covariances[previous] @ transition.swapaxes(-1, -2) + state_covariance
        )
        mean[starts], covariance[starts] = params["initial_mean"], params["initial_covariance"]
        x = series.x[block]
        if series.inputs is not None and "state_coef" in params:
            is_driven = ~starts[:, None] | model._is_continued
            mean += times(params["state_coef"], series.inputs[block]) * is_driven
        if series.inputs is not None and "observation_coef" in params:
            x = x - times(params["observation_coef"], series.inputs[block])
        is_diffuse = ~np.isfinite(covariance).all(axis=(1, 2))
        covariance[is_diffuse] = np.eye(m)
        predicted = observation @ covariance @ observation.swapaxes(-1, -2) + noise
        if known is not None:
            predicted += known[block]
        errors = (x - times(observation, mean))[:, None]
        found = whitened(errors, predicted[:, None].__getitem__, list(range(model._d)))
        z[block], deviations[block] = (values[:, 0] for values in found)
        z[block][is_diffuse] = np.nan
    z, deviations = series.as_given(z), series.as_given(deviations)
    if sample.upper is None:
        return z
    # Half the quantisation step, standardised.
    half = (sample.upper[:, None] - sample.x) / (2 * deviations)
    start, stop = of_normal(z - half, deviations), of_normal(z + half, deviations)
    return _randomised(start.below, _between(_before(start), _after(stop)), stop.above, rng)


@quietly
def _of_mixed_model(model: MixedModel, sample: Sample, rng: Random) -> Floats:
    """Return a mixed model's quantile residuals, given one posterior draw of the random effects.

    The draw and the responses together follow the model, so these residuals are independent and
    standard normal (Waagepetersen 2006). Residuals at the effects' means would be too small.
    """
    predictor, link = conditional_predictor(model, sample, rng), link_of(model.response)
    response_params = [model.params[name] for name in link.parameters]
    tails = link.tails(predictor[:, None, None], response_params, sample)
    return _randomised(*tails.mapped(lambda values: values[:, 0])[:3], rng)

"""Series with the per-row data of a state space: inputs, known matrices and known noise."""

from typing import Any, Protocol

import numpy as np

from mixem._support.types import Array, Floats, Indices, Mask
from mixem.data.sample import Sample
from mixem.data.series import Series
from mixem.data.terms import Terms
from mixem.models.state_parameters import Widths, seen_states
from mixem.models.structural import Structure


class _Model(Protocol):
    """The attributes of StateSpace that are needed here, declared to avoid a circular import."""

    _widths: Widths
    _by_row: dict[str, Floats]
    _covariates: Terms | None
    _structure: Structure | None
    _is_continued: bool

    @property
    def _is_diffuse(self) -> Mask: ...

    @property
    def params(self) -> dict[str, Any]: ...


def inputs_of(model: _Model, sample: Sample) -> Floats | None:
    """Return the state space's inputs `(n, p)` from the sample's covariates, or None if it has
    none.

    In a structural model, the level takes the place of an intercept.
    """
    width, has_level = max(model._widths), model._structure is not None
    if not width:
        if sample.covariates is not None:
            raise ValueError(
                "a state space does not take a sample with covariates unless it has state_coef or "
                "observation_coef: give it those, or leave the covariates out"
            )
        return None
    if sample.covariates is None:
        raise ValueError("the state space has inputs, so it needs covariates for each row")
    given = sample._terms["covariates"]
    if given.intercept is not None and given.intercept != has_level:
        raise ValueError(
            'the level is the intercept of this model: leave "0 +" out of the formula'
            if has_level
            else 'a state space adds no intercept: begin the terms of the formula with "0 +", and '
            "give it a column of ones if it needs one"
        )
    inputs = (model._covariates or given).design(sample.covariates, given, "covariates", has_level)
    if inputs.shape[1] != width:
        raise ValueError(
            f"the state space has coefficients for {width} inputs, but the covariates make "
            f"{inputs.shape[1]}"
        )
    return inputs


def missing_rows(n: int, d: int, covariates: Any) -> Sample:
    """Return a Sample of n rows whose values are all missing, with the given covariates.

    `covariates` may also be a Sample, such as a formula makes, whose covariates are then used.
    """
    if not isinstance(covariates, Sample):
        return Sample(np.full((n, d), np.nan), covariates=covariates)
    rows = Sample(np.full((n, d), np.nan), covariates=covariates.covariates)
    return rows._with(_terms=covariates._terms)


def places_of(model: _Model, n: int, sets: Indices | None = None) -> Indices | None:
    """Return the index of each row's matrix among the model's time-varying matrices, or None.

    `sets` has the row bounds of the data sets. Raises ValueError unless each data set has as many
    rows as there are matrices.
    """
    if not model._by_row:
        return None
    name, matrices = next(iter(model._by_row.items()))
    lengths = np.array([n]) if sets is None else np.diff(sets)
    if len(others := lengths[lengths != len(matrices)]):
        raise ValueError(
            f"{name} has a matrix for each of {len(matrices):,} rows, but the data have "
            f"{others[0]:,} rows"
        )
    return np.arange(n) % len(matrices)


def known_noise_of(sample: Sample) -> Floats | None:
    """Return the sample's `error_variance` as a covariance matrix for each row, or None."""
    known = sample.error_variance
    return known if known is None or known.ndim > 2 else known[:, None] * np.eye(sample.x.shape[1])


class StateSeries(Series):
    """Series prepared for the Kalman filter of any state space with the same form as `model`.

    The attributes are those of the kernel's Job.
    """

    linear: Indices | None = None

    def __init__(
        self, model: _Model, sample: Sample, threads: int = 0, sets: Indices | None = None,
        places: Indices | None = None,
    ) -> None:  # fmt: skip
        inputs, noise = inputs_of(model, sample), sample.error_variance
        if inputs is not None or noise is not None:
            sample = sample._with(covariates=None, error_variance=None, _terms={})
        super().__init__(sample, threads, sets)
        places = places_of(model, len(sample), sets) if places is None else places
        self.inputs: Floats | None = self._in_order(inputs)
        self.known_noise: Floats | None = self._in_order(noise)
        self.places: Indices | None = self._in_order(places)
        self.by_row, self.input_widths = model._by_row, model._widths
        self.is_continued = model._is_continued
        if self.known_noise is not None and self.known_noise.shape[1] == 1:
            # With one variance for all columns, the filter's covariances can reach a steady state
            # for as long as that variance stays the same.
            self.extra, self.known_noise = self.known_noise.ravel(), None

    def _in_order(self, values: Array | None) -> Array | None:
        return None if values is None else np.ascontiguousarray(values[self.order])


def undetermined_start(model: _Model) -> ValueError:
    """Return the error to raise when a series never determines the diffuse initial states."""
    params, is_diffuse = model.params, model._is_diffuse
    is_unseen = is_diffuse & ~seen_states(params["transition"] != 0, params["observation"] != 0)
    if is_unseen.any():
        return ValueError(
            f"no column ever sees state {is_unseen.argmax()}, so its diffuse start is never "
            "determined: drop that state, or give it a finite variance in initial_covariance"
        )
    return ValueError(
        f"a series does not determine all diffuse states, of which there are {is_diffuse.sum()}: "
        "it has too few observed rows, or the columns cannot tell some of the states apart. Give "
        "it more rows, or give those states a finite variance in initial_covariance"
    )

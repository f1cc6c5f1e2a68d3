"""The public functions for standard errors, covariance matrices and the Fisher information."""

from typing import Any, NamedTuple, get_args

import numpy as np

from mixem._support import checks, interruptible
from mixem._support.layout import Layout
from mixem._support.text import some_sets
from mixem._support.types import Floats, Params
from mixem._support.warnings import ConvergenceWarning, DegenerateWarning, warn
from mixem.data.sample import Sample
from mixem.fitting.continuous import ContinuousFit
from mixem.fitting.continuous_batch import ContinuousFits
from mixem.fitting.results.fit import Fit
from mixem.fitting.results.fits import Fits
from mixem.fitting.results.provider import Information
from mixem.inference import information
from mixem.inference.batch_errors import errors_of_batch, errors_of_fit
from mixem.inference.simulation import expected_sample
from mixem.inference.solution import solution_errors
from mixem.inference.tangent import Tangent
from mixem.inference.uncertainty import Uncertainty
from mixem.models.em_map import problem_on
from mixem.models.mixture import Mixture, check_model
from mixem.models.specification import Specification
from mixem.solvers.solve import Solution

METHODS = get_args(Information)
_FINDINGS = {
    DegenerateWarning: "have missing or doubtful standard errors",
    ConvergenceWarning: "have standard errors from fits that did not converge",
}


class ParameterCovariance(NamedTuple):
    """The result of `parameter_covariance`: the covariance matrix of the free parameters'
    estimates.

    `matrix` and `names` are in the order of `fisher_information`. `condition_number` is the ratio
    of the extreme eigenvalues, which depends on the parameters' units.
    """

    matrix: Floats
    names: list[str]
    condition_number: float


def fit_errors(fit: Fit, method: str, *, keeps_root: bool = False) -> Uncertainty:
    """Return the standard errors of one fit, and warn once per reason that some are missing."""
    found = errors_of_fit(fit, checks.one_of("method", method, METHODS), keeps_root=keeps_root)
    if found.refusals:
        raise found.refusals[0]
    for note in found.notes:
        warn(note.of(0, fit.model._layout, fit.message), note.category)
    return found


def batch_errors(fits: Fits | ContinuousFits, layout: Layout, method: str) -> Floats:
    """Return the standard errors of a batch, with a row for each data set.

    Issues one warning of each category, which counts the affected data sets and explains the first.
    """
    found = errors_of_batch(fits, checks.one_of("method", method, METHODS))
    if found.refusals and len(found.refusals) == np.isfinite(fits.log_likelihood).sum():
        raise found.refusals[0]  # the method suits no data set
    for category, finding in _FINDINGS.items():
        if notes := [note for note in found.notes if note.category is category]:
            sets = np.unique(np.concatenate([note.fits for note in notes]))
            first, message = int(sets[0]), fits[sets[0]].message
            reasons = [note.of(first, layout, message) for note in notes if first in note.fits]
            warn(f"{some_sets(fits.keys, sets, finding)}: {'; '.join(reasons)}", category)
    return found.errors


def standard_errors(fit: Fit | Fits, *, method: Information = "observed") -> Params:
    """Return the standard errors of the estimates of a fit, or of every fit in a batch.

    Parameters
    ----------
    fit
        The result of `fit`, `fit_state_space`, `fit_mixed`, `fit_many` or `solve`, or one fit of a
        batch.
    method
        "observed", "empirical", "expected", "supplemented" or "bootstrap". State spaces and mixed
        models take only "observed", and the result of `solve` takes "supplemented" too.

    Returns
    -------
    dict
        Shaped like `params`, with a mixture's "weights" too, and a chain's "initial" and
        "transition" or the "weight_coef" of concomitants. A fixed parameter has zero. For a batch,
        the data sets are on a first axis, and a data set without a model has NaN throughout. For
        the result of `solve`, the only key is "params".

    Raises
    ------
    ValueError
        If the method does not suit the model, or the batch was loaded from a file, which holds no
        rows.

    Warns
    -----
    DegenerateWarning
        If a parameter has no valid standard error. That entry is NaN, and the warning says why. A
        batch gets one warning, which counts the affected data sets and explains the first.

    References
    ----------
    .. [NKM] Ng, Krishnan and McLachlan 2004, "The EM algorithm", section 3.5.
    .. [RW] Redner and Walker 1984, "Mixture densities, maximum likelihood and the EM algorithm",
       sections 2.5.1 and 6.6.

    Examples
    --------
    >>> import mixem
    >>> fit = mixem.fit(mixem.datasets.faithful(), k=2)
    >>> mixem.standard_errors(fit)["mean"].round(2).tolist()
    [[0.03, 0.59], [0.03, 0.46]]
    >>> x = mixem.datasets.faithful().x[:, 1]
    >>> fits = mixem.fit_many([x[:136], x[136:]], k=2)
    >>> mixem.standard_errors(fits)["mean"].shape
    (2, 2, 1)
    """
    given: Any = fit  # its class may be only a virtual subclass of Fit or Fits
    if isinstance(given, Solution):
        return {"params": solution_errors(given, method)}
    if isinstance(given, ContinuousFits):
        return given._start._shaped(batch_errors(given, given._start._layout, method))
    if isinstance(given, Fits):
        return given._layout.views(batch_errors(given, given._layout, method))
    if not isinstance(given, Fit):
        raise TypeError(
            f"fit must be a Fit or Fits, not {type(fit).__name__}: for a choice among models, pass "
            "selection.best or selections[i].best"
        )
    errors = fit_errors(given, method).errors[0]
    if isinstance(given, ContinuousFit):
        return dict(given._model._shaped(errors))
    return given.model._layout.views(errors)


def parameter_covariance(fit: Fit, *, method: Information = "observed") -> ParameterCovariance:
    """Return the covariance matrix of the estimates of a fit's free parameters.

    Parameters
    ----------
    fit
        The result of `fit`, `fit_state_space` or `fit_mixed`, or one fit of a batch.
    method
        As in `standard_errors`.

    Returns
    -------
    ParameterCovariance
        A named tuple of `matrix`, `names` and `condition_number`.

    References
    ----------
    .. [NKM] Ng, Krishnan and McLachlan 2004, "The EM algorithm", section 3.5.

    Examples
    --------
    >>> import mixem
    >>> fit = mixem.fit(mixem.datasets.faithful(), k=2)
    >>> found = mixem.parameter_covariance(fit)
    >>> found.matrix.shape, found.names[:2]
    ((11, 11), ['weights[0]', 'mean[0,0]'])
    """
    found = fit_errors(fit, method, keeps_root=True)
    listed, names, condition = found.listed, fit.model._layout.names(), np.inf
    rows = np.where(np.isnan(found.errors), np.nan, found.root)[:, listed]
    if len(listed) and np.isfinite(rows).all():
        condition = float(interruptible.cond(rows) ** 2)
    return ParameterCovariance(rows.T @ rows, [names[j] for j in listed], condition)


def fisher_information(model: Mixture) -> Floats:
    """Return the expected Fisher information matrix of one observation from a mixture.

    For one variable it comes from quadrature, and otherwise from 200,000 seeded draws.

    Parameters
    ----------
    model
        A Mixture.

    Returns
    -------
    ndarray
        A square matrix over the free parameters: the first k - 1 weights, and then each entry of
        `params` that the earlier ones do not determine. A symmetric matrix contributes its lower
        triangle.

    Raises
    ------
    ValueError
        If the information depends on a sample's fields, or a parameter is on the boundary of its
        range.

    References
    ----------
    .. [RW] Redner and Walker 1984, "Mixture densities, maximum likelihood and the EM algorithm",
       section 2.5.1.

    Examples
    --------
    >>> import mixem
    >>> model = mixem.Mixture(mixem.Poisson(), [0.5, 0.5], rate=[1, 6])
    >>> mixem.fisher_information(model).diagonal().round(2).tolist()
    [3.15, 0.31, 0.06]
    """
    check_model(model)
    if model._declared is not None and model._declared._ties_rows:
        raise ValueError(
            f"the rows of a {type(model).__name__} are not independent, so one has no information "
            "of its own: try parameter_covariance(fit, method='expected')"
        )
    if {"totals", "trials", "covariates"} & model.family._takes or model._declared:
        raise ValueError(
            f"the information of {model.family!r} depends on the sample's fields: "
            "try parameter_covariance(fit, method='expected')"
        )
    rows = 1e6  # large, so that only a parameter that is truly on its boundary is found to be there
    sample = expected_sample(model, Sample(np.zeros((1, model._d)), weight=[rows]))
    (tangent,) = Tangent(*problem_on(Specification(model.family, model.k), sample, model)).by_rank()
    if tangent.boundary.any() or not model.weights.all():
        raise ValueError("a model with a parameter at the end of its range has no information")
    public = tangent.public_basis()[0]
    public = public[:, tangent.listed(public)]
    scale = np.linalg.norm(public, axis=0)
    to_basis = interruptible.pinv(public / scale)
    matrix: Floats = to_basis @ information.empirical(tangent).matrices[0] @ to_basis.T
    matrix /= np.outer(scale, scale) * rows
    return matrix

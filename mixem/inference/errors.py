"""Standard errors, and the matrices behind them, in the parameters that users see."""

from typing import Any, Literal, NamedTuple, get_args

import numpy as np

from mixem._support import checks, conditions, interruptible
from mixem._support.text import listing
from mixem._support.types import Floats, Indices, Mask, Params
from mixem._support.warnings import ConvergenceWarning, DegenerateWarning, warn
from mixem.data.chunked.batch import batch_of
from mixem.data.sample import Sample
from mixem.fitting.continuous import ContinuousFit, Estimated
from mixem.fitting.results.base import Result
from mixem.fitting.results.fit import Fit
from mixem.inference import information
from mixem.inference.bootstrap import Kind, bootstrap, is_one_unit
from mixem.inference.simulation import expected_sample
from mixem.inference.tangent import Tangent, check_size, checked_fit
from mixem.models.continuous import ContinuousModel
from mixem.models.em_map import EMMap, problem_on
from mixem.models.floors import columns_at_floor
from mixem.models.mixture import Mixture, check_model
from mixem.models.specification import Specification
from mixem.solvers.base import Point

Information = Literal["observed", "empirical", "expected", "supplemented", "bootstrap"]
METHODS = get_args(Information)
# Of the complete-data information. Less than this is within the error of the differences.
_SINGULAR = 1e-6
_NEAR_ZERO = 0.05  # a variance of so many standard errors is at the edge
_UNDETERMINED = conditions.UNDETERMINED, conditions.WEIGHTS_UNDETERMINED
_FROM_THE_FIT = {
    "observed": information.observed,
    "empirical": information.empirical,
    "supplemented": information.supplemented,
}


class ParameterCovariance(NamedTuple):
    """Over the free parameters, in the order of `fisher_information`. `condition_number` is the
    ratio of the extreme eigenvalues, which depends on the parameters' units."""

    matrix: Floats
    names: list[str]
    condition_number: float


class _Root(NamedTuple):
    """The covariance of theta's entries is `rows.T @ rows`."""

    rows: Floats
    listed: Indices


def _names(model: Mixture | ContinuousModel, entries: Indices | Mask) -> list[str]:
    names = model._layout.names()
    return [names[j] for j in np.arange(len(names))[entries]]


def _blank(root: Floats, model: Mixture | ContinuousModel, entries: Mask, why: str) -> None:
    if entries.any():
        root[:, entries] = np.nan
        warn(
            f"no standard error for {listing('parameter', _names(model, entries))}: {why}",
            DegenerateWarning,
        )


def _warn_unless_converged(fit: Result[Any]) -> None:
    if fit.status not in ("converged", "degenerate"):
        warn(
            f"standard errors hold at an optimum, but the fit is {fit.message}", ConvergenceWarning
        )


def _variances_at_zero(model: ContinuousModel, errors: Floats) -> Mask:
    """Over a theta, with their covariances."""
    layout, entries = model._layout, np.zeros(len(errors), bool)
    for name in model._covariances:
        variances, own = (layout.view(each, name).diagonal() for each in (model._theta, errors))
        is_zero = (variances <= _NEAR_ZERO * own) | (variances == 0)
        layout.view(entries, name)[:] = is_zero | is_zero[:, None]
    return entries


def _of_continuous(fit: ContinuousFit, method: str) -> _Root:
    model, free = fit.model, ~fit._held
    assert isinstance(fit, Estimated)
    if method != "observed":
        raise ValueError(f"{model._kind} takes method='observed', not {method!r}")
    listed, root = np.flatnonzero(model._distinct(free)), np.zeros((1, len(free)))
    untold = fit._untold()
    is_blank = np.logical_or.reduce([*untold.values(), np.zeros(len(free), bool)])
    if fit.status == "degenerate" and (fit._undetermined is None or is_blank[free].all()):
        _blank(root, model, free, f"the fit is degenerate ({fit.message})")
        return _Root(root, listed)
    _warn_unless_converged(fit)
    check_size(len(free))
    matrix, public, n_flat = fit._curvature()
    if len(matrix):
        values, axes = interruptible.eigh(matrix)
        flat = (values < _SINGULAR) | (np.arange(len(values)) < n_flat)
        root, moves = _apart_from_flat(values, axes.T @ public, flat)
        _blank(root, model, moves & ~is_blank, _why_flat(values))
    errors = np.linalg.norm(root, axis=0)
    at_zero = free & ~is_blank & _variances_at_zero(model, errors)
    _blank(root, model, at_zero, conditions.ON_BOUNDARY)
    for why, entries in untold.items():
        _blank(root, model, entries, why)
    unseen = free & (errors == 0) & ~at_zero & ~is_blank
    _blank(root, model, unseen, "the data have no information on it")
    return _Root(root, listed)


def _covariance_root(fit: Fit, method: str) -> _Root:
    checks.one_of("method", method, METHODS)
    if isinstance(fit, ContinuousFit):
        return _of_continuous(fit, method)
    model, specification = checked_fit(fit).model, fit._specification
    if specification.latent.drifts and method != "bootstrap":
        raise ValueError(
            "a field has no likelihood to take the curvature of: use method='bootstrap'"
        )
    data, condition = fit._data, fit._condition
    if data.stratified is not None and data.window is None and not _has_drawn_rows(fit):
        specification = specification.by_design()
    is_separated = condition is not None and np.isin(condition, _UNDETERMINED).any()
    problem, point = problem_on(specification, data, model, ridge=float(is_separated))
    known, undetermined = _without_estimates(fit, problem, point, method)
    is_known = np.logical_or.reduce([*known.values(), np.zeros(problem.size, bool)])
    tangent = Tangent(problem, point, is_known)
    public = tangent.public_basis()
    listed, root = tangent.listed(public), np.zeros((1, model._layout.size))
    blanks = known | undetermined | {conditions.ON_BOUNDARY: tangent.boundary | tangent.is_tied}
    is_blank = np.logical_or.reduce(list(blanks.values()))
    free = public.any(axis=0) | is_blank
    if fit.status == "degenerate" and (method == "bootstrap" or condition is None):
        _blank(root, model, free, f"the fit is degenerate ({fit.message})")
        return _Root(root, listed)
    _warn_unless_converged(fit)
    if method == "bootstrap":
        kind: Kind = "parametric" if is_one_unit(fit) else "nonparametric"
        found = bootstrap(fit, kind=kind).replicates
        thetas = model._layout.join(found["weights"], found)
        root = (thetas - thetas.mean(axis=0)) * free / np.sqrt(len(thetas) - 1)
    elif len(public):
        if not problem.has_score and len(public) > specification.n_params(model._d):
            raise ValueError(
                f"the constraints of {model.family!r} are unknown: try method='bootstrap'"
            )
        try:
            if method == "expected":
                matrix = information.expected(tangent, specification, model, fit._sample)
            else:
                matrix = _FROM_THE_FIT[method](tangent)
            # Anew, since differences of values rescale the basis.
            root = _inverse_root(matrix, tangent.public_basis(), model, tangent.rounding, is_blank)
        except information.Irregular as error:
            _blank(root, model, free & ~is_blank, str(error))
    # What follows from other parameters has no error either, if none of those has one.
    is_still = model._layout.places(specification.latent.derived) & (abs(root).max(axis=0) < 1e-9)
    if (is_blank & model._layout.places(model._layout.latent)).any():
        blanks[conditions.ON_BOUNDARY] = blanks[conditions.ON_BOUNDARY] | is_still
    for why, entries in blanks.items():
        _blank(root, model, entries, why)
    return _Root(root, listed)


def _has_drawn_rows(fit: Fit) -> bool:
    """Whether some row came by its component at random, and so tells of the weights."""
    rows = batch_of(fit._data, 0).mapped(fit._specification.latent.observations)
    return bool(rows.weight_of(lambda own: own._strata < 0)[0])


def _without_estimates(
    fit: Fit, problem: EMMap, point: Point, method: str
) -> tuple[dict[str, Mask], dict[str, Mask]]:
    """The entries of theta that are involved in what is irregular about a fit, by the reason.

    The others' errors take those of the first dict as known. Those of the second stay free, since
    the data may determine combinations of them.
    """
    steps, layout, condition = problem.steps, problem.steps.layout, fit._condition
    if condition is None:  # the pickle of an earlier release
        condition = np.full(layout.k, conditions.ON_FLOOR * (fit.floor is not None))
    if not condition.any():
        return {}, {}
    cells = (condition == conditions.COLLAPSED)[:, None].repeat(steps.batch.d, axis=1)
    if fit.floor is not None and method != "bootstrap":
        cells |= columns_at_floor(steps, point.theta, fit.floor, condition == conditions.ON_FLOOR)
    lost = np.isin(condition, (conditions.EMPTY, conditions.SPURIOUS))
    entries = steps.collapsed_entries(point.theta[0], cells)
    entries |= layout.entries(dict.fromkeys(layout.params(entries).keys() - layout.shared, lost))
    why = f"the fit is degenerate ({fit.message})"
    if fit.status != "degenerate":
        why = "a component rests on the floor; try method='bootstrap'"
    is_free = True if problem.held is None else ~problem.held
    findings = problem.undetermined(point, condition)
    return {why: entries & is_free}, {text: own & is_free for own, text in findings}


def _apart_from_flat(values: Floats, along: Floats, flat: Mask) -> tuple[Floats, Mask]:
    """A parameter has a variance if it keeps still along every direction without curvature. Returns
    the root, and the entries that move."""
    root = np.vstack([along[~flat] / np.sqrt(values[~flat, None]), 0 * along[:1]])
    return root, np.linalg.norm(along[flat], axis=0) > 0.01 * np.linalg.norm(along, axis=0)


def _why_flat(values: Floats) -> str:
    if values[0] <= -1e-3:
        return "the fit is not at a maximum"
    return "the information is singular, so the data do not tell the estimate from others"


def _inverse_root(
    matrix: Floats, public: Floats, model: Mixture, rounding: float, is_blank: Mask
) -> Floats:
    """With NaN where the information is singular, unless an entry `is_blank` for another reason."""
    values, axes = interruptible.eigh(matrix)
    along, least = axes.T @ public, max(_SINGULAR, 30 * rounding ** (2 / 3))
    # Short of the exact optimum, a flat direction has a little curvature of either sign.
    least = max(least, min(-3 * values[0], 1e-3))
    flat = values < max(least, 1e-4 * (len(values) > model.n_params))
    root, moves = _apart_from_flat(values, along, flat)
    # Where the data cannot divide the weight, the components that share it mean nothing apart.
    layout, undivided = model._layout, model._layout.weights(moves).copy()
    moves |= layout.entries(dict.fromkeys(set(model.params) - set(layout.shared), undivided))
    moves &= public.any(axis=0) & ~is_blank
    _blank(root, model, moves, _why_flat(values))
    return root


def standard_errors(fit: Fit, *, method: Information = "observed") -> Params:
    """The standard errors of a fit's estimates.

    Parameters
    ----------
    fit
        Of `fit`, `fit_state_space` or `fit_mixed`, or one of a batch.
    method
        "observed", "empirical", "expected", "supplemented" or "bootstrap". State spaces and mixed
        models take the first.

    Returns
    -------
    dict
        Shaped like `params`, with a mixture's "weights" too, and a chain's "initial" and
        "transition" or the "weight_coef" of concomitants. A fixed parameter has zero.

    Warns
    -----
    DegenerateWarning
        Where there is no sound answer. That entry is NaN, and the warning says why.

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
    """
    errors = np.linalg.norm(_covariance_root(fit, method).rows, axis=0)
    if isinstance(fit, ContinuousFit):
        return dict(fit._model._shaped(errors))
    return fit.model._layout.views(errors)


def parameter_covariance(fit: Fit, *, method: Information = "observed") -> ParameterCovariance:
    """The covariance matrix of the estimates.

    Parameters
    ----------
    fit
        Of `fit`, `fit_state_space` or `fit_mixed`, or one of a batch.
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
    rows, listed = _covariance_root(fit, method)
    rows, condition = rows[:, listed], np.inf
    if len(listed) and np.isfinite(rows).all():
        condition = float(interruptible.cond(rows) ** 2)
    return ParameterCovariance(rows.T @ rows, _names(fit.model, listed), condition)


def fisher_information(model: Mixture) -> Floats:
    """The information in one observation.

    For one variable it comes from quadrature, and otherwise from 200,000 seeded draws.

    Parameters
    ----------
    model
        A Mixture.

    Returns
    -------
    ndarray
        A square matrix. Its order is the first k - 1 weights, and then each entry of `params` that
        the earlier ones leave free; of a symmetric matrix, the lower triangle.

    Raises
    ------
    ValueError
        If it depends on a sample's fields, or a parameter is at the edge of its range.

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
    rows = 1e6  # so many, that only a parameter which is truly at its edge seems to be
    sample = expected_sample(model, Sample(np.zeros((1, model._d)), weight=[rows]))
    tangent = Tangent(*problem_on(Specification(model.family, model.k), sample, model))
    if tangent.boundary.any() or not model.weights.all():
        raise ValueError("a model with a parameter at the end of its range has no information")
    public = tangent.public_basis()
    public = public[:, tangent.listed(public)]
    scale = np.linalg.norm(public, axis=0)
    to_basis = interruptible.pinv(public / scale)
    matrix: Floats = to_basis @ information.empirical(tangent) @ to_basis.T
    matrix /= np.outer(scale, scale) * rows
    return matrix

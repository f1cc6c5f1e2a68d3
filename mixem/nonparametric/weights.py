"""Maximum-likelihood estimation of the mixing weights of known components: `fit_weights`."""

from collections.abc import Iterator
from typing import Any, Literal, NamedTuple, TypedDict, get_args

import numpy as np
from numpy.typing import ArrayLike

from mixem._kernels.nonparametric.cycles import run_cycles, stuck
from mixem._kernels.nonparametric.newton import best_length, newton_cycles
from mixem._support import checks
from mixem._support.immutable import Immutable
from mixem._support.types import Floats, Indices
from mixem._support.warnings import ConvergenceWarning, warn
from mixem.data.convert.arrays import as_finite
from mixem.nonparametric.intervals import Intervals
from mixem.nonparametric.matrix import Evaluation, Likelihood
from mixem.nonparametric.order import similarity_order

_CYCLES_AT_ONCE = 1 << 16  # per call of the kernel, which allocates a trace of that length
MOST_CHOSEN = 3000  # the most columns in a Newton step, whose cost is cubic in their number


class _Scheme(NamedTuple):
    """The structure of one cycle of conventional or paired EM."""

    shifts: int  # rotations of the pairing per cycle; 0 for conventional EM
    hierarchical: bool
    updates: int  # the parameter updates that one cycle counts as (PL 5.4)


_SCHEMES = {
    "em": _Scheme(0, False, 1),
    "paired": _Scheme(1, False, 1),
    "rotated": _Scheme(2, False, 2),
    "hierarchical": _Scheme(1, True, 2),
    "composite": _Scheme(2, True, 4),
}
Method = Literal["auto", "em", "paired", "rotated", "hierarchical", "composite", "newton"]
METHODS = get_args(Method)
Elimination = Literal["restore-all", "restore-steepest"]


class WeightsOptions(TypedDict, total=False):
    """The options of `fit_weights` that other functions accept and pass on to it."""

    init: ArrayLike | None
    method: Method
    eliminate: Elimination | None
    tol: float
    max_iter: int
    threads: int | None


class WeightsFit(Immutable):
    """The result of `fit_weights`: the estimated mixing weights and convergence diagnostics.

    Attributes
    ----------
    gradient
        For each column, the directional derivative of the log-likelihood towards a mixture of that
        component alone (PL 5.1).
    gap
        The largest entry of `gradient`. The log-likelihood is within this much of its maximum.
    trace
        The log-likelihood at the start and after each cycle.
    n_updates
        The number of parameter updates: the cycles times the updates per cycle (PL 5.4).
    """

    weights: Floats
    log_likelihood: float
    gradient: Floats
    gap: float
    converged: bool
    trace: Floats
    n_updates: int

    def __repr__(self) -> str:
        return (
            f"<WeightsFit: {np.count_nonzero(self.weights):,} of {len(self.weights):,} weights "
            f"positive, log_likelihood={self.log_likelihood:.4f}, gap={self.gap:.2g}>"
        )


def fit_weights(
    likelihood: Any,
    *,
    weight: ArrayLike | None = None,
    log: bool = False,
    init: ArrayLike | None = None,
    method: Method = "auto",
    eliminate: Elimination | None = None,
    tol: float = 1e-6,
    max_iter: int = 100_000,
    threads: int | None = None,
) -> WeightsFit:
    """Estimate the maximum-likelihood mixing weights of components whose densities are known.

    Parameters
    ----------
    likelihood
        `(n, m)`: the density of each row under each component. Either an array, which is not
        copied if it is float32 or float64, or a SciPy sparse matrix.
    weight
        `(n,)`: the frequency weight of each row.
    log
        Whether the matrix holds log-densities.
    init
        `(m,)`: the starting weights, which are equal by default.
    method
        "auto", "newton", "em", or one of the paired methods: "paired", "rotated", "hierarchical"
        and "composite".
    eliminate
        For a paired method: leave columns of weight zero out of the pairing. Periodically,
        "restore-all" restores all that have a positive gradient, and "restore-steepest" only the
        one with the largest gradient (PL 3.4, 5.3).
    tol
        Stop when `gap` is at most this. If the positive row weights average below one, `tol` is
        multiplied by that average. Zero runs all `max_iter` cycles.
    max_iter
        The maximum number of cycles.
    threads
        The number of threads, as in `fit`. The result does not depend on it.

    Returns
    -------
    WeightsFit
        With `weights`, `log_likelihood`, `gradient`, `gap`, `converged` and `trace`.

    Warns
    -----
    ConvergenceWarning
        If the gap is still above `tol` when the fit stops.

    References
    ----------
    .. [PL] Pilla and Lindsay 2001, "Alternative EM methods for nonparametric finite mixture
       models".

    Examples
    --------
    >>> import mixem
    >>> found = mixem.fit_weights([[3, 1], [3, 1], [1, 3]])
    >>> found.converged, found.weights.round(2).tolist()
    (True, [0.83, 0.17])
    """
    checks.one_of("method", method, METHODS)
    if eliminate is not None:
        checks.one_of("eliminate", eliminate, get_args(Elimination))
        if method in ("auto", "em", "newton"):
            raise ValueError(
                f"eliminate is only for the paired methods, not for {method!r}: omit it, or choose "
                "a method such as 'paired'"
            )
    checks.flag("log", log)
    tol, max_iter = checks.number("tol", tol, 0), checks.integer("max_iter", max_iter, 0)
    matrix, count = likelihood, checks.thread_request(threads)
    if not isinstance(likelihood, Intervals):
        matrix = Likelihood(likelihood, weight, bool(log), count)
    elif method != "auto":
        matrix = Likelihood(likelihood.as_sparse(), likelihood.weight, False, count)
    fit = solve_weights(matrix, init, method, tol * matrix.unit, max_iter, eliminate)
    if not fit.converged:
        ran_out = len(fit.trace) - 1 == max_iter
        why = (
            f"after max_iter={max_iter} cycles: raise max_iter"
            if ran_out
            else "and rounding holds it there: raise tol"
        )
        warn(f"the gap is {fit.gap:.3g}, above tol={tol:g}, {why}", ConvergenceWarning)
    return fit


def solve_weights(
    matrix: Likelihood,
    init: ArrayLike | None,
    method: str,
    tol: float,
    max_iter: int,
    eliminate: str | None = None,
) -> WeightsFit:
    """Maximize the likelihood over the mixing weights, for options that are already checked.

    Unlike `fit_weights`, it takes `tol` as an absolute bound, and does not warn if it is not met.
    """
    current = matrix.evaluate(_start(matrix, init))
    traces = [np.array([current.log_likelihood])]
    if current.log_likelihood == -np.inf:  # some row needs a column that starts at zero
        if not max_iter:
            raise ValueError(f"row {current.density.argmin()} has zero density under init")
        current = matrix.evaluate((current.weights + 1 / matrix.m) / 2)
    if max_iter and (traces[0][0] == -np.inf or not _is_done(current, tol)):
        if isinstance(matrix, Intervals):
            runs = matrix.cycles(current, tol, max_iter)
        elif method in _SCHEMES:
            order = np.arange(matrix.m) if method == "em" else similarity_order(matrix)
            runs = _cycles(matrix, current, order, _SCHEMES[method], tol, max_iter, eliminate)
        else:
            runs = _newton(matrix, current, tol, max_iter, mixed=method == "auto")
        for current, values in runs:  # noqa: B007
            traces.append(values)
    trace, gap = np.concatenate(traces) + matrix.log_scale, gap_of(current.gradient, matrix.total)
    fit = WeightsFit()
    fit._set(
        weights=current.weights,
        log_likelihood=current.log_likelihood + matrix.log_scale,
        gradient=current.gradient,
        gap=gap,
        converged=gap <= tol,
        trace=trace,
        n_updates=(len(trace) - 1) * (_SCHEMES[method].updates if method in _SCHEMES else 1),
    )
    return fit


def gap_of(gradient: Floats, total: float) -> float:
    """Return the largest gradient, which bounds the distance to the maximum log-likelihood.

    Each gradient is a sum minus the total row weight, so the result is at least the floating-point
    spacing of that total.
    """
    return max(float(gradient.max()), float(np.spacing(total)))


def _start(matrix: Likelihood, init: ArrayLike | None) -> Floats:
    """Return the starting weights: `init` checked and normalized, or else equal weights."""
    if init is None:
        return np.full(matrix.m, 1 / matrix.m)
    weights = as_finite(init, "init")
    if weights.shape != (matrix.m,):
        raise ValueError(
            f"init must have one weight for each of the {matrix.m} columns, "
            f"not shape {weights.shape}"
        )
    if weights.min() < 0 or not weights.sum() > 0:
        raise ValueError("the weights in init must not be negative, and must not all be zero")
    normalized: Floats = weights / weights.sum()
    return normalized


def _is_done(current: Evaluation, tol: float) -> bool:
    return tol > 0 and bool(current.gradient.max() <= tol)


def _newton(
    matrix: Likelihood, current: Evaluation, tol: float, max_iter: int, *, mixed: bool
) -> Iterator[tuple[Evaluation, Floats]]:
    """Run Newton's method, then yield the final weights and each cycle's log-likelihood.

    With `mixed`, plain EM steps are interleaved with the Newton steps.
    """
    weights = current.weights.copy()
    values = newton_cycles(
        matrix.table, weights, current.gradient, similarity_order(matrix), matrix.total, tol, mixed,
        max_iter, MOST_CHOSEN,
    )  # fmt: skip
    yield matrix.evaluate(weights), values


def _cycles(
    matrix: Likelihood,
    current: Evaluation,
    order: Indices,
    scheme: _Scheme,
    tol: float,
    max_iter: int,
    eliminate: str | None,
) -> Iterator[tuple[Evaluation, Floats]]:
    """Run conventional or paired EM, restoring columns stuck at zero between runs of the kernel.

    After each run, yields the current weights and the log-likelihood of each of its cycles.
    """
    while max_iter:
        weights = _restored(matrix, current, tol, only_steepest=eliminate == "restore-steepest")
        values = run_cycles(
            matrix.table, weights, order, scheme.shifts, scheme.hierarchical, eliminate is not None,
            matrix.total, tol, min(max_iter, _CYCLES_AT_ONCE),
        )  # fmt: skip
        current, max_iter = matrix.evaluate(weights), max_iter - len(values)
        yield current, values
        if _is_done(current, tol):
            return


def _restored(
    matrix: Likelihood, current: Evaluation, tol: float, *, only_steepest: bool
) -> Floats:
    """Return weights that revive the columns stuck at zero whose gradient exceeds `tol` (PL 5.3).

    A line search moves at most half of the total weight to those columns, or only to the steepest.
    """
    wanted = np.flatnonzero((current.weights < stuck) & (current.gradient > tol))
    if not len(wanted):
        return current.weights.copy()
    target = np.zeros(matrix.m)
    target[wanted[current.gradient[wanted].argmax()] if only_steepest else wanted] = 1
    target /= target.sum()
    length = best_length(matrix.table, current.density, matrix.evaluate(target).density, 0.5)
    return current.weights + length * (target - current.weights)

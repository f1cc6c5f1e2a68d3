"""`solve`, which accelerates a user's own EM algorithm and gives it a reliable stopping rule."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from mixem._support import checks
from mixem._support.immutable import read_only
from mixem._support.types import Floats, Indices
from mixem._support.warnings import ConvergenceWarning, warn
from mixem.data.convert.arrays import as_real
from mixem.solvers import Method, _as_solver
from mixem.solvers.base import Point, Problem, Solver
from mixem.solvers.iterate import CONVERGED, MAX_ITER, iterate

EMStep = Callable[[Any], tuple[ArrayLike, float]]
Information = Callable[[Any], ArrayLike]


@dataclass(frozen=True, eq=False)
class Solution:
    """The result of `solve`. `params` has the shape of the start."""

    params: Floats
    log_likelihood: float
    converged: bool
    n_passes: int
    trace: Floats
    _problem: "ClassVar[_UserProblem | None]" = None  # `solve` sets it on each instance

    def __getstate__(self) -> dict[str, Any]:
        """A pickle or a copy leaves out the user's functions, which often cannot be pickled."""
        return {name: value for name, value in vars(self).items() if name != "_problem"}


class _UserProblem(Problem):
    """A user's EM step wrapped as a Problem with one run."""

    def __init__(
        self, step: EMStep, shape: tuple[int, ...], complete_information: Information | None
    ) -> None:
        super().__init__(count=1, size=math.prod(shape), dimension=math.prod(shape), threads=1)
        self.step, self.shape, self.complete_information = step, shape, complete_information
        self.extrapolated, self.tol = False, 0.0

    def try_step(self, theta: Floats) -> tuple[float, Floats]:
        """Return the log-likelihood and the flattened EM update at theta, which may be invalid.

        The log-likelihood is -inf outside the step's domain.
        """
        self.extrapolated = True
        point = self.evaluate(np.zeros(1, np.intp), theta[None])
        return float(point.objective[0]), point.update[0]

    def repair(self, point: Point, theta: Floats) -> Floats:
        self.extrapolated = True
        return theta

    def _call(self, theta: Floats) -> Any:
        """Call the user's step at theta.

        An extrapolated theta may lie outside the step's domain, so there a ValueError or an
        ArithmeticError counts as a log-likelihood of -inf.
        """
        self.passes += 1
        argument = theta.reshape(self.shape).copy()[()]
        if not self.extrapolated:
            return self.step(argument)
        self.extrapolated = False
        try:
            with np.errstate(all="ignore"):
                return self.step(argument)
        except (ValueError, ArithmeticError):
            return argument, -np.inf

    def evaluate(self, ids: Indices, theta: Floats) -> Point:
        result = self._call(theta)
        if not isinstance(result, tuple | list) or len(result) != 2 or np.size(result[1]) != 1:
            raise TypeError("step must return (next_theta, log_likelihood_at_theta)")
        update = as_real(result[0], "the result of step").astype(float)
        if update.shape != self.shape:
            raise ValueError(f"step returned shape {update.shape} for a start of {self.shape}")
        objective = np.array(result[1], float).reshape(1)
        if not (np.isfinite(objective).all() and np.isfinite(update).all()):
            objective[:], update = -np.inf, theta
        nothing = np.zeros((1, 0))
        update = update.reshape(1, -1).copy()
        return Point(
            ids, theta.copy(), objective, update, nothing, nothing.astype(np.intc), nothing
        )


def solve(
    step: EMStep,
    start: ArrayLike,
    *,
    method: Method | Solver = "auto",
    tol: float = 1e-4,
    max_iter: int = 10_000,
    complete_information: Information | None = None,
) -> Solution:
    """Run your own EM algorithm to convergence, with acceleration.

    Parameters
    ----------
    step
        `step(theta)` returns `(next_theta, log_likelihood_at_theta)`. It may be called outside its
        domain, where it must return NaN or -inf, or raise ValueError or ArithmeticError.
    start
        A number, or an array of any shape.
    method
        "auto", "em", "relaxed", "aitken", "squarem" or "quasi-newton".
    tol, max_iter
        As in `fit`.
    complete_information
        `complete_information(theta)` returns the expected complete-data information matrix, with a
        row and a column for each entry of the flattened `theta`. Only
        `standard_errors(solution, method="supplemented")` needs it.

    Returns
    -------
    Solution
        It has `params`, `log_likelihood`, `converged`, `n_passes` and `trace`, and can be passed to
        `standard_errors` and `convergence_rate`.

    Warns
    -----
    ConvergenceWarning
        If the result is not known to be within `tol` of an optimum.

    Examples
    --------
    >>> import numpy as np
    >>> import mixem
    >>> def step(p):  # of a linkage, for the counts 125, 38 and 34
    ...     hidden = 125 * p / (2 + p)
    ...     log_likelihood = 125 * np.log(2 + p) + 38 * np.log(1 - p) + 34 * np.log(p)
    ...     return (hidden + 34) / (hidden + 72), log_likelihood
    >>> round(float(mixem.solve(step, 0.5).params), 3)
    0.627
    """
    checks.function("step", step)
    if complete_information is not None:
        checks.function("complete_information", complete_information)
    solver = _as_solver(method)
    tolerance = np.array([checks.number("tol", tol, 0)])
    max_iter = checks.integer("max_iter", max_iter, 0)
    theta = as_real(start, "start").astype(float)
    if theta.size == 0 or not np.isfinite(theta).all():
        raise ValueError("start must be finite, and not empty")
    problem = _UserProblem(step, theta.shape, complete_information)
    ids = np.zeros(1, np.intp)
    first = problem.evaluate(ids, theta.reshape(1, -1))
    if first.objective[0] == -np.inf:
        raise ValueError("step must return finite values at start")

    progress = iterate(problem, first, solver, tolerance, max_iter)
    status = progress.status[0]
    if status == MAX_ITER:
        warn(f"not within tol={tol:g} after max_iter={max_iter} iterations", ConvergenceWarning)
    elif status != CONVERGED:
        warn("step lowered the log-likelihood or left it undefined, which an EM step never does: "
             "check the step function", ConvergenceWarning)  # fmt: skip
    solution = Solution(
        params=read_only(progress.point.theta.reshape(theta.shape))[()],
        log_likelihood=float(progress.point.objective[0]),
        converged=bool(status == CONVERGED),
        n_passes=int(problem.passes[0]),
        trace=read_only(progress.history.traces(ids)[0]),
    )
    vars(solution)["_problem"], problem.tol = problem, float(tolerance[0])
    return solution

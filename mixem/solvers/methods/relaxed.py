"""Relaxed EM: a multiple of the EM step (PW 2 and 4, RW 5.6)."""

from dataclasses import dataclass

import numpy as np

from mixem._support import checks
from mixem.solvers.base import Point, Problem, Run, Solver, ratio, row_dots


@dataclass(frozen=True, kw_only=True)
class Relaxed(Solver):
    """Relaxed EM, which takes a multiple of the EM step.

    It takes the plain EM step wherever that multiple would lower the objective.

    Parameters
    ----------
    step
        The multiple, above 0 and below 2, the range in which the method converges. None estimates
        the optimal step as it runs.

    References
    ----------
    .. [PW] Peters and Walker 1978, "An iterative procedure for obtaining maximum-likelihood
       estimates of the parameters for a mixture of normal distributions", section 4.

    Examples
    --------
    >>> import mixem
    >>> method = mixem.solvers.Relaxed(step=1.5)
    >>> round(mixem.fit(mixem.datasets.faithful(), k=2, method=method).log_likelihood, 2)
    -1130.26
    """

    __module__ = "mixem.solvers"
    _name = "relaxed"
    _takes_single = True
    step: float | None = None

    def __post_init__(self) -> None:
        if self.step is not None and checks.number("step", self.step, 0, strict=True) >= 2:
            raise ValueError(f"step must be below 2, where relaxed EM converges, not {self.step}")

    def _start(self, problem: Problem) -> Run:
        return _Run(problem, self.step)


class _Run(Run):
    def __init__(self, problem: Problem, step: float | None) -> None:
        super().__init__(problem)
        self.adapts = step is None
        self.length = np.full(problem.count, step or 1.0, float)

    def advance(self, point: Point) -> Point:
        step, length = point.update - point.theta, self.length[point.ids]
        trial = self.move(point, length[:, None] * step)
        length[self.or_em_step(point, trial)] = 1
        if self.adapts:
            # PW 4: the best step is 2 over the sum of the extreme eigenvalues of I - J, where J is
            # the Jacobian of the EM map. The largest is near 1, and the smallest is estimated by
            # the Rayleigh quotient of this step.
            score = self.problem.score(point)
            contraction = ratio(row_dots(score, trial.update - trial.theta), row_dots(score, step))
            self.length[point.ids] = 2 / (1 + ((1 - contraction) / length).clip(1e-3, 1))
        return trial

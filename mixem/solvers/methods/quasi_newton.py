"""Quasi-Newton acceleration. _kernels/engine/quasi_newton.pxi has the method."""

from mixem._kernels.engine.multistart import Bfgs
from mixem._support.types import Floats, Indices
from mixem.solvers.adapters import map_of, point_of
from mixem.solvers.base import Point, Problem, Run, Solver
from mixem.solvers.methods.anderson import AndersonRun


class QuasiNewton(Solver):
    """Quasi-Newton acceleration of EM: BFGS if the problem has a score, and
    otherwise Anderson's method."""

    _name = "quasi-newton"
    _is_compiled = _takes_single = True

    def _start(self, problem: Problem) -> Run:
        return BfgsRun(problem, False) if problem.has_score else AndersonRun(problem)


class Auto(Solver):
    """The default solver: plain EM for as long as it converges fast, and then quasi-Newton."""

    _name = "auto"
    _is_compiled = _takes_single = True

    def _start(self, problem: Problem) -> Run:
        return BfgsRun(problem, True) if problem.has_score else AndersonRun(problem)


class BfgsRun(Run):
    """The compiled BFGS method wrapped as a Run, for Python solvers that build on it."""

    certifies = True
    bfgs: Bfgs | None = None  # created at the first point, which gives the shapes

    def __init__(self, problem: Problem, starts_with_em: bool) -> None:
        super().__init__(problem)
        self.starts_with_em = starts_with_em

    def remaining(self, point: Point, hint: Floats, tol: Floats) -> Floats:
        if self.bfgs is None:
            self.bfgs = Bfgs(map_of(self.problem, point), self.problem, self.starts_with_em)
        return self.bfgs.estimate(point, hint, tol)

    def advance(self, point: Point) -> Point:
        assert self.bfgs is not None
        trials, self.waiting = self.bfgs.advance(point)
        return point_of(trials)

    def forget(self, ids: Indices) -> None:
        if self.bfgs is not None:
            self.bfgs.forget(ids)

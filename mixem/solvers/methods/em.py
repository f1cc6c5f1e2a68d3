"""Plain EM (RW 4.5)."""

from mixem.solvers.base import Point, Problem, Run, Solver


class EM(Solver):
    """Plain EM, without acceleration."""

    _name = "em"
    _takes_single = _is_plain = True

    def _start(self, problem: Problem) -> Run:
        return _Run(problem)


class _Run(Run):
    def advance(self, point: Point) -> Point:
        return self.em_step(point)

"""Newton's method (RW 6.2), safeguarded. No Hessian is formed: each product costs a sweep."""

from mixem._support.types import Floats, Indices
from mixem.solvers.base import Point, Problem, Run, Solver, row_dots
from mixem.solvers.curvature import information_times, solve_for_direction
from mixem.solvers.line_search import backtrack

_EM_STEPS = 3  # plain EM steps come first, since the Hessian misleads far from an optimum


class Newton(Solver):
    """Newton's method with a line search, in which conjugate gradients solve for the step."""

    _name = "newton"

    def _start(self, problem: Problem) -> Run:
        return NewtonRun(self._mixture(problem))


class NewtonRun(Run):
    """Newton iterations: a few EM steps first, and then Newton steps, each followed
    by an EM step."""

    iteration = 0

    def direction(self, point: Point, score: Floats) -> Floats:
        """Return the Newton direction I^-1 score, where I is the observed information."""

        def times(rows: Indices, vector: Floats, norm: Floats) -> Floats:
            return information_times(
                self.problem, point.take(rows), score[rows], vector, norm, 1e-6
            )

        return solve_for_direction(self.problem, point, score, times, accuracy=1e-2)

    def advance(self, point: Point) -> Point:
        self.iteration += 1
        if self.iteration <= _EM_STEPS:
            return self.em_step(point)
        score = self.problem.score(point)
        direction = self.direction(point, score)
        trial = self.move(point, direction)
        backtrack(self, point, trial, direction, row_dots(score, direction))
        # On a curved ridge a straight step ends off the crest. An EM step returns to it.
        return self.em_step(trial)

"""Scoring, with the empirical information in place of Fisher's (RW 6.6)."""

from mixem._support.types import Floats, Indices
from mixem.solvers.base import MixtureMap, Point, Problem, Run, Solver
from mixem.solvers.curvature import solve_for_direction
from mixem.solvers.methods.newton import NewtonRun

_LARGEST = 2000  # the longest parameter vector for which the information matrix is formed


class Scoring(Solver):
    """The method of scoring: Newton steps with the empirical information in place
    of the Hessian."""

    _name = "scoring"
    _needs_rows = True

    def _start(self, problem: Problem) -> Run:
        if problem.size > _LARGEST:
            raise ValueError(
                f"method 'scoring' forms a square matrix over the model's {problem.size:,} "
                f"numbers, and the limit is {_LARGEST:,}"
            )
        mixture = self._mixture(problem)
        if not mixture.has_score:
            raise ValueError(
                "method 'scoring' needs a score, which a Family of your own does not provide: use "
                "another method"
            )
        return _Run(mixture)


class _Run(NewtonRun):
    problem: MixtureMap

    def direction(self, point: Point, score: Floats) -> Floats:
        """Return the scoring direction I^-1 score, where I is the empirical information."""
        information = self.problem.empirical_information(point)

        def times(rows: Indices, vector: Floats, norm: Floats) -> Floats:
            product: Floats = (information[rows] * vector[:, None]).sum(axis=2)
            return product

        return solve_for_direction(self.problem, point, score, times, accuracy=1e-4)

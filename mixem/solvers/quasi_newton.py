"""Quasi-Newton acceleration, and the hybrid of it with EM that RW 6 asks for.

BFGS starts from the matrix that turns the score into the EM step, so it has only EM's slow
directions left to learn. The score comes from the statistics, and costs no pass over the data.
"""

import numpy as np

from mixem._kernels.secants import Secants
from mixem._support.types import Floats, Indices
from mixem.solvers.anderson import AndersonRun
from mixem.solvers.base import Point, Problem, Run, Solver
from mixem.solvers.line_search import backtrack

# A slow direction that BFGS has not met yet promises too little, by up to the number of EM steps
# that it would take. Convergence is superlinear, so this margin costs few iterations.
MARGIN = 1e4
_EM_STEPS = 3  # at least, while the start is rough
_SLOW = 0.1  # a gain over the one before, from which acceleration pays


class QuasiNewton(Solver):
    _name = "quasi-newton"

    def _start(self, problem: Problem) -> Run:
        return _Run(problem, hybrid=False) if problem.has_score else AndersonRun(problem)


class Auto(Solver):
    _name = "auto"

    def _start(self, problem: Problem) -> Run:
        return _Run(problem, hybrid=True) if problem.has_score else AndersonRun(problem)


class _Run(Run):
    certifies = True

    def __init__(self, problem: Problem, *, hybrid: bool) -> None:
        super().__init__(problem)
        self.secants = Secants(problem.count, problem.size, problem.threads)
        self.direction = np.empty((problem.count, problem.size))
        self.slope = np.zeros(problem.count)
        self.engaged = np.full(problem.count, not hybrid)
        self.gain = np.full(problem.count, np.inf)
        self.slow = np.zeros(problem.count, bool)
        self.iteration = 0

    def remaining(self, point: Point, hint: Floats, tol: Floats) -> Floats:
        engaged = self.engaged[point.ids]
        if engaged.all():
            return self._aim(point)
        engaged |= hint < tol
        if self.iteration >= _EM_STEPS:
            engaged |= self.slow[point.ids]
        self.engaged[point.ids] = engaged
        remaining = np.full(len(hint), np.inf)
        if engaged.any():
            remaining[engaged] = self._aim(point.take(engaged))
        return remaining

    def _aim(self, point: Point) -> Floats:
        vector = self.secants.reduce(point.ids, point.theta, self.problem.score(point))
        direction = self.problem.precondition(point, vector)
        slope = self.secants.expand(point.ids, direction)
        self.direction[point.ids], self.slope[point.ids] = direction, slope
        return np.abs(slope) * (MARGIN / 2)

    def advance(self, point: Point) -> Point:
        self.iteration += 1
        ids = point.ids
        aimed = (self.secants.counts[ids] > 0) & (self.slope[ids] > 0)
        if aimed.all():
            return self._search(point)
        plain = point.take(~aimed) if aimed.any() else point
        trial = self.em_step(plain)
        self.secants.counts[plain.ids] = np.minimum(self.secants.counts[plain.ids], 0)
        self.secants.lengths[plain.ids] = 1
        gain = trial.objective - plain.objective
        self.slow[plain.ids] = gain > _SLOW * self.gain[plain.ids]
        self.gain[plain.ids] = gain
        if plain is point:
            return trial
        merged = Point(ids, *map(np.empty_like, point[1:]))
        merged.put(~aimed, trial)
        merged.put(aimed, self._search(point.take(aimed)))
        return merged

    def _search(self, point: Point) -> Point:
        direction = self.direction.take(point.ids, axis=0)
        trial = self.move(point, direction)
        length = backtrack(self, point, trial, direction, self.slope[point.ids])
        if not length.all():  # the EM step starts a new memory
            self.secants.counts[point.ids[length == 0]] = 0
            length[length == 0] = 1
        self.secants.lengths[point.ids] = length
        return trial

    def forget(self, ids: Indices) -> None:
        self.secants.counts[ids] = -1

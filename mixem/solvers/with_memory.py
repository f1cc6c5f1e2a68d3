"""The solver for a problem with memory, whose objective depends on state such as a neighbour field.

It takes EM steps, each of which refreshes that state. Periodically the state is frozen, and the
chosen solver optimizes the resulting objective. The gain estimates the distance to the fixed point,
and unless the solver is plain EM the run jumps to that optimum. A jump ignores the change of state
that it causes, so it is made only where that change is slight, and EM steps then let it settle.
"""

from collections.abc import Callable

import numpy as np

from mixem._support.types import Floats, Indices
from mixem.solvers.base import Point, Problem, Run, row_dots

# The numbers of EM steps before the first optimization with frozen state, and between two of them.
# The latter doubles whenever the estimated distance has not fallen, or without jumps has not fallen
# tenfold.
_FIRST_WAIT, _WAIT = 20, 8


class WithMemory(Run):
    """EM on a problem with memory, with periodic optimizations of the objective
    with its state frozen.

    `optimize` performs those, and with `jumps` the run moves to their results.
    """

    monotone = False
    certifies = True

    def __init__(
        self, problem: Problem, optimize: Callable[[Point], Point], *, jumps: bool
    ) -> None:
        super().__init__(problem)
        self.optimize, self.jumps = optimize, jumps
        self.wait, self.left = np.zeros((2, problem.count), np.intp)
        self.gain, self.next = np.zeros(problem.count), np.zeros((problem.count, problem.size))
        self.forget(np.arange(problem.count))

    def forget(self, ids: Indices) -> None:
        self.wait[ids], self.left[ids], self.gain[ids] = _WAIT, _FIRST_WAIT, np.inf

    def remaining(self, point: Point, hint: Floats, tol: Floats) -> Floats:
        """Estimate the distance to the fixed point by an optimization with frozen state, where one
        is due, and choose the next parameters. The distance is infinite for the other runs."""
        distance, self.next[point.ids] = np.full(len(hint), np.inf), point.update
        is_due = self.left[point.ids] <= 0
        jumps = ~self.problem.is_sensitive(point) & self.jumps
        if (is_due & ~jumps).any():  # no solver is needed to see that one EM step gains more
            is_due &= jumps | (
                row_dots(self.problem.score(point), point.update - point.theta) < tol
            )
        if is_due.any():
            ids, top = point.ids[is_due], self.optimize(point.take(is_due))
            distance[is_due] = gain = np.maximum(top.objective - point.objective[is_due], 0)
            self.wait[ids[gain >= self.gain[ids] * np.where(jumps[is_due], 1, 0.1)]] *= 2
            self.left[ids], self.gain[ids] = self.wait[ids], gain
            taken = jumps[is_due] & (top.collapsed <= point.collapsed[is_due].clip(0)).all(axis=1)
            self.next[ids[taken]] = top.update[taken]
        return distance

    def advance(self, point: Point) -> Point:
        self.left[point.ids] -= 1
        return self.problem.refreshed(point.ids, self.next[point.ids])

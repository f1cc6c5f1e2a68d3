"""What the checkpoint of one fit holds: the starts that are still in its race, as they stand.

Once that race is over it holds the best model so far, and the number of moves that led to it. A
solver's memory is not kept: it is soon learnt again.
"""

import numpy as np

from mixem._support.types import Floats, Indices
from mixem.data.batch import bounds_of
from mixem.families.steps import Steps
from mixem.fitting.checkpoints.file import Checkpoint, State
from mixem.fitting.results.report import account_of
from mixem.models.em_map import EMMap
from mixem.search.multistart import Multistart
from mixem.search.starts import Starts
from mixem.solvers.iterate import CONVERGED, MAX_ITER, Progress

_NO_MORE_MOVES = 1 << 30


class Journal:
    def __init__(self, checkpoint: Checkpoint) -> None:
        self.checkpoint, self.earlier = checkpoint, checkpoint.state
        self.iterations = 0 if self.earlier is None else int(self.earlier["lengths"].max()) - 1
        self.moves = 0 if self.earlier is None else int(self.earlier["rounds"])
        self.is_first_race, self.is_searched = True, self.moves == _NO_MORE_MOVES
        self.decided: State | None = None  # of the last race, unless max_iter cut it short

    def resumed(self, steps: Steps, seed: int) -> Starts | None:
        if self.earlier is None:
            return None
        count = len(self.earlier["theta"])
        seeds = np.arange(count, dtype=np.uint64) + np.uint64(seed)
        starts = Starts.fresh(steps, np.zeros(count, np.intp), seeds, self.earlier["theta"])
        return starts._replace(floored=self.earlier.get("floored", starts.floored))

    def account(
        self, problem: EMMap, progress: Progress, ids: Indices
    ) -> tuple[Indices, Floats, Indices]:
        """With what went before the checkpoint. The sweep that took it up again is not counted."""
        passes, traces, lengths = account_of(problem, progress, ids)
        if self.earlier is None or not self.is_first_race:
            return passes, traces, lengths
        before = np.split(self.earlier["traces"], bounds_of(self.earlier["lengths"])[1:-1])
        since = np.split(traces, bounds_of(lengths)[1:-1])
        whole = [part for i, own in zip(ids, since, strict=True) for part in (before[i], own[1:])]
        passes = passes + self.earlier["passes"][ids] - 1
        return passes, np.concatenate(whole), lengths + self.earlier["lengths"][ids] - 1

    def _state(self, problem: EMMap, progress: Progress, ids: Indices) -> State:
        passes, traces, lengths = self.account(problem, progress, ids)
        theta = progress.point.theta[ids]
        state = {"theta": theta, "passes": passes, "traces": traces, "lengths": lengths}
        return state | {"rounds": np.array(self.moves), "floored": problem.floored(ids)}

    def note(self, problem: EMMap, progress: Progress, *, now: bool) -> None:
        def state() -> State:
            alive = progress.running | (progress.status == CONVERGED)
            return self._state(problem, progress, np.flatnonzero(alive))

        if self.is_first_race:
            self.checkpoint.save(state, now=now)

    def end_multistart(self, multistart: Multistart, moves: int) -> None:
        self.moves = moves
        if np.isfinite(multistart.winners.objective).all():
            ids = multistart.winners.ids
            if is_open := (multistart.status == MAX_ITER).any():
                ids = np.flatnonzero(np.isin(multistart.progress.status, (CONVERGED, MAX_ITER)))
            state = self._state(multistart.problem, multistart.progress, ids)
            self.checkpoint.save(lambda: state, now=True)
            self.decided = None if is_open else state
        self.is_first_race = False

    def end_search(self) -> None:
        """Leave no round to go, so that the same call gives the same model again."""
        if (state := self.decided) is not None:
            self.checkpoint.save(lambda: state | {"rounds": np.array(_NO_MORE_MOVES)}, now=True)

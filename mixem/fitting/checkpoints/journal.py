"""Saving and resuming the search of a single fit.

During the first multi-start, the checkpoint holds the current state of the runs that are still
competing. Afterwards it holds the best model so far, and the number of moves that led to it. A
solver's acceleration history is not saved, since it is soon rebuilt.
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

_NO_MORE_MOVES = 1 << 30  # as the count of moves, it marks a search that is complete


class Journal:
    """Records the progress of one fit's search in a Checkpoint, and resumes the search from it."""

    def __init__(self, checkpoint: Checkpoint) -> None:
        self.checkpoint, self.earlier = checkpoint, checkpoint.state
        self.iterations = 0 if self.earlier is None else int(self.earlier["lengths"].max()) - 1
        self.moves = 0 if self.earlier is None else int(self.earlier["rounds"])
        self.is_first_multistart, self.is_searched = True, self.moves == _NO_MORE_MOVES
        # The state after the last multi-start, or None if max_iter cut that short.
        self.decided: State | None = None

    def resumed(self, steps: Steps, seed: int) -> Starts | None:
        """Return the runs saved in the checkpoint as starts, or None if there was no checkpoint."""
        if self.earlier is None:
            return None
        count = len(self.earlier["theta"])
        seeds = np.arange(count, dtype=np.uint64) + np.uint64(seed)
        starts = Starts.fresh(steps, np.zeros(count, np.intp), seeds, self.earlier["theta"])
        return starts._replace(floored=self.earlier.get("floored", starts.floored))

    def account(
        self, problem: EMMap, progress: Progress, ids: Indices
    ) -> tuple[Indices, Floats, Indices]:
        """Return the pass counts, concatenated objective traces and trace lengths
        of the runs `ids`.

        They include the history from before the checkpoint. The sweep that resumed a run is not
        counted.
        """
        passes, traces, lengths = account_of(problem, progress, ids)
        if self.earlier is None or not self.is_first_multistart:
            return passes, traces, lengths
        before = np.split(self.earlier["traces"], bounds_of(self.earlier["lengths"])[1:-1])
        since = np.split(traces, bounds_of(lengths)[1:-1])
        whole = [part for i, new in zip(ids, since, strict=True) for part in (before[i], new[1:])]
        passes = passes + self.earlier["passes"][ids] - 1
        return passes, np.concatenate(whole), lengths + self.earlier["lengths"][ids] - 1

    def _state(self, problem: EMMap, progress: Progress, ids: Indices) -> State:
        passes, traces, lengths = self.account(problem, progress, ids)
        theta = progress.point.theta[ids]
        state = {"theta": theta, "passes": passes, "traces": traces, "lengths": lengths}
        return state | {"rounds": np.array(self.moves), "floored": problem.floored(ids)}

    def note(self, problem: EMMap, progress: Progress, *, now: bool) -> None:
        """Save the running and converged runs, if a write is due and this is the
        first multi-start."""

        def state() -> State:
            alive = progress.running | (progress.status == CONVERGED)
            return self._state(problem, progress, np.flatnonzero(alive))

        if self.is_first_multistart:
            self.checkpoint.save(state, now=now)

    def end_multistart(self, multistart: Multistart, moves: int) -> None:
        """Save the best fit of a finished multi-start, and the count of `moves` made so far.

        If the best fit only reached `max_iter`, all runs that converged or reached it are saved.
        """
        self.moves = moves
        if np.isfinite(multistart.winners.objective).all():
            ids = multistart.winners.ids
            if is_unfinished := (multistart.status == MAX_ITER).any():
                ids = np.flatnonzero(np.isin(multistart.progress.status, (CONVERGED, MAX_ITER)))
            state = self._state(multistart.problem, multistart.progress, ids)
            self.checkpoint.save(lambda: state, now=True)
            self.decided = None if is_unfinished else state
        self.is_first_multistart = False

    def end_search(self) -> None:
        """Mark the search as complete, so that repeating the call returns the same model."""
        if (state := self.decided) is not None:
            self.checkpoint.save(lambda: state | {"rounds": np.array(_NO_MORE_MOVES)}, now=True)

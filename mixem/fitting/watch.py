"""The observers of a running fit: its report, a callback, a progress bar and a checkpoint."""

from collections.abc import Callable
from typing import Any

import numpy as np

from mixem._support.text import counted
from mixem._support.types import Floats, Mask
from mixem.families.steps import Steps
from mixem.fitting.checkpoints.journal import Journal
from mixem.fitting.results.report import Account, Report, account_of
from mixem.models.em_map import EMMap
from mixem.search.multistart import Multistart
from mixem.search.starts import Starts
from mixem.solvers.base import Point
from mixem.solvers.iterate import Monitor, Progress


class Watch:
    """Passes the progress of a search to the report, the callback, the progress bar
    and the checkpoint.

    `shown` converts the report so far to the object that `callback` receives. `bar` is a tqdm
    progress bar, and `journal` writes the checkpoint.
    """

    def __init__(
        self,
        callback: Callable[[Any], object] | None = None,
        shown: Callable[[Report], object] = lambda report: report,
        bar: Any = None,
        journal: Journal | None = None,
    ) -> None:
        self.callback, self.shown, self.bar, self.journal = callback, shown, bar, journal
        self.account: Account = account_of if journal is None else journal.account
        # Including those before the checkpoint.
        self.moves = 0 if journal is None else journal.moves
        self.stopped: Report | None = None  # what the callback saw when it asked to stop
        self.starts = 0

    def begin(self, report: Report, steps: Steps) -> Starts | None:
        """Attach the report, and return the starts saved in a checkpoint, or None."""
        self.report = report
        return None if self.journal is None else self.journal.resumed(steps, report.options.seed)

    def iterations_left(self, max_iter: int) -> int:
        """Return what remains of `max_iter` after the iterations made before the checkpoint."""
        return max(max_iter - (self.journal.iterations if self.journal else 0), 0)

    @property
    def goes_on(self) -> bool:
        """Whether the search should continue: it was not stopped, nor complete in
        the checkpoint."""
        return self.stopped is None and not (self.journal and self.journal.is_searched)

    def record(self, multistart: Multistart, moves: int | None) -> bool:
        """Record a multi-start's new best fits, and return whether the search should continue.

        `moves` is the number of moves made so far, or None if these fits did not come from moves.
        """
        self.report.record(multistart, self.account)
        self.moves = self.moves if moves is None else max(moves, self.moves)
        if self.journal is not None and self.stopped is None:
            self.journal.end_multistart(multistart, self.moves)
        return self.goes_on

    def end(self) -> Report:
        """Finish the checkpoint, and return the final report, or the one that the
        callback stopped at."""
        if self.journal is not None and self.stopped is None:
            self.journal.end_search()
        return self.stopped or self.report

    def count_starts(self, count: int) -> None:
        """Add `count` to the number of starts that the progress bar shows."""
        if self.bar is not None:
            self.starts += count
            self.bar.set_description_str(f"fit, {counted(self.starts, 'start')}")

    @property
    def follows_iterations(self) -> bool:
        return not (self.callback is None and self.bar is None and self.journal is None)

    def monitor(self, problem: EMMap) -> Monitor | None:
        """Return the function to call after each iteration, or None if nothing
        observes iterations."""
        if not self.follows_iterations:
            return None

        def monitor(iteration: int, point: Point, gain: Floats, progress: Progress) -> Mask | None:
            if self.bar is not None:
                self.bar.set_postfix_str(f"objective {point.objective.max():.4f}", refresh=False)
                self.bar.update()
            if self.callback is not None:
                multistart = Multistart.so_far(problem, progress)
                so_far = self.report.with_unfinished(multistart, self.account)
                if asks_to_stop(self.callback, self.shown(so_far)):
                    self.stopped = so_far
            if self.journal is not None:
                self.journal.note(problem, progress, now=self.stopped is not None)
            return None if self.stopped is None else np.ones(len(gain), bool)

        return monitor


def asks_to_stop(callback: Callable[[Any], object], snapshot: object) -> bool:
    """Call the user's callback, and return whether it returned True or raised StopIteration."""
    try:
        answer = callback(snapshot)
    except StopIteration:
        return True
    return isinstance(answer, bool | np.bool_) and bool(answer)

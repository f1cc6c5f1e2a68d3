"""The warnings of a doubtful result."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType

# Unlike a filter of `warnings`, it holds for one thread.
is_muted = ContextVar("is_muted", default=False)
_Kept = list[tuple[str, type[Warning]]]
_kept: ContextVar[_Kept | None] = ContextVar("kept", default=None)


class ConvergenceWarning(UserWarning):
    """A fit ended before it was known to be within `tol` of an optimum.

    Examples
    --------
    >>> import mixem
    >>> import warnings
    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     fit = mixem.fit(mixem.datasets.faithful(), k=3, max_iter=1)
    >>> fit.status, caught[0].category is mixem.ConvergenceWarning
    ('max_iter', True)
    """

    __module__ = "mixem"


class DegenerateWarning(UserWarning):
    """A component collapsed or emptied, so the likelihood is no measure of the fit.

    Examples
    --------
    >>> import mixem
    >>> import warnings
    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     fit = mixem.fit([0, 0, 0, 0, 0, 4, 5, 6, 7], k=2)
    >>> fit.status, caught[0].category is mixem.DegenerateWarning
    ('degenerate', True)
    """

    __module__ = "mixem"


@contextmanager
def collected() -> Iterator[_Kept]:
    """Keep this thread's warnings in a list instead of issuing them, so that those about many data
    sets can be issued as one."""
    kept: _Kept = []
    token = _kept.set(kept)
    try:
        yield kept
    finally:
        _kept.reset(token)


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the line that called into the package."""
    if is_muted.get():
        return
    if (kept := _kept.get()) is not None:
        kept.append((message, category))
        return
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] == "mixem":
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)

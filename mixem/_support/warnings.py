"""The package's warning classes, and the functions that issue, collect and mute warnings."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType

# Suppresses the package's warnings. Unlike a `warnings` filter, it affects only one thread.
is_muted = ContextVar("is_muted", default=False)
_Kept = list[tuple[str, type[Warning]]]
_kept: ContextVar[_Kept | None] = ContextVar("kept", default=None)


class ConvergenceWarning(UserWarning):
    """Warns that a fit ended before it was known to be within `tol` of an optimum.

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
    """Warns of a degenerate fit, such as one with a collapsed or empty component.

    The likelihood of such a fit does not measure its quality.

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
    """Collect this thread's warnings in a list instead of issuing them, so that the warnings about
    many data sets can be merged into one."""
    kept: _Kept = []
    token = _kept.set(kept)
    try:
        yield kept
    finally:
        _kept.reset(token)


def warn(message: str, category: type[Warning]) -> None:
    """Issue a warning attributed to the user's calling line, unless warnings are
    muted or collected."""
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

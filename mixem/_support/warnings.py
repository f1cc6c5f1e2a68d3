"""The warnings of a doubtful result."""

import sys
import warnings
from types import FrameType


class ConvergenceWarning(UserWarning):
    """A fit ended before it was known to be within `tol` of an optimum."""

    __module__ = "mixem"


class DegenerateWarning(UserWarning):
    """A component collapsed or emptied, so the likelihood is no measure of the fit."""

    __module__ = "mixem"


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the line that called into the package."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] == "mixem":
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)

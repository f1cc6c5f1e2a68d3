"""What this installation is and does."""

import os
from typing import Any

from mixem._kernels import runtime
from mixem._version import __version__


def info() -> dict[str, Any]:
    """The version, the instruction set in use and those that could be, and the threads."""
    return {
        "version": __version__,
        "instruction_set": runtime.instruction_set(),
        "instruction_sets": runtime.instruction_sets(),
        "openmp": runtime.has_openmp,
        "threads": runtime.thread_count(),
    }


def get_include() -> str:
    """The folder of `mixem.h`."""
    return os.path.join(os.path.dirname(__file__), "include")

"""Information about the installation: its version, CPU support, C header and C API address."""

import os
from importlib import import_module
from typing import Any

from mixem._kernels.support import runtime
from mixem._version import __version__


def info() -> dict[str, Any]:
    """Describe the installation: its version, instruction sets, OpenMP support and threads.

    Returns
    -------
    dict
        "instruction_set" is the one in use, and "instruction_sets" lists those available. The other
        keys are "version", "openmp" and "threads".

    Examples
    --------
    >>> import mixem
    >>> sorted(mixem.info())
    ['instruction_set', 'instruction_sets', 'openmp', 'threads', 'version']
    """
    return {
        "version": __version__,
        "instruction_set": runtime.instruction_set(),
        "instruction_sets": runtime.instruction_sets(),
        "openmp": runtime.has_openmp,
        "threads": runtime.thread_count(),
    }


def get_include() -> str:
    """Return the directory that holds the C header `mixem.h`.

    Returns
    -------
    str
        A path, for a C compiler's include directories.

    Examples
    --------
    >>> import mixem
    >>> import os
    >>> "mixem.h" in os.listdir(mixem.get_include())
    True
    """
    return os.path.join(os.path.dirname(__file__), "include")


def c_api_address() -> int:
    """Return the address of the C API's table of functions, for ctypes, cffi and Numba.

    Returns
    -------
    int
        A `const mixem_api *`, which is valid for as long as the process runs.

    Examples
    --------
    >>> import ctypes
    >>> import mixem
    >>> ctypes.c_int.from_address(mixem.c_api_address()).value >= 4  # the table's version
    True
    """
    address: int = import_module("mixem._kernels.c_api.function_table").table_address
    return address

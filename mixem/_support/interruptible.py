"""Makes Ctrl-C take effect during a long compiled call that cannot check for it, such as LAPACK's.

The call runs on a helper thread while the main thread waits, which a signal can interrupt. After an
interrupt the helper finishes that one call, and its result is dropped. So this suits only functions
that release the GIL, issue no warnings, and change nothing that outlives a failed call.
"""

import atexit
import os
import sys
import threading
from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

import numpy as np

from mixem import _interrupts
from mixem._support.types import Array

_Function = TypeVar("_Function", bound=Callable[..., Any])

# Calls with at least this many operations, which take 20 to 200 ms, run on a helper thread.
# Starting a thread costs a hundredth of that or less.
LONG_WORK = 2e8
_SECONDS_BETWEEN_POLLS = 0.05  # A signal does not end a wait on Windows.


def _receives_signals() -> bool:
    return threading.current_thread() is threading.main_thread()


def _is_in_lapack(helper: threading.Thread) -> bool:
    """Return whether the helper thread is currently inside a call of `numpy.linalg`."""
    frame = sys._current_frames().get(helper.ident or 0) if helper.is_alive() else None
    return frame is not None and frame.f_globals.get("__name__", "").startswith("numpy.linalg")


def _finish_before_exit(helper: threading.Thread) -> None:
    """Keep an abandoned LAPACK call from crashing, as it may when BLAS frees its buffers at exit.

    Other calls need nothing: a daemon thread simply ends with the process.
    """
    if not _is_in_lapack(helper):
        return
    if _interrupts.IS_THE_COMMAND:  # the `mixem` command has already cleaned up after the interrupt
        os._exit(_interrupts.INTERRUPTED)
    # After an uncaught Ctrl-C, Python ends a script by SIGINT, and no library cleans up.
    is_uncaught = isinstance(getattr(sys, "last_value", None), KeyboardInterrupt)
    if not is_uncaught or hasattr(sys, "ps1") or os.name != "posix":
        helper.join()


def _on_helper_thread(call: Callable[[], Any]) -> Any:
    """Run `call` on a daemon thread while this thread waits interruptibly.

    Return its result, or raise its exception.
    """
    results: list[Any] = []
    errors: list[BaseException] = []
    done, floating_point_errors = threading.Event(), np.geterr()

    def run() -> None:
        try:
            with np.errstate(**floating_point_errors):
                results.append(call())
        except BaseException as error:
            errors.append(error)
        finally:
            done.set()

    helper = threading.Thread(target=run, name="mixem", daemon=True)
    try:
        helper.start()
        # Before Python 3.13, an interrupted `join` marks the thread as ended.
        while not done.wait(_SECONDS_BETWEEN_POLLS):
            pass
    except BaseException as error:
        if isinstance(error, RuntimeError) and helper.ident is None:  # no thread could be started
            return call()
        atexit.register(_finish_before_exit, helper)
        raise
    if errors:
        raise errors.pop()
    return results.pop()


def interruptible(work: Callable[..., float]) -> Callable[[_Function], _Function]:
    """Return a decorator that lets Ctrl-C interrupt long calls of a compiled function.

    `work` estimates a call's operation count from its positional arguments. Calls below LONG_WORK,
    and calls outside the main thread, run directly.
    """

    def decorate(function: _Function) -> _Function:
        @wraps(function)
        def wrapped(*arguments: Any, **options: Any) -> Any:
            if work(*arguments) < LONG_WORK or not _receives_signals():
                return function(*arguments, **options)
            return _on_helper_thread(lambda: function(*arguments, **options))

        return cast(_Function, wrapped)

    return decorate


def _decomposition_work(matrices: Array, *_: object) -> float:
    """Estimate the operations of an SVD or eigendecomposition: 10 m n min(m, n) per
    m x n matrix."""
    return 10.0 * matrices.size * int(min(matrices.shape[-2:]))


# Interruptible versions of NumPy's functions, for matrices whose size grows with the model.
cond = interruptible(_decomposition_work)(np.linalg.cond)
eigh = interruptible(_decomposition_work)(np.linalg.eigh)
lstsq = interruptible(_decomposition_work)(np.linalg.lstsq)
pinv = interruptible(_decomposition_work)(np.linalg.pinv)
svd = interruptible(_decomposition_work)(np.linalg.svd)

"""Makes the `mixem` command exit quietly on Ctrl-C while the package is still being imported.

Python imports the whole package before any of the command's code runs, so the package imports this
module first. Any other program that imports mixem is unaffected.
"""

import os
import sys

INTERRUPTED = 130  # the exit status for SIGINT, as a shell reports it


def _is_the_command() -> bool:
    """Return whether this process is the `mixem` command or `python -m mixem`."""
    program = sys.argv[0] if sys.argv else ""
    if program == "-m":  # Python is still locating the module, so read its name from orig_argv
        return sys.orig_argv[-len(sys.argv)] in ("mixem", "-mmixem")
    return os.path.basename(program) in ("mixem", "mixem.exe")


def _leave(*_: object) -> None:
    """Exit at once on SIGINT. An exception would not do: NumPy's import may turn it
    into an ImportError."""
    os._exit(INTERRUPTED)


def _replace_handler(*, is_importing: bool) -> None:
    """Install the quiet SIGINT handler while importing, or restore Python's default afterwards.

    A handler that someone else has set is kept: a background job, for example, ignores Ctrl-C.
    """
    import signal

    usual = signal.default_int_handler
    if signal.getsignal(signal.SIGINT) is (usual if is_importing else _leave):
        signal.signal(signal.SIGINT, _leave if is_importing else usual)


def end_of_import() -> None:
    """Make Ctrl-C raise KeyboardInterrupt again, so that half-written files are cleaned up."""
    _replace_handler(is_importing=False)


IS_THE_COMMAND = _is_the_command()  # found now, since `python -m` later changes sys.argv
if IS_THE_COMMAND:
    _replace_handler(is_importing=True)

"""The `mixem` command. Results go to standard output, and everything else to standard error."""

import argparse
import os
import sys
import warnings
from collections.abc import Sequence
from typing import NoReturn

from mixem._interrupts import INTERRUPTED, end_of_import
from mixem._version import __version__
from mixem.cli import bench, data, fit, info, npmle, predict, sample
from mixem.cli.output import note

__all__: list[str] = []

_COMMANDS = {
    "fit": fit,
    "predict": predict,
    "sample": sample,
    "npmle": npmle,
    "bench": bench,
    "info": info,
}
_EXAMPLES = """examples:
  mixem fit --example faithful -k 2
  mixem fit data.csv -k 1-9 -o model.json
  mixem predict model.json new.csv
  mixem fit --help
"""


class _Parser(argparse.ArgumentParser):
    """An argument parser that reports errors in one line, in the format of the other messages."""

    def error(self, message: str) -> NoReturn:
        note("error", f"{message} (see {self.prog} --help)")
        sys.exit(2)

    def exit(self, status: int = 0, message: str | None = None) -> NoReturn:
        sys.stdout.flush()  # so that a closed pipe raises its error here
        super().exit(status, message)


def _parser() -> argparse.ArgumentParser:
    """Build the parser. Each command's module docstring supplies its summary and its epilog."""
    parser = _Parser(
        prog="mixem",
        description="Fit finite mixture models.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"mixem {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, module in _COMMANDS.items():
        summary, _, examples = (module.__doc__ or "").partition("\n\n")
        module.add_arguments(
            commands.add_parser(
                name,
                help=summary,
                description=summary,
                epilog=examples,
                formatter_class=argparse.RawDescriptionHelpFormatter,
                allow_abbrev=False,
            )
        )
    return parser


def _drop_output() -> None:
    """Redirect standard output to the null device if flushing fails, so Python exits quietly."""
    try:
        sys.stdout.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _memory_hint(arguments: argparse.Namespace) -> str:
    if arguments.command != "fit":
        return ""
    hint = ": take a smaller -k, fewer --columns or a simpler --covariance"
    return hint + ", or see --chunked" * data.can_be_chunked(arguments)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the `mixem` command with the given arguments, and return its exit status."""
    if sys.stdout is None:
        note("error", "standard output is closed")
        return 2
    if hasattr(sys.stdout, "reconfigure"):  # column names may be outside the terminal's encoding
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        end_of_import()
        parsed = _parser().parse_args(arguments)
        with warnings.catch_warnings():
            warnings.simplefilter("default", UserWarning)
            warnings.showwarning = lambda message, *_: note("warning", str(message))
            _COMMANDS[parsed.command].run(parsed)
        sys.stdout.flush()
    except BrokenPipeError:  # the reader closed the pipe; 141 is 128 + SIGPIPE
        return 141
    except KeyboardInterrupt:
        return INTERRUPTED
    except OSError as error:
        note("error", f"{error.filename}: {error.strerror}" if error.filename else str(error))
        return 2
    except ValueError as error:
        note("error", str(error))
        return 2
    except MemoryError:
        note("error", "out of memory" + _memory_hint(parsed))
        return 2
    finally:
        _drop_output()
    return 0

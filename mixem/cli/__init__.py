"""The `mixem` command. Results go to standard output, and everything else to standard error."""

import argparse
import os
import sys
import warnings
from collections.abc import Sequence
from typing import NoReturn

from mixem._version import __version__
from mixem.cli import bench, fit, info, npmle, predict
from mixem.cli.output import note

__all__: list[str] = []

_COMMANDS = {"fit": fit, "predict": predict, "npmle": npmle, "bench": bench, "info": info}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        note("error", f"{message} (see {self.prog} --help)")
        sys.exit(2)


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="mixem", description="Fit finite mixture models.", allow_abbrev=False)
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


def main(arguments: Sequence[str] | None = None) -> int:
    parsed = _parser().parse_args(arguments)
    if hasattr(sys.stdout, "reconfigure"):  # column names may be outside the terminal's encoding
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", UserWarning)
            warnings.showwarning = lambda message, *_: note("warning", str(message))
            _COMMANDS[parsed.command].run(parsed)
        sys.stdout.flush()
    except BrokenPipeError:  # the reader has had enough; keep Python's last flush quiet too
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except KeyboardInterrupt:
        return 130
    except OSError as error:
        note("error", f"{error.filename}: {error.strerror}" if error.filename else str(error))
        return 2
    except (ValueError, MemoryError) as error:
        note("error", str(error) or "out of memory")
        return 2
    return 0

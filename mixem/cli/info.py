"""Show the version, the instruction set and the threads.

examples:
  mixem info
  mixem info --json
"""

import argparse

from mixem._info import info
from mixem.cli.output import print_json


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print one JSON object")


def run(arguments: argparse.Namespace) -> None:
    if arguments.json:
        print_json(info())
        return
    for name, value in info().items():
        print(f"{name.replace('_', ' ')}: {', '.join(value) if isinstance(value, list) else value}")

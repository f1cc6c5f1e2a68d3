"""The arguments that say which data to fit."""

import argparse
from collections.abc import Sequence

from mixem import datasets
from mixem._support.types import Array, Floats
from mixem.cli.reading import Source, column_list
from mixem.data.sample import Sample


def add_data_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", nargs="?", metavar="FILE", help="a table of numbers, or - for standard input")
    add("--example", choices=datasets.__all__, help="fit a public data set in place of a file")
    add("--columns", type=column_list, metavar="A,B", help="by default, all with numbers")
    add("--weight", metavar="COL", help="the column of frequencies")


def _example(arguments: argparse.Namespace) -> Sample:
    sample: Sample = getattr(datasets, arguments.example)()
    names = sample.columns or ()
    wanted = tuple(arguments.columns or names)
    for name in wanted:
        if name not in names:
            raise ValueError(f"{arguments.example} has no column {name!r}: only {', '.join(names)}")
    return sample._with(x=sample.x[:, [names.index(name) for name in wanted]], columns=wanted)


def read_data(
    arguments: argparse.Namespace, by: str | None = None, extras: Sequence[str] = ()
) -> tuple[Sample, Array | None, list[Floats]]:
    """The sample, its group keys, and the columns named as `extras`."""
    if (arguments.file is None) == (arguments.example is None):
        raise ValueError("give either a FILE or --example")
    if arguments.file is not None:
        return Source(arguments.file).sample(arguments.columns, arguments.weight, by, extras)
    if arguments.weight or by or extras:
        raise ValueError("--weight, --by and other names of columns need a FILE")
    return _example(arguments), None, []

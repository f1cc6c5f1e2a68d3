"""Give each row of a file its component, log-density and posterior, as CSV.

examples:
  mixem predict model.json new.csv
  mixem predict model.json new.csv -o labels.csv
"""

import argparse
import csv

from mixem.cli.output import check_destination, destination
from mixem.cli.reading import Source, column_list
from mixem.model_file import load

_NUMBERS_AT_ONCE = 1 << 18


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("model", metavar="MODEL", help="a file from mixem fit -o, or from mixem.save")
    add("file", metavar="FILE", help="a table of numbers, or - for standard input")
    add("--columns", type=column_list, metavar="A,B", help="those that stand for the model's")
    add("-o", "--output", metavar="PATH", help="in place of standard output")


def run(arguments: argparse.Namespace) -> None:
    check_destination(arguments.output, arguments.file, arguments.model)
    model, source = load(arguments.model), Source(arguments.file)
    wanted = arguments.columns
    if wanted is None and source.has_header and model.columns is not None:
        wanted = list(model.columns)
    sample = source.sample(wanted, None, None)[0]._with(columns=None)
    labels = model.predict(sample)  # any bad row shows here, before anything is written
    step = max(1, _NUMBERS_AT_ONCE // model.k)
    with destination(arguments.output) as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(["component", "log_density", *(f"posterior_{c}" for c in range(model.k))])
        for first in range(0, len(sample), step):
            rows = slice(first, first + step)
            part = sample._rows(rows)
            columns = [labels[rows], model.logpdf(part), *model.posterior(part).T]
            writer.writerows(zip(*(column.tolist() for column in columns), strict=True))

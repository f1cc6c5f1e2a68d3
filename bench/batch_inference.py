"""`standard_errors` and `boundaries` of a whole batch, beside the `fit_many` call that made it.

`batch_inference.py [--sets N] [--threads N] [--cpu] [NAME ...]` takes the models of small_fits.py.
With --cpu it reads the process's CPU time, which suits one thread on a busy machine.
"""

import argparse
import time
from collections.abc import Callable
from functools import partial
from typing import Any

from common import begin, show

import mixem
from mixem.cli.small_models import MODELS, data_sets

# The options of `boundaries`, for the models that have any.
THRESHOLDS: dict[str, dict[str, float]] = {
    "normal": {}, "t": {}, "gamma": {}, "binomial": {"trials": 50}, "beta-binomial": {"trials": 50},
    "negative-binomial": {"exposure": 1.5}, "zero-inflated": {"exposure": 1.5},
}  # fmt: skip
REPEATS = 5


def row(name: str, arguments: argparse.Namespace) -> list[Any]:
    """The calls take turns, so that a change in the machine's load affects them alike."""
    clock = time.process_time if arguments.cpu else time.perf_counter
    fit = partial(
        MODELS[name]().fit_many, data_sets(name, arguments.sets), threads=arguments.threads
    )
    fits = fit()
    calls: list[Callable[[], object]] = [fit, partial(mixem.standard_errors, fits)]
    if name in THRESHOLDS:
        calls.append(partial(fits.boundaries, **THRESHOLDS[name]))
    best = [float("inf")] * len(calls)
    for _ in range(REPEATS):
        for place, call in enumerate(calls):
            start = clock()
            call()
            best[place] = min(best[place], 1e6 * (clock() - start) / arguments.sets)
    cells = [name, best[0], *(cell for each in best[1:] for cell in (each, each / best[0]))]
    return cells + [""] * (6 - len(cells))


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("names", nargs="*")
    parser.add_argument("--sets", type=int, default=4000)
    parser.add_argument("--threads", type=int)
    parser.add_argument("--cpu", action="store_true")
    parsed = parser.parse_args()
    begin()
    header = ["model", "fit, µs a set", "standard errors", "over the fit", "boundaries"]
    show([*header, "over the fit"], (row(name, parsed) for name in parsed.names or MODELS))

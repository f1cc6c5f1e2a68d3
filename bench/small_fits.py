"""Default fits of small data sets, one at a time and in batches, for each kind of model.

`small_fits.py [--against CHECKOUT] [NAME ...]` times k = 2 on about 400 rows. With another built
checkout of mixem, it times that too, in turns with this one, and gives the ratios.
"""

import argparse
import importlib.util
import json
import os
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

# By its path, since the mixem that is being timed may be a release that lacks this module.
_SOURCE = Path(__file__).parent.parent / "mixem" / "cli" / "small_models.py"
_SPEC = importlib.util.spec_from_file_location("small_models", _SOURCE)
small_models = importlib.util.module_from_spec(_SPEC)
_SPEC.loader.exec_module(small_models)


def best_time(call: Callable[[], object], seconds: float) -> float:
    """The least of at least two runs, which go on for so long."""
    times: list[float] = []
    while len(times) < 2 or sum(times) < seconds:
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
    return min(times)


def measure(name: str) -> list[float]:
    """Milliseconds for one fit, and microseconds for a set of a batch on two threads and on one."""
    (_, fit, fit_many), sets = small_models.MODELS[name](), small_models.data_sets(name, 2000)
    one = np.mean([best_time(partial(fit, data), 0.05) for data in sets[:5]])
    # So many sets that a batch takes about half a second.
    size = int(np.clip(0.5 * 50 / best_time(partial(fit_many, sets[:50]), 0), 50, len(sets)))
    batch = [best_time(partial(fit_many, sets[:size], threads=n), 0.5) / size for n in (2, 1)]
    return [1e3 * float(one), 1e6 * batch[0], 1e6 * batch[1]]


def measure_in(checkout: Path, name: str) -> list[float]:
    done = subprocess.run(
        [sys.executable, __file__, "--json", name], capture_output=True, text=True, check=True,
        env=os.environ | {"PYTHONPATH": str(checkout)},
    )  # fmt: skip
    return list(json.loads(done.stdout))


def report(names: list[str], against: Path | None) -> None:
    from common import begin, show

    def row(name: str) -> list[Any]:
        one, two_threads, one_thread = measure(name)
        values = [name, one, two_threads, one_thread / two_threads]
        if against is None:
            return values
        before = measure_in(against, name)
        return [*values, before[0] / one, before[1] / two_threads]

    begin()
    header = ["model", "one fit, ms", "a set of a batch, µs", "gain of the second thread"]
    header += ["one fit, times faster", "a batch, times faster"] * (against is not None)
    rows = [values[1:] for values in show(header, map(row, names)) if values[0] != "normal"]
    if rows:
        show(header, [["geometric mean, but for normal", *np.exp(np.log(rows).mean(axis=0))]])


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("names", nargs="*")
    parser.add_argument("--against", type=Path)
    parser.add_argument("--json", action="store_true")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    if arguments.json:
        print(json.dumps(measure(*arguments.names)))
    else:
        report(arguments.names or list(small_models.MODELS), arguments.against)

"""Peak memory beyond the input, for large fits and large batches. Linux only."""

import re
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

from common import begin, show

import mixem
from mixem.cli.workloads import clusters, small_sets


def megabytes(field: str) -> float:
    return int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1000


def measured(call):
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    before, start = megabytes("VmRSS"), time.perf_counter()
    result = call()
    return result, time.perf_counter() - start, megabytes("VmHWM") - before


def large(k: int, dtype: str) -> list:
    x = clusters(10_000_000, 2, k, "full", gap=30 * k)[0].astype(dtype)
    fit, seconds, fitting = measured(lambda: mixem.fit(x, k=k))
    predicting = measured(lambda: fit.model.predict(x))[2]
    return [k, dtype, x.nbytes / 1e6, seconds, fitting, predicting]


def batch(sets: int) -> list:
    begin(quietly=True)
    stack = small_sets(sets, 100, 1, 2)
    fits, seconds, extra = measured(lambda: mixem.fit_many(stack, k=2, n_init=1))
    results = sum(array.nbytes for array in vars(fits._outcome).values())
    return [sets, stack.nbytes / 1e6, results / 1e6, extra, seconds]


def alone(function, *arguments):
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


if __name__ == "__main__":
    begin()
    print("10 million rows in 2 columns, in MB. The labels that predict returns take 80.")
    rows = [alone(large, k, dtype) for k in (3, 100) for dtype in ("float64", "float32")]
    show(["k", "type", "input", "fit, s", "extra in fit", "extra in predict"], rows)
    print("Sets of 100 rows, in MB")
    rows = [alone(batch, sets) for sets in (10**4, 10**5, 10**6)]
    show(["sets", "input", "results", "extra, with results", "seconds"], rows)

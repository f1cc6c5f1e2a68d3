"""Time EM iterations, and many small fits, on this machine.

examples:
  mixem bench
  mixem bench --shape 100000,5,7 --shape 50000,40,20,diag --threads 1,2 --isa all
  mixem bench --many 100000 --json
"""

import argparse
import os
import subprocess
import sys
import time
import warnings
from typing import Any

from mixem._info import info
from mixem._kernels import runtime
from mixem._support import text
from mixem.cli import workloads
from mixem.cli.output import print_json
from mixem.families import Normal
from mixem.families.gaussian.covariance import STRUCTURES
from mixem.fitting.fit import fit
from mixem.fitting.many import fit_many
from mixem.models.specification import Specification

_DGEMM = """
import time, numpy
a, times = numpy.ones((1500, 1500)), []
for _ in range(5):
    start = time.perf_counter()
    a @ a
    times.append(time.perf_counter() - start)
print(2 * len(a) ** 3 / min(times) / 1e9)
"""


def _counts(words: str) -> list[int]:
    parts = words.split(",")
    if not all(part.isdecimal() and int(part) > 0 for part in parts):
        raise argparse.ArgumentTypeError(f"{words!r} is not positive integers between commas")
    return [int(part) for part in parts]


def _shape(words: str) -> workloads.Shape:
    parts = words.split(",")
    covariance: Any = parts.pop() if parts[-1] in STRUCTURES else "full"
    if len(parts) != 3:
        raise argparse.ArgumentTypeError(f"{words!r} is not N,D,K or N,D,K,COVARIANCE")
    n, d, k = _counts(",".join(parts))
    return n, d, k, covariance


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--shape", type=_shape, action="append", metavar="N,D,K[,COV]", help="may be repeated")
    add("--many", type=int, metavar="SETS", help="fit so many small data sets")
    add("--threads", type=_counts, metavar="A,B", help="the thread counts to compare")
    add("--isa", metavar="A,B", help="instruction sets from mixem info, or all")
    add("--precision", choices=("double", "single"), default="double", help="single: on float32")
    add("--json", action="store_true", help="print one JSON object")


def _dgemm_rate(threads: int) -> float:
    """NumPy's, in GFLOP/s. A BLAS reads its thread count once, so it runs in a new process."""
    names = ["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"]
    environment = {**os.environ, **dict.fromkeys(names, str(threads))}
    return float(subprocess.check_output([sys.executable, "-P", "-c", _DGEMM], env=environment))


def _sweeps(
    shape: workloads.Shape, settings: list[tuple[str, int]], precision: Any
) -> list[dict[str, Any]]:
    n, d, k, covariance = shape
    Specification(Normal(covariance), k).layout(d)  # refuses a huge one
    x, model = workloads.clusters(*shape)
    x = x.astype(precision, copy=False)
    rows = []
    for isa, threads in settings:

        def run(iterations: int, threads: int = threads) -> None:
            fit(x, init=model, method="em", tol=0, max_iter=iterations, threads=threads,
                precision=precision)  # fmt: skip

        runtime.use_instruction_set(isa)
        seconds = workloads.seconds_per_iteration(run, budget=0.4, repeats=3)
        rows.append({
            "n": n, "d": d, "k": k, "covariance": covariance, "isa": isa, "threads": threads,
            "ms": 1e3 * seconds, "rows_per_second": n / seconds,
            "gflops": workloads.operations_per_sweep(*shape) / seconds / 1e9,
        })  # fmt: skip
    return rows


def _small_fits(
    count: int, settings: list[tuple[str, int]], precision: Any
) -> list[dict[str, Any]]:
    rows = []
    for d, k in workloads.SMALL_SHAPES:
        stack = workloads.small_sets(count, workloads.SMALL_ROWS, d, k).astype(
            precision, copy=False
        )
        for isa, threads in settings:
            runtime.use_instruction_set(isa)
            start = time.perf_counter()
            fits = fit_many(stack, k=k, n_init=1, threads=threads, precision=precision)
            rows.append({
                "sets": count, "n": stack.shape[1], "d": d, "k": k, "isa": isa, "threads": threads,
                "fits_per_second": count / (time.perf_counter() - start),
                "converged": float(fits.converged.mean()),
            })  # fmt: skip
    return rows


def _print_table(title: str, rows: list[dict[str, Any]]) -> None:
    def cell(value: object) -> object:
        if isinstance(value, float):
            return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
        return value

    names = {"gflops": "GFLOP/s", "rows_per_second": "rows/s", "fits_per_second": "fits/s"}
    if rows:
        header = [names.get(name, name.replace("_", " ")) for name in rows[0]]
        print(f"{title}\n{text.table(header, [map(cell, row.values()) for row in rows])}\n")


def run(arguments: argparse.Namespace) -> None:
    found = info()
    isas = (arguments.isa or found["instruction_set"]).split(",")
    if isas == ["all"]:
        isas = found["instruction_sets"]
    counts = list(dict.fromkeys(map(runtime.thread_count, arguments.threads or [0])))
    settings = [(isa, threads) for isa in isas for threads in counts]
    shapes, many, precision = arguments.shape or [], arguments.many, arguments.precision
    if many is not None and many < 1:
        raise ValueError(f"--many must be at least 1, not {many}")
    if not shapes and many is None:
        shapes, many = workloads.SHAPES, 10_000

    try:
        for isa in isas:
            runtime.use_instruction_set(isa)
        with warnings.catch_warnings(action="ignore"):  # the runs stop short on purpose
            sweeps = [row for shape in shapes for row in _sweeps(shape, settings, precision)]
            small = _small_fits(many, settings, precision) if many else []
    finally:
        runtime.use_instruction_set(found["instruction_set"])
    dgemm = {threads: _dgemm_rate(threads) for threads in counts} if sweeps else {}
    for row in sweeps:
        row["share_of_dgemm"] = row["gflops"] / dgemm[row["threads"]]

    if arguments.json:
        found = {**found, "precision": precision, "dgemm_gflops": dgemm}
        print_json({**found, "sweeps": sweeps, "small_fits": small})
        return
    rates = ", ".join(f"{rate:.0f} GFLOP/s with threads={t}" for t, rate in dgemm.items())
    _print_table(f"One EM iteration, which is one sweep (dgemm: {rates})", sweeps)
    _print_table("Many small fits, from one start to convergence", small)

"""Time your own fit, or standard workloads, on this machine.

examples:
  mixem bench --compare
  mixem bench data.csv -k 3 --covariance diag --threads 1,2,4
  mixem bench --models all --json
  mixem bench --models all --baseline old.json --fail-if-slower
  mixem bench --calls faithful,batch-1
  mixem bench --shape 100000,5,7 --shape 50000,40,20,diag --threads 1,2 --isa all
  mixem bench --many 100000 --json
"""

import argparse
import sys
import warnings
from collections.abc import Collection
from functools import partial
from importlib.util import find_spec
from typing import Any

from mixem._info import info
from mixem._kernels.support import runtime
from mixem._support import checks, text
from mixem.cli import bench_baseline, bench_file, bench_timings, calls, fit, workloads
from mixem.cli.bench_results import SECTIONS, Row, environment, speedups
from mixem.cli.output import note, print_json
from mixem.cli.small_models import MODELS
from mixem.families.gaussian.covariance import STRUCTURES

# The default number of data sets in a model's batch: enough to hide the overhead of the call, and
# few enough to finish within seconds.
_SETS = 1000
_SLOWER = 1  # the exit status for a slowdown; invalid input exits with 2
# The headings of the columns that come last in the printed tables, in this order.
_HEADINGS = {
    "baseline_ms": "baseline, ms", "ms": "ms", "spread": "spread", "us_per_set": "µs a set",
    "rows_per_second": "rows/s", "gflops": "GFLOP/s", "share_of_dgemm": "share of dgemm",
    "fits_per_second": "fits/s", "converged": "converged", "speedup": "speed-up",
    "serial_share": "serial share", "change": "change", "noise": "noise", "verdict": "verdict",
}  # fmt: skip
_PERCENTS = {"spread": "{:.1%}", "serial_share": "{:.1%}", "change": "{:+.1%}", "noise": "{:.1%}"}
_SWEEP_HEADINGS = {"scikit_learn_ms": "scikit-learn, ms", "ratio": "ratio"}
_FIT_HEADINGS = {
    "scikit_learn_ms": "scikit-learn default, ms",
    "ratio": "default ratio",
    "scikit_learn_ms_equal_accuracy": "with tol=1e-8, ms",
    "ratio_equal_accuracy": "equal-accuracy ratio",
}
# What the entries of "default_calls", "models" and "small_fits" mean.
_COMPARISON = {
    "ms": "mixem's time. Every time is a median over seeds, after a call that is not timed.",
    "scikit_learn_ms": "the time of scikit-learn's GaussianMixture(k), with its defaults",
    "ratio": "the time of scikit-learn's GaussianMixture(k), with its defaults, over mixem's",
    "scikit_learn_ms_equal_accuracy": "the time of GaussianMixture(k, tol=1e-8, max_iter=10000)",
    "ratio_equal_accuracy": "the time of GaussianMixture(k, tol=1e-8, max_iter=10000) over mixem's",
}


def _counts(words: str) -> list[int]:
    """Parse a comma-separated list of positive integers."""
    parts = words.split(",")
    if not all(part.isdecimal() and int(part) > 0 for part in parts):
        raise argparse.ArgumentTypeError(f"{words!r} is not positive integers between commas")
    return [int(part) for part in parts]


def _shape(words: str) -> workloads.Shape:
    """Parse N,D,K or N,D,K,COVARIANCE, in which the covariance is "full" by default."""
    parts = words.split(",")
    covariance: Any = parts.pop() if parts[-1] in STRUCTURES else "full"
    if len(parts) != 3:
        raise argparse.ArgumentTypeError(f"{words!r} is not N,D,K or N,D,K,COVARIANCE")
    n, d, k = _counts(",".join(parts))
    return n, d, k, covariance


def _names(known: Collection[str], words: str) -> list[str]:
    """Parse a comma-separated list of `known` names, or "all"."""
    names = list(known) if words == "all" else list(dict.fromkeys(words.split(",")))
    for name in set(names) - set(known):
        raise argparse.ArgumentTypeError(f"{name!r} is not all or one of {', '.join(known)}")
    return names


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s [FILE and the flags of mixem fit] [options]"
    add = parser.add_argument_group("standard workloads (default without a FILE: all)").add_argument
    add("--calls", type=partial(_names, calls.CALLS), metavar="A,B",
        help=f"default calls: all, {', '.join(calls.CALLS)}")  # fmt: skip
    add("--models", type=partial(_names, MODELS), metavar="A,B",
        help=f"one small fit and a batch of each: all, {', '.join(MODELS)}")  # fmt: skip
    add("--sets", type=int, metavar="N", help=f"data sets per batch of --models (default: {_SETS})")
    add(
        "--shape",
        type=_shape,
        action="append",
        metavar="N,D,K[,COV]",
        help="time one EM iteration on data of this shape; may be repeated",
    )
    add("--many", type=int, metavar="SETS", help="fit this many small data sets")
    add("--precision", choices=("double", "single"), default="double", help="single uses float32")
    add("--compare", action="store_true",
        help="time scikit-learn too: by default, and with tol=1e-8")  # fmt: skip
    add = parser.add_argument_group("the measurement").add_argument
    add("--threads", type=_counts, metavar="A,B", help="the thread counts to compare")
    add("--isa", metavar="A,B", help="instruction sets from mixem info, or all")
    add("--rounds", type=int, metavar="N", help="rounds per timing (default: 5, or 3 if slow)")
    add("--json", action="store_true", help="print one JSON object")
    add("--baseline", metavar="OLD.json", help="compare with what an earlier --json printed")
    least = f"the least change that is marked (default: {bench_baseline.MIN_CHANGE:g})"
    add("--min-change", type=float, metavar="PERCENT", help=least)
    add("--fail-if-slower", action="store_true",
        help=f"exit with {_SLOWER} if a workload is slower than in the baseline")  # fmt: skip
    fit.add_fit_arguments(parser)


def _check_flags(arguments: argparse.Namespace, fit_flags: dict[str, Any]) -> None:
    for name, least in ("many", 1), ("sets", 2), ("rounds", 1):
        if (count := getattr(arguments, name)) is not None and count < least:
            raise ValueError(f"--{name} must be at least {least}, not {count}")
    if arguments.min_change is not None:
        checks.number("--min-change", arguments.min_change, 0)
    if arguments.baseline is None and (
        arguments.fail_if_slower or arguments.min_change is not None
    ):
        raise ValueError("--fail-if-slower and --min-change need --baseline OLD.json")
    if fit_flags and not fit_flags.keys() & {"file", "example"}:
        name = next(iter(fit_flags)).replace("_", "-")
        raise ValueError(f"{'-' * min(len(name), 2)}{name} is for your own data: give a FILE too")
    if arguments.sets is not None and not arguments.models:
        raise ValueError("--sets is the size of the batches of --models, so it needs that flag")
    if arguments.precision != "double" and (arguments.calls or arguments.models or fit_flags):
        raise ValueError(
            "--precision single is for --shape and --many: a FILE, --calls and --models time "
            "default calls"
        )
    if arguments.compare and fit_flags:
        raise ValueError("--compare is for the standard workloads, so it does not go with a FILE")
    if arguments.compare and find_spec("sklearn") is None:
        raise ValueError("--compare needs scikit-learn, which is not installed")


def _standard_workloads(
    arguments: argparse.Namespace, settings: bench_timings.Settings, by_default: bool
) -> dict[str, list[Row]]:
    """Time the requested standard workloads, and return their rows by section.

    If none is requested and `by_default` is true, the default selection is timed.
    """
    names, models = arguments.calls or [], arguments.models or []
    shapes, many, sets = arguments.shape or [], arguments.many, arguments.sets or _SETS
    if by_default and not (names or models or shapes or many):
        shapes, many = workloads.SHAPES, 10_000
        if arguments.precision == "double":
            names, models = list(calls.CALLS), list(MODELS)
    sizes = [(many, d, k) for d, k in workloads.SMALL_SHAPES if many]
    with warnings.catch_warnings(action="ignore"):  # the runs stop short on purpose
        found = {
            "default_calls": [bench_timings.default_call(name, settings) for name in names],
            "models": [bench_timings.small_model(name, sets, settings) for name in models],
            "sweeps": [bench_timings.sweeps(shape, settings) for shape in shapes],
            "small_fits": [bench_timings.small_fits(*size, settings) for size in sizes],
        }
    return {section: [row for rows in each for row in rows] for section, each in found.items()}


def _measure(arguments: argparse.Namespace, fit_flags: dict[str, Any]) -> dict[str, Any]:
    """Time all requested workloads, and return the run as a JSON object."""
    found = info()
    isas = (arguments.isa or found["instruction_set"]).split(",")
    if isas == ["all"]:
        isas = found["instruction_sets"]
    counts = list(dict.fromkeys(map(runtime.thread_count, arguments.threads or [0])))
    if max(arguments.threads or [0]) > max(counts):
        note("note", f"this process can use no more than {text.counted(max(counts), 'thread')}")
    variants = [(isa, threads) for isa in dict.fromkeys(isas) for threads in counts]
    settings = bench_timings.Settings(
        variants, arguments.rounds, arguments.precision, arguments.compare
    )
    try:
        for isa in isas:
            runtime.use_instruction_set(isa)
        sections = {"file_fits": bench_file.file_fit(fit_flags, settings) if fit_flags else []}
        sections |= _standard_workloads(arguments, settings, not fit_flags)
    finally:
        runtime.use_instruction_set(found["instruction_set"])
    dgemm = {count: bench_timings.dgemm_rate(count) for count in counts if sections["sweeps"]}
    for row in sections["sweeps"]:
        row["share_of_dgemm"] = row["gflops"] / dgemm[row["threads"]]
    found |= environment(arguments.compare)
    found |= {"precision": arguments.precision, "dgemm_gflops": dgemm}
    if arguments.compare:
        found["comparison"] = _COMPARISON
    found |= sections
    return found | {"speedups": speedups(found)}


def _print_table(title: str, rows: list[Row], peer_headings: dict[str, str]) -> None:
    def cell(name: str, value: object) -> object:
        if value is not None and name in _PERCENTS:
            return _PERCENTS[name].format(value)
        if isinstance(value, float):
            return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
        return "" if value is None else value

    if rows:
        last = {
            name: words for name, words in (_HEADINGS | peer_headings).items() if name in rows[0]
        }
        first = [name for name in rows[0] if name not in last and name != "times_ms"]
        header = [*(name.replace("_", " ") for name in first), *last.values()]
        cells = [[cell(name, row[name]) for name in (*first, *last)] for row in rows]
        print(f"{title}\n{text.table(header, cells)}\n")


def _print(run: dict[str, Any]) -> None:
    rates = [f"{rate:.0f} GFLOP/s with threads={t}" for t, rate in run["dgemm_gflops"].items()]
    for name, section in SECTIONS.items():
        if name == "sweeps":
            _print_table(f"{section.title} (dgemm: {', '.join(rates)})", run[name], _SWEEP_HEADINGS)
        else:
            _print_table(section.title, run[name], _FIT_HEADINGS)
    _print_table("More threads, and the serial share by Amdahl's law", run["speedups"], {})
    if "baseline" in run:
        _print_table("Beside the baseline", run["baseline"]["changes"], {})
    versions = [f"{name} {number}" for name, number in run["versions"].items()]
    print(f"mixem {run['version']} on {run['processor']}, with {', '.join(versions)}")
    print("ms is the median over the rounds, and spread their interquartile range over that median")
    if "comparison" in run and (run["default_calls"] or run["models"] or run["small_fits"]):
        for key in ("ratio", "ratio_equal_accuracy"):
            print(f"{_FIT_HEADINGS[key]}: {_COMPARISON[key]}")


def run(arguments: argparse.Namespace) -> None:
    fit_flags = bench_file.given_flags(arguments)
    _check_flags(arguments, fit_flags)
    old = None if arguments.baseline is None else bench_baseline.read_baseline(arguments.baseline)
    found = _measure(arguments, fit_flags)
    if old is not None:
        least = bench_baseline.MIN_CHANGE if arguments.min_change is None else arguments.min_change
        found["baseline"] = bench_baseline.compare(old, found, least)
    (print_json if arguments.json else _print)(found)
    sys.stdout.flush()
    if old is not None:
        _conclude(**found["baseline"], fails_if_slower=arguments.fail_if_slower)


def _conclude(changes: list[Row], notes: list[str], fails_if_slower: bool) -> None:
    """Print the notes of a baseline comparison, and exit with _SLOWER if a slowdown should fail."""
    for message in notes:
        note("note", message)
    if not changes:  # an empty comparison must not look like a run without regressions
        raise ValueError(
            "the baseline has none of these timings: give both runs the same data, flags and "
            "--threads"
        )
    slower = sum(row["verdict"] == "slower" for row in changes)
    if slower and fails_if_slower:
        note(
            "error",
            f"slower than the baseline in {slower} of {text.counted(len(changes), 'timing')}",
        )
        sys.exit(_SLOWER)

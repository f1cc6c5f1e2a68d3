"""The `mixem bench` workload that times a fit of the user's data."""

import argparse
import hashlib
import os
import warnings
from functools import partial
from typing import Any

from mixem.cli import fit, workloads
from mixem.cli.bench_results import Row
from mixem.cli.bench_timings import Settings, timed_rows

_BUDGET = 0.1  # seconds per round for which a quick fit is repeated, as with a default call


def _defaults(add_arguments: Any) -> dict[str, Any]:
    """Return the default value of each argument that the function `add_arguments` defines."""
    add_arguments(parser := argparse.ArgumentParser())
    return vars(parser.parse_args([]))


def given_flags(arguments: argparse.Namespace) -> dict[str, Any]:
    """Return the `mixem fit` arguments that differ from their defaults, by attribute name."""
    defaults = _defaults(fit.add_fit_arguments)
    return {
        name: value for name in defaults if (value := getattr(arguments, name)) != defaults[name]
    }


def _checksum(flags: dict[str, Any]) -> str:
    """Return a checksum of all files that the flags name, so that a baseline matches its data."""
    if (main := flags.get("file")) is None:
        return "example"
    if main == "-" or not os.path.isfile(main):  # a pipe can be read only once
        return "no checksum"
    digest = hashlib.sha256()
    for path in (value for _, value in sorted(flags.items()) if isinstance(value, str)):
        if os.path.isfile(path):
            with open(path, "rb") as file:
                hashlib.file_digest(file, lambda: digest)
    return digest.hexdigest()[:8]


def file_fit(flags: dict[str, Any], settings: Settings) -> list[Row]:
    """Time the call that `mixem fit` makes with these flags, after the data have been read."""
    call = partial(
        fit.prepared_call(argparse.Namespace(**_defaults(fit.add_arguments) | flags)),
        progress=False,
    )
    call()  # run once with warnings, which show whether this fit is worth timing

    def measure(threads: int) -> float:
        return workloads.typical_seconds(partial(call, threads=threads), _BUDGET)

    options = sorted(flags.keys() - {"file", "example"})
    workload = {
        "file": os.path.basename(flags.get("file") or flags["example"]),
        "checksum": _checksum(flags),
        "flags": " ".join(f"{name}={flags[name]}" for name in options),
    }
    with warnings.catch_warnings(action="ignore"):
        return timed_rows(workload, settings, call, measure)

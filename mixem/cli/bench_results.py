"""The results of `mixem bench`: their rows, their statistics, and a description of the machine.

A run is one JSON object with a list of rows for each section. A row is the timing of one workload
with one instruction set and one thread count.
"""

import os
import platform
import subprocess
from collections.abc import Iterator
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path
from string import Formatter
from typing import Any, NamedTuple

import numpy as np

Row = dict[str, Any]


class Section(NamedTuple):
    """One group of workloads in a run, which is printed as one table."""

    title: str
    label: str  # a format string whose fields identify a row's workload
    has_precision: bool = False  # its workloads depend on --precision

    @property
    def fields(self) -> list[str]:
        return [field for _, field, _, _ in Formatter().parse(self.label) if field]


SECTIONS = {
    "file_fits": Section("The fit of your data", "{file} ({checksum}) with {flags}"),
    "default_calls": Section("Default calls (medians over seeds)", "call {call}, sets={sets}"),
    "models": Section(
        "Each kind of model on 400 rows a set (medians over seeds)", "model {model}, sets={sets}"
    ),
    "sweeps": Section(
        "One EM iteration, which is one sweep", "sweep {n} x {d}, k={k}, {covariance}", True
    ),
    "small_fits": Section(
        "Many small fits, from one start to convergence (medians over seeds)",
        "small fits {n} x {d}, k={k}, sets={sets}",
        True,
    ),
}


def labelled_rows(run: dict[str, Any]) -> Iterator[tuple[str, Row]]:
    """Yield (workload name, row) for every row of a run."""
    for name, section in SECTIONS.items():
        is_single = section.has_precision and run.get("precision") == "single"
        for row in run.get(name, []):
            yield section.label.format_map(row) + ", single precision" * is_single, row


def timing(seconds: list[float]) -> Row:
    """Summarise the rounds' times: all in ms, their median, and spread = IQR / median."""
    low, middle, high = np.quantile(seconds, [0.25, 0.5, 0.75]).tolist()
    return {
        "times_ms": [1e3 * each for each in seconds],
        "spread": (high - low) / middle if len(seconds) > 1 else None,
        "ms": 1e3 * middle,
    }


def serial_share(speedup: float, fewer: int, more: int) -> float | None:
    """Return the serial fraction f with which Amdahl's law explains a speed-up, or None.

    The speed-up is from `fewer` to `more` threads. The time on p threads is proportional to f + (1
    - f) / p, so

        f = (1 / fewer - speedup / more) / (speedup (1 - 1 / more) - (1 - 1 / fewer))

    The result is None if the denominator is not positive. From one thread to p, this is the metric
    of Karp and Flatt, f = (1 / speedup - 1 / p) / (1 - 1 / p).
    """
    divisor = speedup * (1 - 1 / more) - (1 - 1 / fewer)
    return (1 / fewer - speedup / more) / divisor if divisor > 0 else None


def speedups(run: dict[str, Any]) -> list[Row]:
    """Return the speed-ups of each workload and instruction set over its lowest thread count."""
    groups: dict[tuple[str, str], list[Row]] = {}
    for label, row in labelled_rows(run):
        groups.setdefault((label, row["isa"]), []).append(row)
    found = []
    for (label, isa), rows in groups.items():
        base = min(rows, key=lambda row: row["threads"])
        for row in (row for row in rows if row["threads"] > base["threads"]):
            speedup = base["ms"] / row["ms"]
            found.append({
                "workload": label, "isa": isa, "from_threads": base["threads"],
                "threads": row["threads"], "speedup": speedup,
                "serial_share": serial_share(speedup, base["threads"], row["threads"]),
            })  # fmt: skip
    return found


def _processor() -> str:
    """Return the processor's brand name, which the `platform` module gives only on Windows."""
    with suppress(OSError, subprocess.SubprocessError):
        if platform.system() == "Darwin":
            command = ["/usr/sbin/sysctl", "-n", "machdep.cpu.brand_string"]
            return subprocess.check_output(command, text=True).strip()
        for line in Path("/proc/cpuinfo").read_text().splitlines():
            name, _, value = line.partition(":")
            if name.strip() == "model name":
                return value.strip()
    return platform.processor() or platform.machine()


def environment(has_peer: bool) -> dict[str, Any]:
    """Return the details of the machine and the software that `mixem.info` does not report."""
    packages = ["numpy", "scipy", *["scikit-learn"] * has_peer]
    return {
        "processor": _processor(),
        "cores": os.cpu_count(),
        "system": f"{platform.system()} {platform.machine()}",
        "versions": {"python": platform.python_version()} | {n: version(n) for n in packages},
    }

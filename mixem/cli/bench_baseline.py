"""The comparison of a run of `mixem bench` with an earlier one."""

import json
from typing import Any

from mixem._support.text import counted, listing
from mixem.cli.bench_results import SECTIONS, Row, labelled_rows

# The smallest change that is flagged, in percent. Consecutive rounds share the state of the
# machine, so two runs differ by a few percent more than their spreads suggest. (A timing's spread
# is the interquartile range of its rounds divided by their median.)
MIN_CHANGE = 5.0
# A change must also exceed this multiple of the sum of the two spreads. With five rounds of normal
# noise in each run, 1 comparison in 70 does so by chance.
_SPREADS = 1.5
_LARGEST_FILE = 1 << 24  # bytes; a full run on many threads writes under a tenth of this
_MACHINE = {
    "processor": "processor", "cores": "number of cores", "system": "system",
    "instruction_set": "instruction set", "openmp": "use of OpenMP",
}  # fmt: skip


def _is_number(value: object, least: float) -> bool:
    """Return whether `value` is a number of at least `least`, small enough for safe ratios."""
    return isinstance(value, int | float) and not isinstance(value, bool) and least <= value < 1e100


def _why_invalid(run: Any) -> str | None:
    """Return the reason why a JSON value is not a run of `mixem bench`, or None if it is one.

    Only the keys that the first release wrote are required.
    """
    if not (isinstance(run, dict) and {"version", "sweeps", "small_fits"} <= run.keys()):
        return "it lacks the keys version, sweeps and small_fits"
    if not isinstance(run.get("versions", {}), dict):
        return "versions is not an object"
    for name, section in SECTIONS.items():
        if not isinstance(rows := run.get(name, []), list):
            return f"{name} is not a list"
        for number, row in enumerate(rows):
            if not isinstance(row, dict):
                return f"entry {number} of {name} is not an object"
            valid = {f: isinstance(row.get(f), str | int) for f in (*section.fields, "isa")} | {
                "threads": _is_number(row.get("threads"), 1),
                "ms": _is_number(row.get("ms"), 1e-100),
                "spread": row.get("spread") is None or _is_number(row["spread"], 0),
            }
            for field in (field for field, is_valid in valid.items() if not is_valid):
                return f"entry {number} of {name} has no valid {field}"
    return None if any(labelled_rows(run)) else "it holds no timing"


def read_baseline(path: str) -> dict[str, Any]:
    """Read and validate an earlier run from the JSON file at `path`."""
    with open(path, "rb") as file:
        content = file.read(_LARGEST_FILE + 1)
    try:
        if len(content) > _LARGEST_FILE:
            reason: str | None = f"it is larger than {_LARGEST_FILE >> 20} MB"
        elif not content.strip():
            reason = "it is empty"
        elif (reason := _why_invalid(run := json.loads(content))) is None:
            return dict(run)
    except (ValueError, RecursionError):
        reason = "it is not one complete JSON object"
    raise ValueError(
        f"the baseline {path} is not a run of mixem bench, as {reason}: save one with "
        "mixem bench --json > old.json"
    )


def _environment_notes(old: dict[str, Any], new: dict[str, Any]) -> list[str]:
    """Return notes on how the machines and the software versions of two runs differ."""
    notes = [
        f"the machines differ: the {noun} was {old[key]}, and is {new[key]}"
        for key, noun in _MACHINE.items()
        if key in old and old[key] != new[key]
    ]
    if "processor" not in old:
        notes.append("the baseline does not record its processor, so the machines may differ")
    before, now = ({"mixem": run["version"]} | run.get("versions", {}) for run in (old, new))
    return notes + [
        f"the versions differ: {name} was {before[name]}, and is {now[name]}"
        for name in now
        if before.get(name, now[name]) != now[name]
    ]


def _compared(label: str, old: Row, new: Row, min_change: float) -> Row:
    """Compare two timings of one workload, and classify the change.

    It is "slower" or "faster" if it exceeds both `min_change` percent and the noise, "same" if it
    is within `min_change`, and otherwise "unclear".
    """
    ratio = new["ms"] / old["ms"]
    noise = max(min_change / 100, _SPREADS * sum(row.get("spread") or 0 for row in (old, new)))
    factor, assessment = max(ratio, 1 / ratio), "slower" if ratio > 1 else "faster"
    if factor <= 1 + noise:
        assessment = "same" if factor <= 1 + min_change / 100 else "unclear"
    return {
        "workload": label, "isa": new["isa"], "threads": new["threads"], "baseline_ms": old["ms"],
        "ms": new["ms"], "change": ratio - 1, "noise": noise, "verdict": assessment,
    }  # fmt: skip


def compare(old: dict[str, Any], new: dict[str, Any], min_change: float) -> dict[str, Any]:
    """Compare two runs, and return the `changes` in their shared workloads and further `notes`.

    Rows are matched by workload, thread count and instruction set. If each run has only one
    instruction set, the two are matched even if they differ, as they do between machines.
    """
    isas = [{row["isa"] for _, row in labelled_rows(run)} for run in (old, new)]
    by_isa = max(map(len, isas)) > 1
    before, now = (
        {(label, row["threads"], row["isa"] * by_isa): row for label, row in labelled_rows(run)}
        for run in (old, new)
    )
    shared, notes = [key for key in now if key in before], _environment_notes(old, new)
    if not by_isa and isas[0] != isas[1]:
        notes.append(
            f"the baseline was timed with {min(isas[0])}, and this run with {min(isas[1])}"
        )
    for where, rows, others in ("the baseline", before, now), ("this run", now, before):
        alone = [
            f'"{label}, threads={threads}{f", {isa}" * by_isa}"'
            for label, threads, isa in rows
            if (label, threads, isa) not in others
        ]
        if alone:
            notes.append(f"the workloads differ: only {where} has {listing('timing', alone, 3)}")
    if unknown := sum(None in (before[key].get("spread"), now[key]["spread"]) for key in shared):
        notes.append(
            f"in {counted(unknown, 'comparison')} a run has no spread, so the noise may be greater"
        )
    changes = [_compared(key[0], before[key], now[key], min_change) for key in shared]
    return {"changes": changes, "notes": notes}

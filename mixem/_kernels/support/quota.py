"""The CPU quota that a Linux container sets, which OpenMP does not see."""

import math
import os
from collections.abc import Iterator


def _words(folder: str, *names: str) -> list[str]:
    """Return the whitespace-separated words of the named files, or [] if any is unreadable."""
    words = []
    try:
        for name in names:
            with open(os.path.join(folder, name), encoding="utf-8") as file:
                words += file.read().split()
    except (OSError, UnicodeError):
        return []
    return words


def _cgroup_folders(root: str) -> Iterator[str]:
    """Yield the folders of this process's control groups and of their ancestors."""
    for entry in _words(root, "proc/self/cgroup"):
        controllers, _, path = entry.partition(":")[2].partition(":")
        names, parts = controllers.split(","), path.split("/")
        if controllers and "cpu" not in names:
            continue
        # Linux may list "cpuacct,cpu" for what is mounted as "cpu,cpuacct", or linked as "cpu".
        mounts = {controllers, ",".join(sorted(names)), "cpu"} if controllers else {""}
        for mount in mounts:
            for depth in range(len(parts)):
                yield os.path.join(root, "sys/fs/cgroup", mount, *parts[: depth + 1])


def cpu_quota(root: str = "/") -> int | None:
    """Return the tightest cgroup (v1 or v2) CPU quota, rounded up to whole CPUs, or None."""
    quotas = []
    for folder in _cgroup_folders(root):
        words = _words(folder, "cpu.max") or _words(folder, "cpu.cfs_quota_us", "cpu.cfs_period_us")
        if len(words) == 2 and all(word.isdigit() and int(word) > 0 for word in words):
            quotas.append(math.ceil(int(words[0]) / int(words[1])))
    return min(quotas, default=None)

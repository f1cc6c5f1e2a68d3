"""The share of a batch's processor time that only one thread can do, for 10,000 data sets.

That share limits the gain from many cores (Amdahl's law). Two threads split the parallel work
evenly, so the serial time is the calling thread's processor time minus the other thread's. It
includes any imbalance between them. Waiting threads must sleep, and BLAS must start no threads.
"""

import os
import sys
import time

os.environ |= {"OMP_WAIT_POLICY": "passive", "OPENBLAS_NUM_THREADS": "1"}

import numpy as np
from common import begin, show

from mixem.cli.small_models import MODELS, data_sets

SETS, ROUNDS = 10_000, 5


def measure(name: str) -> list:
    fit_many, sets, found = MODELS[name]().fit_many, data_sets(name, SETS), []
    for _ in range(ROUNDS):
        began = np.array([time.thread_time(), time.process_time()])
        fit_many(sets, threads=2)
        calling, both = [time.thread_time(), time.process_time()] - began
        found.append([both, calling - (both - calling)])
    total, serial = np.median(found, axis=0).tolist()
    return [name, 1e6 * total / SETS, 1e6 * serial / SETS, 100 * serial / total]


if __name__ == "__main__":
    begin()
    header = ["model", "processor µs a set", "of which serial", "% serial"]
    rows = show(header, map(measure, sys.argv[1:] or MODELS))
    if shares := [max(row[3], 0.1) for row in rows if row[0] != "normal"]:
        print(f"Geometric mean, but for normal: {np.exp(np.log(shares).mean()):.1f}%")

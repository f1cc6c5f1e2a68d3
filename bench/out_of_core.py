"""Files of 0.4 and 4 GB, each fitted by the command line under a cap of 1 GB. Linux only.

The cap is RLIMIT_DATA, which counts all that the process allocates and not the page cache.
Arguments choose among npy, parquet and csv.
"""

import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pyarrow
import pyarrow.csv
import pyarrow.parquet
from common import begin, show

from mixem.cli.workloads import clusters

CAP = 10**9
D, K, STEP = 8, 4, 250_000
MODEL = clusters(1, D, K, "full", gap=8)[1]
SCHEMA = pyarrow.schema([(f"x{j}", pyarrow.float64()) for j in range(D)])


def write(path, size):
    if path.suffix == ".npy":
        rows = size // (8 * D * STEP) * STEP
        with open(path, "wb") as file:
            header = {"descr": "<f8", "fortran_order": False, "shape": (rows, D)}
            np.lib.format.write_array_header_1_0(file, header)
            for seed in range(rows // STEP):
                file.write(MODEL.sample(STEP, seed)[0].tobytes())
        return
    kind = pyarrow.csv.CSVWriter if path.suffix == ".csv" else pyarrow.parquet.ParquetWriter
    with kind(path, SCHEMA) as writer:
        seed = 0
        while path.stat().st_size < size:
            writer.write_table(pyarrow.table(list(MODEL.sample(STEP, seed)[0].T), schema=SCHEMA))
            seed += 1


def own_memory(pid):
    status = Path(f"/proc/{pid}/status").read_text()
    return (
        1024 * int(status.partition("RssAnon:")[2].split(maxsplit=1)[0])
        if "RssAnon" in status
        else 0
    )


def fitted(path):
    command = [sys.executable, "-m", "mixem", "fit", path, "-k", str(K), "--chunked", "--json"]
    began, peak = time.perf_counter(), 0
    with subprocess.Popen(
        command,
        stdout=subprocess.PIPE,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_DATA, (CAP, CAP)),
    ) as process:
        while process.poll() is None:
            peak = max(peak, own_memory(process.pid))
            time.sleep(0.02)
        report = json.loads(process.stdout.read())
    seconds = time.perf_counter() - began
    assert report["converged"]
    np.testing.assert_allclose(report["model"]["weights"], MODEL.weights, atol=0.01)
    return [report["n"], report["n_passes"], seconds, 1e9 * seconds / report["n"], peak / 1e6]


def rows(kinds):
    with tempfile.TemporaryDirectory() as folder:
        for kind in kinds:
            for size in (4 * CAP // 10, 4 * CAP):
                write(path := Path(folder, f"data.{kind}"), size)
                yield [kind, path.stat().st_size / 1e9, *fitted(path)]
                os.remove(path)


if __name__ == "__main__":
    begin()
    header = ["file", "GB", "rows", "n_passes", "seconds", "ns per row", "peak own memory, MB"]
    show(header, rows(sys.argv[1:] or ["npy", "parquet", "csv"]))

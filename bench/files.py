"""Loading a clean CSV of 10 million rows, beside pandas.read_csv; and the time of the import."""

import subprocess
import sys
import tempfile
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pyarrow
import pyarrow.csv
from common import begin, seconds, show

from mixem.data.files import open_table, text
from mixem.data.files.base import Format
from mixem.data.files.roles import Reader, Roles

ROWS = 10_000_000
IMPORT = "import time, numpy; t = time.perf_counter(); import mixem; print(time.perf_counter() - t)"


def loading(path):
    def ours():
        return Reader(open_table(path, Format()), Roles()).whole()

    rivals = [ours, lambda: pd.read_csv(path), lambda: pd.read_csv(path, engine="pyarrow")]
    times = np.min([[seconds(rival) for rival in rivals] for _ in range(4)], axis=0).tolist()
    with mock.patch.object(text, "find_spec", return_value=None):
        alone = seconds(ours)
    return [*times, min(times[1:]) / times[0], alone]


def main():
    rows, x = [], np.random.default_rng(0).normal(size=(4, ROWS))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "data.csv")
        for name, columns in [("2, all digits", x[:2]), ("4, four decimals", x.round(4))]:
            pyarrow.csv.write_csv(pyarrow.table(list(columns), list("abcd")[: len(columns)]), path)
            rows.append([name, *loading(path)])
    header = ["columns", "mixem s", "pandas s", "pandas on Arrow s", "ratio", "without pyarrow s"]
    begin()
    print(f"pandas {pd.__version__}")
    show(header, rows)
    imports = [float(subprocess.check_output([sys.executable, "-c", IMPORT])) for _ in range(11)]
    print(f"import mixem after NumPy: median {1e3 * np.median(imports):.0f} ms")


if __name__ == "__main__":
    main()

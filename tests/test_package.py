"""The package's structure."""

import re
from pathlib import Path

from reference import run_python

import mixem

# Imports point down this list only.
LAYERS = [
    "__init__", "__main__", "cli", "datasets", "plot", "sklearn", "inference", "nonparametric",
    "fitting", "search", "models", "large", "solvers", "latent", "families", "prior", "data",
    "_info", "_kernels", "capi", "_support", "_interrupts", "_moved", "_version",
]  # fmt: skip


def imports():
    package = Path(mixem.__file__).parent
    for path in package.rglob("*.p[yx]*"):
        if path.suffix != ".pyc":
            layer = path.relative_to(package).parts[0].partition(".")[0]
            for name in re.findall(r"^\s*from mixem(?:\.| c?import )(\w+)", path.read_text(), re.M):
                yield layer, name


def test_imports_point_down():
    found = set(imports())
    assert ("fitting", "solvers") in found
    assert [pair for pair in found if LAYERS.index(pair[0]) > LAYERS.index(pair[1])] == []
    assert not found & {("solvers", "families"), ("solvers", "latent"), ("latent", "families")}


def test_import_loads_nothing_heavy():
    heavy = {"scipy", "tqdm", "pandas", "sklearn", "dask", "numpy.random"}
    code = "import sys, numpy; before = set(sys.modules); import mixem; "
    code += f"print({heavy} & (set(sys.modules) - before))"
    assert run_python(code).stdout == "set()\n"

"""Whatever is public has a full docstring with an example that runs, and typed options."""

import doctest
import inspect
import re
import subprocess
import sys
from importlib import import_module
from typing import get_args

import pytest
from reference import ROOT

import mixem
from mixem.families.gaussian.covariance import STRUCTURES
from mixem.families.gaussian.normal import Covariance
from mixem.fitting.options import FitOptions
from mixem.nonparametric.weights import WeightsOptions

PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in [
        mixem,
        *(import_module(f"mixem.{n}") for n in ("solvers", "datasets", "plot", "sklearn")),
    ]
    for name in module.__all__
    if callable(getattr(module, name))
}


@pytest.mark.parametrize("name", PUBLIC)
def test_the_sections_are_there_and_the_examples_run(name, tmp_path, monkeypatch):
    value, text = PUBLIC[name], inspect.cleandoc(PUBLIC[name].__doc__)
    sections = dict(re.findall(r"(\w+)\n-+\n(.*?)(?=\n\n\w+\n-+\n|$)", text, re.S))
    assert ">>> " in sections["Examples"]
    if inspect.isfunction(value) and value is not mixem.save:
        assert "Returns" in sections
    if not (inspect.isclass(value) and issubclass(value, Warning)):
        heads = " ".join(re.findall(r"^\S.*", sections.get("Parameters", ""), re.M))
        assert set(re.findall(r"\w+", heads)) == set(inspect.signature(value).parameters)

    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    members = vars(value).values() if inspect.isclass(value) else ()
    for item in [
        text,
        *(inspect.getdoc(each) or "" for each in members if inspect.isfunction(each)),
    ]:
        example = doctest.DocTestParser().get_doctest(item, {}, name, None, None)
        assert doctest.DocTestRunner().run(example).failed == 0
    if "plot" in name:
        sys.modules["matplotlib.pyplot"].close("all")


def test_the_types_of_options_are_those_that_are_taken():
    assert set(get_args(Covariance)) == set(STRUCTURES)
    others = {"fixed", "callback", "checkpoint"}
    assert set(FitOptions.__annotations__) == set(mixem.fit.__kwdefaults__) - others
    keywords = set(mixem.fit_weights.__kwdefaults__) - {"weight", "log"}
    assert set(WeightsOptions.__annotations__) == keywords


def test_mypy_catches_what_is_misspelt(tmp_path):
    pytest.importorskip("mypy")
    right = [
        "mixem.select(x, tol=0.1)", "mixem.fit(x, k=2, method='squarem')", "mixem.Prior(scale=1)",
        "mixem.npmle(x, mixem.Normal(), covariance=1)", "mixem.emission_rates(x, [1], tol=0.1)",
        "mixem.Normal('spherical')", "mixem.Poisson()",
    ]  # fmt: skip
    wrong = [re.sub("tol|squarem|scale|covariance|spherical|Poisson", r"\g<0>x", s) for s in right]
    lines = ["import mixem", "x = mixem.datasets.faithful()", *right, *wrong]
    (tmp_path / "user.py").write_text("\n".join(lines))
    command = [sys.executable, "-m", "mypy", tmp_path / "user.py"]
    report = subprocess.run(command, cwd=ROOT, capture_output=True, text=True).stdout
    found = {int(line) for line in re.findall(r"user.py:(\d+): error", report)}
    assert found == set(range(3 + len(right), 1 + len(lines))), report

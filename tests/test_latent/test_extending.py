"""The architecture page's new family and new structure work, when added as it says."""

import re
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest
from reference import ROOT, run_python

import mixem

PACKAGE, KERNEL = Path(mixem.__file__).parent, "_kernels/families/univariate.pyx"
CHECK = """
import warnings
import numpy as np, mixem
from scipy import optimize, special, stats
from mixem.solvers import _METHODS

warnings.simplefilter("error")
rng = np.random.default_rng(0)
cohort = np.arange(1500) % 2
x = rng.rayleigh(np.where(rng.random(1500) < 0.2 + 0.5 * cohort, 4, 1))

def loss(v):
    share = np.where(cohort, v[1], v[0])
    densities = stats.rayleigh.pdf(x[:, None], scale=v[2:])
    return -np.log(share * densities[:, 0] + (1 - share) * densities[:, 1]).sum()

best = optimize.minimize(loss, [0.8, 0.3, 1, 4], method="Nelder-Mead", tol=1e-9)
steps = 1e-4 * np.eye(4)
bends = [[loss(best.x + a + b) - loss(best.x + a - b) - loss(best.x - a + b) + loss(best.x - a - b)
          for a in steps] for b in steps]
errors = np.sqrt(np.linalg.inv(np.array(bends) / 4e-8).diagonal())

sample, family = mixem.Sample(x, cohort=cohort), mixem.Rayleigh()
fits = [mixem.fit(sample, family, 2, method=m) for m in _METHODS if not _METHODS[m]._summarizes]
fits.append(mixem.fit_many([sample, sample], family, 2)[1])
parts = [mixem.Sample(x[own], cohort=cohort[own]) for own in (slice(700), slice(700, None))]
fits.append(mixem.fit(mixem.Chunks(parts), family, 2))
np.testing.assert_allclose([fit.log_likelihood for fit in fits], -best.fun, atol=1e-3)
fit = fits[0]
assert fit.n_params == 4 and abs(fit.model.logpdf(sample).sum() + best.fun) < 1e-3
found = [mixem.standard_errors(fit, method=m) for m in ("observed", "empirical", "bootstrap")]
found.append(mixem.bootstrap(fit, kind="parametric").standard_errors)
for own, rtol in zip(found, (1e-3, 0.1, 0.1, 0.1)):
    listed = [own["weights"][0], own["second"][0], *own["scale"][:, 0]]
    np.testing.assert_allclose(listed, errors, rtol)
plain = mixem.fit(x, family, 2).model
assert abs(mixem.fit(sample, init=plain).log_likelihood + best.fun) < 1e-3
labels = {"label": np.where(x > 9, 1, -1), "stratified": x > 9}
for cause, call in {
    "second": lambda: mixem.save(fit.model, "model.json"),
    "with cohort": lambda: mixem.fit(mixem.Sample(x, cohort=cohort, group=cohort), family, 2),
    "with stratified": lambda: mixem.fit(mixem.Sample(x, cohort=cohort, **labels), family, 2),
    "has cohort": lambda: mixem.fit_many([x, sample], family, 2),
}.items():
    np.testing.assert_raises_regex((ValueError, mixem.ConvergenceWarning), cause, call)

type(fit._specification.latent).names_components = True
fits = [mixem.fit(sample, family, 2, init="random-partition", seed=s) for s in range(8)]
assert {fit.model.params["scale"].argmax() for fit in fits} == {0, 1}
print("done")
"""


def rebuild(folder, source):
    """One kernel of a copy of the package, without optimisation, which would take far longer."""
    pytest.importorskip("Cython")
    directives = ["-X", "cdivision=True,cpow=True,auto_pickle=False,language_level=3"]
    translate = [sys.executable, "-m", "cython", *directives, source, "-o", "kernel.c"]
    subprocess.run(translate, cwd=folder, check=True)
    (built,) = folder.glob(source.removesuffix("pyx") + "*so")
    headers = [f"-I{sysconfig.get_paths()['include']}", "-Imixem/_kernels/support"]
    api = ["-DPy_LIMITED_API=0x030B0000"] * ("abi3" in built.name)  # as its base classes have
    link = ["cc", "-shared", "-fPIC", "-w", *headers, *api, "kernel.c", "-o", built]
    subprocess.run(link, cwd=folder, check=True)


@pytest.mark.skipif(
    sys.platform != "linux" or not shutil.which("cc") or not (PACKAGE / KERNEL).exists(),
    reason="it needs the kernels' sources and a compiler",
)
def test_both_examples(tmp_path):
    shutil.copytree(PACKAGE, tmp_path / "mixem")
    page = (ROOT / "docs" / "architecture.md").read_text()
    for name, code in re.findall(r"```[cp]ython\n# (\S+)\n(.*?)```", page, re.S):
        (tmp_path / name).write_text(code)
    for name, changes in re.findall(r"^--- (\S+)\n((?:[ +].*\n)+)", page, re.M):
        code = (tmp_path / name).read_text()
        for before, added in re.findall(r"^ (.*\n)\+(.*\n)", changes, re.M):
            assert before in code, f"the page shows a line that {name} no longer has"
            code = code.replace(before, before + added, 1)
        (tmp_path / name).write_text(code)
    rebuild(tmp_path, f"mixem/{KERNEL}")
    result = run_python(CHECK, cwd=tmp_path)
    assert result.stdout == "done\n", result.stderr

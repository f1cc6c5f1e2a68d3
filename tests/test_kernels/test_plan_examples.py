"""The documented examples of plans, and the proof that a fit from C does not take the GIL."""

import os
import shutil
import subprocess
import sys
import sysconfig

import numpy as np
import pytest
from reference import ROOT, run_python

import mixem

EXAMPLES = ROOT / "docs" / "examples"
pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="builds as Linux does")


def build(source, folder, *flags):
    """Without Python's headers."""
    command = ["cc", "-std=c99", "-Wall", "-Wextra", "-pedantic", "-Werror", "-shared", "-fPIC"]
    command += ["-pthread", "-I", mixem.get_include(), *flags, source, "-o", folder / "library.so"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")


def run(code, folder):
    paths = os.pathsep.join([str(ROOT / "tests"), os.environ.get("PYTHONPATH", "")])
    done = run_python(code, cwd=folder, env={**os.environ, "PYTHONPATH": paths})
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("flags", [[], ["-DMIXEM_NO_PYTHON"]])
def test_the_example_in_c(tmp_path, flags):
    build(EXAMPLES / "plan_example.c", tmp_path, *flags)
    code = """
    import ctypes, faulthandler, numpy as np, mixem
    faulthandler.dump_traceback_later(100, exit=True)
    rng = np.random.default_rng(0)
    exposure = rng.uniform(0.5, 2, 200)
    means = exposure * np.resize([1, 30], 200)
    counts = 1.0 * rng.negative_binomial(3, 3 / (3 + means[:, None]), (200, 9))
    counts[:, 4] = 0
    plan = mixem.Plan(mixem.NegativeBinomial(), 2)
    parameters, labels = np.full((9, 6), np.nan), np.full((9, 200), -1)
    statuses, why = np.empty(9, np.intc), ctypes.create_string_buffer(200)
    function = ctypes.PyDLL("./library.so").fit_columns  # which keeps the GIL
    function.argtypes = [ctypes.c_void_p] * 4 + [ctypes.c_ssize_t] * 3 + [ctypes.c_void_p] * 4
    assert 0 == function(
        mixem.c_api_address(), plan.address, counts.ctypes.data, exposure.ctypes.data, 200, 9, 6,
        parameters.ctypes.data, labels.ctypes.data, statuses.ctypes.data, why,
    )
    sets = [mixem.Sample(column, exposure=exposure) for column in counts.T]
    fits = mixem.fit_many(sets, mixem.NegativeBinomial(), 2)
    assert np.array_equal(statuses == 0, fits.converged) and statuses[4] < 0
    assert np.array_equal(parameters[:, 2:4], fits.params["mean"][..., 0], equal_nan=True)
    assert np.array_equal(labels, fits.predict())
    """
    run(code, tmp_path)


def test_the_example_in_cython(tmp_path):
    shutil.copy(EXAMPLES / "cython_plan_example.pyx", tmp_path)
    folders = ["-I", ROOT, "-3", "cython_plan_example.pyx"]
    subprocess.run([sys.executable, "-m", "cython", *folders], cwd=tmp_path, check=True)
    command = ["cc", "-shared", "-fPIC", *["-fopenmp"] * mixem.info()["openmp"]]
    command += ["-I", mixem.get_include(), "-I", sysconfig.get_path("include")]
    command += ["cython_plan_example.c", "-o", "cython_plan_example.so"]
    subprocess.run(command, cwd=tmp_path, check=True)
    code = """
    import numpy as np, mixem, cython_plan_example
    x = np.random.default_rng(0).normal(size=(12, 200)) + np.resize([0] * 9 + [3] * 7, 200)
    x[:, ::11] = np.nan
    for options in ({}, {"method": "squarem"}):  # of which the second takes the GIL in each thread
        plan = mixem.Plan(k=2, latent=mixem.Markov(), **options)
        parameters, statuses = cython_plan_example.fit_rows(plan, x)
        fits = mixem.fit_many(x, k=2, latent=mixem.Markov(), **options)
        assert not statuses.any()
        assert np.array_equal(parameters, [plan.parameters(fit.model) for fit in fits])
    """
    run(code, tmp_path)


def test_the_example_with_cffi(monkeypatch):
    pytest.importorskip("cffi")
    monkeypatch.syspath_prepend(EXAMPLES)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    from cffi_example import fit_regressions

    rng = np.random.default_rng(0)
    covariates = rng.normal(size=(120, 2))
    responses = np.resize([-2, 2], 120) * covariates[:, 0] + rng.normal(0, 0.5, (6, 120))
    models = fit_regressions(mixem.Plan(mixem.Regression(), 2), responses, covariates)
    for model, y in zip(models, responses, strict=True):
        fit = mixem.fit(mixem.Sample(y, covariates=covariates), mixem.Regression(), 2)
        np.testing.assert_array_equal(model.params["coef"], fit.model.params["coef"])
    with pytest.raises(ValueError, match="does not take a sample with covariates"):
        fit_regressions(mixem.Plan(k=2), responses, covariates)


# Each function has at most nine arguments, which all travel in integer registers or on the stack.
ON_A_THREAD = """
#include <pthread.h>
#include <stdint.h>

typedef intptr_t word;
typedef int (*function)(word, word, word, word, word, word, word, word, word);

static void *call(void *argument) {
    word *a = argument;
    a[0] = ((function)a[0])(a[1], a[2], a[3], a[4], a[5], a[6], a[7], a[8], a[9]);
    return 0;
}

int on_a_thread(word *arguments) {
    pthread_t thread;
    pthread_create(&thread, 0, call, arguments);
    pthread_join(thread, 0);
    return (int)arguments[0];
}
"""


def test_no_compiled_model_takes_the_gil(tmp_path):
    """The caller holds it and waits, so a call that took it would never return."""
    (tmp_path / "thread.c").write_text(ON_A_THREAD)
    build(tmp_path / "thread.c", tmp_path)
    code = """
    import ctypes, faulthandler, sys, numpy as np, c_api
    faulthandler.dump_traceback_later(100, exit=True)
    on_a_thread, real = ctypes.PyDLL("./library.so").on_a_thread, c_api.api

    class Elsewhere:
        def __getattr__(self, name):
            function = ctypes.cast(getattr(real, name), ctypes.c_void_p).value
            return lambda *given: on_a_thread(
                (ctypes.c_ssize_t * 10)(function, *(each or 0 for each in given))
            )

    import c_plans, mixem
    from cases import CASES, remade
    c_api.api = Elsewhere()
    for name, case in CASES.items():
        sample, labels = case.labelled(40)
        sample = remade(sample, x=np.where(np.arange(40)[:, None] == 3, np.nan, sample.x))
        gated = remade(sample, group=np.arange(40) % 20, concomitants=np.arange(40) % 2)
        tied = remade(sample, np.arange(40) % 4)
        for rows, latent in [(sample, mixem.Markov()), (gated, None), (tied, None)]:
            if not name.startswith(("own", "nested")):
                compiled = c_plans.FromC(mixem.Plan(case.model.family, 2, latent=latent), rows)
                status, parameters, _ = compiled.fit(rows, threads=2)
                if status >= 0:
                    compiled.step(rows, parameters)
                    assert compiled.predict(rows, parameters)[0] == 0
                # No component of a hurdle model gives a group with both zeros and other values.
                assert status >= 0 or rows is tied or name == "hurdle", (name, status)
    """
    run(code, tmp_path)

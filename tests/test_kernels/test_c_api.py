"""The C API: its functions, its header, and the documented examples."""

import os
import shutil
import subprocess
import sys
import sysconfig
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import c_api
import numpy as np
import pytest
from c_api import Options, Report, api, call, data, mixture, normal
from reference import (
    COVARIANCES,
    ROOT,
    assert_models_close,
    em_update,
    line_model,
    overlapping,
    quiet_fit,
    random_model,
    run_python,
)
from scipy import special, stats

import mixem

EXAMPLES = ROOT / "docs" / "examples"
SHAPES = [(203, 1, 2), (70_001, 2, 5), (3001, 7, 3), (2500, 26, 2)]


def sizes(x, model):
    return len(x), model.d, model.k, model.structure


def c_fit(x, model, options=None, weight=None, threads=2):
    fitted, report = normal(model), Report()
    arguments = data(x, weight), fitted, options, report
    return call("normal_fit", *arguments, sizes=sizes(x, fitted), threads=threads), fitted, report


@pytest.mark.parametrize("covariance", COVARIANCES)
@pytest.mark.parametrize(("n", "d", "k"), SHAPES)
def test_sweep_merge_maximize_and_predict(isa, covariance, n, d, k):
    model = random_model(0, d, k, covariance)
    x, weight = model.sample(n, 0)[0], np.resize([1.0, 0, 2.5], n)
    described, count = normal(model), api.statistics_size(d, k, COVARIANCES.index(covariance))
    size, (total, part) = sizes(x, described), np.empty((2, count))
    assert call("normal_sweep", data(x[:50], weight[:50]), described, total, sizes=size) == 0
    assert call("normal_sweep", data(x[50:], weight[50:]), described, part, sizes=size) == 0
    assert api.merge(total.ctypes.data, part.ctypes.data, count, 2) == 0
    assert total[0] == pytest.approx(weight @ model.logpdf(x), rel=1e-12)

    outputs = np.empty(n), np.empty((n, k)), np.empty(n, np.int64)
    single = np.asfortranarray(x, np.float32)
    assert call("normal_predict", data(single, weight), described, *outputs, sizes=size) == 0
    for values, method in zip(outputs, (model.logpdf, model.posterior, model.predict), strict=True):
        np.testing.assert_array_equal(values, method(single))

    assert call("normal_maximize", total, described, sizes=size) == 0
    assert_models_close(mixture(described), em_update(model, x, weight))


@pytest.mark.parametrize("n", [7, 100_001])
def test_posterior_and_the_linear_sweep(isa, n):
    x = np.random.default_rng(0).poisson(4, (n, 2)).astype(float)
    rate, weights = np.array([[1.0, 3], [4, 4], [9, 2]]), np.array([0.2, 0.5, 0.3])
    logs = stats.poisson.logpmf(x[:, None], rate).sum(2)
    expected = special.softmax(logs + np.log(weights), axis=1)
    log_likelihood = special.logsumexp(logs, axis=1, b=weights).sum()

    posterior, total = np.empty((n, 3)), np.empty(1)
    assert call("posterior", data(logs), weights, posterior, total, sizes=(n, 3, 3, 2)) == 0
    np.testing.assert_allclose(posterior, expected, rtol=1e-12)
    assert total[0] == pytest.approx(log_likelihood, rel=1e-12)

    result, offset = np.empty(10), np.log(weights) - rate.sum(1)
    assert call("linear_sweep", data(x), 3, offset, np.log(rate), result, sizes=(n, 2, 3, 2)) == 0
    assert result[0] - special.gammaln(x + 1).sum() == pytest.approx(log_likelihood, rel=1e-12)
    np.testing.assert_allclose(result[1:].reshape(3, 3), expected.T @ np.insert(x, 0, 1, axis=1))


@pytest.mark.parametrize("covariance", COVARIANCES)
@pytest.mark.parametrize(("n", "d", "k"), SHAPES)
def test_a_whole_fit_has_the_bits_of_python(isa, covariance, n, d, k):
    model = random_model(1, d, k, covariance, gap=5)
    x, weight = model.sample(n, 0)[0], np.resize([0.1, 0, 0.25], n)
    for options, python in [
        (None, {"k": k, "n_init": 1}),
        (Options(1e-7, 500, 9, 1), {"k": k, "n_init": 1, "seed": 9, "tol": 1e-7}),
        (Options(0, 3, 0, 0), {"init": model, "tol": 0, "max_iter": 3}),
    ]:
        status, fitted, report = c_fit(x, model, options, weight)
        fit = quiet_fit(mixem.Sample(x, weight=weight), model.family, **python)
        assert status == (c_api.OK if fit.converged else c_api.MAX_ITER)
        assert mixture(fitted) == fit.model
        assert (report.log_likelihood, report.n_iter, report.n_passes) == (
            fit.log_likelihood, fit.n_iter, fit.n_passes,
        )  # fmt: skip


def test_restarts_saddles_and_collapse():
    x = random_model(3, 2, 5).sample(400, 0)[0]
    report = c_fit(x, random_model(0, 2, 5), Options(1e-4, 10_000, 0, 6))[2]
    assert report.log_likelihood > mixem.fit(x, k=5, n_init=6).log_likelihood - 1e-4

    x, start = overlapping(4)
    twins = line_model([0.5, 0.5], [x.mean()] * 2, [x.var()] * 2)
    report = c_fit(x, twins, Options(1e-4, 10_000, 0, 0))[2]
    assert report.log_likelihood == pytest.approx(mixem.fit(x, init=start).log_likelihood)

    status, fitted, _ = c_fit(np.append(x[:100], [30.0] * 10)[:, None], start)
    assert status == c_api.DEGENERATE
    np.testing.assert_allclose(mixture(fitted).weights, [10 / 11, 1 / 11])


def test_calls_are_reentrant():
    model = random_model(0, 3, 3)
    samples = [model.sample(5000, seed)[0] for seed in range(16)]
    with ThreadPoolExecutor(8) as pool:
        together = list(pool.map(lambda x: mixture(c_fit(x, model)[1]), samples))
    assert together == [mixture(c_fit(x, model, threads=1)[1]) for x in samples]


MODEL = random_model(0, 2, 2)
X = MODEL.sample(50, 0)[0]
SIZES = 50, 2, 2, 0


def valid_calls():
    statistics, halves = np.empty(15), np.full(2, 0.5)
    call("normal_sweep", data(X), normal(MODEL), statistics, sizes=SIZES)
    return {  # with how many leading arguments are required
        "posterior": ([data(X), halves, None, None], 2),
        "linear_sweep": ([data(X), 2, halves, np.eye(2), np.empty(7)], 5),
        "normal_sweep": ([data(X), normal(MODEL), np.empty(15)], 3),
        "normal_maximize": ([statistics, normal(MODEL)], 2),
        "normal_fit": ([data(X), normal(MODEL), Options(1e-4, 99, 0, 0), None], 2),
        "normal_predict": ([data(X), normal(MODEL), np.empty(50), None, None], 2),
    }


@pytest.mark.parametrize("name", list(valid_calls()))
def test_null_pointers_and_bad_sizes(name):
    arguments, required = valid_calls()[name]
    assert call(name, *arguments, sizes=SIZES) == c_api.OK
    for i in range(required):
        expected = c_api.BAD_SIZE if isinstance(arguments[i], int) else c_api.NULL_POINTER
        assert call(name, *arguments[:i], 0, *arguments[i + 1 :], sizes=SIZES) == expected
    assert getattr(api, name)(*map(c_api.address, arguments), 1, None, 10**9) == c_api.NULL_POINTER
    assert call(name, *arguments, sizes=SIZES, threads=-1) == c_api.BAD_OPTION
    assert call(name, *arguments, sizes=SIZES, short=12_000) == c_api.SMALL_WORKSPACE

    negative, nan = np.full(50, -1.0), np.where(X > 1, np.nan, X)
    faults = [
        (c_api.Data, "x", None, c_api.NULL_POINTER),
        (c_api.Data, "x", nan.ctypes.data, c_api.BAD_DATA),
        (c_api.Data, "x", X.ctypes.data + 1, c_api.BAD_SIZE),
        (c_api.Data, "n", -1, c_api.BAD_SIZE),
        (c_api.Data, "n", 2**62, c_api.BAD_SIZE),
        (c_api.Data, "d", 0, c_api.BAD_SIZE),
        (c_api.Data, "d", 2**62, c_api.BAD_SIZE),
        (c_api.Data, "type", 7, c_api.BAD_OPTION),
        (c_api.Data, "weight", negative.ctypes.data, c_api.BAD_WEIGHT),
        (c_api.Normal, "k", 0, c_api.BAD_SIZE),
        (c_api.Normal, "k", 2**62, c_api.BAD_SIZE),
        (c_api.Normal, "d", -2, c_api.BAD_SIZE),
        (c_api.Normal, "structure", 4, c_api.BAD_OPTION),
        (c_api.Normal, "mean", None, c_api.NULL_POINTER),
        (c_api.Normal, "weights", negative.ctypes.data, c_api.BAD_MODEL),
        (c_api.Normal, "covariance", negative.ctypes.data, c_api.BAD_MODEL),
        (c_api.Options, "tol", np.nan, c_api.BAD_OPTION),
        (c_api.Options, "n_init", -1, c_api.BAD_OPTION),
    ]
    for kind, field, value, expected in faults:
        arguments = valid_calls()[name][0]
        for argument in arguments:
            if isinstance(argument, kind):
                setattr(argument, field, value)
                assert call(name, *arguments, sizes=SIZES) == expected, field


def test_other_refusals():
    for x in (X[:0], np.ones((9, 2))):
        status, fitted, _ = c_fit(x, MODEL)
        assert (status, mixture(fitted)) == (c_api.TOO_FEW_ROWS, MODEL)
    assert call("normal_maximize", np.zeros(15), normal(MODEL), sizes=SIZES) == c_api.BAD_DATA
    assert api.merge(None, X.ctypes.data, 1, 1) == c_api.NULL_POINTER
    assert api.merge(X.ctypes.data, X.ctypes.data, -1, 1) == c_api.BAD_SIZE
    assert api.workspace_size(2, *SIZES, 1) == api.workspace_size(0, 1, 2**40, 2**40, 0, 1) == 0
    assert api.statistics_size(0, 1, 0) == 0
    assert len({api.message(status) for status in range(-9, 4)}) == 13


def test_a_mean_that_moves_far_is_reported():
    far, statistics = normal(line_model([1], [1e7], [1e14])), np.empty(4)
    call("normal_sweep", data(X[:, :1]), far, statistics, sizes=SIZES)
    assert call("normal_maximize", statistics, far, sizes=SIZES) == c_api.IMPRECISE


def compile_example(compiler, *flags, include=None):
    if shutil.which(compiler) is None:
        pytest.skip(f"needs {compiler}")
    folders = ["-I", include or mixem.get_include(), "-isystem", sysconfig.get_path("include")]
    done = subprocess.run(
        [compiler, *folders, *flags, EXAMPLES / "c_example.c"], capture_output=True, text=True
    )
    assert (done.returncode, done.stderr) == (0, "")


@pytest.mark.parametrize("language", [["cc", "-std=c99"], ["c++", "-x", "c++", "-std=c++11"]])
def test_the_header_compiles_without_warnings(language):
    compile_example(*language, "-Wall", "-Wextra", "-pedantic", "-Werror", "-fsyntax-only")


FIT_EACH = """
    import numpy as np, mixem, c_example
    x = np.random.default_rng(0).normal(size=(50, 300)) + np.resize([0, 0, 4], 300)
    expected = mixem.fit_many(x, k=2, n_init=1).log_likelihood
    assert np.array_equal(np.frombuffer(c_example.fit_each(x, 300, 2)), expected)
"""


def test_the_examples_match_python(tmp_path):
    shutil.copytree(EXAMPLES, tmp_path, dirs_exist_ok=True)
    subprocess.run(
        [sys.executable, "setup.py", "-q", "build_ext", "--inplace"], cwd=tmp_path, check=True,
        env={**os.environ, "CFLAGS": "-O0"},
    )  # fmt: skip
    code = """
    import cython_example
    x = mixem.datasets.faithful().x.copy()
    start = mixem.fit(x, k=2, tol=1e9).model
    arrays = [a.copy() for a in (start.weights, *start.params.values())]
    labels = cython_example.chunked_em(x, *arrays, 5, 100)
    model = mixem.fit(x, init=start, method="em", tol=0, max_iter=5).model
    assert np.allclose(arrays[2], model.params["covariance"], rtol=1e-12, atol=0)
    assert np.array_equal(labels, model.predict(x))
    """
    done = run_python(FIT_EACH + code, cwd=tmp_path)
    assert done.returncode == 0, done.stderr


@pytest.mark.skipif(sys.platform != "linux" or not mixem.info()["openmp"], reason="needs OpenMP")
def test_calls_from_the_callers_own_parallel_region(tmp_path):
    compile_example("cc", "-fopenmp", "-shared", "-fPIC", "-o", tmp_path / "c_example.so")
    done = run_python(FIT_EACH, cwd=tmp_path, env={**os.environ, "OMP_NUM_THREADS": "4"})
    assert done.returncode == 0, done.stderr


@pytest.mark.skipif(sys.platform != "linux", reason="links as Linux does")
def test_an_extension_built_for_a_newer_table_fails_to_import(tmp_path):
    header = Path(mixem.get_include(), "mixem.h").read_text()
    current = f"#define MIXEM_API_VERSION {api.version}"
    (tmp_path / "mixem.h").write_text(header.replace(current, "#define MIXEM_API_VERSION 999"))
    compile_example("cc", "-shared", "-fPIC", "-o", tmp_path / "c_example.so", include=tmp_path)
    error = run_python("import c_example", cwd=tmp_path).stderr
    assert "ImportError: this extension needs version 999" in error


ELSEWHERE = """
#include <mixem.h>
#include <pthread.h>
#include <sys/wait.h>

static const mixem_api *api;
static double x[200000], model[6], workspace[1 << 20];

static void *fit(void *status) {
    mixem_data data = mixem_rows(x, 200000, 1);
    mixem_normal normal = {2, 1, MIXEM_FULL, model, model + 2, model + 4};
    *(int *)status = api->normal_fit(&data, &normal, NULL, NULL, 2, workspace, sizeof workspace);
    return NULL;
}

int on_a_thread(void) {
    pthread_t thread;
    int status = -99;
    api = mixem_import();
    for (int i = 0; i < 200000; i++) x[i] = i % 2 * 5 + i % 101 / 100.0;
    pthread_create(&thread, NULL, fit, &status);
    pthread_join(thread, NULL);
    return status;
}

int in_a_child(void) {
    int status;
    fit(&status);
    if (fork() == 0) alarm(30), fit(&status), _exit(status);
    wait(&status);
    return status;
}
"""


@pytest.mark.skipif(sys.platform != "linux", reason="links as Linux does")
def test_threads_need_no_gil_and_a_fork_by_c_goes_serial(tmp_path):
    (tmp_path / "elsewhere.c").write_text(ELSEWHERE)
    folders = [f"-I{sysconfig.get_path('include')}", f"-I{mixem.get_include()}"]
    command = ["cc", "-shared", "-fPIC", "-pthread", *folders, "elsewhere.c", "-o", "elsewhere.so"]
    subprocess.run(command, cwd=tmp_path, check=True)
    code = """
    import ctypes, signal
    signal.alarm(60)
    library = ctypes.PyDLL("./elsewhere.so")  # whose calls keep the GIL
    print(library.on_a_thread(), library.in_a_child())
    """
    assert run_python(code, cwd=tmp_path).stdout == "0 0\n"

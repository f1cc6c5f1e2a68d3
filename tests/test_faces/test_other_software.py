"""What mixem assumes of Dask, NumPy, pandas, SciPy and the platform."""

import signal
import subprocess
import sys
import tracemalloc

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
from cases import CASES
from reference import FAITHFUL, assert_models_close, assert_same_fit, quiet_fit, run_python
from scipy import sparse

import mixem


def test_dask_with_pure_tasks_by_default():
    x = CASES["normal"].sample(12_000).x
    with dask.config.set(delayed_pure=True, scheduler="synchronous"):
        fit = mixem.fit(da.from_array(x, (3000, 2)), k=2)
        labels = fit.model.predict(da.from_array(x, (3000, 2)))
    assert_models_close(fit.model, mixem.fit(x, k=2).model, 1e-6)
    np.testing.assert_array_equal(labels, fit.model.predict(x))


@pytest.mark.parametrize("name", ["normal", "poisson", "two families", "regression"])
def test_default_integers_of_32_bits(name, monkeypatch):
    """As NumPy 1 has them on Windows."""

    def narrowed(function):
        def narrow(*arguments, **options):
            result = function(*arguments, **options)
            is_given = "dtype" in options or any(
                isinstance(each, type | np.dtype | np.ndarray | np.integer) for each in arguments
            )
            return result.astype(np.int32) if result.dtype == np.int64 and not is_given else result

        return narrow

    case = CASES[name]
    sets = [case.sample(n) for n in (150, 9000)]
    expected = mixem.fit_many(sets, case.model.family, 2)
    labels = expected[0].model.predict(sets[0])
    for function in ("arange", "array", "asarray", "full"):
        monkeypatch.setattr(np, function, narrowed(getattr(np, function)))
    fits = mixem.fit_many(sets, case.model.family, 2)
    predicted, errors = fits[0].model.predict(sets[0]), mixem.standard_errors(fits[0])
    monkeypatch.undo()
    assert_same_fit(fits[1], expected[1])
    np.testing.assert_array_equal(predicted, labels)
    assert np.isfinite(errors["weights"]).all()


def test_an_instruction_set_that_was_not_built_is_not_chosen():
    run = run_python("""
        import sys
        for name in ("avx2", "avx512"):
            sys.modules[f"mixem._kernels.vector.isa_{name}"] = None
        import mixem
        print(mixem.info()["instruction_sets"], mixem.fit(mixem.datasets.faithful(), k=2).status)
    """)
    assert run.stdout == "['baseline'] converged\n", run.stderr


@pytest.mark.parametrize("fill", [0.0, np.nan])
def test_sparse_columns_of_pandas(fill):
    frame = pd.DataFrame(FAITHFUL.copy(), columns=["a", "b"])
    frame.iloc[::9, 0] = fill
    thin = frame.astype(pd.SparseDtype(float, fill))
    assert_same_fit(quiet_fit(thin, k=2), quiet_fit(frame, k=2))
    assert_same_fit(quiet_fit(thin["b"], k=2), quiet_fit(frame["b"], k=2))


@pytest.mark.parametrize("form", [sparse.csr_matrix, sparse.csc_array, sparse.coo_array])
@pytest.mark.parametrize("name", ["bernoulli", "multinomial"])
def test_sparse_matrices(name, form, monkeypatch):
    monkeypatch.setattr("mixem.data.chunked.sparse._ENTRIES_AT_ONCE", 2000)
    x, family = CASES[name].sample(1500).x, CASES[name].model.family
    fit, dense = mixem.fit(form(x), family, 2, tol=1e-10), mixem.fit(x, family, 2, tol=1e-10)
    assert fit.bic == pytest.approx(dense.bic, abs=1e-6)
    assert_models_close(fit.model, dense.model, 1e-5)
    np.testing.assert_array_equal(fit.model.posterior(form(x)), fit.model.posterior(x))
    assert mixem.select(form(x), family, range(1, 4)).best.model.k == 2


def test_a_sparse_matrix_is_not_made_dense_at_once():
    rng, n, d = np.random.default_rng(0), 24_000, 2000
    words = rng.integers(0, d // 2, (n, 60)) + (np.arange(n) % 2 * d // 2)[:, None]
    x = sparse.csr_array((np.ones(60 * n), (np.arange(n).repeat(60), words.ravel())))
    tracemalloc.start()
    fit = quiet_fit(x, mixem.Multinomial(), 2, max_iter=3)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * n * d / 2
    labels = fit.model.predict(x)
    assert (labels[2:] == labels[:-2]).all()
    assert labels[0] != labels[1]


@pytest.mark.parametrize(
    "call",
    [
        lambda x: mixem.fit(x, k=2),
        lambda x: mixem.select(x, [mixem.Bernoulli(), mixem.Poisson()]),
        lambda x: mixem.fit_many([x, x], mixem.Bernoulli(), 2),
        lambda x: mixem.Sample(x),
        lambda x: CASES["normal"].model.predict(x),
    ],
)
def test_a_sparse_matrix_elsewhere_is_named(call):
    with pytest.raises((TypeError, ValueError), match=r"sparse.*toarray"):
        call(sparse.csr_array(np.eye(20, 2)))


def test_the_progress_bar_counts_the_starts_of_a_search(capsys):
    mixem.fit(CASES["normal"].sample(20_000), k=2, progress=True)
    assert "fit, 2 starts: 0it" in capsys.readouterr().err


@pytest.mark.skipif(sys.platform == "win32", reason="needs signals")
def test_ctrl_c_during_the_import_of_the_command_is_quiet(tmp_path):
    (tmp_path / "numpy.py").write_text("import signal; signal.raise_signal(signal.SIGINT)")

    def run(*arguments):
        return subprocess.run(
            [sys.executable, *arguments], cwd=tmp_path, capture_output=True, text=True,
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        )  # fmt: skip

    command = run("-m", "mixem", "info")
    assert (command.returncode, command.stderr) == (130, "")
    assert "KeyboardInterrupt" in run("-c", "import mixem").stderr

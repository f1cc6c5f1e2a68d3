"""A fit that is killed goes on from its checkpoint."""

import json
import os

import numpy as np
import pytest
from reference import FAITHFUL, TESTS, assert_same_fit, overlapping, quiet_fit, run_python

import mixem
from mixem.fitting import blocks
from mixem.fitting.checkpoints import file as checkpoint

X, START = overlapping(1.5)


@pytest.fixture
def path(tmp_path, monkeypatch):
    monkeypatch.setattr(checkpoint, "_SECONDS", 0)
    monkeypatch.setattr(checkpoint, "_SHARE", np.inf)
    return tmp_path / "fit.state"


def dying_at(count):
    calls = []

    def callback(_):
        calls.append(1)
        if len(calls) == count:
            raise KeyboardInterrupt

    return callback


@pytest.mark.skipif(os.name != "posix", reason="needs SIGKILL")
def test_em_after_a_kill_has_the_same_bits(path):
    killed = run_python(
        f"""
        import os, signal, mixem, reference
        mixem.fitting.checkpoints.file._SECONDS, mixem.fitting.checkpoints.file._SHARE = 0, 1e9
        x, start = reference.overlapping(1.5)
        mixem.fit(
            x, init=start, method="em", tol=0, max_iter=50, checkpoint={str(path)!r},
            callback=lambda fit: fit.n_iter == 21 and os.kill(os.getpid(), signal.SIGKILL),
        )
        """,
        cwd=TESTS,
    )
    assert killed.returncode == -9
    options, seen = {"init": START, "method": "em", "tol": 0, "max_iter": 50}, []
    resumed = quiet_fit(X, checkpoint=path, callback=lambda fit: seen.append(fit.n_iter), **options)
    assert seen == list(range(21, 51))
    assert_same_fit(resumed, quiet_fit(X, **options))


@pytest.mark.parametrize("method", ["auto", "squarem", "incremental", "stochastic"])
@pytest.mark.parametrize("count", [2, 5])
def test_a_search_ends_at_the_same_optimum(path, method, count):
    options = {"k": 3, "family": mixem.Normal("tied"), "method": method, "n_init": 4}
    with pytest.raises(KeyboardInterrupt):
        mixem.fit(FAITHFUL, checkpoint=path, callback=dying_at(count), **options)
    resumed, whole = mixem.fit(FAITHFUL, checkpoint=path, **options), mixem.fit(FAITHFUL, **options)
    assert resumed.log_likelihood == pytest.approx(whole.log_likelihood, abs=1e-4)
    assert resumed.trace[-1] == resumed.log_likelihood
    again = mixem.fit(FAITHFUL, checkpoint=path, **options)
    assert again.log_likelihood == pytest.approx(whole.log_likelihood, abs=1e-4)


def test_a_checkpoint_changes_nothing_and_more_iterations_go_on(path):
    assert_same_fit(mixem.fit(FAITHFUL, k=4, checkpoint=path), mixem.fit(FAITHFUL, k=4))
    path.unlink()
    options = {"init": START, "method": "em", "tol": 0}
    quiet_fit(X, max_iter=10, checkpoint=path, **options)
    mixem.fit(X, max_iter=30, checkpoint=path, callback=lambda fit: fit.n_iter == 15, **options)
    assert_same_fit(
        quiet_fit(X, max_iter=30, checkpoint=path, **options), quiet_fit(X, max_iter=30, **options)
    )


def test_chunks_may_be_cut_otherwise(path):
    x, start = overlapping(1.5, 20_000)
    options = {"init": start, "checkpoint": path}
    with pytest.raises(KeyboardInterrupt):
        mixem.fit(lambda: np.array_split(x, 3), callback=dying_at(9), **options)
    resumed = mixem.fit(lambda: np.array_split(x, 5), **options)
    assert resumed.log_likelihood == pytest.approx(
        mixem.fit(x, init=start).log_likelihood, abs=1e-4
    )
    assert resumed.n_iter > 8


def test_other_files_and_other_fits_are_left_alone(path, monkeypatch):
    mixem.fit(X, k=2, checkpoint=path)
    before = path.read_bytes()
    for data, options, words in [
        (X + 1e-6, {"k": 2}, "data"),
        (mixem.Sample(X, weight=np.arange(1000)), {"k": 2}, "data"),
        (X, {"k": 3}, "k"),
        (X, {"k": 2, "seed": 1}, "seed"),
        (X, {"k": 2, "family": mixem.StudentT()}, "family"),
    ]:
        with pytest.raises(ValueError, match=f"differs in its {words}"):
            mixem.fit(data, checkpoint=path, **options)
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", lambda _: (_ for _ in ()).throw(OSError("no space")))
        with pytest.raises(OSError, match="no space"):
            mixem.fit(X, k=2, checkpoint=path)
    assert (path.read_bytes(), os.listdir(path.parent)) == (before, [path.name])
    for content in (b"my thesis", before[:200]):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="no checkpoint"):
            mixem.fit(X, k=2, checkpoint=path)
        assert path.read_bytes() == content


def test_a_batch_skips_its_finished_blocks(path, monkeypatch):
    monkeypatch.setattr(blocks, "_BLOCK_ENTRIES", 300)
    stack, seen = X.reshape(10, 100) + np.resize([0, 5], 100), []

    def callback(fits):
        seen.append(fits.keys[0])
        if fits.keys[0] == 6 and seen.count(6) == 1:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        mixem.fit_many(stack, k=2, checkpoint=path, callback=callback)
    before = len(seen)
    resumed = mixem.fit_many(stack, k=2, checkpoint=path, callback=callback)
    assert set(seen[before:]) == {6, 9}
    for one, other in zip(resumed, mixem.fit_many(stack, k=2), strict=True):
        assert_same_fit(one, other)
    with pytest.raises(ValueError, match="differs in its data"):
        mixem.fit_many(stack[::-1], k=2, checkpoint=path)


def test_from_the_command_line(run):
    command = (
        "fit data.csv -k 2 --method em --n-init 1 --tol 0 --checkpoint state --json --max-iter"
    )
    assert json.loads(run(f"{command} 3")[1])["n_iter"] == 3
    assert json.loads(run(f"{command} 2")[1])["n_iter"] == 3
    assert "no checkpoint" in run("fit data.csv -k 2 --checkpoint data.csv")[2]


VALUES, COUNTS = np.arange(6.0), np.array([30, 20, 5, 5, 10, 10])


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (mixem.Sample(VALUES, weight=COUNTS), mixem.Sample(VALUES, weight=COUNTS[::-1])),
        (mixem.Sample(X, window=(-20, 20)), mixem.Sample(X, window=(-20, 21))),
        (1e9 + X - X.mean(), 1e9 + 3 * (X - X.mean())),
    ],
)
def test_data_with_the_same_sums_are_still_other_data(path, first, second):
    mixem.fit_many([first], k=1, checkpoint=path)
    with pytest.raises(ValueError, match="differs in its"):
        mixem.fit_many([second], k=1, checkpoint=path)


def test_a_race_that_max_iter_cut_short_keeps_all_its_starts(path):
    options = {
        "k": 4,
        "init": "random-subsample",
        "n_init": 12,
        "method": "em",
        "tol": 0,
        "seed": 1,
    }
    early = quiet_fit(FAITHFUL, max_iter=1, checkpoint=path, **options)
    resumed = quiet_fit(FAITHFUL, max_iter=7, checkpoint=path, **options)
    assert resumed.trace[0] != early.trace[0]
    np.testing.assert_array_equal(resumed.trace, quiet_fit(FAITHFUL, max_iter=7, **options).trace)


@pytest.mark.parametrize(("k", "seed"), [(5, 1), (6, 0), (7, 1)])
def test_a_finished_search_does_not_go_on(path, k, seed):
    x = mixem.datasets.galaxies()
    first = mixem.fit(x, k=k, seed=seed).log_likelihood
    for _ in range(3):
        again = mixem.fit(x, k=k, seed=seed, checkpoint=path)
        assert again.log_likelihood == pytest.approx(first, abs=1e-4)

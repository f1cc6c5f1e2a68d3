"""Many data sets in one call."""

import pickle
import sys

import numpy as np
import pandas as pd
import polars as pl
import pytest
from reference import (
    COVARIANCES,
    METHODS,
    STRATEGIES,
    assert_same_fit,
    quiet,
    quiet_fit,
    random_model,
)

import mixem
from mixem.fitting import blocks

SETS = [random_model(i, 2, 3, gap=5).sample(n, i)[0] for i, n in enumerate([90, 300, 131, 64, 257])]
STACK = np.stack([x[:64] for x in SETS])


def assert_each_is_fit(fits, datasets, **options):
    assert len(fits) == len(datasets)
    for result, data in zip(fits, datasets, strict=True):
        assert_same_fit(result, quiet_fit(data, **options))


@pytest.mark.parametrize(
    "options",
    [
        *({"method": method, "k": 3, "max_iter": 120} for method in METHODS),
        *({"init": init, "k": 3} for init in STRATEGIES),
        *({"family": mixem.Normal(c), "k": 4, "prior": "default"} for c in COVARIANCES),
        {"family": mixem.Normal(max_ratio=2), "k": 3},
        {"init": random_model(0, 2, 3), "fixed": {"mean": [True, False, False]}},
        {"k": 2, "n_init": 3, "seed": 7, "tol": 1e-9},
        {"k": 1},
    ],
    ids=str,
)
def test_each_set_gets_the_bits_that_fit_gives(options):
    assert_each_is_fit(
        quiet(mixem.fit_many, SETS, threads=2, **options), SETS, threads=1, **options
    )


def test_sets_of_very_different_sizes_types_and_weights():
    large = random_model(0, 2, 3, gap=5).sample(30_000, 0)[0]
    weighted = mixem.Sample(SETS[2], weight=np.resize([0.1, 0, 0.3], 131))
    datasets = [SETS[0], large, weighted, SETS[1].astype(np.float32), SETS[3].tolist(), large[::2]]
    assert_each_is_fit(quiet(mixem.fit_many, datasets, k=3), datasets, k=3)


def test_blocks_and_threads_do_not_change_a_bit(monkeypatch):
    stack = np.random.default_rng(0).normal(size=(600, 100)) + np.resize([0, 0, 3], 100)
    whole = quiet(mixem.fit_many, stack, k=2, threads=1)
    monkeypatch.setattr(blocks, "_BLOCK_ENTRIES", 17_000)
    parts = quiet(mixem.fit_many, stack, k=2, threads=3)
    for name, values in whole.table.items():
        np.testing.assert_array_equal(parts.table[name], values)
    assert_same_fit(parts[-1], quiet_fit(stack[-1], k=2))


def test_arrays_agree_with_the_single_fits():
    fits = pickle.loads(pickle.dumps(mixem.fit_many(STACK, k=2, callback=lambda _: None)))
    for name in [
        "log_likelihood",
        "converged",
        "status",
        "aic",
        "bic",
        "icl",
        "n_iter",
        "n_passes",
    ]:
        assert getattr(fits, name).tolist() == [getattr(fit, name) for fit in fits]
    np.testing.assert_array_equal(fits.weights, [fit.model.weights for fit in fits])
    assert fits.params["covariance"].shape == (5, 2, 2, 2)
    frame = pd.DataFrame(fits.table)
    assert frame["mean[1,0]"].tolist() == fits.params["mean"][:, 1, 0].tolist()
    assert frame["key"].tolist() == fits.keys.tolist() == list(range(5))
    assert "and 3 more" in fits.summary(rows=2)
    with pytest.raises(IndexError):
        fits[5]


def long_table(keys, shuffle=True):
    columns = dict(zip("ab", np.concatenate(SETS).T, strict=True))
    frame = pd.DataFrame({"site": np.repeat(keys, list(map(len, SETS))), **columns})
    return frame.sample(frac=1, random_state=0).reset_index(drop=True) if shuffle else frame


@pytest.mark.parametrize("shuffle", [False, True])
@pytest.mark.parametrize("keys", [["e", "b", "a", "d", "c"], [1, 2, 3, 10, 20], [0.5, -1, 3, 2, 1]])
def test_long_tables(keys, shuffle):
    frame = long_table(keys, shuffle)
    groups = [part[["a", "b"]] for _, part in frame.groupby("site")]
    fits = mixem.fit_many(frame, k=2, by="site")
    assert fits.keys.tolist() == sorted(keys)
    assert_each_is_fit(fits, groups, k=2)
    for other in (
        mixem.fit_many(pl.from_pandas(frame), k=2, by="site"),
        mixem.fit_many(frame[["a", "b"]].to_numpy(), k=2, by=frame["site"]),
        mixem.fit_many(frame.assign(year=2020), k=2, by=["year", "site"]),
        mixem.fit_many(dict(zip(sorted(keys), groups, strict=True)), k=2),
    ):
        np.testing.assert_array_equal(other.log_likelihood, fits.log_likelihood)

    some = frame[frame["site"] != keys[1]][["b", "site", "a"]]
    expected = pd.concat(
        pd.Series(f.model.logpdf(g), g.index) for f, g in zip(fits, groups, strict=True)
    )
    np.testing.assert_array_equal(fits.logpdf(), expected.sort_index())
    np.testing.assert_array_equal(fits.logpdf(some, by="site"), expected[some.index])


def test_partitions_as_starts():
    partitions = [(x[:, 0] > np.median(x[:, 0])).astype(int) for x in SETS]
    fits = mixem.fit_many(SETS, init=partitions)
    for fit, x, partition in zip(fits, SETS, partitions, strict=True):
        assert_same_fit(fit, mixem.fit(x, init=partition))
    keys = np.repeat([4, 3, 2, 1, 0], list(map(len, SETS)))
    long = mixem.fit_many(np.concatenate(SETS), by=keys, init=np.concatenate(partitions))
    np.testing.assert_array_equal(long.log_likelihood[::-1], fits.log_likelihood)
    partitions[2][:] = 1
    assert "no rows to component 0" in quiet(mixem.fit_many, SETS, init=partitions)[2].message


@pytest.mark.parametrize("method", ["logpdf", "posterior", "predict"])
def test_prediction_has_the_form_of_its_input(method):
    stack = STACK.copy()
    stack[1] = 0
    fits = quiet(mixem.fit_many, stack, k=2)
    new = STACK[:, :9] + 0.1
    new[3, 4, 0] = np.nan
    for values in (getattr(fits, method)(new), getattr(fits, method)(list(new))):
        np.testing.assert_array_equal(values[1], -1 if method == "predict" else np.nan)
        for i in (0, 2, 3, 4):
            np.testing.assert_array_equal(values[i], getattr(fits[i].model, method)(new[i]))
    with pytest.raises(ValueError, match="5 models, but 2 data sets"):
        getattr(fits, method)(new[:2])
    with pytest.raises(ValueError, match="no model was fitted for the key 9"):
        getattr(fits, method)(new[0], by=np.full(9, 9))


def test_one_constant_set_among_a_thousand():
    stack = np.random.default_rng(0).normal(size=(1000, 80)) + np.resize([0, 6], 80)
    clean = mixem.fit_many(stack, k=2)
    stack[417] = 3
    with pytest.warns(mixem.ConvergenceWarning, match="1 of 1,000 data sets.*set 417") as caught:
        fits = mixem.fit_many(stack, k=2)
    assert len(caught) == 1
    assert (fits.status[417], fits[417].status) == ("failed", "failed")
    assert np.isnan(fits.weights[417]).all()
    with pytest.raises(ValueError, match="only 1 distinct row"):
        fits[417].model  # noqa: B018
    np.testing.assert_array_equal(np.delete(fits.bic, 417), np.delete(clean.bic, 417))


@pytest.mark.parametrize("options", [{}, {"prior": "default"}, {"init": "random-subsample"}])
def test_each_bad_set_has_its_own_message(options):
    bad = {
        "no rows": [],
        "row 1, column 0 is inf": [[1, 2], [np.inf, 3], [4, 5]],
        "row 0, column 1 is 'x'": [[1, "x"], [2, 3]],
        "has 2 columns, but x has 3": np.eye(3),
        "every weight is zero": mixem.Sample(SETS[0], weight=np.zeros(90)),
    }
    fits = quiet(mixem.fit_many, [SETS[0], *bad.values(), SETS[1]], k=2, **options)
    for number, words in enumerate(bad, 1):
        assert words in fits[number].message
        assert words in fits[number].summary()
    assert_each_is_fit([fits[0], fits[-1]], SETS[:2], k=2, **options)


def test_warnings_come_once_for_each_kind():
    spiked = np.append(np.random.default_rng(0).normal(size=100), [10.0] * 10)
    with pytest.warns(mixem.DegenerateWarning, match="3 of 3") as caught:
        mixem.fit_many([spiked] * 3, k=2)
    assert len(caught) == 1


def test_a_callback_stops_the_batch(monkeypatch, capsys):
    monkeypatch.setattr(blocks, "_BLOCK_ENTRIES", 64 * 2 * 2)
    fits = mixem.fit_many(STACK, k=3, progress=True, callback=lambda fits: fits.keys[0] == 2)
    assert fits.status.tolist() == ["converged"] * 2 + ["stopped"] * 3
    assert fits.n_iter[2:].tolist() == [1, 1, 0]
    assert "2/5" in capsys.readouterr().err


@pytest.mark.parametrize("form", ["stacked", "list", "long"])
def test_no_python_work_for_each_set(form):
    def calls(copies):
        stack = np.tile(STACK, (copies, 1, 1))
        by = np.arange(len(stack)).repeat(64) if form == "long" else None
        datasets = {"stacked": stack, "list": list(stack), "long": stack.reshape(-1, 2)}[form]
        events = []
        sys.setprofile(lambda *_: events.append(1))
        try:
            quiet(mixem.fit_many, datasets, k=2, n_init=2, by=by)
        finally:
            sys.setprofile(None)
        return len(events)

    calls(1)  # which builds the plan
    assert calls(200) < calls(1) + 100


@pytest.mark.parametrize(
    ("datasets", "options", "words"),
    [
        ([], {}, "no data set"),
        (np.zeros(5), {}, r"shape \(B, n\)"),
        ([1, 2, 3], {}, "no data set can be read"),
        (long_table(range(5)), {}, "give its group keys"),
        (long_table(range(5)), {"by": "place"}, "not a column"),
        (SETS[0], {"by": "site"}, "needs a table"),
        (SETS[0], {"by": [1, 2]}, "each of the 90 rows"),
        (SETS[0], {"by": [1] * 89 + [np.nan]}, "no key for row 89"),
        (SETS[0], {"by": ["a", None] * 45}, "no key for row 1"),
        (SETS, {"init": [[0, 1]] * 5}, "each row of each data set"),
    ],
)
def test_bad_batches(datasets, options, words):
    with pytest.raises(ValueError, match=words):
        mixem.fit_many(datasets, k=2, **options)


@pytest.mark.parametrize(
    "family", [mixem.Normal(), mixem.StudentT(), mixem.FactorAnalyzer(1)], ids=repr
)
@pytest.mark.parametrize("latent", [None, mixem.Markov()], ids=repr)
@pytest.mark.filterwarnings("ignore::mixem.DegenerateWarning")
def test_a_gap_in_one_set_changes_no_bit_of_another(family, latent):
    sets = np.random.default_rng(0).normal(size=(3, 90, 4)) + np.arange(90)[:, None] // 30 * 2
    before = mixem.fit_many(sets, family, 2, latent=latent).log_likelihood
    sets[0, 5, 1] = np.nan
    after = mixem.fit_many(sets, family, 2, latent=latent).log_likelihood
    assert after[1:].tolist() == before[1:].tolist()

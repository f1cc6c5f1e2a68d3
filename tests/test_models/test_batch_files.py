"""Batches in files."""

import json
import pickle
from datetime import UTC, date, datetime, time, timedelta
from decimal import Decimal
from functools import cache
from uuid import UUID

import numpy as np
import pandas as pd
import pytest
from batches import (
    COUNTS,
    DEPTH,
    GROUP,
    INTERCEPTS,
    KNOWN,
    LEVEL,
    NAMES,
    ROWS,
    SELECTABLE,
    VALUES,
    assert_same_table,
    quiet_many,
)
from cases import CASES, Laplace
from hypothesis import given
from hypothesis import strategies as st
from reference import DATA, quiet

import mixem
from mixem import Columns

MATRIX = np.where(np.arange(7) == 0, np.nan, VALUES + GROUP[:, None] / 4)
MATRIX[:, 3] = np.minimum(MATRIX[:, 3], 3)  # so that a component collapses
WORDS = pd.DataFrame({"x": VALUES[:, 0], "answer": pd.Categorical(np.array(NAMES)[GROUP % 3])})
SITES = pd.DataFrame({"site": np.array(NAMES)[GROUP % 2], "depth": DEPTH})
CALLS = {
    "normal": (Columns(MATRIX, keys=NAMES), {"k": 2}),
    "chain": (Columns(MATRIX), {"k": 2, "latent": mixem.Markov(stationary=True)}),
    "one-way chain": (Columns(MATRIX), {"k": 2, "latent": mixem.Markov(allowed=[[1, 1], [0, 1]])}),
    "field": (Columns(VALUES[:, :2]), {"k": 2, "latent": mixem.Potts((10, 12))}),
    "experts": (Columns(MATRIX, concomitants=SITES), {"k": 2}),
    "levels": (
        Columns(np.minimum(COUNTS, 1 + np.arange(7))),
        {"family": mixem.Categorical(), "k": 1},
    ),
    "words": (
        [WORDS, WORDS[GROUP % 3 == 0]],
        {
            "family": mixem.Independent([("x", mixem.Normal()), ("answer", mixem.Categorical())]),
            "k": 2,
        },
    ),
    "state space": (Columns(MATRIX, keys=NAMES), {"init": LEVEL, "fixed": KNOWN}),
    "mixed": (Columns(MATRIX, group=GROUP), {"init": INTERCEPTS}),
}


@cache
def batch(name):
    return quiet_many(CALLS[name][0], **CALLS[name][1])


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("batches") / "models.json"


def reloaded(saved, path):
    mixem.save(saved, path)
    return mixem.load(path)


def assert_same_results(loaded, fits):
    assert isinstance(loaded, mixem.Fits)
    assert_same_table(loaded.table, fits.table)
    for name in ("aic", "icl", "n_passes", "approximate", "converged", "n_params"):
        np.testing.assert_array_equal(getattr(loaded, name), getattr(fits, name))
    for found, fit in zip(loaded, fits, strict=True):
        assert isinstance(found, mixem.Fit)
        assert found._model == fit._model
        for name in ("message", "status", "n_iter", "bic", "floor"):
            np.testing.assert_array_equal(getattr(found, name), getattr(fit, name))
        assert found.message in found.summary()


@pytest.mark.parametrize("name", CALLS)
def test_a_batch_comes_back_with_its_results_and_can_be_saved_again(name, path):
    fits = batch(name)
    loaded = reloaded(fits, path)
    assert_same_results(loaded, fits)
    assert_same_results(reloaded(pickle.loads(pickle.dumps(loaded[::-1])), path), fits[::-1])
    if hasattr(fits, "predict"):
        for found, expected in zip(loaded.posterior(CALLS[name][0]), fits.posterior(), strict=True):
            np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize(
    "name",
    [name for name in CASES if type(CASES[name].model.family).__module__.startswith("mixem")],
)
def test_every_family(name, path):
    case = CASES[name]
    sets = {"a": case.sample(60), "b": case.sample(60, 1)}
    fits = quiet_many(sets, init=case.model, max_iter=3)
    loaded = reloaded(fits, path)
    assert_same_results(loaded, fits)
    np.testing.assert_array_equal(loaded.logpdf({"b": sets["b"]})[0], fits.logpdf()[1])


def test_failed_and_degenerate_sets_keep_their_messages(path):
    loaded = reloaded(batch("normal"), path)
    assert set(loaded.status) == {"converged", "degenerate", "failed"}
    with pytest.raises(ValueError, match="no model: x has no observed value"):
        loaded.loc["g"].model  # noqa: B018
    np.testing.assert_array_equal(loaded.boundaries(), batch("normal").boundaries())
    with pytest.raises(ValueError, match="no set of the batch has a model"):
        mixem.save(loaded[:1], path)


def test_a_mixed_model_keeps_the_effects_of_its_groups(path):
    rows = mixem.Sample(np.full(3, np.nan), group=[0, 7, 99])
    found, expected = (
        f[4].model.predict(rows) for f in (reloaded(batch("mixed"), path), batch("mixed"))
    )
    assert found.tolist() == expected.tolist()
    assert len(set(found)) == 3


@pytest.mark.parametrize("name", ["normal", "mixed", "state space"])
def test_what_needs_the_rows_says_that_they_were_not_saved(name, path):
    loaded = reloaded(batch(name), path)
    calls = [lambda: mixem.standard_errors(loaded), lambda: mixem.standard_errors(loaded[1])]
    if name == "normal":
        calls += [loaded.predict, loaded[1].classification, lambda: mixem.bootstrap(loaded[1])]
    for call in calls:
        with pytest.raises(ValueError, match="a saved batch does not keep"):
            call()
    with pytest.raises(ValueError, match="no trace, as it failed or was loaded"):
        mixem.plot.convergence({"loaded": loaded[1]})


def test_a_selection_keeps_its_winners_and_scores(path):
    columns, families = Columns(SELECTABLE, keys=NAMES), [mixem.Normal(), mixem.Gamma()]
    whole = quiet(mixem.select_many, columns, families, [1, 2, 3])
    for chosen, loaded in [
        (whole, reloaded(whole, path)),
        (whole[:1:-1], reloaded(reloaded(whole, path)[:1:-1], path)),
    ]:
        assert_same_table(loaded.table, chosen.table)
        np.testing.assert_array_equal(loaded.scores, chosen.scores)
        assert (loaded.family, repr(loaded)) == (chosen.family, repr(chosen))
        some = Columns(SELECTABLE[:, 2:5], keys=NAMES[2:5])
        np.testing.assert_array_equal(loaded.posterior(some), chosen.posterior(some))
        assert loaded.loc["d"].best.model == chosen.loc["d"].best.model
        assert loaded.loc["d"].summary().split()[:3] == ["family", "k", "bic"]
        with pytest.raises(ValueError, match=r"no model can be chosen.*no observed value"):
            loaded.loc["e"]
        with pytest.raises(ValueError, match="a saved batch does not keep"):
            loaded.predict()


def with_keys(keys):
    return quiet_many(dict.fromkeys(keys, VALUES[:9, 0]), k=1)


SCALARS = st.one_of(
    st.text(), st.integers(), st.floats(allow_nan=False), st.dates(), st.binary(), st.none(),
    st.datetimes(timezones=st.sampled_from([None, UTC])), st.timedeltas(), st.booleans(),
)  # fmt: skip
ODD_KEYS = [
    "=1+1", "007", 7, 2**53 + 1, -(2**70), "2024-03-01", date(2024, 3, 1), datetime(2024, 3, 1, 5),
    ("a", (1, 2.5)), time(5), timedelta(3), Decimal("0.10"), UUID(int=5), np.datetime64(1, "ns"),
    np.timedelta64(5, "h"), "\ud800",
]  # fmt: skip


@given(st.lists(SCALARS | st.tuples(SCALARS, SCALARS), min_size=1, max_size=5) | st.just(ODD_KEYS))
def test_keys_come_back_equal_and_of_their_type(path, keys):
    fits = with_keys(keys)
    assert [(type(k), k) for k in reloaded(fits, path).keys] == [(type(k), k) for k in fits.keys]


def test_columns_of_keys_keep_their_types(path):
    table = pd.DataFrame({
        "day": pd.to_datetime(["2024-03-01 00:00:00.000000001", "2024-03-02 00:00:00.0"]),
        "zoned": pd.date_range("2024-03-01", periods=2, tz="Asia/Tokyo"),
        "id": np.array([2**63 + 1, 2**63 + 2], np.uint64), "name": ["=1+1", "1"],
        "dose": np.float32([0.1, np.inf]), "wait": pd.to_timedelta([1, 2], "s"),
        "flag": [True, False],
    }).loc[np.arange(ROWS) % 2].assign(x=VALUES[:, 0])  # fmt: skip
    for by in [*table.columns[:-1], list(table.columns[:-1])]:
        rows = table[[*np.atleast_1d(by), "x"]]
        fits = mixem.fit_many(rows, k=2, by=by)
        loaded = reloaded(fits, path)
        assert (loaded.keys.dtype, loaded.keys.tolist()) == (fits.keys.dtype, fits.keys.tolist())
        np.testing.assert_array_equal(loaded.logpdf(rows[::-1], by=by), fits.logpdf()[::-1])
    assert not any(
        type(key) is int for key in json.loads(path.read_text())["keys"]["columns"]["id"]["values"]
    )


def test_what_a_file_cannot_hold_is_refused_and_leaves_the_old_file(path):
    path.write_text("old")
    with pytest.raises(TypeError, match=r"the key frozenset\(\) of type frozenset"):
        mixem.save(with_keys([frozenset()]), path)
    with pytest.raises(TypeError, match="can be pickled, not saved"):
        mixem.save(quiet_many(VALUES.T[:1], Laplace(), 1), path)
    assert path.read_text() == "old"


def test_a_file_cut_short_anywhere_is_refused(path):
    mixem.save(batch("normal"), path)
    text = path.read_text()
    for end in [
        *range(1, len(text) - 2, 41),
        *(i + 1 for i in range(len(text) - 2) if text[i] == "}"),
    ]:
        path.write_text(text[:end])
        with pytest.raises(ValueError, match="it is cut short"):
            mixem.load(path)


@pytest.mark.parametrize(
    ("place", "value", "message"),
    [
        (["parameters", 2, 4], -1.0, "in the model of the key 'e', covariance"),
        (["parameters", 2, 0], 0.9, "in the model of the key 'e', weights must sum to 1"),
        (["parameters", 2], [1.0], "its parameters must be a list of 6 values"),
        (["parameters", 2], None, "a form, parameters and a log_likelihood, or none"),
        (["keys", "values", 1], "g", "it has a key twice"),
        (["keys", "values", 1], {"pickle": "x"}, "cannot be read"),
        (["keys", "type"], "V1000000000", "type 'V1000000000' of its keys is unknown"),
        (["status", 1], "fine", "status 'fine' is unknown"),
        (["message", 1], 99, "its message must hold whole numbers"),
        (["version"], 4, "needs a newer mixem"),
    ],
)
def test_a_damaged_entry_is_named(place, value, message, path):
    mixem.save(batch("normal"), path)
    entry = document = json.loads(path.read_text())
    for step in place[:-1]:
        entry = entry[step]
    entry[place[-1]] = value
    path.write_text(json.dumps(document))
    with pytest.raises(ValueError, match=message):
        mixem.load(path)


@pytest.mark.parametrize("name", ["batch-v3-fits.json", "batch-v3-selections.json"])
def test_no_change_of_an_entry_gives_another_error_than_a_refusal(name, path):
    document, refused = json.loads((DATA / name).read_text()), 0

    def places(entry):
        steps = entry if isinstance(entry, dict) else range(len(entry))[:2]
        for step in steps:
            yield entry, step
            if isinstance(entry[step], dict | list):
                yield from places(entry[step])

    for entry, step in list(places(document)):
        before = entry[step]
        for entry[step] in (None, "x", -1, 1e400, [], [[]], {}, 10**30):
            path.write_text(json.dumps(document))
            try:
                assert len(mixem.load(path).table["key"]) == 3
            except ValueError as error:
                refused += "cannot load the model file" in str(error) or pytest.fail(str(error))
        entry[step] = before
    assert refused > 300


def test_files_of_this_format_version_keep_loading():
    fits, chosen = (mixem.load(DATA / f"batch-v3-{name}.json") for name in ("fits", "selections"))
    assert fits.keys.tolist() == chosen.keys.tolist() == ["=1+1", (date(2024, 3, 1), 2**60), "none"]
    assert (fits.status.tolist(), chosen.k.tolist()) == (["converged"] * 2 + ["failed"], [2, 1, 0])
    assert fits[0].model.params["rate"].round(2).tolist() == [[0.5], [20.0]]
    assert chosen[1].best.model.params["rate"].round(2).tolist() == [[3.5]]
    for loaded in (fits, chosen):
        assert loaded.predict({"=1+1": [0, 20]})[0].tolist() == [0, 1]


def test_fifteen_hundred_models_take_less_than_a_megabyte(path):
    counts = np.random.default_rng(0).poisson(np.arange(24)[:, None] % 2 * 9 + 1, (24, 1500))
    columns = Columns(counts, keys=[f"ENSG{j:011}" for j in range(1500)])
    mixem.save(quiet_many(columns, mixem.NegativeBinomial(), 2, n_init=1, max_iter=5), path)
    assert path.stat().st_size < 1e6

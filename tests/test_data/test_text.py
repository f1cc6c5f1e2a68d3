"""Text labels, text items, and extra columns at prediction."""

import json
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.datasets import load_iris
from sklearn.naive_bayes import GaussianNB

import mixem
from mixem import Sample

IRIS = load_iris(as_frame=True)
FLOWERS, SPECIES = IRIS.data, IRIS.target_names[::-1][IRIS.target]  # not in sorted order
SURVEY = pd.read_csv(Path(__file__).parents[1] / "data" / "gss82.csv")


@pytest.fixture(scope="module")
def model():
    return mixem.fit(Sample(FLOWERS, label=SPECIES), mixem.Normal("diag")).model


def test_predictions_are_those_of_naive_bayes(model):
    theirs = GaussianNB(var_smoothing=0).fit(FLOWERS, SPECIES)
    assert list(model.label_names) == theirs.classes_.tolist()
    assert model.predict(FLOWERS, labels=True).tolist() == theirs.predict(FLOWERS).tolist()


@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    st.lists(st.none() | st.sampled_from(["b", "a", "=1+1", "é", "10", "9"]), min_size=1),
    st.sampled_from([list, pd.Series, pd.Categorical, lambda v: pl.Series(v, dtype=pl.String)]),
)
def test_every_label_comes_back(words, kind):
    words = ["z", *words]
    sample = Sample(np.zeros(len(words)), label=kind(words))
    assert [None if c < 0 else sample.label_names[c] for c in sample.label] == words


def test_a_categorical_keeps_its_order_and_numbers_stay_numbers():
    ordered = Sample([1, 2], label=pd.Categorical(["high", "low"], ["low", "mid", "high"]))
    assert (ordered.label_names, ordered.label.tolist()) == (("low", "high"), [1, 0])
    numbers = Sample([1, 2], label=pd.Categorical([2, 0]))
    assert (numbers.label_names, numbers.label.tolist()) == (None, [2, 0])
    assert Sample([1, 2, 3], label=["a", -1, ""]).label.tolist() == [0, -1, -1]
    with pytest.raises(ValueError, match="only text or only numbers, but row 1 is 0"):
        Sample([1, 2], label=["a", 0])


def test_labels_of_new_rows_are_matched_by_name(model):
    assert model.predict(Sample(FLOWERS[:2], label=["virginica", None])).tolist() == [2, 2]
    with pytest.raises(ValueError, match="row 1 has the label 'rose'"):
        model.predict(Sample(FLOWERS[:2], label=["setosa", "rose"]))
    numbered = mixem.fit(Sample(FLOWERS, label=IRIS.target)).model
    with pytest.raises(ValueError, match="the labels are text"):
        numbered.predict(Sample(FLOWERS, label=SPECIES))
    with pytest.raises(ValueError, match="fitted to text labels"):
        numbered.predict(FLOWERS, labels=True)
    with pytest.raises(ValueError, match="k=2 is too few for the 3 different labels"):
        mixem.fit(Sample(FLOWERS, label=SPECIES), k=2)


def test_a_component_without_a_label():
    sample = Sample([0, 1, 2, 50, 51, 52], label=["low", *[None] * 5])
    names = mixem.fit(sample, k=2).model.predict([1, 51], labels=True)
    assert names.tolist() == ["low", "component 1"]


def test_only_a_model_with_labels_needs_version_3(model, tmp_path):
    path = tmp_path / "model.json"
    mixem.save(mixem.fit(Sample(FLOWERS, label=IRIS.target)).model, path)
    assert json.loads(path.read_text())["version"] == 1
    mixem.save(model, path)
    document = json.loads(path.read_text())
    assert document["version"] == 3
    assert mixem.load(path) == model
    assert mixem.load(path).predict(FLOWERS[:1], labels=True).tolist() == ["virginica"]
    for change in ({"version": 2}, {"label_names": list("abcd")}, {"label_names": [1, 2]}):
        path.write_text(json.dumps(document | change))
        with pytest.raises(ValueError, match="cannot load"):
            mixem.load(path)


def test_chunks_and_batches_with_different_labels_in_their_parts(model, tmp_path):
    table = FLOWERS.assign(species=SPECIES)
    table.to_csv(tmp_path / "iris.csv", index=False)
    for source in ([table[:50], table[50:]], tmp_path / "iris.csv"):
        chunked = mixem.fit(mixem.Chunks(source, label="species"), mixem.Normal("diag")).model
        assert chunked.label_names == model.label_names
        np.testing.assert_allclose(chunked.params["mean"], model.params["mean"])
    partly = np.where(SPECIES == "setosa", None, SPECIES)
    sets = [Sample(FLOWERS, label=partly), Sample(FLOWERS, label=SPECIES)]
    mixem.save(mixem.fit_many(sets, mixem.Normal("diag")), tmp_path / "batch.json")
    for fit in mixem.load(tmp_path / "batch.json"):
        assert fit.model.predict(FLOWERS[:1], labels=True).tolist() == ["virginica"]


@pytest.mark.parametrize(
    "convert", [lambda t: t, lambda t: pl.DataFrame(t.to_dict("list")), lambda t: t.to_numpy(str)]
)
def test_text_items_are_levels(convert):
    fit = mixem.fit(convert(SURVEY), mixem.Categorical(), k=2)
    assert fit.log_likelihood == pytest.approx(-2783.268, abs=1e-3)  # as poLCA finds
    assert fit.model.levels[0] == ("Depends", "Good", "Waste of time")
    some = fit.model.logpdf(convert(SURVEY[-2:]))
    np.testing.assert_array_equal(some, fit.model.logpdf(convert(SURVEY))[-2:])


def test_numbers_with_a_fault_are_no_levels():
    with pytest.raises(ValueError, match=r"row 0, column 'a' is '1\.5'"):
        Sample(pd.DataFrame({"a": ["1.5", "2.5", "n/a"]}))


def test_extra_columns_are_ignored_at_prediction_only(model):
    wide = FLOWERS.iloc[:, ::-1].assign(day=pd.Timestamp("2020-01-01"), name=SPECIES, id=7)
    expected = model.predict(FLOWERS, labels=True)
    for data in (wide, Sample(wide.drop(columns="day")), mixem.Chunks([wide[:9], wide[9:]])):
        np.testing.assert_array_equal(model.predict(data, labels=True), expected)
    lazy = model.predict(dd.from_pandas(wide, npartitions=2), labels=True)
    np.testing.assert_array_equal(lazy.compute(scheduler="synchronous"), expected)
    np.testing.assert_array_equal(model.impute(wide), FLOWERS.iloc[:, ::-1])
    with pytest.raises(ValueError, match="column 'id', which init has not"):
        mixem.fit(FLOWERS.assign(id=7), init=model)
    with pytest.raises(ValueError, match="x lacks column"):
        model.predict(wide.drop(columns=["day", FLOWERS.columns[0]]))
    with pytest.raises(ValueError, match="has 4 columns, but x has 5"):
        mixem.fit(FLOWERS.to_numpy(), k=1).model.predict(FLOWERS.assign(id=7))


def test_a_batch_predicts_its_labels(tmp_path):
    known = mixem.Sample([0, 1, 9, 8], label=["low", "low", "high", "high"])
    sets, new = {"a": known, "b": known}, {"b": [9, 0], "a": [1]}
    for batch in mixem.fit_many(sets, mixem.Poisson()), mixem.select_many(sets, mixem.Poisson(), 2):
        mixem.save(batch, tmp_path / "batch.json")
        for source in batch, mixem.load(tmp_path / "batch.json"):
            found = source.predict(new, labels=True)
            assert [each.tolist() for each in found] == [["high", "low"], ["low"]]

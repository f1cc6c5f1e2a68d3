"""pandas, Polars and Arrow tables."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from matplotlib.figure import Figure
from reference import FAITHFUL

import mixem

COLOURS = np.where(
    FAITHFUL[:, 0] > 3, "red", np.where(np.arange(272) % 3, "blue", "green")
).tolist()
COLOURS[4] = None
CODES = [{"blue": 0, "green": 1, "red": 2, None: np.nan}[colour] for colour in COLOURS]
WAITS = [None, *FAITHFUL[1:, 1].astype(int).tolist()]
FLAGS = [True, None, *(np.arange(270) % 2 == 0).tolist()]
FAMILY = mixem.Independent(
    [("wait", mixem.Normal()), ("colour", mixem.Categorical()), ("flag", mixem.Bernoulli())]
)
ARROW = pa.table({"wait": WAITS, "colour": pa.array(COLOURS).dictionary_encode(), "flag": FLAGS})
PANDAS = pd.DataFrame({
    "wait": pd.array(WAITS, "Int64"), "colour": pd.Categorical(COLOURS),
    "flag": pd.array(FLAGS, "boolean"),
})  # fmt: skip
POLARS = pl.DataFrame({"wait": WAITS, "colour": COLOURS, "flag": FLAGS})
TABLES = {
    "pandas": PANDAS,
    "pandas on Arrow": ARROW.to_pandas(types_mapper=pd.ArrowDtype),
    "Polars": POLARS.cast({"colour": pl.Categorical}),
    "Polars with an Enum": POLARS.cast({"colour": pl.Enum(["blue", "pink", "green", "red"])}),
    "Arrow": pa.concat_tables([ARROW[:100], ARROW[100:]]),
    "Arrow batch": ARROW.to_batches()[0],
}


@pytest.fixture(scope="module")
def fit():
    return mixem.fit(PANDAS, FAMILY, 2)


@pytest.mark.parametrize("name", TABLES)
def test_nullable_and_categorical_columns(name):
    sample = mixem.Sample(TABLES[name])
    np.testing.assert_array_equal(sample.x, np.array([WAITS, CODES, FLAGS], float).T)
    assert sample.columns == ("wait", "colour", "flag")
    assert sample.levels == (None, ("blue", "green", "red"), None)


def test_levels_are_matched_by_name(fit, tmp_path):
    mixem.save(fit.model, tmp_path / "model.json")
    model = mixem.load(tmp_path / "model.json")
    assert model == fit.model
    expected = model.logpdf(mixem.Sample(PANDAS).x)
    turned = PANDAS.assign(colour=PANDAS.colour.cat.reorder_categories(["red", "blue", "green"]))
    for table in (turned, turned[["flag", "colour", "wait"]], POLARS, ARROW):
        np.testing.assert_array_equal(model.logpdf(table), expected)
    reds = np.array(COLOURS) == "red"
    np.testing.assert_array_equal(model.logpdf(PANDAS[reds]), expected[reds])
    assert mixem.fit(turned, init=model).log_likelihood == pytest.approx(fit.log_likelihood)
    with pytest.raises(
        ValueError, match="row 0, column 'colour' is 'pink', but the model has only"
    ):
        model.predict(PANDAS.assign(colour="pink"))


def test_levels_that_are_numbers_are_not_taken_for_codes():
    stars = pd.DataFrame({"stars": [1, 2, 2, 2, 5, 5]})
    model = mixem.fit(stars.astype("category"), mixem.Categorical(), 1).model
    assert (model.levels, model.n_params) == ((("1", "2", "5"),), 2)
    np.testing.assert_allclose(model.pdf(stars.astype(float))[[0, 1, 4]], [1 / 6, 1 / 2, 1 / 3])


def test_names_in_summaries_and_pictures(fit):
    assert "p colour green" in fit.summary()
    assert "mean wait" in fit.summary()
    ax = mixem.plot.components(fit, "colour", ax=Figure().add_subplot())
    assert [label.get_text() for label in ax.get_xticklabels()] == ["blue", "green", "red"]
    assert ax.get_xlabel() == "colour"
    answers = pd.DataFrame({"smokes": pd.Categorical(["no", "yes", "yes"])})
    assert "p smokes yes" in mixem.fit(answers, mixem.Bernoulli(), 1).summary()


def test_sets_with_different_levels():
    sets = [pd.DataFrame({"c": pd.Categorical(list(word))}) for word in ("aab", "bccc")]
    fits = mixem.fit_many(sets, mixem.Categorical(), 1)
    np.testing.assert_allclose(
        fits.params["p"][:, 0, 0], [[2 / 3, 1 / 3, 0], [0, 1 / 4, 3 / 4]], atol=1e-99
    )
    np.testing.assert_allclose(np.exp(fits.logpdf([sets[0][:1], sets[1][1:2]])), [[2 / 3], [3 / 4]])
    long = pd.concat([frame.assign(key=i) for i, frame in enumerate(sets)]).astype(
        {"c": "category"}
    )
    by_key = mixem.fit_many(long, mixem.Categorical(), 1, by="key")
    assert by_key[1].model == fits[1].model


@pytest.mark.parametrize("method", ["observed", "expected", "bootstrap"])
def test_standard_errors_of_levels(method):
    fit = mixem.fit(PANDAS[["colour"]], mixem.Categorical(), 1)
    share = COLOURS.count("red") / 271
    error = mixem.standard_errors(fit, method=method)["p"][0, 0, 2]
    assert error == pytest.approx(np.sqrt(share * (1 - share) / 271), 0.1)


def test_trials_are_matched_by_name():
    counts, trials = (
        pd.DataFrame({"a": [1, 2], "b": [3, 4]}),
        pd.DataFrame({"b": [8, 9], "a": [5, 6]}),
    )
    assert mixem.Sample(counts, trials=trials).trials.tolist() == [[5, 8], [6, 9]]


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: mixem.fit(PANDAS, k=2), "column 'colour' is categorical, and Normal"),
        (lambda: mixem.fit(PANDAS.colour, mixem.Poisson(), 2), "is categorical"),
        (lambda: mixem.npmle(PANDAS.colour.dropna(), mixem.Poisson()), "is categorical"),
        (lambda: mixem.fit(PANDAS.colour, mixem.Bernoulli(), 1), "row 0, column 0 is 'red'"),
        (lambda: mixem.fit(POLARS, k=2), "column 'colour' is categorical, and Normal"),
        (lambda: mixem.Sample(FAITHFUL, trials=PANDAS[["colour"]]), "categorical column"),
        (lambda: mixem.Sample(pd.DataFrame({"t": pd.date_range("2020", periods=2)})), "column 't'"),
        (lambda: mixem.fit(CODES, mixem.Categorical(), 1).model.pdf(PANDAS.colour), "model is not"),
    ],
)
def test_what_cannot_be_meant_is_refused(call, words):
    with pytest.raises(ValueError, match=words):
        call()


@pytest.mark.parametrize(
    "keys", [np.ma.masked_equal([1, 1, 9, 9], 9), ["a", "a", np.nan, np.nan]], ids=["mask", "NaN"]
)
def test_a_missing_key_is_no_group(keys):
    with pytest.raises(ValueError, match="by has no key for row 2"):
        mixem.fit_many(np.arange(4.0), k=1, by=keys)


def test_a_key_column_named_twice():
    with pytest.raises(ValueError, match="names a column twice"):
        mixem.fit_many(PANDAS, k=1, by=["wait", "wait"])

"""family="auto"."""

import json
from datetime import date
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import mixem
from mixem import Categorical, Independent, Normal

DATA, N = Path(__file__).parents[1] / "data", 1000
FAMILY = Independent([(["income"], Normal()), (["rating", "owner", "smokes"], Categorical())])


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(0)
    group = rng.integers(0, 2, N)
    return pd.DataFrame(
        {
            "income": rng.normal(30 + 20 * group, 5),
            "rating": rng.binomial(4, 0.3 + 0.4 * group) / 2 - 1,
            "owner": np.where(rng.random(N) < 0.2 + 0.6 * group, "yes", "no"),
            "smokes": rng.random(N) < 0.3,
        }
    )


def test_one_component_is_the_product_of_the_margins(table):
    fit = mixem.fit(table, "auto", k=1)
    assert fit.model.family == FAMILY
    expected = stats.norm.logpdf(table.income, *stats.norm.fit(table.income)).sum()
    expected -= N * sum(stats.entropy(table[name].value_counts()) for name in table.columns[1:])
    assert fit.log_likelihood == pytest.approx(expected)
    assert fit.n_params == 2 + 4 + 1 + 1


def test_a_survey_gets_latent_classes():
    fit = mixem.fit(pd.read_csv(DATA / "gss82.csv"), "auto", k=2)
    assert fit.log_likelihood == pytest.approx(-2783.268, abs=1e-3)  # as poLCA finds


def test_few_rows_get_a_diagonal_covariance():
    cars = pd.read_csv(DATA / "mtcars.csv")
    assert mixem.fit(cars, "auto", k=1).model.family.parts == [
        (["mpg", "disp", "hp", "drat", "wt", "qsec"], Normal("diag")),
        (["cyl", "vs", "am", "gear", "carb"], Categorical()),
    ]
    assert mixem.fit(cars[["mpg", "wt"]], "auto", k=1).model.family.parts[0][1] == Normal()


@pytest.mark.parametrize(
    ("values", "reason"),
    [
        (np.random.default_rng(0).permutation(N) + 7000, "an identifier"),
        ([f"note {i}" for i in range(N)], "an identifier or free text"),
        ([f"town {i // 2}" for i in range(N)], "500 levels"),
        (pd.date_range("2020", periods=N), "dates"),
        (pd.date_range("2020", periods=N, tz="UTC"), "dates"),
        ([date(2020, 1, 1 + i % 3) for i in range(N)], "dates"),
        (["2020-01-01", "2020-01-02"] * (N // 2), "dates"),
        (3.5, "constant"),
        ("same", "constant"),
        (np.nan, "empty"),
    ],
)
def test_useless_columns_are_left_out(table, values, reason):
    wide = table.assign(other=values)[["other", *table]]
    with pytest.warns(UserWarning, match=rf"left out column 'other' \({reason}"):
        model = mixem.fit(wide, "auto", k=1).model
    assert model == mixem.fit(table, "auto", k=1).model
    np.testing.assert_array_equal(model.logpdf(wide), model.logpdf(table))


def test_an_identifier_with_repeats_is_known_by_its_name(table):
    keys = np.arange(N) // 4 * 13
    with pytest.warns(UserWarning, match=r"column 'subject_id' \(an identifier\)$"):
        model = mixem.fit(table.assign(subject_id=keys, paid=keys), "auto", k=1).model
    assert model.family.parts[0][0] == ["income", "paid"]


def test_polars_and_weights(table):
    expected = mixem.fit(table, "auto", k=2).log_likelihood
    polars = pl.DataFrame(table.to_dict("list")).with_columns(day=date(2020, 1, 1))
    with pytest.warns(UserWarning, match="'day'"):
        assert mixem.fit(polars, "auto", k=2).log_likelihood == expected
    counted = mixem.fit(mixem.Sample([1.5, 2.5, 4, 9], weight=[10, 30, 60, 0]), "auto", k=1)
    assert counted.log_likelihood == pytest.approx(-100 * stats.entropy([1, 3, 6]))


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.lists(st.integers(-6, 60), min_size=2, max_size=10, unique=True), st.sampled_from([1, 4]))
def test_an_array_holds_values_and_never_codes(numbers, divisor):
    values, counts = np.array(numbers) / divisor, np.arange(2, len(numbers) + 2)
    x = np.c_[values.repeat(counts), np.full(counts.sum(), 7.5)]
    model = mixem.fit(x, "auto", k=1).model
    np.testing.assert_allclose(model.pdf(x), (counts / counts.sum()).repeat(counts))
    assert set(model.sample(50, seed=0)[0][:, 0]) <= set(values)
    assert model.impute([[np.nan, 7.5]]).tolist() == [[values[-1], 7.5]]


def test_a_model_with_values_as_levels(table, tmp_path):
    numbers = table[["income", "rating"]]
    model = mixem.fit(numbers, "auto", k=2).model
    mixem.save(model, tmp_path / "model.json")
    document = json.loads((tmp_path / "model.json").read_text())
    assert (document["version"], document["levels"]) == (3, [None, [-1, -0.5, 0, 0.5, 1]])
    loaded = mixem.load(tmp_path / "model.json")
    np.testing.assert_array_equal(loaded.logpdf(numbers.to_numpy()), model.logpdf(numbers))
    given = model.conditional({"rating": 1})
    np.testing.assert_allclose(given.weights, model.posterior([[np.nan, 1]])[0])
    with pytest.raises(ValueError, match="column 1 is '2', but the model has only"):
        model.predict([[30, 2]])
    with pytest.raises(ValueError, match="unordered levels"):
        model.marginal("rating").cdf(0)


def test_selection(table):
    best = mixem.select(table, "auto", k=[1, 2]).best
    assert best.log_likelihood == pytest.approx(mixem.fit(table, "auto", k=2).log_likelihood)
    chosen = mixem.select_many(table, "auto", k=[1, 2], by=np.arange(N) % 2)
    assert (chosen.k.tolist(), chosen.family) == ([2, 2], [FAMILY, FAMILY])


def test_a_batch_has_one_family(table):
    long = table.assign(site=np.arange(N) % 2, day=pd.Timestamp("2020"))
    parts = [rows.drop(columns="site") for _, rows in long.groupby("site")]
    expected = [mixem.fit(rows[list(table)], "auto", k=2).log_likelihood for rows in parts]
    for datasets, by in ((long, "site"), (parts, None)):
        with pytest.warns(UserWarning, match="'day'"):
            fits = mixem.fit_many(datasets, "auto", k=2, by=by)
        assert fits[0].model.family == FAMILY
        np.testing.assert_allclose(fits.log_likelihood, expected)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: mixem.fit(np.c_[x, np.arange(N)], "auto", 2), r"column 1 \(an identifier\)"),
        (lambda x: mixem.fit(pd.DataFrame({"a": [1, 1]}), "auto", 1), "nothing to fit"),
        (lambda x: mixem.fit(mixem.Sample(x, covariates=x), "auto", 2), "such as Regression"),
        (lambda x: mixem.fit(mixem.Chunks([x]), "auto", 2), "all rows in memory"),
        (lambda x: mixem.fit(x, ["auto", Normal()]), "one of a list"),
        (lambda x: mixem.fit_many(mixem.Columns(np.c_[x, x]), "auto", 2), "name that family"),
    ],
)
def test_refusals(table, call, message):
    with pytest.raises(ValueError, match=message):
        call(table.income.to_numpy())

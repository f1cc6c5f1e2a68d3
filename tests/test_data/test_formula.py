"""Samples from formulas, against statsmodels' formula interface on patsy."""

import json
import pickle
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st

import mixem
from mixem import Regression, Sample

DATA = Path(__file__).parents[1] / "data"


@pytest.fixture(scope="module")
def table():
    rng, n = np.random.default_rng(0), 120
    rows = pd.DataFrame(
        {
            "x": rng.uniform(1, 4, n),
            "site": rng.choice(["north", "east", "west"], n),
            "year": rng.choice([2019, 2020, 2021], n),
            "time": rng.uniform(1, 3, n),
            "subject": np.arange(n) // 6,
            "remark": [None, "seen"] * (n // 2),
        }
    )
    effects = rng.normal(size=20)[rows.subject]
    rows["y"] = 9 + rows.x + (rows.site == "east") + effects + rng.normal(size=n) / 2
    rows["count"] = rng.poisson(rows.time * np.exp(rows.x / 2))
    return rows


def means(model, sample):
    return model.impute(sample)[:, 0]


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ x + C(site) + I(x**2)",
        "np.log(y) ~ center(x) * site",
        "y ~ C(year, Sum) + bs(x, df=4)",
        "y ~ C(site, Treatment('west')) + C(year) + I(x > 2)",
        "y ~ 0 + site + C(year) + x",
        "y ~ 0 + C(year, Sum) + site",
        "y ~ x:site - 1",
    ],
)
def test_fit_and_new_rows_agree_with_statsmodels(table, formula):
    sample, theirs = Sample.from_formula(formula, table), smf.ols(formula, table).fit()
    fit = mixem.fit(sample, Regression("0 +" not in formula and "- 1" not in formula), k=1)
    assert fit.log_likelihood == pytest.approx(theirs.llf, abs=1e-8)
    assert fit.n_params == len(theirs.params) + 1
    new = table[table.site == "west"].drop(columns="y").iloc[:4]
    np.testing.assert_allclose(means(fit.model, sample.like(new)), theirs.predict(new), atol=1e-8)


def test_terms_keep_their_names_and_reference_level():
    cars, formula = pd.read_csv(DATA / "mtcars.csv"), "mpg ~ C(cyl, Treatment(6)) + I(wt**2)"
    fit = mixem.fit(Sample.from_formula(formula, cars), Regression(), k=1)
    np.testing.assert_allclose(fit.model.params["coef"][0], smf.ols(formula, cars).fit().params)
    assert fit.model.columns == ("mpg",)
    assert "C(cyl, Treatment(6))[8]" in fit.summary()
    assert "I(wt ** 2)" in fit.summary()


def test_exposure_and_weight_are_columns(table):
    sample = Sample.from_formula("count ~ x + site", table, exposure="time", weight="subject")
    fit = mixem.fit(sample, Regression(response=mixem.Poisson()), k=1, tol=1e-10)
    theirs = smf.glm(
        "count ~ x + site", table, family=sm.families.Poisson(), exposure=table.time,
        freq_weights=table.subject,
    ).fit()  # fmt: skip
    assert fit.log_likelihood == pytest.approx(theirs.llf, abs=1e-6)
    new = sample.like(table[["x", "site", "time"]])
    assert new.weight is None
    np.testing.assert_allclose(means(fit.model, new), theirs.fittedvalues, rtol=1e-5)
    with pytest.raises(ValueError, match="no column 'time' for exposure"):
        sample.like(table[["x", "site"]])
    assert sample.like(table[["x", "site"]], exposure=2).exposure.max() == 2


def test_missing_covariates_are_counted_and_missing_responses_kept():
    air = pd.read_csv(DATA / "airquality.csv").rename(columns=str.lower)
    with pytest.warns(UserWarning, match=r"left out 7 of 153 rows.*'solar\.r': rows 4, 5, 10"):
        sample = Sample.from_formula("ozone ~ solar.r + center(wind)", air, weight=np.ones(153))
    assert len(sample) == 146
    assert sample.covariates[:, 1].mean() == pytest.approx(0, abs=1e-12)
    theirs = smf.ols("ozone ~ Q('solar.r') + wind", air).fit()
    assert mixem.fit(sample, Regression(), k=1).log_likelihood == pytest.approx(theirs.llf)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.sets(st.integers(0, 119), min_size=1, max_size=30), st.sampled_from(["x", "site"]))
def test_missing_rows_equal_removed_ones(table, rows, column):
    formula = "y ~ scale(x) + I(x > 2) + C(site) + bs(x, df=4):site"
    holed = table.assign(**{column: table[column].mask(table.index.isin(rows))})
    with pytest.warns(UserWarning, match=f"left out {len(rows)} of 120"):
        sample = Sample.from_formula(formula, holed, group="subject", label=table.site)
    whole = Sample.from_formula(
        formula, table.drop(index=list(rows)), group="subject", label="site"
    )
    for name in ("x", "covariates", "group", "label"):
        np.testing.assert_array_equal(getattr(sample, name), getattr(whole, name))


@pytest.mark.parametrize("kind", [pl.DataFrame, pa.table, dict])
def test_other_tables_give_the_same_sample(table, kind):
    columns = {name: table[name].tolist() for name in ("y", "x", "site", "subject", "time")}
    columns["site"][3] = columns["x"][5] = None
    fields = {"group": ["subject", "site"], "weight": "time"}
    with pytest.warns(UserWarning, match="left out 2 of"):
        ours, expected = (
            Sample.from_formula("y ~ x * site", each(columns), **fields)
            for each in (kind, pd.DataFrame)
        )
    assert ours.covariate_names == expected.covariate_names
    for name in ("x", "covariates", "group", "weight"):
        np.testing.assert_array_equal(getattr(ours, name), getattr(expected, name))


def test_names_that_need_quoting_or_hide_a_transform(table):
    odd = table.rename(columns={"y": "Sepal.Length", "x": "dose (mg)", "time": "scale"})
    odd.index = [7] * len(odd)
    sample = Sample.from_formula("Sepal.Length ~ `dose (mg)` + np.log(`dose (mg)`) + scale", odd)
    np.testing.assert_array_equal(sample.covariates, np.c_[table.x, np.log(table.x), table.time])
    dot = Sample.from_formula("Sepal.Length ~ .", odd.iloc[:, [0, 3, 6]], weight="scale")
    assert dot.covariate_names == ("dose (mg)",)


def test_small_integers_do_not_overflow():
    rows = {"y": [1.0, 2.0], "x": np.array([100, 120], np.int8)}
    assert Sample.from_formula("y ~ I(x**2)", rows).covariates.ravel().tolist() == [1e4, 14400]


def test_unseen_levels_are_named(table):
    sample = Sample.from_formula("y ~ x:site + C(year)", table)
    with pytest.raises(ValueError, match="row 0, column 'site' is 'south'"):
        sample.like(table.assign(site="south"))
    with pytest.raises(ValueError, match="the level 1999,"):
        sample.like(table.assign(year=1999))


def test_a_categorical_column_stays_so_in_new_rows(table):
    years = pd.Categorical(table.year, [2021, 1990, 2020, 2019])
    sample = Sample.from_formula("y ~ x:year", table.assign(year=years))
    assert sample.covariates.shape[1] == 3
    np.testing.assert_array_equal(sample.like(table).covariates, sample.covariates)


@pytest.mark.parametrize(
    ("formula", "fields", "message"),
    [
        ("y ~ x + offset(np.log(time))", {}, "give exposure="),
        ("y ~ x", {"offset": "time"}, "give exposure="),
        ("y ~ x + (1 | subject)", {}, "give group="),
        ("y ~ x | site", {}, "several parts"),
        ("y ~ I(year^2)", {}, r"write a power as \*\*"),
        ("y ~ np.where(x > 2, 'a', 'b')", {}, "add it to the table"),
        ("y ~ 2:site", {}, "a number as a factor"),
        ("~ x", {}, "no response"),
        ("y ~ 0", {}, "no terms"),
        ("y ~ dose", {}, "needs column 'dose'"),
        ("y ~ sqrt(x)", {}, "NumPy as np"),
        ("y ~ x +* (", {}, "in the formula"),
        ("y ~ x", {"weight": "mass"}, "weight needs column 'mass'"),
        ("y ~ x", {"weight": [1, 2]}, "each of the table's 120 rows"),
        ("y ~ x", {"concomitants": "y ~ x"}, "one-sided"),
        ("y ~ x", {"concomitants": "~ 0 + site"}, "always has an intercept"),
        ("np.log(y - 12) ~ x", {}, "undefined in row"),
        ("y ~ lag(y)", {"sequence": "subject"}, "cross from one key of sequence"),
    ],
)
def test_what_cannot_be_fitted_as_written_is_refused(table, formula, fields, message):
    with pytest.raises((TypeError, ValueError), match=message):
        Sample.from_formula(formula, table, **fields)


def test_the_intercept_must_be_the_formulas(table):
    without = Sample.from_formula("y ~ 0 + x", table, group="subject")
    for call in (
        lambda: mixem.fit(without, Regression(), k=1),
        lambda: mixem.fit_many(without, Regression(), k=1, by="site"),
        lambda: mixem.fit_mixed(without),
    ):
        with pytest.raises(ValueError, match="the formula has no intercept"):
            call()
    with pytest.raises(ValueError, match="the formula has an intercept"):
        mixem.fit(Sample.from_formula("y ~ x", table), Regression(intercept=False), k=1)


def test_the_family_must_suit_the_formula(table):
    with pytest.raises(ValueError, match=r"the formula has covariates.*Regression\(\)"):
        mixem.fit(Sample.from_formula("y ~ x", table), k=2)
    with pytest.raises(ValueError, match="the formula has no covariates"):
        mixem.fit(Sample.from_formula("y ~ 1", table), Regression(), k=2)


def test_mixed_model(table):
    sample = Sample.from_formula("y ~ center(x) + site", table, group="subject")
    theirs = smf.mixedlm("y ~ x + site", table, groups=table.subject).fit(reml=False)
    fit = mixem.fit_mixed(sample, tol=1e-8)
    assert fit.log_likelihood == pytest.approx(theirs.llf, abs=1e-5)
    assert fit.model.factors == ("subject",)
    new = sample.like(table.drop(columns="y"))
    np.testing.assert_allclose(fit.model.predict(new), theirs.fittedvalues, atol=1e-3)


def test_shared_takes_a_term_of_several_columns(table):
    sample = Sample.from_formula("y ~ poly(x, 2) + C(site) + time", table)
    coef = mixem.fit(sample, Regression(shared=["poly(x, 2)", "C(site)"]), k=2).model.params["coef"]
    assert (coef[0] == coef[1]).tolist() == [False, True, True, True, True, False]


@pytest.mark.parametrize("concomitants", ["~ time + half", ["time", "half"]])
def test_concomitants(table, concomitants):
    rows = table.assign(y=table.y + 9 * (table.year > 2019), half=["a", "b"] * 60)
    sample = Sample.from_formula("y ~ 1", rows, concomitants=concomitants)
    by_hand = Sample(rows[["y"]], concomitants=rows[["time", "half"]])
    ours, expected = (mixem.fit(each, k=2) for each in (sample, by_hand))
    assert ours.model == expected.model


def test_chain_with_a_lag(table):
    with pytest.warns(UserWarning, match="left out 1 of 120 rows.*undefined in 1 row"):
        sample = Sample.from_formula("y ~ lag(y)", table)
    by_hand = Sample(table.y[1:], covariates=table.y[:-1])
    ours, expected = (
        mixem.fit(s, Regression(), 2, latent=mixem.Markov()) for s in (sample, by_hand)
    )
    assert ours.log_likelihood == expected.log_likelihood


def test_a_chain_refuses_rows_left_out_of_a_series(table):
    def fit(row):
        holed = table.assign(x=table.x.mask(table.index == row))
        with pytest.warns(UserWarning, match="left out 1"):
            sample = Sample.from_formula("y ~ x", holed, sequence="subject")
        return mixem.fit(sample, Regression(), 1, latent=mixem.Markov())

    assert fit(6).converged  # the first row of a series
    with pytest.raises(ValueError, match="from within a series"):
        fit(7)
    with pytest.warns(UserWarning, match="left out 1"):
        sets = [
            Sample.from_formula("y ~ x", table.assign(x=table.x.drop(rows))) for rows in ([], 7)
        ]
    with pytest.raises(ValueError, match="from within a series"):
        mixem.fit_many(sets, Regression(), 1, latent=mixem.Markov())


def test_batch_by_a_column_of_the_table(table):
    holed = table.assign(x=table.x.mask(table.index < 3))
    with pytest.warns(UserWarning, match="left out 3"):
        sample = Sample.from_formula("y ~ x + C(year)", holed)
    theirs = [smf.ols("y ~ x + C(year)", rows).fit() for _, rows in holed.groupby("site")]
    for by in ("site", ["site"], holed.site, holed.site[3:], holed.site.tolist()):
        fits = mixem.fit_many(sample, Regression(), k=1, by=by)
        np.testing.assert_allclose(fits.params["coef"][:, 0, 0], [f.params.iloc[0] for f in theirs])
    new = sample.like(table.iloc[10:20])
    np.testing.assert_allclose(fits.logpdf(new, by="site"), fits.logpdf()[7:17])


@pytest.mark.parametrize("kind", ["regression", "gate", "mixed"])
def test_a_saved_model_refuses_other_centring(table, tmp_path, kind):
    formula, fields, fit = {
        "regression": ("y ~ center(x)", {}, lambda s: mixem.fit(s, Regression(), 1)),
        "gate": ("y ~ 1", {"concomitants": "~ center(x)"}, lambda s: mixem.fit(s, k=2)),
        "mixed": ("y ~ center(x)", {"group": "subject"}, mixem.fit_mixed),
    }[kind]
    sample = Sample.from_formula(formula, table, **fields)
    model, path = fit(sample).model, tmp_path / "model.json"
    mixem.save(model, path)
    assert "~" not in path.read_text()
    assert json.loads(path.read_text())["version"] == 3
    loaded, new = mixem.load(path), pickle.loads(pickle.dumps(sample)).like(table[:12])
    assert loaded == model
    np.testing.assert_allclose(loaded.predict(new), model.predict(sample)[:12])
    with pytest.raises(ValueError, match=r"from other rows.*like\(\)"):
        loaded.predict(Sample.from_formula(formula, table[:12], **fields))


def test_a_formula_that_learns_only_levels_needs_no_new_format(table, tmp_path):
    sample = Sample.from_formula("y ~ I(x**2) + C(site)", table)
    mixem.save(mixem.fit(sample, Regression(), 1).model, tmp_path / "model.json")
    assert json.loads((tmp_path / "model.json").read_text())["version"] == 2
    model, rows = mixem.load(tmp_path / "model.json"), (table.site != "east").to_numpy()
    again = Sample.from_formula("y ~ I(x**2) + C(site)", table[rows])
    np.testing.assert_array_equal(model.logpdf(again), model.logpdf(sample)[rows])


def test_a_term_that_depends_on_other_rows_serves_only_the_fit(table):
    formula = "y ~ I(x - x.mean())"
    sample = Sample.from_formula(formula, table)
    fit = mixem.fit(sample, Regression(), 1)
    np.testing.assert_allclose(fit.model.params["coef"][0], smf.ols(formula, table).fit().params)
    with pytest.raises(ValueError, match="depends on the other rows"):
        sample.like(table[:9])
    with pytest.raises(ValueError, match="from other rows"):
        fit.model.predict(Sample.from_formula(formula, table[:9]))


def test_chunks_need_one_centring(table):
    formula, halves = "y ~ center(x) + site", (table[:60], table[60:])
    sample = Sample.from_formula(formula, table)
    fit = mixem.fit(mixem.Chunks([*map(sample.like, halves)]), Regression(), 1)
    assert fit.log_likelihood == pytest.approx(smf.ols(formula, table).fit().llf)
    with pytest.raises(ValueError, match="other centring"):
        mixem.fit(mixem.Chunks([Sample.from_formula(formula, h) for h in halves]), Regression(), 1)


def test_a_text_response(table):
    rows = table.assign(high=np.where(table.y > 12, "yes", "no"), one=(table.y > 12) * 1)
    for formula in ("high ~ x", "C(one) ~ x", "I(y > 12) ~ x"):
        sample = Sample.from_formula(formula, rows)
        fit = mixem.fit(sample, Regression(response=mixem.Bernoulli()), k=1, tol=1e-10)
        theirs = smf.logit("one ~ x", rows).fit(disp=0)
        assert fit.log_likelihood == pytest.approx(theirs.llf)
        new = sample.like(rows[["x"]])
        np.testing.assert_allclose(means(fit.model, new), theirs.predict(), atol=1e-5)


def test_without_formulaic_the_error_says_what_to_install(table, monkeypatch):
    monkeypatch.setitem(sys.modules, "formulaic", None)
    with pytest.raises(ImportError, match=r"mixem\[formula\]"):
        Sample.from_formula("y ~ x", table)

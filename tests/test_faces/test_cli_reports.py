"""The command line from a table to a report: formulas, text, estimates, residuals and scores."""

import io
import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import mixem


@pytest.fixture(scope="module")
def table():
    rng, n = np.random.default_rng(0), 200
    group = np.arange(n) % 2
    rows = pd.DataFrame({"x": rng.uniform(0, 4, n), "site": rng.choice(list("abc"), n)})
    rows["y"] = rng.normal(rows.x + (rows.site == "b") + 9 * group)
    rows["kind"] = np.where(group, "high", "=low")
    rows["rating"] = rng.binomial(4, 0.3 + 0.4 * group) / 2 - 1
    return rows


@pytest.fixture
def call(run, table):
    """Runs a command that must succeed, beside the table as data.csv."""

    def call(command, rows=table):
        code, out, err = run(command, rows.to_csv(index=False))
        assert code == 0, err
        return out, err

    return call


def read(text):
    return pd.read_csv(io.StringIO(text))


@pytest.mark.parametrize("formula", ["y~center(x)*C(site)", "y~0+site+x"])
def test_estimates_residuals_and_predictions_of_a_formula(call, table, formula):
    holed = table.assign(x=table.x.mask(table.index == 3))
    theirs = smf.ols(formula, holed.dropna()).fit()
    flags = "--estimates e.csv --level 0.9 --residuals r.csv -o m.json"
    out, err = call(f"fit data.csv -k 1 --formula {formula} {flags}", holed)
    assert "left out 1 of 200 rows" in err
    assert "std. error" in out
    coef = pd.read_csv("e.csv").query("parameter == 'coef'")
    np.testing.assert_allclose(np.sort(coef.estimate), np.sort(theirs.params))
    np.testing.assert_allclose(coef.high - coef.estimate, 1.644854 * coef.standard_error, 1e-6)
    sd = np.sqrt(theirs.ssr / 199)
    residuals = (theirs.resid / sd).reindex(range(200))
    np.testing.assert_allclose(pd.read_csv("r.csv").y, residuals, atol=1e-8)
    holed[:8].to_csv("new.csv", index=False)
    new = read(call(f"predict m.json new.csv --formula {formula} --like data.csv", holed)[0])
    assert new.component.tolist() == [0, 0, 0, -1, 0, 0, 0, 0]
    np.testing.assert_allclose(
        new.log_density, -np.log(2 * np.pi * sd**2) / 2 - residuals[:8] ** 2 / 2
    )


def test_predict_says_what_a_formula_model_needs(run, call, table):
    call("fit data.csv -k 1 --formula y~center(x) -o m.json")
    some = table[:9].to_csv(index=False)
    assert "give mixem predict the model's --formula" in run("predict m.json data.csv", some)[2]
    assert "--like" in run("predict m.json data.csv --formula y~center(x)", some)[2]


def test_concomitants_and_new_rows_without_a_response(call, table):
    formulas = "--formula y~x --concomitants ~scale(rating)"
    call(f"fit data.csv -k 2 {formulas} -o m.json")
    sample = mixem.Sample.from_formula("y ~ x", table, concomitants="~ scale(rating)")
    model = mixem.fit(sample, mixem.Regression(), 2).model
    table[["x", "rating"]][:5].to_csv("new.csv", index=False)
    out, err = call(f"predict m.json new.csv {formulas} --like data.csv")
    assert "no column of responses" in err
    expected = model.posterior(sample.like(table[["x", "rating"]][:5]))
    np.testing.assert_allclose(read(out)[["posterior_0", "posterior_1"]], expected, 1e-6)


def test_a_dot_and_censoring(call, table):
    rows = table[["y", "x"]].assign(w=2)
    out, _ = call("fit data.csv -k 1 --formula y~. --weight w --json", rows)
    assert json.loads(out)["log_likelihood"] == pytest.approx(2 * smf.ols("y~x", rows).fit().llf)
    rows = table[["y"]].assign(seen=(table.x < 3) * 1)
    plain, _ = call("fit data.csv -k 1 --event seen --json", rows)
    assert call("fit data.csv -k 1 --formula y~1 --event seen --json", rows)[0] == plain


def test_a_mixed_model_from_python_predicts_by_its_formula(call, table):
    sample = mixem.Sample.from_formula("y ~ center(x)", table, group="kind")
    model = mixem.fit_mixed(sample).model
    mixem.save(model, "m.json")
    out, _ = call("predict m.json data.csv --formula y~center(x)")
    np.testing.assert_allclose(read(out)["mean"], model.predict(sample))


@pytest.mark.parametrize(("k", "by"), [("1", "kind"), ("1-1", "kind,site")])
def test_batches(call, table, k, by):
    holed, keys = table.assign(x=table.x.mask(table.index == 3)), by.split(",")
    flags = "--estimates e.csv --residuals r.csv --save-models m.json --errors"
    out, _ = call(f"fit data.csv -k {k} --by {by} --formula y~I(x**2) {flags}", holed)
    assert "se_coef[0,1]" in read(out)
    theirs = [smf.ols("y ~ I(x**2)", rows).fit() for _, rows in holed.groupby(keys)]
    estimates = pd.read_csv("e.csv").query("term == 'I(x ** 2)'")
    assert list(estimates)[: len(keys)] == (keys if keys[1:] else ["key"])
    assert estimates.iloc[0, 0] == "'=low"
    np.testing.assert_allclose(estimates.estimate, [fit.params.iloc[1] for fit in theirs])
    residuals = pd.concat([fit.resid / np.sqrt(fit.ssr / fit.nobs) for fit in theirs])
    np.testing.assert_allclose(pd.read_csv("r.csv").y, residuals.reindex(range(200)), atol=1e-8)
    new = read(call(f"predict m.json data.csv --by {by} --formula y~I(x**2)", holed)[0])
    assert np.flatnonzero(new.component).tolist() == [3]
    assert new.log_density.sum() == pytest.approx(sum(fit.llf for fit in theirs))


@pytest.mark.parametrize("k", ["1", "1-1"])
def test_residuals_of_each_column(call, table, k):
    rows = table[["x", "y"]]
    call(f"fit data.csv -k {k} --each-column --residuals r.csv", rows)
    pd.testing.assert_frame_equal(pd.read_csv("r.csv"), (rows - rows.mean()) / rows.std(ddof=0))


def test_errors_in_the_summary(call):
    assert "std. error" not in call("fit data.csv -k 2 --columns y")[0]
    assert "std. error" in call("fit data.csv -k 2 --columns y --errors")[0]
    assert "std. error" not in call("fit data.csv -k 1 --formula y~x --no-errors")[0]


def test_automatic_family(call, table):
    rows = table[["y", "rating", "site"]]
    wide = rows.assign(day="2020-01-01", name=[f"p{i}" for i in range(200)])
    wide.loc[::2, "day"] = "2020-01-02"
    out, err = call("fit data.csv -k 1-3 --family auto --json -o m.json", wide)
    expected = mixem.fit(rows, "auto", 2)
    assert json.loads(out)["log_likelihood"] == pytest.approx(expected.log_likelihood, abs=1e-3)
    assert "'day' (dates or times) and 'name' (an identifier" in err
    new = read(call("predict m.json data.csv", wide)[0])
    assert new.component.tolist() == expected.model.predict(rows).tolist()
    assert set(read(call("sample m.json -n 200")[0]).rating) == set(rows.rating)
    assert len(read(call("fit data.csv -k 2 --family auto --by site", rows)[0])) == 3


@pytest.mark.parametrize("flags", ["", "--chunked", "--by site"])
def test_text_labels_come_back(call, table, flags):
    by = flags if "--by" in flags else ""
    call(f"fit data.csv --columns y --label kind {flags} {'--save-models' if by else '-o'} m.json")
    new = read(call(f"predict m.json data.csv {by}")[0])
    assert new.label.tolist() == table.kind.replace("=low", "'=low").tolist()


@pytest.mark.parametrize("by", ["", "--by half"])
def test_factor_scores(call, by):
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(rng.normal(rng.normal(size=(200, 1)), 0.5, (200, 4)), columns=list("abcd"))
    rows["half"] = ["u", "v"] * 100
    flag = "--save-models" if by else "-o"
    call(f"fit data.csv -k 1 --family factor-analyzer:1 {by} {flag} m.json", rows)
    scores = read(call(f"predict m.json data.csv --scores {by}", rows)[0]).score_0
    saved = mixem.load("m.json")
    mean, loadings, noise = (p[0] for p in (saved[0].model if by else saved).params.values())
    slopes = np.linalg.solve(loadings @ loadings.T + np.diag(noise), loadings)
    np.testing.assert_allclose(scores[::2], ((rows.iloc[::2, :4] - mean) @ slopes)[0])


def test_state_spaces(call):
    expected = mixem.fit_state_space(mixem.datasets.nile(), 1)
    out, _ = call("fit --example nile --states 1 --json -o m.json --residuals r.csv")
    assert json.loads(out)["log_likelihood"] == expected.log_likelihood
    assert mixem.load("m.json") == expected.model
    np.testing.assert_allclose(pd.read_csv("r.csv").iloc[:, 0], expected.residuals())
    out, _ = call("fit --example nile --states 1-2 --json")
    assert json.loads(out)["selection"]["k"] == [1, 2]
    assert json.loads(out)["bic"] == pytest.approx(expected.bic)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("-k 1 --formula y~x --columns y", "does not go with --columns"),
        ("-k 1 --formula y~x --chunked", "does not go with --chunked"),
        ("-k 1 --formula y~z", "has no column 'z'"),
        ("-k 1 --formula z~x", "needs column 'z'"),
        ("-k 1 --formula y~(x", "in the formula"),
        ("-k 1 --formula y~lag(y) --by site", "lag() runs down"),
        ("-k 2 --concomitants ~x", "needs --formula"),
        ("-k 2 --family auto --covariance diag", "chooses the covariance"),
        ("-k 2 --family auto --chunked", "all rows in memory"),
        ("-k 2 --family auto --each-column", "name that family"),
        ("-k 2 --level 0.9", "needs --estimates"),
        ("-k 2 --residuals data.csv", "overwrite an input"),
        ("-k 2 --residuals r.csv --chunked", "all rows in memory"),
        ("--states 1 -k 2", "-k is for mixtures"),
        ("--states 1 --by site", "fits one model"),
    ],
)
def test_refusals(run, table, flags, message):
    code, out, err = run(f"fit data.csv {flags}", table.to_csv(index=False))
    assert (code, out) == (2, "")
    assert message in err.splitlines()[-1]

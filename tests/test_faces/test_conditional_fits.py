"""Covariates, noise and late entry on the command line and in pictures."""

import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from reference import frame
from statsmodels.duration.survfunc import SurvfuncRight

import mixem
from mixem import Regression, Sample

RNG = np.random.default_rng(0)
AGE, SITE = RNG.normal(size=300), RNG.choice(["a", "b", "c"], 300)
VISITS = RNG.poisson(np.exp(AGE / 4 + (SITE == "b") + 2 * (RNG.logistic(AGE) > 0)))
TABLE = pd.DataFrame({"visits": VISITS, "age": AGE, "site": SITE})
LUNG = frame("lung").assign(entry=lambda ours: (ours.index % 4) * ours.time / 8)


def read(text):
    return pd.read_csv(io.StringIO(text))


@pytest.mark.parametrize("chunked", ["", "--chunked"])
def test_a_mixture_of_experts_is_fitted_predicts_and_draws(run, chunked):
    flags = "--family regression:poisson:shared=site --covariates age,site --concomitants age"
    code, out, err = run(
        f"fit data.csv -k 2 {flags} {chunked} --json -o m.json", TABLE.to_csv(index=False)
    )
    sample = Sample(VISITS, covariates=TABLE[["age", "site"]], concomitants=AGE)
    fit = mixem.fit(sample, Regression(response=mixem.Poisson(), shared="site"), 2)
    assert (code, err) == (0, "")
    assert json.loads(out)["log_likelihood"] == pytest.approx(fit.log_likelihood, abs=1e-4)
    some = TABLE[SITE == "c"][["site", "visits", "age"]].to_csv(index=False)
    logs = read(run("predict m.json data.csv", some)[1]).log_density
    np.testing.assert_allclose(logs, fit.model.logpdf(sample)[SITE == "c"], atol=1e-3)
    drawn = read(run("sample m.json --given data.csv", some)[1])
    assert (list(drawn), set(drawn.site)) == (["visits", "age", "site"], {"c"})
    assert drawn.visits.mean() == pytest.approx(VISITS[SITE == "c"].mean(), rel=0.3)
    assert "need --given" in run("sample m.json -n 3")[2]


def test_late_entry_and_a_cure_from_a_file_and_from_chunks(run):
    family = [mixem.Exponential(), mixem.PointMass(np.inf)]
    lung = LUNG.assign(upper=np.where(LUNG.time > 500, np.inf, LUNG.upper))
    fit = mixem.fit(Sample(lung.time, upper=lung.upper, window=(lung.entry, np.inf)), family)
    flags = "--family exponential,point-mass:inf --upper upper --window entry,inf"
    out = run(f"fit data.csv {flags} --json --plot fit.png", lung.to_csv(index=False))[1]
    assert json.loads(out)["log_likelihood"] == pytest.approx(fit.log_likelihood)
    for source in ("data.csv", [lung[:99], lung[99:]]):
        chunks = mixem.Chunks(source, upper="upper", window=("entry", np.inf))
        assert mixem.fit(chunks, family).log_likelihood == pytest.approx(fit.log_likelihood)


def test_a_regression_is_drawn_as_lines_over_its_rows():
    tone = frame("tone")
    fit = mixem.fit(Sample(tone.tuned, covariates=tone.stretchratio), Regression(), 2)
    ax = mixem.plot.components(fit, ax=Figure().add_subplot())
    assert sum(len(dots.get_offsets()) for dots in ax.collections) == len(tone)
    assert ax.get_xlabel() == "stretchratio"
    for line, coef in zip(ax.lines, fit.model.params["coef"], strict=True):
        np.testing.assert_allclose(line.get_ydata(), coef[0] + coef[1] * line.get_xdata())


def test_other_responses_are_drawn_along_the_chosen_covariate():
    sample = Sample(VISITS, covariates=TABLE[["age", "site"]], exposure=2)
    fit = mixem.fit(sample, Regression(response=mixem.Poisson()), 2)
    ax = mixem.plot.components(fit, "site", ax=Figure().add_subplot())
    assert max(dots.get_offsets()[:, 1].max() for dots in ax.collections) == VISITS.max() / 2
    for line, coef in zip(ax.lines, fit.model.params["coef"], strict=True):
        np.testing.assert_allclose(np.log(line.get_ydata()[1:] / line.get_ydata()[0]), coef[2:])


@pytest.mark.parametrize("late", [False, True])
def test_censored_lifetimes_are_drawn_against_kaplan_and_meier(late):
    window, entry = ((LUNG.entry, np.inf), LUNG.entry + 1e-9) if late else (None, None)
    fit = mixem.fit(Sample(LUNG.time, upper=LUNG.upper, window=window), mixem.Weibull(), 1)
    steps, curve, _ = mixem.plot.components(fit, ax=Figure().add_subplot()).lines
    peer = SurvfuncRight(LUNG.time, LUNG.time == LUNG.upper, entry=entry)
    np.testing.assert_allclose(steps.get_xydata()[1:-1], np.c_[peer.surv_times, peer.surv_prob])
    np.testing.assert_allclose(curve.get_ydata(), 1 - fit.model.cdf(curve.get_xdata()), atol=1e-12)


@pytest.mark.parametrize("is_named", [True, False])
@pytest.mark.parametrize("rows", ["g,t\nc,1\nnew,1\n", "y,g,t\n,c,1\n,new,1\n"])
def test_new_rows_of_a_mixed_models_groups_need_no_responses(run, rows, is_named):
    rng, t = np.random.default_rng(0), np.tile(np.arange(6.0), 4)
    y = np.repeat([0, 10, 20, 30], 6) + t + rng.normal(0, 0.01, 24)
    sample = mixem.Sample(
        pd.DataFrame({"y": y}) if is_named else y,
        covariates=pd.DataFrame({"t": t}),
        group=np.repeat(["a", "b", "c", "d"], 6),
    )
    mixem.save(mixem.fit_mixed(sample).model, "model.json")
    Path("new.csv").write_text(rows)
    code, out, _ = run("predict model.json new.csv --group g")
    assert code == 0
    np.testing.assert_allclose(np.array(out.split()[1:], float), [21, 16], atol=0.02)

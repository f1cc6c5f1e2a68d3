"""The manual's table of what goes with the rest of the library is what the code does."""

import numpy as np
import pandas as pd
import pytest
from cases import CASES, LIFETIMES
from reference import METHODS, ROOT, assert_same_fit, quiet

import mixem
from mixem import Sample
from mixem.data.sample import joined

PAGE = (ROOT / "docs" / "families.md").read_text().split("### With the rest")[1].split("##")[0]
LINES = [line.replace("`", "").split("|")[1:-1] for line in PAGE.splitlines() if "|" in line]
HEADER, _, *ROWS = ([cell.strip() for cell in line] for line in LINES)
N = 400


def of_case(name, n=N):
    return CASES[name].sample(n), CASES[name].model.family, {}


def examples():
    """Each is a sample, a family and further options."""
    rng = np.random.default_rng(0)
    life, component = LIFETIMES["gamma"].sample(N, 0)
    life, site = life[:, 0], rng.choice(["a", "b", "c"], N)
    terms = pd.DataFrame({"age": rng.normal(component), "site": site})
    entry, end = rng.uniform(0, 1.5, N), rng.uniform(2, 15, N)
    counts, cured = rng.poisson(2 + 8 * component), np.where(component, np.inf, life)
    censored = Sample(np.minimum(cured, end), upper=np.where(cured < end, cured, np.inf))
    lines = Sample(rng.normal(5 * component + terms.age + (site == "b")), covariates=terms)
    times = np.exp(3 * component + 0.3 * terms.age.to_numpy()) * rng.weibull(4, N)
    lifetimes = Sample(
        times.clip(max=30), upper=np.where(times < 30, times, np.inf), covariates=terms
    )
    return {
        "a normal response": (lines, mixem.Regression(shared=["site"]), {}),
        "another response": of_case("poisson regression"),
        "concomitants": (Sample(life, concomitants=terms), mixem.Gamma(), {}),
        "error_variance": of_case("noisy"),
        "a window for each row": (
            Sample(life[life > entry], window=(entry[life > entry], np.inf)), mixem.Gamma(), {}
        ),
        "counts in a window": (Sample(counts[counts > 0], window=(1, np.inf)), mixem.Poisson(), {}),
        "a cure fraction": (censored, [mixem.Gamma(), mixem.PointMass(np.inf)], {}),
        "a censored response": (lifetimes, mixem.Regression(response=mixem.Weibull()), {}),
        "Nested": of_case("nested"),
        "equal": (lines, mixem.Regression(shared=["site"]), {"equal": ["variance"]}),
        "BetaBinomial": of_case("beta-binomial", 2000),
        "DirichletMultinomial": of_case("dirichlet-multinomial"),
        "values in fixed": (Sample(life), mixem.Normal(), {"fixed": {"mean": [None, 2]}}),
    }  # fmt: skip


def by_methods(*methods):
    def check(sample, family, options, fit):
        for method in methods:
            solver = mixem.solvers.Stochastic(iterations=20) if method == "stochastic" else method
            refitted = mixem.fit(sample, family, 2, method=solver, n_init=2, **options)
            assert refitted.log_likelihood == pytest.approx(fit.log_likelihood, abs=0.01), method

    return check


def batches(sample, family, options, fit):
    fits = mixem.fit_many([sample._rows(slice(99)), sample], family, 2, **options)
    assert_same_fit(fits[1], fit)


def select(sample, family, options, fit):
    counts = {} if isinstance(family, list) else {"k": 2 if options else [1, 2]}
    for criterion in ("bic", "held-out"):
        best = mixem.select(sample, [family], criterion=criterion, **counts, **options).best
        assert best.log_likelihood == pytest.approx(fit.log_likelihood, abs=1e-3)


def assert_errors_agree(fit, found):
    """With the observed ones. Those of a gate's mean weights are given the concomitants."""
    for name, errors in mixem.standard_errors(fit).items():
        if name != "weights" or fit._data.concomitants is None:
            np.testing.assert_allclose(found[name], errors, rtol=0.5, atol=1e-12, err_msg=name)


def errors(sample, family, options, fit):
    for method in ["empirical", "supplemented", *["expected"] * (sample.upper is None)]:
        assert_errors_agree(fit, mixem.standard_errors(fit, method=method))


def resampled(kind):
    def check(sample, family, options, fit):
        assert_errors_agree(fit, mixem.bootstrap(fit, replicates=99, kind=kind).standard_errors)

    return check


def chunks(sample, family, options, fit):
    parts = [sample._rows(rows) for rows in (slice(2), slice(2, 150), slice(150, None))]
    refitted = mixem.fit(mixem.Chunks(parts), family, 2, **options)
    assert refitted.bic == pytest.approx(fit.bic, abs=1e-3)
    assert refitted.model.logpdf(mixem.Chunks(parts)).sum() == pytest.approx(
        refitted.log_likelihood
    )
    assert refitted.classification()[0] == pytest.approx(fit.classification()[0], abs=1e-4)


def files(sample, family, options, fit):
    mixem.save(fit.model, "model.json")
    assert mixem.load("model.json") == fit.model
    np.testing.assert_array_equal(mixem.load("model.json").logpdf(sample), fit.model.logpdf(sample))


def group(sample, family, options, fit):
    """Groups of one row are rows."""
    refitted = mixem.fit(sample._with(group=np.arange(len(sample))), family, 2, **options)
    assert refitted.bic == pytest.approx(fit.bic, abs=1e-3)
    assert refitted.model.logpdf(refitted._data).sum() == pytest.approx(refitted.log_likelihood)


def chains(sample, family, options, fit):
    """A mixture is one, and these rows have no order."""
    refitted = mixem.fit(sample, family, 2, latent=mixem.Markov(), **options)
    assert -1e-3 < refitted.log_likelihood - fit.log_likelihood < 6


def online(sample, family, options, fit):
    stream = mixem.OnlineMixture(family, 2, **options).partial_fit(joined([sample] * 30))
    assert stream.model.logpdf(sample).sum() == pytest.approx(fit.log_likelihood, abs=0.1)


def single(sample, family, options, fit):
    refitted = mixem.fit(sample, family, 2, precision="single", **options)
    assert refitted.log_likelihood == pytest.approx(fit.log_likelihood, abs=1e-3)


CHECKS = {
    "other methods": by_methods(*METHODS),
    "scans": by_methods("incremental", "sparse", "sparse-incremental"),
    "summaries": by_methods("kd-tree", "scalable"),
    "bootstrap": resampled("nonparametric"),
    "parametric": resampled("parametric"),
} | {f.__name__: f for f in (batches, select, errors, chunks, files, group, chains, online, single)}
CAUSES = {
    "scans": "method", "summaries": "method", "parametric": "censored", "chains": "Markov",
    "online": "OnlineMixture",
}  # fmt: skip


@pytest.mark.parametrize("row", ROWS, ids=lambda row: row[0])
def test_marked_pairs_work_and_the_others_say_why_not(row, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    sample, family, options = examples()[row[0]]
    fit = mixem.fit(sample, family, 2, **options)
    assert fit.converged
    for feature, mark in zip(HEADER[1:], row[1:], strict=True):
        if mark == "yes":
            quiet(CHECKS[feature], sample, family, options, fit)
        else:
            with pytest.raises((ValueError, TypeError), match=CAUSES.get(feature, feature)):
                CHECKS[feature](sample, family, options, fit)

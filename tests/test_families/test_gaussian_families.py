"""Covariance structures, t components, factor analysers and regressions."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from cases import CASES
from reference import IRIS, assert_models_close, quiet_fit
from scipy import special
from scipy_families import log_joint

import mixem
from mixem import Mixture, Sample
from mixem.families.gaussian.covariance import STRUCTURES

CODES = [name for name in STRUCTURES if name.isupper()]
SPECIES = np.arange(150) // 50
RNG = np.random.default_rng(0)
NOISE = RNG.normal(size=200)
ONE_STEP = {"method": "em", "tol": 0, "max_iter": 1}


@pytest.fixture(autouse=True)
def reseed():
    """So that no test's data depend on which ran before it."""
    RNG.bit_generator.state = np.random.default_rng(1).bit_generator.state


@pytest.mark.parametrize("code", CODES)
def test_a_structure_holds_and_every_step_rises(code):
    x = IRIS.copy()
    x[::9, 1] = np.nan
    fit = quiet_fit(x, mixem.Normal(code), 3, n_init=1, method="em", tol=0, max_iter=25)
    assert (np.diff(fit.trace) > -1e-10).all()
    matrices = fit.model.params["covariance"]
    values = np.linalg.eigvalsh(matrices) if code[2] != "I" else matrices.diagonal(0, 1, 2)
    volume = values.prod(axis=1) ** 0.25
    shape = values / volume[:, None]
    assert np.allclose(volume, volume[0]) == (code[0] == "E")
    assert np.allclose(shape, shape[0]) == (code[1] != "V")
    assert np.allclose(shape, 1) == (code[1] == "I")
    assert np.allclose(matrices[0] @ matrices, matrices @ matrices[0]) == (code[2] != "V")
    assert np.allclose(matrices * np.eye(4), matrices) == (code[2] == "I")
    best = mixem.fit(x, init=fit.model, method="em", tol=1e-6).log_likelihood
    for method in ("auto", "squarem", "newton"):
        assert mixem.fit(x, init=fit.model, method=method).log_likelihood > best - 1e-4


@pytest.mark.parametrize("code", CODES)
def test_a_structure_with_a_prior_a_constant_column_or_ties(code, tmp_path):
    family = mixem.Normal(code)
    fit = mixem.fit(IRIS, family, init=SPECIES, prior="default")
    assert (np.diff(fit.trace) > -1e-9).all()
    constant = quiet_fit(np.c_[IRIS, [3.0] * 150], family, init=SPECIES)
    assert constant.status == ("converged" if code[1] == "I" else "degenerate")
    mixem.save(constant.model, tmp_path / "model.json")
    assert mixem.load(tmp_path / "model.json") == constant.model
    tied = quiet_fit(np.r_[IRIS[:50], [[9.0] * 4] * 10], family, init=np.arange(60) // 50)
    assert tied.status == ("converged" if "V" not in code[:2] else "degenerate")
    assert np.isfinite(tied.log_likelihood)


@pytest.mark.parametrize(
    ("code", "name"), [("VVV", "full"), ("EEE", "tied"), ("VVI", "diag"), ("VII", "spherical")]
)
def test_codes_agree_with_the_named_structures(code, name):
    fits = [
        mixem.fit(IRIS, mixem.Normal(c, max_ratio=9), init=SPECIES, tol=1e-8) for c in (code, name)
    ]
    assert fits[0].bic == pytest.approx(fits[1].bic, abs=1e-6)


def test_what_a_structure_refuses():
    with pytest.raises(ValueError, match="does not have the structure 'EEE'"):
        Mixture(mixem.Normal("EEE"), [0.5, 0.5], mean=[0, 1], covariance=[1, 2])
    with pytest.raises(ValueError, match="max_ratio cannot be kept"):
        mixem.Normal("EVV", max_ratio=4)
    with pytest.raises(ValueError, match="only some covariances"):
        mixem.fit(IRIS[:, :2], init=CASES["normal VEV"].model, fixed={"covariance": [True, False]})


@pytest.mark.parametrize("gaps", [False, True])
def test_the_algorithms_for_student_t_rise_to_one_optimum(gaps):
    truth, x = CASES["student-t"].model, CASES["student-t"].sample(400).x.copy()
    x[:: 4 if gaps else 999, 0] = np.nan
    fits = {
        name: mixem.fit(x, mixem.StudentT(algorithm=name), init=truth, method="em")
        for name in ("px", "ecme", "multicycle", "ecm")
    }
    for fit in fits.values():
        assert fit.log_likelihood == pytest.approx(fits["px"].log_likelihood, abs=2e-4)
        assert (np.diff(fit.trace) > 0).all()
    assert min(fits, key=lambda name: fits[name].n_passes) == "px"
    assert fits["ecme"].n_iter < fits["ecm"].n_iter
    assert fits["multicycle"].n_iter < fits["ecm"].n_iter


def test_ecm_takes_the_textbook_step():
    truth, x = CASES["student-t"].model, CASES["student-t"].sample(200).x
    found = quiet_fit(x, mixem.StudentT(algorithm="ecm"), init=truth, **ONE_STEP).model
    posterior = special.softmax(log_joint(truth, x), 1)
    for z, old, new in zip(posterior.T, truth.components, found.components, strict=True):
        away, df = x - old["mean"], old["df"]
        u = (df + 2) / (df + (away @ np.linalg.inv(old["scale"]) * away).sum(1))
        np.testing.assert_allclose(new["mean"], np.average(x, 0, z * u))
        np.testing.assert_allclose(
            new["scale"], (z * u * (x - new["mean"]).T) @ (x - new["mean"]) / z.sum()
        )
        rest = (
            1 + np.average(np.log(u) - u, 0, z) + special.digamma(df / 2 + 1) - np.log(df / 2 + 1)
        )
        assert special.digamma(new["df"] / 2) - np.log(new["df"] / 2) == pytest.approx(rest)


@pytest.mark.parametrize(
    ("family", "limit", "x", "name"),
    [
        (mixem.StudentT(), mixem.Normal(), RNG.uniform(size=(300, 2)), "df"),
        (mixem.NegativeBinomial(), mixem.Poisson(), RNG.binomial(9, 0.5, 300), "size"),
    ],
)
def test_light_tails_reach_the_limiting_family(family, limit, x, name):
    fit = mixem.fit(x, family, 1)
    assert fit.n_iter < 50
    assert fit.model.params[name].item() > 1e5
    assert fit.log_likelihood == pytest.approx(mixem.fit(x, limit, 1).log_likelihood, abs=1e-4)


def test_aecm_takes_the_textbook_step():
    truth, x = CASES["factor-analyzer"].model, CASES["factor-analyzer"].sample(200).x
    z = special.softmax(log_joint(truth, x), 1)
    middle = Mixture(
        truth.family, z.mean(0), **truth.params | {"mean": z.T @ x / z.sum(0)[:, None]}
    )
    params = {name: values.copy() for name, values in middle.params.items()}
    for c, share in enumerate(special.softmax(log_joint(middle, x), 1).T):
        mean, loadings, noise = middle.components[c].values()
        scatter = (share * (x - mean).T) @ (x - mean) / share.sum()
        slope = np.linalg.solve(loadings @ loadings.T + np.diag(noise), loadings)
        gram = slope.T @ scatter @ slope + np.eye(1) - slope.T @ loadings
        params["loadings"][c] = scatter @ slope @ np.linalg.inv(gram)
        params["noise"][c] = np.diag(scatter - scatter @ slope @ params["loadings"][c].T)
    found = quiet_fit(x, init=truth, **ONE_STEP).model
    assert_models_close(found, Mixture(truth.family, middle.weights, **params))


def test_factor_analysers_with_far_more_columns_than_rows():
    d = 5000
    truth = Mixture(
        mixem.FactorAnalyzer(2), [0.5, 0.5], mean=RNG.normal(size=(2, d)) * 2,
        loadings=RNG.normal(size=(2, d, 2)), noise=np.ones((2, d)),
    )  # fmt: skip
    x, labels = truth.sample(60, 0)
    tracemalloc.start()
    fit = mixem.fit(x, truth.family, 2, n_init=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * d * d / 4
    assert fit.log_likelihood > truth.logpdf(x).sum()
    assert len(set(zip(fit.model.predict(x), labels, strict=True))) == 2


@pytest.mark.parametrize("intercept", [True, False])
def test_one_regression_is_least_squares(intercept):
    covariates = RNG.normal(size=(200, 3)) + 1e6 * intercept
    y = covariates @ [1, -2, 0.5] + NOISE
    fit = mixem.fit(Sample(y, covariates=covariates), mixem.Regression(intercept), 1)
    centered = [values - values.mean(0) * intercept for values in (covariates, y)]
    slopes, squares = np.linalg.lstsq(*centered, rcond=None)[:2]
    np.testing.assert_allclose(fit.model.params["coef"][0, -3:], slopes, rtol=1e-8)
    np.testing.assert_allclose(fit.model.params["variance"], squares / 200, rtol=1e-8)


def test_regressions_check_their_covariates(tmp_path):
    frame = pd.DataFrame(RNG.normal(size=(200, 2)), columns=["dose", "age"])
    model = mixem.fit(Sample(NOISE, covariates=frame), mixem.Regression(), 1).model
    mixem.save(model, tmp_path / "model.json")
    for covariates, message in [
        (frame.rename(columns={"age": "mass"}), "dose"),
        (frame["age"], "2 cov"),
        (None, "needs cov"),
    ]:
        with pytest.raises(ValueError, match=message):
            mixem.load(tmp_path / "model.json").logpdf(Sample(NOISE, covariates=covariates))
    with pytest.warns(mixem.DegenerateWarning, match="linearly dependent"):
        mixem.fit(Sample(NOISE, covariates=frame.to_numpy()[:, [0, 0]]), mixem.Regression(), 1)


@pytest.mark.parametrize("fields", [{}, {"group": np.arange(50) // 2}])
def test_noise_that_is_lost_beside_the_loadings_gives_no_density_to_rows_with_gaps(fields):
    x = np.random.default_rng(0).normal(size=(50, 4))
    x[::3, 1] = x[::5, 2] = np.nan
    params = {"mean": [[0] * 4], "loadings": [[[5e8], [3e8], [-7e8], [1e8]]], "noise": [[1] * 4]}
    with pytest.raises(ValueError, match=r"zero density|not finite"):
        mixem.fit(Sample(x, **fields), init=Mixture(mixem.FactorAnalyzer(1), [1], **params))

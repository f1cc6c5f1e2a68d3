"""Rows with known noise."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import (
    COVARIANCES,
    assert_models_close,
    frame,
    matrices,
    maximum,
    quiet_fit,
    random_model,
)
from scipy import special, stats
from scipy_families import log_joint, log_likelihood, with_noise

import mixem
from mixem import Normal, Sample

NOISY = frame("noisy")
X, VARIANCES = NOISY[["a", "b"]].to_numpy(), NOISY[["var_a", "var_b"]].to_numpy()


def drawn(seed, d, covariance, form, n=150, spread=0.5):
    """A model, and a sample from it with gaps."""
    rng, model = np.random.default_rng(seed), random_model(seed, d, 2, covariance)
    noise = np.exp(rng.normal(0, spread, (n, 1 if form == 1 else d)))
    x = model.sample(n, rng)[0] + rng.normal(size=(n, d)) * np.sqrt(noise)
    if form == 3:
        noise = np.sqrt(noise[:, None] * noise[..., None]) * (0.4 + 0.6 * np.eye(d))
    x[rng.random(x.shape) < 0.15] = np.nan
    return model, Sample(x, error_variance=noise)


def moments(model, sample):
    """By row and component: the posterior, and the mean and covariance without noise."""
    d, means, covariances = sample.x.shape[1], [], []
    noise = sample.error_variance
    noise = noise if noise.ndim == 3 else noise[:, None] * np.eye(d)
    for x, each in zip(sample.x, noise, strict=True):
        seen = ~np.isnan(x)
        for mean, matrix in zip(model.params["mean"], matrices(model), strict=True):
            gain = matrix[:, seen] @ np.linalg.inv((matrix + each)[np.ix_(seen, seen)])
            means.append(mean + gain @ (x - mean)[seen])
            covariances.append(matrix - gain @ matrix[seen])
    posterior = special.softmax(log_joint(model, sample), axis=1)
    return posterior, np.reshape(means, (-1, 2, d)), np.reshape(covariances, (-1, 2, d, d))


def test_the_outside_optimum():
    sample = Sample(NOISY[["a", "b"]], error_variance=NOISY[["var_a", "var_b"]])
    fit = mixem.fit(sample, k=2)
    assert (fit.log_likelihood, fit.n_params) == (pytest.approx(-1650.354408, abs=1e-5), 11)
    by_name = pd.DataFrame(VARIANCES[:, ::-1], columns=["b", "a"])
    turned = Sample(NOISY[["b", "a"]], error_variance=by_name[["a", "b"]])
    np.testing.assert_array_equal(fit.model.denoise(turned), fit.model.denoise(sample)[:, ::-1])


@pytest.mark.parametrize("form", [1, 2, 3])
@pytest.mark.parametrize("covariance", COVARIANCES)
@pytest.mark.parametrize("d", [1, 2, 7])
def test_densities_denoising_and_the_em_step_equal_plain_numpy(d, covariance, form, isa):
    model, sample = drawn(d, d, covariance, form, n=41)
    np.testing.assert_allclose(
        model.logpdf(sample), special.logsumexp(log_joint(model, sample), 1), atol=1e-11
    )
    posterior, means, covariances = moments(model, sample)
    expected = np.einsum("nk,nkd->nd", posterior, means)
    np.testing.assert_allclose(model.denoise(sample), expected, atol=1e-11)
    np.testing.assert_allclose(
        model.impute(sample), np.where(np.isnan(sample.x), expected, sample.x)
    )
    step = quiet_fit(sample, init=model, method="em", tol=0, max_iter=1).model
    shares = posterior / posterior.sum(axis=0)
    np.testing.assert_allclose(step.params["mean"], np.einsum("nk,nkd->kd", shares, means))
    if covariance == "full":
        away = means - step.params["mean"]
        scatter = covariances + away[..., None] * away[..., None, :]
        np.testing.assert_allclose(matrices(step), np.einsum("nk,nkij->kij", shares, scatter))


@pytest.mark.parametrize("covariance", COVARIANCES)
@settings(max_examples=3)
@given(st.integers(0, 9999), st.integers(1, 3), st.sampled_from([0.3, 2]), st.sampled_from([1, 5]))
def test_no_optimiser_does_better_also_where_a_variance_is_zero(
    covariance, seed, d, spread, factor
):
    _, sample = drawn(seed, d, covariance, 1 + seed % 3, spread=spread)
    sample = Sample(sample.x, error_variance=factor * sample.error_variance)
    fit = quiet_fit(sample, Normal(covariance), 2)
    assert fit.converged or "error_variance explains" in fit.message
    assert fit.log_likelihood == pytest.approx(log_likelihood(fit.model, sample), abs=1e-8)

    def direct(v):
        roots, means = np.tril(v[2 + 2 * d :].reshape(2, d, d)), v[2 : 2 + 2 * d].reshape(2, d)
        roots = {"tied": roots[[0, 0]], "diag": roots * np.eye(d), "full": roots}.get(
            covariance, roots[:, :1, :1] * np.eye(d)
        )
        each = [{"mean": m, "covariance": r @ r.T} for m, r in zip(means, roots, strict=True)]
        logs = [with_noise(item, sample.error_variance, sample.x) for item in each]
        return special.logsumexp(logs + special.log_softmax(v[:2])[:, None], axis=0).sum()

    roots = np.linalg.cholesky(matrices(fit.model) + 1e-4 * np.eye(d))
    start = np.r_[np.log(fit.model.weights), fit.model.params["mean"].ravel(), roots.ravel()]
    assert maximum(direct, start) < fit.log_likelihood + 1e-4


@pytest.mark.parametrize("covariance", [*COVARIANCES, "VEV", "EEI"])
def test_no_noise_is_the_plain_fit_and_huge_noise_a_gap(covariance):
    family, options = Normal(covariance), {"k": 2, "tol": 1e-9}
    plain = mixem.fit(X, family, **options).model
    assert_models_close(
        mixem.fit(Sample(X, error_variance=0), family, **options).model, plain, 1e-5
    )
    hidden = np.zeros(X.shape, bool)
    hidden[::5, 0] = True
    gaps = mixem.fit(np.where(hidden, np.nan, X), family, **options).model
    drowned = mixem.fit(Sample(X, error_variance=1e12 * hidden), family, **options).model
    assert_models_close(drowned, gaps, 1e-5)


def test_wild_values_with_wild_errors_do_not_bend_the_fit():
    noise = VARIANCES * np.where(np.arange(400) % 10, 1, 1e12)[:, None]
    wild = X + np.random.default_rng(0).normal(size=X.shape) * np.sqrt(noise) * (noise > 1e6)
    found, expected = (mixem.fit(Sample(x, error_variance=noise), k=2).model for x in (wild, X))
    assert_models_close(found, expected, 1e-3)


@pytest.mark.parametrize("covariance", [*COVARIANCES, "VEV"])
def test_noise_beyond_the_spread_takes_the_variances_to_zero(covariance):
    sample = Sample(X, error_variance=100)
    with pytest.warns(mixem.DegenerateWarning, match="error_variance explains all the spread"):
        fit = mixem.fit(sample, Normal(covariance), 1)
    assert fit.model.params["covariance"].max() < 1e-3
    np.testing.assert_allclose(fit.model.params["mean"][0], X.mean(axis=0), atol=1e-6)
    floored = mixem.fit(sample, Normal(covariance), 1, floor=0.5)
    assert floored.converged
    np.testing.assert_allclose(
        floored.model.logpdf(X), stats.norm(X.mean(axis=0), 0.5**0.5).logpdf(X).sum(1), atol=1e-6
    )


def test_a_selection_may_choose_a_variance_of_zero():
    x = np.random.default_rng(0).normal(np.repeat([0, 8], 200))
    with pytest.warns(mixem.DegenerateWarning, match="error_variance"):
        assert mixem.select(Sample(x, error_variance=1.5), k=[1, 2, 3]).best.model.k == 2


def test_a_list_of_normal_families():
    sample = Sample(X, error_variance=VARIANCES)
    fit = mixem.fit(sample, [Normal("diag"), Normal()])
    assert fit.log_likelihood == pytest.approx(log_likelihood(fit.model, sample))
    assert fit.log_likelihood > mixem.fit(sample, Normal("diag"), 2).log_likelihood


@pytest.mark.parametrize(
    ("noise", "more", "words"),
    [
        (-VARIANCES, {}, "not negative, but row 0, column 0"),
        (VARIANCES * np.nan, {}, "finite"),
        (VARIANCES[1:], {}, "must have shape"),
        (np.tile([[1, 2], [2, 1]], (400, 1, 1)), {}, "semi-definite, but the matrix of row 0"),
        (np.tile([[1, 0.5], [0, 1]], (400, 1, 1)), {}, "symmetric"),
    ],
)
def test_bad_noise_is_refused(noise, more, words):
    with pytest.raises(ValueError, match=words):
        Sample(X, error_variance=noise, **more)


def test_what_needs_or_excludes_noise_says_so():
    with pytest.raises(ValueError, match="upper or window"):
        Sample([1], error_variance=1, window=(0, 2))
    with pytest.raises(ValueError, match="denoise needs"):
        mixem.fit(X, k=1).model.denoise(X)

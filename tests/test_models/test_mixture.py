"""The distribution, and its file."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reference import COVARIANCES, line_model, log_joint, matrices, random_model
from scipy import special, stats

import mixem

models = st.builds(
    random_model, st.integers(0, 99), st.integers(1, 9), st.integers(1, 5),
    st.sampled_from(COVARIANCES),
)  # fmt: skip


@given(models, st.integers(1, 300))
def test_densities_equal_scipy(model, n):
    x = 2 * model.sample(n, 0)[0]
    joint = log_joint(model, x)
    np.testing.assert_allclose(model.logpdf(x), special.logsumexp(joint, axis=1), rtol=1e-11)
    np.testing.assert_allclose(model.pdf(x), np.exp(joint).sum(axis=1), rtol=1e-9)
    np.testing.assert_allclose(model.posterior(x), special.softmax(joint, axis=1), atol=1e-11)
    np.testing.assert_array_equal(model.predict(x), joint.argmax(axis=1))
    weighted = mixem.Sample(x, weight=np.arange(n))
    np.testing.assert_array_equal(model.posterior(weighted), model.posterior(x))


@pytest.mark.parametrize("covariance", COVARIANCES)
def test_missing_cells_are_marginalised_and_imputed(covariance):
    model = random_model(0, 4, 3, covariance)
    x = model.sample(60, 0)[0]
    missing = np.random.default_rng(1).random(x.shape) < 0.3
    missing[0], missing[1:, 2] = True, False
    data = np.ma.masked_array(x, missing)
    logpdf, posterior, filled = model.logpdf(data), model.posterior(data), model.impute(data)
    assert logpdf[0] == 0
    np.testing.assert_array_equal(posterior[0], model.weights)
    np.testing.assert_allclose(filled[0], model.weights @ model.params["mean"])
    np.testing.assert_array_equal(model.predict(data), posterior.argmax(axis=1))
    np.testing.assert_array_equal(filled[~missing], x[~missing])
    for i in range(1, len(x)):
        seen, joint, means = ~missing[i], [], []
        for weight, mean, full in zip(
            model.weights, model.params["mean"], matrices(model), strict=True
        ):
            known = full[np.ix_(seen, seen)]
            joint.append(weight * stats.multivariate_normal(mean[seen], known).pdf(x[i, seen]))
            means.append(mean + full[:, seen] @ np.linalg.solve(known, (x[i] - mean)[seen]))
        assert logpdf[i] == pytest.approx(np.log(sum(joint)))
        np.testing.assert_allclose(filled[i], np.average(means, axis=0, weights=joint))


@pytest.mark.parametrize("covariance", COVARIANCES)
def test_samples_have_the_components_moments(covariance):
    model = random_model(0, 3, 2, covariance)
    x, labels = model.sample(100_000, seed=1)
    np.testing.assert_array_equal(x, model.sample(100_000, np.random.default_rng(1))[0])
    np.testing.assert_allclose(np.bincount(labels[:20_000]) / 20_000, model.weights, atol=0.015)
    for c, full in enumerate(matrices(model)):
        np.testing.assert_allclose(x[labels == c].mean(0), model.components[c]["mean"], atol=0.03)
        np.testing.assert_allclose(np.cov(x[labels == c].T), full, atol=0.05)


def test_no_rows():
    model = random_model(0, 2, 3)
    x, labels = model.sample(0)
    assert model.posterior(x).shape == (0, 3)
    assert model.predict(x).shape == model.logpdf(x).shape == labels.shape == (0,)
    assert model.impute(x).shape == (0, 2)


def test_cdf_and_ppf():
    model = line_model([0.2, 0, 0.8], [-3, 50, 2], [0.25, 1, 4])
    x = np.linspace(-12, 12, 24).reshape(4, 6)
    expected = 0.2 * stats.norm.cdf(x, -3, 0.5) + 0.8 * stats.norm.cdf(x, 2, 2)
    np.testing.assert_allclose(model.cdf(x), expected, rtol=1e-13)
    np.testing.assert_allclose(model.ppf(expected), x, atol=1e-8)
    assert model.cdf(model.ppf(1e-300)) == pytest.approx(1e-300, rel=1e-10, abs=0)
    assert model.ppf([0, 1]).tolist() == [-np.inf, np.inf]
    with pytest.raises(ValueError, match="between 0 and 1"):
        model.ppf(1.1)
    with pytest.raises(ValueError, match="one variable"):
        random_model(0, 2, 2).cdf(0)


@pytest.mark.parametrize("method", ["logpdf", "posterior", "predict", "impute"])
def test_bad_rows_at_prediction(method):
    call = getattr(random_model(0, 2, 2), method)
    with pytest.raises(ValueError, match="row 1, column 0 is -inf"):
        call([[0, 0], [-np.inf, 0]])
    with pytest.raises(ValueError, match=r"has 2 columns, but x has 1: one row has shape \(1, 2\)"):
        call([0, 0])


GOOD = {"weights": [0.5, 0.5], "mean": np.eye(2), "covariance": [np.eye(2)] * 2}


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"weights": [0.5, 0.6]}, "sum to 1"),
        ({"weights": [1.5, -0.5]}, "negative"),
        ({"weights": [[0.5, 0.5]]}, "weights must have shape"),
        ({"mean": np.zeros((3, 2))}, "mean must have shape"),
        ({"mean": [[0, np.nan], [0, 0]]}, "mean must be finite"),
        ({"covariance": np.eye(2)}, r"shape \(2, 2, 2\)"),
        ({"covariance": [np.eye(2), [[1, 2], [2, 1]]]}, "component 1 is not positive definite"),
        ({"covariance": [np.eye(2), [[1, 0.5], [0, 1]]]}, "symmetric"),
        ({"variance": 1}, "takes the parameters mean, covariance"),
    ],
)
def test_bad_parameters(change, words):
    with pytest.raises((ValueError, TypeError), match=words):
        mixem.Mixture(mixem.Normal(), **GOOD | change)


def test_a_mixture_owns_its_parameters():
    mean = np.eye(2)
    model = mixem.Mixture(mixem.Normal(), **GOOD | {"mean": mean})
    mean[0, 0] = 9
    assert model == mixem.Mixture(mixem.Normal(), **GOOD)


@given(models)
def test_files_keep_every_bit(tmp_path_factory, model):
    path = tmp_path_factory.mktemp("models") / "model.json"
    mixem.save(model, path)
    assert mixem.load(path) == model

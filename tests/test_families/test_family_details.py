"""Families of one variable, models in parts, and hard inputs beyond the normal one."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from cases import CASES, InverseGaussian, Laplace, remade
from reference import DATA, IRIS, METHODS, assert_models_close, quiet, quiet_fit, random_model
from scipy import optimize, special, stats
from scipy_families import log_joint, log_likelihood

import mixem
from mixem import Mixture, Sample

RNG = np.random.default_rng(0)
NOISE = RNG.normal(size=200)
ONE_STEP = {"method": "em", "tol": 0, "max_iter": 1}


@pytest.fixture(autouse=True)
def reseed():
    """So that no test's data depend on which ran before it."""
    RNG.bit_generator.state = np.random.default_rng(1).bit_generator.state


@pytest.mark.parametrize(
    ("family", "peer", "held"),
    [
        (mixem.Gamma(), stats.gamma, {"floc": 0}),
        (mixem.Weibull(), stats.weibull_min, {"floc": 0}),
        (mixem.Beta(), stats.beta, {"floc": 0, "fscale": 1}),
        (mixem.VonMises(), stats.vonmises, {"fscale": 1}),
    ],
)
@pytest.mark.parametrize("shape", [0.2, 3, 3000])
def test_one_component_is_scipys_estimate(family, peer, held, shape):
    x = peer(*[shape, 2 * shape][: peer.numargs]).rvs(200, random_state=0)
    theirs = peer.logpdf(x, *peer.fit(x, **held)).sum()
    assert theirs - 1e-6 < mixem.fit(x, family, 1, tol=1e-7).log_likelihood < theirs + 0.5


def test_a_fixed_scale_leaves_the_conditional_estimate_of_the_shape():
    x = RNG.gamma(3, 2, 200)
    start = Mixture(mixem.Gamma(), [1], shape=[40], scale=[1.5])
    found = quiet_fit(x, init=start, fixed="scale", **ONE_STEP).model.params["shape"].item()
    assert found == pytest.approx(
        optimize.brentq(lambda a: special.digamma(a) - np.log(x / 1.5).mean(), 1, 9)
    )


SCALED = [
    "student-t",
    "factor-analyzer",
    "exponential",
    "gamma",
    "weibull",
    "log-normal",
    "normal VEV",
]


@pytest.mark.parametrize("name", [*SCALED, "regression", "own exponential family"])
def test_the_unit_of_the_data_does_not_matter(name):
    sample, family = CASES[name].sample(200), CASES[name].model.family
    fit = mixem.fit(sample, family, 2, n_init=2)
    for factor in (1e-9, 1e9):
        scaled = remade(sample, x=sample.x * factor)
        other = mixem.fit(scaled, family, 2, n_init=2)
        np.testing.assert_array_equal(other.model.predict(scaled), fit.model.predict(sample))
        expected = fit.log_likelihood - sample.x.size * np.log(factor)
        assert other.log_likelihood == pytest.approx(expected, abs=2e-4)


@pytest.mark.parametrize("name", ["student-t", "factor-analyzer", "regression"])
def test_a_shift_or_a_wide_gap_costs_no_digits(name):
    (sample, labels), family = CASES[name].labelled(200), CASES[name].model.family
    near = mixem.fit(remade(sample, x=sample.x + 1e3 * labels[:, None]), family, 2, n_init=2)
    far = mixem.fit(remade(sample, x=sample.x + 1e6 * labels[:, None] + 1e9), family, 2, n_init=2)
    assert far.log_likelihood == pytest.approx(near.log_likelihood, abs=1e-3)


@pytest.mark.parametrize(
    "family",
    [
        mixem.StudentT(),
        mixem.Gamma(),
        mixem.Weibull(),
        mixem.LogNormal(),
        mixem.Beta(),
        mixem.VonMises(),
        Laplace(),
        InverseGaussian(),
    ],
    ids=repr,
)
def test_a_component_on_copies_of_one_value_is_degenerate(family):
    x = np.r_[0.2 + 0.03 * NOISE[:100], [0.9] * 10]
    with pytest.warns(mixem.DegenerateWarning, match="component 1 collapsed"):
        fit = mixem.fit(x, family, init=np.arange(110) // 100)
    np.testing.assert_allclose(fit.model.weights, [10 / 11, 1 / 11], atol=0.01)
    assert np.isfinite(fit.log_likelihood)
    if "prior" in family._takes:
        assert mixem.fit(x, family, init=np.arange(110) // 100, prior="default").converged


def test_the_conjugate_prior_adds_average_rows():
    x, part = np.array([0, 0, 0, 5, 7, 12]), [0, 0, 0, 1, 1, 1]
    prior = mixem.Prior(shrinkage=2)
    fit = mixem.fit(Sample(x, label=part), mixem.Poisson(), prior=prior)
    np.testing.assert_allclose(fit.model.params["rate"][:, 0], [8 / 5, 32 / 5])
    fit = mixem.fit(Sample(x > 0, label=part), mixem.Categorical(), prior=prior)
    np.testing.assert_allclose(fit.model.params["p"][:, 0], [[0.8, 0.2], [0.2, 0.8]])
    with pytest.raises(ValueError, match="shrinkage"):
        mixem.fit(x, mixem.Poisson(), 2, prior=mixem.Prior(df=3))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("family", [mixem.Poisson(), mixem.Binomial(12)], ids=repr)
def test_a_start_on_the_edge_is_not_mistaken_for_an_optimum(family, method):
    x = np.r_[RNG.binomial(12, 0.05, 150), RNG.binomial(12, 0.5, 150)]
    fit = mixem.fit(x, family, init=(x > 0) * 1, method=method)
    assert fit.log_likelihood == pytest.approx(mixem.fit(x, family, 2).log_likelihood, abs=2e-4)


@pytest.mark.parametrize(
    ("family", "params", "x"),
    [
        (mixem.Poisson(), {"rate": [0]}, [0, 1]),
        (mixem.Binomial(3), {"p": [1]}, [3, 2]),
        (mixem.Bernoulli(), {"p": [[1, 0]]}, [[1, 0], [0, 0]]),
        (mixem.Geometric(), {"p": [1]}, [1, 2]),
        (mixem.Categorical(), {"p": [[0, 1]]}, [1, 0]),
        (mixem.Multinomial(), {"p": [[0, 1]]}, [[0, 4], [1, 3]]),
        (mixem.NegativeBinomial(), {"mean": [0], "size": [2]}, [0, 1]),
    ],
)
def test_a_certain_component_gives_exact_zeros(family, params, x):
    model = Mixture(family, [1], **params)
    np.testing.assert_allclose(model.logpdf(x), [0, -np.inf], atol=1e-15)
    for call in (model.posterior, model.predict, lambda x: mixem.fit(x, init=model)):
        with pytest.raises(ValueError, match="row 1 has zero density"):
            call(x)


@pytest.mark.parametrize("k", [1, 3, 9, 17])
def test_latent_classes_take_the_textbook_step(k, isa):
    model = Mixture(mixem.Bernoulli(), np.full(k, 1 / k), p=RNG.uniform(0.2, 0.8, (k, 50)))
    x = model.sample(300, 0)[0]
    z = special.softmax(log_joint(model, x), 1)
    expected = Mixture(model.family, z.mean(0), p=z.T @ x / z.sum(0)[:, None])
    assert_models_close(quiet_fit(x.astype(bool), init=model, **ONE_STEP).model, expected)


def test_angles_about_pi():
    x = stats.vonmises(20, loc=np.pi).rvs(300, random_state=0)
    for start in (3.0, -3.0):
        model = mixem.fit(x, init=Mixture(mixem.VonMises(), [1], mean=[start], kappa=[1])).model
        assert model.params["mean"].item() == pytest.approx(stats.circmean(x, np.pi, -np.pi))


def test_unlike_components_keep_their_order_and_their_names():
    x = np.vstack([random_model(0, 2, 2, gap=12).sample(300, 0)[0], RNG.uniform(-30, 30, (40, 2))])
    families = [mixem.Normal("tied"), mixem.Uniform(-30, 30), mixem.Normal("tied")]
    fit = mixem.fit(x, families)
    assert fit.model.family == families
    assert [list(component) for component in fit.model.components] == [
        ["mean", "covariance"],
        [],
        ["mean", "covariance"],
    ]
    assert fit.model.params["mean"][0, 0] < fit.model.params["mean"][1, 0]
    assert fit.model.weights[1] == pytest.approx(40 / 340, abs=0.02)
    assert fit.n_params == 2 + 4 + 3
    assert fit.log_likelihood == pytest.approx(log_likelihood(fit.model, x))
    assert mixem.fit(x, [mixem.Normal()] * 2).model.family == mixem.Normal()
    with pytest.raises(ValueError, match="k is 2, but family lists 3"):
        mixem.fit(x, families, 2)


@pytest.mark.parametrize(
    "name",
    [
        "poisson with exposure",
        "binomial",
        "gamma",
        "point-mass",
        "hurdle",
        "two families",
        "student-t with df",
    ],
)
def test_cdf_and_ppf_agree_with_draws(name):
    model, levels = CASES[name].model, np.array([0.05, 0.3, 0.5, 0.9])
    x, quantiles = model.sample(40_000, 0)[0], model.ppf(levels)
    np.testing.assert_allclose(model.cdf(quantiles), (x <= quantiles).mean(axis=0), atol=0.01)
    assert (model.cdf(quantiles) >= levels - 1e-12).all()
    assert (model.cdf(quantiles - 1e-6) < levels).all()


def test_independent_parts_by_name(tmp_path):
    frame = pd.DataFrame(CASES["independent"].sample(300).x, columns=["a", "kind", "b", "visits"])
    family = mixem.Independent(
        [("visits", mixem.Poisson()), (["a", "b"], mixem.Normal()), ("kind", mixem.Categorical())]
    )
    fit = mixem.fit(frame, family, 2)
    by_number = mixem.fit(frame.to_numpy(), CASES["independent"].model.family, 2)
    assert fit.bic == pytest.approx(by_number.bic, abs=1e-3)
    mixem.save(fit.model, tmp_path / "model.json")
    for data in (frame[["b", "visits", "a", "kind"]], frame.to_numpy()):
        assert mixem.load(tmp_path / "model.json").logpdf(data).sum() == pytest.approx(
            fit.log_likelihood
        )
    assert "rate visits" in fit.summary()
    for data, message in [
        (frame.assign(more=1), "no part of Independent has column 'more'"),
        (frame.drop(columns="a"), "column 'a', which x has not"),
        (frame.to_numpy(), "must be a table"),
        (frame.assign(visits=-1), "row 0, column 'visits'"),
    ]:
        with pytest.raises(ValueError, match=message):
            mixem.fit(data, family, 2)


def test_parts_within_parts_keep_their_parameters_apart(tmp_path):
    coin, x = mixem.Bernoulli(), RNG.random((200, 4)) < [0.1, 0.3, 0.6, 0.9]
    pair = mixem.Independent([(0, coin), (1, coin)])
    fit = mixem.fit(x, mixem.Independent([([0, 1], pair), (2, coin), (3, coin)]), 1)
    assert list(fit.model.params) == ["p_0_0", "p_1_0", "p_1", "p_2"]
    np.testing.assert_allclose(np.ravel([*fit.model.params.values()]), x.mean(axis=0))
    assert fit.bic == pytest.approx(mixem.fit(x, coin, 1).bic)
    mixem.save(fit.model, tmp_path / "model.json")
    assert mixem.load(tmp_path / "model.json") == fit.model
    listed = Mixture(
        [pair, coin, mixem.Binomial(3)], [0.5, 0.3, 0.2],
        p_0_0=[0.1], p_1_0=[0.2], p_1=[[0.3, 0.4]], p_2=[[0.5, 0.5]],
    )  # fmt: skip
    assert listed.pdf([[1, 1]]) == pytest.approx(0.5 * 0.02 + 0.3 * 0.12 + 0.2 * 0.375**2)


def test_a_bad_set_of_counts_fails_alone():
    sets = [RNG.poisson(3, 50) * 1.0 for _ in range(3)]
    sets[1][7] = 2.5
    fits = quiet(mixem.fit_many, sets, mixem.Poisson(), 1)
    assert fits.status.tolist() == ["converged", "failed", "converged"]
    assert "row 7, column 0 is 2.5" in fits[1].message


@pytest.mark.parametrize(
    "family",
    [mixem.Weibull(), [mixem.Uniform(0, 200), *[mixem.Normal()] * 39]],
    ids=["one", "two families"],
)
def test_no_array_of_posteriors_outside_the_fused_kernels(family):
    x = RNG.uniform(1, 100, 200_000)
    tracemalloc.start()
    quiet_fit(x, family, init=(x * 0.4).astype(int), max_iter=0).model.predict(x)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 40 * x.nbytes / 2


def test_a_users_family_is_checked():
    class Half(mixem.Family):
        parameters = ("scale",)

        def __init__(self, power):
            self.power = power

        def logpdf(self, x, scale):
            return x[0]

    with pytest.raises(TypeError, match="Half must define fit"):
        mixem.fit(NOISE, Half(2), 1)
    Half.fit = lambda self, x, weight: {"scale": 1.0}
    with pytest.raises(TypeError, match=r"logpdf must return shape \(200,\)"):
        mixem.fit(NOISE, Half(2), 1)
    assert Half(2) == Half(2) != Half(3)
    with pytest.raises(AttributeError, match="immutable"):
        Half(2).power = 3
    with pytest.raises(ValueError, match="fix all of them or none"):
        mixem.fit(IRIS[:, :2], init=CASES["own family"].model, fixed="scale")


def test_a_saved_model_in_parts_keeps_its_meaning():
    model = mixem.load(DATA / "model-v1-parts.json")
    row = pd.DataFrame({"mass": [6], "kind": [1], "dose": [2.5], "visits": [3]})
    parts = [
        stats.nbinom.pmf(3, 3, 0.6),
        stats.norm.pdf(2.5, 3, 2**0.5),
        0.75,
        stats.t.pdf(6, 4, 5, 1.5**0.5),
    ]
    found = model.pdf(Sample(row, covariates=pd.DataFrame({"age": [4]})))
    assert found == pytest.approx(0.75 * np.prod(parts) + 0.25e-4)


def test_a_model_that_a_file_could_not_hold_is_not_saved(tmp_path):
    model = mixem.fit(IRIS, mixem.Uniform(0, 10), 1).model
    with pytest.raises(ValueError, match="4 columns"):
        mixem.save(model, tmp_path / "model.json")

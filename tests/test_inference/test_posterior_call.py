"""What `sample_posterior` returns, warns of and refuses."""

import pickle
import re
import warnings

import numpy as np
import pytest
from reference import ROOT

import mixem
from mixem.inference.posterior.diagnostics import mixing

FAITHFUL = mixem.datasets.faithful().x


@pytest.fixture(scope="module")
def az():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return pytest.importorskip("arviz")


@pytest.fixture(scope="module")
def fit():
    return mixem.fit(FAITHFUL, k=2)


@pytest.mark.xdist_group("arviz")  # which takes seconds to import
@pytest.mark.parametrize("shape", [(4, 1000), (2, 51), (3, 9), (5, 4)])
def test_diagnostics_are_those_of_arviz(az, shape):
    rng = np.random.default_rng(0)
    noise = rng.normal(size=(8, *shape))
    draws = np.stack(
        [
            noise[0], noise[1].cumsum(axis=1), noise[2].round(), 1 / noise[3],
            noise[4] * np.arange(1, 1 + shape[0])[:, None], noise[5] + np.arange(shape[0])[:, None],
            noise[6] - 0.8 * np.roll(noise[6], 1, axis=1), noise[7] + np.roll(noise[7], 1, axis=1),
        ]
    )  # fmt: skip
    rhat, ess = mixing(draws)
    np.testing.assert_allclose(rhat, [az.rhat(each) for each in draws], rtol=1e-10)
    np.testing.assert_allclose(ess, [az.ess(each) for each in draws], rtol=1e-10)


@pytest.mark.xdist_group("arviz")
def test_arviz_takes_the_draws_as_the_manual_says(az, fit):
    posterior = mixem.sample_posterior(fit, draws=200)
    call = re.search(r"`(arviz\..*?)`", (ROOT / "docs" / "posterior.md").read_text("utf-8"))[1]
    dataset = eval(call, {"arviz": az, "posterior": posterior})
    assert len(az.summary(dataset)) == sum(rhat.size for rhat in posterior.rhat.values())
    found = az.rhat(dataset)
    for name, rhat in posterior.rhat.items():
        np.testing.assert_allclose(found[name], rhat, rtol=1e-10)


def _many_rows():
    rng = np.random.default_rng(0)
    second = rng.random(3000) < 0.4
    normal = rng.normal(size=(3000, 3)) @ [[1, 1, 0], [0, 1e-3, 0], [0, 0, 1e6]]
    counts = rng.poisson(np.where(second, 1e6, 2))
    gappy = np.where(rng.random(normal.shape) < 0.1, np.nan, normal + 4 * second[:, None])
    answers = rng.random((3000, 6)) < np.where(second, 0.8, 0.2)[:, None]
    words = rng.multinomial(9, np.where(second[:, None], [0.7, 0.2, 0.1], [0.1, 0.2, 0.7]))
    both = mixem.Independent([([0], mixem.Normal()), ([1], mixem.Poisson())])
    return {
        "far apart": (normal + 1e4 * second[:, None], mixem.Normal()),
        "gaps": (gappy, mixem.Normal()),
        "single precision": (FAITHFUL.astype(np.float32), mixem.Normal("tied")),
        "logs": (np.exp(normal[:, 0] + 5 * second), mixem.LogNormal()),
        "counts": (counts, mixem.Poisson()),
        "times": (rng.exponential(np.where(second, 1e-9, 1e3)), mixem.Exponential()),
        "classes": (answers, mixem.Bernoulli()),
        "words": (words, mixem.Multinomial()),
        "table": (np.column_stack([normal[:, 0] + second, counts]), both),
    }


@pytest.mark.parametrize("case", _many_rows())
def test_with_many_rows_the_default_agrees_with_the_standard_errors(case):
    fit = mixem.fit(*_many_rows()[case], k=2)
    posterior, errors = mixem.sample_posterior(fit, draws=400), mixem.standard_errors(fit)
    for name, estimate in {"weights": fit.model.weights, **fit.model.params}.items():
        draws = posterior.draws[name]
        assert draws.shape == (4, 400, *estimate.shape)
        assert (abs(draws.mean(axis=(0, 1)) - estimate) < 0.35 * errors[name]).all()
        np.testing.assert_allclose(draws.std(axis=(0, 1)), errors[name], rtol=0.15)
        low, high = np.quantile(draws, [0.025, 0.975], axis=(0, 1))
        np.testing.assert_array_equal(posterior.intervals[name], [low, high])


def test_the_seed_alone_sets_the_draws():
    x = np.random.default_rng(0).normal(size=(20_000, 2)) + 4 * (np.arange(20_000) % 2)[:, None]
    x[::7, 0] = np.nan
    for latent in (None, mixem.Markov()):
        fit = mixem.fit(x, k=2, latent=latent)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", mixem.ConvergenceWarning)
            one, two, other = (
                mixem.sample_posterior(fit, draws=4, warmup=2, **options).draws["mean"]
                for options in ({"threads": 1}, {"threads": 2}, {"seed": 1})
            )
        np.testing.assert_array_equal(one, two)
        assert len(np.unique([one, other])) == 2 * one.size


@pytest.mark.filterwarnings("ignore::mixem.ConvergenceWarning")
@pytest.mark.parametrize("fixed", [(), {"covariance": [1, 1]}])
def test_labels_do_not_switch_between_components_that_overlap(fixed):
    x = np.random.default_rng(1).normal(np.repeat([0, 1.5], 20))
    fit = mixem.fit(x, mixem.Normal("spherical" if fixed else "tied"), k=2, fixed=fixed)
    mean = mixem.sample_posterior(fit).draws["mean"][..., 0]
    assert np.mean(mean[..., 0] < mean[..., 1]) > 0.9


@pytest.mark.filterwarnings("ignore::mixem.DegenerateWarning", "ignore::mixem.ConvergenceWarning")
def test_the_prior_carries_an_empty_component():
    """Every row has a label, but for one that is far from the prior's mean."""
    x = np.append(np.random.default_rng(0).normal(size=50), 0)
    start = mixem.Mixture(mixem.Normal(), [1, 0], mean=[0, 900], covariance=[1, 1])
    fit = mixem.fit(mixem.Sample(x, label=[0] * 50 + [-1]), init=start)
    prior = mixem.Prior(mean=900, shrinkage=1e-2, df=10, scale=8)
    draws = mixem.sample_posterior(fit, prior=prior).draws
    assert draws["mean"][..., 1, 0].mean() == pytest.approx(900, abs=0.7)
    assert draws["covariance"][..., 1, 0, 0].mean() == pytest.approx(1, abs=0.05)
    assert draws["weights"][..., 1].mean() == pytest.approx(1 / 53, rel=0.07)
    assert all(np.isfinite(each).all() for each in mixem.sample_posterior(fit).draws.values())


def test_chains_that_have_not_mixed_warm_up_longer_and_warn():
    x = np.random.default_rng(0).normal(np.repeat([0, 1.2], 5000))
    with pytest.warns(mixem.ConvergenceWarning, match=r"have not mixed: \w+\[.*R-hat"):
        posterior = mixem.sample_posterior(mixem.fit(x, k=2), draws=400)
    assert posterior.warmup == 200


def test_forbidden_moves_and_fixed_values_stay():
    x = np.random.default_rng(0).normal(np.repeat([0, 4, 8], 30))
    allowed = np.eye(3, dtype=bool) | np.eye(3, k=1, dtype=bool)
    moves = allowed / allowed.sum(axis=1, keepdims=True)
    start = mixem.HiddenMarkov(mixem.Normal(), [1, 0, 0], moves, mean=[0, 4, 8], covariance=[1] * 3)
    fit = mixem.fit(x, init=start, fixed="initial")
    posterior = mixem.sample_posterior(fit, draws=200)
    assert ((posterior.draws["transition"] > 0) == allowed).all()
    assert (posterior.draws["initial"] == [1, 0, 0]).all()
    assert (posterior.rhat["initial"] == 1).all()
    assert "initial" not in posterior.summary()


def test_a_draw_is_a_model_that_can_be_saved(tmp_path, capsys):
    fit = mixem.fit(mixem.datasets.earthquakes(), mixem.Poisson(), k=2, latent=mixem.Markov())
    fit.model.predict([3, 4])
    posterior = pickle.loads(pickle.dumps(mixem.sample_posterior(fit, progress=True)))
    assert "posterior" in capsys.readouterr().err
    mixem.save(posterior.model(1, -1), tmp_path / "draw.json")
    loaded = mixem.load(tmp_path / "draw.json")
    np.testing.assert_array_equal(loaded.params["rate"], posterior.draws["rate"][1, -1])
    np.testing.assert_allclose(loaded.transition, posterior.draws["transition"][1, -1])
    np.testing.assert_allclose(loaded.logpdf([3, 40]), posterior.model(1, -1).logpdf([3, 40]))
    with pytest.raises(ValueError, match="chain must be below 4"):
        posterior.model(4, 0)


WAITING = FAITHFUL[:, 1]


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (WAITING, {"family": mixem.StudentT()}, "no conjugate prior to draw from. These"),
        (WAITING, {"family": [mixem.Normal(), mixem.Gamma()]}, "Gamma.* no conjugate prior"),
        (FAITHFUL, {"family": mixem.Normal("VEV")}, "structure 'VEV'"),
        (FAITHFUL, {"family": mixem.Normal(max_ratio=1e4)}, "max_ratio"),
        (FAITHFUL, {"floor": 0.01}, "cannot keep a floor"),
        (mixem.Sample(WAITING, upper=WAITING + 1), {}, "with upper"),
        (mixem.Sample(WAITING, window=(40, 100)), {}, "with window"),
        (mixem.Sample(WAITING, error_variance=np.ones(272)), {}, "with error_variance"),
        (mixem.Sample(WAITING, concomitants=np.arange(272)), {}, "with concomitants"),
        (mixem.Sample(WAITING, weight=np.full(272, 1.5)), {}, "whole numbers.*row 0 has 1.5"),
        (WAITING, {"latent": mixem.Potts((16, 17))}, "not for Potts"),
        (np.column_stack([WAITING, 0 * WAITING]), {}, "column 1 is constant"),
    ],
)
def test_models_without_a_conjugate_form_are_refused(data, options, message):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fit = mixem.fit(data, k=2, **options)
    with pytest.raises(ValueError, match=message):
        mixem.sample_posterior(fit)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"draws": 3}, "draws"),
        ({"draws": 10**9}, "above the limit"),
        ({"chains": 0}, "chains"),
        ({"warmup": "long"}, "warmup"),
        ({"warmup": -1}, "warmup"),
        ({"prior": None}, "prior must be"),
        ({"prior": mixem.Prior(shrinkage=0)}, "shrinkage must be above 0"),
        ({"prior": mixem.Prior(concentration=[1, 2, 3])}, "k is 2"),
        ({"prior": mixem.Prior(concentration=np.ones((2, 2)))}, "Markov chain"),
        ({"threads": 0}, "threads"),
        ({"seed": -1}, "seed"),
        ({"progress": "yes"}, "progress"),
    ],
)
def test_bad_arguments_are_named(fit, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mixem.sample_posterior(fit, **options)

"""Components that are mixtures themselves."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from cases import CASES, remade
from chains import forward, log_densities
from hmmlearn.hmm import GMMHMM
from numpy.testing import assert_allclose, assert_array_equal
from reference import quiet
from scipy import special, stats
from scipy_families import log_likelihood

import mixem
from mixem import Gamma, Markov, Mixture, Nested, Normal, PointMass, Sample
from mixem.models.residuals import quantile_residuals

DATA = Path(__file__).parents[1] / "data"
STAYS = [[0.95, 0.05], [0.1, 0.9]]


def interleaved(d, structure="full", seed=0):
    """A chain in which only the order of the rows tells which clusters belong together."""
    mean = np.random.default_rng(seed).normal(0, 8 / d**0.5, (2, 2, d))
    mean[..., 0] = [[0, 8], [4, 12]]
    shape = {"full": (2, 2, d, d), "diag": (2, 2, d), "tied": (d, d)}[structure]
    covariance = np.broadcast_to(np.ones(d) if structure == "diag" else np.eye(d), shape)
    return mixem.HiddenMarkov(
        Nested(Normal(structure), 2), [0.5, 0.5], STAYS, inner_weights=[[0.3, 0.7], [0.6, 0.4]],
        mean=mean, covariance=covariance,
    )  # fmt: skip


def test_the_published_optimum_from_every_seed():
    t = pd.read_csv(DATA / "speed.csv")
    for seed in range(20):
        fit = mixem.fit(
            Sample(t.rt, sequence=t.series), Nested(Normal(), 2), k=2, latent=Markov(), seed=seed
        )
        assert fit.log_likelihood == pytest.approx(-41.1847, abs=1e-3)  # hmmlearn's best of 8
        assert (fit.converged, fit.n_params) == (True, 13)


def test_a_step_of_em_is_that_of_hmmlearn():
    model = interleaved(2)
    x = model.sample(400, 0)[0]
    peer = GMMHMM(2, 2, covariance_type="full", n_iter=1, init_params="")
    peer.startprob_, peer.transmat_ = model.initial.copy(), model.transition.copy()
    peer.weights_, peer.means_, peer.covars_ = (values.copy() for values in model.params.values())
    assert model.logpdf(x).sum() == pytest.approx(peer.score(x))
    assert_allclose(model.posterior(x), peer.predict_proba(x), atol=1e-9)
    assert_array_equal(model.predict(x), peer.predict(x))
    peer.fit(x)
    stepped = quiet(mixem.fit, x, init=model, method="em", max_iter=1).model
    assert_allclose(stepped.transition, peer.transmat_)
    assert_allclose(stepped.params["inner_weights"], peer.weights_)
    assert_allclose(stepped.params["mean"], peer.means_)


@pytest.mark.parametrize(("d", "structure"), [(1, "full"), (2, "tied"), (5, "full"), (9, "diag")])
@pytest.mark.parametrize("seed", range(4))
def test_the_default_call_finds_which_clusters_belong_together(d, structure, seed):
    model = interleaved(d, structure, seed)
    x = model.sample(800, seed)[0]
    fit = mixem.fit(x, model.family, k=2, latent=Markov(), seed=seed)
    assert fit.log_likelihood > mixem.fit(x, init=model).log_likelihood - 3  # the first state's
    assert_allclose(fit.model.params["mean"], model.params["mean"], atol=0.6)  # so they are sorted


@pytest.mark.parametrize("name", [n for n in CASES if n not in ("nested", "noisy")])
def test_every_inner_family_with_labels(name):
    """Each class is a mixture of its own, so its fit can be checked without any nesting."""
    case = CASES[name]
    sample = remade(case.sample(400), label=np.arange(400) % 2)
    fit = quiet(mixem.fit, sample, Nested(case.model.family, 2), k=2)
    assert fit.log_likelihood == pytest.approx(log_likelihood(fit.model, sample), abs=1e-6)
    assert fit.model.logpdf(sample).sum() == pytest.approx(fit.log_likelihood, abs=1e-6)
    pooled = quiet(mixem.fit, remade(sample, label=None), init=case.model)
    assert fit.log_likelihood > pooled.log_likelihood + 400 * np.log(0.5) - 1e-3
    assert Mixture(fit.model.family, fit.model.weights, **fit.model.params) == fit.model
    assert fit.summary()
    fields = {field: getattr(sample, field) for field in case.fields}
    if "multinomial" in name:
        fields = {"trials": 20}
    assert fit.model.sample(400, 0, **fields)[0].shape == sample.x.shape


def test_a_state_without_zeros_is_on_the_boundary():
    model = mixem.HiddenMarkov(
        Nested([PointMass(0), Gamma()]), [0.5, 0.5], STAYS, inner_weights=[[0.3, 0.7], [0, 1]],
        shape=[[2], [30]], scale=[[1], [1]],
    )  # fmt: skip
    x, states = model.sample(600, 0)
    fit = mixem.fit(Sample(x, label=states), model.family, k=2, latent=Markov())
    assert (fit.converged, "inner_weights[1,0]" in fit.message) == (True, True)
    share, n = (x[states == 0] == 0).mean(), (states == 0).sum()
    assert_allclose(fit.model.params["inner_weights"][:, 0], [share, 0], atol=1e-6)
    errors = quiet(mixem.standard_errors, fit)["inner_weights"]
    assert_allclose(errors, [[np.sqrt(share * (1 - share) / n)] * 2, [np.nan] * 2], rtol=1e-4)
    logs = forward(log_densities(model, Sample(x)), model.initial, model.transition)[0]
    assert_allclose(model.logpdf(x), logs)
    assert stats.kstest(quantile_residuals(model, x, 0), "norm").pvalue > 0.01


def test_an_inner_component_on_ties_is_degenerate():
    rng = np.random.default_rng(0)
    x = np.r_[rng.normal(size=200), np.full(60, 3.0), rng.normal(rng.choice([8, 14], 200))]
    sample = Sample(x, label=np.repeat([0, 1], [260, 200]))
    with pytest.warns(mixem.DegenerateWarning, match="component 0"):
        fit = mixem.fit(sample, Nested(Normal(), 2), k=2)
    assert np.isfinite(fit.log_likelihood)
    assert_allclose(fit.model.params["mean"][..., 0], [[0, 3], [8, 14]], atol=0.3)


def test_an_empty_inner_component_is_named():
    start = Mixture(
        Nested(mixem.Poisson(), 2), [1.0], inner_weights=[[0.5, 0.5]], rate=[[3.0, 500.0]]
    )
    with pytest.warns(mixem.DegenerateWarning, match="an inner component has no rows"):
        mixem.fit(np.random.default_rng(0).poisson(3, 200), init=start)


def test_a_few_close_rows_make_no_inner_component():
    """Of many starts, some find two or three rows that happen to lie close."""
    for seed in range(10):
        x = np.random.default_rng(seed).normal(np.repeat([0, 6], 60))
        sample = Sample(x, label=np.repeat([0, 1], 60))
        fit = quiet(mixem.fit, sample, Nested(Normal(), 2), k=2, n_init=60)
        assert fit.model.params["covariance"].min() > 1e-4


def test_inner_components_that_begin_alike_part():
    x = np.random.default_rng(0).normal(np.tile([0, 6], 200))
    start = Mixture(
        Nested(Normal(), 2), [1.0], inner_weights=[[0.5, 0.5]], mean=[[3, 3]], covariance=[[9, 9]]
    )
    fit = mixem.fit(x, init=start)
    assert fit.log_likelihood == pytest.approx(mixem.fit(x, k=2).log_likelihood, abs=1e-3)


def test_a_scale_mixture_with_fixed_means():
    rng = np.random.default_rng(0)
    x = rng.normal(0, rng.choice([1, 5], 1000))
    fit = mixem.fit(x, Nested(Normal(), 2), k=1, fixed={"mean": np.zeros((1, 2, 1))})
    flat = mixem.fit(x, k=2, fixed={"mean": np.zeros((2, 1))})
    assert (fit.n_params, fit.bic) == (3, pytest.approx(flat.bic, abs=1e-3))


def test_labels_do_not_switch_in_the_bootstrap():
    model = interleaved(1)
    fit = mixem.fit(model.sample(1000, 0)[0], model.family, k=2, latent=Markov())
    errors = quiet(mixem.bootstrap, fit, replicates=100, kind="parametric").standard_errors
    wanted = quiet(mixem.standard_errors, fit)
    for name in fit.model.params:
        assert_allclose(errors[name], wanted[name], rtol=0.35)
    swapped = {name: values[None, :, ::-1] for name, values in fit.model.params.items()}
    both = {
        name: np.r_[values[None] * 1.01, swapped[name]] for name, values in fit.model.params.items()
    }
    for name, values in model.family._turned_to(both, fit.model.params).items():
        assert_array_equal(values[1], fit.model.params[name])


def test_it_is_the_flat_mixture():
    params = interleaved(2).params
    model = Mixture(Nested(Normal(), 2), [0.2, 0.8], **params)
    flat = Mixture(
        Normal(), (model.weights[:, None] * params["inner_weights"]).ravel(),
        mean=params["mean"].reshape(4, 2), covariance=params["covariance"].reshape(4, 2, 2),
    )  # fmt: skip
    x = flat.sample(50, 0)[0]
    x[::3, 0] = x[::4, 1] = np.nan
    assert_allclose(model.logpdf(x), flat.logpdf(x), atol=1e-12)
    assert_allclose(model.posterior(x), flat.posterior(x).reshape(-1, 2, 2).sum(axis=2), atol=1e-12)
    assert_allclose(model.impute(x), flat.impute(x))
    assert_allclose(quantile_residuals(model, x, 0), quantile_residuals(flat, x, 0))
    levels, grid = [0.01, 0.3, 0.9], np.linspace(-9, 9, 7)
    for ours, theirs in [
        (model.marginal([0]), flat.marginal([0])),
        (model.conditional({0: 5.0}), flat.conditional({0: 5.0})),
    ]:
        assert_allclose(ours.cdf(grid), theirs.cdf(grid))
        assert_allclose(ours.ppf(levels), theirs.ppf(levels))
    one = Mixture(model.family, [0.5, 0.5], **interleaved(1).params)
    logs = special.logit(one.posterior(boundaries := one.boundaries())[:, 0])
    assert len(boundaries) == 3
    assert_allclose(logs, 0, atol=1e-6)


def test_files_and_pickles(tmp_path):
    hurdle = Mixture(
        Nested([PointMass(0), Gamma()]), [0.4, 0.6], inner_weights=[[0.3, 0.7], [0, 1]],
        shape=[[2], [30]], scale=[[1], [1]],
    )  # fmt: skip
    for model in interleaved(2, "tied"), hurdle:
        mixem.save(model, path := tmp_path / "model.json")
        assert '"version": 3' in path.read_text()
        assert mixem.load(path) == model == pickle.loads(pickle.dumps(model))
    assert mixem.load(DATA / "model-v3-nested.json") == hurdle


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Nested(Normal()), "needs k"),
        (lambda: Nested(Normal(), 0), "k must"),
        (lambda: Nested([Normal(), Gamma()], 3), "a list of 2"),
        (lambda: Nested(Nested(Normal(), 2), 2), "within Nested"),
        (lambda: Nested([mixem.Poisson(), Normal()]), "counts with continuous"),
        (lambda: mixem.fit(Sample([1, 2], upper=[1, 3]), Nested(Normal(), 2)), "upper"),
        (
            lambda: Mixture(
                Nested(mixem.Poisson(), 2), [1], inner_weights=[[0.5, 0.5]], rate=[1, 2]
            ),
            r"rate must begin with \(1, 2\)",
        ),
    ],
)
def test_refusals(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()

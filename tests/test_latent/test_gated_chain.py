"""Chains whose transitions depend on concomitants, against recursions in plain NumPy."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from c_plans import FromC
from cases import CASES, remade
from chains import log_densities, series_of
from numpy.testing import assert_allclose, assert_array_equal
from reference import quiet
from scipy import special, stats

import mixem
from mixem import Markov, Sample

DATA = Path(__file__).parents[1] / "data"
SPEED = pd.read_csv(DATA / "speed.csv")
TRIALS = Sample(SPEED.rt, concomitants=SPEED.payoff, sequence=SPEED.series)
FIT = mixem.fit(TRIALS, k=2, latent=Markov(), tol=1e-9)


@np.errstate(divide="ignore")
def recursions(logs, initial, coef, z):
    """Of one series: each row's log-density, the filter, the smoother and the likeliest path."""
    logits = coef[..., 0] + np.einsum("tq,ijq->tij", np.nan_to_num(z), coef[..., 1:])
    moves, n = special.log_softmax(logits, axis=2), len(logs)
    forward, backward, best = (np.zeros(logs.shape) for _ in range(3))
    forward[0] = best[0] = np.log(initial) + logs[0]
    for t in range(1, n):
        forward[t] = logs[t] + np.logaddexp.reduce(forward[t - 1][:, None] + moves[t])
        best[t] = logs[t] + (best[t - 1][:, None] + moves[t]).max(axis=0)
        later = moves[n - t] + logs[n - t] + backward[n - t]
        backward[n - t - 1] = np.logaddexp.reduce(later, axis=1)
    path = [best[-1].argmax()]
    for t in range(n - 1, 0, -1):
        path.append((best[t - 1] + moves[t][:, path[-1]]).argmax())
    by_row = np.diff(np.logaddexp.reduce(forward, axis=1), prepend=0)
    return by_row, special.softmax(forward, 1), special.softmax(forward + backward, 1), path[::-1]


def expected(model, sample, coef=None):
    coef, z = model.transition_coef if coef is None else coef, sample.concomitants
    logs = log_densities(model, remade(sample, concomitants=None))
    found = [np.empty((len(sample), *shape)) for shape in [(), (model.k,), (model.k,), ()]]
    for rows in series_of(sample):
        our_value = recursions(logs[rows], model.initial, coef, z[rows])
        for whole, part in zip(found, our_value, strict=True):
            whole[rows] = part
    return found


def log_likelihood(model, sample, coef=None):
    return sample._weights @ expected(model, sample, coef)[0]


def simulated(n, k=3, seed=0, allowed=True, shift=0.0):
    rng = np.random.default_rng(seed)
    z = rng.normal(size=(n, 2))
    logits = np.einsum("tq,ijq->tij", z, rng.normal(0, 0.7, (k, k, 2))) + 2 * np.eye(k)
    moves, states = special.softmax(np.where(allowed, logits, -np.inf), axis=2), [0]
    for t in range(1, n):
        states.append(rng.choice(k, p=moves[t, states[-1]]))
    return rng.normal(3.0 * np.array(states)), z + shift, np.array(states)


def assert_is_an_optimum(fit, sample):
    model, rng = fit.model, np.random.default_rng(0)
    assert fit.log_likelihood == pytest.approx(log_likelihood(model, sample), abs=1e-7)
    step = 1e-3 * rng.normal(size=model.transition_coef.shape)
    for way in (1, -1):
        moved = log_likelihood(model, sample, model.transition_coef + way * step)
        assert moved < fit.log_likelihood + 1e-6


def test_the_published_optimum_from_every_seed():
    for seed in range(20):
        fit = mixem.fit(TRIALS, k=2, latent=Markov(), seed=seed)
        assert fit.log_likelihood == pytest.approx(-38.1219, abs=1e-3)  # depmixS4's
        assert (fit.converged, fit.n_params) == (True, 9)


def test_elk_with_a_mass_at_zero():
    t = pd.read_csv(DATA / "elk.csv")
    sample = Sample(t[["step", "angle"]], concomitants=t.dist_water, sequence=t.ID)
    step = mixem.Nested([mixem.PointMass(0), mixem.Gamma()])
    family = mixem.Independent([("step", step), ("angle", mixem.VonMises())])
    for seed in range(20):
        fit = mixem.fit(sample, family, k=2, latent=Markov(), seed=seed)
        assert fit.log_likelihood == pytest.approx(-1887.44559, abs=1e-3)
        assert (fit.converged, fit.n_params) == (True, 15)


RING = np.eye(3, dtype=bool) | np.eye(3, k=1, dtype=bool) | np.eye(3, k=-2, dtype=bool)


@pytest.mark.parametrize("allowed", [None, RING, ~np.eye(3, dtype=bool)])
@pytest.mark.parametrize("extras", [False, True])
def test_every_member_agrees_with_the_recursions(allowed, extras):
    x, z, states = simulated(300, allowed=True if allowed is None else allowed)
    rows, fields = np.arange(300), {}
    if extras:
        x[rows % 11 == 3], z[[0, 100, 200]] = np.nan, np.nan
        fields = {"sequence": rows // 100, "weight": 1 + rows // 100}
        fields["label"] = np.where(rows % 17 == 0, states, -1)
    sample = Sample(x, concomitants=z, **fields)
    fit = mixem.fit(sample, k=3, latent=Markov(allowed=allowed), tol=1e-8)
    model, moves = fit.model, 9 if allowed is None else allowed.sum()
    assert fit.n_params == 6 + 2 + 3 * (moves - 3)
    assert_is_an_optimum(fit, sample)
    for name, values in zip(
        ["logpdf", "filter", "posterior", "predict"], expected(model, sample), strict=True
    ):
        assert_allclose(getattr(model, name)(sample), values, atol=1e-9, err_msg=name)
    known, coef = ~np.isnan(z[:, 0]), model.transition_coef
    center = np.average(z[known], axis=0, weights=sample._weights[known])
    assert_allclose(model.transition, special.softmax(coef[..., 0] + coef[..., 1:] @ center, 1))
    assert_allclose(model.weights @ model.transition, model.weights)
    if allowed is None or allowed[0, 0]:
        assert not coef[range(3), range(3)].any()


@pytest.mark.parametrize("name", CASES)
def test_every_family(name):
    case = CASES[name]
    sample, labels = case.labelled(120)
    z = np.random.default_rng(0).normal(0.5 * labels)
    sample = remade(sample, concomitants=z, sequence=np.arange(120) // 60)
    fit = quiet(mixem.fit, sample, init=case.model, latent=Markov(), tol=1e-7)
    assert_is_an_optimum(fit, sample)


@pytest.mark.parametrize("method", ["em", "squarem", "quasi-newton"])
def test_every_method(method):
    fit = mixem.fit(TRIALS, k=2, latent=Markov(), method=method, max_iter=3000)
    assert fit.log_likelihood == pytest.approx(FIT.log_likelihood, abs=1e-3)


def test_errors_are_those_of_the_hessian():
    covariance = quiet(mixem.parameter_covariance, FIT)
    names = [n for n in covariance.names if n.startswith(("transition_coef", "mean", "cov"))]
    places = [covariance.names.index(name) for name in names]
    matrix, model = covariance.matrix[np.ix_(places, places)], FIT.model
    entries = [model._layout.names().index(name) for name in names]
    assert len(names) == 8
    for seed in range(3):
        a = np.random.default_rng(seed).normal(size=8) / np.sqrt(matrix.diagonal())
        step = np.zeros(model._layout.size)
        step[entries] = matrix @ a * 0.02 / np.sqrt(a @ matrix @ a)
        values = [
            log_likelihood(model._with(_theta=model._theta + way * step), TRIALS)
            for way in (1, 0, -1)
        ]
        assert (2 * values[1] - values[0] - values[2]) / 0.02**2 == pytest.approx(1, abs=2e-3)
    # By the delta method, for the probability of leaving state 0 at the mean payoff.
    gradient = model.transition[0].prod() * np.array([1, SPEED.payoff.mean()])
    part = [names.index(f"transition_coef[0,1,{j}]") for j in (0, 1)]
    wanted = np.sqrt(gradient @ matrix[np.ix_(part, part)] @ gradient)
    assert_allclose(quiet(mixem.standard_errors, FIT)["transition"][0], wanted, rtol=1e-4)


def test_the_origin_and_the_unit_of_a_concomitant_do_not_matter():
    sample = remade(TRIALS, concomitants=1e6 + 1e3 * SPEED.payoff)
    fit = mixem.fit(sample, k=2, latent=Markov(), tol=1e-9)
    assert fit.log_likelihood == pytest.approx(FIT.log_likelihood, abs=1e-6)
    assert_allclose(
        1e3 * fit.model.transition_coef[..., 1], FIT.model.transition_coef[..., 1], 1e-3
    )


def test_a_constant_concomitant_gives_the_plain_chain():
    plain = mixem.fit(remade(TRIALS, concomitants=None), k=2, latent=Markov())
    with pytest.warns(mixem.DegenerateWarning, match="transition_coef.*constant or linearly"):
        fit = mixem.fit(remade(TRIALS, concomitants=np.full(439, 3.0)), k=2, latent=Markov())
    assert (fit.n_params, fit.bic) == (plain.n_params, pytest.approx(plain.bic, abs=1e-3))
    assert_allclose(fit.model.transition, plain.model.transition, atol=1e-3)


def test_a_move_that_is_never_made_is_on_the_boundary():
    x, z, states = simulated(600, allowed=RING)
    sample = Sample(x, concomitants=z, label=states)
    fit = mixem.fit(sample, k=3, latent=Markov())
    assert fit.converged
    assert "boundary" in fit.message
    assert np.isfinite(fit.model.transition_coef).all()
    ring = mixem.fit(sample, k=3, latent=Markov(allowed=RING))
    assert fit.log_likelihood == pytest.approx(ring.log_likelihood, abs=1e-3)
    errors = quiet(mixem.standard_errors, fit)["transition_coef"]
    assert np.isnan(errors[~RING]).all()
    assert_allclose(errors[RING], quiet(mixem.standard_errors, ring)["transition_coef"][RING], 1e-2)


def test_separation_is_named():
    rng = np.random.default_rng(0)
    z = pd.DataFrame({"switch": rng.random(400) < 0.1, "noise": rng.normal(size=400)}).astype(float)
    sample = Sample(rng.normal(8 * (z.switch.cumsum() % 2)), concomitants=z)
    with pytest.warns(mixem.DegenerateWarning, match="'switch'.* separate the moves"):
        fit = mixem.fit(sample, k=2, latent=Markov())
    assert np.isfinite(fit.model.transition_coef).all()


def test_only_a_first_row_may_lack_its_concomitants():
    z = SPEED.payoff.mask(SPEED.series != SPEED.series.shift())
    fit = mixem.fit(remade(TRIALS, concomitants=z), k=2, latent=Markov())
    assert fit.log_likelihood == pytest.approx(FIT.log_likelihood, abs=1e-3)
    with pytest.raises(ValueError, match=r"concomitants must be finite.*row 1\b"):
        Sample([1, 2, 3], concomitants=[np.nan, np.nan, 1])
    with pytest.raises(ValueError, match="must be finite, unless in the first row of a chain"):
        mixem.fit(Sample([1, 2, 3, 9], concomitants=[np.nan, 2, 1, 0]), k=2)


def test_draws_have_uniform_residuals_and_the_same_coefficients():
    z = np.random.default_rng(0).uniform(0, 0.8, 20_000)
    x, _ = FIT.model.sample(20_000, 1, concomitants=z)
    sample = Sample(x, concomitants=z)
    fit = mixem.fit(sample, k=2, latent=Markov())
    assert stats.kstest(fit.residuals(), "norm").pvalue > 0.01
    errors = quiet(mixem.standard_errors, fit)["transition_coef"]
    assert (abs(fit.model.transition_coef - FIT.model.transition_coef) <= 4 * errors).all()


def test_starts_and_fixed_coefficients():
    plain = mixem.fit(remade(TRIALS, concomitants=None), k=2, latent=Markov())
    start = quiet(mixem.fit, TRIALS, init=plain.model, max_iter=0)
    assert start.log_likelihood == pytest.approx(plain.log_likelihood, abs=1e-9)
    for latent in (None, Markov()):
        again = mixem.fit(TRIALS, init=FIT.model, latent=latent, fixed=["transition_coef"])
        assert_array_equal(again.model.transition_coef, FIT.model.transition_coef)
        assert (again.n_params, again.log_likelihood) == (5, pytest.approx(FIT.log_likelihood))
    test = quiet(mixem.likelihood_ratio_test, plain, FIT, replicates=0)
    assert test.df == 2


def test_batches_chunks_threads_and_plans_agree():
    samples = [Sample(x, concomitants=z) for x, z, _ in (simulated(150, 2, s) for s in range(4))]
    fits = quiet(mixem.fit_many, samples, k=2, latent=Markov())
    for sample, found, posterior in zip(samples, fits, fits.posterior(), strict=True):
        assert quiet(mixem.fit, sample, k=2, latent=Markov(), threads=1).model == found.model
        assert_allclose(posterior, found.model.posterior(sample), atol=1e-12)
    pieces = [remade(TRIALS, rows) for rows in series_of(TRIALS)]
    chunked = mixem.fit(mixem.Chunks(lambda: iter(pieces)), init=FIT.model)
    assert chunked.log_likelihood == pytest.approx(FIT.log_likelihood, abs=1e-6)
    plan = mixem.Plan(mixem.Normal(), 2, latent=Markov())
    status, parameters, _ = FromC(plan, samples[0], may_take_gil=True).fit(samples[0])
    assert (status, parameters.tolist()) == (0, plan.parameters(fits[0].model).tolist())


def test_the_bootstrap_agrees_with_the_information():
    x, z, _ = simulated(1500, 2)
    fit = mixem.fit(Sample(x, concomitants=z), k=2, latent=Markov())
    errors = quiet(mixem.bootstrap, fit, replicates=100, kind="parametric").standard_errors
    wanted = quiet(mixem.standard_errors, fit)
    for name in ("transition_coef", "transition"):
        assert_allclose(errors[name], wanted[name], rtol=0.3)


def test_files_and_pickles(tmp_path):
    t = SPEED.assign(high=np.where(SPEED.payoff > 0.3, "yes", "no"))
    sample = Sample(t.rt, concomitants=t[["high"]], sequence=t.series)
    for model, rows in (FIT.model, TRIALS), (mixem.fit(sample, k=2, latent=Markov()).model, sample):
        mixem.save(model, path := tmp_path / "model.json")
        assert '"version": 3' in path.read_text()
        for back in mixem.load(path), pickle.loads(pickle.dumps(model)):
            assert back == model
            assert_array_equal(back.logpdf(rows), model.logpdf(rows))
    saved = mixem.load(DATA / "model-v3-transitions.json")
    assert saved.logpdf(TRIALS).sum() == pytest.approx(-38.1219, abs=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"latent": Markov(stationary=True)}, "no stationary distribution"),
        ({"method": "stochastic"}, "not for transitions with concomitants"),
        ({"prior": mixem.Prior(concentration=3)}, "cannot have a prior"),
        ({"init": FIT.model, "fixed": ["transition"]}, "fix transition_coef"),
        ({"equal": ["transition_coef"]}, "transition_coef"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        mixem.fit(TRIALS, k=2, **{"latent": Markov()} | options)


def test_members_need_the_concomitants():
    with pytest.raises(ValueError, match="transitions need concomitants"):
        FIT.model.predict(SPEED.rt)
    for method in FIT.model.forecast, FIT.model.after:
        with pytest.raises(ValueError, match="concomitants of later rows"):
            method(remade(TRIALS, slice(9)))
    plain = mixem.fit(remade(TRIALS, concomitants=None), k=2, latent=Markov())
    with pytest.raises(ValueError, match="does not go with concomitants"):
        plain.model.predict(TRIALS)


@pytest.mark.parametrize("stationary", [False, True])
def test_after_carries_a_filter_on(stationary):
    x = SPEED.rt.to_numpy()
    model = later = mixem.fit(x, k=2, latent=Markov(stationary=stationary)).model
    logs = []
    for piece in np.array_split(x, [0, 1, 2, 50, 300]):
        logs += later.logpdf(piece).tolist()
        later = later.after(piece)
    assert_allclose(logs, model.logpdf(x), atol=1e-12)
    assert_allclose(later.initial, model.forecast(x).weights)
    assert_allclose(later.weights, model.weights)

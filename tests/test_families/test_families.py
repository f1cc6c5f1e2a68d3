"""One suite of properties, over every family."""

import pickle

import numpy as np
import pytest
from cases import CASES, remade
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import METHODS, STRATEGIES, assert_models_close, assert_same_fit, quiet, quiet_fit
from scipy import special
from scipy_families import log_joint, log_likelihood

import mixem
from mixem.families import FAMILIES
from mixem.inference.convergence import problem_at

seeds = st.integers(0, 9999)


@pytest.fixture(params=CASES, scope="module")
def case(request):
    return CASES[request.param]


def is_own(case):
    return type(case.model.family).__module__ == "cases"


def is_smooth(case):
    return type(case.model.family).__name__ != "Laplace"


def with_gaps(case, sample, seed=0):
    """Single cells where the family takes them, and always a whole row."""
    x = sample.x.copy()
    if "missing" in case.model.family._takes:
        x[np.random.default_rng(seed).random(x.shape) < 0.15] = np.nan
    x[3] = np.nan
    return remade(sample, x=x)


def test_every_registered_family_has_a_case():
    assert set(FAMILIES) - set(CASES) == {"mixed-regression"}  # which needs groups: test_growth.py


@settings(max_examples=3)
@given(seeds)
def test_the_density_equals_scipys(case, seed):
    model, complete = case.model, case.sample(40, seed)
    for sample in (complete, with_gaps(case, complete, seed)):
        joint = log_joint(model, sample)
        np.testing.assert_allclose(model.logpdf(sample), special.logsumexp(joint, 1), atol=1e-11)
        np.testing.assert_allclose(model.posterior(sample), special.softmax(joint, 1), atol=1e-11)
        np.testing.assert_array_equal(model.predict(sample), joint.argmax(axis=1))


def test_every_instruction_set_gives_the_same_steps(case, isa):
    sample = with_gaps(case, case.sample(300))
    for data in (sample, case.sample(300)):
        fit = quiet_fit(data, init=case.model, method="em", tol=0, max_iter=2)
        assert fit.log_likelihood == pytest.approx(log_likelihood(fit.model, data), abs=1e-9)
        assert fit.trace[0] < fit.trace[1] <= fit.trace[2] + 1e-9


def test_sampling_then_fitting_recovers_the_parameters(case):
    truth, sample = case.model, case.sample(12_000)
    fit = mixem.fit(sample, truth.family, 2)
    assert fit.converged
    assert fit.n_params == truth.n_params
    # Twice the gain over the truth is chi-squared.
    assert 0 < 2 * (fit.log_likelihood - log_likelihood(truth, sample)) < 15 + 2 * fit.n_params
    np.testing.assert_allclose(fit.model.weights, truth.weights, atol=0.03)
    for name, values in truth.params.items():
        found = fit.model.params[name]
        if name == "loadings":
            found = found * np.sign(found[:, :1])
        np.testing.assert_allclose(found, values, rtol=0.2, atol=0.08, err_msg=name)


@settings(max_examples=3)
@given(seeds, st.sampled_from(STRATEGIES), st.sampled_from(METHODS[:-1]), st.booleans())
def test_the_objective_never_falls(case, seed, init, method, gaps):
    sample = with_gaps(case, case.sample(150, seed), seed) if gaps else case.sample(150, seed)
    method = "em" if method == "scoring" and not is_smooth(case) else method
    options = {"init": init, "n_init": 1, "seed": seed, "max_iter": 12}
    fit = quiet_fit(sample, case.model.family, 2, method=method, **options)
    assert fit.status != "failed"
    assert fit.status == "degenerate" or (np.diff(fit.trace) > -1e-9).all()
    assert fit.log_likelihood == pytest.approx(log_likelihood(fit.model, sample), abs=1e-6)


@settings(max_examples=2)
@given(seeds)
def test_weights_equal_repetition(case, seed):
    sample, weight = case.sample(80, seed), np.random.default_rng(seed).integers(0, 4, 80)
    options = {"init": case.model, "method": "em", "tol": 0, "max_iter": 4}
    weighted = quiet_fit(remade(sample, weight=weight), **options)
    repeated = quiet_fit(remade(sample, np.arange(80).repeat(weight)), **options)
    assert_models_close(weighted.model, repeated.model, 1e-7)
    assert weighted.bic == pytest.approx(repeated.bic, rel=1e-11)


@pytest.mark.parametrize("gaps", [False, True])
def test_the_score_is_scipys_slope_and_vanishes_at_the_optimum(case, gaps):
    if not is_smooth(case):
        pytest.skip("a likelihood with corners")
    sample = with_gaps(case, case.sample(300)) if gaps else case.sample(300)
    at_truth = quiet_fit(sample, init=case.model, max_iter=0)
    for fit in (at_truth, mixem.fit(sample, init=case.model, tol=1e-10)):
        problem, point = problem_at(fit)
        units, density = problem.steps.scales(point), problem.steps.density
        noise = np.random.default_rng(0).normal(size=units.shape) / np.where(units, units, np.inf)
        step = problem.precondition(point, noise) * 1e-3
        ahead, behind = (problem.repair(point, point.theta + way * step) for way in (1, -1))
        values = []
        for theta in (ahead, behind):
            model = fit.model._with(_theta=density.public(theta)[0])
            values.append(log_likelihood(model, sample))
        slope = (values[0] - values[1]) / 1e-3
        derivative = np.vdot(problem.score(point), ahead - behind) / 1e-3
        if fit is not at_truth:
            assert abs(slope) < 1e-5
            assert abs(derivative) < 1e-5
        elif getattr(fit.model.family, "covariance", "") != "VEV":  # whose score is the EM step's
            assert derivative == pytest.approx(slope, rel=1e-4)


def test_solvers_agree(case):
    sample = case.sample(200)
    best = mixem.fit(sample, init=case.model, tol=1e-9).log_likelihood
    for method in METHODS:
        if method == "stochastic":
            method = mixem.solvers.Stochastic(iterations=4)
        if method == "scoring" and not is_smooth(case):
            with pytest.raises(ValueError, match="needs a score"):
                mixem.fit(sample, init=case.model, method=method)
            continue
        fit = mixem.fit(sample, init=case.model, method=method)
        assert fit.log_likelihood == pytest.approx(best, abs=2e-4), method


def test_save_load_and_pickle_keep_every_bit(case, tmp_path):
    sample = case.sample(100)
    fit = quiet_fit(sample, case.model.family, 2, n_init=1, max_iter=3)
    model = fit.model
    copies = [pickle.loads(pickle.dumps(fit)).model]
    copies.append(mixem.Mixture(model.family, model.weights, **model.params))
    if is_own(case):
        with pytest.raises(TypeError, match="pickled, not saved"):
            mixem.save(model, tmp_path / "model.json")
    else:
        mixem.save(model, tmp_path / "model.json")
        copies.append(mixem.load(tmp_path / "model.json"))
    for copy in copies:
        assert copy == model
        assert copy.n_params == model.n_params
        np.testing.assert_array_equal(copy.logpdf(sample), model.logpdf(sample))
    assert "weight" in fit.summary()


def test_values_outside_the_support_are_refused_with_row_and_column(case):
    clean = case.sample(50)
    for value in {np.inf, case.outside} - {None}:
        x = clean.x.copy()
        x[17, -1] = value
        sample, where = remade(clean, x=x), f"row 17, column {x.shape[1] - 1} is {float(value)}"
        with pytest.raises(ValueError, match=where):
            mixem.fit(sample, case.model.family, 2)
        with pytest.raises(ValueError, match=where):
            case.model.predict(sample)
        if value < np.inf:
            assert np.isneginf(case.model.logpdf(sample)).nonzero()[0].tolist() == [17]
        options = {"init": case.model, "method": "em", "tol": 0, "max_iter": 2}
        removed = quiet_fit(remade(sample, weight=np.arange(50) != 17), **options)
        assert_models_close(
            removed.model, quiet_fit(remade(sample, np.arange(50) != 17), **options).model, 1e-8
        )


def test_a_batch_gives_each_set_its_own_fit_on_any_threads(case):
    samples = [case.sample(n, n) for n in (150, 90)]
    options = {"n_init": 2, "max_iter": 30}
    fits = quiet(mixem.fit_many, samples, case.model.family, 2, threads=1, **options)
    assert_same_fit(fits[1], quiet_fit(samples[1], case.model.family, 2, threads=2, **options))
    np.testing.assert_array_equal(fits.logpdf()[1], fits[1].model.logpdf(samples[1]))


def test_fixed_parameters_keep_their_bits_and_the_rest_is_optimal(case):
    truth, sample = case.model, case.sample(200)
    choices = [{name: True} for name in truth.params] if is_smooth(case) else []
    choices.append({name: [False, True] for name in truth.params})
    if isinstance(truth.family, mixem.BetaBinomial):  # whose a and b go together
        choices = choices[-1:]
    for fixed in choices[:-1] if "VEV" in repr(truth) or "shared" in repr(truth) else choices:
        fit = mixem.fit(sample, init=truth, fixed=fixed, tol=1e-7)
        slow = mixem.fit(sample, init=truth, fixed=fixed, method="em", tol=1e-5)
        assert slow.log_likelihood == pytest.approx(fit.log_likelihood, abs=1e-4), fixed
        assert fit.log_likelihood == pytest.approx(log_likelihood(fit.model, sample), abs=1e-8)
        assert fit.n_params < truth.n_params or fixed == {"df": True}
        for name in set(fixed) - ({"scale_0"} if len(fixed) > 1 else set()):  # of component 0
            np.testing.assert_array_equal(fit.model.params[name][-1], truth.params[name][-1])


def test_labels_of_every_type_enter_the_likelihood(case):
    sample, components = case.labelled(200)
    label = np.where(np.arange(200) < 80, components, -1)
    sample = remade(sample, label=label, stratified=np.arange(200) < 30)
    fit = mixem.fit(sample, case.model.family, 2)
    assert fit.log_likelihood == pytest.approx(log_likelihood(fit.model, sample), abs=1e-8)
    assert fit.log_likelihood == pytest.approx(fit.model.logpdf(sample).sum(), abs=1e-8)
    assert fit.log_likelihood > log_likelihood(case.model, sample)
    np.testing.assert_allclose(
        fit.model.posterior(sample)[30:].mean(0), fit.model.weights, atol=1e-3
    )


def test_the_rate_of_convergence_is_that_of_em(case):
    if not is_smooth(case):
        pytest.skip("a likelihood with corners")
    sample = case.sample(300)
    fit = mixem.fit(sample, init=case.model, tol=1e-12)
    rate = mixem.convergence_rate(fit).rate
    if rate > 0.05:
        steps = int(-9 / np.log(rate))  # after which only the slowest direction is left
        trace = quiet_fit(sample, init=case.model, method="em", tol=0, max_iter=steps).trace
        left = fit.log_likelihood - trace[-2:]
        assert np.sqrt(left[1] / left[0]) == pytest.approx(rate, abs=0.08)

"""Every solver, on every structure, and the stopping rule."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import (
    COVARIANCES,
    FAITHFUL,
    IRIS,
    METHODS,
    MONOTONE,
    assert_models_close,
    assert_same_fit,
    em_update,
    line_model,
    log_joint,
    log_likelihood,
    overlapping,
    quiet_fit,
    random_model,
)
from scipy import special

import mixem
from mixem.inference.convergence import problem_at
from mixem.solvers import Relaxed, Stochastic
from mixem.solvers.base import Run, Solver


@pytest.mark.parametrize("method", MONOTONE)
@settings(max_examples=12)
@given(
    st.integers(0, 999), st.integers(1, 4), st.integers(2, 4), st.sampled_from(COVARIANCES),
    st.sampled_from([None, "default"]),
)  # fmt: skip
def test_iterates_are_valid_and_never_fall(method, seed, d, k, covariance, prior):
    x = random_model(seed, d, k).sample(200, seed)[0]
    seen = []
    fit = quiet_fit(
        x, init=random_model(seed + 1, d, k, covariance), method=method, prior=prior, max_iter=25,
        callback=seen.append,
    )  # fmt: skip
    assert (np.diff(fit.trace) >= 0).all()
    for each in seen:
        mixem.Mixture(each.model.family, each.model.weights, **each.model.params)
    if fit.status != "degenerate":
        assert fit.log_likelihood == pytest.approx(log_likelihood(fit.model, x), rel=1e-10)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("covariance", COVARIANCES)
def test_solvers_agree_on_a_fixed_point_of_em(method, covariance):
    model = random_model(1, 2, 3, covariance, gap=4)
    x, weight = model.sample(800, 0)[0], np.resize([1.0, 2.5, 0.0], 800)
    fit = mixem.fit(mixem.Sample(x, weight=weight), init=model, method=method, tol=1e-8)
    plain = quiet_fit(mixem.Sample(x, weight=weight), init=model, method="em", tol=0, max_iter=1500)
    assert fit.log_likelihood == pytest.approx(plain.log_likelihood, abs=2e-8)
    assert_models_close(em_update(fit.model, x, weight), fit.model, 1e-5)


@pytest.mark.parametrize("covariance", COVARIANCES)
@pytest.mark.parametrize("prior", [None, mixem.Prior(concentration=3, shrinkage=2)])
def test_the_score_is_the_gradient(covariance, prior):
    model = random_model(0, 3, 3, covariance)
    fit = quiet_fit(model.sample(300, 0)[0], init=model, prior=prior, max_iter=0)
    problem, point = problem_at(fit)
    noise = np.random.default_rng(0).normal(size=point.theta.shape)
    direction = problem.precondition(point, noise)
    ahead, behind = (
        problem.evaluate(point.ids, point.theta + step * direction).objective
        for step in (1e-4, -1e-4)
    )
    assert np.vdot(problem.score(point), direction) == pytest.approx((ahead - behind) / 2e-4, 1e-6)


def test_scoring_uses_the_rows_own_gradients():
    x, model = overlapping(2, 200)
    problem, point = problem_at(quiet_fit(x, init=model, max_iter=0))
    direction = np.array([0.3, -0.3, 1, -2, 0.5, 0.7])
    ahead, behind = (
        special.logsumexp(log_joint(line_model(*np.split(theta, 3)), x), axis=1)
        for theta in point.theta + np.outer([1e-6, -1e-6], direction)
    )
    information = problem.empirical_information(point)[0]
    expected = np.sum(((ahead - behind) / 2e-6) ** 2)
    assert direction @ information @ direction == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("tol", [1e-2, 1e-5])
def test_tol_bounds_the_distance_to_the_optimum(method, tol):
    x, start = overlapping(2, seed=1)
    optimum = quiet_fit(x, init=start, method="em", tol=0, max_iter=4000).log_likelihood
    fit = mixem.fit(x, init=start, method=method, tol=tol)
    assert -1e-9 < optimum - fit.log_likelihood < 1.1 * tol


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("covariance", ["full", "tied"])
def test_equal_components_are_a_saddle_and_no_optimum(method, covariance):
    one = mixem.fit(FAITHFUL, mixem.Normal(covariance), 1).model
    spread = one.params["covariance"]
    twins = mixem.Mixture(
        one.family, [0.5, 0.5], mean=one.params["mean"].repeat(2, 0),
        covariance=spread if covariance == "tied" else spread.repeat(2, 0),
    )  # fmt: skip
    fit = mixem.fit(FAITHFUL, init=twins, method=method)
    assert fit.log_likelihood > -1141


@pytest.mark.parametrize("order", [[0, 0, 1, 1, 2, 2], [2, 2, 1, 1, 0, 0], [1, 0, 2, 0, 2, 1]])
@pytest.mark.parametrize("family", [mixem.Poisson(), mixem.Normal("tied")], ids=repr)
def test_a_saddle_is_found_among_several_pairs_of_equal_components(family, order):
    # Only the highest pair covers two clusters. The others gain nothing by parting.
    narrow = np.r_[np.tile([1, 2, 3], 100), np.tile([99, 100, 101], 100)]
    x = np.r_[narrow, np.random.default_rng(0).poisson(np.repeat([400, 500], 200))]
    means = np.array([2, 100, x[600:].mean()])[order]
    params = {"rate": means} if family == mixem.Poisson() else {"mean": means, "covariance": 900}
    fit = mixem.fit(x, init=mixem.Mixture(family, np.full(6, 1 / 6), **params))
    found = np.sort(fit.model.params[family.parameters[0]].ravel())
    assert abs(found - 400).min() < 15
    assert abs(found - 500).min() < 15


@pytest.mark.parametrize("method", METHODS)
def test_a_tol_below_rounding_ends(method):
    assert mixem.fit(IRIS, k=3, method=method, tol=1e-300).converged


@pytest.mark.parametrize("method", METHODS)
def test_no_tol_runs_every_iteration(method):
    fit = quiet_fit(FAITHFUL, k=2, n_init=1, method=method, tol=0, max_iter=130)
    assert (fit.n_iter, round(fit.log_likelihood, 5)) == (130, -1130.26396)


def test_auto_needs_far_fewer_sweeps_than_em():
    def passes(method):
        problems = (overlapping(1.5, seed=seed) for seed in range(5))
        return np.array([quiet_fit(x, init=s, method=method).n_passes for x, s in problems])

    assert np.median(passes("em") / passes("auto")) > 30


def test_a_relaxed_step_is_that_multiple_of_the_em_step():
    x, start = overlapping(2)
    near = quiet_fit(x, init=start, method="em", max_iter=5).model
    relaxed = quiet_fit(x, init=near, method=Relaxed(step=1.7), max_iter=1).model
    expected = near._theta + 1.7 * (em_update(near, x)._theta - near._theta)
    np.testing.assert_allclose(relaxed._theta, expected, rtol=1e-11)


@pytest.mark.parametrize(
    ("step", "converges"), [(0.3, True), (1, True), (1.95, True), (2.1, False)]
)
def test_peters_and_walker_steps_below_two_converge_locally(step, converges):
    x, start = overlapping(3)
    optimum = mixem.fit(x, init=start, tol=1e-12).model._theta
    theta = optimum + 1e-4 * np.array([1, -1, 1, 1, 1, 1])
    for _ in range(60):  # without the solver's safeguard
        theta = theta + step * (em_update(line_model(*np.split(theta, 3)), x)._theta - theta)
    assert (np.linalg.norm(theta - optimum) < 2e-4) == converges
    if converges:
        fit = mixem.fit(x, init=start, method=Relaxed(step=step), tol=1e-9)
        np.testing.assert_allclose(fit.model._theta, optimum, atol=1e-4)


def test_peters_and_walker_optimal_step():
    def rate(separation):
        x, start = overlapping(separation, 5000)
        return mixem.convergence_rate(mixem.fit(x, init=start))

    assert rate(10).optimal_step == pytest.approx(1, abs=0.01)
    assert rate(1.5).optimal_step == pytest.approx(2, abs=0.01)
    x, start = overlapping(2, seed=1)
    em, relaxed = (mixem.fit(x, init=start, method=m).n_iter for m in ("em", "relaxed"))
    assert relaxed < 0.55 * em


@pytest.mark.parametrize("unit", [1, 1e-8])
@pytest.mark.parametrize("covariance", COVARIANCES)
def test_convergence_rate_is_the_spectral_radius(covariance, unit):
    model = random_model(1, 2, 3, covariance, gap=4)
    x = model.sample(500, 0)[0]
    fitted = mixem.fit(x, init=model, tol=1e-12).model

    def em_map(theta):
        params = fitted._layout.params(theta)
        if covariance in ("full", "tied"):
            params["covariance"] = (
                params["covariance"] + params["covariance"].swapaxes(-1, -2)
            ) / 2
        moved = mixem.Mixture(fitted.family, theta[:3] / theta[:3].sum(), **params)
        return em_update(moved, x)._theta

    steps = 1e-6 * np.eye(len(fitted._theta))
    jacobian = [(em_map(fitted._theta + h) - em_map(fitted._theta - h)) / 2e-6 for h in steps]
    mean, spread = fitted.params.values()
    scaled = mixem.Mixture(
        fitted.family, fitted.weights, mean=mean * unit, covariance=spread * unit**2
    )
    rate = mixem.convergence_rate(mixem.fit(x * unit, init=scaled)).rate
    assert rate == pytest.approx(np.abs(np.linalg.eigvals(jacobian)).max(), abs=1e-5)


def test_a_digit_costs_what_the_rate_says():
    x, start = overlapping(3)
    fit = mixem.fit(x, init=start, tol=1e-12)
    errors = [
        np.abs(
            quiet_fit(x, init=start, method="em", tol=0, max_iter=t).model._theta - fit.model._theta
        ).max()
        for t in (60, 100)
    ]
    digit = -1 / np.log10(mixem.convergence_rate(fit).rate)
    assert 40 / np.log10(errors[0] / errors[1]) == pytest.approx(digit, rel=0.02)


def test_stochastic_em_is_seeded_and_monte_carlo_em_nears_em():
    x, start = overlapping(3)

    def run(solver, seed=0):
        return quiet_fit(x, init=start, method=solver, seed=seed, tol=0, max_iter=30)

    assert_same_fit(run("stochastic"), run("stochastic"))
    assert run("stochastic", 1).model != run("stochastic").model
    assert (np.diff(run("stochastic").trace) < 0).any()
    errors = [
        np.abs(run(solver).trace - run("em").trace)[-10:].mean()
        for solver in (Stochastic(), Stochastic(draws=2000, growth=1.3))
    ]
    assert errors[1] < errors[0] / 30


@pytest.mark.parametrize(
    "make",
    [
        lambda: Relaxed(step=2),
        lambda: Relaxed(step=0),
        lambda: Stochastic(draws=0),
        lambda: Stochastic(growth=0.5),
        lambda: mixem.fit(np.random.default_rng(0).random((200, 50)), k=2, method="scoring"),
    ],
)
def test_bad_settings(make):
    with pytest.raises(ValueError, match=r"step|draws|growth|limit"):
        make()


def test_a_new_solver_needs_only_its_step():
    class TwoSteps(Solver):
        _name = "two-steps"

        def _start(self, problem):
            return TwoStepsRun(problem)

    class TwoStepsRun(Run):
        def advance(self, point):
            return self.em_step(self.em_step(point))

    counts = np.random.default_rng(0).poisson([2, 7], (3, 200, 2)).reshape(3, -1)
    new, plain = (
        mixem.fit_many(counts, mixem.Poisson(), 2, n_init=1, method=m) for m in (TwoSteps(), "em")
    )
    assert new.converged.all()
    assert (new.n_iter < plain.n_iter).all()
    np.testing.assert_allclose(new.log_likelihood, plain.log_likelihood, rtol=0, atol=2e-4)

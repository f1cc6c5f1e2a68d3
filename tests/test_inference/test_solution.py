import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import mixem


def linkage(p):
    hidden = 125 * p / (2 + p)
    return (hidden + 34) / (hidden + 72), 125 * np.log(2 + p) + 38 * np.log(1 - p) + 34 * np.log(p)


def test_the_linkage_problem_has_its_known_rate_and_error():
    def complete(p):
        return (125 * p / (2 + p) + 34) / p**2 + 38 / (1 - p) ** 2

    solution = mixem.solve(linkage, 0.5, tol=1e-10, complete_information=complete)
    p = solution.params
    observed = 125 / (2 + p) ** 2 + 38 / (1 - p) ** 2 + 34 / p**2
    assert mixem.convergence_rate(solution).rate == pytest.approx(0.1328, abs=1e-4)
    for method in ("observed", "supplemented"):
        error = mixem.standard_errors(solution, method=method)["params"]
        assert error == pytest.approx(observed**-0.5, rel=1e-4)


@pytest.mark.parametrize("unit", [1, 1e-6, 1e6])
def test_a_mixture_by_hand_agrees_with_the_built_in_one_in_any_units(unit):
    rng = np.random.default_rng(0)
    x = unit * (rng.normal(size=500) + 2.5 * (rng.random(500) < 0.4))

    def posterior(theta):
        joint = [theta[0], 1 - theta[0]] * stats.norm.pdf(x[:, None], theta[1:], unit)
        return joint / joint.sum(1, keepdims=True), np.log(joint.sum(1)).sum()

    def step(theta):
        shares, log_likelihood = posterior(theta)
        return [shares[:, 0].mean(), *(x @ shares / shares.sum(0))], log_likelihood

    def complete(theta):
        counts = posterior(theta)[0].sum(0)
        return np.diag([len(x) / theta[0] / (1 - theta[0]), *counts / unit**2])

    solution = mixem.solve(step, [0.5, 0, 2 * unit], tol=1e-9, complete_information=complete)
    fit = mixem.fit(x, k=2, fixed={"covariance": [unit**2] * 2}, tol=1e-9)
    expected = mixem.standard_errors(fit)
    for method in ("observed", "supplemented"):
        errors = mixem.standard_errors(solution, method=method)["params"]
        assert_allclose(errors, [expected["weights"][0], *expected["mean"].ravel()], rtol=2e-3)
    assert_allclose(mixem.convergence_rate(solution), mixem.convergence_rate(fit), rtol=2e-3)


def test_redundant_parameters_have_no_errors():
    def step(p):
        return np.array([0.3, 0.7]), np.dot([30, 70], np.log(p / p.sum()))

    with pytest.warns(mixem.DegenerateWarning, match="free parameters only"):
        assert np.isnan(mixem.standard_errors(mixem.solve(step, [0.5, 0.5]))["params"]).all()


def test_errors_name_the_remedy():
    solution = mixem.solve(lambda p: linkage(p), 0.5)
    with pytest.raises(ValueError, match="pass complete_information="):
        mixem.standard_errors(solution, method="supplemented")
    with pytest.raises(ValueError, match="observed"):
        mixem.standard_errors(solution, method="bootstrap")
    copy = pickle.loads(pickle.dumps(solution))
    assert copy.params == solution.params
    with pytest.raises(ValueError, match="call solve again"):
        mixem.convergence_rate(copy)
    wrong = mixem.solve(linkage, 0.5, complete_information=lambda p: np.eye(2))
    with pytest.raises(ValueError, match="1 x 1 matrix"):
        mixem.standard_errors(wrong, method="supplemented")


def test_a_constraint_that_only_the_step_keeps_gives_no_errors():
    def step(p):
        return np.array([0.3, 0.7]), np.dot([30, 70], np.log(p))

    with pytest.warns(mixem.DegenerateWarning, match="free parameters only"):
        assert np.isnan(mixem.standard_errors(mixem.solve(step, [0.5, 0.5]))["params"]).all()

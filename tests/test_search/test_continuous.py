"""The search for the best optimum of a mixed model or a state space, and the bounds on its work."""

import numpy as np
import pytest

import mixem
from mixem import MixedModel, Sample, StateSpace
from mixem.fitting.mixed.problem import MixedOptions, MixedProblem
from mixem.fitting.state_space.problem import StateSpaceOptions, StateSpaceProblem

pytestmark = pytest.mark.filterwarnings("ignore::mixem.DegenerateWarning")
KNOWN = ["transition", "observation", "initial_mean", "initial_covariance"]
LEVEL = StateSpace(
    transition=1, observation=1, state_covariance=1, noise_covariance=1, initial_mean=0,
    initial_covariance=1e6,
)  # fmt: skip


def skewed_doses(seed):
    rng = np.random.default_rng(seed)
    dose = np.repeat([0, 0, 25, 50, 125, 250, 500, 1000], 6)
    subject = np.repeat(np.arange(48), 12)
    course = np.tile(np.exp(-(np.linspace(-1, 1, 12) ** 2)), 48)
    level = (dose * 0.068 * rng.lognormal(0, 0.25, 48))[subject] * course
    level *= rng.lognormal(0, 0.15, 576)
    slope = rng.normal(0, 1.8, 48) * np.where(dose <= 125, 1, 0.02)
    y = -3 + rng.normal(0, 6.5, 48)[subject] + slope[subject] * level + rng.normal(0, 5.5, 576)
    return Sample(y, covariates=level, group=subject)


def cycle(seed):
    return 1.5 * np.sin(np.arange(250) / 1.5) + np.random.default_rng(seed).normal(size=250)


def test_a_random_slope_on_a_skewed_dose_reaches_the_higher_of_two_optima():
    fit = mixem.fit_mixed(skewed_doses(100), slopes=[0])
    assert fit.status == "converged"
    assert fit.log_likelihood == pytest.approx(-1875.22, abs=0.01)  # by profile likelihood
    assert fit.trace[-1] == fit.log_likelihood


@pytest.mark.parametrize("kind", ["mixed", "local level"])
def test_a_batch_searches_as_single_fits_do_and_a_named_method_does_not(kind):
    if kind == "mixed":
        start = MixedModel(coef=[0, 0], covariance=[np.diag([40, 0.05])], slopes=[0], variance=30)
        sets, fit, options = [skewed_doses(seed) for seed in range(98, 106)], mixem.fit_mixed, {}
    else:
        start, sets = LEVEL, [cycle(seed) for seed in range(8)]
        fit, options = mixem.fit_state_space, {"fixed": KNOWN}
    fits = mixem.fit_many(sets, init=start, threads=2, **options)
    for data, found in zip(sets, fits, strict=True):
        alone = fit(data, init=start, threads=1, **options)
        np.testing.assert_array_equal(found.trace, alone.trace)
        assert (found.model, found.n_passes) == (alone.model, alone.n_passes)
    local = mixem.fit_many(sets, init=start, method="quasi-newton", **options)
    gains = fits.log_likelihood - local.log_likelihood
    assert gains.min() > -1e-4
    assert gains.max() > 0.5


def test_well_determined_variances_get_no_further_starts():
    rng, defaults = np.random.default_rng(0), ("auto", 1e-4, 10_000, 0, 1)
    walk = Sample(np.cumsum(0.5 * rng.normal(size=400)) + rng.normal(size=400))
    group, u = np.arange(400) % 40, rng.normal(size=400)
    rows = Sample(u + rng.normal(size=40)[group] + rng.normal(size=400), covariates=u, group=group)
    for problem in (
        StateSpaceProblem(StateSpaceOptions.checked(None, LEVEL, KNOWN, *defaults), walk),
        MixedProblem(MixedOptions.checked(mixem.Normal(), (), "auto", (), *defaults), rows),
    ):
        assert problem.apply("has_one_optimum", problem.solve(None).point).flag.all()


def test_spare_states_end_early_and_say_so():
    rng = np.random.default_rng(0)
    truth = StateSpace(
        transition=np.linalg.qr(rng.normal(size=(4, 4)))[0] * 0.95,
        observation=rng.normal(size=(30, 4)), state_covariance=np.eye(4) * 0.1,
        noise_covariance=np.eye(30), initial_mean=np.zeros(4), initial_covariance=np.eye(4),
    )  # fmt: skip
    options = StateSpaceOptions.checked(8, "auto", (), "auto", 1e-4, 1000, 0, 1)
    problem = StateSpaceProblem(options, Sample(truth.sample(500, 0)[0]))
    with pytest.warns(mixem.ConvergenceWarning, match="ridge of singular covariances"):
        fit = problem.fit()
    assert fit.log_likelihood > -22230
    assert problem.passes.sum() < 800


def test_three_slopes_take_few_passes_and_keep_the_accuracy():
    rng, group = np.random.default_rng(0), np.arange(1000) // 20
    x = rng.normal(size=(1000, 3))
    eta = 0.5 + x.sum(1) * 0.3 / 3**0.5 + 0.7 * rng.normal(size=50)[group]
    eta += 0.4 * (rng.normal(size=(50, 3))[group] * x).sum(1)
    sample = Sample(eta > rng.logistic(size=1000), covariates=x, group=group)
    fit = mixem.fit_mixed(sample, mixem.Bernoulli(), slopes=range(3))
    assert (fit.status, fit.approximate) == ("converged", False)
    assert fit.n_passes < 30
    assert fit.log_likelihood == pytest.approx(-622.923822, abs=1e-5)  # with four times the nodes


def test_a_run_without_an_optimum_ends_even_without_a_tol():
    group = np.arange(60) % 6
    fit = mixem.fit_mixed(Sample(group**2.0, group=group), tol=0)
    assert fit.status == "degenerate"
    assert fit.n_passes < 100

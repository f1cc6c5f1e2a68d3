"""The nonparametric estimate of a mixing distribution."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import GALAXIES
from scipy import stats

import mixem
from mixem import Sample

SAXONY = mixem.datasets.saxony()


def test_saxony_has_four_points_with_one_at_the_edge():
    fit = mixem.npmle(SAXONY, mixem.Binomial(12))
    assert fit.log_likelihood == pytest.approx(-12490.76979, abs=1e-5)
    assert (fit.model.k, fit.n_params, fit.model.params["p"][-1, 0]) == (4, 7, 1)
    on_grid = mixem.npmle(SAXONY, mixem.Binomial(12), grid=np.linspace(0, 1, 64), refine=False)
    assert on_grid.log_likelihood == pytest.approx(-12490.7789113, abs=1e-6)
    assert np.isin(on_grid.model.params["p"], np.linspace(0, 1, 64)).all()


@pytest.mark.parametrize("grid", [None, 10 + 0.38 * np.arange(64), [10, 15, 20, 25, 30, 35], [0]])
def test_the_galaxies_reach_their_optimum_from_any_grid(grid):
    fit = mixem.npmle(GALAXIES, mixem.Normal(), covariance=0.95**2, grid=grid)
    # A seventh point improves on the best six, which are all that PL 6.3 has.
    assert (fit.model.k, fit.log_likelihood > -198.63355) == (7, True)
    ratios = stats.norm.pdf(GALAXIES, np.linspace(5, 40, 5001), 0.95).T / fit.model.pdf(GALAXIES)
    assert ratios.sum(axis=1).max() < 82 + 1e-6
    same = mixem.fit(GALAXIES, init=fit.model, fixed="covariance", max_iter=5)
    assert (fit.bic, fit.icl) == pytest.approx((same.bic, same.icl))
    assert pickle.loads(pickle.dumps(fit)).summary() == fit.summary()


@pytest.mark.parametrize(
    ("means", "optimum"),
    [([9.9, 17, 20, 23, 27, 33], -198.63355), ([10, 15, 20, 25, 30, 35], -206.56749)],
)
def test_em_on_free_means_depends_on_its_start(means, optimum):
    start = mixem.Mixture(mixem.Normal(), [1 / 6] * 6, mean=means, covariance=[0.95**2] * 6)
    fit = mixem.fit(GALAXIES, init=start, fixed="covariance", method="em", tol=1e-6)
    assert fit.log_likelihood == pytest.approx(optimum, abs=1e-5)


def problem(kind, seed, n):
    """A sample, a family, what is known, the rows' densities, and a fine grid."""
    rng = np.random.default_rng(seed)
    effect = [rng.standard_t(2, n), rng.choice([0, 2.5], n), np.zeros(n)][seed % 3].clip(-30, 30)
    weight = rng.integers(0, 3, n) + np.eye(n)[0] if seed % 2 else None
    if kind.startswith("normal"):
        sd = 10 ** rng.uniform(-1, 0.5, n) if kind == "normal by row" else np.array(0.7)
        x = rng.normal(effect, sd)
        grid = np.linspace(x.min() - 1, x.max() + 1, 3001)
        return (
            Sample(x, weight=weight),
            mixem.Normal(),
            {"covariance": sd**2},
            lambda v: stats.norm.pdf(x, v, sd),
            grid,
        )
    if kind == "poisson":
        exposure = rng.choice([0.5, 1, 20], n)
        x = rng.poisson(abs(effect) * exposure)
        sample = Sample(x, weight=weight, exposure=exposure)
        return (
            sample,
            mixem.Poisson(),
            {},
            lambda v: stats.poisson.pmf(x, v * exposure),
            np.linspace(0, 7, 2001) ** 2,
        )
    if kind == "binomial":
        trials = rng.integers(1, 40, n)
        x = rng.binomial(trials, stats.norm.cdf(effect))
        sample = Sample(x, weight=weight, trials=trials)
        return (
            sample,
            mixem.Binomial(),
            {},
            lambda v: stats.binom.pmf(x, trials, v),
            np.linspace(0, 1, 1001),
        )
    x = rng.exponential(np.exp(effect / 3))
    grid = np.geomspace(x.min() / 3, x.max() * 3, 2001)
    return (
        Sample(x, weight=weight),
        mixem.Exponential(),
        {},
        lambda v: stats.expon.pdf(x, scale=v),
        grid,
    )


def check_optimal(kind, seed, n):
    sample, family, known, densities, grid = problem(kind, seed, n)
    fit = mixem.npmle(sample, family, **known)
    points, weights = next(iter(fit.model.params.values())), fit.model.weights
    weight = np.ones(n) if sample.weight is None else sample.weight
    has_weight, joint = weight > 0, weights[:, None] * densities(points)
    mixed = joint.sum(axis=0)[has_weight]
    gradient = densities(grid[:, None])[:, has_weight] @ (weight[has_weight] / mixed) - weight.sum()
    assert fit.log_likelihood == pytest.approx(weight[has_weight] @ np.log(mixed), abs=1e-9)
    assert gradient.max() < fit.gap + 1e-8 < 1.1e-6
    np.testing.assert_allclose(fit.gradient(grid[::50]), gradient[::50], atol=1e-8)
    np.testing.assert_allclose(
        fit.posterior_mean()[has_weight], (points * joint).sum(0)[has_weight] / mixed, atol=1e-9
    )
    assert (np.diff(points[:, 0]) > 0).all()
    return fit


@pytest.mark.parametrize("kind", ["normal", "normal by row", "poisson", "binomial", "exponential"])
@settings(max_examples=8)
@given(st.integers(0, 9999), st.sampled_from([1, 2, 30, 300]))
def test_the_gradient_function_is_nowhere_positive(kind, seed, n):
    check_optimal(kind, seed, n)


def test_units_do_not_matter_and_far_rows_get_their_own_point():
    x = np.append(GALAXIES, 1e6)
    fit = mixem.npmle(x, mixem.Normal(), covariance=0.9)
    assert (fit.model.params["mean"][-1, 0], fit.model.weights[-1]) == pytest.approx((1e6, 1 / 83))
    for scale, shift in [(1e-9, 0), (1e9, 0), (1, 1e7)]:
        other = mixem.npmle(x * scale + shift, mixem.Normal(), covariance=0.9 * scale**2)
        np.testing.assert_allclose(other.model.weights, fit.model.weights, atol=1e-6)


def test_an_impossible_row_without_weight_costs_the_others_nothing():
    fit = mixem.npmle(Sample([0, 3], weight=[1, 0]), mixem.Poisson())
    np.testing.assert_array_equal(fit.posterior_mean(), [0, np.nan])
    with pytest.raises(ValueError, match="row 0 has zero density"):
        fit.posterior_mean([3])


def test_posterior_means_of_new_and_missing_rows():
    fit = mixem.npmle(np.append(GALAXIES, np.nan), mixem.Normal(), covariance=0.9)
    means = fit.model.params["mean"][:, 0]
    assert fit.posterior_mean()[-1] == pytest.approx(fit.model.weights @ means)
    np.testing.assert_allclose(fit.posterior_mean([12, 21]), fit.model.posterior([12, 21]) @ means)
    assert fit.posterior_mean([21], covariance=1e9)[0] == pytest.approx(fit.model.weights @ means)
    equal = mixem.npmle(GALAXIES, mixem.Normal(), covariance=np.full(len(GALAXIES), 0.9))
    np.testing.assert_allclose(equal.posterior_mean([12, 21]), fit.posterior_mean([12, 21]))
    by_row = mixem.npmle([0, 1, 5], mixem.Normal(), covariance=[1, 2, 3])
    with pytest.raises(ValueError, match="new rows need theirs"):
        by_row.posterior_mean([1, 2, 3])
    with pytest.raises(ValueError, match="their own variances"):
        mixem.convergence_rate(by_row)


@pytest.mark.parametrize(
    ("data", "family", "options", "message"),
    [
        ([1, 2], mixem.Normal(), {}, "needs covariance="),
        ([1, 2], mixem.Poisson(), {"covariance": 1}, "takes no known"),
        ([1, 2], mixem.Normal(), {"covariance": [1, 0]}, "row 1 is 0"),
        ([1, 2], mixem.Gamma(), {}, "takes Normal, Poisson"),
        ([[1, 2]], mixem.Poisson(), {}, "one column"),
        ([1, 2.5], mixem.Poisson(), {}, "row 1, column 0 is 2.5"),
        ([1, 0], mixem.Exponential(), {}, "no bound.*row 1"),
        ([1, 2], mixem.Binomial(), {}, "needs trials"),
        ([], mixem.Poisson(), {}, "no rows"),
        (Sample([1, 2], label=[0, 1]), mixem.Poisson(), {}, "with label"),
        ([1, 2], mixem.Poisson(), {"grid": [-1, 1]}, "no valid rate"),
        ([0, 2], mixem.Poisson(), {"grid": [0]}, "row 1 has zero density"),
    ],
)
def test_bad_input_names_its_cause(data, family, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        mixem.npmle(data, family, **options)

"""Any awkward sample under any options gives a consistent fit or a ValueError, and no more."""

import re

import numpy as np
import pytest
from cases import CASES, MATRICES, remade, two
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from reference import COVARIANCES, METHODS, STRATEGIES, assert_same_fit, quiet, quiet_fit
from scipy import stats

import mixem
from mixem.families.composite.family_list import FamilyList

KINDS = {
    "plain": lambda x: x,
    "rounded": np.round,
    "binary": lambda x: 1.0 * (x > 0),
    "heavy tails": lambda x: np.tan(x),
    "skewed": lambda x: np.exp(4 * x),
    "outlier": lambda x: np.vstack([x[1:], np.full(x.shape[1], 1e7)]),
    "repeated column": lambda x: x[:, [0, *range(x.shape[1])]],
    "constant column": lambda x: np.insert(x, 0, 2.5, axis=1),
    "tiny and shifted": lambda x: 1e-20 * (x + 1e5),
}


@st.composite
def samples(draw):
    rng = np.random.default_rng(draw(st.integers(0, 999)))
    n, d = draw(st.sampled_from([3, 8, 30, 150])), draw(st.integers(1, 4))
    x = KINDS[draw(st.sampled_from(list(KINDS)))](rng.normal(size=(n, d)))
    weight = [None, rng.integers(0, 4, n), 10 ** rng.uniform(-6, 3, n)][draw(st.integers(0, 2))]
    return mixem.Sample(x, weight=weight)


options = st.fixed_dictionaries(
    {
        "family": st.builds(
            mixem.Normal, st.sampled_from(COVARIANCES), max_ratio=st.sampled_from([None, None, 50])
        ),
        "k": st.integers(1, 4),
        "init": st.sampled_from(["auto", *STRATEGIES]),
        "prior": st.sampled_from([None, None, "default", mixem.Prior(concentration=2)]),
        "max_iter": st.sampled_from([0, 3, 60]),
    }
)


@pytest.mark.parametrize("method", METHODS)
@settings(max_examples=15)
@given(samples(), options)
def test_every_result_is_consistent(method, sample, options):
    weight = np.ones(len(sample)) if sample.weight is None else sample.weight
    assume(len(np.unique(sample.x[weight > 0], axis=0)) >= options["k"])
    fit = quiet_fit(sample, method=method, **options)
    model = fit.model
    assert mixem.Mixture(model.family, model.weights, **model.params) == model
    logs = model.logpdf(sample.x[weight > 0])
    assert fit.log_likelihood == pytest.approx(weight[weight > 0] @ logs, rel=1e-9, abs=1e-9)
    assert fit.status in ("converged", "max_iter", "degenerate")
    assert fit.summary()
    batch = quiet(mixem.fit_many, [sample.x[::-1] * 2, sample], method=method, **options)
    assert_same_fit(batch[1], fit)


def awkward(case, rng):
    """Few rows, repeats, constant columns, gaps, labels and uneven weights, in any mix."""
    n = rng.choice([4, 12, 60])
    sample = remade(case.sample(n, int(rng.integers(999))), rng.integers(0, rng.choice([3, n]), n))
    x, changes = sample.x.copy(), {}
    if rng.random() < 0.2:
        x[:, 0] = x[:, 0].min()
    if rng.random() < 0.3 and "missing" in case.model.family._takes:
        x[rng.random(x.shape) < 0.2] = np.nan
    if rng.random() < 0.3:
        changes["weight"] = 10 ** rng.uniform(-6, 3, n) * (rng.random(n) < 0.9)
    if rng.random() < 0.2:
        changes |= {"label": rng.integers(-1, 2, n), "stratified": bool(rng.integers(2))}
    if rng.random() < 0.4 and "upper" in case.model.family._takes and x.shape[1] == 1:
        changes["upper"] = x[:, 0] + rng.choice([0, 0, 1, np.inf], n)
    if rng.random() < 0.3 and "window" in case.model.family._takes and x.shape[1] == 1:
        # A window must hold any point mass at 0, even if no row is there.
        lowest = 0 if "PointMass" in repr(case.model.family) else 99
        lowest = min(lowest, 1) if sample.covariates is not None else lowest  # as counts need
        changes["window"] = (np.fmin.reduce(x[:, 0], initial=lowest) - 0.1, np.inf)
        if sample.exposure is not sample.covariates:  # the window then differs by row
            changes.pop("stratified", None)
    return remade(sample, x=x, **changes)


def lines(response, fields=(), **params):
    coef = params.pop("coef", [[-1, 0.2, 0.1], [2, 0.1, 0.3]])
    family = mixem.Regression(response=response)
    return two(family, None, ["covariates", *fields], coef=coef, **params)


MORE_RESPONSES = {
    "weibull": lines(mixem.Weibull(), shape=[2, 5]),
    "log-normal": lines(mixem.LogNormal(), sigma=[0.5, 0.2]),
    "exponential": lines(mixem.Exponential()),
    "beta-binomial": lines(mixem.BetaBinomial(), ["trials"], size=[5, 20]),
    "several": lines(mixem.Normal(), coef=np.arange(12).reshape(2, 2, 3) % 5, covariance=MATRICES),
}


def check_awkward_fit(case, seed):
    rng, family = np.random.default_rng(seed), case.model.family
    sample, k = awkward(case, rng), 2 if isinstance(family, FamilyList) else int(rng.integers(2, 4))
    methods = [name for name in METHODS if name != "scoring"]
    options = {"method": str(rng.choice(methods)), "init": str(rng.choice(STRATEGIES))}
    if "prior" in family._takes and rng.random() < 0.2:
        options["prior"] = "default"
    fit = quiet(mixem.fit_many, [sample], family, k, n_init=1, max_iter=25, **options)[0]
    if np.isnan(fit.log_likelihood):
        causes = "distinct row|no observed|every row is labelled|has the label|same side"
        assert re.search(causes + "|constant" * (type(family).__module__ == "cases"), fit.message)
        return
    assert fit.status != "failed"
    model = fit.model
    assert mixem.Mixture(model.family, model.weights, **model.params) == model
    weight = np.ones(len(sample)) if sample.weight is None else sample.weight
    logs = model.logpdf(remade(sample, weight > 0))
    assert fit.log_likelihood == pytest.approx(weight[weight > 0] @ logs, abs=1e-6 * weight.sum())
    assert fit.summary()


@pytest.mark.parametrize("name", CASES)
@settings(max_examples=5)
@given(st.integers(0, 9999))
def test_every_family_gives_a_consistent_result(name, seed):
    check_awkward_fit(CASES[name], seed)


@pytest.mark.parametrize("name", MORE_RESPONSES)
@settings(max_examples=5)
@given(st.integers(0, 9999))
def test_every_response_gives_a_consistent_result(name, seed):
    check_awkward_fit(MORE_RESPONSES[name], seed)


def test_a_point_mass_outside_the_window_is_refused():
    sample = mixem.Sample([1, 2, 2, 5], window=(0.5, np.inf))
    with pytest.raises(ValueError, match="lies outside the window"):
        mixem.fit(sample, [mixem.PointMass(0), mixem.Poisson()])


def test_a_step_that_overshoots_a_dispersion_by_far_is_shortened():
    check_awkward_fit(CASES["zero-inflated regression"], 12)


@pytest.mark.parametrize("method", ["auto", "em"])
def test_dirichlet_multinomial_shares_move_while_the_dispersion_falls_to_zero(method):
    x = np.array([[0, 1, 9]] * 3 + [[12, 1, 0]])
    alpha = [[2e6, 1e7, 8.8e7], [2e4, 1400, 0.9]]
    start = mixem.Mixture(mixem.DirichletMultinomial(), [0.75, 0.25], alpha=alpha)
    multinomials = [stats.multinomial.logpmf(row, row.sum(), row / row.sum()) for row in x]
    best = sum(multinomials) + 3 * np.log(0.75) + np.log(0.25)
    fit = quiet(mixem.fit, x, init=start, method=method)
    assert fit.log_likelihood == pytest.approx(best, abs=1e-3)

"""A plan gives C what `fit` and the model's methods give Python, in every family and structure."""

import warnings

import c_api
import numpy as np
import pytest
from c_plans import STATUSES, FromC
from cases import CASES, LIFETIMES, cut, remade
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from plan_cases import BUILT_IN, DATA, LEFT_TO_RIGHT, OPTIONS, STRUCTURES, combined
from scipy import stats

import mixem
from mixem.fitting.planned.outcomes import forget_plans


def fit_in_python(sample, family, **options):
    """None if it refuses. The first fit of a model does not use a plan."""
    forget_plans()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            return mixem.fit(sample, family, **options)
        except ValueError:
            return None


def assert_same_fit(status, parameters, report, fit):
    assert status == STATUSES.get(fit.status, c_api.IMPRECISE)
    assert_array_equal(parameters, fit.model._theta)
    assert (report.log_likelihood, report.n_iter, report.n_passes) == (
        fit.log_likelihood, fit.n_iter, fit.n_passes,
    )  # fmt: skip


def assert_same_predictions(compiled, sample, model):
    status, logs, posterior, label = compiled.predict(sample, model._theta.copy())
    assert status == c_api.OK
    assert_allclose(logs, model.logpdf(sample), rtol=1e-9, atol=1e-9)
    assert_allclose(posterior, model.posterior(sample), atol=1e-9)
    is_clear = np.ptp(np.sort(posterior)[:, -2:], axis=1) > 1e-6
    assert_array_equal(label[is_clear], model.predict(sample)[is_clear])


def compare(sample, family, may_take_gil=False, **options):
    """Returns whether there was a fit. C must refuse what Python refuses."""
    fit = fit_in_python(sample, family, **options)
    try:
        plan = mixem.Plan(family, **options)
        compiled = FromC(plan, sample, may_take_gil)
    except (AssertionError, ValueError):
        if fit is not None:
            raise
        return False
    status, parameters, report = compiled.fit(sample, threads=2)
    if fit is None:
        assert status < 0
        assert (parameters == -7).all()
        return False
    assert_same_fit(status, parameters, report, fit)
    assert_array_equal(plan.parameters(plan.model(parameters)), parameters)
    return fit


def check(name, data, structure, choice, n=90, seed=0, may_take_gil=False):
    sample, family, options = combined(name, data, structure, choice, n, seed)
    if fit := compare(sample, family, may_take_gil, **options):
        is_grouped_by_design = sample.group is not None and sample.stratified is not None
        compiled = FromC(
            mixem.Plan(family, **options), sample, may_take_gil or is_grouped_by_design
        )
        # A row without weight may be impossible, and a collapsed model amplifies rounding.
        if (sample.weight is None or sample.weight.all()) and fit.status != "degenerate":
            assert_same_predictions(compiled, sample, fit.model)
    return bool(fit)


@pytest.mark.parametrize("structure", STRUCTURES)
@pytest.mark.parametrize("name", BUILT_IN)
def test_the_default_fit_needs_no_python(name, structure):
    assert check(name, "plain", structure, "default")


@pytest.mark.parametrize("data", DATA)
@pytest.mark.parametrize("name", ["normal", "regression", "point-mass", "independent"])
def test_fields_need_no_python(name, data):
    assert check(name, data, "independent", "default")


@pytest.mark.parametrize("choice", OPTIONS)
@pytest.mark.parametrize("name", ["normal", "gamma", "student-t"])
def test_options_need_no_python(name, choice):
    assert check(name, "plain", "independent", choice) or choice == "start with fixed"


@settings(max_examples=150)
@given(
    *map(st.sampled_from, map(list, (BUILT_IN, DATA, STRUCTURES, OPTIONS))),
    st.sampled_from([3, 8, 25, 90]),
    st.integers(0, 999),
)
def test_any_combination(name, data, structure, choice, n, seed):
    check(name, data, structure, choice, n, seed, may_take_gil=True)


def test_a_left_to_right_chain():
    rng = np.random.default_rng(0)
    x = np.concatenate([np.repeat([0.0, 1.5, 0.5], rng.integers(5, 20, 3)) for _ in range(6)])
    ends = np.r_[False, (x[1:] == 0) & (x[:-1] > 0)]
    sample = mixem.Sample(x + rng.normal(0, 0.4, len(x)), sequence=ends.cumsum())
    assert compare(sample, mixem.Normal(), k=3, latent=mixem.Markov(allowed=LEFT_TO_RIGHT))


def test_weighted_series():
    sample = CASES["poisson"].sample(120, sequence=np.arange(120) % 6)
    weight = np.array([2, 0, 1, 0.5, 3, 1])[sample.sequence]
    assert compare(remade(sample, weight=weight), mixem.Poisson(), k=2, latent=mixem.Markov())


@pytest.mark.parametrize(
    "family",
    [
        *map(mixem.Normal, ["tied", "diag", "spherical", "EII", "VEI", "EVE", "VVE", "EEV", "EVV"]),
        mixem.Normal(max_ratio=4),
        mixem.StudentT(algorithm="ecm"),
    ],
    ids=repr,
)
def test_covariance_structures_on_real_data(family):
    assert compare(mixem.datasets.faithful(), family, k=3)


@pytest.mark.parametrize("n", [60, 6000])
def test_tied_values_rest_on_the_same_floor(n):
    x = np.round(np.random.default_rng(0).normal(0, 0.6, (n, 2)))
    assert compare(mixem.Sample(x), mixem.Normal(), k=3).status == "degenerate"


def test_a_density_beside_counts_has_its_floor():
    x = np.random.default_rng(0).poisson(np.repeat([0.3, 9], 100))
    assert compare(mixem.Sample(x), [mixem.Poisson(), mixem.Normal()])
    assert compare(mixem.Sample(x + 0.5 * (x > 4)), [mixem.Poisson(), mixem.Normal()])


def test_a_family_within_a_family():
    inner = mixem.Independent([(1, mixem.Poisson()), (0, mixem.LogNormal())])
    rng = np.random.default_rng(0)
    x = np.column_stack([rng.lognormal(np.repeat([0, 3], 60)), rng.poisson(4, 120)])
    x[::7] = 0
    assert compare(mixem.Sample(x), [inner, mixem.PointMass(0), inner])


def test_a_million_counts_need_no_python():
    assert compare(CASES["point-mass"].sample(10**6), CASES["point-mass"].model.family)


def lifetimes(kind):
    return cut(LIFETIMES["weibull"].sample(300, 0)[0].ravel(), kind), mixem.Weibull(), {}


def normal_rows(n=150, **options):
    return CASES["normal"].sample(n), mixem.Normal(), options


def with_fields(**makers):
    sample, family, _ = normal_rows()
    return remade(sample, **{name: make(sample) for name, make in makers.items()}), family, {}


def late_entries():
    x = LIFETIMES["weibull"].sample(200, 0)[0].ravel()
    return mixem.Sample(x, window=(x / 3, np.inf)), mixem.Weibull(), {}


# The cases that docs/c-api.md lists.
IN_PYTHON = {
    "censored": lambda: lifetimes("right"),
    "truncated": lambda: lifetimes("window"),
    "late entries": late_entries,
    "field": lambda: normal_rows(144, latent=mixem.Potts((12, 12))),
    "error matrices": lambda: with_fields(
        error_variance=lambda s: np.tile([[0.2, 0.1], [0.1, 0.3]], (len(s), 1, 1))
    ),
    "some covariates": lambda: (
        with_fields(x=lambda s: s.x[:, 0], covariates=lambda s: np.c_[s.x[:, 1], np.sin(s.x)])[0],
        mixem.Regression(using=[0, 2]),
        {},
    ),
    "wild errors": lambda: with_fields(error_variance=lambda s: np.r_[1e4, np.ones(len(s) - 1)]),
    "constant column": lambda: with_fields(x=lambda s: np.c_[s.x, np.ones(len(s))]),
    "nearly whole": lambda: (
        mixem.Sample(CASES["poisson"].sample(80).x * (1 + 1e-12)),
        mixem.Poisson(),
        {},
    ),
    "large": lambda: normal_rows(9000),
    "squarem": lambda: normal_rows(method="squarem"),
    "annealing": lambda: normal_rows(init="annealing"),
    "single": lambda: normal_rows(precision="single"),
    "nested": lambda: (CASES["nested"].sample(100), CASES["nested"].model.family, {}),
    "ecme": lambda: (CASES["student-t"].sample(100), mixem.StudentT(algorithm="ecme"), {}),
}


@pytest.mark.parametrize("name", IN_PYTHON)
def test_what_needs_python_has_its_bits_or_is_refused(name):
    sample, family, options = IN_PYTHON[name]()
    fit = compare(sample, family, True, k=2, **options)
    plan = mixem.Plan(family, 2, **options)
    compiled = FromC(plan, sample, may_take_gil=True)
    if compiled.layout.needs_gil:
        with pytest.raises(AssertionError, match="needs Python"):
            FromC(plan, sample)
    else:
        assert FromC(plan, sample).fit(sample)[0] == c_api.NEEDS_GIL
    if fit.converged:
        assert_same_predictions(compiled, sample, fit.model)
        log_likelihood, _, update = compiled.step(sample, plan.parameters(fit.model))
        assert_allclose(log_likelihood, fit.log_likelihood, atol=0.5 if name == "field" else 1e-7)
        assert_allclose(update, fit.model._theta, rtol=0.02, atol=0.02)


@pytest.mark.parametrize("structure", ["independent", "gated groups", "chain"])
@pytest.mark.parametrize("name", BUILT_IN)
def test_steps_climb_to_the_optimum(name, structure):
    sample, labels = CASES[name].labelled(150)
    fields, latent = STRUCTURES[structure](labels, np.random.default_rng(0))
    sample, options = remade(sample, **fields), {"init": CASES[name].model, "latent": latent}
    family = CASES[name].model.family
    start, best = (fit_in_python(sample, family, **options, max_iter=most) for most in (0, 9999))
    plan = mixem.Plan(family, **options)
    compiled, parameters = FromC(plan, sample), plan.parameters(start.model)
    first, status, parameters = compiled.step(sample, parameters)
    assert status == c_api.OK
    assert_allclose(first, start.log_likelihood, rtol=1e-12)
    for _ in range(25):
        parameters = compiled.step(sample, parameters)[2]
    last = compiled.step(sample, parameters)[0]
    assert best.log_likelihood - last < 0.3 * (best.log_likelihood - first)
    assert_allclose(plan.model(parameters).logpdf(sample).sum(), last, rtol=1e-9)


def test_a_step_is_the_textbook_one():
    x, model = CASES["normal"].sample(200).x, CASES["normal"].model
    plan, (mean, covariance) = mixem.Plan(k=2), model.params.values()
    joint = model.weights * np.transpose(
        [stats.multivariate_normal(m, c).pdf(x) for m, c in zip(mean, covariance, strict=True)]
    )
    posterior = joint / joint.sum(axis=1, keepdims=True)
    log_likelihood, _, update = FromC(plan, x).step(x, plan.parameters(model))
    assert_allclose(log_likelihood, np.log(joint.sum(axis=1)).sum())
    expected = [
        posterior.mean(axis=0),
        *(np.average(x, axis=0, weights=weight) for weight in posterior.T),
        *(np.cov(x.T, aweights=weight, ddof=0).ravel() for weight in posterior.T),
    ]
    assert_allclose(update, np.concatenate(expected))


@pytest.mark.parametrize("wanted", np.eye(3, dtype=bool).tolist())
@pytest.mark.parametrize("structure", STRUCTURES)
def test_each_prediction_alone(structure, wanted):
    sample, labels = CASES["gamma"].labelled(80)
    fields, latent = STRUCTURES[structure](labels, np.random.default_rng(0))
    sample = remade(sample, **fields)
    plan = mixem.Plan(mixem.Gamma(), 2, latent=latent)
    compiled = FromC(plan, sample)
    parameters = compiled.fit(sample)[1]
    _, *together = compiled.predict(sample, parameters)
    status, *alone = compiled.predict(sample, parameters, wanted)
    assert status == c_api.OK
    assert_allclose(alone[wanted.index(True)], together[wanted.index(True)], atol=1e-12)


@pytest.mark.parametrize("latent", [None, mixem.Markov()], ids=repr)
def test_an_impossible_row_has_only_a_log_density(latent):
    plan, sample = mixem.Plan(mixem.Gamma(), 2, latent=latent), CASES["gamma"].sample(50)
    compiled, x = FromC(plan, sample), np.array([1.0, 2, -1])
    parameters = compiled.fit(sample)[1]
    status, logs, _, _ = compiled.predict(x, parameters, (True, False, False))
    assert status == c_api.OK
    assert_allclose(logs, plan.model(parameters).logpdf(x))
    assert logs[2] == -np.inf
    assert compiled.predict(x, parameters, (False, True, False))[0] == c_api.BAD_DATA
    assert compiled.predict(x, parameters, (False, False, True))[0] == c_api.BAD_DATA

"""Fits of state spaces with inputs, a diffuse start, equal entries or matrices by row."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from state_reference import case, conditioned
from state_series_cases import gradient_of, seasonal, shared_trend
from state_spaces import level

import mixem
from mixem import Sample, StateSpace, fit_state_space
from mixem.cli import main
from mixem.fitting.state_space.problem import StateSpaceOptions, StateSpaceProblem
from mixem.fitting.state_space.result import working


@pytest.mark.parametrize(
    "features", ["inputs", "diffuse", "inputs diffuse known", "inputs diffuse transition"]
)
@pytest.mark.parametrize(("m", "d"), [(1, 2), (3, 2), (5, 3)])
def test_the_score_is_the_gradient(m, d, features):
    model, sample, _ = case(m, m, d, features)
    fixed = {"observation": (np.arange(d) == 0)[:, None] | np.zeros(m, bool)}
    options = StateSpaceOptions.checked(None, model, fixed, "auto", 1e-4, 1, 0, 1)
    problem = StateSpaceProblem(options, sample)
    theta = working(problem.compiled, problem.sets, problem.starts.copy())
    score = problem.score(problem.evaluate(problem.sets, theta))[0]
    slopes = gradient_of(lambda at: problem.evaluate(problem.sets, at[None]).objective[0], theta[0])
    assert_allclose(score[~problem.held], slopes[~problem.held], rtol=1e-5, atol=1e-5)


def peer_fit(y, trend, season, exog=None):
    structural = pytest.importorskip("statsmodels.tsa.statespace.structural")
    name = {"level": "local level", "linear": "local linear trend"}[trend]
    return structural.UnobservedComponents(
        y, name, seasonal=season, exog=exog, use_exact_diffuse=True
    )


def peer_parameters(model):
    params, count = model.params, len(model._structure.parts)
    variances = params["state_covariance"].diagonal()[:count]
    return np.r_[params["noise_covariance"][0], variances, params.get("observation_coef", [[]])[0]]


@pytest.mark.filterwarnings("ignore:Maximum Likelihood optimization failed")
@pytest.mark.parametrize(
    ("name", "trend", "season"),
    [("nile", "level", None), ("dam", "level", None), ("co2", "linear", 12), ("drawn", "level", 4)],
)
def test_structural_models_against_statsmodels(name, trend, season):
    y, inputs = mixem.datasets.nile().x[:, 0].astype(float), None
    if name == "dam":
        inputs = (np.arange(100.0) >= 28)[:, None] * 1.0
    elif name == "co2":
        weekly = pytest.importorskip("statsmodels.datasets.co2").load_pandas().data.co2
        y = weekly.resample("MS").mean().to_numpy()[:150]
    elif name == "drawn":
        y, inputs = seasonal(0)
    fit = fit_state_space(sample := Sample(y, covariates=inputs), trend=trend, season=season)
    peer, estimates = peer_fit(y, trend, season, inputs), peer_parameters(fit.model)
    assert fit.converged
    assert fit.n_params == len(estimates)
    assert_allclose(fit.log_likelihood, peer.loglike(estimates), atol=1e-7)
    assert fit.log_likelihood > peer.loglike(peer.fit(disp=False, return_params=True)) - 1e-4
    parts, theirs = fit.model.decompose(sample), peer.smooth(estimates)
    assert_allclose(parts["level"], theirs.level.smoothed, atol=1e-6)
    if season:
        assert_allclose(parts["season"], theirs.seasonal.smoothed, atol=1e-6)
    assert_allclose(sum(part for key, part in parts.items() if key != "slope"), y)


def test_the_origin_and_the_units_of_a_covariate_do_not_matter():
    y, inputs = seasonal(1)
    plain, moved = (
        fit_state_space(Sample(y, covariates=u), trend="level", season=4)
        for u in (inputs, inputs * [1e-6, 1] + [0, 1e7])
    )
    assert moved.converged
    assert_allclose(moved.log_likelihood, plain.log_likelihood, atol=1e-4)


@pytest.mark.parametrize("method", ["auto", "em", "squarem", "quasi-newton"])
def test_equal_entries_reach_the_direct_maximum(method):
    from scipy.optimize import minimize

    sample, options, build, start = shared_trend(0)
    fit = fit_state_space(sample, method=method, **options)
    best = minimize(lambda v: -conditioned(build(v), sample.x, sample.covariates)[0], start)
    assert fit.converged
    assert fit.n_params == len(start)
    assert_allclose(fit.log_likelihood, -best.fun, atol=1e-4)
    assert np.ptp(fit.model.params["noise_covariance"].diagonal()) == 0
    assert np.ptp(fit.model.params["observation_coef"][1:]) == 0


def test_a_regression_with_drifting_coefficients_is_at_a_maximum():
    rng, n = np.random.default_rng(0), 60
    design, known = np.c_[np.ones(n), rng.normal(size=n)], rng.uniform(0, 0.2, n)
    start = StateSpace(
        transition=np.eye(2), observation=design[:, None], state_covariance=0.2 * np.eye(2),
        noise_covariance=1, initial_mean=[0, 0], initial_covariance=np.diag([np.inf] * 2),
    )  # fmt: skip
    x = start.sample(n, 0)[0]
    fixed = {"transition": True, "state_covariance": ~np.eye(2, dtype=bool)}
    fit = fit_state_space(Sample(x, error_variance=known), init=start, fixed=fixed)
    params = fit.model.params

    def total(logs):
        moves, noise = params["state_covariance"] * np.exp(logs[:2]), params["noise_covariance"]
        changed = {"state_covariance": moves, "noise_covariance": noise * np.exp(logs[2])}
        return conditioned(params | changed, x, None, known[:, None, None])[0]

    assert (fit.converged, fit.n_params) == (True, 3)
    assert_allclose(total(np.zeros(3)), fit.log_likelihood, rtol=1e-10)
    assert abs(gradient_of(total, np.zeros(3))).max() < 1e-2
    assert np.array_equal(params["observation"], design[:, None])
    fits = mixem.fit_many([Sample(x, error_variance=known)] * 2, init=start, fixed=fixed)
    assert fits[1].model == fit.model


def test_covariates_without_init_are_a_regression():
    y, inputs = seasonal(0)
    sample = Sample(y, covariates=pd.DataFrame(inputs, columns=["a", "b"]))
    fit = fit_state_space(sample, 1)
    assert fit.n_params == fit_state_space(y, 1).n_params + 2
    swapped = Sample(y, covariates=pd.DataFrame(inputs[:, ::-1], columns=["b", "a"]))
    assert_allclose(fit.model.logpdf(swapped).sum(), fit.log_likelihood)


def test_a_forecast_from_a_formula():
    pytest.importorskip("formulaic")
    table = pd.DataFrame({"y": seasonal(0)[0], "shift": list("abc") * 40})
    sample = Sample.from_formula("y ~ C(shift)", table)
    model = fit_state_space(sample, trend="level").model
    means = model.forecast(sample, 2, covariates=sample.like(pd.DataFrame({"shift": ["a", "c"]})))[
        0
    ]
    assert_allclose(means[1] - means[0], model.params["observation_coef"][0, 1])


def test_a_series_without_weight_counts_as_removed():
    y, keys = seasonal(0)[0], np.arange(120) // 40
    fit = fit_state_space(Sample(y, sequence=keys, weight=keys > 0), trend="level")
    assert fit.model == fit_state_space(Sample(y[40:], sequence=keys[40:]), trend="level").model
    assert np.flatnonzero(np.isnan(fit.residuals())).tolist() == [*range(41), 80]


def test_batches(tmp_path):
    samples = [Sample(y, covariates=u) for y, u in map(seasonal, range(3))]
    start = fit_state_space(samples[0], trend="level", season=4).model
    with pytest.warns(mixem.ConvergenceWarning, match="too few observed rows"):
        fits = mixem.fit_many([*samples, samples[0]._rows(slice(3))], init=start)
    alone = [fit_state_space(each, trend="level", season=4).log_likelihood for each in samples]
    assert_allclose(fits.log_likelihood[:3], alone, atol=1e-4)
    mixem.save(fits, tmp_path / "fits.json")
    assert mixem.load(tmp_path / "fits.json")[2].model == fits[2].model
    sample, options, _, _ = shared_trend(0)
    fits = mixem.fit_many([shared_trend(1)[0], sample], **options)
    assert fits[1].model == fit_state_space(sample, **options).model


def test_the_command_line(tmp_path, capsys):
    y, inputs = seasonal(0)
    table, model = str(tmp_path / "rows.csv"), str(tmp_path / "model.json")
    pd.DataFrame({"y": y, "a": inputs[:, 0], "b": np.where(inputs[:, 1], "on", "off")}).to_csv(
        table, index=False
    )
    flags = ["--trend", "level", "--season", "4", "--covariates", "a,b", "--no-errors"]
    assert main(["fit", table, *flags, "-o", model]) == 0
    fit = fit_state_space(Sample(y, covariates=inputs), trend="level", season=4)
    out = str(tmp_path / "out.csv")
    assert main(["predict", model, table, "-o", out]) == 0
    assert_allclose(pd.read_csv(out).log_density.sum(), fit.log_likelihood, atol=1e-4)
    assert main(["sample", model, "--given", table, "-o", out]) == 0
    assert list(pd.read_csv(out)) == ["y", "a", "b"]
    assert main(["fit", table, "--season", "4"]) != 0
    assert "--season needs --trend" in capsys.readouterr().err


def test_refusals():
    flow, (sample, options, _, _) = mixem.datasets.nile().x, shared_trend(0)
    trend, free = {"trend": "linear"}, options | {"fixed": ["transition", "observation"]}
    for data, given, text in [
        (flow, {"season": 4}, "season needs a trend"),
        (flow, trend | {"n_states": 2}, "leave out n_states"),
        (flow, trend | {"fixed": ["noise_covariance"]}, "takes its values from init"),
        (flow[:5], trend | {"season": 12}, "too few observed rows"),
        (flow[:2], trend, "use up all observed values"),
        (sample.x, trend, "for one column"),
        (Sample(flow, covariates=np.arange(100) / 7), trend, "do not determine the parameter"),
        (Sample(flow, covariates=np.ones(100)), trend, "do not determine the parameter"),
        (flow, {"init": level(first=np.inf)}, "no fixed unit"),
        (flow, {"init": level(), "equal": ["transition"]}, "must be a dict"),
        (flow, {"n_states": 2, "equal": {"transition": np.eye(2)}}, "needs a StateSpace"),
        (sample, free, "covariances are held at zero"),
        (sample, options | {"equal": {"observation": np.ones((3, 1))}}, "is held"),
    ]:
        with pytest.raises(ValueError, match=text):
            fit_state_space(data, **given)

"""Likelihood-ratio tests, bootstraps and selection for state spaces, mixed models and nested
mixtures."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from reference import ROOT
from scipy import stats

import mixem
from mixem import MixedModel, Sample, StateSpace, datasets, fit, fit_mixed, fit_state_space

SLEEP, FLOW, QUAKES = datasets.sleep(), datasets.nile(), datasets.earthquakes()
WAITING = datasets.faithful().x[:, 1]
KNOWN = ["transition", "observation", "initial_mean", "initial_covariance"]
LEVEL = {
    "transition": 1, "observation": 1, "state_covariance": 5000, "noise_covariance": 5000,
    "initial_mean": 1000, "initial_covariance": 1e6,
}  # fmt: skip
DECAY = LEVEL | dict.fromkeys(["state_covariance", "noise_covariance", "initial_covariance"], 1)
DECAY |= {"transition": 0.7, "initial_mean": 0}


def quiet(function, *arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mixem.DegenerateWarning)
        return function(*arguments, **options)


def compared(small, large, replicates=0, **options):
    return mixem.likelihood_ratio_test(small, large, replicates=replicates, **options)


def space(data, fixed, values=LEVEL, **changes):
    return quiet(fit_state_space, data, init=StateSpace(**values | changes), fixed=fixed)


def assert_chi_squared(test):
    """The simulated null distribution is the asymptotic one, so both p-values are uniform."""
    assert (test.message, test.n_failed) == ("", 0)
    assert stats.kstest(test.replicates, stats.chi2(test.df).cdf).pvalue > 1e-3


def test_mixed_models_have_the_statistic_of_statsmodels():
    api = pytest.importorskip("statsmodels.api")
    y, design = SLEEP.x[:, 0], api.add_constant(SLEEP.covariates)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        flat, line, slopes = (
            api.MixedLM(y, design[:, :p], SLEEP.group, design[:, :q]).fit(reml=False).llf
            for p, q in [(1, 1), (2, 1), (2, 2)]
        )
    middle = fit_mixed(SLEEP)
    test = compared(fit_mixed(Sample(y, group=SLEEP.group)), middle)
    assert (test.statistic, test.df) == (pytest.approx(2 * (line - flat), abs=1e-3), 1)
    assert np.isnan(test.p_value)
    test = compared(middle, fit_mixed(SLEEP, slopes=["days"]), 99)
    expected = stats.chi2.sf(2 * (slopes - line), 2)
    assert test.chi_squared_p_value == pytest.approx(expected, rel=1e-3, abs=0)
    assert (test.p_value, "on a boundary" in test.message) == (0.01, True)


def test_state_spaces_have_the_statistic_of_statsmodels():
    api = pytest.importorskip("statsmodels.api")
    theirs = api.tsa.UnobservedComponents(FLOW.x[:, 0], "llevel", loglikelihood_burn=0)
    theirs.ssm.initialize_known([1000], [[1e6]])
    options = {"disp": False, "method": "nm", "maxiter": 1000}
    free = theirs.fit([15000, 1500], **options).llf
    held = theirs.fit_constrained({"sigma2.level": 5000}, **options).llf
    test = compared(space(FLOW, [*KNOWN, "state_covariance"]), space(FLOW, KNOWN))
    assert test.statistic == pytest.approx(2 * (free - held), abs=1e-3)
    assert test.chi_squared_p_value == pytest.approx(stats.chi2.sf(2 * (free - held), 1), rel=1e-3)


def test_a_regression_has_the_test_of_statsmodels():
    api = pytest.importorskip("statsmodels.api")
    cars = pd.read_csv(ROOT / "tests/data/mtcars.csv")
    few, many = cars[["wt"]], cars[["hp", "wt"]]
    theirs = [api.OLS(cars.mpg, api.add_constant(each)).fit() for each in (few, many)]
    ours = [fit(Sample(cars.mpg, covariates=each), mixem.Regression(), k=1) for each in (few, many)]
    test = compared(*ours, 999)
    expected = theirs[1].compare_lr_test(theirs[0])
    assert (test.statistic, test.chi_squared_p_value, test.df) == pytest.approx(expected, rel=1e-5)
    exact = stats.f(1, 29).cdf(29 * np.expm1(test.replicates / 32))
    assert stats.kstest(exact, "uniform").pvalue > 1e-3


def grouped(seed=0, n=400):
    rng = np.random.default_rng(seed)
    x, group = rng.normal(size=(n, 2)), np.arange(n) % (n // 5)
    return rng, x, group, 0.5 * x[:, 0] + rng.normal(size=n // 5)[group]


@pytest.mark.parametrize("response", [mixem.Normal(), mixem.Binomial()], ids=repr)
def test_a_spare_covariate_of_a_mixed_model_is_chi_squared(response):
    rng, x, group, line = grouped()
    fields = {"trials": 6} if response.discrete else {}
    y = rng.binomial(6, 1 / (1 + np.exp(-line))) if response.discrete else rng.normal(line)
    pair = (
        fit_mixed(Sample(y, covariates=x[:, :p], group=group, **fields), response) for p in (1, 2)
    )
    assert_chi_squared(compared(*pair, 200))


def test_a_variance_of_zero_has_the_exact_null_distribution_of_the_one_way_layout():
    rng, _, group, _ = grouped(n=100)
    data = Sample(rng.normal(size=100), group=group)
    none = MixedModel(coef=[0], covariance=[0], variance=1)
    pair = quiet(fit_mixed, data, init=none, fixed=["covariance"]), quiet(fit_mixed, data)
    test = compared(*pair, 1000)
    between, within = rng.chisquare(19, 20_000), rng.chisquare(80, 20_000)
    exact = 100 * np.log((between + within) / 100) - 80 * np.log(within / 80)
    exact = np.where(between / 20 > within / 80, exact - 20 * np.log(between / 20), 0)
    assert stats.ks_2samp(test.replicates.round(3), exact.round(3)).pvalue > 1e-3
    assert "on a boundary" in test.message


def test_a_held_transition_is_chi_squared_in_gapped_and_weighted_series():
    x = np.vstack([StateSpace(**DECAY).sample(n, n)[0] for n in (60, 100, 140)])
    x[::7] = np.nan
    keys = np.repeat([2, 0, 1], [60, 100, 140])
    data = Sample(x, sequence=keys, weight=1 + (keys == 0))
    fixed = [*KNOWN, "noise_covariance"]
    assert_chi_squared(compared(space(data, fixed, DECAY), space(data, fixed[1:], DECAY), 150))


@pytest.mark.parametrize(
    "options",
    [{"equal": ["covariance"]}, {"equal": ["weights"]}, {"fixed": {"mean": [55, None]}}],
    ids=str,
)
def test_constraints_on_a_mixture_are_chi_squared(options):
    assert_chi_squared(compared(fit(WAITING, k=2, **options), fit(WAITING, k=2), 200))


def counts(family=None, k=2, **options):
    return fit(QUAKES, family or mixem.Poisson(), k=k, **options)


def with_covariates(*columns, **options):
    _, x, group, line = grouped()
    y = line + np.random.default_rng(1).normal(size=400)
    x = np.column_stack([x, x[:, 0] ** 2])[:, list(columns)]
    return quiet(fit_mixed, Sample(y, covariates=x, **{"group": group} | options))


STATIONARY = mixem.Markov(stationary=True)
NOISE = StateSpace(**DECAY).sample(200, 0)[0]
PAIRS = {
    "number of components": lambda: (counts(k=1), counts()),
    "number of states": lambda: (fit_state_space(FLOW, 1), fit_state_space(FLOW, 2)),
    "two equal ones": lambda: (counts(fixed={"rate": [19, 19], "weights": [0.5, 0.5]}), counts()),
    "with a prior": lambda: (counts(equal=["weights"]), counts(prior="default")),
    "first state's distribution": lambda: (counts(), counts(latent=mixem.Markov())),
    "hold initial_mean": lambda: (space(FLOW, KNOWN), space(FLOW, [*KNOWN[:2], KNOWN[3]])),
    "unit root": lambda: (space(FLOW, KNOWN), space(FLOW, KNOWN[1:])),
    "state 0 are not identified": lambda: (
        space(NOISE, [*KNOWN, "state_covariance"], DECAY, state_covariance=0),
        space(NOISE, KNOWN[1:], DECAY),
    ),
    "holds observation at other values": lambda: (
        space(NOISE, KNOWN, DECAY), space(NOISE, KNOWN[1:], DECAY, observation=2),
    ),
    "holds rate at other values": lambda: (
        counts(fixed={"rate": [15, 26]}), counts(fixed={"rate": [16, None]}),
    ),
    "other parameters equal": lambda: (
        fit(WAITING, k=2, equal=["weights"], fixed={"mean": [55, None]}),
        fit(WAITING, k=2, equal=["covariance"]),
    ),
    "one has Normal": lambda: (
        fit(WAITING, mixem.Normal("tied"), k=2), fit(WAITING, mixem.Gamma(), k=2),
    ),
    "covariates that large lacks": lambda: (with_covariates(2), with_covariates(0, 1)),
    "grouping factor that large lacks": lambda: (
        with_covariates(0, group=np.arange(400) // 8), with_covariates(0, 1),
    ),
}  # fmt: skip


@pytest.mark.parametrize("reason", PAIRS)
def test_where_wilks_theorem_fails_the_reason_is_given(reason):
    test = compared(*quiet(PAIRS[reason]))
    assert np.isnan(test.chi_squared_p_value)
    assert reason in test.message


def test_nested_families_and_structures_are_recognised():
    x = datasets.faithful()
    for pair, df, caveat in [
        ((fit(x, mixem.Normal("EEI"), k=2), fit(x, mixem.Normal("VEV"), k=2)), 3, ""),
        ((counts(), counts(latent=STATIONARY)), 1, ""),
        ((counts(mixem.Exponential(), 1), counts(mixem.Weibull(), 1)), 1, ""),
        ((counts(k=1), counts(mixem.NegativeBinomial(), 1)), 1, "no overdispersion"),
    ]:
        test = compared(*pair)
        assert test.chi_squared_p_value == pytest.approx(stats.chi2.sf(test.statistic, df), abs=0)
        assert caveat in test.message if caveat else test.message == ""
    zeros = np.random.default_rng(0).poisson(np.repeat([0.3, 6], 100))
    pair = (
        quiet(fit, zeros, mixem.Poisson(), k=2, fixed=each) for each in ({"rate": [0, None]}, ())
    )
    assert "rate is held at the end of its range" in compared(*pair).message
    still = space(FLOW, [*KNOWN, "state_covariance"], state_covariance=0)
    assert "zero in state_covariance" in compared(still, space(FLOW, KNOWN)).message


def test_the_result_is_still_a_tuple_of_four_and_threads_do_not_change_it():
    pair = fit_mixed(SLEEP), fit_mixed(SLEEP, slopes=["days"])
    test = pickle.loads(pickle.dumps(compared(*pair, 20, threads=1)))
    _, _, replicates, _ = test
    assert (test.df, "df=2" in repr(test)) == (2, True)
    assert np.array_equal(replicates, compared(*pair, 20, threads=2).replicates)


def test_what_cannot_be_tested_or_resampled_is_refused():
    line, level = fit_mixed(SLEEP), space(FLOW, KNOWN)
    plain = fit(Sample(SLEEP.x, covariates=SLEEP.covariates), mixem.Regression(), k=1)
    steps = Sample(FLOW.x, upper=FLOW.x[:, 0] + 10)
    rounded = space(steps, [*KNOWN, "state_covariance"]), space(steps, KNOWN)
    plates = pd.read_csv(ROOT / "tests/data/penicillin.csv")
    crossed = fit_mixed(Sample(plates.diameter, group=plates[["plate", "sample"]]))
    assert compared(*rounded).chi_squared_p_value < 1
    for call, message in [
        (lambda: compared(plain, line), "hold their covariance at zero"),
        (lambda: compared(level, space(FLOW.x[::-1], KNOWN[1:])), "same data"),
        (lambda: compared(*rounded, 9), "replicates=0"),
        (lambda: compared(*rounded, 1), "at least 2"),
        (lambda: mixem.bootstrap(level), "only one: use kind='parametric'"),
        (lambda: mixem.bootstrap(crossed), "crossed factors"),
        (lambda: mixem.bootstrap(line, kind="weighted"), "cannot have weights"),
        (lambda: mixem.select(FLOW, k=2, n_states=2), "only one or the other"),
        (lambda: mixem.select(FLOW, n_states=2, criterion="icl"), "'bic' or 'aic'"),
        (lambda: mixem.select(FLOW, n_states=[]), "must not be empty"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    with pytest.raises(TypeError, match="not prior"):
        mixem.select(FLOW, n_states=2, prior="default")


@pytest.mark.parametrize("kind", ["parametric", "nonparametric"])
def test_the_bootstrap_of_the_sleep_study_has_the_errors_of_lme4(kind):
    found = mixem.bootstrap(fit_mixed(SLEEP, slopes=["days"]), replicates=500, kind=kind)
    assert found.standard_errors["coef"] == pytest.approx([6.632, 1.502], rel=0.1)
    assert found.intervals["covariance"][0].shape == (2, 2, 2)
    assert "500 replicates" in repr(found)


@pytest.mark.parametrize("kind", ["parametric", "nonparametric"])
def test_nested_factors_are_resampled_by_the_outer_one(kind):
    rng = np.random.default_rng(0)
    pupil = np.arange(240)
    y = rng.normal(3 * rng.normal(size=20)[pupil // 12] + rng.normal(size=60)[pupil // 4])
    estimate = fit_mixed(Sample(y, group=np.column_stack([pupil // 4, pupil // 12])))
    found = mixem.bootstrap(estimate, replicates=60, kind=kind)
    of_means = y.reshape(20, 12).mean(axis=1).std() / np.sqrt(20)
    assert found.standard_errors["coef"][0] == pytest.approx(of_means, rel=0.3)
    inner = found.replicates["covariance"][0].mean()
    assert inner == pytest.approx(estimate.model.params["covariance"][0].item(), rel=0.15)


@pytest.mark.parametrize("kind", ["parametric", "nonparametric", "weighted"])
def test_the_bootstrap_of_many_series_agrees_with_the_information(kind):
    x = np.vstack([StateSpace(**DECAY).sample(15, seed)[0] for seed in range(150)])
    estimate = space(Sample(x, sequence=np.arange(len(x)) // 15), KNOWN[1:], DECAY)
    found = mixem.bootstrap(estimate, replicates=200, kind=kind)
    for name, errors in mixem.standard_errors(estimate).items():
        assert found.standard_errors[name] == pytest.approx(errors, rel=0.25)


def test_entries_that_depend_on_the_states_basis_have_no_intervals():
    with pytest.warns(mixem.DegenerateWarning, match="do not identify .* observation"):
        found = mixem.bootstrap(fit_state_space(NOISE, 1), replicates=30, kind="parametric")
    assert np.isnan(found.intervals["observation"]).all()
    assert found.intervals["transition"][0] < 0.7 < found.intervals["transition"][1]


def test_selection_finds_the_two_states_of_a_cycle():
    cycle = StateSpace(
        transition=[[0.7, 0.6], [-0.6, 0.7]], observation=[[1, 0]], state_covariance=np.eye(2),
        noise_covariance=0.5, initial_mean=[0, 0], initial_covariance=np.eye(2),
    )  # fmt: skip
    x = cycle.sample(300, 0)[0]
    selection = mixem.select(x, n_states=range(1, 4))
    assert selection.best.model == fit_state_space(x, 2).model
    assert selection.table["score"][0] == fit_state_space(x, 1).bic
    assert selection.summary().splitlines()[1].split()[:2] == ["StateSpace", "2"]
    assert mixem.plot.selection(selection, ax=Figure().subplots()).get_xlabel() == "states"
    by_aic = mixem.select(x, n_states=1, criterion="aic", max_iter=500)
    assert by_aic.table["score"] == by_aic.best.aic


def test_selection_takes_the_automatic_family():
    table = pd.read_csv(ROOT / "tests/data/gss82.csv")
    best = mixem.select(table, "auto", k=[1, 2]).best
    assert best.log_likelihood == pytest.approx(fit(table, "auto", k=2).log_likelihood, abs=1e-3)
    assert mixem.select_many([table, table], "auto", k=[1, 2]).k.tolist() == [2, 2]
    with pytest.raises(TypeError, match="for each series"):
        mixem.select_many([FLOW], n_states=[1, 2])

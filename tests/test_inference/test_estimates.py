"""The table of estimates: its numbers against statsmodels, and which rows it has."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from cases import CASES, STRUCTURE_FIELDS, remade
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from reference import ROOT
from scipy import special, stats

import mixem
from mixem import Regression, Sample
from mixem.fitting.results.intervals import Scales, wald_interval

COLUMNS = ["parameter", "term", "component", "estimate", "standard_error", "low", "high", "z"]
COLUMNS += ["p_value"]
FAITHFUL, QUAKES = mixem.datasets.faithful(), mixem.datasets.earthquakes()
Q = stats.norm.ppf(0.975)


def read(name):
    return pd.read_csv(ROOT / "tests" / "data" / f"{name}.csv")


def table_of(result, *arguments, **options):
    with warnings.catch_warnings(action="ignore", category=mixem.DegenerateWarning):
        return pd.DataFrame(result.estimates(*arguments, **options))


def rows_of(result, parameter):
    table = table_of(result)
    return table[table.parameter == parameter]


def names_in(rows):
    return list(zip(rows.term, rows.component, strict=True))


@pytest.mark.parametrize(
    ("name", "response", "theirs"),
    [("epilepsy", mixem.Poisson(), sm.Poisson), ("bacteria", mixem.Bernoulli(), sm.Logit),
     ("epilepsy", mixem.NegativeBinomial(), sm.NegativeBinomial)],
)  # fmt: skip
def test_a_generalised_linear_model_has_the_table_of_statsmodels(name, response, theirs):
    data = read(name)
    y, x = data.iloc[:, 0], data.iloc[:, 1:3]
    fit = mixem.fit(Sample(y, covariates=x), Regression(response=response), 1, tol=1e-10)
    table = pd.DataFrame(fit.estimates(0.9))
    found = theirs(y, sm.add_constant(x)).fit(disp=0, method="newton")
    expected = np.c_[found.params, found.bse, found.conf_int(0.1), found.tvalues, found.pvalues]
    assert list(table) == COLUMNS
    assert len(table) == len(expected)
    assert table.term.tolist()[:3] == ["intercept", *x]
    assert_allclose(table[COLUMNS[3:]][:3], expected[:3], rtol=1e-4, atol=1e-12)
    for size, (alpha, error, *_) in zip(table[3:].itertuples(), expected[3:], strict=True):
        ends = np.exp(np.array([-1, 1]) * stats.norm.ppf(0.95) * error / alpha) / alpha
        assert_allclose([size.low, size.high], ends, rtol=1e-4)
        assert np.isnan([size.z, size.p_value]).all()


def test_a_mixed_model_has_the_errors_of_statsmodels():
    sleep = mixem.datasets.sleep()
    table = table_of(mixem.fit_mixed(sleep, slopes=["days"], tol=1e-10))
    x = sm.add_constant(sleep.covariates)
    found = sm.MixedLM(sleep.x[:, 0], x, sleep.group, x).fit(reml=False, method="bfgs")
    effects = ["subject: intercept", "subject: intercept, days", "subject: days"]
    assert table.parameter.tolist() == ["coef"] * 2 + ["covariance"] * 3 + ["variance"]
    assert table.term.tolist() == ["intercept", "days", *effects, ""]
    assert set(table.component) == {-1}
    expected = np.r_[found.fe_params, found.cov_re[np.tril_indices(2)], found.scale]
    assert_allclose(table.estimate, expected, rtol=1e-3)
    assert_allclose(table[["low", "high"]][:2], found.conf_int()[:2], rtol=1e-4)
    assert table.z.notna().tolist() == [True, True, False, True, False, False]


def test_a_local_level_has_the_errors_of_statsmodels():
    flow = mixem.datasets.nile()
    start = mixem.StateSpace(
        transition=1, observation=1, state_covariance=1e3, noise_covariance=1e4,
        initial_mean=1000, initial_covariance=1e6,
    )  # fmt: skip
    held = ["transition", "observation", "initial_mean", "initial_covariance"]
    table = table_of(mixem.fit_state_space(flow, init=start, fixed=held, tol=1e-10))
    model = sm.tsa.UnobservedComponents(flow.x[:, 0], "llevel", loglikelihood_burn=0)
    model.ssm.initialize_known([1000], [[1e6]])
    model.loglikelihood_burn = 0
    found = model.smooth(table.estimate.to_numpy()[::-1], cov_type="approx")
    assert table.term.tolist() == ["state 0", "flow"]
    assert_allclose(table.standard_error, found.bse[::-1], rtol=1e-3)


def test_a_switching_mean_has_the_errors_of_statsmodels():
    y = FAITHFUL.x[:, 1]
    table = table_of(mixem.fit(y, k=2, latent=mixem.Markov(stationary=True), tol=1e-10))
    assert "initial" not in set(table.parameter)
    table = table[(table.parameter != "weights") & (table.term != "to 1")]
    assert names_in(table[:2]) == [("to 0", 0), ("to 0", 1)]
    model = sm.tsa.MarkovRegression(y, 2, switching_variance=True)
    found = model.smooth(table.estimate.to_numpy(), cov_type="approx")
    assert_allclose(table.standard_error, found.bse, rtol=1e-3)


def test_intervals_are_symmetric_on_the_scale_that_suits_the_range():
    x, error = np.array([0.03, 0.5, 0.9]), np.full(3, 0.2)
    for lowest, highest, link, slope in [
        (-np.inf, np.inf, lambda v: v, 1),
        (0, np.inf, np.log, 1 / x),
        (-np.inf, 1, lambda v: -np.log(1 - v), 1 / (1 - x)),
        (0, 1, special.logit, 1 / (x * (1 - x))),
        (-1, 1, np.arctanh, 1 / (1 - x * x)),
    ]:
        low, high = wald_interval(x, error, Scales(lowest, highest, False, 0), 0.95)
        assert_allclose([link(x) - link(low), link(high) - link(x)], [Q * slope * error] * 2)
    huge = wald_interval(x, error * 1e9, Scales(0, 1, False, 0), 0.95)
    assert_allclose(huge, [[0] * 3, [1] * 3])
    at_ends = wald_interval(np.array([0.0, 1.0]), error[:2], Scales(0, 1, False, 0), 0.95)
    assert_allclose(at_ends, [[0, 0], [1, 1]])


@pytest.mark.parametrize("level", [0.8, 0.95, 0.99])
def test_the_interval_of_a_variance_is_near_the_chi_squared_one(level):
    y = FAITHFUL.x[:30, 1]
    ends = 30 * y.var() / stats.chi2.ppf([(1 + level) / 2, (1 - level) / 2], 30)
    for family in mixem.Normal(), mixem.Normal("diag"):
        assert_allclose(
            table_of(mixem.fit(y, family, 1), level)[["low", "high"]][1:], [ends], 0.003
        )
    fit = mixem.fit(Sample(y - y.mean(), covariates=np.ones(30)), Regression(False), 1)
    assert_allclose(table_of(fit, level)[["low", "high"]][1:], [ends], 0.003)


def test_labels_name_the_states():
    label = np.where(QUAKES.x[:, 0] > 20, "busy", "calm")
    fit = mixem.fit(Sample(QUAKES.x, label=label), mixem.Poisson(), 2, latent=mixem.Markov())
    assert rows_of(fit, "transition").term.tolist() == ["to busy", "to calm"] * 2
    assert "state calm" in fit.summary(errors=True)
    assert "move from calm" in fit.summary()


def check_every_row(case, structure, seed):
    sample, labels = case.labelled(150, seed)
    sample = remade(sample, **STRUCTURE_FIELDS.get(structure, lambda _: {})(labels))
    latent = mixem.Markov() if structure == "chain" else None
    with warnings.catch_warnings(action="ignore"):
        fit = mixem.fit(sample, case.model.family, 2, latent=latent, init=labels)
        table, errors = table_of(fit), mixem.standard_errors(fit)
    assert len(table) > fit.n_params
    assert not table.duplicated(COLUMNS[:3]).any()
    assert set(table.parameter) >= {name for name, values in errors.items() if values.any()}
    for name, rows in table.groupby("parameter"):
        values = fit.model.params[name] if name in fit.model.params else getattr(fit.model, name)
        assert np.isin(rows.estimate, values).all()
        assert np.isin(rows.standard_error.dropna(), errors[name]).all()
    known = table.dropna(subset="standard_error")
    assert ((known.low < known.estimate) & (known.estimate < known.high)).all()
    if type(case.model.family).__module__ == "mixem":
        signed = ["mean", "mu", "coef", "weight_coef", "loadings"]
        positive = known[~known.parameter.isin(signed) & ~known.term.str.contains(",")]
        assert (positive.low >= 0).all()
        assert positive.z.isna().all()
    assert (known[known.parameter.isin(["weights", "p", "transition"])].high <= 1).all()
    assert known[known.parameter.str.endswith("coef")].p_value.between(0, 1).all()


@pytest.mark.parametrize("name", CASES)
def test_every_family_has_its_rows(name):
    check_every_row(CASES[name], "independent", 0)


@given(st.sampled_from([*CASES]), st.sampled_from(["group", "concomitants", "chain"]),
       st.integers(0, 99))  # fmt: skip
def test_every_structure_has_its_rows(name, structure, seed):
    check_every_row(CASES[name], structure, seed)


@pytest.mark.parametrize("code", ["tied", "diag", "spherical", "EII", "VII", "EEI", "VVI", "EEE"])
def test_a_covariance_structure_has_a_row_for_each_free_entry(code):
    fit = mixem.fit(FAITHFUL, mixem.Normal(code), 2)
    assert len(table_of(fit)) == fit.n_params + 1
    assert set(rows_of(fit, "covariance").component) == (
        {-1} if code[0] in "tE" else {0, 1}
    )  # fmt: skip


def test_levels_that_do_not_occur_have_no_rows():
    answers = read("gss82")
    rows = rows_of(mixem.fit(answers.astype("category"), mixem.Categorical(), 1), "p")
    shares = {
        f"{name}[{level}]": share
        for name in answers
        for level, share in answers[name].value_counts(normalize=True).items()
    }
    assert dict(zip(rows.term, rows.estimate, strict=True)) == pytest.approx(shares)
    assert_allclose(rows.standard_error**2, rows.estimate * (1 - rows.estimate) / 1202, rtol=1e-5)
    codes = {"a": [1, 1, 3, 3, 3], "b": [0, 1, 1, 0, 2]}
    table = table_of(mixem.fit_many(codes, mixem.Categorical(), 1))
    assert (table.key + table.term).tolist() == ["ax[1]", "ax[3]", "bx[0]", "bx[1]", "bx[2]"]


def test_forbidden_and_certain_transitions_have_no_rows():
    allowed = [[1, 1, 0], [1, 1, 1], [0, 1, 0]]
    fit = mixem.fit(QUAKES, mixem.Poisson(), 3, latent=mixem.Markov(allowed=allowed))
    moves = [(f"to {j}", i) for i, j in np.argwhere(allowed[:2])]
    assert names_in(rows_of(fit, "transition")) == moves
    onward = mixem.fit(QUAKES, mixem.Poisson(), 2, latent=mixem.Markov(allowed=[[1, 1], [0, 1]]))
    assert not (table_of(onward).standard_error < 1e-6).any()


def test_fixed_shared_and_equal_entries():
    rng = np.random.default_rng(0)
    x, kind = pd.DataFrame(rng.normal(size=(300, 2)), columns=["a", "b"]), np.arange(300) % 3
    sample = Sample(rng.normal(8 * kind + x.a + x.b), covariates=x)
    fit = mixem.fit(
        sample, Regression(shared=["b"]), 3, init=kind, equal={"variance": [1, 0, 1]},
        fixed={"coef": [[0, None, None], [None] * 3, [None] * 3], "weights": [0.4, None, None]},
    )  # fmt: skip
    slopes = [("a", 0), ("b", -1), ("intercept", 1), ("a", 1), ("intercept", 2), ("a", 2)]
    assert names_in(rows_of(fit, "coef")) == slopes
    assert names_in(rows_of(fit, "variance")) == [("(components 0 and 2)", -1), ("", 1)]
    weights = rows_of(fit, "weights")
    assert weights.component.tolist() == [1, 2]
    assert_allclose(weights.low.to_numpy() + weights.high.to_numpy()[::-1], 0.6)
    fit = mixem.fit(sample, Regression(), 3, init=kind, equal=["weights", "variance"])
    assert len(table_of(fit)) == fit.n_params
    assert names_in(rows_of(fit, "variance")) == [("", -1)]


def test_the_reference_component_has_no_weight_coefficients():
    waiting = pd.DataFrame({"waiting": FAITHFUL.x[:, 1]})
    labels = (FAITHFUL.x[:, 0] > 3).astype(int)
    fit = mixem.fit(Sample(FAITHFUL.x[:, 0], concomitants=waiting, label=labels), k=2, tol=1e-10)
    rows, found = (
        rows_of(fit, "weight_coef"),
        sm.Logit(labels, sm.add_constant(waiting)).fit(disp=0),
    )
    assert names_in(rows) == [("intercept", 1), ("waiting", 1)]
    assert_allclose(rows.z, found.tvalues, rtol=1e-3)


def test_a_parameter_on_the_boundary_keeps_its_row_and_warns():
    fit = mixem.fit(QUAKES, mixem.Poisson(), 2, latent=mixem.Markov())
    with pytest.warns(mixem.DegenerateWarning, match="initial.*boundary"):
        table = pd.DataFrame(fit.estimates())
    assert set(table.parameter[table.low.isna()]) == {"initial"}


def test_a_field_has_errors_only_from_the_bootstrap():
    image = np.random.default_rng(0).normal(4 * (np.arange(64) < 32))
    fit = mixem.fit(image, k=2, latent=mixem.Potts((8, 8)))
    with pytest.warns(mixem.DegenerateWarning, match="method='bootstrap'"):
        table = pd.DataFrame(fit.estimates())
    assert table.standard_error.isna().all()
    assert table.estimate[table.parameter == "coupling"].tolist() == [fit.model.coupling]


def batches():
    waiting, sleep = FAITHFUL.x[:, 1], mixem.datasets.sleep()
    sets = {"early": waiting[:136], "blank": [np.nan] * 4, "long": waiting[waiting > 68]}
    yield mixem.fit_many(sets, k=2)
    yield mixem.select_many(sets, k=[1, 2])
    yield mixem.fit_many(mixem.Columns(np.c_[QUAKES.x, QUAKES.x[::-1] + 2]), mixem.Poisson(), 2)
    yield mixem.fit_many(sleep, by=np.arange(180) % 2, init=mixem.fit_mixed(sleep).model)
    flow = mixem.datasets.nile().x
    start, held = mixem.fit_state_space(flow, 1).model, ["observation", "initial_covariance"]
    yield mixem.fit_many([flow[:60], flow[20:]], init=start, fixed=held)


@pytest.mark.filterwarnings("ignore::mixem.DegenerateWarning", "ignore::mixem.ConvergenceWarning")
def test_a_batch_has_the_tables_of_its_fits():
    for batch in batches():
        table = table_of(batch, 0.8)
        assert list(table) == list(table_of(batch[:0])) == ["key", *COLUMNS]
        assert table.key.drop_duplicates().tolist() == [k for k in batch.keys if k in {*table.key}]
        for key in batch.keys:
            rows = table[table.key == key].drop(columns="key").reset_index(drop=True)
            if key == "blank":
                assert rows.estimate.isna().all()
            else:
                alone = getattr(batch.loc[key], "best", batch.loc[key])
                pd.testing.assert_frame_equal(rows, table_of(alone, 0.8), rtol=1e-4)


def test_what_is_refused(tmp_path):
    fit = mixem.fit(FAITHFUL, k=2)
    for level in (0, 1, 95, np.nan):
        with pytest.raises(ValueError, match="level"):
            fit.estimates(level)
    with pytest.raises(ValueError, match="method"):
        fit.estimates(method="exact")
    with pytest.raises(ValueError, match="takes method='observed'"):
        mixem.fit_mixed(mixem.datasets.sleep()).estimates(method="empirical")
    mixem.save(mixem.fit_many([FAITHFUL.x], k=2), tmp_path / "fits.json")
    loaded = mixem.load(tmp_path / "fits.json")
    for result in (loaded, loaded[0]):
        with pytest.raises(ValueError, match="needs the fitted rows"):
            result.estimates()
    errors = mixem.standard_errors(fit, method="empirical")["weights"]
    assert_allclose(fit.estimates(method="empirical")["standard_error"][:2], errors)

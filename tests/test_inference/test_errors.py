"""Information, standard errors and the bootstrap."""

import json

import numpy as np
import pytest
from cases import CASES, LIFETIMES, cut, remade
from reference import DATA, FAITHFUL, IRIS, line_model, quiet, quiet_fit
from scipy import stats
from scipy_families import log_likelihood

import mixem
from mixem import Mixture, Sample

KINDS = ["observed", "empirical", "expected", "supplemented"]
# RW Table 3.3: the condition number, and the diagonal of the inverse.
TABLE = {
    0.2: [3.06e10, 4.39e10, 4.86e9, 8.98e8, 2.15e7, 4.02e6],
    0.5: [8.05e6, 5.54e6, 3.81e6, 7.17e5, 1.04e5, 2.07e4],
    1.0: [5.18e4, 8.59e3, 2.32e4, 4.55e3, 2.58e3, 578],
    1.5: [4.80e3, 237, 1.43e3, 290, 383, 95.0],
    2.0: [1.10e3, 20.4, 216, 45.8, 115, 31.3],
    3.0: [187, 0.874, 18.9, 4.81, 28.2, 8.83],
    4.0: [71.7, 0.267, 5.72, 1.95, 13.4, 4.71],
    6.0: [35.7, 0.211, 3.44, 1.45, 7.47, 3.06],
}


@pytest.mark.parametrize("separation", TABLE)
def test_redner_and_walkers_table(separation):
    matrix = mixem.fisher_information(line_model([0.3, 0.7], [separation, 0], [1, 1]))
    found = [np.linalg.cond(matrix), *np.linalg.inv(matrix).diagonal()]
    np.testing.assert_allclose(found, TABLE[separation], rtol=0.01)


def test_fisher_information_in_closed_forms():
    def one(family, **params):
        return mixem.fisher_information(Mixture(family, [1], **params))

    np.testing.assert_allclose(one(mixem.Poisson(), rate=[4]), [[0.25]], rtol=1e-7)
    np.testing.assert_allclose(
        one(mixem.LogNormal(), mu=[1], sigma=[2]), np.diag([0.25, 0.5]), atol=1e-7
    )
    np.testing.assert_allclose(
        one(mixem.Categorical(), p=[[0.2, 0.3, 0.5]]), np.diag([5, 10 / 3]) + 2, rtol=1e-6
    )
    variances = np.array([1.0, 2, 4])
    lower = [
        1 / (variances[i] * variances[j] * (1 + (i == j))) for i in range(3) for j in range(i + 1)
    ]
    matrix = one(mixem.Normal(), mean=[[0, 0, 0]], covariance=[np.diag(variances)])
    np.testing.assert_allclose(matrix.diagonal(), [*1 / variances, *lower], rtol=0.03)


@pytest.mark.parametrize("method", ["observed", "supplemented"])
def test_the_reference_errors_of_old_faithful(method):
    case = json.loads((DATA / "reference.json").read_text())[-1]
    errors = mixem.standard_errors(mixem.fit(FAITHFUL[:, 1], k=2), method=method)
    for name, expected in case["standard_errors"].items():
        np.testing.assert_allclose(errors[name].ravel(), expected, rtol=0.005)


def assert_is_the_inverse_hessian(fit, sample, method="observed"):
    """Along a direction V a, the log-likelihood bends by a' V a."""
    covariance = mixem.parameter_covariance(fit, method=method)
    assert len(covariance.names) == fit.n_params
    assert covariance.condition_number == pytest.approx(np.linalg.cond(covariance.matrix), rel=1e-3)
    model, errors = fit.model, np.sqrt(covariance.matrix.diagonal())
    for seed in range(3):
        a = np.random.default_rng(seed).normal(size=len(errors)) / errors
        step = covariance.matrix @ a * 0.02 / np.sqrt(a @ covariance.matrix @ a)
        values = [
            log_likelihood(shifted(model, covariance.names, way * step), sample)
            for way in (1, 0, -1)
        ]
        assert (2 * values[1] - values[0] - values[2]) / 0.02**2 == pytest.approx(1, abs=2e-3)


def shifted(model, names, step):
    params = {
        name: values.copy() for name, values in {"weights": model.weights, **model.params}.items()
    }
    for label, change in zip(names, step, strict=True):
        name, index = label[:-1].split("[")
        index, values = tuple(map(int, index.split(","))), params[name]
        values[index] += change
        if name in ("covariance", "scale") and len(index) == 3 and index[1] != index[2]:
            values[index[0], index[2], index[1]] += change
        if name == "coef" and index[1] - 1 in getattr(model.family, "shared", ()):
            values[:, index[1]] = values[index]
        has_levels = "Cat" in repr(model) or "Multi" in repr(model)
        if name.endswith("weights") or (name == "p" and has_levels):
            group = values[index[:-1]]
            group[group.nonzero()[0][-1]] -= change
    return Mixture(model.family, **params)


@pytest.mark.parametrize(
    "name", [name for name in CASES if name not in ("own family", "normal VEV")]
)
def test_the_observed_information_is_the_hessian_of_scipys_likelihood(name):
    case = CASES[name]
    sample, components = case.labelled(400)
    x, rows = sample.x.copy(), np.arange(400)
    x[:: 7 if "missing" in case.model.family._takes else 999, 0] = (
        np.nan if "multinomial" not in name else x[0, 0]
    )
    label = np.where(rows % 9 == 1, components, -1)
    sample = remade(sample, x=x, weight=rows % 3 + 1, label=label, stratified=rows % 18 == 1)
    fit = mixem.fit(sample, init=case.model, tol=1e-9)
    assert_is_the_inverse_hessian(fit, sample)
    observed, supplemented = (
        mixem.standard_errors(fit, method=m) for m in ("observed", "supplemented")
    )
    for parameter, values in observed.items():
        np.testing.assert_allclose(supplemented[parameter], values, rtol=1e-4, atol=1e-12)


@pytest.mark.parametrize("kind", ["right", "bins in a window"])
@pytest.mark.parametrize("name", ["normal", "tied", "log-normal", "weibull", "gamma"])
def test_errors_respect_censoring_and_windows(name, kind):
    sample = cut(LIFETIMES[name].sample(500, 0)[0][:, 0], kind)
    fit = mixem.fit(sample, init=LIFETIMES[name], tol=1e-9)
    assert_is_the_inverse_hessian(fit, sample)
    with pytest.raises(ValueError, match="censored"):
        mixem.standard_errors(fit, method="expected")


@pytest.mark.parametrize(
    "name", ["normal VEV", "gamma", "regression", "multinomial", "hurdle", "factor-analyzer"]
)
def test_all_methods_agree_on_a_large_sample(name):
    fit = mixem.fit(CASES[name].sample(4000), init=CASES[name].model)
    observed = mixem.standard_errors(fit)
    found = [mixem.standard_errors(fit, method=method) for method in ("empirical", "expected")]
    found += [mixem.bootstrap(fit, replicates=100, kind="parametric").standard_errors]
    for errors, tolerance in zip(found, (0.12, 0.08, 0.3), strict=True):
        for parameter, values in observed.items():
            np.testing.assert_allclose(errors[parameter], values, rtol=tolerance, atol=1e-9)


@pytest.mark.parametrize(("code", "name"), [("EEE", "tied"), ("VVI", "diag"), ("VII", "spherical")])
def test_structures_agree_with_their_named_forms(code, name):
    one, other = (
        mixem.parameter_covariance(
            mixem.fit(IRIS, mixem.Normal(c), init=np.arange(150) // 50, tol=1e-9)
        )
        for c in (code, name)
    )
    errors = np.sqrt(other.matrix.diagonal())
    np.testing.assert_allclose((one.matrix - other.matrix) / errors / errors[:, None], 0, atol=2e-3)


def test_a_smooth_family_of_your_own_has_errors_and_a_cornered_one_has_none():
    class Gauss(mixem.Family):
        parameters = ("mean", "variance")

        def logpdf(self, x, mean, variance):
            return stats.norm.logpdf(x, mean, np.sqrt(variance))

        def fit(self, x, weight):
            mean = np.average(x, 0, weight)
            return {"mean": mean, "variance": np.average((x - mean) ** 2, 0, weight)}

    found, ours = (
        mixem.parameter_covariance(mixem.fit(FAITHFUL[:, 1], f, 2, n_init=1, tol=1e-8))
        for f in (Gauss(), mixem.Normal())
    )
    np.testing.assert_allclose(found.matrix, ours.matrix, rtol=5e-3)
    cornered = mixem.fit(CASES["own family"].sample(200), init=CASES["own family"].model)
    with pytest.warns(mixem.DegenerateWarning, match="corner"):
        assert np.isnan(mixem.standard_errors(cornered)["location"]).all()


@pytest.mark.parametrize("method", [*KINDS, "bootstrap"])
def test_fixed_parameters_have_no_error_and_units_do_not_matter(method):
    x, start = FAITHFUL[:, 1], line_model([0.4, 0.6], [54, 80], [34, 34])
    fit = mixem.fit(x, init=start, fixed={"covariance": True, "mean": [False, True]})
    errors = mixem.standard_errors(fit, method=method)
    assert (errors["covariance"] == 0).all()
    assert errors["mean"][:, 0] == pytest.approx([0.65, 0], abs=0.08)
    assert mixem.parameter_covariance(fit, method=method).names == ["weights[0]", "mean[0,0]"]
    plain, far = (
        mixem.standard_errors(mixem.fit(v, k=2, tol=1e-7), method=method)
        for v in (x, 1e-9 * (x + 1e9))
    )
    np.testing.assert_allclose(far["mean"] * 1e9, plain["mean"], rtol=2e-3)


def test_no_confident_number_where_there_is_none():
    rng = np.random.default_rng(0)

    def errors(why, *arguments, **options):
        with pytest.warns(mixem.DegenerateWarning, match=why):
            return mixem.standard_errors(quiet_fit(*arguments, **options))

    edge = errors(
        r"p\[0,1\].*edge", np.c_[rng.integers(0, 2, 50), np.zeros(50)], mixem.Bernoulli(), 1
    )["p"][0]
    assert edge[0] == pytest.approx(0.07, abs=0.003)
    assert np.isnan(edge[1])
    assert np.isnan(errors("edge", rng.uniform(size=200), mixem.StudentT(), 1)["df"]).all()
    assert np.isnan(
        errors("singular", rng.integers(0, 2, (200, 2)), mixem.Bernoulli(), 2)["weights"]
    ).all()
    spiked = errors("degenerate", np.r_[x := rng.normal(size=100), [10] * 10], k=2)["mean"]
    np.testing.assert_allclose(spiked[:, 0], [x.std() / 10, np.nan], rtol=1e-4)
    assert np.isnan(
        errors("edge", FAITHFUL[:, 0], mixem.Normal(max_ratio=1.5), 2)["covariance"]
    ).all()
    x = rng.normal(size=(300, 2)) @ rng.normal(size=(2, 7)) + rng.normal(size=(300, 7))
    rotated = errors("loadings.*singular", x, mixem.FactorAnalyzer(2), 1)
    assert np.isnan(rotated["loadings"]).all()
    np.testing.assert_allclose(rotated["mean"][0], x.std(0) / np.sqrt(300), rtol=1e-3)
    assert np.isfinite(rotated["noise"]).all()


@pytest.mark.parametrize(
    "truth",
    [line_model([0.4, 0.6], [0, 5], [1, 1]), Mixture(mixem.Poisson(), [0.4, 0.6], rate=[2, 12])],
    ids=["normal", "poisson"],
)
def test_intervals_cover_as_often_as_they_claim(truth):
    fits = mixem.fit_many(truth.sample(1000 * 600, 0)[0].reshape(1000, 600), init=truth)
    covered = []
    for fit in fits:
        errors, found = (
            mixem.standard_errors(fit),
            {"weights": fit.model.weights, **fit.model.params},
        )
        covered.append(np.hstack([
            (abs(found[name] - values) < 1.96 * errors[name]).ravel()
            for name, values in {"weights": truth.weights, **truth.params}.items()
        ]))  # fmt: skip
    assert (abs(np.mean(covered, axis=0) - 0.95) <= 0.02).all(), np.mean(covered, axis=0)


@pytest.mark.parametrize("kind", ["nonparametric", "parametric", "weighted"])
def test_the_bootstrap_of_one_mean(kind):
    sample = Sample([0, 1, 2, 3, 4], weight=[140, 150, 70, 30, 10])
    fit = mixem.fit(sample, mixem.Poisson(), 1)
    found, spread = mixem.bootstrap(fit, kind=kind), np.sqrt(1.05 / 400)
    assert (found.n_failed, found.replicates["rate"].shape) == (0, (999, 1, 1))
    assert found.standard_errors["rate"].item() == pytest.approx(spread, rel=0.08)
    np.testing.assert_allclose(
        found.intervals["rate"].ravel(), 1.05 + np.array([-1.96, 1.96]) * spread, atol=0.015
    )
    again = mixem.bootstrap(fit, kind=kind, threads=1)
    np.testing.assert_array_equal(again.replicates["rate"], found.replicates["rate"])


def test_replicates_are_aligned_and_failures_counted():
    from mixem.inference.relabelling import relabelled

    fit = mixem.fit(IRIS, k=3)
    swapped = fit.model._layout.reorder(
        np.tile(fit.model._theta, (2, 1)), np.array([[2, 0, 1], [0, 1, 2]])
    )
    np.testing.assert_array_equal(
        relabelled(fit._specification, fit._sample, fit.model, swapped), [fit.model._theta] * 2
    )
    angles = mixem.fit(stats.vonmises(5, loc=np.pi).rvs(200, random_state=0), mixem.VonMises(), 1)
    assert mixem.bootstrap(angles, replicates=50).standard_errors["mean"] < 0.05
    thin = mixem.fit(np.r_[FAITHFUL[:, 1], 200, 210], init=np.arange(274) // 272)
    with pytest.warns(mixem.ConvergenceWarning, match="left out"):
        found = mixem.bootstrap(thin, replicates=100)
    assert 20 < found.n_failed == 100 - len(found.replicates["mean"])
    assert quiet(mixem.bootstrap, thin, replicates=100, kind="weighted").n_failed < 10


def test_the_likelihood_ratio_test():
    def test(x, family):
        fits = (mixem.fit(x, family, k) for k in (1, 2))
        return quiet(mixem.likelihood_ratio_test, *fits, replicates=99)

    clear = test(FAITHFUL[:, 1], mixem.Normal("tied"))
    assert clear.p_value == 1 / (100 - clear.n_failed)
    assert 0.5 < clear.replicates.mean() < 3
    assert test(np.random.default_rng(1).poisson(3, 200), mixem.Poisson()).p_value > 0.1
    one, two = mixem.fit(FAITHFUL, k=1), mixem.fit(FAITHFUL, k=2)
    for pair, message in [
        ((two, one), "large only 5"),
        ((one, mixem.fit(FAITHFUL[1:], k=2)), "same data"),
    ]:
        with pytest.raises(ValueError, match=message):
            mixem.likelihood_ratio_test(*pair)


def test_twin_components_have_no_errors_and_weights_by_design_have_zero():
    x = np.random.default_rng(0).binomial(8, 0.5, 300)
    twins = mixem.fit(x, init=Mixture(mixem.Poisson(), [0.5, 0.5], rate=[4, 4]))
    with pytest.warns(mixem.DegenerateWarning, match="singular"):
        assert np.isnan(mixem.standard_errors(twins)["rate"]).all()
    groups = np.arange(300) % 2
    errors = mixem.standard_errors(
        mixem.fit(Sample(x, label=groups, stratified=True), mixem.Poisson())
    )
    assert (errors["weights"] == 0).all()
    np.testing.assert_allclose(
        errors["rate"][:, 0], np.sqrt(np.bincount(groups, x)) / 150, rtol=1e-6
    )

"""Fits of mixed models: outside optima, direct maximisation, Monte Carlo and hard inputs."""

import pickle
from functools import partial

import matplotlib
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from mixed_models import (
    RESPONSES,
    as_one_normal,
    bacteria,
    epilepsy,
    from_vector,
    on_a_grid,
    penicillin,
    simulated,
    vector,
)
from numpy.testing import assert_allclose
from statsmodels.tools.numdiff import approx_fprime, approx_hess

import mixem
from mixem import Bernoulli, DegenerateWarning, MixedModel, Poisson, Sample, fit_mixed
from mixem.models.mixed import chains

matplotlib.use("agg")
# By lme4 1.1: lmer without REML, and glmer with 25 nodes, whose likelihood is from a fine grid.
OPTIMA = {
    "sleep": (partial(fit_mixed, mixem.datasets.sleep(), slopes=["days"]), -875.969672, 6),
    "penicillin": (partial(fit_mixed, penicillin()), -166.094174, 4),
    "bacteria": (partial(fit_mixed, bacteria(), Bernoulli()), -99.007159, 4),
    "epilepsy": (partial(fit_mixed, epilepsy(), Poisson()), -671.63547, 4),
}
GROUP = np.arange(200) // 5
CROSSED = np.column_stack([GROUP, np.arange(200) % 7])
BOTH = pytest.mark.parametrize("group", [GROUP, CROSSED], ids=["one factor", "crossed"])


def noise(seed, size=200):
    return np.random.default_rng(seed).normal(size=size)


@pytest.mark.parametrize("name", OPTIMA)
@pytest.mark.parametrize("method", ["auto", "em", "relaxed", "aitken", "squarem", "quasi-newton"])
def test_outside_optima_are_reached(name, method):
    call, optimum, n_params = OPTIMA[name]
    fit = call(method=method)
    assert (fit.status, fit.n_params, fit.approximate) == ("converged", n_params, False)
    assert fit.log_likelihood == pytest.approx(optimum, abs=2e-6 if method == "auto" else 1e-4)
    assert fit.trace[-1] == fit.log_likelihood
    assert np.diff(fit.trace).min() > -1e-8
    assert fit.monte_carlo_error is None


@pytest.mark.parametrize(
    ("kind", "slopes", "crossed"),
    [*((kind, 0, ()) for kind in RESPONSES), ("poisson", 1, ()), ("normal", 1, (9, 5))],
)
def test_the_score_vanishes_and_errors_equal_an_outside_hessian(kind, slopes, crossed):
    sample, truth = simulated(
        kind, 1, 12 if kind == "poisson" else 25, 6, slopes, crossed, weighted=not crossed
    )
    fit = fit_mixed(sample, truth.response, slopes=range(slopes))
    outside = as_one_normal if crossed else partial(on_a_grid, points=121)
    if kind == "poisson" and slopes:  # whose grid is slow, and is tested with the model

        def outside(model, sample):
            with pytest.warns(mixem.ConvergenceWarning):
                return [fit_mixed(sample, init=model, max_iter=0, tol=1e-9).log_likelihood]

    def objective(values):
        return outside(from_vector(truth, values), sample)[0]

    found = vector(fit.model)
    assert objective(found) == pytest.approx(fit.log_likelihood, abs=1e-5)
    covariance = np.linalg.inv(-approx_hess(found, objective, 1e-3))
    score = approx_fprime(found, objective, 1e-4, centered=True)
    assert score @ covariance @ score < 1e-6
    scale = np.sqrt(np.outer(*[covariance.diagonal()] * 2))
    assert_allclose(mixem.parameter_covariance(fit).matrix / scale, covariance / scale, atol=3e-3)


def test_statsmodels_agrees_on_categories_and_slopes():
    sample, _ = simulated("normal", groups=40, slopes=1)
    t = pd.DataFrame({"y": sample.x[:, 0], "x": sample.covariates[:, 0], "g": sample.group})
    t["arm"] = np.array(list("abc"))[t.g % 3]
    peer = sm.MixedLM.from_formula("y ~ arm + x", t, groups="g", re_formula="x").fit(reml=False)
    fit = fit_mixed(Sample(t.y, covariates=t[["arm", "x"]], group=t.g), slopes="x")
    assert -1e-7 < fit.log_likelihood - peer.llf < 1e-4
    assert_allclose(fit.model.params["coef"], peer.fe_params, atol=1e-3)
    assert_allclose(fit.model.params["covariance"][0], peer.cov_re, atol=5e-3)
    assert "arm[b]" in fit.summary()


def with_idle_factor(sample, exact):
    """A second factor without variance, which calls for Markov chains and changes nothing."""
    keys = np.column_stack([sample.group, np.arange(len(sample)) % 3])
    params = exact.params | {"coef": 0 * exact.params["coef"]}
    params["covariance"] = [np.eye(len(params["covariance"][0])), 0]
    init = MixedModel(exact.response, slopes=exact.slopes, **params)
    return partial(
        fit_mixed,
        sample._with(group=keys, _factor_names=None),
        init=init,
        fixed={"covariance": [False, True]},
    )


@pytest.mark.parametrize("by_chains", [False, True])
@pytest.mark.parametrize(("kind", "slopes"), [*((kind, 0) for kind in RESPONSES), ("binomial", 1)])
def test_monte_carlo_agrees_within_its_error(kind, slopes, by_chains):
    sample, truth = simulated(kind, 1, slopes=slopes)
    call = partial(fit_mixed, sample, truth.response, slopes=range(slopes))
    exact = call()
    fit = (with_idle_factor(sample, exact.model) if by_chains else call)(method="monte-carlo")
    assert (fit.status, fit.approximate, fit.trace[-1]) == ("converged", True, fit.log_likelihood)
    errors, wanted = fit.monte_carlo_error, mixem.standard_errors(exact)
    assert abs(fit.log_likelihood - exact.log_likelihood) < 4 * errors["log_likelihood"] + 1e-3
    for name in wanted:
        ours, error, value, spread, simulated_spread = (
            each[name][0] if name == "covariance" else each[name]
            for each in (
                fit.model.params,
                errors,
                exact.model.params,
                wanted,
                mixem.standard_errors(fit),
            )
        )
        assert (abs(ours - value) < 4 * error + 0.01 * spread).all()
        assert (error < 0.02 * spread).all()
        assert_allclose(simulated_spread, spread, rtol=0.08)


@pytest.mark.parametrize("by_chains", [False, True])
def test_reported_errors_match_the_spread_over_seeds(by_chains):
    exact = fit_mixed(epilepsy(), Poisson()).model
    call = (
        with_idle_factor(epilepsy(), exact)
        if by_chains
        else partial(fit_mixed, epilepsy(), Poisson())
    )
    fits = [call(method="monte-carlo", seed=seed) for seed in range(12)]
    scores = [
        (f.model.params["coef"] - exact.params["coef"]) / f.monte_carlo_error["coef"] for f in fits
    ]
    assert 0.5 < np.sqrt(np.mean(np.square(scores))) < 2


def test_a_lower_tol_takes_more_draws(monkeypatch):
    loose, tight = (
        fit_mixed(bacteria(), Bernoulli(), method="monte-carlo", tol=tol) for tol in (1e-3, 1e-7)
    )
    assert (tight.monte_carlo_error["coef"] < loose.monte_carlo_error["coef"] / 5).all()
    monkeypatch.setattr(chains, "_MOST_WORK", 0)
    with pytest.warns(mixem.ConvergenceWarning, match="the most draws"):
        fit = fit_mixed(simulated("bernoulli", crossed=[3])[0], Bernoulli(), tol=1e-12)
    assert fit.status == "stopped"


@pytest.mark.parametrize(("method", "crossed"), [("auto", ()), ("monte-carlo", ()), ("auto", (8,))])
def test_threads_do_not_change_the_bits(method, crossed):
    sample, _ = simulated("poisson", groups=150, rows=10, crossed=crossed)
    one, two = (fit_mixed(sample, Poisson(), method=method, threads=t, tol=0.01) for t in (1, 2))
    assert one.model == two.model
    assert np.array_equal(one.trace, two.trace)
    assert (
        fit_mixed(sample, Poisson(), method=method, seed=1, tol=0.01).model != one.model
    ) == one.approximate


@BOTH
def test_weights_repeat_rows_and_missing_rows_are_left_out(group):
    y, times = noise(0) + noise(1)[GROUP] + noise(2)[CROSSED[:, 1]], np.arange(200) % 3
    rows = np.arange(200).repeat(times)
    repeated = fit_mixed(Sample(y[rows], group=group[rows]))
    for sample in (
        Sample(y, group=group, weight=times),
        Sample(np.where(times, y, np.nan), group=group, weight=times.clip(1)),
    ):
        fit = fit_mixed(sample)
        assert_allclose([fit.log_likelihood, fit.bic], [repeated.log_likelihood, repeated.bic])


@BOTH
@pytest.mark.parametrize(("scale", "shift"), [(1e-30, 0), (1e30, 0), (1, 1e7)])
def test_units_and_origins_do_not_matter(group, scale, shift):
    x = noise(3)
    y = noise(0) + noise(1)[GROUP] + noise(2)[CROSSED[:, 1]] + x * noise(4)[GROUP]
    usual = fit_mixed(Sample(y, covariates=x, group=group), slopes=0)
    fit = fit_mixed(Sample(y * scale + shift, covariates=x / scale + shift, group=group), slopes=0)
    assert fit.log_likelihood + 200 * np.log(scale) == pytest.approx(usual.log_likelihood, abs=1e-5)


@pytest.mark.parametrize("method", ["auto", "em", "monte-carlo"])
@pytest.mark.parametrize("group", [GROUP, np.column_stack([GROUP, GROUP // 4])], ids=["one", "two"])
@pytest.mark.parametrize("response", [mixem.Normal(), Poisson()], ids=repr)
def test_no_variance_between_groups_gives_the_plain_regression(response, group, method):
    if method == "em" and group.ndim > 1 and response.discrete:
        method = "auto"
    x, y = np.tile([0, 1, 2, 3, 4.0], 40), np.tile([0, 3, 1, 6, 5], 40)
    with pytest.warns(DegenerateWarning, match="plain regression"):
        fit = fit_mixed(Sample(y, covariates=x, group=group), response, method=method)
    design = sm.add_constant(x)
    plain = (
        sm.GLM(y, design, sm.families.Poisson()) if response.discrete else sm.OLS(y, design)
    ).fit()
    assert fit.converged
    assert not np.any(fit.model.params["covariance"])
    assert fit.log_likelihood == pytest.approx(plain.llf, abs=1e-3 if fit.approximate else 1e-4)
    with pytest.warns(DegenerateWarning, match="edge"):
        assert_allclose(mixem.standard_errors(fit)["coef"], plain.bse, rtol=0.01)


def test_a_start_without_variance_gains_some():
    init = MixedModel(mixem.NegativeBinomial(), coef=[0, 0, 0], covariance=[0], size=1e8)
    wanted = fit_mixed(epilepsy(), mixem.NegativeBinomial()).log_likelihood
    assert fit_mixed(epilepsy(), init=init).log_likelihood == pytest.approx(wanted, abs=1e-6)


def test_groups_of_only_zeros_or_ones_stay_finite():
    y = 6 * noise(1)[GROUP] > np.random.default_rng(0).logistic(size=200)
    assert np.isin(y.reshape(40, 5).sum(axis=1), [0, 5]).mean() > 0.5
    fit = fit_mixed(sample := Sample(y, group=GROUP), Bernoulli())
    assert fit.converged
    assert fit.log_likelihood == pytest.approx(on_a_grid(fit.model, sample, 2001)[0], abs=1e-5)


def test_counts_near_1e5_keep_quadrature_accurate():
    group = GROUP[:20]
    y = np.random.default_rng(0).poisson(1e5 * np.exp(noise(1)[group]))
    fit = fit_mixed(sample := Sample(y, group=group), Poisson())
    assert fit.converged
    assert fit.log_likelihood == pytest.approx(on_a_grid(fit.model, sample, 40_001)[0], abs=1e-6)


@BOTH
@pytest.mark.parametrize(
    ("y", "x", "response", "words"),
    [
        (noise(0) > 0, noise(0), Bernoulli(), "separate"),
        (np.zeros(200), noise(0), Poisson(), "no events"),
        (np.full(200, 3), noise(0), mixem.Normal(), "exactly"),
        (np.full(200, 3), noise(0), mixem.Gamma(), "exactly"),
        (noise(1)[GROUP] + noise(0), noise(0), mixem.Normal(), "exactly"),
        (noise(1)[GROUP] + noise(2), np.outer(noise(0), [1, 2]), mixem.Normal(), "dependent"),
    ],
)
def test_no_finite_estimate_is_degenerate(y, x, response, words, group):
    with pytest.warns(DegenerateWarning, match=words):
        fit = fit_mixed(Sample(y, covariates=x, group=group), response)
    assert fit.status == "degenerate"
    assert np.isfinite(vector(fit.model)).all()


def test_groups_that_are_all_pure_are_degenerate():
    with pytest.warns(DegenerateWarning, match="effects of group separate"):
        assert fit_mixed(Sample(GROUP % 2, group=GROUP), Bernoulli()).status == "degenerate"


def test_held_entries_keep_their_values():
    sleep, apart = mixem.datasets.sleep(), ~np.eye(2, dtype=bool)
    init = MixedModel(coef=[250, 8], covariance=[np.diag([100, 10])], slopes=0, variance=600)
    fit = fit_mixed(sleep, init=init, fixed={"covariance": [apart]})
    assert (fit.n_params, fit.model.params["covariance"][0][0, 1]) == (5, 0)
    assert fit.log_likelihood == pytest.approx(
        -876.0016, abs=1e-4
    )  # lmer's, with (days || subject)
    fit = fit_mixed(sleep, init=init, fixed={"coef": [False, True], "variance": True})
    found, errors = vector(fit.model), mixem.standard_errors(fit)
    assert (found[1], found[-1], errors["coef"][1], errors["variance"]) == (8, 600, 0, 0)
    score = approx_fprime(
        found, lambda v: as_one_normal(from_vector(init, v), sleep)[0], 1e-3, centered=True
    )
    assert_allclose(score[[0, 2, 3, 4]], 0, atol=1e-5)
    fit = fit_mixed(sleep, init=init, fixed=list(init.params))
    assert (fit.status, fit.n_params) == ("converged", 0)
    assert fit.log_likelihood == pytest.approx(as_one_normal(init, sleep)[0])


@pytest.mark.parametrize("method", ["auto", "monte-carlo"])
def test_a_callback_a_bar_and_max_iter(method, capsys):
    call, seen = partial(OPTIMA["bacteria"][0], method=method), []
    fit = call(callback=lambda so_far: seen.append(so_far) or len(seen) == 2, progress=True)
    assert (fit.status, fit.n_iter, fit.model) == ("stopped", 2, seen[-1].model)
    assert "objective" in capsys.readouterr().err
    with pytest.warns(mixem.ConvergenceWarning, match="max_iter=1"):
        assert call(max_iter=1).status == "max_iter"


ONE = MixedModel(coef=[0], covariance=[1], variance=1)
ROWS = partial(Sample, noise(0), group=GROUP)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (partial(fit_mixed, noise(0)), "needs groups"),
        (partial(fit_mixed, ROWS(), Poisson()), "row 0"),
        (partial(fit_mixed, ROWS(), mixem.Weibull()), "response must be"),
        (partial(fit_mixed, ROWS(label=0 * GROUP)), "with label"),
        (partial(fit_mixed, ROWS(exposure=2)), "with exposure"),
        (partial(fit_mixed, ROWS(weight=0 * GROUP)), "no observed value"),
        (partial(fit_mixed, ROWS(group=np.arange(200))), "one row"),
        (partial(fit_mixed, Sample(CROSSED, group=GROUP)), "one column"),
        (partial(fit_mixed, Sample([1, np.inf], group=[0, 0])), "finite"),
        (partial(fit_mixed, Sample(GROUP, group=GROUP), mixem.Binomial()), "needs trials"),
        (partial(fit_mixed, ROWS(), slopes=[0]), "there are none"),
        (partial(fit_mixed, ROWS(covariates=0 * GROUP + 2), slopes=[0]), "constant"),
        (partial(fit_mixed, ROWS(), method="newton"), "method"),
        (partial(fit_mixed, Sample(GROUP, group=CROSSED), Poisson(), method="em"), "monte-carlo"),
        (partial(fit_mixed, ROWS(), fixed="coef"), "from init"),
        (partial(fit_mixed, ROWS(), Poisson(), init=ONE), "init has"),
        (partial(fit_mixed, ROWS(group=CROSSED), init=ONE), "1 factors"),
        (partial(fit_mixed, ROWS(covariates=GROUP), init=ONE), "1 coefficients"),
        (partial(ONE.predict, ROWS(covariates=GROUP)), "no covariates"),
        (partial(ROWS, group=CROSSED.T), "a key for each"),
        (partial(mixem.fit, ROWS(group=CROSSED), k=2), "for fit_mixed"),
        (partial(mixem.fit_many, [ROWS(group=CROSSED)] * 2, k=2), "for fit_mixed"),
        (
            partial(mixem.Mixture(Poisson(), [1], rate=[1]).logpdf, ROWS(group=CROSSED)),
            "for fit_mixed",
        ),
    ],
)
def test_what_cannot_be_fitted_is_named(call, words):
    with pytest.raises(ValueError, match=words):
        call()


def test_a_fit_pickles_plots_and_refuses_what_is_for_mixtures():
    fit = pickle.loads(pickle.dumps(fit_mixed(penicillin())))
    ax = mixem.plot.effects(fit, factor="sample")
    shown = dict(
        zip(
            [int(label.get_text()) for label in ax.get_yticklabels()],
            ax.containers[0][0].get_xdata(),
            strict=True,
        )
    )
    assert_allclose([shown[key] for key in range(1, 7)], fit.model.effects(penicillin())[1][:, 0])
    matplotlib.pyplot.close("all")
    for call in (mixem.convergence_rate, lambda fit: fit.classification()):
        with pytest.raises(ValueError, match="of a mixed model"):
            call(fit)
    with pytest.raises(TypeError, match=r"plot\.effects"):
        mixem.plot.components(fit)


@pytest.mark.parametrize("method", ["auto", "relaxed", "aitken", "squarem"])
def test_no_method_converges_on_the_way_to_an_exact_fit(method):
    y = [208.4, -59.8, 158.5, -221.1, -331.6, 167.3, 83.2, 33.9, -227.5, 215.7, 7.3, 39.0]
    x = [195, 615, -118, -879, 277, 871, 726, -569, 151, 1091, -487, 1004]
    treated, *keys = (
        [int(digit) for digit in digits]
        for digits in ("010000111110", "300020113031", "343113301201", "031143011321")
    )
    sample = Sample(y, covariates=np.c_[x, treated], group=np.transpose(keys))
    with pytest.warns(DegenerateWarning, match="exactly"):
        assert fit_mixed(sample, slopes=[0, 1], method=method).status == "degenerate"

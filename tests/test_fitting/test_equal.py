"""Equal parameters and single fixed entries."""

import warnings

import numpy as np
import pytest
from c_plans import FromC
from cases import CASES, LIFETIMES, STRUCTURE_FIELDS, Laplace, cut, remade
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, special, stats

import mixem
from mixem import Markov, Normal, Regression, Sample
from mixem.solvers import _METHODS

TOL = 1e-9
LINES = CASES["regression"].sample(300)
FAITHFUL = mixem.datasets.faithful()
REFUSED = {"normal VEV", "noisy", "own family", "beta-binomial"}
# Each parameter that both components of a case have.
NAMES = [
    (name, parameter)
    for name, case in CASES.items()
    for parameter in case.model.params
    if name not in REFUSED and not case.model._layout.owners
]


def fit(*arguments, **options):
    return mixem.fit(*arguments, **{"k": 2, "tol": TOL} | options)


def assert_same_fit(one, other):
    assert (one.status, other.status) == ("converged", "converged")
    assert one.n_params == other.n_params
    assert_allclose(one.log_likelihood, other.log_likelihood, rtol=0, atol=1e-6)


def assert_no_better_nearby(result, sample, name):
    """By the model's own density, along random directions that keep the constraint."""
    model, rng = result.model, np.random.default_rng(0)
    for _ in range(6):
        params = {}
        for each, values in model.params.items():
            change = rng.normal(0, 1e-4, values.shape[each == name :])
            if each in ("covariance", "scale") and values.ndim == 3:
                change = change + change.swapaxes(-1, -2)
            params[each] = values * (1 + change * (each != "df" or model.family.df is None))
            if each in model.family._probabilities:
                params[each] /= params[each].sum(axis=-1, keepdims=True)
        moved = mixem.Mixture(model.family, model.weights, **params)
        assert moved.logpdf(sample).sum() < result.log_likelihood + 1e-6


@pytest.mark.parametrize(("name", "parameter"), NAMES)
def test_every_parameter_can_be_equal(name, parameter):
    sample, family = CASES[name].sample(400), CASES[name].model.family
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # without that difference, a second component may be idle
        free, tied = fit(sample, family), fit(sample, family, equal=[parameter], tol=1e-7)
    values = tied.model.params[parameter]
    assert_array_equal(values[0], values[1])
    assert tied.status in ("converged", "degenerate")
    assert tied.log_likelihood < free.log_likelihood + 1e-6
    assert free.n_params - tied.n_params == family._free_entries(sample.x.shape[1])[parameter].each
    assert_allclose(tied.model.logpdf(sample).sum(), tied.log_likelihood, rtol=1e-10)
    if tied.converged:
        assert_no_better_nearby(tied, sample, parameter)


@pytest.mark.filterwarnings("ignore:no standard error for parameters initial")
@pytest.mark.parametrize("structure", [*STRUCTURE_FIELDS, "chain"])
@pytest.mark.parametrize("gaps", [0, 0.1])
def test_equal_covariances_are_tied_ones(structure, gaps):
    sample, labels = CASES["normal"].labelled(300)
    fields = STRUCTURE_FIELDS.get(structure, lambda _: {})(labels)
    x = np.where(np.random.default_rng(0).random(sample.x.shape) < gaps, np.nan, sample.x)
    sample, latent = remade(sample, x=x, **fields), Markov() if structure == "chain" else None
    equal = fit(sample, equal="covariance", latent=latent)
    tied = fit(sample, Normal("tied"), latent=latent)
    assert_same_fit(equal, tied)
    errors = [mixem.standard_errors(each) for each in (equal, tied)]
    assert_allclose(errors[0]["mean"], errors[1]["mean"], rtol=1e-3)
    assert_allclose(errors[0]["covariance"][1], errors[1]["covariance"], rtol=1e-3)


def test_equal_slopes_are_shared_ones():
    equal = fit(LINES, Regression(), equal={"coef": [[0, 0, 1], [0, 0, 1]]})
    assert_same_fit(equal, fit(LINES, Regression(shared=[1])))


@pytest.mark.parametrize("name", ["regression", "poisson regression", "gamma regression"])
def test_a_slope_fixed_at_zero_is_a_covariate_left_out(name):
    sample, family = CASES[name].sample(300), CASES[name].model.family
    fixed = fit(sample, family, fixed={"coef": [[None, None, 0]] * 2})
    without = fit(remade(sample, covariates=sample.covariates[:, :1]), family)
    assert_same_fit(fixed, without)
    assert not fixed.model.params["coef"][:, 2].any()
    errors = [mixem.standard_errors(each)["coef"] for each in (fixed, without)]
    assert_allclose(errors[0][:, :2], errors[1], rtol=1e-3)


def maximized(log_likelihood, start):
    found = optimize.minimize(lambda free: -log_likelihood(*free), start, options={"gtol": 1e-6})
    return -found.fun


def test_one_fixed_slope_and_one_variance_by_direct_maximisation():
    y, (u, v) = LINES.x[:, 0], LINES.covariates.T

    def log_likelihood(odds, a, b, c, d, e, log_sd):
        lines = np.array([a + b * u + c * v, d + e * u + 0.8 * v])
        logs = stats.norm.logpdf(y, lines, np.exp(log_sd)) + special.log_softmax([[0], [odds]])
        return special.logsumexp(logs, axis=0).sum()

    best = maximized(log_likelihood, [0, -3, 1, 2, 4, -1, 0])
    options = {"fixed": {"coef": [[None] * 3, [None, None, 0.8]]}, "equal": ["variance"]}
    for seed in range(5):
        result = fit(LINES, Regression(), seed=seed, **options)
        assert (result.n_params, result.model.params["coef"][1, 2]) == (7, 0.8)
        assert_allclose(result.log_likelihood, best, rtol=0, atol=1e-6)
    mask = np.array([[False] * 3, [False, False, True]])
    assert_same_fit(result, fit(LINES, init=result.model, fixed={"coef": mask}, equal="variance"))
    assert "fixed: coef\nequal: variance" in result.summary()


def test_equal_means_give_a_scale_mixture():
    x = np.random.default_rng(0).normal(3, np.repeat([1, 6], [300, 100]))

    def log_likelihood(odds, mean, *log_sds):
        logs = stats.norm.logpdf(x[:, None], mean, np.exp(log_sds)) + special.log_softmax([0, odds])
        return special.logsumexp(logs, axis=1).sum()

    assert_allclose(fit(x, equal="mean").log_likelihood, maximized(log_likelihood, [0, 3, 0, 2]))


def test_compound_symmetry_has_its_closed_form():
    x = (
        np.random.default_rng(0).normal(size=(200, 4)) * [1, 3, 0.3, 1]
        + np.arange(200)[:, None] % 3
    )
    result = fit(x, k=1, equal={"covariance": [2 - np.eye(4, dtype=int)]})
    scatter, is_diagonal = np.cov(x.T, ddof=0), np.eye(4, dtype=bool)
    expected = np.where(is_diagonal, scatter[is_diagonal].mean(), scatter[~is_diagonal].mean())
    assert_allclose(result.model.params["covariance"][0], expected, rtol=1e-5)
    assert result.n_params == 4 + 2


def test_equal_weights_are_fixed_ones():
    assert_same_fit(fit(FAITHFUL, equal="weights"), fit(FAITHFUL, fixed={"weights": [0.5, 0.5]}))


def test_one_probability_of_staying():
    moves = [[0.9, 0.02, 0.08], [0.2, 0.7, 0.1], [0.1, 0.1, 0.8]]
    truth = mixem.HiddenMarkov(mixem.Poisson(), [1, 0, 0], moves, rate=[1, 8, 25])
    x = truth.sample(500, 0)[0]

    def log_likelihood(odds, *rest):
        stay, shares, rates = special.expit(odds), special.expit(rest[:3]), np.exp(rest[3:])
        matrix = stay * np.eye(3)
        matrix[~np.eye(3, dtype=bool)] = (1 - stay) * np.column_stack([shares, 1 - shares]).ravel()
        return mixem.HiddenMarkov(mixem.Poisson(), [1, 0, 0], matrix, rate=rates).logpdf(x).sum()

    result = fit(x, mixem.Poisson(), k=3, latent=Markov(), equal={"transition": np.eye(3)})
    assert np.ptp(result.model.transition.diagonal()) < 1e-14
    assert result.n_params == 2 + 4 + 3
    best = maximized(log_likelihood, [1, 0, 0, 0, 0, 2, 3])
    assert_allclose(result.log_likelihood, best, rtol=0, atol=1e-5)


def test_a_chain_with_equal_rows_is_a_mixture_after_its_first_row():
    x = CASES["poisson"].sample(200).x
    chain = fit(x, mixem.Poisson(), latent=Markov(stationary=True), equal="transition")
    assert_same_fit(chain, fit(x, mixem.Poisson()))


@pytest.mark.filterwarnings("ignore:row 60 lies far")
def test_a_lone_row_does_not_collapse_under_a_common_variance():
    x = np.r_[np.random.default_rng(0).normal(size=60), 30]
    assert_same_fit(fit(x, equal="covariance"), fit(x, Normal("tied")))


@pytest.mark.filterwarnings("ignore:row 60 lies far")
@pytest.mark.parametrize(
    ("family", "name"),
    [(mixem.Gamma(), "shape"), (mixem.Weibull(), "shape"), (mixem.StudentT(30), "scale")],
    ids=repr,
)
def test_a_lone_row_counts_for_the_common_parameter(family, name):
    x = np.r_[np.random.default_rng(0).gamma(20, size=60), 300]
    result = fit(x, family, equal=name)
    assert result.model.weights[1] == pytest.approx(1 / 61, rel=0.01)
    assert result.converged
    assert_no_better_nearby(result, x, name)


def test_a_common_mean_does_not_hide_a_collapse():
    with pytest.warns(mixem.DegenerateWarning, match="collapsed"):
        mixem.fit(CASES["student-t"].sample(100, 1), mixem.StudentT(), 2, equal="mean", seed=1)


def test_a_common_variance_can_collapse_and_rest_on_a_floor():
    with pytest.warns(mixem.DegenerateWarning):
        assert fit(np.repeat([1.0, 2], 20), equal="covariance").status == "degenerate"
    x = FAITHFUL.x[:, 0]
    for floor in (0.1, 0.2):  # between the two components' own variances, and above the common one
        assert_same_fit(
            fit(x, equal="covariance", floor=floor), fit(x, Normal("tied"), floor=floor)
        )


def test_censored_lifetimes_with_one_shape():
    sample = cut(LIFETIMES["weibull"].sample(300, 0)[0].ravel(), "right")
    x, is_seen = sample.x, np.isfinite(sample.upper)[:, None]

    def log_likelihood(odds, shape, *scales):
        each = stats.weibull_min(shape, scale=scales)
        logs = np.where(is_seen, each.logpdf(x), each.logsf(x)) + special.log_softmax([0, odds])
        return special.logsumexp(logs, axis=1).sum()

    best = maximized(log_likelihood, [0, 3, 2, 8])
    assert_allclose(fit(sample, mixem.Weibull(), equal="shape").log_likelihood, best, atol=1e-6)


@pytest.mark.filterwarnings("ignore::mixem.ConvergenceWarning")
@pytest.mark.parametrize("method", _METHODS)
def test_every_method_keeps_the_constraint(method):
    best = fit(FAITHFUL, Normal("tied"))
    result = fit(FAITHFUL, equal="covariance", method=method, tol=1e-6, max_iter=300)
    assert_array_equal(*result.model.params["covariance"])
    is_exact = method not in ("stochastic", "kd-tree", "scalable")
    assert_allclose(result.log_likelihood, best.log_likelihood, atol=1e-4 if is_exact else 0.5)


def test_batches_chunks_selections_and_plans_agree():
    x, options = FAITHFUL.x, {"equal": ["covariance"]}
    alone = mixem.fit(x, k=2, **options)
    assert mixem.fit_many([x[:99], x], k=2, **options).log_likelihood[1] == alone.log_likelihood
    assert_array_equal(FromC(mixem.Plan(k=2, **options), x).fit(x)[1], alone.model._theta)
    chunks = mixem.fit(mixem.Chunks(lambda: iter(np.split(x, 4))), k=2, **options)
    assert_allclose(chunks.log_likelihood, alone.log_likelihood, atol=1e-3)
    chosen = [
        mixem.select(x, Normal(), k=range(1, 5), **options),
        mixem.select(x, Normal("tied"), k=range(1, 5)),
    ]
    assert_allclose(chosen[0].best.bic, chosen[1].best.bic, atol=1e-2)


def test_the_bootstrap_keeps_the_constraints():
    result = fit(
        LINES, Regression(), fixed={"coef": [[None, 1, None], [None] * 3]}, equal="variance"
    )
    errors = mixem.standard_errors(result, method="bootstrap")
    assert errors["variance"][0] == errors["variance"][1] > 0
    assert_allclose(errors["variance"], mixem.standard_errors(result)["variance"], rtol=0.3)
    assert errors["coef"][0, 1] == 0


def test_a_checkpoint_knows_the_constraints(tmp_path):
    fit(FAITHFUL, equal="covariance", checkpoint=tmp_path / "fit")
    with pytest.raises(ValueError, match="equal"):
        fit(FAITHFUL, checkpoint=tmp_path / "fit")


NOISY, GATED = CASES["noisy"].sample(50), remade(FAITHFUL, concomitants=np.arange(272))
LOWER = np.tril(np.ones((2, 2), int))


@pytest.mark.parametrize(
    ("sample", "options", "message"),
    [
        (FAITHFUL, {"equal": "variance"}, "a name in equal"),
        (FAITHFUL, {"equal": {"mean": [1, 1, 1]}}, r"must have shape \(2, 2\)"),
        (FAITHFUL, {"equal": {"mean": -LOWER}}, "positive numbers"),
        (FAITHFUL, {"equal": {"covariance": [LOWER] * 2}}, "is symmetric"),
        (
            FAITHFUL,
            {"equal": "mean", "fixed": {"mean": [[1, 2], None]}},
            "both in equal and in fixed",
        ),
        (FAITHFUL, {"equal": "mean", "family": Normal("VEV")}, "constrained already"),
        (FAITHFUL, {"equal": "scale", "family": Laplace()}, "has no score"),
        (FAITHFUL, {"equal": "weights", "latent": Markov()}, "follow from"),
        (
            FAITHFUL,
            {"equal": {"transition": [[1, 1], [1, 0]]}, "latent": Markov(allowed=LOWER > 0)},
            "zero in every",
        ),
        (
            FAITHFUL,
            {"equal": {"transition": [[1, 0], [1, 1]]}, "latent": Markov(allowed=LOWER > 0)},
            "cannot sum to one",
        ),
        (GATED, {"equal": "weight_coef"}, "zero in every"),
        (NOISY, {"equal": "covariance"}, "error_variance"),
        (Sample([1.0, 2, 3], window=(0, 9)), {"equal": "covariance"}, "truncated"),
        (
            [1.0, 2, 3],
            {"equal": "scale", "family": [mixem.Exponential(), mixem.Gamma()]},
            "scale_0",
        ),
        ([1, 2, 3], {"equal": "a", "family": mixem.BetaBinomial(5)}, "only as a whole"),
        (
            [0, 1, 2],
            {"equal": {"p": [[1, 0, 0]] * 2}, "family": mixem.Categorical()},
            "only as a whole",
        ),
        (
            LINES,
            {"family": Regression(shared=[1]), "fixed": {"coef": [[None, None, 0], [None] * 3]}},
            "alike in all",
        ),
        (np.eye(70), {"equal": "covariance"}, "the limit is 2,000"),
    ],
)
def test_what_has_no_meaning_is_refused(sample, options, message):
    with pytest.raises(ValueError, match=message):
        fit(sample, **options)


def test_the_gibbs_sampler_refuses():
    with pytest.raises(ValueError, match="use bootstrap"):
        mixem.sample_posterior(fit(FAITHFUL, equal="covariance"))

"""Quantile residuals: calibrated under the model, equal to outside formulas, and not blind."""

import mpmath
import numpy as np
import pandas as pd
import pytest
from cases import CASES, LIFETIMES, MATRICES, cut, remade
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import mixem
from mixem import HiddenMarkov, MixedModel, Mixture, Sample, StateSpace
from mixem.inference.simulation import drawn_like
from mixem.models.residuals import quantile_residuals

LEVEL = 1e-4  # of each seeded test of calibration, of which there are several hundred
MOVES = [[0.9, 0.1], [0.2, 0.8]]


def residuals(model, data, seed=0):
    return quantile_residuals(model, data, seed)


def p_values(z):
    """Of each column's normality, and of no correlation between columns or adjacent rows."""
    z = z.reshape(len(z), -1)
    z = z[:, ~np.isnan(z).all(axis=0)]
    assert z.size
    found = [stats.kstest(column[~np.isnan(column)], "norm").pvalue for column in z.T]
    for products in z**2 - 1, z[1:] * z[:-1], z[:, 1:] * z[:, :-1]:
        if len(products := products[~np.isnan(products)]):
            found.append(stats.ttest_1samp(products, 0).pvalue)
    return np.array(found)


def assert_calibrated(z):
    assert p_values(z).min() > LEVEL


def with_gaps(sample, family):
    is_missing = np.random.default_rng(3).random(sample.x.shape) < 0.2
    is_missing = is_missing if "missing" in family._takes else is_missing[:, :1]
    return remade(sample, x=np.where(is_missing, np.nan, sample.x))


@pytest.mark.parametrize("structure", ["independent", "group", "chain"])
@pytest.mark.parametrize("name", CASES)
def test_every_family_is_calibrated(name, structure):
    model, design = CASES[name].model, CASES[name].sample(3000)
    keys = np.arange(3000) % 500  # so the rows of a unit are not adjacent
    if structure == "chain":
        model = HiddenMarkov(model.family, [0.9, 0.1], MOVES, **model.params)
    fields = {"group": {"group": keys}, "chain": {"sequence": keys}}.get(structure, {})
    order = keys.argsort(kind="stable")
    sample = drawn_like(model, remade(design, **fields)._rows(order), np.random.default_rng(0))
    sample = with_gaps(sample._rows(order.argsort()), model.family)
    z = residuals(model, sample).reshape(sample.x.shape)
    is_missing = np.isnan(sample.x)
    assert np.isnan(z[is_missing]).all()
    if "multinomial" in name:
        assert np.isnan(z[:, -1]).all()
        assert np.isfinite(z[:, 0][~is_missing[:, 0]]).all()
    elif (name, structure) != ("hurdle", "group"):  # where one zero makes the next certain
        assert np.isfinite(z[~is_missing]).all()
    assert_calibrated(z[order])


@pytest.mark.parametrize("kind", ["right", "left", "window", "bins", "bins in a window"])
@pytest.mark.parametrize("name", LIFETIMES)
def test_censored_and_truncated_rows_are_calibrated(name, kind):
    sample = cut(LIFETIMES[name].sample(4000, seed=0)[0][:, 0], kind)
    rows = np.random.default_rng(0).permutation(
        np.arange(len(sample)).repeat(sample._weights.astype(int))
    )
    assert_calibrated(residuals(LIFETIMES[name], remade(sample, rows, weight=None)))


def test_late_entry_with_a_cure_fraction_is_calibrated():
    rng = np.random.default_rng(0)
    life = np.where(rng.random(6000) < 0.3, np.inf, 3 * rng.weibull(2, 6000))
    entry = rng.uniform(0, 3, 6000)
    life, entry = life[life > entry], entry[life > entry]
    last = np.minimum(life, entry + 2)
    study = Sample(last, upper=np.where(last == life, last, np.inf), window=(entry, np.inf))
    model = Mixture([mixem.Weibull(), mixem.PointMass(np.inf)], [0.7, 0.3], shape=[2], scale=[3])
    assert_calibrated(residuals(model, study))
    assert p_values(residuals(model, remade(study, window=None))).min() < 1e-12


@pytest.mark.parametrize("name", ["poisson with exposure", "binomial"])
@pytest.mark.parametrize("window", [(1, np.inf), (-0.5, 7.5), (0, 9)])
def test_truncated_counts_are_calibrated(name, window):
    sample = CASES[name].sample(5000)
    seen = np.flatnonzero((sample.x[:, 0] >= window[0]) & (sample.x[:, 0] <= window[1]))
    assert_calibrated(residuals(CASES[name].model, remade(sample, seen, window=window)))


def test_labels_are_used_where_they_cannot_depend_on_the_values():
    model = Mixture(mixem.Normal(), [0.4, 0.6], mean=[0, 2], covariance=[1, 4])
    x, label = model.sample(4000, seed=0)
    within = (x[:, 0] - 2 * label) / (1 + label)
    assert residuals(model, Sample(x, label=label)) == pytest.approx(within, abs=1e-9)
    by_region = np.where(x[:, 0] > 1, label, -1)
    assert_calibrated(residuals(model, Sample(x, label=by_region)))
    by_design = np.where((label == 1) & (np.arange(4000) < 2000), 1, -1)
    z = residuals(model, Sample(x, label=by_design, stratified=True))
    assert z[by_design == 1] == pytest.approx(within[by_design == 1], abs=1e-9)
    assert z[by_design < 0] == pytest.approx(residuals(model, x)[by_design < 0], abs=1e-9)
    chain = HiddenMarkov(mixem.Normal(), [0.5, 0.5], MOVES, **model.params)
    assert residuals(chain, Sample(x, label=label)) == pytest.approx(within, abs=1e-9)


@pytest.mark.parametrize("group", [None, np.arange(3000) // 3])
def test_concomitants_are_conditioned_on(group):
    rng = np.random.default_rng(0)
    age = rng.normal(size=1000).repeat(3)
    is_second = (rng.random(3000) if group is None else rng.random(1000)[group]) < special.expit(
        2 * age
    )
    sample = Sample(rng.normal(3 * is_second), concomitants=age, group=group)
    z = residuals(mixem.fit(sample, k=2).model, sample)
    assert_calibrated(z)
    assert stats.pearsonr(z, age).pvalue > LEVEL


def test_a_chain_agrees_with_the_forward_recursion():
    """The states are so far apart that a row's density under the other one underflows."""
    mean, moves = (
        np.array([0.0, 60.0, 61.0]),
        np.array([[0.7, 0.3, 0], [0, 0.6, 0.4], [0.5, 0, 0.5]]),
    )
    model = HiddenMarkov(mixem.Normal(), [1, 0, 0], moves, mean=mean, covariance=[1, 1, 1])
    x, state, expected = model.sample(300, seed=0)[0][:, 0], np.array([1.0, 0, 0]), []
    for value in x:
        expected.append(stats.norm.ppf(state @ stats.norm.cdf(value, mean)))
        joint = state * stats.norm.pdf(value, mean)
        state = joint / joint.sum() @ moves
    assert residuals(model, x) == pytest.approx(expected, abs=1e-8)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 2**32), st.permutations(range(3)), st.booleans())
def test_normal_columns_are_whitened_in_the_order_of_the_data(seed, columns, is_noisy):
    rng = np.random.default_rng(seed)
    root, x = rng.normal(size=(3, 5)), rng.normal(size=(8, 3))
    covariance, noise = root @ root.T, rng.uniform(0, 1, (8, 1, 1)) * (np.eye(3) + 1) * is_noisy
    x[rng.random(x.shape) < 0.3] = np.nan
    family, entries = mixem.Normal(), covariance
    if not is_noisy:
        family = mixem.Independent([(columns, family)])
        entries = covariance[columns][:, columns]
    model = Mixture(family, [1], mean=[[0, 0, 0]], covariance=[entries])
    z = residuals(model, Sample(x, error_variance=noise if is_noisy else None))
    for row, found, added in zip(x, z, noise, strict=True):
        seen = ~np.isnan(row)
        root = np.linalg.cholesky((covariance + added)[seen][:, seen])
        assert found[seen] == pytest.approx(np.linalg.solve(root, row[seen]), abs=1e-9)


def normal_score(tail):
    return special.ndtri_exp(float(mpmath.log(tail)))


def one(family, **params):
    return Mixture(family, [1], **{name: [value] for name, value in params.items()})


def test_far_tails_keep_their_digits():
    values = np.array([-3000, -40, -9, 9, 40, 3000.0])
    assert residuals(one(mixem.Normal(), mean=0, covariance=1), values) == pytest.approx(values)
    gamma = one(mixem.Gamma(), shape=300, scale=1)
    for x in 1e-3, 100, 600, 5000:
        tail = mpmath.gammainc(300, *((0, x) if x < 300 else (x, mpmath.inf)), regularized=True)
        assert residuals(gamma, [x]) == pytest.approx(
            np.sign(300 - x) * normal_score(tail), abs=1e-4
        )
    angles = one(mixem.VonMises(), mean=0.5, kappa=400)
    for x in -3, -0.5, 0.49, 2:
        grid = np.linspace(*((-np.pi, x) if x < 0.5 else (x, np.pi)), 400_001)
        logs = stats.vonmises.logpdf((grid[1:] + grid[:-1]) / 2, 400, 0.5)
        tail = special.ndtri_exp(special.logsumexp(logs) + np.log(grid[1] - grid[0]))
        assert residuals(angles, [x]) == pytest.approx(np.sign(0.5 - x) * tail, abs=1e-6)
    censored = Sample([-np.inf, 500], upper=[-500, np.inf])
    z = residuals(one(mixem.Normal(), mean=0, covariance=1), censored)
    assert z == pytest.approx([-500, 500], abs=0.02)


@pytest.mark.parametrize(
    ("model", "distribution"),
    [
        (one(mixem.Poisson(), rate=1000), stats.poisson(1000)),
        (one(mixem.Binomial(5000), p=0.2), stats.binom(5000, 0.2)),
        (one(mixem.BetaBinomial(5000), a=900, b=4000), stats.betabinom(5000, 900, 4000)),
        (one(mixem.NegativeBinomial(), mean=1000, size=3000), stats.nbinom(3000, 0.75)),
    ],
    ids=["poisson", "binomial", "beta-binomial", "negative binomial"],
)
def test_a_count_lies_between_its_two_quantiles(model, distribution):
    logs, counts = distribution.logpmf(np.arange(20_000)), [1, 30, 600, 850, 1100, 1500, 4900]
    for x, z in zip(counts, residuals(model, counts), strict=True):
        tails = (logs[:x], logs[: x + 1]) if x < 900 else (logs[x + 1 :], logs[x:])
        low, high = (special.ndtri_exp(special.logsumexp(tail)) for tail in tails)
        assert low - 1e-5 < z * np.sign(900 - x) < high + 1e-5


def test_real_data_agree_with_scipy_and_show_a_missing_component():
    waiting = mixem.datasets.faithful().x[:, 1]
    model = mixem.fit(waiting, k=2).model
    mean, deviation = model.params["mean"].ravel(), np.sqrt(model.params["covariance"]).ravel()
    expected = stats.norm.ppf(stats.norm.cdf(waiting[:, None], mean, deviation) @ model.weights)
    assert residuals(model, waiting) == pytest.approx(expected, abs=1e-9)
    assert stats.kstest(expected, "norm").pvalue > 0.2
    assert stats.kstest(residuals(mixem.fit(waiting, k=1).model, waiting), "norm").pvalue < 1e-5


def test_serial_dependence_and_overdispersion_are_detected():
    quakes = mixem.datasets.earthquakes()
    plain, mixed, chain = (
        residuals(mixem.fit(quakes, mixem.Poisson(), **options).model, quakes)
        for options in ({"k": 1}, {"k": 3}, {"k": 3, "latent": mixem.Markov()})
    )
    assert plain.var() > 2
    assert np.corrcoef(mixed[1:], mixed[:-1])[0, 1] > 0.4
    assert p_values(chain).min() > 0.05


def test_seeds_weights_and_column_names():
    counts = one(mixem.Poisson(), rate=3)
    first, again, other = (residuals(counts, [1, 5], seed) for seed in (1, 1, 2))
    assert first.tolist() == again.tolist() != other.tolist()
    z = residuals(counts, Sample([1, -7, 5], weight=[2, 0, 1]))
    assert np.isnan(z).tolist() == [False, True, False]
    assert residuals(counts, np.zeros(0)).shape == (0,)
    table = pd.DataFrame(mixem.datasets.faithful().x, columns=["a", "b"])
    model = mixem.fit(table, k=2).model
    assert np.array_equal(residuals(model, table[["b", "a"]]), residuals(model, table)[:, ::-1])


def test_a_repeated_row_counts_so_often_for_the_later_rows_of_its_group():
    model = Mixture(mixem.Normal(), [0.4, 0.6], mean=[0, 1], covariance=[1, 1])
    weighted = residuals(model, Sample([1, 0.3], weight=[3, 1], group=[0, 0]))
    assert weighted == pytest.approx(residuals(model, Sample([1, 1, 1, 0.3], group=[0] * 4))[::3])


def test_what_has_no_residuals_is_refused():
    image = np.random.default_rng(0).normal(np.repeat([0, 4], 32))
    with pytest.raises(ValueError, match="Markov random field has no quantile residuals"):
        residuals(mixem.fit(image, k=2, latent=mixem.Potts((8, 8))).model, image)
    counts = one(mixem.Poisson(), rate=3)
    with pytest.raises(ValueError, match="in memory"):
        residuals(counts, mixem.Chunks(np.ones(5)))
    with pytest.raises(ValueError, match="row 1"):
        residuals(counts, [1, 2.5])

    class Bare(mixem.Family):
        parameters = ("scale",)

        def logpdf(self, x, scale):
            return -x / scale - np.log(scale)

        def fit(self, x, weight):
            return {"scale": weight @ x / weight.sum()}

    with pytest.raises(ValueError, match="no distribution in SciPy's form"):
        residuals(one(Bare(), scale=[1]), [1.0])


SPACE = {
    "transition": [[0.8, 0.3], [-0.2, 0.5]], "observation": [[1, 0.5], [0.2, 1]],
    "state_covariance": MATRICES[0], "noise_covariance": MATRICES[1], "initial_mean": [5, -3],
    "initial_covariance": 2 * np.eye(2),
}  # fmt: skip


def test_state_spaces_are_calibrated_with_gaps_and_interleaved_series():
    model = StateSpace(**SPACE)
    x = np.stack([model.sample(10, seed)[0] for seed in range(300)], axis=1).reshape(-1, 2)
    x[np.random.default_rng(0).random(x.shape) < 0.2] = np.nan
    sample = Sample(x, sequence=np.arange(3000) % 300)
    order = sample.sequence.argsort(kind="stable")
    z = residuals(model, sample)
    assert np.array_equal(np.isnan(z), np.isnan(x))
    assert_calibrated(z[order])
    wrong = StateSpace(**SPACE | {"transition": 0.3 * np.eye(2)})
    assert p_values(residuals(wrong, sample)[order]).min() < 1e-12


def test_a_state_space_has_the_innovations_of_statsmodels():
    api = pytest.importorskip("statsmodels.api")
    flow = mixem.datasets.nile().x[:, 0].copy()
    flow[20:25] = np.nan
    level = StateSpace(
        transition=1, observation=1, state_covariance=1469, noise_covariance=15099,
        initial_mean=1000, initial_covariance=1e6,
    )  # fmt: skip
    theirs = api.tsa.UnobservedComponents(flow, "llevel")
    theirs.ssm.initialize_known([1000], [[1e6]])
    expected = theirs.filter([15099, 1469]).standardized_forecasts_error[0]
    seen = ~np.isnan(flow)
    assert residuals(level, flow)[seen] == pytest.approx(expected[seen], abs=1e-8)
    steps = np.floor(level.sample(4000, seed=0)[0][:, 0] / 100) * 100
    assert_calibrated(residuals(level, Sample(steps, upper=steps + 100)))


def mixed_data(response, crossed, rng, n=3000):
    """Responses drawn by NumPy, in small groups, so that the effects are far from known."""
    dose, person, item = rng.normal(size=n), np.arange(n) // 3, rng.integers(40, size=n)
    effects = rng.multivariate_normal([0, 0], MATRICES[0] / 2, n // 3)[person]
    line = 0.5 + effects[:, 0] + (0.3 + effects[:, 1]) * dose + crossed * rng.normal(size=40)[item]
    entries, fields, y = {
        "Normal": ({"variance": 2}, {}, rng.normal(line, np.sqrt(2))),
        "Poisson": ({}, {"exposure": 2}, rng.poisson(2 * np.exp(line))),
        "Bernoulli": ({}, {}, rng.random(n) < special.expit(line)),
        "Binomial": ({}, {"trials": 5}, rng.binomial(5, special.expit(line))),
        "Gamma": ({"shape": 3}, {}, rng.gamma(3, np.exp(line) / 3)),
        "NegativeBinomial": ({"size": 4}, {}, rng.negative_binomial(4, 4 / (4 + np.exp(line)))),
    }[response]
    model = MixedModel(
        getattr(mixem, response)(), coef=[0.5, 0.3], covariance=[MATRICES[0] / 2, 1][: 1 + crossed],
        slopes=[0], **entries,
    )  # fmt: skip
    group = np.column_stack([person, item]) if crossed else person
    y = np.where(rng.random(n) < 0.1, np.nan, y)
    return model, Sample(y, covariates=dose, group=group, **fields)


@pytest.mark.parametrize("crossed", [False, True])
@pytest.mark.parametrize(
    "response", ["Normal", "Poisson", "Bernoulli", "Binomial", "Gamma", "NegativeBinomial"]
)
def test_mixed_models_are_calibrated(response, crossed):
    model, sample = mixed_data(response, crossed, np.random.default_rng(0))
    order = np.random.default_rng(0).permutation(len(sample))
    z = residuals(model, sample._rows(order))[order.argsort()]
    assert np.array_equal(np.isnan(z), np.isnan(sample.x[:, 0]))
    assert_calibrated(z)


def test_a_mixed_model_without_its_overdispersion_is_detected():
    _, sample = mixed_data("NegativeBinomial", False, np.random.default_rng(0))
    model = mixem.fit_mixed(sample, mixem.Poisson()).model
    assert p_values(residuals(model, sample)).min() < 1e-9


def test_a_chain_of_censored_lifetimes_is_calibrated():
    model = HiddenMarkov(mixem.Weibull(), [1, 0], MOVES, shape=[2, 3], scale=[1, 4])
    life, end = (
        model.sample(100_000, seed=0)[0][:, 0],
        np.random.default_rng(1).uniform(0, 5, 10**5),
    )
    sample = Sample(np.minimum(life, end), upper=np.where(life < end, life, np.inf))
    z = residuals(model, sample)
    assert stats.kstest(z, "norm").pvalue > LEVEL
    assert abs(z.std() - 1) < 0.01

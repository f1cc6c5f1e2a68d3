"""Late entry, truncated counts and cure fractions, beside direct maximisation."""

import json

import numpy as np
import pytest
from cases import LIFETIMES, remade
from reference import DATA, assert_models_close, frame, maximum
from scipy import special, stats
from scipy_families import log_joint, log_likelihood
from statsmodels.discrete.truncated_model import TruncatedLFNegativeBinomialP, TruncatedLFPoisson

import mixem
from mixem import Mixture, PointMass, Sample

COUNTS = {
    "poisson": Mixture(mixem.Poisson(), [0.6, 0.4], rate=[2, 11]),
    "negative binomial": Mixture(mixem.NegativeBinomial(), [0.6, 0.4], mean=[3, 40], size=[4, 9]),
    "binomial": Mixture(mixem.Binomial(20), [0.6, 0.4], p=[0.1, 0.6]),
    "geometric": Mixture(mixem.Geometric(), [0.6, 0.4], p=[0.5, 0.05]),
}


def seen(x, low, high, **fields):
    x = x[:, 0]
    kept = (x >= low) & (x <= high)
    ends = tuple(end[kept] if np.ndim(end) else end for end in (low, high))
    return Sample(x[kept], window=ends, **{name: each[kept] for name, each in fields.items()})


def assert_is_optimal(fit, sample):
    model = fit.model
    assert fit.converged

    def direct(logs):
        theta = np.exp(logs)
        theta[: model.k] /= theta[: model.k].sum()
        return log_likelihood(model._with(_theta=theta), sample)

    assert fit.log_likelihood == pytest.approx(log_likelihood(model, sample), abs=1e-7)
    assert maximum(direct, np.log(model._theta) - 0.01) == pytest.approx(
        fit.log_likelihood, abs=1e-4
    )
    joint = log_joint(model, sample)
    np.testing.assert_allclose(model.logpdf(sample), special.logsumexp(joint, 1), atol=1e-9)
    np.testing.assert_allclose(model.posterior(sample), special.softmax(joint, 1), atol=1e-9)


@pytest.mark.parametrize("name", LIFETIMES)
def test_late_entry_with_censoring(name):
    rng, truth = np.random.default_rng(0), LIFETIMES[name]
    entry = rng.uniform(0, 3, 500)
    late = seen(truth.sample(500, 1)[0], entry, np.inf)
    x, end = late.x[:, 0], late.window[0] + rng.uniform(3, 12, len(late))
    sample = remade(late, x=np.minimum(x, end), upper=np.where(x < end, x, np.inf))
    fit = mixem.fit(sample, truth.family, 2)
    assert_is_optimal(fit, sample)
    assert fit.log_likelihood > mixem.fit(sample, init=truth).log_likelihood - 1e-3


def test_equal_windows_by_row_are_one_window():
    x = LIFETIMES["normal"].sample(800, 0)[0]
    one, each = (mixem.fit(seen(x, low, 9), k=2, tol=1e-9) for low in (2, np.full(800, 2)))
    assert_models_close(each.model, one.model, 1e-5)
    assert each.icl == pytest.approx(one.icl, abs=1e-3)
    errors = [mixem.standard_errors(fit)["weights"] for fit in (one, each)]
    np.testing.assert_allclose(*errors, rtol=1e-3)


@pytest.mark.parametrize("ends", ["low", "both", "by row"])
@pytest.mark.parametrize("name", COUNTS)
def test_truncated_counts(name, ends):
    truth = COUNTS[name]
    x, least = truth.sample(600, 0)[0], 1 + (name == "geometric")
    low = least + np.arange(600) % 3 - 1 if ends == "by row" else least - 0.5
    sample = seen(x, low, np.quantile(x, 0.95, method="lower") if ends == "both" else np.inf)
    assert_is_optimal(mixem.fit(sample, truth.family, 2), sample)


@pytest.mark.parametrize("field", ["exposure", "trials"])
def test_truncated_counts_with_sizes(field):
    sizes = np.random.default_rng(0).integers(1, 20, 600)
    rates = Mixture(mixem.Poisson(), [0.6, 0.4], rate=[0.2, 1])
    truth = rates if field == "exposure" else Mixture(mixem.Binomial(), [0.6, 0.4], p=[0.1, 0.6])
    sample = seen(truth.sample(600, 0, **{field: sizes})[0], 1, np.inf, **{field: sizes})
    assert_is_optimal(mixem.fit(sample, truth.family, 2), sample)


@pytest.mark.parametrize("family", [mixem.Poisson(), mixem.NegativeBinomial()])
def test_zero_truncation_equals_statsmodels(family):
    y = frame("epilepsy").seizures.to_numpy()
    y = y[y > 0]
    kind = TruncatedLFPoisson if family == mixem.Poisson() else TruncatedLFNegativeBinomialP
    with np.errstate(divide="ignore"):
        best = kind(y, np.ones((len(y), 1))).fit(disp=0, maxiter=500).llf
    fit = mixem.fit(Sample(y, window=(1, np.inf)), family, 1)
    assert fit.log_likelihood == pytest.approx(best, abs=1e-5)


def test_windows_far_in_either_tail_keep_their_digits():
    model = Mixture(mixem.Poisson(), [1], rate=[100])
    for x, window, mass in [
        (3, (0, 5), stats.poisson.logcdf(5, 100)),
        (301, (300, np.inf), stats.poisson.logsf(299, 100)),
    ]:
        expected = stats.poisson.logpmf(x, 100) - mass
        assert model.logpdf(Sample([x], window=window)) == pytest.approx(expected, abs=1e-9)


def test_too_many_ones_are_named_and_a_point_mass_takes_them():
    x = np.r_[np.ones(300), 4 + np.random.default_rng(0).poisson(3, 200)]
    sample = Sample(x, window=(1, np.inf))
    with pytest.warns(mixem.DegenerateWarning, match="PointMass at the window's end"):
        limit = mixem.fit(sample, mixem.Poisson(), 2)
    fit = mixem.fit(sample, [PointMass(1), mixem.Poisson()])
    assert fit.log_likelihood == pytest.approx(limit.log_likelihood, abs=1e-4)
    with pytest.raises(ValueError, match="outside the window"):
        mixem.fit(sample, [PointMass(0), mixem.Poisson()])


@pytest.mark.parametrize("late", [False, True])
def test_a_cure_fraction(late):
    rng = np.random.default_rng(0)
    truth = Mixture([mixem.Weibull(), PointMass(np.inf)], [0.7, 0.3], shape=[2], scale=[3])
    life, entry = truth.sample(600, rng)[0][:, 0], rng.uniform(0, 2, 600) * late
    life, entry = life[life > entry], entry[life > entry]
    x = np.minimum(life, entry + rng.uniform(2, 9, len(life)))
    window = (entry, np.inf) if late else None
    fit = mixem.fit(Sample(x, upper=np.where(x == life, x, np.inf), window=window), truth.family)

    def direct(v):
        component = stats.weibull_min(v[1], scale=v[2])
        rows = np.where(x == life, v[0] * component.pdf(x), 1 - v[0] * component.cdf(x))
        return np.log(rows / (1 - v[0] * component.cdf(entry))).sum()

    assert fit.converged
    assert fit.log_likelihood == pytest.approx(maximum(direct, [0.7, 2, 3]), abs=1e-5)


def test_the_cured_have_no_quantile_and_a_file_can_hold_them(tmp_path):
    model = mixem.load(DATA / "model-v2-cure.json")
    assert model == Mixture([mixem.Exponential(), PointMass(np.inf)], [0.6, 0.4], scale=[2])
    np.testing.assert_allclose(model.cdf([1, 1e9, np.inf]), [0.6 * stats.expon.cdf(0.5), 0.6, 1])
    np.testing.assert_allclose(
        model.ppf([0.3, 0.59, 0.7]), [*stats.expon(0, 2).ppf([0.5, 59 / 60]), np.inf]
    )
    mixem.save(model, tmp_path / "model.json")
    assert json.loads((tmp_path / "model.json").read_text())["version"] == 2


@pytest.mark.parametrize(
    ("window", "words"),
    [
        (([0, 3, 0], np.inf), r"in the window \(3, inf\), but row 1"),
        (([0, 1], np.inf), "each of the 3 rows"),
        (([0, 1, np.nan], 9), "below its high end, but row 2"),
        (np.zeros((3, 2)), r"\(low, high\)"),
    ],
)
def test_bad_windows_are_refused(window, words):
    with pytest.raises(ValueError, match=words):
        Sample([1, 2, 3], window=window)

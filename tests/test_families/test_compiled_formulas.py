"""The scalar formulas and the encoders of the compiled families, against SciPy and plain sums."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import mixem
from mixem.data.batch import Batch

EXPONENTIAL_FAMILIES = [
    (mixem.Poisson(), {"rate": 300.0}),
    (mixem.Exponential(), {"scale": 0.02}),
    (mixem.Geometric(), {"p": 0.01}),
    (mixem.Bernoulli(), {"p": 0.3}),
    (mixem.Binomial(400), {"p": 0.3}),
    (mixem.Gamma(), {"shape": 0.3, "scale": 40.0}),
    (mixem.Beta(), {"a": 0.4, "b": 2e4}),
    *((mixem.VonMises(), {"mean": 3.0, "kappa": kappa}) for kappa in (0.5, 19.9, 20.1, 3e4)),
]


@pytest.mark.parametrize(("family", "params"), EXPONENTIAL_FAMILIES, ids=repr)
def test_the_methods_of_an_exponential_family(family, params):
    truth = family._given(params, getattr(family, "trials", None))
    x = truth.rvs(500, random_state=0).astype(float)

    def log_density(values):
        terms = np.array(family.natural(**values)) @ np.array(family.statistics(x))
        return terms - family.log_partition(**values) + family.log_base(x)

    expected = truth.logpmf(x) if family.discrete else truth.logpdf(x)
    assert_allclose(log_density(params), expected, atol=1e-10)
    assert family.support(x).all()
    estimate = family.estimate(*np.mean(family.statistics(x), axis=1))
    for name, value in estimate.items():
        for factor in (1 - 1e-4, 1 + 1e-4):
            moved = estimate | {name: factor * value}
            assert log_density(moved).sum() < log_density(estimate).sum()


COUNTS = [
    *((mixem.Poisson(), {"rate": rate}) for rate in (1e-9, 3, 2e4)),
    *((mixem.Binomial(300), {"p": p}) for p in (1e-6, 0.4, 1 - 1e-12)),
    *((mixem.Geometric(), {"p": p}) for p in (1e-3, 0.6)),
    *(
        (mixem.NegativeBinomial(), {"mean": mean, "size": size})
        for mean, size in [(3, 0.01), (400, 2.5), (400, 1e4), (0.01, 5)]
    ),
]


@pytest.mark.parametrize(("family", "params"), COUNTS, ids=repr)
def test_ranges_of_counts(family, params):
    model = mixem.Mixture(family, [1], **{name: [value] for name, value in params.items()})
    truth, counts = family._distribution(dict(model.params)), np.arange(70_000)
    logs, mean, spread = truth.logpmf(counts), truth.mean()[0], truth.std()[0]
    ends = np.unique(np.r_[1, 2, 70, np.maximum(mean + spread * np.r_[-40, -2, 0, 1, 40], 1)] // 1)
    rows = np.array([(a, b) for a in [0, *ends] for b in [*ends, np.inf] if a < b])
    rows = rows[np.isfinite(logs[rows[:, 0].astype(int)])]
    exact = family._density(model._layout, 1)
    density, sets = exact.on_intervals(), np.arange(len(rows))
    encoded = density.encode(Batch(mixem.Sample._bare(rows), 1, np.arange(len(rows) + 1)))
    theta = exact.working(model._theta[None]).repeat(len(rows), axis=0)
    results = density.sweep(encoded, sets, density.prepare(theta, sets, given=True))
    within = [slice(int(low), int(min(high + 1, len(counts)))) for low, high in rows]
    expected = [special.logsumexp(logs[part]) for part in within]
    assert_allclose(results[:, 0], expected, rtol=1e-10, atol=1e-10)
    means = [special.softmax(logs[part]) @ counts[part] for part in within]
    found = results[:, 2]
    if family == mixem.Geometric():
        found = found + results[:, 3]
    elif family == mixem.NegativeBinomial():
        found = mean + found * spread**2 / mean
    assert_allclose(found, means, rtol=1e-8, atol=1e-10 * mean)  # they are found about the mean


@pytest.mark.parametrize("d", [1, 3, 4, 6, 7, 13])
@pytest.mark.parametrize("share_missing", [0, 0.2])
def test_binary_values_in_any_number_of_bytes(d, share_missing):
    rng = np.random.default_rng(d)
    p, x = rng.uniform(0.1, 0.9, (2, d)), (rng.random((60, d)) < 0.5).astype(float)
    x[rng.random(x.shape) < share_missing] = np.nan
    model = mixem.Mixture(mixem.Bernoulli(), [0.3, 0.7], p=p)
    joint = np.nansum(stats.bernoulli.logpmf(x[:, None], p), axis=2) + np.log(model.weights)
    assert_allclose(model.logpdf(x), special.logsumexp(joint, axis=1), atol=1e-12)


@pytest.mark.parametrize(
    "family", [mixem.Poisson(), mixem.NegativeBinomial(), mixem.Multinomial(), mixem.Bernoulli()]
)
def test_an_impossible_last_row_is_encoded_alike_on_any_threads(family):
    x = np.random.default_rng(0).integers(0, 2, (30_000, 4)).astype(np.float32)
    x[-1, 2] = 0.5
    one, two = (family._encoder(4).encode(x, None, threads) for threads in (1, 2))
    assert_array_equal(one[0], two[0])
    assert_array_equal(one[1], two[1])
    assert np.flatnonzero(one[1] == -np.inf).tolist() == [len(x) - 1]


def test_the_binomial_coefficient_keeps_its_digits_with_many_trials():
    n, p = 10**12, 3e-12
    expected = np.log(n * (n - 1) / 2 * p**2) + (n - 2) * np.log1p(-p)
    found = mixem.Mixture(mixem.Binomial(n), [1], p=[p]).logpdf([2])
    assert_allclose(found, expected, rtol=1e-13)


def test_a_subclass_can_narrow_the_support():
    class Short(mixem.Exponential):
        def support(self, x):
            return super().support(x) & (x < 10)

    with pytest.raises(ValueError, match="row 2"):
        mixem.fit([1.0, 2.0, 11.0], Short(), 1)

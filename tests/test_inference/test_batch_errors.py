"""The standard errors of a whole batch."""

import tracemalloc
import warnings

import numpy as np
import pytest
from cases import CASES, LIFETIMES, STRUCTURE_FIELDS, cut, remade
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import FAITHFUL, quiet
from scipy import sparse, stats

import mixem
from mixem import Sample
from mixem.inference import batch_errors

LEVEL = mixem.StateSpace(
    transition=1, observation=1, state_covariance=1, noise_covariance=1, initial_mean=0,
    initial_covariance=1e6,
)  # fmt: skip
KNOWN = ["transition", "observation", "initial_mean", "initial_covariance"]
SIZES = (6, 0, 12, 30, 200)  # the small sets are irregular in many ways, and one has no model


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(batch_errors, "_ROW_NUMBERS", 1500)


def arrays(errors):
    return [each for v in errors.values() for each in (v if isinstance(v, tuple) else [v])]


def with_warnings(fit, method):
    with warnings.catch_warnings(record=True, action="always") as caught:
        return mixem.standard_errors(fit, method=method), caught


def assert_equals_the_loop(fits, method="observed"):
    """And that its one warning of each category counts the sets that would warn alone."""
    whole, caught = with_warnings(fits, method)
    counts = {mixem.DegenerateWarning: 0, mixem.ConvergenceWarning: 0}
    for i, fit in enumerate(fits):
        if np.isnan(fit.log_likelihood):
            assert all(np.isnan(values[i]).all() for values in arrays(whole))
            counts[mixem.DegenerateWarning] += 1
            continue
        alone, its_warnings = with_warnings(fit, method)
        assert list(alone) == list(whole)
        for found, expected in zip(arrays(whole), arrays(alone), strict=True):
            assert found[i].shape == expected.shape
            np.testing.assert_allclose(found[i], expected, rtol=1e-7, atol=1e-12)
        for category in {warning.category for warning in its_warnings}:
            counts[category] += 1
    told = [(warning.category, int(str(warning.message).split()[0])) for warning in caught]
    assert told == [item for item in counts.items() if item[1]]
    assert any((values > 0).any() for values in arrays(whole)) or "corner" in str(
        its_warnings[0].message
    )


@pytest.mark.parametrize("name", CASES)
def test_every_family(name):
    sets = [CASES[name].sample(n, seed) for seed, n in enumerate(SIZES)]
    assert_equals_the_loop(quiet(mixem.fit_many, sets, init=CASES[name].model, max_iter=200))


@pytest.mark.parametrize("method", ["observed", "supplemented", "empirical"])
@pytest.mark.parametrize("structure", [*STRUCTURE_FIELDS, "chain", "strata", "censored"])
def test_every_structure_and_method(structure, method):
    def sample(seed, n):
        rows, labels = CASES["gamma"].labelled(n, seed)
        if structure == "strata":  # in every other set, all rows are there by design
            return remade(rows, label=labels, stratified=np.arange(n) >= 9 * (seed % 2))
        if structure == "censored":
            return cut(LIFETIMES["gamma"].sample(n, seed)[0][:, 0], "right")
        return remade(rows, **STRUCTURE_FIELDS.get(structure, lambda _: {})(labels))

    sets, latent = [*map(sample, range(4), (12, 20, 60, 90))], {"chain": mixem.Markov()}
    fits = quiet(mixem.fit_many, sets, mixem.Gamma(), 2, latent=latent.get(structure))
    assert_equals_the_loop(fits, method)


@pytest.mark.parametrize(
    "options",
    [{}, {"floor": 0.3}, {"floor": None}, {"max_iter": 2}, {"prior": "default"},
     {"fixed": {"weights": [0.2, 0.3, 0.5]}}, {"family": mixem.Normal("EEV")}],
    ids=str,
)  # fmt: skip
def test_options_on_tied_values(options):
    stack = np.round(1.5 * np.random.default_rng(0).normal(size=(8, 25, 2)))
    assert_equals_the_loop(quiet(mixem.fit_many, stack, k=3, **options))


@pytest.mark.parametrize("method", ["expected", "bootstrap"])
def test_the_methods_that_simulate(method):
    x = FAITHFUL[:, 1]
    sets = [x[:40], [], np.r_[x[:20], [200] * 3], np.r_[x[:20], 200, 210]]
    assert_equals_the_loop(quiet(mixem.fit_many, sets, k=2), method)


def test_a_method_that_fails_on_one_set_leaves_the_others():
    sets = [Sample([1, 2, 4], weight=[total / 3] * 3) for total in (0.9, 300)]
    fits = mixem.fit_many(sets, mixem.Poisson(), 1)
    with pytest.raises(ValueError, match="cannot be resampled"):
        mixem.standard_errors(fits[0], method="bootstrap")
    with pytest.warns(mixem.DegenerateWarning, match="1 of 2 .* set 0: .* cannot be resampled"):
        errors = mixem.standard_errors(fits, method="bootstrap")["rate"].ravel()
    np.testing.assert_allclose(errors, [np.nan, np.std([1, 2, 4]) / np.sqrt(300)], rtol=0.1)


def test_a_method_that_suits_no_set_is_an_error():
    censored = [cut(LIFETIMES["gamma"].sample(60, seed)[0][:, 0], "right") for seed in range(2)]
    for fits, method, message in [
        (mixem.fit_many(censored, mixem.Gamma(), 1), "expected", "censored"),
        (mixem.fit_many(censored, mixem.Gamma(), 1), "jackknife", "method"),
        (
            quiet(mixem.fit_many, [FAITHFUL[:, 0]], init=LEVEL, fixed=KNOWN),
            "empirical",
            "observed",
        ),
    ]:
        with pytest.raises(ValueError, match=message):
            mixem.standard_errors(fits, method=method)
    with pytest.raises(TypeError, match="Fit or Fits"):
        mixem.standard_errors([fits])
    with pytest.raises(TypeError, match="must be a Fit, not"):
        mixem.parameter_covariance(fits)


@pytest.mark.parametrize("fixed", [KNOWN, ["observation"]], ids=["level", "autoregression"])
def test_state_spaces(fixed):
    rng = np.random.default_rng(0)
    walks = [
        (s * rng.normal(size=n)).cumsum() + rng.normal(size=n) for n in (9, 60) for s in (0, 1)
    ]
    sets = [Sample(y, sequence=np.arange(len(y)) // n) for y in walks for n in (15, 99)]
    sets += [Sample(y, sequence=np.zeros(9)) for y in (np.ones(9), np.full(9, np.nan))]
    assert_equals_the_loop(quiet(mixem.fit_many, sets, init=LEVEL, fixed=fixed))


@pytest.mark.parametrize(
    ("response", "slopes", "factors"),
    [(mixem.Normal(), (), 1), (mixem.Normal(), [0], 1), (mixem.Normal(), (), 2),
     (mixem.NegativeBinomial(), (), 1)],
    ids=str,
)  # fmt: skip
def test_mixed_models(response, slopes, factors):
    def sample(seed, groups):
        rng, keys = np.random.default_rng(seed), np.arange(6 * groups)[:, None] % [groups, 5]
        u = rng.normal(size=len(keys)) * (seed != 2)  # a constant covariate is degenerate
        mean = u + (rng.normal(size=(2, groups))[:, keys[:, 0]] * [u**0, u]).sum(axis=0) * (
            seed % 3
        )
        y = rng.poisson(np.exp(mean / 3)) * 1.0 if response.discrete else rng.normal(mean)
        y[2] = np.nan
        return Sample(y, covariates=u, group=keys[:, :factors])

    start = quiet(mixem.fit_mixed, sample(1, 30), response, slopes=slopes).model
    sets = [sample(seed, groups) for seed in range(5) for groups in (3, 14)]
    assert_equals_the_loop(quiet(mixem.fit_many, sets, init=start))


@settings(max_examples=15, derandomize=True)
@given(st.lists(st.integers(5, 300), min_size=1, max_size=12), st.floats(-8, 8))
def test_one_normal_component_has_the_textbook_errors(sizes, power):
    rng, n = np.random.default_rng(sizes), np.array(sizes)
    sets = [10**power * rng.normal(3, size=size) for size in sizes]
    errors, variances = mixem.standard_errors(mixem.fit_many(sets, k=1)), [*map(np.var, sets)]
    np.testing.assert_allclose(errors["mean"].ravel(), np.sqrt(variances / n), rtol=1e-6)
    np.testing.assert_allclose(errors["covariance"].ravel(), variances * np.sqrt(2 / n), rtol=1e-6)


def test_the_columns_of_a_sparse_matrix_have_the_inverse_hessian_of_scipys_likelihood():
    rng = np.random.default_rng(0)
    depth = rng.uniform(0.5, 2, 300)
    counts = rng.poisson(depth[:, None] * np.where(rng.random((300, 5)) < 0.4, 9, 0.5))
    genes = mixem.Columns(sparse.csr_array(counts), exposure=depth)
    fits = mixem.fit_many(genes, mixem.Poisson(), 2, tol=1e-10)
    errors, steps = mixem.standard_errors(fits), 1e-4 * np.eye(3)
    for j, x in enumerate(counts.T):
        at = np.append(fits.weights[j, 0], fits.params["rate"][j])

        def value(step, x=x, at=at):
            weight, *rates = at + step
            each = stats.poisson.pmf(x[:, None], np.outer(depth, rates))
            return np.log(each @ [weight, 1 - weight]).sum()

        hessian = [
            [value(a + b) - value(a - b) - value(b - a) + value(-a - b) for a in steps]
            for b in steps
        ]
        expected = np.sqrt(np.linalg.inv(np.array(hessian) / -4e-8).diagonal())
        found = np.append(errors["weights"][j, 0], errors["rate"][j])
        np.testing.assert_allclose(found, expected, rtol=1e-4)


def test_the_warning_names_the_first_set_and_its_cause():
    fits = quiet(mixem.fit_many, {"a": [0, 1, 1], "b": [0, 0, 0], "c": [7]}, mixem.Bernoulli(), 1)
    with pytest.warns(mixem.DegenerateWarning, match=r"2 of 3 .* set 'b': .* p\[0,0\]: .*boundary"):
        errors = mixem.standard_errors(fits)
    np.testing.assert_allclose(errors["p"].ravel(), [np.sqrt(2 / 27), np.nan, np.nan], rtol=1e-6)
    with pytest.warns(mixem.DegenerateWarning, match="set 'c': it has no model: .*0 or 1"):
        assert np.isnan(mixem.standard_errors(fits[2:])["p"]).all()
    assert mixem.standard_errors(fits[:0])["p"].shape == (0, 1, 1)


def test_the_sets_of_a_dask_array_have_the_errors_of_those_in_memory():
    dask, arrays = pytest.importorskip("dask"), pytest.importorskip("dask.array")
    stack = FAITHFUL[:, 1].reshape(4, 68)
    with dask.config.set(scheduler="synchronous"):
        found = mixem.standard_errors(mixem.fit_many(arrays.from_array(stack, (3, 68)), k=2))
    expected = mixem.standard_errors(mixem.fit_many(stack, k=2))
    np.testing.assert_allclose(found["mean"], expected["mean"], rtol=1e-6)


def test_memory_does_not_grow_with_the_batch(monkeypatch):
    def peak(count):
        matrix = sparse.csc_array(np.random.default_rng(0).poisson(0.05, (2000, count)))
        fits = mixem.fit_many(mixem.Columns(matrix), mixem.Poisson(), 1)
        tracemalloc.start()
        try:
            mixem.standard_errors(fits)
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    monkeypatch.setattr(batch_errors, "_ROW_NUMBERS", 120_000)
    assert peak(400) < 1.5 * peak(40)

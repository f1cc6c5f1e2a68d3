import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import mixem
from mixem.families.gaussian.density import NormalDensity

METHODS = ["auto", "em", "relaxed", "aitken", "squarem", "quasi-newton", "conjugate-gradient"]
THREE_STEPS = {"method": "em", "tol": 0, "max_iter": 3}
pytestmark = pytest.mark.filterwarnings("ignore::mixem.ConvergenceWarning")


def clusters(n, d, k, covariance="full", seed=0):
    rng = np.random.default_rng(seed)
    family = mixem.Normal(covariance)
    unit = np.eye(d) if family._structure.matrices else 1.0
    mean = (np.arange(k)[:, None] * 3 + rng.normal(0, 0.3, (k, d))) / np.sqrt(d)
    spread = np.broadcast_to(unit, family._structure.shape(k, d))
    model = mixem.Mixture(family, np.full(k, 1 / k), mean=mean, covariance=spread)
    return model.sample(n, rng)[0].astype(np.float32), model


@pytest.fixture
def precisions(monkeypatch):
    """Of each E-step that takes statistics: whether it is single."""
    seen, run = [], NormalDensity.run

    def watched(self, rows, sets, model, statistics, options):
        if statistics:
            seen.append(options.get("single", False))
        return run(self, rows, sets, model, statistics, options)

    monkeypatch.setattr(NormalDensity, "run", watched)
    return seen


@pytest.mark.parametrize(("d", "k"), [(1, 2), (2, 3), (3, 4), (4, 5), (7, 1), (9, 19), (37, 2)])
def test_a_step_is_scipys_to_single_precision(isa, precisions, d, k):
    x, model = clusters(5001, d, k)
    weight = np.random.default_rng(0).integers(0, 4, len(x))
    joint = [stats.multivariate_normal(mean).logpdf(x) for mean in model.params["mean"]]
    posterior = special.softmax(joint, axis=0) * weight
    fit = mixem.fit(
        mixem.Sample(x, weight=weight), init=model, method="em", tol=0, max_iter=1,
        precision="single",
    )  # fmt: skip
    assert precisions == [True, True]
    assert fit.trace[0] == pytest.approx(weight @ special.logsumexp(joint, 0, 1 / k), rel=3e-7)
    np.testing.assert_allclose(fit.model.weights, posterior.sum(1) / weight.sum(), rtol=1e-5)
    for each, component in zip(posterior, fit.model.components, strict=True):
        np.testing.assert_allclose(component["mean"], np.average(x, 0, each), atol=1e-5)
        scatter = np.cov(x.T.astype(float), aweights=each, ddof=0)
        np.testing.assert_allclose(component["covariance"], scatter, atol=1e-5)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(
    n=st.integers(300, 700), d=st.integers(1, 26), k=st.integers(1, 6),
    covariance=st.sampled_from(["full", "tied", "diag", "spherical", "VEI", "EEE"]),
    order=st.sampled_from("CF"), dtype=st.sampled_from([np.float32, np.float64]),
)  # fmt: skip
def test_single_steps_are_double_ones_but_for_rounding(n, d, k, covariance, order, dtype):
    x, model = clusters(n * k, d, k, covariance)
    label = np.where(np.arange(len(x)) % 5, -1, model.predict(x))
    sample = mixem.Sample(x.astype(dtype, order), label=label if n % 2 else None)
    double, single = (
        mixem.fit(sample, init=model, precision=each, **THREE_STEPS)
        for each in ("double", "single")
    )
    np.testing.assert_allclose(single.model._theta, double.model._theta, atol=1e-4)
    np.testing.assert_allclose(single.trace, double.trace, rtol=1e-6)


def test_the_reported_likelihood_is_in_double():
    x, model = clusters(3000, 2, 3)
    fit = mixem.fit(x, init=model, precision="single", **THREE_STEPS)
    assert fit.log_likelihood == pytest.approx(fit.model.logpdf(x).sum(), rel=1e-14)
    assert fit.log_likelihood != pytest.approx(fit.trace[-1], rel=1e-12)


@pytest.mark.parametrize("prior", [None, "default"])
@pytest.mark.parametrize("method", METHODS)
def test_a_fit_ends_in_double_at_the_optimum(precisions, method, prior):
    x, model = clusters(20_000, 2, 3)
    fit = mixem.fit(x, init=model, method=method, prior=prior, precision="single")
    assert fit.converged
    assert precisions[0]
    assert not precisions[-1]
    best = mixem.fit(x, init=model, prior=prior, tol=1e-8)
    assert fit.trace[-1] == pytest.approx(best.trace[-1], abs=3e-4)


def test_the_bits_depend_neither_on_threads_nor_on_the_batch():
    sets = [clusters(n, 2, 3, seed=n)[0] for n in (300, 301, 7000, 40_000)]
    sets[1] = sets[1] + 1e5  # swept in double throughout
    fits = mixem.fit_many(sets, k=3, precision="single", threads=2)
    for x, together in zip(sets, fits, strict=True):
        alone = mixem.fit(x, k=3, precision="single", threads=1)
        np.testing.assert_array_equal(alone.trace, together.trace)
        assert alone.log_likelihood == pytest.approx(mixem.fit(x, k=3).log_likelihood, abs=1e-3)


def test_chunks_and_selection_take_it(precisions):
    x, model = clusters(30_000, 2, 2)
    fit = mixem.fit(lambda: iter(np.array_split(x, 3)), init=model, precision="single")
    assert any(precisions)
    assert fit.log_likelihood == pytest.approx(mixem.fit(x, init=model).log_likelihood, abs=3e-4)
    precisions.clear()
    assert mixem.select(x[:1000], k=[1, 2, 3], precision="single").best.model.k == 2
    assert any(precisions)


@pytest.mark.parametrize(("scale", "shift"), [(1e-25, 0), (1e25, 0), (1, 1e7)])
def test_data_that_floats_cannot_hold_are_swept_in_double(scale, shift):
    x = clusters(1000, 2, 2)[0].astype(float) * scale + shift
    double, single = (mixem.fit(x, k=2, precision=each) for each in ("double", "single"))
    np.testing.assert_array_equal(single.trace, double.trace)


@pytest.mark.parametrize("covariance", ["full", "tied", "VEV"])
def test_nearly_dependent_columns_leave_the_trace_rising(covariance):
    x = clusters(6000, 3, 3)[0].astype(float)
    x = np.column_stack([x, x[:, 0] + x[:, 1] + np.random.default_rng(0).normal(0, 1e-3, len(x))])
    fit = mixem.fit(x, mixem.Normal(covariance), k=3, n_init=1, precision="single")
    assert np.diff(fit.trace).min() > -1e-6 * abs(fit.log_likelihood)


@pytest.mark.filterwarnings("ignore::mixem.DegenerateWarning")
@pytest.mark.parametrize(("mean", "variance"), [([0, 20], [1, 1]), ([0, 3], [1e-50, 1e-50])])
def test_a_start_beyond_floats_is_swept_in_double(mean, variance):
    x = clusters(1000, 1, 2)[0]
    start = mixem.Mixture(mixem.Normal(), [0.5, 0.5], mean=mean, covariance=variance)
    double, single = (mixem.fit(x, init=start, precision=each) for each in ("double", "single"))
    np.testing.assert_array_equal(single.trace, double.trace)


@pytest.mark.parametrize(
    ("data", "options", "cause"),
    [
        ([1, 2, 4], {"family": mixem.Poisson()}, "Poisson"),
        ([1, 2, 4], {"method": "newton"}, "newton"),
        ([1, 2, 4], {"method": "incremental"}, "incremental"),
        ([[1, 2], [3, np.nan], [4, 1]], {}, "missing cells"),
        (mixem.Sample([1, 2, 4], upper=[1, 3, 5]), {}, "censored"),
        (mixem.Sample([1, 2, 4], window=(0, 5)), {}, "truncated"),
        ([1, 2, 4], {"precision": "half"}, "precision"),
    ],
)
def test_what_it_does_not_take_is_named(data, options, cause):
    with pytest.raises(ValueError, match=cause):
        mixem.fit(data, k=1, **{"precision": "single"} | options)

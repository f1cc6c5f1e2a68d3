"""The kd-tree, scalable EM, and the online estimator."""

import pickle

import numpy as np
import pytest
from cases import CASES, WITHOUT_STATISTICS, remade
from hypothesis import given
from hypothesis import strategies as st
from reference import COVARIANCES, FAITHFUL, line_model, log_likelihood, quiet_fit, random_model

import mixem
from mixem.large.regions import Buffer
from mixem.solvers import KdTree, Scalable

METHODS = [KdTree(leaves=4000), KdTree(leaves=4000, incremental=True), Scalable(buffer=8000)]
TRUTH = random_model(3, 2, 3, gap=4)
X = TRUTH.sample(40_000, 0)[0]


@pytest.mark.parametrize("method", METHODS, ids=repr)
@pytest.mark.parametrize("covariance", COVARIANCES)
@pytest.mark.parametrize("order", [slice(None), X[:, 0].argsort()], ids=["shuffled", "sorted"])
def test_near_the_optimum_and_honest_about_it(method, covariance, order):
    x, start = X[order], mixem.fit(X[:8000], mixem.Normal(covariance), 3).model
    fit, exact = mixem.fit(x, init=start, method=method), mixem.fit(x, init=start)
    assert (fit.approximate, exact.approximate) == (True, False)
    assert "approximate" in fit.summary()
    assert fit.log_likelihood == pytest.approx(log_likelihood(fit.model, x), rel=1e-12)
    assert -1e-4 < exact.log_likelihood - fit.log_likelihood < 0.05
    assert fit.icl == pytest.approx(exact.icl, rel=1e-3)


@given(st.integers(0, 1000), st.integers(1, 5), st.sampled_from([0, 1e9]), st.booleans())
def test_a_summary_keeps_the_mean_and_covariance(seed, d, offset, in_one_pass):
    rng = np.random.default_rng(seed)
    x, weight = rng.gamma(2, size=(900, d)) * 10.0 ** rng.integers(0, 4, d), rng.integers(0, 4, 900)
    method = Scalable(buffer=100) if in_one_pass else KdTree(leaves=20)
    fit = mixem.fit(mixem.Sample(x + offset, weight=weight), k=1, method=method)
    expected = np.atleast_2d(np.cov(x.T, fweights=weight, bias=True))
    scale = np.sqrt(np.outer(expected.diagonal(), expected.diagonal()))
    assert fit.approximate
    np.testing.assert_allclose(
        fit.model.params["covariance"][0] / scale, expected / scale, atol=1e-6
    )
    np.testing.assert_allclose(
        fit.model.params["mean"][0] - offset, weight @ x / weight.sum(), 1e-6
    )


@pytest.mark.parametrize("method", [KdTree(leaves=500), Scalable(buffer=4000)], ids=repr)
def test_far_clusters_with_parts_and_a_constant_column(method):
    truth = line_model([0.3, 0.3, 0.4], [0, 4, 1e6], [1, 1, 1])
    x = np.column_stack([truth.sample(20_000, 0)[0], np.random.default_rng(1).normal(size=20_000)])
    fit = mixem.fit(x, k=3, method=method)
    assert fit.log_likelihood > mixem.fit(x, k=3).log_likelihood - 0.5
    with pytest.warns(mixem.DegenerateWarning, match="column 1 is constant"):
        mixem.fit(x * [1, 0] + [0, 0.1], k=3, method=method)


def test_the_buffer_is_bounded_and_loses_no_row():
    buffer = Buffer(1000, 100, 1)
    for chunk in np.array_split(X[X[:, 0].argsort()], 57):
        buffer.add(mixem.Sample(chunk))
        assert sum(map(len, buffer.waiting)) <= 1000
        assert sum(len(regions.weight) for regions in buffer.closed) <= 200
    assert buffer.regions(2).weight.sum() == len(X)


def test_scalable_em_takes_an_iterator_and_else_two_passes():
    method, opened = Scalable(buffer=8000), []

    def chunks():
        yield from np.array_split(X, 7)
        opened.append(1)

    once, again = (mixem.fit(data, k=3, method=method) for data in (chunks(), chunks))
    assert len(opened) == 3
    assert once.model == again.model == mixem.fit(X, k=3, method=method).model
    assert "summary's" in once.message
    assert again.log_likelihood == pytest.approx(log_likelihood(again.model, X), rel=1e-12)
    assert once.log_likelihood == pytest.approx(again.log_likelihood, rel=1e-4)


@pytest.mark.parametrize("method", [KdTree(leaves=2000), Scalable(buffer=8000)])
def test_small_sets_are_exact_and_bad_ones_are_named(method):
    assert not mixem.fit(FAITHFUL, k=2, method=method).approximate
    bad = X.copy()
    bad[7, 1] = np.inf
    with pytest.warns(mixem.ConvergenceWarning, match="row 7, column 1 is inf"):
        fits = mixem.fit_many([X, bad, X[:100], X[:0]], k=3, method=method)
    assert fits.approximate.tolist() == [True, False, False, False]
    assert fits[0].model == mixem.fit(X, k=3, method=method).model
    bad[7, 1] = np.nan
    for data, options, words in [
        (bad, {"k": 2}, "missing cells, but row 7"),
        (X, {"k": 2, "family": mixem.StudentT()}, "for normal components"),
        (mixem.Sample(X, label=np.arange(40_000) % 2), {}, "with label"),
        (X, {"init": np.arange(40_000) % 2}, "partition"),
    ]:
        with pytest.raises(ValueError, match=words):
            mixem.fit(data, method=method, **options)


def streamed(estimator, sample, size):
    for first in range(0, len(sample), size):
        estimator.partial_fit(remade(sample, slice(first, first + size)))
    return estimator


@pytest.mark.parametrize("name", CASES)
def test_one_pass_online_comes_near_the_optimum(name):
    case = CASES[name]
    sample = case.sample(20_000 if name not in WITHOUT_STATISTICS else 4000)
    estimator = mixem.OnlineMixture(init=case.model)
    if name in WITHOUT_STATISTICS:
        with pytest.raises(ValueError, match="sufficient statistics"):
            estimator.partial_fit(sample)
        return
    best = mixem.fit(sample, init=case.model)
    model = streamed(estimator, sample, 3000).model
    # The first 4,000 rows alone would leave about twice the number of parameters.
    assert 0 <= best.log_likelihood - model.logpdf(sample).sum() < 1 + best.n_params / 2


def test_online_is_the_same_for_any_chunks_and_across_a_pickle():
    sample = mixem.Sample(X, weight=np.arange(40_000) % 3)
    whole = streamed(mixem.OnlineMixture(k=3), sample, 40_000)
    half = streamed(mixem.OnlineMixture(k=3), remade(sample, slice(20_000)), 777)
    rest = streamed(pickle.loads(pickle.dumps(half)), remade(sample, slice(20_000, None)), 5001)
    assert (rest.model, rest.n) == (whole.model, sample.weight.sum())


def test_online_with_few_rows_bad_rows_and_fixed_means():
    estimator = mixem.OnlineMixture(k=2)
    with pytest.raises(ValueError, match="no model"):
        _ = estimator.model
    assert estimator.partial_fit(FAITHFUL).model == quiet_fit(FAITHFUL, k=2).model
    estimator = mixem.OnlineMixture(init=TRUTH, fixed="mean").partial_fit(X[:9000])
    before = estimator.model
    for rows, words in [([[1, np.inf]], "row 0, column 1"), ([[1, 2, 3]], "has 2 columns")]:
        with pytest.raises(ValueError, match=words):
            estimator.partial_fit(rows)
    assert (estimator.model, estimator.n) == (before, 9000)
    np.testing.assert_array_equal(before.params["mean"], TRUTH.params["mean"])


@pytest.mark.parametrize("seen", [100, 9000])
def test_a_refused_row_does_not_stay_in_an_online_mixture(seen):
    counts = np.random.default_rng(0).poisson([0, 4] * 10_000)
    labelled = mixem.Sample(counts, label=np.full(len(counts), -1))
    estimator = mixem.OnlineMixture([mixem.PointMass(0), mixem.Poisson()])
    estimator.partial_fit(remade(labelled, slice(seen)))
    for value, label in [(3, 0), (1e200, -1)]:
        with pytest.raises(ValueError, match="row 0"):
            estimator.partial_fit(mixem.Sample([value], label=[label]))
    assert estimator.partial_fit(labelled).n == seen + len(counts)


def test_online_refuses_a_family_at_the_first_row():
    with pytest.raises(ValueError, match="sufficient statistics"):
        mixem.OnlineMixture(mixem.StudentT(), k=2).partial_fit(X[:10])


def test_a_source_that_cannot_start_again_loses_no_chunk_in_silence():
    chunks = iter(np.array_split(X[:6000], 3))
    with pytest.raises(ValueError, match="other chunks than before"):
        mixem.fit(lambda: chunks, k=2, method="scalable")

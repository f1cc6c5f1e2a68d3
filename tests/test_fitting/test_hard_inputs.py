"""Inputs of the kinds that break mixture libraries."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from reference import (
    COVARIANCES,
    FAITHFUL,
    IRIS,
    METHODS,
    STRATEGIES,
    assert_models_close,
    assert_same_fit,
    line_model,
    log_likelihood,
    matrices,
    overlapping,
    quiet_fit,
    random_model,
)

import mixem

X = random_model(3, 3, 3, gap=6).sample(600, 0)[0]


@pytest.mark.parametrize("method", ["auto", "em"])
@pytest.mark.parametrize("covariance", COVARIANCES)
@pytest.mark.parametrize(("shift", "dtype"), [(1e9, np.float64), (1e4, np.float32)])
def test_a_shift_moves_only_the_means(covariance, method, shift, dtype):
    shifted = (X + shift).astype(dtype)
    options = {"family": mixem.Normal(covariance), "k": 3, "method": method, "tol": 1e-7}
    far, near = mixem.fit(shifted, **options), mixem.fit(shifted.astype(float) - shift, **options)
    assert far.converged
    np.testing.assert_allclose(
        far.model.params["mean"] - shift, near.model.params["mean"], atol=1e-4
    )
    np.testing.assert_allclose(matrices(far.model), matrices(near.model), atol=1e-4)


@pytest.mark.parametrize("init", STRATEGIES)
@pytest.mark.parametrize("factor", [1e-9, 1e9, np.array([1, 1e6, 1])])
def test_units_do_not_matter(factor, init):
    plain, scaled = (mixem.fit(x, k=3, init=init) for x in (X, X * factor))
    np.testing.assert_array_equal(scaled.model.predict(X * factor), plain.model.predict(X))
    factors = factor * np.ones(3)
    np.testing.assert_allclose(
        matrices(scaled.model) / np.outer(factors, factors), matrices(plain.model), atol=1e-4
    )


@pytest.mark.parametrize("covariance", COVARIANCES)
@pytest.mark.parametrize("d", [1, 3])
def test_the_floor_leaves_far_clusters_exact(covariance, d):
    parts = np.random.default_rng(0).normal(size=(2, 200, d)) + np.array([0, 1e6])[:, None, None]
    fit = mixem.fit(parts.reshape(-1, d), mixem.Normal(covariance), 2)
    assert fit.converged
    assert np.trace(matrices(fit.model).mean(0)) == pytest.approx(parts.var(1).mean(0).sum(), 1e-12)


def test_a_start_far_from_the_data_loses_no_digits():
    x = np.random.default_rng(0).normal(size=500)
    fit = quiet_fit(x, init=line_model([1], [1e9], [1e18]), method="em", tol=0, max_iter=1)
    assert fit.model.params["covariance"].item() == pytest.approx(x.var(), rel=1e-12)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("covariance", ["full", "diag", "spherical"])
def test_repeated_values_collapse_a_named_component(covariance, method):
    x = np.append(np.random.default_rng(0).normal(size=100), [10.0] * 10)
    with pytest.warns(mixem.DegenerateWarning, match="component 1 collapsed"):
        fit = mixem.fit(x, mixem.Normal(covariance), 2, method=method)
    assert (fit.status, fit.converged) == ("degenerate", False)
    np.testing.assert_allclose(fit.model.weights, [10 / 11, 1 / 11])
    assert fit.log_likelihood == pytest.approx(fit.model.logpdf(x).sum())


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("x", "k", "cause"),
    [
        (np.random.default_rng(0).normal(size=(8, 10)), 2, "8 rows are too few"),
        (np.insert(X, 1, 7.3, axis=1), 3, "column 1 is constant"),
        (np.insert(X, 0, 0, axis=1), 3, "column 0 is constant"),
        (X[:, [0, 1, 2, 1]], 3, "column 3 is linearly dependent"),
        (np.column_stack([X, X @ [0.3, -2, 1] + 5]), 3, "column 3 is linearly dependent"),
    ],
)
def test_singular_data_give_a_finite_fit_and_the_cause(x, k, cause, method):
    with pytest.warns(mixem.DegenerateWarning, match=cause):
        fit = mixem.fit(x, k=k, method=method)
    assert fit.log_likelihood == pytest.approx(fit.model.logpdf(x).sum(), rel=1e-12)
    assert np.isfinite(fit.log_likelihood)
    if len(x) == len(X):
        np.testing.assert_array_equal(fit.model.predict(x), mixem.fit(X, k=3).model.predict(X))


@pytest.mark.parametrize(
    ("data", "k", "words"),
    [
        ([1, 2, 3] * 20, 5, "only 3 distinct rows"),
        (mixem.Sample([1, 2, 3, 4], weight=[1, 1, 0, 0]), 3, "only 2 distinct rows"),
        ([], 1, "no rows"),
        (np.zeros((0, 3)), 1, "no rows"),
        (np.zeros((3, 0)), 1, "no columns"),
        (mixem.Sample([1, 2, 3], weight=[0, 0, 0]), 1, "every weight is zero"),
        ([[1, 2], [3, np.inf], [5, 6]], 1, "row 1, column 1 is inf"),
        ([[1, 2], [3, 4], ["five", 6]], 1, "row 2, column 0 is 'five'"),
        ([[1, 2], [3, "4"]], 1, "row 1, column 1 is '4'"),
        ([[1, 2], [3, 4j]], 1, "row 1, column 1"),
        (np.array([[1, 2], [3, 4j]]), 1, "row 1, column 1 is complex"),
        ([[1, 2], [3], [5, 6]], 1, "ragged: row 1 has 1 columns"),
        (pd.DataFrame({"a": [1, 2], "b": ["x", "y"]}), 1, "column 'b' is categorical"),
        (pd.DataFrame({"a": pd.to_datetime(["2020", "2021"])}), 1, "row 0, column 'a'"),
        (np.zeros((2, 2, 2)), 1, r"shape \(n,\) or \(n, d\)"),
        (X * 1e200, 2, "spread of x in column 0"),
        (X * [1, 1e-200, 1], 2, "spread of x in column 1"),
        (X, 10**9, "limit of 10,000"),
        (np.broadcast_to(0.0, (10, 100_000)), 2, "the limit is 50,000,000"),
    ],
)
def test_what_cannot_be_fitted_is_named(data, k, words):
    with pytest.raises(ValueError, match=words):
        mixem.fit(data, k=k)


@pytest.mark.parametrize("data", [b"1,2", None, {"a": [1, 2]}])
def test_things_that_are_not_data(data):
    with pytest.raises(TypeError, match="x must be an array"):
        mixem.fit(data, k=1)


def test_two_groups_beat_a_spike_on_three_rows():
    x = np.append(np.random.default_rng(1).normal(size=(100, 2)) + np.array([0, 5]), [12.0] * 3)
    singles = [quiet_fit(x, k=2, init="random-subsample", n_init=1, seed=s) for s in range(3)]
    collapsed = quiet_fit(x, init=line_model([0.9, 0.1], [2.5, 12], [7, 0.1]))
    fit = mixem.fit(x, k=2)
    assert collapsed.status == "degenerate"
    assert fit.converged
    assert collapsed.log_likelihood < fit.log_likelihood
    assert all(fit.log_likelihood > s.log_likelihood - 1e-3 for s in singles if s.converged)


def test_a_component_without_rows_is_reported():
    x = np.random.default_rng(0).normal(size=100)
    with pytest.warns(mixem.DegenerateWarning, match="no rows are left in component 1"):
        fit = mixem.fit(x, init=line_model([0.5, 0.5], [0, 1e3], [1, 1]))
    np.testing.assert_array_equal(fit.model.weights, [1, 0])


@pytest.mark.parametrize("covariance", ["diag", "tied"])
def test_many_columns_and_far_points(covariance):
    model = random_model(0, 1000, 2, covariance)
    x = model.sample(5, 0)[0]
    x[0] += 1e4
    assert model.logpdf(x).sum() == pytest.approx(log_likelihood(model, x), rel=1e-10)
    np.testing.assert_allclose(model.posterior(x).sum(axis=1), 1)


@pytest.mark.parametrize("separation", [0.5, 1, 2])
@pytest.mark.parametrize("seed", range(3))
def test_overlap_at_default_settings(separation, seed):
    x, _ = overlapping(separation, 2000, seed)
    fit = mixem.fit(x, k=2)
    further = quiet_fit(x, init=fit.model, method="em", tol=0, max_iter=2000)
    assert fit.converged
    assert further.log_likelihood - fit.log_likelihood < 1e-3


def test_every_field_describes_the_returned_model():
    restarted = mixem.fit(IRIS, k=4, n_init=12)
    other = IRIS[::2] * 1.5
    warm = mixem.fit(other, init=mixem.fit(IRIS, k=2).model)
    for fit, x in [(restarted, IRIS), (warm, other)]:
        assert fit.log_likelihood == pytest.approx(log_likelihood(fit.model, x), rel=1e-12)
        assert fit.trace[-1] == fit.log_likelihood
        assert len(fit.trace) == fit.n_iter + 1 > 2
        assert fit.bic == pytest.approx(fit.n_params * np.log(len(x)) - 2 * fit.log_likelihood)


@pytest.mark.parametrize("covariance", COVARIANCES)
def test_weights_equal_repeated_rows(covariance):
    weight = np.resize([3, 1, 0], len(X))
    x = np.where(weight[:, None] > 0, X, [1e300, np.nan, np.inf])
    options = {"family": mixem.Normal(covariance), "k": 3, "tol": 1e-10}
    weighted = mixem.fit(mixem.Sample(x, weight=weight), **options)
    repeated = mixem.fit(X.repeat(weight, axis=0), **options)
    assert_models_close(weighted.model, repeated.model, 1e-6)
    assert weighted.bic == pytest.approx(repeated.bic, rel=1e-12)


@pytest.mark.parametrize("total", [1, 1e-30])
def test_small_weights_give_the_same_estimates(total):
    x, start = overlapping(1.5)
    small = mixem.Sample(x, weight=np.full(len(x), total / len(x)))
    for options in ({"init": start}, {"k": 2}, {"init": start, "method": "squarem"}):
        models = (mixem.fit(data, tol=1e-8, **options).model for data in (small, x))
        assert_models_close(*models, 1e-4)


@pytest.mark.parametrize(
    ("weight", "words"),
    [
        ([1, 2], "each of the 3 rows"),
        ([[1, 2, 3]], "each of the 3 rows"),
        ([1, -1, 1], "row 1 is -1"),
        ([1, 1, np.nan], "row 2 is nan"),
        ([np.inf, 1, 1], "row 0 is inf"),
        ([1, "a", 1], "row 1 is 'a'"),
    ],
)
def test_bad_weights(weight, words):
    with pytest.raises(ValueError, match=f"weight.*{words}"):
        mixem.Sample([1, 2, 3], weight=weight)


def test_an_impossible_row_is_never_a_silent_nan():
    model, x = line_model([0.5, 0.5], [0, 1], [1e-300, 1e-300]), [0, 1, 1e9]
    assert model.logpdf(x)[2] == -np.inf
    for call in (model.posterior, model.predict, lambda x: mixem.fit(x, init=model)):
        with pytest.raises(ValueError, match="row 2 has zero density"):
            call(x)


def unaligned(x):
    raw = np.zeros(x.nbytes + 1, np.uint8)[1:].view(float).reshape(x.shape)
    raw[...] = x
    return raw


@pytest.mark.parametrize("d", [1, 2, 3, 4])
@pytest.mark.parametrize(
    "convert",
    [
        np.asfortranarray,
        lambda x: x.repeat(2, 0).repeat(3, 1)[::2, ::3],
        lambda x: x[::-1, ::-1].copy()[::-1, ::-1],
        lambda x: np.broadcast_to(x, x.shape),
        lambda x: x.astype(">f8"),
        lambda x: x.astype(np.float32),
        lambda x: np.asfortranarray(x, np.float32),
        lambda x: x.astype(np.float16),
        lambda x: x.astype(np.longdouble),
        lambda x: x.astype(np.uint8),
        lambda x: x.astype(object),
        np.ma.masked_array,
        np.ndarray.tolist,
        pd.DataFrame,
        unaligned,
    ],
)
def test_layouts_and_types_give_the_same_bits(convert, d):
    x = np.round(IRIS[:, :d] * 10)
    assert_same_fit(mixem.fit(convert(x), k=2), mixem.fit(x, k=2))


def test_a_memory_map(tmp_path):
    np.save(tmp_path / "x.npy", X)
    assert_same_fit(mixem.fit(np.load(tmp_path / "x.npy", mmap_mode="r"), k=3), mixem.fit(X, k=3))


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame, pa.table])
def test_tables_keep_their_column_names(frame):
    a, b = FAITHFUL.T
    model = mixem.fit(frame({"a": a, "b": b.astype(int)}), k=2).model
    assert model.columns == ("a", "b")
    np.testing.assert_array_equal(model.logpdf(frame({"b": b, "a": a})), model.logpdf(FAITHFUL))
    blank = frame({"b": [None, 80], "a": [2.0, 4.0]})
    np.testing.assert_array_equal(
        model.impute(blank)[:, ::-1], model.impute([[2, np.nan], [4, 80]])
    )
    with pytest.raises(ValueError, match="lacks column 'b'"):
        model.predict(frame({"a": a, "c": b}))
    wide = frame({"c": b, "a": a, "b": b})
    np.testing.assert_array_equal(model.logpdf(wide), model.logpdf(FAITHFUL))

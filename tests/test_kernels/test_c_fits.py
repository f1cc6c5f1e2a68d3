"""The C API's floors, families, batches and known components, against Python and SciPy."""

import warnings

import c_api
import numpy as np
import pytest
from c_api import Batch, Cells, Normal, Options, Report, api, call_within, data
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import COVARIANCES
from scipy import special, stats
from scipy_families import log_likelihood

import mixem

TRUTHS = [
    mixem.Mixture(mixem.Poisson(), [0.3, 0.7], rate=[[1, 9], [6, 4]]),
    mixem.Mixture(mixem.Binomial(), [0.3, 0.7], p=[[0.1, 0.6], [0.5, 0.9]]),
    mixem.Mixture(mixem.Exponential(), [0.3, 0.7], scale=[[1, 9], [12, 1]]),
    mixem.Mixture(mixem.Gamma(), [0.3, 0.7], shape=[[2, 30], [9, 0.5]], scale=[[1, 2], [2, 5]]),
]
SIZES = ["exposure", "trials", None, None]
FAMILIES = pytest.mark.parametrize("family", range(4))


def quiet_fit(*arguments, **options):
    with warnings.catch_warnings(action="ignore"):
        return mixem.fit(*arguments, **options)


def drawn(family, n, seed):
    """The rows, their sizes, and those as a Sample's fields."""
    sizes = np.random.default_rng(seed).integers(1, 12, n).astype(float) if SIZES[family] else None
    fields = {} if sizes is None else {SIZES[family]: sizes}
    return TRUTHS[family].sample(n, seed, **fields)[0], sizes, fields


def cells(family, weights, params):
    described = Cells(*params.shape[-2:], family, weights.ctypes.data, params.ctypes.data)
    described.owners = weights, params
    return described


def cells_fit(family, x, sizes=None, k=2, options=None, weight=None, threads=2, start=None):
    kind, report = TRUTHS[family].family, Report()
    weights, params = np.zeros(k), np.zeros((len(kind.parameters), k, x.shape[1]))
    if start is not None:
        weights[:], params[:] = start.weights, list(start.params.values())
    size = api.cells_workspace_size(family, *x.shape, k, threads)
    status = call_within(
        size, "cells_fit", data(x, weight), sizes, cells(family, weights, params), options, report,
        threads=threads,
    )  # fmt: skip
    if status < 0:
        return status, None, None
    return (
        status,
        mixem.Mixture(kind, weights, **dict(zip(kind.parameters, params, strict=True))),
        report,
    )


@pytest.mark.parametrize("covariance", COVARIANCES)
@pytest.mark.parametrize("n", [300, 6000])
def test_tied_data_get_the_floor_and_the_bits_of_python(covariance, n):
    x = np.random.default_rng(0).normal(size=(n, 2)).round(1) * [1, 30]
    x[: n // 3] = 5
    if covariance == "tied":
        x[:, 0] = x[:, 0] > 4.9
    fit = quiet_fit(x, mixem.Normal(covariance), 2, n_init=1)
    model, report = c_api.normal(fit.model), Report()
    sizes = n, 2, 2, COVARIANCES.index(covariance)
    assert c_api.call("normal_fit", data(x), model, None, report, sizes=sizes) == c_api.DEGENERATE
    assert fit.floor is not None
    assert c_api.mixture(model) == fit.model
    assert (report.log_likelihood, report.n_iter) == (fit.log_likelihood, fit.n_iter)


@FAMILIES
@settings(max_examples=10)
@given(st.integers(0, 999), st.booleans())
def test_a_family_reaches_the_optimum_that_python_does(family, seed, is_weighted):
    x, sizes, fields = drawn(family, 400, seed)
    weight = np.random.default_rng(seed).integers(3, size=400) / 4 if is_weighted else None
    sample = mixem.Sample(x, weight=weight, **fields)
    status, model, report = cells_fit(family, x, sizes, 2, Options(1e-6, 1000, seed, 4), weight)
    best = mixem.fit(sample, init=TRUTHS[family], tol=1e-6)
    assert status == c_api.OK
    assert report.log_likelihood == pytest.approx(log_likelihood(model, sample), rel=1e-12)
    assert report.log_likelihood == pytest.approx(best.log_likelihood, abs=1e-5)
    np.testing.assert_allclose(model.weights, best.model.weights, atol=1e-3)


@FAMILIES
@settings(max_examples=10)
@given(st.integers(0, 999))
def test_with_a_component_too_many_converged_means_converged(family, seed):
    x, sizes, fields = drawn(family, 300, seed)
    status, model, report = cells_fit(family, x[:, :1], sizes, 3, Options(1e-4, 10_000, seed, 1))
    assert status in (c_api.OK, c_api.DEGENERATE)
    further = quiet_fit(mixem.Sample(x[:, :1], **fields), init=model, method="em", max_iter=50)
    assert status == c_api.DEGENERATE or further.log_likelihood < report.log_likelihood + 1e-3


@FAMILIES
def test_twins_are_parted_and_threads_change_nothing(family):
    x, sizes, fields = drawn(family, 60_000, 0)
    sample = mixem.Sample(x, **fields)
    one = mixem.fit(sample, TRUTHS[family].family, 1).model
    twins = mixem.Mixture(
        one.family, [0.5, 0.5], **{n: v.repeat(2, 0) for n, v in one.params.items()}
    )
    options = Options(1e-4, 1000, 0, 0)
    first, second = (cells_fit(family, x, sizes, 2, options, None, t, twins) for t in (1, 3))
    assert first[1] == second[1]
    assert first[2].log_likelihood > log_likelihood(TRUTHS[family], sample)


@pytest.mark.parametrize(("family", "tie"), [(2, 0.0), (3, 40.0)])
def test_a_family_on_tied_data_rests_on_the_floor_of_python(family, tie):
    x = np.r_[np.full(100, tie), np.random.default_rng(0).gamma(4, 2, 300).round(1)][:, None]
    status, model, report = cells_fit(family, x, options=Options(1e-6, 1000, 0, 1), start=None)
    if family == 2:  # a start that heads for the zeros
        start = mixem.Mixture(mixem.Exponential(), [0.3, 0.7], scale=[0.01, 8])
        status, model, report = cells_fit(family, x, options=Options(1e-6, 1000, 0, 0), start=start)
    fit = quiet_fit(x, model.family, 2, init=start if family == 2 else "auto", tol=1e-6)
    assert (status, fit.status) == (c_api.DEGENERATE, "degenerate")
    assert report.log_likelihood == pytest.approx(fit.log_likelihood, abs=1e-4)


@FAMILIES
def test_predictions_of_a_family(family):
    (x, sizes, fields), truth = drawn(family, 300, 1), TRUTHS[family]
    logs, posterior, label = np.empty(300), np.empty((300, 2)), np.empty(300, np.int64)
    model = cells(family, truth.weights.copy(), np.array(list(truth.params.values())))
    size = api.cells_workspace_size(family, 300, 2, 2, 2)
    assert not call_within(size, "cells_predict", data(x), sizes, model, logs, posterior, label)
    sample = mixem.Sample(x, **fields)
    assert logs.sum() == pytest.approx(log_likelihood(truth, sample), rel=1e-13)
    np.testing.assert_allclose(posterior, truth.posterior(sample), atol=1e-12)
    np.testing.assert_array_equal(label, truth.predict(sample))


def test_bad_rows_and_models_of_a_family():
    x, ones = np.array([[0.0], [1], [2], [1]]), np.ones(4)
    for family, rows, sizes, status in [
        (0, x - 1, None, c_api.BAD_DATA), (0, x / 2, None, c_api.BAD_DATA),
        (0, x, 0 * ones, c_api.BAD_DATA), (1, x, None, c_api.BAD_DATA),
        (3, x, None, c_api.BAD_DATA),
        (2, x * np.nan, None, c_api.BAD_DATA), (2, x, ones, c_api.BAD_OPTION),
        (0, 0 * x, None, c_api.TOO_FEW_ROWS), (0, x[:0], None, c_api.TOO_FEW_ROWS),
    ]:  # fmt: skip
        assert cells_fit(family, rows, sizes)[0] == status
    assert cells_fit(1, x, weight=np.array([1.0, 1, 0, 1]))[0] == c_api.OK
    size, model = api.cells_workspace_size(0, 4, 1, 2, 2), cells(0, ones[:2] / 2, -x[None, 1:3])
    assert call_within(size, "cells_predict", data(x), None, model, *[None] * 3) == c_api.BAD_MODEL
    assert (
        call_within(size - 1, "cells_fit", data(x), None, model, None, None)
        == c_api.SMALL_WORKSPACE
    )
    assert call_within(size, "cells_fit", data(x), None, None, None, None) == c_api.NULL_POINTER
    assert api.cells_workspace_size(4, 4, 1, 2, 1) == 0


@pytest.mark.parametrize("room", [1, 3])
@pytest.mark.parametrize("family", [None, 0, 3])
def test_each_set_of_a_batch_gets_its_own_fit_and_status(family, room):
    x, sizes, _ = drawn(family or 0, 3000, 2)
    bounds, weight = np.array([0, 500, 501, 501, 1400, 3000]), np.arange(3000) % 3 + 0.0
    statuses, reports, weights = np.full(5, 99, np.intc), (Report * 5)(), np.zeros((5, 2))
    batch = Batch(5, bounds.ctypes.data, statuses.ctypes.data, c_api.ctypes.addressof(reports))
    if family is None:
        means, matrices = np.zeros((5, 2, 2)), np.zeros((5, 2, 2, 2))
        models = Normal(2, 2, 0, *(rows.ctypes.data for rows in (weights, means, matrices)))
        each, name, front = api.workspace_size(c_api.FIT, 1600, 2, 2, 0, 1), "normal_fit_many", []
    else:
        params = np.zeros((5, 1 + (family == 3), 2, 2))
        models, front = cells(family, weights, params), [sizes]
        each, name = api.cells_workspace_size(family, 1600, 2, 2, 1), "cells_fit_many"
    arguments = name, data(x, weight), *front, batch, models, None
    assert call_within(each - 1, *arguments) == c_api.SMALL_WORKSPACE
    assert call_within(room * each, *arguments, threads=3) == c_api.OK
    assert statuses.tolist() == [0, c_api.TOO_FEW_ROWS, c_api.TOO_FEW_ROWS, 0, 0]
    for index in (0, 3, 4):
        rows = slice(*bounds[index : index + 2])
        if family is None:
            alone = quiet_fit(mixem.Sample(x[rows], weight=weight[rows]), k=2, n_init=1)
            model, last = alone.model, matrices[index]
        else:
            own_sizes = None if sizes is None else sizes[rows]
            _, model, alone = cells_fit(family, x[rows], own_sizes, weight=weight[rows])
            last = params[index, -1]
        assert reports[index].log_likelihood == alone.log_likelihood
        np.testing.assert_array_equal(last, list(model.params.values())[-1])
    bounds[2] = 9999
    assert call_within(each, *arguments) == c_api.BAD_SIZE


@pytest.mark.parametrize("m", [1, 7, 200, 900])
@pytest.mark.parametrize("logs", [False, True])
def test_the_weights_of_known_components(m, logs):
    rng = np.random.default_rng(m)
    densities = stats.norm.logpdf(rng.standard_t(4, (2000, 1)), np.linspace(-9, 9, m), 1 + (m < 9))
    matrix, weight = densities if logs else np.exp(densities), rng.integers(3, size=2000) + 0.0
    weights, report, size = np.zeros(m), Report(), api.weights_workspace_size(2000, m, 2)
    arguments = size, "weights_fit", data(matrix, weight), logs, weights
    assert call_within(*arguments, None, report) == c_api.OK
    mixed = special.logsumexp(densities, b=weights, axis=1)
    assert report.log_likelihood == pytest.approx(weight @ mixed, rel=1e-12)
    assert (weight @ np.exp(densities - mixed[:, None]) - weight.sum()).max() < 1.1e-6
    np.testing.assert_array_equal(
        weights, mixem.fit_weights(matrix, weight=weight, log=logs).weights
    )
    assert call_within(*arguments, Options(1e-6, 5, 0, 0), report) == c_api.OK
    assert report.n_iter == 0
    assert call_within(*arguments, Options(0, 2, 0, 1), None) == c_api.MAX_ITER
    matrix[weight.argmax()] = np.nan
    assert call_within(*arguments, None, None) == c_api.BAD_DATA

"""Incremental and sparse EM."""

import numpy as np
import pytest
from cases import CASES, WITHOUT_STATISTICS, remade
from reference import (
    assert_models_close,
    line_model,
    log_joint,
    overlapping,
    quiet_fit,
    random_model,
)
from scipy import special

import mixem
from mixem.solvers import Incremental, Sparse, SparseIncremental

METHODS = ["incremental", "sparse", "sparse-incremental"]


def maximized(x, posterior):
    counts = posterior.sum(axis=0)
    mean = posterior.T @ x[:, 0] / counts
    variance = (posterior * (x - mean) ** 2).sum(axis=0) / counts
    return line_model(counts / counts.sum(), mean, variance)


def posteriors(model, x):
    return special.softmax(log_joint(model, x), axis=1)


def test_a_round_of_incremental_em_is_neal_and_hintons():
    x, start = overlapping(2, 100)
    model = maximized(x, posteriors(start, x))
    posterior = posteriors(model, x)
    for block in range(4):
        posterior[block::4] = posteriors(maximized(x, posterior), x[block::4])
    fit = quiet_fit(x, init=start, method=Incremental(blocks=4), tol=0, max_iter=1)
    assert_models_close(fit.model, maximized(x, posterior))


def test_a_round_of_sparse_em_freezes_small_posteriors():
    """Here every row that is shared at all is shared by the first two components."""
    truth = line_model([0.4, 0.4, 0.2], [0, 2, 11], [1, 1, 1])
    x = truth.sample(200, 0)[0]
    start = line_model([0.3, 0.5, 0.2], [-1, 2, 11], [1, 2, 1.5])
    posterior = posteriors(maximized(x, posteriors(start, x)), x)
    shared = (posterior > 0.005).sum(axis=1) > 1
    assert 0 < posterior[shared, 2].max() < 0.005
    assert 20 < shared.sum() < 160
    for _ in range(4):
        updated = special.softmax(log_joint(maximized(x, posterior), x[shared])[:, :2], axis=1)
        posterior[shared, :2] = updated * (1 - posterior[shared, 2:])
    fit = quiet_fit(x, init=start, method="sparse", tol=0, max_iter=1)
    assert_models_close(fit.model, maximized(x, posterior), 1e-12)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", CASES)
def test_every_family_ends_where_em_does_on_sorted_rows(name, method):
    case = CASES[name]
    sample = case.sample(300, weight=np.arange(300) % 3)
    sample = remade(sample, sample.x[:, 0].argsort())
    if name in WITHOUT_STATISTICS:
        with pytest.raises(ValueError, match=f"method '{method}'"):
            mixem.fit(sample, init=case.model, method=method)
        return
    fit, em = (mixem.fit(sample, init=case.model, method=m, tol=1e-7) for m in (method, "em"))
    assert fit.log_likelihood == pytest.approx(em.log_likelihood, abs=1e-6)
    assert np.diff(fit.trace).min(initial=0) > -1e-9


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("covariance", ["full", "tied", "diag", "spherical", "VEI"])
def test_many_components_with_gaps_labels_and_a_prior(covariance, method):
    x, labels = random_model(1, 2, 9, "spherical", gap=9).sample(3000, 0)
    x[::9, 0] = np.nan
    sample = mixem.Sample(x + 1e6, label=np.where(np.arange(3000) % 50, -1, labels))
    options = {"init": labels, "prior": "default"}
    fit, em = (
        mixem.fit(sample, mixem.Normal(covariance), method=m, **options) for m in (method, "em")
    )
    assert fit.trace[-1] == pytest.approx(em.trace[-1], abs=2e-4)
    # The scans themselves make the progress, and not the EM step that guards them.
    assert fit.n_iter < em.n_iter / 2


def test_incremental_em_needs_fewer_passes():
    x, start = overlapping(2, 5000)
    fit, em = (mixem.fit(np.sort(x, 0), init=start, method=m) for m in ("incremental", "em"))
    assert fit.log_likelihood == pytest.approx(em.log_likelihood, abs=1e-4)
    assert fit.n_passes < 0.7 * em.n_passes


@pytest.mark.parametrize("method", METHODS)
def test_fixed_means_batches_and_threads(method):
    x, start = overlapping(3, 400)
    options = {"init": start, "fixed": "mean", "method": method}
    fits = mixem.fit_many([x, x[:300]], threads=2, **options)
    assert fits[1].model == mixem.fit(x[:300], threads=1, **options).model
    np.testing.assert_array_equal(fits.params["mean"][0], start.params["mean"])


def test_censored_rows():
    x, start = overlapping(3, 400)
    sample = mixem.Sample(np.minimum(x, 2), upper=np.where(x < 2, x, np.inf))
    fit = mixem.fit(sample, init=start, method="incremental")
    assert fit.log_likelihood == pytest.approx(
        mixem.fit(sample, init=start).log_likelihood, abs=1e-4
    )
    with pytest.raises(ValueError, match="under a window"):
        mixem.fit(mixem.Sample(x, window=(-9, 9)), init=start, method="incremental")


@pytest.mark.parametrize(
    "call",
    [
        lambda: Incremental(blocks=0),
        lambda: Sparse(threshold=0),
        lambda: SparseIncremental(threshold=0.5),
        lambda: mixem.solve(lambda theta: (theta, 0), 1.0, method="sparse"),
        lambda: mixem.solve(lambda theta: (theta, 0), 1.0, method="kd-tree"),
    ],
)
def test_bad_settings(call):
    with pytest.raises(ValueError, match=r"blocks|threshold|only mixture fits"):
        call()

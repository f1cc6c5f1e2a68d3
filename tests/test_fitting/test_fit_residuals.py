"""The residuals of fits and batches come back in the order and the form of their data."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import mixem
from mixem import Sample

FAITHFUL, SLEEP = mixem.datasets.faithful().x, mixem.datasets.sleep()


def standardised(x):
    return (x - np.nanmean(x, axis=0)) / np.nanstd(x, axis=0)


def test_a_fit_has_the_normal_scores_of_its_distribution():
    fit = mixem.fit(FAITHFUL[:, 0], k=2)
    assert_allclose(fit.residuals(), stats.norm.ppf(fit.model.cdf(FAITHFUL[:, 0])), atol=1e-9)
    counts = mixem.datasets.earthquakes()
    fit = mixem.fit(counts, mixem.Poisson(), 2, latent=mixem.Markov())
    assert_array_equal(fit.residuals(), fit.residuals(seed=0))
    assert (fit.residuals() != fit.residuals(seed=1)).all()


def test_a_mixed_model_keeps_the_places_of_rows_without_a_response():
    y = np.where(np.arange(180) % 7 == 3, np.nan, SLEEP.x[:, 0])
    sample = Sample(y, covariates=SLEEP.covariates, group=SLEEP.group)
    fit = mixem.fit_mixed(sample)
    assert_array_equal(np.isnan(fit.residuals()), np.isnan(y))
    fits = mixem.fit_many(sample, by=np.arange(180) % 2, init=fit.model)
    assert_array_equal(np.isnan(fits.residuals()), np.isnan(y))
    assert_array_equal(fits.residuals()[::2], fits[0].residuals())


def test_a_batch_has_the_form_of_its_data():
    columns = mixem.fit_many(mixem.Columns(FAITHFUL), k=1)
    assert_allclose(columns.residuals(), standardised(FAITHFUL), atol=1e-9)
    assert_allclose(columns[1:].residuals(), standardised(FAITHFUL[:, 1:]), atol=1e-9)
    stack = FAITHFUL.reshape(4, 68, 2)
    found = mixem.fit_many(stack, mixem.Normal("diag"), 1).residuals()
    assert_allclose(found, [*map(standardised, stack)], atol=1e-9)
    by = np.arange(272) % 3
    found = mixem.fit_many(FAITHFUL[:, 0], k=1, by=by).residuals()
    assert_allclose(found[by == 2], standardised(FAITHFUL[by == 2, 0]), atol=1e-9)
    with pytest.warns(mixem.ConvergenceWarning):
        fits = mixem.fit_many([[np.nan] * 3, [1.0, 3.0]], k=1)
    assert_allclose(np.concatenate(fits.residuals()), [np.nan] * 3 + [-1, 1])


def test_the_sets_of_a_batch_do_not_share_their_draws():
    counts = mixem.datasets.earthquakes().x
    first, second = mixem.fit_many([counts, counts], mixem.Poisson(), 1).residuals()
    assert (first != second).all()


def test_a_batch_of_state_spaces_has_the_residuals_of_its_fits():
    flow = mixem.datasets.nile().x
    fits = mixem.fit_many([flow[5:], flow], init=mixem.fit_state_space(flow, 1).model)
    for found, fit in zip(fits.residuals(), fits, strict=True):
        assert_array_equal(found, fit.residuals())


def test_residuals_need_the_rows(tmp_path):
    mixed = mixem.fit_many([SLEEP], init=mixem.fit_mixed(SLEEP).model)
    for fits in mixem.fit_many([FAITHFUL], k=2), mixed:
        mixem.save(fits, tmp_path / "fits.json")
        loaded = mixem.load(tmp_path / "fits.json")
        for result in loaded, loaded[0]:
            with pytest.raises(ValueError, match="needs the fitted rows"):
                result.residuals()
    fit = mixem.npmle([0.0, 1, 5, 6], mixem.Normal(), covariance=[1, 2, 1, 2])
    with pytest.raises(ValueError, match="their own variances"):
        fit.residuals()

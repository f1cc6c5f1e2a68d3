"""What a released version pickled still loads, and still works."""

import gzip
import pickle

import numpy as np
import pytest
from reference import DATA, FAITHFUL, quiet, run_python

import mixem

PATH = DATA / "released-932f72d.pickle.gz"
ROWS = FAITHFUL[:60]

pytest.importorskip("numpy._core", reason="the pickle has arrays of NumPy 2")


@pytest.fixture(scope="module")
def old():
    return pickle.loads(gzip.decompress(PATH.read_bytes()))


def test_they_load_before_mixem_is_imported():
    code = f"import gzip, pickle; print(len(pickle.load(gzip.open({str(PATH)!r}))))"
    assert run_python(code).stdout == "37\n"


def test_fits_keep_their_likelihood_and_serve_for_inference(old):
    for name in [name for name in old if name.startswith("fit ") or name in ("fit", "npmle")]:
        fit = old[name]
        assert fit.model.logpdf(fit._data).sum() == pytest.approx(fit.log_likelihood, abs=1e-8)
        assert f"{fit.log_likelihood:.3f}" in fit.summary()
        assert np.isfinite(mixem.fit(fit._data, init=fit.model, max_iter=10**4).log_likelihood)
        assert quiet(mixem.standard_errors, fit).keys() == {"weights", *fit.model.params}
    expected = mixem.standard_errors(mixem.fit(ROWS, k=2))
    np.testing.assert_allclose(mixem.standard_errors(old["fit"])["mean"], expected["mean"], 1e-3)
    assert mixem.bootstrap(old["fit"], replicates=5).n_failed == 0
    assert old["chunked fit"].model.predict(ROWS).shape == (60,)


def test_batches_and_selections_give_their_fits(old):
    fits = old["fits"]
    assert [fit.log_likelihood for fit in fits] == fits.log_likelihood.tolist()
    assert fits.logpdf().sum() == pytest.approx(fits.log_likelihood.sum())
    assert fits.table["n"].tolist() == [30, 30]
    assert fits[0].summary()
    assert old["selection"].best.model.k == old["selections"][0].best.model.k == 2
    assert old["selection"].summary()


def test_batches_and_selections_are_sliced_saved_and_used_as_starts(old, tmp_path):
    for batch in old["fits"], old["selections"]:
        mixem.save(batch[::-1], tmp_path / "batch.json")
        loaded = mixem.load(tmp_path / "batch.json")
        assert loaded.table["bic"].tolist() == batch.table["bic"].tolist()[::-1]
        np.testing.assert_array_equal(*(np.ravel(each.predict()) for each in (batch[:], batch)))
    again = mixem.fit_many([fit._data for fit in old["fits"]], init=old["fits"])
    np.testing.assert_allclose(again.log_likelihood, old["fits"].log_likelihood, atol=1e-3)


def test_data_streams_and_estimators_go_on(old):
    assert mixem.fit(old["sample"], k=2).converged
    assert mixem.fit(old["chunks"], k=2).converged
    assert old["online"].partial_fit(np.resize(FAITHFUL[:, 0], 990)).n == 5000
    np.testing.assert_allclose(old["online"].model.params["mean"].ravel(), [2.02, 4.27], atol=0.02)
    for name in ("estimator", "any estimator"):
        assert old[name].score(ROWS) * 60 == pytest.approx(old["fit"].log_likelihood, abs=0.01)


@pytest.fixture(scope="module")
def second():
    return pickle.loads(gzip.decompress((DATA / "released-8351137.pickle.gz").read_bytes()))


def test_chains_regressions_and_irregular_fits_of_the_second_release(second):
    fits = [fit for name, fit in second.items() if name.startswith("fit ")]
    assert {fit.status for fit in fits} == {"converged", "degenerate"}
    for fit in [*fits, *second["fits"], second["selection"].best]:
        assert fit.model.logpdf(fit._data).sum() == pytest.approx(fit.log_likelihood, abs=1e-6)
        assert f"{fit.log_likelihood:.3f}" in fit.summary()
        assert np.isfinite(quiet(mixem.fit, fit._data, init=fit.model).log_likelihood)
    for name in ("fit chain", "fit regression", "fit concomitants"):
        fit = second[name]
        expected = quiet(mixem.standard_errors, mixem.fit(fit._data, init=fit.model))
        for part, errors in quiet(mixem.standard_errors, fit).items():
            np.testing.assert_allclose(errors, expected[part], rtol=0.01)
    assert second["field"].model.predict(ROWS[:, 0]).shape == (60,)
    assert second["selection"].summary()


def test_mixed_models_and_state_spaces_of_the_second_release(second, tmp_path):
    sample, fit = second["mixed sample"], second["mixed"]
    expected = mixem.fit_mixed(sample)
    np.testing.assert_allclose(fit.model.predict(sample), expected.model.predict(sample), 1e-4)
    with pytest.raises(ValueError, match="data"):
        fit.model.effects()
    for name in ("mixed", "mixed counts", "state space"):
        fit = second[name]
        assert f"{fit.log_likelihood:.3f}" in quiet(fit.summary)
        assert quiet(mixem.standard_errors, fit).keys() == fit.model.params.keys()
        mixem.save(fit.model, tmp_path / "model.json")
        assert '"version": 2' in (tmp_path / "model.json").read_text()
        assert mixem.load(tmp_path / "model.json") == fit.model

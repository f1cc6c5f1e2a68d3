"""Dask, on two worker processes over loopback."""

import os
import pickle
import signal
from concurrent.futures import ThreadPoolExecutor

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from dask.distributed import Client, LocalCluster
from reference import assert_models_close, assert_same_fit, random_model

import mixem

TRUTH = random_model(3, 2, 3, gap=4)
X = TRUTH.sample(24_000, 0)[0]
STACK = X.reshape(40, 600, 2)
pytestmark = [
    pytest.mark.xdist_group("dask"),
    pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::DeprecationWarning"),
]


@pytest.fixture(scope="module")
def client():
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "silence_logs": 50}
    with (
        LocalCluster(dashboard_address="127.0.0.1:0", **options) as cluster,
        Client(cluster) as opened,
    ):
        yield opened


def assert_equal_fits(fit, local):
    assert fit.status == local.status
    assert fit.log_likelihood == pytest.approx(local.log_likelihood, rel=1e-9)
    assert_models_close(fit.model, local.model, 1e-9)


def test_threads_without_a_cluster():
    fit = mixem.fit(da.from_array(X, (5000, 1)), k=3)
    assert_equal_fits(fit, mixem.fit(X, k=3))
    with pytest.raises(ValueError, match="in one process"):
        mixem.fit(da.from_array(X, (5000, 1)), init=TRUTH, method="incremental")
    with pytest.raises(TypeError, match="Dask collection"):
        mixem.Sample(da.from_array(X))


def test_the_default_fit_and_prediction(client):
    array = da.from_array(X, (5000, 2))
    fit = mixem.fit(array, k=3)
    assert_equal_fits(fit, mixem.fit(X, k=3))
    for method in (fit.model.predict, fit.model.posterior, fit.model.pdf):
        lazy = method(array)
        assert (isinstance(lazy, da.Array), lazy.shape) == (True, method(X).shape)
        np.testing.assert_array_equal(lazy.compute(), method(X))


def test_a_frame_with_weights_and_another_family(client):
    frame = pd.DataFrame(np.abs(X), columns=["a", "b"]).assign(w=np.arange(len(X)) % 3 + 1)
    chunks, options = mixem.Chunks(dd.from_pandas(frame, 3), weight="w"), {"k": 2, "n_init": 2}
    fit = mixem.fit(chunks, mixem.Gamma(), **options)
    local = mixem.fit(mixem.Sample(frame[["a", "b"]], weight=frame.w), mixem.Gamma(), **options)
    assert_equal_fits(fit, local)
    labels = fit.model.predict(dd.from_pandas(frame[["b", "a"]], 3)).compute()
    np.testing.assert_array_equal(labels, fit.model.predict(frame[["a", "b"]]))


@pytest.mark.parametrize(
    "method", [mixem.solvers.KdTree(leaves=500), mixem.solvers.Scalable(buffer=4000)]
)
def test_summaries_are_made_on_the_workers(client, method):
    fit = mixem.fit(da.from_array(X, (9000, 2)), init=TRUTH, method=method)
    assert fit.approximate
    assert fit.log_likelihood == pytest.approx(mixem.fit(X, init=TRUTH).log_likelihood, abs=0.1)


def test_partitions_stay_and_get_one_thread_each(client):
    class Watched(mixem.Poisson):
        def _density(self, layout, d):
            density = super()._density(layout, d)
            inner = density.encode

            def encode(batch):
                assert batch.threads == 1 or os.getpid() == home
                return inner(batch)

            density.encode = encode
            return density

    def sent(dask_worker):
        return dask_worker.transfer_outgoing_bytes_total

    home, rng = os.getpid(), da.random.default_rng(0)
    array = rng.poisson(500, (400_000, 4), chunks=(100_000, 4))
    before = sum(client.run(sent).values())
    fit = mixem.fit(array, Watched(), 1)
    np.testing.assert_allclose(fit.model.params["rate"][0], array.mean(axis=0).compute())
    assert sum(client.run(sent).values()) - before < array.nbytes / 10


def test_many_sets(client):
    local = mixem.fit_many(STACK, k=2)
    keys = np.arange(40).repeat(600)[::-1]
    frame = pd.DataFrame(X).assign(key=keys).rename(columns=str)
    remote = mixem.fit_many(da.from_array(STACK, (7, 300, 2)), k=2)
    by_key = mixem.fit_many(dd.from_pandas(frame, 3), k=2, by="key")
    with ThreadPoolExecutor(2) as pool:
        sent = [mixem.fit_many(STACK, k=2, executor=executor) for executor in (client, pool)]
    for fits in (remote, *sent):
        np.testing.assert_array_equal(fits.params["mean"], local.params["mean"])
        assert_same_fit(fits[33], local[33])
    np.testing.assert_array_equal(by_key.keys, np.arange(40))
    np.testing.assert_array_equal(by_key.log_likelihood[::-1], local.log_likelihood)
    np.testing.assert_array_equal(remote.predict(STACK), local.predict())
    errors = mixem.standard_errors(pickle.loads(pickle.dumps(remote))[33])["mean"]
    np.testing.assert_allclose(errors, mixem.standard_errors(local[33])["mean"], 1e-6)


def test_a_bad_set_keeps_its_message(client):
    stack = STACK.copy()
    stack[9, 4, 1] = np.inf
    with pytest.warns(mixem.ConvergenceWarning, match="first set 9: .*row 4, column 1"):
        fits = mixem.fit_many(da.from_array(stack, (7, 600, 2)), k=2, n_init=1)
    assert np.flatnonzero(fits.status == "failed").tolist() == [9]


@pytest.mark.skipif(os.name != "posix", reason="needs SIGKILL")
def test_a_worker_is_killed_in_mid_fit(client):
    killed = []

    def callback(fit):
        if fit.n_iter == 4 and not killed:
            held = client.has_what()
            killed.append(client.run(os.getpid)[max(held, key=lambda worker: len(held[worker]))])
            os.kill(killed[0], signal.SIGKILL)

    fit = mixem.fit(da.from_array(X, (4000, 2)), init=TRUTH, callback=callback)
    assert (len(killed), fit.n_iter > 5) == (1, True)
    assert_equal_fits(fit, mixem.fit(X, init=TRUTH))


def test_a_part_of_a_remote_batch_finds_its_rows(client):
    stack = STACK[:6].copy()
    stack[4] = 1
    with pytest.warns(mixem.ConvergenceWarning):
        fits = mixem.fit_many(da.from_array(stack, chunks=(2, -1, -1)), k=2)
    part = fits[[4, 1]]
    assert part.keys.tolist() == [4, 1]
    assert "only 1 distinct row" in part[0].message
    assert part.loc[1].model == mixem.fit(stack[1], k=2).model


def test_the_columns_of_a_lazy_matrix_are_fitted_on_the_workers(client):
    matrix = STACK[:6, :, 0].T
    expected = mixem.fit_many(matrix.T, k=2)
    for given in (matrix, da.from_array(matrix, chunks=(250, 4)).persist()):
        fits = mixem.fit_many(mixem.Columns(given), k=2, executor=client)
        np.testing.assert_array_equal(fits.params["mean"], expected.params["mean"])

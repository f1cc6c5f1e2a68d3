"""Plain EM's iterates and optima, and the account that a Fit gives of them."""

import pickle

import numpy as np
import pytest
from reference import (
    COVARIANCES,
    FAITHFUL,
    IRIS,
    assert_models_close,
    assert_same_fit,
    em_update,
    log_joint,
    log_likelihood,
    overlapping,
    quiet_fit,
    random_model,
    table,
)
from sklearn.mixture import GaussianMixture

import mixem


@pytest.mark.parametrize("covariance", COVARIANCES)
@pytest.mark.parametrize(
    ("n", "d", "k"),
    [
        (37, 1, 2),
        (131, 2, 3),
        (257, 3, 5),
        (1031, 5, 3),
        (2053, 11, 7),
        (1501, 25, 3),
        (9001, 4, 1),
    ],
)
def test_iterates_equal_numpy(isa, covariance, n, d, k):
    model = random_model(n, d, k, covariance)
    x = model.sample(n, 1)[0]
    for weight in (None, np.random.default_rng(2).uniform(0.5, 3, n)):
        fit = quiet_fit(mixem.Sample(x, weight=weight), init=model, method="em", tol=0, max_iter=4)
        iterates = [model]
        for _ in range(4):
            iterates.append(em_update(iterates[-1], x, weight))
        assert_models_close(fit.model, iterates[-1])
        expected = [log_likelihood(each, x, 1 if weight is None else weight) for each in iterates]
        np.testing.assert_allclose(fit.trace, expected, rtol=1e-12)
        assert (fit.n_iter, fit.n_passes, fit.status) == (4, 5, "max_iter")


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("covariance", COVARIANCES)
@pytest.mark.parametrize(("n", "d", "k"), [(1003, 1, 3), (777, 6, 5), (2999, 50, 3)])
def test_iterates_equal_scikit_learn(isa, covariance, n, d, k):
    model = random_model(d, d, k, covariance)
    x, (mean, spread) = model.sample(n, 1)[0], model.params.values()
    peer = GaussianMixture(
        k, covariance_type=covariance, tol=0, reg_covar=0, max_iter=6, init_params="random",
        weights_init=model.weights, means_init=mean,
        precisions_init=np.linalg.inv(spread) if covariance in ("full", "tied") else 1 / spread,
    ).fit(x)  # fmt: skip
    fit = quiet_fit(x, init=model, method="em", tol=0, max_iter=6)
    expected = mixem.Mixture(
        model.family, peer.weights_, mean=peer.means_, covariance=peer.covariances_
    )
    assert_models_close(fit.model, expected)
    assert fit.bic == pytest.approx(peer.bic(x), rel=1e-12)
    assert fit.aic == pytest.approx(peer.aic(x), rel=1e-12)


# From mclust 6.0.0's me(), with the partition in the file's last column.
@pytest.mark.parametrize("method", ["em", "auto"])
@pytest.mark.parametrize(
    ("name", "covariance", "optimum", "n_params"),
    [
        ("faithful", "full", -1130.2639601847, 11),
        ("faithful", "tied", -1140.1867594371, 8),
        ("iris", "full", -180.1854771313, 44),
        ("iris", "tied", -256.3540431256, 24),
        ("iris", "diag", -306.8604605064, 26),
        ("iris", "spherical", -384.3140950608, 17),
    ],
)
def test_reference_optima(name, covariance, optimum, n_params, method):
    data = table(name)
    fit = mixem.fit(data[:, :-1], mixem.Normal(covariance), init=data[:, -1], method=method)
    assert fit.converged
    assert fit.log_likelihood == pytest.approx(optimum, abs=1e-4)
    assert fit.n_params == fit.model.n_params == n_params


def test_em_without_tol_runs_on_after_it_has_settled():
    fit = quiet_fit(FAITHFUL, k=2, method="em", tol=0, max_iter=300)
    assert (fit.n_iter, len(fit.trace)) == (300, 301)


def test_one_component_is_the_exact_estimate():
    fit = mixem.fit(IRIS, k=1)
    np.testing.assert_allclose(fit.model.params["mean"][0], IRIS.mean(0), rtol=1e-14)
    np.testing.assert_allclose(
        fit.model.params["covariance"][0], np.cov(IRIS.T, ddof=0), rtol=1e-13
    )


@pytest.mark.parametrize(("n", "d", "k"), [(300_001, 1, 3), (30_011, 6, 5), (5003, 40, 3)])
def test_threads_do_not_change_a_bit(isa, n, d, k):
    x = random_model(0, d, k).sample(n, 0)[0]
    one, *others = (quiet_fit(x, k=k, max_iter=6, threads=t) for t in (1, 2, 3, 7))
    for other in others:
        assert_same_fit(other, one)


def test_icl_counts_each_row_in_its_likeliest_component():
    fit = mixem.fit(IRIS, k=3)
    classified = log_joint(fit.model, IRIS).max(axis=1).sum()
    assert fit.icl == pytest.approx(44 * np.log(150) - 2 * classified, rel=1e-12)


def test_order_of_components():
    assert (np.diff(mixem.fit(IRIS, k=3).model.params["mean"][:, 0]) > 0).all()
    partition = 2 - table("iris")[:, -1].astype(int)
    fit = mixem.fit(IRIS, init=partition)
    assert (np.diff(fit.model.params["mean"][:, 0]) < 0).all()
    assert_models_close(mixem.fit(IRIS, init=fit.model).model, fit.model, 1e-4)


def test_no_iterations_give_the_start():
    x, start = overlapping(2)
    with pytest.warns(mixem.ConvergenceWarning, match="max_iter=0") as caught:
        fit = mixem.fit(x, init=start, max_iter=0)
    assert caught[0].filename == __file__
    assert (fit.model, fit.n_iter, fit.converged) == (start, 0, False)


@pytest.mark.parametrize("method", ["em", "auto"])
def test_callback_sees_each_iterate(method):
    x, start = overlapping(3)
    seen = []
    fit = mixem.fit(x, init=start, method=method, callback=seen.append)
    assert_same_fit(fit, mixem.fit(x, init=start, method=method))
    assert [each.n_iter for each in seen] == list(range(1, fit.n_iter + 1))
    np.testing.assert_allclose([log_likelihood(each.model, x) for each in seen], fit.trace[1:])


def stop_by_raising(fit):
    if fit.n_iter == 3:
        raise StopIteration


@pytest.mark.parametrize("callback", [lambda fit: fit.n_iter == 3, stop_by_raising])
def test_callback_stops(callback):
    fit = mixem.fit(IRIS, k=4, callback=callback)
    assert (fit.status, fit.converged, fit.n_iter) == ("stopped", False, 3)
    assert fit.log_likelihood == pytest.approx(log_likelihood(fit.model, IRIS))


def test_watching_a_search_does_not_change_it(capsys):
    seen = []
    fit = mixem.fit(FAITHFUL, k=4, callback=seen.append, progress=True)
    assert_same_fit(fit, mixem.fit(FAITHFUL, k=4))
    assert len(seen) >= fit.n_iter
    out, err = capsys.readouterr()
    assert out == ""
    assert "objective" in err


def test_summary_names_what_was_fitted():
    summary = mixem.fit(mixem.datasets.faithful(), k=2).summary()
    for part in ("converged", "-1130.264", "n = 272", "mean eruptions", "sd waiting", "0.3558"):
        assert part in summary


def test_the_nouns_are_immutable_and_pickle():
    x = FAITHFUL.copy()
    sample = mixem.Sample(x, weight=np.ones(len(x)))
    fit = mixem.fit(sample, k=2, callback=lambda _: None)
    copy = pickle.loads(pickle.dumps(fit))
    assert_same_fit(copy, fit)
    for noun in (sample, fit.model.family, fit.model, fit, copy):
        with pytest.raises(AttributeError, match="immutable"):
            noun.k = 3
    arrays = [sample.x, sample.weight, copy.trace, copy.model.weights, *fit.model.params.values()]
    assert not any(array.flags.writeable for array in arrays)
    assert x.flags.writeable
    np.testing.assert_array_equal(x, FAITHFUL)


START = random_model(0, 2, 2)


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({}, ValueError, "k is needed"),
        ({"k": 0}, ValueError, "k must be at least 1"),
        ({"k": 2.0}, TypeError, "k must be an integer"),
        ({"k": True}, TypeError, "k must be an integer"),
        ({"family": 2}, TypeError, "write k=2"),
        ({"family": mixem.Normal, "k": 2}, TypeError, r"write Normal\(\)"),
        ({"k": 2, "tol": -1}, ValueError, "tol"),
        ({"k": 2, "tol": np.nan}, ValueError, "tol"),
        ({"k": 2, "max_iter": -1}, ValueError, "max_iter"),
        ({"k": 2, "method": "fast"}, ValueError, "method must be one of"),
        ({"k": 2, "init": "best"}, ValueError, "init must be one of"),
        ({"k": 2, "init": None}, TypeError, "init must be"),
        ({"k": 2, "n_init": 0}, ValueError, "n_init"),
        ({"k": 2, "seed": -1}, ValueError, "seed"),
        ({"k": 2, "seed": "a"}, TypeError, "seed"),
        ({"k": 2, "threads": 0}, ValueError, "threads"),
        ({"k": 2, "progress": "no"}, TypeError, "progress"),
        ({"k": 2, "callback": 1}, TypeError, "callback"),
        ({"k": 2, "prior": "flat"}, TypeError, "prior"),
        ({"k": 3, "init": START}, ValueError, "k is 3, but init has 2"),
        ({"init": START, "n_init": 4}, ValueError, "n_init=4"),
        ({"init": START, "family": mixem.Normal("diag")}, ValueError, "init is a mixture of"),
        ({"init": random_model(0, 3, 2)}, ValueError, "init has 3 columns, but x has 2"),
        ({"init": [0, 1]}, ValueError, "2 component numbers for 272 rows"),
        ({"init": [0, 1.5] * 136}, ValueError, "row 1 is 1.5"),
        ({"init": [1, 2] * 136}, ValueError, "no rows to component 0"),
        ({"k": 2, "init": "hierarchical", "n_init": 2}, ValueError, "n_init=2"),
    ],
)
def test_bad_options_are_named(options, error, words):
    with pytest.raises(error, match=words):
        mixem.fit(FAITHFUL, **options)

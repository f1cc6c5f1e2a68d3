"""Hidden Potts fields, against enumeration, a plain NumPy mean field, and known fields."""

import json
import pickle
from itertools import product

import numpy as np
import pytest
from cases import CASES, LIFETIMES, cut, remade
from chains import log_densities
from reference import ROOT, assert_same_fit, quiet, quiet_fit
from scipy import sparse
from scipy.special import logsumexp, softmax

import mixem
from mixem import HiddenField, Normal, Potts, Sample
from mixem._kernels.support import runtime


def neighbours(mask):
    """By their distance, as a dense matrix."""
    cells = np.argwhere(mask)
    return abs(cells[:, None] - cells).sum(axis=2) == 1


def line(sites, coupling, gap=2.0, weights=(0.5, 0.5)):
    k = len(weights)
    return HiddenField(
        Normal(), weights, sites, coupling, mean=gap * np.arange(k), covariance=[1] * k
    )


def enumerated(model, near, logs):
    """Each labelling, and the log of its probability times the rows' density."""
    labels = np.array(list(product(range(model.k), repeat=len(near))))
    one, other = np.nonzero(np.triu(near))
    prior = np.log(model.weights)[labels].sum(axis=1)
    prior += model.coupling * (labels[:, one] == labels[:, other]).sum(axis=1)
    return labels, prior - logsumexp(prior) + logs[np.arange(len(near)), labels].sum(axis=1)


def gibbs(shape, k, coupling, rng):
    labels, even = rng.integers(k, size=shape), np.indices(shape).sum(axis=0) % 2
    for sweep in range(200):
        padded = np.pad(np.eye(k)[labels], [(1, 1)] * len(shape) + [(0, 0)])
        votes = sum(np.roll(padded, way, axis) for axis in range(len(shape)) for way in (1, -1))
        votes = votes[(slice(1, -1),) * len(shape)]
        drawn = (coupling * votes + rng.gumbel(size=votes.shape)).argmax(axis=-1)
        labels = np.where(even == sweep % 2, drawn, labels)
    return labels.ravel()


def phantom(n):
    down, across = np.indices((n, n)) / n - 0.5
    inner = (np.hypot(down - 0.1, across) < 0.2) | (np.hypot(down + 0.25, across) < 0.1)
    return ((np.hypot(down, across) < 0.45) * 1 + inner).ravel()


@pytest.mark.parametrize(
    ("coupling", "error"), [(0, 1e-12), (0.3, 0.004), (0.6, 0.04), (-0.4, 0.02)]
)
@pytest.mark.parametrize(("shape", "weights"), [((3, 4), (0.4, 0.6)), ((2, 2, 2), (0.2, 0.3, 0.5))])
def test_against_all_labellings(shape, weights, coupling, error):
    model, near = line(shape, coupling, weights=weights), neighbours(np.ones(shape))
    x = np.random.default_rng(0).normal(len(weights) - 1, 1.5, len(near))
    logs = log_densities(model, Sample(x))
    labels, joint = enumerated(model, near, logs)
    exact = np.tensordot(softmax(joint), np.eye(model.k)[labels], 1)
    np.testing.assert_allclose(model.posterior(x), exact, atol=error)
    others = logsumexp(joint - logs[0, labels[:, 0]])
    assert model.logpdf(x)[0] == pytest.approx(logsumexp(joint) - others, abs=2 * error)


def test_draws_follow_the_prior():
    model, near = line((2, 3), 0.7, weights=(0.4, 0.6)), neighbours(np.ones((2, 3)))
    labels, prior = enumerated(model, near, np.zeros((6, 2)))
    apart = sparse.block_diag([sparse.csr_array(near)] * 5000)
    drawn = line(apart, 0.7, weights=(0.4, 0.6)).sample(seed=0)[1].reshape(-1, 6)
    shares = np.bincount(drawn @ 2 ** np.arange(6)[::-1], minlength=len(labels)) / 5000
    assert (abs(shares - np.exp(prior)) < 4 * np.sqrt(np.exp(prior) / 5000)).all()


def mean_field(model, near, logs, echo):
    states = softmax(logs, axis=1)
    for _ in range(150):
        heard = states[None] * np.exp(-echo * states)[:, None]
        votes = (near[..., None] * heard / heard.sum(axis=2, keepdims=True)).sum(axis=1)
        prior = softmax(np.log(model.weights) + model.coupling * votes, axis=1)
        states = (states + softmax(np.log(prior) + logs, axis=1)) / 2
    return states, logsumexp(logs, axis=1, b=prior)


@pytest.mark.parametrize("isa", runtime.instruction_sets())
@pytest.mark.parametrize("k", [2, 3, 6])
@pytest.mark.parametrize("shape", [(9, 11), (4, 5, 3), (1, 7, 6), (5, 1, 1), (1, 1), (270,)])
def test_grids_masks_and_graphs_are_one_mean_field(shape, k, isa):
    rng, before = np.random.default_rng(1), runtime.instruction_set()
    islands = rng.random(shape) < 0.6
    islands.flat[0] = True
    runtime.use_instruction_set(isa)
    try:
        for mask in (np.ones(shape, bool), islands):
            near, weights = neighbours(mask), rng.dirichlet(np.full(k, 5))
            x = rng.normal(k - 1, k, len(near))
            logs = log_densities(model := line(mask, 0.4, weights=weights), Sample(x))
            posterior, density = mean_field(model, near, logs, 0.4)
            for each in (model, line(sparse.coo_array(np.triu(near)), 0.4, weights=weights)):
                np.testing.assert_allclose(each.posterior(x), posterior, atol=3e-5)
                np.testing.assert_allclose(each.logpdf(x), density, atol=3e-5)
                assert np.array_equal(each.predict(x), posterior.argmax(axis=1))
    finally:
        runtime.use_instruction_set(before)


def test_a_graph_with_many_colours():
    rng = np.random.default_rng(2)
    near = np.triu(rng.random((90, 90)) < 0.08, 1)
    model, x = line(sparse.csr_array(near | np.eye(90, dtype=bool)), 0.2), rng.normal(1, 1.5, 90)
    expected = mean_field(model, near | near.T, log_densities(model, Sample(x)), 0.2)[0]
    np.testing.assert_allclose(model.posterior(x), expected, atol=3e-5)


@pytest.mark.parametrize("method", ["auto", "em", "squarem", "newton", "stochastic"])
@pytest.mark.parametrize(("shape", "coupling"), [((80, 80), 0.8), ((18, 18, 18), 0.4)])
def test_the_coupling_is_recovered(shape, coupling, method):
    rng = np.random.default_rng(3)
    x = rng.normal(2.5 * gibbs(shape, 3, coupling, rng))
    fit = mixem.fit(x, k=3, latent=Potts(shape), method=method)
    assert (fit.converged, fit.approximate, fit.n_params) == (True, True, 9)
    assert fit.model.coupling == pytest.approx(coupling, abs=0.06)
    np.testing.assert_allclose(fit.model.params["mean"].ravel(), [0, 2.5, 5], atol=0.12)
    assert fit.log_likelihood == pytest.approx(fit.model.logpdf(x).sum(), abs=1e-6)


@pytest.mark.parametrize("method", ["auto", "stochastic"])
def test_a_noisy_phantom(method):
    labels = phantom(128)
    x = np.random.default_rng(4).normal(1.5 * labels)
    assert 0.65 < np.mean(np.rint(x / 1.5).clip(0, 2) == labels) < 0.72
    fit = mixem.fit(x, k=3, latent=Potts((128, 128)), method=method)
    assert np.mean(fit.model.predict(x) == labels) > 0.97


@pytest.mark.parametrize("gap", [1.6, 3])
def test_no_pattern(gap):
    rng = np.random.default_rng(5)
    x = rng.normal(gap * rng.integers(2, size=128 * 128))
    assert abs(mixem.fit(x, k=2, latent=Potts((128, 128))).model.coupling) < 0.08


def test_no_coupling_is_the_plain_mixture():
    x = mixem.datasets.faithful()
    fit, plain = mixem.fit(x, k=2, latent=Potts((16, 17), coupling=0)), mixem.fit(x, k=2)
    assert (type(fit.model), fit.model.coupling, fit.bic) == (HiddenField, 0, plain.bic)
    assert np.array_equal(fit.model.posterior(x), plain.model.posterior(x))
    tiny = mixem.fit(x, k=2, latent=Potts((16, 17), coupling=1e-12))
    assert tiny.bic == pytest.approx(plain.bic, abs=1e-3)
    assert tiny.icl == pytest.approx(plain.icl, abs=1e-2)


SHAPE = (16, 20)
HALVES = (np.arange(320) % 20 > 7) * 1


@pytest.mark.filterwarnings("ignore:support alone")
@pytest.mark.parametrize("name", CASES)
def test_every_family(name):
    case = CASES[name]
    sample, labels = case.labelled(1200, 0)
    rows = np.where(HALVES, np.flatnonzero(labels)[:320], np.flatnonzero(labels == 0)[:320])
    sample = remade(sample, rows)
    x = np.where(np.arange(320)[:, None] % 37 == 3, np.nan, sample.x)
    sample, family = remade(sample, x=x), case.model.family
    fit = quiet_fit(sample, family, 2, latent=Potts(SHAPE), max_iter=300)
    assert fit.converged
    assert abs(np.mean(fit.model.predict(sample) == HALVES) - 0.5) > 0.47
    assert fit.log_likelihood == pytest.approx(fit.model.logpdf(sample).sum(), abs=1e-6)


def test_censoring_labels_and_gaps():
    truth = LIFETIMES["gamma"]
    x, labels = truth.sample(1200, 0)
    x = np.where(HALVES, x[labels == 1, 0][:320], x[labels == 0, 0][:320])
    label = np.where(np.arange(320) % 50 == 0, 1 - HALVES, -1)
    sample = remade(cut(x, "right"), label=label)
    model = mixem.fit(sample, truth.family, latent=Potts(SHAPE)).model
    assert np.mean(model.predict(sample) == 1 - HALVES) > 0.97
    filled = model.impute(np.where(np.arange(320) // 20 == 5, np.nan, x))[100:120]
    np.testing.assert_allclose(filled[[2, 17]], [2, 8.1], rtol=0.15)


X = line(SHAPE, 0.6, 2.5).sample(seed=0)[0]


def test_what_is_held():
    start = line(SHAPE, 0.3, 2, (0.45, 0.55))
    free = mixem.fit(X, init=start)
    given = mixem.fit(X, k=2, latent=Potts(SHAPE, coupling=0.3))
    held, shares = (mixem.fit(X, init=start, fixed=name) for name in ("coupling", "weights"))
    assert given.model.coupling == held.model.coupling == 0.3 != free.model.coupling
    assert given.log_likelihood == pytest.approx(held.log_likelihood, abs=0.01)
    assert shares.model.weights.tolist() == [0.45, 0.55]
    assert [fit.n_params for fit in (free, given, held, shares)] == [6, 5, 5, 5]
    again = mixem.fit(X, init=given.model)
    assert (again.model.coupling, again.n_params) == (0.3, 5)
    prior = mixem.Prior(concentration=[1e5, 3e5], components=False)
    np.testing.assert_allclose(
        mixem.fit(X, init=start, prior=prior).model.weights, [0.25, 0.75], 0.01
    )
    assert mixem.fit(X, k=2, latent=Potts(SHAPE), floor=2).model.params[
        "covariance"
    ].min() == pytest.approx(2)


def test_threads_batches_and_selection():
    large = line((90, 100), 0.6, 3).sample(seed=1)[0]
    assert_same_fit(*(mixem.fit(large, k=2, latent=Potts((90, 100)), threads=t) for t in (1, 3)))
    sets = [X, X[::-1] * 2, X[:50]]
    with pytest.warns(mixem.ConvergenceWarning, match="320 sites, but x has 50 rows"):
        fits = mixem.fit_many(sets, k=2, latent=Potts(SHAPE))
    assert_same_fit(fits[1], mixem.fit(sets[1], k=2, latent=Potts(SHAPE)))
    assert np.array_equal(fits.predict()[0], fits[0].model.predict(X))
    assert mixem.select(X, k=[1, 2, 3], latent=Potts(SHAPE)).best.model.k == 2


def test_the_bootstrap():
    fit = mixem.fit(X, k=2, latent=Potts(SHAPE))
    found = quiet(mixem.bootstrap, fit, kind="parametric", replicates=30)
    low, high = found.intervals["coupling"]
    assert low < 0.6 < high < low + 0.6
    for call in (mixem.bootstrap, mixem.standard_errors, mixem.convergence_rate):
        with pytest.raises(ValueError, match="field"):
            call(fit)


@pytest.mark.parametrize(
    "sites", [SHAPE, np.arange(400).reshape(20, 20) % 5 > 0, sparse.eye(320, k=1)], ids=range(3)
)
@pytest.mark.parametrize("coupling", [None, 0, 0.4])
def test_files_and_pickles(sites, coupling, tmp_path):
    fit = mixem.fit(X, k=2, latent=Potts(sites, coupling=coupling))
    mixem.save(fit.model, tmp_path / "field.json")
    for model in (mixem.load(tmp_path / "field.json"), pickle.loads(pickle.dumps(fit)).model):
        assert (type(model), model, model.n_params) == (HiddenField, fit.model, fit.n_params)
        assert np.array_equal(model.logpdf(X), fit.model.logpdf(X))


def test_a_file_of_version_2(tmp_path):
    path = ROOT / "tests" / "data" / "model-v2-field.json"
    assert mixem.load(path) == line(np.tri(3, dtype=bool), 0.5)
    document = json.loads(path.read_text())
    for change in (
        {"mask": [0, 10]},
        {"mask": [2, 1]},
        {"pairs": [[0], [1]]},
        {"shape": [10**9] * 2},
    ):
        (tmp_path / "bad.json").write_text(
            json.dumps(document | {"latent": document["latent"] | change})
        )
        with pytest.raises(ValueError, match="shape"):
            mixem.load(tmp_path / "bad.json")


@pytest.mark.parametrize(
    ("data", "options", "cause"),
    [
        (X.reshape(SHAPE), {}, "320 sites, but x has 16 rows"),
        (Sample(X, weight=np.arange(320)), {}, "weight must be the same"),
        (Sample(X, group=HALVES), {}, "Potts does not go with group"),
        (Sample(X, sequence=HALVES), {}, "needs a chain"),
        (mixem.Chunks([X]), {}, "into memory"),
        (X, {"method": "incremental"}, "field"),
        (X, {"method": "scoring"}, "field"),
        (X, {"method": "scalable"}, "independent rows"),
        (X, {"latent": mixem.Markov(), "init": line(SHAPE, 1)}, "init is a HiddenField"),
        (
            X,
            {"latent": Potts(SHAPE, coupling=1), "init": line(SHAPE, 1), "fixed": "coupling"},
            "set by",
        ),
    ],
)
def test_refusals(data, options, cause):
    with pytest.raises(ValueError, match=cause):
        mixem.fit(data, k=2, **{"latent": Potts(SHAPE)} | options)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: Potts(np.ones((4, 4), int)), "mask of booleans"),
        (lambda: Potts((4.0, 4.0)), "shape"),
        (lambda: Potts((4, 0)), "from 1 to"),
        (lambda: Potts(np.zeros((2, 2), bool)), "no true cell"),
        (lambda: Potts(2 * sparse.eye(4, k=1)), "only 0 and 1"),
        (lambda: Potts(sparse.eye(4, 5)), "square"),
        (lambda: Potts((4, 4), coupling=np.nan), "coupling"),
        (lambda: Potts((4, 4), coupling=99), "at most"),
        (lambda: line(SHAPE, 1).predict(X[1:]), "319 rows"),
        (lambda: line(SHAPE, 1).sample(5), "320 rows"),
        (lambda: line(SHAPE, 1).cdf(0), "one row"),
        (lambda: HiddenField(mixem.Poisson(), [1], 3, 1, rate=[1]).predict([1, -1, 1]), "row 1"),
    ],
)
def test_bad_arguments(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()


def test_the_picture():
    figure = pytest.importorskip("matplotlib.figure").Figure
    mask = np.arange(400).reshape(4, 10, 10) % 5 > 0
    fit = mixem.fit(X, k=2, latent=Potts(mask))
    shown = mixem.plot.segmentation(fit, plane=0, ax=figure().add_subplot()).images[0].get_array()
    assert np.array_equal(shown.compressed(), fit.model.predict(X)[:80])
    assert np.array_equal(shown.mask, ~mask[0])
    with pytest.raises(ValueError, match="no plane 4"):
        mixem.plot.segmentation(fit, plane=4)


@pytest.mark.parametrize("coupling", [None, 1.8, 3.0])
@pytest.mark.parametrize("kind", ["line", "path graph", "ladder", "tree"])
def test_sites_with_few_neighbours_reach_a_fixed_point(kind, coupling):
    rng, n = np.random.default_rng(6), 600
    parents = np.maximum(np.arange(n) - (rng.integers(1, 6, n) if kind == "tree" else 1), 0)
    truth = np.zeros(n, int)
    for site in range(1, n):
        truth[site] = (truth[parents[site]] + (rng.random() < 0.1)) % 2
    graph = sparse.coo_matrix((np.ones(n - 1), (np.arange(1, n), parents[1:])), (n, n))
    sites = {"line": (n,), "ladder": (n // 2, 2)}.get(kind, graph)
    truth = truth[: n // 2].repeat(2) if kind == "ladder" else truth
    x = rng.normal(2 * truth)
    fit = mixem.fit(x, k=2, latent=Potts(sites, coupling=coupling), max_iter=500)
    assert fit.converged
    assert (fit.model.predict(x) == truth).mean() > ((x > 1) == truth).mean() + 0.03

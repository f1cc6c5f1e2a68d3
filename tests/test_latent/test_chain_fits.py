"""Fits of hidden Markov chains, against outside optima, hmmlearn's iterates and plain NumPy."""

import numpy as np
import pytest
from cases import CASES, LIFETIMES, cut, remade
from chains import MOVES, chain_of, log_densities, log_likelihood, recursed, series_of
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from reference import assert_same_fit, quiet_fit
from scipy import optimize

import mixem
from mixem import HiddenMarkov, Markov, Normal, Poisson, Sample
from mixem.solvers import _METHODS

QUAKES = mixem.datasets.earthquakes()
# By hmmlearn 0.3, as the best of 30 starts; the stationary ones by direct maximisation.
OPTIMA = [
    (QUAKES, Poisson(), 2, False, -341.878701, 5),
    (QUAKES, Poisson(), 2, True, -342.318267, 4),
    (QUAKES, Poisson(), 3, False, -328.527483, 11),
    (QUAKES, Poisson(), 3, True, -329.460276, 9),
    (mixem.datasets.faithful(), Normal(), 2, False, -1096.104068, 13),
]
LINE = HiddenMarkov(Normal(), [0.5, 0.5], MOVES, mean=[0, 3], covariance=[1, 2])


@pytest.mark.parametrize(("sample", "family", "k", "stationary", "optimum", "n_params"), OPTIMA)
def test_outside_optima(sample, family, k, stationary, optimum, n_params):
    latent = Markov(stationary=stationary)
    fits = [mixem.fit(sample, family, k, latent=latent, seed=seed) for seed in range(20)]
    assert sum(fit.converged and abs(fit.log_likelihood - optimum) < 1e-4 for fit in fits) >= 19
    fit, model = fits[0], fits[0].model
    assert fit.n_params == model.n_params == n_params
    assert fit.bic == pytest.approx(n_params * np.log(len(sample)) - 2 * optimum, abs=1e-3)
    np.testing.assert_allclose(model.weights @ model.transition, model.weights)
    assert np.array_equal(model.initial, model.weights) == stationary
    assert (np.diff(next(iter(model.params.values()))[:, 0]) > 0).all()


@pytest.mark.parametrize("name", ["normal", "poisson"])
def test_hmmlearn_iterates(name):
    hmm = pytest.importorskip("hmmlearn.hmm")
    start, lengths = chain_of(CASES[name].model), [2500, 1, 60]
    x = chain_of(CASES[name].model, MOVES[::-1]).sample(sum(lengths), 0)[0]
    settings = {"n_iter": 6, "tol": -np.inf, "init_params": ""}
    if name == "normal":
        x, peer = x * 0.7, hmm.GaussianHMM(2, "full", covars_prior=0, **settings)
        peer.means_, peer.covars_ = start.params.values()
    else:
        x, peer = x.astype(int) // 2, hmm.PoissonHMM(2, **settings)
        peer.lambdas_ = start.params["rate"]
    peer.startprob_, peer.transmat_ = start.initial, start.transition
    peer.fit(x, lengths)
    sample = Sample(x, sequence=np.repeat(["b", "a", "c"], lengths))
    fit = quiet_fit(sample, init=start, method="em", tol=0, max_iter=6)
    np.testing.assert_allclose(fit.trace[:-1], peer.monitor_.history, 1e-11)
    np.testing.assert_allclose(fit.model.transition, peer.transmat_, atol=1e-10)
    np.testing.assert_allclose(fit.model.initial, peer.startprob_, atol=1e-10)
    np.testing.assert_allclose(
        fit.model.posterior(sample), peer.predict_proba(x, lengths), atol=1e-9
    )
    density, path = peer.decode(x, lengths)
    assert np.array_equal(fit.model.predict(sample), path)
    assert fit.icl - fit.bic == pytest.approx(2 * (fit.log_likelihood - density))


def drawn(name, features, rng, n=240):
    case = CASES[name]
    truth, sample = chain_of(case.model), case.sample(n, int(rng.integers(99)))
    given = {
        f: getattr(sample, f) for f in case.fields if f != "trials" or sample.trials is not None
    }
    if isinstance(truth.family, mixem.Multinomial | mixem.DirichletMultinomial):
        given = {"trials": 20}
    x, path = truth.sample(n, rng, **given)
    fields, keys = {}, np.sort(rng.integers(5, size=n))
    if "sequence" in features:
        fields["sequence"] = keys
        if "weight" in features:
            fields["weight"] = np.array([2, 0.5, 1, 0, 3])[keys]
    if "gaps" in features and "missing" in truth.family._takes and x.shape[1] > 1:
        x[rng.random(x.shape) < 0.1] = np.nan
    if "label" in features:
        fields["label"] = np.where(rng.random(n) < 0.1, path, -1)
    if "blank" in features:
        blank = (rng.random(n) < 0.1) | (np.arange(n) < 2)
        x[blank & (fields.get("label", np.full(n, -1)) < 0)] = np.nan
    sample = remade(sample, x=x, **fields)
    if "sequence" in features:  # the series are interleaved, and each keeps its order
        sample = remade(sample, np.argsort(rng.permutation(keys), kind="stable").argsort())
    return truth, sample


FEATURES = ["sequence", "weight", "gaps", "blank", "label", "stationary", "given start", "prior"]


@pytest.mark.filterwarnings("ignore:support alone")
@pytest.mark.parametrize("name", CASES)
@settings(max_examples=4, phases=[Phase.generate])
@given(st.sampled_from(["auto", "em", "squarem", "quasi-newton"]), st.integers(0, 9999))
def test_every_family_emits(name, method, seed):
    rng = np.random.default_rng([seed, list(CASES).index(name)])
    features = {feature for feature in FEATURES if rng.random() < 0.45}
    truth, sample = drawn(name, features, rng)
    stationary, extra = "stationary" in features, 2.0 * ("prior" in features)
    options = {"init": truth} if "given start" in features else {"family": truth.family, "k": 2}
    if extra:
        options["prior"] = mixem.Prior(concentration=1 + extra, components=False)
    latent = Markov(stationary=stationary)
    fit = quiet_fit(sample, latent=latent, method=method, tol=1e-7, max_iter=300, **options)
    model = fit.model
    assert fit.status != "failed"
    if np.max(model.params.get("df", 0)) > 1e6:  # beyond that, SciPy's t loses digits
        return

    def objective(initial, transition):
        rebuilt = HiddenMarkov(model.family, initial, transition, **model.params)
        rebuilt = (
            HiddenMarkov(model.family, rebuilt.weights, transition, **model.params)
            if stationary
            else rebuilt
        )
        prior = np.log(transition).sum() + np.log(initial).sum() * (not stationary)
        return log_likelihood(rebuilt, sample) + extra * prior

    assert fit.log_likelihood == pytest.approx(log_likelihood(model, sample), abs=1e-6)
    assert fit.trace[-1] == pytest.approx(objective(model.initial, model.transition), abs=1e-6)
    assert sample._weights @ model.logpdf(sample) == pytest.approx(fit.log_likelihood, abs=1e-6)
    assert (np.diff(fit.trace) > -1e-7).all()
    logs, posterior = log_densities(model, sample), model.posterior(sample)
    for rows in series_of(sample):
        expected = recursed(logs[rows], model.initial, model.transition)[1]
        np.testing.assert_allclose(posterior[rows], expected, atol=1e-7)
    for corner in np.eye(2) if fit.converged else ():
        near = [0.999 * values + 0.001 * corner for values in (model.initial, model.transition)]
        assert objective(near[0], model.transition) < fit.trace[-1] + 1e-6
        assert objective(model.initial, near[1]) < fit.trace[-1] + 1e-6


@pytest.mark.parametrize("name", LIFETIMES)
@pytest.mark.parametrize("kind", ["right", "left"])
def test_censored_rows(name, kind):
    truth = chain_of(LIFETIMES[name])
    sample = cut(truth.sample(300, 0)[0][:, 0], kind)
    fit = mixem.fit(sample, truth.family, 2, latent=Markov())
    assert fit.log_likelihood == pytest.approx(log_likelihood(fit.model, sample), abs=1e-7)
    assert fit.log_likelihood > mixem.fit(sample, init=truth).log_likelihood - 1e-3


@pytest.mark.parametrize("stationary", [False, True])
@pytest.mark.parametrize("method", [name for name in _METHODS if not _METHODS[name]._summarizes])
def test_every_solver(method, stationary):
    sample = Sample(LINE.sample(600, 1)[0], sequence=np.arange(600) // 12)

    def loss(v):
        transition = np.array([[1 - v[0], v[0]], [v[1], 1 - v[1]]])
        first = v[1] / (v[0] + v[1]) if stationary else v[6]
        model = HiddenMarkov(
            Normal(), [first, 1 - first], transition, mean=v[2:4], covariance=v[4:6]
        )
        return -model.logpdf(sample).sum()

    fit = mixem.fit(sample, k=2, latent=Markov(stationary=stationary), method=method)
    model = fit.model
    values = np.r_[model.transition[[0, 1], [1, 0]], *map(np.ravel, model.params.values())]
    bounds = [(1e-3, 0.999)] * 2 + [(None, None)] * 2 + [(0.1, 9)] * 2 + [(0, 1)]
    best = optimize.minimize(loss, np.r_[values, model.initial[0]], bounds=bounds, tol=1e-13)
    assert fit.converged
    assert fit.log_likelihood == pytest.approx(-best.fun, abs=1e-4)


@pytest.mark.parametrize("init", [*mixem.fitting.options.STRATEGIES, "partition", "mixture"])
def test_every_start(init):
    x, path = LINE.sample(400, 2)
    init = {"partition": path, "mixture": mixem.fit(x, k=2).model}.get(init, init)
    fit = mixem.fit(x, k=2, latent=Markov(), init=init)
    assert fit.log_likelihood == pytest.approx(mixem.fit(x, init=LINE).log_likelihood, abs=2e-4)


@pytest.mark.parametrize("method", ["auto", "em", "squarem"])
def test_a_probability_near_zero_comes_back(method):
    x = LINE.sample(300, 3)[0]
    best = mixem.fit(x, init=LINE)
    wrong = np.where(best.model.initial > 0.5, 1e-200, 1)
    start = HiddenMarkov(Normal(), wrong, best.model.transition, **best.model.params)
    fit = mixem.fit(x, init=start, method=method)
    assert fit.log_likelihood == pytest.approx(best.log_likelihood, abs=2e-4)


@pytest.mark.parametrize("name", ["initial", "transition", "mean"])
def test_fixed(name):
    x = LINE.sample(300, 4)[0]
    fit, free = mixem.fit(x, init=LINE, fixed=name), mixem.fit(x, init=LINE)
    values = [
        {"initial": m.initial, "transition": m.transition, **m.params} for m in (fit.model, LINE)
    ]
    for each in values[0]:
        assert np.array_equal(values[0][each], values[1][each]) == (each == name)
    assert free.n_params - fit.n_params == (1 if name == "initial" else 2)
    assert fit.converged
    assert fit.log_likelihood < free.log_likelihood


def test_a_prior_on_the_transitions_alone():
    x, path = LINE.sample(200, 5)
    alpha = np.array([[30, 2], [3, 1]])
    prior = mixem.Prior(concentration=alpha, components=False)
    model = mixem.fit(Sample(x, label=path), latent=Markov(), prior=prior).model
    counts = np.histogram2d(path[:-1], path[1:], 2)[0] + alpha - 1
    np.testing.assert_allclose(model.transition, counts / counts.sum(axis=1, keepdims=True))
    np.testing.assert_allclose(model.initial, np.eye(2)[path[0]], atol=1e-30)


@pytest.mark.parametrize("method", ["auto", "em", "squarem", "relaxed", "newton", "stochastic"])
def test_left_to_right(method):
    transition = np.array([[0.9, 0.1, 0], [0, 0.9, 0.1], [0, 0, 1]])
    truth = HiddenMarkov(Normal(), [1, 0, 0], transition, mean=[4, -3, 1], covariance=[1, 1, 1])
    x = np.vstack([truth.sample(40, seed)[0] for seed in range(12)])
    sample = Sample(x, sequence=np.arange(480) // 40)
    given = mixem.fit(sample, init=truth, method=method)
    found = mixem.fit(sample, k=3, latent=Markov(allowed=transition > 0), method=method)
    for fit in (given, found):
        assert np.array_equal(fit.model.transition > 0, transition > 0)
        assert (fit.converged, fit.n_params) == (True, 10)
        assert fit.log_likelihood == pytest.approx(log_likelihood(given.model, sample), abs=2e-4)
        np.testing.assert_allclose(fit.model.weights, [0, 0, 1])
    assert given.model.initial.tolist() == [1, 0, 0]


def test_states_that_are_not_left():
    x = np.r_[np.random.default_rng(0).normal(size=50), 40]
    start = HiddenMarkov(
        Normal("tied"), [0.4, 0.3, 0.3], np.full((3, 3), 1 / 3), mean=[0, 40, 1e4], covariance=[[1]]
    )
    with pytest.warns(mixem.DegenerateWarning, match="no rows are left in component 2"):
        model = mixem.fit(x, init=start).model
    np.testing.assert_allclose(model.transition, [[0.98, 0.02, 0], *[[1 / 3] * 3] * 2], atol=1e-9)
    assert np.isfinite(model.logpdf(x)).all()


def test_series_of_one_row_are_a_mixture():
    x = mixem.datasets.faithful().x
    with pytest.warns(mixem.DegenerateWarning, match="every series has only one row"):
        fit = mixem.fit(Sample(x, sequence=np.arange(len(x))), k=2, latent=Markov())
    plain = mixem.fit(x, k=2)
    assert fit.log_likelihood == pytest.approx(plain.log_likelihood, abs=1e-4)
    np.testing.assert_allclose(fit.model.initial, plain.model.weights, atol=1e-3)
    np.testing.assert_allclose(fit.model.transition.sum(axis=1), 1)


def test_the_floor():
    x = np.r_[LINE.sample(200, 6)[0][:, 0], [10.0] * 12]
    with pytest.warns(mixem.DegenerateWarning, match="component 2 collapsed and rests"):
        fit = mixem.fit(x, init=np.where(x == 10, 2, x > 1.5), latent=Markov())
    assert np.isfinite(fit.log_likelihood)
    given = mixem.fit(x, k=3, latent=Markov(), floor=0.25)
    assert given.converged
    assert given.model.params["covariance"].min() == pytest.approx(0.25)


def test_weights_repeat_whole_series():
    x, keys = LINE.sample(90, 7)[0], np.arange(90) // 30
    weighted = Sample(x, sequence=keys, weight=np.array([2, 0, 1])[keys])
    written = Sample(x[np.r_[:30, :30, 60:90]], sequence=keys)
    one, other = (mixem.fit(sample, init=LINE, tol=1e-9) for sample in (weighted, written))
    assert one.bic == pytest.approx(other.bic, abs=1e-7)


def test_a_long_series_starts_from_pieces():
    x = LINE.sample(60_000, 8)[0]
    fits = [mixem.fit(x, k=2, latent=Markov(), threads=threads) for threads in (1, 3)]
    assert_same_fit(*fits)
    assert fits[0].log_likelihood == pytest.approx(mixem.fit(x, init=LINE).log_likelihood, abs=2e-4)


def test_batches():
    sets = [LINE.sample(n, n)[0] for n in (150, 2300, 80)] + [np.ones((9, 1))]
    with pytest.warns(mixem.ConvergenceWarning, match="1 distinct row"):
        fits = mixem.fit_many(sets, k=2, latent=Markov())
    for x, fit, path in zip(sets[:3], fits, fits.predict(), strict=False):
        assert_same_fit(fit, mixem.fit(x, k=2, latent=Markov()))
        assert np.array_equal(path, fit.model.predict(x))
    assert np.array_equal(fits.weights[1], fits[1].model.weights)
    assert fits.table["transition[0,1]"][2] == fits[2].model.transition[0, 1]


def test_a_set_with_a_weighted_row_fails_alone():
    x = LINE.sample(100, 9)[0]
    sets = [Sample(x, weight=np.full(100, 2)), Sample(x, weight=np.arange(100))]
    with pytest.warns(mixem.ConvergenceWarning, match="same for all rows of a series"):
        assert mixem.fit_many(sets, k=2, latent=Markov()).status.tolist() == ["converged", "failed"]


@pytest.mark.parametrize("criterion", ["bic", "icl", "held-out"])
def test_selection(criterion):
    truth = chain_of(CASES["normal"].model)
    sample = Sample(truth.sample(500, 0)[0], sequence=np.arange(500) // 25)
    selection = mixem.select(sample, k=range(1, 4), latent=Markov(), criterion=criterion)
    assert selection.table["n_params"].tolist() == [5, 13, 23]
    assert selection.best.model == mixem.fit(sample, k=2, latent=Markov()).model


def test_the_earthquakes_have_three_states():
    table = mixem.select(QUAKES, Poisson(), range(1, 6), latent=Markov(stationary=True)).table
    assert table["score"].argmin() == 2
    np.testing.assert_allclose(table["log_likelihood"][1:3], [-342.318267, -329.460276], atol=1e-2)


def test_chunks_of_whole_series(tmp_path):
    x, keys = LINE.sample(9000, 1)[0], np.arange(9000) // 70
    sample, table = Sample(x, sequence=keys), np.column_stack([x, keys])
    chunks = mixem.Chunks(np.array_split(table, 7), sequence=1)
    fit, whole = mixem.fit(chunks, k=2, latent=Markov()), mixem.fit(sample, k=2, latent=Markov())
    assert fit.log_likelihood == pytest.approx(whole.log_likelihood, abs=2e-4)
    assert np.array_equal(whole.model.filter(chunks), whole.model.filter(sample))
    np.savetxt(tmp_path / "a.csv", table, delimiter=",", header="x,key", comments="")
    from_file = mixem.fit(mixem.Chunks(tmp_path / "a.csv", sequence="key"), init=LINE)
    assert from_file.log_likelihood == pytest.approx(whole.log_likelihood, abs=2e-4)


def test_dask():
    array = pytest.importorskip("dask.array")
    table = np.column_stack([LINE.sample(1200, 2)[0], np.arange(1200) // 100])
    sample = Sample(table[:, 0], sequence=table[:, 1])
    chunks = mixem.Chunks(array.from_array(table, (300, 2)), sequence=1)
    fit = mixem.fit(chunks, init=LINE)
    assert fit.log_likelihood == pytest.approx(
        mixem.fit(sample, init=LINE).log_likelihood, abs=1e-6
    )
    assert np.array_equal(LINE.predict(chunks).compute(), LINE.predict(sample))
    with pytest.raises(ValueError, match="several chunks"):
        mixem.fit(mixem.Chunks(array.from_array(table, (250, 2)), sequence=1), init=LINE)
    stack = array.from_array(table[:, 0].reshape(4, 300), (2, 300))
    local = mixem.fit_many(stack.compute(), init=LINE)
    assert np.array_equal(mixem.fit_many(stack, init=LINE).log_likelihood, local.log_likelihood)


def test_checkpoints(tmp_path):
    x, options = LINE.sample(300, 3)[0], {"k": 2, "checkpoint": tmp_path / "state"}
    mixem.fit(x, latent=Markov(), callback=lambda fit: fit.n_iter > 2, **options)
    for data, latent, cause in [
        (x[::-1], Markov(), "data"),
        (x, Markov(stationary=True), "latent"),
    ]:
        with pytest.raises(ValueError, match=f"differs in its {cause}"):
            mixem.fit(data, latent=latent, **options)
    whole = mixem.fit(x, k=2, latent=Markov())
    resumed = mixem.fit(x, latent=Markov(), **options)
    assert resumed.log_likelihood == pytest.approx(whole.log_likelihood, abs=1e-4)


X = LINE.sample(60, 0)[0]
KEYS = np.arange(60) // 20
ONE_WAY = [[1, 1], [0, 1]]


@pytest.mark.parametrize(
    ("data", "options", "cause"),
    [
        (Sample(X, sequence=KEYS), {"latent": None}, "sequence needs a chain"),
        (Sample(X, group=KEYS), {}, "Markov does not go with group"),
        (Sample(X, window=(-9, 19)), {}, "Markov does not go with window"),
        (Sample(X, label=KEYS % 2, stratified=True), {}, "does not go with stratified"),
        (Sample(X, weight=np.arange(60) > 0), {}, "same for all rows of a series"),
        (mixem.Chunks([X, X]), {}, "give the chunks a sequence"),
        (X, {"latent": "markov"}, "latent must be"),
        (X, {"latent": Markov}, "latent must be"),
        (X, {"latent": Markov(allowed=np.ones((3, 3)))}, "allowed is for 3 states"),
        (X, {"latent": Markov(allowed=ONE_WAY), "init": LINE}, "from state 1 to 0"),
        (X, {"init": LINE, "fixed": "weights"}, "weights cannot be fixed"),
        (
            X,
            {"init": LINE, "fixed": "initial", "latent": Markov(stationary=True)},
            "cannot be fixed",
        ),
        (X, {"method": "kd-tree"}, "independent rows"),
        (X, {"precision": "single"}, "does not take latent=Markov"),
        (X, {"latent": None, "prior": mixem.Prior(concentration=MOVES + 1)}, "Markov chain"),
        (Sample(X, label=np.arange(60) % 2), {"latent": Markov(allowed=ONE_WAY)}, "row 2"),
    ],
)
def test_refusals(data, options, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        mixem.fit(data, k=2, **{"latent": Markov()} | options)

"""A HiddenMarkov's members, its file, and the inference on its fits."""

import json
import pickle

import numpy as np
import pytest
from chains import MOVES, enumerated, forward, log_densities, log_likelihood
from reference import ROOT, quiet, quiet_fit
from scipy import integrate, stats

import mixem
from mixem import HiddenMarkov, Markov, Normal, Poisson, Sample
from mixem._kernels.structures.structure import stationary_distributions
from mixem.inference.convergence import problem_at

LINE = HiddenMarkov(Normal(), [0.3, 0.7], MOVES, mean=[0, 3], covariance=[1, 2])
STAYS = [[0.9, 0.1], [0.1, 0.9]]


def test_where_plain_scaling_underflows():
    model = HiddenMarkov(Normal(), [0.5, 0.5], STAYS, mean=[0, 5], covariance=[1, 1])
    assert model.logpdf([0, 60, 5]).sum() == pytest.approx(-1518.357874, abs=1e-6)


def test_a_state_that_underflowed_comes_back():
    model = HiddenMarkov(Normal(), [1, 0], [[0.9, 0.1], [0, 1]], mean=[0, 10], covariance=[1, 1])
    sample = Sample([0, 105] + [0] * 40)
    expected = forward(log_densities(model, sample), model.initial, model.transition)[0]
    np.testing.assert_allclose(model.logpdf(sample), expected, 1e-12)
    assert model.filter(sample)[1].tolist() == [0, 1]
    assert model.posterior(sample)[1, 0] == pytest.approx(1)
    assert not model.predict(sample).any()


def test_members_against_all_paths():
    x = np.array([0.3, 4, np.nan, 2, -1, np.nan])
    logs = log_densities(LINE, Sample(x))
    _, posterior, _, _ = enumerated(logs, LINE.initial, LINE.transition)
    np.testing.assert_allclose(LINE.posterior(x), posterior)
    for t in range(1, 7):
        total, found, *_ = enumerated(logs[:t], LINE.initial, LINE.transition)
        np.testing.assert_allclose(LINE.filter(x)[t - 1], found[-1])
        assert LINE.logpdf(x)[:t].sum() == pytest.approx(total)
    np.testing.assert_allclose(LINE.impute(x), np.where(np.isnan(x), posterior @ [0, 3], x))
    for steps in (1, 3):
        later = np.r_[x, [np.nan] * (steps - 1), 1.5]
        assert LINE.forecast(x, steps).logpdf([1.5]) == pytest.approx(LINE.logpdf(later)[-1])
    assert type(LINE.forecast(x, 1)) is mixem.Mixture
    np.testing.assert_allclose(LINE.forecast(x, 10**18).weights, LINE.weights)
    np.testing.assert_allclose(LINE.forecast(x[:0], 1).weights, LINE.initial)
    assert LINE.cdf(1.0) == pytest.approx(LINE.weights @ stats.norm.cdf(1, [0, 3], [1, 2**0.5]))


def test_ten_million_rows_lose_no_digits():
    """With equal rows of transitions the chain is a mixture, and the path is row by row."""
    shares = np.array([0.3, 0.7])
    model = HiddenMarkov(Normal(), shares, [shares] * 2, **LINE.params)
    plain, x = mixem.Mixture(Normal(), shares, **LINE.params), np.tile([0.1, 2.5, 7, -3], 2_500_000)
    fit = quiet(mixem.fit, x, init=model, max_iter=0)
    assert fit.log_likelihood == pytest.approx(2.5e6 * plain.logpdf(x[:4]).sum(), rel=1e-12)
    assert (model.predict(x).reshape(-1, 4) == plain.predict(x[:4])).all()


def test_an_impossible_row():
    model = HiddenMarkov(Poisson(), [0.5, 0.5], STAYS, rate=[1, 6])
    logs = model.logpdf([2, -1, 3])
    np.testing.assert_allclose(logs, model.logpdf([2, np.nan, 3]) - [0, np.inf, 0])
    for member in (model.posterior, model.predict, model.filter):
        with pytest.raises(ValueError, match="row 1"):
            member([2, -1, 3])
    one_way = HiddenMarkov(Poisson(), [1, 0], [[0, 1], [0, 1]], rate=[1, 0])
    with pytest.raises(ValueError, match="row 2 has zero density"):
        one_way.predict([1, 0, 4, 0])
    with pytest.raises(ValueError, match="finite"):
        LINE.logpdf([0, np.inf])


def test_draws():
    x, path = LINE.sample(100_000, 0)
    counts = np.histogram2d(path[:-1], path[1:], 2)[0]
    np.testing.assert_allclose(counts / counts.sum(axis=1, keepdims=True), MOVES, atol=0.006)
    assert stats.kstest(x[path == 1, 0], stats.norm(3, 2**0.5).cdf).pvalue > 0.01
    assert np.mean([LINE.sample(1, seed)[1] for seed in range(500)]) == pytest.approx(0.7, abs=0.06)
    assert LINE.sample(0)[0].shape == (0, 1)
    assert LINE.posterior(x[:0]).shape == (0, 2)


def test_the_score_of_a_stationary_chain_is_the_gradient():
    """Short series make the first states, and so the stationary distribution's slope, count."""
    rng = np.random.default_rng(0)
    sample = mixem.Sample(rng.normal(3.0 * rng.integers(4, size=90)), sequence=np.arange(90) // 3)
    fit = quiet_fit(sample, k=4, latent=mixem.Markov(stationary=True), n_init=1, max_iter=1)
    problem, point = problem_at(fit)
    step = problem.precondition(point, rng.normal(size=point.theta.shape))
    above, below = (
        problem.evaluate(point.ids, problem.repair(point, point.theta + h * step)).objective
        for h in (1e-5, -1e-5)
    )
    np.testing.assert_allclose((problem.score(point) * step).sum(), (above - below) / 2e-5, 1e-5)


def long_run(initial, transition):
    rates = np.arange(1.0, len(initial) + 1)
    return mixem.HiddenMarkov(mixem.Poisson(), initial, transition, rate=rates).weights


def test_the_long_run():
    rng = np.random.default_rng(0)
    moves = rng.dirichlet(np.ones(5), (3, 5))
    stationary = stationary_distributions(moves)
    np.testing.assert_allclose(np.einsum("mi,mij->mj", stationary, moves), stationary)
    np.testing.assert_allclose(stationary.sum(axis=1), 1)
    seldom = np.array([[1, 1e-39], [3e-39, 1]])
    np.testing.assert_allclose(long_run(np.array([0.0, 1]), seldom), [0.75, 0.25])
    ends = np.array([[1, 0, 0, 0], [0.1, 0.6, 0.3, 0], [0, 0, 1, 0], [0, 0, 0, 1]])
    np.testing.assert_allclose(long_run(np.eye(4)[1], ends), [0.25, 0, 0.75, 0])


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: HiddenMarkov(Poisson(), [1, 1], STAYS, rate=[1, 2]), "initial must sum to 1"),
        (lambda: HiddenMarkov(Poisson(), [1, 0], [[1, 0], [1, 1]], rate=[1, 2]), "row 1 of trans"),
        (lambda: HiddenMarkov(Poisson(), [1, 0], [1, 0], rate=[1, 2]), r"shape \(2, 2\)"),
        (lambda: HiddenMarkov(Poisson(), [1, 0], [[2, -1], [0, 1]], rate=[1, 2]), "negative"),
        (lambda: Markov(allowed=[[1, 1], [0, 0]]), "no move from state 1"),
        (lambda: Markov(allowed=STAYS), "True and False"),
        (lambda: Markov(allowed=[1, 1]), r"shape \(k, k\)"),
        (lambda: Markov(stationary=True, allowed=[[1, 1], [0, 1]]), "reach every state"),
        (lambda: LINE.forecast(Sample([1, 2], sequence=[0, 1]), 1), "one series"),
        (lambda: LINE.forecast([1, 2], 0), "steps"),
        (lambda: LINE.predict(Sample([1, 2], group=[0, 1])), "group"),
        (lambda: LINE.predict(mixem.Chunks([[1.0, 2.0]] * 2)), "sequence"),
        (lambda: LINE.forecast([1.0], 1).logpdf(Sample([1], sequence=[0])), "needs a chain"),
        (lambda: mixem.fisher_information(LINE), "not independent"),
        (lambda: mixem.OnlineMixture(init=LINE).partial_fit([1.0, 2, 3]), "independent rows"),
    ],
)
def test_refusals(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()


def test_a_series_beyond_the_limit_is_refused_at_once():
    k, x = 600, np.broadcast_to(0.0, 10**6)
    model = HiddenMarkov(Poisson(), np.eye(k)[0], np.eye(k), rate=np.ones(k))
    with pytest.raises(ValueError, match=r"1,000,000 rows that belong together.*limit"):
        model.logpdf(x)


@pytest.mark.parametrize(
    "latent", [Markov(), Markov(stationary=True), Markov(allowed=1 - np.eye(3)[::-1])], ids=repr
)
def test_files_and_pickles(latent, tmp_path):
    fit = mixem.fit(mixem.datasets.earthquakes(), Poisson(), 3, latent=latent)
    mixem.save(fit.model, tmp_path / "chain.json")
    for model in (mixem.load(tmp_path / "chain.json"), pickle.loads(pickle.dumps(fit)).model):
        assert (type(model), model, model.n_params) == (HiddenMarkov, fit.model, fit.n_params)
        assert mixem.fit(mixem.datasets.earthquakes(), init=model).n_params == fit.n_params


def test_a_file_of_version_2():
    model = mixem.load(ROOT / "tests" / "data" / "model-v2-chain.json")
    assert model.logpdf(mixem.datasets.earthquakes()).sum() == pytest.approx(-342.318267)
    assert model.n_params == 4


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"name": "tree"}, "unknown"),
        ({"order": 2}, "exactly the entries"),
        ({"transition": [[1, 0], [True, 0]]}, "real numbers"),
        ({"transition": [[0.5, 0.5]] * 2}, "do not follow"),
        ({"initial": [1]}, "2 values"),
        ({"stationary": "yes"}, "stationary"),
    ],
)
def test_damaged_files(change, cause, tmp_path):
    mixem.save(LINE, path := tmp_path / "chain.json")
    document = json.loads(path.read_text())
    path.write_text(json.dumps(document | {"latent": document["latent"] | change}))
    with pytest.raises(ValueError, match=cause):
        mixem.load(path)


def listed(errors):
    return np.r_[
        errors["transition"][[0, 1], [1, 0]], errors["mean"][:, 0], errors["covariance"][:, 0, 0]
    ]


@pytest.mark.parametrize("stationary", [False, True])
@pytest.mark.parametrize("series", [1, 40])
def test_standard_errors(series, stationary):
    x = np.vstack([LINE.sample(600 // series, seed)[0] for seed in range(series)])
    sample = Sample(x, sequence=np.arange(600) * series // 600)
    fit = mixem.fit(sample, k=2, latent=Markov(stationary=stationary), tol=1e-9)
    is_free, center = series > 1 and not stationary, fit.model

    def value(v):
        first = v[1] / (v[0] + v[1]) if stationary else v[6] if is_free else center.initial[0]
        moves = [[1 - v[0], v[0]], [v[1], 1 - v[1]]]
        model = HiddenMarkov(Normal(), [first, 1 - first], moves, mean=v[2:4], covariance=v[4:6])
        return model.logpdf(sample).sum()

    at = np.r_[listed({"transition": center.transition, **center.params}), center.initial[:is_free]]
    assert value(at) == pytest.approx(log_likelihood(center, sample))
    steps = 1e-3 * np.eye(len(at))
    bends = [
        [
            value(at + a - b) + value(at - a + b) - value(at + a + b) - value(at - a - b)
            for a in steps
        ]
        for b in steps
    ]
    covariance = np.linalg.inv(np.array(bends) / 4e-6)
    expected = np.sqrt(covariance.diagonal())
    for method, rtol in {
        "observed": 1e-3,
        "supplemented": 1e-3,
        "empirical": 0.25,
        "expected": 0.25,
        "bootstrap": 0.3,
    }.items():
        errors = quiet(mixem.standard_errors, fit, method=method)
        np.testing.assert_allclose(listed(errors), expected[:6], rtol, err_msg=method)
    errors, found = quiet(mixem.standard_errors, fit), quiet(mixem.parameter_covariance, fit)
    slope = np.array([-at[1], at[0]]) / (at[0] + at[1]) ** 2
    assert errors["weights"][0] == pytest.approx(np.sqrt(slope @ covariance[:2, :2] @ slope), 1e-3)
    assert len(found.names) == fit.n_params
    if is_free:
        assert errors["initial"][0] == pytest.approx(expected[6], 1e-3)
    elif not stationary:
        with pytest.warns(mixem.DegenerateWarning, match="initial.*edge"):
            mixem.standard_errors(fit)


def test_the_bootstrap_of_one_series():
    fit = mixem.fit(LINE.sample(500, 1)[0], k=2, latent=Markov(stationary=True))
    with pytest.raises(ValueError, match="kind='parametric'"):
        mixem.bootstrap(fit)
    found = mixem.bootstrap(fit, kind="parametric", replicates=300)
    np.testing.assert_allclose(
        listed(found.standard_errors), listed(mixem.standard_errors(fit)), 0.2
    )
    np.testing.assert_allclose(found.replicates["transition"].sum(axis=2), 1)


def test_whether_the_rows_depend_on_each_other():
    x = LINE.sample(200, 2)[0]
    shuffled = np.random.default_rng(0).permutation(x)
    tests = [
        quiet(
            mixem.likelihood_ratio_test, mixem.fit(each, k=2),
            mixem.fit(each, k=2, latent=Markov()),
            replicates=19,
        )
        for each in (x, shuffled)
    ]  # fmt: skip
    assert tests[0].p_value < 0.07 < tests[1].p_value


def test_the_rate_of_em():
    x = LINE.sample(800, 3)[0]
    fit = mixem.fit(x, init=LINE, fixed="initial", tol=1e-10)
    gains = np.diff(
        quiet(mixem.fit, x, init=LINE, fixed="initial", method="em", tol=0, max_iter=25).trace
    )
    assert mixem.convergence_rate(fit).rate == pytest.approx(
        (gains[-1] / gains[-2]) ** 0.5, abs=0.02
    )


def test_pictures():
    figure = pytest.importorskip("matplotlib.figure").Figure
    x = np.hstack([LINE.sample(300, seed)[0] for seed in (4, 5)])
    sample = Sample(x, sequence=np.repeat(["a", "b"], [100, 200]))
    fit = mixem.fit(sample, k=2, latent=Markov())
    ax = mixem.plot.series(fit, 1, sequence="b", ax=figure().add_subplot())
    path = fit.model.predict(sample)[100:]
    for c, points in enumerate(ax.collections):
        assert np.array_equal(points.get_offsets()[:, 1], x[100:, 1][path == c])
    assert len(ax.child_axes[0].collections) == 2
    total = mixem.plot.components(fit, ax=figure().add_subplot()).lines[0]
    assert integrate.trapezoid(total.get_ydata(), total.get_xdata()) == pytest.approx(1, abs=0.02)
    assert len(mixem.plot.ellipses(fit, ax=figure().add_subplot()).lines) == 4
    with pytest.raises(ValueError, match="no series 'c'"):
        mixem.plot.series(fit, sequence="c")
    with pytest.raises(TypeError, match="Markov"):
        mixem.plot.series(mixem.fit(x, k=2))


def test_the_command_line(run):
    x, keys = LINE.sample(300, 6)[0][:, 0], np.repeat(["a", "b", "c"], 100)
    text = "x,animal\n" + "".join(
        f"{value!r},{key}\n" for value, key in zip(x.tolist(), keys, strict=True)
    )
    sample = Sample(x, sequence=keys)
    fit = mixem.fit(sample, k=2, latent=Markov(stationary=True))
    for flags in ("-k 2", "-k 1-3", "-k 2 --chunked"):
        out = run(f"fit data.csv {flags} --markov --stationary --sequence animal -o m.json", text)[
            1
        ]
        assert f"BIC {fit.bic:.2f}" in out
    out = run("predict m.json data.csv --sequence animal", text)[1]
    table = np.loadtxt(out.splitlines()[1:], delimiter=",")
    assert np.array_equal(table[:, 0], fit.model.predict(sample))
    assert table[:, 1].sum() == pytest.approx(fit.log_likelihood, abs=1e-3)
    path = np.loadtxt(run("sample m.json -n 2000 --labels")[1].splitlines()[1:], delimiter=",")[
        :, 1
    ]
    assert np.mean(path[1:] == path[:-1]) > 0.7
    assert "need --markov" in run("fit data.csv -k 2 --sequence animal", text)[2]

    mixem.save(mixem.HiddenField(Normal(), [0.5, 0.5], (15, 20), 0.5, **LINE.params), "field.json")
    drawn = run("sample field.json -n 300")[1]
    assert len(run("predict field.json data.csv", drawn)[1].splitlines()) == 301
    assert "300 rows" in run("sample field.json -n 10")[2]

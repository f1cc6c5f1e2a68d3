import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from reference import frame, quiet
from scipy import optimize
from state_spaces import (
    KNOWN,
    conditional,
    em_update,
    in_units,
    level,
    random_space,
    structural,
    with_gaps,
)
from statsmodels.tools.numdiff import approx_hess

import mixem
from mixem import ConvergenceWarning, DegenerateWarning, Sample, StateSpace, fit_state_space

FLOW = mixem.datasets.nile().x[:, 0]
METHODS = ["auto", "em", "relaxed", "aitken", "squarem", "quasi-newton"]


def nile(x=FLOW, **options):
    return fit_state_space(x, **{"init": level(), "fixed": KNOWN} | options)


def air():
    start = StateSpace(
        transition=np.eye(2), observation=np.eye(2), state_covariance=50 * np.eye(2),
        noise_covariance=100 * np.eye(2), initial_mean=[40, 70],
        initial_covariance=1000 * np.eye(2),
    )  # fmt: skip
    return frame("airquality")[["Ozone", "Temp"]], start


@pytest.mark.parametrize("method", METHODS)
def test_the_nile_has_the_optima_of_statsmodels(method):
    gapped = np.where(np.arange(100) % 40 >= 20, np.nan, FLOW)
    for x, best in [(FLOW, -640.38054), (gapped, -387.841243)]:
        fit = nile(x, method=method)
        assert (fit.status, fit.n_params, fit.approximate) == ("converged", 2, False)
        assert -1.01e-4 < fit.log_likelihood - best < 1e-6
        assert fit.model.logpdf(x).sum() == pytest.approx(fit.log_likelihood, abs=1e-9)
        assert np.diff(fit.trace).min() > -1e-9


def test_missing_cells_have_the_optimum_of_statsmodels():
    table, start = air()
    fit = fit_state_space(table, init=start, fixed=KNOWN)
    assert (fit.log_likelihood, fit.n_params) == (pytest.approx(-1010.497418, abs=1e-5), 6)
    assert_array_equal(fit.model.logpdf(table[["Temp", "Ozone"]]), fit.model.logpdf(table))
    assert "noise_covariance Ozone, Temp" in fit.summary()
    assert pickle.loads(pickle.dumps(fit)).summary() == fit.summary()


@given(st.integers(0, 999), st.integers(1, 4), st.integers(1, 3), st.sampled_from([1, 2, 6]),
       st.sampled_from([0, 0.2]))  # fmt: skip
def test_an_iteration_of_em_is_the_textbook_s(seed, m, d, count, gaps):
    model = random_space(seed, m, d)
    series = [with_gaps(model.sample(9 + j, j)[0], gaps, j) for j in range(count)]
    sample = Sample(np.vstack(series), sequence=np.arange(count).repeat(9 + np.arange(count)))
    fit = quiet(fit_state_space, sample, init=model, method="em", tol=0, max_iter=1)
    for found, expected in zip(fit.model.params.values(), em_update(model, series), strict=True):
        assert_allclose(found, expected, atol=1e-6)


def test_plain_em_rises_from_the_default_start():
    x = with_gaps(random_space(2, 3, 1).sample(80, 0)[0], 0.1)
    trace = quiet(fit_state_space, x, 3, method="em", tol=0, max_iter=60).trace
    assert len(trace) == 61
    assert np.diff(trace).min() > 0


@pytest.mark.parametrize("method", ["auto", "squarem", "em"])
@pytest.mark.parametrize(
    "masks",
    [
        {"transition": [[0, 1], [0, 0]], "state_covariance": [[0, 1], [1, 0]]},
        {"observation": [[1, 1], [0, 1]], "noise_covariance": [[1, 0], [0, 0]]},
        {"initial_mean": [0, 1], "noise_covariance": [[0, 0], [0, 0]]},
    ],
)
def test_held_entries_stay_and_the_others_are_at_a_maximum(masks, method):
    truth = random_space(5, 2, 2, state_covariance=np.diag([2.0, 1.0]), observation=np.eye(2))
    x, params = truth.sample(150, 1)[0], truth.params
    held = {
        name: np.array(masks.get(name, np.ones(arrays.shape)), bool)
        for name, arrays in params.items()
    }
    fit = quiet(fit_state_space, x, init=truth, fixed=held, method=method)
    found = fit.model.params
    free = [(name, place) for name in masks for place in zip(*(~held[name]).nonzero(), strict=True)
            if "covariance" not in name or place[0] >= place[1]]  # fmt: skip

    def loss(values):
        arrays = {name: array.copy() for name, array in found.items()}
        for (name, place), value in zip(free, values, strict=True):
            arrays[name][place] = arrays[name][place[::-1] if "covariance" in name else place] = (
                value
            )
        return -StateSpace(**arrays).logpdf(x).sum()

    for name, mask in held.items():
        assert_array_equal(found[name][mask], params[name][mask])
    estimates = np.array([found[name][place] for name, place in free])
    assert (fit.status, fit.n_params) == ("converged", len(free))
    assert -optimize.minimize(loss, estimates).fun < fit.log_likelihood + 1.01e-4
    expected = np.sqrt(np.linalg.inv(approx_hess(estimates, loss)).diagonal())
    errors = mixem.standard_errors(fit)
    assert_allclose([errors[name][place] for name, place in free], expected, rtol=0.01)
    assert not any(errors[name][mask].any() for name, mask in held.items())
    assert mixem.parameter_covariance(fit).matrix.shape == (len(free), len(free))


@pytest.mark.parametrize(("m", "d", "n"), [(1, 1, 200), (2, 1, 300), (2, 3, 100), (3, 2, 600)])
@pytest.mark.parametrize("gaps", [0, 0.1])
def test_the_default_is_as_good_as_a_start_at_the_truth(m, d, n, gaps):
    truth = random_space(n, m, d)
    x = with_gaps(truth.sample(n, 0)[0], gaps)
    fit = fit_state_space(x, m)
    # The autocovariances are H F^k P H'. Up to a basis, H and F have m d numbers, and H P H' is
    # symmetric. Then come the noise and the first mean.
    rank = min(m, d)
    count = m * d + (m * rank - rank * (rank - 1) // 2) + d * (d + 1) // 2 + m
    assert (fit.status, fit.n_params) == ("converged", count)
    vague = StateSpace(**truth.params | {"initial_covariance": 1e4 * np.eye(m)})
    for start in (vague, fit.model):
        assert quiet(fit_state_space, x, init=start).log_likelihood < fit.log_likelihood + 1e-3
    assert fit.log_likelihood == pytest.approx(conditional(fit.model, x)[0], abs=1e-6)


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_units_do_not_matter(scale):
    x = air()[0].to_numpy()
    expected = fit_state_space(x, 2).log_likelihood - np.isfinite(x[:, 0]).sum() * np.log(scale)
    assert fit_state_space(x * [scale, 1], 2).log_likelihood == pytest.approx(expected, abs=1e-3)


def test_only_what_a_change_of_basis_keeps_has_a_standard_error():
    with pytest.warns(DegenerateWarning):
        errors = mixem.standard_errors(fit_state_space(FLOW, 1))
    assert [name for name in errors if np.isfinite(errors[name])] == [
        "transition",
        "noise_covariance",
    ]
    known = {"observation": True}
    start = quiet(fit_state_space, FLOW, init=level(), fixed=known)
    expected = quiet(mixem.standard_errors, start)
    for name in ("transition", "noise_covariance"):
        assert_allclose(errors[name], expected[name], rtol=0.01)


@pytest.mark.parametrize("name", ["state_covariance", "noise_covariance"])
def test_a_variance_of_zero_is_reached_and_told(name):
    draws = np.random.default_rng(0).normal(size=301)
    x = np.diff(draws) if name == "state_covariance" else (draws[1:] + draws[:-1]).cumsum()
    with pytest.warns(DegenerateWarning, match=f"zero in {name}"):
        fit = nile(x, init=level(1, 1, 0, 10))
    assert fit.converged
    assert fit.n_passes < 60
    edge = quiet(nile, x, init=StateSpace(**fit.model.params | {name: 0}), fixed=[*KNOWN, name])
    assert fit.log_likelihood == pytest.approx(edge.log_likelihood, abs=1e-4)
    with pytest.warns(DegenerateWarning, match="edge"):
        assert np.isnan(mixem.standard_errors(fit)[name])


def test_series_of_one_row_tell_only_of_a_mean_and_a_variance():
    fit = nile(Sample(FLOW, sequence=np.arange(100)), fixed=["observation"])
    assert (fit.n_params, fit.message) == (2, "")
    assert fit.log_likelihood == pytest.approx(-50 * np.log(2 * np.pi * np.e * FLOW.var()))


def test_a_free_variance_leaves_zero():
    assert nile(init=level(0)).log_likelihood == pytest.approx(-640.38054, abs=1e-4)


@pytest.mark.parametrize("x", [np.full(50, 3.0), np.zeros(50), np.column_stack([FLOW, 2 * FLOW])])
def test_rows_that_can_be_predicted_exactly_are_degenerate(x):
    with pytest.warns(DegenerateWarning, match="no bound"):
        assert fit_state_space(x, 1).status == "degenerate"


def test_weights_repeat_series_and_threads_keep_the_bits():
    truth, rng = random_space(0, 2, 2), np.random.default_rng(0)
    x = np.vstack([truth.sample(40, rng)[0] for _ in range(300)])
    keys = np.arange(300).repeat(40)
    options = {"init": truth, "fixed": ["observation"]}
    one, two = (
        fit_state_space(Sample(x, sequence=keys, weight=keys % 3), threads=t, **options)
        for t in (1, 2)
    )
    assert one.model == two.model
    repeated = Sample(
        np.vstack([x[keys % 3 > 0], x[keys % 3 > 1]]),
        sequence=np.r_[keys[keys % 3 > 0], -keys[keys % 3 > 1]],
    )
    expected = fit_state_space(repeated, **options)
    assert (one.log_likelihood, one.bic) == pytest.approx(
        (expected.log_likelihood, expected.bic), abs=1e-3
    )


def test_quantised_values_make_the_fit_approximate():
    lower = FLOW // 100 * 100
    fit = nile(sample := Sample(lower, upper=lower + 100))
    assert fit.approximate
    assert fit.log_likelihood == pytest.approx(fit.model.logpdf(sample).sum())
    middle = nile(lower + 50).model.params["noise_covariance"]
    assert_allclose(fit.model.params["noise_covariance"], middle - 100**2 / 12, rtol=1e-3)


def test_a_fit_can_be_watched_and_cut_short(capsys):
    seen = []
    fit = nile(callback=lambda so_far: seen.append(so_far) or len(seen) == 3, progress=True)
    assert (fit.status, fit.n_iter) == ("stopped", 3)
    assert [each.log_likelihood for each in seen] == fit.trace[1:].tolist()
    assert "fit" in capsys.readouterr().err
    with pytest.warns(ConvergenceWarning, match="max_iter=2"):
        assert nile(max_iter=2).status == "max_iter"


def test_the_picture_has_the_smoothed_state_and_the_forecast():
    fit = nile()
    ax = mixem.plot.series(fit, steps=7, ax=Figure().subplots())
    pairs = [fit.model.smooth(FLOW), fit.model.forecast(FLOW, 7)]
    for line, band, (mean, variance) in zip(ax.lines, ax.collections[1:], pairs, strict=True):
        assert_allclose(line.get_ydata(), mean[:, 0])
        top = (mean[:, 0] + 1.96 * np.sqrt(variance[:, 0, 0])).max()
        assert band.get_paths()[0].vertices[:, 1].max() == pytest.approx(top, rel=1e-4)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: fit_state_space(FLOW), "n_states is needed"),
        (lambda: fit_state_space(FLOW, 2, init=level()), "init has 1"),
        (lambda: fit_state_space(FLOW, 1, fixed=["transition"]), "values from init"),
        (lambda: fit_state_space(FLOW[:2], 2), "too short"),
        (lambda: fit_state_space([], 1), "no rows"),
        (lambda: fit_state_space([np.nan] * 9, 1), "no observed value"),
        (lambda: fit_state_space(FLOW * 1e-100, 1), "rescale"),
        (lambda: fit_state_space(FLOW * 1e100, 1), "rescale"),
        (lambda: nile(fixed=["mean"]), "a name in fixed"),
        (lambda: nile(fixed={"transition": 1}), "mask of booleans"),
        (lambda: nile(method="stochastic"), "only mixture fits"),
        (lambda: nile([1, np.inf, 2]), "finite"),
        (lambda: nile(Sample(FLOW, weight=np.arange(100))), "same for all rows of a series"),
        (lambda: nile(Sample(FLOW, covariates=FLOW)), "covariates"),
        (lambda: nile(Sample(FLOW, upper=FLOW + np.inf)), "censored"),
        (lambda: nile().classification(), "state space"),
        (lambda: mixem.bootstrap(nile()), "only one"),
        (lambda: mixem.convergence_rate(nile()), "state space"),
        (lambda: mixem.likelihood_ratio_test(nile(), nile()), "state space"),
        (lambda: mixem.standard_errors(nile(), method="empirical"), "state space"),
        (lambda: mixem.plot.components(nile()), "state space"),
        (lambda: mixem.plot.ellipses(nile()), "state space"),
    ],
)
def test_what_cannot_be_done_is_named(call, words):
    with pytest.raises((TypeError, ValueError), match=words):
        call()


def test_a_likelihood_that_rounding_has_raised_is_not_converged():
    rng = np.random.default_rng(31)
    x = rng.normal(size=(3, 30))
    for t in range(1, 30):
        x[:, t] += 0.8 * x[:, t - 1]
    x += 0.5 * rng.normal(size=x.shape)
    start = StateSpace(
        transition=[[0.8, 0.2], [0, -0.4]], observation=[[1, 1]], state_covariance=np.eye(2),
        noise_covariance=0.5, initial_mean=[0, 0], initial_covariance=np.eye(2),
    )  # fmt: skip
    sample = Sample(x.ravel(), sequence=np.arange(90) // 30)
    with pytest.warns((DegenerateWarning, ConvergenceWarning), match="rounding|ill-conditioned"):
        fit = fit_state_space(sample, init=start, fixed=["observation", "initial_covariance"])
    assert not fit.converged


@pytest.mark.parametrize("kind", ["slope", "season"])
@pytest.mark.parametrize("first", [1e6, 1e10, 1e13, 1e14, 1e15])
def test_a_vague_start_gives_the_optimum_or_is_named(kind, first):
    x = structural(kind, 1).sample(150, 0)[0]
    moves = structural(kind, 1).params["state_covariance"]
    held = dict.fromkeys(KNOWN, True) | {"state_covariance": moves == 0}
    fit, usual = (
        quiet(fit_state_space, x, init=structural(kind, each), fixed=held) for each in (first, 1e8)
    )
    assert fit.converged or (first > 1e10 and "initial_covariance is too large" in fit.message)
    if fit.converged:
        expected = usual.log_likelihood - len(moves) / 2 * np.log(first / 1e8)
        assert fit.log_likelihood == pytest.approx(expected, abs=5e-4)


@given(st.integers(0, 999), st.lists(st.integers(-8, 8), min_size=4, max_size=4))
def test_the_count_of_parameters_does_not_depend_on_units(seed, powers):
    model, rng, units = random_space(seed, 2, 2), np.random.default_rng(seed), 10.0 ** np.r_[powers]
    held = {name: rng.random((2, 2)) < 0.6 for name in KNOWN[:2]} | {"initial_covariance": True}
    x = model.sample(30, 0)[0]
    plain, scaled = (
        quiet(fit_state_space, each, init=start, fixed=held, max_iter=0).n_params
        for each, start in [(x, model), (x * units[2:], in_units(model, units[:2], units[2:]))]
    )
    assert scaled == plain


@pytest.mark.parametrize("method", [name for name in METHODS if name != "em"])
@pytest.mark.parametrize("seed", range(8))
def test_every_method_tells_of_the_same_zeros(method, seed):
    x = level(1, 0, 0, 1).sample(80, seed)[0]
    fit = quiet(nile, x, init=level(1, 1, 0, 1), method=method)
    steps = np.diff(x[:, 0], prepend=0)
    scaled = steps / np.r_[1, np.full(79, np.mean(steps[1:] ** 2))]
    slope = np.sum(np.diff(scaled, append=0) ** 2) - 1 - 2 * 79 / np.mean(steps[1:] ** 2)
    assert fit.converged
    assert ("zero in noise_covariance" in fit.message) == (slope < 0)

"""The weights of known components."""

import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import GALAXIES, quiet, run_python, table
from scipy import sparse, stats

import mixem
from mixem.nonparametric.weights import METHODS

BOYS, FAMILIES = table("saxony").T
GALAXY_GRID = stats.norm.pdf(GALAXIES, 10 + 0.38 * np.arange(64), 0.95)
OPTIMA = {32: -12490.8203768, 64: -12490.7789113}
PAIRED = ["paired", "rotated", "hierarchical", "composite"]


def saxony(m):
    return stats.binom.pmf(BOYS[:, None], 12, np.linspace(0, 1, m))


def heavy_tails(n, m, seed=0):
    rng = np.random.default_rng(seed)
    x = (rng.standard_t(3, n) + rng.normal(size=n)).clip(-25, 25)
    return stats.norm.pdf(x[:, None], np.linspace(x.min(), x.max(), m))


def certify(fit, matrix, weight=None, tol=1e-6):
    weight = np.ones(matrix.shape[0]) if weight is None else weight
    matrix, weight = matrix[weight > 0], weight[weight > 0]
    density = matrix @ fit.weights
    gradient = (weight / density) @ matrix - weight.sum()
    assert fit.converged
    assert fit.weights.min() >= 0
    assert fit.weights.sum() == pytest.approx(1, abs=1e-13)
    assert gradient.max() < 1.01 * tol
    np.testing.assert_allclose(fit.gradient, gradient, atol=1e-12 * weight.sum())
    assert (
        fit.log_likelihood
        == fit.trace[-1]
        == pytest.approx(weight @ np.log(density), rel=1e-12, abs=1e-12)
    )
    assert (np.diff(fit.trace) > -1e-13 * (weight.sum() + abs(fit.log_likelihood))).all()


@pytest.mark.parametrize("method", ["auto", "newton"])
def test_the_optima_of_pilla_and_lindsay(method, isa):
    for m, optimum in OPTIMA.items():
        fit = mixem.fit_weights(saxony(m), weight=FAMILIES, method=method, tol=1e-8)
        certify(fit, saxony(m), FAMILIES, 1e-8)
        assert fit.log_likelihood == pytest.approx(optimum, abs=1e-7)
        assert fit.n_updates < 25
    fit = mixem.fit_weights(GALAXY_GRID, method=method)
    assert fit.log_likelihood == pytest.approx(-199.0359831, abs=1e-7)
    printed = [0.085, 0.025, 0.397, 0.060, 0.282, 0.078, 0.036, 0.001, 0.013, 0.024]
    np.testing.assert_allclose(fit.weights[fit.weights > 0], printed, atol=1e-3)


# To within 0.1 and 0.01 of the optimum, with 32 points and then with 64.
RECOMPUTED = {
    "em": [16_816, 46_789, 24_272, 156_194],
    "paired": [7_435, 23_568, 18_060, 90_994],
    "rotated": [414, 1_260, 508, 2_170],
}
PRINTED = {"hierarchical": [192, 1_200, 302, 5_200], "composite": [160, 1_000, 276, 1_562]}


@pytest.mark.parametrize("method", [*RECOMPUTED, *PRINTED])
def test_the_updates_of_table_one(method):
    expected, counts = (RECOMPUTED | PRINTED)[method], []
    for m, most in zip(OPTIMA, expected[1::2], strict=True):
        fit = quiet(
            mixem.fit_weights, saxony(m), weight=FAMILIES, method=method, tol=0, max_iter=most + 9
        )
        per_cycle = fit.n_updates // (most + 9)
        counts += [
            per_cycle * np.flatnonzero(fit.trace >= OPTIMA[m] - left)[0] for left in (0.1, 0.01)
        ]
    if method in RECOMPUTED:
        np.testing.assert_allclose(counts, expected, rtol=0.001)
    else:
        assert (np.array(counts) <= expected).all(), counts


def test_em_on_the_galaxies():
    trace = quiet(mixem.fit_weights, GALAXY_GRID, method="em", max_iter=1600).trace
    assert np.flatnonzero(trace >= -199.0359831 - 0.005)[0] == 1597


@pytest.mark.parametrize("eliminate", ["restore-all", "restore-steepest"])
@pytest.mark.parametrize("method", PAIRED)
def test_elimination_ends_at_the_optimum(method, eliminate):
    fit = mixem.fit_weights(GALAXY_GRID, method=method, eliminate=eliminate)
    certify(fit, GALAXY_GRID)
    assert np.count_nonzero(fit.weights > 1e-6) == 10
    if method in ("paired", "rotated"):
        assert fit.n_updates < mixem.fit_weights(GALAXY_GRID, method=method).n_updates


@pytest.mark.parametrize("method", ["rotated", "composite", "auto"])
def test_unordered_columns_are_paired_by_similarity(method):
    order = np.random.default_rng(0).permutation(64)
    ordered, shuffled = (
        mixem.fit_weights(m, method=method) for m in (GALAXY_GRID, GALAXY_GRID[:, order])
    )
    np.testing.assert_allclose(shuffled.weights, ordered.weights[order], atol=1e-5)
    assert shuffled.n_updates < 1.5 * ordered.n_updates


@pytest.mark.parametrize("method", METHODS)
@settings(max_examples=30)
@given(st.integers(0, 9999), st.integers(1, 40), st.integers(1, 37), st.booleans())
def test_any_matrix_gets_a_certified_optimum(method, seed, n, m, is_sparse):
    rng = np.random.default_rng(seed)
    matrix = rng.random((n, m)) ** rng.choice([1, 8, 100]) * (
        rng.random((n, m)) < rng.choice([0.2, 1])
    )
    matrix[np.arange(n), rng.integers(0, m, n)] += 0.1
    weight = rng.integers(0, 5, n) + np.eye(n)[0]
    init = [None, np.eye(m)[0], rng.random(m) ** 20][seed % 3]
    tol = 1e-6 if method in ("auto", "newton") else 1e-3
    given = sparse.coo_array(matrix) if is_sparse else matrix
    fit = mixem.fit_weights(given, weight=weight, init=init, method=method, tol=tol)
    certify(fit, matrix, weight, tol)


LAYOUTS = {
    "fortran": np.asfortranarray,
    "strided": lambda a: np.repeat(a, 2, axis=1)[:, ::2],
    "reversed": lambda a: a[::-1, ::-1].copy()[::-1, ::-1],
    "float32": lambda a: a.astype(np.float32),
    "big-endian": lambda a: a.astype(">f8"),
    "list": np.ndarray.tolist,
    "csr": sparse.csr_matrix,
    "csc": sparse.csc_array,
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_same_fit(layout, isa):
    matrix = heavy_tails(1001, 37).astype(np.float32).astype(float)
    fit = mixem.fit_weights(LAYOUTS[layout](matrix))
    certify(fit, matrix)
    steps = [
        quiet(mixem.fit_weights, m, method="composite", max_iter=2).weights
        for m in (matrix, LAYOUTS[layout](matrix))
    ]
    np.testing.assert_allclose(*steps, atol=1e-12)


@pytest.mark.parametrize("method", METHODS)
def test_hard_matrices(method):
    fit = mixem.fit_weights([[1, 0.1], [0.1, 1]], init=[0, 1], method=method)
    np.testing.assert_allclose(fit.weights, 0.5, atol=1e-6)
    plain = GALAXY_GRID[::9, ::3]
    best = mixem.fit_weights(plain).log_likelihood
    awkward = np.hstack([0 * plain[:, :1], plain, plain[:, 7:10]])
    with np.errstate(divide="ignore"):
        cases = [
            (awkward, False, 0),
            (np.log(awkward) - 1e4, True, -1e4),
            (awkward * 1e-305, False, np.log(1e-305)),
        ]
    for matrix, log, shift in cases:
        fit = mixem.fit_weights(matrix, log=log, method=method)
        assert fit.log_likelihood - len(plain) * shift == pytest.approx(best, abs=1e-6)
        assert fit.weights[0] == fit.weights.min() == 0
        assert fit.weights.sum() == pytest.approx(1, abs=1e-14)


def test_row_weights_equal_repetition_and_zero_equals_removal():
    weight = np.arange(82) % 3
    spoiled = np.where(weight[:, None] > 0, GALAXY_GRID, np.nan)
    repeated = mixem.fit_weights(GALAXY_GRID.repeat(weight, axis=0))
    for scale in (1, 1e-9):
        fit = mixem.fit_weights(spoiled, weight=weight * scale)
        np.testing.assert_allclose(fit.weights, repeated.weights, atol=1e-6)


@pytest.mark.parametrize("method", ["auto", "em", "composite"])
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_threads_do_not_change_a_bit(method, form):
    matrix = form(heavy_tails(5003, 90))
    one, two = (
        quiet(mixem.fit_weights, matrix, method=method, max_iter=6, threads=t) for t in (1, 2)
    )
    np.testing.assert_array_equal(one.weights, two.weights)
    np.testing.assert_array_equal(one.trace, two.trace)


def test_a_large_matrix_is_not_copied():
    matrix = np.asfortranarray(heavy_tails(30_000, 200), np.float32)
    tracemalloc.start()
    fit = mixem.fit_weights(matrix)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < matrix.nbytes / 5
    assert fit.n_updates < 25
    certify(fit, matrix.astype(float))


def test_more_positive_weights_than_a_newton_step_takes(monkeypatch):
    monkeypatch.setattr("mixem.nonparametric.weights.MOST_CHOSEN", 30)
    matrix = np.eye(100) + np.random.default_rng(0).random((100, 100)) ** 30
    fit = mixem.fit_weights(matrix)
    certify(fit, matrix)
    assert np.count_nonzero(fit.weights) > 40


def test_a_fit_that_stops_short_warns():
    with pytest.warns(mixem.ConvergenceWarning, match="after max_iter=3 cycles"):
        fit = mixem.fit_weights(GALAXY_GRID, method="rotated", max_iter=3)
    assert (fit.converged, len(fit.trace), fit.n_updates) == (False, 4, 6)
    assert 0 < -199.0359831 - fit.log_likelihood < fit.gap
    with pytest.warns(mixem.ConvergenceWarning, match="rounding"):
        mixem.fit_weights(GALAXY_GRID, weight=np.full(82, 1.1e14))


def test_an_interrupt_ends_endless_cycles():
    done = run_python("""
        import signal, numpy as np, mixem
        signal.signal(signal.SIGALRM, signal.default_int_handler)
        signal.setitimer(signal.ITIMER_REAL, 0.3)
        try:
            mixem.fit_weights(np.random.rand(20000, 200), method="composite", tol=0)
        except KeyboardInterrupt:
            print(mixem.fit_weights([[1, 2]]).converged)
    """)
    assert done.stdout == "True\n", done.stderr


@pytest.mark.parametrize(
    ("matrix", "options", "message"),
    [
        ([[1, 2], [1, -1]], {}, "row 1, column 1 is -1.0: for logs"),
        ([[1, np.nan]], {}, "row 0, column 1 is nan"),
        ([[1, np.inf]], {"log": True}, "row 0, column 1 is inf"),
        (sparse.csr_array([[1, 0], [0, np.nan]]), {}, "row 1, column 1 is nan"),
        ([[1, 2], [0, 0]], {}, "row 1 of likelihood has zero density"),
        (sparse.csr_array([[1, 2], [0, 0]]), {}, "row 1 of likelihood has zero density"),
        (sparse.eye(2), {"log": True}, "cannot hold logs"),
        ([1, 2], {}, r"shape \(n, m\)"),
        (np.zeros((0, 3)), {}, "no rows"),
        ([[1, 2]], {"weight": [0]}, "every weight is zero"),
        ([[1, 2]], {"weight": [1, 1]}, "each of the 1 rows"),
        ([[1, 2]], {"init": [1]}, "each of the 2 columns"),
        ([[1, 2]], {"init": [2, -1]}, "not be negative"),
        ([[1, 2]], {"eliminate": "restore-all"}, "for the paired methods"),
        ([[1, 2]], {"method": "sqp"}, "method must be one of"),
    ],
)
def test_bad_input_names_its_cause(matrix, options, message):
    with pytest.raises(ValueError, match=message):
        mixem.fit_weights(matrix, **options)


def test_right_censored_data_give_the_kaplan_meier_estimate():
    time, upper = table("lung").T
    found = mixem.interval_distribution(mixem.Sample(time, upper=upper))
    expected = stats.ecdf(stats.CensoredData.right_censored(time, np.isinf(upper))).cdf
    np.testing.assert_array_equal(found.low[:-1], found.high[:-1])
    np.testing.assert_allclose(
        found.probability.cumsum()[:-1], expected.evaluate(found.low[:-1]), atol=1e-8
    )
    assert (found.low[-1], found.high[-1]) == (time.max(), np.inf)


def test_current_status_data_give_the_isotonic_regression():
    rng = np.random.default_rng(0)
    visit = np.sort(rng.uniform(0, 3, 400))
    failed = rng.exponential(size=400) < visit
    sample = mixem.Sample(np.where(failed, -np.inf, visit), upper=np.where(failed, visit, np.inf))
    found = mixem.interval_distribution(sample)
    cdf = (found.high <= visit[:, None]) @ found.probability
    isotonic_regression = pytest.importorskip("sklearn.isotonic").isotonic_regression
    np.testing.assert_allclose(cdf, isotonic_regression(failed * 1.0), atol=1e-7)


def test_emission_rates_solve_the_poisson_likelihood_equations():
    rng = np.random.default_rng(0)
    is_seen = (rng.random((300, 120)) < 0.08) & (np.arange(120) != 5)
    system = sparse.csr_array(rng.random((300, 120)) * is_seen)
    counts = rng.poisson(system @ (50 * rng.random(120) ** 4))
    rates = mixem.emission_rates(system, counts).rates
    assert np.isnan(rates).nonzero()[0].tolist() == [5]
    rates[5] = 0
    slope = system.T @ (counts / np.maximum(system @ rates, 1e-300) - 1)
    assert slope.max() < 1e-8
    assert abs(slope[rates > 0]).max() < 1e-7
    step = quiet(
        mixem.emission_rates,
        system[:, 6:].toarray(),
        counts * (system[:, 6:].sum(1) > 0),
        method="em",
        max_iter=1,
    )
    matrix, seen = system[:, 6:].toarray(), counts * (system[:, 6:].sum(1) > 0)
    start = 1 / matrix.sum(0)
    np.testing.assert_allclose(
        step.rates, start * (matrix.T @ (seen / np.maximum(matrix @ start, 1e-300))) / matrix.sum(0)
    )


def censored(kind, n, rng):
    time, seen = rng.weibull(1.5, n), rng.exponential(1.5, n)
    if kind == "right":
        return np.minimum(time, seen), np.where(time < seen, time, np.inf)
    if kind == "current status":
        return np.where(time < seen, 0, seen), np.where(time < seen, seen, np.inf)
    low, high = time - rng.exponential(0.2, n), time + rng.exponential(0.2, n)
    is_exact = rng.random(n) < {"visits": 0, "mixed": 0.3, "few exact": 0.01}[kind]
    return np.where(is_exact, time, low), np.where(is_exact, time, high)


@pytest.mark.parametrize("kind", ["right", "current status", "visits", "mixed", "few exact"])
@pytest.mark.parametrize("n", [1, 3, 12, 300, 20_000])
def test_intervals_take_few_cycles_at_any_size(kind, n):
    rng = np.random.default_rng(n)
    low, high = censored(kind, n, rng)
    sample = mixem.Sample(low, upper=high, weight=rng.integers(1, 4, n))
    found = mixem.interval_distribution(sample).fit
    assert found.converged
    assert len(found.trace) < 60
    if n <= 300:
        dense = mixem.interval_distribution(sample, method="newton").fit
        assert found.log_likelihood == pytest.approx(dense.log_likelihood, abs=2e-6)
        np.testing.assert_allclose(found.gradient, dense.gradient, atol=1e-3)

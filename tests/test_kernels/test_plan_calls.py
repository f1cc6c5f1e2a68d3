"""A plan's functions under threads, bad arguments and deleted objects, and its Python side."""

import ctypes
import gc
import pickle
import signal
import sys
from concurrent.futures import ThreadPoolExecutor

import c_api
import numpy as np
import pytest
from c_api import api
from c_plans import Field, FromC, ask_for_layout, described
from cases import CASES, LIFETIMES, Laplace, cut, remade
from numpy.testing import assert_array_equal

import mixem
from mixem.embedding.form import Form

COUNTS = CASES["negative-binomial"]


@pytest.fixture(scope="module")
def counts():
    sample = COUNTS.sample(60)
    compiled = FromC(mixem.Plan(mixem.NegativeBinomial(), 2), sample)  # which outlives its plan
    return compiled, sample, compiled.fit(sample)[1]


def test_the_table_has_one_address():
    assert mixem.c_api_address() == ctypes.addressof(api)


def test_the_layout_names_each_parameter():
    sample = CASES["regression"].sample(40)
    plan = mixem.Plan(mixem.Regression(), 2, latent=mixem.Markov())
    compiled = FromC(plan, remade(sample, slice(0)))
    layout, parameters = compiled.layout, compiled.fit(sample)[1]
    model = plan.model(parameters)
    expected = {"weights": model.weights, **model.params}
    expected |= {"initial": model.initial, "transition": model.transition}
    found = layout.parameters[: layout.count]
    assert [each.name.decode() for each in found] == [*expected]
    for each, values in zip(found, expected.values(), strict=True):
        entries = parameters[each.offset :][: each.size].reshape(each.shape[: each.ndim])
        assert_array_equal(entries, values, strict=True)
    assert (layout.k, layout.d, layout.n_free, layout.needs_gil) == (2, 1, model.n_params, 0)


def test_levels_come_from_the_sample_of_the_layout():
    x = np.random.default_rng(0).integers(0, [4, 2, 3], (80, 3)).astype(float)
    plan = mixem.Plan(mixem.Categorical(), 2)
    wide, narrow = FromC(plan, x), FromC(plan, x[x[:, 0] < 3])
    assert (wide.layout.size, narrow.layout.size) == (2 + 2 * 3 * 4, 2 + 2 * 3 * 3)
    assert wide.fit(x[x[:, 0] < 3])[0] >= 0
    assert narrow.fit(x)[0] == c_api.BAD_DATA


@pytest.mark.filterwarnings("ignore::mixem.ConvergenceWarning", "ignore::mixem.DegenerateWarning")
@pytest.mark.parametrize("threads", [0, 1, 3])
def test_each_set_of_a_batch_has_its_own_status(threads):
    """One set needs Python, and three cannot be fitted."""
    sets = [CASES["normal"].sample(n, n).x.copy() for n in (50, 9000, 0, 1, 80, 30)]
    sets[4][3, 1] = np.inf
    x, bounds = np.concatenate(sets), np.cumsum([0, *map(len, sets)])
    plan, fits = mixem.Plan(k=2), mixem.fit_many(sets, k=2)
    statuses, parameters, reports = FromC(plan, x, True).fit_many(x, bounds, threads=threads)
    few, bad = c_api.TOO_FEW_ROWS, c_api.BAD_DATA
    assert statuses.tolist() == [0, 0, few, few, bad, 0]
    assert_array_equal(parameters, fits._outcome.theta)
    assert [report.n_iter for report in reports] == fits.n_iter.tolist()
    statuses = FromC(plan, x).fit_many(x, bounds, threads=threads)[0]
    assert statuses.tolist() == [0, c_api.NEEDS_GIL, few, few, bad, 0]


def test_a_bad_set_does_not_spoil_the_others_in_python():
    sample = cut(LIFETIMES["weibull"].sample(200, 0)[0].ravel(), "right")
    given = described(sample)
    given.owners[1][150] = -1  # an upper end below its lower one
    compiled = FromC(mixem.Plan(mixem.Weibull(), 2), sample, True)
    statuses, parameters, _ = compiled.fit_many(given, [0, 100, 200])
    assert statuses.tolist() == [c_api.OK, c_api.BAD_DATA]
    alone = mixem.fit(remade(sample, slice(100)), mixem.Weibull(), 2)
    assert_array_equal(parameters[0], alone.model._theta)


@pytest.mark.parametrize("name", ["normal", "zero-inflated regression", "categorical"])
def test_eight_threads_at_once_give_equal_bits(name):
    """Each asks for its own layout, and tied values make them all measure a floor."""
    sample, plan = CASES[name].sample(70), mixem.Plan(CASES[name].model.family, 2)
    sample = remade(sample, x=np.round(sample.x / 3)) if name == "normal" else sample

    def work(_):
        compiled = FromC(plan, sample)
        return [compiled.fit(sample)[1] for _ in range(5)]

    with ThreadPoolExecutor(8) as pool:
        results = np.concatenate(list(pool.map(work, range(8))))
    assert_array_equal(results, np.tile(work(0)[0], (40, 1)))


def test_a_search_may_outgrow_the_workspace():
    x = np.random.default_rng(0).normal(size=(150, 6))
    fit = mixem.fit(x, k=9)
    assert_array_equal(FromC(mixem.Plan(k=9), x).fit(x)[1], fit.model._theta)


def test_a_deleted_plan_gives_a_status():
    address = mixem.Plan(k=2).address
    gc.collect()
    assert mixem.Plan(k=2).address != address
    for plan in (address, 8):
        status, layout, why = ask_for_layout(plan, described(np.zeros(3)))
        assert (status, layout) == (c_api.BAD_PLAN, None)
        assert "no longer exists" in why


def test_a_released_layout_is_freed():
    def count():
        gc.collect()
        return sum(type(each) is Form for each in gc.get_objects())

    before, plan = count(), mixem.Plan(k=2)
    first, second = FromC(plan, np.zeros(3)), FromC(plan, np.ones(9))
    assert first.address == second.address
    del plan, first
    assert count() == before + 1
    del second
    assert count() == before


def test_only_a_plan_gives_a_pointer():
    plan = mixem.Plan(k=2)
    assert api.plan_of(plan) == plan.address
    with pytest.raises(TypeError, match="Plan is needed, not Normal"):
        api.plan_of(mixem.Normal())


@pytest.mark.parametrize(
    ("plan", "sample", "message"),
    [
        (
            mixem.Plan(k=2),
            mixem.Sample(np.zeros(3), trials=3),
            "does not take a sample with trials",
        ),
        (mixem.Plan(mixem.Binomial(), 2), np.zeros(3), "needs trials"),
        (mixem.Plan(mixem.Regression(), 2), np.zeros(3), "needs covariates"),
        (mixem.Plan(k=2), mixem.Sample(np.zeros(3), sequence=[0, 0, 1]), "needs a chain"),
        (mixem.Plan(k=2, floor=[1, 2]), np.zeros(3), "floor must be one number or 1"),
        (mixem.Plan(k=2, fixed={"mean": [1, 2, 3]}), np.zeros(3), "mean"),
        (mixem.Plan(init=CASES["normal"].model), np.zeros(3), "column"),
        (mixem.Plan(mixem.Independent([("é", mixem.Normal())]), 2), np.zeros((3, 2)), "has 1 col"),
    ],
)
def test_a_sample_that_does_not_suit_gets_a_sentence(plan, sample, message):
    status, layout, why = ask_for_layout(plan.address, described(sample))
    assert (status, layout) == (c_api.BAD_FIELDS, None)
    assert message in why


def test_a_sentence_is_cut_between_characters():
    plan, sample = mixem.Plan(mixem.Independent([("éé", mixem.Normal())]), 2), described(np.eye(2))
    layout, whole = ctypes.c_void_p(), ask_for_layout(plan.address, sample)[2]
    for size in range(40):
        why = ctypes.create_string_buffer(b"\xff" * 41)
        api.plan_layout(plan.address, c_api.address(sample), 0, ctypes.byref(layout), why, size)
        assert set(why.raw[size:41]) == {0xFF}
        assert not size or whole.startswith(why.value.decode())


def test_bad_arguments_for_a_layout():
    plan, sample, layout = mixem.Plan(k=2), described(np.zeros(3)), ctypes.c_void_p()
    good = [plan.address, c_api.address(sample), 0, ctypes.byref(layout), None, 99]
    for place in (0, 1, 3):
        assert api.plan_layout(*good[:place], None, *good[place + 1 :]) == c_api.NULL_POINTER
    assert ask_for_layout(plan.address, sample, flags=2)[0] == c_api.BAD_OPTION
    sample.data.d = 10**6
    assert "the limit is" in ask_for_layout(plan.address, sample)[2]
    api.layout_release(None)


def test_an_m_step_without_an_e_step_is_degenerate(counts):
    compiled, sample, parameters = counts
    statistics = np.zeros(compiled.layout.statistics_size)
    status = compiled.call("plan_maximize", sample, statistics, parameters.copy())
    assert status == c_api.DEGENERATE


def test_levels_need_rows():
    plan, sample = mixem.Plan(mixem.Categorical(), 2), described(CASES["categorical"].sample(20))
    sample.data.n = 0
    assert "reads its levels from the rows" in ask_for_layout(plan.address, sample)[2]


def calls_on(parameters, compiled, n):
    statistics, bounds = np.ones(compiled.layout.statistics_size), np.array([0, n], np.intp)
    batch = c_api.Batch(1, bounds.ctypes.data, statistics.ctypes.data, None)
    batch.owners = bounds
    return {
        "plan_fit": [parameters, None],
        "plan_fit_many": [batch, parameters],
        "plan_expect": [parameters, statistics],
        "plan_maximize": [statistics, parameters],
        "plan_predict": [parameters, np.zeros(n), None, None],
    }


def changed(sample, path, value):
    *owners, name = path.split(".")
    target = getattr(sample, owners[0]) if owners else sample
    setattr(target, name, value(getattr(target, name)) if callable(value) else value)
    return sample


@pytest.mark.parametrize(
    ("path", "value", "expected"),
    [
        ("data.x", None, c_api.NULL_POINTER),
        ("exposure.values", None, c_api.NULL_POINTER),
        ("stratified", 64, c_api.NULL_POINTER),
        ("data.n", -1, c_api.BAD_SIZE),
        ("data.n", 2**62, c_api.BAD_SIZE),
        ("data.d", 0, c_api.BAD_SIZE),
        ("data.d", 2**62, c_api.BAD_SIZE),
        ("data.row_stride", 3, c_api.BAD_SIZE),
        ("data.x", lambda address: address + 1, c_api.BAD_SIZE),
        ("data.weight", 4, c_api.BAD_SIZE),
        ("exposure.columns", -1, c_api.BAD_SIZE),
        ("exposure.columns", 0, c_api.BAD_SIZE),
        ("error_variance", Field(64, 3), c_api.BAD_SIZE),
        ("data.type", 5, c_api.BAD_OPTION),
        ("data.d", 1, c_api.BAD_FIELDS),
        ("exposure", Field(None, 0), c_api.BAD_FIELDS),
        ("exposure.columns", 2, c_api.BAD_FIELDS),
        ("trials", Field(64, 1), c_api.BAD_FIELDS),
        ("sequence", 64, c_api.BAD_FIELDS),
        ("group", 64, c_api.BAD_FIELDS),
    ],
)
def test_a_bad_sample_changes_nothing(counts, path, value, expected):
    compiled, sample, fitted = counts
    size, given = api.plan_workspace_size(compiled.address, 60, 1), fitted.copy()
    bad = changed(described(sample), path, value)
    for name, arguments in calls_on(given, compiled, 60).items():
        assert c_api.call_within(size, name, compiled.address, bad, *arguments) == expected
    assert_array_equal(given, fitted)


def test_null_pointers_and_small_workspaces(counts):
    compiled, sample, fitted = counts
    size, given = api.plan_workspace_size(compiled.address, 60, 1), described(sample)
    for name, arguments in calls_on(fitted.copy(), compiled, 60).items():
        arguments = [compiled.address, given, *arguments]
        for place in range(3 if name in ("plan_fit", "plan_predict") else 4):
            without = [*arguments[:place], None, *arguments[place + 1 :]]
            assert c_api.call_within(size, name, *without) == c_api.NULL_POINTER
        addresses = map(c_api.address, arguments)
        assert getattr(api, name)(*addresses, 1, None, size) == c_api.NULL_POINTER
        assert c_api.call_within(size, name, *arguments, threads=-1) == c_api.BAD_OPTION
        for small in (0, size - 1):
            assert c_api.call_within(small, name, *arguments) == c_api.SMALL_WORKSPACE
    for layout, n, threads in [
        (None, 1, 1),
        *((compiled.address, *b) for b in [(-1, 1), (1, -1), (2**62, 1)]),
    ]:
        assert api.plan_workspace_size(layout, n, threads) == 0


@pytest.mark.parametrize("bounds", [[0, 61], [-1, 5], [0, 30, 20]])
def test_bad_bounds(counts, bounds):
    compiled, sample, _ = counts
    bounds, statuses = np.array(bounds, np.intp), np.full(2, 99, np.intc)
    batch = c_api.Batch(len(bounds) - 1, bounds.ctypes.data, statuses.ctypes.data, None)
    assert compiled.call("plan_fit_many", sample, batch, np.zeros(99)) == c_api.BAD_SIZE
    assert statuses.tolist() == [99, 99]


@pytest.mark.parametrize(
    ("field", "value", "expected"),
    [
        *[("x", value, c_api.BAD_DATA) for value in (-1, 2.5, np.inf)],
        *[("weight", value, c_api.BAD_WEIGHT) for value in (-1, np.nan, np.inf)],
        *[("exposure", value, c_api.BAD_DATA) for value in (-1, np.nan, np.inf)],
        *[("label", value, c_api.BAD_DATA) for value in (-2, 2)],
    ],
)
def test_bad_values(counts, field, value, expected):
    compiled, sample, _ = counts
    sample = remade(sample, x=sample.x.copy(), weight=np.ones(60), label=np.full(60, -1))
    given = described(sample)
    address = {"x": given.data.x, "weight": given.data.weight, "label": given.label}
    kind = ctypes.c_int64 if field == "label" else ctypes.c_double
    kind.from_address(address.get(field, given.exposure.values) + 8 * 5).value = value
    assert compiled.fit(given)[0] == expected


@pytest.mark.parametrize("in_python", [False, True])
@pytest.mark.parametrize(("place", "value"), [(0, 0.9), (0, np.nan), (2, np.inf), (5, -1)])
def test_bad_parameters(place, value, in_python):
    sample = mixem.Sample([1.0, 2, 3], upper=[1, 2, 4] if in_python else None)
    compiled = FromC(mixem.Plan(mixem.LogNormal(), 2), sample, in_python)
    parameters = np.array([0.5, 0.5, 0, 1, 1, 1])
    parameters[place] = value
    for name, arguments in [*calls_on(parameters, compiled, 3).items()][2:]:
        assert compiled.call(name, sample, *arguments) == c_api.BAD_MODEL


def test_an_exception_in_python_is_a_status(monkeypatch):
    def fail(*_):
        raise RuntimeError("unforeseen")

    x, seen = CASES["normal"].sample(30).x, []
    compiled = FromC(mixem.Plan(k=2, method="em"), x, True)
    monkeypatch.setattr(Form, "fit", fail)
    monkeypatch.setattr(sys, "unraisablehook", lambda found: seen.append(str(found.exc_value)))
    assert compiled.fit(x)[0] == c_api.PYTHON_ERROR
    assert seen == ["unforeseen"]


def test_ctrl_c_stays_pending(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    x = CASES["normal"].sample(30).x
    compiled = FromC(mixem.Plan(k=2, method="em"), x, True)
    monkeypatch.setattr(Form, "fit", interrupt)
    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell may ignore it
    try:
        with pytest.raises(KeyboardInterrupt):
            compiled.fit(x)
    finally:
        signal.signal(signal.SIGINT, earlier)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"family": Laplace(), "k": 2}, TypeError, "Laplace is a family written in Python"),
        ({"family": [mixem.Normal(), Laplace()]}, TypeError, "written in Python"),
        ({"family": mixem.Nested(Laplace(), 2), "k": 2}, TypeError, "Laplace is a family written"),
        ({}, ValueError, "k is needed"),
        ({"family": [mixem.Gamma(), mixem.Normal()], "k": 3}, ValueError, "k is 3"),
        ({"k": 2, "init": [0, 1]}, TypeError, "a partition belongs to one data set"),
        ({"k": 2, "callback": print}, TypeError, "callback"),
        ({"k": 2, "tol": -1}, ValueError, "tol"),
        ({"k": 2, "method": "best"}, ValueError, "method"),
        ({"family": mixem.Gamma(), "init": CASES["normal"].model}, ValueError, "init is a mixture"),
    ],
)
def test_a_plan_is_checked_when_it_is_made(arguments, error, message):
    with pytest.raises(error, match=message):
        mixem.Plan(**arguments)


def test_a_plan_never_changes():
    fixed, x = {"weights": [0.5, 0.5]}, CASES["normal"].sample(50).x
    plan = mixem.Plan(k=2, fixed=fixed, seed=None, init="random-means", max_iter=1)
    fixed["weights"][:] = [0.1, 0.9]
    twin = pickle.loads(pickle.dumps(plan))
    assert twin.address != plan.address
    first, second = (FromC(each, x).fit(x)[1] for each in (plan, twin))
    assert_array_equal(first, second)
    assert first[:2].tolist() == [0.5, 0.5]
    with pytest.raises(AttributeError, match="immutable"):
        plan.address = 0


@pytest.mark.parametrize("name", [name for name in CASES if not name.startswith("own")])
def test_parameters_and_models_are_inverses(name):
    model = CASES[name].model
    plan, sample = mixem.Plan(model.family, 2), CASES[name].sample(200)
    parameters = plan.parameters(model)
    needs_like = {"covariates"} & model.family._takes or "extremes" in model.family._traits
    if needs_like:
        with pytest.raises(ValueError, match="pass the fitted data as like"):
            plan.model(parameters)
    for like in [model, sample, *([] if needs_like else [None])]:
        assert_array_equal(plan.model(parameters, like).logpdf(sample), model.logpdf(sample))


def test_a_model_takes_its_names_from_the_data():
    data, plan = mixem.datasets.faithful(), mixem.Plan(k=2)
    assert plan.model(FromC(plan, data).fit(data)[1], data).columns == data.columns


def test_bad_vectors_and_models():
    plan = mixem.Plan(mixem.Gamma(), 2)
    for parameters, message in [
        ([0.5, 0.6, 1, 1, 1, 1], "must sum to 1"),
        ([0.5, 0.5, 1, -1, 1, 1], "shape must be above 0"),
        ([0.5, 0.5, 1, 1, np.nan, 1], r"scale\[0,0\] is nan"),
        (np.ones(7), "check their number"),
        (np.ones((2, 6)), "pass each row"),
    ]:
        with pytest.raises(ValueError, match=message):
            plan.model(parameters)
    with pytest.raises(ValueError, match="has 10 parameters, but 6"):
        plan.model(np.ones(6), np.ones((4, 2)))
    for other in (mixem.Plan(k=2), mixem.Plan(mixem.Gamma(), 2, latent=mixem.Markov())):
        with pytest.raises(ValueError, match="is not what"):
            other.parameters(CASES["gamma"].model)


@pytest.mark.parametrize("levels", [[30, 10, 20], ["c", "a", "b"]])
@pytest.mark.parametrize("has_init", [False, True])
def test_c_passes_declared_levels_by_their_positions(levels, has_init):
    rng = np.random.default_rng(0)
    codes = rng.binomial(2, rng.choice([0.15, 0.7], (200, 1)), (200, 4))
    family, values = mixem.Categorical(levels=levels), np.array(levels)[codes]
    options = {"init": mixem.fit(values, family, 2, seed=1).model} if has_init else {}
    plan, sample = mixem.Plan(family, 2, **options), mixem.Sample(codes.astype(float))
    status, parameters, *_ = FromC(plan, sample).fit(sample)
    expected = mixem.fit(values, family, 2, **options).model
    assert status == 0
    assert (plan.model(parameters).logpdf(values) == expected.logpdf(values)).all()

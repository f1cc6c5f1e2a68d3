"""Data that are read in chunks give what the same data in memory do."""

import json
import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from cases import CASES, remade
from reference import FAITHFUL, STRATEGIES, assert_models_close, quiet_fit, random_model

import mixem
from mixem.data.chunked import chunks as chunking
from mixem.data.files import binary, text

TRUTH = random_model(3, 2, 3, gap=4)
X, LABELS = TRUTH.sample(12_000, 0)
ROW = np.arange(len(X))


def in_chunks(data, edges=(0, 1, 1, 700, 5000, 5001, 9000, None)):
    """With a chunk of one row, and an empty one."""
    sample = data if isinstance(data, mixem.Sample) else mixem.Sample(data)
    return lambda: (remade(sample, rows) for rows in map(slice, edges, edges[1:]))


def assert_equal_fits(data, chunks=None, tolerance=1e-9, **options):
    fit, whole = quiet_fit(chunks or in_chunks(data), **options), quiet_fit(data, **options)
    assert (fit.status, fit.message, fit.n_params) == (whole.status, whole.message, whole.n_params)
    for name in ("log_likelihood", "bic", "icl"):
        assert getattr(fit, name) == pytest.approx(getattr(whole, name), rel=tolerance)
    assert_models_close(fit.model, whole.model, tolerance)
    return fit


@pytest.mark.parametrize("name", CASES)
def test_every_family(name):
    case = CASES[name]
    sample, family = case.sample(12_000, weight=ROW % 3 + (ROW % 7 > 0)), case.model.family
    if name == "own family":
        with pytest.raises(ValueError, match="needs all rows in memory"):
            mixem.fit(in_chunks(sample), family, 2)
        return
    assert_equal_fits(sample, init=case.model, method="em", tol=0, max_iter=3)
    assert_equal_fits(sample, None, 1e-6, family=family, k=2, n_init=2)


@pytest.mark.parametrize("init", STRATEGIES)
def test_every_start(init):
    # A random partition starts at a saddle, where rounding decides the way out.
    assert_equal_fits(X, None, 1e-4 if init == "random-partition" else 1e-9, k=3, init=init)


@pytest.mark.parametrize(
    "options",
    [
        {"k": 1},
        {"k": 3, "n_init": 1},
        {"k": 3, "prior": "default"},
        {"k": 3, "family": mixem.Normal("VEI")},
        {"init": TRUTH, "fixed": "mean"},
        *({"init": TRUTH, "method": name} for name in ("em", "squarem", "conjugate-gradient")),
    ],
    ids=lambda options: repr(options)[-40:],
)
def test_options(options):
    assert_equal_fits(X, **options)


def with_missing():
    x = X.copy()
    x[:700, 0] = x[::5, 1] = np.nan  # a whole column of some chunks
    return x


@pytest.mark.parametrize(
    "data",
    [
        X.astype(np.float32),
        X + 1e6,
        with_missing(),
        np.column_stack([X, np.full(len(X), 0.1)]),
        mixem.Sample(X, weight=(ROW > 5000) / 7000),
        mixem.Sample(X, label=np.where(ROW > 11_900, LABELS, -1)),
        mixem.Sample(X, label=np.where(ROW % 9, -1, LABELS), stratified=True),
        mixem.Sample(X[:, 0], upper=X[:, 0] + (ROW % 9 == 0)),
        mixem.Sample(np.floor(X[:, 0]), upper=np.floor(X[:, 0]) + 1),
        mixem.Sample(X[:, 0], window=(X.min(), np.inf)),
    ],
    ids="float32 offset gaps constant weights labels strata censored bins window".split(),  # noqa: SIM905
)
def test_every_kind_of_sample(data):
    k = 3 if np.shape(getattr(data, "x", data))[1] > 1 else 2
    assert_equal_fits(data, None, 1e-6, k=k, tol=1e-10)


def test_a_repeated_column_gets_the_same_floor():
    x = np.column_stack([X, X[:, 0]])
    fit = assert_equal_fits(x, None, 1e-7, k=3, n_init=1, method="em", tol=0, max_iter=5)
    assert "linearly dependent" in fit.message


def test_huge_data_start_from_a_subsample_even_with_labels_or_one_start():
    x, labels = TRUTH.sample(300_000, 1)
    sample = mixem.Sample(x, label=np.where(np.arange(len(x)) % 10_000, -1, (labels + 1) % 3))
    fit = assert_equal_fits(sample)
    np.testing.assert_allclose(fit.model.params["mean"][[1, 2, 0]], TRUTH.params["mean"], atol=0.05)
    assert_equal_fits(x, k=3, n_init=1)


def test_incremental_em_and_the_kd_tree():
    x = X[X[:, 0].argsort()]
    fit = mixem.fit(in_chunks(x), init=TRUTH, method="incremental")
    assert fit.log_likelihood == pytest.approx(mixem.fit(x, init=TRUTH).log_likelihood, abs=1e-4)
    assert_equal_fits(x, None, 1e-6, init=TRUTH, method=mixem.solvers.KdTree(leaves=300))


def test_levels_that_come_late():
    words = np.where(ROW > 11_000, "a", np.where(LABELS > 0, "b", "c"))
    frame = pd.DataFrame({"x": X[:, 0], "word": words})
    parts = [frame[a : a + 5000].astype({"word": "category"}) for a in (0, 5000, 10_000)]
    parts[1] = parts[1][["word", "x"]]
    family = mixem.Independent([("x", mixem.Normal()), ("word", mixem.Categorical())])
    whole = frame.astype({"word": "category"})
    fit = assert_equal_fits(whole, mixem.Chunks(parts), 1e-6, family=family, k=2)
    assert fit.model.levels == (None, ("a", "b", "c"))


def test_files_maps_and_the_command_line(run, tmp_path, monkeypatch):
    monkeypatch.setattr(text, "_BLOCK", 1 << 17)
    monkeypatch.setattr(binary, "_ENTRIES_AT_ONCE", 9000)
    monkeypatch.setattr(chunking, "_ENTRIES_AT_ONCE", 9000)
    monkeypatch.setattr(chunking, "_LARGE_MAP", 1000)
    frame = pd.DataFrame({"a": X[:, 0], "b": X[:, 1], "w": ROW % 3 + 1.0})
    frame.to_csv("all.csv", index=False)
    frame[:7000].to_parquet("0.parquet")
    frame[7000:].to_parquet("1.parquet")
    np.save("x.npy", X)
    sample = mixem.Sample(frame[["a", "b"]], weight=frame.w)
    for source in ("all.csv", ["0.parquet", tmp_path / "1.parquet"], [frame[:9], frame[9:]]):
        fit = assert_equal_fits(sample, mixem.Chunks(source, weight="w"), k=3)
        assert fit.model.columns == ("a", "b")
    report = json.loads(run("fit all.csv -k 3 --weight w --chunked --json")[1])
    assert report["log_likelihood"] == pytest.approx(fit.log_likelihood, rel=1e-12)
    assert json.loads(run("fit all.csv -k 2-3 --weight w --chunked --json")[1])["k"] == 3
    assert_equal_fits(X, "x.npy", k=3)
    mapped = np.load("x.npy", "r")
    fit = mixem.fit(mapped, k=3)
    assert fit._data._source is not None
    assert_models_close(fit.model, mixem.fit(X, k=3).model, 1e-9)
    np.testing.assert_array_equal(fit.model.predict(mapped), fit.model.predict(X))
    np.testing.assert_array_equal(fit.model.posterior("x.npy"), fit.model.posterior(X))
    assert "cannot be a pipe" in run("fit - -k 2 --chunked")[2]


def test_only_one_chunk_is_held_and_its_buffer_may_be_used_again():
    buffer = np.empty((20_000, 2))

    def chunks():
        for seed in range(25):
            buffer[:] = X[np.random.default_rng(seed).integers(0, len(X), len(buffer))]
            yield buffer

    whole = np.concatenate([chunk.copy() for chunk in chunks()])
    tracemalloc.start()
    fit = mixem.fit(chunks, k=3)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < whole.nbytes / 3
    assert_models_close(fit.model, mixem.fit(whole, k=3).model, 1e-9)


def test_few_rows():
    assert_equal_fits(FAITHFUL, in_chunks(FAITHFUL, [0, 100, None]), k=3)


def test_inference_selection_and_pickles():
    fit, whole = mixem.fit(in_chunks(X), k=3), mixem.fit(X, k=3)
    errors = mixem.standard_errors(fit)["mean"]
    np.testing.assert_allclose(errors, mixem.standard_errors(whole)["mean"], 1e-5)
    assert mixem.convergence_rate(fit).rate == pytest.approx(
        mixem.convergence_rate(whole).rate, 1e-4
    )
    assert mixem.select(in_chunks(X), k=[2, 3]).best.model == fit.model
    for call in (
        mixem.bootstrap,
        mixem.plot.components,
        lambda f: mixem.standard_errors(f, method="empirical"),
    ):
        with pytest.raises(ValueError, match="all rows in memory"):
            call(fit)
    restored = pickle.loads(pickle.dumps(fit))
    assert restored.summary() == fit.summary()
    with pytest.raises(ValueError, match="are gone"):
        mixem.standard_errors(restored)


def changed(row, value):
    x = np.abs(X)
    x[row, 1] = value
    return in_chunks(x)


def fresh():
    return (np.random.default_rng().normal(size=(5000, 2)) for _ in range(2))


@pytest.mark.parametrize(
    ("data", "options", "words"),
    [
        (changed(5003, np.inf), {}, "in chunk 5: x must be finite, but row 2, column 1"),
        (changed(0, np.inf), {}, "in chunk 0: x must be finite"),
        (changed(702, 0), {"family": mixem.Gamma()}, "in chunk 3: .* row 2, column 1 is 0"),
        (changed(slice(None), np.nan), {}, "no observed value in column 1"),
        (in_chunks(X * 0 + (ROW[:, None] > 700)), {}, "only 2 distinct rows"),
        (in_chunks(mixem.Sample(X, weight=0 * ROW)), {}, "every weight is zero"),
        (in_chunks(mixem.Sample(X, label=ROW // 3000)), {}, "below k=3, but one is 3"),
        (lambda: iter([]), {}, "no rows"),
        (lambda: [X, X[:, :1]], {}, "in chunk 1: the first chunk has 2 columns"),
        (lambda: [X, mixem.Sample(X, weight=ROW)], {}, "in chunk 1: .* other fields"),
        (lambda: [X, [["a", 1], [2, 1]]], {}, "in chunk 1: x must hold real numbers"),
        (fresh, {}, "the same on every pass"),
        (iter([X]), {}, "only once"),
        (in_chunks(X), {"init": LABELS}, "a partition as init needs all rows"),
        (in_chunks(X), {"method": "scoring"}, "'scoring' needs all rows"),
        (in_chunks(X), {"method": "sparse"}, "'sparse' needs all rows in memory"),
        (mixem.Chunks([X], weight="w"), {}, "weight is 'w', which is no column"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_faults_are_named(data, options, words):
    with pytest.raises(ValueError, match=words):
        mixem.fit(data, k=3, **options)


@pytest.mark.parametrize("flag", [np.nan, 2])
def test_a_column_of_strata_holds_only_ones_and_zeros(flag):
    table = np.array([[1, 0, 1], [2, 0, 0], [8, 1, flag], [9, 1, 0]])
    with pytest.raises(ValueError, match="stratified must hold only 1 and 0"):
        mixem.fit(mixem.Chunks(table, label=1, stratified=2))


def test_a_function_that_returns_an_array_gives_one_chunk():
    x = mixem.datasets.faithful().x
    model = mixem.fit(lambda: x, k=2).model
    np.testing.assert_allclose(model.weights, mixem.fit(x, k=2).model.weights)
    with pytest.raises(ValueError, match="in memory"):
        model.impute(lambda: x)


def test_single_rows_are_not_taken_for_chunks_of_one_column():
    x = np.random.default_rng(0).normal(size=(300, 3))
    for source in (lambda: iter(x), mixem.Chunks(x.tolist()), zip(*x.T, strict=True)):
        with pytest.raises(ValueError, match="look like single rows, each of 3 numbers"):
            mixem.fit(source, k=1, method="scalable")
    online = mixem.OnlineMixture(k=1)
    with pytest.raises(ValueError, match="look like single rows"):
        list(map(online.partial_fit, x))
    for source in (lambda: iter(x[:, :, None]), lambda: iter(x.T)):
        np.testing.assert_allclose(mixem.fit(source, k=1).model.params["mean"], [[x.mean()]])


def test_notes_that_arise_in_reading_are_given_once(run):
    values = np.random.default_rng(0).normal(size=500)
    text = "row,a\n" + "".join(f"{i + 7},{value}\n" for i, value in enumerate(values)) + ",\n"
    code, _, errors = run("fit data.csv -k 1 --chunked", text)
    assert (code, errors.count("counts up by one"), errors.count("all empty")) == (0, 1, 1)
    with pytest.warns(UserWarning, match="counts up by one|all empty") as caught:
        mixem.fit("data.csv", k=1)
    assert len(caught) == 2


def test_a_parquet_file_has_the_types_of_its_frame(tmp_path):
    rng, path = np.random.default_rng(0), tmp_path / "frame.parquet"
    answers = pd.Categorical(rng.choice(["yes", "no"], 20_000, p=[0.8, 0.2]), ["yes", "no"])
    frame = pd.DataFrame({"a": rng.normal(size=20_000), "answer": answers})
    frame["high"] = (frame.a > 1).astype("boolean").mask(frame.index % 9 == 0)
    frame.to_parquet(path, row_group_size=3000)
    family = mixem.Independent([(0, mixem.Normal()), ([1, 2], mixem.Bernoulli())])
    model = assert_equal_fits(frame, path, family=family, k=1).model
    assert model.levels == (None, ("yes", "no"), None)
    np.testing.assert_allclose(model.params["p"], [[(answers == "no").mean(), frame.high.mean()]])
    np.testing.assert_allclose(model.logpdf(path), model.logpdf(frame))

"""Each column of a matrix as a data set."""

import pickle
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pandas as pd
import pytest
from batches import (
    COUNTS,
    DEPTH,
    GROUP,
    INTERCEPTS,
    IS_ON,
    KNOWN,
    LEVEL,
    NAMES,
    ROWS,
    VALUES,
    assert_as_alone,
    assert_same_table,
    quiet_many,
)
from cases import Laplace
from hypothesis import given
from hypothesis import strategies as st
from reference import quiet
from scipy import sparse

import mixem
from mixem import Columns, Poisson, Sample
from mixem.data import by_column, column_readers
from mixem.data.sets import as_data_sets
from mixem.fitting import blocks

EXPECTED = mixem.fit_many([Sample(x, exposure=DEPTH) for x in COUNTS.T], Poisson(), 2)


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    """Three columns to a block, and panels whose edges differ from the blocks'."""
    monkeypatch.setattr(by_column, "_BLOCK_ENTRIES", 3 * ROWS)
    monkeypatch.setattr(column_readers, "_PANEL_ENTRIES", 130)


def samples_of(matrix, **fields):
    def column(values, j):
        return values[:, j] if np.shape(values) == matrix.shape else values

    return [
        Sample(x, **{n: v if n == "window" else column(v, j) for n, v in fields.items()})
        for j, x in enumerate(matrix.T)
    ]


def dask_array(matrix):
    return pytest.importorskip("dask.array").from_array(matrix, chunks=(50, 2), asarray=False)


FORMS = {
    "array": np.array, "fortran": np.asfortranarray, "list": np.ndarray.tolist,
    "csr": sparse.csr_matrix, "csc": sparse.csc_array, "coo": sparse.coo_array,
    "lil": sparse.lil_array, "frame": pd.DataFrame,
    "mixed frame": lambda x: pd.DataFrame(x).astype({0: float, 1: "Int64"}),
    "sparse frame": lambda x: pd.DataFrame(x).astype(pd.SparseDtype(int, 0)),
    "dask": dask_array,
}  # fmt: skip


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_matrix_gives_the_fits_of_its_dense_columns(form):
    columns = Columns(FORMS[form](COUNTS), exposure=DEPTH)
    fits = mixem.fit_many(columns, Poisson(), 2)
    assert_same_table(fits.table, EXPECTED.table)
    for method in ("predict", "posterior", "logpdf"):
        expected = np.stack(getattr(EXPECTED, method)(), axis=1)
        np.testing.assert_array_equal(getattr(fits, method)(), expected)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(fits)).predict(), fits.predict())


@given(
    st.lists(st.tuples(st.integers(0, 5), st.integers(0, 7), st.integers(0, 3)), max_size=200),
    st.sampled_from(["coo", "csr", "csc"]),
    st.permutations(range(8)),
)
def test_duplicates_explicit_zeros_and_unsorted_entries_are_read_as_scipy_does(
    entries, kind, order
):
    rows, columns, values = np.array(entries, int).reshape(-1, 3).T
    dense = np.zeros((6, 8))
    np.add.at(dense, (rows, columns), values)
    matrix = sparse.coo_array((values, (rows, columns)), (6, 8))
    if kind != "coo":  # built by hand, since a conversion would sum the duplicates
        major, minor, count = (rows, columns, 6) if kind == "csr" else (columns, rows, 8)
        by_major = major.argsort(kind="stable")
        pointers = major[by_major].searchsorted(np.arange(count + 1))
        parts = values[by_major], minor[by_major], pointers
        matrix = getattr(sparse, f"{kind}_array")(parts, (6, 8))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(column_readers, "_PANEL_ENTRIES", 7)
        data = as_data_sets(Columns(matrix), None).take(np.array(order))
        for each in (data, data.portable(0, 8)):
            np.testing.assert_array_equal(each.part(0, 8).sample.x[:, 0], dense.T[order].ravel())
    assert matrix.nnz == len(entries)


TRIALS = COUNTS + np.arange(ROWS)[:, None] % 5 + np.arange(7)
TIMES = np.exp(VALUES / 3)
SITE = pd.DataFrame({"site": np.array(["a", "b", "c"])[GROUP % 3], "depth": DEPTH})
SETTINGS = {
    "normal": (VALUES, {}, {}),
    "single": (VALUES.astype(np.float32), {}, {"family": mixem.StudentT()}),
    "exposure": (COUNTS, {"exposure": DEPTH}, {"family": mixem.NegativeBinomial()}),
    "rounded": (COUNTS * (1 + 1e-12), {}, {"family": [mixem.PointMass(0), Poisson()]}),
    "trials": (COUNTS, {"trials": TRIALS, "weight": 1.0 + IS_ON}, {"family": mixem.Binomial()}),
    "upper": (TIMES, {"upper": np.where(TIMES > 6, np.inf, TIMES)}, {"family": mixem.Weibull()}),
    "shared upper": (TIMES, {"upper": np.full(ROWS, 99.0)}, {"max_iter": 5}),
    "window": (TIMES, {"window": (DEPTH / 100, 99)}, {"family": mixem.Gamma()}),
    "noise": (VALUES, {"error_variance": DEPTH / 9}, {}),
    "design": (VALUES, {"covariates": SITE}, {"family": mixem.Regression()}),
    "concomitants": (VALUES, {"concomitants": DEPTH}, {}),
    "groups": (VALUES, {"group": GROUP.astype(str)}, {}),
    "labels": (VALUES, {"label": np.where(GROUP, -1, IS_ON[:, 0])}, {}),
    "chain": (VALUES, {"sequence": GROUP // 4}, {"latent": mixem.Markov()}),
    "own family": (VALUES, {}, {"family": Laplace(), "n_init": 1}),
}


@pytest.mark.parametrize("name", SETTINGS)
def test_each_column_gets_the_bits_that_it_gets_alone(name):
    matrix, fields, options = SETTINGS[name]
    fits = quiet_many(Columns(matrix, **fields), k=2, **options)
    samples = samples_of(matrix, **fields)
    assert_as_alone(fits, samples, partial(mixem.fit, k=2, **options))
    np.testing.assert_array_equal(fits.logpdf()[:, 4], fits[4].model.logpdf(samples[4]))


@pytest.mark.parametrize("family", [mixem.Normal(), mixem.NegativeBinomial(), mixem.StudentT()])
def test_bad_columns_get_their_own_status_and_leave_the_others_alone(family):
    matrix = COUNTS + 0.0
    matrix[:, 0], matrix[:, 2], matrix[:, 4], matrix[5, 6] = np.nan, 0, 3, np.nan
    with pytest.warns() as caught:
        fits = mixem.fit_many(Columns(sparse.csr_array(matrix), keys=NAMES), family, 2)
    assert "3 of 7 data sets could not be fitted, first set 'g'" in str(caught[0].message)
    assert_as_alone(fits, samples_of(matrix), partial(mixem.fit, family=family, k=2))
    assert (fits.predict()[:, [0, 2, 4]] == -1).all()


def test_missing_values_in_one_column_change_no_bit_of_the_others():
    matrix = TIMES.copy()
    matrix[::7, 1] = matrix[:, 3] = np.nan
    fits = quiet_many(Columns(matrix), mixem.Gamma(), 2)
    assert_as_alone(fits, matrix.T, partial(mixem.fit, family=mixem.Gamma(), k=2))
    chosen = quiet(mixem.select_many, Columns(matrix), mixem.Gamma(), [1, 2, 3])
    for j in (0, 1, 2):
        alone = quiet(mixem.select, matrix[:, j], mixem.Gamma(), [1, 2, 3])
        np.testing.assert_array_equal(chosen.scores[j], alone.table["score"])


def test_the_levels_of_a_categorical_are_those_of_all_columns():
    matrix = np.minimum(COUNTS, [2, 2, 2, 2, 2, 4, 3])
    fits = quiet_many(Columns(matrix, group=GROUP), mixem.Categorical(), 2)
    expected = quiet_many(samples_of(matrix, group=GROUP), mixem.Categorical(), 2)
    assert_same_table(fits.table, expected.table)


def test_doubts_and_outliers_are_found_in_any_block():
    angles = VALUES / 3
    angles[:, 5] *= 57
    with pytest.warns(UserWarning, match="in 1 of 7 data sets, first set 5: VonMises"):
        mixem.fit_many(Columns(angles), mixem.VonMises(), 1)
    angles[9, 5] = 1e4
    with pytest.warns(UserWarning, match="first set 5: row 9 lies far"):
        mixem.fit_many(Columns(angles), k=1)


def test_state_spaces_and_mixed_models():
    matrix = VALUES + GROUP[:, None]
    matrix[:, 3] = np.nan
    fits = quiet_many(Columns(sparse.coo_array(matrix)), init=LEVEL, fixed=KNOWN)
    assert_as_alone(fits, matrix.T, partial(mixem.fit_state_space, init=LEVEL, fixed=KNOWN))
    with ThreadPoolExecutor(2) as pool:
        fits = quiet_many(Columns(matrix, group=GROUP), init=INTERCEPTS, executor=pool)
    assert_as_alone(
        fits, samples_of(matrix, group=GROUP), partial(mixem.fit_mixed, init=INTERCEPTS)
    )


@pytest.mark.parametrize("criterion", ["bic", "held-out"])
def test_a_selection_is_that_of_the_dense_columns(criterion):
    matrix = np.where(np.arange(7) % 2, COUNTS, COUNTS[::-1] > 0)
    select = partial(quiet, mixem.select_many, candidates=Poisson(), criterion=criterion, k=[1, 2])
    found = select(Columns(sparse.csr_array(matrix), exposure=DEPTH))
    expected = select(samples_of(matrix, exposure=DEPTH))
    np.testing.assert_array_equal(found.scores, expected.scores)
    assert set(found.k) == {1, 2}
    assert found[5].best.model == expected[5].best.model


def test_a_partition_is_a_matrix_or_is_shared():
    columns = Columns(VALUES, keys=NAMES)
    reordered = pd.DataFrame(IS_ON, columns=NAMES).sort_index(axis=1)
    for init, starts in [
        (sparse.csr_array(IS_ON), IS_ON.T), (reordered, IS_ON.T), (GROUP % 2, [GROUP % 2] * 7),
    ]:  # fmt: skip
        assert_as_alone(quiet_many(columns, init=init), VALUES.T, mixem.fit, starts)
    with ThreadPoolExecutor(2) as pool:
        fits = quiet_many(columns, init=IS_ON * (np.arange(7) > 0), executor=pool)
    assert "init gives no rows to component 1" in fits[0].message
    assert fits[6].model == mixem.fit(VALUES[:, 6], init=IS_ON[:, 6]).model
    with pytest.raises(ValueError, match=r"in column 'b': init must hold component numbers"):
        mixem.fit_many(columns, init=IS_ON - (np.arange(7) == 5) * 1)
    with pytest.raises(ValueError, match=r"the matrix's shape \(120, 7\)"):
        mixem.fit_many(columns, init=IS_ON.T)
    with pytest.raises(ValueError, match="init has nothing for the key 'g'"):
        mixem.fit_many(columns, init=reordered.iloc[:, :6])


def test_a_checkpoint_goes_on_with_the_next_block(tmp_path, monkeypatch, capsys):
    options = {"family": Poisson(), "k": 2, "checkpoint": tmp_path / "state"}
    columns = Columns(sparse.csr_array(COUNTS), exposure=DEPTH)
    stopped = quiet_many(columns, callback=lambda fits: fits.keys[0] > 0, **options)
    assert stopped.converged.tolist() == [True] * 3 + [False] * 4
    sizes, estimate = [], blocks.estimate
    monkeypatch.setattr(blocks, "estimate", lambda b, *a: sizes.append(b.count) or estimate(b, *a))
    assert_same_table(mixem.fit_many(columns, progress=True, **options).table, EXPECTED.table)
    assert sizes == [3, 1]
    assert "3/7" in capsys.readouterr().err
    with pytest.raises(ValueError, match="differs in its data"):
        mixem.fit_many(Columns(COUNTS + (np.arange(7) == 6), exposure=DEPTH), **options)


def test_predictions_are_matched_by_key():
    frame = pd.DataFrame(VALUES, columns=NAMES)
    fits = mixem.fit_many(Columns(frame), k=2)
    labels = fits.predict()
    np.testing.assert_array_equal(fits.predict(Columns(frame[["a", "f"]])), labels[:, [6, 1]])
    np.testing.assert_array_equal(fits.predict(Columns(VALUES[:9])), labels[:9])
    np.testing.assert_array_equal(fits.predict({"f": VALUES[:, 1]})[0], labels[:, 1])
    with pytest.raises(ValueError, match="no model was fitted for the key 'new'"):
        fits.predict(Columns(frame.rename(columns={"c": "new"})))
    with pytest.raises(ValueError, match="there are 7 models, but 2 data sets"):
        fits.predict(Columns(VALUES[:, :2]))
    backwards = mixem.fit_many(Columns(VALUES[:, ::-1], keys=range(6, -1, -1)), k=2)
    np.testing.assert_array_equal(backwards.predict(Columns(VALUES)), labels)


def test_a_table_as_a_field_is_matched_by_its_column_names():
    trials = pd.DataFrame(TRIALS, columns=NAMES).sort_index(axis=1)
    named = Columns(pd.DataFrame(COUNTS, columns=NAMES), trials=trials)
    np.testing.assert_array_equal(
        *(
            mixem.fit_many(each, mixem.Binomial(), 2).log_likelihood
            for each in (named, Columns(COUNTS, trials=sparse.csr_array(TRIALS)))
        )
    )


@pytest.mark.parametrize(
    ("matrix", "options", "message"),
    [
        (pd.DataFrame(COUNTS, columns=list("abcdecg")), {}, "2 columns have the key 'c'"),
        (COUNTS, {"keys": NAMES[1:]}, "one key for each of the 7 columns"),
        (COUNTS[:, 0], {}, r"shape \(rows, columns\), not \(120,\)"),
        (COUNTS[:, :0], {}, "must have rows and columns"),
        (sparse.csr_array(COUNTS * 1j), {}, "real numbers"),
        (pd.DataFrame({"a": pd.Categorical(NAMES)}), {}, "column 'a' is categorical"),
        (pd.DataFrame({"a": range(7), "b": NAMES}), {}, "column 'b' is categorical"),
        (COUNTS, {"exposure": COUNTS.T}, r"or the matrix's shape \(120, 7\), not shape \(7, 120"),
        (COUNTS, {"exposure": -DEPTH}, "exposure must be finite and not negative, but row 0"),
        (COUNTS, {"keys": NAMES, "weight": 3 - np.arange(7) + 0 * COUNTS}, "in column 'c': weight"),
        (COUNTS, {"window": (0, 25)}, r"in column \d: x must lie in the window"),
        (COUNTS, {"exposures": DEPTH}, "no field 'exposures'"),
    ],
)
def test_bad_input_is_refused_with_its_cause(matrix, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        Columns(matrix, **options)


def test_calls_that_do_not_go_with_it_say_what_does():
    with pytest.raises(TypeError, match="fit_many and select_many take it"):
        mixem.fit(Columns(VALUES), k=2)
    with pytest.raises(ValueError, match="by is for a long table"):
        mixem.fit_many(Columns(VALUES), k=2, by=GROUP)
    with pytest.raises(TypeError, match=r"mixem\.Columns"):
        mixem.fit_many(sparse.csr_array(COUNTS), k=2)


@pytest.mark.parametrize("kind", ["csc", "csr", "coo"])
def test_memory_does_not_grow_with_the_columns(kind, monkeypatch):
    monkeypatch.setattr(by_column, "_BLOCK_ENTRIES", 20_000)
    monkeypatch.setattr(column_readers, "_PANEL_ENTRIES", 10_000)
    block = sparse.csc_array(np.random.default_rng(0).poisson(0.4, (5000, 20)))

    def peak(copies):
        matrix = sparse.hstack([block] * copies).asformat(kind)
        tracemalloc.start()
        try:
            quiet_many(Columns(matrix, exposure=np.ones(5000)), Poisson(), 1)
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    # The larger matrix takes 4 MB, and 8 MB when dense.
    assert peak(10) < peak(1) + 300_000

"""Batches on the command line."""

import contextlib
import csv
import gzip
import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from batches import (
    COUNTS,
    DEPTH,
    GROUP,
    INTERCEPTS,
    KNOWN,
    LEVEL,
    NAMES,
    ROWS,
    SELECTABLE,
    VALUES,
    assert_same_table,
    quiet_many,
)
from reference import quiet
from scipy import io as scipy_io
from scipy import sparse

import mixem
from mixem import Columns

GENES = mixem.fit_many(Columns(COUNTS, keys=NAMES, exposure=DEPTH), mixem.Poisson(), 2)
CELLS = pd.DataFrame({"barcode": [f"c{i}" for i in range(ROWS)], "depth": DEPTH})
FIT = "--each-column -k 2 --family poisson --exposure depth"
MATRIX = "--keys genes.tsv --given cells.csv"
LONG = pd.DataFrame({
    "site": np.tile(["007", "=1+1", "7"], 2 * ROWS),
    "n": np.tile([2**53 + 1] * 3 + [5] * 3, ROWS),
    "x": SELECTABLE[:, [0, 1, 3, 4, 5, 6]].ravel(),
})  # fmt: skip


def typed(cells):
    """Older versions of pandas would lose the last digit of a number."""
    for kind in (int, float):
        with contextlib.suppress(ValueError):
            return [*map(kind, cells)]
    return cells


@pytest.fixture
def command(run):
    """Runs a command that must succeed, beside the matrix in several files, and gives its table."""
    counts = sparse.coo_matrix(COUNTS)
    scipy_io.mmwrite("counts.mtx", counts)
    scipy_io.mmwrite("turned.mtx", counts.T)
    Path("counts.mtx.gz").write_bytes(gzip.compress(Path("counts.mtx").read_bytes()))
    sparse.save_npz("counts.npz", counts.tocsr())
    np.save("counts.npy", COUNTS)
    pd.DataFrame(COUNTS, columns=NAMES).join(CELLS).to_csv("wide.csv", index=False)
    CELLS.to_csv("cells.csv", index=False)
    LONG.to_csv("long.csv", index=False)
    Path("genes.tsv").write_text("".join(f"{name}\tGene Expression\r\n" for name in NAMES))

    def command(words):
        code, out, err = run(words)
        assert code == 0, err
        if "--json" in words:
            return [json.loads(line) for line in out.splitlines()]
        header, *rows = csv.reader(io.StringIO(out))
        return pd.DataFrame(dict(zip(header, map(typed, zip(*rows, strict=True)), strict=True)))

    return command


@pytest.mark.parametrize(
    "source",
    [
        f"counts.mtx {MATRIX}", f"counts.mtx.gz {MATRIX}", f"counts.npz {MATRIX}", "wide.csv",
        f"turned.mtx --transpose {MATRIX}", f"counts.npy {MATRIX}",
    ],
)  # fmt: skip
def test_each_column_is_fitted_saved_and_predicted(command, source):
    table = command(f"fit {source} {FIT} --save-models genes.json")
    assert_same_table(table.iloc[:, :-1], GENES.table)
    assert_same_table(mixem.load("genes.json").table, GENES.table)
    labels = command(f"predict genes.json {source} --each-column --exposure depth")
    assert (list(labels), labels.values.tolist()) == (NAMES, GENES.predict().tolist())


def test_a_sparse_file_stays_sparse(command, monkeypatch):
    from mixem.data import by_column

    kinds, reader = [], by_column.column_reader
    monkeypatch.setattr(by_column, "column_reader", lambda m, n: kinds.append(m) or reader(m, n))
    for name in ("counts.mtx.gz", "counts.npz"):
        command(f"fit {name} {FIT} {MATRIX}")
    assert [sparse.issparse(matrix) for matrix in kinds] == [True, True]


def test_some_columns_and_other_values_are_predicted(command):
    mixem.save(GENES, "genes.json")
    flags = f"counts.npz --each-column {MATRIX} --exposure depth --columns a,f --value"
    for value, expected in (
        ("log_density", GENES.logpdf()),
        ("posterior_1", GENES.posterior()[..., 1]),
    ):
        found = command(f"predict genes.json {flags} {value}")
        assert (list(found), found.values.tolist()) == (["a", "f"], expected[:, [6, 1]].tolist())


def test_trials_are_a_number_or_a_matrix_and_events_are_shared(command):
    trials = COUNTS + GROUP[:, None]
    sparse.save_npz("trials.npz", sparse.csc_array(trials))
    for flag, given in ("trials.npz", trials), ("50", 50):
        table = command(f"fit counts.mtx --each-column -k 2 --family binomial --trials {flag}")
        expected = quiet_many(Columns(COUNTS, trials=given), mixem.Binomial(), 2)
        assert_same_table(table.iloc[:, :-1], expected.table)
    times = np.exp(VALUES[:, :2] / 3)
    pd.DataFrame(times, columns=["a", "b"]).assign(died=GROUP > 0).to_csv("t.csv", index=False)
    table = command("fit t.csv --each-column -k 1 --family weibull --event died")
    for j, x in enumerate(times.T):
        alone = mixem.fit(mixem.Sample(x, upper=np.where(GROUP > 0, x, np.inf)), mixem.Weibull(), 1)
        assert table.log_likelihood[j] == alone.log_likelihood


def test_standard_errors_and_boundaries_of_a_batch(command):
    words = f"fit wide.csv {FIT} --standard-errors --boundaries --at-exposure 3"
    table, lines = command(words), command(f"{words} --json")
    for j in (0, 6):
        errors, cuts = mixem.standard_errors(GENES[j]), GENES[j].model.boundaries(exposure=3)
        assert table["se_rate[1,0]"][j] == pytest.approx(errors["rate"][1, 0])
        assert lines[j]["standard_errors"]["weights"] == pytest.approx(errors["weights"])
        assert [table["boundary[0]"][j]] == lines[j]["boundaries"] == cuts.tolist()
    alone = "fit wide.csv --columns a -k 2 --family poisson --exposure depth"
    assert command(f"{alone} --boundaries --at-exposure 3 --json")[0]["boundaries"] == cuts.tolist()


def test_several_key_columns_and_a_k_for_each_set(command):
    words = "fit long.csv --by site,n -k 1-3 --standard-errors --boundaries"
    table = command(f"{words} --save-models sites.json")
    chosen = quiet(mixem.select_many, LONG, k=[1, 2, 3], by=["site", "n"])
    assert list(table)[:7] == ["site", "key_n", "k", "status", "log_likelihood", "bic", "message"]
    assert table.site.tolist() == ["007", "007", "7", "7", "'=1+1", "'=1+1"]
    assert table.key_n.tolist() == [5, 2**53 + 1] * 3
    np.testing.assert_array_equal(table["mean[2,0]"], chosen.table["mean[2,0]"])
    for row, selection in zip(table.to_dict("records"), chosen, strict=True):
        best, last = selection.best, selection.best.model.k - 1
        expected = quiet(mixem.standard_errors, best)["mean"][last, 0]
        assert row[f"se_mean[{last},0]"] == pytest.approx(expected)
        cuts = [value for name, value in row.items() if "boundary" in name and value == value]
        assert cuts == best.model.boundaries().tolist()
    assert command(f"{words} --json")[1]["key"] == ["007", str(2**53 + 1)]

    rows = command("predict sites.json long.csv --by n,site")
    assert list(rows)[:4] == ["n", "site", "component", "log_density"]
    np.testing.assert_array_equal(rows.component, chosen.predict())
    np.testing.assert_array_equal(rows.iloc[:, 4:], chosen.posterior())
    # In this file the sites are all numbers, and no set has as many components as some others.
    LONG[5::6].assign(n=2**53 + 1).to_csv("some.csv", index=False)
    LONG[::6].to_csv("one.csv", index=False)
    assert len(command("predict sites.json some.csv --by site,n")) == ROWS
    found = command("predict sites.json one.csv --by site,n")
    np.testing.assert_array_equal(found.iloc[:, 4:], chosen.posterior()[::6])


def test_a_column_whose_name_has_a_comma_is_one_key(command):
    LONG.rename(columns={"site": "a,b"}).to_csv("comma.csv", index=False)
    assert len(command("fit comma.csv --by a,b --columns x -k 1")) == 3


def test_a_saved_batch_is_the_start(command):
    earlier = quiet_many(Columns(COUNTS[::2, ::-1], keys=NAMES[::-1]), mixem.Poisson(), 2)
    mixem.save(earlier, "genes.json")
    flags = "--each-column --exposure depth --init-from genes.json --save-models genes.json"
    expected = mixem.fit_many(Columns(COUNTS, keys=NAMES, exposure=DEPTH), init=earlier)
    assert_same_table(command(f"fit wide.csv {flags}").iloc[:, :-1], expected.table)
    assert_same_table(mixem.load("genes.json").table, expected.table)

    rows = LONG[LONG.site == "7"][["site", "x"]]
    mixem.save(earlier := quiet_many(LONG[["site", "x"]], k=3, by="site"), "sites.json")
    rows.to_csv("some.csv", index=False)
    (line,) = command("fit some.csv --by site --init-from sites.json --json")
    expected = quiet(mixem.fit, rows[["x"]], init=earlier.loc["7"].model)
    assert (line["n_iter"], line["log_likelihood"]) == (expected.n_iter, expected.log_likelihood)
    mixem.save(earlier.loc["7"].model, "one.json")
    (line,) = command("fit some.csv --columns x --init-from one.json --json")
    assert (line["n_iter"], line["log_likelihood"]) == (expected.n_iter, expected.log_likelihood)


def test_state_spaces_and_mixed_models_predict_by_key(command):
    table = pd.DataFrame({"id": np.repeat([3, 10], ROWS), "x": VALUES.T[:2].ravel()})
    table.to_csv("series.csv", index=False)
    mixem.save(fits := quiet_many(table, by="id", init=LEVEL, fixed=KNOWN), "levels.json")
    found = command("predict levels.json series.csv --by id")
    assert found.state_0[ROWS:].tolist() == fits[1].model.smooth(VALUES[:, 1])[0][:, 0].tolist()

    wide = pd.DataFrame(VALUES[:, :2] + GROUP[:, None], columns=["a", "b"])
    mixem.save(fits := quiet_many(Columns(wide, group=GROUP), init=INTERCEPTS), "mixed.json")
    wide.assign(g=GROUP).to_csv("marks.csv", index=False)
    expected = fits[1].model.predict(mixem.Sample(wide.b, group=GROUP))
    found = command("predict mixed.json marks.csv --each-column --group g")
    np.testing.assert_allclose(found.b, expected, rtol=1e-12)


REFUSED = [
    ("fit counts.mtx -k 2", "sparse matrix, which only --each-column reads"),
    ("fit counts.npz -k 2", "sparse matrix, which only --each-column reads"),
    (f"fit counts.mtx {FIT}", "no column 'depth': name its table with --given"),
    (f"fit turned.mtx {FIT} --given cells.csv", "has 120 rows, but each data set has 7: see --tr"),
    (f"fit counts.mtx {FIT} --given cells.csv --keys cells.csv", "for each of the 7 columns"),
    ("fit counts.mtx --each-column -k 2 --given cells.csv", "--given has no use"),
    ("fit counts.mtx --each-column -k 2 --delimiter ;", "has no delimiter to choose"),
    ("fit counts.mtx --each-column -k 2 --columns 7", "has the key '7'"),
    ("fit short.mtx --each-column -k 2", "cannot be read as a Matrix Market file"),
    ("fit short.mtx.gz --each-column -k 2", "short.mtx.gz"),
    ("fit wild.npz --each-column -k 2", "cannot be read as a SciPy sparse matrix"),
    (f"fit wide.csv {FIT} --transpose", "--transpose is for"),
    (f"fit wide.csv {FIT} --by barcode", "not both"),
    (f"fit wide.csv {FIT} --chunked", "takes no --chunked"),
    (f"fit wide.csv {FIT} --save-models wide.csv", "would overwrite an input"),
    (f"fit counts.mtx {FIT} {MATRIX} -o cells.csv", "would overwrite an input"),
    (f"fit wide.csv {FIT} --at-exposure 2", "need --boundaries"),
    ("fit wide.csv -k 2 --boundaries", "needs one column"),
    ("fit wide.csv -k 2 --keys genes.tsv", "--keys needs --each-column"),
    ("fit wide.csv -k 2 --save-models x.json", "-o saves one model"),
    ("fit wide.csv --init-from genes.json", "holds a batch, which needs --by or --each-column"),
    ("fit wide.csv --each-column -k 1-2 --init-from genes.json", "no range of k"),
    ("fit wide.csv --each-column --init-from genes.json", "no model for the key 'depth'"),
    ("fit long.csv -k 1 --by site,year", "no column 'year'"),
    ("predict genes.json wide.csv", "holds a batch, which needs --by or --each-column"),
    ("predict one.json wide.csv --each-column", "holds one model"),
    ("predict genes.json long.csv --by site --columns x", "no model for the key '007'"),
    ("predict genes.json counts.mtx --each-column --value mean", "one of component, log_density"),
    ("predict genes.json turned.mtx --each-column", "there are 7 models, but 120 data sets"),
    ("sample genes.json -n 3", "it holds a batch"),
]


def test_flags_and_files_that_do_not_go_together_are_refused(command, run):
    mixem.save(GENES, "genes.json")
    mixem.save(GENES[0].model, "one.json")
    for name in ("mtx", "mtx.gz"):
        Path(f"short.{name}").write_bytes(Path(f"counts.{name}").read_bytes()[:-200])
    parts = dict(np.load("counts.npz"))
    np.savez("wild.npz", **parts | {"indices": parts["indices"] + 1})
    for words, message in REFUSED:
        code, out, err = run(words)
        assert (code, out) == (2, ""), words
        assert message in err.splitlines()[-1], words

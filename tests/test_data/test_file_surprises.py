"""Rows that are no data, data that look like none, and numbers that are no measurements."""

import gzip
import io
import json
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, note, settings
from hypothesis import strategies as st

from mixem.data.files import open_table, text
from mixem.data.files.base import Format
from mixem.data.files.roles import Reader, Roles

X = (np.random.default_rng(0).normal(size=(60, 2)) * [3, 1] + [23, 50]).round(2)
HEAD = "id,a,b\n"


def rows(form="s{i},{a},{b}", x=X):
    return "".join(form.format(i=i + 1, a=a, b=b) + "\n" for i, (a, b) in enumerate(x))


def row(label, values, digits=2):
    return ",".join([label, *(f"{value:.{digits}f}" for value in values)]) + "\n"


def zipped(**members):
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name.replace("_", "."), content)
    return file.getvalue()


def saved(write, *arguments, **options):
    write(file := io.BytesIO(), *arguments, **options)
    return file.getvalue()


@pytest.fixture(params=[(300, 0), (1 << 23, 1 << 30)], ids=["Arrow in blocks", "NumPy"])
def read(request, tmp_path, monkeypatch):
    """Gives the sample and the notes."""
    monkeypatch.setattr(text, "_BLOCK", request.param[0])
    monkeypatch.setattr(text, "_WORTH_ARROW", request.param[1])

    def read(content, roles=None, **options):
        (tmp_path / "file").write_bytes(content if isinstance(content, bytes) else content.encode())
        table = open_table(tmp_path / "file", Format(**options))
        return Reader(table, roles or Roles()).whole().sample, " | ".join(table.notes)

    return read


BODY, SUMS = rows(), row("Razem", X.sum(0))
STATISTICS = row("Moyenne", X.mean(0), 4) + row("Écart", X.std(0, ddof=1), 4)
THIRDS = "".join(rows(x=part) + row("", part.sum(0)) for part in np.split(X, 3))
FRAME = pd.DataFrame(X, columns=["a", "b"])
LOGGED = rows("2024-01-01 10:{i:02},{a},{b}")
READABLE = {
    "sums": (HEAD + BODY + SUMS, "1 summary row"),
    "unnamed sums": (HEAD + BODY + row("", X.sum(0)), "1 summary row"),
    "rounded sums": (HEAD + BODY + row("合計", X.sum(0), 0), "1 summary row"),
    "one sum": (HEAD + BODY + f"x,,{X[:, 1].sum():.2f}\n", "1 summary row"),
    "mean and deviation": (HEAD + BODY + STATISTICS, "2 summary rows"),
    "a rounded mean": (HEAD + BODY + row("Mean", X.mean(0), 1), "1 summary row"),
    "count first": (HEAD + BODY + "N,60,60\n" + STATISTICS + SUMS, "4 summary rows"),
    "sums after a gap": (HEAD + BODY + ",,\n" + SUMS + ",,\n" * 40, "1 summary row"),
    "sums above a note": (HEAD + BODY + SUMS + "Source: own survey,,\n", "1 line of text"),
    "notes of other widths": (HEAD + BODY + SUMS + "\nNotes\nAs of May, 2020\n", "2 lines of text"),
    "a word among numbers": ("a,b\n" + rows("{a},{b}") + f"Suma,{X[:, 1].sum():.2f}\n", "summary"),
    "subtotals": (HEAD + THIRDS + SUMS, "4 summary rows"),
    "sums in Parquet": (saved(pd.concat([FRAME, FRAME.sum().to_frame().T]).to_parquet), "summary"),
    "wavelengths": ("sample,400.5,410.5\n" + BODY, "read as the header"),
    "wavelengths over an index": (",400,410\n" + rows("{i},{a},{b}"), "read as the header"),
    "numbered labels": (HEAD + rows("# {i},{a},{b}"), "60 rows with a # in front"),
    "some numbered labels": (HEAD + BODY.replace("s1", "# 1"), "11 rows with a #"),
    "a narrow column": (HEAD + BODY.replace("s7,", "########,"), "1 row with a #"),
    "rows commented out": ("a,b\n" + rows("{a},{b}\n# 1,2"), "60 lines of comments"),
    "empty rows": (HEAD + BODY.replace("s7,", ",,\n,,\ns7,") + ",,\n", "3 rows whose cells"),
    "ditto marks": (HEAD + BODY.replace("s7,", '",').replace("s9,", '",'), ""),
    "ditto marks last": ("a,b,site\n" + rows('{a},{b},"').replace('"', "x", 2), ""),
    "two ditto marks": ("u,v,a,b\n" + rows("x,y,{a},{b}").replace("x,y", '","', 9), ""),
    "reordered row names": ("a b\n" + rows("{i} {a} {b}").replace("\n7 ", "\n707 "), "row labels"),
    "a preamble": ("Serial,4711\nRate,10\nSite,North\n\ntime,a,b\n" + LOGGED, "skipped 3 lines"),
    "a padded preamble": ("Serial,4711,\nRate,10,\ntime,a,b\n" + LOGGED, "skipped 2 lines"),
    "a long preamble": ("".join(f"key{i}: {i}\n" for i in range(90)) + HEAD + BODY, "90 lines"),
    "a preamble of two columns": ("Serial,4711\nRate,10\n\na,b\n" + rows("{a},{b}"), "2 lines"),
    "a preamble without a gap": ("Serial,4711\nRate,10\na,b\n" + rows("{a},{b}"), "2 lines"),
    "units": (HEAD + ",mm,kg/m3\n" + BODY, "skipped line 2"),
    "units and methods": (HEAD + "TS,°C,%\n,Avg,Avg\n" + BODY, "skipped 2 lines"),
    "percent and dollars": (HEAD + rows("s{i},{a}%,${b}"), "without their % and $"),
    "euros": ("a;b\n" + rows("{a} €;{b} %").replace(".", ","), "without their € and %"),
    "zip": (zipped(table_csv=HEAD + BODY, README_txt="Read me", _hidden_csv=""), ""),
    "npz": (saved(np.savez_compressed, x=FRAME.to_records(index=False)), ""),
}


@pytest.mark.parametrize("name", READABLE)
def test_the_clean_rows_with_a_note(read, name):
    content, words = READABLE[name]
    sample, notes = read(content)
    np.testing.assert_array_equal(sample.x, X)
    assert words in notes
    assert "wavelengths" in name or sample.columns == ("a", "b")


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (HEAD + BODY + "Mean,1,2\nSD,3,4\n", "line 62: remove this row, which is the 'Mean'"),
        (HEAD + BODY + "Total,1,2\nSource: own survey,,\n", "line 62: remove this row"),
        ("400.5,410.5\n" + rows("{a},{b}"), "--header 1 if they are names"),
        (HEAD + BODY.replace(str(X[5, 0]), "########"), "widen that column"),
        (HEAD + BODY.replace(str(X[5, 0]), '"'), "ditto mark"),
        (HEAD + BODY.replace("s7,", '"big,').replace("s9,", 'small",'), "line 8: a quotation mark"),
        (HEAD + rows("s{i},{a}%,{b}") + "x,0.5,1\n", "'0.5' has no sign, where others have %"),
        (HEAD + rows("s{i},${a},{b}") + "x,€5,1\n", "has €, where others have"),
        *(
            (
                f"id{mark}mass\n" + f"s{mark}512\n" * n + f"s{mark}1{dot}200\n",
                f"line {n + 2},.*--dec",
            )
            for mark in ";\t"
            for dot in ".,"
            for n in (20, 1500)
        ),
        (zipped(a_csv=BODY, b_csv=BODY), "members 'a.csv' and 'b.csv': name one with --sheet"),
        (saved(np.savez, x=X, y=X), ".npz archive with members 'x.npy' and 'y.npy'"),
        (zipped(mimetype="application/vnd.oasis.opendocument.spreadsheet"), "OpenDocument"),
        (zipped(), "empty zip"),
    ],
    ids=lambda value: value[:30] if len(value) < 60 and isinstance(value, str) else "",
)
def test_what_is_ambiguous_is_refused(read, content, words):
    with pytest.raises(ValueError, match=words):
        read(content)


def test_a_member_by_name(read):
    np.testing.assert_array_equal(read(saved(np.savez, x=X, y=2 * X), sheet="y")[0].x, 2 * X)


def test_the_numbered_columns_of_pandas_above_some_round_values(read):
    x = np.r_[X[:5], [[20, 50]], X[5:]]
    np.testing.assert_array_equal(read(pd.DataFrame(x).to_csv(index=False))[0].x, x)


def test_a_name_that_spells_a_missing_value(read):
    sample, _ = read("Na\n" + rows("{a}"))
    assert (sample.columns, len(sample)) == (("Na",), 60)
    sample, notes = read("NA\n" + rows("{a}"))
    assert (sample.columns, len(sample), "--header 1" in notes) == (None, 61, True)


def test_a_summary_row_needs_no_weight_or_level(read):
    content = "kind,a,w\n" + rows("k,{a},{i}") + f"all,{X[:, 0].sum():.2f},\n"
    sample, _ = read(content, Roles(categorical=True, weight="w"))
    assert (len(sample), sample.levels[0]) == (60, ("k",))


@pytest.mark.parametrize("step", [1, 0.1, 0.01])
def test_chance_matches_lose_no_rows(read, step):
    rng = np.random.default_rng(1)
    for n, d in rng.integers([4, 1], [80, 4], (60, 2)):
        x = (rng.gamma(2, 2, (n, d)) / step).round() * step
        assert len(read(pd.DataFrame(x.round(2)).add_prefix("x").to_csv())[0]) == n
    assert len(read("dose\n" + "".join(f"{2**i}\n" for i in range(25)))[0]) == 25


@pytest.mark.parametrize(
    ("name", "values", "words"),
    [
        ("ID", np.arange(60)[::-1] ** 2, "'ID' may hold identifiers"),
        ("plot_id", np.arange(60) % 7, "'plot_id' may hold identifiers"),
        ("key", 500 + np.arange(60) ** 2, "'key' may hold identifiers"),
        ("when", 45_000 + np.arange(60) // 2, "'when' may hold a spreadsheet's dates"),
        ("Date", 45_000.5 - np.arange(60), "'Date' may hold a spreadsheet's dates"),
        ("c", np.r_[X[1:, 0], -999], "-999 in column 'c' looks like a code"),
        ("c", np.r_[X[2:, 0], 9998, 9999], "--missing=9999"),
        ("c", np.r_[X[1:, 0], -1], "--missing=-1"),
        ("c", np.r_[X[1:, 0], 9.96921e36], "--missing=9.96921e+36"),
        ("acid", np.arange(60) % 3 - 1, None),
        ("age", np.r_[np.arange(59) % 50 + 40, 99], None),
        ("income", 40_000 + np.arange(60) % 7, None),
    ],
)
def test_columns_and_codes_that_get_a_note(read, name, values, words):
    _, notes = read(FRAME.assign(**{name: values}).to_csv(index=False))
    assert words in notes if words else not notes


def test_missing_values_of_ones_own(read, run):
    expected = np.r_[X, [[np.nan, 50], [21, np.nan]]]
    content = HEAD + BODY + "x,-999.0,50\ny,21,n.d.\n"
    np.testing.assert_array_equal(read(content, missing=["-999", "n.d."])[0].x, expected)
    array = saved(np.save, np.nan_to_num(expected, nan=-99.9).astype(np.float32))
    assert np.isnan(read(array, missing=["-99.9"])[0].x).sum() == 2
    words, _ = read("u\n" + "x\nnone\ny\n" * 30, Roles(categorical=True), missing=["none"])
    assert words.levels == (("x", "y"),)
    with pytest.raises(ValueError, match="column 'a': the cell is missing"):
        read(HEAD + "x,-999.0,50\n" + BODY, Roles(weight="a"), missing=["-999"])
    assert run("fit data.csv -k 1 --missing -999 --missing n.d.", content)[0] == 0


@pytest.mark.parametrize(
    ("content", "count"),
    [
        (" A ,B\n" + rows("{a},{b}\n,\nNA,NA"), 180),
        (HEAD + rows("# {i},{a},{b}") + SUMS + "Source: own survey\n", 60),
    ],
    ids=["other spelling, and empty rows", "numbered labels and a summary"],
)
def test_predict_writes_a_line_for_each_row(run, content, count):
    run("fit data.csv -k 1 -o model.json", HEAD + BODY)
    code, out, _ = run("predict model.json data.csv", content)
    assert (code, len(out.splitlines())) == (0, 1 + count)


def test_predict_keeps_the_empty_cells_of_one_column(run):
    run("fit data.csv -k 1 -o model.json", "a\n" + rows("{a}"))
    out = run("predict model.json data.csv", "a\n1\n\n2\n" + rows("{a}") + "\n3\n")[1]
    assert len(out.splitlines()) == 1 + 65


def test_limits(run):
    assert "over 8 MB" in run("fit data.csv -k 1", "1," * 10_000_000)[2]
    bomb = gzip.compress((HEAD + BODY).encode()) + gzip.compress(b"\n" * (1 << 24)) * 128
    assert "lines without a row" in run("fit data.csv -k 1", bomb)[2]


@pytest.mark.parametrize(
    ("where", "flags", "words", "advises_chunks"),
    [
        ("mixem.cli.data.open_table", "data.csv", "while reading", True),
        ("mixem.cli.data.open_table", "data.csv --by id", "while reading", False),
        ("mixem.fitting.engine.prepare", "data.csv --chunked", "smaller -k", False),
        ("mixem.fitting.engine.prepare", "--example faithful", "smaller -k", False),
    ],
)
def test_the_hint_after_running_out_of_memory(
    run, monkeypatch, where, flags, words, advises_chunks
):
    def fail(*_):
        raise MemoryError

    monkeypatch.setattr(where, fail)
    code, _, err = run(f"fit {flags} -k 2", HEAD + BODY)
    assert (code, words in err, "--chunked" in err) == (2, True, advises_chunks)


def test_a_chunked_fit_leaves_out_the_same_rows(run):
    _, out, err = run("fit data.csv -k 1 --json --chunked", HEAD + BODY + SUMS)
    assert (json.loads(out)["n"], err.count("1 summary row")) == (60, 1)


def in_a_random_dialect(rng):
    """A table and its text."""

    def one_of(*choices):
        return choices[rng.integers(len(choices))]

    delimiter, decimal = one_of(",.", ",,", ";.", ";,", "\t.", "\t,", "|.", " .", " ,")
    n, d, digits = one_of(8, 40, 150), one_of(1, 2, 5), one_of(0, 1, 2, 3, 6)
    x = (rng.normal(3, 2, (n, d)) * one_of(1, 30, 2000)).round(digits) + 0.0
    x[rng.integers(1, n), -1] = one_of(np.nan, 1)
    form = one_of("{}", "{}", "{}%", "${}")
    # With whole numbers, a point is taken for the decimal mark, but between semicolons.
    other = ".,".replace(decimal, "") * (digits > 0 or decimal == "." or delimiter == ";")
    marks = str.maketrans({".": decimal, ",": one_of("", "", "'", other)})
    missing, quotes = one_of("NA", "NaN", "?", "#N/A"), rng.random() < 0.2

    def spelt(values):
        return [
            missing if v != v else form.format(f"{v:,.{digits}f}".translate(marks)) for v in values
        ]

    table = [[f"x{j}" for j in range(d)]] * (has_header := rng.random() < 0.85 or d == 1)
    table += [spelt(values) for values in x]
    if label := one_of(None, None, "s{}", "#{}", "# {}", "2024-01-{:02}", "a, b {}", "two\nlines"):
        table = [
            [label.format(i) if i or not has_header else "id", *r] for i, r in enumerate(table)
        ]
    if has_header and rng.random() < 0.2:
        table.insert(1, ["-"] * bool(label) + ["mm"] * d)
    if n > 8 and digits > 1 and rng.random() < 0.3:
        table.append(["Yhteensä"] * bool(label) + spelt(np.nansum(x, axis=0)))

    def quoted(cell):
        return f'"{cell}"' if quotes or delimiter in cell or "\n" in cell else cell

    lines = [delimiter.join(map(quoted, cells)) for cells in table]
    lines[:0] = one_of([], [], ["# made by a program"], ["A title", ""]) * has_header
    lines += one_of([], [], ["# the end"], ["", "Source: a survey of ours"])
    content = "\n".join(lines).replace("\n", one_of("\n", "\r\n")) + one_of("", "\n")
    return x, content.encode(one_of("utf-8", "utf-8-sig", "utf-16", "cp1252"))


@settings(max_examples=150)
@given(st.integers(0, 10**6))
def test_a_table_in_a_random_dialect_comes_back_or_is_refused(read, seed):
    x, content = in_a_random_dialect(np.random.default_rng(seed))
    note(repr(content[:300]))
    try:
        outcome = read(content)[0].x
    except ValueError as error:
        outcome = str(error)
    if isinstance(outcome, str):
        assert "--decimal" in outcome or "--header" in outcome
    else:
        np.testing.assert_array_equal(outcome, x)

"""Files as people save them give the rows of a clean one, or a message that names the cause."""

import bz2
import gzip
import io
import json
import lzma
import re

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import CLEAN, FAITHFUL, ROWS

from mixem.data.files import binary, open_table, text
from mixem.data.files.base import Format
from mixem.data.files.roles import Reader, Roles

FRAME = pd.DataFrame(FAITHFUL, columns=["a", "b"])
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
QUOTED = '"' + CLEAN.strip().replace(",", '","').replace("\n", '"\n"') + '"'


def saved(write):
    file = io.BytesIO()
    write(file)
    return file.getvalue()


def lines(header, form, footer=()):
    return "\n".join([*header, *(form.format(i + 1, row) for i, row in enumerate(ROWS)), *footer])


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    return saved(book.save)


NAMED = {
    "clean": CLEAN,
    "semicolons": CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "padded": CLEAN.replace(",", " , "),
    "one space": CLEAN.replace(",", " "),
    "aligned": FRAME.to_string(index=False),
    "aligned with an index": FRAME.to_string(),
    "decimal commas": GERMAN,
    "decimal commas and tabs": GERMAN.replace(";", "\t"),
    "decimal commas and spaces": GERMAN.replace(";", "  "),
    "decimal commas in quotes": QUOTED.replace(".", ","),
    "quoted": QUOTED,
    "Excel's sep": "sep=;\n" + GERMAN,
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "empty lines": "\n" + CLEAN.replace("\n", "\r\n\r\n"),
    "empty rows": CLEAN.replace("\n", "\n,\n"),
    "trailing delimiters": CLEAN.replace("\n", ",\n"),
    "trailing delimiters on rows": lines(["a,b"], "{1},"),
    "UTF-8 with a mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-be"),
    "UTF-32": CLEAN.encode("utf-32"),
    "title": "Old Faithful\n\n" + CLEAN,
    "title with a comma": "Old Faithful, Yellowstone\n" + CLEAN,
    "padded title": "Old Faithful;\nYear;1990\n;\n" + GERMAN,
    "comments": "# from 1990\n" + lines(["a,b"], "{1}", ["# the end, at last"]),
    "units": lines(["a,b", "(min),(min)"], "{1}"),
    "rule": lines(["a,b", "-,-"], "{1}"),
    "NumPy": saved(lambda file: np.savetxt(file, FAITHFUL, header="a b")),
    "pandas": FRAME.to_csv(),
    "pandas twice": pd.read_csv(io.StringIO(FRAME.to_csv())).to_csv(),
    "write.csv": lines(['"","a","b"'], '"{0}",{1}'),
    "write.csv twice": lines(['"","X","a","b"'], '"{0}",{0},{1}'),
    "write.table": lines(['"a","b"'], '"{0}",{1}').replace(",", " "),
    "text": lines(["note,a,b"], '"x, ""y""\nz",{1}'),
    "inches": lines(["a,b,note"], '{1},{0}" pipe'),
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(GERMAN.encode()),
    "xz": lzma.compress(CLEAN.encode("utf-16")),
    "records": saved(lambda file: np.save(file, FRAME.to_records(index=False))),
    "Parquet": saved(FRAME.set_axis(np.arange(272)[::-1] ** 2).assign(note="x").to_parquet),
    "xlsx": saved(FRAME.to_excel),
    "xlsx with more": workbook(
        notes=[["Read me"]],
        data=[[], [None, "Old Faithful"], [], [None, "a", "b"], *([None, *r] for r in FAITHFUL)],
    ),
}
UNNAMED = {
    "no header": "\n".join(ROWS),
    "a title and no header": lines(["Old Faithful"], "{1}"),
    "text and no header": lines([], "name,{1}"),
    "decimal commas and no header": GERMAN.partition("\n")[2].replace(";", " "),
    "npy": saved(lambda file: np.save(file, FAITHFUL)),
    "npy of another layout": gzip.compress(
        saved(lambda file: np.save(file, np.asfortranarray(FAITHFUL, ">f8")))
    ),
}


@pytest.fixture(params=["NumPy", "Arrow", "cell by cell"])
def read(request, tmp_path, monkeypatch):
    """By each parser, in many blocks."""
    monkeypatch.setattr(text, "_BLOCK", 700)
    monkeypatch.setattr(binary, "_ENTRIES_AT_ONCE", 100)
    monkeypatch.setattr(text, "_WORTH_ARROW", 0 if request.param == "Arrow" else 1 << 30)
    if request.param == "cell by cell":
        monkeypatch.setattr(text.TextFile, "_quickly", lambda *_: None)

    def read(content, roles=None, **options):
        (tmp_path / "file").write_bytes(content if isinstance(content, bytes) else content.encode())
        return Reader(open_table(tmp_path / "file", Format(**options)), roles or Roles()).whole()

    return read


@pytest.mark.parametrize("name", NAMED | UNNAMED)
def test_the_rows_of_a_clean_file(read, name):
    sample = read((NAMED | UNNAMED)[name]).sample
    np.testing.assert_array_equal(sample.x, FAITHFUL)
    assert sample.columns == (("a", "b") if name in NAMED else None)


@pytest.mark.parametrize("name", ["UTF-16", "title", "gzip", "npy", "Parquet", "xlsx"])
def test_the_command_reads_them_from_a_file_and_from_standard_input(run, monkeypatch, name):
    content = (NAMED | UNNAMED)[name]
    content = content if isinstance(content, bytes) else content.encode()
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(content)))
    for path in ("data.csv", "-"):
        report = json.loads(run(f"fit {path} -k 2 --json", content)[1])
        assert (report["n"], round(report["log_likelihood"], 3)) == (272, -1130.264)


def test_what_is_left_out_is_noted(run):
    code, _, err = run("fit data.csv -k 2", lines(["Geyser", ",a,b,note,id"], "{0},{1},x,{0}"))
    assert code == 0
    for words in ("skipped line 1", "'1' (row labels)", "'note' (text)", "'id' counts up"):
        assert words in err


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ("x\n1,5\n-2,25\n3\n", {}, [[1.5], [-2.25], [3]]),
        ("1,5\n2,05\n7,1\n", {}, [[1.5], [2.05], [7.1]]),
        ("1,5\n4,6\n7,1\n", {}, [[1, 5], [4, 6], [7, 1]]),
        ("1,5\n4,6\n7,1\n", {"decimal": ","}, [[1.5], [4.6], [7.1]]),
        ('"x"\n"1",5\n"2",6\n', {}, [[5], [6]]),
        ("a;b\n1.234,5;1\n12;2.000\n", {}, [[1234.5, 1], [12, 2000]]),
        ('a,b\n"1,234.5",\u22121\n1\'000,2e3\n', {}, [[1234.5, -1], [1000, 2000]]),
        ("a;b\n1.234;1\n2.500;2\n", {"decimal": "."}, [[1.234, 1], [2.5, 2]]),
        ("a;b\n1.234;1\n2.500;2\n", {"decimal": ","}, [[1234, 1], [2500, 2]]),
        ("2019,2020\n1,2\n", {"header": 1}, [[1, 2]]),
        ("2019,2020\n1,2\n", {"header": 0}, [[2019, 2020], [1, 2]]),
        ("0,1\n" + "0.5,1.5\n" * 5, {}, [[0.5, 1.5]] * 5),
        ("0,1\n" + "1,1\n" * 5, {}, [[0, 1]] + [[1, 1]] * 5),
        ("a;b\n" + "1;2\n" * 1000 + "1,234;2", {"decimal": ","}, [[1, 2]] * 1000 + [[1.234, 2]]),
        ("a;b\n" + "1;2\n" * 1000 + "1,234.5;2", {}, [[1, 2]] * 1000 + [[1234.5, 2]]),
        (" the wait time\n0  7\n1  9\n", {}, [[7], [9]]),
        ("a:b\n1:2\n", {"delimiter": ":"}, [[1, 2]]),
        ("wait time   eruption time\n   1    2\n   3    4\n", {}, [[1, 2], [3, 4]]),
    ],
    ids=lambda value: repr(value)[:25],
)
def test_marks_and_headers(read, content, options, expected):
    assert read(content, **options).sample.x.tolist() == expected


def test_spellings_of_a_missing_cell(read):
    words = ["", "NA", "na", "N/A", "#N/A", "<NA>", "NaN", "nan", "null", "NULL", "None", ".", "?"]
    x = read(CLEAN + "".join(f"{word},1\n" for word in words)).sample.x
    np.testing.assert_array_equal(x[272:], [[np.nan, 1]] * len(words))


@pytest.mark.parametrize(
    ("name", "encoding", "told"),
    [
        ("durée €", "cp1252", None),
        ("время", "cp1251", "cp1251"),
        ("時間", "shift_jis", "shift_jis"),
    ],
)
def test_code_pages(read, name, encoding, told):
    content = CLEAN.replace("a", name).encode(encoding)
    assert read(content, encoding=told).sample.columns == (name, "b")
    np.testing.assert_array_equal(read(content).sample.x, FAITHFUL)


def test_words_have_the_same_codes_in_every_block(read):
    words = [f"w{i // 100}" if i % 7 else "NA" for i in range(272)][::-1]
    content = "\n".join(["word,key", *(f" {w} ,{i % 11}" for i, w in enumerate(words))])
    sample, keys, _ = read(content, Roles(categorical=True, by="key"))
    assert sample.levels == (("w0", "w1", "w2"),)
    np.testing.assert_array_equal(
        sample.x[:, 0], [np.nan if w == "NA" else int(w[1]) for w in words]
    )
    np.testing.assert_array_equal(keys, np.arange(272) % 11)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (CLEAN + "1,oops\n1,2\n", "line 274, column 'b': 'oops'"),
        ("Title\n\n" + GERMAN + "oops;1\n", "line 276, column 'a': 'oops'"),
        (lines(["a,b", "#DIV/0!,79"], "{1}"), "line 2, column 'a': '#DIV/0!'"),
        (lines(["oops,7.5"], "{1}"), "line 1, column '1': 'oops'"),
        (CLEAN + CLEAN, "line 274, column 'a': 'a'"),
        (CLEAN + "1e999,1\n", "line 274, column 'a': '1e999'"),
        (CLEAN + "1_0,1\n", "line 274, column 'a': '1_0'"),
        (CLEAN + "0x10,1\n", "line 274, column 'a': '0x10'"),
        (CLEAN + "1\n", "line 274: 1 cells"),
        (lines(["a,b,note"], "{1},x", ["9,9,Total"]), "line 274: remove this row"),
        (lines(["a,b,note"], "{1},x", ["9,9,Total", ",,", "# end"]), "line 274: remove this row"),
        (lines(["a,b,note"], "{1},x", ['1,2,"open', "3,4,x"]), "line 274: a quotation mark"),
        (GERMAN + "1.5;2\n", "mixes decimal marks: '3,6' on line 2, but '1.5' on line 274"),
        (GERMAN + "1,5;2\n" * 1000 + "1.5;2", "line 1274, column 'a': '1.5'"),
        ("a;b\n1.234;1\n2.500;2\n", "'1.234' on line 2, where '.' may mark decimals or thousands"),
        ("a\tb\n1,234\t1\n2,500\t2\n", "'1,234' on line 2, where ','"),
        ("2019,2020\n1,2\n3,4\n", "line 1 that may be names"),
        ("land,2020,2019\nx,1,2\ny,3,4\n", "line 1 that may be names"),
        ("land,2019\n" + "x,1.5\n" * 5, "line 1 that may be names"),
        ("a;b\n" + "1;2\n" * 1000 + "1,234;2", "'1,234' on line 1002, where ','"),
        ("a;b\n" + "1,234;2\n" * 1000 + "1.234;2", "'1.234' on line 1002, where '.'"),
        ("town a\nNew York 1\nRome 2\nOslo 3\n", "line 2: 3 cells"),
        ("a|note\n1|x\n2|y\n3|Total\n|\n", "line 4: remove this row"),
        (NAMED["gzip"][:300], "damaged or cut short"),
        (NAMED["Parquet"][:300], "cannot be read as Parquet"),
        (NAMED["xlsx"][:300], "cannot be read as an xlsx"),
        (UNNAMED["npy"][:300], "cannot be read as an array"),
        (saved(lambda file: np.save(file, np.array([print]))), "cannot be read as an array"),
        (saved(lambda file: np.save(file, np.zeros((2, 2, 2)))), "must have shape"),
        (saved(lambda file: np.save(file, [*range(200), np.inf])), "row 200, column '1': inf"),
        (workbook(one=[[1, 2]] * 3, two=[[1, 2]] * 3), "sheets 'one' and 'two': name one"),
        (workbook(one=[["a", "b"], [1, 2], [3, "=A3"]]), "no value for the formula in B3"),
        (workbook(one=[["a"], [1], [2], ["oops"]]), "line 4, column 'a': 'oops'"),
        (b"\xd0\xcf\x11\xe0\0\0\0\0", "save it as xlsx"),
    ],
    ids=lambda value: value[-30:] if isinstance(value, str) and len(value) < 80 else "",
)
def test_faults_and_ambiguities_are_named(read, content, words):
    with pytest.raises(ValueError, match=re.escape(words)):
        read(content)


def test_a_sheet_by_name(read):
    book = workbook(one=[[1, 2]] * 3, two=[[3, 4]] * 3)
    assert read(book, sheet="two").sample.x.tolist() == [[3, 4]] * 3


def test_the_numbers_of_a_sheet_keep_their_value_beside_decimal_commas(read):
    book = workbook(one=[["a", "b"], [1.234, "1,5"], [2.125, "2,5"]])
    assert read(book, decimal=",").sample.x.tolist() == [[1.234, 1.5], [2.125, 2.5]]
    with pytest.raises(ValueError, match=r"line 2, column 'b'.*--decimal"):
        read(book)


@pytest.mark.parametrize(
    "content",
    [
        'a, key\n1, "x"\n2, "y"\n',
        saved(lambda file: np.save(file, np.rec.fromarrays([[1, 2], [b"x", b"y"]], names="a,key"))),
    ],
    ids=["quoted after a space", "bytes"],
)
def test_words_come_bare(read, content):
    assert read(content, Roles(by="key")).keys.tolist() == ["x", "y"]


def test_blank_and_minus_one_are_unknown_among_labels_in_words(read):
    frame = pd.DataFrame({"a": range(5), "kind": ["u", "-1", "v", "", "u"]})
    for content in (frame.to_csv(index=False), saved(frame.to_parquet)):
        assert read(content, Roles(label="kind")).sample.label.tolist() == [0, -1, 1, -1, 0]


def test_an_empty_column_without_a_name_is_noted_unless_it_ends_the_lines(run):
    err = run("fit data.csv -k 2", "\n".join(row.replace(",", ",,") + ",," for row in ROWS))[2]
    assert err == "mixem: note: left out column '2' (empty)\n"


def test_a_long_cell_in_the_last_row(run):
    content = "a,note\n" + "1,x\n2,x\n" * 600 + "3," + "y" * 140_000
    assert json.loads(run("fit data.csv -k 1 --json", content)[1])["n"] == 1201


def test_a_missing_extra_is_named(run, monkeypatch):
    monkeypatch.setitem(__import__("sys").modules, "openpyxl", None)
    assert "pip install openpyxl" in run("fit data.csv -k 2", NAMED["xlsx"])[2]


@settings(max_examples=60)
@given(
    seed=st.integers(0, 1000),
    d=st.integers(1, 4),
    marks=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " .", " ,"]),
    index=st.booleans(),
)
def test_every_bit_of_what_pandas_writes(read, seed, d, marks, index):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(20, d)) * 10.0 ** rng.integers(-30, 30, (20, d))
    x[rng.integers(20), 0] = np.nan
    frame = pd.DataFrame(x).add_prefix("x")
    content = frame.to_csv(sep=marks[0], decimal=marks[1], index=index, na_rep="NA")
    np.testing.assert_array_equal(read(content).sample.x, x)


@settings(max_examples=150)
@given(
    st.lists(st.sampled_from([*',;\t "#.-\n\n\n\r', "1", "25", "1.5", "a", "NA", "é"]), max_size=30)
)
def test_any_text_is_read_or_refused(read, pieces):
    try:
        outcome = read("".join(pieces)).sample.x
    except ValueError as error:
        outcome = str(error)
    assert "file" in outcome if isinstance(outcome, str) else not np.isinf(outcome).any()

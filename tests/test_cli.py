"""The command line."""

import csv
import io
import json
import subprocess
import sys

import numpy as np
import pytest
from reference import DATA, FAITHFUL

import mixem
from mixem.cli import main

ROWS = [f"{a:g},{b:g}" for a, b in FAITHFUL]
CLEAN = "\n".join(["a,b", *ROWS, ""])


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(command, text=CLEAN):
        (tmp_path / "data.csv").write_bytes(text if isinstance(text, bytes) else text.encode())
        try:
            code = main(command.split())
        except SystemExit as exit:
            code = exit.code
        return code, *capsys.readouterr()

    return run


@pytest.mark.parametrize(("name", "n"), [("faithful", 272), ("galaxies", 82), ("saxony", 6115)])
def test_examples(run, name, n):
    code, out, _ = run(f"fit --example {name} -k 2 --json")
    fit = mixem.fit(getattr(mixem.datasets, name)(), k=2)
    report = json.loads(out)
    assert (code, report["n"], report["k"], report["converged"]) == (0, n, 2, True)
    assert report["log_likelihood"] == fit.log_likelihood
    assert report["model"]["weights"] == fit.model.weights.tolist()


@pytest.mark.parametrize(
    "text",
    [
        CLEAN,
        "\n".join(ROWS),
        "\n" + CLEAN.replace("\n", "\r\n\r\n"),
        CLEAN.replace(",", ";"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", " , "),
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.replace("a", "durée").encode("cp1252"),
        '"' + CLEAN.strip().replace(",", '","').replace("\n", '"\n"') + '"',
        "\n".join([",a,b", *(f"{i},{row}" for i, row in enumerate(ROWS))]),
        "\n".join(["note,a,b", *(f'"x, y",{row}' for row in ROWS)]),
        "\n".join(f"name,{row}" for row in ROWS),
    ],
    ids=range(13),
)
def test_files_as_people_save_them(run, text):
    code, out, _ = run("fit data.csv -k 2", text)
    assert code == 0
    assert "n = 272, d = 2" in out
    assert "-1130.264" in out


def test_options_reach_the_fit(run):
    text = "\n".join(["a,b,w", *(f"{row},{i % 3}" for i, row in enumerate(ROWS))])
    options = "--covariance tied --init annealing --n-init 2 --method squarem --seed 3 --tol 0.1"
    _, out, err = run(
        f"fit data.csv -k 3 --columns b --weight w --prior default --json {options} --progress",
        text,
    )
    fit = mixem.fit(
        mixem.Sample(FAITHFUL[:, 1], weight=np.arange(272) % 3), mixem.Normal("tied"), 3,
        init="annealing", n_init=2, method="squarem", seed=3, tol=0.1, prior="default",
    )  # fmt: skip
    assert json.loads(out)["log_likelihood"] == fit.log_likelihood
    assert "objective" in err


def test_warnings_go_to_standard_error(run):
    code, out, err = run("fit data.csv -k 2 --max-iter 1 --json")
    assert (code, json.loads(out)["converged"]) == (0, False)
    assert err.startswith("mixem: warning: not known")


def test_predict_matches_columns_by_name(run, tmp_path):
    run("fit data.csv -k 2 -o model.json")
    text = "id,b,a\n1,80,4\n2,NA,2\n3,,\n"
    code, out, _ = run("predict model.json data.csv", text)
    model, x = mixem.load("model.json"), [[4, 80], [2, np.nan], [np.nan, np.nan]]
    expected = np.column_stack([model.predict(x), model.logpdf(x), model.posterior(x)])
    assert (code, out.splitlines()[0]) == (0, "component,log_density,posterior_0,posterior_1")
    np.testing.assert_array_equal(np.loadtxt(out.splitlines()[1:], delimiter=","), expected)
    assert run("predict model.json data.csv -o out.csv", text)[1] == ""
    assert (tmp_path / "out.csv").read_text() == out


def test_predict_keeps_the_rows_of_one_column(run):
    run("fit data.csv -k 2 --columns a -o model.json")
    assert len(run("predict model.json data.csv", 'a\n2\n""\nNA\n4\n')[1].splitlines()) == 5


def test_groups(run):
    text = "\n".join(
        ["a,b,site", *(f"{r},{'=x' if i % 2 else 'y'}" for i, r in enumerate(ROWS)), "1,1,z"]
    )
    code, out, err = run("fit data.csv -k 2 --by site --json --progress", text)
    reports = [json.loads(line) for line in out.splitlines()]
    assert [report["key"] for report in reports] == ["=x", "y", "z"]
    assert reports[1]["log_likelihood"] == mixem.fit(FAITHFUL[::2], k=2).log_likelihood
    assert (code, reports[2]["log_likelihood"], reports[2]["model"]) == (0, None, None)
    assert "3/3" in err
    assert "1 of 3 data sets" in err
    rows = list(csv.DictReader(io.StringIO(run("fit data.csv -k 2 --by site", text)[1])))
    assert [row["key"] for row in rows] == ["'=x", "y", "z"]
    assert float(rows[1]["log_likelihood"]) == reports[1]["log_likelihood"]
    assert "1 distinct row" in rows[2]["message"]


@pytest.mark.parametrize(
    ("command", "text", "words"),
    [
        ("", CLEAN, "COMMAND"),
        ("fit data.csv", CLEAN, "-k"),
        ("fit -k 2", CLEAN, "FILE or --example"),
        ("fit data.csv --example faithful -k 2", CLEAN, "FILE or --example"),
        ("fit --example faithful -k 2 --weight w", CLEAN, "need a FILE"),
        ("fit other.csv -k 2", CLEAN, "other.csv: No such file"),
        ("fit data.csv -k 0", CLEAN, "k must be at least 1"),
        ("fit data.csv -k 2 --columns c", CLEAN, "no column 'c'"),
        ("fit data.csv -k 2 --columns a --weight a", CLEAN, "only one of"),
        ("fit data.csv -k 2 -o data.csv", CLEAN, "overwrite"),
        ("fit data.csv -k 2 -o no/model.json", CLEAN, "does not exist"),
        ("fit data.csv -k 2", "", "is empty"),
        ("fit data.csv -k 2", "a,b\n", "no rows"),
        ("fit data.csv -k 2", "a\nx\ny\n", "no column of numbers"),
        ("fit data.csv -k 2", "a,a\n1,2\n", "more than one column 'a'"),
        ("fit data.csv -k 2", b"\0\1\2", "not a text file"),
        ("fit data.csv -k 2", CLEAN + "1,oops\n", "line 274, column 'b': 'oops'"),
        ("fit data.csv -k 2", CLEAN + "inf,1\n", "line 274, column 'a'"),
        ("fit data.csv -k 2", CLEAN + "1,2,3\n", "line 274: 3 cells"),
        ("predict data.csv data.csv", CLEAN, "not JSON"),
        (f"predict {DATA / 'model-v1.json'} data.csv", CLEAN, "no column 'eruptions'"),
        ("bench --shape 1,2", CLEAN, "N,D,K"),
        ("bench --isa sse9", CLEAN, "sse9"),
    ],
    ids=lambda value: repr(value)[:30],
)
def test_mistakes_exit_with_one_line(run, command, text, words):
    code, out, err = run(command, text)
    assert (code, out, err.count("\n")) == (2, "", 1)
    assert words in err


def test_info_and_bench(run):
    assert json.loads(run("info --json")[1]) == mixem.info()
    assert f"instruction set: {mixem.info()['instruction_set']}" in run("info")[1]
    report = json.loads(run("bench --shape 2000,3,2,diag --many 20 --isa baseline --json")[1])
    (sweep,) = report["sweeps"]
    assert (sweep["n"], sweep["covariance"], sweep["isa"]) == (2000, "diag", "baseline")
    assert sweep["gflops"] * sweep["ms"] == pytest.approx(2000 * 2 * 8 * 3 / 1e6)
    assert [row["converged"] for row in report["small_fits"]] == [1, 1]
    assert report["instruction_set"] == mixem.info()["instruction_set"]


def test_standard_input_and_a_closed_pipe():
    command = [sys.executable, "-m", "mixem", "predict", DATA / "model-v1.json", "-"]
    pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
    with subprocess.Popen(command, text=True, **pipes) as process:
        process.stdin.write("\n".join(ROWS * 100))
        process.stdin.close()
        assert process.stdout.readline().startswith("component")
        process.stdout.close()
        assert process.stderr.read() == ""


def test_other_families_and_missing_cells(run):
    text = "a,b\n0,1\n2,NA\n1,3\n,2\n"
    report = json.loads(run("fit data.csv -k 1 --family poisson --json", text)[1])
    assert report["model"]["params"]["rate"] == [[1, 2]]
    code, _, error = run("fit data.csv -k 1 --family gamma", text)
    assert code == 2
    assert "row 0, column 'a' is 0" in error
    assert "normal family" in run("fit data.csv -k 1 --family gamma --covariance diag", text)[2]


def test_npmle(run):
    report = json.loads(run("npmle --example saxony --family binomial --trials 12 --json")[1])
    assert (report["k"], report["converged"], report["n"]) == (4, True, 6115)
    text = "error,estimate\n1,0\n2,0.5\n1,9\n"
    assert run("npmle data.csv --family normal --sd error --means m.csv -o m.json", text)[0] == 0
    fit = mixem.npmle([0, 0.5, 9], mixem.Normal(), covariance=[1, 4, 1])
    np.testing.assert_array_equal(np.loadtxt("m.csv", skiprows=1), fit.posterior_mean())
    np.testing.assert_array_equal(mixem.load("m.json").weights, fit.model.weights)
    for flags, message in [
        ("--family normal", "needs --sd"),
        ("--family poisson --sd 1", "--sd is for --family normal"),
        ("--family normal --sd -1 --columns estimate", "must be positive"),
        ("--family exponential", "one column"),
    ]:
        code, _, error = run(f"npmle data.csv {flags}", text)
        assert (code, message in error) == (2, True), error


def test_a_range_of_k_with_errors_and_a_picture(run):
    command = "fit --example faithful -k 1-3 --standard-errors --plot fit.png"
    report = json.loads(run(f"{command} --json")[1])
    assert (report["k"], report["selection"]["k"]) == (2, [1, 2, 3])
    errors = mixem.standard_errors(mixem.fit(mixem.datasets.faithful(), k=2))
    assert report["standard_errors"]["mean"] == errors["mean"].tolist()
    with open("fit.png", "rb") as file:
        assert file.read(4) == b"\x89PNG"
    assert "standard error" in run(command)[1]
    assert run("npmle --example galaxies --family normal --sd 1 --plot g.svg")[0] == 0
    text = "g,x\n" + "".join(f"{i % 2},{np.sin(i) + 9 * (i % 4 == 1)}\n" for i in range(24))
    lines = run("fit data.csv -k 1-2 --by g --covariance tied --criterion icl", text)[
        1
    ].splitlines()
    assert (lines[0][:6], lines[2][:4]) == ("key,k,", "1,2,")
    for flags in ("-k 3-1", "-k 2 --criterion aic", "-k 2 --plot fit.bmp"):
        assert run(f"fit --example faithful {flags}")[0] == 2

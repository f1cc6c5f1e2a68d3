"""The command line."""

import csv
import io
import json
import os
import re
import subprocess
import sys

import numpy as np
import pytest
from cases import CASES
from reference import CLEAN, DATA, FAITHFUL, ROWS, quiet_fit

import mixem
from mixem.cli import _parser
from mixem.families import FAMILIES


@pytest.mark.parametrize(("name", "n"), [("faithful", 272), ("galaxies", 82), ("saxony", 6115)])
def test_examples(run, name, n):
    code, out, _ = run(f"fit --example {name} -k 2 --json")
    fit = mixem.fit(getattr(mixem.datasets, name)(), k=2)
    report = json.loads(out)
    assert (code, report["n"], report["k"], report["converged"]) == (0, n, 2, True)
    assert report["log_likelihood"] == fit.log_likelihood
    assert report["model"]["weights"] == fit.model.weights.tolist()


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
        ("fit data.csv -k 2 --output=", CLEAN, "path of -o is empty"),
        ("fit data.csv -k 2 -o m --checkpoint ./m", CLEAN, "--checkpoint and -o name the same"),
        ("fit data.csv -k 2 -o m.png --plot ./m.png", CLEAN, "--plot and -o name the same"),
        ("npmle data.csv --family poisson -o m --means ./m", CLEAN, "--means and -o name the same"),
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
        ("fit data.csv -k 2 --family binomial:0", CLEAN, "trials must be at least 1"),
        ("fit data.csv -k 2 --family uniform:0", CLEAN, "uniform:LOW:HIGH"),
        ("fit data.csv -k 2 --family cauchy", CLEAN, "'cauchy' is none of"),
        ("fit data.csv -k 2 --family regression", CLEAN, "covariates"),
        ("fit data.csv -k 1-3 --family normal,student-t", CLEAN, "cannot be a range"),
        ("fit data.csv -k 2 --part a=normal --columns b", CLEAN, "takes the place"),
        ("fit data.csv -k 2 --part a", CLEAN, "columns, = and a family"),
        ("fit data.csv -k 2 --exposure 3", CLEAN, "exposure"),
        ("fit data.csv -k 2 --event b", CLEAN, "only 1 and 0"),
        ("fit data.csv -k 2 --window 1", CLEAN, "LOW,HIGH"),
        ("fit data.csv -k 2 --stratified", CLEAN, "need a label"),
        ("fit data.csv -k 2 --sheet one", CLEAN, "no sheet to choose"),
        ("fit data.csv -k 2 --encoding rot13", CLEAN, "is unknown"),
        ("fit --example faithful -k 2 --header 1", CLEAN, "no header to choose"),
        ("fit . -k 2", CLEAN, "directory"),
        (f"sample {DATA / 'model-v1.json'}", CLEAN, "-n"),
        (f"sample {DATA / 'model-v1.json'} -n -1", CLEAN, "at least 0"),
        (f"sample {DATA / 'model-v1.json'} -n 5 --trials 3", CLEAN, "trials"),
        (f"sample {DATA / 'model-v1-parts.json'} -n 5", CLEAN, "--given"),
        ("bench --shape 1,2", CLEAN, "N,D,K"),
        ("bench --calls quick", CLEAN, "faithful"),
        ("bench --calls faithful --precision single", CLEAN, "default calls"),
        ("bench --isa sse9", CLEAN, "sse9"),
    ],
    ids=lambda value: repr(value)[:30],
)
def test_mistakes_exit_with_one_line(run, command, text, words):
    code, out, err = run(command, text)
    assert (code, out, err.count("\n")) == (2, "", 1)
    assert words in err


def test_bench_beside_scikit_learn(run):
    words = "bench --calls one-row,kaplan-meier --shape 2000,3,2 --many 3 --compare"
    found = json.loads(run(f"{words} --threads 1 --json")[1])
    row, alone = found["default_calls"]
    assert (alone["call"], alone["ratio"]) == ("kaplan-meier", None)
    for each in (row, *found["sweeps"], *found["small_fits"]):
        assert each["ratio"] == pytest.approx(each["scikit_learn_ms"] / each["ms"])


def test_info_and_bench(run):
    assert json.loads(run("info --json")[1]) == mixem.info()
    assert f"instruction set: {mixem.info()['instruction_set']}" in run("info")[1]
    report = json.loads(
        run("bench --shape 2000,3,2,diag --many 20 --isa baseline --precision single --json")[1]
    )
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
    _, out, _ = run("fit data.csv -k 1-2 --by g --covariance tied --criterion icl", text)
    lines = out.splitlines()
    assert (lines[0][:6], lines[2][:4]) == ("key,k,", "1,2,")
    for flags in ("-k 3-1", "-k 2 --criterion aic", "-k 2 --plot fit.bmp"):
        assert run(f"fit --example faithful {flags}")[0] == 2


def as_csv(columns):
    rows = zip(*(np.asarray(values).tolist() for values in columns.values()), strict=True)
    return "\n".join(",".join(map(str, row)) for row in [columns, *rows])


def spelled(family):
    name = next(name for name, kind in FAMILIES.items() if kind is type(family))
    given = family._settings()
    if name == "nested":
        return f"nested:{family.k}:{spelled(family.family)}"
    if "response" in given:
        given["response"] = spelled(family.response)
    if "shared" in given:
        given["shared"] = "+".join(f"covariates{j}" for j in family.shared)
    settings = [f"{key}={value}" for key, value in given.items() if value is not None]
    return ":".join([name, *settings])


@pytest.mark.parametrize("name", [name for name in CASES if not name.startswith("own")])
def test_every_family_is_fitted_and_predicts_as_in_python(run, name):
    case = CASES[name]
    sample, family = case.sample(150), case.model.family
    columns = {f"x{j}": values for j, values in enumerate(sample.x.T)}
    fields = ""
    for field in ("trials", "exposure", "covariates", "error_variance"):
        if (values := getattr(sample, field)) is not None:
            added = {f"{field}{j}": column for j, column in enumerate(values.T)}
            columns, fields = (
                columns | added,
                f"{fields} --{field.replace('_', '-')} {','.join(added)}",
            )
    if isinstance(family, mixem.Independent):
        flags = " ".join(
            f"--part {','.join(f'x{j}' for j in places)}={spelled(part)}"
            for places, part in family.parts
        )
    else:
        flags = "--family " + ",".join(
            map(spelled, family if hasattr(family, "__len__") else [family])
        )
    text, k = as_csv(columns), case.model.k
    code, out, err = run(f"fit data.csv -k {k} --n-init 2 {flags}{fields} --json -o m.json", text)
    assert code == 0, err
    fit = quiet_fit(sample, family, k, n_init=2)
    assert json.loads(out)["log_likelihood"] == pytest.approx(fit.log_likelihood, abs=1e-3)
    predicted = np.loadtxt(
        run(f"predict m.json data.csv{fields}", text)[1].split()[1:], delimiter=","
    )
    assert predicted[:, 1].sum() == pytest.approx(json.loads(out)["log_likelihood"])


def test_every_kind_of_sample(run):
    x, row = FAITHFUL[:, 1], np.arange(272)
    label, exact = np.where(row % 4, -1, x > 68), row % 3 > 0
    upper = np.where(exact, x, np.inf)
    low = np.where(row == 5, -np.inf, x)
    text = as_csv({
        "x": x, "low": low, "upper": upper, "died": np.where(exact, "TRUE", "FALSE"),
        "label": label, "word": np.array(["early", "late", ""])[label], "design": row % 8 == 0,
    })  # fmt: skip
    for flags, sample in [
        ("--label label", mixem.Sample(x, label=label)),
        ("--label word --stratified", mixem.Sample(x, label=label, stratified=True)),
        ("--label word --stratified design", mixem.Sample(x, label=label, stratified=row % 8 == 0)),
        ("-k 2 --event died", mixem.Sample(x, upper=upper)),
        ("-k 2 --upper upper --columns low", mixem.Sample(low, upper=upper)),
        ("-k 2 --window 40,inf", mixem.Sample(x, window=(40, np.inf))),
    ]:
        code, out, err = run(f"fit data.csv --columns x {flags} --json", text)
        assert code == 0, err
        assert json.loads(out)["log_likelihood"] == mixem.fit(sample, k=2).log_likelihood
        assert ("0 is 'early' and 1 is 'late'" in err) == ("word" in flags)


def test_sample(run):
    run("fit data.csv -k 2 -o m.json")
    code, out, _ = run("sample m.json -n 50 --seed 3 --labels")
    assert (code, out.split()[0]) == (0, "a,b,component")
    expected = np.column_stack(mixem.load("m.json").sample(50, seed=3))
    np.testing.assert_array_equal(np.loadtxt(out.split()[1:], delimiter=","), expected)
    assert run("sample m.json -n 3")[1] == run("sample m.json -n 3")[1]
    assert run("sample m.json -n 0")[1] == "a,b\n"

    run("fit data.csv -k 1 --family regression --covariates a -o line.json")
    drawn = np.loadtxt(run("sample line.json --given data.csv")[1].split()[1:], delimiter=",")
    np.testing.assert_array_equal(drawn[:, 1], FAITHFUL[:, 0])
    assert np.corrcoef(drawn.T)[0, 1] > 0.8


def test_words_are_levels_and_stay_text(run):
    text = "=name,size\n" + "".join(
        f"{['@a', 'b', 'c'][i % 3]},{i % 3 + i / 99}\n" for i in range(30)
    )
    _, out, _ = run("fit data.csv -k 3 --part =name=categorical --part size=normal -o m.json", text)
    assert "p =name @a" in out
    header, *rows = run("sample m.json -n 40")[1].split()
    assert (header, {row.split(",")[0] for row in rows}) == ("'=name,size", {"'@a", "b", "c"})
    assert (
        run("predict m.json data.csv", "size,=name\nNA,c\n")[1].split()[1]
        == (run("predict m.json data.csv", "=name,size\nb,1\nc,\n")[1].split()[2])
    )
    assert "'d', but the model has only" in run("predict m.json data.csv", "=name,size\nd,1\n")[2]


@pytest.mark.parametrize("command", ["", "fit", "predict", "sample", "npmle", "bench", "info"])
def test_help_has_examples_that_parse(run, command):
    code, out, _ = run(f"{command} --help")
    examples = re.findall(r"^  mixem (.*)", out.partition("examples:")[2], re.M)
    assert (code, len(examples) > 1) == (0, True)
    for example in examples:
        assert "--help" in example or _parser().parse_args(example.split()).command


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs a full device")
def test_a_full_disk_is_one_line():
    with open("/dev/full", "w") as full:
        command = [sys.executable, "-m", "mixem", "info"]
        environment = os.environ | {"PYTHONUNBUFFERED": ""}
        done = subprocess.run(command, stdout=full, stderr=subprocess.PIPE, env=environment)
    assert (done.returncode, done.stderr.count(b"\n")) == (2, 1)


def test_a_failure_in_mid_output_leaves_the_old_file(run, tmp_path, monkeypatch):
    run("fit data.csv -k 2 -o m.json")
    (tmp_path / "out.csv").write_text("old")
    monkeypatch.setattr(mixem.Mixture, "posterior", lambda *_: np.zeros((3, 2)))
    assert run("predict m.json data.csv -o out.csv")[0] == 2
    assert (tmp_path / "out.csv").read_text() == "old"
    assert sorted(path.name for path in tmp_path.iterdir()) == ["data.csv", "m.json", "out.csv"]

"""`mixem bench` for tracking performance. Every timing here is made up."""

import json
import platform
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import mixem
from mixem.cli import bench, bench_baseline, calls, fit, small_models, workloads
from mixem.cli.bench_results import serial_share, timing

ONE_CALL = "bench --calls faithful --threads 1"


@pytest.fixture
def clock(monkeypatch):
    """It advances only when told to, and the machine has as many threads as are asked for."""
    clock = SimpleNamespace(now=0.0, sleep=lambda _: None)
    clock.perf_counter = lambda: clock.now
    monkeypatch.setattr(workloads, "time", clock)
    runtime = SimpleNamespace(
        thread_count=lambda n: min(n or 1, 8), use_instruction_set=lambda _: None
    )
    monkeypatch.setattr(bench, "runtime", runtime)
    return clock


@pytest.fixture
def takes(clock, monkeypatch):
    """Sets the seconds of the call "faithful", as a function of its threads."""

    def takes(seconds):
        def ours(threads, seed):
            clock.now += seconds(threads)

        monkeypatch.setitem(calls.CALLS, "faithful", lambda: calls.Call(ours))

    return takes


def ticking(clock, monkeypatch, module, name, log):
    """Make each call of a function take a second, and keep its arguments and its result."""
    function = getattr(module, name)

    def logged(*arguments, **options):
        clock.now += 1
        log.append((name, arguments, options, function(*arguments, **options)))
        return log[-1][-1]

    monkeypatch.setattr(module, name, logged)


def made_up(*rows, **changes):
    """A run, from each row's call and times in seconds."""
    found = [
        {"call": name, "sets": 1, "isa": "avx2", "threads": 1} | timing(times)
        for name, times in rows
    ]
    return {
        "version": "1.0.0", "processor": "A", "cores": 2, "system": "Linux", "openmp": True,
        "instruction_set": "avx2", "versions": {"numpy": "2.0"}, "default_calls": found,
        "sweeps": [], "small_fits": [],
    } | changes  # fmt: skip


def test_the_median_the_spread_and_the_machine(run, takes):
    rounds = [0.12, 0.10, 0.19, 0.11, 0.13]
    seconds = iter([9, *np.repeat(rounds, workloads.SEEDS)])  # the first call is not timed
    takes(lambda _: next(seconds))
    report = json.loads(run(f"{ONE_CALL} --json")[1])
    (row,) = report["default_calls"]
    assert row["times_ms"] == pytest.approx([120, 100, 190, 110, 130])
    assert (row["ms"], row["spread"]) == pytest.approx((120, stats.iqr(rounds) / 0.12))
    assert report.items() >= mixem.info().items()
    assert report["versions"]["numpy"] == np.__version__
    assert report["versions"]["python"] == platform.python_version()
    assert report["processor"].strip()


@pytest.mark.parametrize(
    ("seconds", "flag", "count"), [(0.1, "", 5), (3, "", 3), (3, "--rounds 4", 4)]
)
def test_slow_calls_get_fewer_rounds_unless_they_are_given(run, takes, seconds, flag, count):
    takes(lambda _: seconds)
    (row,) = json.loads(run(f"{ONE_CALL} --json {flag}")[1])["default_calls"]
    assert len(row["times_ms"]) == count


def test_speedups_and_the_serial_share(run, takes):
    takes(lambda threads: 0.2 + 0.8 / threads)
    _, out, err = run("bench --calls faithful --threads 4,1,2,64 --json")
    found = [(r["threads"], r["speedup"], r["serial_share"]) for r in json.loads(out)["speedups"]]
    np.testing.assert_allclose(found, [(4, 2.5, 0.2), (2, 1 / 0.6, 0.2), (8, 1 / 0.3, 0.2)])
    assert "no more than 8 threads" in err
    lines = [line.split() for line in run("bench --calls faithful --threads 2,4")[1].splitlines()]
    assert ["2", "4", "1.5", "20.0%"] in [line[-4:] for line in lines]


@settings(max_examples=30, derandomize=True)
@given(st.floats(0, 1.5), st.integers(1, 16), st.integers(1, 64))
def test_the_serial_share_inverts_amdahls_law(share, fewer, added):
    slow, fast = (share + (1 - share) / p for p in (fewer, fewer + added))
    assert serial_share(slow / fast, fewer, fewer + added) == pytest.approx(share, abs=1e-9)


def test_no_share_explains_a_great_slowdown():
    assert serial_share(0.5, 2, 4) is None


@pytest.mark.parametrize(
    ("before", "now", "least", "verdict"),
    [
        ([1, 1, 1], [1.04] * 3, 5, "same"),
        ([1, 1, 1], [1.06] * 3, 5, "slower"),
        ([1.06] * 3, [1, 1, 1], 5, "faster"),
        ([1, 1, 1], [1.06] * 3, 10, "same"),
        ([0.8, 0.9, 1, 1.1, 1.2], [1.2] * 5, 5, "unclear"),  # within the noise of either run
        ([1] * 5, [1, 1.1, 1.2, 1.3, 1.4], 5, "unclear"),
        ([0.8, 0.9, 1, 1.1, 1.2], [1.4] * 5, 5, "slower"),
        ([1, 1, 1, 1, 9], [1.2] * 5, 5, "slower"),  # one disturbed round hides nothing
        ([1] * 5, [1, 1, 1, 1, 9], 5, "same"),  # and causes nothing
    ],
)
def test_only_changes_beyond_the_noise_are_marked(before, now, least, verdict):
    found = bench_baseline.compare(made_up(("a", before)), made_up(("a", now)), least)
    (row,) = found["changes"]
    assert (row["verdict"], found["notes"]) == (verdict, [])
    assert row["change"] == pytest.approx(np.median(now) / np.median(before) - 1)


def test_other_machines_and_workloads_are_named():
    old = made_up(("a", [1, 1]), ("gone", [1, 1]), processor="B", versions={"numpy": "1.26"})
    old["default_calls"][0]["isa"] = old["default_calls"][1]["isa"] = "baseline"
    found = bench_baseline.compare(old, made_up(("a", [2, 2]), ("new", [1, 1])), 5)
    assert [(row["workload"], row["verdict"]) for row in found["changes"]] == [
        ("call a, sets=1", "slower")
    ]
    expected = [
        "processor was B, and is A", "numpy was 1.26, and is 2.0", "timed with baseline",
        'only the baseline has timing "call gone', 'only this run has timing "call new',
    ]  # fmt: skip
    assert all(words in note for words, note in zip(expected, found["notes"], strict=True))


def test_rows_are_matched_by_threads_instruction_set_and_precision():
    def run(precision, *variants):
        shape = {"n": 9, "d": 1, "k": 2, "covariance": "full"}
        rows = [shape | {"isa": i, "threads": t} | timing([s, s]) for i, t, s in variants]
        return made_up(sweeps=rows, precision=precision)

    old = run("double", ("avx2", 1, 1), ("avx2", 2, 2), ("baseline", 1, 3))
    found = bench_baseline.compare(old, run("double", ("baseline", 1, 3), ("avx2", 2, 2)), 5)
    assert [row["change"] for row in found["changes"]] == [0, 0]
    assert bench_baseline.compare(old, run("single", ("avx2", 1, 1)), 5)["changes"] == []


def test_the_exit_status_for_ci(run, takes, tmp_path):
    takes(lambda _: 0.1)
    (tmp_path / "old.json").write_text(run(f"{ONE_CALL} --json")[1], "utf-16")  # as PowerShell does
    checked = f"{ONE_CALL} --baseline old.json --fail-if-slower"
    assert run(checked)[::2] == (0, "")
    takes(lambda _: 0.12)
    code, out, err = run(checked)
    assert (code, "+20.0%" in out, "slower than the baseline in 1 of 1" in err) == (1, True, True)
    assert json.loads(run(f"{checked} --json")[1])["baseline"]["changes"][0]["verdict"] == "slower"
    assert run(f"{ONE_CALL} --baseline old.json")[0] == run(f"{checked} --min-change 25")[0] == 0
    code, _, err = run(f"{checked} --threads 2")
    assert (code, "none of these timings" in err) == (2, True)
    takes(lambda _: 0.05)
    assert run(checked)[0] == 0


def test_the_json_of_an_earlier_release_is_a_baseline(run, takes, tmp_path):
    row = {"call": "faithful", "sets": 1, "isa": "avx2", "threads": 1, "ms": 200.0}
    old = {"version": "0.9", "default_calls": [row], "sweeps": [], "small_fits": []}
    (tmp_path / "old.json").write_text(json.dumps(old))
    takes(lambda _: 0.1)
    code, out, err = run(f"{ONE_CALL} --baseline old.json")
    assert (code, "faster" in out) == (0, True)
    assert all(words in err for words in ("record its processor", "mixem was 0.9", "no spread"))


def spoilt(**changes):
    run = made_up(("faithful", [1, 1]))
    run["default_calls"][0] |= changes
    return json.dumps(run)


BAD_FILES = {
    "is empty": "",
    "not one complete JSON": spoilt()[:-9],
    "complete JSON": "[" * 100_000,
    "JSON object": b"\x89PNG\xff\xfe",
    "lacks the keys": '{"format": "mixem", "version": 2}',
    "the keys": "[1]",
    "no timing": json.dumps(made_up()),
    "sweeps is not a list": json.dumps(made_up(sweeps=3)),
    "entry 0 of sweeps": json.dumps(made_up(sweeps=[3])),
    "versions": json.dumps(made_up(versions=3)),
    "valid ms": spoilt(ms=0),
    "no valid ms": spoilt(ms=float("nan")),
    "valid spread": spoilt(spread="wide"),
    "valid threads": spoilt(threads=[1]),
    "valid call": spoilt(call=None),
}


@pytest.mark.parametrize("words", BAD_FILES)
def test_a_bad_baseline_is_refused_before_anything_is_timed(run, takes, words):
    takes(lambda _: pytest.fail("it was timed"))
    code, out, err = run(f"{ONE_CALL} --baseline data.csv", BAD_FILES[words])
    assert (code, out, err.count("\n")) == (2, "", 1)
    assert words in err
    assert "mixem bench --json" in err


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--baseline absent.json", "absent.json"),
        ("--fail-if-slower", "need --baseline"),
        ("--min-change 3", "need --baseline"),
        ("--baseline data.csv --min-change=-1", "--min-change"),
        ("-k 2", "-k is for your own data"),
        ("--max-iter 5", "--max-iter is for your own data"),
        ("--sets 10", "--models"),
        ("--models t --sets 1", "at least 2"),
        ("--models cauchy", "local-level"),
        ("--rounds 0", "at least 1"),
        ("--models t --precision single", "default calls"),
        ("data.csv -k 2 --precision single", "default calls"),
        ("data.csv -k 2 --compare", "FILE"),
        ("data.csv", "-k is needed"),
        ("data.csv -k 2 -o model.json", "-o"),
    ],
)
def test_flags_that_would_be_ignored_are_refused(run, flags, words):
    code, out, err = run(f"bench {flags}")
    assert (code, out, words in err) == (2, "", True)


ROWS = "x,site\n" + "".join(f"{(7 * i) % 13 + 30 * (i % 3 == 0)},{i % 2}\n" for i in range(60))


@pytest.mark.parametrize(
    ("flags", "function"),
    [
        ("-k 2 --family poisson --seed 4", "fit"),
        ("-k 2 --chunked", "fit"),
        ("-k 1-2", "select"),
        ("-k 2 --by site", "fit_many"),
    ],
)
def test_a_file_gets_the_call_that_mixem_fit_makes(run, clock, monkeypatch, flags, function):
    ticking(clock, monkeypatch, fit, function, log := [])
    run(f"fit data.csv --columns x {flags} --threads 2", ROWS)
    code, out, _ = run(f"bench data.csv --columns x {flags} --threads 2 --rounds 2 --json", ROWS)
    (_, expected, its_options, _), (_, arguments, options, _) = log[0], log[-1]
    assert (code, arguments[1:], repr(options)) == (0, expected[1:], repr(its_options))
    report = json.loads(out)
    assert [(row["file"], row["ms"]) for row in report["file_fits"]] == [("data.csv", 1000)]
    assert report["default_calls"] == report["models"] == report["sweeps"] == []


def test_other_rows_or_flags_are_another_workload(run, clock, monkeypatch, tmp_path):
    ticking(clock, monkeypatch, fit, "fit", [])
    command = "bench data.csv --columns x --family poisson --rounds 1"
    (tmp_path / "old.json").write_text(run(f"{command} -k 2 --json", ROWS)[1])
    assert run(f"{command} --baseline old.json -k 2", ROWS)[0] == 0
    for k, rows in (1, ROWS), (2, ROWS + "5,1\n"):
        code, _, err = run(f"{command} --baseline old.json -k {k}", rows)
        assert (code, "the workloads differ" in err) == (2, True)


def test_another_side_file_is_another_workload(run, clock, monkeypatch, tmp_path):
    ticking(clock, monkeypatch, fit, "fit", [])
    command = "bench data.csv --columns x --init-from start.json --rounds 1"
    mixem.save(mixem.Mixture(mixem.Poisson(), [0.5, 0.5], rate=[1, 5]), tmp_path / "start.json")
    (tmp_path / "old.json").write_text(run(f"{command} --json", ROWS)[1])
    assert run(f"{command} --baseline old.json", ROWS)[0] == 0
    mixem.save(mixem.Mixture(mixem.Poisson(), [0.5, 0.5], rate=[2, 3]), tmp_path / "start.json")
    code, _, err = run(f"{command} --baseline old.json", ROWS)
    assert (code, "the workloads differ" in err) == (2, True)


def test_every_small_model_is_fitted_alone_and_in_a_batch(run, clock, monkeypatch):
    log = []
    for name in ("fit", "fit_many", "fit_state_space", "fit_mixed"):
        ticking(clock, monkeypatch, mixem, name, log)
    rows = json.loads(run("bench --models all --sets 3 --rounds 1 --json")[1])["models"]
    assert len(small_models.MODELS) == 12
    assert [(row["model"], row["sets"], row["us_per_set"]) for row in rows] == [
        (name, sets, pytest.approx(1e6 / sets)) for name in small_models.MODELS for sets in (1, 3)
    ]
    assert all(np.all(result.converged) for *_, result in log)
    assert sum(name == "fit_many" for name, *_ in log) == 12 * (1 + workloads.SEEDS)

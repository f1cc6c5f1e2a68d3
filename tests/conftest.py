import pytest
from hypothesis import HealthCheck, settings
from reference import CLEAN

from mixem._kernels.support import runtime
from mixem.cli import main
from mixem.fitting.planned import outcomes

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(params=runtime.instruction_sets())
def isa(request):
    """Runs a test on every instruction set that the machine has."""
    usual = runtime.instruction_set()
    runtime.use_instruction_set(request.param)
    yield request.param
    runtime.use_instruction_set(usual)


@pytest.fixture(autouse=True)
def _without_kept_plans(request):
    """A test's fits must not take another path because of the tests before it. A test that patches
    the Python layer gets no plans at all, since those would bypass its patch."""
    outcomes.forget_plans()
    if "monkeypatch" in request.fixturenames:
        request.getfixturevalue("monkeypatch").setattr(outcomes, "_suits", lambda *_: False)


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    """Runs a command beside a data.csv, and gives its exit code, output and errors."""
    monkeypatch.chdir(tmp_path)

    def run(command, text=CLEAN):
        (tmp_path / "data.csv").write_bytes(text if isinstance(text, bytes) else text.encode())
        try:
            code = main(command.split())
        except SystemExit as exit:
            code = exit.code
        return code, *capsys.readouterr()

    return run

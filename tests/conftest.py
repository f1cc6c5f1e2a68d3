import pytest
from hypothesis import HealthCheck, settings

from mixem._kernels import runtime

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

"""Builds the table of operations that the engine calls for a family.

The table is the family's compiled kernel, in which Python functions may replace some operations.
_kernels/families/family.pxd has the contract of each operation.
"""

from abc import ABC, abstractmethod
from functools import partial

from mixem._kernels.engine.operations import Compiled, Overridden, Points
from mixem._kernels.families.family import EmptyFamily
from mixem._support.numerics import quietly
from mixem._support.types import Floats, Indices, Params
from mixem.families.bound import Binding, Overrides, State, Step
from mixem.families.density import Density
from mixem.families.steps import Steps

# A component whose summed posterior probabilities are below this keeps its parameters in the
# M-step.
NO_COUNT = 1e-150

# The operations that may factorize matrices, and so can be slow. Each has two lists of Point
# fields: those that it only reads, and those that it may write.
_SLOW_OPERATIONS = {
    "maximize": ("theta statistics", "update counts collapsed cache"),
    "score": ("theta update counts cache", "vector"),
    "precondition": ("theta update counts cache", "vector"),
    "scales": ("theta update counts cache", "vector"),
    "constrain": ("update counts", "vector"),
    "log_prior": ("theta", "value"),
    "variances": ("theta", "variances"),
    "raise_to": ("update counts least", "vector at_floor"),
    "floor_update": ("theta counts least", "update cache at_floor"),
    "tol_factor": ("theta update counts cache", "value"),
    "soften": ("counts cache", "update"),
    "refine": ("theta counts cache value", "update"),
}


def table_of(steps: Steps, overrides: Overrides) -> Compiled:
    """Return the family's table of operations, with `overrides` in place of the compiled ones.

    In a wide model (see `Density.is_wide`) the slow operations also go through Python, where Ctrl-C
    can interrupt them.
    """
    if steps.density.is_wide:
        slow = filter(steps.kernel.has, _SLOW_OPERATIONS)
        overrides = {name: partial(run_compiled, steps, name) for name in slow} | overrides
    return Overridden(steps.kernel, overrides) if overrides else steps.kernel


def run_compiled(steps: Steps, operation: str, points: Points) -> None:
    """Run the kernel's operation on copies of the Points' arrays, and write its results back.

    After Ctrl-C a helper thread may outlive the Points, so it must not work on them directly.
    """
    read, written = map(str.split, _SLOW_OPERATIONS[operation])
    flag = points.flag[0] if operation in ("constrain", "refine") else 0
    if operation == "constrain" and flag:
        read += ["theta", "cache"]
    arrays = {name: getattr(points, name) for name in read + written}
    results = steps.apply(operation, points.sets, flag=flag, **arrays)
    for name in written:
        setattr(points, name, getattr(results, name))


class UserSteps(Steps, ABC):
    """Base class for the steps of a user-defined family, whose operations are all in Python.

    The kernel is an empty table. A subclass defines `maximize`, `guess` and `scales`, and may add
    further `overrides`.
    """

    def __init__(self, binding: Binding, density: Density, cache_size: int) -> None:
        sizes = density.k, density.d, binding.layout.size, cache_size, density.width
        super().__init__(binding, density, EmptyFamily(*sizes))

    @abstractmethod
    def maximize(self, sets: Indices, theta: Floats, results: Floats) -> Step: ...

    @abstractmethod
    def guess(self, sets: Indices) -> Params: ...

    @abstractmethod
    def scales(self, at: State) -> Floats: ...

    def overrides(self, textbook: bool) -> Overrides:
        @quietly
        def maximize(points: Points) -> None:
            self.maximize(points.sets, points.theta, points.statistics).store(points)

        @quietly
        def guess(points: Points) -> None:
            theta = points.theta
            for name, values in self.guess(points.sets).items():
                self.layout.view(theta, name)[...] = values
            points.theta = theta

        def scales(points: Points) -> None:
            points.vector = self.scales(points)

        return {"maximize": maximize, "guess": guess, "scales": scales}

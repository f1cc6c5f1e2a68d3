"""Builds the table of operations that the engine calls for a latent structure.

The table is the structure's compiled kernel, in which Python methods may replace the M-step. Each
function gets the Points of all runs at once. _kernels/structures/structure.pxd has the contract.
"""

from functools import partial

from mixem._kernels.engine.operations import Compiled, Overridden, Points
from mixem.latent.base import Latent

_STEPS = ("maximize", "score", "precondition", "constrain")


def table_of(latent: Latent) -> Compiled:
    """Return a bound structure's table of operations: its kernel, with any of the methods in _STEPS
    that its class overrides in Python."""
    names = [name for name in _STEPS if getattr(type(latent), name) is not getattr(Latent, name)]
    if not names:
        return latent.kernel
    steps = {name: partial(_step, latent, name) for name in names}
    return Overridden(latent.kernel, steps | {"restart": partial(_restart, latent)})


def _step(latent: Latent, name: str, points: Points) -> None:
    """Run the structure's Python method `name` as an operation on the engine's Points."""
    field = "update" if name == "maximize" else "vector"
    result = getattr(points, field)
    if name == "constrain":
        latent.constrain(result, points.theta)
    else:
        getattr(latent, name)(points.sets, points.theta, points.statistics, result)
    setattr(points, field, result)


def _restart(latent: Latent, points: Points) -> None:
    """Run the RESTART operation in Python: set the structure's other parameters from the weights,
    in working coordinates."""
    params = latent.layout.views(theta := points.vector)
    for name, values in latent.guess(latent.layout.k).items():
        params[name][:] = values
    latent.restart(params)
    latent.working(params)
    points.vector = theta

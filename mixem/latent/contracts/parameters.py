"""The parameters of a latent structure."""

import math
from collections.abc import Sequence
from itertools import accumulate

import numpy as np

from mixem._kernels.structures.structure import CompiledStructure
from mixem._support.types import Indices, Mask, Params
from mixem.prior import Prior


class StructureParameters:
    """What a structure says about its parameters. The methods change `params` in place.

    - `guess`: the names, shapes and initial values of its parameters other than the weights.
    - `n_params`, `check`: how many are free, and the errors for constraints that it cannot keep.
    - `shares`: which lie on simplices.
    - `derived`, `derive`: which follow from the others, and how.
    - `working`, `public`: the change to and from the coordinates in which they are fitted.
    - `restart`, `started_from`: their values in a start.
    - `reorder`, `names_components`: how they follow a relabelling, and whether one is allowed.
    """

    shares: tuple[str, ...] = ("weights",)
    derived: tuple[str, ...] = ()
    # The structure refers to components by number, so a fit must not sort them.
    names_components = False

    def guess(self, k: int) -> Params:
        """Return the structure's parameters other than the mixing weights, at their initial
        values."""
        return {}

    def n_params(self, k: int, fixed: dict[str, Mask]) -> int:
        """Return the number of the structure's free parameters, including the mixing weights."""
        return max(k - (int(fixed["weights"].sum()) if "weights" in fixed else 0) - 1, 0)

    def check(self, k: int, fixed: dict[str, Mask], prior: Prior | None) -> None:
        """Raise ValueError if k, the fixed parameters or the prior cannot be used with this
        structure."""
        if prior is not None and prior._concentration.ndim > 1:
            raise ValueError("a matrix of concentrations is for the transitions of a Markov chain")

    def derive(self, params: Params) -> None:
        """Compute the parameters named in `derived` from the others, in place."""

    def working(self, params: Params) -> None:
        """Convert the parameters to working coordinates, in place.

        All other methods take working coordinates, except `draw` and `restart`.
        """

    def public(self, params: Params) -> None:
        """Convert the parameters from working coordinates to those that users see, in place."""

    def restart(self, params: Params) -> None:
        """Set the structure's other parameters from the mixing weights, in place, for a start."""

    def started_from(self, params: Params, known: Params) -> None:
        """Fill in the structure's parameters that a user's starting model lacks, in place. `known`
        has the parameters that it does supply."""
        self.restart(params)

    def reorder(self, params: Params, order: Indices) -> None:
        """Permute the structure's other parameters in place, to match mixing weights that have
        already been permuted by `order`."""


def convert(
    kernel: CompiledStructure, operation: str, params: Params, names: Sequence[str]
) -> None:
    """Run a kernel operation in place on some models' weights and their parameters in `names`.

    The kernel must be built for a layout in which the components have no parameters.
    """
    arrays = [params[name] for name in ("weights", *names)]
    count = math.prod(arrays[0].shape[:-1])
    widths = [math.prod(array.shape[arrays[0].ndim - 1 :]) for array in arrays]
    theta = np.concatenate([a.reshape(count, w) for a, w in zip(arrays, widths, strict=True)], 1)
    kernel.apply(operation, np.zeros(count, np.intp), theta=theta)
    for array, stop, width in zip(arrays, accumulate(widths), widths, strict=True):
        array[:] = theta[:, stop - width : stop].reshape(array.shape)

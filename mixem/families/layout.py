"""A model as one vector, theta: the weights, then each parameter in turn."""

import math
from collections.abc import Collection

import numpy as np

from mixem._support.types import Array, Floats, Indices, Params


class Layout:
    """Where each parameter is. Methods take any number of leading batch axes.

    `shared` names the parameters that have no component axis.
    """

    def __init__(self, k: int, shapes: dict[str, tuple[int, ...]], shared: Collection[str]) -> None:
        self.k = k
        self.shapes = {"weights": (k,), **shapes}
        self.shared = shared
        self.slices: dict[str, slice] = {}
        self.size = 0
        for name, shape in self.shapes.items():
            self.slices[name] = slice(self.size, self.size + math.prod(shape))
            self.size = self.slices[name].stop

    def view(self, theta: Array, name: str) -> Array:
        return theta[..., self.slices[name]].reshape(theta.shape[:-1] + self.shapes[name])

    def params(self, theta: Floats) -> Params:
        """Views, without the weights."""
        return {name: self.view(theta, name) for name in self.shapes if name != "weights"}

    def join(self, weights: Floats, params: Params) -> Floats:
        theta = np.empty((*weights.shape[:-1], self.size))
        for name, values in {"weights": weights, **params}.items():
            self.view(theta, name)[...] = values
        return theta

    def reorder(self, theta: Floats, order: Indices) -> Floats:
        """Of (models, size), with a row of `order` for each."""
        result = theta.copy()
        models = np.arange(len(theta))[:, None]
        for name in self.shapes:
            if name not in self.shared:
                self.view(result, name)[...] = self.view(theta, name)[models, order]
        return result

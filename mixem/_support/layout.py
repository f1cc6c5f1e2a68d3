"""The layout of a model's parameter vector, theta: the weights, then each parameter in turn."""

import math
from collections.abc import Collection
from functools import cached_property

import numpy as np

from mixem._support.types import Array, Floats, Indices, Mask, Params

MOST_COMPONENTS = 10_000
LARGEST_MODEL = 50_000_000  # in numbers; a solver holds about twenty copies of a parameter vector


def _entry_name(name: str, index: tuple[object, ...]) -> str:
    return f"{name}[{','.join(map(str, index))}]" if index else name


class Layout:
    """The position and shape of each named parameter within the flat parameter vector theta.

    Methods accept any number of leading batch axes. `shared` names the parameters that have no
    component axis. `owners` maps each parameter that only some components have to those components.
    `latent` names the parameters of the latent structure. The weights come first, as in the C API,
    so that a kernel can fold them into its log-densities.
    """

    latent: tuple[str, ...] = ("weights",)

    def __init__(
        self,
        k: int,
        shapes: dict[str, tuple[int, ...]],
        shared: Collection[str] = (),
        owners: dict[str, Indices] | None = None,
    ) -> None:
        self.k = k
        self.shapes = {"weights": (k,), **shapes}
        self.shared, self.owners = shared, owners or {}
        self.slices: dict[str, slice] = {}
        self.size = 0
        for name, shape in self.shapes.items():
            self.slices[name] = slice(self.size, self.size + math.prod(shape))
            self.size = self.slices[name].stop

    def extended(self, latent: Params) -> "Layout":
        """Return a layout with further parameters of the latent structure appended, with the names
        and shapes of the arrays in `latent`."""
        if not latent:
            return self
        for name in latent.keys() & self.shapes:
            raise ValueError(f"the family and the latent structure both have a parameter {name}")
        shapes = self.shapes | {name: values.shape for name, values in latent.items()}
        layout = Layout(self.k, shapes, [*self.shared, *latent], self.owners)
        layout.latent = (*self.latent, *latent)
        return layout

    def owners_of(self, name: str) -> Indices:
        """Return the indices of the components that have the parameter `name`."""
        return self.owners[name] if name in self.owners else np.arange(self.k)

    def names(self) -> list[str]:
        """Return the name of each entry of the parameter vector, such as "mean[0,1]"."""
        return [
            _entry_name(name, index)
            for name, shape in self.shapes.items()
            for index in np.ndindex(shape)
        ]

    def name_of(self, place: int) -> str:
        """Return the name of the entry at index `place` of the parameter vector."""
        name, part = next(item for item in self.slices.items() if place < item[1].stop)
        return _entry_name(name, np.unravel_index(place - part.start, self.shapes[name]))

    def names_with(self, entries: Mask) -> list[str]:
        """Return the names of the parameters that have at least one entry in the mask `entries`."""
        return [name for name, place in self.slices.items() if entries[place].any()]

    def components_of(self, entries: Mask) -> list[int]:
        """Return the components that have an entry in the mask `entries`, ignoring
        shared parameters."""
        found: set[int] = set()
        for name in self.shapes.keys() - self.shared:
            owners = self.owners_of(name)
            found |= {*owners[self.view(entries, name).reshape(len(owners), -1).any(1)].tolist()}
        return sorted(found)

    def view(self, theta: Array, name: str) -> Array:
        """Return a view of the parameter `name` within theta, in that parameter's shape."""
        return theta[..., self.slices[name]].reshape(theta.shape[:-1] + self.shapes[name])

    def weights(self, theta: Array) -> Array:
        return theta[..., : self.k]

    def views(self, theta: Floats) -> Params:
        """Return views of all parameters by name, including those of the latent structure."""
        return {name: self.view(theta, name) for name in self.shapes}

    def params(self, theta: Array) -> dict[str, Array]:
        """Return views of the family's parameters by name, without those of the
        latent structure."""
        return {name: self.view(theta, name) for name in self.shapes if name not in self.latent}

    def join(self, weights: Floats, params: Params) -> Floats:
        """Pack the weights and the named parameters into new parameter vectors."""
        theta = np.empty((*weights.shape[:-1], self.size))
        for name, values in {"weights": weights, **params}.items():
            self.view(theta, name)[...] = values
        return theta

    def by_component(self, theta: Array) -> Array:
        """Gather each component's parameters into an array of shape (..., k, entries).

        It leaves out the weights, shared parameters, and parameters that only some components have.
        """
        front = (*theta.shape[:-1], self.k)
        parts = [
            theta[..., place].reshape(*front, (place.stop - place.start) // self.k)
            for name, place in self.slices.items()
            if name != "weights" and name not in self.shared and name not in self.owners
        ]
        return np.concatenate(parts, axis=-1) if parts else np.zeros((*front, 0), theta.dtype)

    @cached_property
    def component_places(self) -> Indices:
        """The indices in theta of the entries that `by_component` gathers, flattened."""
        return self.by_component(np.arange(self.size)).ravel()

    def places(self, names: Collection[str]) -> Mask:
        """Return a mask over the parameter vector that selects all entries of the
        named parameters."""
        return self.entries(dict.fromkeys(names, np.ones(self.k, bool)))

    def entries(self, masks: dict[str, Mask]) -> Mask:
        """Return a mask over the parameter vector, given a mask over the components for each name.

        A shared parameter is selected whole if any component is selected.
        """
        chosen = np.zeros(self.size, bool)
        for name, mask in masks.items():
            selected = mask[self.owners_of(name)]
            self.view(chosen, name)[selected.any() if name in self.shared else selected] = True
        return chosen

    def reorder(self, theta: Floats, order: Indices) -> Floats:
        """Return the parameter vectors (models, size) with their components permuted.

        `order` has a permutation for each model. It may exchange only components that have the same
        parameters.
        """
        result = theta.copy()
        models = np.arange(len(theta))[:, None]
        for name in self.shapes:
            if name not in self.shared:
                owners = self.owners.get(name)
                sources = order if owners is None else owners.searchsorted(order[:, owners])
                self.view(result, name)[...] = self.view(theta, name)[models, sources]
        return result

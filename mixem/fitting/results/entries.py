"""Which entries of a model's parameter vector get a row in a table of estimates, and their names.

Nothing here knows a particular family. It reads the model's layout, the Description of each
parameter, and the constraints of the fit.
"""

from typing import NamedTuple

import numpy as np

from mixem._kernels.families.discrete import least_probability
from mixem._support.description import Description, along, numbered
from mixem._support.layout import Layout
from mixem._support.text import listing
from mixem._support.types import Array, Floats, Indices, Mask
from mixem.families.base import Heading
from mixem.fitting.results.intervals import Scales
from mixem.models.continuous import ContinuousModel
from mixem.models.mixture import Mixture
from mixem.models.specification import Specification

NO_COMPONENT = -1


class Rows(NamedTuple):
    """Each array has a value for each row of the table."""

    places: Indices  # in the parameter vector
    parameter: Array
    term: Array
    component: Indices


class Entries:
    """The entries of one model's parameter vector `theta`, of which those in `held` are fixed."""

    def __init__(
        self, layout: Layout, descriptions: dict[str, Description], theta: Floats, held: Mask | None
    ) -> None:
        self.layout, self.descriptions, self.theta = layout, descriptions, theta
        self.is_free = np.ones(layout.size, bool) if held is None else ~held
        self.lowest, self.highest, power = np.zeros((3, layout.size))
        self.scales = Scales(self.lowest, self.highest, np.zeros(layout.size, bool), power)
        self.component = np.full(layout.size, NO_COMPONENT)
        self.first_equal = np.arange(layout.size)  # the first entry that each one must equal
        self.with_levels: list[str] = []  # the parameters that are probabilities of levels
        for name, description in descriptions.items():
            self._apply(name, description)

    def _apply(self, name: str, description: Description) -> None:
        is_free, first = (self.layout.view(a, name) for a in (self.is_free, self.first_equal))
        lowest, highest, is_tested, power = (self.layout.view(a, name) for a in self.scales)
        is_free &= description.exists
        lowest[...], highest[...] = description.low, description.high
        is_tested[...], power[...] = description.is_tested, description.is_variance
        if description.is_covariance:
            diagonal = np.eye(is_free.shape[-1], dtype=bool)
            is_free &= np.tri(len(diagonal), dtype=bool)
            lowest[..., diagonal], is_tested[..., diagonal], power[..., diagonal] = 0, False, 1
            if description.is_spherical:
                first[..., diagonal] = first[..., 0, :1]
        if description.is_common:
            first[:] = first[0]

    def make_equal(self, groups: Indices) -> None:
        """Join the entries with the same positive number, and whatever equals them already."""
        for number in np.unique(groups[groups > 0]):
            firsts = self.first_equal[groups == number]
            self.first_equal[np.isin(self.first_equal, firsts)] = firsts.min()

    def sum_to_one(self, name: str) -> None:
        """Declare probabilities along the last axis. The free ones share what the others leave, so
        one that is alone, or equal to all other free ones, is not an estimate."""
        is_free, first, values = (
            self.layout.view(each, name) for each in (self.is_free, self.first_equal, self.theta)
        )
        self.layout.view(self.lowest, name)[...] = 0
        self.layout.view(self.highest, name)[...] = 1 - values.sum(
            axis=-1, keepdims=True, where=~is_free
        )
        least = first.min(axis=-1, keepdims=True, where=is_free, initial=self.layout.size)
        is_free &= (is_free & (first != least)).any(axis=-1, keepdims=True)

    def are_estimated(self, thetas: Floats, errors: Floats, rows: Rows) -> Mask:
        """Tell which of the rows each of some fits has, from their thetas and standard errors.

        A fit lacks the levels that none of its components has. It also lacks the entries with an
        error of exactly zero, which its design determines, such as a stratified sample's weights.
        """
        is_unseen = np.zeros(thetas.shape, bool)
        for name in self.with_levels:
            is_zero = self.layout.view(thetas, name) <= 2 * least_probability
            components = tuple(range(1, is_zero.ndim - self.descriptions[name].n_axes))
            self.layout.view(is_unseen, name)[...] = is_zero.all(axis=components, keepdims=True)
        found: Mask = ((errors != 0) & ~is_unseen)[:, rows.places]
        return found

    def _term(self, name: str, place: int) -> str:
        description, shape = self.descriptions[name], self.layout.shapes[name]
        at = [*map(int, np.unravel_index(place - self.layout.slices[name].start, shape))]
        n_leading = len(at) - description.n_axes
        numbers = at[int(self.component[place] >= 0) : n_leading]
        inner = [f"inner {description.inner[i] if description.inner else i}" for i in numbers]
        return ": ".join(filter(None, [*inner, description.term(*at[n_leading:])]))

    def _named(self, name: str, places: list[int]) -> tuple[str, int]:
        """The term and the component of one row, which stands for all those equal entries."""
        terms = " = ".join(dict.fromkeys(self._term(name, place) for place in places))
        components = sorted({*self.component[places].tolist()})
        if len(components) == 1:
            return terms, components[0]
        owners = {*self.component[self.layout.slices[name]].tolist()}
        if " = " in terms and len(places) < len(components) * (terms.count(" = ") + 1):
            each = (f"{self._term(name, j)} (component {self.component[j]})" for j in places)
            return " = ".join(each), NO_COMPONENT
        if len(components) < len(owners):
            terms = f"{terms} ({listing('component', components, len(owners))})".lstrip()
        return terms, NO_COMPONENT

    def rows(self, most: int | None = None) -> Rows:
        """Return a row for each free entry, and one for each set of equal entries. The latent
        structure's parameters come first. `most` limits the entries taken of each parameter."""
        places, parameters, terms, components = [], [], [], []
        for name in self.descriptions:
            part = self.layout.slices[name]
            equal: dict[int, list[int]] = {}
            for place in (part.start + np.flatnonzero(self.is_free[part])[:most]).tolist():
                equal.setdefault(int(self.first_equal[place]), []).append(place)
            for members in equal.values():
                term, component = self._named(name, members)
                places.append(members[0])
                parameters.append(name.partition("[")[0])  # a mixed model numbers its covariances
                terms.append(term)
                components.append(component)
        names = np.array(parameters, object), np.array(terms, object)
        return Rows(np.array(places, np.intp), *names, np.array(components, np.intp))


def component_names(model: Mixture) -> list[str]:
    """Return the text labels that the model was fitted to, and numbers for the other components."""
    labels = model.label_names or ()
    return [*labels, *map(str, range(len(labels), model.k))][: model.k]


def _describe_latent(model: Mixture, name: str) -> Description:
    """The first axis of a latent parameter is the component, or the state that a move leaves, and a
    second is the state that it enters. The last axis of a "..._coef" has the concomitants."""
    values, has_terms = model._layout.view(model._theta, name), name.endswith("coef")
    axes = [[f"to {c}" for c in component_names(model)]] * (values.ndim - has_terms - 1)
    if has_terms:
        terms = getattr(model._declared, "terms", None)
        labels = numbered(values.shape[-1]) if terms is None else terms.labels()
        # The log odds of the reference category are zero by definition.
        exists = np.asarray(values.any(axis=-1, keepdims=True))
        return along(*axes, labels, is_tested=True)._replace(exists=exists)
    allowed = getattr(model._latent, "allowed", None)
    return along(*axes)._replace(exists=allowed if axes and allowed is not None else True)


def entries_of_mixture(model: Mixture, specification: Specification) -> Entries:
    """`specification` has the constraints under which the model was fitted."""
    layout, family, latent, d = model._layout, model.family, specification.latent, model._d
    levels = model.levels or [None] * d
    names = [Heading(name, own or ()) for name, own in zip(model._names, levels, strict=True)]
    descriptions = {name: _describe_latent(model, name) for name in layout.latent}
    descriptions |= family._describe_entries(names)
    entries = Entries(layout, descriptions, model._theta, specification.held(d))
    for name, shape in layout.shapes.items():
        if shape and (name in layout.latent or name not in layout.shared):
            layout.view(entries.component, name).T[...] = layout.owners_of(name)
    for name, (each, common) in family._free_entries(d).items():
        layout.view(entries.is_free, name)[...] &= each + common > 0
        if (is_shared := family._common_entries(name)) is not None:
            first = layout.view(entries.first_equal, name).reshape(-1, len(is_shared))
            first[:, is_shared] = first[0, is_shared]
    if specification.constraints is not None:
        entries.make_equal(specification.constraints.groups)
    for name in {"weights", *latent.shares, *family._probabilities}:
        entries.sum_to_one(name)
    entries.with_levels = list(family._probabilities)
    if "initial" in latent.derived:  # it repeats the weights, which are the stationary distribution
        layout.view(entries.is_free, "initial")[...] = False
    is_derived = layout.places(latent.derived)
    entries.is_free[is_derived] &= entries.is_free[layout.places(layout.latent) & ~is_derived].any()
    return entries


def entries_of_continuous(model: ContinuousModel, held: Mask) -> Entries:
    """Of a state space or a mixed model."""
    return Entries(model._layout, model._describe_entries(), model._theta, held)

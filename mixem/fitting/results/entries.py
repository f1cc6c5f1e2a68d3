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
from mixem.families.contracts.presentation import Heading
from mixem.fitting.results.intervals import Scales
from mixem.models.continuous import ContinuousModel
from mixem.models.mixture import Mixture
from mixem.models.specification import Specification

NO_COMPONENT = -1


class Rows(NamedTuple):
    """The rows of a table of estimates, as arrays with one value per row."""

    places: Indices  # in the parameter vector
    parameter: Array
    term: Array
    component: Indices


class Entries:
    """The entries of one model's parameter vector: their names, ranges, and which
    are free or equal.

    `held` marks the fixed entries of `theta`.
    """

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
        """Record one parameter's range, structural zeros and built-in equalities,
        from its Description."""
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
        """Mark the entries with the same positive group number as equal, merging
        earlier equalities."""
        for number in np.unique(groups[groups > 0]):
            firsts = self.first_equal[groups == number]
            self.first_equal[np.isin(self.first_equal, firsts)] = firsts.min()

    def sum_to_one(self, name: str) -> None:
        """Declare that the parameter `name` holds probabilities that sum to one
        along its last axis.

        The free ones share what the fixed ones leave. So a probability is not an estimate if it is
        the only free one, or is constrained to equal all the other free ones.
        """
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
        """Return a mask (fits, rows) of the table rows that each of several fits really estimates.

        A fit does not estimate the levels that have zero probability in all its components. Nor
        does it estimate entries with a standard error of exactly zero, which its design determines,
        such as a stratified sample's weights.
        """
        is_unseen = np.zeros(thetas.shape, bool)
        for name in self.with_levels:
            is_zero = self.layout.view(thetas, name) <= 2 * least_probability
            components = tuple(range(1, is_zero.ndim - self.descriptions[name].n_axes))
            self.layout.view(is_unseen, name)[...] = is_zero.all(axis=components, keepdims=True)
        found: Mask = ((errors != 0) & ~is_unseen)[:, rows.places]
        return found

    def _term(self, name: str, place: int) -> str:
        """Return the term that labels entry `place` of the parameter vector, in the
        parameter `name`."""
        description, shape = self.descriptions[name], self.layout.shapes[name]
        at = [*map(int, np.unravel_index(place - self.layout.slices[name].start, shape))]
        n_leading = len(at) - description.n_axes
        numbers = at[int(self.component[place] >= 0) : n_leading]
        inner = [f"inner {description.inner[i] if description.inner else i}" for i in numbers]
        return ": ".join(filter(None, [*inner, description.term(*at[n_leading:])]))

    def _named(self, name: str, places: list[int]) -> tuple[str, int]:
        """Return the term and the component of the one table row for the equal entries `places`."""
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
        """Return the table's rows: one for each free entry, or for each group of equal entries.

        The latent structure's parameters come first. `most` limits the entries taken from each
        parameter.
        """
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
    """Return each component's name: its text label in the fitted data, or else its number."""
    labels = model.label_names or ()
    return [*labels, *map(str, range(len(labels), model.k))][: model.k]


def _describe_latent(model: Mixture, name: str) -> Description:
    """Return the Description of the latent structure's parameter `name`.

    Its first axis is the component, or the state that a transition leaves, and a second is the
    state that it enters. The last axis of a "..._coef" parameter runs over the concomitants.
    """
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
    """Return the Entries of a mixture that was fitted under the constraints in `specification`."""
    layout, family, latent, d = model._layout, model.family, specification.latent, model._d
    levels = model.levels or [None] * d
    names = [Heading(name, known or ()) for name, known in zip(model._names, levels, strict=True)]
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
    """Return the Entries of a state space or a mixed model, whose fixed entries `held` marks."""
    return Entries(model._layout, model._describe_entries(), model._theta, held)

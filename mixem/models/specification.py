"""The specification of a mixture to be estimated, which a fit keeps for later inference."""

from dataclasses import dataclass, field, replace

import numpy as np

from mixem._support.layout import LARGEST_MODEL, Layout
from mixem._support.types import Floats, Indices, Mask
from mixem.data.convert.arrays import ColumnNames
from mixem.families.base import Family
from mixem.latent import INDEPENDENT, Latent
from mixem.models.constraints import Constraints
from mixem.prior import Prior


@dataclass(frozen=True)
class Specification:
    """The mixture to be estimated: its family, k, latent structure, constraints and prior."""

    family: Family
    k: int
    # By parameter, a mask of the components in which it is fixed. No mask is entirely false.
    fixed: dict[str, Mask] = field(default_factory=dict)
    prior: Prior | None = None
    floor: str | Floats | None = None  # the variance floor: "auto", or (d,)
    latent: Latent = INDEPENDENT
    # A parameter vector with the values that `fixed` gave, and NaN elsewhere.
    values: Floats | None = None
    # A mask (d,) of the columns that another candidate of a selection fits as counts.
    counted: Mask | None = None
    constraints: Constraints | None = None  # equal entries, and individually fixed ones
    _sizes: dict[int, tuple[Layout, int]] = field(default_factory=dict, compare=False, repr=False)

    def layout(self, d: int) -> Layout:
        return (self._sizes.get(d) or self._size(d))[0]

    def n_params(self, d: int) -> int:
        return (self._sizes.get(d) or self._size(d))[1]

    def _size(self, d: int) -> tuple[Layout, int]:
        """Compute the layout and the number of free parameters for d columns, and cache them, since
        a small fit asks often.
        """
        layout = self.family._layout(self.k, d).extended(self.latent.guess(self.k))
        if layout.size > LARGEST_MODEL:
            raise ValueError(
                f"k={self.k} components of {self.family!r} in {d:,} columns take "
                f"{layout.size:,} numbers, and the limit is {LARGEST_MODEL:,}"
            )
        count = self.latent.n_params(self.k, self.fixed) + self.n_family_params(d, layout.owners)
        count -= 0 if self.constraints is None else self.constraints.n_lost
        self._sizes[d] = layout, count
        return layout, count

    def n_family_params(self, d: int, owners: dict[str, Indices] | None = None) -> int:
        """Count the components' free parameters. `owners` is as in a Layout."""
        count = 0
        for name, (per_component, common) in self.family._free_entries(d).items():
            members = owners[name] if owners and name in owners else range(self.k)
            n_free = len(members) - (
                int(self.fixed[name][members].sum()) if name in self.fixed else 0
            )
            count += n_free * per_component + min(n_free, 1) * common
        return count

    def held(self, d: int) -> Mask | None:
        """Return a mask of the parameter vector's fixed entries, or None if nothing is fixed."""
        entries = self.layout(d).entries(self.fixed) if self.fixed else None
        if self.constraints is None or not (singles := self.constraints.is_fixed).any():
            return entries
        return singles if entries is None else entries | singles

    def ties_family(self, d: int) -> bool:
        """Return whether any of the family's entries is constrained to be equal or individually
        fixed.
        """
        if (constraints := self.constraints) is None:
            return False
        layout = self.layout(d)
        is_constrained = (constraints.groups > 0) | constraints.is_fixed
        return bool(is_constrained[~layout.places(layout.latent)].any())

    def n_unseen(self, theta: Floats, d: int) -> Indices | int:
        """Count, for each model, the free parameters that belong to levels of zero probability."""
        return self.family._count_unseen(self.k, self.layout(d).params(theta), self.fixed)

    @property
    def given_floor(self) -> Floats | None:
        return self.floor if isinstance(self.floor, np.ndarray) else None

    @property
    def exchangeable(self) -> bool:
        """Whether the components may be permuted freely: nothing is fixed, and `is_even` holds."""
        has_fixed_entries = self.constraints is not None and self.constraints.is_fixed.any()
        return self.is_even and not (self.fixed or has_fixed_entries)

    @property
    def is_even(self) -> bool:
        """Whether the constraints, the prior and the latent structure treat all components alike.

        Unlike `exchangeable`, this ignores fixed parameters.
        """
        if self.constraints is not None and not self.constraints.is_even:
            return False
        return (self.prior is None or self.prior._is_even) and not self.latent.names_components

    def kinds(self, d: int) -> Indices:
        """Return a number for each component, equal for those with the same fixed values."""
        if self.values is None:
            return np.zeros(self.k, np.intp)
        layout, keys = self.layout(d), []
        for c in range(self.k):
            names = [
                n for n in layout.shapes if n not in layout.shared and c in layout.owners_of(n)
            ]
            values = [
                layout.view(self.values, n)[layout.owners_of(n).searchsorted(c)] for n in names
            ]
            keys.append(repr([(n, v.tobytes()) for n, v in zip(names, values, strict=True)]))
        return np.unique(keys, return_inverse=True)[1]

    def among_alike(self, order: Indices, d: int) -> Indices:
        """Restrict the permutations `order` `(models, k)` so that only components with the same
        fixed values change places.
        """
        if self.values is None:
            return order
        kinds, sorted_ = self.kinds(d), np.empty_like(order)
        by_kind = kinds[order].argsort(axis=1, kind="stable")
        sorted_[:, kinds.argsort(kind="stable")] = np.take_along_axis(order, by_kind, axis=1)
        return sorted_

    def reordered(self, theta: Floats, d: int, order: Indices) -> Floats:
        """Return the parameter vectors with their components permuted by `order` `(models, k)`."""
        layout = self.layout(d)
        theta = layout.reorder(theta, order)
        if len(layout.latent) > 1:
            self.latent.reorder(layout.views(theta), order)
        return theta

    def with_values(self, theta: Floats, d: int, columns: ColumnNames) -> Floats:
        """Return `theta` with the user's fixed values inserted, and check that the model is valid.

        The free mixing weights are rescaled to share what the fixed ones leave.
        """
        assert self.values is not None
        layout, is_given = self.layout(d), ~np.isnan(self.values)
        theta = np.where(is_given, self.values, theta)
        weights, is_held = layout.weights(theta), layout.weights(is_given)
        left = 1 - weights[is_held].sum()
        if (weights < 0).any() or (abs(left) > 1e-6 if is_held.all() else left <= 0):
            raise ValueError("fixed weights must not be negative, and sum to 1 with the others")
        if is_held.any() and not is_held.all():
            weights[~is_held] *= left / weights[~is_held].sum()
        try:
            self.family._checked(self.k, layout.params(theta), columns)
        except ValueError as error:
            raise ValueError(f"in fixed, {error}") from None
        return theta

    def by_design(self) -> "Specification":
        """Return the specification with the mixing weights fixed, for a fully stratified sample."""
        return replace(self, fixed=self.fixed | {"weights": np.ones(self.k, bool)}, _sizes={})

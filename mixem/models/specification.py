"""What is being estimated. A fit keeps this, for inference."""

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
    family: Family
    k: int
    fixed: dict[str, Mask] = field(default_factory=dict)  # over components; none is all false
    prior: Prior | None = None
    floor: str | Floats | None = None  # "auto", or (d,)
    latent: Latent = INDEPENDENT
    values: Floats | None = None  # a theta with those that `fixed` gave, and otherwise NaN
    counted: Mask | None = None  # (d,): columns that a selection also fits as counts
    constraints: Constraints | None = None  # equal entries, and single fixed ones
    _sizes: dict[int, tuple[Layout, int]] = field(default_factory=dict, compare=False, repr=False)

    def layout(self, d: int) -> Layout:
        return (self._sizes.get(d) or self._size(d))[0]

    def n_params(self, d: int) -> int:
        return (self._sizes.get(d) or self._size(d))[1]

    def _size(self, d: int) -> tuple[Layout, int]:
        """Kept, since a small fit asks often."""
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
        """The free parameters of the components. `owners` are as in a Layout."""
        count = 0
        for name, (own, common) in self.family._free_entries(d).items():
            members = owners[name] if owners and name in owners else range(self.k)
            loose = len(members) - (
                int(self.fixed[name][members].sum()) if name in self.fixed else 0
            )
            count += loose * own + min(loose, 1) * common
        return count

    def held(self, d: int) -> Mask | None:
        """Over a theta: the fixed entries, if there are any."""
        entries = self.layout(d).entries(self.fixed) if self.fixed else None
        if self.constraints is None or not (singles := self.constraints.is_fixed).any():
            return entries
        return singles if entries is None else entries | singles

    def ties_family(self, d: int) -> bool:
        """Whether some of the family's entries are equal, or fixed one by one."""
        if (constraints := self.constraints) is None:
            return False
        layout = self.layout(d)
        is_constrained = (constraints.groups > 0) | constraints.is_fixed
        return bool(is_constrained[~layout.places(layout.latent)].any())

    def n_unseen(self, theta: Floats, d: int) -> Indices | int:
        """For each model, the free parameters of levels that it gives no probability."""
        return self.family._count_unseen(self.k, self.layout(d).params(theta), self.fixed)

    @property
    def given_floor(self) -> Floats | None:
        return self.floor if isinstance(self.floor, np.ndarray) else None

    @property
    def exchangeable(self) -> bool:
        """Whether it treats all components alike, so that they may be put in any order."""
        has_fixed_entries = self.constraints is not None and self.constraints.is_fixed.any()
        return self.is_even and not (self.fixed or has_fixed_entries)

    @property
    def is_even(self) -> bool:
        """The same, but for what is fixed."""
        if self.constraints is not None and not self.constraints.is_even:
            return False
        return (self.prior is None or self.prior._is_even) and not self.latent.names_components

    def kinds(self, d: int) -> Indices:
        """(k,): a number that components share if they have the same given values."""
        if self.values is None:
            return np.zeros(self.k, np.intp)
        layout, keys = self.layout(d), []
        for c in range(self.k):
            own = [n for n in layout.shapes if n not in layout.shared and c in layout.owners_of(n)]
            values = [layout.view(self.values, n)[layout.owners_of(n).searchsorted(c)] for n in own]
            keys.append(repr([(n, v.tobytes()) for n, v in zip(own, values, strict=True)]))
        return np.unique(keys, return_inverse=True)[1]

    def among_alike(self, order: Indices, d: int) -> Indices:
        """An order in which only components with the same given values change places."""
        if self.values is None:
            return order
        kinds, sorted_ = self.kinds(d), np.empty_like(order)
        by_kind = kinds[order].argsort(axis=1, kind="stable")
        sorted_[:, kinds.argsort(kind="stable")] = np.take_along_axis(order, by_kind, axis=1)
        return sorted_

    def reordered(self, theta: Floats, d: int, order: Indices) -> Floats:
        layout = self.layout(d)
        theta = layout.reorder(theta, order)
        if len(layout.latent) > 1:
            self.latent.reorder(layout.views(theta), order)
        return theta

    def with_values(self, theta: Floats, d: int, columns: ColumnNames) -> Floats:
        """A valid model with the given values in it. The free weights share what those leave."""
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
        """For a sample whose rows are all stratified, so that the weights are no estimates."""
        return replace(self, fixed=self.fixed | {"weights": np.ones(self.k, bool)}, _sizes={})

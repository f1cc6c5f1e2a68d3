"""Validation of a mixture's equality constraints (the option `equal`) and single fixed entries.

It also counts the free parameters that those constraints remove.
"""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mixem._support import checks
from mixem._support.layout import Layout
from mixem._support.types import Indices, Mask
from mixem.families.base import BuiltIn
from mixem.models.constraints import Constraints
from mixem.models.specification import Specification

Equal = str | Iterable[str] | Mapping[str, ArrayLike]


def numbers_in(name: str, value: Any, shape: tuple[int, ...]) -> Indices:
    """Validate `equal[name]`, and return it as integer group numbers in the parameter's shape.

    Entries with the same positive number are constrained to be equal, and 0 means unconstrained.
    Axes of length one may be left out of `value`.
    """
    numbers = np.asarray(value)
    if numbers.dtype.kind not in "iub" and not (
        numbers.dtype.kind == "f" and (numbers == np.floor(numbers)).all()
    ):
        raise TypeError(f"equal[{name!r}] must hold whole numbers, not {value!r:.60}")
    if np.squeeze(numbers).shape != tuple(length for length in shape if length != 1):
        raise ValueError(
            f"equal[{name!r}] must have shape {shape}, as {name} has, not {numbers.shape}"
        )
    if not ((numbers >= 0) & (numbers < 2**31)).all():
        raise ValueError(
            f"equal[{name!r}] must hold positive numbers, or 0 for an unconstrained entry"
        )
    return numbers.astype(np.intp).reshape(shape)


def without_singles(numbers: Indices) -> Indices:
    """Renumber equality groups from 1, in the order of their first entries.

    A group with a single entry constrains nothing, and becomes 0.
    """
    _, firsts, places, counts = np.unique(
        numbers, return_index=True, return_inverse=True, return_counts=True
    )
    firsts = np.where(counts > 1, firsts + 1, 0)[places].reshape(numbers.shape) * (numbers > 0)
    return np.searchsorted(np.union1d(firsts, [0]), firsts)


def as_dict(equal: Equal, layout: Layout) -> dict[str, Indices | None]:
    """Normalize the option `equal` to a dict from parameter names to arrays of group numbers.

    A value of None means that the whole parameter is the same in all components.
    """
    equal = [equal] if isinstance(equal, str) else equal
    if not isinstance(equal, Iterable):
        raise TypeError(f"equal must be names of parameters, or a dict, not {equal!r:.60}")
    names = [checks.one_of("a name in equal", name, layout.shapes) for name in equal]
    if not isinstance(equal, Mapping):
        return dict.fromkeys(names)
    return {
        name: None if equal[name] is True else numbers_in(name, equal[name], layout.shapes[name])
        for name in names
    }


class _Parameter:
    """One parameter of a mixture, with its intrinsic constraints, such as symmetry
    or a unit sum."""

    def __init__(self, model: Specification, d: int, name: str) -> None:
        layout = model.layout(d)
        self.name, self.shape, self.model = name, layout.shapes[name], model
        self.is_latent = name in layout.latent
        self.is_by_component = self.is_latent or name not in layout.shared
        self.sums_to_one = name in ("weights", *model.latent.shares, *model.family._probabilities)
        self.size = int(np.prod(self.shape[self.is_by_component :]))  # entries for one component
        self.each, common = (
            (self.size, 0) if self.is_latent else model.family._free_entries(d).get(name, (0, 0))
        )
        self.is_shared = None if self.is_latent else model.family._common_entries(name)
        side, self.n_free = self.shape[-1], self.each + common
        self.is_symmetric = self.size == side * side > 1 and self.n_free == side * (side + 1) // 2
        self.is_symmetric &= not self.sums_to_one and self.shape[-2:] == (side, side)
        self.is_variable = np.ones(self.shape, bool)
        if name == "transition" and (allowed := getattr(model.latent, "allowed", None)) is not None:
            self.is_variable = allowed
        elif name == "weight_coef":
            self.is_variable[0] = False

    def in_all_components(self) -> Indices:
        """Return the group numbers that make this parameter equal across all components."""
        numbers = np.arange(1, 1 + self.size).reshape(self.shape[self.is_by_component :])
        if self.is_symmetric:
            numbers = np.minimum(numbers, numbers.T)
        return np.broadcast_to(numbers, self.shape) * self.is_by_component

    def check(self, numbers: Indices, is_fixed: Mask) -> None:
        """Raise a ValueError if the parameter cannot take these constraints on single entries.

        `numbers` are its equality groups, and `is_fixed` marks its fixed entries.
        """
        name, is_constrained = self.name, (numbers > 0) | is_fixed
        is_plain = self.is_latent or self.is_symmetric or self.n_free == self.size
        if self.sums_to_one and not self.is_latent:
            raise ValueError(
                f"the probabilities {name} of a component can be equal or fixed only as a whole: "
                f"write equal=[{name!r}]"
            )
        if not is_plain:
            raise ValueError(
                f"the entries of {name} are not all free in {self.model.family!r}, so they "
                "cannot be made equal or fixed one by one"
            )
        if self.is_symmetric and not all(
            (a == a.swapaxes(-1, -2)).all() for a in (numbers, is_fixed)
        ):
            raise ValueError(f"{name} is symmetric, so its entries in equal and fixed must be too")
        if (is_constrained & ~self.is_variable).any():
            raise ValueError(f"equal has an entry of {name} that is zero in every such model")
        if self.is_shared is not None and not all(
            (shared == shared[:1]).all()
            for a in (numbers, is_fixed)
            for shared in [a.reshape(-1, len(self.is_shared))[:, self.is_shared]]
        ):
            raise ValueError(
                f"all components share some entries of {name}, so equal and fixed must treat those "
                "alike in all components"
            )

    def n_lost(self, numbers: Indices, is_fixed: Mask) -> int:
        """Return how many free parameters the equality groups `numbers` and the
        fixed entries remove."""
        if self.sums_to_one:
            return self._lost_probabilities(numbers)
        is_distinct = self.is_variable & ~self.is_mirrored()
        if self.is_shared is not None:
            is_distinct.reshape(-1, len(self.is_shared))[1:, self.is_shared] = False
        tied = numbers[is_distinct & (numbers > 0)]
        return len(tied) - len(np.unique(tied)) + int((is_fixed & is_distinct).sum())

    def _lost_probabilities(self, numbers: Indices) -> int:
        """Return how many free parameters the equality groups remove from rows of probabilities.

        Each row sums to one, and the equalities may make some of those sums redundant. So the free
        parameters left are the distinct variables less the rank of the sum constraints.
        """
        side = self.shape[-1]
        variables = np.where(numbers > 0, -numbers, np.arange(numbers.size).reshape(self.shape))
        _, columns = np.unique(variables[self.is_variable], return_inverse=True)
        sums = np.zeros((numbers.size // side, columns.max() + 1))
        np.add.at(sums, (np.flatnonzero(self.is_variable) // side, columns), 1)
        if abs(sums @ np.linalg.lstsq(sums, np.ones(len(sums)), None)[0] - 1).max() > 1e-9:
            raise ValueError(f"with the entries that equal ties, {self.name} cannot sum to one")
        left = sums.shape[1] - int(np.linalg.matrix_rank(sums))
        return int(self.is_variable.sum() - len(sums) - left)

    def is_mirrored(self) -> Mask:
        """Return a mask of the entries above the diagonal, if the parameter is a
        symmetric matrix."""
        if not self.is_symmetric:
            return np.zeros(self.shape, bool)
        return np.broadcast_to(~np.tri(self.shape[-1], dtype=bool), self.shape)

    def is_even(self, numbers: Indices) -> bool:
        """Return whether the equality groups are unchanged by every permutation of the components.

        It suffices to test a rotation and a swap, since those generate all permutations.
        """
        count, found = self.shape[0], without_singles(numbers)
        for order in (np.roll(np.arange(count), 1), np.r_[1, 0, 2:count] % count):
            moved = numbers[order[:count]] if self.is_by_component else numbers
            moved = moved[:, order[:count]] if self.name == "transition" else moved
            if not np.array_equal(without_singles(moved), found):
                return False
        return True


def checked_constraints(
    equal: Equal, is_fixed: Mask, model: Specification, d: int
) -> Constraints | None:
    """Validate `equal` and the single fixed entries, and return their Constraints,
    or None if there are none.

    `is_fixed` is a mask over the parameter vector of the entries that are fixed one by one.
    Parameters that are fixed for whole components are in `model.fixed`.
    """
    layout = model.layout(d)
    wanted, is_held = as_dict(equal, layout), layout.entries(model.fixed)
    if not isinstance(model.family, BuiltIn) and (wanted or is_fixed.any()):
        raise ValueError(
            f"equal parameters and single fixed entries need a score, and {model.family!r} has no "
            "score: subclass mixem.ExponentialFamily, or impose them in its fit"
        )
    groups, is_variance, is_mirrored = (
        np.zeros(layout.size, np.intp),
        is_held & False,
        is_held & False,
    )
    n_lost, is_even, given = 0, True, {}
    for name in layout.shapes:
        fixed_entries = layout.view(is_fixed, name)
        if name not in wanted and not fixed_entries.any():
            continue
        if name in model.latent.derived:
            raise ValueError(
                f"equal cannot have {name}, which follow from this model's other parameters"
            )
        parameter = _Parameter(model, d, name)
        whole = without_singles(parameter.in_all_components())
        numbers = wanted.get(name, 0 * whole)
        numbers = given[name] = whole if numbers is None else without_singles(numbers)
        if ((numbers > 0) & (layout.view(is_held, name) | fixed_entries)).any():
            raise ValueError(
                f"an entry of {name} is both in equal and in fixed: to hold several entries at one "
                "value, fix them all"
            )
        if np.array_equal(numbers, whole) and not (parameter.is_latent or fixed_entries.any()):
            n_lost += parameter.each * (len(whole) - 1) * parameter.is_by_component
        else:
            parameter.check(numbers, fixed_entries)
            n_lost += parameter.n_lost(numbers, fixed_entries)
            is_even &= parameter.is_even(numbers)
            if parameter.is_symmetric:
                layout.view(is_variance, name)[...] = np.eye(parameter.shape[-1])
        layout.view(groups, name)[...] = np.where(numbers > 0, numbers + groups.max(), 0)
        layout.view(is_mirrored, name)[...] = parameter.is_mirrored()
    given = {name: numbers for name, numbers in given.items() if numbers.any()}
    if not (given or is_fixed.any()):
        return None
    constraints = Constraints(groups, is_fixed, is_variance, is_mirrored, n_lost, is_even, given)
    model.family._check_constraints(layout.params(groups), layout.params(is_fixed))
    constraints.arrays()  # raises if there are too many constrained entries
    return constraints

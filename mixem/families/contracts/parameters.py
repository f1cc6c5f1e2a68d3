"""The shapes, the validation and the count of a family's parameters."""

from typing import NamedTuple, Self

import numpy as np

from mixem._support.immutable import Immutable
from mixem._support.layout import Layout
from mixem._support.types import Array, Floats, Indices, Mask, Params
from mixem.data.convert.arrays import ColumnNames
from mixem.families import custom


class Entries(NamedTuple):
    """The number of free entries in one parameter, as counted for AIC and BIC."""

    each: int  # in each component
    common: int = 0  # shared by all components


class ParameterRules(Immutable):
    """What a family says about its parameters. A built-in family must define the first four.

    - `parameters`: their names.
    - `_layout`: their shapes, for k components on d columns.
    - `_checked`: the validation of values that a user gives.
    - `_free_entries`: how many entries of each are free.
    - `_defaults`, `_likely_width`: what a user may leave out when building a model.
    - `_probabilities`, `_common_entries`: which entries sum to one, and which the components share.
    - `_check_constraints`: which equality constraints and fixed entries it cannot keep.
    - `_count_unseen`: how many free entries belong to levels that never occur.
    - `_shapes`: in a user's family, the shapes that a trial fit has revealed.
    """

    parameters: tuple[str, ...]
    _probabilities: tuple[str, ...] = ()  # the parameters that sum to one along their last axis
    # In a user's family: the shape of each parameter of one component.
    _shapes: dict[str, tuple[int, ...]]

    def _layout(self, k: int, d: int) -> Layout:
        """Return the layout of the parameter vector, for k components on d columns."""
        return Layout(k, {name: (k, *self._shapes[name]) for name in self.parameters})

    def _checked(
        self, k: int, params: Params, columns: ColumnNames
    ) -> tuple[Self, int | None, Params]:
        """Validate the parameters of a model that a user builds. They are known to be finite.

        Returns the family sized for those parameters, the number of columns (None if the parameters
        do not determine it), and the parameters in their standard shapes.
        """
        arrays = custom.checked_params(k, params)
        return self._with(_shapes={n: v.shape[1:] for n, v in arrays.items()}), None, arrays

    def _free_entries(self, d: int) -> dict[str, Entries]:
        """Return the number of free entries in each parameter, for d columns."""
        return {name: Entries(count) for name, count in custom.free_entries(self, d).items()}

    def _defaults(self, k: int) -> Params:
        """Return default values for the parameters that a user may omit when building a model."""
        return {}

    def _likely_width(self) -> int:
        """Guess the number of columns, when neither the parameters nor any data determine it."""
        shapes = getattr(self, "_shapes", {})
        return max((shape[-1] for shape in shapes.values() if shape), default=1)

    def _common_entries(self, name: str) -> Mask | None:
        """Return a mask of the entries of a per-component parameter that are equal in all
        components, such as shared regression coefficients. None if there are none."""
        return None

    def _check_constraints(self, groups: dict[str, Array], is_fixed: dict[str, Array]) -> None:
        """Raise ValueError for constraints that the family's working coordinates cannot represent.

        Both arguments have an array for each parameter. In `groups`, entries with the same positive
        number are constrained to be equal. `is_fixed` marks the individually fixed entries.
        """

    def _count_unseen(self, k: int, params: Params, fixed: dict[str, Mask]) -> Indices | int:
        """Count, for each model, the free entries that belong to levels that never occur."""
        return 0


def by_column(name: str, values: Floats, k: int, d: int | None = None) -> Floats:
    """Return a user's parameter with shape `(k, d)`, or raise ValueError. For one column it may be
    given as `(k,)`."""
    if values.shape == (k,):
        values = values[:, None]
    if values.ndim != 2 or len(values) != k or values.size == 0 or d not in (None, values.shape[1]):
        shape = f"({k}, {d or 'd'})"
        raise ValueError(f"{name} must have shape {shape} for {k} weights, not {values.shape}")
    return values


def require_all(valid: Mask, name: str, values: Floats, demand: str) -> None:
    """Raise ValueError, naming the first offending component, unless all entries are `valid`."""
    if not valid.all():
        index = tuple(np.argwhere(~valid)[0])
        raise ValueError(f"{name} must {demand}, but component {index[0]} has {values[index]:g}")

"""Validation of a mixture's option `fixed`, which gives masks or the fixed values themselves."""

from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np

from mixem._support import checks
from mixem._support.layout import Layout
from mixem._support.types import Floats, Mask
from mixem.data.convert.arrays import as_real, is_missing

Fixed = str | Iterable[str] | Mapping[str, Any]


def _is_list(value: Any) -> bool:
    return (
        isinstance(value, Iterable) and not isinstance(value, str) and getattr(value, "ndim", 1) > 0
    )


def _leaves(value: Any) -> list[Any]:
    """Return the scalars in arbitrarily nested lists or arrays, as one flat list."""
    if not _is_list(value):
        return [value[()] if isinstance(value, np.ndarray) else value]
    return [leaf for each in value for leaf in _leaves(each)]


def _shape(value: Any) -> tuple[int, ...] | None:
    """Return the shape of nested lists, or None if they are ragged."""
    if not _is_list(value):
        return ()
    inner = {_shape(each) for each in value}
    return (len(value), *shape) if len(inner) == 1 and (shape := inner.pop()) is not None else None


def _mask(name: str, value: Any, k: int) -> Mask:
    """Convert `fixed[name]`, one boolean or one for each component, to a mask over
    the components."""
    if np.shape(value) not in ((), (k,)):
        raise ValueError(
            f"fixed[{name!r}] must be True, False, or one of those for each of the "
            f"{k} components, not {value!r:.60}"
        )
    return np.full(k, value, bool)


def _put_values(name: str, value: Any, layout: Layout, theta: Floats) -> Mask:
    """Write the values of `fixed[name]` into theta, and return a mask of the
    components that got one."""
    target, owners, label = layout.view(theta, name), layout.owners_of(name), f"fixed[{name!r}]"
    mask = np.zeros(layout.k, bool)
    if name in layout.latent[1:]:
        raise ValueError(f"{label} can only be True, and takes its values from init")
    places: list[Any] = [(owners, ..., value)]
    if name not in layout.shared and _is_list(value):
        entries = list(value)
        if len(entries) == layout.k and all(
            entries[c] is None for c in set(range(layout.k)) - set(owners)
        ):
            entries = [entries[c] for c in owners]
        if len(entries) != len(owners):
            raise ValueError(
                f"{label} must have a value or None for each of the {len(owners)} components that "
                f"have {name}, not {value!r:.60}"
            )
        places = [
            (owners[i], slice(i, i + 1), given)
            for i, given in enumerate(entries)
            if given is not None
        ]
    for components, place, given in places:
        array, shape = as_real(given, label), target.shape[name not in layout.shared :]
        if not np.isfinite(array).all():
            raise ValueError(
                f"{label} holds all of a component's {name} or none, by finite numbers: give None "
                "for a free component"
            )
        # One number for all columns.
        is_number = array.size == 1 and (len(shape) < 2 or np.prod(shape) == 1)
        if array.shape != shape and not is_number:
            raise ValueError(f"a value in {label} must have shape {shape}, not {array.shape}")
        target[place], mask[components] = (
            array.reshape(shape) if array.size > 1 else array.item(),
            True,
        )
    return mask


def _single_entries(name: str, value: Any, layout: Layout) -> tuple[Mask, Floats] | None:
    """Interpret `fixed[name]` entry by entry, if it has the parameter's full shape.

    Return a mask of the fixed entries and their values, which are NaN where none is given. Return
    None for any other shape, and for the parameters of the latent structure.
    """
    shape, leaves = layout.shapes[name], _leaves(value)
    if name in layout.latent or len(shape) < 2 - (name in layout.shared) or _shape(value) != shape:
        return None
    if all(isinstance(leaf, bool | np.bool_) for leaf in leaves):
        return np.reshape(leaves, shape), np.full(shape, np.nan)
    numbers = as_real([np.nan if leaf is None else leaf for leaf in leaves], f"fixed[{name!r}]")
    if np.isinf(numbers).any():
        raise ValueError(f"fixed[{name!r}] must hold finite numbers, or None for a free entry")
    return ~np.isnan(numbers).reshape(shape), numbers.reshape(shape)


def checked_fixed(
    fixed: Fixed, layout: Layout, in_init: Collection[str] | None
) -> tuple[dict[str, Mask], Floats | None, Mask]:
    """Validate the option `fixed` of a mixture, and return what it fixes.

    The results are: a mask over the components for each fixed parameter; a parameter vector with
    the given values and NaN elsewhere, or None if no values are given; and a mask over the
    parameter vector of the entries that are fixed one by one. `in_init` names the parameters of the
    starting model, and is None if there is no such model.
    """
    if isinstance(fixed, str):
        fixed = [fixed]
    if not isinstance(fixed, Iterable):
        raise TypeError(f"fixed must be names of parameters, or a dict, not {fixed!r:.60}")
    masks, theta, singles = {}, np.full(layout.size, np.nan), np.zeros(layout.size, bool)
    for name, value in (
        fixed if isinstance(fixed, Mapping) else dict.fromkeys(fixed, True)
    ).items():
        are_flags = [isinstance(leaf, bool | np.bool_) for leaf in _leaves(value)]
        if all(are_flags) and in_init is None:
            raise ValueError(
                "fixed takes its values from init, which must then be a Mixture. Or give them, as "
                f"in fixed={{{name!r}: [0, None]}}"
            )
        checks.one_of("a name in fixed", name, in_init or layout.shapes)
        if name not in layout.shapes:
            raise ValueError(f"{name} is set by latent, so it cannot be named in fixed")
        if any(are_flags) and not all(are_flags):
            raise ValueError(
                f"fixed[{name!r}] must be booleans, or numbers and None, not {value!r:.60}"
            )
        if is_missing(value):
            continue
        if (found := _single_entries(name, value, layout)) is not None:
            entries, layout.view(theta, name)[...] = found
            owners, mask = layout.owners_of(name), np.zeros(layout.k, bool)
            by_owner = entries.reshape(1 if name in layout.shared else len(owners), -1)
            if (by_owner.any(axis=1) == by_owner.all(axis=1)).all():
                mask[owners] = by_owner.all(axis=1)
            else:
                layout.view(singles, name)[...] = entries
        elif all(are_flags):
            mask = _mask(name, value, layout.k)
        else:
            mask = _put_values(name, value, layout, theta)
        of_owners = mask[layout.owners_of(name)]
        if name in layout.shared and of_owners.any() != of_owners.all():
            raise ValueError(f"all components share {name}, so it cannot be fixed for only some")
        if of_owners.any():
            masks[name] = mask
    return masks, None if np.isnan(theta).all() else theta, singles

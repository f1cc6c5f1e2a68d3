"""Entries of a theta that are equal, and single entries that are fixed, in any kind of model."""

from typing import NamedTuple

import numpy as np

from mixem._support.types import Indices, Mask

# Each step solves a linear system with a row for each constrained entry. With so many it takes a
# second.
MOST_ENTRIES = 2000


class Constraints(NamedTuple):
    """Masks and `groups` are over a theta. _kernels/engine/ties.pxd says how they are kept."""

    groups: Indices  # entries with one positive number are equal; they count from 1 without a gap
    is_fixed: Mask
    is_variance: Mask  # on the diagonal of a matrix that is tied only in part
    is_mirrored: Mask  # above the diagonal of a symmetric matrix, and so no variable of its own
    n_lost: int  # free parameters
    is_even: bool  # the groups stay the same when components change places
    given: dict[str, Indices]  # as the option `equal`, to pass on

    def arrays(self) -> tuple[Indices, Indices, Indices, Indices, Mask]:
        """The fields of the kernels' Ties."""
        entries = np.flatnonzero(((self.groups > 0) | self.is_fixed) & ~self.is_mirrored)
        if len(entries) > MOST_ENTRIES:
            raise ValueError(
                f"equal and fixed constrain {len(entries):,} single entries, and the limit is "
                f'{MOST_ENTRIES:,}: use a structure such as Normal("tied"), which has no limit'
            )
        members = np.flatnonzero(self.groups)
        members = members[self.groups[members].argsort(kind="stable")]
        firsts = np.flatnonzero(np.diff(self.groups[members], prepend=0))
        groups = np.where(self.is_fixed[entries], len(firsts), self.groups[entries] - 1)
        bounds = np.append(firsts, len(members))
        return entries, groups, bounds, members, self.is_variance[members[firsts]]

"""Equality constraints and individually fixed entries of a parameter vector, for any model."""

from typing import NamedTuple

import numpy as np

from mixem._support.types import Indices, Mask

# The limit on constrained entries. Each step solves a linear system with a row for each, which at
# this size takes a second.
MOST_ENTRIES = 2000


class Constraints(NamedTuple):
    """The groups of equal entries and the individually fixed entries of a parameter vector.

    `groups` and the masks have an element for each entry of the parameter vector.
    _kernels/engine/ties.pxd explains how the constraints are enforced.
    """

    # Entries with the same positive number are equal; the numbers are consecutive from 1.
    groups: Indices
    is_fixed: Mask
    is_variance: Mask  # on the diagonal of a matrix that is tied only in part
    is_mirrored: Mask  # above the diagonal of a symmetric matrix, and so not a separate variable
    n_lost: int  # the number of free parameters that the constraints remove
    is_even: bool  # the groups are invariant under permutations of the components
    given: dict[str, Indices]  # the constraints in the form of the option `equal`, for refits

    def arrays(self) -> tuple[Indices, Indices, Indices, Indices, Mask]:
        """Return the arrays from which the struct Ties of _kernels/engine/ties.pxd is built."""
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

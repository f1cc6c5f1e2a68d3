"""Newton's step on a matrix, some of whose entries are held."""

import numpy as np

from mixem._support.gram import mirrored, root_of, spanned_inverse, times
from mixem._support.types import Floats, Mask

_CORRECTIONS = 20


class Coefficients:
    """The information is a Kronecker product: `left @ change @ right`. Arrays have a model axis."""

    def __init__(self, free: Mask) -> None:
        self.free, self.is_whole, self.is_held = free, bool(free.all()), not free.any()
        self.rows, self.columns = free.nonzero()

    def step(self, left: Floats, right: Floats | None, gradient: Floats) -> Floats:
        """None stands for the identity."""
        if self.is_whole:
            step = spanned_inverse(left)[0] @ gradient
            return step if right is None else step @ spanned_inverse(right)[0]
        rows, columns, step = self.rows, self.columns, np.zeros(gradient.shape)
        across = (
            columns[:, None] == columns if right is None else right[:, columns[:, None], columns]
        )
        inverse = spanned_inverse(left[:, rows[:, None], rows] * across)[0]
        step[:, rows, columns] = times(inverse, gradient[:, rows, columns])
        return step


class Root(Coefficients):
    """A covariance is fitted as L L', in which a variance of zero is an ordinary point.

    Held zeros cut L into blocks, and a block may be held whole. Any other held entry is `tied`: it
    is a constraint on L, which steps keep to first order and `restore` exactly.
    """

    def __init__(self, covariance: Floats, held: Mask) -> None:
        is_zero = held.diagonal() & (covariance.diagonal() == 0)
        is_live = ~(is_zero | is_zero[:, None])
        joined = (~held | (covariance != 0) | np.eye(len(held), dtype=bool)) & is_live
        while ((wider := joined @ joined) != joined).any():
            joined = wider
        super().__init__(joined & (joined @ (joined & ~held).any(axis=1))[:, None])
        self.held, self.values, self.blocks = held | ~is_live, covariance, joined
        self.tied = np.tril(held & self.free).nonzero()
        self.is_tied = bool(len(self.tied[0]))

    def root(self, covariance: Floats) -> Floats:
        return np.where(self.blocks, root_of(covariance * self.blocks), 0)

    def covariance(self, root: Floats) -> Floats:
        return np.where(self.held, self.values, mirrored(root @ root.swapaxes(1, 2)))

    def _along(self, left: Floats, root: Floats, change: Floats) -> tuple[Floats, Floats]:
        """The gradient that takes the tied entries by so much, and its step."""
        (i, j), number = self.tied, np.arange(len(self.tied[0]))
        slopes = np.zeros((len(root), len(number), *root.shape[1:]))
        slopes[:, number, i] += root[:, j]
        slopes[:, number, j] += root[:, i]
        each = slopes.reshape(-1, *root.shape[1:])
        steps = super().step(left.repeat(len(number), axis=0), None, each).reshape(slopes.shape)
        inverse = spanned_inverse((slopes[:, None] * steps[:, :, None]).sum(axis=(3, 4)))[0]
        multipliers = times(inverse, change)[..., None, None]
        return (multipliers * slopes).sum(axis=1), (multipliers * steps).sum(axis=1)

    def tangent(self, left: Floats, root: Floats, gradient: Floats) -> Floats:
        """The gradient less what the constraints hold back."""
        if not self.is_tied:
            return gradient * self.free
        change = root @ self.step(left, None, gradient).swapaxes(1, 2)
        change = (change + change.swapaxes(1, 2))[:, self.tied[0], self.tied[1]]
        return (gradient - self._along(left, root, change)[0]) * self.free

    def restore(self, left: Floats, root: Floats) -> None:
        """In place. A root that cannot be brought back becomes NaN."""
        scale = np.sqrt(np.outer(*[self.values.diagonal()] * 2))[self.tied]
        for _ in range(_CORRECTIONS):
            lacking = (self.values - root @ root.swapaxes(1, 2))[:, self.tied[0], self.tied[1]]
            if not (is_off := ~(abs(lacking) <= 1e-14 * scale).all(axis=1)).any():
                return
            root[is_off] += self._along(left, root, lacking)[1][is_off]
        root[~(abs(lacking) <= 1e-9 * scale).all(axis=1)] = np.nan

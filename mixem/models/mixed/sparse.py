"""The Cholesky factor of the precision of crossed effects, and its inverse on the same pattern."""

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from mixem._kernels.crossed import Columns
from mixem._support.types import Floats, Indices
from mixem.data.batch import bounds_of
from mixem.models.mixed.integral import require_finite

_DENSE = 0.1  # From this share of entries on, LAPACK is faster on the rest than loops over them.
_MOST_ENTRIES = 300_000_000


def _elimination(links: sparse.csr_matrix) -> tuple[Indices, Indices, Indices]:
    """The order, and the sparse columns' lengths and rows. Each round takes the effects that have
    fewer links than their neighbours. They are not linked, so all go at once."""
    left, lengths, rows = np.arange(links.shape[0]), [], []
    order: list[Indices] = []
    ties = np.random.default_rng(0).random(len(left))  # by place, a chain would take one a round
    while len(left) and (not order or links.nnz < _DENSE * len(left) ** 2):
        rank = np.diff(links.indptr) + ties[left]
        chosen = rank == np.minimum.reduceat(rank[links.indices], links.indptr[:-1])
        own = links[chosen]
        order.append(left[chosen])
        lengths.append(np.diff(own.indptr))
        rows.append(left[own.indices])
        across, left = own[:, ~chosen], left[~chosen]
        if links.nnz > _DENSE * _MOST_ENTRIES:
            raise ValueError(
                f"the factors are crossed too widely: {len(left):,} effects are all linked"
            )
        links = (links[~chosen][:, ~chosen] + across.T @ across).tocsr()
    if len(left) ** 2 > _MOST_ENTRIES:
        raise ValueError(
            f"the factors are crossed too widely: {len(left):,} effects are all linked"
        )
    return np.concatenate([*order, left]), np.concatenate(lengths), np.concatenate(rows)


class Pattern:
    """Of I + Z'WZ, where row i of Z has entries in the columns `effects[:, i]`. Its vectors are in
    the order of elimination, in which effect j has the place `numbers[j]`."""

    def __init__(self, effects: Indices, size: int) -> None:
        width, n = effects.shape
        entries = np.ones(effects.size, bool), effects.T.ravel(), np.arange(n + 1) * width
        design = sparse.csr_matrix(entries, shape=(n, size))
        order, lengths, rows = _elimination((design.T @ design).tocsr())
        self.size, self.tail, self.numbers = size, size - len(lengths), order.argsort()
        keys = np.arange(len(lengths)).repeat(lengths) * size + self.numbers[rows]
        self.columns = Columns(size, bounds_of(lengths), np.sort(keys) % size)
        self.effects, self.pairs = self.numbers[effects], np.tril_indices(width)
        self.places = self.columns.places(*(self.effects[own].ravel() for own in self.pairs))
        self.diagonal = self.columns.places(np.arange(size), np.arange(size))

    def _rest(self, values: Floats) -> Floats:
        """A view, whose upper triangle is the one in use: LAPACK reads by columns."""
        return values[len(values) - self.tail**2 :].reshape(self.tail, self.tail).T

    def factor(self, z: Floats, weights: Floats) -> Floats:
        products = z[self.pairs[0]] * z[self.pairs[1]] * weights
        values = np.bincount(self.places, products.ravel(), self.columns.n_values).astype(
            float, copy=False
        )
        values[self.diagonal] += 1
        self.columns.eliminate(values)
        if self.tail and lapack.dpotrf(self._rest(values), clean=False, overwrite_a=True)[1]:
            values[:] = np.nan
        require_finite(self.log_determinant(values))
        return values

    def log_determinant(self, factor: Floats) -> float:
        return float(np.log(factor[self.diagonal]).sum())

    def covariances(self, factor: Floats, places: list[Indices]) -> list[Floats]:
        """For each row of each array of places, that block of the inverse."""
        inverse = factor.copy()
        if self.tail:
            lapack.dpotri(self._rest(inverse), overwrite_c=True)
        self.columns.invert(factor, inverse)
        found = []
        for own in places:
            first, second = np.broadcast_arrays(own[:, :, None], own[:, None])
            entries = inverse[self.columns.places(first.flatten(), second.flatten())]
            found.append(entries.reshape(first.shape))
        return found

    def summed(self, z: Floats, values: Floats) -> Floats:
        """Z' times a value for each row."""
        return np.bincount(self.effects.ravel(), (z * values).ravel(), self.size).astype(
            float, copy=False
        )

"""The sparse Cholesky factor of the precision matrix of crossed random effects.

The inverse is computed on the factor's sparsity pattern only. Two effects are "linked" if their
entry of the matrix is not zero. Effects are eliminated sparsely until the remaining ones are
densely linked, and LAPACK handles that dense block.
"""

from collections.abc import Iterable
from itertools import pairwise

import numpy as np
from scipy import sparse

from mixem._kernels.mixed.crossed import Columns
from mixem._support.interruptible import interruptible
from mixem._support.types import Array, Floats, Indices, Mask
from mixem.data.batch import bounds_of
from mixem.models.mixed import tiled
from mixem.models.mixed.integral import require_finite

# From this share of nonzero entries on, LAPACK is faster on the remaining block than sparse loops.
_DENSE = 0.1
MOST_LINKED = 17_320  # the most effects in the dense block, whose matrix then takes 2.4 GB
_BLOCK_WORK = 2_000_000  # links that are visited in one call: some 20 ms, and at most 32 MB


def _blocks(work: Array) -> Iterable[tuple[int, int]]:
    """Split the rows into ranges of about _BLOCK_WORK work each, given each row's work."""
    firsts = np.flatnonzero(np.diff(work.cumsum() // _BLOCK_WORK, prepend=-1))
    return pairwise([*firsts.tolist(), len(work)])


def _links_after(links: sparse.csr_matrix, chosen: Mask) -> sparse.csr_matrix | None:
    """Return the sparsity pattern that remains after eliminating the `chosen` effects, or None if
    it is dense.

    A link to an eliminated effect becomes links to all of that effect's neighbours (fill-in). The
    result is built in blocks of rows, and abandoned as soon as it has as many links as a dense
    block would have, or the largest dense block allowed. So it never takes much memory.
    """
    kept, eliminated = np.flatnonzero(~chosen), np.flatnonzero(chosen)
    unchanged = sparse.identity(len(kept), bool, "csr")
    stacked = sparse.vstack([unchanged, links[eliminated][:, kept]], format="csr")
    replacements = sparse.csr_matrix(stacked)[np.concatenate([kept, eliminated]).argsort()]
    degrees = np.diff(links.indptr)
    products = degrees + links[eliminated].T @ degrees[eliminated].astype(float)
    room, blocks = _DENSE * min(len(kept), MOST_LINKED) ** 2, []
    for first, stop in _blocks(products[kept]):
        blocks.append(links[kept[first:stop]] @ replacements)
        if (room := room - blocks[-1].nnz) <= 0:
            return None
    return sparse.csr_matrix(sparse.vstack(blocks, format="csr")) if blocks else None


def _local_minima(links: sparse.csr_matrix, rank: Floats) -> Mask:
    """Mark the effects with the lowest `rank` among their neighbours, in blocks to save memory."""
    lowest, starts = np.empty_like(rank), links.indptr
    for first, stop in _blocks(np.diff(starts)):
        neighbours = rank.take(links.indices[starts[first] : starts[stop]])
        lowest[first:stop] = np.minimum.reduceat(neighbours, starts[first:stop] - starts[first])
    return np.equal(rank, lowest)


def _elimination(design: sparse.csr_matrix) -> tuple[Indices, Indices, Indices]:
    """Order the effects by minimum degree, for a sparse Cholesky factorisation.

    Returns the order, and the lengths and row indices of the factor's sparse columns. Each round
    eliminates the effects that have fewer links than all their neighbours. No two of those are
    linked, so they can be eliminated at once. The rounds end when the remaining effects are dense.
    """
    links: sparse.csr_matrix | None = (design.T @ design).tocsr()
    size = design.shape[1]
    left, order, lengths, rows = np.arange(size), [], [], []
    # Random tie-breaks: breaking ties by position would eliminate one effect of a path per round.
    ties = np.random.default_rng(0).random(size)
    while links is not None:
        chosen = _local_minima(links, np.diff(links.indptr) + ties[left])
        eliminated = links[chosen]
        order.append(left[chosen])
        lengths.append(np.diff(eliminated.indptr))
        rows.append(left[eliminated.indices])
        links, left = _links_after(links, chosen), left[~chosen]
    if len(left) > MOST_LINKED:
        raise ValueError(
            f"the factors are crossed too widely: {len(left):,} of their {size:,} random effects "
            f"are densely linked through shared rows, and the limit is {MOST_LINKED:,}. Drop a "
            "factor, merge its rare groups, or fit a subset of the groups"
        )
    return np.concatenate([*order, left]), np.concatenate(lengths), np.concatenate(rows)


class Pattern:
    """The sparsity pattern of I + Z'WZ and of its Cholesky factor, with operations on both.

    Row i of Z has its nonzero entries in the columns `effects[:, i]`. Vectors are in the order of
    elimination, in which effect j has the position `numbers[j]`.
    """

    def __init__(self, effects: Indices, size: int) -> None:
        width, n = effects.shape
        entries = np.ones(effects.size, bool), effects.T.ravel(), np.arange(n + 1) * width
        design = sparse.csr_matrix(entries, shape=(n, size))
        order, lengths, rows = _elimination(design)
        self.size, self.tail, self.numbers = size, size - len(lengths), order.argsort()
        keys = np.arange(len(lengths)).repeat(lengths) * size + self.numbers[rows]
        self.columns = Columns(size, bounds_of(lengths), np.sort(keys) % size)
        self.effects, self.pairs = self.numbers[effects], np.tril_indices(width)
        self.places = self.columns.places(*(self.effects[side].ravel() for side in self.pairs))
        self.diagonal = self.columns.places(np.arange(size), np.arange(size))

    def _rest(self, values: Floats) -> Floats:
        """Return a view of the dense trailing block of a factor, in Fortran order for LAPACK.

        Only its upper triangle is used.
        """
        return values[len(values) - self.tail**2 :].reshape(self.tail, self.tail).T

    # Most of the time goes to the first writes to the dense block, which make the system map
    # memory.
    @interruptible(lambda self, *_: 10.0 * (self.columns.n_values + len(self.places)))
    def _assembled(self, z: Floats, weights: Floats) -> Floats:
        """Return the entries of I + Z'WZ, in the storage order of the Cholesky factor."""
        products = z[self.pairs[0]] * z[self.pairs[1]] * weights
        values = np.bincount(self.places, products.ravel(), self.columns.n_values).astype(
            float, copy=False
        )
        values[self.diagonal] += 1
        return values

    def factor(self, z: Floats, weights: Floats) -> Floats:
        """Return the Cholesky factor of I + Z'WZ, where `z` has the nonzero entries of Z and W =
        diag(weights).
        """
        values = self._assembled(z, weights)
        self.columns.eliminate(values)
        is_positive_definite = tiled.factorize(self._rest(values))
        require_finite(self.log_determinant(values) if is_positive_definite else np.nan)
        return values

    def log_determinant(self, factor: Floats) -> float:
        """Return the log-determinant of the Cholesky factor, which is half that of I + Z'WZ."""
        return float(np.log(factor[self.diagonal]).sum())

    def covariances(self, factor: Floats, places: list[Indices]) -> list[Floats]:
        """Return diagonal blocks of inverse(I + Z'WZ), from its Cholesky factor.

        Each array in `places` is `(groups, q)`, and gives a result `(groups, q, q)`.
        """
        inverse = np.empty_like(factor)
        tiled.invert(self._rest(factor), self._rest(inverse))
        self.columns.invert(factor, inverse)
        found = []
        for positions in places:
            first, second = np.broadcast_arrays(positions[:, :, None], positions[:, None])
            entries = inverse[self.columns.places(first.flatten(), second.flatten())]
            found.append(entries.reshape(first.shape))
        return found

    def summed(self, z: Floats, values: Floats) -> Floats:
        """Return Z' @ values, where `z` has the nonzero entries of Z and `values` one number per
        row.
        """
        return np.bincount(self.effects.ravel(), (z * values).ravel(), self.size).astype(
            float, copy=False
        )

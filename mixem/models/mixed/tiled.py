"""The Cholesky factor of a large dense matrix and its inverse, computed tile by tile.

Python handles Ctrl-C only between two calls of LAPACK, and one call on thousands of rows takes
seconds. Calls on tiles do the same arithmetic in short steps.

Matrices are in Fortran order, and only their upper triangles are read and written.
"""

from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from scipy.linalg import blas, lapack

from mixem._support.types import Floats

# The longest call is a product of two tiles: 5 GFLOP, which take 0.1 to 0.5 s on one core. Smaller
# tiles would be copied more often.
TILE_ROWS = 1400

Tiles = dict[tuple[int, int], Any]  # contiguous blocks, by row and column


def _spans(size: int) -> list[slice]:
    """Split `size` rows into equal ranges of at most TILE_ROWS, or one range for a small matrix.

    Each LAPACK call on a whole matrix takes size^3 / 3 operations, and a product of two tiles 2
    TILE_ROWS^3. A matrix is split only if the former is larger.
    """
    count = min(size, 1) if size**3 / 3 <= 2 * TILE_ROWS**3 else -(-size // TILE_ROWS)
    return [slice(size * i // count, size * (i + 1) // count) for i in range(count)]


def factorize(matrix: Floats) -> bool:
    """Replace A by U, where A = U'U. Returns False if A is not positive definite.

    Column by column, U[i, j] = inv(U[i, i]') (A[i, j] - sum of U[h, i]' U[h, j] over h < i).
    """
    spans = _spans(len(matrix))
    factor: Tiles = {}
    for j, columns in enumerate(spans):
        for i, rows in enumerate(spans[:j]):
            tile = np.asfortranarray(matrix[rows, columns])
            for h in range(i):
                tile = blas.dgemm(
                    -1, factor[h, i], factor[h, j], 1, tile, trans_a=True, overwrite_c=True
                )
            factor[i, j] = blas.dtrsm(1, factor[i, i], tile, trans_a=True, overwrite_b=True)
            matrix[rows, columns] = factor[i, j]
        tile = np.asfortranarray(matrix[columns, columns])
        for h in range(j):
            tile = blas.dsyrk(-1, factor[h, j], 1, tile, trans=True, overwrite_c=True)
        factor[j, j], failure = lapack.dpotrf(tile, clean=False, overwrite_a=True)
        if failure:
            return False
        matrix[columns, columns] = factor[j, j]
    return True


def _invert_triangle(tiles: Tiles, count: int) -> None:
    """Replace U by V = inv(U), by Gauss-Jordan elimination with each diagonal tile as the pivot."""
    for h in range(count):
        pivot = tiles[h, h] = lapack.dtrtri(tiles[h, h], overwrite_c=True)[0]
        for i in range(h):
            tiles[i, h] = blas.dtrmm(-1, pivot, tiles[i, h], side=True, overwrite_b=True)
        for j in range(h + 1, count):
            for i in range(h):
                tiles[i, j] = blas.dgemm(
                    1, tiles[i, h], tiles[h, j], 1, tiles[i, j], overwrite_c=True
                )
            tiles[h, j] = blas.dtrmm(1, pivot, tiles[h, j], overwrite_b=True)


def invert(factor: Floats, inverse: Floats) -> None:
    """Fill `inverse` with S = inv(U'U).

    With V = inv(U), S[i, j] is the sum of V[i, h] V[j, h]' over h >= j. In the order of the loops,
    a tile of V is overwritten only once no later sum needs it.
    """
    spans = _spans(len(factor))
    places = list(combinations_with_replacement(range(len(spans)), 2))
    tiles = {(i, j): np.array(factor[spans[i], spans[j]], order="F") for i, j in places}
    _invert_triangle(tiles, len(spans))
    for i, j in places:
        if i == j:
            tile = lapack.dlauum(tiles.pop((i, i)), overwrite_c=True)[0]
        else:
            tile = blas.dtrmm(
                1, tiles[j, j], tiles.pop((i, j)), side=True, trans_a=True, overwrite_b=True
            )
        for h in range(j + 1, len(spans)):
            if i == j:
                tile = blas.dsyrk(1, tiles[i, h], 1, tile, overwrite_c=True)
            else:
                tile = blas.dgemm(
                    1, tiles[i, h], tiles[j, h], 1, tile, trans_b=True, overwrite_c=True
                )
        inverse[spans[i], spans[j]] = tile

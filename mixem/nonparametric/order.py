"""Orders the columns of a density matrix so that neighbouring components are similar (PL 3.1)."""

import numpy as np

from mixem._support.types import Floats, Indices
from mixem.nonparametric.matrix import Likelihood

_ROWS = 256  # the most rows on which the columns are compared
_MOST_COLUMNS = 3000  # with more columns, comparing all pairs costs more than it saves
_NEIGHBOURS = 8  # nearest path ends that are candidates for a link in each pass


def similarity_order(likelihood: Likelihood) -> Indices:
    """Return a permutation of the columns in which neighbours have similar densities.

    The given order is kept if it is nearly as good, or if there are too many columns to compare.
    """
    m, rows = likelihood.m, likelihood.positive_rows
    given = np.arange(m)
    if not 2 < m <= _MOST_COLUMNS:
        return given
    # Each column becomes a unit vector: the square roots of its densities on a subset of the rows.
    points = np.sqrt(likelihood.table.lines(rows[:: -(-len(rows) // _ROWS)].copy()))
    points /= np.maximum(np.linalg.norm(points, axis=0), 1e-100)
    near, far = (np.linalg.norm(points[:, lag:] - points[:, :-lag], axis=0) for lag in (1, 2))
    in_line = far >= np.maximum(near[1:], near[:-1]) * (1 - 1e-9) - 1e-9
    if in_line.mean() >= 0.9:
        return given
    chain = _chain(np.sqrt(np.maximum(2 - 2 * points.T @ points, 0)))
    length = np.linalg.norm(np.diff(points[:, chain]), axis=0).sum()
    return given if near.sum() <= 1.2 * length else chain


def _chain(distance: Floats) -> Indices:
    """Return a short path through all points, given their matrix of distances.

    It greedily links the nearest ends of different paths, until only one path is left.
    """
    m = len(distance)
    links: list[list[int]] = [[] for _ in range(m)]
    other_end = list(range(m))
    while len(ends := [j for j in range(m) if len(links[j]) < 2]) > 2 or not links[ends[0]]:
        among = distance[np.ix_(ends, ends)]
        count = min(_NEIGHBOURS, len(ends))
        nearest = among.argpartition(count - 1, axis=1)[:, :count]
        lengths = np.take_along_axis(among, nearest, 1)
        for flat in lengths.argsort(axis=None, kind="stable").tolist():
            a, b = ends[flat // count], ends[nearest.flat[flat]]
            if len(links[a]) < 2 and len(links[b]) < 2 and b not in (a, other_end[a]):
                links[a].append(b)
                links[b].append(a)
                first, last = other_end[a], other_end[b]
                other_end[first], other_end[last] = last, first
    order = [ends[0], links[ends[0]][0]]
    while len(order) < m:
        order.append(sum(links[order[-1]]) - order[-2])
    return np.array(order)

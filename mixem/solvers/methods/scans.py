"""Incremental EM, sparse EM, and their combination (NKM 4.3.2).

Their scans do not compute the likelihood. So one iteration here is a round: a full E-step, several
scans that keep it up to date, and a sweep at the end. A round never lowers the objective, since
every step raises Neal and Hinton's free energy, which equals the objective at the round's start.
"""

from dataclasses import dataclass

import numpy as np

from mixem._support import checks
from mixem.solvers.base import MixtureMap, Point, Problem, Run, Scans, Solver

_MOST_SCANS = 16  # in a round


def _check(blocks: int | None = None, threshold: float = 0.005) -> None:
    if blocks is not None:
        checks.integer("blocks", blocks, 1)
    if checks.number("threshold", threshold, 0, strict=True) >= 0.5:
        raise ValueError(f"threshold must be below 0.5, not {threshold}")


@dataclass(frozen=True, kw_only=True)
class Incremental(Solver):
    """Incremental EM, which makes an M-step after the E-step on each block of rows.

    Parameters
    ----------
    blocks
        The number of blocks. None means about n^(2/5).

    References
    ----------
    .. [NKM] Ng, Krishnan and McLachlan 2004, "The EM algorithm", section 4.3.2.

    Examples
    --------
    >>> import mixem
    >>> method = mixem.solvers.Incremental(blocks=4)
    >>> round(mixem.fit(mixem.datasets.faithful(), k=2, method=method).log_likelihood, 2)
    -1130.26
    """

    __module__ = "mixem.solvers"
    _name = "incremental"
    blocks: int | None = None

    def __post_init__(self) -> None:
        _check(self.blocks)

    def _start(self, problem: Problem) -> Run:
        return _Run(self._mixture(problem), Scans(self._name, self.blocks, 0, 1))


@dataclass(frozen=True, kw_only=True)
class Sparse(Solver):
    """Sparse EM, which freezes small posterior probabilities between full E-steps.

    Parameters
    ----------
    threshold
        Posterior probabilities below this value are frozen. It is above 0 and below 0.5.

    References
    ----------
    .. [NKM] Ng, Krishnan and McLachlan 2004, "The EM algorithm", section 4.3.2.

    Examples
    --------
    >>> import mixem
    >>> method = mixem.solvers.Sparse(threshold=0.01)
    >>> round(mixem.fit(mixem.datasets.faithful(), k=2, method=method).log_likelihood, 2)
    -1130.26
    """

    __module__ = "mixem.solvers"
    _name = "sparse"
    threshold: float = 0.005

    def __post_init__(self) -> None:
        _check(threshold=self.threshold)

    def _start(self, problem: Problem) -> Run:
        return _Run(self._mixture(problem), Scans(self._name, 1, self.threshold, 4))


@dataclass(frozen=True, kw_only=True)
class SparseIncremental(Solver):
    """Incremental EM with the sparse E-steps of `Sparse`.

    Parameters
    ----------
    blocks, threshold
        As in `Incremental` and `Sparse`.

    References
    ----------
    .. [NKM] Ng, Krishnan and McLachlan 2004, "The EM algorithm", section 4.3.2.

    Examples
    --------
    >>> import mixem
    >>> method = mixem.solvers.SparseIncremental(blocks=4)
    >>> round(mixem.fit(mixem.datasets.faithful(), k=2, method=method).log_likelihood, 2)
    -1130.26
    """

    __module__ = "mixem.solvers"
    _name = "sparse-incremental"
    blocks: int | None = None
    threshold: float = 0.005

    def __post_init__(self) -> None:
        _check(self.blocks, self.threshold)

    def _start(self, problem: Problem) -> Run:
        return _Run(self._mixture(problem), Scans(self._name, self.blocks, self.threshold, 4))


class _Run(Run):
    problem: MixtureMap

    def __init__(self, problem: MixtureMap, scans: Scans) -> None:
        super().__init__(problem)
        problem.check_scans(scans)
        self.scans = scans

    def advance(self, point: Point) -> Point:
        """Run one round of scans from each point, and double the next round's
        length up to a limit."""
        thetas = [
            self.problem.scan(point.take(np.array([i])), self.scans) for i in range(len(point.ids))
        ]
        trial = self.problem.evaluate(point.ids, np.vstack(thetas))
        self.or_em_step(point, trial)
        self.scans = self.scans._replace(length=min(2 * self.scans.length, _MOST_SCANS))
        return trial

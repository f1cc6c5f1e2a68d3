"""The methods that fit a compressed summary of the rows instead of the rows (NKM 4.3.2).

large/summaries.py builds the summary. On that summary, these are ordinary solvers.
"""

from dataclasses import dataclass

from mixem._support import checks
from mixem.solvers.base import Problem, Run, Solver
from mixem.solvers.methods.quasi_newton import Auto
from mixem.solvers.methods.scans import Incremental


@dataclass(frozen=True, kw_only=True)
class KdTree(Solver):
    """Approximate EM for normal components, on the leaves of a kd-tree instead of the rows.

    Parameters
    ----------
    leaves
        The number of leaves. None chooses it from the numbers of columns and components.
    incremental
        Run incremental EM on the leaves, in place of "auto".

    References
    ----------
    .. [NKM] Ng, Krishnan and McLachlan 2004, "The EM algorithm", section 4.3.2.

    Examples
    --------
    >>> import mixem
    >>> model = mixem.Mixture(mixem.Normal(), [0.3, 0.7], mean=[0, 4], covariance=[1, 1])
    >>> fit = mixem.fit(model.sample(50_000, 0)[0], k=2, method=mixem.solvers.KdTree(leaves=500))
    >>> fit.approximate, fit.model.weights.round(1).tolist()
    (True, [0.3, 0.7])
    """

    __module__ = "mixem.solvers"
    _name = "kd-tree"
    _summarizes = True
    leaves: int | None = None
    incremental: bool = False

    def __post_init__(self) -> None:
        if self.leaves is not None:
            checks.integer("leaves", self.leaves, 1)
        checks.flag("incremental", self.incremental)

    def _start(self, problem: Problem) -> Run:
        return (Incremental() if self.incremental else Auto())._start(self._mixture(problem))


@dataclass(frozen=True, kw_only=True)
class Scalable(Solver):
    """Approximate EM for normal components, from one pass that compresses the rows to regions.

    Parameters
    ----------
    buffer
        The number of rows that are held in memory at one time. The regions take about as much room
        again. None means as many rows as hold a million values.

    References
    ----------
    .. [NKM] Ng, Krishnan and McLachlan 2004, "The EM algorithm", section 4.3.2.

    Examples
    --------
    >>> import mixem
    >>> model = mixem.Mixture(mixem.Normal(), [0.3, 0.7], mean=[0, 4], covariance=[1, 1])
    >>> fit = mixem.fit(model.sample(50_000, 0)[0], k=2, method=mixem.solvers.Scalable(buffer=2000))
    >>> fit.approximate, fit.model.weights.round(1).tolist()
    (True, [0.3, 0.7])
    """

    __module__ = "mixem.solvers"
    _name = "scalable"
    _summarizes = _reads_once = True
    buffer: int | None = None

    def __post_init__(self) -> None:
        if self.buffer is not None:
            checks.integer("buffer", self.buffer, 100)

    def _start(self, problem: Problem) -> Run:
        return Auto()._start(self._mixture(problem))

"""The methods that fit a summary of the rows in their place (NKM 4.3.2).

The summary is the business of large/summaries.py. On it they are ordinary solvers.
"""

from dataclasses import dataclass

from mixem._support import checks
from mixem.solvers.base import Problem, Run, Solver
from mixem.solvers.methods.quasi_newton import Auto
from mixem.solvers.methods.scans import Incremental


@dataclass(frozen=True, kw_only=True)
class KdTree(Solver):
    """Normal components on the cells of a kd-tree. It approximates.

    Parameters
    ----------
    leaves
        The number of cells. None chooses it from the columns and the components.
    incremental
        Run incremental EM on the cells, in place of "auto".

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
    """Normal components from one pass, which compresses the rows to regions. It approximates.

    Parameters
    ----------
    buffer
        The rows that are held at one time. The regions take about as much room again. None is a
        million cells.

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

"""Solvers, to pass as `method` where its name alone is not enough.

They see only an EM map on parameter vectors with a leading batch axis, and know no family.
"""

from mixem._support import checks
from mixem.solvers.aitken import Aitken
from mixem.solvers.base import Solver
from mixem.solvers.compressing import KdTree, Scalable
from mixem.solvers.conjugate_gradient import ConjugateGradient
from mixem.solvers.em import EM
from mixem.solvers.newton import Newton
from mixem.solvers.quasi_newton import Auto, QuasiNewton
from mixem.solvers.relaxed import Relaxed
from mixem.solvers.scans import Incremental, Sparse, SparseIncremental
from mixem.solvers.scoring import Scoring
from mixem.solvers.squarem import Squarem
from mixem.solvers.stochastic import Stochastic

__all__ = [
    "Incremental", "KdTree", "Relaxed", "Scalable", "Sparse", "SparseIncremental", "Stochastic",
]  # fmt: skip

_KINDS = (
    Auto, EM, Relaxed, Aitken, Squarem, QuasiNewton, ConjugateGradient, Scoring, Newton, Stochastic,
    Incremental, Sparse, SparseIncremental, KdTree, Scalable,
)  # fmt: skip
_METHODS: dict[str, Solver] = {kind._name: kind() for kind in _KINDS}


def _as_solver(method: object) -> Solver:
    if isinstance(method, Solver):
        return method
    return _METHODS[checks.one_of("method", method, _METHODS)]

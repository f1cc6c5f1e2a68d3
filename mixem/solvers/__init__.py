"""Solver classes, to pass as `method` when a method needs settings other than its defaults.

Solvers see only an EM map on parameter vectors with a leading batch axis, and know no family.
"""

from typing import Literal

from mixem._support import checks
from mixem.solvers.base import Solver
from mixem.solvers.methods.aitken import Aitken
from mixem.solvers.methods.compressing import KdTree, Scalable
from mixem.solvers.methods.conjugate_gradient import ConjugateGradient
from mixem.solvers.methods.em import EM
from mixem.solvers.methods.newton import Newton
from mixem.solvers.methods.quasi_newton import Auto, QuasiNewton
from mixem.solvers.methods.relaxed import Relaxed
from mixem.solvers.methods.scans import Incremental, Sparse, SparseIncremental
from mixem.solvers.methods.scoring import Scoring
from mixem.solvers.methods.squarem import Squarem
from mixem.solvers.methods.stochastic import Stochastic

__all__ = [
    "Incremental", "KdTree", "Relaxed", "Scalable", "Sparse", "SparseIncremental", "Stochastic",
]  # fmt: skip

Method = Literal[
    "auto", "em", "relaxed", "aitken", "squarem", "quasi-newton", "conjugate-gradient", "scoring",
    "newton", "stochastic", "incremental", "sparse", "sparse-incremental", "kd-tree", "scalable",
]  # fmt: skip
_KINDS = (
    Auto, EM, Relaxed, Aitken, Squarem, QuasiNewton, ConjugateGradient, Scoring, Newton, Stochastic,
    Incremental, Sparse, SparseIncremental, KdTree, Scalable,
)  # fmt: skip
_METHODS: dict[str, Solver] = {kind._name: kind() for kind in _KINDS}


def _as_solver(method: object) -> Solver:
    """Return the Solver for the option `method`, which is a name or already a Solver."""
    if isinstance(method, Solver):
        return method
    return _METHODS[checks.one_of("method", method, _METHODS)]

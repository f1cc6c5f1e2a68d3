"""The EM steps of Student t components. _kernels/families/student_family.pxi has the formulas.

The working parameter vector is that of normal components, followed by the k tail weights 1 / df.
"""

from typing import Any, Literal, get_args

import numpy as np

from mixem._kernels.engine.operations import Points
from mixem._kernels.families.gaussian import StudentFamily
from mixem._support.layout import Layout
from mixem._support.numerics import quietly
from mixem._support.types import Floats, Indices, Mask
from mixem.families.bound import Binding, Overrides
from mixem.families.gaussian.covariance import STRUCTURES
from mixem.families.gaussian.density import NormalDensity
from mixem.families.gaussian.ecme import maximize_block
from mixem.families.gaussian.steps import NormalSteps

Algorithm = Literal["px", "ecm", "multicycle", "ecme"]
ALGORITHMS = get_args(Algorithm)
_FIRST_DF = 10  # the degrees of freedom that a start has, if they are estimated


class StudentDensity(NormalDensity):
    """The E-step of Student t components. `df` is their given degrees of freedom, or None."""

    kernel: StudentFamily
    kernel_type = StudentFamily
    sufficient = False

    def __init__(self, layout: Layout, d: int, df: float | None, threads: int = 0) -> None:
        super().__init__(layout.k, d, STRUCTURES["full"], threads)
        self.layout, self.df = layout, df

    def public(self, theta: Floats) -> Floats:
        theta = super().public(theta)
        if self.df is not None:
            theta[:, -self.k :] = self.df
        return theta


class StudentSteps(NormalSteps):
    """The EM steps of Student t components: parameter-expanded EM, ECM, multicycle ECM or ECME."""

    density: StudentDensity
    start_steps = 3
    flatness = 1.0

    def __init__(self, binding: Binding, density: StudentDensity, algorithm: str) -> None:
        fixed = {"covariance" if n == "scale" else n: mask for n, mask in binding.fixed.items()}
        super().__init__(binding._replace(fixed=fixed), density)
        self.algorithm, self.tails = algorithm, self.layout.slices["df"]
        self.free_tail = binding.free("df") & (density.df is None)
        self.exact_em, self.ascends = False, algorithm != "px" or not self.free_tail.any()
        density.kernel.set_tails(algorithm, 1 / (density.df or _FIRST_DF), self.free_tail)

    def overrides(self, textbook: bool) -> Overrides:
        has_cycles = self.algorithm in ("multicycle", "ecme") and self.free_tail.any()
        return {"refine": self._later_cycles} if has_cycles else {}

    def _scoring_step(self, sets: Indices, theta: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the log-likelihood, its gradient in the tail weights 1 / df, and the Fisher
        scoring step in those weights."""
        step = self.step(sets, theta, given=True)
        at: dict[str, Any] = {"update": step.update, "counts": step.counts, "cache": step.cache}
        change = theta.copy()
        for operation in ("score", "precondition"):
            self.apply(operation, sets, theta=theta, vector=change, **at)
        return step.log_likelihood, step.cache[:, self.tails], change[:, self.tails]

    @quietly
    def _later_cycles(self, points: Points) -> None:
        """Update the degrees of freedom from a new E-step at the other updated parameters.

        Multicycle ECM takes one conditional M-step. ECME maximises the likelihood itself, by
        scoring.
        """
        sets, update = points.sets, points.update

        def constrain(trial: Floats, theta: Floats) -> None:
            tails = theta[:, self.tails]
            trial[:, self.tails] = np.minimum(trial[:, self.tails], 2 * tails + 0.1)
            self.apply("constrain", sets, vector=trial, counts=np.ones(tails.shape), update=theta)

        if self.algorithm == "multicycle":
            update[:, self.tails] = self.step(sets, update, given=True).cache[:, -self.layout.k :]
            points.passes = 1
        else:
            points.passes = maximize_block(self._scoring_step, constrain, sets, update, self.tails)
        points.update = update

    def component_scores(self, theta: Floats, x: Floats, posterior: Floats) -> None:
        return None

    def collapsed_entries(self, theta: Floats, columns: Mask) -> Mask:
        return np.append(super().collapsed_entries(theta, columns), columns.any(axis=1))

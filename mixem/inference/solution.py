"""The rate of convergence and the standard errors of a user's own EM algorithm (NKM 2.4, 3.5).

Both come from central differences of the user's `step` around the solution.
"""

import numpy as np

from mixem._support import checks
from mixem._support.types import Array, Floats
from mixem._support.warnings import ConvergenceWarning, DegenerateWarning, warn
from mixem.data.convert.arrays import as_finite
from mixem.solvers.solve import Solution

# Each finite-difference step lowers the log-likelihood by about _DROP, which is a move of 0.01
# standard errors. The log-likelihood is then quadratic to four digits, and the drop is far above
# its rounding error.
_DROP = 5e-5
_ATTEMPTS = 12  # attempts to find such a step, each of which can change it a hundredfold
# In the information matrix scaled to a unit diagonal, an eigenvalue below _SINGULAR and an
# asymmetry below _ASYMMETRY are within the error of the differences.
_SINGULAR, _ASYMMETRY = 1e-6, 0.05
# A parameter that could gain less log-likelihood than this is within 0.15 standard errors of its
# optimum.
_SLIGHT_GAIN = 0.01


class _Differences:
    """Central differences of a user's EM step and log-likelihood around the result of `solve`.

    `moves` is the diagonal matrix of the spacings, one for each parameter.
    """

    def __init__(self, solution: Solution) -> None:
        if solution._problem is None:
            raise ValueError(
                "this Solution was unpickled or built by hand, so it has no step function: call "
                "solve again, with its params as the start"
            )
        if not solution.converged:
            warn("solve did not converge, so this describes no optimum", ConvergenceWarning)
        self.problem, self.theta = solution._problem, np.ravel(solution.params)
        self.top = solution.log_likelihood
        self.moves = np.diag([self._spacing(i) for i in range(len(self.theta))])
        # The result of `at` on either side of the solution, for each parameter.
        self.neighbors = [(self.at(move), self.at(-move)) for move in self.moves]

    def _spacing(self, index: int) -> float:
        """Find a step in parameter `index` that lowers the log-likelihood by about _DROP."""
        unit, spacing = np.arange(len(self.theta)) == index, 1e-4 * (abs(self.theta[index]) or 1)
        valid = None
        for _ in range(_ATTEMPTS):
            drop = self.top - sum(self.at(way * spacing * unit)[0] for way in (1, -1)) / 2
            if not np.isfinite(drop):
                if valid is not None:
                    break
                spacing /= 100
                continue
            valid = spacing
            if _DROP / 4 < drop < 4 * _DROP:
                break
            spacing *= np.clip(np.sqrt(_DROP / max(drop, 1e-300)), 0.01, 100)
        if valid is None:
            raise ValueError(
                f"step is undefined next to the solution in parameter {index}, which lies on the "
                "boundary of its range: leave that parameter out"
            )
        return float(valid)

    def at(self, move: Floats) -> tuple[float, Floats]:
        """Return the log-likelihood and the EM update at the solution plus `move`."""
        return self.problem.try_step(self.theta + move)

    def is_stationary(self) -> bool:
        """Return whether the log-likelihood has no slope beyond what `tol` leaves.

        It has one if the step keeps a constraint that the log-likelihood does not impose.
        """
        for (ahead, _), (behind, _) in self.neighbors:
            drop = max(2 * self.top - ahead - behind, _DROP)
            if (ahead - behind) ** 2 / (8 * drop) > max(10 * self.problem.tol, _SLIGHT_GAIN):
                return False
        return True

    def jacobian(self) -> Floats:
        """Return J[i, j], the derivative of the EM update's entry i in parameter j.

        Each parameter is measured in units of its spacing.
        """
        columns = [(ahead - behind) / 2 for (_, ahead), (_, behind) in self.neighbors]
        found: Floats = np.transpose(columns) / np.diag(self.moves)[:, None]
        return found

    def observed_information(self) -> Floats:
        """Return minus the Hessian of the log-likelihood, with parameters in units of spacings."""
        along = [2 * self.top - ahead - behind for (ahead, _), (behind, _) in self.neighbors]
        information = np.diag(along)
        for i, j in zip(*np.tril_indices(len(along), -1), strict=True):
            move = self.moves[i] + self.moves[j]
            crossed = 2 * self.top - self.at(move)[0] - self.at(-move)[0] - along[i] - along[j]
            information[i, j] = information[j, i] = crossed / 2
        return information

    def supplemented_information(self) -> Floats:
        """Return the supplemented EM information I_c (I - J), in units of spacings.

        I_c is the complete-data information, and J the EM map's Jacobian (Meng and Rubin 1991).
        """
        if self.problem.complete_information is None:
            raise ValueError(
                'method "supplemented" needs the complete-data information: pass '
                'complete_information= to solve, or use method="observed"'
            )
        size, given = len(self.theta), self.theta.reshape(self.problem.shape).copy()[()]
        complete = as_finite(self.problem.complete_information(given), "complete_information")
        if complete.shape != (size, size) and not complete.size == size == 1:
            raise ValueError(
                f"complete_information must return a {size} x {size} matrix, with a row for each "
                f"parameter, not shape {complete.shape}"
            )
        complete = self.moves @ complete.reshape(size, size) @ self.moves
        found: Floats = complete @ (np.eye(size) - self.jacobian())
        return found


def jacobian_eigenvalues(solution: Solution) -> Array:
    """Return the eigenvalues of the Jacobian of the user's EM map at its solution."""
    return np.linalg.eigvals(_Differences(solution).jacobian())


def solution_errors(solution: Solution, method: str) -> Floats:
    """Return the standard errors of a result of `solve`, in the shape of its parameters.

    They are NaN, with a warning, if the information matrix is not symmetric and positive definite.
    """
    checks.one_of("for a Solution, method", method, ("observed", "supplemented"))
    near = _Differences(solution)
    is_observed = method == "observed"
    information = near.observed_information() if is_observed else near.supplemented_information()
    errors, diagonal = np.full(len(information), np.nan), np.diag(information)
    cause = (
        "the solution is no regular maximum. If it is a saddle point or on a boundary, try another "
        "start. Otherwise give step free parameters only: for example, leave out the last of some "
        "probabilities that sum to 1"
    )
    if np.isfinite(information).all() and (diagonal > 0).all() and near.is_stationary():
        scaled = information / np.sqrt(np.outer(diagonal, diagonal))
        values, axes = np.linalg.eigh((scaled + scaled.T) / 2)
        if abs(scaled - scaled.T).max() > _ASYMMETRY:
            cause = (
                "the information matrix is not symmetric. Check complete_information, and that "
                "step is a plain EM step"
            )
        elif values[0] > _SINGULAR:
            errors = np.diag(near.moves) * np.sqrt((axes**2 / values).sum(axis=1) / diagonal)
    if np.isnan(errors[0]):
        warn(f"there are no standard errors, as {cause}", DegenerateWarning)
    return errors.reshape(near.problem.shape)[()]

"""The directions in which a model's parameters are free to move."""

import numpy as np

from mixem._support import interruptible
from mixem._support.gram import spanned_inverse, spanning_rows
from mixem._support.numerics import quietly
from mixem._support.types import Floats, Indices, Mask
from mixem.fitting.results.fit import Fit
from mixem.models.continuous import ContinuousModel
from mixem.models.em_map import EMMap
from mixem.solvers.base import Point

LARGEST = 3000
_NEAR_BOUNDARY = 0.1  # standard errors


def checked_fit(fit: object, name: str = "fit") -> Fit:
    if not isinstance(fit, Fit):
        raise TypeError(f"{name} must be a Fit, not {type(fit).__name__}")
    if fit._model is None:
        raise ValueError(f"{name} has no model: {fit.message}")
    if isinstance(fit._model, ContinuousModel):
        raise ValueError(f"this is for mixtures, and {name} is of {fit._model._kind}")
    if fit._row_variances:
        raise ValueError("the fit's rows have their own variances, which its model does not hold")
    return fit


def check_size(size: int) -> None:
    if size > LARGEST:
        raise ValueError(
            f"the information is a square matrix over the model's {size:,} numbers, and the limit "
            f"is {LARGEST:,}"
        )


class Tangent:
    """`basis` has a direction in each row, in working coordinates. They are orthonormal under the
    complete-data information, so that a step of one is about a standard error.

    `boundary` marks the entries of theta at an end of their range. `basis` leaves them where they
    are, and so it does those that are `known`. `is_tied` marks those that only move with them.
    """

    @quietly
    def __init__(self, problem: EMMap, point: Point, known: Mask | None = None) -> None:
        check_size(problem.size)
        self.problem, self.point, self.theta = problem, point, point.theta[0]
        scales = problem.steps.scales(point)[0]
        # The relative rounding of a parameter, and the length of one scale in standard errors.
        self.rounding = 2e-16 * max(1, np.where(scales > 0, abs(self.theta) / scales, 0).max())
        self.scale = float(np.sqrt(point.counts.sum()))
        # Far from their covariates, intercepts and slopes are correlated to within rounding.
        shift, layout = np.zeros((problem.size, problem.size)), problem.steps.layout
        for name, anchor in problem.steps.covariate_means(int(problem.sets[point.ids[0]])).items():
            places = layout.view(np.arange(problem.size), name)
            shift[places[:, 1:], places[:, :1]] = anchor
        spread = self._inverse_information(scales, shift)
        known = np.zeros(problem.size, bool) if known is None else known
        self.known = known
        whole, spread = spread, _given(spread, known)
        self.boundary = self._cut_back(spread, shift)
        if (found := problem.on_boundary(point)) is not None:
            self.boundary |= found[0] & ~known
        held = np.flatnonzero(self.boundary | known)
        rows = spanning_rows(whole[np.ix_(held, held)])
        self.held_basis = np.zeros((len(rows), problem.size))  # the directions that are left out
        self.held_basis[:, held] = rows
        spread = _given(spread, self.boundary)
        self.is_tied = (whole.diagonal() > 0) & (spread.diagonal() == 0) & ~self.boundary & ~known
        self.basis = _sheared(spanning_rows(spread), -shift)
        if problem.has_score and not problem.steps.exact_score and len(self.basis):
            self._keep_to_structure()

    def copies(self, count: int) -> Point:
        return self.point.take(np.zeros(count, np.intp))

    def moved(self, steps: Floats) -> Floats:
        theta = self.problem.repair(self.copies(len(steps)), np.add(self.theta, steps, order="C"))
        # The constraints keep a step near EM's update, which has left a collapsed component.
        theta[:, self.known] = self.theta[self.known]
        return theta

    def evaluate(self, steps: Floats) -> Point:
        return self.problem.evaluate(np.zeros(len(steps), np.intp), self.moved(steps), given=True)

    def spacing(self, order: int) -> float:
        """For central differences of this order."""
        return float(self.rounding ** (1 / (order + 2)) * self.scale)

    def _inverse_information(self, scales: Floats, shift: Floats) -> Floats:
        problem, copies = self.problem, self.copies(self.problem.size)
        spread = np.ascontiguousarray(np.eye(problem.size) + shift.T)
        if problem.held is not None:
            spread[problem.held] = 0
        if problem.has_score:
            spread = problem.precondition(copies, spread)
        else:
            layout, sets = problem.steps.layout, problem.sets[copies.ids]
            problem.latent.precondition(sets, copies.theta, problem.statistics(copies), spread)
            own = ~layout.places(layout.latent)
            spread[own] *= (scales[own, None] / self.scale) ** 2
        spread = _sheared(np.nan_to_num(spread), shift)
        return (spread + spread.T) / 2

    def _cut_back(self, spread: Floats, shift: Floats) -> Mask:
        """The entries in which a constraint cuts back a short step on one side."""
        error = np.sqrt(spread.diagonal())
        steps = _NEAR_BOUNDARY * _sheared(np.where(error > 0, spread / error, 0).T, -shift)
        middle = self.moved(0 * steps[:1])[0]
        ahead, behind = ((self.moved(way * steps) - middle).diagonal() for way in (1, -1))
        kink = ahead + behind
        if self.problem.steps.exact_score:  # a level that never occurs is held on both sides
            kink = np.where((ahead == 0) & (behind == 0), error, kink)
        is_share = self.problem.steps.layout.places(self.problem.latent.shares)
        found: Mask = (abs(kink) > 0.2 * _NEAR_BOUNDARY * error) & (error > 0) & ~is_share
        return found

    def coordinates(self, vectors: Floats) -> Floats:
        scale = np.maximum(np.linalg.norm(self.basis, axis=0), 1e-300)
        used = scale > 1e-300
        found = interruptible.lstsq(
            (self.basis / scale).T[used], (vectors / scale).T[used], rcond=None
        )
        return np.asarray(found[0].T, float)

    def _keep_to_structure(self) -> None:
        step = self.spacing(2)
        kept = (self.moved(step * self.basis) - self.moved(-step * self.basis)) / (2 * step)
        _, values, axes = interruptible.svd(self.coordinates(kept))
        self.basis = axes[values > 0.3] @ kept

    @quietly
    def public_basis(self) -> Floats:
        """How the parameters that users see change along each direction."""
        public, step = self.problem.steps.density.public, self.spacing(1) * self.basis
        middle = public(self.point.theta)
        ahead, behind = public(self.theta + step) - middle, middle - public(self.theta - step)
        # An angle may jump on one side.
        nearer = np.where(abs(ahead) < abs(behind), ahead, behind)
        change: Floats = np.where(abs(ahead - behind) > abs(nearer), nearer, (ahead + behind) / 2)
        return change / self.spacing(1)

    def listed(self, public_basis: Floats) -> Indices:
        """The entries that the earlier ones leave free. Of a symmetric matrix, lower ones."""
        layout = self.problem.steps.layout
        candidates = ~layout.places(self.problem.latent.derived)
        for name, shape in layout.shapes.items():
            changes, values = layout.view(public_basis, name), layout.view(self.theta, name)
            square = len(shape) > 1 and shape[-1] == shape[-2]
            if square and name not in layout.latent and _symmetric(values) and _symmetric(changes):
                layout.view(candidates, name)[...] = np.tri(shape[-1], dtype=bool)
        basis = np.vstack([public_basis, self.held_basis])
        found, spanned = [], np.zeros((0, len(basis)))
        for j in np.flatnonzero(candidates):
            rest = own = basis[:, j]
            for _ in range(2):  # once leaves too much rounding
                rest = rest - (spanned @ rest) @ spanned
            if np.linalg.norm(rest) > 1e-5 * np.linalg.norm(own):
                spanned = np.vstack([spanned, rest / np.linalg.norm(rest)])
                found.append(j)
        return np.array(found, np.intp)


def _given(covariance: Floats, known: Mask) -> Floats:
    """The conditional covariance matrix. What the known entries determine gets exact zeros."""
    if not (known := known & (covariance.diagonal() > 0)).any():
        return covariance
    across = covariance[:, known]
    left = covariance - across @ spanned_inverse(across[known])[0] @ across.T
    is_left = (left.diagonal() > 1e-10 * covariance.diagonal()) & ~known
    return np.where(is_left & is_left[:, None], left, 0)


def _sheared(changes: Floats, shift: Floats) -> Floats:
    """With each intercept's change taken at its anchor; or for the negated shift, back."""
    return changes + changes @ shift if shift.any() else changes


def _symmetric(matrices: Floats) -> bool:
    difference = abs(matrices - matrices.swapaxes(-1, -2)).max(initial=0)
    return bool(difference <= 1e-6 * abs(matrices).max(initial=0))

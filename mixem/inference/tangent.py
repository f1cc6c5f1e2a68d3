"""The directions in which the parameters of mixtures are free to move.

Arrays have a fitted model on their first axis. One fit is a batch of one.
"""

from collections.abc import Iterator
from typing import Self

import numpy as np

from mixem._support import interruptible, stacks
from mixem._support.gram import diagonals
from mixem._support.immutable import copied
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


def repeated(point: Point, times: int) -> Point:
    """Each row so many times in turn."""
    return Point._make(field.repeat(times, axis=0) for field in point)


class Tangent:
    """The free directions at some points of an EM map. Use it through `by_rank`.

    `basis` is (models, directions, size), in working coordinates. A model's directions are
    orthonormal under its complete-data information, so that a step of one is about a standard
    error.

    `boundary` marks the entries of theta at an end of their range. `basis` leaves them where they
    are, and so it does those that are `known`. `is_tied` marks those that only move with them.
    """

    _BY_MODEL = ("known", "boundary", "is_tied", "rounding", "scale", "_whole")

    @quietly
    def __init__(self, problem: EMMap, point: Point, known: Mask | None = None) -> None:
        check_size(problem.size)
        self.problem, self.point = problem, point
        self.known = np.zeros(point.theta.shape, bool) if known is None else known
        scales = problem.steps.scales(point)
        # The relative rounding of a parameter, and the length of one scale in standard errors.
        in_scales = np.where(scales > 0, abs(point.theta) / scales, 0)
        self.rounding: Floats = 2e-16 * in_scales.max(axis=1, initial=1)
        self.scale: Floats = np.sqrt(point.counts.sum(axis=1))
        shift = self._intercept_shift()
        back = None if shift is None else -shift
        self._whole = self._inverse_information(scales, shift)
        inverse = stacks.conditioned(self._whole, self.known)
        self.boundary = self._cut_back(inverse, back)
        if (found := problem.on_boundary(point)) is not None:
            self.boundary |= found & ~self.known
        inverse = stacks.conditioned(inverse, self.boundary)
        is_still = (diagonals(self._whole) > 0) & (diagonals(inverse) == 0)
        self.is_tied = is_still & ~self.boundary & ~self.known
        rows, self._is_kept = stacks.square_roots(inverse)
        self.basis = _sheared(rows, back)

    def by_rank(self) -> Iterator[Self]:
        """The models in groups that have equally many directions, and no rows of zeros."""
        for models, basis in stacks.by_rank(self.basis, self._is_kept):
            group = self._of(models, basis)
            if self.problem.has_score and not self.problem.steps.exact_score and basis.size:
                yield from (group._of(*each) for each in stacks.by_rank(*group._within_structure()))
            else:
                yield group

    def _of(self, models: Indices, basis: Floats) -> Self:
        some = copied(self)
        vars(some).update({name: vars(self)[name][models] for name in self._BY_MODEL})
        some.point, some.basis = self.point.take(models), basis
        return some

    def moved(self, steps: Floats) -> Floats:
        """The thetas after steps (models, steps, size), moved back within the constraints."""
        here = self.point.theta[:, None]
        theta = np.add(here, steps, order="C")
        self.problem.repair(repeated(self.point, steps.shape[1]), theta.reshape(-1, theta.shape[2]))
        if self.known.any():
            # The constraints keep a step near EM's update, which has left a collapsed component.
            np.copyto(theta, here, where=self.known[:, None])
        return theta

    def evaluate(self, steps: Floats) -> Point:
        """A row for each step of each model, from one call of the compiled engine."""
        problem, ids = self.problem, self.point.ids.repeat(steps.shape[1])
        theta = self.moved(steps).reshape(-1, steps.shape[2])
        if problem.base is not None:  # the map's own operation would move theta up to that floor
            return problem.evaluate(ids, theta, given=True)
        point = problem.empty_point(ids, theta)
        return point._replace(objective=problem.apply("evaluate", point, flag=True).objective)

    def spacing(self, order: int) -> Floats:
        """(models, 1, 1): for central differences of this order."""
        spacing: Floats = self.rounding ** (1 / (order + 2)) * self.scale
        return spacing[:, None, None]

    def _intercept_shift(self) -> Floats | None:
        """The matrices that move each intercept to the mean of its covariates, if there are any.
        Far from that, intercepts and slopes are correlated to within rounding."""
        steps, size, sets = self.problem.steps, self.problem.size, self.problem.sets[self.point.ids]
        if not steps.covariate_means(int(sets[0])):
            return None
        means, shift = (
            [*map(steps.covariate_means, sets.tolist())],
            np.zeros((len(sets), size, size)),
        )
        for name in means[0]:
            places = steps.layout.view(np.arange(size), name)
            places = places.reshape(-1, places.shape[-1])
            shift[:, places[:, 1:], places[:, :1]] = np.array([own[name] for own in means])[:, None]
        return shift

    def _inverse_information(self, scales: Floats, shift: Floats | None) -> Floats:
        """Of the complete data. Without a score, a diagonal matrix stands in for the family's."""
        problem, size = self.problem, self.problem.size
        copies, inverse = repeated(self.point, size), np.tile(np.eye(size), (len(scales), 1, 1))
        if shift is not None:
            inverse += stacks.transposed(shift)
        if problem.held is not None:
            inverse[:, problem.held] = 0
        if problem.has_score:
            problem.precondition(copies, inverse.reshape(-1, size))
        else:
            layout, sets = problem.steps.layout, problem.sets[copies.ids]
            statistics = problem.statistics(copies)
            problem.latent.precondition(sets, copies.theta, statistics, inverse.reshape(-1, size))
            of_family = ~layout.places(layout.latent)
            inverse[:, of_family] *= (scales[:, of_family] / self.scale[:, None])[..., None] ** 2
        if not np.isfinite(inverse).all():
            inverse = np.nan_to_num(inverse)
        return stacks.symmetrized(_sheared(inverse, shift))

    def _cut_back(self, inverse: Floats, back: Floats | None) -> Mask:
        """The entries in which a constraint cuts back a short step on one side."""
        error = np.sqrt(diagonals(inverse))
        lengths = np.where(error > 0, _NEAR_BOUNDARY / error, 0)
        steps = _sheared(inverse * lengths[..., None], back)
        middle = self.moved(0 * steps[:, :1])[:, 0]
        ahead, behind = (diagonals(self.moved(way)) - middle for way in (steps, -steps))
        kink = ahead + behind
        if self.problem.steps.exact_score:  # a level that never occurs is held on both sides
            kink = np.where((ahead == 0) & (behind == 0), error, kink)
        is_share = self.problem.steps.layout.places(self.problem.latent.shares)
        found: Mask = (abs(kink) > 0.2 * _NEAR_BOUNDARY * error) & (error > 0) & ~is_share
        return found

    def coordinates(self, vectors: Floats) -> Floats:
        """Of vectors (models, vectors, size) in the basis, by least squares."""
        norms = stacks.column_norms(self.basis)[:, None]
        scale = np.where(norms > 1e-300, norms, np.inf)
        found: Floats = (vectors / scale) @ interruptible.pinv(self.basis / scale)
        return found

    @quietly
    def _within_structure(self) -> tuple[Floats, Mask]:
        """Directions, and a mask of those that the constraints of a covariance structure allow."""
        step = self.spacing(2)
        kept = (self.moved(step * self.basis) - self.moved(-step * self.basis)) / (2 * step)
        _, values, axes = interruptible.svd(self.coordinates(kept))
        return axes @ kept, values > 0.3  # those of a projection, so about 0 or 1

    @quietly
    def public_basis(self) -> Floats:
        """How the parameters that users see change along each direction."""
        public, here, spacing = self.problem.steps.density.public, self.point.theta, self.spacing(1)
        if not self.basis.size:
            return self.basis
        step, middle = spacing * self.basis, public(here.copy())[:, None]
        high, low = (
            public((here[:, None] + way).reshape(-1, here.shape[1])).reshape(step.shape)
            for way in (step, -step)
        )
        ahead, behind = high - middle, middle - low
        # An angle may jump on one side.
        nearer = np.where(abs(ahead) < abs(behind), ahead, behind)
        change: Floats = np.where(abs(ahead - behind) > abs(nearer), nearer, (ahead + behind) / 2)
        return change / spacing

    def listed(self, public_basis: Floats) -> Indices:
        """Of the first model and its public basis: the entries that the earlier ones leave free.
        Of a symmetric matrix, they are in the lower triangle."""
        layout, theta = self.problem.steps.layout, self.point.theta[0]
        candidates = ~layout.places(self.problem.latent.derived)
        for name, shape in layout.shapes.items():
            changes, values = layout.view(public_basis, name), layout.view(theta, name)
            square = len(shape) > 1 and shape[-1] == shape[-2]
            if square and name not in layout.latent and _symmetric(values) and _symmetric(changes):
                layout.view(candidates, name)[...] = np.tri(shape[-1], dtype=bool)
        is_held = self.boundary[0] | self.known[0]
        rows, is_kept = stacks.square_roots(self._whole[:1] * np.outer(is_held, is_held))
        basis = np.vstack([public_basis, rows[is_kept]])  # with the directions that are left out
        found, spanned = [], np.zeros((0, len(basis)))
        for j in np.flatnonzero(candidates):
            rest = column = basis[:, j]
            for _ in range(2):  # once leaves too much rounding
                rest = rest - (spanned @ rest) @ spanned
            if np.linalg.norm(rest) > 1e-5 * np.linalg.norm(column):
                spanned = np.vstack([spanned, rest / np.linalg.norm(rest)])
                found.append(j)
        return np.array(found, np.intp)


def _sheared(changes: Floats, shift: Floats | None) -> Floats:
    """With each intercept's change taken at its covariates' mean, or the reverse."""
    return changes if shift is None else changes + changes @ shift


def _symmetric(matrices: Floats) -> bool:
    difference = abs(matrices - matrices.swapaxes(-1, -2)).max(initial=0)
    return bool(difference <= 1e-6 * abs(matrices).max(initial=0))

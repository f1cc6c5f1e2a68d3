"""The tangent space of a mixture's constraints: the directions in which its parameters can move.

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

# The longest parameter vector for which an information matrix is computed.
LARGEST = 3000
# An estimate within this many standard errors of a constraint is on the boundary.
_NEAR_BOUNDARY = 0.1


def checked_fit(fit: object, name: str = "fit") -> Fit:
    """Return `fit`, after checking that it is a mixture's Fit that inference can use."""
    if not isinstance(fit, Fit):
        raise TypeError(f"{name} must be a Fit, not {type(fit).__name__}")
    if fit._model is None:
        raise ValueError(f"{name} has no model: {fit.message}")
    if isinstance(fit._model, ContinuousModel):
        raise ValueError(f"this is for mixtures, and {name} is a fit of {fit._model._kind}")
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
    """Return the Point with each of its rows repeated `times` times consecutively."""
    return Point._make(field.repeat(times, axis=0) for field in point)


class Tangent:
    """A basis of the free parameter directions at fitted points of an EM map.

    Use it through `by_rank`. `basis` is (models, directions, size), in working coordinates. A
    model's directions are orthonormal under its complete-data information, so that a unit step is
    about one standard error.

    `boundary` marks the entries of the parameter vector that are on the boundary of their range.
    The basis moves neither those nor the `known` entries. `is_tied` marks the entries that can move
    only together with them.
    """

    _BY_MODEL = ("known", "boundary", "is_tied", "rounding", "scale", "_whole")

    @quietly
    def __init__(self, problem: EMMap, point: Point, known: Mask | None = None) -> None:
        check_size(problem.size)
        self.problem, self.point = problem, point
        self.known = np.zeros(point.theta.shape, bool) if known is None else known
        scales = problem.steps.scales(point)
        # `rounding` is the rounding error of a parameter relative to its scale, and `scale` is the
        # length of one scale in standard errors.
        in_scales = np.where(scales > 0, abs(point.theta) / scales, 0)
        self.rounding: Floats = 2e-16 * in_scales.max(axis=1, initial=1)
        self.scale: Floats = np.sqrt(point.counts.sum(axis=1))
        shift = self._intercept_shift()
        back = None if shift is None else -shift
        self._whole = self._inverse_information(scales, shift)
        inverse = stacks.conditioned(self._whole, self.known)
        self.boundary = self._constrained_entries(inverse, back)
        if (found := problem.on_boundary(point)) is not None:
            self.boundary |= found & ~self.known
        inverse = stacks.conditioned(inverse, self.boundary)
        is_still = (diagonals(self._whole) > 0) & (diagonals(inverse) == 0)
        self.is_tied = is_still & ~self.boundary & ~self.known
        rows, self._is_kept = stacks.square_roots(inverse)
        self.basis = _sheared(rows, back)

    def by_rank(self) -> Iterator[Self]:
        """Yield a Tangent per group of models with equally many directions, without zero rows."""
        for models, basis in stacks.by_rank(self.basis, self._is_kept):
            group = self._of(models, basis)
            if self.problem.has_score and not self.problem.steps.exact_score and basis.size:
                yield from (group._of(*each) for each in stacks.by_rank(*group._within_structure()))
            else:
                yield group

    def _of(self, models: Indices, basis: Floats) -> Self:
        """Return a copy for the subset `models`, with the given basis."""
        some = copied(self)
        vars(some).update({name: vars(self)[name][models] for name in self._BY_MODEL})
        some.point, some.basis = self.point.take(models), basis
        return some

    def moved(self, steps: Floats) -> Floats:
        """Return the parameter vectors after `steps` (models, steps, size), with constraints
        restored.
        """
        here = self.point.theta[:, None]
        theta = np.add(here, steps, order="C")
        self.problem.repair(repeated(self.point, steps.shape[1]), theta.reshape(-1, theta.shape[2]))
        if self.known.any():
            # Restoring the constraints keeps a step near EM's update, which has moved away from a
            # collapsed component. So reset the known entries.
            np.copyto(theta, here, where=self.known[:, None])
        return theta

    def evaluate(self, steps: Floats) -> Point:
        """Evaluate the EM map after each step of each model, in one call of the compiled engine."""
        problem, ids = self.problem, self.point.ids.repeat(steps.shape[1])
        theta = self.moved(steps).reshape(-1, steps.shape[2])
        # The map's own operation would raise the variances to that floor.
        if problem.base is not None:
            return problem.evaluate(ids, theta, given=True)
        point = problem.empty_point(ids, theta)
        return point._replace(objective=problem.apply("evaluate", point, flag=True).objective)

    def spacing(self, order: int) -> Floats:
        """Return the step `(models, 1, 1)` for central differences of the given order."""
        spacing: Floats = self.rounding ** (1 / (order + 2)) * self.scale
        return spacing[:, None, None]

    def _intercept_shift(self) -> Floats | None:
        """Return the matrices that re-centre each intercept at the mean of its covariates, or None.

        Far from that mean, intercepts and slopes are perfectly correlated to within rounding.
        """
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
            shift[:, places[:, 1:], places[:, :1]] = np.array([of_set[name] for of_set in means])[
                :, None
            ]
        return shift

    def _inverse_information(self, scales: Floats, shift: Floats | None) -> Floats:
        """Return each model's inverse complete-data information, with intercepts re-centred by
        `shift`.

        If the family has no score, a diagonal matrix stands in for its block.
        """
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

    def _constrained_entries(self, inverse: Floats, back: Floats | None) -> Mask:
        """Mark the entries on a boundary: those in which a constraint shortens a small step to one
        side.
        """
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
        """Return the coordinates of `vectors` (models, vectors, size) in the basis, by least
        squares.
        """
        norms = stacks.column_norms(self.basis)[:, None]
        scale = np.where(norms > 1e-300, norms, np.inf)
        found: Floats = (vectors / scale) @ interruptible.pinv(self.basis / scale)
        return found

    @quietly
    def _within_structure(self) -> tuple[Floats, Mask]:
        """Project the basis onto the constraints of a covariance structure.

        Returns the new directions, and a mask of those that the constraints allow.
        """
        step = self.spacing(2)
        kept = (self.moved(step * self.basis) - self.moved(-step * self.basis)) / (2 * step)
        _, values, axes = interruptible.svd(self.coordinates(kept))
        return axes @ kept, values > 0.3  # singular values of a projection, so about 0 or 1

    @quietly
    def public_basis(self) -> Floats:
        """Return the derivatives of the public parameters along each direction of the basis."""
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
        """Return the positions of the first model's free parameters, given its public basis.

        An entry is free if the earlier entries do not determine it. For a symmetric matrix, the
        free entries are taken from the lower triangle.
        """
        layout, theta = self.problem.steps.layout, self.point.theta[0]
        candidates = ~layout.places(self.problem.latent.derived)
        for name, shape in layout.shapes.items():
            changes, values = layout.view(public_basis, name), layout.view(theta, name)
            square = len(shape) > 1 and shape[-1] == shape[-2]
            if square and name not in layout.latent and _symmetric(values) and _symmetric(changes):
                layout.view(candidates, name)[...] = np.tri(shape[-1], dtype=bool)
        is_held = self.boundary[0] | self.known[0]
        rows, is_kept = stacks.square_roots(self._whole[:1] * np.outer(is_held, is_held))
        # Add the directions that the basis leaves out.
        basis = np.vstack([public_basis, rows[is_kept]])
        found, spanned = [], np.zeros((0, len(basis)))
        for j in np.flatnonzero(candidates):
            rest = column = basis[:, j]
            for _ in range(2):  # orthogonalising once leaves too much rounding error
                rest = rest - (spanned @ rest) @ spanned
            if np.linalg.norm(rest) > 1e-5 * np.linalg.norm(column):
                spanned = np.vstack([spanned, rest / np.linalg.norm(rest)])
                found.append(j)
        return np.array(found, np.intp)


def _sheared(changes: Floats, shift: Floats | None) -> Floats:
    """Re-express parameter changes with each intercept at its covariates' mean.

    `shift` comes from `Tangent._intercept_shift`, and its negative reverses the transformation.
    """
    return changes if shift is None else changes + changes @ shift


def _symmetric(matrices: Floats) -> bool:
    difference = abs(matrices - matrices.swapaxes(-1, -2)).max(initial=0)
    return bool(difference <= 1e-6 * abs(matrices).max(initial=0))

"""Four kinds of information of mixtures, each as a matrix over the directions of a Tangent."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mixem._support.numerics import every, quietly
from mixem._support.stacks import symmetrized, transposed
from mixem._support.types import Floats, Mask
from mixem.fitting.results.fit import Fit
from mixem.inference.simulation import expected_sample
from mixem.inference.tangent import Tangent
from mixem.models.em_map import problem_on
from mixem.models.specification import Specification


class Information(NamedTuple):
    """Of each model. A matrix is not finite if the likelihood is not, on some side of the fit."""

    matrices: Floats
    has_corner: Mask | bool = False  # the log-likelihood has no second derivative there


@quietly
def observed(tangent: Tangent) -> Information:
    """Louis's: the complete-data information less the missing one. That is the slope of the
    expected complete-data score, which a sweep gives exactly, so we take its differences."""
    problem, basis = tangent.problem, tangent.basis
    if not (problem.has_score and problem.steps.exact_score):
        return _from_values(tangent)
    step = tangent.spacing(1)
    ahead, behind = (problem.score(tangent.evaluate(way * basis)) for way in (step, -step))
    slopes = (behind - ahead).reshape(basis.shape) @ transposed(basis)
    return Information(symmetrized(slopes / (2 * step)))


def _from_values(tangent: Tangent) -> Information:
    """Where there is no exact score. Without any, this first scales the basis to suit."""
    step, count = 5 * tangent.spacing(2), len(tangent.basis)
    middle = tangent.evaluate(0 * tangent.basis[:, :1]).objective[:, None]

    def curvatures(directions: Floats, h: Floats) -> Floats:
        """-(f(x + h v) - 2 f(x) + f(x - h v)) / h^2, for each direction v."""
        ahead, behind = (tangent.evaluate(way * directions).objective for way in (h, -h))
        found: Floats = (2 * middle - (ahead + behind).reshape(count, -1)) / h[..., 0] ** 2
        return found

    for _ in range(0 if tangent.problem.has_score else 3):
        found = curvatures(tangent.basis, step)
        factor = np.where(np.isfinite(found), abs(found) ** -0.5, 0.01).clip(0.01, 100)
        tangent.basis *= factor[..., None]
    basis = tangent.basis
    along, wider = (curvatures(basis, h) for h in (step, 3 * step))
    has_corner = ~every(abs(along - wider) < 0.01 * abs(along) + 1e-5)
    matrices = np.where(np.eye(basis.shape[1]), along[:, None], 0)
    for i in range(1, 0 if has_corner.all() else basis.shape[1]):
        both = curvatures(basis[:, i, None] + basis[:, :i], step)
        matrices[:, i, :i] = matrices[:, :i, i] = (both - along[:, i, None] - along[:, :i]) / 2
    return Information(matrices, has_corner)


@quietly
def supplemented(tangent: Tangent) -> Information:
    """The complete-data information times I - J, with J the Jacobian of the EM map (NKM 3.5)."""
    if not (tangent.problem.steps.exact_em and tangent.problem.latent.ascends):
        return observed(tangent)
    step, basis = tangent.spacing(1), tangent.basis
    ahead, behind = (tangent.evaluate(way * basis).update for way in (step, -step))
    jacobians = tangent.coordinates((ahead - behind).reshape(basis.shape) / (2 * step))
    return Information(symmetrized(np.eye(basis.shape[1]) - jacobians))


def along_basis(tangent: Tangent, products: Floats) -> Information:
    return Information(symmetrized(tangent.basis @ products @ transposed(tangent.basis)))


def empirical(tangent: Tangent) -> Information:
    """The sum of the outer products of the rows' scores (RW 6.6)."""
    return along_basis(tangent, tangent.problem.empirical_information(tangent.point))


def expected_products(specification: Specification, fit: Fit) -> Floats:
    """Over all entries of theta: the empirical information of a sample that stands for all possible
    ones (RW 2.5.1)."""
    sample = expected_sample(fit.model, fit._sample)
    problem, point = problem_on(replace(specification, prior=None), sample, fit.model)
    products: Floats = problem.empirical_information(point)[0]
    return products

"""The observed, supplemented, empirical and expected information matrices of mixtures.

Each matrix is expressed in the basis of a Tangent, which spans the free directions at the fit.
"""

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
    """The information matrix of each model, in the basis of a Tangent.

    A matrix is not finite if the likelihood is not finite on some side of the fit.
    """

    matrices: Floats
    has_corner: Mask | bool = False  # the log-likelihood has no second derivative at the fit


@quietly
def observed(tangent: Tangent) -> Information:
    """Return the observed information, by central differences of the score.

    This equals Louis's formula, the complete-data information minus the missing information. The
    score is the expected complete-data score, which a sweep gives exactly.
    """
    problem, basis = tangent.problem, tangent.basis
    if not (problem.has_score and problem.steps.exact_score):
        return _from_values(tangent)
    step = tangent.spacing(1)
    ahead, behind = (problem.score(tangent.evaluate(way * basis)) for way in (step, -step))
    slopes = (behind - ahead).reshape(basis.shape) @ transposed(basis)
    return Information(symmetrized(slopes / (2 * step)))


def _from_values(tangent: Tangent) -> Information:
    """Return the observed information by second differences of the objective.

    This is for families without an exact score. If there is no score at all, the tangent's basis is
    first rescaled in place towards unit curvature.
    """
    step, count = 5 * tangent.spacing(2), len(tangent.basis)
    middle = tangent.evaluate(0 * tangent.basis[:, :1]).objective[:, None]

    def curvatures(directions: Floats, h: Floats) -> Floats:
        """Return -(f(x + h v) - 2 f(x) + f(x - h v)) / h^2 for each direction v."""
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
    """Return the information by supplemented EM, I_c (I - J) (NKM 3.5).

    I_c is the complete-data information, which is the identity in the tangent's basis, and J is the
    Jacobian of the EM map. If the update is not exactly EM's, the observed information is returned.
    """
    if not (tangent.problem.steps.exact_em and tangent.problem.latent.ascends):
        return observed(tangent)
    step, basis = tangent.spacing(1), tangent.basis
    ahead, behind = (tangent.evaluate(way * basis).update for way in (step, -step))
    jacobians = tangent.coordinates((ahead - behind).reshape(basis.shape) / (2 * step))
    return Information(symmetrized(np.eye(basis.shape[1]) - jacobians))


def along_basis(tangent: Tangent, products: Floats) -> Information:
    """Express matrices over the whole parameter vector in the tangent's basis B, as B M B'."""
    return Information(symmetrized(tangent.basis @ products @ transposed(tangent.basis)))


def empirical(tangent: Tangent) -> Information:
    """Return the empirical information: the sum of outer products of the rows' scores (RW 6.6)."""
    return along_basis(tangent, tangent.problem.empirical_information(tangent.point))


def expected_products(specification: Specification, fit: Fit) -> Floats:
    """Return the expected information of a fit, over all entries of its parameter vector (RW
    2.5.1).

    It is the empirical information of a weighted sample that represents the model's distribution.
    """
    sample = expected_sample(fit.model, fit._sample)
    problem, point = problem_on(replace(specification, prior=None), sample, fit.model)
    products: Floats = problem.empirical_information(point)[0]
    return products

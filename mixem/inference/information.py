"""Four kinds of information, each as a matrix over the directions of a Tangent."""

from dataclasses import replace

import numpy as np

from mixem._support.numerics import quietly
from mixem._support.types import Floats
from mixem.data.sample import Sample
from mixem.inference.simulation import expected_sample
from mixem.inference.tangent import Tangent
from mixem.models.em_map import EMMap, problem_on
from mixem.models.mixture import Mixture
from mixem.models.specification import Specification
from mixem.solvers.base import Point

_MODELS_AT_ONCE = 1 << 20  # numbers


class Irregular(Exception):
    """The log-likelihood has no second derivative."""


def _symmetrized(matrix: Floats) -> Floats:
    if not np.isfinite(matrix).all():
        raise Irregular("the likelihood is not finite on all sides of the fit")
    return (matrix + matrix.T) / 2


@quietly
def observed(tangent: Tangent) -> Floats:
    """Louis's: the complete-data information less the missing one. That is the slope of the
    expected complete-data score, which a sweep gives exactly, so we take its differences."""
    problem, basis = tangent.problem, tangent.basis
    if not (problem.has_score and problem.steps.exact_score):
        return _from_values(tangent)
    step = tangent.spacing(1)
    ahead, behind = (problem.score(tangent.evaluate(way * basis)) for way in (step, -step))
    return _symmetrized((behind - ahead) @ basis.T / (2 * step))


def _second_differences(tangent: Tangent, directions: Floats) -> Floats:
    parts = np.array_split(directions, 1 + directions.size // _MODELS_AT_ONCE)
    sums = [tangent.evaluate(part).objective + tangent.evaluate(-part).objective for part in parts]
    bends: Floats = 2 * tangent.evaluate(0 * directions[:1]).objective - np.concatenate(sums)
    return bends


def _from_values(tangent: Tangent) -> Floats:
    """Where there is no exact score. Without any, this first scales the basis to suit."""
    step = 5 * tangent.spacing(2)
    for _ in range(0 if tangent.problem.has_score else 3):
        bends = _second_differences(tangent, step * tangent.basis) / step**2
        factor = np.where(np.isfinite(bends), abs(bends) ** -0.5, 0.01).clip(0.01, 100)
        tangent.basis *= factor[:, None]
    basis = tangent.basis
    own, wider = (_second_differences(tangent, h * basis) / h**2 for h in (step, 3 * step))
    if not (abs(own - wider) < 0.01 * abs(own) + 1e-5).all():
        raise Irregular("the likelihood has a corner at the fit; try method='bootstrap'")
    matrix = np.diag(own)
    for i in range(1, len(basis)):
        both = _second_differences(tangent, step * (basis[i] + basis[:i])) / step**2
        matrix[i, :i] = matrix[:i, i] = (both - own[i] - own[:i]) / 2
    return _symmetrized(matrix)


@quietly
def supplemented(tangent: Tangent) -> Floats:
    """The complete-data information times I - J, with J the Jacobian of the EM map (NKM 3.5)."""
    if not (tangent.problem.steps.exact_em and tangent.problem.latent.ascends):
        return observed(tangent)
    step = tangent.spacing(1)
    ahead, behind = (tangent.evaluate(way * tangent.basis).update for way in (step, -step))
    return _symmetrized(np.eye(len(ahead)) - tangent.coordinates((ahead - behind) / (2 * step)))


def _score_products(tangent: Tangent, problem: EMMap, point: Point) -> Floats:
    return _symmetrized(tangent.basis @ problem.empirical_information(point)[0] @ tangent.basis.T)


def empirical(tangent: Tangent) -> Floats:
    """The sum of the outer products of the rows' scores (RW 6.6)."""
    return _score_products(tangent, tangent.problem, tangent.point)


def expected(
    tangent: Tangent, specification: Specification, model: Mixture, sample: Sample
) -> Floats:
    """The empirical information of a sample that stands for all possible ones (RW 2.5.1)."""
    problem, point = problem_on(
        replace(specification, prior=None), expected_sample(model, sample), model
    )
    return _score_products(tangent, problem, point)

"""Undoing label switching: permuting the components of many models to match a reference model."""

import numpy as np

from mixem._support.numerics import quietly
from mixem._support.types import Floats, Mask
from mixem.data.sample import Sample
from mixem.models.em_map import problem_on
from mixem.models.mixture import Mixture
from mixem.models.specification import Specification


def _are_alike(specification: Specification, sample: Sample, model: Mixture) -> Mask:
    """Mark the pairs of components `(k, k)` that may be exchanged.

    Two components may be exchanged if no family, label, fixed value or prior distinguishes them.
    """
    layout, fixed, numbers = model._layout, specification.fixed, np.arange(model.k)
    if not specification.is_even or fixed.keys() & layout.latent[1:]:
        return np.eye(model.k, dtype=bool)
    labels = () if sample.label is None else sample.label
    traits = [np.where(np.isin(numbers, labels), numbers, -1)[:, None]]
    is_held = specification.held(model._d)
    held = np.where(False if is_held is None else is_held, model._theta, np.inf)
    for name in layout.shapes.keys() - layout.shared:
        owners = layout.owners_of(name)
        values = layout.view(held, name).reshape(len(owners), -1)
        traits.append(np.full((model.k, values.shape[1]), -np.inf))
        traits[-1][owners] = values
    kinds = np.unique(np.hstack(traits), axis=0, return_inverse=True)[1].ravel()
    alike: Mask = kinds == kinds[:, None]
    return alike


@quietly
def relabelled(
    specification: Specification, sample: Sample, model: Mixture, thetas: Floats
) -> Floats:
    """Return `thetas` with each one's components permuted to match those of `model` best.

    The cost of a match is the sum of log(1 + z^2) over a component's parameters, where z is the
    difference in units of the parameter's scale. Where the family has equivalent forms of the same
    parameters, the form nearest to the model's is chosen.
    """
    from scipy.optimize import linear_sum_assignment

    layout, alike = model._layout, _are_alike(specification, sample, model)
    if alike.sum() > model.k:
        problem, point = problem_on(specification, sample, model)
        working, scales = problem.steps.density.working(thetas), problem.steps.scales(point)[0]
        cost = np.tile(np.where(alike, 0, np.inf), (len(thetas), 1, 1))  # [theta, place, component]
        for name in set(model.params) - set(layout.shared):
            owners = layout.owners_of(name)
            values = layout.view(working, name).reshape(len(thetas), len(owners), -1)
            for c, reference, unit in zip(
                owners, layout.view(point.theta[0], name), layout.view(scales, name), strict=True
            ):
                away = np.nan_to_num(
                    (values - reference.ravel()) / unit.ravel(), posinf=0, neginf=0
                )
                cost[:, c, owners] += np.log1p(away * away).sum(axis=2)
        order = cost.argmin(axis=2)
        for index in np.flatnonzero((order != np.arange(model.k)).any(axis=1)):
            order[index] = linear_sum_assignment(cost[index] + 1e-9 * (1 - np.eye(model.k)))[1]
        thetas = specification.reordered(thetas, model._d, order)
    turned = model.family._turned_to(layout.params(thetas), model.params)
    return layout.join(layout.weights(thetas), layout.views(thetas) | turned)

"""Simulation of random effects and responses from a mixed model."""

import numpy as np

from mixem._support.types import Floats, Random
from mixem.data.sample import Sample
from mixem.families.regression.links import link_of
from mixem.models.mixed.model import MixedModel
from mixem.models.mixed.rows import combined


def conditional_predictor(model: MixedModel, sample: Sample, rng: Random) -> Floats:
    """Return each row's linear predictor, at one draw of the random effects given all responses.

    The draw is exact for a normal response, and otherwise by Hamiltonian Monte Carlo.
    """
    from mixem.models.mixed.chains import Chains  # SciPy's sparse matrices are slow to import

    rows, values = model._standardised(model._rows(sample))
    try:
        random_part = Chains(rows, rng).drawn_predictor(values)
    except np.linalg.LinAlgError as error:
        raise ValueError(str(error)) from None
    return rows.as_given(combined(model.params["coef"], model._rows(sample).x) + random_part)


def drawn_responses(model: MixedModel, sample: Sample, count: int, rng: Random) -> Floats:
    """Simulate `count` response vectors `(count, n)` for the sample, each with new effects."""
    rows, link = model._rows(sample), link_of(model.response)
    designs = model._loadings(rows)
    predictor = np.empty((count, len(sample)))
    predictor[:, rows.order] = combined(model.params["coef"], rows.x) + sum(
        rng.standard_normal((count, n_groups))[:, groups] * line
        for design, groups, n_groups in zip(designs, rows.groups, rows.counts, strict=True)
        for line in design
    )
    response_params = [model.params[name] for name in link.parameters]
    if rows.is_normal:
        return rng.normal(predictor, np.sqrt(response_params[0]))
    responses = link.family._given(
        link.response(predictor.T, *response_params), link.given_sizes(sample)
    )
    return np.asarray(responses.rvs(size=predictor.T.shape, random_state=rng), float).T

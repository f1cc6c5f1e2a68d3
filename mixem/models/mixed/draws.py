"""Random effects and responses that are drawn from a mixed model."""

import numpy as np

from mixem._support.types import Floats, Random
from mixem.data.sample import Sample
from mixem.families.regression.links import link_of
from mixem.models.mixed.model import MixedModel
from mixem.models.mixed.rows import combined


def conditional_predictor(model: MixedModel, sample: Sample, rng: Random) -> Floats:
    """Each row's linear predictor, at one draw of the effects given all the responses.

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
    """`(count, n)`: so many sets of responses for the sample's rows, each with new effects."""
    rows, link = model._rows(sample), link_of(model.response)
    designs = model._loadings(rows)
    predictor = np.empty((count, len(sample)))
    predictor[:, rows.order] = combined(model.params["coef"], rows.x) + sum(
        rng.standard_normal((count, n_groups))[:, groups] * line
        for design, groups, n_groups in zip(designs, rows.groups, rows.counts, strict=True)
        for line in design
    )
    own = [model.params[name] for name in link.parameters]
    if rows.is_normal:
        return rng.normal(predictor, np.sqrt(own[0]))
    responses = link.family._given(link.response(predictor.T, *own), link.given_sizes(sample))
    return np.asarray(responses.rvs(size=predictor.T.shape, random_state=rng), float).T

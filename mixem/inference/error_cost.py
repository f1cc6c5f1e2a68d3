"""Whether the observed information of a fit is quick enough for a summary to show it by default.

The rule counts operations and reads no clock, so a summary is the same on every machine.
"""

from mixem.data.chunked.batch import batch_of
from mixem.fitting.continuous import ContinuousFit
from mixem.fitting.results.fit import Fit
from mixem.models.mixed.methods import needs_simulation
from mixem.models.mixed.model import MixedModel
from mixem.models.preparation import Preparation

_MOST_WORK = 5e10  # rough operations, counted so that these take about a second on one core
# The work of the matrix decompositions is _DENSE_WORK times the cube of the number of parameters.
_DENSE_WORK = 60


def _mixture_work(fit: Fit) -> float:
    """Estimate the number of operations for the observed information of a mixture."""
    model, specification, size = fit.model, fit._specification, fit.model._layout.size
    row = model.family._row_work(model._d) + specification.latent.row_work(model.k)
    work = 2.0 * size * len(fit._data) * model.k * row
    if work > _MOST_WORK:
        return work
    steps = Preparation(specification, batch_of(fit._data, 0)).bind()[0]
    return work if steps.has_score and steps.exact_score else work * size / 2  # second differences


def _mixed_work(model: MixedModel, rows: int) -> float:
    """Estimate the number of operations for the observed information of a mixed model."""
    p, q, size = len(model._sloped), int(model._sloped.sum()), model._layout.size
    if needs_simulation(model.response, model._n_factors, q):
        return 3e6 * size * rows
    if model._response_parameters == (
        "variance",
    ):  # a normal response, for which there is no integral to take
        return 5.0 * (size - p) * rows * (p + q + 10) ** 2 * (1 if model._n_factors == 1 else 40)
    nodes: int = 12**q
    return 2.0 * size * rows * (p * p + 6000 + 100 * nodes)


def is_quick(fit: Fit | ContinuousFit) -> bool:
    """Return whether the fit's observed information should take at most about a second."""
    model, sample = fit.model, fit._data
    if sample._source is not None:  # every sweep would read all chunks again
        return False
    if not isinstance(fit, ContinuousFit):
        work = _mixture_work(fit)
    elif isinstance(model, MixedModel):
        work = _mixed_work(model, len(sample))
    else:
        m = fit.model._m
        work = 2.0 * fit.n_params * len(sample) * 150 * m * (m + model._d + 3) ** 2
    return bool(work + _DENSE_WORK * model._layout.size**3 <= _MOST_WORK)

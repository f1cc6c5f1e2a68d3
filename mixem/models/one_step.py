"""One-step-ahead component probabilities: those of a row before its values are seen."""

import numpy as np

from mixem._support.numerics import quietly
from mixem._support.types import Floats, Indices
from mixem.data.batch import ONLY_SET, Batch
from mixem.data.sample import Sample
from mixem.data.units import together, units_of
from mixem.families.tails import log_sum
from mixem.latent.base import Latent
from mixem.latent.potts import Potts
from mixem.models.mixture import Mixture
from mixem.models.prediction import latent_of
from mixem.models.product import density_for

# The filter ignores a state whose log-density is more than _NEGLIGIBLE below that of the row.
_NEGLIGIBLE = 200.0


@quietly
def component_log_weights(model: Mixture, sample: Sample) -> Floats:
    """Return the log prior probabilities `(n, k)` of each row's component, before its values are
    seen.

    They are conditional on the row's concomitants, and on the earlier rows of its series or group.
    A label is conditioned on if it was set by design, or if all rows have one. Where only some rows
    are labelled, the labelling may depend on their values, so those labels are ignored.
    """
    if isinstance(model._declared, Potts):
        raise ValueError(
            "a Markov random field has no quantile residuals, since the distribution of a site "
            "given the earlier ones cannot be computed: compare the data with `model.sample`"
        )
    log_density = model._by_row(sample, "log_density")  # this also checks the sample's fields
    if not (log_density > -np.inf).all():
        model._by_row(sample, "posterior")  # raises an error that names the impossible row
    latent = latent_of(sample, model._declared)
    rows, order = together(Batch(sample, 0))
    labels = _known_labels(rows)
    if sample._key is None and model._declared is None:
        logs = np.tile(np.log(model.weights), (len(sample), 1))
    elif sample._is_ordered:
        logs = _predicted_by_filter(model, latent, rows)
    else:
        all_missing = rows.sample._with(
            x=np.full(sample.x.shape, np.nan), label=None, stratified=None
        )
        logs = np.log(model._by_row(all_missing._with(upper=None), "posterior"))
        if sample._key is not None:
            logs += _sums_of_earlier(_Evaluation(model, latent, rows).log_densities().T, rows)
            logs -= log_sum(logs, 1)[:, None]
    is_known = labels >= 0
    logs[is_known] = np.where(labels[is_known, None] == np.arange(model.k), 0, -np.inf)
    logs[order] = logs.copy()
    return logs


def _known_labels(rows: Batch) -> Indices:
    """Return the label that each row's residual is conditional on, or -1 for none."""
    sample, units = rows.sample, units_of(rows)
    if sample.label is None:
        return np.full(len(sample), -1)
    lengths = np.diff(units.bounds)
    labels, strata = sample.label, sample._strata
    if not sample._is_ordered:  # one row's label holds for its whole group
        whole = units.batch.sample
        assert whole.label is not None
        labels, strata = whole.label.repeat(lengths), whole._strata.repeat(lengths)
    return labels if ((labels >= 0) | np.isnan(sample.x).all(axis=1)).all() else strata


class _Evaluation:
    """The two halves of a model's E-step as separate calls: the family's log-densities, and the
    latent structure's posteriors. The rows of each group or series must be contiguous.
    """

    def __init__(self, model: Mixture, latent: Latent, rows: Batch) -> None:
        rows = rows.holding(rows.sample._with(label=None, stratified=None))
        self.density = density = density_for(latent, model.family, model._layout, rows.sample)
        prepared = density.prepare(density.working(model._theta[None]), ONLY_SET, given=True)
        self.prepared = [np.zeros(prepared[0].shape), *prepared[1:]]  # without the mixing weights
        self.rows = density.encode(rows)

    def log_densities(self) -> Floats:
        """Return the log-density `(k, n)` of each row under each component."""
        joint = np.zeros((self.density.k, len(self.rows.sample)))
        self.density.add_joint(self.rows, self.prepared, joint)
        return joint

    def weighed(self, joint: Floats, output: str) -> Floats:
        """Run the latent structure's E-step on the log-densities `joint`, and return `output`."""
        values = np.empty(joint.shape[1] if output == "log_density" else joint.T.shape)
        self.density.weigh(self.rows, self.prepared, joint.copy(), {output: values})
        return values


def _predicted_by_filter(model: Mixture, latent: Latent, rows: Batch) -> Floats:
    """Return a hidden Markov model's log one-step state predictions `(n, k)`, from its filter
    alone.

        filtered[t, c] = predicted[t, c] * f_c(x[t]) / p(x[t] | earlier rows)

    This can be solved for the prediction once densities near zero are raised to a negligible level.
    """
    evaluation = _Evaluation(model, latent, rows)
    joint = evaluation.log_densities()
    joint = np.maximum(joint - evaluation.weighed(joint, "log_density"), -_NEGLIGIBLE)
    logs = np.log(evaluation.weighed(joint, "filtered")) - joint.T
    logs -= log_sum(logs, 1)[:, None]
    return logs


def _sums_of_earlier(terms: Floats, rows: Batch) -> Floats:
    """Return for each row the sum of `terms` `(n, k)` over the earlier rows of its group.

    Each term is multiplied by its row's number of repeats. The prefix sums are taken by doubling,
    since with differences of one running sum, a single outlier would cost all later groups their
    digits.
    """
    if (repeats := rows.sample._repeats) is not None:
        terms = np.where(repeats[:, None] > 0, terms * repeats[:, None], 0)
    places = units_of(rows).places()
    sums = np.where(places[:, None] > 0, np.roll(terms, 1, axis=0), 0)
    for power in range(int(places.max()).bit_length()):
        later = np.flatnonzero(places >= 1 << power)
        sums[later] += sums[later - (1 << power)]
    return sums

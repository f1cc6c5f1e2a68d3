"""The E-step of a regression whose responses are censored or truncated, and so are intervals."""

import numpy as np

from mixem._support.numerics import quietly
from mixem._support.types import Floats, Indices, Mask
from mixem.data.batch import Batch
from mixem.families.density import Density, Finish, Model, by_set
from mixem.families.table_density import Encoding, TableDensity


class OnIntervals(Density):
    """The E-step of a regression on censored rows, for a location-scale response whose kernel
    handles intervals and exact values alike.

    `is_information` marks the statistics that belong to the information and not to the score. The
    contribution of a truncation window to those is left out, which keeps their sum positive
    definite.
    """

    def __init__(self, exact: TableDensity, is_information: Mask) -> None:
        super().__init__(exact.layout, 1)
        self.exact, self.width, self.is_information = exact, exact.width, is_information

    def _encoded(self, batch: Batch, values: Floats, upper: Floats | None) -> Batch:
        """Encode the batch with `values` as its responses. Any `upper` ends of intervals take the
        place of the trials or exposure."""
        encoding = self.exact.encoding(batch.sample._with(x=values))
        assert isinstance(encoding, Encoding)
        sizes = encoding.sizes if upper is None else upper
        x, log_base = encoding.encoder.encode(values, sizes, batch.threads, encoding.table)
        assert log_base is not None
        return batch.recoded(x, log_base=log_base)

    def encode(self, batch: Batch) -> Batch:
        return self._encoded(batch, *np.hsplit(batch.sample.x, 2))

    def prepare(self, theta: Floats, sets: Indices, *, given: bool) -> Model:
        return self.exact.prepare(theta, sets, given=given)

    def add_joint(self, rows: Batch, model: Model, joint: Floats) -> Finish:
        return self.exact.add_joint(rows, model, joint)


class OnPositiveCounts(OnIntervals):
    """The E-step of a regression of zero-truncated counts.

    A row is an exact count, or the interval of all counts, or that of all positive counts. The last
    has the probability 1 - f(0), whose score is -f(0) / (1 - f(0)) times the score of a zero.
    """

    def encode(self, batch: Batch) -> Batch:
        low, high = batch.sample.x.T
        is_exact, is_positive = low == high, (low != high) & (low > 0)
        values = np.where(is_exact, low, np.where(is_positive, 0, np.nan))
        rows = self._encoded(batch, values[:, None], None)
        rows.extras["is_positive"] = is_positive
        return rows

    @quietly
    def add_joint(self, rows: Batch, model: Model, joint: Floats) -> Finish:
        if not (is_positive := rows.extras["is_positive"]).any():
            return super().add_joint(rows, model, joint)
        take = super().add_joint(rows, model, logs := np.zeros(joint.shape))
        rest = -np.expm1(np.minimum(logs, 0))
        joint += np.where(is_positive, np.log(rest), logs)

        @quietly
        def finish(posterior: Floats) -> Floats:
            odds = np.where(is_positive & (posterior > 0), posterior * np.exp(logs) / rest, 0)
            results = -take(odds) * ~self.is_information
            if not is_positive.all():
                results += take(posterior * ~is_positive)
            results[:, 1 : 1 + self.k] = by_set(posterior, rows)
            return results

        return finish

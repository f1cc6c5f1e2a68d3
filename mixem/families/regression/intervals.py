"""The E-step of a regression on rows that are intervals, as censoring and windows give them."""

import numpy as np

from mixem._support.numerics import quietly
from mixem._support.types import Floats, Indices, Mask
from mixem.data.batch import Batch
from mixem.families.density import Density, Finish, Model, by_set
from mixem.families.table_density import Encoding, TableDensity


class OnIntervals(Density):
    """Of a location-scale response, whose kernel takes intervals as it does exact rows.

    `is_information` marks the results that are no part of the score. A window's are left out, which
    keeps their sum positive definite.
    """

    def __init__(self, exact: TableDensity, is_information: Mask) -> None:
        super().__init__(exact.layout, 1)
        self.exact, self.width, self.is_information = exact, exact.width, is_information

    def _encoded(self, batch: Batch, values: Floats, upper: Floats | None) -> Batch:
        how = self.exact.encoding(batch.sample._with(x=values))
        assert isinstance(how, Encoding)
        sizes = how.sizes if upper is None else upper
        x, log_base = how.encoder.encode(values, sizes, batch.threads, how.table)
        assert log_base is not None
        return batch.recoded(x, log_base=log_base)

    def encode(self, batch: Batch) -> Batch:
        return self._encoded(batch, *np.hsplit(batch.sample.x, 2))

    def prepare(self, theta: Floats, sets: Indices, *, given: bool) -> Model:
        return self.exact.prepare(theta, sets, given=given)

    def add_joint(self, rows: Batch, model: Model, joint: Floats) -> Finish:
        return self.exact.add_joint(rows, model, joint)


class OnPositiveCounts(OnIntervals):
    """Of counts. A row is exact, or stands for all counts, or for all but zero.

    The last has the probability 1 - f(0), whose score is -f(0) / (1 - f(0)) times that of a zero.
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

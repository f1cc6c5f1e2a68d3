"""The E-step for rows that each have their own truncation window, as with late entry.

A row's likelihood is f(x) / P(window), and the mixture's probability of a window is that of a
censored row. So the log-likelihood and the score are those of the rows minus those of the windows.
The expected statistics of untruncated rows have a score of zero, and enough of them are added to
the difference for an M-step to be valid.
"""

from typing import Any

import numpy as np

from mixem._kernels.engine.operations import Points
from mixem._support.layout import Layout
from mixem._support.numerics import quietly
from mixem._support.types import Floats, Indices
from mixem.data.batch import Batch
from mixem.data.fields import fields_where
from mixem.data.sample import Sample
from mixem.data.windows import are_unseen, within
from mixem.families.adapter import run_compiled
from mixem.families.bound import Overrides
from mixem.families.composite.censoring import MOST_ROWS
from mixem.families.composite.density import CompositeDensity
from mixem.families.composite.steps import CompositeSteps
from mixem.families.density import Finish, Model


class TruncatedDensity(CompositeDensity):
    """The E-step of a mixture whose rows each have their own truncation window.

    The encoded rows have two parts, the values and the windows. A sweep's results end with the
    latent structure's statistics. `add_joint` ignores the windows, which is enough for starts and
    moves.
    """

    def __init__(self, layout: Layout, *arguments: Any) -> None:
        self.inner, self.tail = CompositeDensity(layout, *arguments), 2 * layout.k
        super().__init__(layout, *arguments)
        self.sufficient = False
        masks = [
            getattr(cut.intervals, "is_information", np.zeros(cut.width, bool)) for cut in self.cut
        ]
        self.is_information = np.concatenate([np.zeros(1 + self.k, bool), *masks])

    def encode(self, batch: Batch) -> Batch:
        sample = batch.sample
        assert sample.window is not None
        low, high = within(sample, sample.window)
        first, last = (np.broadcast_to(end, len(sample)) for end in sample.window)
        values = sample._with(x=low[:, None], upper=high, window=None)
        windows = sample._with(x=first[:, None], upper=last, window=None, label=None)
        parts = [self.inner.encode(batch.holding(part)) for part in (values, windows)]
        sizes = {
            n: size for n in fields_where(cut="cell") if (size := getattr(sample, n)) is not None
        }
        if sample.covariates is not None:
            sizes["covariates"], self.terms = sample.covariates, sample._terms
        return batch.recoded(np.broadcast_to(0.0, (len(sample), 1)), parts, **sizes)

    def prepare(self, theta: Floats, sets: Indices, *, given: bool) -> Model:
        return self.inner.prepare(theta, sets, given=given)

    def add_joint(self, rows: Batch, model: Model, joint: Floats) -> Finish:
        finish = self.inner.add_joint(rows.parts[0], model, joint)
        return lambda posterior: np.hstack([finish(posterior), np.zeros((rows.count, self.tail))])

    def _unseen(self, rows: Batch, sets: Indices, model: Model, counts: Floats) -> Floats:
        """Return the expected statistics of `counts` untruncated rows from each component.

        The rows have the data set's average trials or exposure.
        """
        ends = Sample._bare(np.full((len(sets), 1), -np.inf))._with(
            upper=np.full(len(sets), np.inf)
        )
        for name, sizes in rows.extras.items():
            if name == "covariates":  # any will do, since such rows say nothing about a regression
                ends = ends._with(covariates=sizes[:1].repeat(len(sets), 0), _terms=self.terms)
                continue
            mean = (rows.totals(sizes) / rows.totals(np.ones(sizes.shape)))[sets]
            ends = ends._with(**{name: np.nan_to_num(np.ceil(mean) if name == "trials" else mean)})
        each = self.inner.encode(Batch(ends, 1, np.arange(len(sets) + 1)))
        return self.inner.add_joint(each, model, np.zeros(counts.T.shape))(counts.T.copy())

    @quietly
    def sweep(
        self, rows: Batch, sets: Indices, model: Model, *, statistics: bool = True, **options: Any
    ) -> Floats:
        values, windows = rows.parts
        logs = {"log_density": np.zeros(len(rows.sample))} if "log_density" in options else {}
        seen = self.inner.sweep(values, sets, model, statistics=statistics, **options)
        expected = self.inner.sweep(
            windows.unlabelled(), sets, model, statistics=statistics, **logs
        )
        if logs:
            options["log_density"] -= logs["log_density"]
        if statistics:
            expected[:, self.is_information] = 0
        results = seen - expected
        results[~np.isfinite(results[:, 0]), 0] = -np.inf
        if not statistics:
            return results
        counts, in_windows = (sums[:, 1 : 1 + self.k] for sums in (seen, expected))
        # EM would add 1 / P rows for each row whose window has probability P. The mean of 1 / P is
        # at least its geometric mean. The square of the latter is used, to leave room for uneven
        # windows.
        total = in_windows.sum(axis=1, keepdims=True)
        wanted = np.exp(model[0] - 2 * expected[:, :1] / total) * total
        filling = np.fmin(np.fmax(wanted, in_windows), MOST_ROWS * in_windows)
        results[:, 1:] += self._unseen(rows, sets, model, filling)[:, 1:]
        results[:, 1 : 1 + self.k] = counts
        return np.hstack([results, counts, in_windows])


class TruncatedSteps(CompositeSteps):
    """The E- and M-steps of a mixture whose rows each have their own truncation window.

    The cache of each point ends with the latent structure's statistics.
    """

    def overrides(self, textbook: bool) -> Overrides:
        return {"tol_factor": self._tol_factor}

    @quietly
    def _tol_factor(self, points: Points) -> None:
        """Set the factor on `tol` as usual, but to 1 if a component lies almost outside all
        windows.

        Such a component gains ever more slowly, and its fit is degenerate in any case.
        """
        run_compiled(self, "tol_factor", points)
        seen = points.cache[:, -self.layout.k :] / self.layout.weights(points.theta)
        points.value = np.where(are_unseen(np.log(seen)).any(axis=1), 1, points.value)

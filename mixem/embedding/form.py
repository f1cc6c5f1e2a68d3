"""A plan applied to samples of one form: its layout for C, and the steps that C leaves to Python.

A sample's form is its number of columns, and the number of columns of each of its fields.
"""

from functools import partial
from typing import Any

import numpy as np

from mixem._kernels.plans import calls
from mixem._support.numerics import quietly
from mixem._support.types import Array, Floats
from mixem.data.batch import ONLY_SET, Batch
from mixem.data.conform import Described, with_whole_counts
from mixem.data.sample import Sample
from mixem.data.sets import as_data_sets
from mixem.families.base import Family
from mixem.families.discrete.alphabets import as_declared_codes
from mixem.fitting.many import fit_sets
from mixem.fitting.options import checked_options
from mixem.fitting.planned.layout import (
    compiled_layout,
    distributions,
    search_on,
    searches_on_made_up,
    statistics_size,
)
from mixem.fitting.planned.made_up import Widths, made_up, named_for, rows_to_make_up
from mixem.fitting.planned.program import constants
from mixem.models.kinds import model_of
from mixem.models.mixture import Mixture
from mixem.models.prediction import by_row
from mixem.models.preparation import Preparation
from mixem.models.specification import Specification
from mixem.search.multistart import Search

_SUM_TOLERANCE = 1e-6  # of probabilities, as in a model's constructor and in the C API
UNWATCHED = {"progress": False, "callback": None, "checkpoint": None}
_NO_SEED = np.zeros(1, np.uint64)

# The fit of one data set: its status, its parameter vector or None, its log-likelihood, and its
# numbers of iterations and of passes.
Result = tuple[int, Floats | None, float, int, int]


def checked_model(model: Specification, d: int, theta: Floats, names: Described) -> Mixture:
    """Validate the parameter vector `theta`, and return the model with exactly those parameters.

    Unlike a model's constructor, this does not normalise the probabilities.
    """
    layout = model.layout(d)
    if not np.isfinite(theta).all():
        place = int(np.isfinite(theta).argmin())
        raise ValueError(
            f"parameters must be finite, but {layout.name_of(place)} is {theta[place]}"
        )
    for entries in distributions(model, layout):
        if theta[entries].min() < 0 or abs(theta[entries].sum() - 1) > _SUM_TOLERANCE:
            raise ValueError(
                f"the parameters from {layout.name_of(entries[0])} to "
                f"{layout.name_of(entries[-1])} must not be negative, and must sum to 1"
            )
    model.family._checked(model.k, layout.params(theta), names.columns)
    return model_of(model, d, theta, names)


class Form:
    """A plan's model and options, checked for samples with the given `widths` of x and its fields.

    `family` must already be sized for the columns, and `given` has the keyword options of `fit`.
    `for_c` builds the layout, and compiled code calls the other public methods when it needs
    Python.
    """

    def __init__(self, family: Family, k: int, given: dict[str, Any], widths: Widths) -> None:
        self.given, self.widths, self.d = given, widths, widths["x"]
        declared = given["latent"] or getattr(given["init"], "_declared", None)
        n_sites = None if declared is None else declared._latent().rows
        # The first pass has no rows, so that a model that is too large is refused at once.
        for n in (0, n_sites or rows_to_make_up(k)):
            sample = self._described(
                family, made_up(family, widths, n, k, partial(named_for, family))
            )
            self.sample, self.options = checked_options(
                sample, family, k, given | UNWATCHED, sized=True
            )
            self.options.specification.layout(self.d)
        self.model = self.options.specification

    def _described(self, family: Family, sample: Sample) -> Sample:
        """Return rows from C with the column names and the levels that C cannot pass."""
        init = self.given["init"]
        if isinstance(init, Mixture) and init._d == self.d:
            return sample._with(columns=init.columns, levels=init.levels)
        return as_declared_codes(family, named_for(family, sample))

    def for_c(self, may_take_gil: bool) -> calls.Layout:
        """Return the Layout that the C functions take."""
        searches = searches_on_made_up(self.options, self.sample)
        layout = compiled_layout(
            self.options, self.sample, self.widths, searches, self, may_take_gil
        )
        self.statistics_size = statistics_size(searches)
        return layout

    # The steps that C leaves to Python. `fields` has copies of a sample's arrays, as the keyword
    # arguments of a Sample, and a `threads` of zero means the default.

    def _sample(self, fields: dict[str, Any]) -> Sample:
        sample = self._described(self.model.family, Sample(**fields))
        return with_whole_counts(sample, self.model.family._count_columns(self.d))

    def fit(self, sets: list[dict[str, Any]], threads: int) -> list[Result]:
        """Return a Result for each data set, given as the keyword arguments of a Sample."""
        samples = {}
        for index, fields in enumerate(sets):
            try:
                samples[index] = self._sample(fields)
            except ValueError:  # an invalid data set gets no parameters
                continue
        found: list[Result] = [(0, None, 0.0, 0, 0)] * len(sets)
        if samples:
            data, given = as_data_sets([*samples.values()], None), {"threads": threads or None}
            fits = fit_sets(data, self.model.family, self.model.k, self.given | given, sized=True)
            outcome, n_iter = fits._outcome, fits.n_iter
            for row, index in enumerate(samples):
                theta = outcome.theta[row] if np.isfinite(outcome.log_likelihood[row]) else None
                counts = n_iter[row], outcome.n_passes[row]
                found[index] = outcome.status[row], theta, outcome.log_likelihood[row], *counts
        return found

    def _checked(self, theta: Floats) -> Floats:
        """Return `theta` as a batch of one, or raise BadModelError if it is invalid."""
        try:
            return checked_model(self.model, self.d, theta, self.sample)._theta[None]
        except ValueError as error:
            raise calls.BadModelError(error) from None

    def _search(self, fields: dict[str, Any], threads: int) -> Search:
        """Return a Search on the given rows, for its EM map. Unusable rows raise ValueError."""
        prepared = Preparation(self.model, Batch(self._sample(fields), threads))
        if not prepared.usable[0]:
            raise ValueError(prepared.fault(0))
        return search_on(self.options, prepared)

    @quietly
    def expect(self, fields: dict[str, Any], theta: Floats, threads: int) -> Floats:
        """Run the E-step at `theta`, and return the log-likelihood and then the statistics."""
        theta, problem = self._checked(theta), self._search(fields, threads).model
        steps, statistics = problem.steps, np.zeros(self.statistics_size)
        theta = steps.density.working(theta)
        results = steps.sweep(ONLY_SET, steps.density.prepare(theta, ONLY_SET, given=True))[0]
        statistics[: len(results)] = results
        if fields.get("stratified") is not None:
            statistics[0] = problem.with_runs(ONLY_SET, _NO_SEED).log_likelihood(ONLY_SET, theta)[0]
        if not np.isfinite(statistics[0]):
            raise ValueError("a row has zero density under every component")
        return statistics

    @quietly
    def maximize(
        self, fields: dict[str, Any], theta: Floats, threads: int, statistics: Floats
    ) -> tuple[Floats, bool]:
        """Run the M-step from `statistics`, and return the new parameter vector and whether a
        component has collapsed."""
        theta, problem = self._checked(theta), self._search(fields, threads).model
        problem, density = problem.with_runs(ONLY_SET, _NO_SEED), problem.steps.density
        results = statistics[None, : density.width]
        point = problem.point_from(ONLY_SET, density.working(theta), results)
        given = constants(self.options, problem)
        update = np.where(np.isnan(given), density.public(point.update)[0], given)
        if not np.isfinite(update).all():
            raise ValueError("the M-step gives no finite parameters from these statistics")
        return update, bool(((point.collapsed > 0) | (point.counts == 0)).any())

    def predict(self, fields: dict[str, Any], theta: Floats, threads: int, output: str) -> Array:
        """Return the "log_density", "posterior" or "label" of each row, as `output` says."""
        model, batch = self.model, Batch(self._sample(fields), threads)
        layout, declared = model.layout(self.d), model.latent.declared
        return by_row(model.family, declared, layout, batch, ONLY_SET, self._checked(theta), output)

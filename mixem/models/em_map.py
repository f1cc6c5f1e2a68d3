"""The EM map of a mixture (a latent structure times a family), as solvers and inference see it.

_kernels/engine/mixture.pyx has the map itself, with its floors, priors and fixed parameters.
"""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from mixem._kernels.engine.mixture import MixtureMap as CompiledMixture
from mixem._support.conditions import UNDETERMINED, UNIDENTIFIED, WEIGHTS_UNDETERMINED, Finding
from mixem._support.immutable import copied
from mixem._support.numerics import quietly
from mixem._support.types import Array, Floats, Indices, Mask, Seeds
from mixem.data.batch import Batch
from mixem.data.chunked.batch import batch_of
from mixem.data.sample import Sample
from mixem.families.bound import Step
from mixem.families.steps import Steps
from mixem.large import scans as scanning
from mixem.models.compiled import base_floor, mixture_map
from mixem.models.hooks import Hooks
from mixem.models.mixture import Mixture
from mixem.models.preparation import Preparation
from mixem.models.scores import score_products
from mixem.models.specification import Specification
from mixem.solvers.base import MixtureMap, Point, Scans
from mixem.solvers.compiled import CompiledProblem


class Assessments(NamedTuple):
    """How degenerate or spurious some fits are, with a row for each fit.

    _kernels/engine/assessment.pxd has the rules.
    """

    degeneracy: Indices  # zero unless there is more collapse than the data force on any fit
    spurious: Floats  # the penalty: the part of the objective that is not evidence of clusters
    conditions: Array  # (k,): REGULAR, COLLAPSED, EMPTY or ON_FLOOR
    is_spurious: Mask  # (k,): components with only a few rows and far less variance than the others


class EMMap(CompiledProblem, MixtureMap):
    """The EM map of a mixture, for a batch of runs.

    Run i fits data set `sets[i]`, with random numbers from `seeds[i]`. With `textbook`, a family's
    update is the one in the papers, even if another is cheaper.
    """

    compiled: CompiledMixture
    least: Floats

    def __init__(
        self,
        specification: Specification,
        steps: Steps,
        sets: Indices,
        seeds: Seeds,
        textbook: bool = False,
        thin_rows: float = 0,
        in_single: Mask | None = None,
    ) -> None:
        fixed, batch = specification.fixed, steps.batch
        self.specification, self.steps, self.textbook = specification, steps, textbook
        self.latent = specification.latent.bound(steps.layout, fixed, specification.prior, batch)
        self.held = specification.held(batch.d)
        self.base, self.has_memory = base_floor(specification, steps), self.latent.has_memory
        self.hooks = Hooks(steps, self.latent, in_single)
        compiled = mixture_map(
            specification, steps, self.latent, self.hooks, held=self.held, base=self.base,
            is_textbook=textbook, thin_rows=thin_rows,
        )  # fmt: skip
        super().__init__(compiled, sets, specification.n_params(batch.d))
        self._begin_runs(sets, seeds)

    def _begin_runs(self, sets: Indices, seeds: Seeds) -> None:
        self.sets, self.seeds, self.count = sets, seeds, len(sets)
        self.passes, self.least = np.zeros(len(sets), np.intp), self._base_of(sets)
        # The blocks of the last data set scanned.
        self.blocks: dict[int, Callable[[], Iterable[Batch]]] = {}

    def with_runs(self, sets: Indices, seeds: Seeds) -> "EMMap":
        """Return a copy of the map for other runs. Not valid if the E-step keeps state per run."""
        problem = copied(self)
        problem._begin_runs(sets, seeds)
        return problem

    def on(self, steps: Steps) -> "EMMap":
        """Return the EM map of the same model and runs, on the rows that `steps` is bound to."""
        return EMMap(self.specification, steps, self.sets, self.seeds, self.textbook)

    def evaluate(self, ids: Indices, theta: Floats, **options: Any) -> Point:
        """Take one E-step and M-step at each parameter vector.

        `options` are those of the sweep, or `given` to accept parameters below the variance floors.
        """
        if not options:
            return super().evaluate(ids, theta)
        theta = np.ascontiguousarray(theta)
        step = self.hooks.family_step(ids, self.sets[ids], theta, **options)
        return self._completed(ids, theta, step, True)

    def refreshed(self, ids: Indices, theta: Floats) -> Point:
        return self.evaluate(ids, theta, refresh=True)

    def is_sensitive(self, point: Point) -> Mask:
        return self.latent.is_sensitive(self.steps.layout.views(point.theta))

    def _completed(self, ids: Indices, theta: Floats, step: Step, is_whole: bool) -> Point:
        """Turn the family's step into a Point, by applying the map's COMPLETE operation."""
        point = Point(ids, *map(np.ascontiguousarray, (theta, *step)))
        return point._replace(objective=self.apply("complete", point, flag=is_whole).objective)

    def point_from(self, ids: Indices, theta: Floats, results: Floats) -> Point:
        """Take the M-step from `results`, a sweep's statistics at theta, and return the Point.

        Its objective does not include the log-prior.
        """
        step = self.steps.maximize(self.sets[ids], theta, results)
        return self._completed(ids, theta, step, False)

    def statistics(self, point: Point) -> Floats:
        """Return the latent structure's sufficient statistics at each point."""
        if self.latent.is_fused:
            return point.counts
        return point.cache[:, -self.latent.n_statistics(self.steps.layout.k) :]

    def log_likelihood(self, ids: Indices, theta: Floats, *, hard: bool = False) -> Floats:
        """Return the log-likelihood of each parameter vector, without the log-prior.

        With `hard`, it is the classification log-likelihood: each row counts only in its likeliest
        component.
        """
        theta = np.ascontiguousarray(theta)
        return self.compiled.apply(
            "log_likelihood", self.sets[ids], flag=hard, theta=theta
        ).objective

    def assessments(
        self, point: Point, thin_rows: float, *, is_for_selection: bool = False
    ) -> Assessments:
        """Assess each fit for collapsed, empty and spurious components.

        Components with about `thin_rows` rows or fewer are penalised. With `is_for_selection` (for
        a choice of k), the penalty extends to somewhat larger components in data with few columns.
        """
        k, found = self.compiled.k, np.empty((len(point.ids), self.compiled.statistics_size))
        self.apply("diagnose", point, flag=is_for_selection, value=thin_rows, statistics=found)
        conditions = found[:, 3 : 3 + k].astype(np.int8)
        return Assessments(
            found[:, 0].astype(np.intp), found[:, 1], conditions, found[:, 3 + k :] > 0
        )

    # Variance floors: see _kernels/engine/floors.pxi. Masks and floors are (k, d) for each run.

    def _base_of(self, sets: Indices) -> Floats:
        """Return the variance floors `(len(sets), k, d)` that apply from the start of a fit."""
        if self.base is None:
            return np.zeros((len(sets), *self.steps.floored.shape))
        return self.base[sets * (len(self.base) > 1)]

    def floored(self, ids: Indices) -> Mask:
        """Return a mask `(runs, k, d)` of the variances to which the data-derived floor applies."""
        return self.least[ids] > self._base_of(self.sets[ids])

    def lay_floors(self, floored: Mask | None) -> None:
        """Apply the data-derived floor to the variances marked in `floored`, and to no others, in
        every run.
        """
        wanted = np.zeros(self.least.shape) + (0 if floored is None else floored)
        self.compiled.apply("lay_floors", self.sets, least=self.least, variances=wanted)

    def catch_collapse(self, point: Point) -> bool:
        """Put a floor under any variance that the update collapses, and return whether a new floor
        was added. The map must have a single run.
        """
        outcome = self.compiled.apply(
            "catch_collapse", self.sets, least=self.least, **point._asdict()
        )
        return bool(outcome.flag[0])

    def floor_by_column(self, ids: Indices) -> Floats:
        """Return each run's variance floor by column, `(runs, d)`: data-derived, or the user's."""
        steps, least = self.steps, self.least[ids]
        if steps.data_floor is not None and self.base is None:
            least = steps.workable(steps.data_floor.of(self.sets[ids])[:, None] * steps.floored)
        return np.asarray(least.max(axis=1))

    def _refuse_memory(self, what: str) -> None:
        """Raise ValueError if the E-step has memory (a Potts field), which `what` cannot handle."""
        if self.has_memory:
            raise ValueError(
                f"{what} needs rows with separate likelihood terms, which a field does not have"
            )

    def check_scans(self, scans: Scans) -> None:
        self._refuse_memory(f"method {scans.method!r}")
        scanning.check(self.steps, scans, self.specification.family)

    def scan(self, point: Point, scans: Scans) -> Floats:
        """Run one round of incremental or sparse EM from a single point, and return the new
        parameter vector.
        """
        sets = self.sets[point.ids]
        if (index := int(sets[0])) not in self.blocks:
            self.blocks = {index: scanning.blocks_of(self.steps, index, scans.blocks)}
        self.passes[point.ids] += 1 + scans.length
        return scanning.scan(
            self.steps.density, self.blocks[index], sets, point.update, scans,
            lambda theta, results: self.point_from(point.ids, theta, results).update,
        )  # fmt: skip

    def simulate(self, ids: Indices, theta: Floats, draws: int, iteration: int) -> Point:
        """Evaluate with a Monte Carlo E-step, which draws `draws` component labels per row."""
        seeds = self.seeds[ids] + np.uint64((iteration + 1) << 32)
        return self.evaluate(ids, theta, draws=draws, seeds=seeds)

    def on_boundary(self, point: Point) -> Mask | None:
        """Mark the free entries of each parameter vector that are on the boundary of their range.

        Returns None if neither the family nor the latent structure reports a boundary.
        """
        sets = self.sets[point.ids]
        unit, found = self.steps.data_summary.row_weight[sets], self.steps.on_boundary(sets, point)
        latent = self.latent.on_boundary(sets, point.theta, self.statistics(point), unit)
        if latent is not None:
            found = latent if found is None else found | latent
        return found if found is None or self.held is None else found & ~self.held

    @quietly
    def undetermined(self, point: Point, condition: Array) -> list[Finding]:
        """Return the parameters of one fit that have no finite or no unique estimate, with causes.

        `condition` has each component's condition (see _support/conditions.py).
        """
        sets, steps, found = self.sets[point.ids], self.steps, []
        if (condition == UNDETERMINED).any():
            results = steps.sweep(sets, steps.density.prepare(point.theta, sets, given=True))
            found += steps.undetermined(int(sets[0]), point.theta, results)
        if np.isin(condition, (UNDETERMINED, WEIGHTS_UNDETERMINED, UNIDENTIFIED)).any():
            unit = steps.data_summary.row_weight[sets]
            found += self.latent.undetermined(point.theta, self.statistics(point), unit)
        return found

    def empirical_information(self, point: Point) -> Floats:
        """Return each point's sum of outer products of the scores, with zeros for fixed entries."""
        self._refuse_memory("the empirical information")
        models = zip(self.sets[point.ids], point.theta, self.steps.scales(point), strict=True)
        information = np.array([score_products(self.steps, self.latent, *each) for each in models])
        if self.held is not None:
            information[:, self.held] = information[:, :, self.held] = 0
        self.passes[point.ids] += 1
        return information


def problem_at(
    specification: Specification, steps: Steps, theta: Floats, ridge: float = 0.0
) -> tuple[EMMap, Point]:
    """Return the EM map of one data set, and its evaluation at `theta`.

    `theta` is in the public parameterisation, not in working coordinates.
    """
    only = np.zeros(1, np.intp)
    problem = EMMap(specification, steps, only, np.zeros(1, np.uint64), textbook=True)
    problem.latent.set_ridge(ridge)
    return problem, problem.evaluate(only, steps.density.working(theta[None].copy()), given=True)


def problem_on(
    specification: Specification,
    sample: Sample,
    model: Mixture,
    threads: int = 0,
    ridge: float = 0.0,
) -> tuple[EMMap, Point]:
    """Return the EM map of a sample, and its evaluation at the parameters of `model`.

    `Binding` in families/bound.py explains `ridge`.
    """
    steps, _ = Preparation(specification, batch_of(sample, threads)).bind(ridge=ridge)
    return problem_at(specification, steps, model._theta, ridge)

"""The standard errors of mixtures, for many data sets at once."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mixem._support import conditions, stacks
from mixem._support.layout import Layout
from mixem._support.numerics import every, some
from mixem._support.types import Array, Floats, Indices, Mask
from mixem._support.warnings import collected
from mixem.data.batch import ONLY_SET, Batch, bounds_of, runs
from mixem.data.chunked.batch import batch_of
from mixem.fitting.results.fit import Fit
from mixem.inference import information
from mixem.inference.bootstrap import bootstrap, is_one_unit
from mixem.inference.tangent import Tangent
from mixem.inference.uncertainty import (
    IS_DEGENERATE,
    NOT_FINITE,
    SINGULAR,
    SLIGHT,
    Inverse,
    Note,
    Uncertainty,
)
from mixem.models.em_map import EMMap
from mixem.models.floors import columns_at_floor
from mixem.models.preparation import Preparation
from mixem.models.specification import Specification
from mixem.solvers.base import Point
from mixem.solvers.iterate import DEGENERATE, STATUSES

_UNDETERMINED = conditions.UNDETERMINED, conditions.WEIGHTS_UNDETERMINED
_FROM_THE_FIT = {
    "observed": information.observed,
    "empirical": information.empirical,
    "supplemented": information.supplemented,
}
# With more directions than free parameters, some must be flat. Eigenvalues then count as zero up to
# this larger threshold.
_SINGULAR_IF_SURPLUS = 1e-4
_STILL = 1e-9  # a derived parameter's standard error below this is only rounding error


class Optima(NamedTuple):
    """Fitted mixtures whose standard errors are wanted, one for each data set of `batch`.

    The arrays are those of an Outcome.
    """

    specification: Specification
    batch: Batch
    theta: Floats
    status: Array
    condition: Array | None  # None for a fit pickled by an earlier release
    floor: Floats
    numbers: Indices  # the data sets' numbers, to pass to `fit_of`
    fit_of: Callable[[int], Fit]  # slow, so only the methods that simulate use it

    @classmethod
    def of_fit(cls, fit: Fit) -> "Optima":
        floor = np.full(fit.model._d, np.nan) if fit.floor is None else fit.floor
        return cls(
            fit._specification, batch_of(fit._data, 0), fit.model._theta[None],
            np.array([STATUSES.index(fit.status)]),
            None if fit._condition is None else fit._condition[None], floor[None], ONLY_SET,
            lambda _: fit,
        )  # fmt: skip

    def take(self, sets: Indices) -> "Optima":
        """Return the subset of the fits `sets`, which must be ascending."""
        batch = self.batch
        if len(sets) == batch.count:
            return self
        assert self.condition is not None
        lengths = batch.rows[sets]
        sample = batch.sample._rows(runs(batch.bounds[sets], lengths))
        return Optima(
            self.specification, Batch(sample, batch.threads, bounds_of(lengths)), self.theta[sets],
            self.status[sets], self.condition[sets], self.floor[sets], self.numbers[sets],
            self.fit_of,
        )  # fmt: skip


def check_method(specification: Specification, method: str) -> None:
    if specification.latent.has_memory and method != "bootstrap":
        raise ValueError(
            "a field has no likelihood from which to compute an information matrix: use "
            "method='bootstrap'"
        )


def find(optima: Optima, method: str, *, keeps_root: bool = False) -> Uncertainty:
    """Return the standard errors of fitted mixtures by `method`, with reasons for missing ones.

    The data sets share one EM map, or a few if they differ in which parameters are estimated.
    """
    specification, batch = optima.specification, optima.batch
    found = Uncertainty(*optima.theta.shape, keeps_root=keeps_root)
    is_by_design, is_separated = np.zeros((2, batch.count), bool)
    if batch.sample.stratified is not None and batch.sample.window is None:
        # Only rows that are not stratified carry information on the mixing weights.
        rows = batch.holding(specification.latent.keyed(batch.sample)) if batch.is_whole else batch
        drawn = rows.mapped(specification.latent.observations).weight_of(lambda s: s._strata < 0)
        is_by_design = drawn == 0
    if optima.condition is not None:
        is_separated = some(np.isin(optima.condition, _UNDETERMINED))
    for sets in stacks.equal_rows(np.column_stack([is_by_design, is_separated])):
        alike = optima.take(sets)
        if is_by_design[sets[0]]:
            alike = alike._replace(specification=specification.by_design())
        found.include(sets, _Errors(alike, method, float(is_separated[sets[0]]), keeps_root).found)
    return found


class _Errors:
    """Computes the standard errors of fits that share one EM map, and leaves them in `found`.

    Every data set must have a model. `Binding` in families/bound.py explains `ridge`.
    """

    def __init__(self, optima: Optima, method: str, ridge: float, keeps_root: bool) -> None:
        self.optima, self.method, model = optima, method, optima.specification
        self.found = Uncertainty(*optima.theta.shape, keeps_root=keeps_root)
        steps, sets = (
            Preparation(model, optima.batch).bind(ridge=ridge)[0],
            np.arange(len(optima.theta)),
        )
        self.problem = EMMap(model, steps, sets, np.zeros(len(sets), np.uint64), textbook=True)
        self.problem.latent.set_ridge(ridge)
        self.layout = steps.layout
        point = self.problem.evaluate(sets, steps.density.working(optima.theta.copy()), given=True)
        self.known = np.zeros(point.theta.shape, bool)
        self.undetermined: dict[str, Mask] = {}
        self._find_irregular(point)
        for tangent in Tangent(self.problem, point, self.known).by_rank():
            self._add(tangent)

    def _find_irregular(self, point: Point) -> None:
        """Mark the parameters that are involved in each fit's irregularities, such as a collapse.

        The standard errors of the others treat the entries in `self.known` as fixed. The entries in
        `self.undetermined`, a dict keyed by the reason, stay free, since the data may determine
        combinations of them.
        """
        problem, layout, floor, condition = (
            self.problem,
            self.layout,
            self.optima.floor,
            self.optima.condition,
        )
        has_floor = ~np.isnan(floor[:, 0])
        if condition is None:
            condition = np.full((1, layout.k), conditions.ON_FLOOR * has_floor[0])
        is_free = True if problem.held is None else ~problem.held
        self.known[:] = _entries_of(
            layout, np.isin(condition, (conditions.EMPTY, conditions.SPURIOUS))
        )
        for index in np.flatnonzero(condition.any(axis=1)).tolist():
            one, states = point.take(np.array([index])), condition[index]
            collapsed = (states == conditions.COLLAPSED)[:, None].repeat(floor.shape[1], axis=1)
            if has_floor[index] and self.method != "bootstrap":
                at_floor = states == conditions.ON_FLOOR
                collapsed |= columns_at_floor(problem.steps, one.theta, floor[index], at_floor)
            self.known[index] |= problem.steps.collapsed_entries(one.theta[0], collapsed)
            for entries, why in problem.undetermined(one, states):
                if why not in self.undetermined:
                    self.undetermined[why] = np.zeros(self.known.shape, bool)
                self.undetermined[why][index] = entries & is_free
        self.known &= is_free

    def _add(self, tangent: Tangent) -> None:
        """Compute and store the standard errors of the fits in `tangent`, which have equal rank."""
        found, layout, sets = self.found, self.layout, tangent.point.ids
        status, public = self.optima.status[sets], tangent.public_basis()
        is_degenerate = (status == DEGENERATE)[:, None]
        missing_by_reason = {
            IS_DEGENERATE: tangent.known & is_degenerate,
            "a component rests on the floor; try method='bootstrap'": tangent.known
            & ~is_degenerate,
            **{why: entries[sets] for why, entries in self.undetermined.items()},
            conditions.ON_BOUNDARY: tangent.boundary | tangent.is_tied,
        }
        has_no_error = np.logical_or.reduce(list(missing_by_reason.values()))
        is_free = public.any(axis=1) | has_no_error
        if found.keeps_root:
            found.listed = tangent.listed(public[0])
        # In these cases, nothing tells which parameters are unaffected by the degeneracy.
        is_lost = is_degenerate & (self.method == "bootstrap" or self.optima.condition is None)
        found.set_missing(sets, is_free & is_lost, IS_DEGENERATE)
        if is_lost.all():
            return
        found.note_unless_converged(sets, status)
        if self.method == "bootstrap":
            for row in np.flatnonzero(~is_lost):
                self._resample(sets[row, None], is_free[row])
        elif public.size:
            self._invert(tangent, public, is_free & ~has_no_error)
        # A derived parameter has no standard error either, if none of those it depends on has one.
        is_still = layout.places(self.problem.latent.derived) & (found.errors[sets] < _STILL)
        is_still &= some(has_no_error & layout.places(layout.latent))[:, None]
        missing_by_reason[conditions.ON_BOUNDARY] |= is_still
        for why, entries in missing_by_reason.items():
            found.set_missing(sets, entries & ~is_lost, why)

    def _resample(self, one: Indices, is_free: Mask) -> None:
        """Store the bootstrap standard errors of the single data set in `one`."""
        fit = self.optima.fit_of(self.optima.numbers[one[0]])
        try:
            with collected() as warnings:
                found = bootstrap(fit, kind="parametric" if is_one_unit(fit) else "nonparametric")
        except ValueError as error:
            self.found.refuse(one, error)
            return
        self.found.notes += [Note(one, *warning) for warning in warnings]
        thetas = self.layout.join(found.replicates["weights"], found.replicates)
        root = (thetas - thetas.mean(axis=0)) * is_free / np.sqrt(len(thetas) - 1)
        self.found.set_roots(one, root[None])

    def _expected_products(self, one: Indices) -> Floats:
        """Return the expected information of the single data set in `one`, or NaN if that fails."""
        fit = self.optima.fit_of(self.optima.numbers[one[0]])
        try:
            return information.expected_products(self.optima.specification, fit)
        except ValueError as error:
            self.found.refuse(one, error)
            return np.full((self.layout.size, self.layout.size), np.nan)

    def _invert(self, tangent: Tangent, public: Floats, is_open: Mask) -> None:
        """Compute and invert the information matrices, and store the standard errors.

        `public` has the derivatives of the public parameters along the tangent's basis. `is_open`
        marks the free entries whose standard error is not already known to be missing.
        """
        problem, layout, found, sets = self.problem, self.layout, self.found, tangent.point.ids
        model, d, rank = self.optima.specification, self.optima.batch.d, public.shape[1]
        if not problem.has_score and rank > model.n_params(d):
            raise ValueError(
                f"the constraints of {model.family!r} are unknown: try method='bootstrap'"
            )
        if self.method == "expected":
            products = np.array([self._expected_products(one) for one in sets[:, None]])
            matrices, has_corner = information.along_basis(tangent, products)
            is_open = is_open & ~np.isnan(found.errors[sets])
        else:
            matrices, has_corner = _FROM_THE_FIT[self.method](tangent)
        if not problem.has_score:  # the second differences have rescaled the basis
            public = tangent.public_basis()
        is_smooth = every(np.isfinite(matrices).reshape(len(sets), -1)) & ~np.asarray(has_corner)
        matrices[~is_smooth] = np.eye(rank)
        inverse = Inverse(matrices, public * is_smooth[:, None, None])

        # Eigenvalues within the error of the finite differences count as zero.
        least = np.maximum(SINGULAR, 30 * tangent.rounding ** (2 / 3))
        least = np.maximum(least, np.minimum(-3 * inverse.values[:, 0], SLIGHT))
        unfixed = Specification(model.family, model.k, latent=model.latent)
        n_params = unfixed.n_params(d) - unfixed.n_unseen(self.optima.theta[sets], d)
        least = np.maximum(least, _SINGULAR_IF_SURPLUS * (rank > n_params))
        roots, moves = inverse.apart_from(inverse.values < least[:, None])
        found.set_roots(sets, roots)
        if moves.any():
            # If the data cannot divide the weight between components, their parameters mean
            # nothing.
            moves |= _entries_of(layout, layout.weights(moves))
            inverse.explain(found, sets, moves & is_open)
        for is_affected, why in [
            (has_corner, "the likelihood has a corner at the fit; try method='bootstrap'"),
            (~(is_smooth | has_corner), NOT_FINITE),
        ]:
            found.set_missing(sets, is_open & np.reshape(is_affected, (-1, 1)), why)


def _entries_of(layout: Layout, components: Mask) -> Mask:
    """Mark the entries of each parameter vector that belong only to the marked `components`.

    `components` is `(models, k)`. The mixing weights are never marked.
    """
    entries = np.zeros((len(components), layout.size), bool)
    for name, shape in layout.shapes.items():
        if name != "weights" and name not in layout.shared:
            chosen = components[:, layout.owners_of(name)]
            layout.view(entries, name)[:] = chosen.reshape(*chosen.shape, *[1] * (len(shape) - 1))
    return entries

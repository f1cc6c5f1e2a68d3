"""The Nested family, in which each component is itself a mixture."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from mixem._support import checks
from mixem._support.description import Description
from mixem._support.layout import MOST_COMPONENTS, Layout
from mixem._support.numerics import quietly
from mixem._support.types import Array, Floats, Indices, Mask, Params, Random
from mixem.data.batch import Batch
from mixem.data.convert.arrays import ColumnNames, checked_shares
from mixem.data.sample import Sample
from mixem.families.background import PointMass
from mixem.families.base import BuiltIn, Family
from mixem.families.bound import Binding
from mixem.families.composite.base import Composite, as_part, parts_of
from mixem.families.composite.family_list import FamilyList, checked_family, n_point_masses
from mixem.families.composite.nested_steps import INNER_WEIGHTS, NestedDensity, NestedSteps
from mixem.families.composite.parts import Part, Slot
from mixem.families.contracts.data import Fault
from mixem.families.contracts.parameters import Entries
from mixem.families.contracts.presentation import Heading
from mixem.families.gaussian.normal import Normal
from mixem.families.numerics.one_column import InnerMixtures
from mixem.families.steps import Steps
from mixem.families.tails import Tails, log_sum, of_mixture


def _shared_names(family: Family) -> set[str]:
    """Return the names of the parameters without a component axis. Only a tied covariance has
    none."""
    if isinstance(family, Composite):
        parts = family._parts(1)
        return {part.names[name] for part in parts for name in _shared_names(part.family)}
    return set(family._layout(1, 1).shared) if isinstance(family, Normal) else set()


class Nested(BuiltIn):
    """Components that are mixtures themselves.

    In a Markov chain this is a GMM-HMM, and with `label` it is mixture discriminant analysis.
    `params` has `inner_weights (k, inner k)`, and the inner family's parameters with both component
    axes in front. With a list of families, a parameter's inner axis runs over the members that have
    that parameter. A parameter that the family shares, such as a tied covariance, is shared by all
    inner components.

    Parameters
    ----------
    family
        The family of the inner components, or a list with one family for each.
    k
        The number of inner components. With a list of families it is the list's length.

    References
    ----------
    .. [HT] Hastie and Tibshirani 1996, "Discriminant analysis by Gaussian mixtures".

    Examples
    --------
    >>> import numpy as np
    >>> import mixem
    >>> rng = np.random.default_rng(0)
    >>> x = rng.normal(np.tile([0, 10, 5, 15], 200))
    >>> sample = mixem.Sample(x, label=np.tile([0, 0, 1, 1], 200))
    >>> fit = mixem.fit(sample, mixem.Nested(mixem.Normal(), 2), k=2)
    >>> abs(fit.model.params["mean"][..., 0].round()).tolist()
    [[0.0, 10.0], [5.0, 15.0]]
    """

    __module__ = "mixem"
    family: Family
    k: int
    _shared: set[str]

    def __init__(self, family: Family | Sequence[Family], k: int | None = None) -> None:
        inner, listed = checked_family(family)
        if k is None and listed is None:
            raise TypeError("Nested needs k, the number of inner components, or a list of families")
        k = checks.integer("k", listed if k is None else k, 1)
        if k > MOST_COMPONENTS:
            raise ValueError(f"k is {k:,}, and the limit is {MOST_COMPONENTS:,}")
        if listed not in (None, k):
            raise ValueError(f"k is {k}, but Nested has a list of {listed} families")
        if any(name.startswith(INNER_WEIGHTS) for name in inner.parameters):
            raise ValueError("Nested cannot be within Nested: give the outer one a larger k")
        if "groups" in inner._traits:
            raise ValueError(
                f"Nested draws an inner component for each row, but {inner!r} needs one for each "
                "group: use a larger k instead"
            )
        members = list(inner) if isinstance(inner, FamilyList) else [inner]
        if len({member.discrete for member in members if not isinstance(member, PointMass)}) > 1:
            raise ValueError(
                "Nested cannot mix counts with continuous values: apart from a PointMass, its "
                "families must be all discrete or all continuous"
            )
        self._set(
            family=inner,
            k=k,
            parameters=(INNER_WEIGHTS, *inner.parameters),
            discrete=inner.discrete,
            _takes=inner._takes - {"upper", "window", "error_variance"},
            _probabilities=(INNER_WEIGHTS, *inner._probabilities),
            _lowest=inner._lowest,
            _shared=_shared_names(inner),
        )

    def _settings(self) -> dict[str, Any]:
        return {"family": self.family} | (
            {} if isinstance(self.family, FamilyList) else {"k": self.k}
        )

    @property
    def _traits(self) -> frozenset[str]:
        has_atoms = bool(n_point_masses(self.family)) and not self.discrete
        added = {"nested", "atoms"} if has_atoms else {"nested"}
        return self.family._traits - {"moments", "single"} | added

    @property
    def _covariates(self) -> Any:  # type: ignore[override]
        return self.family._covariates

    @property
    def _column_names(self) -> ColumnNames:  # type: ignore[override]
        return self.family._column_names

    # Most work is done on one flat mixture of all inner components. With m inner components in each
    # outer one, inner component j of outer component c is flat component c * m + j.

    def _flat(self, k: int) -> Family:
        """Return the family of the flat mixture of all inner components, for k outer components."""
        if not isinstance(family := self.family, FamilyList):
            return family
        firsts = self.k * np.arange(k)[:, None]
        return family._with(_groups=[(firsts + group).ravel() for group in family._groups])

    def _flat_part(self, k: int) -> Part:
        """Return the flat mixture of all inner components as one Part, whose `components` give the
        outer component of each."""
        names = {name: name for name in self.family.parameters}
        return Part(self._flat(k), np.arange(k).repeat(self.k), None, names)

    def _flattened(self, params: dict[str, Array], axis: int = 0) -> dict[str, Array]:
        """Return the inner family's parameters, with the outer and inner component axes merged into
        one. The outer axis is at position `axis`."""
        return {
            name: values
            if name in self._shared
            else values.reshape(*values.shape[:axis], -1, *values.shape[axis + 2 :])
            for name, values in params.items()
            if name != INNER_WEIGHTS
        }

    def _unflattened(self, flat: Params, k: int, axis: int = 0) -> Params:
        """Split the component axis of the flat mixture's parameters into k outer components and
        their inner ones."""
        return {
            name: values
            if name in self._shared
            else values.reshape(*values.shape[:axis], k, -1, *values.shape[axis + 1 :])
            for name, values in flat.items()
        }

    def _as_flat(self, params: Params) -> tuple[Family, Params]:
        """Return the family and the parameters of the flat mixture of all inner components."""
        return self._flat(len(params[INNER_WEIGHTS])), self._flattened(params)

    def _flat_layout(self, layout: Layout) -> Layout:
        """Return the layout of the flat mixture of all inner components.

        Its parameter vector is that of the nested model without the outer weights.
        """
        empty = {name: np.broadcast_to(0, layout.shapes[name]) for name in self.family.parameters}
        shapes = {name: values.shape for name, values in self._flattened(empty).items()}
        parts = parts_of(self._flat(layout.k), layout.k * self.k)
        owners = {name: part.components for part in parts for name in part.names.values()}
        return Layout(layout.k * self.k, shapes, self._shared, owners)

    def _members_of(self, k: int) -> list[Part]:
        """Return a Part for each distinct inner family that has parameters, with its components in
        the flat mixture of k outer components."""
        flat = self._flat(k)
        whole = Part(flat, np.arange(k * self.k), None, self._flat_part(k).names)
        parts = flat._parts(1) if isinstance(flat, FamilyList) else [whole]
        return [part for part in parts if part.names]

    def _inner_counts(self) -> dict[str, int]:
        """Return, for each parameter, how many inner components of one outer component have it."""
        parts = self._members_of(1)
        return {name: len(part.components) for part in parts for name in part.names.values()}

    # The shapes, the validation and the description of the parameters.

    def _sized(self, sample: Sample) -> Self:
        return self._with(family=as_part(self.family, self.family._sized(sample)))

    def _sized_like(self, equal: Family) -> Family:
        assert isinstance(equal, Nested)
        return self._with(family=self.family._sized_like(equal.family))

    def _defaults(self, k: int) -> Params:
        return self._unflattened(self._flat(k)._defaults(k * self.k), k)

    def _checked(
        self, k: int, params: Params, columns: ColumnNames
    ) -> tuple[Self, int | None, Params]:
        for name, count in ({INNER_WEIGHTS: self.k} | self._inner_counts()).items():
            shape = params[name].shape
            if name not in self._shared and shape[: 2 + (name == INNER_WEIGHTS)] != (k, count):
                raise ValueError(
                    f"the shape of {name} must begin with ({k}, {count}), for the components and "
                    f"their inner ones, but it is {shape}"
                )
        weights = np.array(
            [
                checked_shares(row, f"{INNER_WEIGHTS}[{c}]")
                for c, row in enumerate(params[INNER_WEIGHTS])
            ]
        )
        inner, d, flat = self._flat(k)._checked(k * self.k, self._flattened(params), columns)
        if isinstance(self.family, FamilyList):
            inner = self.family._with(_members=inner._members)
        return self._with(family=inner), d, {INNER_WEIGHTS: weights} | self._unflattened(flat, k)

    def _likely_width(self) -> int:
        return self.family._likely_width()

    def _layout(self, k: int, d: int) -> Layout:
        flat = self._flat(k)._layout(k * self.k, d)
        empty = {name: np.broadcast_to(0.0, flat.shapes[name]) for name in self.family.parameters}
        shapes = {name: values.shape for name, values in self._unflattened(empty, k).items()}
        return Layout(k, {INNER_WEIGHTS: (k, self.k), **shapes}, flat.shared)

    def _free_entries(self, d: int) -> dict[str, Entries]:
        counts, inner = self._inner_counts(), self.family._free_entries(d)
        entries = {
            name: Entries(each * counts[name], common) for name, (each, common) in inner.items()
        }
        return {INNER_WEIGHTS: Entries(self.k - 1)} | entries

    def _common_entries(self, name: str) -> Mask | None:
        return None if name == INNER_WEIGHTS else self.family._common_entries(name)

    def _check_constraints(self, groups: dict[str, Array], is_fixed: dict[str, Array]) -> None:
        flat = self._flat(len(groups[INNER_WEIGHTS]))
        flat._check_constraints(self._flattened(groups), self._flattened(is_fixed))

    def _count_unseen(self, k: int, params: Params, fixed: dict[str, Mask]) -> Indices | int:
        part = self._flat_part(k)
        return part.family._count_unseen(k * self.k, self._flattened(params, 1), part.fixed(fixed))

    def _inner_keys(self, layout: Layout, theta: Floats, member: Part) -> Floats:
        """Return the sort keys of the inner components of one inner family, `member`.

        The shape is `(models, k, inner components of that family, keys)`.
        """
        flat = self._flat_layout(layout)
        member_theta = Slot(member, flat).take(theta[:, layout.k :])
        keys = member.family._sort_keys(member.layout_within(flat), member_theta)
        return keys.reshape(len(theta), layout.k, -1, keys.shape[-1])

    def _sort_keys(self, layout: Layout, theta: Floats) -> Floats:
        """Return each outer component's location: the weighted mean of the locations of its inner
        components. With several inner families, only the first with parameters counts."""
        weights = layout.view(theta, INNER_WEIGHTS)
        for member in self._members_of(layout.k)[:1]:
            shares = weights.reshape(len(theta), -1)[:, member.components]
            shares = shares.reshape(len(theta), layout.k, -1, 1) + 1e-300
            keys: Floats = (shares * self._inner_keys(layout, theta, member)).sum(2) / shares.sum(2)
            return keys
        return weights

    def _inner_order(self, layout: Layout, theta: Floats) -> Floats:
        flat = self._flat_layout(layout)
        places = super()._inner_order(layout, theta)
        order = np.tile(np.arange(flat.k), (len(theta), 1))
        for member in self._members_of(layout.k):
            within = np.lexsort(np.moveaxis(self._inner_keys(layout, theta, member), -1, 0)[::-1])
            numbers = member.components.reshape(1, layout.k, -1)
            order[:, member.components] = np.take_along_axis(numbers, within, 2).reshape(
                len(theta), -1
            )
        places[:, layout.k :] = flat.reorder(places[:, layout.k :], order)
        return places

    def _describe(self, params: Params, k: int, names: list[Heading]) -> Params:
        inner, flat = self._as_flat(params)
        rows = {"weight": params[INNER_WEIGHTS].ravel()} | inner._describe(flat, k * self.k, names)
        return {
            f"inner {j}: {label}": values[j :: self.k]
            for j in range(self.k)
            for label, values in rows.items()
            if not np.isnan(values[j :: self.k]).all()
        }

    def _describe_entries(self, names: list[Heading]) -> dict[str, Description]:
        found = self.family._describe_entries(names)
        for member in self._members_of(1):
            for name in {*member.names.values()} - self._shared:
                found[name] = found[name].within(member.components.tolist())
        return {INNER_WEIGHTS: Description()} | found

    # The validation of a sample, which is left to the inner family.

    def _count_columns(self, d: int) -> tuple[int, ...]:
        return self.family._count_columns(d)

    def _check_fields(self, sample: Sample) -> None:
        super()._check_fields(sample)
        self.family._check_fields(sample)

    def _faults(self, sample: Sample) -> list[Fault]:
        return self.family._faults(sample)

    def _doubts(self, sample: Sample) -> list[Fault]:
        return self.family._doubts(sample._with(label=None))

    def _locate(self, sample: Sample, threads: int = 1) -> Array:
        return self.family._locate(sample, threads)

    # Fitting.

    def _row_work(self, d: int) -> float:
        return 2 * self.k * (self.family._row_work(d) + 100)

    def _rows_needed(self, d: int) -> int:
        """Return the rows needed to estimate one inner component, since the search assesses the
        counts of the inner components."""
        return self.family._rows_needed(d)

    def _rows_to_interpolate(self, d: int) -> int:
        return self.family._rows_to_interpolate(d)

    def _for_columns(self, kept: list[int]) -> Family:
        return self._with(family=self.family._for_columns(kept))

    def _density(self, layout: Layout, d: int) -> NestedDensity:
        part = self._flat_part(layout.k)
        inner = part.family._density(part.layout(d), d)
        return NestedDensity(layout, [part], [inner], Sample._bare(np.zeros((0, d))))

    def _bind(self, binding: Binding) -> Steps:
        return NestedSteps(self._flat_part(binding.layout.k), binding)

    # A model's distribution.

    @quietly
    def _inner_posteriors(self, params: Params, sample: Sample) -> Floats:
        """Return the inner components' posterior probabilities `(rows, k, inner k)`, conditional on
        the outer component and on the row's observed entries."""
        weights, d = params[INNER_WEIGHTS], sample.x.shape[1]
        density = self._density(layout := self._layout(len(weights), d), d)
        theta = density.working(layout.join(np.ones(len(weights)), params)[None])
        rows = density.encode(Batch(sample._with(weight=None), 1))
        logs = density.inner_joint(rows, density.prepare(theta, np.zeros(1, np.intp), given=True))[
            0
        ]
        shares = np.exp(logs - log_sum(logs, 1)[:, None]).transpose(2, 0, 1)
        return np.where(np.isnan(shares), weights, shares)

    def _imputed(self, params: Params, sample: Sample, posterior: Floats) -> Floats:
        shares = posterior[..., None] * self._inner_posteriors(params, sample)
        inner, flat = self._as_flat(params)
        return inner._imputed(flat, sample, shares.reshape(len(sample), -1))

    def _conditions(self, sample: Sample) -> Sample:
        return self.family._conditions(sample)

    def _turned_to(self, params: Params, reference: Params) -> Params:
        """Relabel the inner components of many models to match those of a reference model.

        Inner components of the same family are matched by a linear assignment. The cost of a pair
        is sum(log(1 + z^2)), where z is the difference in an entry, in units of that entry's
        standard deviation over the models.
        """
        from scipy.optimize import linear_sum_assignment

        count, k = params[INNER_WEIGHTS].shape[:2]
        params = {name: values.copy() for name, values in params.items()}
        for member in self._members_of(1):
            names = [name for name in member.names.values() if name not in self._shared]
            shape = (-1, k, len(member.components))
            estimates, wanted = (
                np.concatenate([np.reshape(each[n], (*front, *shape[1:], -1)) for n in names], -1)
                for each, front in ((params, (count,)), (reference, (1,)))
            )
            unit = np.sort(estimates, axis=2).std(axis=0).mean(axis=1)[:, None, None] + 1e-300
            distance = (
                np.minimum(abs(estimates[:, :, None] - wanted[:, :, :, None]), 1e100 * unit) / unit
            )
            cost = np.nan_to_num(
                np.log1p(distance * distance).sum(axis=-1)
            )  # [model, c, place, inner]
            for at in np.argwhere((cost.argmin(axis=3) != np.arange(shape[2])).any(axis=2)):
                order = linear_sum_assignment(cost[*at] + 1e-9 * (1 - np.eye(shape[2])))[1]
                for name in names:
                    params[name][*at] = params[name][*at][order]
                weights = params[INNER_WEIGHTS][*at]
                weights[member.components] = weights[member.components[order]]
        flat = self._flat(k)._turned_to(self._flattened(params, 1), self._flattened(reference))
        return params | self._unflattened(flat, k, 1)

    def _draw(self, params: Params, labels: Indices, sample: Sample, rng: Random) -> Floats:
        cumulative = params[INNER_WEIGHTS].cumsum(axis=1)[labels, :-1]
        within = (rng.random(len(labels))[:, None] >= cumulative).sum(axis=1)
        inner, flat = self._as_flat(params)
        return inner._draw(flat, labels * self.k + within, sample, rng)

    def _distribution(self, params: Params) -> Any:
        inner, flat = self._as_flat(params)
        return InnerMixtures(inner._distribution(flat), params[INNER_WEIGHTS])

    @quietly
    def _tails(self, params: Params, sample: Sample, order: list[int]) -> Tails:
        weights, (inner, flat) = params[INNER_WEIGHTS], self._as_flat(params)
        shape = len(sample), *weights.shape, -1
        tails = inner._tails(flat, sample, order).mapped(lambda values: values.reshape(shape))
        return of_mixture(np.log(weights), tails, sample.x, order)

    def _of_columns(self, params: Params, kept: list[int], row: Floats) -> tuple[Family, Params]:
        if isinstance(self.family, FamilyList):
            return super()._of_columns(params, kept, row)
        weights = self._inner_posteriors(params, Sample._bare(row[None]))[0]
        inner, flat = self.family._of_columns(self._flattened(params), kept, row)
        family = Nested(inner, self.k)
        return family, {INNER_WEIGHTS: weights} | family._unflattened(flat, len(weights))

"""Steps: a family's E-step and M-step on a batch of data sets, with the diagnosis of its optima.

A family's subclass binds its kernel to the data in `__init__`, and overrides what differs from the
defaults here and in bound.py. _support/conditions.py describes the kinds of irregular optimum.
"""

from typing import Any

import numpy as np

from mixem._kernels.families.family import CompiledFamily
from mixem._support.conditions import UNDETERMINED, Finding
from mixem._support.numerics import some
from mixem._support.types import Array, Floats, Indices, Mask, Params
from mixem.data.data_summary import has_labels
from mixem.data.floor import DataFloor
from mixem.families.bound import Binding, BoundFamily, State
from mixem.families.density import Density


class CollapseRules(BoundFamily):
    """What a family says about variances that collapse, and about their floors.

    - `floored`, `variances`: which variances can have a floor, and their values.
    - `workable`: the floors that the family's constraints allow.
    - `data_floor`, `count_floor`: the floors in use, which the preparation of a fit sets.
    - `forced_collapse`, `forced_columns`, `redundant_columns`: the collapses that the data force.
    - `collapse_causes`: messages on why every fit of a data set collapses.
    - `collapsed_entries`: the entries that then have no standard error.
    """

    def __init__(self, binding: Binding, density: Density, kernel: CompiledFamily) -> None:
        super().__init__(binding, density, kernel)
        # (sets,): the number of directions in which the data force every component to collapse.
        self.forced_collapse = np.zeros(self.batch.count, np.intp)
        # (sets, d): the columns that cause those collapses.
        self.forced_columns = np.zeros((self.batch.count, self.batch.d), bool)
        # (k, d): the variances that are estimated and can have a variance floor.
        self.floored = np.zeros((self.layout.k, self.batch.d), bool)
        self.data_floor: DataFloor | None = None
        # (sets, k, d): variance floors that are active from the start, because other components of
        # the mixture are discrete.
        self.count_floor: Floats | None = None

    @property
    def redundant_columns(self) -> Mask:
        """A mask `(sets, d)` of the columns that are constant, or linearly dependent on earlier
        columns.

        A data set with no more rows than columns has none, as any such data would be dependent.
        """
        found: Mask = self.forced_columns & (self.data_summary.n_positive > self.batch.d)[:, None]
        return found

    def workable(self, least: Floats) -> Floats:
        """Return the lowest variance floors `(models, k, d)` that are at least `least` and that the
        family's constraints allow. They are zero for variances that cannot have a floor."""
        self.apply("share_floor", np.zeros(len(least), np.intp), least=(least := least.copy()))
        return least * self.floored

    def variances(self, theta: Floats) -> Floats:
        """Return each component's variance in each column, conditional on the other columns.

        The shape is `(models, k, d)`. Only the entries in `floored` are meaningful.
        """
        variances = np.full((len(theta), *self.floored.shape), np.inf)
        self.apply("variances", np.zeros(len(theta), np.intp), theta=theta, variances=variances)
        return variances

    def collapse_causes(self, index: int) -> list[str]:
        """Return messages on why every fit of a data set collapses, each with its remedy."""
        return []

    def collapsed_entries(self, theta: Floats, columns: Mask) -> Mask:
        """Return a mask over one parameter vector of the entries that have no standard error, given
        the columns `(k, d)` in which each component has collapsed.

        By default these are all the entries of a collapsed component.
        """
        return self.layout.entries(dict.fromkeys(self.layout.params(theta), some(columns)))


class Steps(CollapseRules):
    """What a family says about an estimate on its data sets.

    - `guess`, `labelled`: rough parameters for each data set, and whether it has labelled rows.
    - `on_boundary`: which entries lie on the boundary of their range.
    - `may_be_irregular`, `conditions`: which components have no finite and unique estimate.
    - `undetermined`: which entries cause that, with a message.
    - `is_diagnosed_by_kernel`: whether none of those needs a method in Python.
    - `n_unidentified`: how many free entries the data cannot identify.
    - `scales`, `component_scores`, `covariate_means`: aids to accurate standard errors.
    """

    may_be_irregular = False  # `conditions` may return something other than REGULAR

    def __init__(self, binding: Binding, density: Density, kernel: CompiledFamily) -> None:
        super().__init__(binding, density, kernel)
        self.labelled = has_labels(self.batch)
        # (sets,): the number of free entries that the data cannot identify, such as the
        # probabilities of levels that never occur.
        self.n_unidentified = np.zeros(self.batch.count, np.intp)

    def guess(self, sets: Indices) -> Params:
        """Return valid parameters that are equal in all components and roughly fit each whole data
        set."""
        self.apply("guess", sets, theta=(theta := np.ones((len(sets), self.layout.size))))
        return self.layout.params(theta)

    def on_boundary(self, sets: Indices, at: State) -> Mask | None:
        """Return a mask over each parameter vector of the entries on the boundary of their range.

        None means that there are none.
        """
        if not self.kernel.has("on_boundary"):
            return None
        marks, unit = np.zeros(at.theta.shape), self.data_summary.row_weight[sets]
        theta, cache = np.ascontiguousarray(at.theta), np.ascontiguousarray(at.cache)
        self.apply("on_boundary", sets, theta=theta, cache=cache, value=unit, vector=marks)
        return marks > 0 if np.count_nonzero(marks) else None

    def conditions(self, sets: Indices, at: State) -> Array:
        """Classify each component `(models, k)` as UNDETERMINED, ZERO_VARIANCE or REGULAR."""
        found = np.zeros(at.counts.shape, bool)
        self.apply("undetermined", sets, cache=np.ascontiguousarray(at.cache), at_floor=found)
        return found * np.int8(UNDETERMINED)

    @property
    def is_diagnosed_by_kernel(self) -> bool:
        """Whether the kernel finds every irregular estimate, without a method in Python."""
        kind = type(self)
        return kind.on_boundary is Steps.on_boundary and kind.conditions is Steps.conditions

    def undetermined(self, index: int, theta: Floats, results: Floats) -> list[Finding]:
        """Explain why components of one model have no finite and unique estimate.

        `results` are those of a sweep at theta. Each Finding has the affected entries and a
        message.
        """
        return []

    def scales(self, at: State) -> Floats:
        """Return, for each entry of the parameter vectors, the size of a change that alters its
        component noticeably."""
        names, scales = ("theta", "update", "counts", "cache"), at.theta.copy()
        arrays: dict[str, Any] = {name: np.ascontiguousarray(getattr(at, name)) for name in names}
        self.apply("scales", np.zeros(len(scales), np.intp), vector=scales, **arrays)
        return scales

    def component_scores(self, theta: Floats, x: Floats, posterior: Floats) -> Params | None:
        """Return the gradient of each row's log-likelihood in the component parameters, for one
        model.

        The arrays have the parameters' shapes, with a row axis in front. The default, None, makes
        standard errors use finite differences, which are less accurate.
        """
        return None

    def covariate_means(self, index: int) -> Params:
        """Return a data set's covariate means, for each coefficient parameter with an intercept.

        The predictor is best determined at those means, so using them makes standard errors more
        accurate.
        """
        return {}
